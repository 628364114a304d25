"""The subproblem of one step, and its planes as the rows of a quadratic program.

    minimise    step' H step / 2 + the sum over functions of penalty * max(excess, 0)

Each excess is the highest of some planes. The program's variables are the step, the rise of each
function's excess, and that of each separate term. The rises get a little curvature of their own.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb._local.sqp.arrays import xp
from jaxrb._local.sqp.planes import FAR_BELOW
from jaxrb._local.sqp.quadratic_program import NO_ROW, ActiveSet

# A penalty doubles where its excess rises by so many radii.
DOUBLING_RADII = 30.0


def by_function(values: Float[Array, " rows"], rules: int) -> Float[Array, " functions"]:
    """The constraints count by their largest."""
    return xp.append(values[:rules], values[rules:].max(initial=0))


@dataclass(frozen=True)
class Subproblem:
    values: Float[Array, " rows"]
    targets: Float[Array, " rows"]
    scales: Float[Array, " rows"]
    margins: Float[Array, " rows"]
    """How far inside the targets the step aims, in units of the scales."""
    counts: Bool[Array, " rows"]
    penalties: Float[Array, " functions"]
    is_limit: Bool[Array, " functions"]
    factor: Float[Array, "d d"]
    """Of the inverse of H."""
    radius: Float[Array, ""]
    bounds: Float[Array, "2 d"]
    """Of the step."""
    eps: float
    """Of the values."""
    rules_of_terms: Int[np.ndarray, " terms"]

    @property
    def tolerance(self) -> Float[Array, ""]:
        """By which a row may be passed."""
        return xp.finfo(self.radius.dtype).eps * self.radius

    @property
    def _excess(self) -> Float[Array, " rows"]:
        return (self.values - self.targets) / self.scales

    @property
    def _now(self) -> Float[Array, " functions"]:
        counted = xp.where(self.counts, xp.maximum(self._excess, 0), 0)
        return by_function(counted, len(self.penalties) - 1)

    def rows_of(self, planes: Float[Array, "n 1+d"], rows: np.ndarray) -> Float[Array, "n 1+x"]:
        """Each plane belongs to one of these rows, and its height is from that one's value."""
        owners, scales = np.minimum(rows, len(self.penalties) - 1), self.scales[rows]
        slopes = planes[:, 1:] / scales[:, None]
        lengths = xp.linalg.norm(slopes, axis=1)
        rounding = 4 * self.eps * (xp.abs(self.targets[rows]) / scales + lengths)
        margins = xp.minimum(self.margins[rows], 0.3 * self.radius * lengths) + rounding
        heights = self._excess[rows] - self._now[owners] + planes[:, 0] / scales
        # A flat piece, such as a hinge's floor, cannot go further inside.
        heights = xp.maximum(heights + xp.where(lengths > 0, margins, 0), FAR_BELOW)
        rises = -np.eye(len(self.penalties), dtype=slopes.dtype)[owners]
        terms = (rows[:, None] == self.rules_of_terms).astype(slopes.dtype)
        heights = xp.where(self.counts[rows], heights, FAR_BELOW)
        return xp.column_stack([heights, slopes, rises, terms])

    def rows_of_gaps(
        self, gaps: Float[Array, "n 1+d"], rule: int, pieces: Int[np.ndarray, " terms"]
    ) -> Float[Array, "n 1+x"]:
        """Each of the rule's separate terms rises at least as far as its pieces."""
        gaps, others = gaps / self.scales[rule], len(self.penalties)
        heights = xp.where(self.counts[rule], xp.maximum(gaps[:, 0], FAR_BELOW), FAR_BELOW)
        terms = others + np.repeat(np.flatnonzero(self.rules_of_terms == rule), pieces)
        rises = -np.eye(others + len(self.rules_of_terms), dtype=gaps.dtype)[terms]
        return xp.column_stack([heights, gaps[:, 1:], rises])

    def rise_of_terms(self, x: Float[Array, " x"], rule: int) -> Float[Array, ""]:
        """In a solution, and in the rule's own unit."""
        rises = x[len(self.factor) + len(self.penalties) :]
        return self.scales[rule] * rises[self.rules_of_terms == rule].sum()

    def rows_of_bounds(self) -> Float[Array, "functions+2*d 1+x"]:
        """No excess falls below zero. Then the lower faces, and the upper ones."""
        size, (low, high) = len(self.factor), self.bounds
        count = size + len(self.penalties)
        eye = np.eye(count, count + len(self.rules_of_terms), dtype=low.dtype)
        slopes = np.concatenate([-eye[size:], -eye[:size], eye[:size]])
        return xp.column_stack([xp.concatenate([-self._now, low, -high]), slopes])

    def start(self) -> ActiveSet:
        """The solution without any plane."""
        length = DOUBLING_RADII * self.radius
        penalties = xp.where(self.penalties > 0, self.penalties, 1)
        spreads, is_held = xp.sqrt(length / penalties), self._now < length
        rows = xp.where(is_held, xp.arange(len(penalties), dtype=xp.int32), NO_ROW)
        size, terms = len(self.factor), len(self.rules_of_terms)
        diagonal = xp.concatenate([0 * self.factor[0], spreads, spreads[self.rules_of_terms]])
        factor = xp.diag(diagonal) + xp.pad(self.factor, (0, len(diagonal) - size))

        def padded(values: Array, fill: int = 0) -> Array:
            before, after = (np.full(count, fill, values.dtype) for count in (size, terms))
            return xp.concatenate([before, values, after])

        return ActiveSet(
            padded(-xp.minimum(self._now, length)),
            factor,
            xp.diag(padded(xp.where(is_held, -1 / spreads, 0))),
            padded(rows, NO_ROW),
            padded(penalties * xp.maximum(1 - self._now / length, 0)),
            xp.int32(0),
        )

    def can_do_without(
        self, new: Array, rules: np.ndarray, x: Array, share: float
    ) -> Bool[Array, ""]:
        """Whether a solution passes these rules' rows by at most that share of its gain.

        A limit that it seems to meet must also be met.
        """
        rises = x[len(self.factor) :][: len(self.penalties)]
        noise = 2 * self.eps * (xp.abs(self.values / self.scales)[rules] + self.radius)
        misses = xp.maximum(new[:, 0] + new[:, 1:] @ x - noise, 0)
        seems_met = (self.is_limit & (self._now + rises <= 8 * self.tolerance))[rules]
        is_broken = seems_met & (misses > self.margins[rules] / 2)
        is_costly = self.penalties[rules] @ misses > share * xp.abs(self.penalties @ rises)
        return ~(is_broken.any() | is_costly)
