"""A variable whose conditional mean and variance are fitted from data."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, gammaincinv

from boundcalc._errors import BoundcalcError, InputError, NoAnswerError
from boundcalc._fitting.formula import read_formula
from boundcalc._fitting.intraclass import IntraclassFit, intraclass_correlation
from boundcalc._fitting.pilot import Pilot
from boundcalc._fitting.regression import logistic, mean_and_variance
from boundcalc._fitting.regressors import Regressors, Tables
from boundcalc._input.frame import FrameSource
from boundcalc._input.section import Section, as_table
from boundcalc._language.syntax import parse
from boundcalc._language.tables import distinct
from boundcalc._output.document import Block, Bullets, Heading, Paragraph, Table
from boundcalc._output.result import Result, jsonable
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_KEYS = ("fit", "pilot", "variance", "family", "icc", "psu")
_ENOUGH = 100  # degrees of freedom that put a variance within about 30%
_ROWS_PER_COEFFICIENT = 10
_FAR_TOTAL = 0.05  # of the sum of |y|: more than a planner would overlook
Row = tuple[str, str, float, float]


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """`mean` and `variance` are the fitted expressions, as a study file would hold them.

    `coefficients` has rows of part, term, estimate and standard error.
    """

    variable: str
    formula: str
    data: str
    rows: int
    r_squared: float
    mean: str
    variance: str
    coefficients: tuple[Row, ...]
    notes: tuple[str, ...]
    _declaration: Any
    _path: Path | None
    _levels: Mapping[str, Sequence[str]]
    _parameters: Tables  # the effects of a factor of very many levels

    def _summary(self) -> str:
        return (
            f"{self.variable} is fitted as {self.formula} on {self.rows:,} rows of {self.data},"
            f" with R² {self.r_squared:.3f}. The fit is taken as the truth."
        )

    def _annotate(self, spec: Specification) -> None:
        """Refuse a level that the data lack, and add what is to be said of the fit to the notes."""
        population = spec.population
        for factor, conditions in self._levels.items():
            unseen = population.bind(f"not ({' or '.join(conditions)})", self.variable)
            if where := spec.validator.occurs(unseen, unseen):
                raise InputError(
                    f"{self.variable}: {factor} takes a level that {self.data} lacks, so nothing is"
                    f" fitted {where.removeprefix('it is 1 ')}. Merge levels, or drop the term."
                )
        population.notes += [self._summary(), *self.notes]

    def _blocks(self) -> list[Block]:
        table = Table(("part", "term", "estimate", "SE"), self.coefficients, 5)
        title = Heading(f"The fit of {self.variable}")
        return [title, Paragraph(self._summary()), table, Bullets(self.notes)]

    def to_dict(self) -> dict[str, Any]:
        public = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        keys = ("part", "term", "estimate", "se")
        rows = [dict(zip(keys, row, strict=True)) for row in self.coefficients]
        return jsonable(public | {"coefficients": rows})


def fit_variable(
    phase: str, name: str, tables: Mapping[str, Any], source: FrameSource | None, folder: Path
) -> Fit:
    label = f"[{phase}] {name}"
    try:
        section = Section("", tables[phase][name], _KEYS)
        return _fitted(name, section, tables, source, folder)
    except BoundcalcError as error:
        kind = NoAnswerError if isinstance(error, NoAnswerError) else InputError
        raise kind(f"{label}: {error}") from None


def _fitted(
    name: str, section: Section, tables: Mapping[str, Any], source: FrameSource | None, folder: Path
) -> Fit:
    formula, family = read_formula(section.get("fit"), "fit"), section.text("family")
    binary = (family or "").strip().casefold() == "bernoulli"
    if binary and "variance" in section:
        raise section.error("variance", "a Bernoulli variable's follows from its mean. Remove it.")
    spread = read_formula(section.get("variance", "~ 1"), "variance")
    if formula.response is None or spread.response:
        raise InputError('write fit = "y ~ x", with a response, and variance = "~ x", without one.')
    psu, strata = _psu_labels(section, tables)
    names = [*formula.names, *spread.names, *[n for t in psu for n in parse(t, "psu").tree.names()]]
    pilot = Pilot(section.get("pilot"), tables.get("frame"), source, names, folder, strata)
    y, counts = pilot.values(formula.response, "fit"), pilot.counts
    mean = Regressors.of(pilot, formula.terms, "fit")
    scatter = Regressors.of(pilot, spread.terms, "variance")
    x, z = mean.matrix, scatter.matrix
    rows, used = round(float(counts.sum())), x.size + z.size
    stem = re.sub(r"\W", "_", name, flags=re.ASCII)
    if rows < used:
        widest = f": {mean.factor.text} has {x.levels:,} levels" if mean.factor else ""
        raise InputError(
            f"{rows} complete rows cannot fit {used} coefficients{widest}. Use fewer terms."
        )
    if binary:
        if not np.isin(y, (0, 1)).all():
            raise section.error("fit", f"the Bernoulli response {formula.response} must be 0 or 1.")
        regression = logistic(x, y, counts)
        fitted, table = expit(regression.linear), mean.rows("log odds", regression)
        log_odds, parameters = mean.expression(regression, 1.0, f"fitted_log_odds_{stem}")
        mean_text = f"expit({log_odds})"
        variance_text = f"{mean_text}*(1 - {mean_text})"
        declaration: dict[str, Any] = {"law": f"Bernoulli({mean_text})"}
        sd = np.sqrt(fitted * (1 - fitted))
        weights = sd**2
    else:
        unweighted = x.least_squares(y, counts)
        if np.std(y - unweighted.linear) <= 1e-13 * abs(y).max():
            raise section.error(
                "fit", "the terms give the response exactly, so no variance is left."
            )
        regression, logs = mean_and_variance(x, z, y, counts, unweighted)
        fitted, table = regression.linear, mean.rows("mean", regression)
        table += scatter.rows("log variance", logs)
        least_sd = float(np.exp(logs.linear.min() / 2))
        mean_text, parameters = mean.expression(regression, least_sd, f"fitted_mean_{stem}")
        log_variance, more = scatter.expression(logs, 1.0, f"fitted_log_variance_{stem}")
        parameters |= more
        variance_text, constant = f"exp({log_variance})", scatter.texts == [""]
        variance_text = f"{np.exp(logs.linear[0]):.7g}" if constant else variance_text
        declaration = {"mean": mean_text, "variance": variance_text, "family": family}
        sd = np.exp(logs.linear / 2)
        weights = sd**-2
    notes, icc = [*pilot.notes], section.get("icc")
    if psu:
        labels = [pilot.values(text, "psu", levels=True) for text in (*pilot.also, *psu)]
        residuals = np.divide(y - fitted, sd, out=np.zeros(y.size), where=sd > 0)
        within = intraclass_correlation(x, weights, residuals, distinct(labels)[1], counts)
        table.append(("icc", psu[0], within.estimate, within.standard_error))
        icc = within.icc
        notes.append(_icc_note(name, within))
    total = counts @ (y - np.average(y, weights=counts)) ** 2
    r_squared = float(1 - counts @ (y - fitted) ** 2 / total) if total else 0.0
    notes += _poor_fit(name, y, fitted, counts, r_squared)
    fit = Fit(
        variable=name,
        formula=section.get("fit"),
        data=pilot.name,
        rows=rows,
        r_squared=r_squared,
        mean=mean_text,
        variance=variance_text,
        coefficients=tuple(table),
        notes=tuple(notes),
        _declaration=declaration | {"icc": icc},
        _path=pilot.path,
        _levels=mean.levels | scatter.levels,
        _parameters=parameters,
    )
    rarer = min(counts @ y, counts @ (1 - y)) if binary else rows
    freedom = rows - used + 1
    if freedom < _ENOUGH or rarer < _ROWS_PER_COEFFICIENT * used:
        return replace(fit, notes=(*fit.notes, _small(fit, freedom, binary)))
    return fit


def _psu_labels(section: Section, tables: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """For icc = "fit": the expression for the pilot's PSUs, and the strata that they lie within."""
    if str(section.get("icc")).strip().casefold() != "fit":
        if "psu" in section:
            raise section.error("psu", 'it goes with icc = "fit".')
        return [], []
    if "psu" in section:
        return [str(section.text("psu"))], []
    design = as_table(tables.get("design"), "[design]")
    if not isinstance(design.get("psu"), str):
        raise section.error("icc", 'to fit it, name the column of the data\'s PSUs: psu = "…".')
    strata = design.get("strata")
    listed = strata if isinstance(strata, list) else [strata]
    return [design["psu"]], [item for item in listed if isinstance(item, str)]


def _icc_note(name: str, fit: IntraclassFit) -> str:
    words = (
        f"The icc of {name} is estimated as {fit.estimate:.3g} from {fit.psus:,} PSUs, with a"
        f" standard error of about {fit.standard_error:.2g}."
    )
    return words + f" It is taken as {fit.icc:g}." * (not 0 <= fit.estimate <= fit.icc + 1e-6)


def _poor_fit(name: str, y: Array, fitted: Array, counts: Array, r_squared: float) -> list[str]:
    """A fit weighted by its variance follows the precise rows, and can miss the large ones."""
    notes = []
    if abs(counts @ (fitted - y)) > _FAR_TOTAL * (counts @ abs(y)):
        notes.append(
            f"The fitted values of {name} add up to {counts @ fitted:,.6g}, where the data add up"
            f" to {counts @ y:,.6g}. Totals and CVs will be off by as much. The mean's form does"
            " not suit the data: add terms, or transform them."
        )
    if r_squared < -1e-9:
        notes.append(
            f"R² is negative ({r_squared:.3g}): the fit of {name} predicts worse than the plain"
            " mean of the data. Add terms to the mean, or simplify the variance."
        )
    return notes


def _small(fit: Fit, freedom: float, binary: bool) -> str:
    count = sum(row[0] != "icc" for row in fit.coefficients)
    words = f"The pilot for {fit.variable} is small: {fit.rows} rows for {count} coefficients."
    if binary:
        return f"{words} Plan for a range of values."
    high, low = freedom / (2 * gammaincinv(freedom / 2, [0.025, 0.975]))
    return (
        f"{words} Even with normal errors the true variance, and the sample needed, may be about"
        f" {low:.2g} to {high:.2g} times that fitted (95%)."
    )
