"""Thresholds for headway and forced braking, from the drivers in recorded scenes.

    python sims/examples/learned_thresholds.py RULEBOOK.toml SCENE.xml [SCENE.xml ...]

It writes the planner's rulebook with those thresholds, for `jaxrb drive --rulebook`.
"""

import argparse

import numpy as np

import jaxrb as rb
from jaxrb import driving


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rulebook")
    parser.add_argument("scenes", nargs="+")
    options = parser.parse_args()
    violations = driving.recorded_violations(*map(driving.read_scene, options.scenes))
    default = driving.driving_rulebook()
    learned = rb.learn_thresholds(default, violations)
    learned.to_file(options.rulebook)
    for name, values in violations.items():
        rule = learned[name]
        print(
            f"{name}: {rule.threshold:.3g} {rule.unit} in place of {default[name].threshold:g}. "
            f"Of {len(values)} drivers, {np.sum(values > rule.threshold)} pass it; "
            f"their median is {np.median(values):.3g}, and their worst {values.max():.3g}."
        )


if __name__ == "__main__":
    main()
