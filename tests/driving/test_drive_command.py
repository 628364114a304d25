import json
import sys

import numpy as np
import pytest
from PIL import Image

import jaxrb as rb
from jaxrb import driving
from jaxrb._applications.cli import main
from jaxrb.driving._scenes.commonroad import reading
from tests.driving.scenes import commonroad_xml

LIGHT = """<trafficLight id="7"><cycle><cycleElement><duration>9</duration><color>red</color>
</cycleElement></cycle><position><point><x>40</x><y>0</y></point></position></trafficLight>"""


@pytest.fixture
def write(tmp_path):
    pytest.importorskip("commonroad")

    def write(text):
        (tmp_path / "scene.xml").write_text(text)
        return str(tmp_path / "scene.xml")

    return write


@pytest.mark.slow
def test_the_builtin_scene_needs_no_extra(tmp_path, monkeypatch, capsys):
    for package in ("commonroad", "shapely"):
        monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / "scene.xml").write_text(commonroad_xml())
    assert main(["drive", "--futures", "1"]) == 0
    assert main(["drive", str(tmp_path / "scene.xml")]) == 2
    output = capsys.readouterr()
    assert "goal reached" in output.out and "on 1 future:" in output.out
    assert 'pip install ".[commonroad]"' in output.err


def test_a_scene_is_read(write):
    scene = driving.read_scene(write(commonroad_xml(extra=LIGHT)))
    assert (scene.step, scene.start.speed, scene.goals[0].steps) == (0.1, 10, (45, 60))
    assert scene.lanes[1].neighbours == (2,) and "belong to no lanelet" in scene.unmodelled[0]
    users = scene.traffic.at(10)
    np.testing.assert_allclose(users.position, [20 - 6j, 36])
    np.testing.assert_allclose(
        [users.length, users.width, users.speed], [[3, 4.6], [3, 1.9], [0, 6]]
    )


def test_an_ego_that_starts_in_a_turn_is_steering(write):
    text = commonroad_xml().replace("<yawRate><exact>0.0", "<yawRate><exact>-0.4")
    assert driving.read_scene(write(text)).start.curvature == pytest.approx(-0.04)


@pytest.mark.parametrize("flags", [[], ["--known-future"]])
@pytest.mark.slow
def test_the_official_checker_accepts_the_solution(write, flags, tmp_path, capsys):
    checker = pytest.importorskip("commonroad_dc.feasibility.solution_checker")
    from commonroad.common.file_reader import CommonRoadFileReader
    from commonroad.common.solution import CommonRoadSolutionReader

    path, solution = write(commonroad_xml()), str(tmp_path / "solution.xml")
    assert main(["drive", path, "--solution", solution, "--json", *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["outcome"] == "goal reached" and report["futures"] == (1 if flags else 100)
    assert list(report["violations"]) == list(driving.driving_rulebook().names)
    scenario, problems = CommonRoadFileReader(path).open()
    solved = CommonRoadSolutionReader.open(solution)
    assert checker.valid_solution(scenario, problems, solved)[0]
    solved.planning_problem_solutions[0].trajectory.state_list[9].position[1] += 0.2
    assert not checker.valid_solution(scenario, problems, solved)[0]


def test_a_missed_goal_has_a_status_and_still_its_files(write, tmp_path, capsys):
    text = commonroad_xml(extra=LIGHT).replace("Start>45<", "Start>3<").replace("End>60<", "End>4<")
    gif, solution = tmp_path / "drive.gif", tmp_path / "solution.xml"
    assert main(["drive", write(text), "--animation", str(gif), "--solution", str(solution)]) == 1
    output = capsys.readouterr().out
    assert "goal missed" in output and "belong to no lanelet are ignored" in output
    with Image.open(gif) as image:
        assert image.n_frames == 5 and solution.read_text().count("<ksState>") == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "damaged"),
        ("<html></html>", "no CommonRoad scene"),
        (commonroad_xml()[:3000], "damaged.*line"),
        (commonroad_xml(problem=False), "no planning problem"),
        (commonroad_xml(step=0), "time step must lie in"),
        (commonroad_xml().replace("<x>36.0<", "<x>nan<"), "not finite|damaged"),
        (commonroad_xml().replace("<exact>10.0<", "<exact>-3<"), "starts at -3"),
        (commonroad_xml().replace("End>60<", "End>99999999<"), "at most 10,000"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_a_bad_scene_is_refused_by_name(write, text, message):
    with pytest.raises(rb.InputError, match=f"scene.xml.*({message})"):
        driving.read_scene(write(text))


def test_no_route_and_an_oversized_file(write, capsys, monkeypatch):
    path = write(commonroad_xml(goal=(55, 40)))
    assert main(["drive", path]) == 2 and "has no route" in capsys.readouterr().err
    monkeypatch.setattr(reading, "MAX_SCENE_BYTES", 1000)
    assert (
        main(["drive", path]) == 2
        and "the limit for such a file is 1,000" in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.xml"], "cannot read missing.xml"),
        (["--solution", "out.xml"], "needs a CommonRoad scene"),
        (["a.xml", "--solution", "a.xml"], "would overwrite the scene"),
        (["--animation", "out.mp4"], "unknown --animation format"),
        (["--animation", "nowhere/out.gif"], "writable folder"),
        (["--problem", "3"], "needs a CommonRoad scene"),
        (["a.xml", "--builtin", "merge"], "give either a.xml or --builtin"),
        (["--builtin", "amber"], "amber_light"),
        (["--known-future"], "no known future"),
        (["--rulebook", "missing.toml"], "cannot read missing.toml"),
        (["--seed", "-1"], "seed must be at least 0"),
    ],
)
def test_bad_arguments(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["drive", *arguments]) == 2 and message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
