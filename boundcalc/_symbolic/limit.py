"""A time limit on symbolic work that needs no signals, and so holds on any thread and system."""

import ctypes
import sys
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

from boundcalc._errors import InputError
from boundcalc._input.section import as_number

T = TypeVar("T")
TIME_LIMIT = 15.0
DISAGREES = "the formula that was found does not agree with quadrature"
_POLL = 0.05
_GRACE = 1.0


class NoFormulaError(Exception):
    """A formula was not found. The message is the cause, as a clause."""


class OutOfTimeError(NoFormulaError):
    pass


class _Stop(BaseException):
    """Raised inside the worker. SymPy's own handlers, which catch Exception, let it through."""


class Deadline:
    """A number of seconds that all the work given to `run` shares."""

    def __init__(self, seconds: float) -> None:
        self.seconds = self.left = as_number(seconds, "time_limit")
        if self.seconds < 0:
            raise InputError("time_limit: it is in seconds, and must not be negative.")

    def run(self, work: Callable[[], T], share: float = 1.0) -> T:
        """`work()` on a thread of its own, within that share of the time that is left."""
        outcome: list[tuple[Any, BaseException | None]] = []

        def guarded() -> None:
            try:
                outcome.append((work(), None))
            except BaseException as error:
                outcome.append((None, error))

        def quietly() -> None:
            try:  # noqa: SIM105 (a context manager could itself be interrupted)
                guarded()
            except _Stop:
                pass

        worker = threading.Thread(target=quietly, daemon=True)
        start = time.monotonic()
        end = start + self.left * share
        try:
            if self.left > 0:
                worker.start()
            # Short waits, because a thread can be interrupted only between them.
            while worker.is_alive() and (now := time.monotonic()) < end:
                worker.join(min(_POLL, end - now))
        finally:
            _stop(worker)
            self.left -= time.monotonic() - start
        value, error = outcome[0] if outcome else (None, _Stop())
        if isinstance(error, _Stop):
            raise OutOfTimeError(f"the time limit of {self.seconds:g} s was reached")
        if isinstance(error, RecursionError):
            raise NoFormulaError("the formula is nested too deeply")
        if error:
            raise error
        return cast(T, value)


@cache
def _silence_lost_stops() -> None:
    """A stop that lands in a finaliser is lost and sent again. Python need not report it."""
    report = sys.unraisablehook
    sys.unraisablehook = lambda lost: None if lost.exc_type is _Stop else report(lost)


def _stop(worker: threading.Thread) -> None:
    end = time.monotonic() + _GRACE
    while worker.is_alive() and worker.ident and time.monotonic() < end:
        _silence_lost_stops()
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(worker.ident), ctypes.py_object(_Stop)
        )
        worker.join(_POLL)
