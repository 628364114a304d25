"""The planner on a folder of CommonRoad scenes, judged by the official checker.

    python sims/benchmarks/bench_commonroad.py FOLDER [--peer PYTHON] [--rulebook FILE]

It needs the `checker` extra. `--peer` is the Python of an environment with
commonroad-reactive-planner, which then runs on each scene right after our planner.
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from commonroad.common.file_reader import CommonRoadFileReader
from commonroad.common.solution import CommonRoadSolutionReader
from commonroad_dc.feasibility import solution_checker
from tabulate import tabulate
from timing import machine

import jaxrb as rb
from jaxrb import driving

VALID, PEER = "valid", "reactive planner"


def verdict(scene: Path, solution: Path) -> str:
    scenario, problems = CommonRoadFileReader(str(scene)).open()
    try:
        solved = CommonRoadSolutionReader.open(str(solution))
        return (
            VALID
            if solution_checker.valid_solution(scenario, problems, solved)[0]
            else "infeasible"
        )
    except solution_checker.GoalNotReachedException:
        return "goal missed"
    except solution_checker.CollisionException as error:
        return "off the road" if "boundaries" in str(error) else "collision"
    except solution_checker.SolutionCheckerException as error:
        return str(error).splitlines()[0]


def run_peer(python: str, scene: Path, solution: Path) -> tuple[str, list[float]]:
    """The better of its two runs, and the times of both."""
    verdicts, seconds = [], []
    for speed in ("default", "timed"):
        command = [python, Path(__file__).with_name("reactive_peer.py"), scene, solution, speed]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        found = json.loads(output.splitlines()[-1])
        verdicts.append(found["failure"] or verdict(scene, solution))
        seconds += found["seconds"]
    return VALID if VALID in verdicts else verdicts[0], seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peer", metavar="PYTHON")
    parser.add_argument("--rulebook", type=rb.Rulebook.from_file, metavar="FILE")
    options = parser.parse_args()
    if not (files := sorted(options.folder.glob("*.xml"))):
        parser.error(f"{options.folder} holds no .xml file")
    warnings.filterwarnings("ignore", "Not a valid scenario ID")
    planners = {
        "known future": driving.Planner(options.rulebook, known_future=True),
        "100 futures": driving.Planner(options.rulebook),
    }
    rows, collisions, seconds, setups = [], [], defaultdict(list), []
    driven = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        solution = Path(folder, "solution.xml")
        for file in files:
            row = [file.stem, "-"]
            for name, planner in planners.items():
                try:
                    trip = planner.drive(driving.read_scene(file))
                except rb.InputError as error:
                    print(error)
                    row.append("refused")
                    continue
                trip.write_solution(solution)
                row[1] = "time" if trip.mission.goal.is_only_time else "place"
                row.append(verdict(file, solution))
                seconds[name] += trip.plan_seconds.tolist()
                driven[name].append([trip.outputs["headway"], trip.outputs["forced_braking"]])
                setups.append(trip.setup_seconds)
                collisions += [f"{file.stem}, {name}: {trip.collision}"] * bool(trip.collision)
            if options.peer:
                found, times = run_peer(options.peer, file, solution)
                row.append(found)
                seconds[PEER] += times
            rows.append(row)
    names = [*planners, PEER][: len(rows[0]) - 2]
    print(machine(), tabulate(rows, ["scene", "goal", *names], disable_numparse=True), sep="\n")
    for column, name in enumerate(names, start=2):
        counts = [
            f"{sum(row[column] == VALID for row in kind)} of {len(kind)}"
            for kind in (rows, *([row for row in rows if row[1] == g] for g in ("place", "time")))
        ]
        times = 1e3 * np.quantile(seconds[name] or [np.nan], [0.5, 0.99, 1])
        print(
            "{}: {} valid ({} with a place, {} with only a time); ".format(name, *counts)
            + "{} plans, median {:.1f} ms, 99% {:.1f}, most {:.1f}".format(
                len(seconds[name]), *times
            )
        )
    for name, values in driven.items():
        print(
            "{}, as driven: headway {:.2f} s short and {:.2f} m/s² of forced braking on average; "
            "at most {:.2f} and {:.2f}".format(name, *np.mean(values, 0), *np.max(values, 0))
        )
    print(f"Route and compiling: at most {max(setups, default=0):.1f} s")
    print("Collisions:", *(collisions or ["none"]), sep="\n  ")


if __name__ == "__main__":
    main()
