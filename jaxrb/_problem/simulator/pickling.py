"""A copy of a function as it is now, with the values of its closure and of the globals it names.

Classes, modules and the functions of installed libraries are shared, not copied. cloudpickle would
copy a notebook's classes too, and overwrite the live ones with that copy on loading it.
"""

import builtins
import contextlib
import dis
import functools
import importlib
import importlib.resources
import io
import marshal
import os
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

_ATTRIBUTES = (
    *("__defaults__", "__kwdefaults__", "__dict__"),
    *("__name__", "__qualname__", "__module__", "__doc__"),
)


class Pickled:
    """It can itself be pickled, also if the value holds lambdas and local functions."""

    def __init__(self, value: Any) -> None:
        file = io.BytesIO()
        pickler = _Pickler(file)
        pickler.dump(value)
        # Classes are left to whatever pickles this object; joblib knows how to send a notebook's.
        self._bytes, self._classes = file.getvalue(), pickler.classes

    def load(self) -> Any:
        """A new copy each time."""
        return _Unpickler(io.BytesIO(self._bytes), self._classes).load()


def is_library(filename: str | None) -> bool:
    """Whether a source file belongs to Python, to an installed package or to jaxrb."""
    return filename is not None and filename.startswith(_library_folders())


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return *folders, str(importlib.resources.files("jaxrb")) + os.sep


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.classes: list[type] = []
        # Functions of one module go on sharing their globals.
        self._namespaces: dict[int, dict[str, Any]] = {}

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, type) or library_name(value):
            return None
        self.classes.append(value)
        return len(self.classes) - 1

    def reducer_override(self, value: Any) -> Any:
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

    def _function(self, function: types.FunctionType) -> tuple[Any, ...]:
        module, named = function.__globals__, {}
        if is_library(module.get("__file__")):
            namespace: Any = module["__name__"]
        else:
            basics: dict[str, Any] = {
                name: module[name] for name in ("__name__", "__package__") if name in module
            }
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


def library_name(value: Any) -> tuple[str, str] | None:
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


def _imported(module: str, name: str) -> Any:
    return functools.reduce(getattr, filter(None, name.split(".")), importlib.import_module(module))


def _names(code: types.CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _contents(cell: types.CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _new_cell() -> types.CellType:
    return types.CellType()


def _fill_cell(cell: types.CellType, contents: list[Any]) -> None:
    if contents:
        (cell.cell_contents,) = contents


def _new_function(code: types.CodeType, namespace: Any, cells: Any) -> types.FunctionType:
    if isinstance(namespace, str):
        namespace = vars(importlib.import_module(namespace))
    namespace.setdefault("__builtins__", builtins)
    return types.FunctionType(code, namespace, closure=cells)


def _fill_function(function: types.FunctionType, state: tuple[dict[str, Any], ...]) -> None:
    named, attributes = state
    function.__globals__.update(named)
    for name, value in attributes.items():
        setattr(function, name, value)
