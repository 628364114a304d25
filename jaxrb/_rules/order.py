"""The lexicographic order of outcomes: less excess on a higher rule beats any on the lower ones.

Arrays have a row for each outcome and a column for each level, highest first.
"""

import numpy as np
from jaxtyping import Float, Int


def sort_keys(
    risks: Float[np.ndarray, "n levels"],
    thresholds: Float[np.ndarray, " levels"],
    infeasibility: Float[np.ndarray, " n"],
) -> Float[np.ndarray, "n levels+1"]:
    """The violation of the constraints, then each excess. What is not finite comes last."""
    keys = np.maximum(np.column_stack([infeasibility, risks - thresholds]), 0)
    keys[~(np.isfinite(keys).all(axis=1) & np.isfinite(risks).all(axis=1))] = np.inf
    return keys


def best_first(keys: Float[np.ndarray, "n columns"]) -> Int[np.ndarray, " n"]:
    """The rows in lexicographic order. Of equal ones, the earlier comes first.

    >>> best_first(np.array([[1.0, 0.0], [0.0, 5.0], [0.0, 2.0]])).tolist()
    [2, 1, 0]
    """
    return np.lexsort(keys.T[::-1])


def optimal_rows(
    risks: Float[np.ndarray, "n levels"],
    thresholds: Float[np.ndarray, " levels"],
    slack: Float[np.ndarray, " levels"],
) -> Int[np.ndarray, " optimal"]:
    """Level by level, keep the rows that satisfy it, or else are within its slack of the least.

    >>> risks = np.array([[1.0, 9.0], [1.1, 2.0], [2.0, 0.0]])
    >>> optimal_rows(risks, np.zeros(2), np.array([0.2, 0.0])).tolist()
    [1]
    """
    rows = np.arange(len(risks))
    for column, threshold, allowed in zip(risks.T, thresholds, slack, strict=True):
        least = column[rows].min()
        rows = rows[column[rows] <= (threshold if least <= threshold else least + allowed)]
    return rows
