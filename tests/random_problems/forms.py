"""All of a random problem that decides what is compiled. Consecutive seeds share it."""

from typing import NamedTuple

import numpy as np

SEEDS_A_FORM = 50
BLACK_BOX_SHARE = 0.15
CONVEX_TERMS = "squares", "abs", "maximum", "linear", "exp", "logsumexp", "softplus", "x log x"
ROUGH_TERMS = "squares", "abs", "linear", "wave", "wave", "saddle", "tanh", "jump", "unprovable"
FAMILIES = "rough", "convex", "rough", "powers", "rough"
SIZES = {"rough": (2, 1, 3, 2, 4, 2, 3), "convex": (3, 26, 2, 8, 5), "powers": (3, 2, 7, 4)}
EXPONENTS = -2, -1, -1, -0.5, 0.5, 0.67, 1, 1, 1, 2, 3
BUILT_IN_MEASURES = "Mean", "WorstCase", "VaR", "CVaR"
OWN_MEASURES = "plain function", "subclass", "subclass with dual weights"


class Level(NamedTuple):
    parts: tuple
    """For each output that the rule reads, its terms: their names, or a product's exponents."""
    part_weights: tuple | None
    is_hinged: bool
    """Whether the violation is cut off at zero, which makes exact ties."""
    measure: str
    tail: str
    """As a decimal, so that the judge has its exact value."""


class Form(NamedTuple):
    family: str
    size: int
    dtype: str
    is_black_box: bool
    scenarios: int
    is_weighted: bool
    well: str | None
    """The shape of the wells. A problem without them stays convex, or a sum of products."""
    levels: tuple[Level, ...]
    has_constraints: bool
    limit: tuple
    """The exponents of the products in a constraint."""


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def form_of(seed):
    own = np.random.default_rng([seed, 0])
    if own.random() < BLACK_BOX_SHARE:
        return _drawn(own, "rough", pick(own, 1, 1, 2, 2, 3), is_black_box=True)
    # Families and sizes take turns, so that a short run has them all.
    number = seed // SEEDS_A_FORM
    family = FAMILIES[number % len(FAMILIES)]
    size = SIZES[family][number // len(FAMILIES) % len(SIZES[family])]
    return _drawn(np.random.default_rng([number, 1]), family, size, is_black_box=False)


def _drawn(rng, family, size, is_black_box):
    scenarios = 0 if is_black_box else pick(rng, 0, 1, 2, 3, 4, 5, 5, 10, 20)
    is_weighted = scenarios > 1 and rng.random() < 0.55
    measures = BUILT_IN_MEASURES + (("VaR",) if is_weighted else OWN_MEASURES)
    has_wells = family == "rough" or rng.random() < 0.25

    def term():
        if family != "powers":
            return pick(rng, *(CONVEX_TERMS if family == "convex" else ROUGH_TERMS))
        axes = rng.choice(size, min(rng.integers(1, 4), size), replace=False)
        return tuple((int(axis), pick(rng, *EXPONENTS)) for axis in axes)

    def level():
        count = 1 if is_black_box else pick(rng, 1, 1, 1, 2)
        terms = rng.integers(3, 6) if family == "powers" else rng.integers(1, 3)
        return Level(
            parts=tuple(tuple(term() for _ in range(terms)) for _ in range(count)),
            part_weights=pick(rng, None, (0.3, 1.5)) if count == 2 else None,
            is_hinged=family != "powers" and rng.random() < 0.25,
            measure=pick(rng, *measures) if scenarios else "Mean",
            tail=pick(rng, "0.05", "0.1", "0.25", "0.3", "0.3", "0.6", "1"),
        )

    return Form(
        family=family,
        size=size,
        dtype="float64" if is_black_box else pick(rng, "float32", "float32", "float64"),
        is_black_box=is_black_box,
        scenarios=scenarios,
        is_weighted=is_weighted,
        well=pick(rng, "bell", "bell", "cone", "rational") if has_wells else None,
        levels=tuple(level() for _ in range(pick(rng, 1, 2, 2, 3, 3))),
        has_constraints=rng.random() < 0.65,
        limit=(term(), term()) if family == "powers" else (),
    )
