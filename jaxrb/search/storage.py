"""The file of a saved search: an .npz archive of arrays, with a JSON header and no pickle."""

import dataclasses
import json
import os
from typing import Any

import jax
import numpy as np

from jaxrb.checks import InputError
from jaxrb.files.arrays import read_arrays
from jaxrb.files.atomic import write_atomically
from jaxrb.lipschitz.constants import Constants, Refutation
from jaxrb.search.budget import Usage
from jaxrb.search.contradiction import Contradiction
from jaxrb.search.cover import Boxes, Stage
from jaxrb.search.fingerprint import Fingerprint
from jaxrb.search.incumbents import Standing
from jaxrb.search.snapshot import Snapshot
from jaxrb.search.stopping import StopReason

# Version 2 adds contradictions, obstacles and hints, of which a file of version 1 has none.
FORMAT, VERSION = "jaxrb-result", 2
# The only classes a file can name. Their field names are part of the format.
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Snapshot, Stage, Boxes, Standing, Usage, Refutation, Constants, Contradiction)
}


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    trace = np.array(fields["snapshot"].trace, float)
    fields = fields | {
        "policy": _plain_tree(fields["policy"]),
        "snapshot": dataclasses.replace(fields["snapshot"], trace=trace),
    }
    header = {"format": FORMAT, "version": VERSION, "result": _encode(fields, arrays)}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    write_atomically(path, lambda file: np.savez(file, allow_pickle=False, **arrays))


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    arrays = read_arrays(path)
    try:
        header = json.loads(arrays["header"].tobytes())
        kind, version = header["format"], header["version"]
    except (KeyError, TypeError, ValueError):
        kind = None
    if kind != FORMAT:
        raise InputError(f"{path} is not a saved jaxrb result")
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {version!r}, newer than the {VERSION} that this jaxrb "
            "reads; upgrade jaxrb"
        )
    try:
        fields = _decode(header["result"], arrays)
        trace = [tuple(row) for row in fields["snapshot"].trace.tolist()]
        return fields | {"snapshot": dataclasses.replace(fields["snapshot"], trace=trace)}
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None


def _plain_tree(policy: Any) -> Any:
    """A policy made of dictionaries, lists and tuples as it is; any other as its flat vector."""

    def is_plain(node: Any) -> bool:
        if type(node) in (dict, list, tuple):
            return all(map(is_plain, node.values() if isinstance(node, dict) else node))
        return node is None or isinstance(node, np.ndarray)

    return (
        policy if is_plain(policy) else np.concatenate([x.ravel() for x in jax.tree.leaves(policy)])
    )


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, StopReason):
        return {"StopReason": value.name}
    if isinstance(value, Fingerprint):
        return {"Fingerprint": value.facts}
    if type(value) in RECORDS.values():
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return {type(value).__name__: {name: _encode(x, arrays) for name, x in fields.items()}}
    if isinstance(value, dict):
        return {"dict": [[_encode(key, arrays), _encode(x, arrays)] for key, x in value.items()]}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [_encode(x, arrays) for x in value]}
    return value


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    match kind:
        case "array":
            return arrays[content]
        case "StopReason":
            return StopReason[content]
        case "Fingerprint":
            return Fingerprint(content)
        case "dict":
            return {_decode(key, arrays): _decode(x, arrays) for key, x in content}
        case "list" | "tuple":
            return (list if kind == "list" else tuple)(_decode(x, arrays) for x in content)
    fields = {name: _decode(x, arrays) for name, x in content.items()}
    if kind == "Boxes":
        fields.setdefault("hint", np.zeros(fields["lower"].shape, np.int8))
    return RECORDS[kind](**fields)
