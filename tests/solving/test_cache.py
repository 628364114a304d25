"""Compiled code that outlives its process."""

import os
import subprocess
import sys

import pytest

import jaxrb as rb
from tests.problems import ROOT

SCRIPT = """
import sys, jax, jaxrb as rb
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
jax.numpy.ones(3).sum()  # A notebook may have compiled before it asks for the cache.
folder = rb.enable_cache()
rulebook = rb.Rulebook([rb.Rule("cost")])
problem = rb.Problem(lambda x, _: 1 + (x[0] - 0.3) ** 2, rulebook, lower=[0], upper=[1])
result = rb.solve(problem, evaluations=10, bounds="none")
print(folder, result.policy[0], events.count("cache_hits"), events.count("cache_misses"))
"""


def test_a_second_process_compiles_nothing(tmp_path):
    settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    settings["XDG_CACHE_HOME"] = str(tmp_path)
    command = [sys.executable, "-c", SCRIPT]
    first, second = (
        subprocess.check_output(command, env=settings, cwd=ROOT, text=True).split() for _ in "ab"
    )
    assert first[:2] == second[:2] and first[0] == str(tmp_path / "jaxrb")
    assert float(first[1]) == pytest.approx(0.3, abs=1e-3)
    assert int(first[3]) >= 2 and second[2:] == [first[3], "0"]


def test_a_folder_that_cannot_be_used_is_refused_by_name(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(rb.InputError, match=r"cannot keep compiled code in .*taken"):
        rb.enable_cache(tmp_path / "taken")
    for folder in "", 3, "gs://bucket":
        with pytest.raises(rb.InputError, match=f"must be a local folder's path, got {folder!r}"):
            rb.enable_cache(folder)
