"""Ways to estimate one population mean from a sample, each with its influence function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from boundcalc._language.graph import Node
from boundcalc._sampler.estimation.calibration import Calibration
from boundcalc._sampler.estimation.features import Feature
from boundcalc._sampler.estimation.influence import NONE, EstimatedInfluence, Observed
from boundcalc._sampler.estimation.learners import CrossFit
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.units import Units
from boundcalc._types import Array

Mean = tuple[float, EstimatedInfluence]
# The predictions for all units of a feature's function, from its values on the sampled ones.
Predictor = Callable[[Feature, Floats], Array]


class MeanEstimator(ABC):
    """Estimates E[y × 1{domain}] for a feature's domain, from y on the sampled units."""

    def __init__(self, data: Observed) -> None:
        self.data = data

    @abstractmethod
    def mean(self, feature: Feature, y: Floats) -> Mean: ...

    def equation(self, feature: Feature, y: Floats) -> Mean:
        """As `mean`, for a quantile's estimating function, whose weighted mean is about 0."""
        return self.mean(feature, y)

    def reads_frame(self, feature: Feature, alone: bool) -> bool:
        """Whether it takes a phase-1 feature from the frame. `alone`: the target has no other."""
        return True

    def from_frame(self, feature: Feature, function: Callable[[Units], Floats]) -> Mean:
        """The mean of a phase-1 function, with no sampling error."""
        data = self.data
        value = float(function(self.everyone_in(feature)).sum()) / data.selection.size
        return value, EstimatedInfluence(fitted=self.within(feature, function(data.sampled)))

    def everyone_in(self, feature: Feature) -> Units:
        everyone, domain = self.data.everyone, feature.domain
        return everyone.subset(self.data.subpopulations.members(domain)) if domain else everyone

    def within(self, feature: Feature, y: Floats) -> Floats:
        """y on the sampled units of the feature's domain, and 0 on the others."""
        if not feature.domain:
            return y
        return np.where(self.data.subpopulations.in_sample(feature.domain), y, 0)


class HorvitzThompson(MeanEstimator):
    """(1/N) Σ y/π."""

    def mean(self, feature: Feature, y: Floats) -> Mean:
        y = self.within(feature, y)
        return self.data.total(y) / self.data.selection.size, EstimatedInfluence(y)

    def reads_frame(self, feature: Feature, alone: bool) -> bool:
        return False


class Hajek(HorvitzThompson):
    """(Σ y/π)/(Σ 1/π), linearised as a ratio."""

    def mean(self, feature: Feature, y: Floats) -> Mean:
        y, selection = self.within(feature, y), self.data.selection
        value = self.data.average(y)
        scale = selection.size / selection.weights.sum()
        return value, EstimatedInfluence((y - value) * scale, np.asarray(value))

    def equation(self, feature: Feature, y: Floats) -> Mean:
        return super().mean(feature, y)


class Calibrated(MeanEstimator):
    """GREG: (1/N) Σ w y with one set of calibrated weights w, so that domains add up."""

    def __init__(self, data: Observed, calibration: Calibration) -> None:
        super().__init__(data)
        self.calibration = calibration

    def mean(self, feature: Feature, y: Floats) -> Mean:
        y = self.within(feature, y)
        fitted = self.calibration.fitted(y)
        value = float(self.calibration.weights @ y) / self.data.selection.size
        return value, EstimatedInfluence(y - fitted, fitted=fitted)

    def reads_frame(self, feature: Feature, alone: bool) -> bool:
        # Over its true size, a domain's weighted total would move with its number of sampled units.
        return alone or not feature.domain


class CrossFitted(MeanEstimator):
    """The mean of cross-fitted predictions, plus the weighted mean of their errors.

    A domain uses the predictions of the whole sample, and the Hájek mean of its own errors.
    """

    def __init__(self, data: Observed, learner: CrossFit) -> None:
        super().__init__(data)
        self._learner = learner
        self._latest: tuple[Node, Floats] | None = None  # a family's members come in a run

    def mean(self, feature: Feature, y: Floats) -> Mean:
        data, size = self.data, self.data.selection.size
        if not feature.domain:
            predicted = self._predictions(feature, y)
            influence = EstimatedInfluence(y - data.on_sample(predicted), predicted)
            return influence.mean(data), influence
        inside = data.subpopulations.in_sample(feature.domain)
        members = data.subpopulations.members(feature.domain)
        if not inside.any():
            return np.nan, EstimatedInfluence()
        if np.isfinite(y).all() and not feature.kernel:
            predicted = self._predictions(feature, y)
        else:  # y may be undefined outside its domain, as log(Y) is
            filled = np.where(inside, y, y[inside].mean())
            predicted = self._learner.mean(filled, data.selection.weights)
        errors = np.where(inside, y - data.on_sample(predicted), 0)
        estimated_size = data.total(inside)
        shift = data.total(errors) / estimated_size
        residual = np.where(inside, errors - shift, 0) * (len(members) / estimated_size)
        value = (float(predicted[members].sum()) + len(members) * shift) / size
        return value, EstimatedInfluence(residual, fitted=np.where(inside, y, 0) - residual)

    def _predictions(self, feature: Feature, y: Floats) -> Floats:
        weights = self.data.selection.weights
        if feature.inner or feature.kernel or feature.level is not None:
            return self._learner.mean(y, weights)
        if self._latest is None or self._latest[0] is not feature.operand:
            self._latest = feature.operand, self._learner.mean(y, weights)
        return self._latest[1]


class Difference(MeanEstimator):
    """The difference estimator with given predictions, which it keeps for every unit."""

    def __init__(self, data: Observed, predict: Predictor) -> None:
        super().__init__(data)
        self._predict = predict

    def mean(self, feature: Feature, y: Floats) -> Mean:
        y = self.within(feature, y)
        predicted = self._predict(feature, y)
        influence = EstimatedInfluence(y - self.data.on_sample(predicted), predicted)
        return influence.mean(self.data), influence

    def from_frame(self, feature: Feature, function: Callable[[Units], Floats]) -> Mean:
        values = np.zeros(self.data.selection.size)
        members = self.data.subpopulations.members(feature.domain)
        values[members] = function(self.everyone_in(feature))
        return float(values.mean()), EstimatedInfluence(NONE, values)
