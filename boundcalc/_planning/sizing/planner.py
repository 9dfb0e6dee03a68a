"""From a study to its plan, whether the population's size is given, very large, or to be chosen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from boundcalc._bounds.solver import Solver
from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.graph import Number
from boundcalc._output.result import frozen
from boundcalc._planning.allocation import without_size
from boundcalc._planning.cells.form import closed_form
from boundcalc._planning.cells.tabulation import needed_pairs
from boundcalc._planning.chosen import bounds_with, census_of
from boundcalc._planning.options import BUDGET_KEYS, read_limits
from boundcalc._planning.plan import Plan
from boundcalc._planning.sizing.double_sampling import both_phases
from boundcalc._planning.sizing.precision import read_precision
from boundcalc._planning.sizing.sample_size import Sized, Sizer, whole_above
from boundcalc._specification.specification import Specification

_UNUSED = (*BUDGET_KEYS, "weights", "criterion")
_LARGE = "With no size, the population is taken as very large, and phase 1 as known for all of it."
_MOST_UNITS = 1e12


def plan(spec: Specification) -> Plan:
    census, limits = census_of(spec), read_limits(spec, budgeted=False)
    precision = read_precision(spec, census, open_size=bool(limits.phase1_cost))
    sizer, optimize = Sizer(spec, census, limits, precision), spec.tables.get("optimize")
    at_size = sizer.scaled if optimize is None else sizer.cheapest
    size = spec.size
    if limits.phase1_cost:
        real, sized = both_phases(sizer)
        size = int(sized.size)
    else:
        real = sized = at_size(size) if size else _very_large(sizer, at_size)
    notes = [*sized.notes, *[_LARGE] * (size is None)]
    if unused := [key for key in _UNUSED if key in (optimize or {})]:
        notes.append(
            f"A plan finds its own budget, and leaves aside [optimize] {', '.join(unused)}."
        )
    known = [spec.population.phase1.fixes(own.full) for own in census.influences]
    if (
        precision.centre == "fp"
        and (idle := np.flatnonzero(known & np.isfinite(precision.se))).size
    ):
        notes.append(
            f"Phase 1 already shows {spec.names[idle[0]]}, so an efficient estimator needs no"
            " sample for it. To plan from last year's values, declare this year's in [phase2]."
        )
    if limits.phase1_cost:
        notes.append(f"The two phases cost least with a phase 1 of {size:,} units.")
    bounds = replace(bounds_with(spec, sized.bound, notes, max(real.error, sized.error)), size=size)
    strata, phase1 = sized.strata, (limits.phase1_cost or 0) * sized.size
    n, cost = whole_above(sized.n_real), sized.outlay
    achieved = precision.standard_errors(np.diag(bounds.sigma_fp), sized.size)
    if strata and strata.n is not None and strata.cost and strata.se_fp is not None:
        n, cost = int(strata.n.sum()), strata.cost
        achieved = precision.standard_errors(strata.se_fp**2 * sized.size, sized.size)
    elif "cost" not in (optimize or {}):
        cost = whole_above(cost)
    return Plan(
        targets=bounds.targets,
        n=n,
        n_real=real.n_real,
        cost=float(cost + phase1),
        cost_real=float(real.outlay + (limits.phase1_cost or 0) * real.size),
        size=size,
        centre=precision.centre,
        se_wanted=frozen(precision.se),
        se_achieved=frozen(achieved),
        strata=without_size(strata) if strata and size is None else strata,
        gap=real.gap,
        rel_error=bounds.rel_error,
        notes=bounds.notes,
        _bounds=bounds,
        _sizer=sizer,
        _sized=sized,
    )


def _very_large(sizer: Sizer, at_size: Callable[[float], Sized]) -> Sized:
    """The limit as the population grows. Two sizes a power of ten apart show its error."""
    spec, limits = sizer.spec, sizer.limits
    if limits.floor:
        raise InputError("[optimize] floor: it needs the population size. Set size, or drop floor.")
    form = closed_form(spec, sizer.census, needed_pairs(limits, len(spec.targets)))
    by_unit = "optimize" in spec.tables and not spec.design.constant_in_strata
    if by_unit and (form is None or form.scores):
        raise InputError(
            "size: it is missing. Under this model the best π picks the most informative units,"
            " and a larger population offers better ones. Set size."
        )
    finite = np.diag(Solver(spec, Number.of(0.01)).solve().sigma_fp)
    units = max(float((finite / 99 / sizer.precision.se**2).max()), 100)
    if units > _MOST_UNITS:
        raise NoAnswerError(
            f"[plan] {sizer.precision.key}: it takes about {units:.1e} units, past the limit of"
            f" {_MOST_UNITS:.0e}. Ask for less."
        )
    size = units * (1e13 if form else 1e6)
    smaller, sized = at_size(size / 10), at_size(size)
    change = abs(smaller.outlay / sized.outlay - 1)
    if change > 1e-3:
        raise InputError(
            "size: it is missing, and here the sample needed keeps changing as phase 1 grows. Set"
            " size."
        )
    return replace(sized, error=sized.error + change)
