import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text
from PIL import Image

import jaxrb as rb
from jaxrb import driving, plots

# As a formula this does not parse, and a legend drops labels that start with an underscore.
AWKWARD = r"_cost $\nonsense{$"
SHIFTS = np.linspace(0, 1, 20)


@pytest.fixture(autouse=True)
def settings_stay_and_figures_close():
    plt.get_backend()
    before = dict(plt.rcParams)
    yield
    plt.close("all")
    assert dict(plt.rcParams) == before


@pytest.fixture(scope="module")
def toy():
    def violations(policy, shift):
        return {"reach": shift - policy[0], AWKWARD: jnp.hypot(policy[0] + 1, policy[1] - 0.5)}

    rules = [
        rb.Rule("reach", rb.CVaR(0.25), threshold=0.5, lipschitz=1.0, unit="m"),
        rb.Rule(AWKWARD, lipschitz=1.0, unit="$"),
    ]
    problem = rb.Problem(
        violations, rb.Rulebook(rules), lower=[-1.0, -2.0], upper=[1.0, 2.0], scenarios=SHIFTS
    )
    return problem, rb.solve(problem, method="paper", iterations=120)


@pytest.fixture(scope="module")
def merge():
    config = driving.MergeConfig().updated({"time": {"step": 0.5}})
    problem = driving.merge_problem(config, driving.sample_scenarios(config, 12))
    return problem, rb.solve(problem, method="paper", evaluations=1)


def black_box(size, calls, **options):
    def distance(policy):
        calls.append(policy)
        return [np.linalg.norm(policy - 0.3)]

    rulebook = rb.Rulebook([rb.Rule("distance", lipschitz=1.0)])
    box = {"lower": np.zeros(size), "upper": np.arange(1.0, size + 1)}
    problem = rb.Problem.from_oracle(distance, rulebook, **box, **options)
    return problem, rb.solve(problem, method="paper", iterations=40)


def line(ax, start):
    (found,) = (line for line in ax.lines if line.get_label().startswith(start))
    return found


def rectangles(ax):
    paths = ax.collections[0].get_paths()
    return {(*path.vertices.min(axis=0), *path.vertices.max(axis=0)) for path in paths}


def test_certificates_of_the_true_risk_show_the_sampling_error():
    from tests.true_risk.cases import crane

    result = rb.solve(crane(), tolerance=0.2)
    ax = plots.certificates(crane(), result)
    hatched = [x for x in ax.collections if x.get_hatch() and x.get_paths()]
    heights = np.concatenate([path.vertices[:, 1] for x in hatched for path in x.get_paths()])
    assert 1.5 < heights.min() < result.upper_bounds[1] <= heights.max() < 2.1
    assert "sampling error" in ax.get_legend_handles_labels()[1]


def test_certificates_follow_each_level_of_the_trace(toy):
    problem, result = toy
    given, trace = plt.subplots()[1], result.trace
    ax = plots.certificates(problem, result, against="evaluations", ax=given)
    assert ax is given
    for level in range(2):
        active = trace.level == level
        for drawn, values in zip(ax.lines[2 * level :], (trace.upper, trace.lower), strict=False):
            np.testing.assert_array_equal(drawn.get_xdata(), trace.evaluations)
            np.testing.assert_array_equal(drawn.get_ydata(), np.where(active, values, np.nan))
    assert ax.lines[0].get_label() == "1. reach (m)"


def test_incumbents_follow_the_trace(toy):
    trace = toy[1].trace
    ax = plots.incumbents(toy[1], against="search_seconds")
    np.testing.assert_array_equal(ax.lines[0].get_data(), [trace.search_seconds, trace.incumbents])
    assert ax.get_xlabel().endswith("(s)")


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_cover_lies_over_the_contours_of_the_rule(toy, order):
    problem, result = toy
    ax = plots.cover(problem, result, rule="reach", coordinates=order)
    assert rectangles(ax) == set(map(tuple, np.hstack([x[:, order] for x in result.cover])))
    np.testing.assert_array_equal(line(ax, "best").get_xydata(), [result.policy[order]])
    assert ax.get_xlim() == (problem.lower[order[0]], problem.upper[order[0]])
    threshold = [found for found in ax.collections if isinstance(found, ContourSet)][-1]
    on_line = threshold.get_paths()[0].vertices[:, order]
    np.testing.assert_allclose(problem.risks(on_line, "reach"), 0.5, atol=1e-5)


def test_cover_of_more_variables_is_projected():
    problem, result = black_box(3, [])
    ax = plots.cover(problem, result, coordinates=(2, 0), labels=["a", "b", "c (m)"])
    assert rectangles(ax) == set(map(tuple, np.hstack([x[:, [2, 0]] for x in result.cover])))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xlim()) == ("c (m)", "a", (0, 3))


def test_cover_calls_a_black_box_only_for_a_named_rule():
    calls = []
    problem, result = black_box(1, calls)
    calls.clear()
    assert plots.cover(problem, result).get_xlim() == (0, 1)
    assert not calls
    x, y = plots.cover(problem, result, rule="distance").lines[0].get_data()
    np.testing.assert_allclose(y, abs(x - 0.3))


def test_a_search_without_a_policy_still_has_a_trace_and_a_cover():
    problem, result = black_box(2, [], constraints=lambda policy: 1.0)
    assert not result.feasible
    assert np.isnan(plots.certificates(problem, result).lines[0].get_ydata()).all()
    ax = plots.cover(problem, result)
    assert len(rectangles(ax)) == len(result.cover.lower)
    assert not ax.lines


def test_histogram_marks_threshold_and_tail(toy):
    ax = plots.violation_histogram(toy[0], [0.25, 0.0], "reach")
    violations = SHIFTS - 0.25
    assert sum(bar.get_height() for bar in ax.patches) == len(SHIFTS)
    marks = [mark.get_xdata()[0] for mark in ax.lines]
    assert marks == pytest.approx([0.5, violations[-6], violations[-5:].mean()])
    assert ax.get_xlabel() == "violation of reach (m)"
    ax = plots.violation_histogram(toy[0], [0.25, 0.0], "reach", tail=0.5)
    assert line(ax, "CVaR").get_xdata()[0] == pytest.approx(violations[-10:].mean())
    assert line(ax, "risk").get_xdata()[0] == pytest.approx(violations[-5:].mean())


@pytest.mark.parametrize("is_black_box", [False, True])
def test_the_map_shows_the_slope_through_the_witness(is_black_box):
    rulebook, box = rb.Rulebook([rb.Rule("f", lipschitz=3)]), {"lower": [0, 0], "upper": [1, 2]}
    problem = rb.Problem(lambda x, _: x @ x, rulebook, **box)
    if is_black_box:
        problem = rb.Problem.from_oracle(lambda x: x @ x, rulebook, **box)
    audit = rb.audit_lipschitz(problem, pairs=3, seconds=0)
    ax = plots.lipschitz_map(problem, audit, "f")
    assert ax.collections[0].get_array().max() == pytest.approx(20**0.5, rel=0.03)
    np.testing.assert_array_equal(line(ax, "witness").get_xydata()[0], audit["f"].risk_witness)
    along, slopes = plots.lipschitz_map(problem, audit, "f", coordinates=[1]).lines[0].get_data()
    np.testing.assert_allclose(slopes, 2 * np.hypot(along, not is_black_box), atol=0.02)
    with pytest.raises(rb.InputError, match="one or two different indices"):
        plots.lipschitz_map(problem, audit, "f", coordinates=[1, 1])


def test_audit_shows_what_a_black_box_allows():
    problem, _ = black_box(2, [])
    audit = rb.audit_lipschitz(problem, pairs=30)
    ax = plots.lipschitz_audit(problem, audit, "distance")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), audit["distance"].by_pairs)
    assert line(ax, "given constant").get_ydata()[0] == 1
    assert line(ax, "steepest").get_ydata()[0] == audit["distance"].close_pairs


def test_graph_points_from_higher_to_lower_ranks():
    priorities = [("a", "b"), ("b", "d"), ("a", "c")]
    rulebook = rb.Rulebook(map(rb.Rule, "dcbae"), priorities, equal=[("d", "e")])
    ax = plots.rulebook_graph(rulebook)
    names = {x.get_bbox_patch(): "".join(x.get_text().splitlines()[::2]) for x in ax.texts}
    arrows = [(names[x.patchA], names[x.patchB]) for x in ax.findobj(FancyArrowPatch)]
    assert sorted(arrows) == [("a", "b"), ("a", "c"), ("b", "de")]
    places = {names[text.get_bbox_patch()]: text.get_position() for text in ax.texts}
    assert all(places[higher][1] > places[lower][1] for higher, lower in arrows)
    assert len(set(places.values())) == 4


def test_names_and_units_are_not_read_as_formulas(toy):
    problem, result = toy
    found = rb.audit_lipschitz(black_box(1, [])[0], pairs=3)["distance"]
    for ax in (
        plots.certificates(problem, result),
        plots.cover(problem, result, labels=[AWKWARD, "y"]),
        plots.violation_histogram(problem, result.policy, AWKWARD),
        plots.lipschitz_audit(problem, rb.Audit({AWKWARD: found}), AWKWARD),
        plots.rulebook_graph(problem.rulebook),
    ):
        ax.figure.draw_without_rendering()
        assert any(AWKWARD in x.get_text().replace(r"\$", "$") for x in ax.findobj(Text))


def test_road_shows_the_worst_scenario(merge):
    problem, result = merge
    ax = plots.merge_road(problem, result.policy, rule="headway", snapshots=3)
    worst = problem.samples([result.policy], "headway").argmax()
    assert ax.get_legend().get_title().get_text().startswith(f"Scenario {worst},")
    np.testing.assert_allclose(line(ax, "control").get_xydata()[2:-2].ravel(), result.policy)
    cars = {
        car: [x.get_xy()[:4] for x in ax.patches if x.get_gid() == car] for car in ("ego", "rear")
    }
    start = -35 + problem.scenarios["rear_position_offset"][worst]
    np.testing.assert_allclose(cars["rear"][0].mean(axis=0), [start, 3.6], atol=1e-4)
    np.testing.assert_allclose(cars["ego"][-1].mean(axis=0), [65 + 1.25, 3.6], atol=1e-4)
    # Halfway, the footprint's long side lies along the path.
    side, path = cars["ego"][1][0] - cars["ego"][1][1], line(ax, "rear axle").get_xydata()
    direction = path[6] - path[4]
    np.testing.assert_allclose(side, 4.5 * direction / np.linalg.norm(direction), atol=0.02)


def test_animation_plays_every_grid_time(merge, tmp_path):
    problem, result = merge
    ax = plt.subplots(figsize=(4, 2), dpi=40)[1]
    plots.merge_animation(problem, result.policy, ax=ax).save(tmp_path / "a.gif", writer="pillow")
    with Image.open(tmp_path / "a.gif") as film:
        assert (film.n_frames, film.info["duration"]) == (11, 500)
    (ego,) = (patch for patch in ax.patches if patch.get_gid() == "ego")
    np.testing.assert_allclose(ego.get_xy()[:4].mean(axis=0), [66.25, 3.6], atol=1e-4)


@pytest.mark.parametrize(
    ("quantity", "unit", "limits"),
    [
        ("speed", "m/s", [25]),
        ("acceleration", "m/s²", [-8, 6, -3, 1.5]),
        ("curvature", "1/m", [-np.tan(0.5) / 2.8, np.tan(0.5) / 2.8, -0.15, 0.15]),
    ],
)
def test_motion_is_drawn_against_its_limits(merge, quantity, unit, limits):
    problem, result = merge
    ax = plots.merge_limits(problem, result.policy, quantity)
    expected = getattr(jax.jit(problem.violations.motion)(result.policy), quantity)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected, atol=1e-4)
    drawn = [segment[0, 1] for lines in ax.collections for segment in lines.get_segments()]
    assert drawn == pytest.approx(limits)
    assert ax.get_ylim()[0] < min(limits) <= max(limits) < ax.get_ylim()[1]
    assert ax.get_ylabel() == f"{quantity} ({unit})"


def test_summary_of_the_shortest_search_fits_its_page(merge):
    problem, result = merge
    figure = plots.merge_summary(problem, result)
    figure.draw_without_rendering()
    assert figure.get_suptitle() == result.verdict
    assert figure.axes[0].tables[0][4, 3].get_text().get_text() == f"{result.excess[3]:.4g}"
    extents = [ax.get_tightbbox() for ax in figure.axes]
    assert len(extents) == 9
    for extent in extents:
        assert extent.count_overlaps(extents) == 1
        assert figure.bbox.count_contains(extent.corners()) == 4


def test_bad_input_is_named_and_opens_no_figure(toy, merge):
    problem, result = toy
    empty = dataclasses.replace(merge[1], policy=None)
    for message, draw in {
        "no policy to draw": lambda: plots.merge_summary(merge[0], empty),
        "pass result.policy": lambda: plots.merge_road(*merge),
        "from merge_problem": lambda: plots.merge_limits(problem, result.policy, "speed"),
        "did you mean 'speed'": lambda: plots.merge_limits(merge[0], merge[1].policy, "sped"),
        "another problem": lambda: plots.certificates(merge[0], result),
        "unknown clock": lambda: plots.incumbents(result, against="time"),
        "did you mean 'reach'": lambda: plots.violation_histogram(problem, [0.0, 0.0], "reech"),
        "at most 1, got 2": lambda: plots.cover(problem, result, coordinates=(0, 2)),
        "two different": lambda: plots.cover(problem, result, coordinates=(1, 1)),
        "all 2 variables": lambda: plots.cover(problem, result, labels=["x"]),
        "not 8": lambda: plots.cover(*merge, rule="comfort"),
        "type Rulebook": lambda: plots.rulebook_graph(problem),
        "one Matplotlib Axes": lambda: plots.incumbents(result, ax="left"),
    }.items():
        with pytest.raises(rb.InputError, match=message):
            draw()
    assert not plt.get_fignums()


def test_a_weighted_histogram_shows_probabilities():
    rulebook = rb.Rulebook([rb.Rule("miss", rb.CVaR(tail=0.5))])
    options = {"scenarios": [0.0, 4.0, np.nan], "probabilities": [3, 1, 0]}
    problem = rb.Problem(lambda x, s: x[0] + s, rulebook, lower=[0], upper=[1], **options)
    ax = plots.violation_histogram(problem, [0.0], "miss")
    assert [bar.get_height() for bar in ax.patches if bar.get_height()] == [0.75, 0.25]
    assert "CVaR(0.5) = 2" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_cover_of_single_whole_numbers_can_be_seen():
    rulebook = rb.Rulebook([rb.Rule("miss")])
    box = {"lower": [0, 0], "upper": [3, 3], "integers": True}
    problem = rb.Problem(lambda x, _: ((x - 1.2) ** 2).sum(), rulebook, **box)
    ax = plots.cover(problem, rb.solve(problem, tolerance=0))
    (outline,) = ax.collections[0].get_paths()
    assert outline.contains_point((1.05, 0.95)) and not outline.contains_point((2, 1))
