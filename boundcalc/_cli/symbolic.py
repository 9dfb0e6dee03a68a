"""The verbs for derivations and claims."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from boundcalc._cli.common import study_verb

if TYPE_CHECKING:
    from boundcalc import Study
    from boundcalc._output.result import Result

time_limit_option = click.option(
    "--time-limit",
    type=float,
    default=15.0,
    show_default=True,
    metavar="SECONDS",
    help="The most time to spend on formulas.",
)


@click.command()
@time_limit_option
@study_verb
def derive(study: Study, time_limit: float) -> Result:
    """Derive the influence functions and the bounds, step by step."""
    return study.derive(time_limit=time_limit)


@click.command()
@time_limit_option
@study_verb
def check(study: Study, time_limit: float) -> Result:
    """Judge the formulas in [claims]. Exit 1 if one is wrong."""
    return study.check(time_limit=time_limit)


VERBS: list[click.Command] = [derive, check]
