"""A model's restrictions as residuals that move with its unknowns, and the root of their sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import mul

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative
from boundcalc._language.graph import ONE, ZERO, Node, Unknown, call, substitute, total, unknowns_in
from boundcalc._language.operators import Mean, outermost
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import NOTHING, expect
from boundcalc._sampler.estimation.features import is_rough
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.units import Units
from boundcalc._specification.model import Model, Moment, Restriction
from boundcalc._specification.shape_restrictions import ShapeRestriction
from boundcalc._specification.unknowns import Truth, domain

_ITERATIONS = 100  # of Newton's method, which converges in far fewer if at all
_FULL_STEPS = 10  # after so many, steps shrink where the equations have jumps
_SETTLED = 1e-6  # a step of so few standard errors ends the search
_RANK_TOLERANCE = 1e-11  # below this share of the largest, a singular value is rounding
_DIFFERENCE_STEP = 1e-4  # relative; it balances truncation and rounding in a central difference
_NEGLIGIBLE_ENTRY = 1e-7  # of a unit vector in the null space; a smaller one is rounding error


def declared_residuals(restriction: Restriction, model: Model) -> list[Node] | None:
    """What has mean 0 at the true unknowns: Y − μ(X, θ), say, or the scores of a law."""
    if isinstance(restriction, ShapeRestriction):
        return None  # its scores hold an unknown density
    if not isinstance(restriction, Moment):
        return [substitute(score, model.unknown) for score in restriction.scores.values()]
    h, operators = restriction.equation.h, outermost(restriction.equation.h)
    if not all(isinstance(operator, Mean) for operator in operators):
        return None
    if not any(outermost(derivative(h, operator)) for operator in operators):
        return [substitute(h, {operator: operator.operand for operator in operators})]
    return [h + total(derivative(h, mean) * (mean.operand - mean) for mean in operators)]


def with_true_nuisances(node: Node, model: Model) -> Node:
    """Unknown functions and inner expectations take their true values. Parameters stay free."""
    functions = {function: model.truth(function) for function in model.truth.functions}
    return Truth({}, functions)(node)


def moving_nuisances(model: Model) -> Truth:
    """As `with_true_nuisances`, but each function takes up what it can of a parameter's change.

    Held still, g in b·D + g(W) would leave the equation's slope a noise in proportion to E[D | W].
    """
    moments = [r for r in model.restrictions if isinstance(r, Moment)]
    paths = {function: model.truth(function) for function in model.truth.functions}
    # By Gram–Schmidt, finest first: how each direction moves the residuals and the functions.
    directions: list[tuple[Given, list[Node], dict[Unknown, Node]]] = []

    def rest(unknown: Unknown, given: Given) -> tuple[list[Node], dict[Unknown, Node]]:
        left = [moment.slopes.get(unknown, ZERO) for moment in moments]
        moves: dict[Unknown, Node] = dict.fromkeys(paths, ZERO)
        for where, slopes, earlier in directions:
            if where.includes(given):
                square = expect(total(s * s for s in slopes), where)
                share = expect(total(map(mul, left, slopes)), where) * call("pivot", square, square)
                left = [a - share * s for a, s in zip(left, slopes, strict=True)]
                moves = {g: moves[g] - share * earlier[g] for g in paths}
        return left, moves

    for function in sorted(paths, key=lambda g: -len(g.args)):
        slopes, moves = rest(function, domain(function))
        directions.append((domain(function), slopes, moves | {function: ONE}))
    for theta in model.parameters:
        for function, move in rest(theta, NOTHING)[1].items():
            paths[function] += (theta - model.truth(theta)) * move
    return Truth({}, paths)


def slope_of(node: Node, theta: Unknown) -> Node:
    """By a central difference where no formula is known, as in the score of a law's shape."""
    try:
        return derivative(node, theta)
    except NoAnswerError:
        step = _DIFFERENCE_STEP * (call("abs", theta) + _DIFFERENCE_STEP)
        above, below = [substitute(node, {theta: theta + h}) for h in (step, -step)]
        return (above - below) / (2 * step)


class Residuals:
    """Functions of a unit that have mean 0 at the true `unknowns`, with their derivatives."""

    def __init__(self, nodes: Sequence[Node], unknowns: Sequence[Unknown]) -> None:
        self.nodes, self.unknowns = list(nodes), list(unknowns)
        self.rough = any(map(is_rough, nodes))
        self.slopes = [slope_of(node, theta) for theta in unknowns for node in nodes]
        # At a kink in the mean, least squares' own equations jump.
        self.kinked = not self.rough and any(map(is_rough, self.slopes))
        self.linear = not self.rough and not unknowns_in(*self.slopes)

    def named(self, theta: Floats) -> dict[Unknown, float]:
        return dict(zip(self.unknowns, theta.tolist(), strict=True))

    def at(self, units: Units, theta: Floats) -> Floats:
        """By residual and unit."""
        return units.given(self.named(theta)).stacked(self.nodes)

    def slopes_at(self, units: Units, theta: Floats) -> Floats:
        """By unknown, residual and unit."""
        slopes = units.given(self.named(theta)).stacked(self.slopes)
        return slopes.reshape(len(theta), len(self.nodes), units.size)


@dataclass(frozen=True)
class Newton:
    """At one θ: `terms(θ′)` has a row for each unknown, whose sum is the step towards the root.

    Rows of `undetermined` are directions in which the equations do not move.
    """

    terms: Callable[[Floats], Floats]
    undetermined: Sequence[Floats] = ()


def least_squares_map(slopes: Floats, weights: Floats) -> tuple[Floats, list[Floats]]:
    """The matrix that takes residuals to the step of weighted least squares, and its null space.

    It comes from the regressors themselves, whose cross-products would lose half the digits.
    """
    root = np.sqrt(weights)
    weighted = slopes * root
    if not np.isfinite(weighted.sum()):
        raise _no_root()
    lengths = np.sqrt(np.einsum("jn,jn->j", weighted, weighted))
    lengths[lengths == 0] = 1
    units, singular, directions = np.linalg.svd(weighted.T / lengths, full_matrices=False)
    kept = singular > _RANK_TOLERANCE * singular[0]
    if slopes.shape[1] <= max(kept.sum(), len(slopes) - 1):
        raise NoAnswerError(
            f"[model] unknown: {slopes.shape[1]} sampled units are too few for {len(slopes)}"
            " unknowns. Take a larger sample."
        )
    inverse = (directions[kept].T / singular[kept] / lengths[:, None]) @ units.T[kept]
    return -inverse * root, _null_space(directions[~kept], lengths)


def newton_map(jacobian: Floats) -> tuple[Floats, list[Floats]]:
    """The matrix that takes sums of equations to Newton's step, and undetermined directions."""
    if not np.isfinite(jacobian).all():
        raise _no_root()
    across = np.sqrt(abs(jacobian).max(axis=1, initial=1e-300))
    down = abs(jacobian / across[:, None]).max(axis=0)
    down[down == 0] = 1
    across = abs(jacobian / down).max(axis=1, initial=1e-300)
    left, singular, right = np.linalg.svd(jacobian / down / across[:, None])
    kept = singular > 1e-3 * _RANK_TOLERANCE * singular[0]
    inverse = (right[kept].T / singular[kept]) @ left.T[kept]
    return -inverse / down[:, None] / across, _null_space(right[~kept], down)


def _null_space(directions: Floats, lengths: Floats) -> list[Floats]:
    return list(np.where(abs(directions) > _NEGLIGIBLE_ENTRY, directions, 0) / lengths)


def find_root(
    linearise: Callable[[Floats], Newton], start: Floats, residuals: Residuals
) -> tuple[Floats, Newton]:
    """Damped Newton steps. Equations with jumps are solved to within one unit's jump."""
    theta = start
    for iteration in range(_ITERATIONS):
        newton = linearise(theta)
        terms = newton.terms(theta)
        step = terms.sum(axis=1)
        if residuals.linear:
            return theta + step, newton
        errors = np.sqrt(np.einsum("jn,jn->j", terms, terms)) + 1e-9 * abs(theta) + 1e-300
        jumps = residuals.rough or residuals.kinked
        slack = 2 * abs(terms).max(axis=1) if jumps else _SETTLED * errors
        if (abs(step) <= slack).all():
            return theta + step, newton
        distance = np.linalg.norm(step / errors)
        if residuals.kinked and iteration > _FULL_STEPS:
            step = step / (iteration - _FULL_STEPS)  # full steps can hop across the jumps for ever
        for _ in range(4 if residuals.rough else 40):
            if np.linalg.norm(newton.terms(theta + step).sum(axis=1) / errors) < distance:
                break
            step = step / 2
        theta = theta + step
    raise _no_root()


def _no_root() -> NoAnswerError:
    return NoAnswerError(
        "[model]: the estimating equations have no root that could be found on this sample. Take"
        " a larger sample, or give the unknowns better starting values in [parameters]."
    )
