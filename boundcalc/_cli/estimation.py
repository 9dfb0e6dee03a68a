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
@click.option(
    "--sample",
    metavar="FILE",
    help="The selected units' ids and phase-2 values, blank for nonrespondents.",
)
@click.option("--all", "all_rows", is_flag=True, help="Print every estimator of each target.")
@click.option(
    "--out",
    metavar="FILE",
    help="Store the sample with calibrated weights: .csv, .tsv, .xlsx or .parquet.",
)
@learner_option
@click.option("--seed", type=int, default=0, show_default=True, help="For the folds.")
@study_verb
def estimate(study: Study, out: str | None, **options: Any) -> Result:
    """Estimate the targets from a sample, with standard errors and intervals."""
    estimates = study.estimate(**options)
    if out is not None:
        estimates.save(out)
        for caveat in estimates._weight_caveats():
            click.echo(caveat, err=True)
    return estimates
