"""A case as a user would state it: at once, or by replacing the parts of another problem."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxrb as rb
from tests.random_problems import formulas, truth
from tests.random_problems.forms import Form, pick


class Midrange(rb.RiskMeasure):
    def reduce(self, samples):
        return samples.min(-1) / 2 + samples.max(-1) / 2


class HalfWorst(rb.RiskMeasure):
    def reduce(self, samples):
        return samples.mean(-1) / 2 + samples.max(-1) / 2

    def dual_weights(self, count):
        return (np.full(count, 1 / count) + (np.arange(count) == 0)) / 2


def mean_and_deviation(samples):
    return samples.mean() + jnp.abs(samples - samples.mean()).mean()


def measure_of(level):
    if level.measure in ("VaR", "CVaR"):
        return getattr(rb, level.measure)(float(level.tail))
    return {
        "Mean": rb.Mean(),
        "WorstCase": rb.WorstCase(),
        "plain function": mean_and_deviation,
        "subclass": Midrange(),
        "subclass with dual weights": HalfWorst(),
    }[level.measure]


class Simulator(eqx.Module):
    numbers: dict
    form: Form = eqx.field(static=True)
    names: tuple = eqx.field(static=True)
    """By level."""
    listing: tuple | None = eqx.field(static=True)
    """The order of the rules in a list of outputs. Without it, they come by name."""

    def __call__(self, policy, scenario):
        outputs = {}
        for number, (level, name) in enumerate(zip(self.form.levels, self.names, strict=True)):
            for part, output in enumerate(_outputs(level, name)):
                value, _ = formulas.output(
                    jnp, self.form, self.numbers, number, part, policy, scenario
                )
                outputs.setdefault(name, {})[output] = (
                    jnp.maximum(value, 0) if level.is_hinged else value
                )
        if self.listing is None:
            return {output: x for parts in outputs.values() for output, x in parts.items()}
        return [x for name in self.listing for x in outputs[name].values()]

    def constraints(self, policy):
        return formulas.constraints(jnp, self.form, self.numbers, policy)[0]


class BlackBox:
    """It raises `failure` once `calls_left` has run out."""

    def __init__(self, case, is_listed, is_batched):
        self.case, self.is_listed, self.is_batched = case, is_listed, is_batched
        self.calls_left, self.failure = np.inf, None

    def __call__(self, policies):
        self.calls_left -= 1
        if self.calls_left == -1:
            raise self.failure
        case = self.case
        risks = truth.risks_of(case, np.atleast_2d(policies))[0]
        columns = dict(zip(case.names, risks.T if self.is_batched else risks[0], strict=True))
        return np.array([columns[name] for name in case.listing]).T if self.is_listed else columns

    def constraints(self, policy):
        return truth.constraints_of(self.case, policy[None])[0][0]


def _outputs(level, name):
    return [name] if len(level.parts) == 1 else [f"{name} {side}" for side in ("left", "right")]


def _rule_numbers(case, level):
    return {
        "threshold": case.thresholds[level],
        "slack": case.slack[level],
        "error": case.errors[level],
        "error_is_estimated": case.errors_are_estimated and bool(case.errors[level]),
        "lipschitz": case.constants[level],
    }


def rulebook_of(case, has_numbers=True, has_order=True):
    levels = dict(zip(case.names, case.form.levels, strict=True))
    outputs = [_outputs(levels[name], name) for name in case.listing]
    rules = [
        rb.Rule(output, measure_of(levels[name]))
        for name, own in zip(case.listing, outputs, strict=True)
        for output in own
    ]
    ranks = case.ranks if has_order else [[place] for place in range(len(outputs))]
    equal = [[output for place in rank for output in outputs[place]] for rank in ranks]
    priorities = None
    if has_order and case.priorities is not None:
        priorities = [(outputs[higher][0], outputs[lower][-1]) for higher, lower in case.priorities]
    book = rb.Rulebook(rules, priorities, [group for group in equal if len(group) > 1])
    for name, own in zip(case.listing, outputs, strict=True):
        if len(own) > 1:
            book = book.combine(name, own, weights=levels[name].part_weights)
    return _with_numbers(case, book) if has_numbers else book


def _with_numbers(case, book):
    for level, name in enumerate(case.names):
        book = book.with_rule(name, **_rule_numbers(case, level))
    return book


def labelled(values, order=None):
    """A Series over the scenarios."""
    series = pd.Series(values, [f"day {number}" for number in range(len(values))])
    return series if order is None else series.iloc[order]


def _scenarios(case, shift=0):
    if case.scenarios is None:
        return None
    scenarios = {name: np.roll(values, shift) for name, values in case.scenarios.items()}
    if case.weights_as == "Series":
        return {name: labelled(values) for name, values in scenarios.items()}
    return scenarios


def probabilities_of(case, shift=0):
    counts = np.roll(case.counts, shift)
    shares = counts / counts.sum()
    if case.weights_as == "Series":
        return labelled(shares, case.rng.permutation(len(shares)))
    if case.weights_as == "float32":
        return pick(case.rng, np, jnp).asarray(shares, "float32")
    return {"list": shares.tolist(), "counts": counts, None: None}[case.weights_as]


class Builder:
    """`corrected(first())` is the problem of the case."""

    def __init__(self, case):
        self.case, form = case, case.form
        self.is_listed = case.one_of("outputs", "list", "dict") == "list"
        self.black_box, self.replaced = None, set()
        if form.is_black_box:
            self.black_box = BlackBox(case, self.is_listed, case.has("batched", 0.7))
        if case.rng.random() < 0.45:
            parts = ["box", "numbers of rules", "order of rules"]
            parts += ["module"] * (not form.is_black_box) + ["scenarios"] * bool(form.scenarios)
            parts += ["probabilities"] * form.is_weighted
            self.replaced = {case.one_of("replace", *parts) for _ in range(case.rng.integers(1, 4))}

    def first(self):
        """With other numbers in the parts that are to be replaced."""
        case, wrong = self.case, self.replaced
        book = rulebook_of(case, "numbers of rules" not in wrong, "order of rules" not in wrong)
        options = {"lower": case.lower, "upper": case.upper, "initial": case.start}
        if "box" in wrong:
            corners = np.sort(case.sample(2, case.rng), axis=0)
            options = {"lower": corners[0], "upper": corners[1]}
        options["integers"] = case.integers if case.integers.any() else None
        function = self.black_box or self._simulator(is_wrong="module" in wrong)
        options["constraints"] = function.constraints if case.form.has_constraints else None
        if self.black_box:
            return rb.Problem.from_oracle(function, book, batched=function.is_batched, **options)
        return rb.Problem(
            function,
            book,
            scenarios=_scenarios(case, shift="scenarios" in wrong),
            probabilities=probabilities_of(case, shift="probabilities" in wrong),
            dtype=case.form.dtype,
            **options,
        )

    def corrected(self, problem):
        case, wrong, changes = self.case, self.replaced, []
        if "box" in wrong:
            changes.append({"lower": case.lower, "upper": case.upper, "initial": case.start})
        if "order of rules" in wrong:
            changes.append({"rulebook": rulebook_of(case)})
        elif "numbers of rules" in wrong:
            # This one lists the rules highest first, unlike the simulator.
            changes.append({"rulebook": _with_numbers(case, problem.rulebook)})
        if "module" in wrong:
            changes.append({"violations": self._simulator(is_wrong=False)})
        if "scenarios" in wrong:
            changes.append({"scenarios": _scenarios(case), "probabilities": probabilities_of(case)})
        elif "probabilities" in wrong:
            changes.append({"probabilities": probabilities_of(case)})
        if changes and case.rng.random() < 0.5:
            changes = [{name: value for change in changes for name, value in change.items()}]
        for place in case.rng.permutation(len(changes)):
            problem = problem.replace(**changes[place])
        return problem

    def _simulator(self, is_wrong):
        case = self.case
        numbers = dict(case.numbers)
        if is_wrong:
            numbers["centres"] = case.sample(2, case.rng)
            for name in numbers.keys() & {"outputs", "constraints"}:
                numbers[name] = jax.tree.map(lambda x: 0.7 * x, numbers[name])
        numbers = jax.tree.map(lambda x: np.asarray(x, case.form.dtype), numbers)
        listing = tuple(case.listing) if self.is_listed else None
        return Simulator(numbers, case.form, tuple(case.names), listing)
