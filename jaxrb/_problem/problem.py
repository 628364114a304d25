"""A simulator, a rulebook and a box of policies."""

import concurrent.futures
import copy
import pickle
from collections.abc import Callable, Sequence
from types import MethodType
from typing import Literal, Protocol, TypeAlias, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from numpy.typing import DTypeLike

from jaxrb._common import checks, labels
from jaxrb._common.checks import InputError
from jaxrb._common.types import ByRule, Constraints, Policies, Policy, Scenarios, Simulator
from jaxrb._problem import outputs
from jaxrb._problem.black_box.oracle import BlackBoxOracle
from jaxrb._problem.distributions.distribution import PILOT_DRAWS, Distribution
from jaxrb._problem.distributions.sampler import Sampler, SamplerFunction
from jaxrb._problem.distributions.seeds import NoisyFunction, Seeds
from jaxrb._problem.distributions.simulated import Record
from jaxrb._problem.oracle import Oracle
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._problem.simulator.pickling import Pickled
from jaxrb._problem.simulator.scenarios import ScenarioSet
from jaxrb._problem.simulator.simulation import Simulation
from jaxrb._problem.space import PolicySpace
from jaxrb._rules.rulebook import Rulebook

Names: TypeAlias = str | Sequence[str] | None
Probabilities: TypeAlias = Float[ArrayLike, " scenarios"] | Sequence[float]


class Identity:
    """Shared by problems that differ only in their start. Tools key their caches by it."""


class Compiler(Protocol):
    def __call__(
        self,
        problem: "Problem",
        bounds: bool | str,
        confidence: float | None,
        progress: bool | None,
    ) -> None: ...


# What `Problem.compile` runs. The solver knows what it will need, and adds itself here.
compilers: list[Compiler] = []


class Problem:
    """What `solve` solves. It is a snapshot: nothing that changes after it is built affects it.

    Args:
        violations: `violations(policy, scenario)` in plain JAX, for one policy and one scenario.
            It returns a scalar for each rule, by name or in the rulebook's order. It is traced
            once, here. Arrays it closes over, or holds as an Equinox module, are copied as data.
        rulebook: refined to a total order if it is not one; results follow that order.
        lower, upper: the box of policies, as arrays or pytrees of arrays.
        scenarios: a pytree with a leading axis. Without it, `scenario` is None.
        constraints: a policy is feasible where all of `constraints(policy)` are <= 0.
        initial: a policy to start from. It need not be feasible.
        dtype: "float32" or "float64"; by default, JAX's current precision.
        probabilities: a weight for each scenario. They are scaled to a sum of one.
        integers: flags, shaped like the bounds, of the variables that are whole numbers.
        sampler: in place of `scenarios`, `sampler(key)` draws one scenario from a JAX key, or a
            `Weighted` one. `solve` then certifies the true risk, and draws as many as it needs.
            The problem's own methods, such as `risks`, answer for 256 fixed draws.
        draws: the same from a record of independent draws, shaped like `scenarios`.

    >>> import jaxrb as rb
    >>> rulebook = rb.Rulebook([rb.Rule("miss", rb.WorstCase())])
    >>> problem = rb.Problem(lambda x, target: {"miss": abs(x[0] - target)}, rulebook,
    ...                      lower=[0.0], upper=[4.0], scenarios=[1.0, 2.0])
    >>> problem.risks([[0.0], [1.5]]).tolist()
    [[2.0], [0.5]]
    """

    oracle: Oracle
    distribution: Distribution | None = None
    """If certificates are about the true risk: where further draws come from."""

    def __init__(
        self,
        violations: Simulator,
        rulebook: Rulebook,
        *,
        lower: Policy,
        upper: Policy,
        scenarios: Scenarios | None = None,
        constraints: Constraints | None = None,
        initial: Policy | None = None,
        dtype: DTypeLike | None = None,
        probabilities: Probabilities | None = None,
        integers: Policy | None = None,
        sampler: SamplerFunction | None = None,
        draws: Scenarios | None = None,
    ) -> None:
        space = PolicySpace(lower, upper, _precision(dtype), integers)
        self._describe(violations, rulebook, space, constraints, initial)
        self.violations = violations
        scenarios, probabilities = self._set_source(scenarios, probabilities, sampler, draws)

        def simulation(scenarios: Scenarios) -> Simulation:
            rules, listed = self.rulebook.rules, outputs.binding_of(rulebook)
            copied = ScenarioSet(scenarios, self.space.dtype, probabilities)
            return Simulation.of(violations, constraints, self.space, rules, listed, copied)

        try:
            self.oracle = JaxOracle(simulation(scenarios))
        except (TypeError, IndexError) as error:
            # A simulator gets a DataFrame's row as a vector, unless it asks for columns by name.
            if not (labels.is_frame(scenarios) and "string index" in str(error)):
                raise
            self.oracle = JaxOracle(simulation(labels.as_mapping("scenarios", scenarios)))
        self._check_distribution()

    @classmethod
    def from_oracle(
        cls,
        fn: Callable[[Policy], ByRule] | NoisyFunction,
        rulebook: Rulebook,
        *,
        lower: Policy,
        upper: Policy,
        constraints: Constraints | None = None,
        initial: Policy | None = None,
        batched: bool = False,
        executor: concurrent.futures.Executor | None = None,
        integers: Policy | None = None,
        stochastic: bool = False,
    ) -> "Problem":
        """A problem whose risks come from any Python function.

        `fn(policy)` gets NumPy arrays and returns the risks, by name or in the rulebook's order;
        the rules' risk measures are not applied again. With `batched`, it gets policies along a
        leading axis and returns (n, rules), or a column by name. Calls go through `executor` if
        there is one. `constraints` takes one policy and runs in this process.

        A noisy function needs `stochastic=True`. Then `fn(policy, seeds)` returns each rule's
        violation for each of an array of whole numbers, from which it takes all its randomness.
        The measures are applied to those, and `solve` certifies the true risk. With `batched`,
        a rule's violations are (n, seeds).
        """
        if executor is not None and not isinstance(executor, concurrent.futures.Executor):
            raise InputError(
                f"executor must be a concurrent.futures.Executor, got {executor!r}; "
                "for Dask, pass client.get_executor()"
            )
        self = cls.__new__(cls)
        space = PolicySpace(lower, upper, np.dtype(float), integers)
        self._describe(fn, rulebook, space, constraints, initial)
        function = cast(Callable[[Policy], ByRule], fn)
        self.oracle = BlackBoxOracle(
            function, self.rulebook.rules, rulebook.names, space, constraints, batched, executor
        )
        if stochastic:
            listed = outputs.binding_of(rulebook)
            self.distribution = Seeds(cast(NoisyFunction, fn), listed, batched)
            self._replace_rulebook(rulebook)
        return self

    def _describe(
        self,
        function: object,
        rulebook: Rulebook,
        space: PolicySpace,
        constraints: Constraints | None,
        initial: Policy | None,
    ) -> None:
        _require_function("the simulator", function)
        if constraints is not None:
            _require_function("constraints", constraints)
        self._set_rulebook(rulebook)
        self.space, self.constraints, self.identity = space, constraints, Identity()
        self.start = None if initial is None else self.space.inside("initial", initial)

    def _set_source(
        self,
        scenarios: Scenarios | None,
        probabilities: Probabilities | None,
        sampler: SamplerFunction | None,
        draws: Scenarios | None,
    ) -> tuple[Scenarios | None, Probabilities | None]:
        """Returns the scenarios and probabilities of the problem's own oracle."""
        sources = {"scenarios": scenarios, "sampler": sampler, "draws": draws}
        given = [name for name, source in sources.items() if source is not None]
        if len(given) > 1:
            raise InputError(f"pass one of scenarios, sampler and draws, got {' and '.join(given)}")
        if scenarios is not None:
            self.distribution = None
        elif probabilities is not None and (given or self.distribution):
            raise InputError(
                "probabilities are for scenarios=. Draws are equally likely, "
                "unless a sampler returns Weighted(scenario, ratio)"
            )
        elif sampler is not None:
            self.distribution = checked = Sampler(sampler, self.space.dtype)
            return checked.pilot()
        elif draws is not None:
            self.distribution, scenarios = Record(), draws
        return scenarios, probabilities

    def _check_distribution(self) -> None:
        if self.distribution is not None:
            self.distribution.check(self.oracle, self.rulebook.rules)

    def _set_rulebook(self, rulebook: Rulebook) -> None:
        if not isinstance(rulebook, Rulebook):
            raise InputError(f"rulebook must be a Rulebook, got {rulebook!r}")
        self.listed_rulebook, self.rulebook = rulebook, rulebook.refine()

    @property
    def lower(self) -> Policy:
        """A copy, as are `upper`, `initial` and `scenarios`."""
        return self.space.as_policy(self.space.lower)

    @property
    def upper(self) -> Policy:
        return self.space.as_policy(self.space.upper)

    @property
    def initial(self) -> Policy | None:
        return None if self.start is None else self.space.as_policy(self.start)

    @property
    def scenarios(self) -> Scenarios | None:
        simulator = self.oracle.white_box
        return simulator.simulation.scenarios.as_given() if simulator else None

    @property
    def probabilities(self) -> Float[np.ndarray, " scenarios"] | None:
        """They add up to one. None if none were given.

        If this very array comes back with the same scenarios in another order, it follows them.
        """
        simulator = self.oracle.white_box
        weights = simulator.simulation.scenarios.weights if simulator else None
        return None if weights is None else weights.as_array()

    def risks(self, policies: Policies, rules: Names = None) -> Float[np.ndarray, "n *rules"]:
        """The risks of any number of policies, (n, d) -> (n, rules).

        Naming some `rules` computes only what they need, until `compile` has been called. A single
        name gives shape (n,).
        """
        indices = self._indices(rules)
        if isinstance(policies, jax.core.Tracer):
            model = self.simulator("tracing through risks").for_gradients
            values = cast(np.ndarray, model.risks(policies, indices))
        else:
            values = self._each(policies, lambda x: self.oracle.risks(x, indices), len(indices))
        return values[:, 0] if isinstance(rules, str) else values

    def gradients(self, policies: Policies, rules: Names = None) -> Float[np.ndarray, "n *rules d"]:
        """The gradients of `risks`, (n, d) -> (n, rules, d); a single name gives (n, d)."""
        oracle, indices = self.simulator("gradients"), self._indices(rules)
        shape = len(indices), self.space.size
        values = self._each(policies, lambda x: oracle.gradients(x, indices), *shape)
        return values[:, 0] if isinstance(rules, str) else values

    def samples(self, policies: Policies, rule: str) -> Float[np.ndarray, "n scenarios"]:
        """One rule's violation in every scenario, (n, d) -> (n, scenarios)."""
        oracle, (index,) = self.simulator("samples"), self._indices(rule)
        count, probabilities = oracle.traced.scenario_count, self.probabilities
        if probabilities is not None and not probabilities.all():
            # The oracle has other scenarios in the place of those that cannot happen.
            alike = self.variant(oracle, self.listed_rulebook)
            return alike.replace(probabilities=np.ones(count)).samples(policies, rule)
        values = self._each(policies, lambda x: oracle.samples(x, (index,))[index], count)
        return np.array(np.broadcast_to(values, (len(values), count)))

    def feasible(self, policies: Policies) -> Bool[np.ndarray, " n"]:
        """Whether each policy meets the constraints, (n, d) -> (n,)."""
        return self._each(policies, self.oracle.infeasibility) <= 0

    def replace(
        self,
        *,
        scenarios: Scenarios | None = None,
        rulebook: Rulebook | None = None,
        initial: Policy | None = None,
        violations: Simulator | None = None,
        constraints: Constraints | None = None,
        lower: Policy | None = None,
        upper: Policy | None = None,
        probabilities: Probabilities | None = None,
        sampler: SamplerFunction | None = None,
        draws: Scenarios | None = None,
    ) -> "Problem":
        """This problem with some of its arguments changed.

        Any of `scenarios`, `sampler` and `draws` takes the place of the one that it had.
        A black box takes a start, a box, and a rulebook of some or all of its rules.
        No compiling is needed for a start, a box, scenarios or probabilities of the same shapes, a
        rulebook that differs only in its numbers, or an Equinox module with other array values.
        Constraints that are a method of the simulator follow it. If the box moves away from the
        old `initial`, the start is the nearest policy in it.

        A sequence of outputs keeps the names that it was first given, in whatever order a new
        rulebook lists them. Only another simulator that comes with a rulebook is bound anew.
        """
        new, is_moved = copy.copy(self), lower is not None or upper is not None
        if is_moved:
            new.space = self.space.moved(lower, upper)
            if self.start is not None:
                new.start = new.space.snap(self.start)
        if initial is not None:
            new.start = new.space.inside("initial", initial)
        scenarios, probabilities = new._set_source(scenarios, probabilities, sampler, draws)
        is_listed = self.distribution is None and new.distribution is None
        if is_listed and scenarios is not None and probabilities is None and self._has_weights:
            raise InputError(
                "this problem's scenarios have probabilities, so new ones need probabilities= too: "
                "their own, or problem.probabilities to keep those"
            )
        if any(part is not None for part in (scenarios, probabilities, violations, constraints)):
            new._replace_simulation(scenarios, probabilities, rulebook, violations, constraints)
        elif rulebook is not None:
            new._replace_rulebook(rulebook)
        if is_moved or new.oracle is not self.oracle:
            new.identity = Identity()
            new._check_distribution()
        return new

    def variant(self, oracle: Oracle, rulebook: Rulebook) -> "Problem":
        """The same policies under an oracle that is taken as it is, with no draws behind it."""
        new = copy.copy(self)
        new._set_rulebook(rulebook)
        new.oracle, new.distribution = oracle, None
        new.identity = self.identity if oracle is self.oracle else Identity()
        return new

    @property
    def _has_weights(self) -> bool:
        simulator = self.oracle.white_box
        return simulator is not None and simulator.simulation.scenarios.weights is not None

    def _replace_rulebook(self, rulebook: Rulebook) -> None:
        if isinstance(self.distribution, Seeds):
            self._set_rulebook(rulebook)
            rules = self.rulebook.rules
            self.oracle = self.distribution.oracle_on(self.oracle, rules, None, PILOT_DRAWS)
        elif isinstance(self.oracle, BlackBoxOracle):
            self._set_rulebook(rulebook)
            self.oracle = self.oracle.for_rules(self.rulebook.names)
        else:
            self._replace_simulation(None, None, rulebook, None, None)

    def _replace_simulation(
        self,
        scenarios: Scenarios | None,
        probabilities: Probabilities | None,
        rulebook: Rulebook | None,
        violations: Simulator | None,
        constraints: Constraints | None,
    ) -> None:
        oracle = self.simulator("replacing more than the start, box and rulebook")
        old, earlier = oracle.simulation, self.listed_rulebook
        if rulebook is not None:
            self._set_rulebook(rulebook)
        listed = self._binding(old, None if rulebook is None else earlier, violations)
        if violations is not None:
            _require_function("violations", violations)
            if constraints is None:
                constraints = _same_method(self.constraints, self.violations, violations)
            self.violations = violations
        if constraints is not None:
            _require_function("constraints", constraints)
            self.constraints = constraints
        copied = old.scenarios
        if scenarios is not None or probabilities is not None:
            copied = copied.others(scenarios, probabilities)
        rules = self.rulebook.rules
        self.oracle = oracle.replaced(old.replaced(rules, listed, copied, violations, constraints))

    def _binding(
        self, old: Simulation, earlier: Rulebook | None, simulator: Simulator | None
    ) -> Sequence[str]:
        """The names of a sequence of outputs. `earlier` is the rulebook that was replaced."""
        binding, rulebook = old.signature.listed, self.listed_rulebook
        if not old.violations.program.by_position:
            return outputs.binding_of(rulebook)
        if earlier is None:
            return binding
        is_same = simulator is None or simulator is self.violations
        if is_same or old.violations.is_alike(simulator):
            return outputs.with_renames(binding, earlier, rulebook)
        return outputs.for_another_simulator(binding, earlier, rulebook)

    def compile(
        self,
        *,
        bounds: bool | Literal["lipschitz"] = True,
        confidence: float | None = None,
        progress: bool | None = None,
    ) -> "Problem":
        """Do all compiling now, and return this problem.

        No later `solve` with such bounds compiles, nor any question about policies, on it or on a
        `replace` that needs no compiling. A search for the true risk still compiles for each new
        number of draws.

        Args:
            bounds: True compiles for proofs, and for Lipschitz bounds of what cannot be proved.
                "lipschitz" is for `solve(bounds="lipschitz")` and the paper's methods, and False
                for `solve(bounds="none")`.
            confidence: compile for `solve` with this `confidence`, in place of none.
            progress: say what is being compiled. By default, in terminals and notebooks.
        """
        for compiler in compilers:
            compiler(self, bounds, confidence, progress)
        return self

    def simulator(self, purpose: str) -> JaxOracle:
        """The JAX oracle, which a black box does not have."""
        if self.oracle.white_box is None:
            raise InputError(f"{purpose} needs a JAX simulator, but this problem is a black box")
        return self.oracle.white_box

    def __copy__(self) -> "Problem":
        new = object.__new__(type(self))
        vars(new).update(vars(self))
        return new

    def __deepcopy__(self, memo: dict[int, object]) -> "Problem":
        # Nothing in a problem changes, so copies may share it all, compiled code included.
        return copy.copy(self)

    def __getstate__(self) -> Pickled:
        try:
            return Pickled(vars(self))
        except Exception as error:
            raise pickle.PicklingError(
                f"a function of {self!r} holds something that cannot be pickled: {error}"
            ) from error

    def __setstate__(self, state: Pickled) -> None:
        vars(self).update(state.load())

    def __repr__(self) -> str:
        names = " > ".join(self.rulebook.names)
        source = self.distribution.describe(self.oracle) if self.distribution else self.oracle
        return f"Problem({self.space.size} variables, {source}: {names})"

    def _indices(self, rules: Names) -> tuple[int, ...]:
        names = self.rulebook.names
        chosen = names if rules is None else [rules] if isinstance(rules, str) else rules
        if not chosen:
            raise InputError(f"rules must name at least one rule, got {rules!r}")
        return tuple(names.index(checks.one_of("rule", name, names)) for name in chosen)

    def _each(
        self, policies: Policies, compute: Callable[..., np.ndarray], *shape: int
    ) -> np.ndarray:
        rows = self.space.rows(policies)
        return compute(rows) if len(rows) else np.empty((0, *shape), self.space.dtype)


def _require_function(name: str, value: object) -> None:
    if not callable(value):
        raise InputError(f"{name} must be a function, got {value!r}")


def _same_method(method: Constraints | None, old: Simulator, new: Simulator) -> Constraints | None:
    """If this is a method of the old simulator, that of the new one; else None."""
    if getattr(method, "__self__", None) is not old:
        return None
    name = cast(MethodType, method).__func__.__name__
    if not hasattr(new, name):
        raise InputError(
            f"the constraints are the old simulator's method {name!r}, which {new!r} does not "
            "have; pass constraints= too"
        )
    return getattr(new, name)


def _precision(dtype: DTypeLike | None) -> np.dtype:
    if dtype is None:
        return np.dtype(jax.dtypes.canonicalize_dtype(float))
    name = np.dtype(dtype).name if isinstance(dtype, type | np.dtype) else dtype
    return np.dtype(checks.one_of("dtype", name, ("float32", "float64")))
