"""Scenarios of the merge: drawn from the four driver modes, or read from a file."""

import os
from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrb import InputError
from jaxrb._common import checks, labels
from jaxrb._files.arrays import read_arrays
from jaxrb.driving._errors import within
from jaxrb.driving._merge.config import Driver, MergeConfig

Scenarios = dict[str, Float[np.ndarray, "scenarios ..."]]
TRAITS = (
    "position_offset",
    "speed_offset",
    "headway",
    "delay",
    "gap_gain",
    "speed_gain",
    "disturbance",
)
KEYS = tuple(f"{side}_{trait}" for side in ("front", "rear") for trait in TRAITS)


def sample_scenarios(
    config: MergeConfig | None = None, count: int | None = None, seed: int | np.random.Generator = 0
) -> Scenarios:
    """Draw `count` scenarios (by default, as many as the config says)."""
    config = config or MergeConfig()
    count = config.scenarios.count if count is None else count
    count = checks.whole_number("count", count, minimum=1, maximum=checks.MAX_SCENARIOS)
    if 8 * count * (config.steps + 7) > checks.MAX_ARRAY_BYTES:
        raise InputError(
            f"{count:,} scenarios of {config.steps:,} steps exceed the limit of "
            f"{checks.MAX_ARRAY_BYTES // 2**30} GiB"
        )
    if not isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(checks.whole_number("seed", seed))
    return {
        f"{side}_{trait}": values.astype(np.float32)
        for side, driver in (("front", config.front), ("rear", config.rear))
        for trait, values in _sample_driver(driver, count, config.steps, seed).items()
    }


def _sample_driver(driver: Driver, count: int, steps: int, rng: np.random.Generator) -> Scenarios:
    odds = np.array([mode.probability for mode in driver.modes])
    modes = rng.choice(len(odds), count, p=odds / odds.sum())
    traits = {
        trait: rng.uniform(*np.array([getattr(mode, trait) for mode in driver.modes])[modes].T)
        for trait in ("delay", "gap_gain", "speed_gain")
    }
    noise = driver.disturbance_std * rng.standard_normal((count, steps + 1), np.float32)
    return traits | {
        "position_offset": rng.normal(0, driver.position_std, count),
        "speed_offset": rng.normal(0, driver.speed_std, count),
        "headway": rng.uniform(*driver.headway, count),
        "disturbance": noise.clip(*driver.disturbance_range),
    }


def merge_sampler(config: MergeConfig | None = None) -> Callable[[PRNGKeyArray], dict[str, Array]]:
    """The distribution of `sample_scenarios` in JAX, for `Problem(sampler=)`."""
    config = config or MergeConfig()

    def sampler(key: PRNGKeyArray) -> dict[str, Array]:
        # Two calls of the generator compile far sooner than one for each trait.
        flat_key, normal_key = jax.random.split(key)
        flats = jax.random.uniform(flat_key, (2, 5))
        normals = jax.random.normal(normal_key, (2, config.steps + 3))
        drivers = {"front": config.front, "rear": config.rear}
        return {
            f"{side}_{trait}": value
            for place, (side, driver) in enumerate(drivers.items())
            for trait, value in _driver_from(driver, flats[place], normals[place]).items()
        }

    return sampler


def _driver_from(driver: Driver, flat: Array, normal: Array) -> dict[str, Array]:
    """From numbers that are uniform in [0, 1), and standard normal ones."""
    odds = np.cumsum([mode.probability for mode in driver.modes])
    chosen = (flat[0] >= odds[:-1] / odds[-1]).sum()
    ranges = {
        trait: jnp.array([getattr(mode, trait) for mode in driver.modes])[chosen]
        for trait in ("delay", "gap_gain", "speed_gain")
    } | {"headway": jnp.array(driver.headway)}
    return {
        trait: ends[0] + flat[place] * (ends[1] - ends[0])
        for place, (trait, ends) in enumerate(ranges.items(), 1)
    } | {
        "position_offset": driver.position_std * normal[0],
        "speed_offset": driver.speed_std * normal[1],
        "disturbance": jnp.clip(driver.disturbance_std * normal[2:], *driver.disturbance_range),
    }


def load_scenarios(path: str | os.PathLike[str]) -> Scenarios:
    """Read an .npz file with the arrays that `sample_scenarios` returns."""

    def check_keys(keys: Collection[str]) -> None:
        with within(path):
            _check_keys(keys)

    arrays = read_arrays(path, "scenarios", check_keys)
    with within(path):
        return checked_scenarios(arrays)


def _check_keys(keys: Collection[str]) -> None:
    for key in keys:
        checks.one_of("scenario array", key, KEYS)
    if missing := [key for key in KEYS if key not in keys]:
        raise InputError(f"missing scenario arrays: {', '.join(missing)}")


def checked_scenarios(scenarios: Mapping[str, ArrayLike], steps: int | None = None) -> Scenarios:
    """The scenarios as NumPy arrays, if they are complete, finite and fit the time grid."""
    if not isinstance(scenarios, Mapping):
        raise InputError(
            f"scenarios must be a dictionary of arrays, got a {type(scenarios).__name__}; "
            "load_scenarios(path) reads a file"
        )
    _check_keys(scenarios)
    arrays = {
        key: labels.unmasked(f"scenario array {key}", value)
        for key, value in labels.with_rows_matched(scenarios).items()
    }
    for key, values in arrays.items():
        series = key.endswith("disturbance")
        if values.ndim != 1 + series or (series and steps and values.shape[1] != steps + 1):
            times = steps + 1 if steps else "grid times"
            shape = f"(scenarios, {times})" if series else "(scenarios,)"
            raise InputError(f"{key} must have shape {shape}, got {values.shape}")
        if values.dtype.kind not in "iuf":
            raise InputError(f"{key} must hold numbers, got {values.dtype}")
        bad = ~np.isfinite(values) | (key.endswith("delay") & (values < 0))
        if bad.any():
            raise InputError(f"{key} holds {values[bad][0]} in scenario {np.argwhere(bad)[0, 0]}")
    checks.common_length(arrays)
    return {key: v if v.dtype.kind == "f" else v.astype(float) for key, v in arrays.items()}
