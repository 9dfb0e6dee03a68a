"""A primal–dual interior-point method for design problems, linear in the number of cells.

The Hessian is diagonal or sparse, plus low rank, so eliminating the cells leaves a system with only
as many unknowns as there are scores and constraints: the finite-dimensional dual. Cells tied at a
threshold need no special care. Where only Σ_sp and Var(d|X) are known, the low-rank part is
learnt from successive gradients.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from boundcalc._planning.convex.problem import CellOptimum, Cells, Goal, LagrangeWeights
from boundcalc._planning.convex.variance import (
    Curvature,
    Linearization,
    Variance,
    entries,
    square_root,
)
from boundcalc._types import Array

_MEMORY = 40  # steps that the BFGS update remembers
_LEAST_SCALE = 1e-6  # of the objective's gradient, so that a flat objective still has a barrier
_FASTEST_FALL = 1e-3  # of the complementarity in one step; a faster one loses the central path
_RIDGE = 1e-9  # the share of Neyman's curvature that is added to the Hessian
_LEAST_STEP = 1e-9  # relative; over a shorter step the secant is only rounding error
_AT_LIMIT = 1e-8  # a π this near its floor or ceiling, relatively, may be put on it
_TO_BOUNDARY = 0.995  # the share of the way to a limit that a step may go, to stay inside
_POWELL = 0.05  # the least share of the expected curvature that a BFGS update may show
_MOST_STALLED = 40  # steps without progress, after which the best iterate is returned


@dataclass(frozen=True)
class _Point:
    """The problem, linearised at π."""

    pi: Array
    tangent: Linearization
    spent: Array
    excess: Array
    gradients: Array  # of the log objective, then of each constraint


@dataclass(frozen=True)
class _Iterate:
    """Distances to the floor, the ceiling and the constraints, and the multiplier of each."""

    primal: tuple[Array, Array, Array]
    dual: tuple[Array, Array, Array]

    def moved(self, step: "_Iterate", primal: float, dual: float) -> "_Iterate":
        a, b, c = (x + primal * dx for x, dx in zip(self.primal, step.primal, strict=True))
        d, e, f = (z + dual * dz for z, dz in zip(self.dual, step.dual, strict=True))
        return _Iterate((a, b, c), (d, e, f))

    def complementarity(self, weights: Array, light: float) -> float:
        (above, below, slack), (floor, ceiling, multipliers) = self.primal, self.dual
        total = weights @ (above * floor + below * ceiling) + slack @ multipliers
        return float(total / (2 * np.maximum(weights, light).sum() + slack.size))


def interior_point(
    goal: Goal, cells: Cells, variance: Variance, start: Array, tolerance: float, steps: int
) -> CellOptimum:
    """The best iterate in `steps` steps from `start`, which is strictly inside the box."""
    movable = cells.upper > cells.lower
    free = slice(None) if movable.all() else np.flatnonzero(movable)
    weights = cells.weights[free]
    point = _linearised(goal, cells, variance, start)
    count = point.excess.size
    primal = (start - cells.lower)[free], (cells.upper - start)[free], np.full(count, 0.1)
    size = 0.1 * max(float(weights @ np.abs(point.gradients[0] * start)[free]), _LEAST_SCALE)
    # A stiffer barrier keeps the lightest cells from cutting every step short.
    stiffness = np.maximum(cells.light / weights, 1) if cells.light else 1.0
    barrier_weights = size * stiffness
    state = _Iterate(
        primal, (barrier_weights / primal[0], barrier_weights / primal[1], size / primal[2])
    )
    history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY + 1)
    best, best_error, stalled, outlay = (point, state), np.inf, 0, point.spent[0]

    for _ in range(steps):
        floor, ceiling, multipliers = state.dual
        gradient = (point.gradients[0] + multipliers @ point.gradients[1:])[free]
        mu = state.complementarity(weights, cells.light)
        residual = float(
            weights @ (np.abs(gradient - floor + ceiling) * point.pi[free])
            + (size + multipliers) @ np.abs(point.excess + state.primal[2])
        )
        error = max(mu, residual)
        # Far from the optimum, the outlay can fall for many steps before the error does.
        if saving := point.spent[0] < 0.9 * outlay:
            outlay = point.spent[0]
        stalled = 0 if error < 0.9 * best_error or saving else stalled + 1
        if error < best_error:
            best, best_error = (point, state), error
        if (
            error < tolerance * size
            or (stalled > 5 and best_error < 1e3 * tolerance)
            or stalled > _MOST_STALLED
        ):
            break
        if point.tangent.curvature is None:
            history.append((point.pi, point.gradients))
        curvature = _curvature(goal, cells, point, multipliers, history)
        newton = _newton(point, state, gradient, curvature, weights, free)

        # Mehrotra's rule, held back so that complementarity does not outrun the nonlinear part.
        affine = newton((0.0, 0.0, 0.0))
        reach = (
            _step_to_boundary(state.primal, affine.primal),
            _step_to_boundary(state.dual, affine.dual),
        )
        mu_affine = state.moved(affine, *reach).complementarity(weights, cells.light)
        target = max(mu * (mu_affine / mu) ** 3, min(0.03 * residual, 0.7 * mu), _FASTEST_FALL * mu)
        if cells.light:  # where designs tie, rounding would steer any step past the tolerance
            target = max(target, 0.3 * tolerance * size)
        damping = min(reach)
        a, b, c = (
            target * scale - damping * dx * dz
            for scale, dx, dz in zip(
                (stiffness, stiffness, 1), affine.primal, affine.dual, strict=True
            )
        )
        step = newton((a, b, c))
        # 1/π is far from its tangent once π has changed severalfold.
        change = step.primal[0] / point.pi[free]
        trust = 1 / max(1.0, -float(change.min()) / 0.8)
        length = min(
            _TO_BOUNDARY * _step_to_boundary(state.primal, step.primal, 1 / _TO_BOUNDARY), trust
        )
        state = state.moved(
            step, length, _TO_BOUNDARY * _step_to_boundary(state.dual, step.dual, 1 / _TO_BOUNDARY)
        )
        pi = point.pi.copy()
        pi[free] = np.minimum(cells.lower[free] + state.primal[0], cells.upper[free])
        point = _linearised(goal, cells, variance, pi)

    return _put_on_limits(cells, free, *best, size)


def _linearised(goal: Goal, cells: Cells, variance: Variance, pi: Array) -> _Point:
    tangent, spent = variance(pi), cells.spent(pi)
    excess = goal.excess(tangent.sigma, spent)
    gradients = np.zeros((1 + excess.size, pi.size))
    for row, unit in zip(gradients, np.eye(len(gradients)), strict=True):
        lagrange = goal.lagrange_weights(tangent.sigma, spent, unit[1:], objective=unit[0])
        if lagrange.variance.any():
            row -= tangent.sensitivity(lagrange.variance)
        for resource, multiplier in zip(cells.resources, lagrange.resources, strict=True):
            if multiplier:
                row += multiplier * resource.slope(pi)
    return _Point(pi, tangent, spent, excess, gradients)


def _curvature(
    goal: Goal, cells: Cells, point: _Point, multipliers: Array, history: deque[tuple[Array, Array]]
) -> Curvature:
    """A positive semidefinite model of the Lagrangian's Hessian."""
    tangent, pi = point.tangent, point.pi
    lagrange = goal.lagrange_weights(tangent.sigma, point.spent, multipliers)
    sensitivity = tangent.sensitivity(lagrange.variance)
    if tangent.curvature is None:
        # The curvature of Neyman's form, which no model exceeds.
        neyman = Curvature(2 * sensitivity / pi, np.zeros((0, pi.size)), np.zeros(0))
        shares = np.append(1.0, multipliers)
        shares[slice(1, None) if goal.limits is None else slice(1)] = 0
        curvature = _secant_update(neyman, cells.weights, history, shares)
    else:
        curvature = _of_logarithm(goal, point, lagrange, multipliers, tangent.curvature)
    # A trace of Neyman's curvature keeps the elimination stable where cells tie.
    diagonal = curvature.diagonal + _RIDGE * sensitivity / pi
    for resource, multiplier in zip(cells.resources, lagrange.resources, strict=True):
        if resource.draws:
            diagonal += multiplier / (1 - pi) ** 2
    return replace(curvature, diagonal=diagonal)


def _of_logarithm(
    goal: Goal,
    point: _Point,
    lagrange: LagrangeWeights,
    multipliers: Array,
    of_sigma: Callable[[Array], Curvature],
) -> Curvature:
    """The Hessian of Σ_sp, with the terms that taking logarithms adds."""
    curvature, sensitivity = of_sigma(lagrange.variance), point.tangent.sensitivity
    if goal.limits is not None:
        return curvature.plus(np.sqrt(multipliers)[:, None] * point.gradients[1:], -1.0)
    slope = sensitivity(lagrange.variance)[None]
    if goal.phase1_cost is not None:
        # The product is not convex, but its minimum is that of a convex problem (Dinkelbach).
        curvature = curvature.plus(slope, -1.0)
    if not goal.is_determinant:
        return curvature.plus(slope, -1.0)
    root = square_root(lagrange.variance)
    factors = [
        np.sqrt(len(root) * (1 if j == k else 2)) * sensitivity(np.outer(root[:, j], root[:, k]))
        for j, k in zip(*entries(root.shape[1]), strict=True)
    ]
    return curvature.plus(np.array(factors), -1.0)


def _secant_update(
    curvature: Curvature, weights: Array, history: deque[tuple[Array, Array]], shares: Array
) -> Curvature:
    """BFGS updates, with Powell's damping, for each step in `history`."""
    factors = np.zeros((2 * len(history), weights.size))
    signs = np.tile([1.0, -1.0], len(history))
    used = 0
    for (old_pi, old), (pi, new) in pairwise(history):
        step, change = pi - old_pi, shares @ (new - old)
        if np.abs(step / pi).max() < _LEAST_STEP:  # the change of gradient is rounding error
            continue
        weighted, known = weights * step, factors[:used]
        image = curvature.diagonal * step + (signs[:used] * (known @ weighted)) @ known
        expected, observed = float(weighted @ image), float(weighted @ change)
        if expected <= 0:
            continue
        if observed < _POWELL * expected:
            blend = (1 - _POWELL) * expected / (expected - observed)
            change, observed = blend * change + (1 - blend) * image, _POWELL * expected
        factors[used : used + 2] = change / np.sqrt(observed), image / np.sqrt(expected)
        used += 2
    return Curvature(curvature.diagonal, factors[:used], signs[:used])


def _newton(
    point: _Point,
    state: _Iterate,
    gradient: Array,
    curvature: Curvature,
    weights: Array,
    free: slice | Array,
) -> Callable[[tuple[Array | float, ...]], _Iterate]:
    """The Newton step as a function of the complementarity that it aims at."""
    (above, below, slack), (floor, ceiling, multipliers) = state.primal, state.dual
    floor_ratio, ceiling_ratio = floor / above, ceiling / below
    inverse = curvature.inverse(floor_ratio + ceiling_ratio, free)
    rows = np.vstack([curvature.factors, point.gradients[1:]])[:, free]
    weighted = inverse(rows) * weights
    system = weighted @ rows.T + np.diag(np.append(curvature.signs, slack / multipliers))
    rank = len(curvature.signs)

    def step(targets: tuple[Array | float, ...]) -> _Iterate:
        to_floor, to_ceiling = targets[0] / above, targets[1] / below
        pull = to_floor - to_ceiling - gradient
        right = weighted @ pull
        right[rank:] += point.excess + targets[2] / multipliers
        try:
            unknowns = np.linalg.solve(system, right)
        except np.linalg.LinAlgError:
            unknowns = np.linalg.lstsq(system, right)[0]
        move, extra = inverse((pull - unknowns @ rows)[None])[0], unknowns[rank:]
        return _Iterate(
            (move, -move, (targets[2] - slack * extra) / multipliers - slack),
            (
                to_floor - floor - floor_ratio * move,
                to_ceiling - ceiling + ceiling_ratio * move,
                extra,
            ),
        )

    return step


def _step_to_boundary(
    values: tuple[Array, ...], steps: tuple[Array, ...], most: float = 1.0
) -> float:
    """The longest step, up to `most`, that keeps every value positive."""
    worst = min(float((dx / x).min(initial=0.0)) for x, dx in zip(values, steps, strict=True))
    return 1 / max(1 / most, -worst)


def _put_on_limits(
    cells: Cells, free: slice | Array, point: _Point, state: _Iterate, size: float
) -> CellOptimum:
    """The iterate, with what has all but reached a limit put on it."""
    (above, below, slack), (floor, ceiling, multipliers) = state.primal, state.dual
    pi = point.pi.copy()
    inner = pi[free]
    at_floor = (above < _AT_LIMIT * inner) & (floor * inner > size * above / inner)
    at_ceiling = (below < _AT_LIMIT * inner) & (ceiling * inner > size * below / inner)
    pi[free] = np.where(at_floor, cells.lower[free], np.where(at_ceiling, cells.upper[free], inner))
    return CellOptimum(pi, np.where(multipliers > size * slack, multipliers, 0.0))
