"""Everything that depends on JAX's internals or on its version."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence, Set
from typing import Any, Protocol, Self, TypeAlias, TypeVar, cast

import jax
import jaxlib.version
import numpy as np
from jax.extend import core, source_info_util
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

Literal = core.Literal


# JAX's own classes differ between versions, and declare few types. These hold on all of them.
class Aval(Hashable, Protocol):
    shape: tuple[int, ...]
    ndim: int
    size: int
    dtype: np.dtype
    weak_type: bool

    def str_short(self) -> str: ...


class Atom(Protocol):
    """A variable, or a `Literal`."""

    aval: Aval


class Equation(Protocol):
    primitive: core.Primitive
    invars: list[Atom]
    outvars: list[Atom]
    params: dict[str, Any]
    effects: Set[object]
    source_info: source_info_util.SourceInfo
    ctx: Any

    def replace(self, **changes: object) -> Self: ...


class Jaxpr(Protocol):
    constvars: list[Atom]
    invars: list[Atom]
    outvars: list[Atom]
    eqns: list[Equation]
    debug_info: core.DebugInfo

    def replace(self, **changes: object) -> Self: ...


class TreeDef(Protocol):
    num_nodes: int

    def flatten_up_to(self, tree: PyTree) -> list[Any]: ...

    def unflatten(self, leaves: Iterable[object]) -> PyTree: ...


# With or without its constants. Only `opened` looks inside.
Closed = TypeVar("Closed")
T = TypeVar("T")

CUSTOM_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call"}
CALLS = {"jit", "closed_call", "remat2", "remat", *CUSTOM_DERIVATIVES}

Options: TypeAlias = tuple[tuple[str, Any], ...]
CPU_OPTIONS: dict[str, Any] = {
    # Batches already run side by side, and sharing out each small operation only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Small sums are faster when fused with their neighbours than in the YNNPACK library.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
if jax.__version_info__ >= (0, 12):
    # XLA stops at 256-bit vectors unless asked. Never ask JAX 0.10: it then miscompiles atan.
    CPU_OPTIONS["xla_cpu_prefer_vector_width"] = 512
else:
    # This pass removes optimization barriers before fusion, which is what they are there for.
    CPU_OPTIONS["xla_disable_hlo_passes"] += ",cse_barrier_expander"

# For code that no bound rests on. XLA's older emitters, where it has them, compile twice as fast.
SOONER: Options = (("xla_cpu_use_fusion_emitters", False),) * (jax.__version_info__ < (0, 11))


def compiled(lowered: jax.stages.Lowered, more: Options = ()) -> jax.stages.Compiled:
    """Compile with the options above, which only affect speed, if this XLA knows them."""
    if jax.default_backend() == "cpu":
        try:
            return lowered.compile(CPU_OPTIONS | dict(more))
        except jax.errors.JaxRuntimeError as error:
            # A loop so small that XLA makes it one kernel cannot hold a barrier.
            if "option" not in str(error) and "opt-barrier" not in str(error):
                raise
    return lowered.compile()


def lapack_can_deadlock() -> bool:
    return jaxlib.version.__version_info__ < (0, 11, 1) and jax.default_backend() == "cpu"


def is_jaxpr(value: object) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def opened(jaxpr: object) -> tuple[Jaxpr, list[Array]]:
    """A jaxpr and its constants, whether or not this JAX keeps them in one object."""
    return cast(Jaxpr, getattr(jaxpr, "jaxpr", jaxpr)), list(getattr(jaxpr, "consts", ()))


def rebuilt(
    jaxpr: Closed, equations: list[Equation], outputs: list[Atom], constants: list[Array]
) -> Closed:
    """A jaxpr of the same kind and inputs, with other contents."""
    new = opened(jaxpr)[0].replace(eqns=equations, outvars=outputs)
    return cast(Closed, core.ClosedJaxpr(_own(new), constants) if hasattr(jaxpr, "consts") else new)


def with_outputs(jaxpr: Jaxpr, outputs: list[Atom]) -> Jaxpr:
    return jaxpr.replace(outvars=outputs, debug_info=jaxpr.debug_info.with_unknown_names())


def followed_by(
    equation: Equation, primitive: core.Primitive, **parameters: object
) -> list[Equation]:
    """Two equations: this one, and an elementwise primitive that its only result goes through."""
    (result,) = equation.outvars
    raw = core.Var(cast(jax.core.ShapedArray, result.aval))
    second = equation.replace(
        invars=[raw], primitive=primitive, params=parameters, effects=core.no_effects
    )
    return [equation.replace(outvars=[raw]), second]


def as_call_of(equation: Equation, function: Callable[..., object]) -> Equation:
    """The equation as one of a function that traces to a single call, such as a jitted one."""
    traced = jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars))
    (call,) = opened(traced)[0].eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def as_plain_call(equation: Equation) -> Equation:
    """A call without its custom derivative."""
    return as_call_of(
        equation, jax.jit(core.jaxpr_as_fun(cast(core.ClosedJaxpr, called(equation))))
    )


def called(equation: Equation) -> core.ClosedJaxpr | None:
    """The jaxpr that an equation runs once on its operands, or None if it is no such call."""
    if equation.primitive.name not in CALLS:
        return None
    return equation.params.get("call_jaxpr") or equation.params["jaxpr"]


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """All equations, those of calls, branches and loops included."""
    for equation in jaxpr.eqns:
        yield from with_nested(equation)


def with_nested(equation: Equation) -> Iterator[Equation]:
    yield equation
    for value in equation.params.values():
        for inner in filter(is_jaxpr, value if isinstance(value, tuple) else [value]):
            yield from equations(opened(inner)[0])


def while_operands(equation: Equation, operands: list[T]) -> tuple[list[T], ...]:
    """The constants of a `while` loop's condition, those of its body, and its first carry."""
    middle = equation.params["cond_nconsts"]
    end = middle + equation.params["body_nconsts"]
    return operands[:middle], operands[middle:end], operands[end:]


def scan_layout(equation: Equation) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "ft_in" in equation.params:
        constants, carried, _ = equation.params["ft_in"].unpack()
        return len(constants), len(carried)
    return equation.params["num_consts"], equation.params["num_carry"]


def bind(equation: Equation, *operands: object) -> list[Array]:
    """Run one equation as it is, and as written at its place in the user's code."""
    primitive = equation.primitive
    with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def expanded(equation: Equation) -> core.ClosedJaxpr:
    """The plain operations behind a composite primitive, such as JAX 0.12's searchsorted."""
    primitive: Any = equation.primitive
    function = primitive.to_lojax if primitive.name == "call_hi_primitive" else primitive.impl
    shapes = [atom.aval for atom in equation.invars]
    return jax.make_jaxpr(lambda *x: function(*x, **equation.params))(*shapes)


def settings(equation: Equation) -> object:
    """Those that it was traced under, as far as they change its value."""
    context = equation.ctx
    return context.configs if hasattr(context, "configs") else context.threefry_partitionable


def is_unused(variable: Atom) -> bool:
    return isinstance(variable, core.DropVar)


def frames(equation: Equation) -> list[tuple[str, int]]:
    """The files and lines of the calls that made an equation, innermost first."""
    traceback = equation.source_info.traceback
    return [(frame.file_name, frame.line_num) for frame in traceback.frames] if traceback else []


def scopes(equation: Equation) -> list[str]:
    """The names of the scopes that an equation was made in, innermost first."""
    return [scope.name for scope in reversed(equation.source_info.name_stack.stack)]


def position(equation: Equation) -> tuple[int, ...]:
    """The same for equations that one place in the code has made, and quicker than `frames`."""
    traceback = equation.source_info.traceback
    return tuple(traceback.raw_frames()[1]) if traceback else (id(equation),)


def keep_outputs(jaxpr: Jaxpr, wanted: Sequence[bool]) -> tuple[Jaxpr, list[bool]]:
    """The jaxpr cut down to some outputs, with all its inputs, and which inputs still matter."""
    return _eliminated(jaxpr, wanted, True)[0], _eliminated(jaxpr, wanted, False)[1]


def without_unused(jaxpr: Jaxpr, fixed: Sequence[bool]) -> tuple[Jaxpr, list[bool]]:
    """The jaxpr less its dead code and its unused inputs, unless `fixed`; and which ones remain."""
    return _eliminated(jaxpr, [True] * len(jaxpr.outvars), fixed)


def _eliminated(
    jaxpr: Jaxpr, wanted: Sequence[bool], fixed: bool | Sequence[bool]
) -> tuple[Jaxpr, list[bool]]:
    smaller, used = partial_eval.dce_jaxpr(_own(jaxpr), wanted, instantiate=fixed)
    return cast(Jaxpr, smaller), used


def evaluate(jaxpr: Jaxpr, constants: Sequence[object], *arguments: object) -> list[Array]:
    return jax.core.eval_jaxpr(_own(jaxpr), constants, *arguments)


def _own(jaxpr: Jaxpr) -> core.Jaxpr:
    return cast(core.Jaxpr, jaxpr)
