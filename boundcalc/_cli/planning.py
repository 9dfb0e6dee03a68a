"""The verbs for choosing a design and a sample size."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from boundcalc._cli.common import study_verb

if TYPE_CHECKING:
    from boundcalc import Study
    from boundcalc._planning.optimum import Optimum


@click.command()
@study_verb
def optimize(study: Study) -> Optimum:
    """Find the best design of the declared kind."""
    return study.optimize()


VERBS: list[click.Command] = [optimize]
