"""Arrays that carry more than numbers: pandas objects, which are matched by label, and masks.

pandas is never imported here. Whoever passes one of its objects has imported it already.
"""

import numbers
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard, TypeVar

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxrb._common.checks import InputError

if TYPE_CHECKING:
    import pandas as pd

Labels = Sequence[Hashable]
Pandas: TypeAlias = "pd.Series | pd.DataFrame"
Rows: TypeAlias = "pd.Index | None"
T = TypeVar("T")


class LabelledArray(np.ndarray):
    """An array that we hand out. It knows its labels, in case it comes back. Its copies do not."""

    axes: Sequence[Labels] = ()

    def __array_wrap__(  # type: ignore[override]
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> np.ndarray:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def labelled(array: np.ndarray, axes: Sequence[Labels]) -> np.ndarray:
    """With labels for its last axes, if there are any."""
    if not axes:
        return array
    view = array.view(LabelledArray)
    view.axes = axes
    return view


def is_pandas(value: object) -> TypeGuard[Pandas]:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_frame(value: object) -> TypeGuard["pd.DataFrame"]:
    return is_pandas(value) and value.ndim == 2


def axes_of(value: object) -> list[Labels]:
    """The labels along each axis; none for a plain array."""
    if isinstance(value, LabelledArray):
        return list(value.axes)
    return [list(axis) for axis in value.axes] if is_pandas(value) else []


def are_names(labels: Labels) -> bool:
    """Whole numbers are only pandas's default, and say nothing of what an element means."""
    return not all(isinstance(label, numbers.Integral) for label in labels)


def as_mapping(name: str, value: PyTree[ArrayLike]) -> PyTree[ArrayLike]:
    """A Series or a DataFrame as a dictionary, if it has names; anything else as it is."""
    if not is_pandas(value) or not are_names(labels := axes_of(value)[-1]):
        return value
    _require_unique(name, labels)
    return dict(value.items())


def positions(name: str, found: Labels, wanted: Labels) -> list[int]:
    """Where the wanted labels are. Further ones are left out, and default ones go by position."""
    if list(found) == list(wanted) or (not are_names(found) and set(wanted).isdisjoint(found)):
        return list(range(len(found)))
    _require_unique(name, found)
    _require_unique(f"what {name} is matched with", wanted)
    position_of = {label: position for position, label in enumerate(found)}
    if missing := [label for label in wanted if label not in position_of]:
        raise InputError(
            f"{name} has no label {missing[0]!r}, only {list(found[:10])}; rename the labels, "
            "or pass .to_numpy() to match by position"
        )
    return [position_of[label] for label in wanted]


def matched(name: str, value: PyTree[ArrayLike], wanted: Sequence[Labels]) -> PyTree[ArrayLike]:
    """A labelled array with its last axes in the wanted orders; anything else as it is."""
    if isinstance(value, LabelledArray):
        # To the user it is a plain array, which may also be meant for other labels altogether.
        ours, value = value.axes, np.asarray(value)
        for back, (found, labels) in enumerate(zip(ours[::-1], wanted[::-1], strict=False)):
            if len(found) == len(labels) and set(found) == set(labels):
                value = value.take(positions(name, list(found), list(labels)), axis=-1 - back)
    elif is_pandas(value):
        for axis, labels in zip(reversed(range(value.ndim)), reversed(wanted), strict=False):
            value = value.take(positions(name, axes_of(value)[axis], labels), axis=axis)
    return value


def rows_of(leaves: Iterable[object]) -> Rows:
    """The index of the first pandas object; None without one."""
    return next((leaf.index for leaf in leaves if is_pandas(leaf)), None)


def in_row_order(name: str, value: T, rows: Rows) -> T:
    """A pandas object of as many rows, in the order of that index; anything else as it is."""
    if rows is None or not is_pandas(value) or len(value) != len(rows) or value.index.equals(rows):
        return value
    return value.take(positions(name, list(value.index), list(rows)))


def with_rows_matched(leaves: Mapping[str, T]) -> dict[str, T]:
    """Arrays that share a leading axis, with pandas objects' rows in the first one's order."""
    rows = rows_of(leaves.values())
    return {name: in_row_order(name, leaf, rows) for name, leaf in leaves.items()}


def unmasked(name: str, value: object) -> np.ndarray:
    """A plain NumPy array, if no element is masked or missing."""
    if isinstance(value, np.ndarray) and np.ma.is_masked(value):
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


def nan_where_masked(value: object) -> np.ndarray:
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
