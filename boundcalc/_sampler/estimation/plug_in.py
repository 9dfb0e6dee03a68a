"""Targets estimated by putting an estimate in place of each mean and quantile, innermost first."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import ZERO, Node, Unknown, call, is_comparison, substitute, walk
from boundcalc._language.operators import Operator, Quantile, outermost
from boundcalc._sampler.estimation.influence import NONE, Influence, Observed, combined
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.units import Units
from boundcalc._specification.specification import Specification
from boundcalc._types import Array


@dataclass(frozen=True, eq=False)
class Feature:
    """One mean of `operand`; with a `level`, its quantile among the units where `event` is 1.

    `inner` are the estimates that it needs. `declared` is the function whose mean is estimated.
    """

    leaf: Unknown
    operand: Node
    level: Node | None
    event: Node
    inner: tuple[Unknown, ...]
    rough: bool
    in_phase1: bool
    declared: Node


# The predictions for all units of a feature's function, from its values on the sampled ones.
Predictor = Callable[[Feature, Floats], Array]


@dataclass(frozen=True)
class Fitted:
    """Estimates of the model's unknowns. Rows of `blind` are directions the sample cannot see."""

    values: Mapping[Unknown, float]
    influences: Mapping[Unknown, Influence]
    blind: Sequence[Floats] = ()


NO_UNKNOWNS = Fitted({}, {})


def unknowns_in(*nodes: Node) -> tuple[Unknown, ...]:
    found = {leaf for node in nodes for leaf in node.free if isinstance(leaf, Unknown)}
    return tuple(sorted(found, key=lambda leaf: leaf.order))


def is_rough(node: Node) -> bool:
    """Whether an unknown moves a step."""
    return any(is_comparison(part) and unknowns_in(part) for part in walk(node))


def is_conditional(node: Node) -> bool:
    """Whether it needs a conditional mean or another unknown function."""
    return any(
        (isinstance(part, Operator) and part.given) or (isinstance(part, Unknown) and part.args)
        for part in walk(node)
    )


class PlugIn:
    """A mean of conditional means takes those as known, and carries its own correction."""

    def __init__(self, functionals: Sequence[Node], spec: Specification) -> None:
        # Not the whole study, whose grids would then be sent to every worker.
        self._truth, self._phase1 = spec.model.truth, spec.population.phase1
        self._leaves: dict[Node, Unknown] = {}
        self.features: list[Feature] = []
        self._targets = [self._with_leaves(functional) for functional in functionals]
        self._slopes = [{u: derivative(t, u) for u in unknowns_in(t)} for t in self._targets]

    def _with_leaves(self, node: Node) -> Node:
        for operator in outermost(node):
            if operator not in self._leaves:
                self.features.append(feature := self._feature(operator))
                self._leaves[operator] = feature.leaf
        return substitute(node, self._leaves)

    def _feature(self, operator: Operator) -> Feature:
        declared, level = operator.operand, None
        event: Node = ZERO
        if is_conditional(operator):
            operand = declared = self._truth(gradient(operator).influence + operator)
        else:
            operand = self._with_leaves(declared)
        if isinstance(operator, Quantile):
            level, event = self._with_leaves(operator.level), self._with_leaves(operator.event)
            declared = operator.event * (call("le", declared, operator) - operator.level)
        return Feature(
            Unknown.of(f"`estimate {len(self.features)}`"),
            operand,
            level,
            event,
            unknowns_in(operand, event, level or ZERO),
            level is not None or is_rough(operand),
            all(map(self._phase1.fixes, (operand, event))),
            declared,
        )

    def census(self, units: Units, fitted: Mapping[Unknown, float]) -> Floats:
        """The targets of a population that is seen in full."""
        values = dict(fitted)
        for feature in self.features:
            values[feature.leaf] = _plain(feature, units.given(values), None)
        at = units.given(values)
        return np.array([at[target] for target in self._targets], float)

    def estimate(
        self,
        data: Observed,
        predict: Predictor,
        fitted: Fitted = NO_UNKNOWNS,
        *,
        uses_phase1: bool = True,
    ) -> tuple[Floats, list[Influence]]:
        values, influences = dict(fitted.values), dict(fitted.influences)
        for feature in self.features:
            whole = uses_phase1 and feature.in_phase1
            solve = _mean if feature.level is None else _quantile
            value, own = solve(feature, data, dict(values), None if whole else predict)
            terms = [(1.0, own)]
            for leaf in feature.inner:
                slope = _slope(feature, leaf, values, influences[leaf].spread(data), data)
                terms.append((slope, influences[leaf]))
            values[feature.leaf], influences[feature.leaf] = value, combined(terms)
        at, found = data.sampled.given(values), []
        for slopes in self._slopes:
            rates = {leaf: float(at[slope]) for leaf, slope in slopes.items()}
            _check_seen(rates, fitted)
            found.append(combined((rate, influences[leaf]) for leaf, rate in rates.items()))
        return np.array([at[target] for target in self._targets], float), found


def _check_seen(rates: Mapping[Unknown, float], fitted: Fitted) -> None:
    for direction in fitted.blind:
        moves = direction * [rates.get(leaf, 0.0) for leaf in fitted.values]
        if abs(moves.sum()) > 1e-6 * abs(moves).sum():
            raise NoAnswerError(
                "[target]: this sample does not determine it, since regressors are collinear or"
                " a level is absent. Drop an unknown, or take a larger sample."
            )


def _mean(
    feature: Feature, data: Observed, values: Mapping[Unknown, float], predict: Predictor | None
) -> tuple[float, Influence]:
    if predict is None:
        own = Influence(NONE, data.everyone.given(values).each(feature.operand))
    else:
        seen = data.sampled.given(values).each(feature.operand)
        predicted = predict(feature, seen)
        own = Influence(seen - data.on_sample(predicted), predicted)
        if predicted is not NONE and not predicted.ndim:
            # A Hájek mean is a ratio to the estimated size, and is linearised there.
            scale = data.selection.size / data.selection.weights.sum()
            return float(predicted), Influence(own.residual * scale, predicted)
    return own.mean(data), own


def _quantile(
    feature: Feature, data: Observed, values: Mapping[Unknown, float], predict: Predictor | None
) -> tuple[float, Influence]:
    units = (data.everyone if predict is None else data.sampled).given(values)
    law = _Distribution(feature, units, None if predict is None else data.selection.weights)
    share = law.level
    if predict is None:
        own = Influence(NONE, law.equation(law.quantile(share)))
    else:
        predicted = predict(feature, law.equation(law.quantile(share)))
        on_sample = data.on_sample(predicted)
        share -= Influence(-on_sample, predicted).mean(data) * data.selection.size / law.mass
        own = Influence(law.equation(law.quantile(share)) - on_sample, predicted)
    scale = -law.sparsity() * data.selection.size / law.mass
    return law.quantile(share), combined([(scale, own)])


class _Distribution:
    """The weighted distribution of a quantile's operand."""

    def __init__(self, feature: Feature, units: Units, weights: Floats | None) -> None:
        assert feature.level
        self._y, self._event = units.each(feature.operand), units.each(feature.event)
        self.level = float(units[feature.level])
        order = np.flatnonzero(self._event)
        if not order.size:
            raise NoAnswerError("[target]: no unit meets a quantile's condition. Sample more.")
        order = order[np.argsort(self._y[order])]
        self._sorted = self._y[order]
        self._reached = np.cumsum(np.ones(len(order)) if weights is None else weights[order])
        self.mass = float(self._reached[-1])

    def quantile(self, share: float) -> float:
        place = int(np.searchsorted(self._reached, share * self.mass * (1 - 1e-12)))
        return float(self._sorted[min(place, len(self._sorted) - 1)])

    def equation(self, value: float) -> Floats:
        return self._event * ((self._y <= value) - self.level)

    def sparsity(self) -> float:
        """1 ÷ the density, by a difference of quantiles over a width that shrinks as n^(−1/3)."""
        p = self.level
        width = min(3 * (p * (1 - p)) ** (5 / 6) / len(self._sorted) ** (1 / 3), p, 1 - p)
        return (self.quantile(p + width) - self.quantile(p - width)) / (2 * width)


def _plain(feature: Feature, units: Units, weights: Floats | None) -> float:
    if feature.level is not None:
        law = _Distribution(feature, units, weights)
        return law.quantile(law.level)
    values = units.each(feature.operand)
    if weights is None:
        return float(values.sum()) / len(values)
    return float(weights @ values / weights.sum())


def _slope(
    feature: Feature, leaf: Unknown, values: Mapping[Unknown, float], spread: float, data: Observed
) -> float:
    """How a feature moves with an inner estimate. Across a step, the difference must be wide."""
    step = spread * (0.3 * data.sampled.size**-0.2 if feature.rough else 1e-4)
    if not step > 0:
        return 0.0
    ends = [data.sampled.given({**values, leaf: values[leaf] + h}) for h in (step, -step)]
    above, below = [_plain(feature, end, data.selection.weights) for end in ends]
    return (above - below) / (2 * step)
