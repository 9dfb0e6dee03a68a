"""From a study to its optimal design."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np

from boundcalc._bounds.solver import Solution
from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.graph import ONE
from boundcalc._output.result import FrozenMapping, frozen
from boundcalc._planning.alternatives import Alternatives
from boundcalc._planning.boundaries.choice import with_best_cuts
from boundcalc._planning.chosen import census_of
from boundcalc._planning.estimators import EstimatorVariance, full_data_variances
from boundcalc._planning.optimum import Optimum
from boundcalc._planning.options import Limits, chosen_by_stratum, is_priced, read_limits
from boundcalc._planning.planned import PlannedDesign
from boundcalc._planning.search import bounds_of_planned, search_for
from boundcalc._planning.sizing.one_phase import without_phase1
from boundcalc._planning.stratified.search import ScalableStrata
from boundcalc._planning.two_stage.designs import is_planned_in_psus
from boundcalc._planning.two_stage.planning import best_for_budget
from boundcalc._specification.regularity.zero_gradient import flat_targets
from boundcalc._specification.specification import Specification

_SINGULAR = 1e-10  # an eigenvalue of the targets' correlations below which one of them is redundant
_UNSPENT = 1e-6  # a budget with more than this share left over does not bind
_WHOLE = 1e-12  # relative; a size this little below a whole number is that number


def optimize(spec: Specification) -> Optimum:
    """The design of the study's kind with the least criterion, within `[optimize]`'s limits."""
    if spec.design.cuts:
        return with_best_cuts(spec, optimize, planning=False)
    census, limits = census_of(spec), read_limits(spec)
    EstimatorVariance(spec, census, limits.estimator).require()
    _refuse_degenerate(spec, limits, census)
    planned, size = _best(spec, census, limits), limits.size
    notes: list[str] = []
    if limits.phase1_cost:
        size = _phase1_size(spec, limits, planned, notes)
        planned = _for_whole_phase1(spec, census, limits, planned, size and _whole(size))
        notes += _skipping_note(spec, limits, planned)
    notes += _budget_notes(limits, planned)
    if limits.weights is not None and len(spec.targets) > 1:
        notes += _weights_note(spec)
    bounds = bounds_of_planned(spec, planned, notes)
    priced = is_priced(spec)
    amounts = {budget.key: budget.amount for budget in limits.budgets}
    marginal = {k: e * planned.criterion / amounts[k] for k, e in planned.elasticities.items()}
    full = full_data_variances(spec, census)
    common = {field.name: getattr(bounds, field.name) for field in fields(bounds)}
    common["size"] = size
    return Optimum(
        **common,
        gap=planned.gap,
        criterion=planned.criterion,
        cost=((limits.phase1_cost or 0) + planned.outlay) * (size or 1) if priced else None,
        marginal_value=FrozenMapping(marginal),
        strata=planned.strata,
        _alternatives=Alternatives(spec, planned, limits.estimator, full, size is not None),
    )


def _best(spec: Specification, census: Solution, limits: Limits) -> PlannedDesign:
    if is_planned_in_psus(spec):
        return best_for_budget(spec, limits)
    try:
        return search_for(spec, census, limits).best(limits)
    except InputError:
        if "optimize" in spec.tables or not spec.design.strata:
            raise
    # The declared sample is too small for the default min_n, which nobody asked for.
    limits = replace(limits, min_n=ONE)
    return search_for(spec, census, limits).best(limits)


def _refuse_degenerate(spec: Specification, limits: Limits, census: Solution) -> None:
    spread = np.sqrt(census.sigma_F.diagonal())
    if limits.weights is not None:
        flat = flat_targets(spec, census.values, spread**2)
        if flat and set(np.array(spec.names)[limits.weights > 0]) <= set(flat):
            raise NoAnswerError(
                f"[target] {flat[0]}: its gradient is 0 at this population, so to first order"
                " every design is as good. Optimise at a nearby value that is worth detecting."
            )
        if not limits.weights @ spread > 0 and not spec.design.strata:
            raise NoAnswerError("[target]: it has no variance, so every design is as good.")
    elif not isinstance(census.sigma_F, np.ndarray):
        raise InputError(
            f"[optimize] criterion: D needs the covariances of all {spread.size:,} targets, which"
            " are too many. Use weights."
        )
    elif (
        not spread.all()
        or np.linalg.eigvalsh(census.sigma_F / np.outer(spread, spread))[0] < _SINGULAR
    ):
        raise NoAnswerError(
            "[optimize] criterion: some targets determine another, so the determinant is 0 under"
            " every design. Drop that target, or use weights."
        )


def _budget_notes(limits: Limits, planned: PlannedDesign) -> list[str]:
    """Where the design, or its whole numbers, cannot use what the budget allows."""
    strata, size, notes = planned.strata, planned.size, []
    if planned.elasticities and not any(planned.elasticities.values()) and not limits.phase1_cost:
        first = limits.budgets[0]
        spent = [planned.outlay / (first.amount / first.units)]
        spent += [planned.bound.fraction / (b.amount / b.units) for b in limits.budgets[1:]]
        if max(spent) < 1 - _UNSPENT - 10 * planned.bound.rel_error:
            notes.append(
                "The budget is not all spent: every unit that adds precision is at its ceiling."
            )
    if strata is None or size is None or planned.psus:
        return notes
    if strata.n is None:
        return [*notes, "No whole numbers fit both the budget and the lower limits."]
    short = _whole(planned.n_real) - int(strata.n.sum())
    if short > 0 and [budget.key for budget in limits.budgets] == ["n"]:
        notes.append(
            f"The whole numbers add up to {short:,} less than n, since the strata's ceilings are"
            " rounded down."
        )
    return notes


def _weights_note(spec: Specification) -> list[str]:
    if "weights" in spec.tables.get("optimize", {}):
        return []
    return ["The criterion is the plain sum of the targets' variances. Set weights to change it."]


def _phase1_size(
    spec: Specification, limits: Limits, planned: PlannedDesign, notes: list[str]
) -> float | None:
    assert limits.phase1_cost
    if limits.total is None:
        notes.append("π* is the same for any budget. Give budget to get the size of phase 1.")
        return None
    size = limits.total / (limits.phase1_cost + planned.outlay)
    if size < 1:
        raise InputError("[optimize] budget: it does not pay for one unit. Raise it.")
    declared = f", in place of the study's {spec.size:,}" if spec.size else ""
    notes.append(f"The budget is best spent on a phase 1 of {_whole(size):,} units{declared}.")
    return size


def _skipping_note(spec: Specification, limits: Limits, planned: PlannedDesign) -> list[str]:
    alone = without_phase1(spec, limits)
    if alone is None or limits.weights is None:
        return []
    variances, cost = alone
    both = planned.criterion * ((limits.phase1_cost or 0) + planned.outlay)
    if (ratio := float(limits.weights @ variances) * cost / both) >= 1:
        return []
    return [
        "Skipping phase 1 is better: a simple random sample that measures only phase 2 has"
        f" {1 - ratio:.1%} less variance for the same money."
    ]


def _whole(size: float) -> int:
    return math.floor(size * (1 + _WHOLE))


def _for_whole_phase1(
    spec: Specification,
    census: Solution,
    limits: Limits,
    planned: PlannedDesign,
    size: float | None,
) -> PlannedDesign:
    """The same π*, with the whole numbers that the rest of the budget buys in this phase 1."""
    planned, strata = replace(planned, size=size), planned.strata
    if not (size and strata and chosen_by_stratum(spec.design)):
        return planned
    assert limits.total and limits.phase1_cost and strata.pi is not None
    left = limits.total - limits.phase1_cost * size
    budgets = replace(limits.budgets[0], key="budget", amount=left, units=size), *limits.budgets[1:]
    fixed = replace(limits, budgets=budgets, size=size, phase1_cost=None, min_n=ONE)
    sizes, pi = strata.share * size, strata.pi
    with suppress(InputError):
        whole = search_for(spec, census, fixed).best(fixed)
        if whole.strata and whole.strata.n is not None:
            assert isinstance(whole.scalable, ScalableStrata)
            strata = replace(whole.strata, _at_limit=())
            planned = replace(planned, scalable=replace(whole.scalable, rates=pi))
    strata = replace(strata, pi=pi, size=frozen(sizes), n_real=frozen(pi * sizes))
    return replace(planned, strata=strata)
