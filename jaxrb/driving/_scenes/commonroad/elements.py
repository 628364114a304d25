"""Numbers and children of XML elements, with errors that name them."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element

import numpy as np

from jaxrb import InputError
from jaxrb.driving._scenes.scene import Range

# Map coordinates reach 1e7 m.
LARGEST = 1e9


def optional(parent: Element, tag: str) -> Element | None:
    found = parent.findall(tag)
    if len(found) > 1:
        raise InputError(f"<{parent.tag}> may have one <{tag}>, but has {len(found)}")
    return found[0] if found else None


def child(parent: Element, tag: str) -> Element:
    if (found := optional(parent, tag)) is None:
        raise InputError(f"<{parent.tag}> has no <{tag}>")
    return found


def text(element: Element) -> str:
    return (element.text or "").strip()


def parsed(name: str, spelling: str | None) -> float:
    try:
        value = float(spelling or "")
    except ValueError:
        raise InputError(f"{name} must be a number, got {(spelling or '')[:40]!r}") from None
    if not abs(value) <= LARGEST:
        raise InputError(f"{name} is not finite, or beyond the limit of {LARGEST:g}: {value}")
    return value


def whole(name: str, value: float) -> int:
    if value < 0 or value % 1:
        raise InputError(f"{name} must be a whole number from 0 on, got {value:g}")
    return int(value)


def number(parent: Element, tag: str, otherwise: float | None = None) -> float:
    if otherwise is not None and parent.find(tag) is None:
        return otherwise
    return parsed(f"<{tag}>", child(parent, tag).text)


def positive(parent: Element, tag: str) -> float:
    if (value := number(parent, tag)) <= 0:
        raise InputError(f"<{tag}> must be positive, got {value:g}")
    return value


def identifier(element: Element, attribute: str = "id") -> int:
    name = f"the {attribute} of <{element.tag}>"
    return whole(name, parsed(name, element.get(attribute)))


def by_id(elements: Iterable[Element]) -> dict[int, Element]:
    found: dict[int, Element] = {}
    for element in elements:
        if found.setdefault(key := identifier(element), element) is not element:
            raise InputError(f"<{found[key].tag}> and <{element.tag}> have the same id, {key}")
    return found


def point(element: Element) -> complex:
    return complex(number(element, "x"), number(element, "y"))


def points(parent: Element, least: int) -> np.ndarray:
    found = np.array([point(element) for element in parent.findall("point")], complex)
    if len(found) < least:
        raise InputError(f"<{parent.tag}> needs {least} points, but has {len(found)}")
    return found


def interval(state: Element, tag: str, otherwise: Range | None = None) -> Range:
    """An exact value is both ends."""
    if otherwise is not None and state.find(tag) is None:
        return otherwise
    element = child(state, tag)
    if element.find("intervalStart") is None and element.find("intervalEnd") is None:
        value = parsed(f"<{tag}>", child(element, "exact").text)
        return value, value
    if element.find("exact") is not None:
        raise InputError(f"<{tag}> is both exact and an interval")
    low, high = (parsed(f"<{tag}>", child(element, f"interval{x}").text) for x in ("Start", "End"))
    if low > high:
        raise InputError(f"<{tag}> runs backwards, from {low:g} to {high:g}")
    return low, high


def exact(state: Element, tag: str, otherwise: float | None = None) -> float:
    low, high = interval(state, tag, None if otherwise is None else (otherwise, otherwise))
    if low < high:
        raise InputError(f"<{tag}> must be exact, but runs from {low:g} to {high:g}")
    return low
