"""A study solved at several sampling fractions, for the plot of its precision."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._bounds.solver import Solver
from boundcalc._display.precision import PrecisionCurves
from boundcalc._errors import BoundcalcError, InputError
from boundcalc._language.graph import Node
from boundcalc._planning.chosen import bounds_with, design_with, pi_at_fraction
from boundcalc._planning.options import BUDGET_KEYS, class_ceiling
from boundcalc._population.expectation import expect
from boundcalc._types import Array

if TYPE_CHECKING:
    from boundcalc._study import Study

_BUDGETS = (*BUDGET_KEYS, "phase1_cost")
_SPAN = 3  # on each side of the study's own sampling fraction
_ACCURACY, _GAP = 1e-5, 1e-3  # far finer than the eye


def fractions_around(study: Study, fraction: float | None, count: int) -> list[float]:
    """Evenly spaced on a log scale about `fraction`, or else about the study's own."""
    spec = study._spec
    number = spec.population.quadrature.number
    if fraction is None and spec.design.pi:
        fraction = number(expect(spec.design.pi), _ACCURACY)
    elif fraction is None and spec.tables.get("plan"):
        fraction = study.plan().n_real / spec.size if spec.size else 0.1
    elif fraction is None:
        fraction = study.optimize().fraction
    most = 1.0
    with suppress(InputError):
        most = number(expect(class_ceiling(spec, None)), _ACCURACY)
    top = min(_SPAN * fraction, max(0.9 * most, fraction))
    return np.geomspace(fraction / _SPAN, top, count).tolist()


def curves(
    study: Study,
    fractions: Sequence[float],
    x: str | None,
    centre: str,
    planned: Node | None = None,
) -> PrecisionCurves:
    """`x` is "n" or "cost". None means cost if the study declares one.

    A `planned` π is scaled to each outlay, and takes the place of the optimum.
    """
    spec, size = study._spec, study._spec.size or 1
    limits = {k: v for k, v in (spec.tables.get("optimize") or {}).items() if k not in _BUDGETS}
    if x == "cost" and "cost" not in limits:
        raise InputError('x: the study has no cost. Give one in [optimize], as in cost = "25".')
    if x == "n":
        limits.pop("cost", None)
    priced = "cost" in limits
    cost = spec.bind(limits.get("cost", 1), "[optimize] cost")
    own = "declared design" if spec.design.pi else "equal probabilities"
    chosen = "planned design, scaled" if planned else "optimal design"
    labels = [f"bound, {chosen}", f"bound, {own}", f"conventional estimator, {own}"]
    outlays, variances, refusals = [], [], []

    def diagonal(result: Any) -> Array:
        if result is None:
            return np.full(len(spec.targets), np.nan)
        return np.maximum(np.diag(getattr(result, f"sigma_{centre}")), 0)

    for fraction in sorted(fractions):
        pi = pi_at_fraction(spec, fraction)
        best: object = None
        bounds = bounds_with(spec, Solver(spec, pi, accuracy=_ACCURACY).solve())
        outlay = spec.population.quadrature.number(expect(cost * pi)) if priced else fraction
        budget = {"budget_per_unit" if priced else "fraction": outlay, "gap": _GAP}
        try:
            if planned:
                shaped = replace(spec, design=design_with(spec, planned))
                scaled = pi_at_fraction(shaped, outlay, cost)
                best = Solver(spec, scaled, accuracy=_ACCURACY).solve()
            else:
                best = study.replace(optimize=limits | budget).optimize()
        except BoundcalcError as refusal:  # such as a budget below what the floors take
            refusals.append(refusal)
        outlays.append(outlay * size)
        variances.append([diagonal(result) for result in (best, bounds, bounds.conventional)])
    if limits and len(refusals) == len(fractions):
        raise refusals[-1]
    errors = np.sqrt(np.array(variances) / size).swapaxes(0, 1)
    if spec.size:
        xlabel, ylabel = "cost of the sample" if priced else "sample size", "standard error"
    else:
        xlabel = "cost for each unit of the population" if priced else "sampling fraction"
        ylabel = "√N × standard error"
    found = dict(zip(labels, errors, strict=True))
    return PrecisionCurves(spec.names, centre, np.array(outlays), found, xlabel, ylabel)
