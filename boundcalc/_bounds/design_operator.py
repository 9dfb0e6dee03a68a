"""The design operator M a = p a + (1 − p) E[a | X], where p = π × response, and its inverse."""

from dataclasses import dataclass

from boundcalc._language.graph import ONE, ZERO, Node
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import NOTHING, covariance, expect


@dataclass(frozen=True)
class DesignOperator:
    """M for selection with probability `pi`, and then response with probability `response`.

    M leaves E[a | X] alone and multiplies the rest of a by p. The default, p = 1, is the identity:
    the operator of the full data.
    """

    phase1: Given = NOTHING
    pi: Node = ONE
    response: Node = ONE

    @property
    def observed_pi(self) -> Node:
        """p: the probability that a unit's phase-2 variables are seen."""
        return self.pi * self.response

    def m(self, a: Node) -> Node:
        return self._scaled(a, self.observed_pi)

    def m_inverse(self, a: Node) -> Node:
        return self._scaled(a, 1 / self.observed_pi)

    def _scaled(self, a: Node, factor: Node) -> Node:
        if factor is ONE:
            return a
        between = expect(a, self.phase1)
        return between + factor * (a - between)

    def inner(self, a: Node, b: Node, given: Given = NOTHING) -> Node:
        """E[a M⁻¹b | given]: the covariance of the observed-data forms of gradients a and b."""
        return expect(a * self.m_inverse(b), given)

    def split(self, a: Node, b: Node) -> tuple[Node, Node]:
        """E[a | X] E[b | X] and Cov(a, b | X).

        E[a M b | X] is the first plus p × the second, and E[a M⁻¹b | X] has 1/p for p.
        """
        return expect(a, self.phase1) * expect(b, self.phase1), covariance(a, b, self.phase1)

    def covariance_parts(self, a: Node, b: Node) -> tuple[Node, Node]:
        """E[a M⁻¹b] for a and b of mean 0, as Cov(E[a | X], E[b | X]) and E[Cov(a, b | X)/p]."""
        if not self.phase1.nodes:
            return ZERO, expect(a * b / self.observed_pi)
        between, within = self.split(a, b)
        return expect(between), expect(within / self.observed_pi)

    def observed(self, a: Node, delta: Node) -> Node:
        """E[a | X] + (δ/p)(a − E[a | X]), where δ is 1 for a unit that is seen."""
        return self._scaled(a, delta / self.observed_pi)
