"""A study solved at several sampling fractions, for the plot of its precision."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from boundcalc._bounds.solver import Solver
from boundcalc._display.precision import PrecisionCurves
from boundcalc._errors import BoundcalcError, InputError, NoAnswerError
from boundcalc._planning.chosen import bounds_with, pi_at_fraction
from boundcalc._planning.optimum import Optimum
from boundcalc._planning.options import BUDGET_KEYS, PSU_KEYS, class_ceiling, read_estimator
from boundcalc._planning.plan import Plan
from boundcalc._population.expectation import expect
from boundcalc._population.law import NeedsFamilyError
from boundcalc._study.planning import Planning
from boundcalc._types import Array

_BUDGETS = (*BUDGET_KEYS, "phase1_cost")
_SPAN = 3  # on each side of the study's own sampling fraction
_ACCURACY, _GAP = 1e-5, 1e-3  # far finer than the eye


def fractions_around(study: Planning, count: int) -> list[float]:
    """Evenly spaced on a log scale about the study's sampling fraction."""
    spec = study._spec
    number = spec.population.quadrature.number
    if spec.design.pi:
        fraction = number(expect(spec.design.pi), _ACCURACY)
    elif spec.tables.get("plan"):
        fraction = study.plan().n_real / spec.size if spec.size else 0.1
    else:
        fraction = study.optimize().fraction
    most = 1.0
    with suppress(InputError):
        most = number(expect(class_ceiling(spec, None)), _ACCURACY)
    top = min(_SPAN * fraction, max(0.9 * most, fraction))
    return np.geomspace(fraction / _SPAN, top, count).tolist()


def needs_chosen_design(study: Planning) -> bool:
    """Whether the study's design has more to it than a π that is chosen for the bound."""
    spec = study._spec
    in_psus = spec.design.psus or any(k in (spec.tables.get("optimize") or {}) for k in PSU_KEYS)
    return bool(in_psus or spec.design.cuts or read_estimator(spec) != "efficient")


def chosen_curves(
    chosen: Plan | Optimum, fractions: Sequence[float] | None, centre: str | None
) -> PrecisionCurves:
    """Each estimator's standard errors as the chosen design grows in the same proportions.

    The centre is by default the plan's, or else "fp".
    """
    alternatives = chosen._alternatives
    scalable, size = alternatives.planned.scalable, alternatives.planned.size
    limits = alternatives.precision
    centre = centre or (limits.centre if limits else "fp")
    if limits and centre != limits.centre:
        limits = None
    beside = alternatives.full * (limits.about_sp if limits else centre == "sp")
    top = min(_SPAN, max(0.9 * scalable.widest, 1))
    scales = np.r_[np.geomspace(1 / _SPAN, 1, 3), np.geomspace(1, top, 3)[1:]]
    if fractions is not None:
        scales = np.array(fractions) / scalable.fraction(1)
    scales = np.unique(scales)

    def errors(variances: ArrayLike) -> Array:
        return np.sqrt(np.maximum(np.asarray(variances) + beside, 0) / (size or 1))

    lines = {}
    for estimator in sorted(alternatives.estimators, key=lambda name: name != chosen.estimator):
        with suppress(NoAnswerError, NeedsFamilyError):
            label = "GREG" if estimator == "greg" else estimator
            lines[label] = errors([scalable.variance(estimator, scale) for scale in scales])
    return PrecisionCurves(
        targets=chosen.targets,
        centre=centre,
        outlays=np.array([scalable.fraction(scale) for scale in scales]) * (size or 1),
        errors=lines,
        xlabel="sample size" if size else "sampling fraction",
        ylabel="standard error" if size else "√N × standard error",
        chosen=(scalable.fraction(None) * (size or 1), errors(alternatives.finite)),
        limits=limits,
    )


def curves(
    study: Planning, fractions: Sequence[float], x: str | None, centre: str, *, optimal: bool = True
) -> PrecisionCurves:
    """The declared design scaled to each fraction, and the optimal design for the same outlay.

    `x` is "n" or "cost". None means cost if the study declares one. Unless `optimal`, only the
    declared design is solved.
    """
    spec, size = study._spec, study._spec.size or 1
    limits = {k: v for k, v in (spec.tables.get("optimize") or {}).items() if k not in _BUDGETS}
    if x == "cost" and "cost" not in limits:
        raise InputError('x: the study has no cost. Give one in [optimize], as in cost = "25".')
    if x == "n":
        limits.pop("cost", None)
    priced = "cost" in limits
    cost = spec.bind(limits.get("cost", 1), "[optimize] cost")
    scaled = "declared design" if spec.design.pi else "equal probabilities"
    labels = ["bound, optimal design", f"bound, {scaled}", f"conventional estimator, {scaled}"]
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
            if optimal:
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
    lines = dict(zip(labels, errors, strict=True))
    return PrecisionCurves(spec.names, centre, np.array(outlays), lines, xlabel, ylabel)
