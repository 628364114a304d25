"""How often a merge solved on 200 scenarios satisfies rear braking on 100,000 fresh ones."""

import numpy as np
from tabulate import tabulate

import jaxrb as rb
from jaxrb.driving import MergeConfig, merge_problem, sample_scenarios

SOLVES = 20
# In the paper's case a policy can keep well clear of the threshold. With strict comfort, rear
# braking binds: the best policy sits on it.
CONFIGS = {
    "paper": MergeConfig(),
    "strict_comfort": MergeConfig().updated({"comfort": {"acceleration": 1.0, "braking": 2.0}}),
}


def main() -> None:
    fresh, rows = sample_scenarios(count=100_000, seed=SOLVES), []
    for name, config in CONFIGS.items():
        for confidence in (None, 0.95):
            found = []
            for seed in range(SOLVES):
                problem = merge_problem(config, seed=seed)
                # Only the policy matters here, so no time goes into proofs.
                options = {"evaluations": 600, "bounds": "lipschitz", "progress": False}
                result = rb.solve(problem, confidence=confidence, **options)
                braking = rb.validate(problem, result.policy, fresh)["rear_braking"]
                met = braking.estimate <= braking.threshold
                found.append(
                    [
                        result.excess[1] == 0,
                        met,
                        braking.verdict == "holds",
                        braking.estimate,
                        result.excess[3],
                    ]
                )
            columns = np.array(found).T
            counts = [f"{column.sum():.0f}/{SOLVES}" for column in columns[:3]]
            rows.append([name, str(confidence), *counts, *(f"{c.mean():.3f}" for c in columns[3:])])
    header = ["case", "confidence", "met in sample", "met fresh", "holds fresh"]
    print(
        tabulate(rows, [*header, "mean fresh risk", "mean comfort excess"], disable_numparse=True)
    )


if __name__ == "__main__":
    main()
