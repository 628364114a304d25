"""`fit_surrogate`: evaluate, train, measure the error, and wrap the network as a problem."""

import math

import numpy as np

from jaxrb import InputError, Mean, Problem
from jaxrb._applications.surrogates import data, network
from jaxrb._applications.surrogates.surrogate import Surrogate, errors_from
from jaxrb._common import checks
from jaxrb._common.progress import Display, compilations
from jaxrb._common.types import PerRule

HELD_OUT_SHARE, FEWEST_POLICIES = 0.2, 10


def fit_surrogate(
    problem: Problem,
    *,
    evaluations: int = 200,
    reuse: data.Reusable | None = None,
    width: int = 64,
    depth: int = 3,
    steps: int = 5000,
    seed: int = 0,
    progress: bool | None = None,
) -> Surrogate:
    """Fit a neural network to a problem's risks, and measure its error on held-out policies.

    Ctrl-C while it evaluates goes on with the evaluations so far. Any other exception has them as
    its `evaluated` attribute.

    Args:
        evaluations: new feasible policies, drawn at random. A fifth of all policies is held out.
            If a box of whole numbers has no more, all serve both for training and for the error.
        reuse: a `Result` of this simulator, or (policies, risks) such as `surrogate.evaluated`.
            Thresholds and the box may differ. A few of its evaluations are repeated as a check.
        width, depth: of the hidden layers.
        steps: of AdamW, each on up to 256 policies.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r}")
    evaluations = checks.whole_number("evaluations", evaluations, maximum=checks.MAX_SCENARIOS)
    sizes = {
        "width": checks.whole_number("width", width, minimum=1, maximum=4096),
        "depth": checks.whole_number("depth", depth, minimum=1, maximum=100),
        "steps": checks.whole_number("steps", steps, minimum=1, maximum=10**7),
    }
    rng, stand_in = np.random.default_rng(checks.whole_number("seed", seed)), _stand_in(problem)
    known = data.reused(problem, reuse)
    listed = data.all_policies(problem, len(known.policies) + evaluations)
    if listed is None:
        policies, spare = data.new_policies(problem, known, evaluations, rng), math.inf
    else:
        left = rng.permutation(data.unevaluated(problem, known, listed))
        policies, spare = left[:evaluations], len(left[evaluations:])
    _require_enough(len(_usable(problem, known)) + len(policies), spare)
    with Display(progress, has_end=True) as display:
        known = data.extended(problem, known, policies, display)
        try:
            spare = math.inf if listed is None else len(data.unevaluated(problem, known, listed))
            rows = rng.permutation(_usable(problem, known))
            _require_enough(len(rows), spare)
            cut = int((1 - HELD_OUT_SHARE) * len(rows))
            training, measured = map(known.take, np.split(rows, [cut]) if spare else [rows, rows])
            with compilations.timed("training the network"):
                fitted = network.trained(problem, training, seed=int(rng.integers(2**31)), **sizes)
            stand_in = stand_in.replace(violations=fitted)
            misses = stand_in.risks(measured.policies) - measured.risks
            stand_in = _with_errors(stand_in, problem, errors_from(misses))
        except BaseException as error:
            raise data.keeping(error, known) from error.__cause__
    return Surrogate(stand_in, problem, known, misses, is_exhaustive=not spare)


def _with_errors(stand_in: Problem, problem: Problem, errors: PerRule) -> Problem:
    rulebook = stand_in.listed_rulebook
    for rule, error in zip(problem.rulebook, errors, strict=True):
        rulebook = rulebook.with_rule(rule.name, error=rule.error + error, error_is_estimated=True)
    return stand_in.replace(rulebook=rulebook)


def _stand_in(problem: Problem) -> Problem:
    """All of the surrogate's problem but the network, so that it fails before any evaluation."""
    rulebook, constraints = problem.listed_rulebook, problem.constraints
    if (simulator := problem.oracle.white_box) and simulator.simulation.constraints:
        # They may read data that have changed since the problem was built.
        constraints = simulator.simulation.constraints.as_built()
    for rule in problem.rulebook:
        rulebook = rulebook.with_rule(
            rule.name, risk=Mean(), parts=(), weights=None, lipschitz=None
        )
    space, count = problem.space, len(rulebook)
    bare = Problem(
        lambda policy, _: [0.0] * count,
        rulebook,
        lower=problem.lower,
        upper=problem.upper,
        initial=problem.initial,
        integers=space.integers,
        dtype=space.dtype,
    )
    try:
        return bare.replace(constraints=constraints)
    except TypeError as error:
        raise InputError(
            "a surrogate keeps the constraints exact, so they must be written with jax.numpy: "
            + str(error).splitlines()[0]
        ) from error


def _usable(problem: Problem, known: data.Evaluated) -> np.ndarray:
    """The rows of distinct feasible policies with finite risks."""
    rows = np.unique(known.policies, axis=0, return_index=True)[1]
    is_finite = np.isfinite(known.risks[rows]).all(axis=1)
    return rows[is_finite & problem.feasible(known.policies[rows])]


def _require_enough(count: int, spare: float) -> None:
    """The box has `spare` feasible policies that are not evaluated. With none, one is enough."""
    if not count and not spare:
        raise InputError("no policy in the box is feasible and has finite risks")
    if count < FEWEST_POLICIES and spare:
        short = FEWEST_POLICIES - count
        advice = f"at least {short}" if short < spare else f"{spare}, which is all the box has left"
        raise InputError(
            f"a surrogate needs at least {FEWEST_POLICIES} distinct feasible policies with finite "
            f"risks, or else all that there are; got {count}, so raise evaluations by {advice}"
        )
