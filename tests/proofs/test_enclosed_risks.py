"""Risks and constraints over scenarios: their bounds, their rows, and the relaxation of both."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._proofs import running
from jaxrb._rules.measures import RiskMeasure
from jaxrb.statistics.margin import UpperConfidence
from tests.proofs.adapter import CONSTRAINTS, Engine, counted, faults
from tests.proofs.harness import boxes_in, points_in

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
BY_SCENARIO = ["table", "interp", "picked", "written", "counted", "guarded", "loop", "bowl"]
OTHERS = ["rollout", "pieces", "constant", "scenario only", "partial", "nearest", *BY_SCENARIO]
NAMES = [*MEASURES, *OTHERS]


def violations(x, scenario):
    shift = scenario["shift"] + (jax.random.bits(scenario["key"], (), "uint32") % 4) / 8
    miss = jnp.maximum(x[0] * shift - x[1], x[1] - x[2])

    def step(state, _):
        position, worst, least = state
        position = 0.5 * position + x[1] - shift
        return (position, jnp.maximum(worst, position), jnp.minimum(least, position)), None

    _, worst, least = jax.lax.scan(step, (x[0], -x[0], x[1]), length=4)[0]

    def swing(state, _):
        speed = 0.75 * state[1] + 0.5 * (x[1] * shift - jnp.sin(state[0]))
        return (state[0] + 0.5 * speed, speed), state[0]

    # Only the middle of this table depends on the scenario.
    table = jnp.stack([0, 8 * shift, 1]).astype(x.dtype)
    place, knots = jnp.floor(2 * shift).astype(jnp.int32) % 3, jnp.arange(3, dtype=x.dtype) - 1
    counted = jax.lax.while_loop(
        lambda s: s[0] < place, lambda s: (s[0] + 1, s[1] + x[1]), (0, x[0])
    )
    top, bottom = jnp.max(x), jnp.min(x)
    return dict.fromkeys(MEASURES, miss) | {
        "rollout": (worst - least) / 2,
        "pieces": 2 * top + top * -0.5 + (1 - bottom) / 4 - jnp.maximum(x[0], 0) + bottom / -2,
        "constant": 1.5,
        "scenario only": shift,
        "partial": jnp.maximum(jnp.sqrt(x[0] + shift), x[1]),
        "nearest": jnp.abs(x[0] - 2 * shift),
        "table": table[jnp.floor(x[0] + 1.5).astype(jnp.int32)],
        "interp": jnp.interp(x[0], knots, table),
        "picked": x[place] * table[place],
        "written": x.at[place].set(x[0] * x[1])[1],
        "counted": counted[1],
        "guarded": jnp.where(x[0] > 0, 1, -1) * jnp.where(x[1] > shift, x[1] + 1, x[0] - shift),
        "loop": jax.lax.scan(swing, (x[0] ** 2, x[1]), length=12)[1][-3:].max(),
        "bowl": (x[0] - shift) ** 2 + jnp.abs(x[1] + shift) + jnp.hypot(x[0], x[1] - shift),
    }


def constraints(x):
    return jnp.stack([x[0] ** 2 + x[1] ** 2 - 3, x[0] - 2 * x[1] - 1])


@functools.cache
def problem_in(dtype):
    risks = MEASURES | dict.fromkeys(["rollout", "partial", "guarded", "bowl"], rb.CVaR(tail=0.25))
    risks["nearest"] = rb.VaR(tail=0.95)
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
    lower, upper = running.packed(lower, upper, np.dtype("float32"))[:, :2].swapaxes(0, 1)
    values = [problem_in(dtype).risks(points.reshape(-1, 3)) for dtype in ("float32", "float64")]
    return lower, upper, points, np.reshape(values, (2, *points.shape[:2], -1))


def assert_holds(found, ceilings, points, values):
    for precision in values:
        for claim, wrong in faults(found, ceilings, points, precision).items():
            assert not wrong.any(), claim


@pytest.mark.parametrize("name", NAMES)
def test_risks_lie_within_bounds_that_converge(name):
    lower, upper, points, values = trial()
    engine, rule = Engine(problem_in("float32")), NAMES.index(name)
    low, high = engine.function(rule).interval_bounds(running.packed(lower, upper, engine.dtype))
    found, values = engine.relax({rule: np.inf}, lower, upper), values[..., rule]
    assert not ((values < low[:, None]) | (values > high[:, None])).any()
    assert_holds(found, {rule: np.inf}, points, values[..., None])
    undefined = np.isnan(values).any((0, 2))
    assert undefined.any() == (name == "partial")
    assert (low[undefined] == -np.inf).all() and (high[undefined] == np.inf).all()
    small = (np.arange(len(low)) >= len(low) - 30) & ~undefined
    tolerance = 0.2 if name == "entropic" else 5e-3
    # Boxes that go together share their tail scenarios, which suits only neighbours.
    alone = [engine.relax({rule: np.inf}, lower[[i]], upper[[i]]) for i in np.flatnonzero(small)]
    for bound in (low[small], high[small], [each.low[0] for each in alone]):
        np.testing.assert_allclose(bound, values[1, small, 0], atol=tolerance)


def competition(name):
    """Ceilings that some points meet, and the values of their functions."""
    _, _, points, values = trial()
    rules = [NAMES.index(name), NAMES.index("worst")]
    ceilings = {rule: np.quantile(values[1, ..., rule], 0.6) for rule in rules} | {CONSTRAINTS: 0}
    limits = [np.asarray(constraints(points.T.astype("float32"))).max(0).T] * 2
    return ceilings, np.concatenate([values[..., rules], np.array(limits)[..., None]], axis=-1)


@pytest.mark.parametrize("name", ["cvar", "pieces", "bowl"])
def test_the_relaxation_keeps_every_competitive_point(name):
    (lower, upper, points, _), (ceilings, values) = trial(), competition(name)
    found = Engine(problem_in("float32")).relax(ceilings, lower, upper)
    assert_holds(found, ceilings, points, values)
    competitive = counted(values, ceilings.values())
    assert competitive.any() and (found.upper - found.lower < upper - lower).any()
    assert (found.low[-30:] == np.inf).tolist() == (~competitive[:, -30:].any((0, 2))).tolist()


@pytest.mark.parametrize("name", ["cvar", "mean", "bowl", "picked"])
def test_cutting_planes_stay_below_every_competitive_point(name):
    (lower, upper, _, _), (ceilings, values) = trial(), competition(name)
    engine, rule, boxes = Engine(problem_in("float32")), NAMES.index(name), slice(0, None, 8)
    for goals in (ceilings, {rule: np.inf}):
        counts = counted(values[..., : len(goals)], goals.values())
        least = np.where(counts, values[..., 0], np.inf).min((0, 2))[boxes]
        bounds = [engine.cut(goals, *box) for box in zip(lower[boxes], upper[boxes], strict=True)]
        assert (bounds <= least).all()
    np.testing.assert_allclose(bounds[-3:], least[-3:], atol=1e-3)


@pytest.mark.parametrize("name", ["mean", "worst", "var", "cvar", "bowl", "guarded"])
@pytest.mark.parametrize("spread", [1, 8])
def test_weighted_risks_lie_within_every_kind_of_bound(name, spread):
    (lower, upper, points, _), plain = trial(), problem_in("float32")
    weights = np.exp(spread * np.random.default_rng(spread).normal(size=COUNT))
    problem = plain.replace(rulebook=rb.Rulebook([plain.rulebook[name]]), probabilities=weights)
    values = problem.risks(points.reshape(-1, 3)).reshape(1, *points.shape[:2], 1)
    engine, least = Engine(problem), values.min((0, 2, 3))
    low, high = rb.enclose(problem, lower, upper)
    assert (low[:, 0] <= least).all() and (values.max((0, 2, 3)) <= high[:, 0]).all()
    assert_holds(engine.relax({0: np.inf}, lower, upper), {0: np.inf}, points, values)
    for box in range(len(lower) - 1, 0, -9):
        relaxed = engine.relax({0: np.inf}, lower[[box]], upper[[box]]).low[0]
        assert max(relaxed, engine.cut({0: np.inf}, lower[box], upper[box])) <= least[box]
        assert box < len(lower) - 30 or relaxed > least[box] - 5e-3


def single(function, risk=None, **options):
    rulebook = rb.Rulebook([rb.Rule("cost", risk or rb.Mean())])
    return rb.Problem(function, rulebook, lower=[-1.0], upper=[1.0], **options)


WHOLE = np.array([[-1.0]]), np.array([[1.0]])


def test_pieces_pin_down_a_minimax():
    problem = single(lambda x, _: 2 * jnp.maximum(x[0], -3 * x[0]) + 1)
    assert 1 - 1e-4 < Engine(problem).relax({0: np.inf}, *WHOLE).low[0] <= 1


def test_pieces_do_not_multiply_in_an_unrolled_loop():
    def doubling(x, _):
        value = jnp.maximum(x[0], -x[0])
        for _ in range(40):
            value = value + value
        return value

    engine = Engine(single(doubling))
    assert engine.function(0).tape.epigraph.height <= 40
    assert -(2.0**40) * 1e-4 < engine.relax({0: np.inf}, *WHOLE).low[0] <= 0


def test_a_box_of_subnormal_numbers_is_not_read_as_zero():
    low, high = rb.enclose(
        single(lambda x, _: jnp.sign(x[0])), [[-2e-40], [1e-40]], [[-1e-40], [2e-40]]
    )
    assert low[0, 0] == -1 and high[1, 0] == 1


@pytest.mark.parametrize("spread", [0, 0.125])
def test_a_mean_that_overflows_is_unknown(spread):
    sizes = 2.0**123 * np.linspace(1, 1 + spread, 64)
    problem = single(lambda x, size: x[0] * size, scenarios=sizes)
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
    found = Engine(problem).relax({0: 0.5, CONSTRAINTS: 0.0}, *WHOLE)
    assert -0.5001 < found.lower[0, 0] <= -0.5 and 0.25 <= found.upper[0, 0] < 0.2501
    assert -1.0001 < found.low[0] <= -1


def test_a_trough_between_neighbouring_floats_is_enclosed():
    troughs = np.pi * (2 * np.arange(300_000, 302_000) + 1.0)[:, None]
    low, _ = rb.enclose(single(lambda x, _: jnp.cos(x[0])), troughs, troughs)
    assert (low <= np.cos(troughs)).all()


def test_guards_are_taken_case_by_case():
    def either_way(x, _):
        return jnp.where(x[0] > 0, 1.0, 0.0) + jnp.where(x[0] > 0, 0.0, 1.0)

    assert 0.999 < Engine(single(either_way)).relax({0: np.inf}, *WHOLE).floors[0, 0] <= 1


@pytest.mark.parametrize("measure", [rb.Mean(), rb.CVaR(tail=0.7)], ids=["mean", "cvar"])
def test_every_bound_allows_for_the_rounding_of_the_measure(measure):
    """The violations are exact, so nothing else leaves room."""
    scenarios = np.random.default_rng(0).uniform(-3, -1, 25).astype(np.float32)
    problem = single(lambda x, size: jnp.maximum(x[0] - 9, size), measure, scenarios=scenarios)
    for seed in range(8):
        sizes = np.random.default_rng(seed).permutation(scenarios) * np.float32((-1.1) ** seed / 2)
        engine = Engine(scaled := problem.replace(scenarios=sizes))
        risk, (low, high) = scaled.risks([[0.0]]).item(), rb.enclose(scaled, *WHOLE)
        assert risk - 1e-4 < low.item() <= risk <= high.item()
        assert risk - 1e-4 < engine.relax({0: np.inf}, *WHOLE).low[0] <= risk
        assert risk - 1e-4 < engine.cut({0: np.inf}, WHOLE[0][0], WHOLE[1][0]) <= risk


def test_a_subclass_of_a_measure_may_round_its_one_sample():
    class Rescaled(rb.WorstCase):
        __module__ = rb.WorstCase.__module__

        def reduce(self, samples):
            return samples.max(-1) * 0.1 * 10

    for measure, is_exact in ((rb.WorstCase(), True), (Rescaled(), False)):
        problem = single(lambda x, size: jnp.maximum(x[0], size), measure, scenarios=np.arange(4.0))
        low, high = rb.enclose(problem, *WHOLE)
        assert low <= 3 <= high and (low == high) == is_exact


@pytest.mark.parametrize("is_enabled", [True, False])
def test_a_proof_leaves_the_garbage_collector_as_it_was(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        rb.enclose(single(lambda x, _: x[0] ** 2), *WHOLE)
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


def test_a_mean_that_underflows_is_enclosed():
    tiny = np.finfo(np.float32).tiny
    scenarios = np.append(np.zeros(63), 32 * tiny)
    problem = single(lambda x, size: jnp.maximum(x[0] - 9, size), scenarios=scenarios)
    low, high = rb.enclose(problem, *WHOLE)
    assert low.item() <= problem.risks([[0.0]]).item() < 0.5 * tiny <= high.item()


def test_a_subnormal_datum_may_be_read_as_zero():
    def is_positive(x, datum):
        return (jnp.stack([x[0], datum]) > 0)[x[0].astype(int)] * 1.0

    problem = single(is_positive, scenarios=np.array([2.0**-140], np.float32))
    low, high = rb.enclose(problem, [[1.5]], [[1.5]])
    assert low == problem.risks([[1.5]]) == 0 and high == 1


def test_a_decay_is_never_zero():
    """In float64 it underflows in the kernels as well."""
    problem = single(lambda x, _: jnp.exp(x[0] - 1024), dtype="float64")
    assert rb.enclose(problem, *WHOLE)[1].item() > 0


def test_a_box_outside_the_space_does_not_inherit_its_signs():
    rulebook = rb.Rulebook([rb.Rule("cost")])
    problem = rb.Problem(
        lambda x, _: jnp.tanh(1 / (x[0] * x[1])), rulebook, lower=[0.0] * 2, upper=[1.0] * 2
    )
    outside = [[-1.0, 0.0]]
    assert rb.enclose(problem, outside, outside)[0] <= problem.risks(outside) == -1


def test_a_product_in_any_order_is_enclosed():
    factors = np.array([2.0**100, 2.0**-80, 2.0**-80], np.float32)
    low, high = rb.enclose(single(lambda x, _: jnp.prod(x * factors)), [[1.0]], [[1.0]])
    assert low <= factors[0] * (factors[1] * factors[2]) < factors.prod() <= high


def test_nan_may_spread_through_a_solve():
    """LAPACK's vector code can carry it to entries that do not depend on it."""

    def first_entry(x, _):
        b = jnp.stack([x[0], jnp.sqrt(x[0])])
        return jax.scipy.linalg.solve_triangular(jnp.eye(2) + 0.25, b, lower=True)[0]

    low, _ = rb.enclose(single(first_entry), [[-1.0], [1.0]], [[-1.0], [1.0]])
    np.testing.assert_allclose(low[:, 0], [-np.inf, 0.8], rtol=1e-5)


@pytest.mark.parametrize("scenarios", [None, np.ones(4)], ids=["none", "equal"])
def test_a_measure_applies_to_a_violation_that_is_the_same_in_every_scenario(scenarios):
    def violations(x, s):
        return 1 + x[0] ** 2 * (1 if s is None else s)

    rulebook = rb.Rulebook([rb.Rule("r", lambda samples: samples.mean() / 4)])
    problem = rb.Problem(violations, rulebook, lower=[-1.0], upper=[2.0], scenarios=scenarios)
    assert np.ravel(rb.enclose(problem, [[1.0]], [[2.0]])) == pytest.approx([0.5, 1.25], rel=1e-5)
    assert 0.24 < rb.solve(problem, tolerance=1e-3).lower_bounds[0] <= 0.25
