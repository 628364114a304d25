"""Derivatives of the optimum, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrb as rb

BOX = {"lower": np.full(2, -3.0), "upper": np.full(2, 3.0)}


def book(*names, **fields):
    return rb.Rulebook([rb.Rule(names[0], **fields), *map(rb.Rule, names[1:])])


def nearest_in_disc(numbers):
    """The point of a disc that is nearest to a goal, and no higher than a bound."""
    radius, x, y, top = numbers
    found = rb.minimise(
        lambda p, _: [jnp.sqrt(p @ p + 1e-12), 1 + (p[0] - x) ** 2 + (p[1] - y) ** 2],
        book("radius", "miss"),
        [0.1, -0.1],
        lower=[-3.0, -3.0],
        upper=[3.0, top],
        thresholds={"radius": radius},
    )
    return jnp.append(found.policy, found.risks[1])


CLOSED_FORMS = {
    "inactive": ([2.0, 0.6, 0.8, 3.0], lambda r, x, y, top: (x, y)),
    "active": ([1.0, 1.2, 1.6, 3.0], lambda r, x, y, top: r * jnp.stack([x, y]) / jnp.hypot(x, y)),
    "on a bound": ([2.0, 0.6, 0.8, 0.5], lambda r, x, y, top: (x, top)),
    "in a corner": ([1.0, 1.2, 1.6, 0.6], lambda r, x, y, top: (jnp.sqrt(r**2 - top**2), top)),
}


def test_closed_forms_in_a_batch():
    def exact(form, numbers):
        policy = jnp.array(form(*numbers))
        return jnp.append(policy, 1 + ((policy - numbers[1:3]) ** 2).sum())

    numbers = jnp.array([numbers for numbers, _ in CLOSED_FORMS.values()])
    found = jax.jit(jax.jacrev(lambda x: jax.vmap(nearest_in_disc)(x).sum(0)))(numbers).swapaxes(
        0, 1
    )
    for own, at, (name, (_, form)) in zip(found, numbers, CLOSED_FORMS.items(), strict=True):
        np.testing.assert_allclose(own, jax.jacfwd(exact, 1)(form, at), atol=5e-3, err_msg=name)


@pytest.mark.parametrize("slack", [0.0, 0.25])
def test_an_unsatisfied_rule_moves_what_it_decides_and_leaves_the_rest(slack):
    def optimum(numbers):
        a, b = numbers
        return rb.minimise(
            lambda p, _: [a**2 + b * (p[0] - a) ** 2, 1 + (p[1] - b * p[0]) ** 2 + 0.1 * p[0]],
            book("first", "second", slack=slack),
            [0.0, 0.0],
            **BOX,
        ).policy

    def exact(numbers):
        first = numbers[0] - jnp.sqrt(slack) / jnp.sqrt(numbers[1])
        return jnp.stack([first, numbers[1] * first])

    numbers = jnp.array([1.0, 1.5])
    np.testing.assert_allclose(jax.jacfwd(optimum)(numbers), jax.jacfwd(exact)(numbers), atol=0.02)


def test_every_measure_with_weights_against_finite_differences():
    rng = np.random.default_rng(0)
    rules = [
        rb.Rule("tail", rb.CVaR(0.3), 2.0),
        rb.Rule("worst", rb.WorstCase(), 1.1),
        rb.Rule("quantile", rb.VaR(0.25), 0.35),
        rb.Rule("mean"),
    ]

    def optimum(numbers):
        def violations(x, z):
            tail = jnp.abs(x[:2] - z[:2]).max() + x[0] ** 2
            return [tail, x[2] + z[2] ** 2, x[3] + z[3], ((x - numbers["goal"] - z) ** 2).sum()]

        found = rb.minimise(
            violations,
            rb.Rulebook(rules),
            np.zeros(5),
            lower=np.full(5, -4.0),
            upper=np.full(5, 4.0),
            scenarios=numbers["scenarios"],
            probabilities=numbers["weights"],
            constraints=lambda x: x[4] ** 2 + x[1] - numbers["limit"],
            thresholds={"tail": numbers["threshold"]},
        )
        return jnp.concatenate([found.policy, found.risks])

    with jax.enable_x64():
        numbers = {"goal": np.full(5, 2.0), "limit": 2.0, "threshold": 2.0}
        numbers |= {"scenarios": 0.4 * rng.normal(size=(12, 5)), "weights": 1 + rng.random(12)}
        with_slope = jax.jit(lambda *x: jax.jvp(optimum, *zip(x)))
        for _ in range(3):
            direction = jax.tree.map(lambda x: rng.normal(size=np.shape(x)), numbers)
            at, slope = with_slope(jax.tree.map(np.asarray, numbers), direction)
            ahead, behind = (
                with_slope(optax.tree.add_scale(numbers, step, direction), direction)[0]
                for step in (1e-4, -1e-4)
            )
            np.testing.assert_allclose(at[5:8], [2, 1.1, 0.35], atol=1e-8)
            np.testing.assert_allclose(slope, (ahead - behind) / 2e-4, atol=2e-3)


def test_a_long_sum_of_absolute_values_shrinks_as_the_lasso_does():
    goal = np.linspace(-2, 2.1, 16)

    def optimum(goal, radius):
        box = {"lower": np.full(16, -3.0), "upper": np.full(16, 3.0)}
        # The linear algebra changes nothing, but has to compile.
        return rb.minimise(
            lambda x, _: [jnp.abs(x).sum(), ((jnp.linalg.solve(jnp.eye(16), x) - goal) ** 2).sum()],
            book("sum", "miss"),
            np.zeros(16),
            thresholds={"sum": radius},
            **box,
        ).policy

    def exact(goal, radius):
        is_large = np.abs(np.linspace(-2, 2.1, 16)) > 1.42
        cut = (is_large @ jnp.abs(goal) - radius) / is_large.sum()
        return is_large * (goal - jnp.sign(goal) * cut)

    at = jnp.asarray(goal), jnp.float32(np.maximum(np.abs(goal) - 1.42, 0).sum())
    direction = jnp.asarray(np.random.default_rng(0).normal(size=16)), jnp.float32(3)
    found, expected = (
        jax.jit(lambda *x, f=f: jax.jvp(f, *x))(at, direction) for f in (optimum, exact)
    )
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_a_measure_of_ones_own_lends_its_curvature_to_a_layer_that_optax_trains():
    def entropic(samples):
        return jax.nn.logsumexp(samples)

    def layer(spread):
        rulebook = rb.Rulebook([rb.Rule("cost", entropic)])
        return rb.minimise(
            lambda x, z: z * x[0], rulebook, [0.0], lower=[-3], upper=[3], scenarios=[spread, -1.0]
        ).policy[0]

    # The optimum is -log(spread) / (1 + spread).
    loss, spread = jax.jit(jax.grad(lambda x: (layer(x) - np.log(2) / 1.5) ** 2)), 1.0
    assert loss(spread) == pytest.approx(np.log(2) / 1.5, rel=1e-3)
    optimiser = optax.sgd(0.2)
    for _ in range(30):
        spread += float(optimiser.update(loss(spread), optimiser.init(spread))[0])
    assert spread == pytest.approx(0.5, abs=0.01)


def test_a_second_derivative_is_refused():
    with pytest.raises(rb.InputError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(nearest_in_disc), jnp.ones(4))
