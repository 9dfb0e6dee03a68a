"""Is the population true to an assumption of independence or symmetry, and is the model regular?"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.graph import ZERO, Node, call, total
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._population.integrals import At
from boundcalc._population.variables import Variable, ancestry
from boundcalc._quadrature.evaluator import DivergenceError
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Quadrature, Reading
from boundcalc._specification.shape_restrictions import Independence, ShapeRestriction
from boundcalc._specification.validation import Validator

_BREACH = 1e-8  # a difference between two probabilities that is rounding error
_ACCURACY = 1e-7
_DRAWS = 512  # enough to place a law and to say how wide it is
# Thresholds in quartile ranges from the median. They are uneven, so that no symmetry of a law
# hides a breach from all of them.
_THRESHOLDS = (Fraction(-9, 10), Fraction(1, 7), Fraction(13, 10))


def check_shape(restriction: ShapeRestriction, validator: Validator, fitted: bool) -> None:
    """Refuse a population that breaks the assumption. `fitted`: its unknowns were solved for."""
    if not _holds_as_declared(restriction):
        gaps = _gaps(restriction, validator.grid)
        squares = [expect(gap**2) for gap in gaps if gap is not ZERO]
        if breach := _largest_root(squares, validator.population.quadrature):
            raise InputError(_breach_message(restriction, breach, fitted))
    _check_regular(restriction, validator)


def _breach_message(restriction: ShapeRestriction, breach: float, fitted: bool) -> str:
    differing = "The two tails' probabilities"
    if isinstance(restriction, Independence):
        differing = "Probabilities for one side, with and without the other side given,"
    return (
        f"[model] assume: the population breaks the assumption {restriction.text}. {differing}"
        f" differ by about {breach:.2g} (root mean square)"
        f"{', at the best values found for its unknowns' * fitted}. Change the population or the"
        " assumption."
    )


def _holds_as_declared(restriction: ShapeRestriction) -> bool:
    """Whether one side is declared by a law given V alone, and nothing else descends from it."""
    if not isinstance(restriction, Independence) or restriction.term:
        return False
    given, first, second = restriction.given, restriction.first, restriction.second
    assert isinstance(first, Given)
    for side, other in ((first, second), (second, first)):
        added = frozenset(v for n in side.nodes if not given.fixes(n) for v in n.variables)
        upstream = ancestry(v for node in other.nodes for v in node.variables)
        jointly = Given(given.variables | added, given.labels)
        laws = [arg for variable in added for arg in variable.law.args]
        if added.isdisjoint(upstream) and all(map(jointly.fixes, laws)):
            return True
    return False


def _gaps(restriction: ShapeRestriction, grid: Grid) -> list[Node]:
    """Differences between probabilities, which are all 0 if the assumption holds."""
    given, outcomes = restriction.given, restriction.outcomes
    places = [_median_and_range(node, grid) for node in outcomes]
    if isinstance(restriction, Independence):
        # Several outcomes enter through one sum, with weights in no simple ratio.
        z = total(
            (node - median) / (width * math.sqrt(1 + 0.7 * k))
            for k, (node, (median, width)) in enumerate(zip(outcomes, places, strict=True))
        )
        events = [_step(z, threshold) for threshold in _THRESHOLDS]
        return [expect(event, restriction.second) - expect(event, given) for event in events]
    z = outcomes[0] / places[0][1]
    return [expect(_step(z, abs(k)) - _step(-z, abs(k)), given) for k in _THRESHOLDS]


def _step(z: Node, threshold: Fraction) -> Node:
    """A smooth 1{z > threshold}. Unlike the sharp one, its mean feels every part of a law."""
    return call("expit", call("asinh", z - threshold))


def _median_and_range(node: Node, grid: Grid) -> tuple[float, float]:
    """The median and the quartile range, roughly."""
    points = grid.draw(ancestry(node.variables), _DRAWS, np.random.default_rng(0))
    low, median, high = np.quantile(grid.at([node], points)[0], [0.25, 0.5, 0.75])
    if not np.isfinite([low, high]).all():
        raise InputError("[model] assume: an expression in it is undefined for some units.")
    return float(median), float(high - low) or 1.0


def _largest_root(squares: Sequence[Node], quadrature: Quadrature) -> float:
    """The largest root of some mean squares, or 0 if it cannot be told from 0."""

    def read(grid: Grid) -> Reading[None]:
        return Reading(np.sqrt(abs(grid.values(squares))), 1.0, None)

    converged = quadrature.converge(read, _ACCURACY)
    largest = float(converged.values.max(initial=0))
    return largest if largest > max(_BREACH, 3 * converged.error) else 0.0


def _check_regular(restriction: ShapeRestriction, validator: Validator) -> None:
    """An unknown that moves an edge where there is mass can be estimated faster than at √N."""
    term, quadrature = restriction.term, validator.population.quadrature
    for theta, rate in restriction.rates.items():
        assert term
        try:
            flows = [_flow(term.pivot, term.velocity(rate), edge) for edge in _edges(term.pivot)]
            is_regular = not any(validator.grid.values([expect(flow**2) for flow in flows]))
            if is_regular:
                quadrature.number(expect(restriction.tilts[theta] ** 2), 1e-2)
        except DivergenceError:
            is_regular = False
        if not is_regular:
            raise NoAnswerError(
                f"[model] unknown: {theta.name} moves an edge of the law of {term.pivot.name}, or"
                f" has infinite Fisher information, so {restriction.text} is not regular and has"
                " no such bound. Make it known, or use a density that falls smoothly to 0."
            )


def _edges(variable: Variable) -> list[Node]:
    return [edge for edge in variable.law.support if edge]


def _flow(variable: Variable, velocity: Node, edge: Node) -> Node:
    """The probability that crosses an edge for each unit of the unknown; 0 at an infinite one."""
    flow = At.throughout(velocity, variable, edge) * call("exp", variable.law.log_density(edge))
    return call("where", call("lt", call("abs", edge), np.finfo(float).max), flow, 0)
