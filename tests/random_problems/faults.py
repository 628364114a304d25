"""Put faults into jaxrb for a moment, and require the random problems to catch each of them.

python -m tests.random_problems.faults [NAME ...]
"""

import sys
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import numpy as np

from jaxrb._common import labels
from jaxrb._common.checks import InputError
from jaxrb._problem.problem import Problem
from jaxrb._problem.simulator.simulation import Simulation
from jaxrb._problem.space import PolicySpace
from jaxrb._proofs import cutting_planes
from jaxrb._proofs.signomials import Signomials
from jaxrb._rules.measures import RiskMeasure
from jaxrb._rules.shares import Shares
from jaxrb._search import incumbents
from jaxrb._search.bounds.by_constants import ByConstants
from jaxrb._search.bounds.by_proofs import ByProofs
from jaxrb._search.bounds.proof_watch import ProofWatch
from jaxrb._search.covers import Covers
from tests.random_problems.building import Builder
from tests.random_problems.cases import Case
from tests.random_problems.trial import trial

SEEDS, TRIALS = 20_000, 300


class Fault(NamedTuple):
    patch: Callable
    promise: str
    """The one that it has to be seen to break."""
    needs: frozenset
    """Only cases that draw these features are tried, which saves time."""


FAULTS = {}


def fault(owner, name, promise, *needs):
    """The function takes the place of `owner.name`, and gets the original as its first argument."""

    def register(broken):
        def patch():
            original = getattr(owner, name)
            return mock.patch.object(owner, name, lambda *a, **k: broken(original, *a, **k))

        FAULTS[broken.__name__] = Fault(patch, promise, frozenset(needs))

    return register


# Faults that releases have had.


@fault(PolicySpace, "_set_box", "the lower bound", "float32", "constraints: tight at the pin")
def box_is_not_rounded(set_box, space, lower, upper):
    set_box(space, lower, upper)
    space.lower, space.upper = space.inwards(*space._stated)


@fault(PolicySpace, "inside", "no exception", "start: just outside")
def start_is_refused(inside, space, name, policy):
    start = space.rounded(space.flatten(name, policy))
    if (
        abs(start - start.clip(space.lower, space.upper)) > np.finfo(space.dtype).eps * abs(start)
    ).any():
        raise InputError(f"{name} is outside the bounds")
    return inside(space, name, policy)


@fault(Simulation, "replaced", "the risks", "priorities", "outputs: list")
def replace_rebinds_outputs(replaced, simulation, rules, _, *others):
    return replaced(simulation, rules, [x for rule in rules for x in rule.sources], *others)


@fault(Shares, "of_var", "the risks", "weights: float32", "measure: VaR")
def float32_weights_count_as_exact(of_var, weights, tail):
    return of_var(weights._replace(rounding=1e-12), tail)


@fault(RiskMeasure, "__call__", "a measure pairs Series by label", "weights: Series")
def series_are_paired_by_position(call, measure, samples, probabilities=None):
    is_series = labels.is_pandas(probabilities)
    return call(measure, samples, probabilities.to_numpy() if is_series else probabilities)


@fault(
    cutting_planes.LinearProgram,
    "__init__",
    "a convex rule closes",
    "variables: 26",
    "odd units of variables",
)
def small_slopes_are_dropped(create, program, lower, upper, centre):
    create(program, lower, upper, 0 * centre)
    program.units[1:] = 1
    program._highs.changeColsBounds(len(lower), np.arange(1, len(lower) + 1), lower, upper)
    program._highs.setOptionValue("small_matrix_value", 1e-9)
    set_units = program.set_units
    program.set_units = lambda columns, units: set_units(columns, np.ones(len(columns)))


# Prunings that are broken on purpose.


@fault(ByProofs, "bound", "the lower bound", "rough")
def a_box_is_dropped(bound, proofs, boxes, evaluates_all):
    kept, parents = bound(proofs, boxes, evaluates_all)
    is_kept = np.arange(len(parents)) != 3
    return kept.take(is_kept), parents[is_kept]


@fault(incumbents, "reach_of", "the cover", "error", "rough")
def error_is_left_out_of_the_reach(reach_of, ceilings, thresholds, errors):
    return reach_of(ceilings, thresholds, 0 * errors)


@fault(Covers, "_rebuild", "the cover", "float32", "the well costs a lower rule")
def cover_is_stale_after_a_ceiling_rose(rebuild, covers, earlier):
    rebuild(covers, [x._replace(ceilings=x.ceilings + np.inf) for x in earlier])


@fault(ByConstants, "_radius", "the lower bound", "black box", "given constants")
def lipschitz_radius_is_too_small(radius, *arguments):
    return radius(*arguments) / 4


@fault(PolicySpace, "divide", "the cover", "integers")
def a_whole_number_is_skipped(divide, space, lower, upper, axes, *more):
    end, start = divide(space, lower, upper, axes, *more)
    return end, np.minimum(start + space.integers[axes], upper)


@fault(cutting_planes, "bound_by_cuts", "the lower bound", "convex")
def cuts_bound_too_high(bound_by_cuts, *arguments, **options):
    found = bound_by_cuts(*arguments, **options)
    return found._replace(bound=found.bound + 0.01 * abs(found.bound) * (found.bound > -np.inf))


@fault(Signomials, "joined", "the lower bound", "powers")
def a_sum_in_logarithms_is_too_large(joined, signomials, terms):
    found = joined(signomials, terms)
    return found._replace(offset=found.offset + 0.05 * (len(terms) > 1))


@fault(Problem, "replace", "the lower bound", "replace: module", "rough")
def replace_keeps_the_old_proofs(replace, problem, **changes):
    new = replace(problem, **changes)
    new.identity = problem.identity
    return new


def caught(fault):
    """The first seed that breaks the fault's promise with it and not without, and the trials."""
    tried = 0
    for seed in range(SEEDS):
        if tried == TRIALS:
            break
        if fault.needs <= Builder(Case(seed)).case.features:
            tried += 1
            # The search's own watch would catch some faults first, and withdraw the wrong bounds.
            with fault.patch(), mock.patch.object(ProofWatch, "_withdraw"):
                is_broken = fault.promise in trial(seed).false
            if is_broken and fault.promise not in trial(seed).false:
                return seed, tried
    return None, tried


def main(names):
    survivors = 0
    for name in names or FAULTS:
        seed, tried = caught(FAULTS[name])
        survivors += seed is None
        verdict = "SURVIVED" if seed is None else f"seed {seed} breaks {FAULTS[name].promise!r}"
        print(f"{name}: {verdict}, in {tried} trials", flush=True)
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
