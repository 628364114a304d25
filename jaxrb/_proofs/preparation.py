"""From one function of a model to its tape."""

import time
from collections.abc import Generator
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxrb._common.real_time import no_collections
from jaxrb._problem.simulator.model import Model
from jaxrb._problem.simulator.program import Program
from jaxrb._problem.space import PolicySpace
from jaxrb._proofs import codes
from jaxrb._proofs.fusion import fuse_sums
from jaxrb._proofs.logarithms import LogTransform
from jaxrb._proofs.lowering.builder import GraphBuilder
from jaxrb._proofs.lowering.graph import TooLarge
from jaxrb._proofs.lowering.interpreter import Interpreter, Lowering
from jaxrb._proofs.refusals import Refusal, place_of
from jaxrb._proofs.tape import Tape, laid_out

# Stands for the constraints where a rule's index is expected.
CONSTRAINTS = -1
T = TypeVar("T")


class Lowered(NamedTuple):
    builder: GraphBuilder
    violation: int
    result: int
    samples: list[int]
    """The nodes from which the measure reads the violations, if it needs any."""


def prepare(
    model: Model, rule: int, with_measure: bool, space: PolicySpace, in_logarithms: bool
) -> Generator[None, None, Tape | Refusal]:
    if with_measure and in_logarithms:
        return Refusal("a measure that has no form in logarithms", "")
    found = yield from lowered(model, rule, with_measure, space)
    if isinstance(found, Refusal):
        return found
    builder, violation, result, samples = found
    if in_logarithms:
        rewriting = LogTransform(builder.doubles, space.lower, space.upper)
        rewritten = rewriting.sign_of_largest if rule == CONSTRAINTS else rewriting.value
        violation = result = yield from rewritten(violation)
    yield from fuse_sums(builder.graph, [violation, result])
    return (yield from laid_out(builder.graph, violation, result, samples, model.scenario_count))


def finished(work: Generator[None, None, T], deadline: float, x64: bool) -> T | None:
    """What the work returns, unless the clock passes the deadline first."""
    try:
        # Some rules trace code, which must get the program's own types. The graph's many
        # tuples would set off collections, for a quarter of the time.
        with jax.enable_x64(x64), no_collections():
            while True:
                next(work)
                if time.perf_counter() > deadline:
                    return None
    except StopIteration as end:
        return cast(T, end.value)


def lowered(
    model: Model, rule: int, with_measure: bool, space: PolicySpace
) -> Generator[None, None, Lowered | Refusal]:
    """The largest constraint, a rule's violation in each scenario, or the measure of those too."""
    builder, never_negative = GraphBuilder(), space.lower >= 0
    graph, interpreter, floats = builder.graph, Interpreter(builder), builder.floats(space.dtype)
    policy = np.array(
        [graph.add(codes.INPUT, (), floats.exact, axis) for axis in range(len(never_negative))]
    )
    floats.signs.never_negative.update(policy[never_negative].tolist())

    def run(program: Program, *arguments: np.ndarray) -> Lowering:
        data = [*program.constants, *program.parameters]
        return interpreter.run(program.graph.jaxpr, [*map(builder.known, data), *arguments])

    samples: list[int] = []
    try:
        if rule == CONSTRAINTS:
            assert model.constraints is not None
            (found,) = yield from run(model.constraints, policy)
            violation = graph.number(-np.inf)
            for value in sorted(set(found.tolist())):
                violation = floats.maximum(violation, value)
        else:
            program = model.violations.only([rule])
            pairs = zip(model.scenarios, model.violations.reads(rule)[1:], strict=True)
            scenario = [
                builder.known(x, True) if read else builder.refused("", x.shape[1:])
                for x, read in pairs
            ]
            (found,) = yield from run(program, policy, *scenario)
            violation = found.item()
        violation = result = floats.node(violation)
        if with_measure:
            measure = model.measures[rule]
            assert measure is not None
            if graph.sampled[violation]:
                samples = [
                    graph.add(codes.SAMPLE, (), floats.exact, i)
                    for i in range(model.scenario_count)
                ]
            (found,) = yield from run(
                measure, np.array(samples or [violation] * model.scenario_count)
            )
            result = floats.node(found.item())
    except TooLarge as error:
        return Refusal(str(error), "")
    for node in graph.needed_for([violation, result]):
        if node in graph.refusals:
            return Refusal(graph.refusals[node], place_of(graph.origins[node]))
    yield
    # Without samples to wait for, the measure is simply the end of the program.
    if set(samples).isdisjoint(graph.needed_for([result])):
        violation, samples = result, []
    return Lowered(builder, violation, result, samples)
