"""The boundaries of every cut variable, found one variable at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from boundcalc._errors import InputError
from boundcalc._planning.boundaries.classes import SMALLEST_CLASS
from boundcalc._planning.boundaries.search import (
    BoundaryOptimum,
    BoundaryProblem,
    Cuts,
    best_boundaries,
    proved,
)
from boundcalc._planning.boundaries.table import UnitTable
from boundcalc._specification.design import CutVariable
from boundcalc._types import Array

TIGHT, ROUGH = 1e-7, 1e-3  # relative tolerances: for a proof, and for a design without one
_MOST_SWEEPS = 5  # over several cut variables


@dataclass(frozen=True, eq=False)
class Stratification:
    """`cuts[v][h]` are the places of variable v's boundaries in level h.

    The objective is that of `problem`, the last one solved, plus `constant`. With one cut variable,
    no boundaries have an objective below `bound`.
    """

    table: UnitTable
    classes: tuple[int, ...]
    cuts: list[Cuts]
    problem: BoundaryProblem
    optimum: BoundaryOptimum
    constant: float
    bound: float | None = None

    @property
    def objective(self) -> float:
        return self.optimum.objective + self.constant

    def boundaries(self) -> list[Any]:
        """For each variable its list of boundaries, or within other strata a table of lists."""
        table, labels, result = self.table, self.table.strata.labels, []
        for v, by_level in enumerate(self.cuts):
            values = [np.unique(table.variables[v, table.level == h]) for h in range(len(labels))]
            lists = [
                [_round_between(x[k - 1], x[k]) for k in places.tolist()]
                for x, places in zip(values, by_level, strict=True)
            ]
            result.append(dict(zip(labels, lists, strict=True)) if table.strata.nodes else lists[0])
        return result

    @property
    def fewest_cost(self) -> float:
        """What a plan must spend on the least sample from each class; 0 for an optimum."""
        if not self.problem.least_cost:
            return 0.0
        classes = np.max([[places.size + 1 for places in by_level] for by_level in self.cuts], 0)
        each = [min(limits.min_n, SMALLEST_CLASS) for limits in self.table.limits]
        return float(classes @ each * self.table.cost.min())

    @cached_property
    def real_bound(self) -> float | None:
        """`bound`, if sample sizes need not be whole numbers."""
        if self.bound is None or not self.problem.least_cost:
            return self.bound
        levels = [replace(u, limits=replace(u.limits, whole=False)) for u in self.problem.levels]
        relaxed = replace(self.problem, levels=levels)
        return proved(relaxed, self.optimum, ROUGH / 10 * self.optimum.objective)[0]

    def with_classes(self, classes: Sequence[int]) -> Stratification:
        """The same search for other numbers of classes, without a proof."""
        return _searched(
            self.table, classes, self.problem.weights, self.problem.limits, self.constant, ROUGH
        )


def stratify(
    table: UnitTable, cuts: Sequence[CutVariable], weights: Array, limits: Array, constant: float
) -> Stratification:
    """The best boundaries that can be found; for `weights` and `limits` see `BoundaryProblem`."""
    classes = [cut.classes for cut in cuts]
    result = _searched(
        table, classes, weights, limits, constant, TIGHT if len(cuts) == 1 else ROUGH
    )
    for wanted, by_level in zip(classes, result.cuts, strict=True):
        if (most := max(places.size for places in by_level) + 1) < wanted:
            raise InputError(
                f"[design.strata] classes: the values allow only {most}, since a class holds at"
                f" least {SMALLEST_CLASS} units and equal values stay together. Ask for fewer."
            )
    if len(cuts) > 1 or not np.isfinite(result.objective):
        return result
    # Sobol points only stand for a law, so a bound on them need not be close.
    tolerance = (10 * TIGHT if table.is_exact else ROUGH) * result.optimum.objective
    bound, optimum = proved(result.problem, result.optimum, tolerance)
    return replace(result, cuts=[optimum.cuts], optimum=optimum, bound=bound + constant)


def _searched(
    table: UnitTable,
    classes: Sequence[int],
    weights: Array,
    limits: Array,
    constant: float,
    tolerance: float,
) -> Stratification:
    cuts: list[Cuts | None] = [None] * len(classes)
    memberships, last = np.zeros(table.variables.shape), np.inf
    for _ in range(_MOST_SWEEPS if len(classes) > 1 else 1):
        for v, count in enumerate(classes):
            memberships[v] = 0
            cells = (
                np.unique(memberships, axis=1, return_inverse=True)[1].ravel()
                if memberships.any()
                else memberships[v]
            )
            problem = BoundaryProblem(table.sorted_by(v, cells), weights, limits)
            start = cuts[v] or [level.spaced_cuts(count) for level in problem.levels]
            optimum = best_boundaries(problem, start, tolerance)
            cuts[v] = optimum.cuts
            for h, (level, places) in enumerate(zip(problem.levels, optimum.cuts, strict=True)):
                rows = table.level == h
                memberships[v, rows] = np.searchsorted(
                    level.values[places], table.variables[v, rows], "right"
                )
        if not optimum.objective < last * (1 - ROUGH):
            break
        last = optimum.objective
    return Stratification(
        table, tuple(classes), [c or [] for c in cuts], problem, optimum, constant
    )


def _round_between(below: float, above: float) -> float:
    """The number with the fewest digits that lies strictly between two values."""
    middle = (below + above) / 2
    for digits in range(1, 18):
        if below < (rounded := float(f"{middle:.{digits}g}")) < above:
            return int(rounded) if rounded.is_integer() and abs(rounded) < 2**53 else rounded
    return float(below)
