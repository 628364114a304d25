"""Reading what a user's function returns."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxrb import labels
from jaxrb.checks import InputError


def by_name(outputs: Any, listed: Sequence[str], needed: Sequence[str]) -> dict[str, Any]:
    """The needed outputs of a user's function, which gave them by name or in listed order."""
    if hasattr(outputs, "_asdict"):
        outputs = outputs._asdict()
    outputs = labels.as_mapping("the function's result", outputs)
    if not isinstance(outputs, Mapping):
        is_sequence = isinstance(outputs, list | tuple) or getattr(outputs, "ndim", 0) > 0
        values = list(outputs) if is_sequence else [outputs]
        if len(values) != len(listed):
            raise InputError(
                f"the function must return one value for each of {', '.join(listed)}; "
                f"got {len(values)}"
            )
        outputs = dict(zip(listed, values, strict=True))
    for name in needed:
        if name not in outputs:
            raise InputError(
                f"the function returns nothing for rule {name!r}; it returns {list(outputs)}"
            )
    return {name: outputs[name] for name in needed}
