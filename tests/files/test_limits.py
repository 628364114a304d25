"""Each kind of file is refused by its size, before it is read."""

import os
import zipfile

import numpy as np
import pytest

import jaxrb as rb
from jaxrb import driving
from jaxrb._common import checks
from jaxrb._files.policies import read_policies

MIB = 2**20
READERS = {
    "a case": (driving.MergeConfig.from_toml, MIB),
    "a rulebook": (rb.Rulebook.from_file, 32 * MIB),
    "policies in CSV": (lambda path: read_policies(path, ["a"]), 256 * MIB),
    "scenarios": (driving.load_scenarios, 8192 * MIB),
    "a saved result": (rb.load, 8192 * MIB),
}


@pytest.mark.parametrize("kind", READERS)
def test_a_large_file(tmp_path, kind):
    (read, limit), path = READERS[kind], tmp_path / "sparse"
    path.touch()
    os.truncate(path, limit + 1)
    with pytest.raises(rb.InputError, match=f"{limit + 1:,} bytes; the limit for {kind} is"):
        read(path)


@pytest.mark.skipif(not os.path.exists("/dev/zero"), reason="needs a device without an end")
@pytest.mark.parametrize("kind", ["a case", "a rulebook", "scenarios", "a saved result"])
def test_a_device_without_an_end(kind):
    with pytest.raises(rb.InputError, match=f"past the limit for {kind}|{kind} must be in a reg"):
        READERS[kind][0]("/dev/zero")


def test_policies_count_as_float64(tmp_path):
    np.lib.format.open_memmap(tmp_path / "many.npy", "w+", np.int8, (128 * MIB + 1, 1))
    with pytest.raises(rb.InputError, match="the limit for policies is 1,073,741,824"):
        read_policies(tmp_path / "many.npy", ["a"])


def test_an_archive_is_judged_by_its_directory(tmp_path):
    def archive(name, size):
        """Its one entry claims to be so large, and would be called damaged if it were read."""
        with zipfile.ZipFile(tmp_path / "a.npz", "w") as file:
            file.writestr(f"{name}.npy", b"no array")
            file.infolist()[0].file_size = size
        return tmp_path / "a.npz"

    for read, name, size, message in [
        (rb.load, "header", 64 * MIB + 1, "the limit for a result's header"),
        (rb.load, "header", 8192 * MIB + 1, "unpacked, takes"),
        (rb.load, "images", 4096 * MIB, "not a saved jaxrb result"),
        (driving.load_scenarios, "images", 4096 * MIB, r"a\.npz: unknown scenario array 'images'"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            read(archive(name, size))


def test_the_densest_rulebook_fits(tmp_path):
    def size(half):
        """Each of half the rules outranks each of the others. No priority implies another."""
        names = [f"{number:048}" for number in range(2 * half)]
        pairs = [(higher, lower) for higher in names[:half] for lower in names[half:]]
        rulebook = rb.Rulebook([rb.Rule(name, rb.CVaR(0.1), 1 / 3) for name in names], pairs)
        rulebook.to_file(tmp_path / "dense.toml")
        assert rb.Rulebook.from_file(tmp_path / "dense.toml") == rulebook
        return (tmp_path / "dense.toml").stat().st_size

    growth = np.polyfit([2, 4, 8], [size(2), size(4), size(8)], 2)
    assert np.polyval(growth, checks.MAX_RULES / 2) < checks.MAX_RULEBOOK_BYTES


def test_no_rulebook_is_written_that_could_not_be_read(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrb._rules.rulebook_toml.MAX_RULEBOOK_BYTES", 100)
    with pytest.raises(rb.InputError, match="the limit for a rulebook"):
        rb.Rulebook([rb.Rule("a" * 100)]).to_file(tmp_path / "long.toml")
    assert not list(tmp_path.iterdir())
