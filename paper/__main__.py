"""`python -m paper`: every table and the figure, with the published value beside ours."""

from functools import partial
from pathlib import Path

import click

from paper import calibrated, gains, invariance, schools
from paper.comparison import Effort

_KEY = (
    "Each cell is published / ours ± its Monte Carlo standard error; in section 6, ours is the"
    " mean ± the standard deviation over random folds. Bold marks a gap of more than three standard"
    " errors of the difference.\n"
)


@click.command()
@click.option(
    "--share",
    type=click.FloatRange(0, min_open=True),
    default=1.0,
    help="Scale the numbers of repetitions, as in 0.1 for a quick look.",
)
@click.option("--jobs", type=int, default=-1, help="Cores to use. By default all.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="build/paper",
    show_default=True,
    help="The folder for tables.md and gains.png.",
)
def main(share: float, jobs: int, out: Path) -> None:
    """Rerun sections 5 and 6 and appendix B of Chiba and Morikawa."""
    out.mkdir(parents=True, exist_ok=True)
    click.echo(_KEY)
    parts, figures = [_KEY], []
    with_figure = partial(gains.tables, figure=out / "gains.png")
    for section in (invariance.tables, with_figure, schools.tables, calibrated.tables):
        for table in section(Effort(share, jobs)):
            click.echo(table)
            parts.append(str(table))
            figures += table.figures
    parts.append(f"{sum(figure.differs for figure in figures)} of {len(figures)} figures differ.\n")
    (out / "tables.md").write_text("\n".join(parts), encoding="utf-8")
    click.echo(f"{parts[-1]}The tables and the figure are in {out}.")


if __name__ == "__main__":
    main()
