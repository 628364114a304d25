import contextlib
import io
import json
from pathlib import Path

import numpy as np
import pytest

import jaxrb as rb
from jaxrb import driving
from sims.paper import merge, synthetic

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
# Gap and cover area from an independent, plain implementation of the paper's methods.
REFERENCE = {
    ("0", "paper"): (4.89e-4, 1.619),
    ("0", "thresholded"): (1.22e-4, 2.852),
    ("0", "classical"): (0.400, 2.852),
    ("0", "grid"): (8.33e-4, None),
    ("0.05", "paper"): (0, 1.736),
    ("0.05", "thresholded"): (0, 3.117),
    ("0.05", "classical"): (0.449, 3.117),
    ("0.05", "grid"): (0, None),
}


@pytest.fixture(scope="module")
def benchmark(tmp_path_factory):
    folder = tmp_path_factory.mktemp("synthetic") / "new"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        synthetic.main(["--json", "--output", str(folder)])
    return json.loads(printed.getvalue()), folder


def test_synthetic_table_matches_the_reference(benchmark):
    figures, _ = benchmark
    for (threshold, method), (gap, cover) in REFERENCE.items():
        area = None if cover is None else pytest.approx(cover, rel=2e-3)
        expected = {"gap": pytest.approx(gap, rel=2e-3), "cover": area}
        assert figures[threshold][method] == expected, (threshold, method)


def test_proved_covers_close_in_on_the_solutions(benchmark):
    figures, _ = benchmark
    assert figures["0"]["proved"]["cover"] <= 0.001
    assert figures["0"]["proved"]["gap"] <= figures["0"]["thresholded"]["gap"]
    # The satisfying set is a sheared ellipse with half-axes sqrt(0.1) and sqrt(0.05).
    assert np.pi * np.sqrt(0.1 * 0.05) <= figures["0.05"]["proved"]["cover"] <= 0.26
    assert figures["0.05"]["proved"]["gap"] == 0


def test_synthetic_writes_its_table_and_figures(benchmark):
    figures, folder = benchmark
    assert json.loads((folder / "synthetic.json").read_text()) == figures
    assert f"{figures['0']['paper']['cover']:.4g}" in (folder / "synthetic.txt").read_text()
    for name in ("synthetic.png", "synthetic_covers.png"):
        assert (folder / name).read_bytes().startswith(b"\x89PNG")


def test_merge_comparison_shows_the_difference_from_the_paper():
    scenarios = driving.load_scenarios(merge.SIMS / "cases" / "scenarios.npz")
    problem = driving.merge_problem(scenarios=scenarios)
    result = rb.solve(problem, method="paper", evaluations=merge.EVALUATIONS)
    ours = merge.measured(problem, result)
    assert ours["initial excess"][-1] == pytest.approx(0.6, abs=1e-3)
    assert ours["oracle calls as the level ends"][-1] == result.evaluations
    assert result.excess[:3].tolist() == [0, 0, 0]
    assert 0 < result.excess[3] < 0.05
    assert not result.lower_bounds.any() and result.cover_fraction == 1
    lines = merge.comparison(problem, {"ours": result}).splitlines()
    (row,) = (line for line in lines if line.startswith("final excess") and "comfort" in line)
    paper, found, difference = (float(cell.strip("()")) for cell in row.split()[-3:])
    assert (paper, found) == pytest.approx((0.4, result.excess[3]), rel=1e-3)
    assert difference == pytest.approx(found - paper, abs=1e-3)


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_stored_with_clean_outputs(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert not any("execution" in cell["metadata"] for cell in code)
    outputs = [output for cell in code for output in cell["outputs"]]
    assert not [x for x in outputs if x["output_type"] == "error" or x.get("name") == "stderr"]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_notebook_runner_stores_outputs_and_reports_failures(tmp_path, capsys):
    pytest.importorskip("nbclient")
    import nbformat

    from notebooks import run

    def notebook(name, source):
        cells = [nbformat.v4.new_code_cell(source)]
        nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / name)
        return str(tmp_path / name)

    good, bad = notebook("good.ipynb", "print(6 * 7)"), notebook("bad.ipynb", "1 / 0")
    assert run.main(["--write", bad, good]) == 1
    assert "ZeroDivisionError" in capsys.readouterr().err
    assert nbformat.read(good, 4).cells[0].outputs[0].text == "42\n"
    assert nbformat.read(bad, 4).cells[0].outputs == []
