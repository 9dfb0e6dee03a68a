"""A selected sample, and the design variance of a total estimated from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boundcalc._sampler.groups import Floats, Groups, Indices

_CERTAIN = 1 - 1e-12


@dataclass(frozen=True)
class Stage:
    """One stage of selection, seen from the items that it selected."""

    pi: Floats
    fixed_within: Groups | None = None  # the groups whose sample size was fixed in advance
    draws: int | None = None  # draws with replacement

    def variance_terms(self, expanded: Floats) -> Floats:
        """Each item's share of the estimated variance of Σ `expanded`, its values over π.

        With a fixed size this is Deville's estimator, the usual unbiased one when π is constant.
        """
        slack = 1 - self.pi
        if self.draws is not None:
            rate = -np.log1p(-np.minimum(self.pi, _CERTAIN))
            shared = float((rate * slack / self.pi) @ expanded) ** 2 / self.draws
            return slack * expanded**2 - shared / max(len(slack), 1)
        if (groups := self.fixed_within) is None:
            return slack * expanded**2
        # An item alone in its group has no mean to differ from. Its whole square errs upwards.
        share = np.where(self.alone[groups.codes], 0.0, slack)
        share = share / np.maximum(groups.totals(share), 1e-300)[groups.codes]
        centred = expanded - groups.totals(share * expanded)[groups.codes]
        return slack * centred**2 / (1 - groups.totals(share**2))[groups.codes]

    @cached_property
    def alone(self) -> np.ndarray:
        """For each group: was exactly one item selected, certainties aside?"""
        if self.fixed_within is None:
            return np.zeros(0, bool)
        return self.fixed_within.totals(self.pi < _CERTAIN) == 1


@dataclass(frozen=True)
class Selection:
    """The units selected from a population of `size`, and how."""

    size: int
    units: Indices
    pi: Floats
    first: Stage
    psus: Groups | None = None  # of the selected units, numbered as the items of `first`
    second: Stage | None = None

    @classmethod
    def census(cls, size: int) -> "Selection":
        certain = np.ones(size)
        return cls(size, np.arange(size), certain, Stage(certain))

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
