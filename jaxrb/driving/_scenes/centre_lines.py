"""Lanes from their centre lines alone. Their links follow from where they lie."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrb import InputError
from jaxrb.driving._scenes.scene import Lane
from jaxrb.driving._scenes.shapes import headings, resampled, runs, wrapped
from jaxrb.driving._scenes.signals import ALL_TURNS, Approach

# Two lines link up if they are within so many metres and radians of doing so.
MEETING, ALIGNED = 1.0, 0.8
SPACING = 2.0


def lane_along(centre: np.ndarray, width: float, **more: Any) -> Lane:
    half = 1j * np.exp(1j * headings(centre)) * width / 2
    return Lane(centre + half, centre - half, **more)


def within_reach(lines: Sequence[np.ndarray], place: complex, reach: float) -> list[np.ndarray]:
    """The pieces that are near this place."""
    pieces = []
    for line in (resampled(line, SPACING) for line in lines):
        near = runs(np.abs(line - place) < reach)
        pieces += [line[first:end] for first, end in near if end - first > 1]
    return pieces


def lanes_from(
    lines: Sequence[np.ndarray], width: float, speed_limit: float, stop_lines: np.ndarray
) -> dict[int, Lane]:
    """A light has the number of its stop line. Lanes are cut there, since lights stand at ends."""
    pieces = [(resampled(line, SPACING), tuple[int, ...]()) for line in lines]
    for key, place in enumerate(stop_lines):
        for line, lights in list(pieces):
            fine = resampled(line, 0.1)
            nearest = int(np.abs(fine - place).argmin())
            if abs(fine[nearest] - place) < width / 2 and nearest * 0.1 > MEETING:
                pieces = [piece for piece in pieces if piece[0] is not line]
                if (len(fine) - nearest) * 0.1 > MEETING:
                    pieces.append((resampled(fine[nearest:], SPACING), lights))
                    line, lights = resampled(fine[: nearest + 1], SPACING), ()
                pieces.append((line, (*lights, key)))
    lanes = {
        number: lane_along(
            line,
            width,
            speed_limit=speed_limit,
            approach=Approach(lights=tuple((x, ALL_TURNS) for x in lights)) if lights else None,
        )
        for number, (line, lights) in enumerate(pieces)
    }
    if not lanes:
        raise InputError("none of the lanes is near the ego")
    return {
        number: dataclasses.replace(
            lane,
            successors=tuple(n for n, other in lanes.items() if _leads_to(lane, other)),
            neighbours=tuple(n for n, other in lanes.items() if _is_beside(lane, other)),
        )
        for number, lane in lanes.items()
    }


def _leads_to(lane: Lane, other: Lane) -> bool:
    if lane is other or abs(lane.centre[-1] - other.centre[0]) > MEETING:
        return False
    return bool(abs(wrapped(headings(lane.centre)[-1] - headings(other.centre)[0])) < ALIGNED)


def _is_beside(lane: Lane, other: Lane) -> bool:
    """At the middle of the shorter one."""
    short, long = sorted((lane, other), key=lambda each: each.length)
    middle = len(short.centre) // 2
    apart = np.abs(long.centre - short.centre[middle])
    if abs(apart.min() - lane.width) > MEETING:
        return False
    turn = headings(long.centre)[apart.argmin()] - headings(short.centre)[middle]
    return bool(abs(wrapped(turn)) < ALIGNED / 4)
