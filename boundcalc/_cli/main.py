"""The `boundcalc` command. A verb's module imports nothing heavy until the verb runs."""

import io
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import click

from boundcalc import __version__
from boundcalc._cli import planning, sampling, symbolic
from boundcalc._cli.bounds import bounds
from boundcalc._cli.estimation import estimate
from boundcalc._cli.example import example
from boundcalc._cli.overview import run
from boundcalc._cli.report import report
from boundcalc._errors import BoundcalcError, NoAnswerError
from boundcalc._recursion import recursing

_VERBS = [run, bounds, *planning.VERBS, *sampling.VERBS, estimate, *symbolic.VERBS, report, example]
_FAILED = 4  # the exit status when neither the input nor the study is at fault
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE


class _Command(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def make_context(self, *args: Any, **options: Any) -> click.Context:
        with _exit_statuses():  # --help prints here
            return super().make_context(*args, **options)

    @recursing
    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            # Σ and π must survive a console or a pipe with a narrow code page.
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
        with _exit_statuses():
            return super().invoke(ctx)


@contextmanager
def _exit_statuses() -> Iterator[None]:
    """Give every failure its own status, since click and Python would give 1: a wrong claim."""
    try:
        yield
        if sys.stdout is not None:
            sys.stdout.flush()
    except (click.exceptions.Exit, click.ClickException):
        raise
    except BoundcalcError as error:
        _stop(error.exit_status, f"Error: {error}")
    except (MemoryError, RecursionError):
        _stop(
            NoAnswerError.exit_status,
            "Error: The study is past the limit of this machine's memory. Use fewer variables,"
            " targets or rows.",
        )
    except (KeyboardInterrupt, click.Abort):
        _stop(_INTERRUPTED, "Interrupted.")
    except OSError as error:
        _discard_output()
        if isinstance(error, BrokenPipeError):
            _stop(_PIPE_CLOSED, "")
        _stop(_FAILED, f"Error: The system could not read or write: {error.strerror or error}.")
    except Exception:
        _stop(_FAILED, f"{traceback.format_exc()}Error: This is a fault in boundcalc itself.")


def _stop(status: int, message: str) -> NoReturn:
    if message:
        with suppress(OSError):
            click.echo(message, err=True)
    raise click.exceptions.Exit(status)


def _discard_output() -> None:
    """Else Python would try to write it again on leaving, and print a second error."""
    with suppress(OSError, ValueError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.group(
    cls=_Command, commands=_VERBS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="boundcalc")
def main() -> None:
    """Semiparametric efficiency bounds for survey and two-phase designs.

    Exit status: 0 done, 1 a claim is wrong, 2 bad input, 3 no trustworthy answer exists,
    4 the system or boundcalc failed, 130 interrupted, 141 the output's pipe was closed.
    """
