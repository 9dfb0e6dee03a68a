"""The verbs for choosing a design and a sample size."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any, TypeVar

import click

from boundcalc._cli.common import study_verb
from boundcalc._errors import InputError

if TYPE_CHECKING:
    from boundcalc import Study
    from boundcalc._fitting.fit import Fit
    from boundcalc._planning.optimum import Optimum
    from boundcalc._planning.plan import Plan
    from boundcalc._planning.sweep import Sweep


Chosen = TypeVar("Chosen", "Optimum", "Plan")
_out = click.option(
    "--out", metavar="FILE", help="Store the frame with a column pi: .csv, .tsv, .xlsx or .parquet."
)
_workbook = click.option(
    "--workbook", metavar="FILE", help="Store the answer and its tables as an Excel file, .xlsx."
)


@click.command()
@_out
@_workbook
@study_verb
def optimize(study: Study, out: str | None, workbook: str | None) -> Optimum:
    """Find the best design of the declared kind."""
    return _stored(study.optimize(), study, out, workbook)


@click.command()
@_out
@_workbook
@study_verb
def plan(study: Study, out: str | None, workbook: str | None) -> Plan:
    """Find the sample size that a precision needs."""
    return _stored(study.plan(), study, out, workbook)


@click.command()
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    help="A list, b1=0.5,1,2, or first:last:count, fraction=0.1:0.5:5. May be repeated.",
)
@click.option(
    "--verb",
    type=click.Choice(["bounds", "optimize", "plan", "loss"]),
    default="bounds",
    show_default=True,
    help="What to compute. loss holds the study's optimal design fixed while the truth varies.",
)
@study_verb
def sweep(study: Study, vary: tuple[str, ...], verb: str) -> Sweep:
    """Tabulate a result over several values of parameters or keys."""
    varied: dict[str, list[Any]] = {}
    for name, values in map(_varied, vary):
        if name in varied:
            raise InputError(f"--vary {name}: it is given twice. Put its values in one list.")
        varied[name] = values
    return study.sweep(varied, verb=verb)


@click.command()
@click.option("--variable", help="Which fitted variable, if there are several.")
@study_verb
def fit(study: Study, variable: str | None) -> Fit:
    """Show the regression behind a variable that is fitted from data."""
    return study.fit(variable)


def _stored(result: Chosen, study: Study, out: str | None, workbook: str | None) -> Chosen:
    from boundcalc._output.files import write_table

    if out is not None:
        write_table(out, result.frame(), inputs=study._inputs())
    if workbook is not None:
        result._write_workbook(workbook, study._inputs())
    return result


def _varied(text: str) -> tuple[str, list[Any]]:
    name, _, values = text.partition("=")
    if name.strip().endswith(".estimator"):
        return name.strip(), [value.strip() for value in values.split(",")]
    try:
        if spaced := re.fullmatch(r"([^:]+):([^:]+):\s*(\d{1,4})\s*", values):
            first, last, count = float(spaced[1]), float(spaced[2]), int(spaced[3])
            step = (last - first) / max(count - 1, 1)
            numbers = [float(f"{first + k * step:.14g}") for k in range(count)]
        else:
            numbers = [float(value) for value in values.split(",")]
    except ValueError:
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"--vary {text}: write numbers as in b1=0.5,1,2, or first:last:count as in b1=0:2:5."
        )
    return name.strip(), [int(x) if x.is_integer() and abs(x) < 1e15 else x for x in numbers]


VERBS: list[click.Command] = [optimize, plan, sweep, fit]
