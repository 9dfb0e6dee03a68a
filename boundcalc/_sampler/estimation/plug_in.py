"""Targets estimated by putting an estimate in place of each mean and quantile, innermost first."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative
from boundcalc._language.copies import swapped, units_of
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Node,
    Unknown,
    call,
    product,
    substitute,
    unknowns_in,
)
from boundcalc._language.operators import Operator, Quantile, outermost
from boundcalc._sampler.estimation.features import (
    Distribution,
    Feature,
    factors_of,
    is_conditional,
    is_rough,
    weighted_value,
)
from boundcalc._sampler.estimation.influence import EstimatedInfluence, Observed, combined
from boundcalc._sampler.estimation.means import Difference, Mean, MeanEstimator, Predictor
from boundcalc._sampler.estimation.pairs import Kernel
from boundcalc._sampler.estimation.subpopulations import Domain, Subpopulations, is_event
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.units import Units
from boundcalc._specification.specification import Specification

__all__ = ["Feature", "Fitted", "PlugIn", "is_conditional"]

# Steps of a central difference, in standard deviations of an inner estimate's influence function.
_SMOOTH_STEP = 1e-4
_ROUGH_STEP = 0.3  # times n^(−1/5), as for a density's bandwidth
_UNDETERMINED = 1e-6  # a target that moves by more, relatively, along a flat direction has no value


@dataclass(frozen=True)
class Fitted:
    """Estimates of the model's unknowns. The sample says nothing along rows of `undetermined`."""

    values: Mapping[Unknown, float]
    influences: Mapping[Unknown, EstimatedInfluence]
    undetermined: Sequence[Floats] = ()


NO_UNKNOWNS = Fitted({}, {})


class QuantileFit(NamedTuple):
    """A quantile as the point where `distribution` reaches `share`, and that share's influence."""

    distribution: Distribution
    share: float
    influence: EstimatedInfluence


@dataclass
class Linearised:
    """The targets' `estimates` and `influences`, and the estimates of the features behind them."""

    values: dict[Unknown, float]
    quantiles: dict[Unknown, QuantileFit] = field(default_factory=dict)
    estimates: Floats = field(default_factory=lambda: np.zeros(0))
    influences: list[EstimatedInfluence] = field(default_factory=list)


class PlugIn:
    """The `targets` as functions of the `features`, with the delta method for their errors.

    A mean of conditional means takes those as known, and carries its own correction.
    """

    def __init__(self, functionals: Sequence[Node], spec: Specification) -> None:
        # Not the whole study, whose grids would then be sent to every worker.
        self._truth, self._phase1 = spec.model.truth, spec.population.phase1
        self._leaves: dict[Node, Unknown] = {}
        self.features: list[Feature] = []
        self.targets = [self._with_leaves(functional) for functional in functionals]
        self.slopes = [{u: derivative(t, u) for u in unknowns_in(t)} for t in self.targets]

    @property
    def in_phase1(self) -> bool:
        """Whether the frame alone gives every target."""
        leaves = set(self._leaves.values())
        needed = unknowns_in(*self.targets, *[u for f in self.features for u in f.inner])
        return all(f.in_phase1 for f in self.features) and leaves.issuperset(needed)

    def _with_leaves(self, node: Node) -> Node:
        for operator in outermost(node):
            if operator not in self._leaves:
                self.features.append(feature := self._feature(operator))
                self._leaves[operator] = feature.leaf
        return substitute(node, self._leaves)

    def _feature(self, operator: Operator) -> Feature:
        declared, level = operator.operand, None
        event: Node = ONE
        if is_conditional(operator):
            operand = declared = self._truth(gradient(operator).influence + operator)
        else:
            operand = self._with_leaves(declared)
        kernel = None
        if not units_of(operand) <= {0}:
            domain, operand = self._split_pair(operand)
            kernel = Kernel.of(operand)
            declared = gradient(operator).influence + 2 * operator
        elif isinstance(operator, Quantile) and not is_conditional(operator):
            level = self._with_leaves(operator.level)
            domain, event = self._split(self._with_leaves(operator.event))
            declared = operator.event * (call("le", declared, operator) - operator.level)
        else:
            domain, operand = self._split(operand)
        return Feature(
            Unknown.of(f"`estimate {len(self.features)}`"),
            operand,
            level,
            event,
            domain,
            unknowns_in(operand, event, level or ZERO),
            level is not None or is_rough(operand),
            all(map(self._phase1.fixes, kernel.parts if kernel else (operand, event))),
            declared,
            kernel,
        )

    def _split(self, node: Node) -> tuple[Domain, Node]:
        """The phase-1 events that multiply a node, and the rest of it."""
        domain = tuple(
            factor
            for factor in factors_of(node)
            if is_event(factor) and not unknowns_in(factor) and self._phase1.fixes(factor)
        )
        return domain, node / product(domain)

    def _split_pair(self, kernel: Node) -> tuple[Domain, Node]:
        """The phase-1 events that a kernel requires of both its units, and the rest of it."""
        factors = factors_of(kernel)
        shared = [f for f in factors if units_of(f) == {0} and swapped(f, 0, 1) in factors]
        domain, _ = self._split(product(shared))
        return domain, kernel / product([*domain, *[swapped(event, 0, 1) for event in domain]])

    def census(self, units: Units, fitted: Mapping[Unknown, float]) -> Floats:
        """The targets of a population that is seen in full."""
        values, subpopulations = dict(fitted), Subpopulations(units, units)
        for feature in self.features:
            inside = subpopulations.in_sample(feature.domain)
            values[feature.leaf] = weighted_value(feature, units.given(values), None, inside)
        at = units.given(values)
        return np.array([at[target] for target in self.targets], float)

    def estimate(
        self, data: Observed, predict: Predictor, fitted: Fitted = NO_UNKNOWNS
    ) -> tuple[Floats, list[EstimatedInfluence]]:
        """The estimates and their influences, by the difference estimator with `predict`."""
        result = self.linearised(Difference(data, predict), fitted)
        return result.estimates, result.influences

    def linearised(self, estimator: MeanEstimator, fitted: Fitted = NO_UNKNOWNS) -> Linearised:
        """The estimates and their influences, with each mean taken by `estimator`."""
        data, result = estimator.data, Linearised(dict(fitted.values))
        values, influences, alone = result.values, dict(fitted.influences), self.in_phase1
        for feature in self.features:
            from_frame = feature.in_phase1 and estimator.reads_frame(feature, alone)
            if feature.kernel:
                value, direct = _pair_mean(feature, estimator, dict(values), from_frame)
            elif feature.level is None:
                value, direct = _mean(feature, estimator, dict(values), from_frame)
            else:
                fit = _quantile(feature, estimator, dict(values), from_frame)
                result.quantiles[feature.leaf] = fit
                value = fit.distribution.quantile(fit.share)
                direct = combined([(-fit.distribution.sparsity(), fit.influence)])
            through_inner = [
                (_slope(feature, leaf, values, influences[leaf], data), influences[leaf])
                for leaf in feature.inner
            ]
            values[feature.leaf] = value
            influences[feature.leaf] = combined([(1.0, direct), *through_inner])
        at = data.sampled.given(values)
        for slopes in self.slopes:
            rates = {leaf: float(at[slope]) for leaf, slope in slopes.items()}
            _check_determined(rates, fitted)
            result.influences.append(combined((r, influences[leaf]) for leaf, r in rates.items()))
        result.estimates = np.array([at[target] for target in self.targets], float)
        return result


def _check_determined(rates: Mapping[Unknown, float], fitted: Fitted) -> None:
    for direction in fitted.undetermined:
        moves = direction * [rates.get(leaf, 0.0) for leaf in fitted.values]
        if abs(moves.sum()) > _UNDETERMINED * abs(moves).sum():
            raise NoAnswerError(
                "this sample does not determine it, since regressors are collinear or a level is"
                " absent. Drop an unknown, or take a larger sample."
            )


def _mean(
    feature: Feature, estimator: MeanEstimator, values: Mapping[Unknown, float], from_frame: bool
) -> Mean:
    def operand(units: Units) -> Floats:
        return units.given(values).each(feature.operand)

    if from_frame:
        return estimator.from_frame(feature, operand)
    return estimator.mean(feature, operand(estimator.data.sampled))


def _pair_mean(
    feature: Feature, estimator: MeanEstimator, values: Mapping[Unknown, float], from_frame: bool
) -> Mean:
    """The weighted mean θ over pairs, moved by the estimated mean of its influence, g − 2θ."""
    data = estimator.data
    assert feature.kernel
    if from_frame:
        inside = np.zeros(data.selection.size, bool)
        inside[data.subpopulations.members(feature.domain)] = True
        g = feature.kernel.margins(data.everyone.given(values), None, inside).sum(axis=0)
        return float(g.mean()) / 2, EstimatedInfluence(predicted=g)
    inside = data.subpopulations.in_sample(feature.domain)
    margins = feature.kernel.margins(data.sampled.given(values), data.selection.weights, inside)
    mean, influence = estimator.mean(feature, margins.sum(axis=0))
    return mean - data.average(margins[0]), influence


def _quantile(
    feature: Feature, estimator: MeanEstimator, values: Mapping[Unknown, float], from_frame: bool
) -> QuantileFit:
    """The weighted quantile, moved by one step to where `estimator` puts its level."""
    data, size = estimator.data, estimator.data.selection.size
    if from_frame:
        law = Distribution(feature, estimator.everyone_in(feature).given(values), None, True)
        point = law.quantile(law.level)
        _, influence = estimator.from_frame(feature, lambda u: law.equation(u.given(values), point))
        return QuantileFit(law, law.level, combined([(size / law.mass, influence)]))
    sampled, inside = data.sampled.given(values), data.subpopulations.in_sample(feature.domain)
    law = Distribution(feature, sampled, data.selection.weights, inside)
    before = law.equation(sampled, law.quantile(law.level))
    mean, influence = estimator.equation(feature, before)
    share = law.level - (mean * size - data.total(estimator.within(feature, before))) / law.mass
    moved = estimator.within(feature, law.equation(sampled, law.quantile(share)) - before)
    influence = influence._replace(residual=influence.residual + moved)
    return QuantileFit(law, share, combined([(size / law.mass, influence)]))


def _slope(
    feature: Feature,
    leaf: Unknown,
    values: Mapping[Unknown, float],
    influence: EstimatedInfluence,
    data: Observed,
) -> float:
    """How a feature moves with an inner estimate. Across a step, the difference must be wide."""
    step = influence.spread(data) * _SMOOTH_STEP
    if feature.rough:
        # A domain's estimate has no influence outside it, and is all the larger inside.
        n = max(1, int(np.count_nonzero(influence.full_data(data))))
        step *= _ROUGH_STEP / _SMOOTH_STEP * (n / data.sampled.size) ** 0.5 * n**-0.2
    if not step > 0:
        return 0.0
    inside = data.subpopulations.in_sample(feature.domain)
    ends = [data.sampled.given({**values, leaf: values[leaf] + h}) for h in (step, -step)]
    above, below = [weighted_value(feature, end, data.selection.weights, inside) for end in ends]
    return (above - below) / (2 * step)
