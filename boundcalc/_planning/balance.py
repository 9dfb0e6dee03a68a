"""π* for the coefficient of a regression that also holds an unknown function g(W).

Let z be a unit's regressor, and γ(W) its mean weighted by π and by precision. Var(d|X) exceeds its
price where z is further than some reach from γ, and there π is its ceiling. When W leaves few
levels open, γ comes to rest at the very reach of one of them, whose π then keeps the balance.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq

from boundcalc._bounds.solver import Solution as Bound
from boundcalc._bounds.solver import Solver
from boundcalc._errors import NoAnswerError
from boundcalc._language.functions import clip, less, where
from boundcalc._language.graph import (
    HALF,
    ZERO,
    Node,
    Operand,
    Unknown,
    call,
    product,
    substitute,
    total,
)
from boundcalc._planning.feasible import least_scale
from boundcalc._planning.neyman import Array
from boundcalc._planning.problem import Goal
from boundcalc._planning.rule import Rule
from boundcalc._population.expectation import expect
from boundcalc._population.variables import in_order
from boundcalc._specification.model import Moment
from boundcalc._specification.specification import Specification
from boundcalc._specification.unknowns import domain

_MOST_LEVELS = 4
_TIE = 1e-10  # prices this close are on either side of a tie
_SCALE, _SHARE = Unknown.of("`reach`"), Unknown.of("`share`")


@dataclass(frozen=True)
class _Level:
    """`member` is 1 for its units. The others are functions of W."""

    member: Node
    weight: Node
    z: Node
    reach: Node
    floor: Node
    ceiling: Node

    def pull(self, centre: Node, scale: Operand) -> Node:
        far = less(scale * self.reach, call("abs", self.z - centre))
        return where(far, self.ceiling, self.floor) * self.weight * (self.z - centre)


def balanced(spec: Specification, rule: Rule, goal: Goal) -> tuple[Bound, Array] | None:
    """The bounds under π* and its multiplier, or None for another kind of problem."""
    if goal.constrained.size != 1 or goal.phase1_cost or len(spec.targets) > 1:
        return None
    at = 0 if goal.limits is not None else int(goal.constrained[0])
    cost, target = rule.budgets[at].cost, spec.targets[0]
    if cost is None or target.influence is not ZERO or len(target.slopes) != 1:
        return None
    if not (levels := _levels(spec, rule, cost)):
        return None
    quadrature = spec.population.quadrature

    def usage(pi: Node, leaf: Unknown) -> Callable[[float], float]:
        """What is used of the limit, as a share of it."""
        solver = Solver(spec, pi)

        @cache
        def share(value: float) -> float:
            if goal.limits is not None:
                return float(solver.solve({leaf: value}).sigma_sp[0, 0] / goal.limits[0])
            spent = quadrature.number(expect(cost * substitute(pi, {leaf: ZERO + value})), 1e-11)
            return spent / float(goal.budgets[at])

        return share

    # A longer reach takes fewer units.
    used, sign = usage(_pi(levels, _SCALE), _SCALE), 1 if goal.limits is None else -1
    spread = total(own.member * own.z for own in levels)
    start = quadrature.number(expect(total(o.member * (spread / o.reach) ** 2 for o in levels)))
    ends = 1e-6 * start**0.5, 1e3 * start**0.5
    scale = least_scale(lambda t: used(t) ** sign, start**0.5 / 2, ends, _TIE / 100)
    pi = _pi(levels, scale)
    if abs(used(scale) - 1) > 10 * _TIE:
        more, fewer = (_pi(levels, scale * (1 + side * _TIE)) for side in (-1, 1))
        mixed = usage(_SHARE * more + (1 - _SHARE) * fewer, _SHARE)
        if (mixed(0.0) - 1) * (mixed(1.0) - 1) > 0:
            raise NoAnswerError("no price meets the limit.")
        share = brentq(lambda t: mixed(t) - 1, 0, 1, xtol=1e-14)
        pi = clip(share * more + (1 - share) * fewer, rule.floor, rule.ceiling)
    bound = Solver(spec, pi).solve()
    spent = bound.grid.values([expect(budget.use(pi)) for budget in rule.budgets])
    prices = goal.prices(bound.sigma_sp, spent, np.ones(1))
    (slope,) = target.slopes.values()
    coefficient = bound.sigma_sp[0, 0] / bound.grid.value(slope)
    ratio = prices.variance[0, 0] * (coefficient * scale) ** 2 / prices.resources[at]
    return bound, np.array([ratio**sign])


def _levels(spec: Specification, rule: Rule, cost: Node) -> list[_Level]:
    phase1, (moment, *others) = spec.population.phase1, spec.model.restrictions
    if others or not isinstance(moment, Moment) or not moment.given.includes(phase1):
        return []
    unknowns = sorted(moment.slopes, key=lambda theta: bool(theta.args))
    if [bool(theta.args) for theta in unknowns] != [False, True]:
        return []
    if unknowns[0] not in spec.targets[0].slopes:
        return []
    (x, t), within = (moment.slopes[theta] for theta in unknowns), domain(unknowns[1])
    free = in_order(phase1.variables - within.variables)
    keys = list(itertools.product(*[[value for value, _ in v.law.levels] for v in free]))
    if within.labels or not 1 < len(keys) <= _MOST_LEVELS:
        return []
    precision = t**2 / expect(moment.residual**2, moment.given)
    nodes = precision, x / t, (cost / precision) ** HALF, rule.floor, rule.ceiling
    found = []
    for key in keys:
        own = [substitute(node, dict(zip(free, key, strict=True))) for node in nodes]
        if not all(map(within.fixes, own)):
            return []
        member = product(call("eq", v, value) for v, value in zip(free, key, strict=True))
        found.append(_Level(member, own[0] * expect(member, within), *own[1:]))
    return found


def _pi(levels: list[_Level], scale: Operand) -> Node:
    """Each level's π is what would balance the others, were γ at its reach on either side."""
    pieces = []
    for own in levels:
        reach, others = scale * own.reach, [level for level in levels if level is not own]
        up, down = (total(o.pull(own.z + side * reach, scale) for o in others) for side in (1, -1))
        needed = call("max", up, -down) / (own.weight * reach)
        pieces.append(own.member * clip(needed, own.floor, own.ceiling))
    return total(pieces)
