"""The merge's box of control points, against closed forms."""

import json

import numpy as np
import pytest

import jaxrb as rb
from jaxrb._applications.cli import main
from jaxrb.driving import MergeConfig, merge_problem
from jaxrb.driving._merge.box import control_point_box
from tests.problems import CASES

SLOW = {"ego": {"start_speed": 4, "end_x": 47.5}}
SLOW_TOML = "[ego]\nstart_speed = 4\nend_x = 47.5\n"
LOWER, UPPER = [5, -1, 10, 0, 15, 0, 25, 1], [9, 2, 15, 3, 22, 4, 30, 5]


def points(degree, *coefficients):
    """The free control points of c0 + c1 s + c2 s^2 + c3 s^3."""
    k, n = np.arange(2, degree - 1), degree
    powers = 1, k / n, k * (k - 1) / (n * (n - 1)), k * (k - 1) * (k - 2) / (n * (n - 1) * (n - 2))
    return sum(c * power for c, power in zip(coefficients, powers, strict=False))


def cubic(degree, start, rise, first, last):
    return points(degree, start, first, 3 * rise - 2 * first - last, first + last - 2 * rise)


def slabs(config):
    """The box of version 0.1, in its order of operations."""
    ego, lane = config.ego, config.road.lane_width
    slab = (ego.end_x - ego.start_x) / ego.degree
    middles = [ego.start_x + slab * k for k in range(2, ego.degree - 1)]
    return [
        [value for x in middles for value in (x - slab / 2, -lane / 2)],
        [value for x in middles for value in (x + slab / 2, 3 * lane / 2)],
    ]


def corners(config):
    return [corner.tolist() for corner in control_point_box(config)]


def test_the_default_box_holds_ordinary_manoeuvres_and_the_slabs():
    rng, kept = np.random.default_rng(0), 0
    for _ in range(400):
        n, horizon = int(rng.choice([4, 5, 7, 12, 50])), int(rng.integers(3, 9))
        (v0, v1), (h0, h1) = rng.uniform(1, 25, 2), rng.uniform(-0.3, 0.3, 2) * rng.integers(2)
        start, length = rng.uniform(-50, 50), horizon * (v0 + v1) / 2 * rng.uniform(0.8, 1.2)
        ego = {"start_speed": v0, "end_speed": v1, "start_heading": h0, "end_heading": h1}
        ego |= {"start_x": start, "end_x": start + length, "degree": n}
        config = MergeConfig().updated({"ego": ego, "time": {"horizon": horizon}})
        first, last = horizon * v0 * np.exp(1j * h0), horizon * v1 * np.exp(1j * h1)
        x = np.stack(
            [
                cubic(n, start, length, first.real, last.real),
                points(n, start, first.real, length - first.real),
                points(n, start, 2 * length - last.real, last.real - length),
            ]
        )
        y = cubic(n, 0, 3.6, first.imag, last.imag)
        (lower, upper), (low, high) = control_point_box(config), np.array(slabs(config))
        assert (lower <= low).all() and (high <= upper).all()
        assert (lower[1::2] <= y).all() and (y <= upper[1::2]).all()
        if min((x - low[::2]).min(), (high[::2] - x).min()) < length / n / 10:
            room = min((x - lower[::2]).min(), (upper[::2] - x).min())
            assert room == pytest.approx(length / min(2 * n, 14))
        elif (np.abs(y - 1.8) <= 3.6).all():
            kept += 1
            assert corners(config) == slabs(config)
        assert corners(config.updated({"box": {"kind": "constant_speed"}})) == slabs(config)
    assert 40 < kept < 360


@pytest.mark.parametrize("path", sorted(CASES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_shipped_cases_have_exactly_the_slabs(path):
    config = MergeConfig.from_toml(path)
    assert corners(config) == slabs(config)


def test_a_merge_from_a_low_speed_is_feasible():
    problem = merge_problem(MergeConfig().updated(SLOW))
    steady = np.column_stack([points(7, 0, 20, 27.5), cubic(7, 0, 3.6, 0, 0)]).ravel()
    assert np.allclose(problem.initial, steady)
    assert rb.solve(problem, method="paper", evaluations=5).feasible


def test_a_case_sets_the_corners(tmp_path):
    (tmp_path / "case.toml").write_text(f"{SLOW_TOML}[box]\nlower = {LOWER}\nupper = {UPPER}")
    config = MergeConfig.from_toml(tmp_path / "case.toml")
    arrays = {"box": {"lower": np.array(LOWER), "upper": np.array(UPPER)}}
    assert {config} == {MergeConfig().updated(SLOW | arrays)}
    problem = merge_problem(config)
    assert (problem.lower.tolist(), problem.upper.tolist()) == (LOWER, UPPER)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("kind = 'constant speed'", "line 2: unknown box.kind .* did you mean 'constant_speed'"),
        (f"upper = {UPPER}", "line 2: .* got only box.upper"),
        (f"kind = 'fitted'\nlower = {LOWER}\nupper = {UPPER}", "line 3: .* not both"),
        (f"lower = {LOWER}\nupper = [1, 2]", "line 3: box.upper must hold 8 numbers.* got 2"),
        (f"lower = {LOWER}\nupper = {UPPER}\n[ego]\ndegree = 8", "10 numbers, x2 to y6"),
        (f"lower = {LOWER}\nupper = {[*UPPER[:7], 0]}", "line 2: .* at y5: 1.0 > 0.0"),
        ("lower = 3", "line 2: box.lower must be a list"),
        ("lower = [nan]", "each entry of box.lower must be finite, got nan"),
        ("lower = [[1, 2]]", r"must be a number, got \[1, 2\]"),
    ],
)
def test_bad_boxes(tmp_path, table, message):
    (tmp_path / "case.toml").write_text(f"[box]\n{table}")
    with pytest.raises(rb.InputError, match=message):
        MergeConfig.from_toml(tmp_path / "case.toml")


@pytest.mark.parametrize(
    ("then", "now", "resumes"),
    [
        ("box.kind = 'constant_speed'", "", True),
        ("", "", True),
        ("box.kind = 'constant_speed'", "box.kind = 'fitted'", False),
        (f"box = {{lower = {LOWER}, upper = {UPPER}}}", "", False),
    ],
)
def test_the_command_resumes_in_the_stored_slabs(tmp_path, capsys, then, now, resumes):
    case, run = tmp_path / "case.toml", str(tmp_path / "run.npz")
    command = ["merge", str(case), "--method", "paper", "--evaluations", "3", "--json"]
    case.write_text(f"{then}\n{SLOW_TOML}")
    main([*command, "--save", run])
    before = json.loads(capsys.readouterr().out)["evaluations"]
    case.write_text(f"{now}\n{SLOW_TOML}")
    status = main([*command, "--resume", run])
    output = capsys.readouterr()
    if resumes:
        assert json.loads(output.out)["evaluations"] > before
    else:
        assert status == 2 and "differs in its bounds" in output.err
