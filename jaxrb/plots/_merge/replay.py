"""Trajectories of the merge, as NumPy arrays to draw."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxrb import InputError, Problem
from jaxrb._common import checks
from jaxrb._common.types import Policy, Scenario
from jaxrb.driving._geometry.flatness import Motion
from jaxrb.driving._merge.simulator import MergeSimulator, Rollout
from jaxrb.plots._arguments import flat_policy, require

Output = TypeVar("Output")


class Replay:
    """One policy of a merge problem."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        require("problem", problem, Problem)
        simulator = getattr(problem, "violations", None)
        if not isinstance(simulator, MergeSimulator):
            raise InputError(f"this plot needs a problem from merge_problem, got {problem!r}")
        # Not public: its numbers as they were, whatever has been done to `violations` since.
        simulator = problem.simulator("this plot").simulation.violations.as_built()
        assert isinstance(simulator, MergeSimulator)
        self.problem, self.simulator, self.numbers = problem, simulator, simulator.numbers
        self.policy = flat_policy(problem, policy).astype(problem.space.dtype)

    def control_points(self) -> tuple[jax.Array, jax.Array]:
        return self._run(MergeSimulator.control_points)

    def motion(self) -> Motion:
        return self._run(MergeSimulator.motion)

    def worst_rollout(self, rule: str | None) -> tuple[Rollout, str]:
        """The scenario that violates a rule most, and a caption that says so.

        By default the rule is the highest one that tells the scenarios apart.
        """
        names = self.problem.rulebook.names
        candidates = names if rule is None else [checks.one_of("rule", rule, names)]
        for name in candidates:
            samples = self.problem.samples(self.policy[None], name)[0]
            if (weights := self.problem.probabilities) is not None:
                samples = np.where(weights > 0, samples, samples[weights > 0].min())
            if samples.min() < samples.max():
                break
        index = int(samples.argmax())
        scenario = jax.tree.map(lambda values: values[index], self.problem.scenarios)
        amount = f"{samples[index]:.3g} {self.problem.rulebook[name].unit}".rstrip()
        caption = f"Scenario {index}, the worst for {name} ({amount})"
        return self._run(MergeSimulator.rollout, scenario), caption

    def _run(self, method: Callable[..., Output], *arguments: Scenario) -> Output:
        dtype = self.policy.dtype
        inputs = jax.tree.map(
            lambda x: np.asarray(x, dtype), (self.simulator, self.policy, *arguments)
        )
        with jax.enable_x64(dtype == np.float64):
            return jax.tree.map(np.asarray, jax.jit(method)(*inputs))
