"""The functions of `sqp/`, for a search that the host drives.

The oracle evaluates each trial, so that budgets and proofs see it. A rule's own pass is only
compiled once that rule matters. Steps take seconds to compile, so they run in NumPy until
`Problem.compile` has seen a problem of the same form.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrb._common.types import Point
from jaxrb._local.sqp import linearising, steps
from jaxrb._local.sqp.arrays import in_numpy, kernel_of, xp
from jaxrb._local.sqp.linearising import Evaluation, Pass
from jaxrb._local.sqp.planes import LinearisedRisk, LocalModel
from jaxrb._local.sqp.steps import Goal, Memory, State, Trial
from jaxrb._local.sqp.tails import Tail, tail_of
from jaxrb._problem.batch import Outcome
from jaxrb._problem.simulator.derivatives import finding_derivatives
from jaxrb._problem.simulator.kernel import Compiling, Kernel, tracing
from jaxrb._problem.simulator.model import Model
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._problem.space import PolicySpace

Form = tuple[Any, ...]
_compiled_forms: set[Form] = set()


class HostSQP:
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
    def _form(self) -> Form:
        leaves, structure = jax.tree.flatten((self.model, self.tails))
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        return shapes, structure, self.space.size, self.space.dtype

    @functools.cached_property
    def _is_compiled(self) -> bool:
        return self._form in _compiled_forms

    @functools.cached_property
    def no_trial(self) -> Trial:
        """Its model is blank. Only compiled steps need that in full size."""
        size, dtype = self.space.size, self.space.dtype
        if self._is_compiled:
            return _no_trial(self._form)
        with in_numpy():
            risks = [LinearisedRisk.of_plane(xp.zeros(1 + size, dtype))] * len(self.tails)
            constraints = xp.zeros((self.model.constraint_count, 1 + size), dtype)
            return steps.no_trial(LocalModel(risks, constraints), float)

    def start_compiling(self, everything: bool) -> list[Compiling]:
        dtype, count = self.space.dtype, self.model.scenario_count
        samples = [np.zeros(count if x else 1, dtype) for x in self.model.sampled]
        risks, constraints = np.zeros(len(self.tails)), np.zeros(self.model.constraint_count)
        at = Outcome(self._width, risks, constraints, dict(enumerate(samples)))
        with finding_derivatives():
            started = [
                self._kernel(each).start_compiling(*self._arguments(each, at, self._width, False))
                for each in (self.passes if everything else self.passes[-1:])
            ]
            if not everything:
                return started
            started.append(self._tangents.start_compiling(*samples))
        _compiled_forms.add(self._form)
        self._is_compiled, self.no_trial = True, _no_trial(self._form)
        arguments = self._first_step(at, self.no_trial.model)
        return [*started, kernel_of(steps.propose, *arguments).start_compiling()]

    def warm_up(self, at: Outcome) -> None:
        self.propose(*self._first_step(at, self.linearise(at, np.ones(len(self.tails), bool))))

    def _first_step(self, at: Outcome, model: LocalModel) -> tuple[Any, ...]:
        """Arguments for `propose`."""
        goal = goal_of(at.values, np.ones(len(self.tails) + 1))
        state, room = self.begin(None, goal, at), np.zeros((2, self.space.size))
        return state, self.no_trial, model, goal, room

    def begin(self, memory: Memory | None, goal: Goal, here: Outcome) -> State:
        with in_numpy():
            blank = Memory.blank(self.space.size, len(self.tails), len(goal.targets), float)
            return steps.begin(memory or blank, goal, xp.asarray(here.values))

    def linearise(self, at: Outcome, is_modelled: Bool[Array | np.ndarray, " rules"]) -> LocalModel:
        risks, constraints = self.no_trial.model
        risks = list(risks)
        for each in self.passes:
            if each.is_common or is_modelled[each.rules[0]]:
                found = self._start(each, at, self._width)
                constraints = found.constraints if each.is_common else constraints
                for rule, risk in zip(each.rules, found.risks, strict=True):
                    risks[rule] = risk
        return jax.tree.map(np.asarray, LocalModel(risks, constraints))

    def propose(
        self,
        state: State,
        last: Trial,
        model: LocalModel,
        goal: Goal,
        room: Float[np.ndarray, "2 d"],
    ) -> tuple[State, Trial]:
        if self._is_compiled:
            return kernel_of(steps.propose, state, last, model, goal, room)()
        with in_numpy():
            return steps.propose(state, last, model, goal, xp.asarray(room))

    def judge(self, state: State, goal: Goal, trial: Trial, there: Outcome) -> State:
        with in_numpy():
            return steps.judge(state, goal, trial.step, trial.values, xp.asarray(there.values))

    def _kernel(self, each: Pass) -> Kernel:
        if each not in self._kernels:
            data, x64 = (self.model, self.tails), self.oracle.x64
            self._kernels[each] = Kernel(_linearised, data, x64, "the gradients", each=each)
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
        return Kernel(_tangents, self.model, self.oracle.x64, "the gradients")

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


def goal_of(targets: np.ndarray, weights: np.ndarray) -> Goal:
    with in_numpy():
        return Goal(xp.asarray(targets), xp.asarray(weights))


@functools.lru_cache(maxsize=64)
def _no_trial(form: Form) -> Trial:
    leaves, structure, size, dtype = form
    model, tails = structure.unflatten(leaves)
    with tracing(dtype == np.float64, "the gradients"):
        shapes = linearising.shapes_of(model, tails, size, dtype)
    with in_numpy():
        return steps.no_trial(shapes, float)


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
