"""What the loop asks of the three parts that it is handed. `_solve/methods.py` chooses them."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from jaxrb._results.stopping import StopReason
from jaxrb._search.boxes import Boxes


class BoundsWithdrawn(Exception):
    """The step under way rests on bounds that no longer count. All boxes have come back."""


class Bounds(Protocol):
    @property
    def have_time(self) -> bool:
        """False if a step of theirs is likely to take longer than is left."""

    def prepare(self, seconds: float) -> bool:
        """Work for about so long on what the level's bounds need. True once they are ready."""

    def tighten(self) -> bool:
        """Bound the whole cover at once, if that is due. False leaves the step to the selection."""

    def bound(self, boxes: Boxes) -> Boxes | None:
        """Evaluate policies in them, and keep those that may matter. None if the time ran out."""

    def drop(self, boxes: Boxes) -> None:
        """Take note of boxes that a better policy has ruled out."""

    def review(self, final: bool) -> None:
        """Hold the evaluations against the bounds."""


class Selection(Protocol):
    stalls: dict[int, str]
    """By level, what holds a gap open that has stalled."""

    def begin_level(self, evaluations: float) -> Iterator[np.ndarray]:
        """Rows of boxes to bound before anything else, within so many evaluations."""

    def select(self, refinable: np.ndarray) -> np.ndarray | StopReason:
        """The rows of the boxes to work on next, or why there are none."""

    def bisect(self, boxes: Boxes) -> Boxes:
        """Their halves. A box that awaits its first bounds, or is too small, stays whole."""

    def stop_reason(self, ending: StopReason) -> StopReason:
        """What to say of a level that ends so."""


class Proposals(Protocol):
    def begin(self) -> None:
        """Start on what can be done beside the first evaluation."""

    def begin_level(self) -> None: ...

    def take_turn(self, boxes_have_time: bool) -> bool:
        """Evaluate a batch of policies, unless it is the boxes' turn."""

    def take_last_turn(self) -> bool:
        """The same once the bounds are done, if they leave room for a better policy."""

    @property
    def has_just_gained(self) -> bool: ...
