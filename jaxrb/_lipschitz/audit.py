"""The Lipschitz audit: how steep each rule is found to be, and how steep it can be."""

import math

import jax
import numpy as np

from jaxrb._common import checks, labels
from jaxrb._common.checks import InputError
from jaxrb._common.types import Policy
from jaxrb._lipschitz import climbing, slopes, zooming
from jaxrb._lipschitz.bracketing import brackets
from jaxrb._lipschitz.constants import INFLATION, lengths
from jaxrb._lipschitz.findings import Audit, RuleAudit
from jaxrb._problem.problem import Problem


def audit_lipschitz(
    problem: Problem,
    *,
    pairs: int = slopes.PAIRS,
    points: int = 1000,
    scenarios: int | None = None,
    seed: int = 0,
    seconds: float = 10.0,
    tolerance: float = 0.01,
    norm: float = 2,
    lower: Policy | None = None,
    upper: Policy | None = None,
) -> Audit:
    """Bound each rule's Lipschitz constant from below, and for a JAX simulator from above.

    Args:
        pairs: random pairs of policies, for the paper's estimate.
        points: random policies at which gradients are taken.
        scenarios: use only the first so many.
        seconds: for the proofs of all rules together; 0 for none. Ctrl-C also ends them.
        tolerance: a proof is done once it is within this share of a slope that is attained.
        norm: of the distance between policies: 1, 2 or `math.inf`.
        lower, upper: the corners of a part of the box. The verdict is then about that part.

    >>> import jaxrb as rb
    >>> problem = rb.Problem(lambda x, _: x[0] ** 2, rb.Rulebook([rb.Rule("size", lipschitz=1.0)]),
    ...                      lower=[0.0], upper=[3.0])
    >>> audit = rb.audit_lipschitz(problem)["size"]
    >>> audit.gradient, round(audit.proved, 3), audit.witness.tolist(), audit.verdict
    (6.0, 6.0, [3.0], 'too small')
    >>> rb.audit_lipschitz(problem, upper=[0.4])["size"].verdict
    'confirmed'
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r}")
    pairs = checks.whole_number("pairs", pairs, minimum=1, maximum=10**7)
    points = checks.whole_number("points", points, minimum=1, maximum=10**7)
    rng = np.random.default_rng(checks.whole_number("seed", seed))
    seconds = checks.finite_number("seconds", seconds, minimum=0)
    tolerance = checks.finite_number("tolerance", tolerance, minimum=0)
    if not np.isscalar(norm) or isinstance(norm, bool) or norm not in (1, 2, math.inf):
        raise InputError(f"norm must be 1, 2 or math.inf, got {norm!r}")
    whole = problem if scenarios is None else _on_first_scenarios(problem, scenarios)
    problem = whole if lower is None and upper is None else _part(whole, lower, upper)
    space, oracle = problem.space, problem.oracle.white_box

    # Drawn pair by pair, so that a larger number of pairs extends a smaller one.
    ends = space.sample(2 * pairs, rng.spawn(1)[0])
    euclidean, apart = (
        slopes.sampled_slopes(problem.oracle, ends[::2], ends[1::2]),
        ends[::2] - ends[1::2],
    )
    stretch = lengths(apart) / np.maximum(lengths(apart, norm), np.finfo(float).tiny)
    by_pairs = np.maximum.accumulate(euclidean * stretch[:, None])
    zoom, record = zooming.zoom(problem, rng, norm), climbing.Record(problem, norm)
    smooth = oracle is not None and not oracle.no_gradient
    at_random = np.zeros((2, len(problem.rulebook)))
    if smooth:
        probes = np.concatenate([space.sample_with_faces(points, rng), zoom.points])
        norms = record.measure(probes)
        at_random = norms[:points].max(axis=0)
        climbing.climb(record, probes, norms, rng)
    witnesses = record.witness_of_risk if smooth else zoom.witness
    proofs = brackets(problem, witnesses, norm, tolerance, seconds) if oracle and seconds else []
    for rule, proof in enumerate(proofs if smooth else ()):
        record.note(rule, proof.attained, proof.witness)
    estimates = INFLATION * euclidean.max(axis=0)
    if oracle and any(rule.lipschitz is None for rule in problem.rulebook):
        estimates = slopes.estimate_of(whole, with_gradients=True).extend()
    known = 1.0 if smooth else np.nan
    return Audit(
        {
            rule.name: RuleAudit(
                sampled=float(by_pairs[-1, i]),
                by_pairs=by_pairs[:, i].copy(),
                scenario_gradient=known * float(at_random[1, i]),
                risk_gradient=known * float(at_random[0, i]),
                gradient=known * float(record.largest[i]),
                witness=space.as_policy((record if smooth else zoom).witness[i]),
                climbed_risk_gradient=known * float(record.of_risk[i]),
                close_pairs=float(zoom.slope[i]),
                per_coordinate=known * record.per_coordinate[i],
                in_use=float(estimates[i]) if rule.lipschitz is None else rule.lipschitz,
                given=rule.lipschitz is not None,
                jump=bool(zoom.jump[i]),
                proved=proofs[i].proved if proofs else math.inf,
                obstacle=proofs[i].obstacle if proofs else None,
                climbed_scenario_gradient=known * float(record.per_scenario[i]),
                risk_witness=space.as_policy(witnesses[i]),
                norm=norm,
                box=np.array([space.lower, space.upper]),
            )
            for i, rule in enumerate(problem.rulebook)
        }
    )


def _on_first_scenarios(problem: Problem, count: int) -> Problem:
    model = problem.simulator("choosing scenarios").traced
    count = checks.whole_number("scenarios", count, minimum=1, maximum=model.scenario_count)
    first, weights = jax.tree.map(
        lambda x: x.iloc[:count] if labels.is_pandas(x) else x[:count],
        (problem.scenarios, problem.probabilities),
    )
    return problem.replace(scenarios=first, probabilities=weights)


def _part(problem: Problem, lower: Policy | None, upper: Policy | None) -> Problem:
    for name, corner in ("lower", lower), ("upper", upper):
        if corner is not None:
            problem.space.inside(name, corner)
    return problem.replace(lower=lower, upper=upper)
