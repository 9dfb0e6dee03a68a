"""A line that shows what a long verb is doing, on a terminal or in Jupyter.

Nothing is shown for the first two seconds, or where the output is a file or a pipe, or if the
environment variable BOUNDCALC_PROGRESS is 0.
"""

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TextIO

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.5


class _StatusLine:
    """Rewritten by a thread of its own, since the work may be in one long call to NumPy."""

    def __init__(self, verb: str, stream: TextIO) -> None:
        self.step, self.paused = "", False
        self._verb, self._stream, self._width = verb, stream, 0
        self._start, self._done = time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._refresh, daemon=True)
        self._thread.start()

    def _refresh(self) -> None:
        wait = _QUIET_SECONDS
        while not self._done.wait(wait):
            seconds, wait = time.monotonic() - self._start, _REFRESH_SECONDS
            if not self.paused:
                self._show(f"{self._verb}{': ' * bool(self.step)}{self.step} ({seconds:.0f} s)")

    def _show(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        with suppress(OSError, ValueError):  # the stream may be closed, or lack a character
            self._stream.write(f"\r{text.ljust(self._width)}" + "\r" * (not text))
            self._stream.flush()
        self._width = len(text)

    def close(self) -> None:
        self._done.set()
        self._thread.join()
        self.clear()

    def clear(self) -> None:
        if self._width:
            self._show("")


_line: ContextVar[_StatusLine | None] = ContextVar("status line", default=None)


def _display() -> TextIO | None:
    if os.environ.get("BOUNDCALC_PROGRESS") == "0":
        return None
    if type(sys.stdout).__module__.startswith("ipykernel"):
        return sys.stdout  # Jupyter shows the error stream in red
    return sys.stderr if sys.stderr is not None and sys.stderr.isatty() else None


@contextmanager
def progress(verb: str) -> Iterator[None]:
    """Show `verb` while the block runs. Within another verb, it is that one's step."""
    if (outer := _line.get()) is not None:
        before, outer.step = outer.step, verb.lower()
        yield
        outer.step = before
    elif (stream := _display()) is None:
        yield
    else:
        token = _line.set(line := _StatusLine(verb, stream))
        try:
            yield
        finally:
            _line.reset(token)
            line.close()


@contextmanager
def progress_paused() -> Iterator[None]:
    """For a step that draws a progress bar of its own."""
    if line := _line.get():
        line.paused = True
        line.clear()
    try:
        yield
    finally:
        if line:
            line.paused = False


def note_progress(step: str) -> None:
    """Say how far the current verb has come, as in "design 3 of 20"."""
    if (line := _line.get()) is not None:
        line.step = step
