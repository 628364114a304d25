import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest

import jaxrb as rb
from jaxrb._applications.cli import main
from tests.problems import CASES, ROOT

REFERENCE = ["--scenarios", str(CASES / "scenarios.npz")]


def test_merge_prints_a_table_and_a_verdict(capsys):
    assert main(["merge"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split()[:5] == ["rule", "risk", "threshold", "excess", "gap"]
    assert [line.split()[3] for line in lines[2:6]] == ["0"] * 4
    assert "All rules are satisfied" in lines[7]


@pytest.mark.slow
def test_json_validation_plot_and_resume(capsys, tmp_path):
    run, plot = str(tmp_path / "run.npz"), tmp_path / "page.png"
    assert main(["merge", "--method", "paper", "--evaluations", "20", "--save", run]) == 0
    capsys.readouterr()
    assert (
        main(["merge", "--resume", run, "--json", "--validate", "5000", "--plot", str(plot)]) == 0
    )
    report = json.loads(capsys.readouterr().out)
    assert {field.name for field in dataclasses.fields(rb.Result)} - set(report) == {"snapshot"}
    assert report["excess"] == [0] * 4 and report["evaluations"] > 20
    assert report["validation"]["headway"]["verdict"] == "holds"
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_no_feasible_policy_is_an_exit_status(capsys, tmp_path):
    (tmp_path / "slow.toml").write_text("[limits]\nspeed = 5")
    assert main(["merge", str(tmp_path / "slow.toml"), "--method", "paper"]) == 1
    assert "No feasible policy" in capsys.readouterr().out


def test_evaluate_reproduces_the_reference(tmp_path):
    lines = (ROOT / "tests" / "data" / "risks.csv").read_text().splitlines()[:25]
    european = "\r\n".join(lines).upper().replace(",", ";").replace(".", ",")
    (tmp_path / "in.csv").write_text(european, "utf-16")
    assert (
        main(["evaluate", str(tmp_path / "in.csv"), *REFERENCE, "-o", str(tmp_path / "out.csv")])
        == 0
    )
    written = (tmp_path / "out.csv").read_text().splitlines()
    assert written[0] == lines[0].removeprefix("case,")
    expected = np.array([line.split(",")[1:] for line in lines[1:]], float)
    assert np.allclose(np.loadtxt(written[1:], delimiter=","), expected, atol=1e-4)


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxrb {rb.__version__}\n"


@pytest.mark.slow
def test_lipschitz(capsys, tmp_path):
    (tmp_path / "small.toml").write_text("time.step = 1\nrules.comfort.lipschitz = 1")
    assert main(["lipschitz", str(tmp_path / "small.toml"), "--json", "--seconds", "0"]) == 0
    report = json.loads(capsys.readouterr().out)
    # The first acceleration is 42 / 25 times x2, against a comfortable 1.5.
    assert report["comfort"]["gradient"] == pytest.approx(42 / 25 / 1.5, rel=0.01)
    assert (report["comfort"]["verdict"], report["collision"]["verdict"]) == ("too small", "zero")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["merge", "missing.toml"], "cannot read missing.toml"),
        (["merge", "--scenarios", str(CASES / "paper.toml")], "not an .npz archive"),
        (["merge", "--seconds", "-1"], "seconds must be at least 0"),
        (["merge", "--seed", "-1"], "--seed must be at least 0"),
        (["merge", "--validate", "0"], "--validate must be at least 1"),
        (["merge", "--method", "papr"], "did you mean 'paper'"),
        (["merge", "--confidence", "95"], "confidence"),
        (["merge", "--plot", "page.doc"], "--plot format"),
        (["evaluate", "a.csv", "-o", "a.csv"], "overwrite"),
    ],
)
def test_bad_input_gets_one_line(capsys, arguments, message):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("jaxrb: error:") and message in line


def test_importing_changes_no_setting_and_loads_nothing_optional():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxrb, jaxrb._applications.cli, jaxrb.driving
assert all(jax.config.values[name] == value for name, value in before.items())
optional = "matplotlib", "dask", "highway_env", "tqdm", "commonroad", "shapely"
print([name for name in optional if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.slow
def test_the_true_risk_of_the_merge_is_saved_plotted_and_resumed(capsys, tmp_path):
    run, plot = str(tmp_path / "run.npz"), tmp_path / "page.png"
    assert main(["merge", "--true-risk", "--save", run, "--plot", str(plot)]) == 0
    assert "With 95% confidence, by the true risks: all rules are" in capsys.readouterr().out
    assert main(["merge", "--resume", run, "--json", "--validate", "50000"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["asymptotic"] == [False, True, True, False] and plot.stat().st_size > 10_000
    assert all(row["verdict"] != "fails" for row in report["validation"].values())
