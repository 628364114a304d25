"""The searches of one case: with random options, cut short in several ways, and resumed."""

import contextlib
import inspect
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxrb as rb
from tests.random_problems.forms import pick
from tests.random_problems.promises import Statement

# So many of the results that a search's callback got are judged.
JUDGED_STEPS = 4
SEARCH_CODE = str(Path(rb.__file__).with_name("_search"))


class OracleFailure(Exception):
    pass


def drawn_options(case):
    rng, form = case.rng, case.form
    method = case.one_of(
        "method", *["default"] * 7, "cover", "cover", "paper", "thresholded", "classical"
    )
    kinds = ["auto"] * 4 + ["local" if method == "default" else "auto", "lipschitz"]
    kinds += ["none"] * (method == "default")
    if not form.is_black_box and "term: unprovable" not in case.features:
        kinds += ["proved"] * 4
    options = {
        "method": method,
        "bounds": case.one_of("bounds", *kinds),
        "seed": int(rng.integers(99)),
    }
    # The paper's methods take a step for every two evaluations, and the others far fewer.
    most = 600 if method in ("default", "cover") and options["bounds"] != "none" else 100
    options["evaluations"] = pick(rng, 0, 1, 7, 30, most // 10, most // 3, most // 3, most, most)
    if case.has("iterations", 0.2):
        options["iterations"] = pick(rng, 0, 1, 5, 40, 200)
    if case.has("tolerance", 0.6):
        options["tolerance"] = pick(rng, *case.scales) * pick(rng, 0, 1e-4, 1e-2, 1e-2, 0.1, 0.5)
    if case.has("per_level", 0.15):
        options["per_level"] = rb.Budget(
            **{pick(rng, "iterations", "evaluations"): pick(rng, 0, 3, 40)}
        )
    if case.has("max_boxes", 0.07):
        options["max_boxes"] = pick(rng, 1, 4, 30)
    return options


def statements(case, problem, black_box):
    """For each search, its last result and then some of those that its callback got."""
    result, earlier = None, ()
    for _ in range(pick(case.rng, 1, 1, 1, 1, 2, 2, 2, 3)):
        options = drawn_options(case)
        origin = {"cover": case.cover} if result is None else {"resume": _kept(case, result)}
        result, steps = _solved(case, problem, black_box, options | origin)
        some = [steps[place] for place in case.rng.permutation(len(steps))[:JUDGED_STEPS]]
        yield [statement(found, options, earlier) for found in (result, *some)]
        earlier += (options,)


def statement(result, options, earlier=()):
    policy = None if result.policy is None else np.asarray(result.policy, float)
    return Statement(result, policy, options, earlier)


def _kept(case, result):
    if case.one_of("resume", "in memory", "through a file") == "in memory":
        return result
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "result.npz"))
        return rb.load(Path(folder, "result.npz"))


def _solved(case, problem, black_box, options):
    endings = ["by itself"] * 5 + ["callback", "Ctrl-C"] + ["oracle fails"] * bool(black_box)
    ending, steps = case.one_of("ending", *endings), []
    last_step, calls = pick(case.rng, 1, 2, 5, 12, 30), int(case.rng.integers(1, 600))
    if ending == "oracle fails":
        black_box.calls_left = calls // 10
        black_box.failure = pick(case.rng, OracleFailure, KeyboardInterrupt)

    def callback(result):
        steps.append(result)
        if ending == "Ctrl-C" and len(steps) == last_step:
            sys.setprofile(_interrupter(calls))
        return ending == "callback" and len(steps) == last_step

    with contextlib.ExitStack() as cleanup:
        cleanup.callback(sys.setprofile, sys.getprofile())
        if black_box:
            cleanup.callback(setattr, black_box, "calls_left", np.inf)
        try:
            return rb.solve(problem, callback=callback, progress=False, **options), steps
        except OracleFailure as failure:
            return failure.result, steps


def _interrupter(calls):
    """A profiler that presses Ctrl-C at a call in the search: the same place each time."""

    def count(frame, event, _):
        nonlocal calls
        code = frame.f_code
        if event == "call" and code.co_filename.startswith(SEARCH_CODE):
            calls -= not code.co_flags & inspect.CO_GENERATOR
            if calls == 0:
                raise KeyboardInterrupt

    return count
