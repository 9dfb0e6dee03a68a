"""What a design does to a function: M a = π a + (1 − π) E[a | X], and its inverse."""

from dataclasses import dataclass

from boundcalc._language.graph import ONE, Node
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import NOTHING, expect


@dataclass(frozen=True)
class DesignOperator:
    """⟨a, b⟩ = E[a M⁻¹b], the covariance of the two observed-data influence functions that the
    full-data gradients a and b lead to. The default, π = 1, is that of the full data."""

    phase1: Given = NOTHING
    pi: Node = ONE

    def m(self, a: Node) -> Node:
        return self._scaled(a, self.pi)

    def m_inverse(self, a: Node) -> Node:
        return self._scaled(a, 1 / self.pi)

    def _scaled(self, a: Node, factor: Node) -> Node:
        if factor is ONE:
            return a
        between = expect(a, self.phase1)
        return between + factor * (a - between)

    def inner(self, a: Node, b: Node, given: Given = NOTHING) -> Node:
        return expect(a * self.m_inverse(b), given)

    def observed(self, a: Node, delta: Node) -> Node:
        """The augmented weighted form of a gradient; `delta` is 1 for a sampled unit."""
        return self._scaled(a, delta / self.pi)
