"""Solve one problem on DEVICES CPU devices, as process RANK of PROCESSES, and print JSON."""

import json
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxrb as rb


def run(methods=("paper", "default")):
    rulebook = rb.Rulebook([rb.Rule("miss", rb.CVaR(0.2), threshold=2.4), rb.Rule("effort")])
    problem = rb.Problem(
        lambda x, s: [jnp.abs(x - s).sum(), 1 + jnp.sum((x - 1) ** 2)],
        rulebook,
        lower=[-1, -1],
        upper=[1, 1],
        scenarios=np.random.default_rng(0).normal(size=(40, 2)) * 0.8,
        dtype="float64",
    )
    results = {m: rb.solve(problem, method=m, evaluations=150) for m in methods}
    timed = rb.solve(problem, method="paper", seconds=0.3)
    drawn = problem.replace(sampler=lambda key: 0.8 * jax.random.normal(key, (2,)))
    results["true risk"] = rb.solve(drawn, evaluations=3)
    return {
        "risks": problem.risks(np.random.default_rng(1).uniform(-1, 1, (37, 2))).tolist(),
        "solves": {
            m: [*r.policy, *r.lower_bounds, *r.excess, r.evaluations] for m, r in results.items()
        },
        "timed": timed.evaluations,
    }


if __name__ == "__main__":
    devices, rank, processes, port = map(int, sys.argv[1:])
    jax.config.update("jax_num_cpu_devices", devices)
    if processes > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            processes,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    with mock.patch("jax.make_array_from_callback", wraps=jax.make_array_from_callback) as placing:
        # What the default method adds runs on one device, and only matters among hosts.
        output = run() if processes > 1 else run(["paper"])
    layouts = [call.args[1] for call in placing.call_args_list]
    output["shards"] = [x.num_devices for x in layouts if not x.is_fully_replicated]
    print(json.dumps(output))
