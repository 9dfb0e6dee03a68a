"""The model's unknowns as an analyst estimates them, from the sample alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from boundcalc._language.functions import log
from boundcalc._language.graph import Node, Unknown, product, substitute, unknowns_in
from boundcalc._population.discrete import Bernoulli, Categorical
from boundcalc._population.variables import Variable
from boundcalc._sampler.estimation import equations
from boundcalc._sampler.estimation.equations import Newton, Residuals
from boundcalc._sampler.estimation.features import is_conditional, is_rough
from boundcalc._sampler.estimation.influence import NONE, EstimatedInfluence, Observed
from boundcalc._sampler.estimation.learners import CrossFit
from boundcalc._sampler.estimation.plug_in import Fitted
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.units import Units
from boundcalc._specification.model import KnownLaw, Model, Moment, Restriction
from boundcalc._specification.specification import Specification

_LEAST_RISK = 1e-3  # a fitted probability nearer to 0 or 1 would give one unit all the weight


class Leverages(NamedTuple):
    """How much each sampled unit bears on a regression's fit.

    `reliance[θ]` is in proportion to each unit's part in the variance of θ's estimate.

    `hat` is the diagonal of least squares' hat matrix, and None for other methods.
    """

    reliance: dict[Unknown, Floats]
    hat: Floats | None


@dataclass(frozen=True)
class Regression:
    """Least squares, likelihood or plain equations: on `complete` cases, or weighted by 1/π."""

    method: str
    residuals: Residuals
    complete: bool
    has_gls: bool  # whether its conditions are exactly what phase 1 shows
    binary: Node | None  # an outcome of 0 or 1, whose variance follows from its mean
    log_density: Node | None  # of a law, at the unknowns

    @classmethod
    def of(cls, spec: Specification) -> Regression | None:
        """The assumption that an analyst would fit, unless it needs a nuisance function."""
        model, phase1 = spec.model, spec.population.phase1
        if not (holding := spec.holding):
            return None
        first = holding[0]
        squares = isinstance(first, Moment) and bool(first.given.nodes)
        plain = isinstance(first, Moment) and not squares
        nodes: list[Node] = []
        for restriction in holding if plain else [first]:
            declared = equations.declared_residuals(restriction, model)
            if declared is None or any(is_conditional(h) or is_rough(h) for h in declared):
                return None
            nodes += declared
        held = unknowns_in(*nodes)
        unknowns = [theta for theta in model.parameters if theta in held]
        residuals = Residuals([equations.with_true_nuisances(n, model) for n in nodes], unknowns)
        if squares and not all(map(first.given.fixes, residuals.slopes)):
            return None
        if plain and len(nodes) != len(unknowns):
            return None
        complete = first.given.includes(phase1) and bool(first.given.nodes)
        method = "estimating equations" if plain else "maximum likelihood"
        has_gls = squares and complete and phase1.includes(first.given)
        binary = [
            variable
            for variable in residuals.nodes[0].variables
            if isinstance(variable.law, Bernoulli)
            and not first.given.fixes(variable)
            and first.given.fixes(variable - residuals.nodes[0])
        ]
        method = "least squares" if squares else method
        log_density = _log_density(first, model)
        return cls(method, residuals, complete, has_gls, binary[0] if binary else None, log_density)

    @property
    def name(self) -> str:
        return f"{'complete-case' if self.complete else 'weighted'} {self.method}"

    def start_near_maximum(self, data: Observed, start: Floats) -> Floats:
        """A start near the likelihood's peak. From afar, Newton's steps may run off to any root."""
        if (log_density := self.log_density) is None:
            return start
        from scipy.optimize import minimize

        weights = np.ones(data.sampled.size) if self.complete else data.selection.weights

        def loss(theta: Floats) -> float:
            values = data.sampled.given(self.residuals.named(theta)).each(log_density)
            mean = float(np.average(values, weights=weights))
            return -mean if np.isfinite(mean) else np.inf

        if not np.isfinite(loss(start)):
            return start
        for method in ("Powell", "Nelder-Mead", "BFGS"):
            start = min(start, minimize(loss, start, method=method).x, key=loss)
        return start

    def fit(self, data: Observed, start: Floats, variances: Floats | None = None) -> Fitted:
        """The census value is the same fit to every unit."""
        units, selection = data.sampled, data.selection
        precision = np.ones(units.size) if variances is None else 1 / variances
        census = precision * selection.weights
        weights = precision if self.complete else census
        theta, newton = equations.find_root(
            lambda theta: self._linearised(units, theta, weights), start, self.residuals
        )
        scale = selection.size * selection.pi
        terms = newton.terms(theta) * scale
        excess = [NONE] * len(terms)
        if self.complete:
            excess = list(terms - self._linearised(units, theta, census).terms(theta) * scale)
        named = self.residuals.named(theta)
        influences = [
            EstimatedInfluence(g, NONE, more) for g, more in zip(terms, excess, strict=True)
        ]
        return Fitted(named, dict(zip(named, influences, strict=True)), newton.undetermined)

    def _linearised(self, units: Units, theta: Floats, weights: Floats) -> Newton:
        residuals, slopes = self.residuals, self.residuals.slopes_at(units, theta)
        if self.method == "least squares":
            step, null_space = equations.least_squares_map(slopes[:, 0], weights)
            return Newton(lambda trial: step * residuals.at(units, trial), null_space)
        step, null_space = equations.newton_map((slopes @ weights).T)
        return Newton(lambda trial: step @ residuals.at(units, trial) * weights, null_space)

    def leverages(
        self, data: Observed, fitted: Fitted, variances: Floats | None = None
    ) -> Leverages:
        """How much each sampled unit decides its own fitted value, and each unknown."""
        units, theta = data.sampled, np.array(list(fitted.values.values()))
        weights = np.ones(units.size) if variances is None else 1 / variances
        weights = weights if self.complete else weights * data.selection.weights
        slopes = self.residuals.slopes_at(units, theta)
        if self.method == "least squares":
            step, _ = equations.least_squares_map(slopes[:, 0], weights)
            reliance, hat = step**2, -(step * slopes[:, 0]).sum(axis=0)
            return Leverages(dict(zip(fitted.values, reliance, strict=True)), hat)
        step, _ = equations.newton_map((slopes @ weights).T)
        # A unit's share of the equations' slope in each unknown.
        reliance = abs(np.einsum("jq,jqn->jn", step, slopes) * weights)
        return Leverages(dict(zip(fitted.values, reliance, strict=True)), None)

    def variances(self, data: Observed, fitted: Fitted, learner: CrossFit) -> Floats:
        """Var(Y | X) of the sampled units, from least squares without each one's fold."""
        theta = np.array(list(fitted.values.values()))
        residual = self.residuals.at(data.sampled, theta)[0]
        if self.binary:
            mean = np.clip(data.sampled[self.binary] - residual, _LEAST_RISK, 1 - _LEAST_RISK)
            return mean * (1 - mean)
        slopes = self.residuals.slopes_at(data.sampled, theta)[:, 0]
        step, _ = equations.least_squares_map(slopes, np.ones(len(residual)))
        squares = []
        for kept in learner.training:
            # One Gauss–Newton step from the whole sample's fit, which is exact for a linear mean.
            training = step * kept
            change = equations.newton_map(training @ slopes.T)[0] @ (training @ residual)
            squares.append((residual + change @ slopes) ** 2)
        return learner.variance(np.array(squares))[data.selection.units]

    def modelled(self, data: Observed, fitted: Fitted, variances: Floats) -> Fitted:
        """`fitted` with each residual replaced by its fitted standard deviation."""
        theta = np.array(list(fitted.values.values()))
        slopes = self.residuals.slopes_at(data.sampled, theta)[:, 0]
        step, _ = equations.least_squares_map(slopes, 1 / variances)
        terms = step * np.sqrt(variances) * data.selection.size * data.selection.pi
        return Fitted(
            fitted.values, dict(zip(fitted.values, map(EstimatedInfluence, terms), strict=True))
        )


def _log_density(restriction: Restriction, model: Model) -> Node | None:
    """None for a categorical law, whose probabilities need not sum to 1 as the unknowns move."""
    y = restriction.outcome if isinstance(restriction, KnownLaw) else None
    if not isinstance(y, Variable) or isinstance(y.law, Categorical):
        return None
    law = y.full_law()
    allowed = product(1 - requirement.breach for requirement in law.requirements())
    return substitute(law.log_density(y) + log(allowed), model.unknown)
