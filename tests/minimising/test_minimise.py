"""Optima against closed forms, SciPy and `solve`. Numbers are data, so code is shared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxrb as rb
from tests.local.test_optima import BOOK, Bowl, box

START = np.zeros(5)


def in_bowl(bowl, initial=START, rulebook=BOOK, **options):
    return rb.minimise(bowl, rulebook, initial, **box(5) | options)


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_on_a_curved_limit(seed):
    bowl = Bowl.drawn(5, seed)
    found = in_bowl(bowl)
    assert found.status == rb.Status.CONVERGED and found.feasible and found.names == BOOK.names
    assert found.excess.tolist() == pytest.approx([0, bowl.least_cost()], rel=1e-4, abs=0)
    assert "CONVERGED after" in repr(found)


def test_steps_and_a_tolerance_end_it_early():
    bowl = Bowl.drawn(5, 0)
    whole, rough, short = in_bowl(bowl), in_bowl(bowl, tolerance=0.02), in_bowl(bowl, steps=2)
    assert rough.steps < whole.steps and rough.excess[1] < bowl.least_cost() + 0.05
    assert short.status == rb.Status.STEPS and short.steps == 2
    assert np.array_equal(in_bowl(bowl, steps=0).policy, START)


def test_the_last_state_spares_steps():
    bowl, rng, steps = Bowl.drawn(5, 0), np.random.default_rng(0), []
    last = in_bowl(bowl)
    for _ in range(10):
        bowl = Bowl(bowl.curvatures, bowl.centre + 0.03 * rng.normal(size=5))
        cold, last = (
            in_bowl(bowl, last.policy, state=x, tolerance=1e-4) for x in (None, last.state)
        )
        assert last.excess.tolist() == pytest.approx([0, bowl.least_cost()], abs=1e-3)
        steps.append([cold.steps, last.steps])
    cold, warm = np.sum(steps, axis=0)
    assert warm < 0.8 * cold


def test_a_rule_that_cannot_be_met_comes_first_and_gives_up_its_slack():
    bowl, corner = Bowl.drawn(5, 0), np.full(5, 0.5)
    options = {"lower": corner, "upper": corner + 1}
    assert in_bowl(bowl, **options).risks.tolist() == pytest.approx(bowl(corner), rel=1e-4)
    found = in_bowl(bowl, rulebook=BOOK.with_rule("ball", slack=0.1), **options)
    reference = optimize.minimize(
        lambda x: bowl(x)[1],
        corner,
        bounds=[(0.5, 1.5)] * 5,
        constraints={"type": "ineq", "fun": lambda x: 1.35 - x @ x},
    )
    assert found.risks.tolist() == pytest.approx(bowl(reference.x), rel=1e-3)


def test_an_error_counts_against_the_threshold():
    found = in_bowl(Bowl.drawn(5, 0), rulebook=BOOK.with_rule("ball", error=0.25))
    assert found.excess[0] == 0 and found.risks[0] == pytest.approx(0.75, abs=1e-4)


def test_a_batch_gives_the_answers_of_each_alone_and_its_failures_stay_apart():
    bowl = Bowl.drawn(5, 1)

    def one(threshold, top, initial):
        options = {"upper": jnp.full(5, top), "thresholds": {"ball": threshold}}
        return jax.lax.cond(top < 9, *[lambda: in_bowl(bowl, initial, **options)] * 2)

    thresholds, tops = np.linspace(0.1, 3, 256), np.full(256, 2.0)
    starts = np.random.default_rng(0).uniform(-2, 2, (256, 5))
    thresholds[1], tops[2], starts[3] = np.nan, -3, np.nan
    found = jax.jit(jax.vmap(one))(thresholds, tops, starts)
    assert np.isfinite(found.policy).all() and "254 CONVERGED, 2 BAD_INPUT" in repr(found)
    for row in 0, 100, 255:
        alone = in_bowl(bowl, starts[row], thresholds={"ball": thresholds[row]})
        np.testing.assert_allclose(found.excess[row], alone.excess, atol=1e-3)
    assert (np.diff(found.excess[3:, 1]) < 1e-3).all() and not found.excess[3:, 0].any()


def rough(numbers):
    """Wavy, with kinks, a constraint, and a half of the box that gives NaN."""

    def violations(x, _):
        waves = jnp.abs(jnp.sin(numbers[:3] @ x + numbers[3, 0])) * numbers[4, 0] ** 2
        return list(waves + jnp.sqrt(x[0] + 1 + numbers[4, 1]))

    return violations, lambda x: x @ numbers[5] - numbers[3, 1] - 2


def test_it_is_never_worse_than_its_start_and_calls_nothing_on_the_host():
    rulebook = rb.Rulebook([rb.Rule(name, threshold=1.0) for name in "abc"])

    def both(numbers, initial, steps):
        violations, constraints = rough(numbers)

        def keys(x):
            return jnp.maximum(jnp.stack([constraints(x) + 1, *violations(x, None)]), 1)

        found = rb.minimise(
            violations, rulebook, initial, constraints=constraints, steps=steps, **box(2)
        )
        return keys(initial), keys(found.policy), found

    rng = np.random.default_rng(0)
    arguments = (
        2 * rng.normal(size=(400, 6, 2)),
        rng.uniform(-2, 2, (400, 2)),
        rng.integers(60, size=400),
    )
    traced = jax.jit(jax.vmap(both)).trace(*arguments)
    assert "callback" not in str(traced.jaxpr)
    before, after, found = jax.device_get(traced.lower().compile()(*arguments))
    has_failed = np.isnan(before).any(axis=1)
    assert np.array_equal(found.status == rb.Status.NOT_FINITE, has_failed)
    assert np.isfinite(found.policy).all() and (np.abs(found.policy) <= 2).all()
    gains = np.where(np.isclose(before, after, rtol=1e-6), 0, before - after)[~has_failed]
    first = gains[np.arange(len(gains)), (gains != 0).argmax(axis=1)]
    assert (first >= 0).all() and (first > 0).mean() > 0.7
    assert set(found.status.tolist()) == set(rb.Status) - {rb.Status.BAD_INPUT}
    assert not found.feasible[found.status == rb.Status.INFEASIBLE].any()


@pytest.mark.parametrize("weights", [None, np.arange(100) % 4], ids=["equal", "weighted"])
def test_every_measure_on_a_pytree_meets_the_proved_optimum(weights):
    def violations(x, z):
        left, right = jnp.abs(x["place"] - z["shift"]), x["gain"] * z["load"]
        return {
            "left": left[0],
            "right": left[1],
            "worst": x["place"][0] + right / 4,
            "quantile": right - x["place"][1],
            "mean": 9 - x["place"].sum() - right,
        }

    rules = [
        rb.Rule("mean"),
        rb.Rule("miss", rb.CVaR(0.1), 1.5, parts=("left", "right")),
        rb.Rule("worst", rb.WorstCase(), 1.0),
        rb.Rule("quantile", rb.VaR(0.2), 1.0),
    ]
    rulebook = rb.Rulebook(rules, [("miss", "worst"), ("worst", "quantile"), ("quantile", "mean")])
    rng = np.random.default_rng(0)
    scenarios = {"shift": 0.3 * rng.normal(size=(100, 2)), "load": rng.uniform(0.5, 2, 100)}
    if weights is not None:
        scenarios["load"][weights == 0] = np.nan
    options = {
        "lower": {"gain": 0.0, "place": [-2.0, -2.0]},
        "upper": {"gain": 3.0, "place": [2.0, 2.0]},
        "scenarios": scenarios,
        "probabilities": weights,
        "constraints": lambda x: x["place"][1] - 0.9,
    }
    found = rb.minimise(violations, rulebook, options["lower"], **options)
    problem = rb.Problem(violations, rulebook, **options)
    proved = rb.solve(problem, tolerance=1e-3)
    assert found.names == problem.rulebook.names and found.policy["place"].shape == (2,)
    np.testing.assert_allclose(found.risks, problem.risks([found.policy])[0], atol=1e-5)
    np.testing.assert_allclose(found.excess, proved.lower_bounds, atol=2e-3)


def test_a_closed_loop_in_one_scan_keeps_its_limit():
    rulebook = rb.Rulebook([rb.Rule("speed", threshold=1.0), rb.Rule("cost")])

    def plan(now, pushes, **options):
        def violations(pushes, _):
            speeds = now[1] + 0.5 * jnp.cumsum(pushes)
            places = now[0] + 0.5 * jnp.cumsum(speeds)
            return [jnp.abs(speeds).max(), places @ places + 0.1 * pushes @ pushes]

        return rb.minimise(violations, rulebook, pushes, **box(5), **options)

    def step(carry, _):
        (place, speed), last = carry
        found = plan((place, speed), jnp.roll(last.policy, -1), state=last.state, tolerance=1e-4)
        speed += 0.5 * found.policy[0]
        return ((place + 0.5 * speed, speed), found), speed

    start = jnp.float32(6), jnp.float32(0)
    ((place, _), _), speeds = jax.lax.scan(step, (start, plan(start, START, steps=0)), length=25)
    assert abs(place) < 0.02 and -1 - 1e-6 <= speeds.min() < -0.999


def test_a_path_through_an_obstacle_is_left_on_its_better_side():
    def optimum(side):
        def violations(x, _):
            return [1 - x[0] ** 2 + 0.1 * jnp.abs(x[0]), (x[0] - side / 4) ** 2]

        return rb.minimise(violations, rb.Rulebook([*map(rb.Rule, "ab")]), [0.0], **box(1)).policy

    sides = np.array([-1.0, 1.0])
    assert jax.vmap(optimum)(sides)[:, 0] == pytest.approx(sides * (0.05 + 1.0025**0.5), abs=1e-4)


@jax.custom_vjp
def square(x):
    return x**2


square.defvjp(lambda x: (x**2, x), lambda x, pull: (2 * x * pull,))


@pytest.mark.parametrize(("size", "power"), [(130, jnp.square), (3, square)], ids=["wide", "VJP"])
def test_reverse_mode_serves_where_forward_mode_does_not(size, power):
    def least(radius):
        return rb.minimise(
            lambda x, _: [power(x).sum(), power(x - 2 / size**0.5).sum()],
            BOOK,
            np.zeros(size),
            thresholds={"ball": radius**2},
            **box(size),
        ).risks[1]

    value, slope = jax.value_and_grad(least)(1.5)
    assert (float(value), float(slope)) == pytest.approx((0.25, -1), abs=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": np.zeros(4)}, "initial must be shaped like lower"),
        ({"initial": np.full(5, np.nan)}, "initial must be finite"),
        ({"upper": np.full(5, -3.0)}, "bounds are inverted at coordinate 0"),
        ({"rulebook": BOOK.rules}, "rulebook must be a Rulebook"),
        ({"constraints": 3}, "constraints must be a function"),
        ({"thresholds": {"bal": 1}}, "'bal'"),
        ({"thresholds": [1, 2]}, "thresholds must map names"),
        ({"thresholds": {"ball": np.ones(3)}}, r"one number, got shape \(3,\); use jax.vmap"),
        ({"thresholds": {"ball": np.inf}}, "threshold of 'ball'"),
        ({"steps": -1}, "steps"),
        ({"tolerance": -1}, "tolerance"),
        ({"state": 3}, "state must be the .state of a solution"),
        ({"probabilities": [1, 2]}, "probabilities need scenarios"),
        ({"scenarios": [1, 2], "probabilities": [1, -2]}, "not negative"),
        ({"scenarios": {"a": np.ones(2), "b": np.ones(3)}}, "must have one length"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(rb.InputError, match=message):
        in_bowl(Bowl.drawn(5, 0), **changes)


def test_a_state_or_a_traced_start_of_another_shape_is_refused():
    state = in_bowl(Bowl.drawn(5, 0), steps=0).state
    with pytest.raises(rb.InputError, match="state is of another problem"):
        rb.minimise(Bowl.drawn(4, 0), BOOK, np.zeros(4), state=state, **box(4))
    with pytest.raises(rb.InputError, match="initial must be shaped like lower"):
        jax.jit(lambda x: in_bowl(Bowl.drawn(5, 0), x))(np.zeros(4))
