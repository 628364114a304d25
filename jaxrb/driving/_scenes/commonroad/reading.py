"""From a file to a `Scene`."""

import importlib
from pathlib import Path
from xml.etree import ElementTree

from jaxrb import InputError
from jaxrb._common import checks
from jaxrb._files.text import FilePath, read_bytes
from jaxrb.driving._errors import within
from jaxrb.driving._scenes.commonroad.controls import controlled
from jaxrb.driving._scenes.commonroad.elements import by_id, child, exact, parsed, whole
from jaxrb.driving._scenes.commonroad.lanelets import read_lanelets
from jaxrb.driving._scenes.commonroad.obstacles import Obstacles
from jaxrb.driving._scenes.commonroad.problem import goals_of, start_of
from jaxrb.driving._scenes.commonroad.schema import survey
from jaxrb.driving._scenes.commonroad.solution import Source
from jaxrb.driving._scenes.covering import Covering
from jaxrb.driving._scenes.scene import Scene

# Parsing needs some thirteen times a file's size in memory.
MAX_SCENE_BYTES = 128 * 2**20
MAX_STEP_SECONDS = 1.0
VERSIONS = "2018b", "2020a"


def read_scene(path: FilePath, problem: int | None = None) -> Scene:
    """Read a CommonRoad XML file. This needs the `commonroad` extra.

    `problem` is the id of the planning problem to drive; by default, the first. `scene.unmodelled`
    says what the file holds that the planner ignores or simplifies.
    """
    if problem is not None:
        problem = checks.whole_number("problem", problem)
    content = read_bytes(path, MAX_SCENE_BYTES)
    try:
        # The first writes the solution, and a whole drive should not come before that error.
        for package in ("commonroad", "shapely"):
            importlib.import_module(package)
    except ImportError as error:
        raise InputError(
            f"reading {path} needs commonroad-io and shapely ({error}); in a clone of jaxrb, "
            'pip install ".[commonroad]"'
        ) from error
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        if Path(path).suffix == ".pb":
            raise InputError(f"{path}: protobuf is not read; save the scene as XML") from None
        raise InputError(f"{path} is damaged, or is no CommonRoad scene ({error})") from None
    if root.tag != "commonRoad":
        raise InputError(f"{path} is no CommonRoad scene: it starts with <{root.tag}>")
    with within(path):
        try:
            return _scene(Path(path).stem, root, problem)
        except RecursionError:
            raise InputError("its shape groups are nested too deeply") from None


def _scene(name: str, root: ElementTree.Element, key: int | None) -> Scene:
    if (version := root.get("commonRoadVersion", "")) not in VERSIONS:
        raise InputError(f"its commonRoadVersion must be {' or '.join(VERSIONS)}, got {version!r}")
    step = parsed("timeStepSize", root.get("timeStepSize"))
    if not 0 < step <= MAX_STEP_SECONDS:
        raise InputError(f"its time step must lie in (0, {MAX_STEP_SECONDS:g}] s, got {step}")
    unmodelled = survey(root)
    if not (problems := by_id(root.findall("planningProblem"))):
        raise InputError("it has no planning problem, so there is no ego to drive")
    key = next(iter(problems)) if key is None else key
    if (problem := problems.get(key)) is None:
        raise InputError(f"it has no planning problem {key}, only {', '.join(map(str, problems))}")
    for other in sorted(problems.keys() - {key}):
        unmodelled.add("The egos of other planning problems are left out: {}.", other)
    lanelets, lanes = read_lanelets(root, unmodelled)
    lanes, lights = controlled(root, lanes, unmodelled)
    with within(f"planning problem {key}"):
        state = child(problem, "initialState")
        start, first_step = start_of(state, unmodelled), whole("<time>", exact(state, "time"))
        goals = goals_of(problem, lanelets, first_step, unmodelled)
    last_step = max(goal.steps[1] for goal in goals)
    obstacles = Obstacles(lanelets, Covering(lanes.values()), step, last_step, unmodelled)
    traffic = obstacles.recording(root)
    return Scene(
        name=name,
        step=step,
        lanes=lanes,
        start=start,
        goals=goals,
        traffic=traffic,
        first_step=first_step,
        unmodelled=unmodelled.sentences(),
        source=Source(root.get("benchmarkID", name), version, key),
        lights=lights,
    )
