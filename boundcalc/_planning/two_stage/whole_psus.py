"""The best whole numbers of PSUs: Lagrangian bounds leave few candidates, and HiGHS picks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse import block_array, csc_array, hstack, vstack
from scipy.sparse.csgraph import connected_components

from boundcalc._planning.integer.highs import best_binary
from boundcalc._planning.two_stage.problem import MET, PsuProblem, RealOptimum
from boundcalc._types import Array

_FIRST_REACH, _MOST_REACH = 2, 1024  # PSUs either side of the real optimum
_TIE = 1e-9  # objectives this close, relatively, are equal
_SOLVER_GAP = 1e-5  # HiGHS stops at an absolute gap of 1e-6, on an objective of the order of 1
_SCALE = 1e5  # of each limit in the integer program, so that its absolute tolerance is below MET


@dataclass(frozen=True)
class WholePsus:
    """No whole numbers that meet the limits have an objective below `objective` − `gap`."""

    psus: Array
    objective: float
    gap: float


@dataclass(frozen=True)
class _Candidates:
    """Choices of a number of PSUs for a stratum, each with its objective and uses."""

    stratum: Array
    psus: Array
    objective: Array
    uses: csc_array

    def only(self, kept: Array) -> _Candidates:
        return _Candidates(
            self.stratum[kept], self.psus[kept], self.objective[kept], self.uses[:, kept]
        )


def whole_optimum(problem: PsuProblem, real: RealOptimum) -> WholePsus:
    """For a feasible problem whose bounds are whole numbers.

    With multipliers μ, any allocation's objective exceeds the dual bound by at least the sum of its
    strata's reduced costs. So a number whose reduced cost is more than the best allocation's excess
    cannot be in a better one. Strata that share no limit are solved apart.
    """
    best = problem.scaled(real.psus, np.ceil if problem.least_cost else np.floor)
    parts = _independent_parts(problem, real.psus)
    gaps, reach = np.full(len(parts), np.inf), _FIRST_REACH
    pending = list(range(len(parts)))
    while pending and reach <= _MOST_REACH:
        candidates, edge = _near(problem, np.rint(real.psus), reach, best)
        lagrangian = candidates.objective + real.multipliers @ candidates.uses
        least = np.full(best.size, np.inf)
        np.minimum.at(least, candidates.stratum, lagrangian)
        reduced, unproved = lagrangian - least[candidates.stratum], []
        for part in pending:
            strata, rows = parts[part]
            inside = np.isin(candidates.stratum, strata)
            bound = least[strata].sum() - real.multipliers[rows] @ problem.limits[rows]
            current = inside & (candidates.psus == best[candidates.stratum])
            excess = candidates.objective[current].sum() - bound
            slack = _TIE * abs(candidates.objective[current]).sum()
            kept = np.flatnonzero(current | (inside & (reduced <= excess + slack)))
            few = candidates.only(kept)
            chosen, gaps[part] = _least(
                few.objective, few.stratum, few.uses[rows], problem.limits[rows], current[kept]
            )
            best[few.stratum[chosen]] = few.psus[chosen]
            excess = few.objective[chosen].sum() - bound
            if (beyond := reduced[inside & edge].min(initial=np.inf)) < excess - slack:
                gaps[part] = max(gaps[part], excess - beyond)
                unproved.append(part)
        pending, reach = unproved, 8 * reach
    return WholePsus(best, float(problem.objective(best).sum()), float(gaps.sum()))


def _independent_parts(problem: PsuProblem, psus: Array) -> list[tuple[Array, Array]]:
    """The strata and the limits of each group that no limit links to another."""
    links = problem.uses(psus)
    links.data[:] = 1
    count, labels = connected_components(block_array([[None, links.T], [links, None]]))
    of_strata, of_limits = labels[: psus.size], labels[psus.size :]
    groups = [
        (np.flatnonzero(of_strata == k), np.flatnonzero(of_limits == k)) for k in range(count)
    ]
    return [group for group in groups if group[0].size]


def _near(problem: PsuProblem, centre: Array, reach: int, best: Array) -> tuple[_Candidates, Array]:
    """The numbers within `reach` of `centre`, and `best`; and which have untried neighbours."""
    trials = [np.clip(centre + k, problem.lower, problem.upper) for k in range(-reach, reach + 1)]
    trials.append(best)
    stratum, psus = np.tile(np.arange(centre.size), len(trials)), np.concatenate(trials)
    first = np.unique(np.column_stack([stratum, psus]), axis=0, return_index=True)[1]
    candidates = _Candidates(
        stratum,
        psus,
        np.concatenate([problem.objective(trial) for trial in trials]),
        hstack([problem.uses(trial) for trial in trials], format="csc"),
    ).only(first)
    stratum, psus = candidates.stratum, candidates.psus
    inner = (psus > problem.lower[stratum]) & (psus < problem.upper[stratum])
    return candidates, inner & (abs(psus - centre[stratum]) == reach)


def most_precise(problem: PsuProblem, real: RealOptimum, whole: WholePsus) -> WholePsus:
    """Among nearby allocations that cost no more, that with the least weighted variance."""
    best = whole.psus.copy()
    candidates = _near(problem, best, _FIRST_REACH, best)[0]
    for strata, rows in _independent_parts(problem, real.psus):
        part = candidates.only(np.isin(candidates.stratum, strata))
        current, limits = part.psus == best[part.stratum], problem.limits[rows]
        chosen = _least(
            real.multipliers[rows] @ part.uses[rows],
            part.stratum,
            vstack([part.uses[rows], csc_array(part.objective[None])], format="csc"),
            np.append(limits, part.objective @ current * (1 + MET / 2)),
            current,
        )[0]
        best[part.stratum[chosen]] = part.psus[chosen]
    return WholePsus(best, float(problem.objective(best).sum()), whole.gap)


def _least(
    values: Array, stratum: Array, uses: csc_array, limits: Array, current: Array
) -> tuple[Array, float]:
    """One candidate for each stratum, with the least sum of `values` within the limits.

    `current` and the result are masks over the candidates, and `current` is within the limits.
    Also returns how far the sum may lie above its minimum.
    """
    strata, place = np.unique(stratum, return_inverse=True)
    scale = np.maximum(abs(limits), 1e-300)
    allowed = limits + MET * scale
    if strata.size == 1:
        feasible = current | (uses.toarray() <= allowed[:, None]).all(0)
        return np.arange(place.size) == np.where(feasible, values, np.inf).argmin(), 0.0
    change = values - values[current][place]
    if not (unit := abs(change).max()):
        return current, 0.0
    one_each = csc_array((np.ones(place.size), (place, np.arange(place.size))))
    within = LinearConstraint(uses.multiply(_SCALE / scale[:, None]), ub=_SCALE * limits / scale)
    result = best_binary(change / unit, [LinearConstraint(one_each, 1, 1), within], _TIE)
    chosen = current if result.x is None else result.x > 0.5
    if (uses @ chosen > allowed).any() or change @ chosen > 0:
        chosen = current
    floor = result.mip_dual_bound
    if floor is None or not np.isfinite(floor):
        floor = -float(strata.size)  # no stratum can gain more than one unit
    left = float(change @ chosen / unit - floor)
    return chosen, unit * left if left > _SOLVER_GAP else 0.0
