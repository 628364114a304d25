"""The types that users meet. In shapes, d counts a policy's variables and n a batch's rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

Policy: TypeAlias = PyTree[ArrayLike]
"""Shaped like the problem's `lower`, or flat as (d,)."""
Policies: TypeAlias = Float[ArrayLike, "n d"] | Sequence[Policy] | PyTree[ArrayLike]
"""Flat rows, a list of policies, or one pytree with a leading axis."""
Scenario: TypeAlias = PyTree[ArrayLike]
Scenarios: TypeAlias = PyTree[ArrayLike]
"""A pytree with a leading axis."""
ByRule: TypeAlias = Mapping[str, ArrayLike] | Sequence[ArrayLike] | ArrayLike
"""A value for each rule, by name or in the rulebook's order."""
Simulator: TypeAlias = Callable[[Policy, Scenario], ByRule]
Constraints: TypeAlias = Callable[[Policy], PyTree[ArrayLike]]

Point: TypeAlias = Float[np.ndarray, " d"]
Points: TypeAlias = Float[np.ndarray, "n d"]
"""Flat policies, as the package holds them."""
Risks: TypeAlias = Float[np.ndarray, "n rules"]
PerRule: TypeAlias = Float[np.ndarray, " rules"]
