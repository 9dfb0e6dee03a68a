"""The GREG estimator as calibrated weights, and how far its residuals understate its variance."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._sampler.estimation.covariates import Covariates
from boundcalc._sampler.estimation.response import Respondents
from boundcalc._sampler.groups import Floats, Groups
from boundcalc._sampler.selection.selected import Selection

_RANK_TOLERANCE = 1e-10  # relative; a smaller singular value means collinear covariates
# Up to this shortfall in a variance (a tenth in a standard error), the textbook formula is kept.
TOLERATED_SHORTFALL = 1.2
_FITTED_EXACTLY = 1e-8  # a residual that keeps less of its variance says nothing about it


class Overfit(NamedTuple):
    """What fitting the covariates does to the residuals, if all PSUs have equal error variances.

    `shortfall` is the true variance over the expected textbook estimate. Residuals multiplied by
    `inflation` make it good. The fit uses up `degrees_of_freedom`.
    """

    shortfall: float
    inflation: Floats
    degrees_of_freedom: float


class Calibration:
    """The weights w = g/π nearest to 1/π for which Σ w x is the frame's total of each covariate.

    g = 1 + x′(Σ x x′/π)⁻¹ (total − Σ x/π), and Σ w y is the GREG estimator of a total.
    """

    def __init__(self, covariates: Covariates, selection: Selection) -> None:
        terms, design_weights = covariates.linear(selection.units), selection.weights
        if terms.shape[1] <= len(terms):
            raise NoAnswerError(
                f"{terms.shape[1]} sampled units cannot fit {len(terms)} terms. List fewer in"
                " [estimate] covariates."
            )
        triangle = np.linalg.qr((terms * np.sqrt(design_weights)).T, mode="r")
        _, singular, directions = np.linalg.svd(triangle)
        kept = singular > _RANK_TOLERANCE * singular[0]
        rotation = directions[kept] / singular[kept, None]
        self._selection = selection
        self._basis = terms.T @ rotation.T  # one row a unit; orthonormal under the design weights
        missed = rotation @ covariates.totals() - design_weights @ self._basis
        self.g = 1 + self._basis @ missed
        self.weights = self.g * design_weights

    def fitted(self, y: Floats) -> Floats:
        """The weighted least-squares fit of y, on the sampled units."""
        weighted, rows = y * self._selection.weights, np.flatnonzero(y)
        if 2 * len(rows) < len(y):  # a small domain
            return self._basis @ (weighted[rows] @ self._basis[rows])
        return self._basis @ (weighted @ self._basis)

    @cached_property
    def overfit(self) -> Overfit:
        """Each residual gets its g-weight, over the root of the variance share that it keeps."""
        selection, first = self._selection, self._selection.first
        items, weights = selection.items, selection.weights
        sizes = items.totals(weights)
        random = first.uncertain & (sizes > 0)
        kept, lost = self._kept_variance(sizes, random)
        if (kept[random] < _FITTED_EXACTLY).any():
            item = "unit" if selection.psus is None else "PSU"
            raise NoAnswerError(
                f"the covariates fit a sampled {item} exactly, so nothing shows its error. List"
                " fewer in [estimate] covariates."
            )
        slack = (1 - first.pi) * random
        expected = float(slack @ (kept * sizes**2))
        true = float(slack @ items.totals(self.weights) ** 2)
        inflation = self.g / np.sqrt(kept)[items.codes]
        return Overfit(true / expected if expected else 1.0, inflation, lost)

    def _kept_variance(self, sizes: Floats, random: np.ndarray) -> tuple[Floats, float]:
        """For each PSU, the variance of its weighted residual total over that of its error total.

        Both are centred within strata, as the design's variance formula centres them. Without
        strata and with equal weights this is 1 − leverage. Also the degrees of freedom lost.
        """
        selection, first = self._selection, self._selection.first
        totals = np.array([selection.items.totals(x * selection.weights) for x in self._basis.T])
        strata: Groups = first.groups
        counts = strata.totals(first.uncertain)[strata.codes]
        is_centred = random & (counts > 1) & (first.fixed_within is not None)
        share = np.where(is_centred, 1 / np.maximum(counts, 1), 0)

        def stratum_mean(values: Floats) -> Floats:
            return share * strata.totals(values * random)[strata.codes]

        centred = np.array([t - stratum_mean(t) for t in totals])
        crossed = np.array([t * sizes - stratum_mean(t * sizes) for t in totals])
        unfitted = sizes**2 * (1 - 2 * share) + share * stratum_mean(sizes**2)
        removed = (centred * (2 * crossed - totals @ totals.T @ centred)).sum(axis=0)
        # Nonrespondents are zeros in the formula, so their part of a square falls to the others.
        responding = np.maximum(stratum_mean(np.ones(len(sizes))), 1e-300)
        wanted = sizes**2 * (1 - 2 * share) + share * stratum_mean(sizes**2) / responding
        kept = (unfitted - removed) / np.maximum(wanted, 1e-300)
        if isinstance(selection, Respondents) and selection.psus is None:
            kept[selection.places] *= selection.model.corrections[0]  # that much is made good there
        kept = np.where(random, np.minimum(kept, 1), 1)
        is_lonely = (counts == 1) & (first.fixed_within is not None)
        return kept, float((1 - kept) @ np.where(is_lonely, 0.5, 1 - share))
