"""Arrays that carry more than numbers: pandas objects, which are matched by label, and masks.

pandas is never imported here. Whoever passes one of its objects has imported it already.
"""

import numbers
import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrb.checks import InputError

Labels = Sequence[Hashable]


@dataclass(frozen=True)
class Labelled:
    """A vector with a name for each element: a Series that needs no pandas."""

    values: np.ndarray
    names: Labels

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype)


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2


def axes_of(value: Any) -> list[Labels]:
    """The labels along each axis; none for a plain array."""
    if isinstance(value, Labelled):
        return [value.names]
    return [list(axis) for axis in value.axes] if is_pandas(value) else []


def are_names(labels: Labels) -> bool:
    """Whole numbers are only pandas's default, and say nothing of what an element means."""
    return not all(isinstance(label, numbers.Integral) for label in labels)


def as_mapping(name: str, value: Any) -> Any:
    """A Series or a DataFrame as a dictionary, if it has names; anything else as it is."""
    if not is_pandas(value) or not are_names(labels := axes_of(value)[-1]):
        return value
    _require_unique(name, labels)
    return dict(value.items())


def places(name: str, found: Labels, wanted: Labels) -> list[int]:
    """Where the wanted labels are. Further ones are left out, and default ones go by position."""
    if list(found) == list(wanted) or (not are_names(found) and set(wanted).isdisjoint(found)):
        return list(range(len(found)))
    _require_unique(name, found)
    _require_unique(f"what {name} is matched with", wanted)
    place_of = {label: place for place, label in enumerate(found)}
    if missing := [label for label in wanted if label not in place_of]:
        raise InputError(
            f"{name} has no label {missing[0]!r}, only {list(found[:10])}; rename the labels, "
            "or pass .to_numpy() to match by position"
        )
    return [place_of[label] for label in wanted]


def matched(name: str, value: Any, wanted: Sequence[Labels]) -> Any:
    """A pandas object with its last axes in the wanted orders; anything else as it is."""
    if is_pandas(value):
        for axis, labels in zip(reversed(range(value.ndim)), reversed(wanted), strict=False):
            value = value.take(places(name, axes_of(value)[axis], labels), axis=axis)
    return value


def with_rows_matched(leaves: Mapping[str, Any]) -> dict[str, Any]:
    """Arrays that share a leading axis, with pandas objects' rows in the first one's order."""
    first: Any = next((leaf.index for leaf in leaves.values() if is_pandas(leaf)), None)
    return {
        name: leaf.take(places(name, list(leaf.index), list(first)))
        if is_pandas(leaf) and len(leaf) == len(first) and not leaf.index.equals(first)
        else leaf
        for name, leaf in leaves.items()
    }


def unmasked(name: str, value: Any) -> np.ndarray:
    """A plain NumPy array, if no element is masked or missing."""
    if np.ma.is_masked(value):
        place = tuple(np.argwhere(np.ma.getmaskarray(value))[0].tolist())
        raise InputError(
            f"{name} is masked{f' at index {place}' if place else ''}; remove or fill masked values"
        )
    if not is_pandas(value):
        return np.asarray(value)
    dtypes = list(value.dtypes) if is_frame(value) else [value.dtype]
    if any(not isinstance(dtype, np.dtype) for dtype in dtypes) and value.isna().any(axis=None):
        raise InputError(f"{name} has missing values; drop them with .dropna(), or fill them")
    plain = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    numeric = plain and all(dtype.kind in "biuf" for dtype in plain)
    return value.to_numpy(np.result_type(*plain) if numeric else None)


def nan_where_masked(value: Any) -> np.ndarray:
    """A plain NumPy array of results, in which one that is masked or missing is not a number."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and value is pandas.NA:
        return np.array(np.nan)
    if is_pandas(value) and value.isna().any(axis=None):
        return value.to_numpy(float, na_value=np.nan)
    if np.ma.is_masked(value):
        return np.ma.filled(np.ma.asarray(value, float), np.nan)
    if isinstance(value, list | tuple) and value:
        return np.array([nan_where_masked(item) for item in value])
    return unmasked("a result", value)


def _require_unique(name: str, labels: Labels) -> None:
    seen = set()
    for label in labels:
        if label in seen:
            raise InputError(f"{name} has the label {label!r} twice, so labels cannot be matched")
        seen.add(label)
