"""`optimize` and `plan` for clustered designs: from the study's limits to a planned design."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from boundcalc._bounds.conventional import estimator_named
from boundcalc._errors import InputError
from boundcalc._output.result import frozen
from boundcalc._planning.allocation import Allocation
from boundcalc._planning.options import BUDGET_KEYS, Budget, Limits
from boundcalc._planning.planned import AS_GUESSED, Misguess, PlannedDesign
from boundcalc._planning.sizing.precision import Precision
from boundcalc._planning.two_stage.designs import ClusteredDesigns
from boundcalc._planning.two_stage.search import Aim, InfeasibleError, PsuAllocation, PsuSearch
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

ROUTE = "whole PSUs"
_PROVED = 1e-8  # a gap in whole numbers below this share of the objective is rounding error


def best_for_budget(spec: Specification, limits: Limits) -> PlannedDesign:
    """The PSUs and the take with the least weighted variance that the budgets allow."""
    designs = ClusteredDesigns(spec, limits, whole=spec.size is not None)
    budgets = _budgets(designs)
    search = PsuSearch(designs, limits.estimator)
    try:
        allocation = search.best(Aim(weights=limits.weights, budgets=budgets))
    except InfeasibleError as error:
        raise _too_little(search, budgets, error) from None
    planned = _planned(search, allocation, least_cost=False)
    assert limits.weights is not None
    real, take = allocation.real, allocation.take
    full = search.bounds(real.psus, take).sigma_F.diagonal()
    criterion = float(limits.weights @ (full + search.finite(real.psus, take)))
    pairs = zip(budgets, real.multipliers.tolist(), strict=True)
    return replace(
        planned,
        gap=(allocation.gap or 0.0) / criterion,
        criterion=criterion,
        elasticities={budget.key: value * budget.amount / criterion for budget, value in pairs},
    )


def cheapest(spec: Specification, limits: Limits, precision: Precision) -> PlannedDesign:
    """The PSUs and the take that reach the precision at the least cost.

    With no `[optimize]` table, the declared design is only scaled, as for any other kind.
    """
    designs = ClusteredDesigns(spec, limits, whole=True)
    search, shape = PsuSearch(designs, limits.estimator), None
    if "optimize" not in spec.tables:
        shape = designs.declared_psus()
        shape = designs.proportional_psus() if shape is None else shape
    try:
        allocation = search.best(Aim(room=precision.room(designs.size), shape=shape))
    except InfeasibleError as error:
        finite = search.finite(error.nearest, error.take)
        raise precision.out_of_reach(finite, designs.size) from None
    planned = _planned(search, allocation, least_cost=True)
    gap = allocation.gap
    return replace(planned, gap=gap and gap / allocation.real.objective)


def _budgets(designs: ClusteredDesigns) -> tuple[Budget, ...]:
    """Those that have an amount. One taken from the declared design pays for its PSUs too."""
    budgets = tuple(budget for budget in designs.limits.budgets if math.isfinite(budget.amount))
    declared = designs.declared_psus()
    if any(key in designs.section for key in BUDGET_KEYS) or declared is None:
        return budgets
    if "psu_cost" not in designs.section:
        return budgets
    cost = float(designs.cost(declared, designs.spec.design.take).sum())
    if designs.spec.size is None:
        return (Budget("budget_per_unit", budgets[0].cost, cost / designs.size),)
    return (Budget("budget", budgets[0].cost, cost, designs.size),)


def _too_little(
    search: PsuSearch, budgets: tuple[Budget, ...], error: InfeasibleError
) -> InputError:
    problem = search.problem(Aim(budgets=budgets), error.take)
    worst = int(problem.excess(error.nearest).argmax())
    budget, needed = budgets[worst], problem.uses(error.nearest).sum(1)[worst]
    strata = f"the {error.nearest.size:,} strata need" if error.nearest.size > 1 else "it needs"
    return InputError(
        f"[optimize] {budget.key}: it is {budget.amount:,.6g}, but {strata} at least"
        f" {error.nearest.sum():,.6g} PSUs, for which it must be {needed:,.6g}. Raise it, lower"
        f" min_psus{' or the take' if error.take else ''}, or merge strata."
    )


@dataclass(eq=False)
class ScaledPsus:
    """The planned design with its PSUs multiplied by a common scale, and the same take."""

    search: PsuSearch
    allocation: PsuAllocation
    _others: dict[str, PsuSearch] = field(default_factory=dict)

    @property
    def widest(self) -> float:
        most = self.search.designs.bounds_on_psus(self.allocation.take)[1]
        return float((most / self.allocation.real.psus).max())

    def _psus(self, scale: float | None) -> Array:
        real, whole = self.allocation.real, self.allocation.whole
        if scale is None:
            return (whole or real).psus
        return np.clip(scale * real.psus, *self.search.designs.bounds_on_psus(self.allocation.take))

    def fraction(self, scale: float | None) -> float:
        designs = self.search.designs
        return float(designs.selected(self._psus(scale), self.allocation.take).sum()) / designs.size

    def responding(self) -> float:
        designs = self.search.designs
        return (
            float(designs.responding(self._psus(None), self.allocation.take).sum()) / designs.size
        )

    def name(self, estimator: str) -> str | None:
        if estimator == "efficient":
            return "efficient"
        designs = self.search.designs
        design = designs.design(self._psus(None), self.allocation.take)
        usual = estimator_named(estimator, designs.spec, design)
        return usual.name if usual else None

    def variance(
        self, estimator: str, scale: float | None, misguess: Misguess = AS_GUESSED
    ) -> Array:
        self._others.setdefault(self.search.estimator, self.search)
        if estimator not in self._others:
            self._others[estimator] = PsuSearch(self.search.designs, estimator)
        return self._others[estimator].finite(self._psus(scale), self.allocation.take, misguess)


def _planned(search: PsuSearch, allocation: PsuAllocation, *, least_cost: bool) -> PlannedDesign:
    designs, take = search.designs, allocation.take
    real, whole = allocation.real.psus, allocation.whole
    bounds, size = search.bounds(real, take), designs.size
    n_real = designs.selected(real, take)
    strata = Allocation(
        tuple(designs.psus.strata.labels),
        frozen(designs.units / size),
        frozen(n_real / designs.units),
    )
    if whole:
        finite = search.finite(whole.psus, take)
        selected = designs.selected(whole.psus, take)
        searched = allocation.gap is not None
        proved = searched and whole.gap <= _PROVED * abs(whole.objective)
        strata = replace(
            strata,
            size=frozen(designs.units),
            n_real=frozen(n_real),
            n=_counts(selected),
            cost=float(f"{designs.cost(whole.psus, take).sum():.13g}"),
            se_sp=frozen(np.sqrt((finite + bounds.sigma_F.diagonal()) / size)),
            se_fp=frozen(np.sqrt(finite / size)),
            exact=proved and not designs.spec.model.restrictions,
            n_responding=frozen(designs.responding(whole.psus, take)),
            psus=_counts(whole.psus),
            take=_counts(np.full(real.size, take)) if take else None,
            _least_cost=whole.objective - whole.gap if least_cost and searched else None,
        )
    return PlannedDesign(
        size=size if whole else None,
        bound=bounds._solution,
        outlay=float(designs.cost(real, take).sum()) / size,
        scalable=ScaledPsus(search, allocation),
        strata=strata,
        notes=(*designs.notes, *_notes(designs, allocation)),
        route=ROUTE,
        certified=False,
        level=bounds.fraction,
        design=bounds._design,
        table=designs.table(whole.psus, take) if whole else None,
        psus=int(whole.psus.sum()) if whole else None,
        take=take,
        take_real=allocation.take_real,
    )


def _counts(values: Array) -> NDArray[np.int64]:
    counts = np.rint(values).astype(np.int64)
    counts.flags.writeable = False
    return counts


def _notes(designs: ClusteredDesigns, allocation: PsuAllocation) -> list[str]:
    """What the planner should know of the PSUs that the design treats apart."""
    psus, take, notes = designs.psus, allocation.take, []
    if designs.takes and designs.takes[0] < designs.takes[1] and take in designs.takes:
        notes.append(f"The best take, {take}, is at the end of the range that it may have.")
    if allocation.whole is None or designs.spec.design.psu is None:
        return notes
    if certain := int((psus.probabilities(allocation.whole.psus) >= 1 - _PROVED).sum()):
        notes.append(f"PSUs that are certain to be selected: {certain:,}.")
    if take and (small := int((psus.size < take).sum())):
        notes.append(
            f"PSUs with fewer units than the take: {small:,}. Such a PSU is taken whole, so n is an"
            " expected number."
        )
    return notes
