"""Standard errors as the sample grows: declared and optimal designs, and the usual estimator."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from boundcalc._bounds.solver import Solver
from boundcalc._display.style import (
    CENTRES,
    axes_or_new,
    finished,
    literal,
    look,
    plain_log_ticks,
)
from boundcalc._errors import BoundcalcError, InputError, NoAnswerError
from boundcalc._language.functions import Array
from boundcalc._planning.chosen import bounds_with, pi_at_fraction
from boundcalc._planning.limits import BUDGET_KEYS, class_ceiling
from boundcalc._population.expectation import expect

if TYPE_CHECKING:
    from boundcalc._study import Study

_BUDGETS = (*BUDGET_KEYS, "phase1_cost")
_SPAN = 3  # on each side of the study's own sampling fraction
_ACCURACY, _GAP = 1e-5, 1e-3  # far finer than the eye


@dataclass(frozen=True)
class Curves:
    """Each of `errors` is by outlay and then by target, with NaN where there is no answer."""

    targets: Sequence[str]
    centre: str
    outlays: Array
    errors: dict[str, Array]
    xlabel: str
    ylabel: str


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


def curves(study: Study, fractions: Sequence[float], x: str | None, centre: str) -> Curves:
    """`x` is "n" or "cost". None means cost if the study declares one."""
    spec, size = study._spec, study._spec.size or 1
    limits = {k: v for k, v in (spec.tables.get("optimize") or {}).items() if k not in _BUDGETS}
    if x == "cost" and "cost" not in limits:
        raise InputError('x: the study has no cost. Give one in [optimize], as in cost = "25".')
    if x == "n":
        limits.pop("cost", None)
    priced = "cost" in limits
    cost = spec.population.bind(limits.get("cost", 1), "[optimize] cost")
    own = "declared design" if spec.design.pi else "equal probabilities"
    labels = ["bound, optimal design", f"bound, {own}", f"conventional estimator, {own}"]
    outlays, variances, refusals = [], [], []

    def diagonal(result: Any) -> Array:
        if result is None:
            return np.full(len(spec.targets), np.nan)
        return np.maximum(np.diag(getattr(result, f"sigma_{centre}")), 0)

    for fraction in sorted(fractions):
        pi, best = pi_at_fraction(spec, fraction), None
        bounds = bounds_with(spec, Solver(spec, pi, accuracy=_ACCURACY).solve())
        outlay = spec.population.quadrature.number(expect(cost * pi)) if priced else fraction
        budget = {"budget_per_unit" if priced else "fraction": outlay, "gap": _GAP}
        try:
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
    return Curves(spec.names, centre, np.array(outlays), found, xlabel, ylabel)


def precision(found: Curves, j: int, ax: Axes | None, wanted: float = np.nan) -> Axes:
    """The curves of target j, with a level line at the standard error that is `wanted`."""
    lines = {label: errors[:, j] for label, errors in found.errors.items()}
    shown = np.concatenate(list(lines.values()))
    shown = shown[np.isfinite(shown)]
    if not shown.any():
        raise NoAnswerError(
            f"Σ_{found.centre} is 0 at every sample size: there is nothing to plot."
        )
    ax = axes_or_new(ax)
    for k, (label, errors) in enumerate(lines.items()):
        if np.isfinite(errors).any():
            ax.plot(found.outlays, errors, **look(k), label=label)
    if np.isfinite(wanted):
        ax.axhline(wanted, **look(3, marker=""), linewidth=1, label="precision wanted")
    ax.set_xscale("log")
    plain_log_ticks(ax.xaxis)
    if shown.min() > 1e-6 * shown.max():
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    ax.grid(alpha=0.25)
    title = f"{literal(found.targets[j])}, about the {CENTRES[found.centre]}"
    return finished(ax, found.xlabel, found.ylabel, title)
