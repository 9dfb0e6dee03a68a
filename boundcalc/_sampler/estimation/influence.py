"""What an estimator sees, and its error to first order on that sample."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from boundcalc._sampler.estimation.subpopulations import Subpopulations
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.selection.designs import Layout
from boundcalc._sampler.selection.selected import Selection
from boundcalc._sampler.units import Units
from boundcalc._types import Array

NONE: Array = np.zeros(())


@dataclass(frozen=True)
class Observed:
    """One sample. Phase 1 is read from `everyone`, and phase 2 only from `sampled`.

    `correlated` says that the study lets outcomes be correlated within a PSU.
    """

    everyone: Units
    sampled: Units
    selection: Selection
    layout: Layout
    correlated: bool = False

    @cached_property
    def subpopulations(self) -> Subpopulations:
        return Subpopulations(self.everyone, self.sampled)

    def on_sample(self, values: Array) -> Array:
        return values[self.selection.units] if values.ndim else values

    def total(self, values: Array) -> float:
        """The Horvitz–Thompson total Σ y/π of values on the sampled units."""
        weights = self.selection.weights
        return float(weights @ values if values.ndim else values and weights.sum() * values)

    def average(self, values: Array) -> float:
        """The Hájek mean (Σ y/π)/(Σ 1/π)."""
        return self.total(values) / self.selection.weights.sum() if values.ndim else float(values)


class EstimatedInfluence(NamedTuple):
    """An estimate's error: the population mean of m + δ × `residual` ÷ π, up to a constant.

    The prediction m is the sum of `predicted`, which is held for every unit, and `fitted`, which
    is held for the sampled units alone. On those, `excess` is what m + `residual` has beyond the
    influence function of the census value. One number stands for an array that is constant.
    """

    residual: Array = NONE
    predicted: Array = NONE
    excess: Array = NONE
    fitted: Array = NONE

    def mean(self, data: Observed) -> float:
        """The difference estimator: the mean of `predicted`, plus the weighted residuals."""
        between = self.predicted.sum() / self.predicted.size
        return float(between) + data.total(self.residual) / data.selection.size

    def full_data(self, data: Observed) -> Array:
        """m + `residual` on the sampled units: the influence function under a census."""
        return self.residual + data.on_sample(self.predicted) + self.fitted

    def spread(self, data: Observed) -> float:
        """The estimated standard deviation of `full_data` over the population."""
        full = self.full_data(data)
        return float(np.sqrt(data.average((full - data.average(full)) ** 2)))


def combined(terms: Iterable[tuple[float, EstimatedInfluence]]) -> EstimatedInfluence:
    """The linear combination Σ coefficient × influence."""
    parts = [NONE] * len(EstimatedInfluence._fields)
    for scale, term in terms:
        for k, part in enumerate(term):
            if part is not NONE:
                part = part if scale == 1 else scale * part
                parts[k] = part if parts[k] is NONE else parts[k] + part
    return EstimatedInfluence(*parts)


def poisson_variance(residual: Array, data: Observed) -> float:
    """The estimate of E[(1/π − 1) residual²]."""
    return data.total((data.selection.weights - 1) * residual**2) / data.selection.size


def efficient_variances(influence: EstimatedInfluence, data: Observed) -> tuple[float, float]:
    """Σ_sp and Σ_fp as in Chiba and Morikawa's section 4: right if the predictions are."""
    size, expanded = data.selection.size, influence.residual * data.selection.weights
    squares = float(expanded @ expanded)
    if influence.predicted.ndim:
        centred = influence.predicted - influence.predicted.sum() / size
        squares += float(centred @ centred + 2 * expanded @ data.on_sample(centred))
    finite = poisson_variance(influence.residual, data) + data.total(influence.excess**2) / size
    return max(0.0, squares / size - (float(expanded.sum()) / size) ** 2), finite


def rows(estimates: Floats, variances: Iterable[tuple[float, float]]) -> Floats:
    """For each target: its estimate, Σ̂_sp and Σ̂_fp."""
    return np.array([(value, *pair) for value, pair in zip(estimates, variances, strict=True)])
