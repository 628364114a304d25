"""A case's risks, feasibility and order of rules, from their definitions. It uses no jaxrb."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tests.random_problems import formulas

# The oracle's value is within so many eps of the size of what it adds up.
ULPS = 8


class Values(NamedTuple):
    """A row for each policy. The oracle's values may be off by the blurs, through rounding."""

    policies: np.ndarray
    risks: np.ndarray
    blurs: np.ndarray
    worst_constraint: np.ndarray
    """With the blur added, so at most zero means surely feasible."""
    may_be_feasible: np.ndarray

    def joined(self, other):
        return Values(*map(np.concatenate, zip(self, other, strict=True)))


def risk_of(level, samples, counts):
    """Over the last axis. A scenario's probability is its whole count over the sum of them."""
    total, tail = int(counts.sum()), Fraction(level.tail)
    mean = samples @ counts / total
    if level.measure in ("VaR", "CVaR"):
        order = np.argsort(-samples, axis=-1)
        descending, own = np.take_along_axis(samples, order, -1), counts[order]
        before = np.cumsum(own, axis=-1) - own
        if level.measure == "VaR":
            is_allowed = before * tail.denominator <= tail.numerator * total
            return np.where(is_allowed, descending, np.inf).min(axis=-1)
        room = float(tail * total)
        return (np.clip(room - before, 0, own) * descending).sum(axis=-1) / room
    if level.measure == "plain function":
        return mean + np.abs(samples - mean[..., None]).mean(axis=-1)
    if level.measure == "subclass":
        return (samples.min(axis=-1) + samples.max(axis=-1)) / 2
    if level.measure == "subclass with dual weights":
        return (mean + samples.max(axis=-1)) / 2
    return samples.max(axis=-1) if level.measure == "WorstCase" else mean


def refined(ranks, priorities):
    """Places in the listing, highest first: always the first listed rank that nothing outranks."""
    left, order = sorted(ranks, key=min), []
    while left:
        outranked = {lower for higher, lower in priorities if higher not in order}
        first = next(rank for rank in left if not outranked & set(rank))
        left.remove(first)
        order += sorted(first)
    return order


def samples_of(case, level, policies):
    """(policies, possible scenarios), and the blur of each."""
    form, possible, found = case.form, case.counts > 0, []
    scenarios = case.scenarios and {name: x[possible] for name, x in case.scenarios.items()}
    shape = form.levels[level]
    for part in range(len(shape.parts)):
        value, size = formulas.output(
            np, form, case.numbers, level, part, policies[:, None], scenarios
        )
        blur = ULPS * case.eps * size + 0 * value
        if shape.is_hinged:
            value, blur = np.maximum(value, 0), np.where(value + blur < 0, 0, blur)
        found.append((value, blur))
    if shape.part_weights is None:
        return np.max(found, axis=0)
    return np.tensordot(shape.part_weights, found, 1)


def risks_of(case, policies):
    """The risks and their blurs, each (policies, levels)."""
    columns = []
    for number, level in enumerate(case.form.levels):
        samples, blurs = samples_of(case, number, policies)
        risks = risk_of(level, samples, case.counts[case.counts > 0])
        columns.append((risks, steepness(level) * blurs.max(axis=-1)))
    return np.transpose(columns, (1, 2, 0))


def steepness(level):
    """How far the risk can move if no sample moves by more than one."""
    return 2 if level.measure == "plain function" else 1


def constraints_of(case, policies):
    """Their values and blurs. One that is exactly tight, as at a pin, has no blur."""
    if not case.form.has_constraints:
        return np.full((len(policies), 1), -1.0), np.zeros((len(policies), 1))
    values, sizes = formulas.constraints(np, case.form, case.numbers, policies)
    return values, ULPS * case.numbers["eps"] * sizes


def values_of(case, policies):
    values, blurs = constraints_of(case, policies)
    # The hardware flushes subnormal numbers to zero, before or after they are scaled.
    flushed = float(np.finfo(case.form.dtype).tiny) * 1e20
    may_be_feasible = (values - blurs <= flushed).all(axis=1)
    return Values(policies, *risks_of(case, policies), (values + blurs).max(1), may_be_feasible)


def is_inside(policies, lower, upper):
    """Whether each policy lies in one of the boxes."""
    return ((lower <= policies[:, None]) & (policies[:, None] <= upper)).all(axis=2).any(axis=1)
