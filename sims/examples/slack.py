"""What a slack on headway buys in the tight gap, where headway cannot be satisfied.

python sims/examples/slack.py [--slack S] [--seconds T] [--output DIR]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import jaxrb as rb
from jaxrb import driving, plots

SIMS = Path(__file__).parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slack", type=float, default=0.01)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--output", type=Path, default=SIMS / "output")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    config = driving.MergeConfig.from_toml(SIMS / "cases" / "tight_gap.toml")
    exact = driving.merge_problem(config, driving.load_scenarios(SIMS / "cases" / "scenarios.npz"))
    figure, axes = plt.subplots(2, 2, figsize=(9, 5), sharey="row", layout="constrained")
    for slack, column in zip((0, options.slack), axes.T, strict=True):
        problem = exact.replace(rulebook=exact.rulebook.with_rule("headway", slack=slack))
        result = rb.solve(problem, seconds=options.seconds, tolerance=0.01)
        print(f"With a slack of {slack:g}:\n{result}\n")
        plots.merge_limits(problem, result.policy, "acceleration", ax=column[0])
        plots.merge_limits(problem, result.policy, "curvature", ax=column[1])
        column[0].set_title(f"slack {slack:g}", loc="left", pad=24)
    figure.savefig(options.output / "slack.png", dpi=100)


if __name__ == "__main__":
    main()
