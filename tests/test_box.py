"""The box that is stated and the box that the oracle runs are one set of numbers."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from tests.problems import ROOT, one_rule
from tests.solving import stored_problems


def well(x):
    return 2 - 1.5 * jnp.exp(-(((x[0] - 0.83) / 4e-4) ** 2))


def tight_at(number, side):
    """Only `number` itself is feasible from this side. Float32 rounds 0.7 down, and 0.1 up."""
    return lambda x: np.float32(side) * (x[1] - np.float32(number))


@pytest.mark.parametrize("way", ["bounds", "replace", "cover"])
@pytest.mark.parametrize(
    ("low", "high", "number", "side"),
    [(0.7, 0.7, 0.7, 1), (0.1, 0.1, 0.1, -1), (0.7, 1.0, 0.7, 1), (0.0, 0.1, 0.1, -1)],
)
def test_a_face_that_rounds_outwards_is_searched(way, low, high, number, side):
    lower, upper, options = [0, low], [1, high], {}
    box = (lower, upper) if way == "bounds" else ([0, 0], [1, 1])
    problem = one_rule(well, *box, constraints=tight_at(number, side))
    if way == "replace":
        problem = problem.replace(lower=lower, upper=upper)
    elif way == "cover":
        options["cover"] = [lower], [upper]
    assert problem.feasible([[0.83, number]])[0]
    result = rb.solve(problem, tolerance=0.01, evaluations=20_000, **options)
    assert result.lower_bounds[0] <= problem.risks([[0.83, number]])[0, 0] < 0.51
    assert result.excess[0] < 0.52 and result.policy[1] == np.float32(number)


def test_the_bounds_are_those_that_the_oracle_runs():
    single, double = (one_rule(well, [0.7], [0.9], dtype=x) for x in ("float32", "float64"))
    assert single.lower[0] == float(np.float32(0.7)) and double.lower[0] == 0.7
    assert one_rule(well, [0.7], jnp.array([0.7])).upper[0] == single.lower[0]
    assert one_rule(well, [0], [3 - 1e-9], integers=[True]).upper[0] == 2


@pytest.mark.parametrize(
    ("lower", "upper", "start", "nearest", "options"),
    [
        (0.5, 3.7, 3.6, 3, {"integers": [True]}),
        (0, 3, 3.4, 3, {"integers": [True]}),
        (0, 1, 0.3 - 0.1 - 0.2, 0, {}),
        (0, 0, 0.3 - 0.1 - 0.2, 0, {"dtype": "float64"}),
        (0, 0.1, float(np.float32(0.1)), 0.1, {"dtype": "float64"}),
    ],
)
def test_a_start_outside_by_rounding_is_moved_in(lower, upper, start, nearest, options):
    problem = one_rule(well, [lower], [upper], initial=[start], **options)
    assert problem.initial[0] == problem.replace(initial=[start]).initial[0] == nearest
    assert problem.replace(lower=[lower]).replace(initial=[start]).initial[0] == nearest


@pytest.mark.parametrize(
    ("lower", "upper", "start", "options"),
    [
        (0.5, 3.7, 3.8, {"integers": [True]}),
        (0, 1, -1e-5, {}),
        (0, 1e-15, 1e-14, {}),
        (1e6, 1e6 + 0.1, 1e6 + 0.101, {"dtype": "float64"}),
    ],
)
def test_a_start_further_out_is_refused(lower, upper, start, options):
    with pytest.raises(rb.InputError, match="initial is outside the bounds"):
        one_rule(well, [lower], [upper], initial=[start], **options)


def test_a_stored_search_goes_back_for_the_faces_that_it_left_out():
    stored = rb.load(ROOT / "tests" / "data" / "result-v3-pinned.npz")
    assert stored.lower_bounds[0] > 1.9
    problem = stored_problems.pinned()
    assert rb.solve(problem, resume=stored, evaluations=0).lower_bounds[0] <= 0.5
    result = rb.solve(problem, resume=stored, tolerance=0.01, evaluations=20_000)
    assert result.lower_bounds[0] <= 0.5 and result.gaps[0] <= 0.01
