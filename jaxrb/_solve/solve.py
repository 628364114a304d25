"""`solve`: check the options, set up the loop, and return whatever happens."""

import contextlib
import os
from collections.abc import Callable
from typing import Literal

import jax
import numpy as np

from jaxrb._common import checks
from jaxrb._common.checks import InputError
from jaxrb._common.progress import Display
from jaxrb._common.real_time import no_collections
from jaxrb._common.types import Policies
from jaxrb._problem.problem import Problem
from jaxrb._results.result import Result
from jaxrb._search.budget import Budget, Meter, Usage
from jaxrb._search.evaluator import Region
from jaxrb._solve import resuming
from jaxrb._solve.as_given import SearchAsGiven
from jaxrb._solve.methods import METHODS, WITH_LOCAL_CONSTANTS, WITHOUT_BOUNDS, Method
from jaxrb._solve.options import Options
from jaxrb._solve.reporting import attach
from jaxrb._solve.true_risk.results import TrueRiskSearch
from jaxrb.statistics.margin import with_margins

# The default cap on the cover keeps its boxes within about this many bytes.
COVER_BYTES = 2**29
# So short a search holds off garbage collection.
REAL_TIME_SECONDS = 5.0
DEFAULT_CONFIDENCE = 0.95
# Local constants are a black box's default as far as it is known how often they are wrong.
MOST_LOCAL_VARIABLES = 4


def solve(
    problem: Problem,
    *,
    seconds: float | None = None,
    evaluations: int | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    per_level: Budget | None = None,
    method: Literal["default", "cover", "paper", "thresholded", "classical"] = "default",
    bounds: Literal["auto", "proved", "lipschitz", "local", "none"] = "auto",
    confidence: float | None = None,
    cover: tuple[Policies, Policies] | None = None,
    max_boxes: int | None = None,
    seed: int = 0,
    callback: Callable[[Result], object] | None = None,
    progress: bool | None = None,
    resume: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> Result:
    """Find the lexicographically best policy, and certify how far from optimal it can be.

    Ctrl-C returns the result so far. Any other exception that ends the search, such as a black
    box's, is raised with the result so far as its `result` attribute.

    Args:
        seconds, evaluations, iterations: overall limits; see `Budget`. With none of them and no
            tolerance, the search gets 10 s, or with the paper's methods 50 ms of search time.
            The starting policy is always evaluated. With `seconds`, an executor is waited for
            2 s longer at most, or 10 s for the start; workers that hang are a `TimeoutError`.
        tolerance: a level is done once its gap is at most this, apart from its rule's slack.
        per_level: a limit for each level but the last. The paper's is 50 iterations.
        method: "default" looks for the best policy and the smallest gaps. "cover" shrinks the
            cover instead, also on satisfied levels. "paper" is Algorithm 1 as printed;
            "thresholded" and "classical" are its best-first baselines.
        bounds: "proved" derives bounds from the simulator or refuses; "lipschitz" uses constants;
            "auto" proves what it can, except that the paper's methods keep their constants;
            "local" estimates constants for each box, and looks beyond what they prune. That
            is what "auto" does for a black box of up to four variables that has no constants.
            "none" only looks for the policy, and stops once it finds nothing better.
        confidence: with a sampler, a record of draws or a noisy black box, the probability that
            the whole certificate holds for the true risks; 0.95 by default. With fixed scenarios,
            a rule counts as satisfied only if its upper confidence bound on them is.
        cover: (lower, upper) corners, each (n, d), of boxes whose union is searched.
        max_boxes: refinement stops at this size of the cover. By default, about 512 MiB of boxes.
        seed: with it and no limit in seconds, a search is reproducible.
        callback: called with the result after each step, off the clock. Return True to stop.
        progress: show what is going on, after a second. By default, in terminals and notebooks.
        resume: continue this result of the same problem. The limits apply to the new work.
        checkpoint: a file to save to every `checkpoint_seconds`, and at the end. If that fails,
            there is a warning, and the search goes on.

    >>> import jaxrb as rb
    >>> rulebook = rb.Rulebook([rb.Rule("far", threshold=-1.0), rb.Rule("near")])
    >>> problem = rb.Problem(lambda x, _: {"far": -x[0], "near": x[0] ** 2}, rulebook,
    ...                      lower=[-2.0], upper=[2.0])
    >>> result = rb.solve(problem, tolerance=1e-3)
    >>> result.excess.round(2).tolist(), result.evidence
    ([0.0, 1.0], ('proved', 'proved'))
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r}")
    if (method, bounds) == ("default", "auto") and _suits_local_constants(problem):
        bounds = "local"
    parts = _method(method, bounds)
    budget = Budget(iterations=iterations, evaluations=evaluations, seconds=seconds)
    if tolerance is not None:
        tolerance = checks.finite_number("tolerance", tolerance, minimum=0)
    elif budget == Budget():
        budget = parts.budget
    per_level = parts.per_level if per_level is None else per_level
    for name, value, kind in (("per_level", per_level, Budget), ("resume", resume, Result)):
        if value is not None and not isinstance(value, kind):
            raise InputError(f"{name} must be a {kind.__name__}, got {value!r}")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, got {callback!r}")
    if max_boxes is None:
        max_boxes = COVER_BYTES // (17 * problem.space.size + 54)
    max_boxes = checks.whole_number("max_boxes", max_boxes, minimum=1)
    checks.finite_number("checkpoint_seconds", checkpoint_seconds, minimum=0)
    if checkpoint is not None:
        checks.writable_file("checkpoint", checkpoint)
    if resume is not None and cover is not None:
        raise InputError("a resumed search keeps its own cover, so cover must be None")
    region = None if cover is None else _region(problem, cover)
    seed = checks.whole_number("seed", seed)
    if resume is not None:
        region, seed = resuming.region_of(resume, problem.space), resume.seed
    confidence = _confidence(problem, confidence, resume)
    if problem.distribution is not None:
        _check_for_true_risk(method, bounds, per_level)
    elif confidence is not None:
        problem = with_margins(problem, confidence)
    options = Options(
        parts=parts,
        bounds=bounds,
        budget=budget,
        per_level=per_level,
        tolerance=tolerance,
        confidence=confidence,
        region=region,
        max_boxes=max_boxes,
        seed=seed,
        # Hosts that each gave up on an executor by their own clock would part ways.
        patience=np.inf if seconds is None or jax.process_count() > 1 else float(seconds),
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
    )
    timed = any(x.seconds is not None or x.search_seconds is not None for x in (budget, per_level))
    meter = Meter(resuming.usage_of(resume) if resume else Usage(), timed)
    is_short = seconds is not None and seconds <= REAL_TIME_SECONDS
    display = Display(progress, has_end=min(budget.amounts()) < np.inf)
    new_search = SearchAsGiven if problem.distribution is None else TrueRiskSearch
    with display, no_collections() if is_short else contextlib.nullcontext():
        try:
            search = new_search(problem, options, meter, display, resume)
        except BaseException as error:
            if resume is not None and isinstance(error, KeyboardInterrupt):
                return resume
            if resume is not None:
                attach(error, resume, None)
            raise
        return search.solve()


def _confidence(problem: Problem, given: float | None, resume: Result | None) -> float | None:
    stored = resume.confidence if resume else None
    if problem.distribution is None:
        return stored if given is None else given
    if given is not None and stored is not None and checks.check_confidence(given) != stored:
        raise InputError(
            f"a resumed search keeps its confidence of {stored}, some of which it has spent; "
            f"got {given}"
        )
    return (stored or DEFAULT_CONFIDENCE) if given is None else checks.check_confidence(given)


def _check_for_true_risk(method: str, bounds: str, per_level: Budget) -> None:
    options = {
        f"method={method!r}": method != "default",
        "per_level": per_level != Budget(),
        'bounds="local"': bounds == "local",
    }
    for option in filter(options.get, options):
        raise InputError(
            f"{option} is for fixed scenarios, and this problem's certificate is about the true "
            "risk. Leave it out, or solve problem.replace(scenarios=problem.scenarios)"
        )


def _suits_local_constants(problem: Problem) -> bool:
    is_black_box = problem.oracle.white_box is None and problem.distribution is None
    is_unknown = all(rule.lipschitz is None for rule in problem.rulebook)
    return is_black_box and is_unknown and problem.space.size <= MOST_LOCAL_VARIABLES


def _method(method: str, bounds: str) -> Method:
    parts = METHODS[checks.one_of("method", method, METHODS)]
    special = {"local": WITH_LOCAL_CONSTANTS, "none": WITHOUT_BOUNDS}
    if checks.one_of("bounds", bounds, ("auto", "proved", "lipschitz", *special)) not in special:
        return parts
    if method != "default":
        raise InputError(
            f'method {method!r} works on the bounds of boxes, so bounds cannot be "{bounds}"'
            if bounds == "none"
            else f'bounds="local" has its own choice of boxes, so method cannot be {method!r}'
        )
    return special[bounds]


def _region(problem: Problem, cover: object) -> Region:
    if not isinstance(cover, tuple | list) or len(cover) != 2:
        raise InputError(f"cover must be a pair (lower corners, upper corners), got {cover!r}")
    space = problem.space
    lower, upper = (np.array([space.inside("cover", x) for x in xs]) for xs in space.boxes(*cover))
    return lower, upper
