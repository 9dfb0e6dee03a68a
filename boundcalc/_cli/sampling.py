"""The verbs for simulating and drawing samples."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from boundcalc._cli.common import study_verb

if TYPE_CHECKING:
    from boundcalc import Study
    from boundcalc._output.result import Result

_seed = click.option("--seed", type=int, help="By default a random one, which is printed.")
learner_option = click.option(
    "--learner", metavar="NAME", help="For cross-fitting: spline or linear."
)


@click.command()
@click.option("--size", type=int, help="Units in a population. By default the study's, or 10,000.")
@click.option("--reps", type=int, default=1000, show_default=True, help="Repetitions.")
@_seed
@click.option(
    "--estimator",
    "estimators",
    multiple=True,
    metavar="NAME",
    help="oracle, feasible, conventional or greg (repeat for more). By default the first three.",
)
@learner_option
@click.option("--fixed", is_flag=True, help="Draw every sample from one population.")
@click.option("--jobs", type=int, default=1, show_default=True, help="Cores to use; -1 for all.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@study_verb
def simulate(study: Study, **options: Any) -> Result:
    """Check the bounds by Monte Carlo."""
    return study.simulate(progress=True, **options)


@click.command()
@click.option("--out", metavar="FILE", help="Store the sample: .csv, .tsv, .xlsx or .parquet.")
@_seed
@study_verb
def draw(study: Study, out: str | None, seed: int | None) -> Result:
    """Select a sample from the frame."""
    sample = study.draw(seed=seed)
    if out is None:
        click.echo(f"To store this sample, add --out FILE --seed {sample.seed}.", err=True)
    else:
        sample.save(out)
    return sample


VERBS: list[click.Command] = [simulate, draw]
