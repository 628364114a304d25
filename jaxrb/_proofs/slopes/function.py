"""Bounds of one risk's slope over boxes."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb._common.types import Points
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._problem.space import PolicySpace
from jaxrb._proofs import codes, running
from jaxrb._proofs.codes import LANES, NoiseSymbols
from jaxrb._proofs.function import Function
from jaxrb._proofs.fusion import fuse_sums
from jaxrb._proofs.lowering.floats import Floats
from jaxrb._proofs.lowering.graph import TooLarge
from jaxrb._proofs.preparation import lowered
from jaxrb._proofs.refusals import Refusal, place_of
from jaxrb._proofs.slopes.lengths import Lengths
from jaxrb._proofs.slopes.tangents import DISCRETE, Tangents
from jaxrb._proofs.slopes.weights import EPS, Weights
from jaxrb._proofs.tails import EXACTLY, tail_of
from jaxrb._proofs.tape import laid_out

# The tape's results for each scenario. The partial derivatives follow.
VALUE, FLAG, LENGTH, PARTIALS = range(4)
MAYBE_NOT_FINITE = -1


class Slopes(NamedTuple):
    """By box."""

    least: Float[np.ndarray, " n"]
    most: Float[np.ndarray, " n"]
    """Of the gradient's length, almost everywhere."""
    flags: Float[np.ndarray, " n"]
    """What `SlopeFunction.obstacle` reads where that is infinite."""
    kinks: Float[np.ndarray, " n"]
    """The most that may cross it in one scenario."""


class SlopeFunction:
    def __init__(self, function: Function, order: float, causes: dict[int, str]) -> None:
        self._function, self._order, self._causes = function, order, causes
        self.symbol_choices = function.symbol_choices[:2]
        # The results of one box.
        self.numbers = 2 * function.count * len(function.tape.code.slopes)

    def over(
        self, lower: Points, upper: Points, symbols: NoiseSymbols, by_cases: bool = False
    ) -> Slopes:
        """By cases, each box gets all the lanes, for the sides of its first kinks."""
        function, copies = self._function, LANES if by_cases else 1
        boxes = np.repeat(running.packed(lower, upper, np.dtype(float)), copies, axis=0)
        members = running.in_groups(np.arange(len(boxes)))
        batch = function.batch(boxes, members, np.arange(function.count))
        results = np.empty((len(boxes), function.count, self.numbers // function.count))
        out = running.blank_enclosures(len(boxes), function.count)._replace(slopes=results)
        running.run(function.tape, batch._replace(symbols=symbols, by_cases=by_cases), out)
        results = results.reshape(len(lower), copies, function.count, -1, 2)
        low, high = results[..., 0].min(axis=1), results[..., 1].max(axis=1)
        least, most, flags = self._of_risk(np.moveaxis(low, 2, 0), np.moveaxis(high, 2, 0))
        return Slopes(least, most, flags, out.guards[::copies])

    def _of_risk(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """From bounds that are (results, boxes, scenarios)."""
        weights = Weights.of(self._function.tail, low[VALUE], high[VALUE])
        tops = np.array([weights.largest_sum(x) for x in high[PARTIALS:]]).reshape(-1, low.shape[1])
        bottoms = np.array([-weights.largest_sum(-x) for x in low[PARTIALS:]]).reshape(tops.shape)
        least, most = (
            _lengths(x, self._order) * (1 + side * (len(x) + 4) * EPS)
            for side, x in (
                (-1, np.maximum(bottoms, -tops).clip(0)),
                (1, np.maximum(tops, -bottoms)),
            )
        )
        most = np.minimum(most, weights.largest_sum(high[LENGTH]))
        flags = np.where(weights.most > 0, high[FLAG], 0).max(axis=1)
        is_finite = (np.isfinite(low[VALUE]) & np.isfinite(high[VALUE])).all(axis=1)
        flags = np.where((flags == 0) & ~is_finite, MAYBE_NOT_FINITE, flags)
        return np.where(flags == 0, least, 0), np.where(flags == 0, most, np.inf), flags

    def obstacle(self, flag: float) -> str:
        unknown = "its value or its slope may be infinite or not a number"
        return self._causes.get(int(flag) - 1, unknown) if flag < math.inf else unknown


def _lengths(columns: np.ndarray, order: float) -> np.ndarray:
    join = {1: np.add, 2: np.hypot, math.inf: np.maximum}[order]
    with np.errstate(over="ignore"):
        return join.reduce(columns, axis=0, initial=0)


def prepare_slopes(
    oracle: JaxOracle, space: PolicySpace, rule: int, order: float
) -> Generator[None, None, SlopeFunction | Refusal]:
    """`order` is that of the gradient's norm. Axes of no width do not count."""
    model, tail = oracle.model, tail_of(oracle.simulation.measures[rule], space.dtype)
    found = yield from lowered(model, rule, tail is None, space)
    if isinstance(found, Refusal):
        return found
    builder, root, _, samples = found
    if samples or (tail and (tail.weights < 0).any()):
        return Refusal("a risk measure without `dual_weights`", "")
    graph, count = builder.graph, model.scenario_count
    if not graph.sampled[root]:
        count, tail = 1, tail and tail.of_equal_samples()
    floats = Floats(graph, np.dtype(float), builder.doubles.signs)
    tangents, nodes = Tangents(floats, space.width > 0), graph.needed_for([root])
    try:
        yield from tangents.differentiate(nodes)
        flag, length = tangents.flags.get(root, graph.zero), Lengths(tangents, order).of(root)
        results = list(map(floats.node, [root, flag, length, *tangents.of.get(root, {}).values()]))
    except TooLarge as error:
        return Refusal(str(error), "")
    causes = {
        x: _cause(graph.nodes[x].operation, place_of(graph.origins[x])) for x in tangents.flagged
    }
    yield from fuse_sums(graph, results)
    tape = yield from laid_out(graph, root, root, [], model.scenario_count, results)
    limits = np.finfo(space.dtype)
    function = Function(
        tape, tail or EXACTLY, count, space.lower >= 0, float(limits.max), float(limits.eps)
    )
    return SlopeFunction(function, order, causes)


def _cause(operation: int, place: str) -> str:
    if operation in (*DISCRETE, codes.INTERVAL):
        return f"a jump cannot be excluded{place}"
    return f"a slope may be infinite or not a number{place}"
