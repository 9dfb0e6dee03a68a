"""The other side of a bound: Cramér and Rao's proof that no regular estimator does better.

Tilt the population's law to (1 + t d) P. If every declared assumption still holds to first order
in t, this is a submodel, and so no regular estimator has an asymptotic variance below

    (the target's rate of change)² ÷ (the information about t in the observed data).

The solver proposes d and nothing else. The assumptions are checked as they are declared, and never
by the solver's projection, so that a fault in that projection shows here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from boundcalc._bounds.solver import Solution
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, ZERO, Node, Unknown, total
from boundcalc._population.backfitting import (
    SWEEPS,
    AdditiveTerm,
    Backfitting,
    reciprocal,
    steps_at,
)
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import NOTHING, expect
from boundcalc._specification.model import KnownLaw, Moment, Restriction
from boundcalc._specification.shape_restrictions import Independence
from boundcalc._specification.specification import Specification
from boundcalc._specification.targets import Target
from boundcalc._specification.unknowns import domain
from boundcalc._types import Array

# A direction whose mean square is this share of the gradient's is rounding error: the bound is 0.
_CANCELLED = 1e-16
# One function for each assumption.
Changes = list[Node]


@dataclass(frozen=True)
class LowerBound:
    """The Cramér–Rao bound `variance` along one tilt, which counts only if `violation` is 0.

    `violation` is the share of the tilt's length that the model forbids, and `assumption` the text
    of the one that it breaks most.
    """

    variance: float
    violation: float
    assumption: str


def lower_bounds(spec: Specification, solution: Solution) -> list[tuple[LowerBound, LowerBound]]:
    """For each target: the lower bound under the design, and that with every unit seen."""
    sweeps = steps_at(solution.grid.resolution.level(SWEEPS))
    model = _LinearisedModel(spec.model.restrictions, spec.model.parameters, sweeps)
    texts = [restriction.text for restriction in spec.model.restrictions]
    targets, influences = solution.representatives.spec.targets, solution.represented

    def along(directions: Sequence[Node], pi: Node) -> list[LowerBound]:
        nodes = [
            _integrals(target, d - expect(d), pi, spec.population.phase1, model)
            for target, d in zip(targets, directions, strict=True)
        ]
        # A family's integrals are worked out for all of its members at once.
        columns = [
            solution.representatives.vector(solution.grid, c) for c in zip(*nodes, strict=True)
        ]
        return [_lower_bound(row, texts) for row in np.column_stack(columns)]

    observed = along([influence.d for influence in influences], solution.operator.observed_pi)
    full = along([influence.full for influence in influences], ONE)
    return list(zip(observed, full, strict=True))


def _integrals(
    target: Target, d: Node, pi: Node, phase1: Given, model: _LinearisedModel
) -> list[Node]:
    """Along d: the target's rate, the information, E[d²], E[gradient²], and each violation."""
    rates, violations = model.follow(d)
    through_unknowns = total(slope * rates[theta] for theta, slope in target.slopes.items())
    # A unit outside the sample shows only the score of its phase-1 values.
    information = expect(pi * d**2) + expect((1 - pi) * expect(d, phase1) ** 2)
    rate = expect(target.influence * d) + through_unknowns
    return [rate, information, expect(d**2), expect(target.influence**2), *violations]


def _lower_bound(integrals: Array, assumptions: Sequence[str]) -> LowerBound:
    rate, information, length, scale, *violations = integrals.tolist()
    if information <= 0 or length <= _CANCELLED * scale:
        return LowerBound(0.0, 0.0, "")
    worst = assumptions[int(np.argmax(violations))] if violations else ""
    return LowerBound(rate**2 / information, (max(sum(violations), 0) / length) ** 0.5, worst)


def _change(restriction: Restriction, d: Node, terms: int) -> Node:
    """The rate at which the tilt breaks an assumption, while the unknowns stand still.

    `terms` is the length of a series, for an independence whose error needs one.
    """
    if isinstance(restriction, Moment):
        return expect(restriction.residual * d, restriction.given)
    if isinstance(restriction, KnownLaw):
        return expect(d, restriction.given) - expect(d, restriction.whole)
    if isinstance(restriction, Independence):
        return -restriction.forbidden_part(d, ONE, terms)
    return -restriction.forbidden_part(d)


def _slopes(restriction: Restriction) -> Mapping[Unknown, Node]:
    """The rate at which each unknown moves an assumption, on the scale of `_change`."""
    return restriction.slopes if isinstance(restriction, Moment) else restriction.scores


def _weight(restriction: Restriction) -> Node:
    """What makes the mean square of `_change` at most that of the tilt, in any units."""
    if not isinstance(restriction, Moment):
        return ONE
    variance = expect(restriction.residual**2, restriction.given)
    return reciprocal(variance, variance)


def _weighted_inner(weight: Node, a: Node, b: Node, given: Given) -> Node:
    return expect(weight * a * b, given)


@dataclass(frozen=True)
class _Move:
    """How the assumptions change when the parameters move at the rates in `parameters`.

    It may be multiplied by any function of `given`. `weight` is 1 ÷ its squared length.
    """

    changes: Changes
    parameters: Mapping[Unknown, Node]
    given: Given
    weight: Node


class _LinearisedModel:
    """Least squares for the change in the unknowns that best keeps the assumptions under a tilt.

    It is Gram–Schmidt on the ways that the unknowns move them, functions of more arguments first.
    Functions whose arguments do not nest are fitted together, in `sweeps` steps of backfitting.
    """

    def __init__(
        self, restrictions: Sequence[Restriction], parameters: Sequence[Unknown], sweeps: int
    ) -> None:
        self._restrictions, self._parameters, self._sweeps = restrictions, parameters, sweeps
        self._weights = [_weight(restriction) for restriction in restrictions]
        self._function_moves: list[_Move] = []
        self._parameter_moves: list[_Move] = []
        self._additive: dict[int, Backfitting] = {}
        domains = {g: domain(g) for r in restrictions for g in _slopes(r) if g.args}
        pending = sorted(domains, key=lambda g: -sum(map(domains[g].includes, domains.values())))
        while pending and all(domains[pending[0]].includes(domains[g]) for g in pending):
            function = pending.pop(0)
            self._function_moves.append(self._move(function, domains[function]))
        self._fit_together([self._move(function, domains[function]) for function in pending])
        for theta in parameters:
            self._parameter_moves.append(self._move(theta, NOTHING))

    def follow(self, d: Node) -> tuple[Mapping[Unknown, Node], list[Node]]:
        """The parameters' rates along d, and the mean square that is left of each assumption."""
        changes = [_change(restriction, d, self._sweeps) for restriction in self._restrictions]
        left, rates = self._residual(changes, dict.fromkeys(self._parameters, ZERO))
        return rates, [expect(w * part**2) for w, part in zip(self._weights, left, strict=True)]

    def _inner(self, a: Changes, b: Changes, given: Given) -> Node:
        return total(expect(w * x * y, given) for w, x, y in zip(self._weights, a, b, strict=True))

    def _move(self, unknown: Unknown, given: Given) -> _Move:
        slopes = [_slopes(restriction).get(unknown, ZERO) for restriction in self._restrictions]
        unit = {theta: ONE if theta is unknown else ZERO for theta in self._parameters}
        left, rates = self._residual(slopes, unit)
        weight = reciprocal(self._inner(left, left, given), self._inner(slopes, slopes, given))
        return _Move(left, rates, given, weight)

    def _fit_together(self, moves: Sequence[_Move]) -> None:
        terms: dict[int, list[AdditiveTerm]] = {}
        for move in moves:
            moved = [k for k, change in enumerate(move.changes) if change is not ZERO]
            if len(moved) > 1:
                raise NoAnswerError("several assumptions share functions that do not nest.")
            for k in moved:
                terms.setdefault(k, []).append(
                    AdditiveTerm(move.changes[k], move.given, move.changes[k])
                )
        for k, group in terms.items():
            self._additive[k] = Backfitting(group, partial(_weighted_inner, self._weights[k]))

    def _residual(
        self, changes: Changes, rates: Mapping[Unknown, Node]
    ) -> tuple[Changes, Mapping[Unknown, Node]]:
        """What the unknowns met so far cannot undo of `changes`, and the parameters' rates then."""
        for move in self._function_moves:
            changes, rates = self._less(move, changes, rates)
        changes = list(changes)
        for k, backfitting in self._additive.items():
            changes[k] -= backfitting.projection(changes[k], self._sweeps)
        # A second pass removes what rounding left where the parameters are nearly collinear.
        for move in 2 * self._parameter_moves:
            changes, rates = self._less(move, changes, rates)
        return changes, rates

    def _less(
        self, move: _Move, changes: Changes, rates: Mapping[Unknown, Node]
    ) -> tuple[Changes, Mapping[Unknown, Node]]:
        share = self._inner(changes, move.changes, move.given) * move.weight
        return (
            [a - share * b for a, b in zip(changes, move.changes, strict=True)],
            {theta: rate - share * move.parameters[theta] for theta, rate in rates.items()},
        )
