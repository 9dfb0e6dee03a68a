"""A selected sample, and the design variance of a total estimated from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boundcalc._sampler.groups import Floats, Groups, Indices

CERTAIN = 1 - 1e-12


@dataclass(frozen=True)
class Stage:
    """One stage of selection, seen from the items that it selected.

    A PSU with no sampled unit is not seen. `takes` counts it among the items that were selected
    in each group, certainties aside.
    """

    pi: Floats
    fixed_within: Groups | None = None  # the groups whose sample size was fixed in advance
    draws: int | None = None  # draws with replacement
    takes: Floats | None = None

    def variance_terms(self, expanded: Floats) -> Floats:
        """Each item's share of the estimated variance of Σ `expanded`, its values over π.

        With a fixed size this is Deville's estimator, the usual unbiased one when π is constant.
        """
        slack = 1 - self.pi
        if self.draws is not None:
            rate = -np.log1p(-np.minimum(self.pi, CERTAIN))
            shared = float((rate * slack / self.pi) @ expanded) ** 2 / self.draws
            return slack * expanded**2 - shared / max(len(slack), 1)
        if (groups := self.fixed_within) is None:
            return slack * expanded**2
        # An item alone in its group has no mean to differ from. Its whole square errs upwards.
        share = np.where(self.alone[groups.codes], 0.0, slack)
        # Each item stands also for its part of those not seen, with its own π and a total of 0.
        unseen = self._unseen / np.maximum(self._seen, 1)
        share = share / np.maximum(groups.totals(share) * (1 + unseen), 1e-300)[groups.codes]
        mean = groups.totals(share * expanded)
        squares = (expanded - mean[groups.codes]) ** 2 + (unseen * mean**2)[groups.codes]
        return slack * squares / (1 - groups.totals(share**2) * (1 + unseen))[groups.codes]

    @cached_property
    def _seen(self) -> Floats:
        groups = self.fixed_within
        return np.zeros(0) if groups is None else groups.totals(self.pi < CERTAIN)

    @cached_property
    def _unseen(self) -> Floats:
        """For each group: how many items were selected but are not seen."""
        return 0 * self._seen if self.takes is None else np.maximum(self.takes - self._seen, 0)

    @cached_property
    def alone(self) -> np.ndarray:
        """For each group: was exactly one item selected, certainties aside?"""
        return self._seen + self._unseen == 1


@dataclass(frozen=True)
class Selection:
    """The units selected from a population of `size`, and how."""

    size: int
    units: Indices
    pi: Floats
    first: Stage
    psus: Groups | None = None  # of the selected units, numbered as the items of `first`
    second: Stage | None = None

    @cached_property
    def weights(self) -> Floats:
        return 1 / self.pi

    def design_variance(self, values: np.ndarray) -> float:
        """The estimated variance, given the population, of the Horvitz–Thompson total."""
        expanded = values * self.weights
        if self.psus is None:
            return max(0.0, float(self.first.variance_terms(expanded).sum()))
        variance = self.first.variance_terms(self.psus.totals(expanded)).sum()
        if self.second is not None:
            variance += self.first.pi[self.psus.codes] @ self.second.variance_terms(expanded)
        return float(variance)
