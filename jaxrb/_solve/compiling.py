"""Compiling ahead of a search, and keeping compiled code between processes."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxrb._common.checks import InputError
from jaxrb._common.progress import Display, compilations
from jaxrb._files.folders import user_cache
from jaxrb._lipschitz import slopes
from jaxrb._local.descent import descent_of, gradients_by_search
from jaxrb._problem.problem import Problem, compilers
from jaxrb._proofs.kernels.loading import start_loading
from jaxrb._proofs.prover import prover_of
from jaxrb.statistics.margin import with_margins


def enable_cache(folder: str | os.PathLike[str] | None = None, *, prover: bool = True) -> Path:
    """Keep compiled code on disk for later processes, and return the folder.

    This turns on JAX's persistent cache, for the user's own functions too. Whoever can write to
    the folder can run code in this process.

    Args:
        folder: by default, the one that JAX is set to use, or else `~/.cache/jaxrb`.
        prover: also load the prover in the background, and compile it if this is its first use.
    """
    if folder is None:
        folder = jax.config.values["jax_compilation_cache_dir"] or user_cache()
    if not isinstance(folder, str | os.PathLike) or not str(folder) or "://" in str(folder):
        raise InputError(f"folder must be a local folder's path, got {folder!r}")
    path = Path(folder).expanduser().absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot keep compiled code in {path}: {error}") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"cannot keep compiled code in {path}: it is not writable")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX decides at its first compilation whether it has a cache, and where.
    compilation_cache.reset_cache()
    if prover:
        start_loading()
    return path


def compile_search(
    problem: Problem, bounds: bool | str, confidence: float | None, progress: bool | None
) -> None:
    """See `Problem.compile`."""
    if isinstance(bounds, str) and bounds != "lipschitz":
        raise InputError(f'bounds must be True, False or "lipschitz", got {bounds!r}')
    if confidence is not None and problem.distribution is None:
        problem = with_margins(problem, confidence)
    oracle, descent = problem.oracle.white_box, descent_of(problem)
    with Display(progress):
        started = [*(oracle.start_compiling() if oracle else ()), *descent.start_compiling()]
        if (
            oracle
            and bounds
            and (bounds == "lipschitz" or not _proves_every_rule(problem, progress))
        ):
            started += slopes.start_compiling(oracle, problem.space.size)
        for done, compiling in enumerate(started):
            with compilations.timed(f"compiling part {done + 1} of {len(started)}"):
                compiling.result()
        descent.warm_up()
        if oracle:
            oracle.finish_compiling(gradients_by_search)


def _proves_every_rule(problem: Problem, progress: bool | None) -> bool:
    """Only preparing the proofs can tell. The first search then finds them ready."""
    prover, rules = prover_of(problem), problem.oracle.rules
    prover.load(progress)
    for rule in rules:
        prover.prepare(rule, progress=progress)
    return prover.refusals.keys().isdisjoint(rules)


compilers.append(compile_search)
