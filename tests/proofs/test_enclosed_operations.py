"""Each supported operation, and random compositions: bounds hold, and close in on the value."""

import functools

import pytest

from tests.proofs.compositions import random_program
from tests.proofs.harness import Trial
from tests.proofs.operations import AT_THE_EDGE, CONTINUOUS, HAZARDS, PIECEWISE

GROUPS = CONTINUOUS | PIECEWISE | HAZARDS


@functools.cache
def trial(group, dtype="float32"):
    if group == "edge":
        return Trial(AT_THE_EDGE, dtype, never_negative=True)
    return Trial(GROUPS[group], dtype)


def cases(groups):
    return [
        pytest.param(group, name, id=name)
        for group, functions in groups.items()
        for name in functions
    ]


@pytest.mark.parametrize(("group", "name"), cases(CONTINUOUS))
def test_a_continuous_operation_converges_everywhere(group, name):
    outcome = trial(group).examine(name)
    assert outcome.converged("small", 1e-3).all()
    assert outcome.converged("small on grid", 1e-2).all()


@pytest.mark.parametrize(("group", "name"), cases(PIECEWISE | {"edge": AT_THE_EDGE}))
def test_a_piecewise_operation_converges_almost_everywhere(group, name):
    assert trial(group).examine(name).converged("small", 1e-3).mean() > 0.95


@pytest.mark.parametrize(("group", "name"), cases(HAZARDS))
def test_nan_overflow_and_underflow_stay_enclosed(group, name):
    trial(group).examine(name)


@pytest.mark.parametrize("group", ["arithmetic", "smooth", "singular", "convex formulas"])
def test_bounds_hold_in_float64(group):
    """There the kernels' own rounding is as large as the program's."""
    for name in GROUPS[group]:
        outcome = trial(group, "float64").examine(name)
        assert outcome.converged("small", 1e-3).mean() > 0.9, name
        assert group in PIECEWISE or outcome.converged("small on grid", 1e-2).all(), name


@pytest.mark.parametrize(
    ("dtype", "seed", "tolerance"), [("float32", 0, 1e-2), ("float64", 1, 1e-3)]
)
def test_random_compositions(dtype, seed, tolerance):
    programs = {index: random_program([seed, index], 6) for index in range(3)}
    composed = Trial(programs, dtype, seed)
    for index in programs:
        assert composed.examine(index).converged("small", tolerance).all()
