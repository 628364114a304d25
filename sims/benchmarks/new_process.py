"""Timing a function of a benchmark from a new process, as a user's watch would."""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

_SCRIPT = """
import json, sys
from {module} import {function}
print(json.dumps({function}(*json.loads(sys.argv[1]))), flush=True)
"""


def run(
    module: str, function: str, *arguments: Any, timeout: float = 600, package: Path | None = None
) -> tuple[float, Any]:
    """The wall time, and what it returns; None after a time-out. JAX's disk cache is off.

    `package` is a checkout to import jaxrb from.
    """
    here = Path(__file__).resolve().parent
    path = os.pathsep.join(map(str, (package or here.parents[1], here)))
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": "", "PYTHONPATH": path}
    script = _SCRIPT.format(module=module, function=function)
    command = [sys.executable, "-P", "-c", script, json.dumps(arguments)]
    start = time.perf_counter()
    try:
        output = subprocess.check_output(command, env=settings, timeout=timeout)
    except subprocess.TimeoutExpired:
        return timeout, None
    return time.perf_counter() - start, json.loads(output.splitlines()[-1])


def medians(module: str, function: str, baseline: Path | None, rounds: int = 5) -> list[float]:
    """Of what it returns in alternating runs: for this checkout, then for the baseline."""
    packages = [None, baseline] if baseline else [None]
    runs = [[run(module, function, package=path)[1] for path in packages] for _ in range(rounds)]
    return [round(statistics.median(found), 1) for found in zip(*runs, strict=True)]
