"""π* under any model: stages with ever larger sieves, until the gap is small enough."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from boundcalc._bounds.solver import Solver
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE
from boundcalc._planning.cells.feasible import OutOfReachError
from boundcalc._planning.convex.solver import FEASIBLE
from boundcalc._planning.routes.interface import SIEVE_GAP, DesignProblem, OptimizedDesign
from boundcalc._planning.routes.sieve.galerkin import SieveTooSmallError
from boundcalc._planning.routes.sieve.stage import SieveSearch, Stage
from boundcalc._progress import note_progress

_FEWEST_POINTS, _MOST_POINTS = 2**12, 2**18  # that a design is fitted on
_POINTS_A_COEFFICIENT = 100  # with fewer, the design is fitted to the points and not to the law
_FINEST_SMOOTHING = 2.0**-10  # below this, π magnifies the sieve's error more than it gains
_TIED_GAP = 5e-3  # a gap that is worth no great effort; ties between designs often leave one
# The most points × coefficients² in all stages: about 5 s, and 40 s while the gap is wider.
_USUAL_WORK, _MOST_WORK = 4e8, 3e9
_NOISY, _MORE_EFFORT = 4e-3, 8  # an error of the fresh points that calls for so many times more
_PROGRESS = 0.9  # the share of the gap that a stage may leave, if more points are to follow
_OVERHEAD = 500  # the work on a point besides its coefficients


def applies(problem: DesignProblem) -> bool:
    """With nothing assumed, Neyman's rule is exact and nothing improves on it."""
    spec = problem.spec
    return (
        problem.efficient and bool(spec.model.restrictions) and not spec.design.constant_in_strata
    )


def by_sieve(problem: DesignProblem) -> Iterator[OptimizedDesign]:
    """The design of the best stage, as a formula if it can be one."""
    _check_reach(problem)
    search = SieveSearch(problem)
    if forced := search.forced():
        yield forced
        return
    if not (stages := list(_stages(search, problem))):
        raise SieveTooSmallError
    best = min(stages, key=lambda stage: stage.design.gap)
    if best.design.bound.rel_error - best.truncation > _NOISY:
        fitted_on, epsilon = best.design.table.weights.size, best.at_points.rule.smoothing.epsilon
        with suppress(NoAnswerError):
            again = search.stage(best.expansion.level, fitted_on, epsilon, _MORE_EFFORT)
            best = min(best, again, key=lambda s: s.design.gap + s.design.bound.rel_error)
    yield best.as_formula() or best.design


def _stages(search: SieveSearch, problem: DesignProblem) -> Iterator[Stage]:
    """Each stage mends what the last one lost most by: more terms for the sieve's truncation, or
    more points and less smoothing for the duality gap."""
    aim, goal = problem.aim(SIEVE_GAP), problem.goal
    weights = goal.weights if goal.limits is None else np.isfinite(goal.limits)
    targets = len(problem.spec.targets) if weights is None else np.count_nonzero(weights)
    levels = search.solver.levels()
    points, work, least_gap = _FEWEST_POINTS, 0.0, np.inf
    smoothing = max(2.0 ** round(np.log2(aim**0.5 / 2)), 4 * _FINEST_SMOOTHING)  # it loses ε²
    while True:
        size = search.solver.sieve.size(levels[0])
        points = max(points, 2 ** int(np.ceil(np.log2(_POINTS_A_COEFFICIENT * max(size, 1)))))
        work += search.solver.fitting_points(points).weights.size * (_OVERHEAD + targets * size**2)
        if least_gap < np.inf and work > (_USUAL_WORK if least_gap <= _TIED_GAP else _MOST_WORK):
            return
        note_progress(f"choosing π with {size:,} terms on {points:,} points")
        try:
            stage = search.stage(levels[0], points, smoothing)
        except SieveTooSmallError:
            if not (levels := levels[1:]):
                return
            continue
        except NoAnswerError:
            if least_gap < np.inf:
                return
            raise
        yield stage
        has_stalled = stage.design.gap > _PROGRESS * least_gap
        if (least_gap := min(least_gap, stage.design.gap)) <= aim:
            return
        is_too_smooth = stage.duality_gap > max(aim / 2, stage.truncation)
        if is_too_smooth:
            smoothing = max(smoothing / 2, _FINEST_SMOOTHING)
        if len(levels) > 1 and stage.truncation > stage.duality_gap / 3:
            levels, points = levels[1:], min(points * (1 + is_too_smooth), _MOST_POINTS)
        elif has_stalled or points >= _MOST_POINTS:
            return
        else:
            points = min(4 * points, _MOST_POINTS)


def _check_reach(problem: DesignProblem) -> None:
    """Refuse a precision that even the ceiling does not give."""
    ceiling, wanted = problem.limits.ceiling, problem.goal.limits
    if wanted is not None:
        bound = problem.census if ceiling is ONE else Solver(problem.spec, ceiling).solve()
        if (np.diag(bound.sigma_sp) > wanted * (1 + FEASIBLE)).any():
            raise OutOfReachError(np.diag(bound.sigma_sp))
