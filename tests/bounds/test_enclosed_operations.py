"""Each supported operation, and random compositions: bounds hold, and close in on the value."""

import functools

import pytest

from tests.bounds.compositions import random_program
from tests.bounds.harness import examine
from tests.bounds.operations import CONTINUOUS, HAZARDS, PIECEWISE

GROUPS = CONTINUOUS | PIECEWISE | HAZARDS


@functools.cache
def outcomes(group):
    # Optimising so many rules would take minutes. The compositions below are optimised.
    return examine(GROUPS[group], "float32", options={"xla_backend_optimization_level": 0})


def cases(groups):
    return [(group, name) for group, functions in groups.items() for name in functions]


@pytest.mark.parametrize(("group", "name"), cases(CONTINUOUS))
def test_a_continuous_operation_converges_everywhere(group, name):
    outcome = outcomes(group)[name]
    outcome.assert_sound()
    assert outcome.converged("small", 1e-3).all()
    assert outcome.converged("small on grid", 1e-2).all()


@pytest.mark.parametrize(("group", "name"), cases(PIECEWISE))
def test_a_piecewise_operation_converges_almost_everywhere(group, name):
    outcome = outcomes(group)[name]
    outcome.assert_sound()
    assert outcome.converged("small", 1e-3).mean() > 0.95


@pytest.mark.parametrize(("group", "name"), cases(HAZARDS))
def test_nan_overflow_and_underflow_stay_enclosed(group, name):
    outcomes(group)[name].assert_sound()


@pytest.mark.parametrize(
    ("dtype", "seed", "tolerance"), [("float32", 0, 1e-2), ("float64", 1, 1e-3)]
)
def test_random_compositions(dtype, seed, tolerance):
    programs = {index: random_program([seed, index], 6) for index in range(3)}
    for outcome in examine(programs, dtype, seed).values():
        outcome.assert_sound()
        assert outcome.converged("small", tolerance).all()
