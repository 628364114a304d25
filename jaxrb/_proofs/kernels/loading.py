"""Compiling the kernels once for an installation and CPU type, and keeping them on disk."""

import contextlib
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrb._common.checks import InputError
from jaxrb._common.progress import compilations, is_watched
from jaxrb._files.folders import user_cache
from jaxrb._proofs import codes

COMPILING = "compiling the prover, once for this installation and CPU type; about half a minute"
# The kernels that each helper process compiles; the first takes longer than all the others.
SHARES = ("forward",), ("solve", "cuts", "evaluate")
# Numba's other settings are for the user's own code. Some would make the stored kernels slow.
HARMLESS_SETTINGS = "NUMBA_CACHE_DIR", "NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_NUM_THREADS"
_HELPER = """
import gc, pathlib, sys
gc.disable()
sys.path[:] = {path!r}
from jaxrb._proofs.kernels.loading import compiled
compiled(pathlib.Path({folder!r}), {names!r})
"""
_lock, _is_compiling = threading.Lock(), threading.Event()
_loading: list[Future["Kernels"]] = []
# `Kernels` says what each one returns.
Kernel = Callable[..., Any]


class Kernels(NamedTuple):
    forward: Callable[..., None]
    solve: Callable[..., None]
    cuts: Callable[..., int]
    evaluate: Callable[..., None]


def start_loading() -> Future[Kernels]:
    """In a thread of its own, where it can overlap other work and Ctrl-C cannot spoil it."""
    with _lock:
        if not _loading:
            _loading.append(Future())
            threading.Thread(target=_load, args=_loading, name="jaxrb-kernels", daemon=True).start()
        return _loading[0]


def kernels(progress: bool | None = None) -> Kernels:
    future = start_loading()
    if future.done():
        return future.result()
    with compilations.timed("loading the prover"):
        while not _is_compiling.is_set():
            with contextlib.suppress(TimeoutError):
                return future.result(0.05)
    # A log has no display, and gets the line once.
    if progress is None and not is_watched() and sys.stderr and not sys.stderr.closed:
        print(f"jaxrb: {COMPILING}", file=sys.stderr)
    with compilations.timed(COMPILING):
        return future.result()


def cache_folder() -> Path | None:
    """The first that can be written. Its name changes with the CPU type, and with any source.

    Numba itself only watches the file of the outermost function, and its index of CPU types is not
    safe from two machines that write at once.
    """
    import numba

    from jaxrb._proofs.kernels import options

    here = Path(__file__).parent
    digest = hashlib.sha256(repr((numba.__version__, sys.version, options.cpu_type())).encode())
    for path in sorted([*here.glob("*.py"), here.parent / "codes.py"]):
        digest.update(path.read_bytes())
    chosen = [Path(folder)] if (folder := os.environ.get("NUMBA_CACHE_DIR")) else []
    for base in (*chosen, here / "__pycache__", user_cache()):
        path = base.absolute() / f"kernels-{digest.hexdigest()[:16]}"
        with contextlib.suppress(OSError):
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            return path
    return None


def _load(future: Future[Kernels]) -> None:
    try:
        future.set_result(Kernels(*_stored_or_compiled()))
    except BaseException as error:
        future.set_exception(error)


def _stored_or_compiled() -> list[Kernel]:
    import numba

    # If the sources cannot be imported, the folder is not to blame.
    _functions()
    folder = cache_folder()
    if folder and (found := _stored(folder)):
        return found
    _is_compiling.set()
    if folder:
        _compile_side_by_side(folder)
        if found := _stored(folder):
            return found
    if vars(numba.config)["DISABLE_JIT"]:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, and the prover could not be compiled in another process. "
            'Unset it, set NUMBA_CACHE_DIR to a writable folder, or pass bounds="lipschitz"'
        )
    if folder and not _own_settings():
        # The disk may be full.
        with contextlib.suppress(OSError):
            return compiled(folder)
    return compiled(None)


def _stored(folder: Path) -> list[Kernel] | None:
    """Only Numba can tell whether the files there fit. Damaged ones are cleared away."""
    from jaxrb._proofs.kernels import options

    try:
        return compiled(folder, may_compile=False)
    except options.NotStored:
        return None
    except Exception:
        shutil.rmtree(folder, ignore_errors=True)
        return None


def _own_settings() -> set[str]:
    return {name for name in os.environ if name.startswith("NUMBA_")} - set(HARMLESS_SETTINGS)


def _compile_side_by_side(folder: Path) -> None:
    """Numba compiles on one core. Whatever these processes fail at is compiled here afterwards.

    They outlive a short run or Ctrl-C, so that the next run need not start again.
    """
    from jaxrb._proofs.kernels import options

    if not sys.executable or getattr(sys, "frozen", False):
        return
    null = subprocess.DEVNULL
    _, cpu, features = options.cpu_type()
    environment = {name: os.environ[name] for name in os.environ.keys() - _own_settings()}
    environment |= {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    helpers = []
    with contextlib.suppress(OSError):
        folder.mkdir(exist_ok=True)
        path = [os.path.abspath(entry) for entry in sys.path]
        for names in SHARES:
            code = _HELPER.format(path=path, folder=str(folder), names=names)
            command = [sys.executable, "-c", code]
            # Numba also reads settings from a file in the working folder.
            helpers.append(
                subprocess.Popen(
                    command,
                    stdin=null,
                    stdout=null,
                    stderr=null,
                    cwd=folder,
                    env=environment,
                    start_new_session=True,
                )
            )
    for helper in helpers:
        helper.wait()


def compiled(
    folder: Path | None, names: Sequence[str] = Kernels._fields, may_compile: bool = True
) -> list[Kernel]:
    """These kernels, from the folder if they are there, and else compiled into it."""
    import numba

    from jaxrb._proofs.kernels import options

    dispatchers: list[Kernel] = []
    for function, example in zip(_functions(), _examples(), strict=True):
        if function.__name__ not in names:
            continue
        dispatcher = options.kernel(function, folder, may_compile)
        dispatcher.compile(tuple(map(numba.typeof, example)))
        dispatcher.disable_compile()
        dispatchers.append(dispatcher)
    return dispatchers


def _functions() -> list[Kernel]:
    from jaxrb._proofs.kernels import backward, forward, points, simplex

    return [forward.forward, simplex.solve, backward.cuts, points.evaluate]


def _examples() -> list[tuple[object, ...]]:
    """Arguments of the types that each kernel takes."""
    vector, matrix, block = (np.zeros((1,) * rank) for rank in (1, 2, 3))
    short, whole, grid = np.zeros(1, np.int32), np.zeros(1, np.int64), np.zeros((1, 1), np.int64)
    pieces, terms, trace = (
        np.zeros(1, kind) for kind in (codes.PIECE, codes.TERM, codes.TRACE_ENTRY)
    )
    flags = np.zeros(1, bool)
    code = codes.Code(
        np.zeros(1, codes.INSTRUCTION), short, short, 0, 0, 0, 0, 0, vector, whole, matrix, whole
    )
    epigraph = codes.Epigraph(pieces, terms, pieces, pieces, 0)
    batch = codes.BoxBatch(block, matrix, grid, grid, codes.NoiseSymbols(0), False, False, flags)
    blank_enclosures = codes.Enclosures(
        matrix, matrix, matrix, matrix, vector, block, 0, trace, block
    )
    functions = codes.BoxPrograms(
        np.zeros(1, codes.PART), terms, vector, flags[None].copy(), block, block
    )
    solutions = codes.BoxSolutions(vector, matrix, matrix, matrix)
    simplex_arrays = codes.SimplexWorkspace(matrix, matrix, whole, whole, matrix, matrix)
    adjoints = codes.Adjoints(vector, flags, whole, vector)
    cuts = codes.Cuts(whole, vector, vector, whole, whole, vector)
    return [
        (code, epigraph, batch, blank_enclosures, vector, matrix, matrix, matrix),
        (functions, whole, solutions, simplex_arrays, False),
        (code, 0, vector, trace, 0, adjoints, cuts),
        (code, block, whole, vector, matrix, block),
    ]
