"""An estimate's first-order error on one sample, and the variances estimated from it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from boundcalc._sampler.groups import Floats
from boundcalc._sampler.selection.designs import Layout
from boundcalc._sampler.selection.selected import Selection
from boundcalc._sampler.units import Units
from boundcalc._types import Array

NONE: Array = np.zeros(())


@dataclass(frozen=True)
class Observed:
    """Phase 1 is read from `everyone`, and phase 2 only from `sampled`."""

    everyone: Units
    sampled: Units
    selection: Selection
    layout: Layout

    def on_sample(self, values: Array) -> Array:
        return values[self.selection.units] if values.ndim else values

    def total(self, values: Array) -> float:
        """The Horvitz–Thompson total of values on the sampled units."""
        weights = self.selection.weights
        return float(weights @ values if values.ndim else values and weights.sum() * values)

    def average(self, values: Array) -> float:
        """The Hájek mean."""
        return self.total(values) / self.selection.weights.sum() if values.ndim else float(values)


class Influence(NamedTuple):
    """The error is the mean over all units of `predicted` + δ × `residual` ÷ π, up to a constant.

    On the sampled units, `excess` is what `predicted` + `residual` has beyond the influence
    function of the census value. One number stands for an array that is constant.
    """

    residual: Array = NONE
    predicted: Array = NONE
    excess: Array = NONE

    def mean(self, data: Observed) -> float:
        between = self.predicted.sum() / self.predicted.size
        return float(between) + data.total(self.residual) / data.selection.size

    def spread(self, data: Observed) -> float:
        """The standard deviation over the population of `predicted` + `residual`."""
        whole = self.residual + data.on_sample(self.predicted)
        return float(np.sqrt(data.average((whole - data.average(whole)) ** 2)))


def combined(terms: Iterable[tuple[float, Influence]]) -> Influence:
    parts = [NONE, NONE, NONE]
    for scale, term in terms:
        for k, part in enumerate(term):
            if part is not NONE:
                part = part if scale == 1 else scale * part
                parts[k] = part if parts[k] is NONE else parts[k] + part
    return Influence(*parts)


def _independent(residual: Array, data: Observed) -> float:
    return data.total((data.selection.weights - 1) * residual**2) / data.selection.size


def efficient_variances(own: Influence, data: Observed) -> tuple[float, float]:
    """Σ_sp and Σ_fp as in Chiba and Morikawa's section 4: right if the predictions are."""
    size, expanded = data.selection.size, own.residual * data.selection.weights
    squares = float(expanded @ expanded)
    if own.predicted.ndim:
        centred = own.predicted - own.predicted.sum() / size
        squares += float(centred @ centred + 2 * expanded @ data.on_sample(centred))
    finite = _independent(own.residual, data) + data.total(own.excess**2) / size
    return max(0.0, squares / size - (float(expanded.sum()) / size) ** 2), finite


def design_variances(own: Influence, data: Observed, independent: bool) -> tuple[float, float]:
    """Σ_sp and Σ_fp by linearisation under the design, however poor the predictions.

    `independent` residuals have mean 0 given phase 1, so that fixing sample sizes gains nothing.
    """
    selection = data.selection
    if independent and selection.psus is None:
        sampling = _independent(own.residual, data)
        full = own.residual + data.on_sample(own.predicted)
        census = data.total((full - data.average(full)) ** 2) / selection.size
    else:
        sampling = selection.design_variance(own.residual) / selection.size
        census = own.spread(data) ** 2
    return sampling + census, sampling + data.total(own.excess**2) / selection.size


def rows(estimates: Floats, variances: Iterable[tuple[float, float]]) -> Floats:
    """For each target: its estimate, Σ̂_sp and Σ̂_fp."""
    return np.array([(value, *pair) for value, pair in zip(estimates, variances, strict=True)])
