"""A time limit on symbolic work that needs no signals, and so holds on any thread and system."""

import ctypes
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

from boundcalc._errors import InputError
from boundcalc._input.section import as_number
from boundcalc._recursion import raised_limit

T = TypeVar("T")
TIME_LIMIT = 15.0  # seconds, by default
DISAGREES = "the formula that was found does not agree with quadrature"
_POLL = 0.02  # seconds between two looks at the clock


class NoFormulaError(Exception):
    """A formula was not found. The message is the cause, as a clause."""


class OutOfTimeError(NoFormulaError):
    """The time limit was reached."""


class _TimeIsUpError(Exception):
    """The innermost limit has passed, and its work has ended."""


class _Stop(BaseException):
    """Raised inside the worker. SymPy's own handlers, which catch Exception, let it through."""


class Deadline:
    """A number of seconds that all the work given to `run` shares."""

    def __init__(self, seconds: float) -> None:
        self.seconds = self.left = as_number(seconds, "time_limit")
        if self.seconds < 0:
            raise InputError("time_limit: it is in seconds, and must not be negative.")

    def run(self, work: Callable[[], T], share: float = 1.0) -> T:
        """`work()`, within that share of the time that is left. It has ended when this returns."""
        start, thread = time.monotonic(), threading.current_thread()
        end = start + self.left * share
        try:
            if self.left <= 0:
                raise _TimeIsUpError
            if isinstance(thread, _Worker):
                return thread.until(end, work)
            return _Worker(work, end).result()
        except _TimeIsUpError:
            raise OutOfTimeError(f"the time limit of {self.seconds:g} s was reached") from None
        except RecursionError:
            raise NoFormulaError("the formula is nested too deeply") from None
        finally:
            self.left -= time.monotonic() - start


class _Worker(threading.Thread, Generic[T]):
    """Does the work while the caller's thread watches the clock.

    A limit within a limit is one more entry of `_ends`, and never another thread: a thread that is
    stopped could not be trusted to stop those that it had started.
    """

    def __init__(self, work: Callable[[], T], end: float) -> None:
        super().__init__(daemon=True)
        self._work, self._end = work, end
        self._ends: list[float] = []  # of the limits that the work is now inside
        self._sending = threading.Lock()
        self._abandoned = False
        # `is_alive` is wrong after an interrupted `join` on Python 3.11, so this says when to stop.
        self._finished = threading.Event()
        self._outcome: tuple[Any, BaseException | None] = (None, _TimeIsUpError())

    def run(self) -> None:
        try:
            raised_limit.cover_this_thread()
            self._outcome = (self.until(self._end, self._work), None)
        except BaseException as error:
            self._outcome = (None, error)
        finally:
            self._finished.set()

    def until(self, end: float, work: Callable[[], T]) -> T:
        """On the worker's thread: `work()`, unless `end` or an enclosing limit comes first."""
        depth = len(self._ends)
        try:
            try:
                self._ends.append(end)
                return work()
            finally:
                del self._ends[depth:]
                self._receive_late_stop()
        except _Stop:
            if self._is_due():
                raise
            raise _TimeIsUpError from None

    def _receive_late_stop(self) -> None:
        """A stop that was sent for a limit just left must land here, where it is expected."""
        with self._sending:
            pass
        time.sleep(0)

    def _is_due(self) -> bool:
        ends = self._ends.copy()
        return bool(ends) and (self._abandoned or time.monotonic() >= min(ends))

    def result(self) -> T:
        """On the caller's thread: start the work, and wait until it has ended."""
        with raised_limit, _lost_stops_silenced:
            try:
                self.start()
                self._supervise()
            finally:
                self._abandoned = True  # as after Ctrl-C
                if self.ident is not None:
                    self._supervise()
                    self.join()
        value, error = self._outcome
        if error:
            raise error
        return cast(T, value)

    def _supervise(self) -> None:
        while not self._finished.wait(_POLL):
            with self._sending:
                if self._is_due():
                    target = ctypes.c_ulong(self.ident or 0)
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(_Stop))


class _LostStopsSilenced:
    """A stop that lands in a finaliser is lost, and is sent again. While there are workers, this
    keeps Python from reporting it; then `sys.unraisablehook` is put back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._workers = 0
        self._callers_hook = sys.unraisablehook

    def _report(self, lost: Any) -> None:
        if lost.exc_type is not _Stop:
            self._callers_hook(lost)

    def __enter__(self) -> None:
        with self._lock:
            if not self._workers and sys.unraisablehook != self._report:
                self._callers_hook, sys.unraisablehook = sys.unraisablehook, self._report
            self._workers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._workers -= 1
            if not self._workers and sys.unraisablehook == self._report:
                sys.unraisablehook = self._callers_hook


_lost_stops_silenced = _LostStopsSilenced()
