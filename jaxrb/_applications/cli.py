"""The `jaxrb` command: the highway merge, its audit and scoring, and driving a scene."""

import argparse
import contextlib
import io
import json
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

import numpy as np

import jaxrb as rb
from jaxrb import driving
from jaxrb._common import checks
from jaxrb._files.atomic import write_atomically
from jaxrb._files.policies import read_policies
from jaxrb.driving._merge.box import constant_speed_box
from jaxrb.driving._merge.config import Box

SUCCESS, FAILURE, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A unit such as m/s² must not end a long run in a terminal that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _keep_compiled_code()
        return options.run(options)
    except rb.InputError as error:
        print(f"jaxrb: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxrb", description=rb.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxrb {rb.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, run: Callable[[argparse.Namespace], int], summary: str
    ) -> Callable[..., argparse.Action]:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(run=run)
        if name == "evaluate":
            sub.add_argument(
                "policies", metavar="POLICIES", help="a CSV or .npy file: x2, y2, ..., y5"
            )
        sub.add_argument("case", nargs="?", metavar="CASE.toml", help="default: the paper's case")
        sub.add_argument("--scenarios", metavar="F.npz", help="default: draw them with the seed")
        sub.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
        sub.add_argument("--float64", action="store_true", help="compute in double precision")
        return sub.add_argument

    add = command("merge", _merge, "solve the highway merge")
    add("--seconds", type=float, metavar="S", help="oracle and search time (default: 10)")
    add("--evaluations", type=int, metavar="N", help="a limit on the policies evaluated")
    add("--tolerance", type=float, metavar="T", help="stop once every gap is at most this")
    add("--method", default="default", help="cover, paper (Algorithm 1), thresholded or classical")
    add("--bounds", choices=["auto", "proved", "lipschitz", "local", "none"], default="auto")
    add("--true-risk", action="store_true", help="certify the true risk, not that of the scenarios")
    add("--confidence", type=float, metavar="C", help="of --true-risk (0.95); alone, of a margin")
    add("--validate", type=int, metavar="N", help="measure the policy again on N fresh scenarios")
    add("--plot", metavar="FILE", help="write a one-page summary (.png, .pdf or .svg)")
    add("--save", metavar="FILE", help="save the search there, every minute and at the end")
    add("--resume", metavar="FILE", help="continue a saved search")
    add("--json", action="store_true", help="print JSON instead of a table")
    add = command("lipschitz", _lipschitz, "audit the merge's Lipschitz constants")
    add("--seconds", type=float, default=10.0, metavar="S", help="for proofs (default: 10)")
    add("--pairs", type=int, default=500, metavar="N", help="random pairs (default: 500)")
    add("--json", action="store_true", help="print JSON instead of a table")
    add = command("evaluate", _evaluate, "score merge policies and write CSV")
    add("-o", "--output", metavar="FILE", help="default: standard output")
    summary = "drive through a scene in closed loop"
    drive = commands.add_parser("drive", help=summary, description=summary)
    drive.set_defaults(run=_drive)
    add = drive.add_argument
    add("scene", nargs="?", metavar="SCENE.xml", help="CommonRoad's; default: a built-in scene")
    add("--builtin", metavar="NAME", help="merge (default), or a dilemma such as amber_light")
    add("--problem", type=int, metavar="ID", help="the scene's planning problem (default: first)")
    add("--known-future", action="store_true", help="give the planner the recorded futures")
    add("--rulebook", metavar="FILE", help="another order of the rules, or other thresholds")
    add("--futures", type=int, default=100, metavar="N", help="how many to sample (default: 100)")
    add("--seed", type=int, default=0, metavar="N", help="also of the built-in scene (default: 0)")
    add("--solution", metavar="F.xml", help="write the drive for CommonRoad's checker")
    add("--animation", metavar="F.gif", help="write the drive as an animation")
    add("--json", action="store_true", help="print JSON instead of a table")
    return parser


def _keep_compiled_code() -> None:
    """Unless the user has set the cache's folder, even to nothing, or none can be written."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(rb.InputError):
            rb.enable_cache(prover=False)


def _problem(
    options: argparse.Namespace, resume: rb.Result | None = None
) -> tuple[driving.MergeConfig, rb.Problem]:
    checks.whole_number("--seed", options.seed)
    config = driving.MergeConfig.from_toml(options.case) if options.case else driving.MergeConfig()
    if resume is not None and config.box == Box():
        # Version 0.1 searched this box in every case, and its case files could not say so.
        stored, corners = resume.snapshot.facts["bounds"], constant_speed_box(config)
        if np.array_equal(np.array(stored, np.float32), np.array(corners, np.float32)):
            config = config.updated({"box": {"kind": "constant_speed"}})
    scenarios = driving.load_scenarios(options.scenarios) if options.scenarios else None
    dtype = "float64" if options.float64 else None
    true_risk = vars(options).get("true_risk") or (resume is not None and resume.draws is not None)
    return config, driving.merge_problem(
        config, scenarios, options.seed, dtype=dtype, true_risk=true_risk
    )


def _merge(options: argparse.Namespace) -> int:
    if options.plot:
        from jaxrb import plots

        checks.writable_file("--plot", options.plot)
        checks.one_of("--plot format", Path(options.plot).suffix.lower(), (".png", ".pdf", ".svg"))
    if options.validate is not None:
        checks.whole_number("--validate", options.validate, minimum=1, maximum=checks.MAX_SCENARIOS)
    resume = rb.load(options.resume) if options.resume else None
    config, problem = _problem(options, resume)
    fresh = None
    if options.validate:
        # A stream of its own, which no value of --seed draws from.
        stream = np.random.default_rng(options.seed).spawn(1)[0]
        fresh = driving.sample_scenarios(config, options.validate, stream)
    names = "seconds", "evaluations", "tolerance", "method", "bounds", "confidence", "seed"
    result = rb.solve(
        problem,
        resume=resume,
        checkpoint=options.save,
        **{name: getattr(options, name) for name in names},
    )
    report, text = result.to_dict(), [repr(result)]
    if result.feasible:
        pairs = zip(driving.policy_columns(config), result.policy, strict=True)
        text.append("Policy: " + ", ".join(f"{name} = {value!s}" for name, value in pairs))
    text += [
        f"In a case file, that is slack = {found.slack:g} under [rules.{found.rule}]."
        for found in result.trade_offs
    ]
    if result.feasible and fresh:
        validation = rb.validate(
            problem, result.policy, fresh, confidence=result.confidence or 0.95
        )
        report["validation"] = validation.to_dict()
        text += ["", repr(validation)]
    print(json.dumps(report, indent=2) if options.json else "\n".join(text))
    if options.plot and result.feasible:
        plots.merge_summary(problem, result).savefig(options.plot)
    elif options.plot:
        print(f"jaxrb: there is no policy to draw in {options.plot}", file=sys.stderr)
    return SUCCESS if result.feasible else FAILURE


def _lipschitz(options: argparse.Namespace) -> int:
    audit = rb.audit_lipschitz(
        _problem(options)[1], pairs=options.pairs, seed=options.seed, seconds=options.seconds
    )
    print(json.dumps(audit.to_dict(), indent=2) if options.json else audit)
    return 0


def _evaluate(options: argparse.Namespace) -> int:
    _check_output("--output", options.output, policies=options.policies)
    config, problem = _problem(options)
    columns, space = driving.policy_columns(config), problem.space
    policies = read_policies(options.policies, columns)
    # Six decimals in a file may put a policy on the box's face just outside it.
    slack = 1e-6 * space.width
    inside = ((space.lower - slack <= policies) & (policies <= space.upper + slack)).all(axis=1)
    table = np.column_stack(
        [policies, inside & problem.feasible(policies), problem.risks(policies)]
    )
    formats = ["%s"] * len(columns) + ["%d"] + ["%.17g" if options.float64 else "%.9g"] * 4
    header = ",".join([*columns, "feasible", *problem.rulebook.names])

    def write(file: IO[str] | IO[bytes]) -> None:
        np.savetxt(file, table, formats, delimiter=",", header=header, comments="")

    if options.output:
        write_atomically(options.output, write)
    else:
        write(sys.stdout)
    return 0


def _drive(options: argparse.Namespace) -> int:
    inputs = {"scene": options.scene, "rulebook": options.rulebook}
    _check_output("--solution", options.solution, **inputs)
    _check_output("--animation", options.animation, solution=options.solution, **inputs)
    if options.animation:
        checks.one_of("--animation format", Path(options.animation).suffix.lower(), [".gif"])
    for flag in ("solution", "problem"):
        if getattr(options, flag) is not None and options.scene is None:
            raise rb.InputError(f"--{flag} needs a CommonRoad scene, and none is given")
    if options.builtin and options.scene:
        raise rb.InputError(f"give either {options.scene} or --builtin {options.builtin}")
    planner = driving.Planner(
        None if options.rulebook is None else rb.Rulebook.from_file(options.rulebook),
        futures=options.futures,
        known_future=options.known_future,
        seed=options.seed,
    )
    trip = planner.drive(
        driving.builtin_scene(options.seed, options.builtin or "merge")
        if options.scene is None
        else driving.read_scene(options.scene, options.problem)
    )
    if options.solution:
        trip.write_solution(options.solution)
    print(json.dumps(trip.to_dict(), indent=2) if options.json else trip, flush=True)
    if options.animation:
        from jaxrb import plots

        with tempfile.TemporaryDirectory() as folder:
            gif = Path(folder, "drive.gif")
            plots.trip_animation(trip).save(gif, writer="pillow", dpi=80)
            write_atomically(options.animation, lambda file: file.write(gif.read_bytes()))
    return SUCCESS if trip.succeeded else FAILURE


def _check_output(flag: str, path: str | None, **others: str | None) -> None:
    if path:
        checks.writable_file(flag, path)
        for name, other in others.items():
            if other and os.path.realpath(path) == os.path.realpath(other):
                raise rb.InputError(f"{flag} {path} would overwrite the {name}")
