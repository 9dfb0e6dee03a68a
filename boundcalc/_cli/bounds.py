"""The verb `bounds`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from boundcalc._cli.common import study_verb

if TYPE_CHECKING:
    from boundcalc import Bounds, Study


@click.command()
@click.option(
    "--basis",
    multiple=True,
    help="Fix the basis for d: polynomial:4, spline:8, or an expression (repeat for more).",
)
@click.option("--accuracy", type=float, default=1e-9, show_default=True, help="Relative error.")
@study_verb
def bounds(study: Study, basis: tuple[str, ...], accuracy: float) -> Bounds:
    """Compute the efficiency bounds under the declared design."""
    return study.bounds(basis=basis[0] if len(basis) == 1 else basis or None, accuracy=accuracy)
