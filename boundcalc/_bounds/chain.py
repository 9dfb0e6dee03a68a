"""Restrictions whose conditions nest, so that Gram–Schmidt projects on them in closed form.

The directions that E[r | V] = 0 forbids are r × a(V). Multiplying by a(V) passes through every
expectation that is given V or more, which is what lets each step be taken once.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from boundcalc._bounds.metric import Metric
from boundcalc._errors import NoAnswerError
from boundcalc._language.functions import pivot
from boundcalc._language.graph import ZERO, Node, Unknown, call, total
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._population.variables import Variable, ancestry
from boundcalc._specification.model import KnownLaw, Moment, Restriction
from boundcalc._specification.unknowns import domain

Ratio = tuple[Node, Node]  # a mean square that must vanish, and one to compare it with


@dataclass(frozen=True)
class Multiples:
    """The functions `residual` × a(given). An unknown function gives some back: `sign` is −1."""

    residual: Node
    given: Given
    weight: Node
    sign: int = 1


Step = Multiples | KnownLaw


@dataclass(frozen=True)
class Chain:
    """`scores` lie among the forbidden directions, and move one unknown each at unit rate."""

    metric: Metric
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
        share = self.metric.inner(f, step.residual, step.given) * step.weight
        return step.sign * step.residual * share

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
        scores = {theta: self.metric.m(score) for theta, score in restriction.scores.items()}
        return chain._plus((restriction,), scores)

    def _with_moment(self, moment: Moment) -> Chain | None:
        r, given, inner = moment.residual, moment.given, self.metric.inner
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
        chain = self
        for function in sorted(
            domains, key=lambda g: -sum(map(domains[g].includes, domains.values()))
        ):
            if coming is None or not coming.includes(domains[function]):
                chain = chain._without(function, domains[function])
        return chain

    def _without(self, function: Unknown, given: Given) -> Chain:
        score, gross, inner = self.scores[function], self.gross[function], self.metric.inner
        weight = pivot(inner(score, score, given), inner(gross, gross, given))
        step = Multiples(score, given, weight, -1)
        for other in self.steps:
            crossing = not other.given.includes(given)
            if crossing and not self._orthogonal(other, step):
                raise entangled()
        scores = {k: s + self._part(step, s) for k, s in self.scores.items() if k is not function}
        return replace(
            self, steps=(*self.steps, step), scores=scores, closed=self.closed | {function}
        )

    def _orthogonal(self, a: Step, b: Step) -> bool:
        """Whether algebra alone shows it. Where it does not, the answer is slower but as right."""
        if isinstance(a, Multiples) and isinstance(b, Multiples):
            return self.metric.inner(a.residual, b.residual, a.given | b.given) is ZERO
        for law, other in ((a, b), (b, a)):
            if not isinstance(law, KnownLaw):
                continue
            if isinstance(other, Multiples):
                if expect(other.residual, other.given | law.whole) is ZERO:
                    return True
                nodes = (other.residual, *other.given.nodes)
            else:
                nodes = other.whole.nodes
            involved = ancestry(v for node in (*nodes, *law.given.nodes) for v in node.variables)
            outcome = law.outcome
            own = isinstance(outcome, Variable) and outcome.parents <= law.given.variables
            if own and outcome not in involved:
                return True
        return False


def entangled() -> NoAnswerError:
    return NoAnswerError(
        "[model] An unknown function is shared by assumptions whose conditions do not nest, which"
        " is out of reach. Give those assumptions the same conditions."
    )
