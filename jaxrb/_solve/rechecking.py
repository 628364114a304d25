"""Whether what a stored search found still holds for the problem that it is resumed on."""

import jax.numpy as jnp
import numpy as np

from jaxrb._common.checks import InputError
from jaxrb._lipschitz.slopes import finite
from jaxrb._problem.problem import Problem
from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.partial_evaluation import draws_by_batch

# So many stored evaluations are repeated. Those of a black box are precious.
REPEATED, REPEATED_OF_BLACK_BOX = 16, 4
# Another machine or release may give a value that differs by so many eps.
ULPS = 1000


def repeat_evaluations(
    problem: Problem,
    points: np.ndarray,
    risks: np.ndarray,
    infeasibility: np.ndarray,
    best: int | None,
    action: str,
    seconds: float = np.inf,
    every: bool = False,
) -> int:
    """Refuse a simulator that has changed, and return how many evaluations that took.

    Each value is judged on its own scale.
    """
    if not len(points):
        return 0
    oracle, space = problem.oracle, problem.space
    stored, eps = np.column_stack([risks, infeasibility]), np.finfo(space.dtype).eps
    rows = _telling_rows(risks, best or 0, REPEATED if oracle.is_cheap else REPEATED_OF_BLACK_BOX)
    rows = np.arange(len(points)) if every else rows
    then, sizes = stored[rows], np.abs(finite(stored))
    # A value near zero may be a difference of larger ones: up to its rule's largest, or to one.
    floors = np.append(np.minimum(sizes[:, :-1].max(axis=0), 1), 1)
    allowed = ULPS * eps * np.maximum(sizes[rows], floors)
    batch = oracle.new_batch(points[rows])
    batch.seconds_left, batch.is_needed = seconds, True
    oracle.fill(batch)
    now = np.column_stack([batch.risks, batch.infeasibility])
    if oracle.is_cheap and not _are_close(now, then, allowed).all():
        # Rounding inside a simulator acts like a small shift of the policy.
        shifts = 16 * eps * np.random.default_rng(0).choice([-1, 1], points[rows].shape)
        shifted = np.column_stack(oracle.evaluate(space.snap(points[rows] * (1 + shifts))))
        with np.errstate(invalid="ignore"):
            allowed = np.maximum(allowed, 4 * np.median(finite(np.abs(shifted - now)), axis=0))
    same = _are_close(now, then, allowed).all(axis=1)
    if not same.all():
        row = int(np.argmin(same))
        raise InputError(
            f"cannot {action} a different problem; at policy {points[rows[row]]}, the risks and "
            f"the largest constraint were {then[row]} and are now {now[row]}"
            + ". A noisy function needs stochastic=True"
            * (not oracle.is_cheap)
        )
    return len(rows)


def _are_close(now: np.ndarray, then: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    return np.isclose(now, then, rtol=0, atol=allowed, equal_nan=True)


def _telling_rows(risks: np.ndarray, best: int, count: int) -> np.ndarray:
    """The best policy, and others spread over the distinct outcomes: a penalty is just one."""
    first = np.arange(min(len(risks), 4096))
    distinct = np.sort(np.unique(risks[first], axis=0, return_index=True)[1])
    candidates = distinct if len(distinct) >= count else first
    spread = np.linspace(0, len(candidates) - 1, count - 1).astype(int)
    return np.union1d(candidates[spread], [best])


def were_unsound(problem: Problem, versions: dict[str, str]) -> bool:
    """Whether the problem has something that the release which stored the search could misprove."""
    if versions["jaxrb"] != "0.1.0" or problem.oracle.white_box is None:
        return False
    programs = problem.oracle.white_box.traced.programs
    equations = [e for program in programs for e in compat.equations(program.graph.jaxpr)]
    return any(_was_misproved(equation, problem.space.dtype) for equation in equations)


def _was_misproved(equation: compat.Equation, dtype: np.dtype) -> bool:
    name, parameters = equation.primitive.name, equation.params
    kinds = {getattr(atom.aval, "dtype", dtype) for atom in equation.invars}
    floats = {kind for kind in kinds if jnp.issubdtype(kind, jnp.floating)}
    return (
        (name == "scatter" and parameters["update_jaxpr"] is not None)
        or (name == "scan" and parameters["unroll"] != 1)
        or (name == "jit" and parameters["name"] in ("_interp", "hypot") and len(floats) > 1)
        or (name in ("sub", "neg") and any(jnp.issubdtype(k, jnp.unsignedinteger) for k in kinds))
        or (name in ("select_n", "gather") and _has_wide_integers(equation))
        or draws_by_batch(equation)
    )


def _has_wide_integers(equation: compat.Equation) -> bool:
    return getattr(equation.outvars[0].aval, "dtype", None) in (np.int64, np.uint32, np.uint64)
