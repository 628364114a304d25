"""Saving, loading, checkpoints and resuming."""

import json
import signal
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxrb as rb
from tests.problems import ROOT, RandomCase, one_rule

CASE = RandomCase(2, 2, 3, constrained=True)


@pytest.fixture
def saved(tmp_path):
    result = rb.solve(CASE.problem(black_box=True), method="cover", evaluations=300, seed=5)
    result.save(tmp_path / "run")
    return result, tmp_path / "run"


def test_a_module_as_policy_is_plain_data_as_its_flat_vector(tmp_path):
    layer = eqx.nn.Linear(2, 1, key=jax.random.key(0))
    lower, upper = (jax.tree.map(lambda x, end=end: 0 * x + end, layer) for end in (1, 2))
    rulebook = rb.Rulebook([rb.Rule("cost")])
    signs = np.array([1, -1])
    problem = rb.Problem(lambda f, _: f(signs)[0] + 9, rulebook, lower=lower, upper=upper)
    result = rb.solve(problem, tolerance=1e-3)
    result.save(tmp_path / "run")
    assert json.loads(json.dumps(result.to_dict()))["policy"] == pytest.approx([1, 2, 1], abs=1e-3)
    assert rb.load(tmp_path / "run").to_dict() == result.to_dict()


def test_everything_comes_back(saved):
    result, path = saved
    loaded = rb.load(path)
    assert loaded.to_dict() == result.to_dict() and loaded.seed == 5
    for ours, theirs in zip(
        [*loaded.trace, *loaded.cover], [*result.trace, *result.cover], strict=True
    ):
        assert np.array_equal(ours, theirs)
    assert loaded.snapshot.versions["numpy"] == np.__version__
    assert [file.name for file in path.parent.iterdir()] == ["run"]


def test_a_loaded_search_goes_on_as_the_live_one_does(saved):
    result, path = saved
    results = [
        rb.solve(CASE.problem(black_box=True), method="cover", evaluations=300, resume=start)
        for start in (result, rb.load(path))
    ]
    assert np.array_equal(results[0].cover.lower, results[1].cover.lower)
    assert results[1].cover_fraction < result.cover_fraction
    CASE.check(results[1])


def test_a_file_of_format_version_1_opens_and_resumes():
    loaded = rb.load(ROOT / "tests" / "data" / "result-v1.npz")
    CASE.check(loaded)
    CASE.check(rb.solve(CASE.problem(black_box=True), evaluations=100, resume=loaded))


def test_pytree_policies_and_refutations_come_back(tmp_path):
    rulebook = rb.Rulebook([rb.Rule("cost", lipschitz=0.1)])
    box = {"lower": {"a": [0, 0], "b": (np.zeros(1),)}, "upper": {"a": [1, 1], "b": (np.ones(1),)}}
    problem = rb.Problem.from_oracle(lambda p: 1 + p["a"].sum() + p["b"][0][0], rulebook, **box)
    result = rb.solve(problem, evaluations=60, checkpoint=tmp_path / "run")
    loaded = rb.load(tmp_path / "run")
    assert loaded.evidence == ("refuted",) and isinstance(loaded.policy["b"], tuple)
    assert repr(loaded) == repr(result)


def test_bad_files_are_refused_by_name(saved, tmp_path):
    path = saved[1]
    data, arrays = path.read_bytes(), dict(np.load(path))
    header = json.loads(arrays["header"].tobytes()) | {"version": 99}
    np.savez(
        tmp_path / "newer", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "u1")}
    )
    np.savez(tmp_path / "other", x=np.zeros(3))
    np.savez(tmp_path / "pickled", header=np.array([{}], object))
    (tmp_path / "short.npz").write_bytes(data[: len(data) // 2])
    (tmp_path / "flipped.npz").write_bytes(data[:9000] + bytes(200) + data[9200:])
    for name, message in [
        ("newer", "version 99"),
        ("other", "not a saved jaxrb result"),
        ("pickled", "damaged"),
        ("short", "truncated"),
        ("flipped", "damaged"),
        ("missing", "cannot read"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.load(tmp_path / f"{name}.npz")


def test_a_different_problem_is_refused_by_name(tmp_path):
    def make(function=lambda x: 1 + x[0] ** 2, upper=1, **options):
        return one_rule(function, [0], [upper], **{"scenarios": [1.0, 2.0]} | options)

    rb.solve(make(), method="paper", evaluations=20).save(tmp_path / "run")
    loaded = rb.load(tmp_path / "run")
    assert rb.solve(make(), method="paper", evaluations=20, resume=loaded).evaluations > 20
    for other, message in [
        (make(threshold=0.5), "thresholds"),
        (make(upper=2), "bounds"),
        (make(scenarios=[1.0, 3.0]), "scenarios"),
        (make(lambda x: 1 + x[0] ** 3), "simulator"),
        (make(constraints=lambda x: x - 0.5), "constraints"),
    ]:
        with pytest.raises(rb.InputError, match=f"different problem.*{message}"):
            rb.solve(other, resume=loaded)


def test_a_changed_black_box_is_noticed(saved):
    box = {"lower": [-1, -1], "upper": [1, 1], "constraints": CASE.waves.limit}
    other = rb.Problem.from_oracle(lambda x: CASE.waves.values(x) + 1e-6, CASE.rulebook, **box)
    with pytest.raises(rb.InputError, match="different problem"):
        rb.solve(other, resume=saved[0])


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_killed_run_resumes_from_its_checkpoint(tmp_path):
    script = """
import os, signal, sys
import jaxrb as rb
from tests.problems import RandomCase

def die(result):
    if result.evaluations > 200:
        os.kill(os.getpid(), signal.SIGKILL)

problem = RandomCase(2, 2, 3, constrained=True).problem(black_box=True)
saving = {"checkpoint": sys.argv[1], "checkpoint_seconds": 0}
rb.solve(problem, method="cover", evaluations=900, callback=die, **saving)
"""
    run = subprocess.run([sys.executable, "-c", script, tmp_path / "run"], cwd=ROOT)
    assert run.returncode == -signal.SIGKILL
    loaded = rb.load(tmp_path / "run")
    assert loaded.stop_reason is rb.StopReason.RUNNING and loaded.evaluations > 200
    CASE.check(rb.solve(CASE.problem(black_box=True), evaluations=300, resume=loaded))


def test_a_file_of_format_version_2_opens_and_resumes():
    loaded = rb.load(ROOT / "tests" / "data" / "result-v2.npz")
    CASE.check(loaded)
    CASE.check(rb.solve(CASE.problem(black_box=True), evaluations=100, resume=loaded))


def test_a_file_of_format_version_4_opens_and_resumes():
    loaded = rb.load(ROOT / "tests" / "data" / "result-v4.npz")
    assert loaded.unranked == () and loaded.used_up_budget is True
    CASE.check(loaded)
    CASE.check(rb.solve(CASE.problem(black_box=True), evaluations=100, resume=loaded))


@pytest.mark.parametrize("name", ["v1", "v1-merge", "v1-proved", "v2", "v3-pinned"])
def test_an_old_file_comes_back_whole_from_a_new_one(name, tmp_path):
    old = rb.load(ROOT / "tests" / "data" / f"result-{name}.npz")
    old.save(tmp_path / "again")
    new = rb.load(tmp_path / "again")
    assert new.to_dict() == old.to_dict() and len(old.snapshot.evaluated.policies) > 1
    np.testing.assert_equal(vars(new.snapshot), vars(old.snapshot))


def test_a_cover_and_a_policy_tree_of_version_2_keep_their_stored_names(tmp_path):
    problem = one_rule(lambda x: 1 + x["a"][0] ** 2, {"a": [-1.0]}, {"a": [2.0]})
    result = rb.solve(
        problem, cover=([[0.5]], [[1.0]]), tolerance=1e-3, checkpoint=tmp_path / "run"
    )
    arrays, loaded = np.load(tmp_path / "run"), rb.load(tmp_path / "run")
    assert arrays["region"].tolist() == [[[0.5]], [[1.0]]]
    assert np.array_equal(arrays["evaluated/policies"], result.snapshot.evaluated.policies)
    assert loaded.verdict == result.verdict and loaded.policy == result.policy
