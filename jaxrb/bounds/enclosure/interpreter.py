"""The walk over a jaxpr, with its calls, branches and loops."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrb.bounds.enclosure import arithmetic, discrete, flow, idioms, primitives
from jaxrb.bounds.enclosure.forms import (
    SYMBOLS,
    Form,
    UnsupportedOperation,
    eps,
    is_abstract,
    lift,
    symbol_sum,
    tight,
)
from jaxrb.bounds.enclosure.pieces import Pieces
from jaxrb.oracle import compat

CALLS = {"jit", "closed_call", "remat2", "remat", "custom_jvp_call", "custom_vjp_call"}
PRINTS = {"debug_print", "debug_callback"}
# A running maximum over more steps than this does not keep its pieces.
MAX_PIECES = 1024
FINAL: dict[str, Any] = {"max": arithmetic.final_maximum, "min": arithmetic.final_minimum}


class Interpreter:
    """Runs under a `vmap` named SYMBOLS, of which the last `spare` symbols are free for loops."""

    def __init__(self, spare: int) -> None:
        self.spare = spare
        self.pieces = Pieces()

    def run(
        self,
        jaxpr: compat.Jaxpr,
        constants: Sequence[Any],
        arguments: Sequence[Any],
        final_outputs: Sequence[bool] | None = None,
    ) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
        final = flow.final_extrema(jaxpr, final_outputs or [False] * len(jaxpr.outvars))

        def read(atom: Any) -> Any:
            if isinstance(atom, compat.Literal):
                return jnp.asarray(atom.val, atom.aval.dtype)
            return values[atom]

        def identity(atom: Any) -> Hashable:
            if not isinstance(atom, compat.Literal):
                return id(values[atom])
            if atom.aval.shape or jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.extended):
                return id(atom)
            return atom.aval.dtype, np.array(atom.val).tobytes()

        # A repeated expression gives the same object, which shows that x[0] * x[0] is a square.
        seen: dict[Hashable, list[Any]] = {}
        for equation in jaxpr.eqns:
            is_final = any(variable in final for variable in equation.outvars)
            inputs = tuple(map(identity, equation.invars))
            key = equation.primitive, tuple(equation.params.items()), inputs, is_final
            if equation.effects or key not in seen:
                seen[key] = self._step(equation, [read(atom) for atom in equation.invars], is_final)
            values.update(zip(equation.outvars, seen[key], strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _step(self, equation: compat.Equation, operands: list[Any], is_final: bool) -> list[Any]:
        name = equation.primitive.name
        if name in PRINTS:
            return []
        if not any(map(is_abstract, operands)):
            return compat.bind(equation, *operands)
        if any(isinstance(operand, jax.Ref) for operand in operands):
            raise UnsupportedOperation(f"{name} with a mutable array")
        if not equation.outvars:
            return []
        try:
            if is_final and isinstance(lift(operands[0]), Form):
                results = [FINAL[name](*operands)]
            else:
                results = self._equation(equation, operands)
            self.pieces.follow(name, operands, results)
        except UnsupportedOperation:
            raise
        except Exception as error:
            # A variant that its rule did not foresee must still let the search fall back.
            raise UnsupportedOperation(f"{name}, as it is used here ({error!r:.200})") from error
        # An empty array cannot depend on the policy, so no rule ever sees one.
        return [x.lo if is_abstract(x) and not x.lo.size else x for x in results]

    def _call(self, jaxpr: Any, arguments: Sequence[Any]) -> list[Any]:
        return self.run(*compat.opened(jaxpr), arguments)

    def _equation(self, equation: compat.Equation, operands: list[Any]) -> list[Any]:
        name, parameters = equation.primitive.name, equation.params
        if rule := idioms.recognise(equation, operands):
            return [rule(*operands)]
        if name == "custom_linear_solve":
            lengths = parameters["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            arguments = [*operands[first : first + lengths.solve], *operands[sum(lengths) :]]
            return self._call(parameters["jaxprs"].solve, arguments)
        if name == "call_hi_primitive":
            return self._call(compat.expanded(equation), operands)
        if name in CALLS:
            return self._call(parameters.get("call_jaxpr") or parameters["jaxpr"], operands)
        if name == "cond":
            index, *arguments = operands
            branches = [self._call(branch, arguments) for branch in parameters["branches"]]
            return [_one_of(index, cases) for cases in zip(*branches, strict=True)]
        if name == "scan":
            return self._scan(equation, operands)
        if name == "while":
            return self._while(equation, operands)
        return primitives.apply(equation, operands)

    def _scan(self, equation: compat.Equation, operands: list[Any]) -> list[Any]:
        body, body_constants = compat.opened(equation.params["jaxpr"])
        first, count = compat.scan_layout(equation)
        start, abstract = _carried(body, operands, first, count)
        drives = [a and b for a, b in zip(flow.feedback(equation), abstract, strict=True)]
        size = sum(form.lo.size for form, yes in zip(start, drives, strict=True) if yes)
        renews = 0 < size <= self.spare
        inner = Interpreter(self.spare - size if renews else self.spare)
        final = [not yes for yes in drives] + [False] * (len(body.outvars) - count)
        # An outer loop takes the lower spare symbols, and leaves the higher ones to inner loops.
        first_symbol = jax.lax.axis_size(SYMBOLS) - self.spare

        sides: dict[int, int] = {}

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
            if renews:
                carry = _name_errors(carry, drives, first_symbol)
            results = inner.run(body, body_constants, [*operands[:first], *carry, *row], final)
            pieces = {}
            for i in range(count if equation.params["length"] <= MAX_PIECES else 0):
                if found := inner.pieces.accumulated(carry[i], results[i]):
                    sides[i], pieces[i] = found
            if renews:
                results = [_lump_errors(result, first_symbol) for result in results]
                pieces = {i: _lump_errors(part, first_symbol) for i, part in pieces.items()}
            return _lifted(results[:count], abstract), (results[count:], pieces)

        rows = operands[first + count :]
        options = {key: equation.params[key] for key in ("length", "reverse")}
        end, (stacked, pieces) = jax.lax.scan(step, start, rows, **options)
        for i, parts in pieces.items():
            self.pieces.add(end[i], sides[i], [parts])
        return [*end, *stacked]

    def _while(self, equation: compat.Equation, operands: list[Any]) -> list[Any]:
        parameters = equation.params
        skip, first = parameters["cond_nconsts"], parameters["body_nconsts"]
        body = compat.opened(parameters["body_jaxpr"])[0]
        start, abstract = _carried(body, operands[skip:], first, len(body.outvars))

        def goes_on(carry: list[Any]) -> Any:
            (answer,) = self._call(parameters["cond_jaxpr"], [*operands[:skip], *carry])
            if is_abstract(answer):
                raise UnsupportedOperation("while, with a condition that depends on the policy")
            return answer

        def step(carry: list[Any]) -> list[Any]:
            results = self._call(parameters["body_jaxpr"], [*operands[skip : skip + first], *carry])
            return _lifted(results, abstract)

        return jax.lax.while_loop(goes_on, step, start)


def _one_of(index: Any, cases: Sequence[Any]) -> Any:
    if any(map(is_abstract, [index, *cases])):
        return discrete.select_case(index, *cases)
    return jax.lax.select_n(index, *cases)


def _carried(
    body: compat.Jaxpr, operands: Sequence[Any], first: int, count: int
) -> tuple[list[Any], list[bool]]:
    """A loop's first carry, and which parts of it come to depend on the policy."""
    abstract = [is_abstract(operand) for operand in operands]
    reads = flow.inputs_read(body)[:count]
    for _ in range(count):
        for i, read in enumerate(reads):
            abstract[first + i] |= any(a and b for a, b in zip(abstract, read, strict=True))
    flags = abstract[first : first + count]
    return _lifted(operands[first : first + count], flags), flags


def _lifted(values: Sequence[Any], abstract: Sequence[bool]) -> list[Any]:
    if any(is_abstract(value) and not yes for value, yes in zip(values, abstract, strict=True)):
        raise UnsupportedOperation("a loop whose state depends on the policy through a nested call")
    return [lift(value) if yes else value for value, yes in zip(values, abstract, strict=True)]


def _name_errors(carry: list[Any], drives: Sequence[bool], symbol: int) -> list[Any]:
    """Give each state's error a symbol for one step, so that negative feedback shrinks it."""
    named = []
    for form, yes in zip(carry, drives, strict=True):
        if yes:
            own = symbol + jnp.arange(form.lo.size, dtype=jnp.int32).reshape(form.lo.shape)
            symbol += form.lo.size
            form = form._replace(
                slope=jnp.where(jax.lax.axis_index(SYMBOLS) == own, form.error, form.slope),
                error=jnp.zeros_like(form.error),
                spread=(form.spread + form.error) * (1 + 2 * eps(form.lo)),
            )
        named.append(form)
    return named


def _lump_errors(value: Any, first_symbol: int) -> Any:
    """Free the symbols of `_name_errors` again."""
    if not isinstance(value, Form):
        return value
    borrowed = jax.lax.axis_index(SYMBOLS) >= first_symbol
    error = value.error + symbol_sum(jnp.where(borrowed, jnp.abs(value.slope), 0))
    slope = jnp.where(borrowed, 0, value.slope)
    return tight(value._replace(slope=slope, error=error * (1 + 2 * eps(error))))
