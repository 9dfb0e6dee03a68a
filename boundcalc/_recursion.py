"""A higher recursion limit while the library works, and the caller's own limit afterwards.

Algebra and quadrature recurse through the expression graph, which can be deeper than Python's
default allows. The limit belongs to the whole process, so it is raised when the first call enters
the library and put back when the last one leaves.
"""

import sys
import threading
from collections.abc import Callable
from functools import cached_property, wraps
from inspect import isfunction
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

RECURSION_LIMIT = 20_000  # some ten frames for each level of the deepest graph that a solver builds
_CALLED_FROM_OUTSIDE = ("__init__", "__repr__", "__str__", "_repr_html_", "_repr_latex_")


class _RaisedLimit:
    """Counts the calls in progress, on all threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0
        self._callers_limit = 0
        self._thread = threading.local()

    def cover_this_thread(self) -> None:
        """Count no calls on this thread, which lives within another's call. It may be stopped at
        any instruction, and that must not spoil the count."""
        self._thread.covered = True

    def __enter__(self) -> None:
        if hasattr(self._thread, "covered"):
            return
        with self._lock:
            if not self._calls:
                self._callers_limit = sys.getrecursionlimit()
                sys.setrecursionlimit(max(self._callers_limit, RECURSION_LIMIT))
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        if hasattr(self._thread, "covered"):
            return
        with self._lock:
            self._calls -= 1
            # If someone else has set a limit in the meantime, theirs stays.
            if not self._calls and sys.getrecursionlimit() == RECURSION_LIMIT:
                sys.setrecursionlimit(self._callers_limit)


raised_limit = _RaisedLimit()


def recursing(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """`function`, run under the raised limit."""

    @wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> T:
        with raised_limit:
            return function(*args, **keywords)

    return call


def recursing_methods(cls: type[T]) -> type[T]:
    """Run the public methods and properties of a class and of its bases under the raised limit."""
    for base in cls.__mro__:
        if base.__module__.startswith("boundcalc.") and "_recurses" not in vars(base):
            base._recurses = True  # type: ignore[attr-defined]
            for name, member in list(vars(base).items()):
                if not name.startswith("_") or name in _CALLED_FROM_OUTSIDE:
                    _wrap(base, name, member)
    return cls


def _wrap(cls: type, name: str, member: object) -> None:
    if isfunction(member):
        setattr(cls, name, recursing(member))
    elif isinstance(member, classmethod):
        setattr(cls, name, classmethod(recursing(member.__func__)))
    elif isinstance(member, property) and member.fget:
        setattr(cls, name, member.getter(recursing(member.fget)))
    elif isinstance(member, cached_property):
        member.func = recursing(member.func)
