"""A seed's program, as a problem.

One rule shows every intermediate value. Besides the inputs x,
a policy holds a probe, which a box keeps fixed: which value f to show, and whether to show
f(x) - g . x instead. So no later step hides a wrong bound, and g brings out its linear part.
A second rule is made of kinks and squares of such values, as the linear programs take them apart.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrb as rb
from tests.proofs.random_programs import control, doubtful
from tests.proofs.random_programs.draws import Draws

INPUTS = 3
X, G = slice(0, INPUTS), slice(INPUTS, 2 * INPUTS)
SHOWN, TILTED = 2 * INPUTS, 2 * INPUTS + 1
SIZE = 2 * INPUTS + 2
LIMITS = {"float32": 1e38, "float64": 1e300}
STEPS = [*control.PLAIN, *control.STEPS]
NAMED_STEPS = {step.__name__: step for step in (*STEPS, *doubtful.STEPS)}
# A step shows at most so many elements of each of its results.
SHOWN_ELEMENTS = 12
KINKS = [
    *(jnp.maximum, jnp.maximum, jnp.add, jnp.hypot, jnp.minimum),
    lambda a, b: jnp.abs(a - b),
    lambda a, b: (a - b) ** 2,
    lambda a, b: a - jnp.minimum(b, 0),
    lambda a, b: jnp.stack([a, b, -a]).max(),
    lambda a, b: jnp.where(a > b, a, b - 1),
]


class MeanAndWorst(rb.RiskMeasure):
    def reduce(self, samples):
        return 0.75 * samples.mean(-1) + 0.25 * samples.max(-1)


def mean_and_spread(samples):
    """It does not map a constant to itself."""
    return 0.75 * samples.mean() + 0.5 * jnp.abs(samples - samples.mean()).mean()


class Program:
    """Named `steps` replace those of the seed. Tracing notes the `origins` of the values."""

    def __init__(self, seed, steps=None):
        self.seed = seed
        rng = np.random.default_rng([seed, 0])
        self.dtype = "float64" if rng.random() < 0.4 else "float32"
        self.mixed = self.dtype == "float64" and rng.random() < 0.6
        self.extreme = rng.random() < 0.25
        # Showing a value keeps the compiler from fusing it away, so some programs show just one.
        self.probed = rng.random() < 0.85
        # Consecutive seeds go through all the steps.
        chosen = [seed % len(STEPS), *rng.integers(len(STEPS), size=rng.integers(1, 4))]
        drawn = [STEPS[index] for index in chosen]
        if rng.random() < 0.05:
            drawn[-1] = doubtful.STEPS[rng.integers(len(doubtful.STEPS))]
        self.steps = steps or [step.__name__ for step in drawn]
        self.given_steps = steps
        self.count = int(rng.choice([1, 2, 5, 12])) if rng.random() < 0.4 else 0
        self.noise = rng.normal(1, 0.5, self.count)
        self.generator = str(rng.choice(["threefry2x32", "rbg"]))
        tail = float(rng.choice([0.1, 0.3, 0.5, 1.0]))
        measures = rb.Mean(), rb.WorstCase(), rb.VaR(tail), rb.CVaR(tail), MeanAndWorst()
        self.measure = [*measures, mean_and_spread][rng.integers(6) if self.count else 0]
        self.second_measure = measures[rng.choice([0, 1, 3, 3, 2])]
        self.origins = []

    def __str__(self):
        words = [self.dtype, *(word for word in ("mixed", "extreme") if getattr(self, word))]
        if self.count:
            name = getattr(self.measure, "__name__", self.measure)
            words.append(f"{name} of {self.count} scenarios with {self.generator} keys")
        return f"{' > '.join(self.steps)} ({', '.join(words)})"

    def command(self):
        steps = f" --steps {' '.join(self.given_steps)}" if self.given_steps else ""
        return f"python -m tests.proofs.random_programs --seed {self.seed} --programs 1{steps}"

    def scenarios(self):
        if not self.count:
            return None
        key = jax.random.key(self.seed % 2**31, impl=self.generator)
        return {"noise": self.noise, "key": jax.random.split(key, self.count)}

    def problem(self):
        limit = np.full(SIZE, LIMITS[self.dtype])
        return rb.Problem(
            self.violations,
            rb.Rulebook([rb.Rule("value", self.measure), rb.Rule("kinks", self.second_measure)]),
            lower=-limit,
            upper=limit,
            scenarios=self.scenarios(),
            dtype=self.dtype,
        )

    def violations(self, policy, scenario):
        value, x = self.violation(policy, scenario), policy[X]
        rng = np.random.default_rng([self.seed, 3])
        noise = scenario["noise"] if scenario else 1.0

        def piece(depth):
            weight, shift = rng.normal(size=2).round(2).tolist()
            if depth:
                combine = KINKS[rng.integers(len(KINKS))]
                return abs(weight) * combine(piece(depth - 1), piece(rng.integers(depth))) + shift
            return weight * (value if rng.random() < 0.5 else x[rng.integers(INPUTS)] - noise)

        return {"value": value, "kinks": piece(2) + piece(1) + 0.5 * value}

    def violation(self, policy, scenario):
        x, rng = policy[X], np.random.default_rng([self.seed, 1])
        noise, key = (scenario["noise"], scenario["key"]) if scenario else (None, None)
        d = Draws(rng, x, noise, key, self.extreme, self.mixed)
        if scenario and d.chance(0.7):
            d.values = [d.pick(jnp.add, jnp.multiply)(x, noise)]
        shown, self.origins = [], []
        for name in self.steps:
            d.next_step()
            results = [part for part in jax.tree.leaves(NAMED_STEPS[name](d)) if part.size]
            for place, result in enumerate(results):
                flat = jnp.ravel(result).astype(x.dtype)
                shown.append(flat[:: -(-flat.size // SHOWN_ELEMENTS)])
                self.origins += [f"Result {place} of {name}"] * len(shown[-1])
            if results:
                result = jnp.asarray(d.pick(*results))
                d.values.append(result if result.size <= 40 else result.ravel()[:40])
        if self.probed and shown:
            value = jnp.concatenate(shown)[policy[SHOWN].astype(jnp.int32)]
        else:
            value = d.pick(jnp.sum, jnp.max, jnp.min)(d.values[-1].astype(x.dtype))
            self.origins = ["The last result"]
            if d.chance():
                return value
        return jnp.where(policy[TILTED] > 0, value - policy[G] @ x, value)
