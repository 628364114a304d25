"""Saying where bad input is."""

import contextlib
from collections.abc import Iterator

from jaxrb import InputError


@contextlib.contextmanager
def within(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
