"""The evaluations that a surrogate learns from: reused ones, and fresh ones all over the box."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrb import InputError, Problem, Result
from jaxrb._common import labels
from jaxrb._common.progress import Display
from jaxrb._common.types import Points, Policies, Risks
from jaxrb._solve import fingerprint

# So many random policies are tried for each feasible one that is wanted.
MAX_TRIES = 200
# A box is listed in full if it has at most so many policies, or so many times those wanted.
LISTED, LISTED_PER_WANTED = 4096, 4
# The policies between two updates of the display.
CHEAP_BATCH, BATCH_A_WORKER = 1024, 4


class Evaluated(NamedTuple):
    """Flat policies, and their risks as `problem.risks` gives them."""

    policies: Points
    risks: Risks

    def take(self, rows: np.ndarray) -> "Evaluated":
        return Evaluated(self.policies[rows], self.risks[rows])


Reusable = Result | tuple[Policies, Float[ArrayLike, "n rules"]]


def reused(problem: Problem, source: Reusable | None) -> Evaluated:
    """Those in the problem's box, if a few of them give the same risks again."""
    space, names = problem.space, problem.rulebook.names
    if source is None:
        return Evaluated(np.empty((0, space.size)), np.empty((0, len(names))))
    if isinstance(source, Result):
        if sorted(source.rules) != sorted(names):
            raise InputError(f"cannot reuse a search with the rules {source.rules} for {names}")
        if source.confidence is not None:
            raise InputError("cannot reuse a search with confidence=: it has bounds, not risks")
        fingerprint.require_variables(source, problem, "cannot reuse a search of another problem")
        stored = source.snapshot.evaluated
        source = stored.policies, stored.risks[:, list(map(source.rules.index, names))]
    if not isinstance(source, tuple) or len(source) != 2:
        raise InputError(
            f"reuse must be a Result, as rb.load gives, or (policies, risks), got {source!r}"
        )
    rows = labels.rows_of(source[:1]) if labels.is_frame(source[0]) else None
    risks = labels.matched("risks", labels.in_row_order("risks", source[1], rows), [names])
    found = Evaluated(space.rows(source[0]), np.asarray(risks, float))
    if found.risks.shape != (shape := (len(found.policies), len(names))):
        raise InputError(f"the risks to reuse must have shape {shape}, got {found.risks.shape}")
    moved = np.abs(space.snap(found.policies) - found.policies)
    found = found.take((moved <= np.finfo(space.dtype).eps * np.abs(found.policies)).all(axis=1))
    fingerprint.require_risks(problem, *found, "reuse the evaluations of")
    return found


def all_policies(problem: Problem, wanted: int) -> Points | None:
    """Every feasible policy, if the box has few: its variables are whole numbers, or pinned."""
    space = problem.space
    counts = [int(width) + 1 for width in space.width]
    if space.smooth_width.any() or math.prod(counts) > max(LISTED, LISTED_PER_WANTED * wanted):
        return None
    free, steps = np.flatnonzero(space.width), np.zeros((math.prod(counts), space.size))
    steps[:, free] = np.indices([counts[axis] for axis in free]).reshape(len(free), len(steps)).T
    policies = space.snap(space.lower + steps)
    return policies[problem.feasible(policies)]


def unevaluated(problem: Problem, known: Evaluated, policies: Points) -> Points:
    seen = {row.tobytes() for row in problem.space.snap(known.policies)}
    return policies[np.array([row.tobytes() not in seen for row in policies], bool)]


def new_policies(
    problem: Problem, known: Evaluated, count: int, rng: np.random.Generator
) -> Points:
    """Feasible ones, since only there a surrogate has to be right. Some lie on faces, as optima do.

    They are fewer than `count` if the box has no more.
    """
    seen, found, feasible = {row.tobytes() for row in known.policies}, [], 0
    space = problem.space
    for _ in range(MAX_TRIES):
        tried = rng.permutation(space.sample_with_faces(count, rng))
        for row in tried[problem.feasible(tried)]:
            feasible += 1
            if row.tobytes() not in seen:
                seen.add(row.tobytes())
                found.append(row)
        if len(found) >= count:
            break
    if feasible < count:
        raise InputError(
            f"only {feasible:,} of {MAX_TRIES * count:,} random policies are feasible, too few for "
            f"{count:,} evaluations; shrink the box with problem.replace(lower=, upper=)"
        )
    return np.reshape(found[:count], (-1, space.size))


def extended(problem: Problem, known: Evaluated, policies: Points, display: Display) -> Evaluated:
    """Ctrl-C ends this early. Any other exception has all that is known as its `evaluated`."""
    parts: list[tuple[Points, Risks]] = [known]

    def so_far() -> Evaluated:
        return Evaluated(*map(np.vstack, zip(*parts, strict=True)))

    oracle = problem.oracle
    size = CHEAP_BATCH if oracle.is_cheap else BATCH_A_WORKER * oracle.workers
    try:
        for start in range(0, len(policies), size):
            display.show("evaluating random policies", start / len(policies))
            batch = oracle.new_batch(policies[start : start + size])
            try:
                oracle.fill(batch)
            finally:
                parts.append((batch.points[batch.done], batch.risks[batch.done]))
    except KeyboardInterrupt:
        pass
    except BaseException as error:
        raise keeping(error, so_far()) from error.__cause__
    return so_far()


def keeping(error: BaseException, evaluated: Evaluated) -> BaseException:
    error.evaluated = evaluated  # type: ignore[attr-defined]
    error.add_note("jaxrb: fit_surrogate(problem, reuse=error.evaluated) keeps the evaluations.")
    return error
