"""The `boundcalc` command. A verb's module imports nothing heavy until the verb runs."""

import io
import sys
from typing import Any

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


class _Command(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    @recursing
    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            # Σ and π must survive a console or a pipe with a narrow code page.
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
        try:
            return super().invoke(ctx)
        except (MemoryError, RecursionError):
            refusal: BoundcalcError = NoAnswerError(
                "The study is past the limit of this machine's memory. Use fewer variables,"
                " targets or rows."
            )
        except BoundcalcError as error:
            refusal = error
        click.echo(f"Error: {refusal}", err=True)
        ctx.exit(refusal.exit_status)


@click.group(
    cls=_Command, commands=_VERBS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="boundcalc")
def main() -> None:
    """Semiparametric efficiency bounds for survey and two-phase designs.

    Exit status: 0 done, 1 a claim is wrong, 2 bad input, 3 no trustworthy answer exists.
    """
