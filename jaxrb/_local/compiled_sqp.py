"""The functions of `sqp/`, compiled in parts for a search that the host drives.

The oracle evaluates each trial, so that budgets and proofs see it. A rule's own pass is only
compiled once that rule matters.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrb._common.types import Point
from jaxrb._local.sqp import linearising, steps
from jaxrb._local.sqp.linearising import Evaluation, Pass
from jaxrb._local.sqp.planes import LocalModel
from jaxrb._local.sqp.steps import Goal, Memory, State, Trial
from jaxrb._local.sqp.tails import Tail, tail_of
from jaxrb._problem.batch import Outcome
from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.derivatives import finding_derivatives
from jaxrb._problem.simulator.kernel import Compiling, Kernel, tracing
from jaxrb._problem.simulator.model import Model
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._problem.space import PolicySpace

# The step of a model with fewer numbers is quick enough without the compiler's optimising.
SMALL_MODEL = 4000


class CompiledSQP:
    """Steps are computed in float64, whatever the model's precision."""

    def __init__(self, oracle: JaxOracle, model: Model, space: PolicySpace) -> None:
        self.oracle, self.model, self.space = oracle, model, space
        self.tails = [Tail.of_one(space.dtype)] * len(oracle.rules)
        for rule, measure in enumerate(oracle.simulation.measures):
            if measure and model.is_sampled(rule):
                weights = measure.dual_weights, measure.shares.values if measure.shares else None
                self.tails[rule] = tail_of(
                    measure.given, measure.count, space.size, space.dtype, *weights
                )
        self.passes = linearising.passes_of(model, self.tails)
        self._kernels: dict[Pass, Kernel] = {}
        self._width = space.smooth_width.astype(space.dtype)

    @functools.cached_property
    def no_trial(self) -> Trial:
        form = self.model, self.tails
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), form)
        leaves, structure = jax.tree.flatten(shapes)
        return _no_trial(tuple(leaves), structure, self.space.size, self.space.dtype)

    def start_compiling(self, everything: bool) -> list[Compiling]:
        dtype, count, trial = self.space.dtype, self.model.scenario_count, self.no_trial
        samples = [np.zeros(count if x else 1, dtype) for x in self.model.sampled]
        at = Outcome(self._width, trial.values, np.empty(0), dict(enumerate(samples)))  # type: ignore[arg-type]
        with finding_derivatives():
            started = [
                self._kernel(each).start_compiling(*self._arguments(each, at, self._width, False))
                for each in (self.passes if everything else self.passes[-1:])
            ]
            started += [self._tangents.start_compiling(*samples)] if everything else []
        goal = Goal(trial.values, np.zeros(len(self.tails) + 1))  # type: ignore[arg-type]
        state = self.begin(None, goal, at)
        arguments = state, trial, trial.model, goal, np.zeros((2, self.space.size))
        judged = state, goal, trial.step, trial.values, trial.values
        return [
            *started,
            _kernel(steps.propose, arguments, self._options).start_compiling(),
            _kernel(steps.judge, judged).start_compiling(),
        ]

    def warm_up(self, at: Outcome) -> None:
        goal = Goal(at.values, np.ones(len(self.tails) + 1))  # type: ignore[arg-type]
        model, room = (
            self.linearise(at, np.ones(len(self.tails), bool)),
            np.zeros((2, self.space.size)),
        )
        state, trial = self.propose(self.begin(None, goal, at), self.no_trial, model, goal, room)
        self.judge(state, goal, trial, at)

    def begin(self, memory: Memory | None, goal: Goal, here: Outcome) -> State:
        if memory is None:
            memory = Memory.blank(self.space.size, len(self.tails), len(goal.targets), float)
        return _kernel(steps.begin, (memory, goal, here.values)).start()

    def linearise(self, at: Outcome, is_modelled: Bool[np.ndarray, " rules"]) -> LocalModel:
        risks, constraints = self.no_trial.model
        risks = list(risks)
        for each in self.passes:
            if each.is_common or is_modelled[each.rules[0]]:
                found = self._start(each, at, self._width)
                constraints = found.constraints if each.is_common else constraints
                for rule, risk in zip(each.rules, found.risks, strict=True):
                    risks[rule] = risk
        return jax.block_until_ready(LocalModel(risks, constraints))

    def propose(
        self,
        state: State,
        last: Trial,
        model: LocalModel,
        goal: Goal,
        room: Float[np.ndarray, "2 d"],
    ) -> tuple[State, Trial]:
        return _kernel(steps.propose, (state, last, model, goal, room), self._options).start()

    def judge(self, state: State, goal: Goal, trial: Trial, there: Outcome) -> State:
        return _kernel(steps.judge, (state, goal, trial.step, trial.values, there.values)).start()

    @functools.cached_property
    def _options(self) -> compat.Options:
        numbers = sum(x.size for x in jax.tree.leaves(self.no_trial.model)) + self.space.size**3
        return compat.UNOPTIMISED if numbers < SMALL_MODEL else compat.SOONER

    def _kernel(self, each: Pass) -> Kernel:
        if each not in self._kernels:
            data, x64 = (self.model, self.tails), self.oracle.x64
            self._kernels[each] = Kernel(
                _linearised, data, x64, "the gradients", compat.SOONER, each=each
            )
        return self._kernels[each]

    def _arguments(self, each: Pass, at: Outcome, width: Point, is_raw: bool) -> list[np.ndarray]:
        samples = (at.samples[rule] for rule in each.rules if self.model.is_sampled(rule))
        numbers = at.policy, at.risks[: len(self.tails)], width, *samples
        return [np.array(is_raw), *(x.astype(self.space.dtype, copy=False) for x in numbers)]

    def _start(self, each: Pass, at: Outcome, width: Point, is_raw: bool = False) -> LocalModel:
        arguments, kernel = self._arguments(each, at, width, is_raw), self._kernel(each)
        with finding_derivatives():
            kernel.start_compiling(*arguments)
        return kernel.start(*arguments)

    @functools.cached_property
    def _tangents(self) -> Kernel:
        return Kernel(_tangents, self.model, self.oracle.x64, "the gradients", compat.SOONER)

    def gradients(self, policy: Point, rules: tuple[int, ...]) -> Float[np.ndarray, "rules d"]:
        """By the chain rule, over the scenarios on which each risk depends."""
        samples = self.oracle.samples(policy[None], self.oracle.rules)
        tangents = self._tangents(*(samples[rule][0] for rule in self.oracle.rules))
        found, ones = np.zeros((len(tangents), len(policy))), np.ones_like(self._width)
        for each in self.passes:
            # A pass takes the scenarios with the largest samples, and ties can ask for more.
            left = {rule: np.abs(tangents[rule]) for rule in each.rules}
            while not set(each.rules).isdisjoint(rules):
                at = Outcome(policy, np.full(len(tangents), np.inf), np.empty(0), left)
                for rule, risk in zip(
                    each.rules, self._start(each, at, ones, True).risks, strict=True
                ):
                    slopes, scenarios = np.asarray(risk.table)[1:, 0], np.asarray(risk.scenarios)
                    if risk.weighting == "fixed" and not risk.shapes:
                        found[rule] = slopes[:, 0]
                        continue
                    used = left[rule][scenarios] != 0
                    found[rule] += slopes[:, used] @ tangents[rule][scenarios[used]]
                    left[rule][scenarios] = 0
                if each.is_common or not left[each.rules[0]].any():
                    break
        return found[list(rules)]


def _kernel(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    options: compat.Options = compat.UNOPTIMISED,
) -> Kernel:
    return Kernel(_called, arguments, True, "the steps", options, called=function)


def _called(arguments: tuple[Any, ...], called: Callable[..., Any]) -> Any:
    return called(*arguments)


@functools.lru_cache(maxsize=64)
def _no_trial(
    leaves: tuple[Any, ...], structure: compat.TreeDef, size: int, dtype: np.dtype
) -> Trial:
    model, tails = structure.unflatten(leaves)
    with tracing(dtype == np.float64, "the gradients"):
        shapes = linearising.shapes_of(model, tails, size, dtype)
    return steps.no_trial(shapes, float, np.zeros)


def _linearised(
    data: tuple[Model, Sequence[Tail]],
    is_raw: Array,
    policy: Array,
    risks: Array,
    width: Array,
    *samples: Array,
    each: Pass,
) -> LocalModel:
    model, tails = data
    at = Evaluation(
        policy, risks, dict(zip(filter(model.is_sampled, each.rules), samples, strict=True))
    )
    return linearising.linearise_in(each, model, tails, at, width, is_raw)


def _tangents(model: Model, *samples: Array) -> list[Array]:
    return [linearising.tangent(model, rule, values) for rule, values in enumerate(samples)]
