"""What a jaxpr's wiring says before it runs. These facts affect tightness, never soundness."""

import collections
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jaxrb.oracle import compat

# A loop's state gets symbols of its own only up to this size, since each slows every operation.
MAX_STATE_SYMBOLS = 8


def inputs_read(jaxpr: compat.Jaxpr) -> list[list[bool]]:
    """For each output, which inputs it depends on."""
    outputs = range(len(jaxpr.outvars))
    return [compat.keep_outputs(jaxpr, [i == j for j in outputs])[1] for i in outputs]


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, compat.Literal)]


def feedback(scan: compat.Equation) -> list[bool]:
    """Which carried floats drive the dynamics, unlike a running total or maximum."""
    body = compat.opened(scan.params["jaxpr"])[0]
    first, count = compat.scan_layout(scan)
    uses = collections.Counter(v for equation in body.eqns for v in _variables(equation.invars))
    reads = inputs_read(body)[:count]
    return [
        jnp.issubdtype(variable.aval.dtype, jnp.floating)
        and reads[i][first + i]
        and (uses[variable] > 1 or sum(read[first + i] for read in reads) > 1)
        for i, variable in enumerate(body.invars[first : first + count])
    ]


def state_symbols(jaxpr: compat.Jaxpr) -> int:
    """How many spare symbols the loops of a jaxpr can use."""
    most = 0
    for equation in compat.equations(jaxpr):
        if equation.primitive.name == "scan":
            carried = zip(equation.outvars, feedback(equation), strict=False)
            size = sum(variable.aval.size for variable, drives in carried if drives)
            most = max(most, size if size <= MAX_STATE_SYMBOLS else 0)
    return most


def final_extrema(jaxpr: compat.Jaxpr, final_outputs: Sequence[bool]) -> set[Any]:
    """Results of max and min that only go on, through more of the same, to final outputs."""
    outputs = list(zip(jaxpr.outvars, final_outputs, strict=True))
    needed = set(_variables([variable for variable, final in outputs if not final]))
    users: dict[Any, set[str]] = collections.defaultdict(set)
    final = set()
    for equation in reversed(jaxpr.eqns):
        name = equation.primitive.name
        result = equation.outvars[0] if name in ("max", "min") else None
        if result is not None and result not in needed and users[result] <= {name}:
            final.add(result)
            for variable in _variables(equation.invars):
                users[variable].add(name)
        else:
            needed.update(_variables(equation.invars))
    return final
