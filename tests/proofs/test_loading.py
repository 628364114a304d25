"""The kernels are compiled once, wherever there is room to keep them."""

import subprocess
import sys
import threading
import time
from concurrent.futures import Future

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb.progress import compilations
from jaxrb.proofs import running
from jaxrb.proofs.kernels import loading


def test_a_new_process_compiles_nothing_and_importing_loads_no_numba():
    loading.kernels(progress=False)
    script = """
import sys, jaxrb
assert "numba" not in sys.modules
from jaxrb.proofs.kernels.loading import kernels
assert all(k.stats.cache_hits and not k.stats.cache_misses for k in kernels())
"""
    subprocess.run([sys.executable, "-c", script], check=True)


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
    script = f"""
import pathlib
from jaxrb.proofs.kernels.loading import compiled
(kernel,) = compiled(pathlib.Path({str(tmp_path)!r}), ["evaluate"])
print(len(kernel.stats.cache_hits))
"""
    both = [subprocess.Popen([sys.executable, "-c", script]) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"1"


def test_a_damaged_folder_is_cleared(tmp_path, monkeypatch):
    folder, real = tmp_path / "kernels", loading.kernels(progress=False)
    folder.mkdir()
    for name in loading.Kernels._fields:
        (folder / f"{name}.nbc").write_bytes(b"damaged")

    def compiled(place):
        if place is not None:
            raise EOFError
        return real

    monkeypatch.setattr(loading, "cache_folder", lambda: folder)
    monkeypatch.setattr(loading, "compiled", compiled)
    loading._load(future := Future())
    assert future.result() == real and not folder.exists()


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
    (prover := problem.prover).require([0], progress=False)
    function, boxes = (
        prover.functions[0],
        running.packed(*np.ones((2, 2048, 1)), problem.space.dtype),
    )
    job = function.job(boxes, running.in_groups(np.arange(2048)), np.arange(2000))
    out = running.findings(2048, 2000)

    def interrupted(future, result=Future.result):
        if future is loading.start_loading():
            return result(future)
        time.sleep(0.05)
        raise KeyboardInterrupt

    monkeypatch.setattr(Future, "result", interrupted)
    with pytest.raises(KeyboardInterrupt):
        running.run(function.tape, job, out)
    assert job.stop[0] and 0 < np.count_nonzero(out.high) < out.high.size / 4


def test_a_deadline_calls_the_kernels_off():
    released, token = threading.Event(), running.seconds_left.set(lambda: 0.01)
    try:
        with pytest.raises(running.OutOfTime):
            running.side_by_side(lambda _: released.wait(60), [0], released.set)
    finally:
        running.seconds_left.reset(token)
    assert released.is_set()
