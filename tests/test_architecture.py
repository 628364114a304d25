"""Imports follow the table in docs/architecture.md, and released names stay where they were."""

import ast
import graphlib
import importlib
import re

import pytest

import jaxrb as rb
from tests.problems import ROOT

PACKAGE = ROOT / "jaxrb"
OPEN_TO_APPLICATIONS = "jaxrb._rules.order", "jaxrb._solve.fingerprint"


def table():
    """By room: its row and its layer."""
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows, rooms, layer = text.split("\n\n")[2].splitlines()[2:], {}, ""
    for number, row in enumerate(rows):
        cells = row.split("|")
        layer = cells[1].strip() or layer
        rooms |= {name: (number, layer) for name in re.findall("`(.*?)`", cells[2])}
    return rooms


def dotted(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported(node, at_run_time=False):
    """The full name of all that is imported from the package, also inside functions."""
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    elif isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif at_run_time and isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        names = []
    else:
        names = [x for child in ast.iter_child_nodes(node) for x in imported(child, at_run_time)]
    return [name for name in names if name.split(".")[0] == "jaxrb"]


ROOMS = table()
MODULES = {dotted(path): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def may_import(room, name):
    other = [*name.split("."), ""][1]
    is_application = ROOMS[room][1] == "applications"
    if other not in ROOMS:
        return is_application and other in ("", *rb.__all__)
    if other == room or ROOMS[other][0] >= ROOMS[room][0]:
        return other == room
    is_core = ROOMS[other][1] not in ("shared", "applications")
    return not (is_application and is_core) or name.startswith(OPEN_TO_APPLICATIONS)


def test_the_table_lists_the_folders():
    assert {name.split(".")[1] for name in MODULES if "." in name} == {*ROOMS, "__main__"}


def test_imports_go_one_way():
    wrong = [
        f"{module} imports {name}"
        for module, tree in MODULES.items()
        for name in imported(tree)
        if module not in ("jaxrb", "jaxrb.__main__") and not may_import(module.split(".")[1], name)
    ]
    assert not wrong


@pytest.mark.parametrize(
    ("room", "name"),
    [
        ("_problem", "jaxrb._lipschitz.slopes"),
        ("_local", "jaxrb._proofs.prover.Prover"),
        ("_search", "jaxrb.Problem"),
        ("driving", "jaxrb._problem.problem.Problem"),
        ("driving", "jaxrb.plots"),
    ],
)
def test_the_table_forbids(room, name):
    assert not may_import(room, name)


def test_no_modules_import_each_other():
    def module_of(name):
        return name if name in MODULES else name.rpartition(".")[0]

    needs = {
        module: set(map(module_of, imported(tree, at_run_time=True))) - {"jaxrb", module}
        for module, tree in MODULES.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(MODULES)


def test_only_the_documented_modules_are_public():
    public = {name for name in MODULES if "._" not in name}
    expected = (
        "",
        ".driving",
        ".plots",
        ".statistics",
        ".statistics.intervals",
        ".statistics.margin",
    )
    assert public == {f"jaxrb{name}" for name in expected}


RELEASED = {
    "jaxrb": """Audit Budget CVaR InputError Learned Mean Problem Result RiskMeasure Rule Rulebook
        StopReason Surrogate Sweep VaR Validation WorstCase __version__ audit_lipschitz enclose
        fit_surrogate learn_rulebook learn_thresholds load solve sweep_threshold validate""",
    "jaxrb.driving": """MergeConfig MergeSimulator Planner Scene Trip bezier builtin_scene
        driving_rulebook flat_motion load_scenarios merge_problem policy_columns read_scene
        recorded_violations sample_scenarios signed_distance""",
    "jaxrb.plots": """certificates cover incumbents lipschitz_audit merge_animation merge_limits
        merge_road merge_summary rulebook_graph threshold_sweep trip_animation trip_step
        violation_histogram""",
    "jaxrb.statistics.intervals": "interval",
    "jaxrb.statistics.margin": "UpperConfidence",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_still_import(module):
    assert set(RELEASED[module].split()) <= set(importlib.import_module(module).__all__)


def test_the_manual_names_files_that_exist():
    for page in (ROOT / "docs").glob("*.md"):
        for name in re.findall(r"`([\w/]+/\w+\.py)`", page.read_text("utf-8")):
            assert (ROOT / name).exists() or (PACKAGE / name).exists(), f"{page.name}: {name}"
