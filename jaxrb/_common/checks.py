"""Argument checks whose errors name the cause and the value."""

import difflib
import math
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any, SupportsInt, cast

import jax
import numpy as np
from jax.typing import DTypeLike

# Far above real use; beyond them a typo would exhaust memory or time instead of failing at once.
MAX_SCENARIOS = 10_000_000
MAX_STEPS = 10_000
MAX_RULES = 1_000
# By kind of file. The densest rulebook has 250,000 priorities, and fits with names of 48 letters.
MAX_CASE_BYTES = 2**20
MAX_RULEBOOK_BYTES = 32 * 2**20
MAX_CSV_BYTES = 256 * 2**20
MAX_POLICY_BYTES = 2**30
MAX_RESULT_HEADER_BYTES = 64 * 2**20
MAX_ARRAY_BYTES = 8 * 2**30


class InputError(ValueError):
    """Something the user passed in cannot be used."""


def finite_number(name: str, value: object, *, minimum: float = -math.inf) -> float:
    """`value` as a float, if it is a finite real number of at least `minimum`."""
    array = None
    if type(value) is int:
        # NumPy has no type for an integer of more than 64 bits.
        array = np.asarray(float(value) if value.bit_length() < 1024 else math.inf)
    elif isinstance(value, numbers.Real) or hasattr(value, "dtype"):
        array = None if np.ma.is_masked(value) else np.asarray(value)
    if array is None or array.shape != () or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(array):
        raise InputError(f"{name} must be finite, got {value}")
    if array < minimum:
        raise InputError(f"{name} must be at least {minimum:g}, got {value}")
    return float(array)


def whole_number(name: str, value: object, *, minimum: int = 0, maximum: float = math.inf) -> int:
    """`value` as an int, if it is a whole number within the limits."""
    if not finite_number(name, value, minimum=minimum).is_integer():
        raise InputError(f"{name} must be a whole number, got {value}")
    # By way of the float, a large seed would lose digits.
    whole = int(cast(SupportsInt, value))
    if whole > maximum:
        raise InputError(f"{name} must be at most {maximum:,}, got {whole:,}")
    return whole


def check_confidence(value: object) -> float:
    """`value` as a float, if it lies in (0.5, 1)."""
    confidence = finite_number("confidence", value)
    if not 0.5 < confidence < 1:
        raise InputError(f"confidence must lie in (0.5, 1), such as 0.95, got {value}")
    return confidence


def converted(name: str, array: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """The array in the working type, if no value wraps around or overflows there."""
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        result = array.astype(dtype)
    lost = result != array if array.dtype.kind in "iu" else np.isinf(result) & ~np.isinf(array)
    if lost.any():
        raise InputError(
            f"{name} holds {array[lost][0]}, which does not fit {result.dtype}; "
            'rescale it, or pass dtype="float64" to Problem'
        )
    return result


def one_of(kind: str, name: object, known: Iterable[str]) -> str:
    """`name`, if it is known; otherwise an error that suggests the nearest known name."""
    # A large rulebook asks half a million times.
    if isinstance(name, str) and isinstance(known, dict) and name in known:
        return name
    choices = list(known)
    if isinstance(name, str) and name in choices:
        return name
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(choices[:20])}"
    raise InputError(f"unknown {kind} {name!r}; {hint}")


def as_tuple(name: str, items: Any) -> tuple[Any, ...]:
    """`items` as a tuple; refuses text, which would fall into letters, and unordered sets."""
    scalar = not isinstance(items, Iterable) or getattr(items, "ndim", None) == 0
    if scalar or isinstance(items, str | bytes | Mapping | set | frozenset):
        raise InputError(f"{name} must be a list, got {items!r}")
    return tuple(items)


def common_length(arrays: Mapping[str, np.ndarray | jax.Array]) -> int:
    """The number of scenarios that named arrays hold along their first axis."""
    lengths = {}
    for name, array in arrays.items():
        if array.ndim == 0:
            raise InputError(f"scenario array {name} needs a leading axis, got the scalar {array}")
        lengths[array.shape[0]] = name
    if len(lengths) != 1:
        found = ", ".join(f"{name} has {length}" for length, name in lengths.items())
        raise InputError(f"scenario arrays must have one length: {found or 'there are none'}")
    return whole_number("the number of scenarios", *lengths, minimum=1, maximum=MAX_SCENARIOS)


def within_limit(what: object, size: int, limit: int, kind: str) -> None:
    """Refuse a file, or a part of one, that is too large to be of its `kind`."""
    if size > limit:
        raise InputError(f"{what} takes {size:,} bytes; the limit for {kind} is {limit:,}")


def writable_file(name: str, path: object) -> None:
    """Refuse a path now that could not be written after a long run."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be a file's path, got {path!r}")
    folder = os.path.dirname(os.path.abspath(path))
    if os.path.isdir(path) or not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"{name} {path} must be a file in a writable folder that exists")
