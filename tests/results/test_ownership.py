"""A result holds its own data and no more."""

import contextlib
import gc
import types
import weakref

import numpy as np
import pytest

import jaxrb as rb

BOOK = rb.Rulebook([rb.Rule("miss", lipschitz=0.01), rb.Rule("effort")])


def arrays_in(value):
    """All that it keeps alive, apart from classes and functions."""
    seen, waiting = {}, [value]
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | types.FunctionType):
            seen[id(item)] = item
            waiting += gc.get_referents(item)
    return [item for item in seen.values() if isinstance(item, np.ndarray)]


def black_box(calls):
    def risks(x):
        calls.append(x)
        return [1 + x[0], 1 - x[1]]

    return rb.Problem.from_oracle(risks, BOOK, lower=[0, 0], upper=[1, 1])


def test_no_report_keeps_its_problem_alive():
    def violations(x, shift):
        return [1 + (x[0] - shift) ** 2, x[0]]

    problem = rb.Problem(violations, BOOK, lower=[0], upper=[1], scenarios=np.zeros(5))
    options = {"evaluations": 3, "bounds": "none"}
    reports = [rb.solve(problem, **options), rb.sweep_threshold(problem, "miss", [0], **options)]
    reports.append(rb.validate(problem, [0.5], np.ones(5)))
    parts = [weakref.ref(x) for x in (problem, problem.oracle.simulation.scenarios, violations)]
    del problem, violations
    gc.collect()
    assert [part() for part in parts] == [None] * 3 and reports[0].snapshot.facts["scenarios"]


@pytest.mark.parametrize("evaluations", [0, 70])
def test_no_array_hides_a_larger_one_or_can_change_anything_else(evaluations):
    problem = black_box([])
    first = rb.solve(problem, evaluations=evaluations)
    second, audit = (
        rb.solve(problem, resume=first, evaluations=0),
        rb.audit_lipschitz(problem, pairs=3),
    )
    assert bool(second.refutations) == bool(evaluations)
    for array in arrays_in([first, second, audit["miss"].by_pairs]):
        assert array.base is None or array.base.nbytes == array.nbytes
    before = [array.copy() for array in arrays_in([second, problem.space])]
    for array in arrays_in(first):
        with contextlib.suppress(ValueError):
            array[...] = 7
    first.snapshot.facts["bounds"].clear()
    first.snapshot.versions.clear()
    np.testing.assert_equal(arrays_in([second, problem.space]), before)
    assert second.snapshot.facts["bounds"] and second.snapshot.versions


def test_nothing_is_repeated_on_the_very_problem():
    calls = []
    problem = black_box(calls)
    result = rb.solve(problem, evaluations=20)
    calls.clear()
    rb.solve(problem, resume=result, evaluations=0)
    assert not calls
    rb.solve(problem.replace(), resume=result, evaluations=0)
    assert calls
