"""Solve one problem on DEVICES CPU devices, as process RANK of PROCESSES, and print JSON."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxrb as rb


def run():
    rulebook = rb.Rulebook([rb.Rule("miss", rb.CVaR(0.2), threshold=2.4), rb.Rule("effort")])
    problem = rb.Problem(
        lambda x, s: [jnp.abs(x - s).sum(), 1 + jnp.sum((x - 1) ** 2)],
        rulebook,
        lower=[-1, -1],
        upper=[1, 1],
        scenarios=np.random.default_rng(0).normal(size=(40, 2)) * 0.8,
        dtype="float64",
    )
    results = [rb.solve(problem, method=m, evaluations=150) for m in ("paper", "default")]
    timed = rb.solve(problem, method="paper", seconds=0.3)
    return {
        "risks": problem.risks(np.random.default_rng(1).uniform(-1, 1, (37, 2))).tolist(),
        "solves": [[*r.policy.tolist(), *r.lower_bounds, r.evaluations] for r in results],
        "timed": timed.evaluations,
        "shards": [
            len(s.device_set)
            for k in problem.oracle._kernels.values()
            for e in (compiling.result() for compiling in k._executables.values())
            for s in e.input_shardings[0][1:]
        ],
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
    print(json.dumps(run()))
