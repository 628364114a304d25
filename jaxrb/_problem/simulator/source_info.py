"""Where in the user's code an equation comes from, also once the call around it is taken apart."""

import contextlib
import functools
import importlib.resources
import os
import site
import sysconfig

import jax

from jaxrb._problem.simulator import compat

_MARK = "called at "


def user_location(equation: compat.Equation) -> str | None:
    """The user's innermost file and line."""
    frames = [f"{file}:{line}" for file, line in compat.frames(equation) if not is_library(file)]
    marks = [name.removeprefix(_MARK) for name in compat.scopes(equation) if name.startswith(_MARK)]
    return next(iter(frames + marks), None)


def inlined_from(call: compat.Equation) -> contextlib.AbstractContextManager[None]:
    """Equations made inside remember its place. Their own tracebacks end where the call begins."""
    place = user_location(call)
    return jax.named_scope(_MARK + place) if place else contextlib.nullcontext()


def is_library(filename: str | None) -> bool:
    """Whether a source file belongs to Python, to an installed package or to jaxrb."""
    return filename is not None and filename.startswith(_library_folders())


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return *folders, str(importlib.resources.files("jaxrb")) + os.sep
