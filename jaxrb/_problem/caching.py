"""Keeping what a tool works out from a problem between solves, outside the problem."""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

from jaxrb._problem.problem import Identity, Problem

Tool = TypeVar("Tool")


def once_per_problem(build: Callable[[Problem], Tool]) -> Callable[[Problem], Tool]:
    """Problems that differ only in their start share one, which is freed with the last of them.

    It must not refer to the problem itself, or neither would ever be freed.
    """
    tools: weakref.WeakKeyDictionary[Identity, Tool] = weakref.WeakKeyDictionary()

    @functools.wraps(build)
    def cached(problem: Problem) -> Tool:
        if problem.identity not in tools:
            tools[problem.identity] = build(problem)
        return tools[problem.identity]

    return cached
