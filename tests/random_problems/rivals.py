"""The brute force: policies that may beat a result, from a grid, the wells, zooming and SciPy."""

import numpy as np
import scipy.optimize

from tests.random_problems import truth

GRID, NEAR_A_WELL = 1000, 100
ZOOMS, EACH_ZOOM = 5, 80
POLISHING_STEPS = 15


class Rivals:
    """`values` are of policies in the searched region that are surely feasible."""

    def __init__(self, case):
        self.case, self.rng = case, np.random.default_rng([case.seed, 3])
        rng, numbers = self.rng, case.numbers
        grid = case.sample(GRID, rng)
        # The region may be thin, and optima like its faces and corners.
        boxes = rng.integers(len(case.region[0]), size=GRID)
        lower, upper = (corners[boxes] for corners in case.region)
        shares = rng.uniform(-0.3, 1.3, grid.shape).clip(0, 1)
        points = [grid, np.clip(lower + (upper - lower) * shares, lower, upper)]
        for centre, width in zip(numbers["centres"], numbers["widths"], strict=True):
            points += [centre[None], self._around(centre, width, NEAR_A_WELL)]
        self.values = self._admitted(np.concatenate(points))

    def may_count(self, values, upper_bounds, level):
        """Which policies are surely in the domain, for some true risks within the errors."""
        return (self.least_excess(values)[:, :level] <= upper_bounds[:level]).all(axis=1)

    def least_excess(self, values):
        """If the oracle overstates each risk by its whole error, and rounds against the policy."""
        return np.maximum(values.risks + values.blurs - self.case.errors - self.case.thresholds, 0)

    def challenge(self, policy, upper_bounds):
        """Look for the best policy of each domain of a result."""
        case = self.case
        if policy is not None:
            self._add(policy[None])
        for level in range(len(upper_bounds)):
            for zoom in range(ZOOMS):
                if (best := self._best(upper_bounds, level)) is None:
                    return
                reach = (np.abs(best) if case.form.family == "powers" else case.numbers["unit"]) / 3
                self._add(self._around(best, reach / 5**zoom, EACH_ZOOM))
            if case.form.family != "rough":
                polished = self._polished(best, upper_bounds, level)
                # It may be just outside the domain, unlike points on the way back.
                self._add(
                    polished + np.append(0, 0.3 ** np.arange(14))[:, None] * (best - polished)
                )

    def _around(self, centre, reach, count):
        """Some axes stay as they are, which keeps to faces and tight constraints."""
        shape = count, len(centre)
        steps = self.rng.normal(size=shape) * self.rng.random((count, 1))
        return centre + reach * steps * (self.rng.random(shape) < 0.75)

    def _admitted(self, points):
        points = self.case.nearest(points)
        values = truth.values_of(self.case, points[truth.is_inside(points, *self.case.region)])
        return truth.Values(*(column[values.worst_constraint <= 0] for column in values))

    def _add(self, points):
        self.values = self.values.joined(self._admitted(points))

    def _best(self, upper_bounds, level):
        rows = np.flatnonzero(self.may_count(self.values, upper_bounds, level))
        return (
            self.values.policies[rows[self.values.risks[rows, level].argmin()]]
            if len(rows)
            else None
        )

    def _polished(self, start, upper_bounds, level):
        case, known = self.case, {}
        unit = np.abs(start) if case.form.family == "powers" else case.numbers["unit"]
        limits = (upper_bounds + case.thresholds + case.errors)[:level].clip(max=1e30)
        scale = case.numbers.get("constraints", {"scale": 1})["scale"]
        steps = 1e-7 * np.eye(len(start) + 1, len(start), k=-1)

        def table(z):
            """The risk and then the room in each limit: their values and their slopes."""
            if z.tobytes() not in known:
                points = start + unit * (z + steps)
                risks = truth.risks_of(case, points)[0]
                rooms = (limits - risks[:, :level]) / case.scales[:level]
                inside = -truth.constraints_of(case, points)[0] / scale
                rows = np.column_stack([risks[:, level] / case.scales[level], rooms, inside])
                known[z.tobytes()] = rows[0], (rows[1:] - rows[0]).T / 1e-7
            return known[z.tobytes()]

        box = np.argmax(
            [truth.is_inside(start[None], *x)[0] for x in zip(*case.region, strict=True)]
        )
        corners = ((corner[box] - start) / unit * ~case.integers for corner in case.region)
        found = scipy.optimize.minimize(
            lambda z: (table(z)[0][0], table(z)[1][0].copy()),
            np.zeros(len(start)),
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(*corners),
            constraints={
                "type": "ineq",
                "fun": lambda z: table(z)[0][1:],
                "jac": lambda z: table(z)[1][1:],
            },
            options={"maxiter": POLISHING_STEPS, "ftol": 1e-9},
        )
        return start + unit * np.nan_to_num(found.x)
