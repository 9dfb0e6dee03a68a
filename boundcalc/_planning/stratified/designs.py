"""The designs with one sampling fraction for each stratum, and the variances that they give.

Within a stratum the units have equal probabilities, or else probabilities in proportion to the
design's size measure. A stratum's *rate* is the mean of its π.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from boundcalc._bounds.conventional import ESTIMATORS
from boundcalc._bounds.solver import Solution
from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.functions import less
from boundcalc._language.graph import ONE, Node, call
from boundcalc._planning.cells.additive import AdditiveVariance, over_families
from boundcalc._planning.cells.stratified import (
    converged_means,
    on_strata,
    stratum_pi,
    strictest_in_strata,
)
from boundcalc._planning.cells.tabulation import Tabulated, box_nodes, needed_pairs
from boundcalc._planning.chosen import design_with
from boundcalc._planning.convex.variance import Linearization, MatrixField, Pairs, entries
from boundcalc._planning.estimators import EstimatorVariance
from boundcalc._planning.options import Limits
from boundcalc._specification.design import Design
from boundcalc._specification.design_rates import multiplier_by_stratum
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import enumerate_strata
from boundcalc._types import Array

_ALMOST_ALL = 1 - 1e-9  # a rate at which the last unit of a stratum is not yet certain
_MOST_DIFFERENCED = 200  # strata, where each one's slope takes a variance of its own
_STEP = 1e-5  # of a difference quotient in 1/π, relatively
_SAME_COST = 1e-9  # relative; costs this close are equal but for quadrature error


class StratifiedDesigns:
    """The stratified designs that a study allows.

    `weights` are the strata's shares, `costs` their mean costs by budget, `box` their limits.
    """

    def __init__(self, spec: Specification, census: Solution, limits: Limits) -> None:
        self.spec, self.census, self.limits = spec, census, limits
        self.strata = enumerate_strata(spec.design.strata, spec.population)
        self.measure = _measure(spec.design)
        self.weights, costs, result = converged_means(spec, limits.costs, self.strata)
        self.costs, self.error = list(costs), result.error
        self.box = strictest_in_strata(box_nodes(limits), self.strata, result.grid)
        if spec.design.kind == "pps":
            self.box["ceiling"] = np.minimum(self.box["ceiling"], _ALMOST_ALL)
        if self.measure:
            cheapest = strictest_in_strata({"cost": limits.costs[0]}, self.strata, result.grid)
            if (cheapest["cost"] < costs[0] * (1 - _SAME_COST)).any():
                raise InputError(
                    "[optimize] cost: with a measure, the sample is chosen by stratum, so the cost"
                    " must not vary within one. Give each stratum's mean cost."
                )
        self.estimators = {name: EstimatorVariance(spec, census, name) for name in ESTIMATORS}
        self._additive: dict[str, AdditiveVariance | None] = {}
        self._tables: dict[str, Tabulated] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": {}}  # they hold factorisations, and can be made again

    def pi(self, rates: Array) -> Node:
        """A unit's probability of selection, when its stratum has this rate."""
        rate, replacement = stratum_pi(self.strata, rates), self.spec.design.kind == "pps"
        if self.measure is None:
            return rate
        scaled = self.measure * multiplier_by_stratum(
            self.measure, rate, self.strata, self.spec.population, replacement=replacement
        )
        return -call("expm1", -scaled) if replacement else call("min", 1, scaled)

    def design(self, rates: Array) -> Design:
        """The study's design at these rates, with the keys that declare its shape."""
        design, written = design_with(self.spec, self.pi(rates)), self.spec.design.written
        measure = written.get("measure", written.get("pi") if self.measure else None)
        if design.kind == "pps" and "measure" not in written:
            measure = f"-log(1 - ({measure}))" if self.measure else 1
        if measure is None:
            return design
        return replace(design, written={**design.written, "measure": measure})

    def responding(self, rates: Array) -> Array:
        """The share of each stratum that is selected and responds."""
        if (response := self.spec.design.response) is ONE:
            return rates
        return converged_means(self.spec, [self.pi(rates) * response], self.strata)[1][0]

    def variance(self, estimator: str, rates: Array, response: float = 1.0) -> Array:
        """The diagonal of the estimator's Σ_fp, with the study's response times `response`."""
        if (additive := self.additive(estimator)) is not None:
            return additive(rates * response)
        if estimator in self._tables and self.is_convex(estimator):
            sigma = self._tables[estimator].variance(rates * response).sigma
            return sigma.diagonal() - self.census.sigma_F.diagonal()
        return self.estimators[estimator].diagonal(self.pi(rates) * response)

    def is_convex(self, estimator: str) -> bool:
        """Whether the variance is known to be convex in the rates, so that a gap can be proved."""
        return (self.estimators[estimator].has_form or self._has_equal_pi(estimator)) and (
            self.measure is None
        )

    def _has_equal_pi(self, estimator: str) -> bool:
        """Whether each stratum's sample is in effect a simple random one."""
        design = self.spec.design
        simple = design.kind in ("rejective", "systematic") and not design.order
        return simple and self.measure is None and self.estimators[estimator].has_exact_fields

    def table(self, estimator: str) -> Tabulated:
        """The strata as cells, with the whole matrix Σ_sp and its slopes."""
        if estimator not in self._tables:
            variance = self.estimators[estimator]
            pairs = needed_pairs(self.limits, len(self.spec.targets))
            if variance.has_form and self.measure is None:
                table = on_strata(self.spec, variance.form(pairs), self.limits, self.strata)
                table = replace(table, box=self.box)
            else:
                table = self.cells(_Evaluated(self, variance, pairs))
            self._tables[estimator] = table
        return self._tables[estimator]

    def cells(self, variance: Callable[[Array], Linearization]) -> Tabulated:
        return Tabulated(self.weights, variance, self.costs, self.box, self.strata, self.error)

    def additive(self, estimator: str) -> AdditiveVariance | None:
        """The estimator's variance as a sum over strata of a/π, or None if it is not one."""
        if estimator not in self._additive:
            self._additive[estimator] = None if self.measure else self._sums(estimator)
        return self._additive[estimator]

    def _sums(self, estimator: str) -> AdditiveVariance | None:
        spec, variance = self.spec, self.estimators[estimator]
        if variance.name is None or not self.is_convex(estimator):
            return None
        families = spec.families
        if (
            not spec.model.restrictions
            and any(family.domains for family in families)
            and all(family.influence for family in families)
        ):
            with suppress(*[NoAnswerError] * (estimator != "greg")):
                return over_families(spec, families, self.strata, estimator, variance.negligible)
        pairs = entries(len(spec.targets), diagonal=True)
        half = np.full(self.weights.size, 0.5)
        if variance.is_efficient:
            if (form := variance.form(pairs)) is None or form.scores:
                return None
            fields = list(form.residual)
        else:
            fields = variance.fields(self.pi(half), pairs)
        weights, means, result = converged_means(spec, fields, self.strata, variance.negligible)
        sums = sparse.csr_array(np.maximum(means, 0) * weights)
        if variance.is_efficient:
            at_census = self.census.sigma_fp.diagonal()
        elif spec.design.response is ONE and not spec.model.restrictions:
            at_census = np.zeros(len(fields))
        else:
            at_census = np.maximum(variance.diagonal(self.pi(half)) - sums.sum(axis=1), 0)
        return AdditiveVariance(sums, at_census, result.error)

    def slopes_by_differences(
        self, variance: EstimatorVariance, rates: Array, base: Array
    ) -> Array:
        """∂Σ_fp/∂(1/rate) by target and stratum. `base` is the diagonal of Σ_fp at `rates`."""
        if rates.size > _MOST_DIFFERENCED:
            raise NoAnswerError(
                f"[optimize] estimator: the variance of the {variance.name} is not a sum over"
                f" strata here, and is optimised for at most {_MOST_DIFFERENCED} of them."
            )
        changed = [rates / (1 + _STEP * unit) for unit in np.eye(rates.size)]
        rises = np.array([variance.diagonal(self.pi(other)) - base for other in changed])
        return rises.T * rates / _STEP


class _Evaluated:
    """Σ_sp and its slopes in the rates, from the estimator's own formula at each design."""

    def __init__(
        self, designs: StratifiedDesigns, variance: EstimatorVariance, pairs: Pairs
    ) -> None:
        self._designs, self._variance, self._pairs = designs, variance, pairs
        self._size = len(designs.spec.targets)
        if len(pairs[0]) > self._size and not variance.has_exact_fields:
            raise InputError(
                f"[optimize] criterion: D cannot be had for the {variance.name} under this kind of"
                " design. Use weights."
            )
        self._last: tuple[bytes, Linearization] | None = None

    def __call__(self, rates: Array) -> Linearization:
        if self._last is None or self._last[0] != rates.tobytes():
            self._last = rates.tobytes(), self._linearised(np.array(rates))
        return self._last[1]

    def _linearised(self, rates: Array) -> Linearization:
        designs, full = self._designs, self._designs.census.sigma_F
        if len(self._pairs[0]) > self._size:
            finite = self._variance.matrix(designs.pi(rates))
        else:
            finite = np.diag(self._variance.diagonal(designs.pi(rates)))
            full = np.diag(full.diagonal())

        @cache
        def field() -> MatrixField:
            return MatrixField(self._size, self._pairs, self._slopes(rates, finite.diagonal()))

        return Linearization(full + finite, lambda matrix: field().inner(matrix))

    def _slopes(self, rates: Array, finite: Array) -> Array:
        """−∂Σ/∂rate for each unit of a stratum: E[a g/π²] ÷ E[g], where π grows at the pace g."""
        designs, variance = self._designs, self._variance
        if not variance.has_exact_fields:
            slopes = designs.slopes_by_differences(variance, rates, finite)
            return np.maximum(slopes, 0) / (rates**2 * designs.weights)
        pi = designs.pi(np.minimum(rates, _ALMOST_ALL))
        pace = (
            (pi - 1) * call("log1p", -pi) if designs.spec.design.kind == "pps" else pi * less(pi, 1)
        )
        nodes = [pace, *[field * pace / pi**2 for field in variance.fields(pi, self._pairs)]]
        spread = np.sqrt(variance.negligible)
        beside = np.r_[0, spread[self._pairs[0]] * spread[self._pairs[1]]]
        means = converged_means(designs.spec, nodes, designs.strata, beside)[1]
        return means[1:] / means[0]


def _measure(design: Design) -> Node | None:
    """What π is proportional to within a stratum; None for equal probabilities."""
    if design.constant_in_strata:
        return None
    measure = design.measure or (design.pi if "pi" in design.written else None)
    return measure if measure and measure.variables else None
