"""The planner on folders of CommonRoad scenes, judged by the official checker and by law_check.py.

    python sims/benchmarks/bench_commonroad.py FOLDER... [--peer PYTHON] [--baseline DIR]

It needs the `checker` extra. `--peer` is the Python of an environment with
commonroad-reactive-planner, and `--baseline` a checkout of another release. They run on each scene
right after our planner.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import law_check
import numpy as np
from commonroad.common.file_reader import CommonRoadFileReader
from commonroad.common.solution import CommonRoadSolutionReader
from commonroad_dc.feasibility import solution_checker
from tabulate import tabulate
from timing import machine

import jaxrb as rb
from jaxrb import driving

VALID = "valid"
Run = dict[str, Any]
# It drives each scene whose path it is sent, so that it compiles only once.
BASELINE = """
import json, sys
from jaxrb import driving
planner = driving.Planner()
for line in sys.stdin:
    scene, solution = json.loads(line)
    trip = planner.drive(driving.read_scene(scene))
    trip.write_solution(solution)
    print(json.dumps(trip.plan_seconds.tolist()), flush=True)
"""


def verdict(scene: Path, solution: Path) -> str:
    scenario, problems = CommonRoadFileReader(str(scene)).open()
    try:
        solved = CommonRoadSolutionReader.open(str(solution))
        # The checker names a missed goal first, which would hide why it was missed.
        solution_checker.boundary_collision(scenario, problems, solved)
        solution_checker.obstacle_collision(scenario, problems, solved)
        is_valid = solution_checker.valid_solution(scenario, problems, solved)[0]
        return VALID if is_valid else "infeasible"
    except solution_checker.GoalNotReachedException:
        return "goal missed"
    except solution_checker.CollisionException as error:
        return "off the road" if "boundaries" in str(error) else "collision"
    except solution_checker.SolutionCheckerException as error:
        return str(error).splitlines()[0]


def judged(scene: Path, solution: Path, seconds: list[float]) -> Run:
    return {"verdict": verdict(scene, solution), "seconds": seconds} | law_check.check(
        scene, solution
    )


def ours(planner: driving.Planner) -> Callable[[Path, Path], Run]:
    def run(scene: Path, solution: Path) -> Run:
        try:
            trip = planner.drive(driving.read_scene(scene))
        except rb.InputError as error:
            return {"verdict": "refused", "seconds": [], "notes": [str(error)]}
        trip.write_solution(solution)
        found = judged(scene, solution, trip.plan_seconds.tolist())
        notes = [str(x) for x in (trip.collision, *trip.broken_laws) if x]
        if found["harshness"] > 1:
            causes = {plan.gave_way_to.get("smoothness") for plan in trip.plans} - {None}
            notes.append(f"smoothness gave way to {', '.join(sorted(causes)) or 'nothing'}")
        return found | {"notes": notes, "setup": trip.setup_seconds, "driven": trip.outputs}

    return run


def baseline(folder: Path) -> Callable[[Path, Path], Run]:
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder.resolve())}}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    child = subprocess.Popen([sys.executable, "-c", BASELINE], **options, **pipes)

    def run(scene: Path, solution: Path) -> Run:
        print(json.dumps([str(scene.resolve()), str(solution)]), file=child.stdin, flush=True)
        return judged(scene, solution, json.loads(child.stdout.readline()))

    return run


def peer(python: str) -> Callable[[Path, Path], Run]:
    def once(scene: Path, solution: Path, speed: str) -> Run:
        command = [python, Path(__file__).with_name("reactive_peer.py"), scene, solution, speed]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        found = json.loads(output.splitlines()[-1])
        if found["failure"]:
            return {"verdict": found["failure"], "seconds": found["seconds"]}
        return judged(scene, solution, found["seconds"])

    def run(scene: Path, solution: Path) -> Run:
        """A second desired speed is tried if the first fails."""
        if (first := once(scene, solution, "default"))["verdict"] == VALID:
            return first
        return second if (second := once(scene, solution, "timed"))["verdict"] == VALID else first

    return run


def summary(runs: list[Run]) -> dict[str, object]:
    def count(key: str, test: Callable[[Any], bool]) -> int:
        return sum(test(run[key]) for run in runs if key in run)

    times = 1e3 * np.quantile([x for run in runs for x in run["seconds"]] or [np.nan], [0.5, 0.99])
    return {
        "valid": f"{count('verdict', VALID.__eq__)} of {len(runs)}",
        "off the road": count("verdict", "off the road".__eq__),
        "comfortable": count("harshness", lambda share: share <= 1),
        "over a limit by 1 m/s": count("over the limit", lambda over: over > 1),
        "red lights": sum(run.get("red lights", 0) for run in runs),
        "median, ms": round(times[0]),
        "99%, ms": round(times[1]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--peer", metavar="PYTHON")
    parser.add_argument("--baseline", type=Path, metavar="DIR")
    parser.add_argument("--rulebook", type=rb.Rulebook.from_file, metavar="FILE")
    parser.add_argument("--known-future", action="store_true")
    options = parser.parse_args()
    if empty := [folder for folder in options.folders if not any(folder.glob("*.xml"))]:
        parser.error(f"{empty[0]} holds no .xml file")
    warnings.filterwarnings("ignore", "Not a valid scenario ID")
    planners = {"jaxrb": ours(driving.Planner(options.rulebook, known_future=options.known_future))}
    planners |= {"baseline": baseline(options.baseline)} if options.baseline else {}
    planners |= {"reactive planner": peer(options.peer)} if options.peer else {}
    print(machine())
    for folder in options.folders:
        runs: dict[str, list[Run]] = {name: [] for name in planners}
        with tempfile.TemporaryDirectory() as scratch:
            for file in sorted(folder.glob("*.xml")):
                for name, run in planners.items():
                    runs[name].append(run(file, Path(scratch, "solution.xml")))
                verdicts, last = (
                    (found[-1]["verdict"] for found in runs.values()),
                    runs["jaxrb"][-1],
                )
                over = last.get("over the limit", 0)
                notes = [*last["notes"], *[f"checked: {over:.1f} m/s over a limit"] * int(over > 1)]
                print(f"{file.stem}: {', '.join(verdicts)}", *notes, sep="\n    ", flush=True)
        rows = [{folder.name: name} | summary(found) for name, found in runs.items()]
        print(tabulate(rows, "keys", "github"))
        for name in ("headway", "forced_braking"):
            worst = [run["driven"][name] for run in runs["jaxrb"] if "driven" in run]
            print(f"{name} as driven: {np.mean(worst):.2f} on average")
        setup = max(run.get("setup", 0) for run in runs["jaxrb"])
        print(f"Route and compiling: at most {setup:.1f} s\n", flush=True)


if __name__ == "__main__":
    main()
