"""Close standard global test problems to a proved gap of 1e-3, and print a table.

The functions and optima are those of Dixon and Szego's collection, the six-hump camel, and
problems G4, G6, G8 and G24 of the CEC 2006 constrained suite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from tabulate import tabulate

import jaxrb as rb

# Far below every optimum, so that the rule cannot be satisfied and has to be minimised.
THRESHOLD = -1e5


class Known(NamedTuple):
    cost: Callable[[Array], Array]
    lower: list[float]
    upper: list[float]
    optimum: float
    constraints: Callable[[Array], list[Array]] | None = None

    def problem(self, threshold: float = THRESHOLD) -> rb.Problem:
        return rb.Problem(
            lambda x, _: self.cost(x),
            rb.Rulebook([rb.Rule("cost", threshold=threshold)]),
            lower=self.lower,
            upper=self.upper,
            constraints=self.constraints,
            dtype="float64",
        )


def branin(x: Array) -> Array:
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x[0]) + 10


def camel(p: Array) -> Array:
    x, y = p
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


def goldstein_price(p: Array) -> Array:
    x, y = p
    first = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    second = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return (1 + (x + y + 1) ** 2 * first) * (30 + (2 * x - 3 * y) ** 2 * second)


def shekel5(x: Array) -> Array:
    centres = np.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7, 3, 7]], float)
    return -jnp.sum(1 / (((x - centres) ** 2).sum(1) + np.array([0.1, 0.2, 0.2, 0.4, 0.4])))


def hartmann6(x: Array) -> Array:
    sharpness = np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    )
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    return -np.array([1, 1.2, 3, 3.2]) @ jnp.exp(-(sharpness * (x - centres) ** 2).sum(1))


def g4_limits(p: Array) -> list[Array]:
    a, b, c, d, e = p
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def g24_limits(p: Array) -> list[Array]:
    x, y = p
    return [
        -2 * x**4 + 8 * x**3 - 8 * x**2 + y - 2,
        -4 * x**4 + 32 * x**3 - 88 * x**2 + 96 * x + y - 36,
    ]


PROBLEMS = {
    "Branin": Known(branin, [-5, 0], [10, 15], 0.397887),
    "six-hump camel": Known(camel, [-3, -2], [3, 2], -1.031628),
    "Goldstein-Price": Known(goldstein_price, [-2, -2], [2, 2], 3.0),
    "Shekel 5": Known(shekel5, [0] * 4, [10] * 4, -10.153200),
    "Hartmann 6": Known(hartmann6, [0] * 6, [1] * 6, -3.322368),
    "G4": Known(
        lambda x: 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141,
        [78, 33, 27, 27, 27],
        [102, 45, 45, 45, 45],
        -30665.538672,
        g4_limits,
    ),
    "G6": Known(
        lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
        [13, 0],
        [100, 100],
        -6961.813876,
        lambda x: [
            100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2,
            (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81,
        ],
    ),
    "G8": Known(
        lambda x: (
            -(jnp.sin(2 * np.pi * x[0]) ** 3) * jnp.sin(2 * np.pi * x[1]) / (x[0] ** 3 * x.sum())
        ),
        [0, 0],
        [10, 10],
        -0.095825,
        lambda x: [x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2],
    ),
    "G24": Known(lambda x: -x.sum(), [0, 0], [3, 4], -5.508013, g24_limits),
}


def main() -> None:
    rows = []
    for name, known in PROBLEMS.items():
        result = rb.solve(known.problem(), tolerance=1e-3, seconds=60, bounds="proved")
        values = f"{known.optimum:.6f}", f"{result.risks[0]:.6f}", f"{result.gaps[0]:.1e}"
        work = f"{result.enclosures:,}", f"{result.seconds:.2f}"
        rows.append([name, str(len(known.lower)), *values, *work])
    print(
        tabulate(
            rows,
            ["problem", "d", "published", "found", "proved gap", "boxes", "s"],
            disable_numparse=True,
        )
    )


if __name__ == "__main__":
    main()
