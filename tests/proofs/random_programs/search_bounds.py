"""Compares what a search relies on with the oracle's values: relaxations and cutting planes."""

import numpy as np

from tests.proofs.adapter import Engine, counted, faults

# For so many boxes, one gets ceilings of its own, and one gets cutting planes.
RELAXED_EVERY, CUT_EVERY = 32, 256
# Other boxes that go along with one, so that lanes and tails are shared.
COMPANY = 20


def compare(rng, problem, lower, upper, points, values, outcome):
    """`values` are (boxes, points, 2). Either rule may be the objective, and the other a limit."""
    engine, everything = Engine(problem), np.arange(len(lower))
    usable = np.isfinite(values).all(2)
    wide = np.flatnonzero(usable.any(1) & (lower < upper).any(1))

    def at_a_point(box):
        """Ceilings that a point of the box meets exactly, or that leave the objective free."""
        order, top = (
            rng.permutation(2).tolist(),
            values[box, rng.choice(np.flatnonzero(usable[box]))],
        )
        return {rule: top[rule] for rule in order} | (
            {order[0]: np.inf} if rng.random() < 0.3 else {}
        )

    trials = [({rule: np.inf}, everything) for rule in (0, 1)]
    if len(wide):
        trials.append((dict(enumerate(np.sort(values[usable], 0)[usable.sum() // 2])), everything))
        for box in rng.choice(wide, len(lower) // RELAXED_EVERY):
            trials.append((at_a_point(box), np.append(box, rng.choice(everything, COMPANY))))
    for ceilings, boxes in trials:
        guesses = points[boxes, rng.integers(points.shape[1], size=len(boxes))]
        found = engine.relax(ceilings, lower[boxes], upper[boxes], guesses)
        own = values[boxes][..., list(ceilings)]
        outcome.relaxed += int(counted(own, ceilings.values())[np.isfinite(found.low)].sum())
        for claim, wrong in faults(found, ceilings, points[boxes], own).items():
            for place, point in np.argwhere(wrong)[:1]:
                box = boxes[place]
                outcome.failure = (
                    f"{wrong.sum()} values contradict their {claim} under {ceilings}: "
                    f"{own[place, point].tolist()} at {points[box, point].tolist()}, against "
                    f"{[part[place].tolist() for part in found]} on {lower[box].tolist()} to "
                    f"{upper[box].tolist()}"
                )
                return

    for box in rng.choice(wide, -(-len(lower) // CUT_EVERY)) if len(wide) else ():
        ceilings, start = at_a_point(box), points[box, rng.integers(points.shape[1])]
        own = values[box][:, list(ceilings)]
        own = own[counted(own, ceilings.values()), 0]
        bound = engine.cut(ceilings, lower[box], upper[box], start)
        outcome.cut += len(own) * bool(np.isfinite(bound))
        if not bound <= own.min():
            outcome.failure = (
                f"{own.min()} contradicts the cutting planes' bound {bound} under {ceilings} on "
                f"{lower[box].tolist()} to {upper[box].tolist()}"
            )
            return
