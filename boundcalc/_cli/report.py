"""The verb `report`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from boundcalc._cli.common import study_verb
from boundcalc._cli.symbolic import time_limit_option

if TYPE_CHECKING:
    from boundcalc import Overview, Study


@click.command()
@click.option("--out", required=True, metavar="FILE", help="Where to write the page.")
@click.option("--reps", type=int, default=400, show_default=True, help="For the check; 0 for none.")
@click.option("--seed", type=int, default=1, show_default=True)
@time_limit_option
@study_verb
def report(study: Study, out: str, **options: Any) -> Overview:
    """Write one HTML page to attach to a proposal."""
    results = study.report(out, progress=True, **options)
    click.echo(f"Wrote {out}.", err=True)
    return results
