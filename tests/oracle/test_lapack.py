"""Linear algebra over many scenarios neither deadlocks nor changes its values."""

import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.lax import linalg

import jaxrb as rb
from jaxrb._problem.simulator import compat, lapack
from tests.problems import ROOT

OPERATIONS = {
    "cholesky": lambda a: linalg.cholesky(a @ a.mT),
    "lu": linalg.lu,
    "triangular_solve": lambda a: linalg.triangular_solve(a, jnp.tile(a, 3), left_side=True),
    "qr": lambda a: linalg.qr(a[..., 1:, :]),
    "pivoted qr": lambda a: linalg.qr(a, pivoting=True),
    "raw qr": lambda a: jnp.linalg.qr(a, mode="raw"),
    "householder_product": lambda a: linalg.householder_product(a, a[..., 0]),
    "ormqr": lambda a: linalg.ormqr(a, a[..., 0], a),
    "eig": linalg.eig,
    "eigh": linalg.eigh,
    "svd": linalg.svd,
    "schur": linalg.schur,
    "hessenberg": linalg.hessenberg,
    "an empty result": lambda a: linalg.hessenberg(jnp.tile(a.reshape(-1, 1, 1), (8, 1, 1))),
    "tridiagonal": linalg.tridiagonal,
    "tridiagonal_solve": lambda a: linalg.tridiagonal_solve(a[..., 0], 9 + a[..., 1], a[..., 2], a),
    "gradient of a solve": jax.grad(lambda a: jnp.linalg.solve(a, a.mT).sum()),
    "in a loop": lambda a: lax.fori_loop(0, 2, lambda _, b: jnp.linalg.inv(b), a),
    "in a branch": lambda a: lax.cond(a.sum() > 0, jnp.linalg.inv, jnp.negative, a),
}


def largest_lapack_operand(lowered):
    calls = re.findall(r"custom_call @lapack_.* : \(tensor<([\dx]+)x[fc]", lowered.as_text())
    return max(math.prod(map(int, shape.split("x"))) for shape in calls)


@pytest.mark.skipif(not compat.lapack_can_deadlock(), reason="this jaxlib needs no help")
@pytest.mark.parametrize("name", OPERATIONS)
def test_small_batches_give_the_same_values(name):
    operation = OPERATIONS[name]
    # Too few for jaxlib to share out, and no multiple of a small batch.
    matrices = (np.random.default_rng(0).normal(size=(7, 29, 4, 4)) + 5 * np.eye(4)).astype("f")
    lowered, plain = lapack.lowered(operation, matrices), jax.jit(operation).lower(matrices)
    assert 2 * largest_lapack_operand(lowered) < largest_lapack_operand(plain)
    quickly = {"xla_backend_optimization_level": 0}
    found, expected = (form.compile(quickly)(matrices) for form in (lowered, plain))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-6), found, expected)


def factorisations(x, noise, xp=jnp):
    root = xp.sin(xp.outer(noise, noise) * x[0] + x[1])
    matrix = root @ root.T + xp.eye(len(noise))
    parts = [
        xp.linalg.cholesky(matrix),
        xp.linalg.solve(matrix + 1, noise),
        xp.linalg.inv(matrix + 2),
        xp.linalg.eigvalsh(matrix)[-1],
    ]
    return [sum((part**2).sum() for part in parts)]


def compare_with_numpy():
    """Left to itself, jaxlib 0.10 hangs in the first call."""
    rng = np.random.default_rng(0)
    noise, policies = rng.normal(size=(200, 8)), rng.uniform(-1, 1, (32, 2))
    rulebook = rb.Rulebook([rb.Rule("size", rb.Mean())])
    problem = rb.Problem(
        factorisations, rulebook, lower=[-1, -1], upper=[1, 1], scenarios=noise, dtype="float64"
    )

    def risk(x):
        return np.mean([factorisations(x, row, np) for row in noise])

    slopes = [(risk(policies[0] + h) - risk(policies[0] - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    for _ in range(2):
        assert problem.risks(policies)[-1, 0] == pytest.approx(risk(policies[-1]))
    assert problem.gradients(policies)[0, 0] == pytest.approx(slopes, rel=1e-5)


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.slow
def test_a_simulator_full_of_linear_algebra_finishes(devices):
    """In a process of its own, which can be ended, and with two threads, which are soon stuck."""
    script = f"""
import os; os.environ["PJRT_NPROC"] = "2"
import jax; jax.config.update("jax_num_cpu_devices", {devices})
from {__name__} import compare_with_numpy
compare_with_numpy()
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, timeout=120)
