"""From a study to its plan, whether the population's size is given, very large, or to be chosen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from boundcalc._bounds.solver import Solution
from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.graph import Number
from boundcalc._output.result import frozen
from boundcalc._planning.alternatives import Alternatives, whole_above
from boundcalc._planning.boundaries.choice import with_best_cuts
from boundcalc._planning.cells.feasible import FEWEST
from boundcalc._planning.chosen import census_of
from boundcalc._planning.convex.variance import entries
from boundcalc._planning.estimators import EstimatorVariance
from boundcalc._planning.options import (
    BUDGET_KEYS,
    Limits,
    chosen_by_stratum,
    is_priced,
    read_limits,
)
from boundcalc._planning.plan import Plan
from boundcalc._planning.planned import PlannedDesign
from boundcalc._planning.search import Search, bounds_of_planned, search_for
from boundcalc._planning.sizing.double_sampling import DoubleSampling
from boundcalc._planning.sizing.one_phase import without_phase1
from boundcalc._planning.sizing.precision import Precision, read_precision
from boundcalc._planning.two_stage.designs import is_planned_in_psus
from boundcalc._planning.two_stage.planning import cheapest
from boundcalc._specification.regularity.zero_gradient import flat_targets
from boundcalc._specification.specification import Specification

_UNUSED = (*BUDGET_KEYS, "weights", "criterion")
_LARGE = "With no size, the population is taken as very large, and phase 1 as known for all of it."
_MOST_UNITS = 1e12  # no survey is larger, and sizes stay exact as floats
_WORST_MISS = 1e-3  # of a variance: a design that is further from its limit was lost in rounding
_SETTLED = 1e-3  # a cost that moves by more at a tenth of the size does depend on the size
_NO_VARIANCE = 1e-6  # of what a limit permits; a target with less is known from phase 1


def plan(spec: Specification) -> Plan:
    """The cheapest sample that has the precision of `[plan]`."""
    if spec.design.cuts:
        return with_best_cuts(spec, plan, planning=True)
    census, limits = census_of(spec), read_limits(spec, budgeted=False)
    precision = read_precision(spec, census, open_size=bool(limits.phase1_cost))
    sizer = Sizer(spec, census, replace(limits, weights=np.ones(len(spec.targets))))
    sizer.variance.require()
    _refuse_flat(spec, census, precision)
    real, planned = sizer.solve(precision)
    assert real.size and planned.size
    size = int(planned.size) if limits.phase1_cost else spec.size
    strata, optimize = planned.strata, spec.tables.get("optimize") or {}
    n, cost = _whole_sample(planned), planned.outlay * planned.size
    if strata and strata.cost:
        cost = strata.cost
    elif not is_priced(spec):
        cost = whole_above(cost)
    cost += (limits.phase1_cost or 0) * planned.size
    notes = [*[_LARGE] * (size is None), *_phase1_notes(sizer, precision, planned, cost)]
    if unused := [key for key in _UNUSED if key in optimize]:
        notes.append(
            f"A plan finds its own budget, and leaves aside [optimize] {', '.join(unused)}."
        )
    notes += _test_notes(sizer, precision)
    error = max(real.allowance + (real.gap or 0) - planned.allowance - (planned.gap or 0), 0.0)
    bounds = replace(
        bounds_of_planned(spec, planned, notes, error * (real.route != "borrowed")), size=size
    )
    alternatives = Alternatives(
        spec, planned, limits.estimator, precision.full, size is not None, precision, n
    )
    return Plan(
        targets=bounds.targets,
        n=n,
        n_real=real.n_real,
        cost=float(cost),
        cost_real=float((real.outlay + (limits.phase1_cost or 0)) * real.size),
        size=size,
        centre=precision.centre,
        se_wanted=frozen(precision.se),
        se_achieved=frozen(precision.standard_errors(alternatives.finite, planned.size)),
        strata=replace(strata, pi=None, size=None) if strata and size is None else strata,
        gap=real.gap,
        rel_error=bounds.rel_error,
        notes=bounds.notes,
        _bounds=bounds,
        _alternatives=alternatives,
    )


@dataclass(frozen=True, eq=False)
class Sizer:
    """Finds the sample for any precision. `census` is the solution for π = 1."""

    spec: Specification
    census: Solution
    limits: Limits

    @cached_property
    def variance(self) -> EstimatorVariance:
        return EstimatorVariance(self.spec, self.census, self.limits.estimator)

    @cached_property
    def search(self) -> Search:
        return search_for(self.spec, self.census, self.limits)

    def solve(self, precision: Precision) -> tuple[PlannedDesign, PlannedDesign]:
        """The plan with no size rounded, and the one to be fielded. Only two phases differ."""
        if self.limits.phase1_cost:
            real, planned = DoubleSampling(
                self.search, self.variance, self.limits, precision
            ).solve()
            return self._verified(real, precision), self._verified(planned, precision)
        if is_planned_in_psus(self.spec):
            planned = self._verified(cheapest(self.spec, self.limits, precision), precision)
        elif size := self.spec.size:
            planned = self._at_size(precision, size)
        else:
            planned = self._very_large(precision)
        return planned, planned

    def _at_size(self, precision: Precision, size: float) -> PlannedDesign:
        if self.spec.tables.get("optimize") is None:
            return self._verified(self.search.scaled(precision, size), precision)
        return self._verified(self.search.cheapest(precision, size), precision)

    def _verified(self, planned: PlannedDesign, precision: Precision) -> PlannedDesign:
        """Add to the allowance how far the design's own variances miss the precision."""
        assert planned.size
        finite = planned.scalable.variance(self.limits.estimator, 1)
        miss = (
            float((precision.standard_errors(finite, planned.size) / precision.se).max()) ** 2 - 1
        )
        # A scaled design must not overshoot either, unless it needs no sample at all.
        miss = (
            abs(miss) if planned.route == "scaled" and planned.n_real > 2 * FEWEST else max(miss, 0)
        )
        if miss > _WORST_MISS + 10 * (planned.bound.rel_error + planned.allowance):
            raise precision.lost_in_rounding()
        return replace(planned, allowance=planned.allowance + miss)

    def _very_large(self, precision: Precision) -> PlannedDesign:
        """The limit as the population grows. Two sizes a power of ten apart show its error."""
        spec, variance = self.spec, self.variance
        if self.limits.floor:
            raise InputError(
                "[optimize] floor: it needs the population size. Set size, or drop floor."
            )
        explicit = (
            not (variance.is_efficient or variance.moves_with_pi) or not spec.model.restrictions
        )
        form = None if explicit else variance.form(entries(len(spec.targets), diagonal=True))
        by_unit = "optimize" in spec.tables and not chosen_by_stratum(spec.design)
        if by_unit and not explicit and (form is None or form.scores):
            raise InputError(
                "size: it is missing. Under this model the best π picks the most informative units,"
                " and a larger population offers better ones. Set size."
            )
        units = max(float((variance.diagonal(Number.of(0.01)) / 99 / precision.se**2).max()), 100)
        if units > _MOST_UNITS:
            raise NoAnswerError(
                f"[plan] {precision.key}: it takes about {units:.1e} units, past the limit of"
                f" {_MOST_UNITS:.0e}. Ask for less."
            )
        size = units * (1e13 if explicit or form else 1e6)
        smaller, planned = self._at_size(precision, size / 10), self._at_size(precision, size)
        change = abs(smaller.outlay / 10 / planned.outlay - 1)
        if change > _SETTLED:
            raise InputError(
                "size: it is missing, and here the sample needed keeps changing as phase 1 grows."
                " Set size."
            )
        return replace(planned, allowance=planned.allowance + change)


def _refuse_flat(spec: Specification, census: Solution, precision: Precision) -> None:
    flat = set(flat_targets(spec, census.values, census.sigma_F.diagonal()))
    for name, limited in zip(spec.names, precision.limited, strict=True):
        if limited and name in flat:
            raise NoAnswerError(
                f"[target] {name}: its gradient is 0 at this population, as that of R² is at 0, so"
                " a first-order variance cannot size a sample for it. Plan at a nearby value that"
                " is worth detecting, or for a target with a gradient, such as the correlation."
            )


def _whole_sample(planned: PlannedDesign) -> int:
    strata = planned.strata
    return int(strata.n.sum()) if strata and strata.n is not None else whole_above(planned.n_real)


def _phase1_notes(
    sizer: Sizer, precision: Precision, planned: PlannedDesign, cost: float
) -> list[str]:
    spec, limits, census, notes = sizer.spec, sizer.limits, sizer.census, []
    assert planned.size
    finite = planned.scalable.variance(limits.estimator, 1)
    # Another estimator gets a known target for nothing too, if its covariates or π reproduce it.
    free = (
        limits.estimator == "efficient"
        or precision.worst_ratio(finite, planned.size) < _NO_VARIANCE
    )
    if precision.centre == "fp" and (free or planned.n_real < 1):
        limited = {name.partition("[")[0] for name in np.array(spec.names)[precision.limited]}
        pairs = zip(census.representatives.spec.names, census.represented, strict=True)
        known = [name for name, influence in pairs if spec.population.phase1.fixes(influence.full)]
        if shown := [name for name in known if name.partition("[")[0] in limited]:
            way_out = ', or set estimator = "conventional"' * (limits.estimator != "conventional")
            notes.append(
                f"Phase 1 already shows {shown[0]}, so this estimator needs no sample for it. To"
                f" plan from last year's values, declare this year's in [phase2]{way_out}."
            )
    if limits.phase1_cost:
        notes.append(f"The two phases cost least with a phase 1 of {planned.size:,.0f} units.")
        if alone := without_phase1(spec, limits):
            n = whole_above(float((alone[0] / precision.se**2).max()))
            if n * alone[1] < cost:
                notes.append(
                    f"Skipping phase 1 is cheaper: a simple random sample of {n:,} units that"
                    f" measures only phase 2 has this precision at a cost of {n * alone[1]:,.0f}."
                )
    return notes


def _test_notes(sizer: Sizer, precision: Precision) -> list[str]:
    """A test is usually about the process behind the population, and the default centre is not."""
    asked = sizer.spec.tables.get("plan") or {}
    tested = np.array([key == "effect" for key in precision.keys]) & precision.limited
    if "centre" in asked or "center" in asked or precision.centre == "sp" or not tested.any():
        return []
    try:
        usual = (
            f"needs {_whole_sample(sizer.solve(replace(precision, about_sp=tested))[1]):,} units"
        )
    except NoAnswerError:
        usual = "cannot reach this power, even with the largest sample"
    return [
        "This test is about this population's own value, which a census would settle. The usual"
        f' test is about the process behind the population, and {usual}: set centre = "sp".'
    ]
