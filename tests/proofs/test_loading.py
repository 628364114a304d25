"""The kernels are compiled once, wherever there is room to keep them."""

import os
import shutil
import subprocess
import sys
import threading
import time
import types
from concurrent.futures import Future

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._common.progress import compilations
from jaxrb._proofs import running
from jaxrb._proofs.kernels import loading, options
from jaxrb._proofs.prover import prover_of


def test_a_new_process_compiles_nothing_and_importing_loads_no_numba():
    loading.kernels(progress=False)
    script = """
import sys, jaxrb
assert "numba" not in sys.modules
from jaxrb._proofs.kernels.loading import kernels
assert all(k.stats.cache_hits and not k.stats.cache_misses for k in kernels())
rulebook = jaxrb.Rulebook([jaxrb.Rule("r")])
problem = jaxrb.Problem(lambda x, _: x[0] ** 2, rulebook, lower=[0], upper=[3])
low, high = jaxrb.enclose(problem, [[1]], [[2]])
assert 0.999 < low <= 1 and 4 <= high < 4.001
assert "numba.np.linalg" not in sys.modules, "Numba made ready to compile"
"""
    # As people set them to debug their own code.
    settings = {"NUMBA_DISABLE_JIT": "1", "NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}
    settings["NUMBA_CACHE_LOCATOR_CLASSES"] = "InTreeCacheLocator"
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0 and "compiling the prover" not in done.stderr, done.stderr


def test_a_proof_compiles_nothing_for_its_problem():
    rulebook = rb.Rulebook([rb.Rule("r")])
    problem = rb.Problem(lambda x, _: jnp.tanh(x[0] * x[1]), rulebook, lower=[0, 0], upper=[1, 1])
    before = compilations.count
    low, high = rb.enclose(problem, [[0, 0]], [[1, 1]])
    assert compilations.count == before and low <= 0 and np.tanh(1) <= high < 0.77


def test_a_read_only_installation_uses_the_home_folder(tmp_path, monkeypatch):
    package = tmp_path / "proofs" / "kernels"
    package.mkdir(parents=True)
    (package.parent / "codes.py").touch()
    # Permissions do not stop root, but a file in the folder's place does.
    (package / "__pycache__").touch()
    monkeypatch.setattr(loading, "__file__", str(package / "loading.py"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    first = loading.cache_folder()
    assert first.is_relative_to(tmp_path / "home")
    (package / "forms.py").write_text("changed = True")
    assert loading.cache_folder() != first
    monkeypatch.setenv("XDG_CACHE_HOME", str(package / "__pycache__"))
    assert loading.cache_folder() is None


@pytest.mark.slow
def test_two_processes_can_fill_one_folder(tmp_path):
    (script := tmp_path / "small.py").write_text(f"""
import pathlib, runpy
# Importing the package would take most of the time.
kernel = runpy.run_path({options.__file__!r})["kernel"]
kernel = kernel(lambda x: x + 1, pathlib.Path({str(tmp_path / "kernels")!r}), True)
print(kernel(1), len(kernel.stats.cache_hits))
""")
    both = [subprocess.Popen([sys.executable, script]) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    assert subprocess.check_output([sys.executable, script]).split() == [b"2", b"1"]


@pytest.fixture
def helpers(tmp_path, monkeypatch):
    """A copy of the stored kernels, and a list of the environments of helpers, which all fail."""
    loading.kernels(progress=False)
    folder, started = loading.cache_folder(), []
    shutil.copytree(folder, tmp_path / folder.name)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(loading, "_is_compiling", threading.Event())
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    monkeypatch.setattr("numba.config.reload_config", lambda: None)

    def start(command, env, **_):
        started.append(env)
        return types.SimpleNamespace(wait=lambda: 1)

    monkeypatch.setattr(subprocess, "Popen", start)
    return started


def has_to_compile(helpers):
    with pytest.raises(rb.InputError, match="NUMBA_DISABLE_JIT is set"):
        loading._stored_or_compiled()
    return loading._is_compiling.is_set() and len(helpers) == len(loading.SHARES)


def test_a_damaged_folder_is_cleared(helpers):
    files = list(loading.cache_folder().rglob("*.nbc"))
    for file in files:
        file.write_bytes(b"damaged")
    assert has_to_compile(helpers) and not any(file.exists() for file in files)


def test_files_that_numba_does_not_take_are_kept_and_compiling_is_announced(helpers):
    folder = loading.cache_folder()
    for place in list(folder.iterdir()):
        place.rename(f"{place}-of-another-installation")
    files = list(folder.rglob("*.nbc"))
    assert has_to_compile(helpers) and all(file.exists() for file in files)


def test_each_cpu_type_has_its_own_kernels(helpers, monkeypatch):
    files = list(loading.cache_folder().rglob("*.nbc"))
    monkeypatch.setattr(options, "cpu_type", lambda: ("system", "other", "+sse2"))
    monkeypatch.setenv("NUMBA_OPT", "0")
    assert has_to_compile(helpers) and all(file.exists() for file in files)
    assert all(env["NUMBA_CPU_NAME"] == "other" and "NUMBA_OPT" not in env for env in helpers)


def test_a_long_wait_is_announced(monkeypatch, capsys):
    monkeypatch.setattr(loading, "_is_compiling", event := threading.Event())
    monkeypatch.setattr(loading, "is_watched", lambda: False)
    event.set()
    monkeypatch.setattr(loading, "_loading", [future := Future()])
    threading.Timer(0.2, future.set_result, ["done"]).start()
    assert loading.kernels() == "done"
    assert "compiling the prover" in capsys.readouterr().err


def test_an_interrupt_calls_the_kernels_off(monkeypatch):
    problem = rb.Problem(
        lambda x, s: jnp.tanh(s * x[0] + np.arange(100)).sum(),
        rb.Rulebook([rb.Rule("r")]),
        lower=[0.0],
        upper=[1.0],
        scenarios=np.linspace(0, 1, 2000),
    )
    (prover := prover_of(problem)).require([0], progress=False)
    function, boxes = (
        prover.functions[0],
        running.packed(*np.ones((2, 2048, 1)), problem.space.dtype),
    )
    batch = function.batch(boxes, running.in_groups(np.arange(2048)), np.arange(2000))
    out = running.blank_enclosures(2048, 2000)

    def interrupted(future, result=Future.result):
        if future is loading.start_loading():
            return result(future)
        time.sleep(0.05)
        raise KeyboardInterrupt

    monkeypatch.setattr(Future, "result", interrupted)
    with pytest.raises(KeyboardInterrupt):
        running.run(function.tape, batch, out)
    assert batch.stop[0] and 0 < np.count_nonzero(out.high) < out.high.size / 4


def test_a_deadline_calls_the_kernels_off():
    released, token = threading.Event(), running.seconds_left.set(lambda: 0.01)
    try:
        with pytest.raises(running.OutOfTime):
            running.in_parallel(lambda _: released.wait(60), [0], released.set)
    finally:
        running.seconds_left.reset(token)
    assert released.is_set()
