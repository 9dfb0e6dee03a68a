"""Means over pairs of units, as in the Gini index and the AUC, at the cost of a sort."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundcalc._language.copies import swapped, units_of
from boundcalc._language.graph import Node, Unknown
from boundcalc._quadrature.pair_sums import PairTerm, SortedSums, pair_terms
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.units import Units


@dataclass(frozen=True)
class Kernel:
    """h(L, L′), as terms that sum over the second unit; and the same for h(L′, L).

    The weighted mean of h over all pairs, θ, has the influence function g − 2θ, where
    g(l) = E[h(l, L′)] + E[h(L′, l)].
    """

    forward: tuple[PairTerm, ...]
    backward: tuple[PairTerm, ...]

    @classmethod
    def of(cls, h: Node) -> Kernel | None:
        """None if h has more than two units, or cannot be summed by sorting."""
        if not units_of(h) <= {0, 1}:
            return None
        both = []
        for kernel in (h, swapped(h, 0, 1)):
            second = {variable for variable in kernel.variables if variable.unit}
            estimates = {leaf for leaf in kernel.free if isinstance(leaf, Unknown)}
            if (terms := pair_terms(kernel, frozenset(second | estimates))) is None:
                return None
            both.append(tuple(terms))
        return cls(*both)

    @property
    def parts(self) -> list[Node]:
        """The functions of one unit that h is made of."""
        nodes = [node for term in self.forward for node in (term.outer, _as_first(term.inner))]
        steps = [step for term in self.forward for step in term.steps]
        return nodes + [node for step in steps for node in (step.threshold, _as_first(step.key))]

    def margins(self, units: Units, weights: Floats | None, inside: np.ndarray) -> Floats:
        """E[h(l, L′)] and E[h(L′, l)] for each unit l, where h is 0 unless both are `inside`."""
        shares = np.ones(units.size) if weights is None else weights
        shares = shares[inside] / shares.sum()
        margins = np.zeros((2, units.size))
        for margin, terms in zip(margins, (self.forward, self.backward), strict=True):
            margin[inside] = _summed(terms, units, shares, inside)
        return margins


def _summed(terms: Sequence[PairTerm], units: Units, shares: Floats, inside: np.ndarray) -> Floats:
    total = np.zeros(len(shares))
    for term in terms:
        keys = [units.each(_as_first(step.key))[inside] for step in term.steps]
        thresholds = [units.each(step.threshold)[inside] for step in term.steps]
        sums = SortedSums(keys, shares * units.each(_as_first(term.inner))[inside])
        below = sums.below([step.relation for step in term.steps], thresholds)
        total += units.each(term.outer)[inside] * below
    return total


def _as_first(node: Node) -> Node:
    return swapped(node, 0, 1)
