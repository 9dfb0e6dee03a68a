"""A selected sample, and the design variance of a total estimated from it.

An *item* is what a stage selects: a unit or a PSU. Its *expanded* value is its total over π.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boundcalc._sampler.groups import Floats, Groups, Indices

CERTAIN = 1 - 1e-12
_RANK_TOLERANCE = 1e-9  # below this share of the largest, a singular value is rounding


@dataclass(frozen=True)
class SelectionStage:
    """One stage of selection, seen from the items that it selected.

    A PSU with no sampled unit is not seen. `takes` counts it among the items that were selected
    in each group, certainties aside.
    """

    pi: Floats
    fixed_within: Groups | None = None  # the groups whose sample size was fixed in advance
    draws: int | np.ndarray | None = None  # draws with replacement, in all or by group
    takes: Floats | None = None
    order: np.ndarray | None = None  # systematic: each item's rank in the sorted frame
    balance: Floats | None = None  # cube: the balancing variables but π, one row an item
    imbalance: Floats | None = None  # cube: their estimated totals less the true ones
    spread: Floats | None = None  # pivotal: standardised coordinates, one row an item

    def variance_terms(self, expanded: Floats, centres: Floats | None = None) -> Floats:
        """Each item's share of the estimated variance of Σ `expanded`.

        An item alone in its group is compared with that group's entry in `centres`, by default 0.
        Since E(t − c)² ≥ Var t for any c that is independent of t, this errs upwards.
        """
        if self.draws is not None:
            terms = self._with_replacement(expanded)
        elif self.fixed_within is None:
            return (1 - self.pi) * expanded**2
        elif self._unseen.any():
            terms = self._deville(expanded)
        elif self.order is not None:
            terms = self._successive_differences(expanded)
        elif self.spread is not None:
            terms = (1 - self.pi) * (expanded - expanded[self._nearest]) ** 2 / 2
        elif self.balancing_terms:
            terms = self._deville_tille(expanded)
        else:
            terms = self._deville(expanded)
        if not self.alone.any():
            return terms
        lonely = self.alone[self.groups.codes] & self.uncertain
        centred = expanded if centres is None else expanded - centres[self.groups.codes]
        # One item of N has the variance N²σ², with no factor 1 − π, unless it is nearly certain.
        return np.where(lonely, np.minimum(1, 2 * (1 - self.pi)) * centred**2, terms)

    @cached_property
    def groups(self) -> Groups:
        return self.fixed_within or Groups.single(len(self.pi))

    @cached_property
    def uncertain(self) -> np.ndarray:
        return self.pi < CERTAIN

    @cached_property
    def alone(self) -> np.ndarray:
        """For each group of fixed size: was exactly one item selected, certainties aside?"""
        return np.zeros(0, bool) if self.fixed_within is None else self.selected == 1

    @cached_property
    def selected(self) -> Floats:
        """For each group: how many items were selected, seen or not, certainties aside."""
        return self._seen + self._unseen

    @cached_property
    def _seen(self) -> Floats:
        return self.groups.totals(self.uncertain)

    @cached_property
    def _unseen(self) -> Floats:
        return 0 * self._seen if self.takes is None else np.maximum(self.takes - self._seen, 0)

    def _deville(self, expanded: Floats) -> Floats:
        """Deville's estimator for a fixed size, which is the usual unbiased one at equal π."""
        groups, (share, unseen, scale) = self.groups, self._deville_weights
        mean = groups.totals(share * expanded)
        squares = (expanded - mean[groups.codes]) ** 2
        if unseen.any():
            squares += (unseen * mean**2)[groups.codes]
        return scale * squares

    @cached_property
    def _deville_weights(self) -> tuple[Floats, Floats, Floats]:
        """a = (1 − π)/Σ(1 − π); the unseen items for each seen one; and (1 − π)/(1 − Σa²)."""
        groups, slack = self.groups, 1 - self.pi
        share = np.where(self.alone[groups.codes], 0.0, slack)
        # Each item stands also for its part of those not seen, with its own π and a total of 0.
        unseen = self._unseen / np.maximum(self._seen, 1)
        share = share / np.maximum(groups.totals(share) * (1 + unseen), 1e-300)[groups.codes]
        left = np.maximum(1 - groups.totals(share**2) * (1 + unseen), 1e-12)
        return share, unseen, slack / left[groups.codes]

    def _with_replacement(self, expanded: Floats) -> Floats:
        """Poisson's variance less what a fixed number of draws removes.

        As π falls this becomes Hansen and Hurwitz's estimator, with its factor d/(d − 1).
        """
        groups, slack = self.groups, 1 - self.pi
        draws = np.maximum(np.broadcast_to(np.asarray(self.draws, float), groups.count), 2)
        rate = -np.log1p(-np.minimum(self.pi, CERTAIN))
        removed = groups.totals(rate * slack / self.pi * expanded) ** 2 / draws
        variances = np.maximum(groups.totals(slack * expanded**2) - removed, 0)
        return (variances * draws / (draws - 1) / np.maximum(groups.sizes, 1))[groups.codes]

    def _successive_differences(self, expanded: Floats) -> Floats:
        """(1 − π) n/(2(n − 1)) × the squared difference from the next item in the sort order."""
        (earlier, later), terms = self._successive, np.zeros(len(expanded))
        n = self._seen[self.groups.codes[earlier]]
        slack = 1 - (self.pi[earlier] + self.pi[later]) / 2
        terms[earlier] = slack * n / (2 * (n - 1)) * (expanded[later] - expanded[earlier]) ** 2
        return terms

    @cached_property
    def _successive(self) -> tuple[Indices, Indices]:
        assert self.order is not None
        items = np.lexsort((self.order, self.groups.codes))
        items = items[self.uncertain[items]]
        same_group = np.diff(self.groups.codes[items]) == 0
        return items[:-1][same_group], items[1:][same_group]

    @cached_property
    def _nearest(self) -> Indices:
        """Each item's nearest other in its group, for Grafström and Schelin's local variance."""
        from scipy.spatial import KDTree

        assert self.spread is not None
        groups, nearest = self.groups, np.arange(len(self.pi))
        for items in np.split(groups.order, groups.starts[1:]):
            if len(items := items[self.uncertain[items]]) < 2:
                continue
            places, tied = np.unique(self.spread[items], axis=0, return_inverse=True)
            ties = Groups(tied.ravel(), len(places))
            other = KDTree(places).query(places, [min(2, len(places))])[1][:, 0]
            # Items at one place form a ring, so that none is everybody's neighbour.
            following = np.roll(ties.order, -1)
            following[ties.starts + ties.sizes - 1] = np.where(
                ties.sizes > 1, ties.first, ties.first[other]
            )
            nearest[items[ties.order]] = items[following]
        return nearest

    @cached_property
    def balancing_terms(self) -> int:
        """How many terms the cube's variance fits; 0 if they would take half of its freedom."""
        if self.balance is None or not self.balance.size:
            return 0
        rank = len(self._balancing_map[2])
        return rank if 2 * rank <= np.maximum(self._seen - 1, 0).sum() else 0

    @cached_property
    def _balancing_map(self) -> tuple[Floats, Floats, Floats]:
        """The balancing variables over π, centred in groups; B and S with coefficients B′S y."""
        assert self.balance is not None
        groups, (share, _, scale) = self.groups, self._deville_weights
        columns = self.balance.T / self.pi
        centred = np.array([z - groups.totals(share * z)[groups.codes] for z in columns])
        root = np.sqrt(scale * (share > 0))
        lengths = np.maximum(np.linalg.norm(columns * root, axis=1), 1e-300)
        left, singular, right = np.linalg.svd(centred * root / lengths[:, None], False)
        kept = singular > _RANK_TOLERANCE
        return centred, (left[:, kept] / singular[kept]).T / lengths, right[kept] * root

    def _deville_tille(self, expanded: Floats) -> Floats:
        """The variance of the residuals from the balancing variables, and what balance missed."""
        centred, back, scores = self._balancing_map
        coefficients = (scores @ expanded) @ back
        freedom = np.maximum(self._seen - 1, 0).sum()
        terms = self._deville(expanded - coefficients @ centred)
        terms *= freedom / (freedom - self.balancing_terms)
        if self.imbalance is not None:
            terms += (coefficients @ self.imbalance) ** 2 / len(terms)
        return terms


@dataclass(frozen=True)
class Selection:
    """The units selected from a population of `size`, and how."""

    size: int
    units: Indices
    pi: Floats
    first: SelectionStage
    psus: Groups | None = None  # of the selected units, numbered as the items of `first`
    second: SelectionStage | None = None

    @cached_property
    def weights(self) -> Floats:
        return 1 / self.pi

    @cached_property
    def items(self) -> Groups:
        """The units, grouped by the item of the first stage that they belong to."""
        return self.psus or Groups(np.arange(len(self.units)), len(self.units))

    def design_variance(self, values: np.ndarray, centres: Floats | None = None) -> float:
        """The estimated variance, given the population, of the Horvitz–Thompson total.

        `centres` are as for `Stage.variance_terms`, at the first stage.
        """
        expanded = values * self.weights
        if self.psus is None:
            return float(self.first.variance_terms(expanded, centres).sum())
        variance = self.first.variance_terms(self.psus.totals(expanded), centres).sum()
        if self.second is not None:
            variance += self.first.pi[self.psus.codes] @ self.second.variance_terms(expanded)
        return float(variance)
