"""The verb for estimating from a real sample."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from boundcalc._cli.common import study_verb
from boundcalc._cli.sampling import learner_option

if TYPE_CHECKING:
    from boundcalc import Study
    from boundcalc._output.result import Result


@click.command()
@click.option("--sample", metavar="FILE", help="The sampled units' ids and phase-2 values.")
@learner_option
@click.option("--seed", type=int, default=0, show_default=True, help="For the folds.")
@study_verb
def estimate(study: Study, **options: Any) -> Result:
    """Estimate the targets from a sample, with both standard errors."""
    return study.estimate(**options)
