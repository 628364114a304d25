"""Published design problems whose functions are sums of products of powers of positive variables.

Problems 101, 104 and 106 are from Hock and Schittkowski, *Test Examples for Nonlinear Programming
Codes* (1981). The speed reducer is Golinski's (1973), and the wing is that of Hoburg and Abbeel,
*Geometric Programming for Aircraft Design Optimization* (2014), which states no bounds.
"""

import jax.numpy as jnp
import numpy as np
from global_problems import Known
from jax import Array


def beck_ecker_cost(p: Array) -> Array:
    a, b, c, d, e, f, g = p
    return (
        10 * a / b * d**2 / f**3 * g**-0.25
        + 15 / a / b**2 * c * d / e / g**0.5
        + 20 / a**2 * b / d / e**2 * f
        + 25 * a**2 * b**2 / c * e**0.5 / f**2 * g
    )


def beck_ecker_limits(p: Array) -> list[Array]:
    a, b, c, d, e, f, g = p
    sums = [
        0.5 * a**0.5 / c / f**2 * g
        + 0.7 * a**3 * b / c**2 * f * g**0.5
        + 0.2 / b * c / d**0.5 * f ** (2 / 3) * g**0.25,
        1.3 / a**0.5 * b / c / e * f
        + 0.8 * c / d / e * f**2
        + 3.1 / a * b**0.5 / d**2 / e * f ** (1 / 3),
        2 * a / c**1.5 * e / f * g ** (1 / 3)
        + 0.1 * b / c**0.5 * e / f / g**0.5
        + b / a * c**0.5 * e
        + 0.65 / b**2 * c * e / f * g,
        0.2 / a**2 * b / d * e**0.5 * g ** (1 / 3)
        + 0.3 * a**0.5 * b**2 * c * d ** (1 / 3) * g**0.25 / e ** (2 / 3)
        + 0.4 / a**3 / b**2 * c * e * g**0.75
        + 0.5 / c**2 * d * g**0.5,
    ]
    cost = beck_ecker_cost(p)
    return [*(total - 1 for total in sums), 100 - cost, cost - 3000]


def reactor_cost(x: Array) -> Array:
    return 0.4 * (x[0] / x[6]) ** 0.67 + 0.4 * (x[1] / x[7]) ** 0.67 + 10 - x[0] - x[1]


def reactor_limits(x: Array) -> list[Array]:
    return [
        0.0588 * x[4] * x[6] + 0.1 * x[0] - 1,
        0.0588 * x[5] * x[7] + 0.1 * x[0] + 0.1 * x[1] - 1,
        4 * x[2] / x[4] + 2 * x[2] ** -0.71 / x[4] + 0.0588 * x[2] ** -1.3 * x[6] - 1,
        4 * x[3] / x[5] + 2 * x[3] ** -0.71 / x[5] + 0.0588 * x[3] ** -1.3 * x[7] - 1,
        1 - reactor_cost(x),
        reactor_cost(x) - 4.2,
    ]


def exchanger_limits(x: Array) -> list[Array]:
    return [
        0.0025 * (x[3] + x[5]) - 1,
        0.0025 * (x[4] + x[6] - x[3]) - 1,
        0.01 * (x[7] - x[4]) - 1,
        833.33252 * x[3] + 100 * x[0] - x[0] * x[5] - 83333.333,
        1250 * x[4] + x[1] * x[3] - x[1] * x[6] - 1250 * x[3],
        1250000 + x[2] * x[4] - x[2] * x[7] - 2500 * x[4],
    ]


def reducer_weight(p: Array) -> Array:
    face, module, teeth, first, second, thin, thick = p
    return (
        0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * face * (thin**2 + thick**2)
        + 7.4777 * (thin**3 + thick**3)
        + 0.7854 * (first * thin**2 + second * thick**2)
    )


def reducer_limits(p: Array) -> list[Array]:
    face, module, teeth, first, second, thin, thick = p
    pitch = module * teeth
    ratios = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * first**3 / (pitch * thin**4),
        1.93 * second**3 / (pitch * thick**4),
        jnp.sqrt((745 * first / pitch) ** 2 + 16.9e6) / (110 * thin**3),
        jnp.sqrt((745 * second / pitch) ** 2 + 157.5e6) / (85 * thick**3),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (1.5 * thin + 1.9) / first,
        (1.1 * thick + 1.9) / second,
    ]
    return [ratio - 1 for ratio in ratios]


def wing_limits(p: Array) -> list[Array]:
    aspect, area, speed, drag, lift, friction, reynolds, weight, wing = p
    spar = 8.71e-5 * 3.8 * aspect**1.5 * jnp.sqrt(4940 * weight * area) / 0.12
    return [
        0.031 / area + 1.2 * friction * 2.05 + lift**2 / (np.pi * aspect * 0.95) - drag,
        45.24 * area + spar - wing,
        reynolds - 1.23 / 1.78e-5 * speed * jnp.sqrt(area / aspect),
        0.074 / reynolds**0.2 - friction,
        weight - 0.5 * 1.23 * area * lift * speed**2,
        weight - 0.5 * 1.23 * area * 1.5 * 22**2,
        4940 + wing - weight,
    ]


PROBLEMS = {
    "Hock-Schittkowski 101": Known(
        beck_ecker_cost, [0.1] * 6 + [0.01], [10] * 7, 1809.76476, beck_ecker_limits
    ),
    "reactor, 104": Known(reactor_cost, [0.1] * 8, [10] * 8, 3.9511634, reactor_limits),
    "heat exchangers, 106": Known(
        lambda x: x[:3].sum(),
        [100, 1000, 1000] + [10] * 5,
        [10000] * 3 + [1000] * 5,
        7049.248,
        exchanger_limits,
    ),
    "speed reducer": Known(
        reducer_weight,
        [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
        [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
        2994.471,
        reducer_limits,
    ),
    "wing": Known(
        lambda x: 0.5 * 1.23 * x[1] * x[3] * x[2] ** 2,
        [1, 1, 1, 1e-3, 1e-2, 1e-4, 1e5, 1e2, 1e2],
        [1e2, 1e3, 1e3, 1, 10, 1e-1, 1e8, 1e5, 1e5],
        303.07,
        wing_limits,
    ),
}
