"""The verb `bounds`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from boundcalc._cli.common import study_verb
from boundcalc._cli.symbolic import time_limit_option
from boundcalc._errors import InputError

if TYPE_CHECKING:
    from boundcalc import Study
    from boundcalc._output.result import Result

_ACCURACY = 1e-9


@click.command()
@click.option(
    "--basis",
    multiple=True,
    help="Fix the basis for d: polynomial:4, spline:8, or an expression (repeat for more).",
)
@click.option(
    "--accuracy", type=float, default=_ACCURACY, show_default=True, help="Relative error."
)
@click.option("--exact", is_flag=True, help="Give the bounds in closed form too.")
@click.option(
    "--keep",
    multiple=True,
    metavar="NAMES",
    help="Leave these parameters as symbols, as in --keep R2,rho. It implies --exact.",
)
@time_limit_option
@study_verb
def bounds(
    study: Study,
    basis: tuple[str, ...],
    accuracy: float,
    exact: bool,
    keep: tuple[str, ...],
    time_limit: float,
) -> Result:
    """Compute the efficiency bounds under the declared design."""
    if not exact and not keep:
        return study.bounds(basis=basis[0] if len(basis) == 1 else basis or None, accuracy=accuracy)
    if basis or accuracy != _ACCURACY:
        raise InputError("--exact: a closed form takes no --basis or --accuracy. Leave them out.")
    return study.exact(keep=keep, time_limit=time_limit)
