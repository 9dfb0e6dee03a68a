"""The verb `run`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from boundcalc._cli.common import study_verb

if TYPE_CHECKING:
    from boundcalc import Overview, Study


@click.command()
@click.option("--reps", type=int, default=400, show_default=True, help="For the check; 0 for none.")
@click.option("--seed", type=int, default=1, show_default=True)
@study_verb
def run(study: Study, reps: int, seed: int) -> Overview:
    """Give the answer in plain words, the bounds, and a short Monte Carlo check."""
    return study.run(reps=reps, seed=seed, progress=True)
