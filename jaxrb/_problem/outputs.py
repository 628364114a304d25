"""Reading what a user's function returns, and the names that a sequence of outputs is bound to."""

from collections.abc import Mapping, Sequence

from jaxtyping import ArrayLike, PyTree

from jaxrb._common import labels
from jaxrb._common.checks import InputError
from jaxrb._rules.rulebook import Rulebook

Binding = tuple[str, ...]


def binding_of(rulebook: Rulebook) -> Binding:
    """The outputs that the rules read, in listing order."""
    return tuple(name for rule in rulebook for name in rule.sources)


def with_renames(binding: Binding, old: Rulebook, new: Rulebook) -> Binding:
    """A known name keeps its output. A new one gets that of the rule whose place it has taken.

    The place may be in the old rulebook or in its refinement. If the two disagree, none is bound.
    """
    if set(binding_of(new)) <= set(binding):
        return binding
    found = set()
    for before, after in (old, new), (old.refine(), new.refine()):
        pairs = list(zip(binding_of(before), binding_of(after), strict=False))
        changed = [(was, now) for was, now in pairs if was != now]
        is_as_long = len(binding_of(before)) == len(binding_of(after))
        if is_as_long and not any(now in binding for _, now in changed):
            names = list(binding)
            for was, now in changed:
                if was in names:
                    names[names.index(was)] = now
            found.add(tuple(names))
    return found.pop() if len(found) == 1 else binding


def for_another_simulator(binding: Binding, old: Rulebook, new: Rulebook) -> Binding:
    """That of the rulebook it comes with. Empty if the old binding may as well be meant."""
    wanted = binding_of(new)
    is_reordered = wanted != binding and sorted(wanted) == sorted(binding)
    return () if is_reordered and wanted in map(binding_of, (old, old.refine())) else wanted


def named(outputs: PyTree[ArrayLike]) -> Mapping[str, ArrayLike] | None:
    """The outputs by their own names, if they have any."""
    if hasattr(outputs, "_asdict"):
        outputs = outputs._asdict()
    outputs = labels.as_mapping("the function's result", outputs)
    return outputs if isinstance(outputs, Mapping) else None


def by_name(
    given: PyTree[ArrayLike], listed: Sequence[str], needed: Sequence[str]
) -> dict[str, ArrayLike]:
    """The needed outputs of a user's function, which gave them by name or in listed order."""
    outputs, advice = named(given), ""
    if outputs is None:
        if not listed:
            raise InputError(
                "the new simulator returns a sequence, and the rulebook lists its rules in another "
                "order than the old simulator returned them. Return them by name; or replace the "
                "simulator alone to keep the old order"
            )
        is_sequence = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
        values = list(given) if is_sequence else [given]
        if len(values) != len(listed):
            raise InputError(
                f"the function must return one value for each of {', '.join(listed)}; "
                f"got {len(values)}"
            )
        outputs = dict(zip(listed, values, strict=True))
        advice = ". To rename rules, replace one at a time, and keep the others in their places"
    for name in needed:
        if name not in outputs:
            raise InputError(
                f"the function returns nothing for rule {name!r}; it returns {list(outputs)}"
                + advice
            )
    return {name: outputs[name] for name in needed}
