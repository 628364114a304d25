"""The progress display, and this thread's account of what it waits for the compiler to finish."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

# Work that takes fewer seconds than this shows nothing. Then it is redrawn at least so often.
DELAY, TICK = 1.0, 0.25


class _Compilations(threading.local):
    """Running totals, which a search reads to keep compilation off its clock."""

    def __init__(self) -> None:
        self.count, self.seconds = 0, 0.0
        self.under_way: list[str] = []

    @contextlib.contextmanager
    def timed(self, activity: str) -> Iterator[None]:
        start, before = time.perf_counter(), self.seconds
        self.under_way.append(activity)
        try:
            yield
        finally:
            self.under_way.pop()
            self.seconds = before + time.perf_counter() - start


compilations = _Compilations()


class Display:
    """One line on standard error. A thread of its own keeps it moving while this one compiles.

    With `wanted=None`, only terminals and notebooks get it.
    """

    def __init__(self, wanted: bool | None, has_end: bool = False) -> None:
        self._status, self._done, self._has_end = "", 0.0, has_end
        self.is_on = is_watched() if wanted is None else wanted and sys.stderr is not None
        self._activities, self._begun = compilations.under_way, time.monotonic()
        self._bar: tqdm | None = None
        self._closed, self._lock = threading.Event(), threading.Lock()

    def __enter__(self) -> "Display":
        if self.is_on:
            threading.Thread(target=self._tick, name="jaxrb-progress", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        with self._lock, contextlib.suppress(OSError, ValueError):
            self.is_on = False
            if self._bar is not None:
                self._bar.close()

    def show(self, status: str, done: float) -> None:
        self._status, self._done = status, min(done, 1)
        if self._bar is None:
            self._draw()

    def _tick(self) -> None:
        while not self._closed.wait(TICK):
            self._draw()

    def _draw(self) -> None:
        if not self.is_on or time.monotonic() - self._begun < DELAY:
            return
        with self._lock:
            try:
                if self.is_on:
                    self._bar = _opened(self._has_end) if self._bar is None else self._bar
                    self._bar.n, elapsed = self._done, time.monotonic() - self._begun
                    # Another thread may end the activity at any moment, hence the slice.
                    doing = "".join(self._activities[-1:]) or self._status or "starting"
                    self._bar.set_description_str(f"{doing} [{elapsed:.1f} s]")
            except (OSError, ValueError):  # The stream has been closed.
                self.is_on = False


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook. Under pythonw.exe there is none."""
    if sys.stderr is None or sys.stderr.closed:
        return False
    return "ipykernel" in sys.modules or sys.stderr.isatty()


def _opened(has_end: bool) -> "tqdm":
    # The plain bar also draws in notebooks, and needs no widgets there.
    from tqdm import tqdm

    layout = "{desc} |{bar}| {percentage:3.0f}%" if has_end else "{desc}"
    return tqdm(total=1, bar_format=layout, leave=False)
