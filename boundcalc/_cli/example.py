"""The verb `example`."""

import tomllib
from importlib.resources import files

import click

from boundcalc._errors import InputError, suggestion

# In the order in which to read them.
NAMES = (
    *("mean", "proportion", "strata", "regression", "two-phase", "claims"),
    *("household", "business", "validation", "labels", "paper"),
)


@click.command()
@click.argument("name", required=False)
def example(name: str | None) -> None:
    """List the starter studies, or print the one named.

    The name of a table that one of them uses, such as areas.csv, prints that table.
    """
    tables = {table.name: table for table in (files("boundcalc") / "_examples" / "data").iterdir()}
    if name is None:
        for starter in NAMES:
            click.echo(f"{starter:12}{tomllib.loads(_text(starter))['title']}")
        click.echo("\nTo start from one: boundcalc example mean > mean.toml", err=True)
    elif name in NAMES:
        click.echo(_text(name), nl=False)
    elif name in tables:
        click.echo(tables[name].read_text(encoding="utf-8"), nl=False)
    else:
        raise InputError(f"No example is called '{name}'. {suggestion(name, [*NAMES, *tables])}")


def _text(name: str) -> str:
    return (files("boundcalc") / "_examples" / f"{name}.toml").read_text(encoding="utf-8")
