"""A few random programs, and proof that the generator reaches far and that its check can fail."""

import functools
import gc

import jax
import numpy as np
import pytest
from jax.extend import core

import jaxrb as rb
from jaxrb._problem.simulator import compat
from jaxrb._proofs.lowering.parameters import PARAMETERS, objection
from tests.proofs.adapter import Engine
from tests.proofs.random_programs import doubtful
from tests.proofs.random_programs.checks import check
from tests.proofs.random_programs.programs import SIZE, STEPS, TILTED, Program

SEEDS = 53, 60, 75, 81
# These have no operand, or come from Equinox's loops, which the cases of Diffrax go through.
ELSEWHERE = {"iota", "maybe_set", "nonbatchable", "select_if_vmap"} | {
    f"unvmap_{reduction}" for reduction in ("all", "any", "max")
}


@functools.cache
def outcome(seed):
    return check(Program(seed))


@pytest.mark.parametrize("seed", SEEDS)
def test_values_lie_within_their_bounds(seed):
    assert not outcome(seed).failure, outcome(seed).failure


def test_most_programs_get_useful_bounds():
    assert sum(outcome(seed).is_informative for seed in SEEDS) > len(SEEDS) / 2
    assert sum(outcome(seed).points for seed in SEEDS) > 10_000 * len(SEEDS)
    assert sum(outcome(seed).relaxed for seed in SEEDS) > 10_000 * len(SEEDS)
    assert sum(outcome(seed).cut for seed in SEEDS) > 10 * len(SEEDS)


def raised(low, high, lower):
    return low + 0.01 * (high - low), high


def lowered(low, high, lower):
    return low, high - 0.01 * (high - low)


def blind_to_nan(low, high, lower):
    return np.maximum(low, -np.finfo(float).max), high


def wrong_only_in_its_linear_part(low, high, lower):
    return np.where(lower[:, [TILTED]] > 0, low + 0.01 * (high - low), low), high


@pytest.mark.parametrize("spoil", [raised, lowered, blind_to_nan, wrong_only_in_its_linear_part])
def test_a_broken_bound_is_caught_and_its_seed_given(spoil, monkeypatch):
    program, enclose = Program(SEEDS[0], ["log"]), rb.enclose
    assert not check(program, 256).failure

    def broken(problem, lower, upper):
        low, high = enclose(problem, lower, upper)
        with np.errstate(invalid="ignore"):
            spoilt = spoil(low, high, lower)
        return np.fmax(low, spoilt[0]), np.fmin(high, spoilt[1])

    monkeypatch.setattr(rb, "enclose", broken)
    failure = check(program, 256).failure
    assert "outside their bounds" in failure
    assert f"--seed {SEEDS[0]} --programs 1 --steps log --boxes 256" in failure


def lifted(found):
    return found._replace(low=found.low + 1e-3)


def floors_lifted(found):
    return found._replace(floors=found.floors + 1e-3)


def shrunk(found):
    return found._replace(upper=0.01 * found.lower + 0.99 * found.upper)


@pytest.mark.parametrize(
    ("method", "spoil", "claim"),
    [
        ("relax", lifted, "relaxed bound"),
        ("relax", floors_lifted, "floor"),
        ("relax", shrunk, "contracted box"),
        ("cut", lambda bound: bound + 1, "cutting planes"),
    ],
)
def test_a_broken_bound_of_the_search_is_caught(method, spoil, claim, monkeypatch):
    sound = getattr(Engine, method)
    monkeypatch.setattr(Engine, method, lambda *arguments: spoil(sound(*arguments)))
    assert claim in check(Program(SEEDS[0], ["tanh"]), 512).failure


def test_a_refusal_is_counted_and_checks_nothing():
    found = check(Program(0, ["complex_numbers"]), 8)
    assert "complex" in found.refusal and "prove" not in found.refusal
    assert (found.failure, found.points, found.is_informative) == (None, 0, False)


def on_the_policy(jaxpr, depends):
    """The equations with an operand that depends on these inputs, or on the last of them."""
    reached = {v for v, yes in zip(jaxpr.invars[::-1], depends[::-1], strict=False) if yes}
    for equation in jaxpr.eqns:
        flags = [not isinstance(v, compat.Literal) and v in reached for v in equation.invars]
        if not any(flags):
            continue
        reached.update(equation.outvars)
        yield equation
        bodies = [*equation.params.values(), *equation.params.get("branches", ())]
        if equation.primitive.name == "call_hi_primitive":
            bodies = [compat.expanded(equation)]
        for body in filter(compat.is_jaxpr, bodies):
            yield from on_the_policy(compat.opened(body)[0], flags)


def primitives_of_the_table():
    existing = {thing.name for thing in gc.get_objects() if issubclass(type(thing), core.Primitive)}
    if jax.__version_info__ < (0, 12):
        # The primitive is there, but no function of jax.numpy or jax.lax uses it yet.
        existing.discard("call_hi_primitive")
    return existing & set(PARAMETERS)


def test_every_primitive_of_the_table_is_reached_and_accepted():
    reached, objections, wanted = set(), set(), primitives_of_the_table()
    for seed in range(2 * len(STEPS)):
        if seed >= len(STEPS) and wanted - reached <= ELSEWHERE:
            break
        program = Program(seed)
        with jax.enable_x64(program.dtype == "float64"):
            scenario = jax.tree.map(lambda leaf: leaf[0], program.scenarios())
            jaxpr = jax.make_jaxpr(program.violation)(np.zeros(SIZE, program.dtype), scenario)
            depends = [True] + [False] * len(jax.tree.leaves(scenario))
            equations = list(on_the_policy(compat.opened(jaxpr)[0], depends))
        reached |= {equation.primitive.name for equation in equations}
        if program.steps[-1] not in [step.__name__ for step in doubtful.STEPS]:
            objections |= {(seed, reason) for reason in map(objection, equations) if reason}
    assert len(wanted) > 100
    assert wanted - reached <= ELSEWHERE
    assert objections == set()
