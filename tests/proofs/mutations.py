"""Break each rule of the proofs on purpose, and require its tests to fail.

    python -m tests.proofs.mutations [WORD ...]

With words, only the edits whose description has one are tried. All edits go into one temporary
copy of the package, each behind a switch, so the kernels are compiled once.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol

from tests.proofs.broken_rules import EDITS

ROOT = Path(__file__).parents[2]
MUTATIONS = [(path, *edit) for path, edits in EDITS.items() for edit in edits]
# Kernels find the switch by its name, which lets Numba keep them on disk.
SWITCH = """
import ctypes
from llvmlite import binding, ir
from numba import types
from numba.extending import lower_builtin, type_callable

chosen = ctypes.c_int64(-1)
binding.add_symbol("jaxrb_mutation", ctypes.addressof(chosen))

def mutated(number):
    return chosen.value == number

type_callable(mutated)(lambda context: lambda number: types.boolean)

@lower_builtin(mutated, types.Integer)
def _(context, builder, signature, values):
    found = builder.module.globals.get("jaxrb_mutation")
    found = found or ir.GlobalVariable(builder.module, ir.IntType(64), "jaxrb_mutation")
    return builder.icmp_signed("==", builder.load(found), values[0])
"""


def switched(source, edits):
    """The source with numbered edits behind switches, and the numbers of those that do not fit."""
    spans, stale = [], []
    for number, place, new in edits:
        parts = (r"\s*".join(map(re.escape, re.findall(r"\w+|\S", x))) for x in place.split("`"))
        found = list(re.finditer(r"{}\s*({})\s*{}".format(*parts), source))
        if len(found) == 1:
            spans.append((*found[0].span(1), number, new))
        else:
            stale.append(number)
    limit = len(source)
    for start, end, number, new in sorted(spans, reverse=True):
        assert end <= limit, f"{MUTATIONS[number]} overlaps another edit"
        either = f"(({new}) if mutated({number}) else ({source[start:end]}))"
        source, limit = source[:start] + either + source[end:], start
    return "from switch import mutated\n" + source, stale


class Trials:
    """A pytest plugin that runs each mutation's tests without it, and then with it."""

    def __init__(self, words):
        self.words, self.error = words, None

    def pytest_runtest_makereport(self, call):
        self.error = self.error or (call.excinfo and call.excinfo.type)

    def failure(self, items):
        self.error = None
        for item in items:
            if self.error is None:
                runtestprotocol(item, log=False)
        return self.error

    def pytest_runtestloop(self, session):
        from switch import chosen

        from jaxrb._proofs.kernels.loading import kernels

        # An edit of the wrong type fails here, and not in every test.
        kernels(progress=False)
        stale, baselines, tried = os.environ["STALE_MUTATIONS"].split(), {}, 0
        for number, (path, place, new, selection) in enumerate(MUTATIONS):
            description = f"{path}: {place} -> {new}"
            if self.words and not any(word in description for word in self.words):
                continue
            items = [item for item in session.items if re.search(selection, item.name)]
            chosen.value, tried = -1, tried + 1
            if selection not in baselines:
                baselines[selection] = self.failure(items)
            chosen.value = number
            if str(number) in stale:
                fault = "does not match exactly one place"
            elif baselines[selection] or not items:
                fault = "has no tests that pass without it"
            elif (error := self.failure(items)) is AssertionError:
                continue
            else:
                fault = f"only raised {error.__name__}" if error else "SURVIVED"
            session.testsfailed += 1
            print(f"{description}\n    {fault}: {selection}", flush=True)
        print(f"{tried - session.testsfailed} of {tried} mutations were caught")
        return True


def main(words):
    if "STALE_MUTATIONS" in os.environ:
        return pytest.main(["tests/proofs", "-qqs", "--tb=no"], [Trials(words)])
    with tempfile.TemporaryDirectory() as folder:
        copy, stale = Path(folder), []
        for name in ("jaxrb", "tests"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        (copy / "switch.py").write_text(SWITCH)
        for path in EDITS:
            file = copy / "jaxrb" / "_proofs" / f"{path}.py"
            edits = [(n, *edit[1:3]) for n, edit in enumerate(MUTATIONS) if edit[0] == path]
            source, missing = switched(file.read_text(), edits)
            file.write_text(source)
            stale += missing
        settings = {
            "PYTHONPATH": folder,
            "STALE_MUTATIONS": " ".join(map(str, stale)),
            "NUMBA_CACHE_DIR": str(ROOT / "tests" / "proofs" / "__pycache__"),
        }
        command = [sys.executable, "-m", "tests.proofs.mutations", *words]
        return subprocess.run(command, cwd=copy, env=os.environ | settings).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
