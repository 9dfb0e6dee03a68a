"""From a study to its optimal design."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import fields, replace
from types import MappingProxyType

import numpy as np

from boundcalc._bounds.solver import Solution as Bound
from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.graph import ONE
from boundcalc._planning.allocation import Allocation, allocation_of, best_counts
from boundcalc._planning.chosen import bounds_with, census_of
from boundcalc._planning.optimum import Optimum
from boundcalc._planning.options import Limits, read_limits
from boundcalc._planning.routes.approximations import approximations
from boundcalc._planning.routes.search import CertifiedDesign, Search
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._specification.specification import Specification

_WORST_GAP = 0.25
_BY_STRATA = 'Cut phase 1 into strata and use kind = "stratified"'


def optimize(spec: Specification) -> Optimum:
    census, limits = census_of(spec), read_limits(spec)
    _refuse_degenerate(limits, census)
    try:
        found = best_design(spec, limits, census)
    except InputError:
        if "optimize" in spec.tables or not spec.design.strata:
            raise
        # The declared sample is too small for the default min_n, which nobody asked for.
        found = best_design(spec, limits := replace(limits, min_n=ONE), census)
    notes, size, level = design_notes(spec, limits, found), limits.size, found.feasible.level
    priced = "cost" in spec.tables.get("optimize", {}) or limits.phase1_cost
    if limits.phase1_cost:
        size = _phase1_size(spec, limits, found, notes)
    else:
        notes += _unspent(limits, found)
    if limits.weights is not None and len(spec.targets) > 1:
        notes += _weights_note(spec)
    strata = _allocation(spec, limits, found, size and _whole(size), census, notes)
    bounds = bounds_with(spec, found.bound, notes, found.gap + found.error)
    criterion = limits.goal.criterion(found.bound.sigma_sp)
    multipliers = zip(limits.goal.constrained, found.solution.multipliers.tolist(), strict=True)
    budgets = [(limits.budgets[at], elasticity) for at, elasticity in multipliers]
    cost = ((limits.phase1_cost or 0) + float(found.spent[0])) * (size or 1) if priced else None
    common = {field.name: getattr(bounds, field.name) for field in fields(bounds)}
    common["size"] = size
    return Optimum(
        **common,
        gap=found.gap,
        criterion=criterion,
        cost=cost,
        marginal_value=MappingProxyType({b.key: e * criterion / b.amount for b, e in budgets}),
        strata=strata,
        _level=level,
        _asked=spec,
    )


def best_design(spec: Specification, limits: Limits, census: Bound) -> CertifiedDesign:
    try:
        found = Search(spec, limits, census).run(approximations)
    except TooCostlyError:
        if spec.design.constant_in_strata:
            raise
        raise NoAnswerError(
            "[optimize]: choosing π unit by unit needs more grid points than the limit allows."
            f" {_BY_STRATA}."
        ) from None
    if not found.gap + found.error < _WORST_GAP:
        raise NoAnswerError(
            f"[optimize]: the search does not converge, so no gap can be certified. {_BY_STRATA},"
            " or raise floor."
        )
    return found


def design_notes(spec: Specification, limits: Limits, found: CertifiedDesign) -> list[str]:
    design, space, notes = spec.design, found.feasible, []
    if design.constant_in_strata and not design.strata:
        notes.append(
            f"Kind '{design.kind}' gives every unit the same π: there is nothing to choose."
        )
    if space.floor and (share := _share_at_floor(found)) > 0:
        floor = f" of {space.floor:.3g}" if spec.size or limits.precision is None else ""
        notes.append(
            f"The default floor{floor}, a hundredth of the equal probability, binds for about"
            f" {100 * share:.2g}% of the units. Set floor to change it."
        )
    if found.gap > limits.gap:
        notes.append(f"This design is certified only to within {found.gap:.1e} of the optimum.")
    if spec.model.restrictions and found.table.weights.size > 1:
        notes.append(
            "This design leans on the model, and may leave few units with which to test it."
        )
    return notes


def _share_at_floor(found: CertifiedDesign) -> float:
    cells = found.feasible.cells
    share = float(cells.weights @ (found.solution.pi <= cells.lower * (1 + 1e-9)))
    return share if share > 1e-6 else 0.0


def _refuse_degenerate(limits: Limits, census: Bound) -> None:
    sigma = census.sigma_F
    spread = np.sqrt(np.diag(sigma))
    if limits.weights is not None:
        if not limits.weights @ spread > 0:
            raise NoAnswerError("[target]: it has no variance, so every design is as good.")
    elif not spread.all() or np.linalg.eigvalsh(sigma / np.outer(spread, spread))[0] < 1e-10:
        raise NoAnswerError(
            "[optimize] criterion: some targets determine another, so the determinant is 0 under"
            " every design. Drop that target, or use weights."
        )


def _unspent(limits: Limits, found: CertifiedDesign) -> list[str]:
    if (
        limits.goal.excess(found.bound.sigma_sp, found.spent).max()
        > -1e-6 - 10 * found.bound.rel_error
    ):
        return []
    return ["The budget is not all spent: every unit that adds precision is at its ceiling."]


def _weights_note(spec: Specification) -> list[str]:
    if "weights" in spec.tables.get("optimize", {}):
        return []
    return ["The criterion is the plain sum of the targets' variances. Set weights to change it."]


def _phase1_size(
    spec: Specification, limits: Limits, found: CertifiedDesign, notes: list[str]
) -> float | None:
    assert limits.phase1_cost
    if limits.total is None:
        notes.append("π* is the same for any budget. Give budget to get the size of phase 1.")
        return None
    size = limits.total / (limits.phase1_cost + float(found.spent[0]))
    if size < 1:
        raise InputError("[optimize] budget: it does not pay for one unit. Raise it.")
    declared = f", in place of the study's {spec.size:,}" if spec.size else ""
    notes.append(f"The budget is best spent on a phase 1 of {_whole(size):,} units{declared}.")
    return size


def _whole(size: float) -> int:
    return math.floor(size * (1 + 1e-12))


def _allocation(
    spec: Specification,
    limits: Limits,
    found: CertifiedDesign,
    size: float | None,
    census: Bound,
    notes: list[str],
) -> Allocation | None:
    if not spec.design.constant_in_strata:
        return None
    whole = None
    if size and limits.phase1_cost and limits.total:
        left = limits.total - limits.phase1_cost * size
        budgets = (
            replace(limits.budgets[0], key="budget", amount=left, units=size),
            *limits.budgets[1:],
        )
        fixed = replace(limits, budgets=budgets, size=size, phase1_cost=None, min_n=ONE)
        with suppress(InputError):
            whole = best_counts(best_design(spec, fixed, census), fixed)
    elif size:
        whole = best_counts(found, limits)
    if size and whole is None:
        notes.append("No whole numbers fit both the budget and the lower limits.")
    if whole and size and (short := _short_of_n(limits, found, size, whole[0].sum())):
        notes.append(
            f"The whole numbers add up to {short:,} less than n, since the strata's ceilings are"
            " rounded down."
        )
    return allocation_of(found.table, found.solution.pi, size, whole)


def _short_of_n(limits: Limits, found: CertifiedDesign, size: float, total: float) -> int:
    """The units that π* takes and whole numbers cannot, where only their number is limited."""
    if [budget.key for budget in limits.budgets] != ["n"]:
        return 0
    return max(_whole(found.bound.fraction * size) - int(total), 0)
