"""The best whole numbers of PSUs: Lagrangian bounds leave few candidates, and HiGHS picks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse import block_array, csc_array, hstack, vstack
from scipy.sparse.csgraph import connected_components

from boundcalc._planning.integer.highs import best_binary
from boundcalc._planning.two_stage.problem import MET, PsuProblem, RealOptimum
from boundcalc._types import Array

_FIRST_REACH, _MOST_REACH = 2, 1024  # PSUs either side of the real optimum
_MOST_LINKED = 40  # strata under several limits; HiGHS takes many seconds to prove more
_BLOCK = 12  # strata that are solved together when there are more than that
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
    pending = [k for k, part in enumerate(parts) if not _is_large(*part)]
    for k in set(range(len(parts))) - set(pending):
        gaps[k] = _by_blocks(problem, real, *parts[k], best)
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


def _is_large(strata: Array, rows: Array) -> bool:
    return strata.size > _MOST_LINKED and rows.size > 1


def _by_blocks(
    problem: PsuProblem, real: RealOptimum, strata: Array, rows: Array, best: Array
) -> float:
    """Improve `best` in these strata, and return how far it may lie above the minimum.

    A few strata at a time get their best whole numbers, while the later ones keep their real
    numbers. What a block leaves of a limit thus passes to the next.
    """
    rounded = (np.ceil if problem.least_cost else np.floor)(real.psus)
    candidates = _near(problem, np.rint(real.psus), _FIRST_REACH, rounded)[0]
    uses, limits, psus = csc_array(problem.uses(real.psus)[rows]), problem.limits[rows], best.copy()
    # Strata that share a narrow limit, such as a small domain's, belong in one block.
    present = uses[:, strata].toarray() != 0
    narrowest = np.where(present, present.sum(1)[:, None], np.inf).argmin(0)
    groups = [strata[narrowest == row] for row in np.unique(narrowest)]
    used = uses[:, strata].sum(1)
    for block in _blocks(groups):
        few = candidates.only(np.isin(candidates.stratum, block))
        current, others = few.psus == rounded[few.stratum], used - uses[:, block].sum(1)
        touched = np.flatnonzero(abs(few.uses[rows]).sum(1))
        left = (limits - others)[touched]
        chosen = _least(few.objective, few.stratum, few.uses[rows][touched], left, current)[0]
        psus[few.stratum[chosen]], used = few.psus[chosen], others + few.uses[rows] @ chosen
    if problem.allows(psus) and problem.objective(psus).sum() < problem.objective(best).sum():
        best[strata] = psus[strata]
    least = np.full(best.size, np.inf)
    np.minimum.at(
        least, candidates.stratum, candidates.objective + real.multipliers @ candidates.uses
    )
    bound = least[strata].sum() - real.multipliers[rows] @ limits
    return max(float(problem.objective(best)[strata].sum() - bound), 0.0)


def _blocks(groups: list[Array]) -> list[Array]:
    """Blocks of at most `_BLOCK` strata, which split only the groups that are larger."""
    blocks: list[Array] = []
    for group in groups:
        for piece in np.array_split(group, math.ceil(group.size / _BLOCK)):
            if blocks and blocks[-1].size + piece.size <= _BLOCK:
                blocks[-1] = np.r_[blocks[-1], piece]
            else:
                blocks.append(piece)
    return blocks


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
        if _is_large(strata, rows):
            continue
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
