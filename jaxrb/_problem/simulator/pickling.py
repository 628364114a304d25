"""A copy of a function as it is now, with the values of its closure and of the globals it names.

Classes, modules and the functions of installed libraries are shared, not copied. cloudpickle would
copy a notebook's classes too, and overwrite the live ones with that copy on loading it.
"""

import builtins
import contextlib
import copyreg
import dis
import functools
import importlib
import io
import marshal
import pickle
import sys
import types
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

import jax

from jaxrb._problem.simulator.source_info import is_library

T = TypeVar("T")
Namespace = dict[str, object]
_ATTRIBUTES = (
    *("__defaults__", "__kwdefaults__", "__dict__"),
    *("__name__", "__qualname__", "__module__", "__doc__"),
)


class Pickled(Generic[T]):
    """It can itself be pickled, also if the value holds lambdas and local functions."""

    def __init__(self, value: T) -> None:
        file = io.BytesIO()
        pickler = _Pickler(file)
        pickler.dump(value)
        # Classes are left to whatever pickles this object; joblib knows how to send a notebook's.
        self._bytes, self._classes = file.getvalue(), pickler.classes

    def load(self) -> T:
        """A new copy each time."""
        return _Unpickler(io.BytesIO(self._bytes), self._classes).load()


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.classes: list[type] = []
        # Functions of one module go on sharing their globals.
        self._namespaces: dict[int, Namespace] = {}

    def persistent_id(self, value: object) -> int | None:
        # jaxtyping's annotations are classes that pickle by value, and hold `jax.Array`.
        is_by_value = type(value) in copyreg.dispatch_table
        if not isinstance(value, type) or is_by_value or library_name(value):
            return None
        self.classes.append(value)
        return len(self.classes) - 1

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, jax.Array):
            return _in_its_own_precision, (pickle.dumps(value),)
        if isinstance(value, types.ModuleType):
            return _imported, (value.__name__, "")
        if isinstance(value, types.CodeType):
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, types.CellType):
            return _new_cell, (), _contents(value), None, None, _fill_cell
        if isinstance(value, types.FunctionType):
            return NotImplemented if library_name(value) else self._function(value)
        if callable(value) and (name := library_name(value)) and name[0] != "builtins":
            return _imported, name
        return NotImplemented

    def _function(self, function: types.FunctionType) -> tuple[object, ...]:
        module, named = function.__globals__, {}
        if is_library(module.get("__file__")):
            namespace: str | Namespace = module["__name__"]
        else:
            basics = {name: x for name, x in module.items() if name in ("__name__", "__package__")}
            namespace = self._namespaces.setdefault(id(module), basics)
            named = {name: module[name] for name in _names(function.__code__) if name in module}
        attributes = {name: getattr(function, name) for name in _ATTRIBUTES}
        # A cell may hold the function itself, and pickle resolves that as it does for a tuple.
        outline = function.__code__, namespace, function.__closure__
        return _new_function, outline, (named, attributes), None, None, _fill_function


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, classes: list[type]) -> None:
        super().__init__(file)
        self._classes = classes

    def persistent_load(self, number: int) -> type:
        return self._classes[number]


def library_name(value: object) -> tuple[str, str] | None:
    """The module and the name under which a library holds this very object."""
    module = getattr(value, "__module__", None)
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str) and module in sys.modules):
        return None
    # jax.Array gives the full name of the class behind it.
    for candidate in (name, name.rpartition(".")[2]):
        with contextlib.suppress(AttributeError):
            installed = module == "builtins" or is_library(sys.modules[module].__file__)
            if installed and _imported(module, candidate) is value:
                return module, candidate
    return None


def _in_its_own_precision(array: bytes) -> jax.Array:
    """Otherwise JAX would cut an array of 64 bits down to the precision of the moment."""
    with jax.enable_x64(True):
        return pickle.loads(array)


def _imported(module: str, name: str) -> object:
    return functools.reduce(getattr, filter(None, name.split(".")), importlib.import_module(module))


def _names(code: types.CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _contents(cell: types.CellType) -> list[object]:
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _new_cell() -> types.CellType:
    return types.CellType()


def _fill_cell(cell: types.CellType, contents: list[object]) -> None:
    if contents:
        (cell.cell_contents,) = contents


def _new_function(
    code: types.CodeType, namespace: str | Namespace, cells: tuple[types.CellType, ...] | None
) -> types.FunctionType:
    if isinstance(namespace, str):
        namespace = vars(importlib.import_module(namespace))
    namespace.setdefault("__builtins__", builtins)
    return types.FunctionType(code, namespace, closure=cells)


def _fill_function(function: types.FunctionType, state: tuple[Namespace, ...]) -> None:
    named, attributes = state
    function.__globals__.update(named)
    for name, value in attributes.items():
        setattr(function, name, value)
