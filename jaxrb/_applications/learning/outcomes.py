"""Reading a table of outcomes, with a column for each rule."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrb import InputError, Rulebook
from jaxrb._common import checks, labels

Numbers: TypeAlias = Float[ArrayLike, " _"] | Sequence[float]
Outcomes: TypeAlias = Float[ArrayLike, "n rules"] | Sequence[Numbers] | Mapping[str, Numbers]
"""In listing order, or columns by name. A DataFrame is either."""


def by_rule(name: str, outcomes: Outcomes, rulebook: Rulebook) -> dict[str, np.ndarray]:
    """Finite columns. A DataFrame may have others."""
    if not isinstance(rulebook, Rulebook):
        raise InputError(f"rulebook must be a Rulebook, got {rulebook!r}")
    if labels.is_frame(outcomes) and labels.are_names(labels.axes_of(outcomes)[-1]):
        columns = labels.as_mapping(name, outcomes)
        outcomes = {key: x for key, x in columns.items() if key in rulebook.names} or columns
    if not isinstance(outcomes, Mapping):
        table = _numbers(name, outcomes)
        if table.shape[1:] != (len(rulebook),):
            raise InputError(f"{name} must have shape (n, {len(rulebook)}), got {table.shape}")
        outcomes = dict(zip(rulebook.names, table.T, strict=True))
    found = {}
    for key, values in labels.with_rows_matched(outcomes).items():
        where = f"{name} of rule {checks.one_of('rule', key, rulebook.names)!r}"
        found[key] = column = _numbers(where, values)
        if column.ndim != 1 or not len(column):
            raise InputError(f"{where} must be one or more numbers, got shape {column.shape}")
        for row in np.flatnonzero(~np.isfinite(column))[:1]:
            raise InputError(f"{where} must be finite, got {column[row]} in row {row}")
    if not found:
        raise InputError(f"{name} names no rule")
    return found


def with_rows_matched(**tables: Any) -> list[Any]:
    """Tables, or their columns by name, with all labelled rows in the order of the first."""
    parts = [x.values() if isinstance(x, Mapping) else [x] for x in tables.values()]
    rows = labels.rows_of(column for columns in parts for column in columns)
    return [
        {key: labels.in_row_order(f"{name} of rule {key!r}", x, rows) for key, x in table.items()}
        if isinstance(table, Mapping)
        else labels.in_row_order(name, table, rows)
        for name, table in tables.items()
    ]


def _numbers(name: str, values: object) -> np.ndarray:
    try:
        return labels.unmasked(name, values).astype(float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
