"""Where to start again, so as to reach another basin. Coordinates are in the unit cube."""

import numpy as np

CANDIDATES = 32
# In turn: as far as can be from all starts and ends so far; the same with most of the leader kept;
# and anywhere, mostly towards the middle.
KINDS = "far", "far", "hop", "far", "inner"


def next_start(
    visited: list[np.ndarray], leader: np.ndarray, number: int, rng: np.random.Generator
) -> np.ndarray:
    size, kind = len(leader), KINDS[number % len(KINDS)]
    if kind == "inner":
        return 0.5 + rng.random() * (rng.random(size) - 0.5)
    # Optima of control problems often lie on faces, and so do their basins.
    candidates = np.clip(3 * rng.random((CANDIDATES, size)) - 1, 0, 1)
    if kind == "hop":
        is_changed = rng.random(candidates.shape).argsort(axis=1) <= size // 4
        candidates = np.where(is_changed, candidates, leader)
    distances = np.linalg.norm(candidates[:, None] - np.array(visited), axis=2)
    return candidates[distances.min(axis=1).argmax()]
