"""Risks and constraints over scenarios: their bounds, their rows, and the relaxation of both."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb.bounds.proved import CONSTRAINTS, Prover, Relaxation
from jaxrb.measures import RiskMeasure
from jaxrb.statistics.margin import UpperConfidence
from tests.bounds.harness import assert_encloses, boxes_in, points_in

LOWER, UPPER = np.array([-2.0, -2.0, 0.5]), np.array([2.0, 2.0, 0.5])
COUNT = 48


class Entropic(RiskMeasure):
    """Rounds far more than a mean does, since it divides by a small number."""

    def reduce(self, samples):
        return 4096 * jnp.log(jnp.exp(samples / 4096).mean(-1))


MEASURES = {
    "mean": rb.Mean(),
    "worst": rb.WorstCase(),
    "var": rb.VaR(tail=0.2),
    "cvar": rb.CVaR(tail=0.1),
    "entropic": Entropic(),
    "falling": lambda samples: samples.std() - samples.max(),
    "margin": UpperConfidence(rb.CVaR(tail=0.5), 0.9),
}
OTHERS = ["rollout", "pieces", "constant", "scenario only", "partial"]
NAMES = [*MEASURES, *OTHERS]


def violations(x, scenario):
    shift = scenario["shift"] + (jax.random.bits(scenario["key"], (), "uint32") % 4) / 8
    miss = jnp.maximum(x[0] * shift - x[1], x[1] - x[2])

    def step(state, _):
        position, worst, least = state
        position = 0.5 * position + x[1] - shift
        return (position, jnp.maximum(worst, position), jnp.minimum(least, position)), None

    _, worst, least = jax.lax.scan(step, (x[0], -x[0], x[1]), length=4)[0]
    top, bottom = jnp.max(x), jnp.min(x)
    return dict.fromkeys(MEASURES, miss) | {
        "rollout": (worst - least) / 2,
        "pieces": 2 * top + top * -0.5 + (1 - bottom) / 4 - jnp.maximum(x[0], 0) + bottom / -2,
        "constant": 1.5,
        "scenario only": shift,
        "partial": jnp.maximum(jnp.sqrt(x[0] + shift), x[1]),
    }


def constraints(x):
    return jnp.stack([x[0] ** 2 + x[1] ** 2 - 3, x[0] - 2 * x[1] - 1])


@functools.cache
def problem_in(dtype):
    risks = MEASURES | dict.fromkeys(["rollout", "partial"], rb.CVaR(tail=0.25))
    shifts = np.random.default_rng(0).integers(-64, 64, COUNT) / 64
    return rb.Problem(
        violations,
        rb.Rulebook([rb.Rule(name, risks.get(name, rb.Mean())) for name in NAMES]),
        lower=LOWER,
        upper=UPPER,
        scenarios={"shift": shifts, "key": jax.random.split(jax.random.key(0), COUNT)},
        constraints=constraints,
        dtype=dtype,
    )


@functools.cache
def trial():
    """Boxes, points in them, and the risks (boxes, points, rules) there in both precisions."""
    rng = np.random.default_rng(0)
    lower, upper = boxes_in(rng, LOWER, UPPER, 30)
    points = points_in(rng, lower, upper, "float32")
    values = [problem_in(dtype).risks(points.reshape(-1, 3)) for dtype in ("float32", "float64")]
    return lower, upper, points, np.reshape(values, (2, *points.shape[:2], -1))


@pytest.mark.parametrize(
    ("name", "two_sided"),
    [*((name, True) for name in NAMES), ("worst", False), ("cvar", False), ("rollout", False)],
)
def test_risks_lie_within_bounds_that_converge(name, two_sided):
    lower, upper, points, values = trial()
    prover, rule = Prover.of(problem_in("float32")), NAMES.index(name)
    boxes, values = prover.pack(lower, upper), values[..., rule]
    found = prover.enclose(rule, boxes, two_sided)
    for precision in values:
        assert_encloses(found, boxes, points, precision)
    undefined = np.isnan(values).any((0, 2))
    assert undefined.any() == (name == "partial")
    assert (found.low[undefined] == -np.inf).all() and (found.high[undefined] == np.inf).all()
    assert (found.offsets[undefined] == -np.inf).all()
    small = (np.arange(len(boxes)) >= len(boxes) - 30) & ~undefined
    tolerance = 0.2 if name == "entropic" else 5e-3
    for bound in (found.low, found.offsets.max(1), *[found.high] * two_sided):
        np.testing.assert_allclose(bound[small], values[1, small, 0], atol=tolerance)


@pytest.mark.parametrize("name", ["cvar", "pieces"])
def test_the_relaxation_keeps_every_competitive_point(name):
    lower, upper, points, values = trial()
    rule, higher, everywhere = NAMES.index(name), NAMES.index("worst"), np.ones(len(lower), bool)
    cutoff, ceiling = (np.quantile(values[1, ..., i], 0.6) for i in (rule, higher))
    relaxation = Relaxation(Prover.of(problem_in("float32")), lower, upper, cutoff)
    relaxation.minimise(rule, True)
    for limit, most in ((CONSTRAINTS, 0.0), (higher, ceiling)):
        relaxation.restrict(limit, most, everywhere)
        relaxation.solve(everywhere)
    verdict = relaxation.verdict()

    points = np.clip(points, lower[:, None], upper[:, None])
    feasible = np.asarray(constraints(points.T)).max(0).T <= 0
    competitive = feasible & (values[..., higher] <= ceiling) & (values[..., rule] <= cutoff)
    kept = ((verdict.lower[:, None] <= points) & (points <= verdict.upper[:, None])).all(2)
    assert (kept & (verdict.low[:, None] <= values[..., rule]))[competitive].all()
    assert competitive.any() and not kept[np.isfinite(verdict.low)].all()
    assert (verdict.low[-30:] == np.inf).tolist() == (~competitive[:, -30:].any((0, 2))).tolist()


def single(function, risk=None, **options):
    rulebook = rb.Rulebook([rb.Rule("cost", risk or rb.Mean())])
    return rb.Problem(function, rulebook, lower=[-1.0], upper=[1.0], **options)


def test_pieces_pin_down_a_minimax():
    problem = single(lambda x, _: 2 * jnp.maximum(x[0], -3 * x[0]) + 1)
    relaxation = Relaxation(Prover.of(problem), np.array([[-1.0]]), np.array([[1.0]]), np.inf)
    relaxation.minimise(0, False)
    relaxation.solve(np.ones(1, bool))
    assert 1 - 1e-4 < relaxation.verdict().low[0] <= 1


def test_pieces_do_not_multiply_in_an_unrolled_loop():
    def doubling(x, _):
        value = jnp.maximum(x[0], -x[0])
        for _ in range(40):
            value = value + value
        return value

    boxes = np.zeros((1, 5, 1), np.float32)
    traced = Prover.of(single(doubling))._kernel(0, False).traced(boxes)
    assert traced.out_info.offsets.shape[1] <= 40
    assert max(v.aval.size for e in traced.jaxpr.eqns for v in e.outvars) < 10**5


def test_a_box_of_subnormal_numbers_is_not_read_as_zero():
    low, high = rb.enclose(
        single(lambda x, _: jnp.sign(x[0])), [[-2e-40], [1e-40]], [[-1e-40], [2e-40]]
    )
    assert low[0, 0] == -1 and high[1, 0] == 1


def test_a_mean_that_overflows_is_unknown():
    problem = single(lambda x, size: x[0] * size, scenarios=np.full(64, 2.0**123))
    assert problem.risks([[-1.0]]) == -np.inf
    low, high = rb.enclose(problem, [[-1.0], [-1.0]], [[-0.9], [0.0]])
    assert (low == -np.inf).all() and (high == np.inf).all()


def test_sums_over_scenarios_allow_for_rounding():
    scenarios = np.random.default_rng(0).random(1000, np.float32)
    problem = single(lambda x, size: jnp.maximum(x[0], size), scenarios=scenarios)
    policies = np.linspace(0, 1, 65)[:, None]
    low, high = rb.enclose(problem, policies, policies)
    for value in (problem.risks(policies)[:, 0], np.maximum(policies, scenarios).mean(1)):
        assert ((low[:, 0] <= value) & (value <= high[:, 0])).all()


def test_contraction_stops_at_the_cutoff_and_at_the_constraint():
    problem = single(lambda x, _: 2 * x[0], constraints=lambda x: -0.5 - x)
    relaxation = Relaxation(Prover.of(problem), np.array([[-1.0]]), np.array([[1.0]]), 0.5)
    relaxation.minimise(0, False)
    relaxation.restrict(CONSTRAINTS, 0.0, np.ones(1, bool))
    relaxation.solve(np.ones(1, bool))
    verdict = relaxation.verdict()
    assert -0.5001 < verdict.lower[0, 0] <= -0.5 and 0.25 <= verdict.upper[0, 0] < 0.2501
    assert -1.0001 < verdict.low[0] <= -1


def test_a_trough_between_neighbouring_floats_is_enclosed():
    troughs = np.pi * (2 * np.arange(300_000, 302_000) + 1.0)[:, None]
    prover = Prover.of(single(lambda x, _: jnp.cos(x[0])))
    boxes = prover.pack(troughs, troughs)
    assert_encloses(prover.enclose(0, boxes), boxes, troughs[:, None], np.cos(troughs))
