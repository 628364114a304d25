"""A simulator, a rulebook and a box of policies."""

import concurrent.futures
import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrb import checks
from jaxrb.checks import InputError
from jaxrb.oracle.batched import JaxOracle
from jaxrb.oracle.black_box import BlackBoxOracle
from jaxrb.oracle.model import scenario_arrays, trace_model
from jaxrb.rulebook import Rulebook
from jaxrb.space import PolicySpace, as_arrays

Names = str | Sequence[str] | None


class Problem:
    """What `solve` solves.

    Args:
        violations: `violations(policy, scenario)` in plain JAX, for one policy and one scenario.
            It returns a scalar for each rule, by name or in the rulebook's order. It is traced
            once, here. Arrays it closes over, or holds as an Equinox module, are data.
        rulebook: refined to a total order if it is not one; results follow that order.
        lower, upper: the box of policies, as arrays or pytrees of arrays.
        scenarios: a pytree with a leading axis. Without it, `scenario` is None.
        constraints: a policy is feasible where all of `constraints(policy)` are <= 0.
        initial: a policy to start from. It need not be feasible.
        dtype: "float32" or "float64"; by default, JAX's current precision.

    >>> import jaxrb as rb
    >>> rulebook = rb.Rulebook([rb.Rule("miss", rb.WorstCase())])
    >>> problem = rb.Problem(lambda x, target: {"miss": abs(x[0] - target)}, rulebook,
    ...                      lower=[0.0], upper=[4.0], scenarios=[1.0, 2.0])
    >>> problem.risks([[0.0], [1.5]]).tolist()
    [[2.0], [0.5]]
    """

    oracle: JaxOracle | BlackBoxOracle

    def __init__(
        self,
        violations: Callable[[Any, Any], Any],
        rulebook: Rulebook,
        *,
        lower: Any,
        upper: Any,
        scenarios: Any = None,
        constraints: Callable[[Any], Any] | None = None,
        initial: Any = None,
        dtype: Any = None,
    ) -> None:
        self._describe(violations, rulebook, lower, upper, constraints, initial, _precision(dtype))
        self.violations, self.scenarios = violations, as_arrays(scenarios)
        listed = [name for rule in rulebook for name in rule.sources]
        with jax.enable_x64(self.space.dtype == np.float64):
            model = trace_model(
                violations, self.rulebook.rules, listed, self.space, scenarios, constraints
            )
        self.oracle = JaxOracle(model, self.space)

    @classmethod
    def from_oracle(
        cls,
        fn: Callable[[Any], Any],
        rulebook: Rulebook,
        *,
        lower: Any,
        upper: Any,
        constraints: Callable[[Any], Any] | None = None,
        initial: Any = None,
        batched: bool = False,
        executor: concurrent.futures.Executor | None = None,
    ) -> "Problem":
        """A problem whose risks come from any deterministic Python function.

        `fn(policy)` gets NumPy arrays and returns the risks, by name or in the rulebook's order;
        the rules' risk measures are not applied again. With `batched`, it gets policies along a
        leading axis and returns (n, rules), or a column by name. Calls go through `executor` if
        there is one. `constraints` takes one policy and runs in this process.
        """
        if executor is not None and not isinstance(executor, concurrent.futures.Executor):
            raise InputError(
                f"executor must be a concurrent.futures.Executor, got {executor!r}; "
                "for Dask, pass client.get_executor()"
            )
        self = cls.__new__(cls)
        self._describe(fn, rulebook, lower, upper, constraints, initial, np.dtype(float))
        self.scenarios = None
        self.oracle = BlackBoxOracle(
            fn, self.rulebook.rules, rulebook.names, self.space, constraints, batched, executor
        )
        return self

    def _describe(
        self,
        function: Any,
        rulebook: Rulebook,
        lower: Any,
        upper: Any,
        constraints: Any,
        initial: Any,
        dtype: np.dtype,
    ) -> None:
        if not callable(function):
            raise InputError(f"the simulator must be a function, got {function!r}")
        if constraints is not None and not callable(constraints):
            raise InputError(f"constraints must be a function, got {constraints!r}")
        if not isinstance(rulebook, Rulebook):
            raise InputError(f"rulebook must be a Rulebook, got {rulebook!r}")
        self.listed_rulebook, self.rulebook = rulebook, rulebook.refine()
        self.space = PolicySpace(lower, upper, dtype)
        self.lower, self.upper = map(self.space.unflatten, (self.space.lower, self.space.upper))
        self.constraints = constraints
        self.initial = None
        if initial is not None:
            self.initial = self.space.unflatten(self.space.inside("initial", initial))
        # Costly facts about this problem, such as estimated constants, kept between solves.
        self.memo: dict[Any, Any] = {}

    def risks(self, policies: Any, rules: Names = None) -> np.ndarray:
        """The risks of any number of policies, (n, d) -> (n, rules).

        Naming some `rules` computes only what they need; a single name gives shape (n,).
        """
        indices = self._indices(rules)
        if isinstance(policies, jax.core.Tracer):
            values: Any = self.simulator("tracing through risks").model.risks(policies, indices)
        else:
            values = self._each(policies, lambda x: self.oracle.risks(x, indices), len(indices))
        return values[:, 0] if isinstance(rules, str) else values

    def gradients(self, policies: Any, rules: Names = None) -> np.ndarray:
        """The gradients of `risks`, (n, d) -> (n, rules, d); a single name gives (n, d)."""
        oracle, indices = self.simulator("gradients"), self._indices(rules)
        shape = len(indices), self.space.size
        values = self._each(policies, lambda x: oracle.gradients(x, indices), *shape)
        return values[:, 0] if isinstance(rules, str) else values

    def samples(self, policies: Any, rule: str) -> np.ndarray:
        """One rule's violation in every scenario, (n, d) -> (n, scenarios)."""
        oracle, (index,) = self.simulator("samples"), self._indices(rule)
        count = oracle.model.scenario_count
        values = self._each(policies, lambda x: oracle.samples(x, (index,))[index], count)
        return np.array(np.broadcast_to(values, (len(values), count)))

    def feasible(self, policies: Any) -> np.ndarray:
        """Whether each policy meets the constraints, (n, d) -> (n,)."""
        return self._each(policies, self.oracle.infeasibility) <= 0

    def replace(self, *, scenarios: Any = None, rulebook: Rulebook | None = None) -> "Problem":
        """This problem with other scenarios or another rulebook.

        Scenarios of the same shapes, and rulebooks that differ only in thresholds and constants,
        need no new trace.
        """
        oracle = self.simulator("replace")
        scenarios = self.scenarios if scenarios is None else scenarios
        rulebook = self.listed_rulebook if rulebook is None else rulebook
        with jax.enable_x64(oracle.x64):
            leaves, structure = scenario_arrays(scenarios, self.space.dtype)
        new = copy.copy(self)
        box = self.lower, self.upper, self.constraints, self.initial
        new._describe(self.violations, rulebook, *box, self.space.dtype)
        if (
            structure == jax.tree.structure(self.scenarios)
            and [(x.shape, x.dtype) for x in leaves]
            == [(x.shape, x.dtype) for x in oracle.model.scenarios]
            and _traced_part(new) == _traced_part(self)
        ):
            new.scenarios = as_arrays(scenarios)
            new.oracle = JaxOracle(dataclasses.replace(oracle.model, scenarios=leaves), new.space)
            return new
        return Problem(
            self.violations,
            rulebook,
            lower=self.lower,
            upper=self.upper,
            scenarios=scenarios,
            constraints=self.constraints,
            initial=self.initial,
            dtype=self.space.dtype,
        )

    def simulator(self, purpose: str) -> JaxOracle:
        """The JAX oracle, which a black box does not have."""
        if not isinstance(self.oracle, JaxOracle):
            raise InputError(f"{purpose} needs a JAX simulator, but this problem is a black box")
        return self.oracle

    def __repr__(self) -> str:
        kind = "black box"
        if isinstance(self.oracle, JaxOracle):
            kind = f"{self.oracle.model.scenario_count} scenarios, {self.space.dtype}"
        return f"Problem({self.space.size} variables, {kind}: {' > '.join(self.rulebook.names)})"

    def _indices(self, rules: Names) -> tuple[int, ...]:
        names = self.rulebook.names
        chosen = names if rules is None else [rules] if isinstance(rules, str) else rules
        if not chosen:
            raise InputError(f"rules must name at least one rule, got {rules!r}")
        return tuple(names.index(checks.one_of("rule", name, names)) for name in chosen)

    def _each(self, policies: Any, compute: Callable[..., np.ndarray], *shape: int) -> np.ndarray:
        rows = self.space.rows(policies)
        return compute(rows) if len(rows) else np.empty((0, *shape), self.space.dtype)


def _traced_part(problem: Problem) -> list[Any]:
    rules = problem.rulebook.rules
    measures = [
        id(rule.risk) if jax.tree.leaves(eqx.filter(rule.risk, eqx.is_array)) else rule.risk
        for rule in rules
    ]
    return [problem.listed_rulebook.names, measures, [(r.sources, r.weights) for r in rules]]


def _precision(dtype: Any) -> np.dtype:
    if dtype is None:
        return np.dtype(jax.dtypes.canonicalize_dtype(float))
    name = np.dtype(dtype).name if isinstance(dtype, type | np.dtype) else dtype
    return np.dtype(checks.one_of("dtype", name, ("float32", "float64")))
