"""Version 1 of a result's file, which wrote each value as `{kind: content}`, read as version 2."""

from typing import Any

import numpy as np


def upgraded(
    header: dict[str, Any], stored: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    fields = _plain(header["result"], stored)
    search = fields.pop("snapshot")
    standing, stages = search["standing"], search["stages"]
    # The policy's tree is written as it was, and names arrays that keep their names.
    arrays = stored | {name: x for name, x in fields.items() if isinstance(x, np.ndarray)}
    arrays |= {"slack": np.zeros(len(fields["rules"])), "ceilings": standing["ceilings"]}
    names = "policies", "risks", "infeasibility", "eligible"
    arrays |= {f"evaluated/{name}": x for name, x in zip(names, search["evaluated"], strict=True)}
    arrays["trace"] = search["trace"]
    if search["region"] is not None:
        arrays["region"] = np.stack(search["region"])
    for level, stage in enumerate(stages):
        boxes = stage.pop("boxes")
        cover = boxes | stage | {"hint": np.zeros(boxes["lower"].shape, np.int8)}
        arrays |= {f"cover{level}/{name}": np.asarray(x) for name, x in cover.items()}
    fields |= {name: standing[name] for name in ("level", "best")}
    fields |= {name: search[name] for name in ("random_state", "versions")}
    fields |= {"covers": len(stages), "facts": search["fingerprint"]}
    fields |= {"policy": dict(header["result"]["dict"])["policy"]}
    return fields | {"contradictions": [], "obstacles": {}}, arrays


def _plain(value: object, arrays: dict[str, np.ndarray]) -> Any:
    """With a dictionary in the place of each class."""
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    match kind:
        case "array":
            return arrays[content]
        case "StopReason" | "Fingerprint":
            return content
        case "dict":
            return {_plain(key, arrays): _plain(x, arrays) for key, x in content}
        case "list" | "tuple":
            return tuple(_plain(x, arrays) for x in content)
    return {name: _plain(x, arrays) for name, x in content.items()}
