"""Use every dependency once: a rulebook file, descent, a proof, a progress bar and a plot."""

import importlib.metadata
import tempfile
from pathlib import Path

import jax.numpy as jnp
import matplotlib

import jaxrb as rb
from jaxrb import plots

matplotlib.use("Agg")
assert importlib.metadata.version("jaxrb") == rb.__version__

with tempfile.TemporaryDirectory() as folder:
    rules, picture = Path(folder, "rules.toml"), Path(folder, "certificates.png")
    rb.Rulebook([rb.Rule("far", rb.CVaR(tail=0.5), threshold=-1.0), rb.Rule("near")]).to_file(rules)
    problem = rb.Problem(
        lambda x, shift: {"far": shift - x.sum(), "near": jnp.sum(x**2)},
        rb.Rulebook.from_file(rules),
        lower=[-2.0, -2.0],
        upper=[2.0, 3.0],
        scenarios=[0.0, 1.0],
    )
    result = rb.solve(problem, tolerance=1e-3, evaluations=5000, progress=True)
    print(result)
    # The point of x + y >= 2 that is nearest to the origin is (1, 1).
    assert result.excess[0] == 0 and abs(result.excess[1] - 2) < 1e-2
    assert 1.99 < result.lower_bounds[1] <= 2 and result.evidence == ("proved", "proved")
    assert result.gradient_evaluations and result.model_steps and result.enclosures
    # So many variables take Optax.
    wide = rb.Problem(
        lambda x, _: jnp.sum((x - 0.5) ** 2),
        rb.Rulebook([rb.Rule("far", threshold=1.0)]),
        lower=[-1] * 200,
        upper=[1] * 200,
    )
    assert not rb.solve(wide, evaluations=100, bounds="lipschitz").excess.any()
    plots.certificates(problem, result).figure.savefig(picture)
    assert picture.read_bytes().startswith(b"\x89PNG")
