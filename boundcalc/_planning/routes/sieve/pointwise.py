"""A basis function that is fitted to the problem: one coefficient, solved for value by value.

Where a few groups tie, as the arms of a binary treatment do, π magnifies any error in the unknown
function that balances them, and that function has kinks along curves which no short series follows.
But given the multipliers and the constant coefficients, its value at each point is the root of one
monotone equation. The sieve of the next stage includes that root.
"""

from __future__ import annotations

from collections.abc import Callable

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._language.graph import HALF, ZERO, Node, Unknown
from boundcalc._planning.routes.sieve.expansion import Direction
from boundcalc._planning.routes.sieve.saddle import Saddle, SaddleFamily
from boundcalc._population.expectation import NOTHING, expect
from boundcalc._population.integrals import Root
from boundcalc._population.variables import Variable

_VALUE = Unknown.of("`coefficient`")


def pointwise_family(saddle: Saddle, variables: frozenset[Variable]) -> SaddleFamily | None:
    """The one family with a function for its coefficient, if that root is both cheap and needed.

    It is cheap if the rest of `variables` have listed levels. Along a single variable it is not
    needed, since knots find the kinks.
    """
    families = [family for family in saddle.families if family.given != NOTHING]
    if len(families) != 1:
        return None
    (family,), given = families, families[0].given
    is_cheap = all(v.law.levels for v in variables - given.variables) and not given.labels
    is_needed = sum(1 + v.is_frame for v in given.variables if not v.law.levels) > 1
    is_score = family.unknown is not None and family.function is not ZERO
    return family if is_score and is_cheap and is_needed and saddle.phase1.includes(given) else None


def pointwise_coefficient(
    saddle: Saddle,
    family: SaddleFamily,
    direction: Direction,
    observed: Callable[[Direction], Node],
) -> Node:
    """The family's coefficient at which the saddle is stationary at each value of its conditions,
    when the probability `observed` responds to it and the rest of `direction` stays."""
    unit = expect(family.function**2, family.given) ** -HALF
    trial = Direction(
        direction.coefficients | {family: unit * _VALUE},
        direction.parts | {family: unit * _VALUE * family.function},
    )
    residual = trial.residual(family, DesignOperator(saddle.phase1, observed(trial)))
    return unit * Root.of(expect(residual, family.given), _VALUE)
