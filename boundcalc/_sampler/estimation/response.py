"""Nonresponse as a second phase of sampling: weights 1/(π r), and a variance that counts it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import expit

from boundcalc._errors import NoAnswerError
from boundcalc._sampler.estimation.covariates import merged_levels
from boundcalc._sampler.estimation.influence import Observed
from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.selection.selected import Selection

_LEAST_RESPONDENTS = 2  # in a class, for a variance within it
_LARGE_CLASS = 10  # selected units; a class this large is never merged for lack of respondents
_LEAST_CHANCE = 0.01  # a fitted chance below this has nobody to stand for it
_NEWTON_STEPS = 50  # a logistic fit converges in far fewer if at all
_SINGULAR = 1e-13  # relative; smaller singular values of the information are rounding error
_CONVERGED = 1e-16  # the score statistic for each unit at which Newton's method stops


class ResponseModel(Protocol):
    """Estimated chances r̂. Then Σ y/(π r̂) behaves as Σ (k + (y − k) R/r)/π over the selected."""

    chance: Floats  # of the respondents

    def imputed(self, y: Floats) -> Floats:
        """k for every selected unit, from y on the respondents."""
        ...

    # Squared residuals y − k are too small by these factors, in the variance of each phase.
    corrections: tuple[Floats | float, Floats | float]


class KnownChances:
    """Chances that are taken as declared, so k = 0."""

    def __init__(self, responded: np.ndarray, chance: Floats) -> None:
        self.chance, self._selected = chance[responded], len(responded)
        self.corrections: tuple[Floats | float, Floats | float] = (1.0, 1.0)

    def imputed(self, y: Floats) -> Floats:
        return np.zeros(self._selected)


class WeightingClasses:
    """Chances rescaled so that each class's respondents carry the weight of its selected units.

    k is the class's mean. Under stratified sampling, with the strata as classes, the variance is
    exactly that of a stratified sample of the respondents.
    """

    def __init__(
        self,
        selected: Selection,
        responded: np.ndarray,
        chance: Floats,
        classes: Groups,
        labels: Sequence[str] | None = None,
    ) -> None:
        counts = classes.totals(responded)
        short = (counts < _LEAST_RESPONDENTS) & (counts < classes.sizes)
        for h in np.flatnonzero(short & (classes.sizes >= _LARGE_CLASS)).tolist():
            raise NoAnswerError(
                f"[sample]: in {'a class' if labels is None else repr(labels[h])}, {counts[h]:.0f}"
                f" of {classes.sizes[h]:,} selected units responded, too few to stand for the rest."
                " Name wider classes in [estimate] response."
            )
        self.merged = bool(short.any())
        if self.merged:
            # By the numbers selected first, so that the classes depend little on who responded.
            classes = merged_levels(classes, classes.sizes, _LARGE_CLASS)
            classes = merged_levels(classes, classes.totals(responded), _LEAST_RESPONDENTS)
        self._classes, self._among = classes, Groups(classes.codes[responded], classes.count)
        weights, codes = selected.weights[responded], self._among.codes
        self._totals = classes.totals(selected.weights)
        carried = self._among.totals(weights / chance[responded])
        self.chance = chance[responded] * carried[codes] / self._totals[codes]
        self._weights = weights / self.chance
        m, n = self._among.sizes[codes], classes.sizes[codes]
        within = np.where(m > 1, m / np.maximum(m - 1, 1), 1)
        self.corrections: tuple[Floats | float, Floats | float] = (
            np.where(n > m, within * (n - 1) / n, 1),
            within,
        )

    def imputed(self, y: Floats) -> Floats:
        means = self._among.totals(self._weights * y) / np.maximum(self._totals, 1e-300)
        return means[self._classes.codes]


class LogisticResponse:
    """r = expit(x′γ) by weighted maximum likelihood. Rows of `terms` are the selected units' x.

    k = r x′B with B = (Σ r(1 − r) x x′/π)⁻¹ Σ R (1 − r) x y/(π r).
    """

    def __init__(self, selected: Selection, responded: np.ndarray, terms: Floats) -> None:
        weights, gamma = selected.weights / selected.weights.mean(), np.zeros(len(terms))
        for _ in range(_NEWTON_STEPS):
            chance = expit(gamma @ terms)
            inverse = np.linalg.pinv((terms * weights * chance * (1 - chance)) @ terms.T, _SINGULAR)
            score = terms @ (weights * (responded - chance))
            if score @ inverse @ score < _CONVERGED * len(chance):
                break
            step = inverse @ score
            gamma += step / max(1.0, abs(step @ terms).max() / 4)  # a long step can overshoot
        if chance.min() < _LEAST_CHANCE:
            raise NoAnswerError(
                "[estimate] response: by these covariates, some selected units had almost no chance"
                " to respond, so no respondent can stand for them. List fewer or coarser ones."
            )
        self.chance = chance[responded]
        self._scores = inverse @ (terms * weights * (1 - chance) / chance)[:, responded]
        self._terms = terms * chance
        self.corrections: tuple[Floats | float, Floats | float] = (1.0, 1.0)

    def imputed(self, y: Floats) -> Floats:
        return self._scores @ y @ self._terms


@dataclass(frozen=True, kw_only=True)
class Respondents(Selection):
    """The units at `places` among those `selected`. Its `pi` is π × the response chance."""

    selected: Selection
    places: Indices
    model: ResponseModel

    @cached_property
    def items(self) -> Groups:
        return self.psus or Groups(self.places, len(self.selected.units))

    def design_variance(self, values: np.ndarray, centres: Floats | None = None) -> float:
        """The design's variance of k + (y − k) R/r, plus Σ R π (1 − r) ((y − k)/(π r))².

        The second term is the part of the response variance that the design's finite population
        correction takes out of the first.
        """
        chance, (between, within) = self.model.chance, self.model.corrections
        linearised = self.model.imputed(values)
        residual = values - linearised[self.places]
        linearised[self.places] += residual / chance * np.sqrt(between)
        squares = np.maximum(1 - chance, 0) * within * (residual * self.weights) ** 2
        lost = float(self.selected.pi[self.places] @ squares)
        return self.selected.design_variance(linearised, centres) + lost


def responding(selected: Selection, responded: np.ndarray, model: ResponseModel) -> Respondents:
    """The selected units for which `responded` is true, with the chances of `model`."""
    places, psus = np.flatnonzero(responded), selected.psus
    return Respondents(
        selected.size,
        selected.units[places],
        selected.pi[places] * model.chance,
        selected.first,
        psus and Groups(psus.codes[places], psus.count),
        selected.second,
        selected=selected,
        places=places,
        model=model,
    )


def respondents(
    data: Observed, responded: np.ndarray, chance: Floats, *, rescaled: bool = False
) -> Observed:
    """What is left of a sample after nonresponse. Both arrays are over the selected units.

    With `rescaled`, the respondents of each stratum carry the weight of its selected units.
    """
    selected, strata = data.selection, data.layout.strata
    if np.count_nonzero(responded) < _LEAST_RESPONDENTS:
        raise NoAnswerError("fewer than two units responded.")
    classes = Groups(strata.codes[selected.units], strata.count)
    model: ResponseModel = (
        WeightingClasses(selected, responded, chance, classes)
        if rescaled
        else KnownChances(responded, chance)
    )
    selection = responding(selected, responded, model)
    return replace(data, sampled=data.sampled.subset(selection.places), selection=selection)
