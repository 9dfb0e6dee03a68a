"""Restrictions whose conditions nest, so that Gram–Schmidt projects on them in closed form.

The directions that E[r | V] = 0 forbids are r × a(V). Multiplying by a(V) passes through every
expectation that is given V or more, which is what lets each step be taken once.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._errors import NoAnswerError
from boundcalc._language.functions import pivot
from boundcalc._language.graph import ONE, ZERO, Node, Unknown, call, total
from boundcalc._population.backfitting import AdditiveTerm, Backfitting, reciprocal, shared
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._population.variables import Variable, ancestry
from boundcalc._specification.model import KnownLaw, Moment, Restriction
from boundcalc._specification.shape_restrictions import Independence, ShapeRestriction, Symmetry
from boundcalc._specification.unknowns import domain

Ratio = tuple[Node, Node]  # a mean square that must vanish, and one to compare it with


@dataclass(frozen=True)
class Multiples:
    """The functions `residual` × a(given). An unknown function gives some back: `sign` is −1."""

    residual: Node
    given: Given
    weight: Node
    sign: int = 1


@dataclass(frozen=True)
class Sums:
    """What functions whose arguments do not nest give back together: sums of their `members`."""

    members: tuple[Multiples, ...]
    backfitting: Backfitting

    @property
    def given(self) -> Given:
        return shared([member.given for member in self.members])

    @property
    def residual(self) -> Node:
        return total(member.residual**2 for member in self.members)


Step = Multiples | Sums | KnownLaw | ShapeRestriction


@dataclass(frozen=True)
class Chain:
    """Mutually orthogonal `steps`, whose projections add up to that on the forbidden directions.

    `scores` lie among those directions, and move one unknown each at unit rate. `closed` holds the
    unknown functions whose directions have been given back.
    """

    operator: DesignOperator
    sweeps: int = 0  # of backfitting, or the terms of a series
    steps: tuple[Step, ...] = ()
    scores: Mapping[Unknown, Node] = field(default_factory=dict)
    gross: Mapping[Unknown, Node] = field(default_factory=dict)  # before functions took a share
    closed: frozenset[Unknown] = frozenset()
    conflicts: tuple[Ratio, ...] = ()

    def part(self, f: Node) -> Node:
        """The projection of f on the forbidden directions."""
        return total(self._part(step, f) for step in self.steps)

    def _part(self, step: Step, f: Node) -> Node:
        if isinstance(step, KnownLaw):
            return expect(f, step.whole) - expect(f, step.given)
        if isinstance(step, Independence):
            if facing := self._weighted(step):
                return facing.forbidden_part(f, self.operator.observed_pi, self.sweeps)
            return step.forbidden_part(f, ONE, self.sweeps)
        if isinstance(step, ShapeRestriction):
            return step.forbidden_part(f)
        if isinstance(step, Sums):
            return -step.backfitting.projection(f, self.sweeps)
        share = self.operator.inner(f, step.residual, step.given) * step.weight
        return step.sign * step.residual * share

    def _weighted(self, step: Independence) -> Independence | None:
        """`step` with phase 1 on its second side, if its projection depends on the design."""
        operator = self.operator
        if operator.observed_pi is ONE or step.commutes_with(operator.phase1):
            return None
        return step.facing(operator.phase1)

    def _ignored(self, step: ShapeRestriction) -> list[Given]:
        """Sets of variables whose functions are all orthogonal to what `step` forbids."""
        if not isinstance(step, Independence):
            return [step.given]
        if facing := self._weighted(step):
            return [facing.second]
        return [side for side in (step.first, step.second) if isinstance(side, Given)]

    def extended(self, restriction: Restriction) -> Chain | None:
        """None if the restriction neither nests with the earlier ones nor is orthogonal to them."""
        chain = self.finished(restriction.given)
        if isinstance(restriction, Moment):
            return chain._with_moment(restriction)
        for step in chain.steps:
            if not step.given.includes(restriction.whole) and not self._orthogonal(
                step, restriction
            ):
                return None
        scores = {theta: self.operator.m(score) for theta, score in restriction.scores.items()}
        if isinstance(restriction, Independence) and (facing := self._weighted(restriction)):
            # Here M s = π s is not among the forbidden directions, so it is projected back.
            pi = self.operator.observed_pi
            scores = {k: facing.less_margin(pi * s, pi) for k, s in restriction.scores.items()}
        return chain._plus((restriction,), scores)

    def _with_moment(self, moment: Moment) -> Chain | None:
        """Add the multiples of u, the moment's residual less its projection on the finer steps."""
        r, given, inner = moment.residual, moment.given, self.operator.inner
        nested = [step for step in self.steps if step.given.includes(given)]
        u = r - total(self._part(step, r) for step in nested)
        step = Multiples(u, given, pivot(inner(u, u, given), inner(r, r, given)))
        if not all(self._orthogonal(other, step) for other in self.steps if other not in nested):
            return None
        scores, conflicts = {}, []
        for theta in dict.fromkeys([*moment.slopes, *self.scores]):
            slope = moment.slopes.get(theta, ZERO)
            implied = inner(r, self.scores.get(theta, ZERO), given)
            scores[theta] = -u * (slope + implied) * step.weight
            if u is not r:
                lost = call("eq", step.weight, 0) * (slope + implied) ** 2
                conflicts.append((expect(lost), expect(slope**2 + implied**2)))
        return replace(self._plus((step,), scores), conflicts=(*self.conflicts, *conflicts))

    def _plus(self, steps: tuple[Step, ...], scores: Mapping[Unknown, Node]) -> Chain:
        def added(old: Mapping[Unknown, Node]) -> dict[Unknown, Node]:
            return {**old, **{theta: old.get(theta, ZERO) + s for theta, s in scores.items()}}

        if self.closed.intersection(scores):
            raise entangled()
        return replace(
            self, steps=(*self.steps, *steps), scores=added(self.scores), gross=added(self.gross)
        )

    def finished(self, coming: Given | None = None) -> Chain:
        """Give back the directions of each unknown function that `coming` does not fix."""
        domains = {theta: domain(theta) for theta in self.scores if theta.args}
        ordered = sorted(domains, key=lambda g: -sum(map(domains[g].includes, domains.values())))
        chain = self
        for function in ordered:
            if function in chain.scores and not (coming and coming.includes(domains[function])):
                chain = chain._without(function, [g for g in ordered if g in chain.scores])
        return chain

    def _without(self, function: Unknown, remaining: list[Unknown]) -> Chain:
        """`function` goes alone if the remaining ones nest in it. Otherwise they go with it."""
        returned = self._returned(function, self.scores[function])
        others = [self._returned(g, self.scores[g]) for g in remaining]
        alone = all(
            returned.given.includes(o.given) or self._orthogonal(returned, o) for o in others
        )
        for member in [returned] if alone else others:
            for other in self.steps:
                crossing = not other.given.includes(member.given)
                if crossing and not self._orthogonal(other, member):
                    raise entangled()
        step, gone = (returned, [function]) if alone else (self._sums(remaining), remaining)
        scores = {k: s + self._part(step, s) for k, s in self.scores.items() if k not in gone}
        return replace(
            self, steps=(*self.steps, step), scores=scores, closed=self.closed.union(gone)
        )

    def _returned(self, function: Unknown, score: Node) -> Multiples:
        given, gross, inner = domain(function), self.gross[function], self.operator.inner
        weight = reciprocal(inner(score, score, given), inner(gross, gross, given))
        return Multiples(score, given, weight, -1)

    def _sums(self, functions: list[Unknown]) -> Sums:
        """Those that do nest are made orthogonal first, which leaves less to iterate on."""
        members: list[Multiples] = []
        terms = []
        for function in functions:
            score, given = self.scores[function], domain(function)
            for finer in members:
                score += self._part(finer, score) if finer.given.includes(given) else ZERO
            members.append(self._returned(function, score))
            terms.append(AdditiveTerm(score, given, self.gross[function]))
        return Sums(tuple(members), Backfitting(terms, self.operator.inner))

    def _orthogonal(self, a: Step, b: Step) -> bool:
        """Whether algebra alone shows it. Where it does not, the answer is slower but as right."""
        if isinstance(a, Sums):
            return all(self._orthogonal(member, b) for member in a.members)
        if isinstance(b, Sums):
            return self._orthogonal(b, a)
        if isinstance(a, Multiples) and isinstance(b, Multiples):
            return self.operator.inner(a.residual, b.residual, a.given | b.given) is ZERO
        for shape, other in ((a, b), (b, a)):
            if isinstance(shape, Symmetry) and shape.independence is other:
                return True  # it forbids functions of the error alone
            if isinstance(shape, ShapeRestriction):
                nodes = _arguments(other)
                if any(all(map(side.fixes, nodes)) for side in self._ignored(shape)):
                    return True
        for law, other in ((a, b), (b, a)):
            if not isinstance(law, KnownLaw):
                continue
            if (
                isinstance(other, Multiples)
                and expect(other.residual, other.given | law.whole) is ZERO
            ):
                return True
            nodes = _arguments(other)
            involved = ancestry(v for node in (*nodes, *law.given.nodes) for v in node.variables)
            outcome = law.outcome
            is_declared = isinstance(outcome, Variable) and outcome.parents <= law.given.variables
            if is_declared and outcome not in involved:
                return True
        return False


def _arguments(step: Multiples | KnownLaw | ShapeRestriction) -> tuple[Node, ...]:
    """What the directions of a step are functions of."""
    return (step.residual, *step.given.nodes) if isinstance(step, Multiples) else step.whole.nodes


def entangled() -> NoAnswerError:
    """The refusal of an unknown function that no one chain can give back."""
    return NoAnswerError(
        "[model] An unknown function is shared by assumptions whose conditions do not nest, which"
        " is out of reach. Give those assumptions the same conditions."
    )
