"""`optimize` and `plan` for a design whose class boundaries are open.

The boundaries are searched for on a table of the units. They are then declared, and the verb runs
as for any stratified design, so every number that is reported comes from the ordinary engine.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from boundcalc._bounds.conventional import estimator_named
from boundcalc._bounds.solver import Solution
from boundcalc._errors import InputError
from boundcalc._language.graph import Node
from boundcalc._planning.boundaries.result import ChosenCuts
from boundcalc._planning.boundaries.stratification import Stratification, stratify
from boundcalc._planning.boundaries.table import unit_table
from boundcalc._planning.chosen import census_of
from boundcalc._planning.estimators import EstimatorVariance
from boundcalc._planning.integer.knapsack import cost_step
from boundcalc._planning.optimum import Optimum
from boundcalc._planning.options import read_limits
from boundcalc._planning.plan import Plan
from boundcalc._planning.sizing.precision import read_precision
from boundcalc._population.expectation import expect
from boundcalc._specification.design_reader import read_design
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

Chosen = TypeVar("Chosen", Plan, Optimum)
_VERY_LARGE = 1e12  # stands for a population of no stated size
_MODEL_ROUNDS = 4  # of fitting a model's terms to the design, and the boundaries to those terms
_ROUNDING = 1e-9


def with_best_cuts(
    spec: Specification, verb: Callable[[Specification], Chosen], *, planning: bool
) -> Chosen:
    """The result of `verb` at the best boundaries. `planning` says that it is `plan`."""
    search = _CutSearch(spec, planning)
    stratification = search.run(None)
    result = verb(search.declared(stratification))
    for _ in range(_MODEL_ROUNDS * bool(spec.model.restrictions)):
        other = search.run(result._alternatives.planned.bound)
        better = verb(search.declared(other))
        if not _objective(better) < _objective(result) * (1 - _ROUNDING):
            break
        stratification, result = other, better
    chosen = ChosenCuts(spec, verb, stratification, _objective(result), search.terms_are_exact)
    return _with_proof(result, chosen)


def _objective(result: Plan | Optimum) -> float:
    return result.cost if isinstance(result, Plan) else result.criterion


@dataclass(eq=False)
class _CutSearch:
    spec: Specification
    planning: bool

    def __post_init__(self) -> None:
        spec = self.spec
        self.census, self.limits = census_of(spec), read_limits(spec, budgeted=not self.planning)
        if self.limits.phase1_cost or (self.limits.weights is None and not self.planning):
            key = "phase1_cost" if self.limits.phase1_cost else "criterion"
            raise InputError(
                f"[optimize] {key}: it cannot be combined with boundaries that are to be chosen."
                " Give them with at, or remove it."
            )
        EstimatorVariance(spec, self.census, self.limits.estimator).require()
        self.size = float(spec.size or _VERY_LARGE)

    @property
    def terms_are_exact(self) -> bool:
        """Whether the estimator's terms are the same under every stratification."""
        return not self.spec.model.restrictions and self.limits.estimator != "greg"

    def run(self, solution: Solution | None) -> Stratification:
        """Under a model, the terms are those of `solution`, or at first of the full data."""
        size = self.size
        full = self.census.sigma_F.diagonal()
        if self.planning:
            room = read_precision(self.spec, self.census, open_size=False).room(size)
            targets = np.flatnonzero(np.isfinite(room))
        else:
            assert self.limits.weights is not None
            targets = np.flatnonzero(self.limits.weights)
        terms, excess = self._terms(targets, solution or self.census)
        table = unit_table(self.spec, terms, self.limits, size, whole=self.planning)
        if self.planning:
            weights = np.r_[np.zeros(targets.size), 1, 0]
            limits = np.r_[size * (room[targets] - excess), np.inf, np.inf]
            return stratify(table, self.spec.design.cuts, weights, limits, 0.0)
        assert self.limits.weights is not None
        chosen, limits = self.limits.weights[targets], np.full(targets.size + 2, np.inf)
        for budget in self.limits.budgets:
            limits[-2 if budget.key.startswith("budget") else -1] = (
                budget.amount / budget.units * size
            )
        constant = float(chosen @ (full[targets] + excess))
        return stratify(table, self.spec.design.cuts, np.r_[chosen / size, 0, 0], limits, constant)

    def _terms(self, targets: Array, solution: Solution) -> tuple[list[Node], Array]:
        """Each target's term, and the variance that it has about the census value with π = 1."""
        spec, name = self.spec, self.limits.estimator
        if name == "efficient":
            whole = [solution.influences[j].gradient for j in targets]
            terms = [f - expect(f, spec.population.phase1) for f in whole]
        else:
            estimator = estimator_named(
                name, spec, replace(spec.design, cuts=(), pi=solution.operator.pi)
            )
            assert estimator
            terms, whole = (
                [estimator.terms[j] for j in targets],
                [estimator.full_data(j) for j in targets],
            )
        if not spec.model.restrictions:
            return terms, np.zeros(targets.size)
        pairs = zip(whole, targets, strict=True)
        squares = [expect((f - solution.influences[j].full) ** 2) for f, j in pairs]
        return terms, solution.grid.values(squares)

    def declared(self, stratification: Stratification) -> Specification:
        """The study with these boundaries in its design."""
        spec, strata = self.spec, self.spec.design.written["strata"]
        entries: list[Any] = list(strata) if isinstance(strata, list | tuple) else [strata]
        for cut, at in zip(spec.design.cuts, stratification.boundaries(), strict=True):
            entries[cut.place] = {"cut": entries[cut.place]["cut"], "at": at}
        table = {**spec.design.written, "strata": entries if len(entries) > 1 else entries[0]}
        tables = {"optimize": {}, **spec.tables, "design": table}
        return replace(spec, design=read_design(table, spec.population, spec.size), tables=tables)


def _with_proof(result: Chosen, chosen: ChosenCuts) -> Chosen:
    """The result's gap and its claim to be least now cover all boundaries, not just its own."""
    planned, strata, least = result._alternatives.planned, result.strata, chosen.least
    assert strata
    if isinstance(result, Plan):
        if step := cost_step(chosen.stratification.table.cost):
            least = step * math.ceil(least / step * (1 - _ROUNDING))
        exact = bool(result.cost <= least * (1 + _ROUNDING))
        strata = replace(strata, exact=exact, _least_cost=least)
        real = min(chosen.least_real, result.cost_real)
        gap = result.cost_real / real - 1 if real > 0 else math.inf
    else:
        gap = max(result.criterion / least - 1, planned.gap or 0.0) if least > 0 else math.inf
    chosen.least = least
    certified = planned.certified and chosen.stratification.table.is_exact
    planned = replace(planned, strata=strata, gap=gap, certified=certified, boundaries=chosen)
    alternatives = replace(result._alternatives, planned=planned)
    return replace(result, strata=strata, gap=gap, _alternatives=alternatives)
