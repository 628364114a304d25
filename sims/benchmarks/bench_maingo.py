"""Beside MAiNGO, each from a new process: comfort, nine published problems, and rear braking.

MAiNGO gets comfort in a simplified form, and each other function from our tape, with every guard
resolved that the box decides.
"""

import argparse
import json
import tempfile
from pathlib import Path

import jax
import new_process
import numpy as np
from global_problems import PROBLEMS
from tabulate import tabulate
from timing import CASES, machine, reference_case

import jaxrb as rb
from jaxrb._proofs import codes, running
from jaxrb._proofs.preparation import CONSTRAINTS
from jaxrb._proofs.prover import prover_of
from jaxrb._proofs.tape import Tape
from jaxrb.driving import MergeConfig, bezier
from jaxrb.driving._merge.simulator import end_points

# An operation, its operands, and the least value of the first where MAiNGO needs one.
Step = tuple[str, list[int], float | None]
# The case and the rule.
MERGES = {
    "comfort": ("strict_comfort", "comfort"),
    "rear braking": ("gentle_braking", "rear_braking"),
}
OPERATIONS = {
    **{codes.LINEAR: "linear", codes.MULTIPLY: "multiply", codes.SQUARE: "square"},
    **{codes.RECIPROCAL: "inv", codes.ROOT: "sqrt", codes.ABSOLUTE: "abs", codes.PICK: "pick"},
    **{codes.MAXIMUM: "max", codes.MINIMUM: "min", codes.INTERVAL: "same", codes.INPUT: "input"},
}
FUNCTIONS = {
    codes.POWER: "power",
    codes.EXP: "exp",
    codes.LOG: "log",
    codes.SIN: "sin",
    codes.COS: "cos",
}


def problem_of(name: str) -> rb.Problem:
    if name in PROBLEMS:
        return PROBLEMS[name].problem()
    whole = reference_case(MERGES[name][0])
    rule = next(rule for rule in whole.rulebook if rule.name == MERGES[name][1])
    return rb.Problem(
        lambda x, s: {key: whole.violations(x, s)[key] for key in rule.sources},
        rb.Rulebook([rule]),
        lower=whole.lower,
        upper=whole.upper,
        scenarios=whole.scenarios,
        constraints=None if name == "comfort" else whole.constraints,
        initial=whole.initial,
    )


def ours(name: str, tolerance: float, seconds: float) -> dict[str, float]:
    result = rb.solve(problem_of(name), tolerance=tolerance, seconds=seconds, progress=False)
    assert result.evidence == ("proved",)
    return {"value": result.risks[0], "gap": result.gaps[0], "search": result.seconds}


def exported(problem: rb.Problem, rule: int) -> dict[str, object]:
    """A tape as plain data. Constraints come one by one, without those that hold anyway."""
    (prover := prover_of(problem)).require([rule])
    function, space = prover.functions[rule], problem.space
    tape, code = function.tape, function.tape.code
    box = running.packed(space.lower[None], space.upper[None], space.dtype)
    trace = function.traced(box, np.arange(1))[0].trace
    steps = [_step(tape, number, trace) for number in range(len(trace))]
    pieces = _pieces(steps, tape.root) if rule == CONSTRAINTS else []
    pieces = [node for node in pieces if trace["high"][node] > 0]
    numbers = np.tile(code.constants, (function.count, 1))
    numbers[:, code.varying] = code.table
    extra = {
        "tail": len(function.tail.weights),
        "range": [0.0, min(float(trace["high"][tape.root]), 10.0)],
    }
    return {
        "steps": steps,
        "root": tape.root,
        "pieces": pieces,
        "numbers": numbers.tolist(),
    } | extra


def _pieces(steps: list[Step], node: int) -> list[int]:
    """The nodes of which this one is the maximum."""
    name, operands, _ = steps[node]
    if name == "max" or (name == "same" and operands[0] >= 0):
        return [piece for x in operands for piece in _pieces(steps, x)]
    return [node]


def comfort_numbers() -> dict[str, object]:
    config = MergeConfig.from_toml(CASES / f"{MERGES['comfort'][0]}.toml")
    phase, points = np.linspace(0, 1, config.steps + 1), np.eye(config.ego.degree + 1)
    with jax.enable_x64():
        speeds, accelerations = (
            (bezier(points, phase, order) / config.time.horizon**order).tolist() for order in (1, 2)
        )
    curve = {"ends": end_points(config).tolist(), "speeds": speeds, "accelerations": accelerations}
    return vars(config.comfort) | curve


def _step(tape: Tape, number: int, trace: np.ndarray) -> Step:
    operation, sources, _, detail = tape.node(number)
    operands, is_shared, traced = list(sources), number < tape.code.scenario_start, trace[number]
    if operation == codes.INPUT:
        return "input", [detail], None
    if operation in (codes.CONDENSE, codes.LESS):
        return "same", [-1], None
    if (
        operation in (codes.SELECT, codes.MAXIMUM, codes.MINIMUM)
        and is_shared
        and not traced["slack"]
    ):
        return "same", [operands[int(traced["b"])]], None
    if operation == codes.ABSOLUTE and is_shared and trace["low"][operands[0]] >= 0:
        return "same", operands, None
    if operation == codes.NORM:
        return "norm", operands, None
    name = (
        FUNCTIONS[detail % codes.NEVER_NEGATIVE]
        if operation == codes.FUNCTION
        else OPERATIONS[operation]
    )
    return name, operands, float(trace["low"][operands[0]]) if name in ("inv", "sqrt") else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["comfort", *PROBLEMS, "rear braking"])
    parser.add_argument("--seconds", type=float, default=60, help="the limit that each is given")
    options, rows = parser.parse_args(), []
    for name in options.names:
        problem, tolerance = problem_of(name), 0.01 if name in MERGES else 1e-3
        middle = (problem.space.lower + problem.space.upper) / 2
        data = {
            "cost": exported(problem, 0),
            "constraints": problem.constraints and exported(problem, CONSTRAINTS),
            "start": (middle if problem.start is None else problem.start).tolist(),
            "lower": problem.space.lower.tolist(),
            "upper": problem.space.upper.tolist(),
        }
        if name == "comfort":
            data["comfort"] = comfort_numbers()
        limits, timeout = (tolerance, options.seconds), 1.5 * options.seconds
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "problem.json").write_text(json.dumps(data))
            theirs, peer = new_process.run("peers", "maingo", str(path), *limits, timeout=timeout)
        wall, found = new_process.run("bench_maingo", "ours", name, *limits)
        if peer:
            # Both must have been given the same function.
            risk = problem.risks([peer["point"][: problem.space.size]])[0, 0]
            assert risk <= peer["value"] + tolerance, (risk, peer)
            assert peer["value"] - peer["gap"] <= found["value"] + tolerance, (found, peer)
        row = [
            name,
            f"{found['value']:.6f}",
            f"{found['gap']:.1e}",
            f"{wall:.1f}",
            f"{found['search']:.2f}",
        ]
        outcome = [f"{peer['value']:.6f}", f"{peer['gap']:.1e}"] if peer else ["timed out", "-"]
        rows.append([*row, *outcome, f"{theirs:.2f}", f"{wall / theirs:.1f}"])
    print(machine())
    header = ["problem", "jaxrb", "gap", "wall s", "search s", "MAiNGO", "gap", "wall s", "ratio"]
    print(tabulate(rows, header, disable_numparse=True))


if __name__ == "__main__":
    main()
