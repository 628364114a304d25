"""The merge against reference values, Shapely and an integrator."""

import csv

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import BPoly, CubicSpline
from shapely import MultiPoint, Point, affinity, box

import jaxrb as rb
from jaxrb import driving
from jaxrb._common.progress import compilations
from jaxrb.driving import MergeConfig, merge_problem
from jaxrb.driving._geometry.bezier import elevate
from tests.problems import CASES, ROOT

SCENARIOS = driving.load_scenarios(CASES / "scenarios.npz")


def case(name, **options):
    return merge_problem(MergeConfig.from_toml(CASES / f"{name}.toml"), SCENARIOS, **options)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-4), ("float64", 1e-5)])
@pytest.mark.parametrize("name", ["paper", "strict_comfort", "tight_gap", "blocked"])
def test_reference_risks(name, dtype, tolerance):
    with open(ROOT / "tests" / "data" / "risks.csv") as file:
        table = np.array([row[1:] for row in csv.reader(file) if row[0] == name], float)
    problem = case(name, dtype=dtype)
    assert len(table) == 24 and np.allclose(problem.initial, table[0, :8], atol=1e-6)
    assert np.abs(problem.risks(table[:, :8]) - table[:, 9:]).max() <= tolerance
    assert np.array_equal(problem.feasible(table[:, :8]), table[:, 8])


def test_geometry_agrees_with_shapely():
    rng = np.random.default_rng(0)
    dx, dy, heading = rng.uniform([-7, -4, -np.pi], [7, 4, np.pi], (400, 3)).T
    with jax.enable_x64():
        ours = np.asarray(driving.signed_distance(dx, dy, np.cos(heading), np.sin(heading), 4.5, 2))
    car = box(-2.25, -1, 2.25, 1)
    for i, distance in enumerate(ours):
        ego = affinity.rotate(car, heading[i], origin=(0, 0), use_radians=True)
        other = affinity.translate(car, dx[i], dy[i])
        theirs = ego.distance(other)
        if ego.intersects(other):
            # The depth is the distance from the origin to the edge of the Minkowski difference.
            corners = np.array(ego.exterior.coords)[:, None] - np.array(other.exterior.coords)
            theirs = -MultiPoint(corners.reshape(-1, 2)).convex_hull.exterior.distance(Point(0, 0))
        assert distance == pytest.approx(theirs, abs=1e-9)
    assert 50 < (ours < 0).sum() < 350


def test_the_recovered_inputs_retrace_the_curve():
    simulator = driving.MergeSimulator(MergeConfig().updated({"time": {"step": 0.005}}))
    with jax.enable_x64():
        policy = np.array([18.0, 4.0, 29.0, -1.0, 36.0, 5.0, 47.0, 0.0])
        ego = jax.tree.map(np.asarray, jax.jit(simulator.motion)(policy))
    inputs = CubicSpline(ego.time, np.column_stack([ego.acceleration, ego.steering]))

    def bicycle(t, state):
        (_, _, heading, speed), (acceleration, steering) = state, inputs(t)
        turning = speed * np.tan(steering) / 2.8
        return [speed * np.cos(heading), speed * np.sin(heading), turning, acceleration]

    path = solve_ivp(bicycle, (0, 5), [0, 0, 0, 15], t_eval=ego.time, rtol=1e-10, atol=1e-10).y
    assert np.abs(path - [ego.x, ego.y, ego.heading, ego.speed]).max() < 1e-5


def test_the_flatness_map_holds_sideways_and_backwards():
    x, y = np.array([0.0, 9, 9, -5]), np.array([0.0, 0, 9, 9])
    with jax.enable_x64():
        ego = jax.jit(driving.flat_motion, static_argnums=3)(x, y, 1.0, 200, 2.8)
    curve = BPoly(np.column_stack([x, y])[:, None], [0, 1])
    (vx, vy), (ax, ay) = (curve(np.asarray(ego.time), order).T for order in (1, 2))
    assert np.allclose(ego.speed, np.hypot(vx, vy))
    assert np.allclose(np.exp(1j * np.asarray(ego.heading)), (vx + 1j * vy) / np.hypot(vx, vy))
    assert np.allclose(ego.curvature, (vx * ay - vy * ax) / np.hypot(vx, vy) ** 3)


@pytest.mark.parametrize("degree", [0, 1, 3, 12])
def test_bezier_curves_agree_with_scipy(degree):
    points, phase = np.random.default_rng(degree).normal(size=(degree + 1, 2)), np.linspace(0, 1, 9)
    for order in range(3):
        theirs = BPoly(points[:, None], [0, 1])(phase, order) if order <= degree else 0
        assert np.allclose(driving.bezier(points, phase, order), theirs, atol=1e-4)
        assert np.allclose(driving.bezier(elevate(points, 14), phase, order), theirs, atol=1e-3)


def test_gradients_are_finite_and_agree_with_differences():
    config = MergeConfig().updated({"rear": {"position": -14}, "safety": {"clearance": 1.0}})
    problem, rng = merge_problem(config, dtype="float64"), np.random.default_rng(0)
    corners = np.where(rng.random((64, 8)) < 0.5, problem.lower, problem.upper)
    points = np.concatenate([problem.space.sample(64, rng), [problem.initial], corners])
    gradients = problem.gradients(points)
    assert np.isfinite(gradients).all() and (np.abs(gradients).max((0, 2)) > 0).all()
    for point, gradient in zip(points[:8], gradients, strict=False):
        steps = 1e-7 * np.eye(8)
        differences = (problem.risks(point + steps) - problem.risks(point - steps)) / 2e-7
        assert np.allclose(gradient, differences.T, atol=1e-5)


def test_trajectories_explain_the_violations():
    problem = case("tight_gap")
    rollouts = jax.jit(jax.vmap(problem.violations.rollout, (None, 0)))(problem.initial, SCENARIOS)
    rear = jax.tree.map(np.asarray, rollouts.rear)
    assert rear.position.shape == (200, 51)
    assert np.allclose(np.diff(rear.speed), 0.1 * rear.acceleration[:, :-1], atol=1e-5)
    braking = problem.samples([problem.initial], "rear_braking")[0]
    assert np.allclose(braking, (-rear.acceleration).max(1), atol=1e-5)


def test_sampled_scenarios_follow_the_table():
    drawn = driving.sample_scenarios(count=40_000, seed=1)
    assert np.mean(drawn["rear_gap_gain"] == 0) == pytest.approx(0.1, abs=0.01)
    assert np.mean(drawn["front_delay"] >= 0.8) == pytest.approx(0.2, abs=0.01)
    assert np.mean(drawn["rear_speed_gain"] >= 0.2) == pytest.approx(0.7, abs=0.01)
    assert drawn["rear_speed_offset"].std() == pytest.approx(0.5, abs=0.01)
    for key, reference in SCENARIOS.items():
        error = 4 * reference.std() / np.sqrt(reference.size)
        assert drawn[key].mean() == pytest.approx(reference.mean(), abs=error)


def test_the_paper_case_is_satisfied_and_new_data_does_not_recompile():
    assert rb.solve(merge_problem(), evaluations=40).stop_reason is rb.StopReason.SATISFIED
    before = compilations.count
    changes = {"ego": {"start_speed": 14.5, "end_x": 66}, "rules": {"headway": {"threshold": 2.1}}}
    problems = [merge_problem(seed=seed) for seed in range(1, 6)]
    for problem in [*problems, merge_problem(MergeConfig().updated(changes))]:
        result = rb.solve(problem, evaluations=40)
        assert result.feasible and not result.excess.any()
    assert compilations.count == before


def test_another_degree():
    problem = merge_problem(MergeConfig().updated({"ego": {"degree": 9}}))
    assert problem.space.size == 12
    assert problem.risks([problem.initial], "comfort") == pytest.approx([0.6], abs=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[rear]\n\npositon = 3",
            "line 3: unknown key 'rear.positon'; did you mean 'rear.position'",
        ),
        (
            "[rules.headway]\ntail = 1.5",
            r"line 2: rules.headway.tail must lie in \(0, 1\], got 1.5",
        ),
        ("[comfort]\nbraking = 'soft'", "line 2: comfort.braking must be a number"),
        ("[comfort]\nbraking = true", "must be a number"),
        ("[comfort]\nbraking = 0", "must be positive"),
        ("[time]\nstep = 0.3", "whole number of at most 10,000 steps"),
        ("[time]\nstep = 1e-9", "at most 10,000 steps"),
        ("[scenarios]\ncount = 1e12", "at most 10,000,000"),
        ("[rear.weak]\nprobability = 0.5", "sum to 1, got 1.3"),
        ("[rear]\nheadway = [2, 1]", "upper end of rear.headway"),
        ("rear = 3", "rear must be a table"),
        ("version = 2", "format version 2"),
        ("version = '1'", "line 1: version must be a number, got '1'"),
    ],
)
def test_bad_case_files(tmp_path, text, message):
    (tmp_path / "case.toml").write_text(text, "utf-16")
    with pytest.raises(rb.InputError, match=message):
        MergeConfig.from_toml(tmp_path / "case.toml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rear_delay": np.zeros(5)}, "rear_delay has 5"),
        ({"rear_delay": -np.ones(200)}, "rear_delay holds -1.0 in scenario 0"),
        ({"rear_headway": np.full(200, np.nan)}, "holds nan"),
        ({"rear_disturbance": np.zeros((200, 50))}, r"shape \(scenarios, 51\)"),
        ({"rear_dely": np.zeros(200)}, "did you mean 'rear_delay'"),
    ],
)
def test_bad_scenarios(change, message):
    with pytest.raises(rb.InputError, match=message):
        merge_problem(scenarios=SCENARIOS | change)
