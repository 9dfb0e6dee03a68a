"""The designs that `[optimize]` allows over cells: lower ≤ π ≤ upper, within the budgets.

If there is none, the error names the limits that conflict.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from boundcalc._errors import InputError, NoAnswerError
from boundcalc._planning.cells.tabulation import Tabulated
from boundcalc._planning.convex.problem import FEASIBLE, Cells, Resource
from boundcalc._planning.options import Limits
from boundcalc._types import Array

MIN_N = 2  # the least from which a stratum's variance can be estimated
FLOOR_SHARE = 0.01  # of the equal probability: the default floor, which caps the weights
FEWEST = 1e-3  # units: no search goes below it
_LEAST_ROOM = 1e-15  # of the permitted variance, so that no room at all gives a finite ratio
_LEVEL_ACCURACY = 1e-6  # of the equal probability, which only sets a floor and a start


@dataclass(frozen=True)
class FeasibleSet:
    """The class of designs over a table's cells."""

    cells: Cells
    level: float  # the equal probability that does the same job
    floor: float | None  # the default floor, where it is used


class OutOfReachError(NoAnswerError):
    """No design within the limits has the precision that is asked for.

    `best` is the diagonal of Σ_sp with every π at its ceiling.
    """

    def __init__(self, best: Array) -> None:
        super().__init__("[plan]: the precision is out of reach.")
        self.best = best


def feasible(
    table: Tabulated, limits: Limits, *, counted: bool, level: float | None = None
) -> FeasibleSet:
    """Each cell's least and greatest π, and its costs.

    With `counted`, the cells are strata of a known size, so that min_n applies. `level` is the
    constant π that spends the same budget or has the same precision, if that is known already.
    """
    box, goal, weights = table.box, limits.goal, table.weights
    resources = tuple(
        Resource(cost if cost.strides[0] else float(cost[0]), budget.cost is None)
        for budget, cost in zip(limits.budgets, table.costs, strict=True)
    )
    sizes = stratum_sizes(weights, limits.size) if counted and limits.size else None
    uppers, lowers = upper_limits(box, sizes), {k: box[k] for k in ("floor",) if k in box}
    upper = np.minimum(*uppers.values()) if len(uppers) > 1 else box["ceiling"]
    if goal.limits is not None:
        best = np.diag(table.variance(upper).sigma)
        if (best > goal.limits * (1 + FEASIBLE)).any():
            raise OutOfReachError(best)
    level, floor = level or equal_probability(table, limits, resources), None
    if sizes is not None and ("min_n" in box or weights.size > 1):
        least = box["min_n"] / sizes if "min_n" in box else np.minimum(MIN_N / sizes, upper)
        lowers["min_n"] = np.where(least > 1 - FEASIBLE, 1.0, least)  # a census, but for rounding
    elif not lowers:
        floor = float(f"{FLOOR_SHARE * level:.12g}")
        lowers["floor"] = np.broadcast_to(floor, weights.shape)
        if upper.min() < floor:
            lowers["floor"] = np.minimum(floor, upper)
    _refuse_crossing(table, lowers, uppers)
    lower = np.maximum(*lowers.values()) if len(lowers) > 1 else next(iter(lowers.values()))
    cells = Cells(weights, np.minimum(lower, upper) if counted else lower, upper, resources)
    for budget, least in zip(limits.budgets, cells.spent(lower), strict=True):
        if least * budget.units > budget.amount * (1 + FEASIBLE):
            default = f" (min_n is {MIN_N} unless it is given)"
            raise InputError(
                f"[optimize] {' and '.join(lowers)}: these lower limits alone need {budget.key} ="
                f" {least * budget.units:.6g}, and it is {budget.amount:.6g}"
                f"{default * ('min_n' in lowers and 'min_n' not in box)}. Lower them, or raise"
                f" {budget.key}."
            )
    return FeasibleSet(cells, level, floor)


def stratum_sizes(weights: Array, size: float) -> Array:
    """weights × size, made whole where only rounding keeps it from that. A census is then exact."""
    sizes = weights * size
    return np.where(abs(sizes - np.rint(sizes)) <= FEASIBLE * sizes, np.rint(sizes), sizes)


def upper_limits(box: dict[str, Array], sizes: Array | None) -> dict[str, Array]:
    """The highest π that each key allows, in strata of these sizes."""
    if sizes is None or "max_n" not in box:
        return {"ceiling": box["ceiling"]}
    return {"ceiling": box["ceiling"], "max_n": np.minimum(box["max_n"] / sizes, 1)}


def _refuse_crossing(table: Tabulated, lowers: dict[str, Array], uppers: dict[str, Array]) -> None:
    for low, lower in lowers.items():
        for high, upper in uppers.items():
            if (crossed := lower > upper * (1 + FEASIBLE)).any():
                at = int(crossed.argmax())
                named = table.strata and table.strata.nodes
                place = f"in stratum {table.strata.labels[at]} " if table.strata and named else ""
                raise InputError(
                    f"[optimize] {low}: {place}it asks for π ≥ {lower[at]:.6g}, but {high} allows"
                    f" only {upper[at]:.6g}. A two-stage design has a ceiling of its own, take ÷"
                    " the largest PSU. Loosen one of the two."
                )


def equal_probability(table: Tabulated, limits: Limits, resources: tuple[Resource, ...]) -> float:
    """The constant π that spends the budget, meets the precision, or best splits the two phases."""
    goal, weights = limits.goal, table.weights
    means = [float((weights * resource.cost).sum()) for resource in resources]
    affordable = [
        -math.expm1(-budget) if resource.draws else budget / mean
        for resource, budget, mean in zip(resources, goal.budgets.tolist(), means, strict=True)
    ]
    most = min(1.0, *affordable)

    def sigma(pi: float) -> Array:
        return table.variance(np.broadcast_to(pi, weights.shape)).sigma

    if (wanted := goal.limits) is not None:
        census = np.diag(sigma(1.0))
        room = np.maximum(wanted - census, _LEAST_ROOM * wanted)
        ends = FEWEST / (limits.size or 1), 1.0
        return least_scale(
            lambda pi: max((np.diag(sigma(pi)) - census) / room), 0.5, ends, _LEVEL_ACCURACY
        )
    if goal.phase1_cost is None:
        return most
    search = minimize_scalar(
        lambda x: goal.objective(sigma(math.exp(x)), np.array(means) * math.exp(x)),
        bounds=(math.log(most) - 14, math.log(most)),
        method="bounded",
        options={"xatol": _LEVEL_ACCURACY},
    )
    return math.exp(search.x)


def least_scale(
    ratio: Callable[[float], float], start: float, ends: tuple[float, float], accuracy: float
) -> float:
    """The least t at which a falling `ratio` is at most 1, or else the nearer of `ends`.

    A variance is nearly linear in 1/t, so the search is on that scale.
    """

    @cache
    def excess(inverse: float) -> float:
        return ratio(1 / inverse) - 1

    low, high = 1 / ends[1], 1 / ends[0]
    inverse = min(max(1 / start, low), high)
    enough = excess(inverse) <= 0
    while True:
        guess = 1 / min(max(excess(inverse) + 1, 1e-6), 1e6)
        other = min(max(inverse * (1.5 * guess if enough else guess / 1.5), low), high)
        if (excess(other) <= 0) != enough:
            return 1 / brentq(excess, *sorted([inverse, other]), xtol=1e-300, rtol=accuracy)
        if other == inverse:
            return 1 / inverse
        inverse = other
