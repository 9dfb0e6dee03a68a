"""The means and quantiles that a target is a function of, and their values on a set of units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.copies import units_of
from boundcalc._language.graph import (
    Node,
    Product,
    Sum,
    Unknown,
    is_comparison,
    substitute,
    unknowns_in,
    walk,
)
from boundcalc._language.operators import Mean, Operator, Quantile, outermost
from boundcalc._sampler.estimation.pairs import Kernel
from boundcalc._sampler.estimation.subpopulations import Domain
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.units import Units

_ROUNDING = 1e-12  # relative; a cumulative weight this near a quantile's level has reached it


@dataclass(frozen=True, eq=False)
class Feature:
    """E[`operand` × 1{`domain`}]; with a `level`, the quantile within `domain` and `event`.

    With a `kernel`, the operand is a function of two units, and both are in the domain.
    `leaf` stands for its estimate, and `inner` are the estimates that it needs. `declared` is the
    function whose mean is estimated, as the study wrote it.
    """

    leaf: Unknown
    operand: Node
    level: Node | None
    event: Node
    domain: Domain
    inner: tuple[Unknown, ...]
    rough: bool
    in_phase1: bool
    declared: Node
    kernel: Kernel | None = None


def is_rough(node: Node) -> bool:
    """Whether an unknown moves a step."""
    return any(is_comparison(part) and unknowns_in(part) for part in walk(node))


def is_conditional(node: Node) -> bool:
    """Whether it needs an unknown function, such as a conditional mean or a density.

    So does a feature of several units, unless it is a mean over pairs that sorting gives.
    """
    return any(
        (isinstance(part, Unknown) and part.args)
        or (isinstance(part, Operator) and not _is_plain(part))
        for part in walk(node)
    )


def _is_plain(operator: Operator) -> bool:
    if operator.given or not isinstance(operator, Mean | Quantile):
        return False
    if units_of(*operator.args) <= {0}:
        return True
    inner = outermost(operator.operand)
    numbers = {part: Unknown.of(f"`inner {k}`") for k, part in enumerate(inner)}
    return isinstance(operator, Mean) and bool(Kernel.of(substitute(operator.operand, numbers)))


def factors_of(node: Node) -> list[Node]:
    """The nodes that multiply a product with a power of 1, whatever number multiplies it too."""
    if isinstance(node, Sum) and len(node.args) == 1 and not node.constant:
        node = node.args[0]
    if isinstance(node, Product):
        return [factor for factor, power in node.factors if power == 1]
    return [node] if node.variables else []


class Distribution:
    """The weighted distribution of a quantile's operand, among the units `inside` its domain."""

    def __init__(
        self, feature: Feature, units: Units, weights: Floats | None, inside: np.ndarray | bool
    ) -> None:
        assert feature.level
        self._feature, self.level = feature, float(units[feature.level])
        y = units.each(feature.operand)
        order = np.flatnonzero(units.each(feature.event) * inside)
        if not order.size:
            raise NoAnswerError("no sampled unit meets the condition of a quantile.")
        order = order[np.argsort(y[order])]
        self._sorted = y[order]
        self._reached = np.cumsum(np.ones(len(order)) if weights is None else weights[order])
        self.mass = float(self._reached[-1])

    def quantile(self, share: float) -> float:
        """The least value at which the distribution function reaches `share`."""
        place = int(np.searchsorted(self._reached, share * self.mass * (1 - _ROUNDING)))
        return float(self._sorted[min(place, len(self._sorted) - 1)])

    def equation(self, units: Units, value: float) -> Floats:
        """event × (1{y ≤ value} − level), whose mean over the domain is 0 at the quantile."""
        below = units.each(self._feature.operand) <= value
        return units[self._feature.event] * (below - self.level)

    def sparsity(self) -> float:
        """1 ÷ the density, by a difference of quantiles over a width that shrinks as n^(−1/3)."""
        p = self.level
        width = min(3 * (p * (1 - p)) ** (5 / 6) / len(self._sorted) ** (1 / 3), p, 1 - p)
        return (self.quantile(p + width) - self.quantile(p - width)) / (2 * width)


def weighted_value(
    feature: Feature, units: Units, weights: Floats | None, inside: np.ndarray
) -> float:
    """The feature of the distribution that gives the units these weights, by default equal."""
    if feature.level is not None:
        distribution = Distribution(feature, units, weights, inside)
        return distribution.quantile(distribution.level)
    if feature.kernel:
        values = feature.kernel.margins(units, weights, inside)[0]
    else:
        values = units.each(feature.operand)
    return float(
        np.average(np.where(inside, values, 0) if feature.domain else values, None, weights)
    )
