"""The file of a saved search: an .npz archive of named arrays, with a JSON header and no pickle.

The names below are the format. They are spelled out so that no change of a class can alter it.
"""

import json
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrb._common.checks import MAX_RESULT_HEADER_BYTES, InputError, within_limit
from jaxrb._common.types import Policy
from jaxrb._files.arrays import read_arrays
from jaxrb._files.atomic import write_atomically
from jaxrb._files.text import FilePath
from jaxrb._lipschitz.constants import Refutation
from jaxrb._results import first_version
from jaxrb._results.contradiction import Contradiction
from jaxrb._results.sampling import Sampling
from jaxrb._results.snapshot import Evaluations, LevelCover, Snapshot, reach_of
from jaxrb._results.stopping import StopReason

FORMAT, VERSION = "jaxrb-result", 5
# In the header, as they are.
NUMBERS = (
    *("cover_fraction", "confidence", "seed", "iterations", "evaluations", "gradient_evaluations"),
    *("model_steps", "enclosures", "seconds", "oracle_seconds", "search_seconds"),
    *("compile_seconds", "estimate_seconds", "obstacles", "used_up_budget"),
    *("scenario_count", "draws"),
)
# As lists of names, or None.
NAMES = "rules", "evidence", "unranked", "noisy", "methods"
SEARCH = "level", "best", "random_state", "versions"
# Arrays: by rule; under "evaluated/"; and under "cover0/", "cover1/" and so on.
BY_RULE = (
    *("thresholds", "slack", "errors", "risks", "excess"),
    *("lower_bounds", "upper_bounds", "gaps", "lipschitz"),
)
EVALUATED = "policies", "risks", "infeasibility", "eligible"
COVER = (
    *("lower", "upper", "anchor", "proof", "low", "high", "excluded_by", "status", "hint"),
    *("ceilings", "constants", "floor"),
)
# Records in the header, in which a policy is a list.
REFUTATION = "rule", "constant", "slope", "first", "second"
CONTRADICTION = "rule", "policy", "value", "bound"
Record = TypeVar("Record")


def write(path: FilePath, fields: dict[str, Any]) -> None:
    snapshot: Snapshot = fields["snapshot"]
    arrays = {name: fields[name] for name in BY_RULE} | _named(
        "evaluated/", snapshot.evaluated, EVALUATED
    )
    arrays |= {"ceilings": snapshot.ceilings, "trace": np.array(snapshot.trace, float)}
    arrays |= {"reach": snapshot.reach, "band": np.array(snapshot.band, float)}
    for level, cover in enumerate(snapshot.covers):
        arrays |= _named(f"cover{level}/", cover, COVER)
    if snapshot.region is not None:
        arrays["region"] = np.stack(snapshot.region)
    header = {"format": FORMAT, "version": VERSION, "covers": len(snapshot.covers)}
    header |= {name: fields[name] for name in (*NUMBERS, *NAMES)}
    header |= _named("", snapshot, SEARCH) | {
        "facts": dict(snapshot.facts),
        "sampling": snapshot.sampling and snapshot.sampling.to_plain(),
        "stop_reason": fields["stop_reason"].name,
        "policy": _outline(plain_tree(fields["policy"]), arrays),
        "refutations": [_named("", found, REFUTATION) for found in fields["refutations"]],
        "contradictions": [_named("", found, CONTRADICTION) for found in fields["contradictions"]],
    }
    text = json.dumps(header, default=lambda value: value.tolist())
    arrays["header"] = np.frombuffer(text.encode(), np.uint8)
    write_atomically(path, lambda file: np.savez(file, allow_pickle=False, **arrays))


def read(path: FilePath) -> dict[str, Any]:
    def check(sizes: dict[str, int]) -> None:
        if "header" not in sizes:
            raise InputError(f"{path} is not a saved jaxrb result")
        size, limit = sizes["header"], MAX_RESULT_HEADER_BYTES
        within_limit(f"the header of {path}", size, limit, "a result's header")

    arrays = read_arrays(path, "a saved result", check)
    try:
        header = json.loads(arrays["header"].tobytes())
        kind, version = header["format"], header["version"]
    except (KeyError, TypeError, ValueError, RecursionError):
        kind = None
    if kind != FORMAT:
        raise InputError(f"{path} is not a saved jaxrb result")
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {version!r}, newer than the {VERSION} that this jaxrb "
            "reads; upgrade jaxrb"
        )
    try:
        if version == 1:
            header, arrays = first_version.upgraded(header, arrays)
        if version < 3:
            arrays["errors"] = np.zeros(len(header["rules"]))
        if version < 4:
            header |= {"unranked": None, "used_up_budget": None}
        if version < 5:
            header |= dict.fromkeys(("scenario_count", "draws", "methods", "sampling"))
            header["noisy"], errors = [], arrays["errors"]
            reach = reach_of(arrays["ceilings"], arrays["thresholds"] - errors, errors)
            arrays |= {"reach": reach, "band": np.empty(0)}
        return _fields(header, arrays)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None


def _fields(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    def group(prefix: str, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: arrays[prefix + name][()] for name in names}

    snapshot = Snapshot(
        evaluated=Evaluations(**group("evaluated/", EVALUATED)),
        covers=[LevelCover(**group(f"cover{i}/", COVER)) for i in range(header["covers"])],
        ceilings=arrays["ceilings"],
        reach=arrays["reach"],
        sampling=header["sampling"] and Sampling.from_plain(header["sampling"]),
        band=[tuple(row) for row in arrays["band"].tolist()],
        region=tuple(arrays["region"]) if "region" in arrays else None,
        trace=[tuple(row) for row in arrays["trace"].tolist()],
        **{name: header[name] for name in (*SEARCH, "facts")},
    )
    return (
        group("", BY_RULE)
        | {name: header[name] for name in NUMBERS}
        | {name: None if header[name] is None else tuple(header[name]) for name in NAMES}
        | {
            "stop_reason": StopReason[header["stop_reason"]],
            "policy": _filled(header["policy"], arrays),
            "refutations": tuple(_records(Refutation, header["refutations"])),
            "contradictions": tuple(_records(Contradiction, header["contradictions"])),
            "snapshot": snapshot,
        }
    )


def _named(prefix: str, record: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {prefix + name: getattr(record, name) for name in names}


def _records(kind: Callable[..., Record], stored: list[dict[str, object]]) -> Iterator[Record]:
    for record in stored:
        yield kind(**{key: np.array(x) if isinstance(x, list) else x for key, x in record.items()})


def plain_tree(policy: Policy) -> Policy:
    """A policy made of dictionaries, lists and tuples as it is; any other as its flat vector."""

    def is_plain(node: Policy) -> bool:
        if type(node) in (dict, list, tuple):
            return all(map(is_plain, node.values() if isinstance(node, dict) else node))
        return node is None or isinstance(node, np.ndarray)

    return (
        policy if is_plain(policy) else np.concatenate([x.ravel() for x in jax.tree.leaves(policy)])
    )


def _outline(node: Policy, arrays: dict[str, np.ndarray]) -> object:
    """A policy's tree for the header. Its arrays are added to the others."""
    if isinstance(node, np.ndarray):
        arrays[name := f"policy/{len(arrays)}"] = node
        return {"array": name}
    if isinstance(node, dict):
        return {"dict": [[_outline(part, arrays) for part in item] for item in node.items()]}
    if isinstance(node, list | tuple):
        return {"list" if isinstance(node, list) else "tuple": [_outline(x, arrays) for x in node]}
    return node


def _filled(outline: object, arrays: dict[str, np.ndarray]) -> Policy:
    if not isinstance(outline, dict):
        return outline
    ((kind, content),) = outline.items()
    if kind == "array":
        return arrays[content]
    if kind == "dict":
        return {_filled(key, arrays): _filled(x, arrays) for key, x in content}
    return {"list": list, "tuple": tuple}[kind](_filled(x, arrays) for x in content)
