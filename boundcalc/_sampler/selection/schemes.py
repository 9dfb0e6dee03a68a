"""Ways to select from a finite population, each with its exact inclusion probabilities `pi`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.selection.cube import cube_sample
from boundcalc._sampler.selection.pivotal import pivotal_sample, standardised
from boundcalc._sampler.selection.probabilities import is_undecided
from boundcalc._sampler.selection.rejective import ConditionalPoisson
from boundcalc._sampler.selection.selected import Selection, SelectionStage
from boundcalc._sampler.selection.systematic import systematic_sample


class Scheme(Protocol):
    """A probability law on the samples of one population, with each unit's probability `pi`."""

    pi: Floats

    def select(self, rng: np.random.Generator) -> Selection:
        """A random sample."""
        ...

    def describe(self, units: Indices) -> Selection:
        """The selection that consists of these units, with what its variance estimate needs."""
        ...


def _one_stage(size: int, units: Indices, stage: SelectionStage) -> Selection:
    return Selection(size, units, stage.pi, stage)


class PoissonSampling:
    """Each unit is selected independently, with its probability in `pi`."""

    def __init__(self, pi: Floats) -> None:
        self.pi = pi

    def select(self, rng: np.random.Generator) -> Selection:
        return self.describe(np.flatnonzero(rng.random(len(self.pi)) < self.pi))

    def describe(self, units: Indices) -> Selection:
        return _one_stage(len(self.pi), units, SelectionStage(self.pi[units]))


class WithReplacement:
    """The distinct units among `draws[h]` independent draws from each stratum h.

    A draw hits a unit with probability p in proportion to `measure`, so π = 1 − (1 − p)^draws.
    """

    def __init__(self, measure: Floats, strata: Groups, draws: Indices) -> None:
        self._strata, self._draws = strata, draws
        chances = measure / strata.totals(measure)[strata.codes]
        # The chances laid end to end: the k-th stratum that has units spans (k, k + 1).
        self._edges = np.cumsum(chances[strata.order])
        with np.errstate(divide="ignore"):
            self.pi = -np.expm1(draws[strata.codes] * np.log1p(-chances))

    def select(self, rng: np.random.Generator) -> Selection:
        strata = self._strata
        stratum = np.repeat(np.arange(strata.count), self._draws)
        points = np.sort((np.cumsum(strata.sizes > 0) - 1)[stratum] + rng.random(len(stratum)))
        hits = np.searchsorted(self._edges[:-1], points, side="right")
        return self.describe(strata.order[hits[np.diff(hits, prepend=-1) > 0]])

    def describe(self, units: Indices) -> Selection:
        if self._strata.count == 1:
            stage = SelectionStage(self.pi[units], draws=int(self._draws[0]))
        else:
            stage = SelectionStage(self.pi[units], self._strata.among(units), self._draws)
        return _one_stage(len(self.pi), units, stage)


class _FixedSize:
    """A scheme that takes the same number from a stratum every time: the sum of its `pi`."""

    def __init__(self, pi: Floats, strata: Groups) -> None:
        self.pi, self._strata = pi, strata

    def describe(self, units: Indices) -> Selection:
        return _one_stage(len(self.pi), units, self._stage(units))

    def _stage(self, units: Indices) -> SelectionStage:
        return SelectionStage(self.pi[units], self._strata.among(units))


class Stratified(_FixedSize):
    """A simple random sample without replacement of `takes[h]` units from each stratum h."""

    def __init__(self, strata: Groups, takes: Indices) -> None:
        super().__init__((takes / np.maximum(strata.sizes, 1))[strata.codes], strata)
        self._takes = takes

    def select(self, rng: np.random.Generator) -> Selection:
        return self.describe(self._strata.choose(self._takes, rng))


class Rejective(_FixedSize):
    """The design of maximum entropy within each stratum."""

    def __init__(self, pi: Floats, strata: Groups) -> None:
        super().__init__(pi, strata)
        members = np.split(strata.order, strata.starts[1:])
        self._laws = [(units, ConditionalPoisson(pi[units])) for units in members if len(units)]

    def select(self, rng: np.random.Generator) -> Selection:
        return self.describe(np.concatenate([units[law.select(rng)] for units, law in self._laws]))


class Systematic(_FixedSize):
    """Equal steps from a random start in each stratum, sorted by the first of `keys`, and so on."""

    def __init__(self, pi: Floats, strata: Groups, keys: Sequence[np.ndarray]) -> None:
        super().__init__(pi, strata)
        self._order = np.lexsort([*reversed(keys), strata.codes])
        self._ranks = np.empty(len(pi), np.intp)
        self._ranks[self._order] = np.arange(len(pi))

    def select(self, rng: np.random.Generator) -> Selection:
        return self.describe(systematic_sample(self.pi, self._order, self._strata, rng))

    def _stage(self, units: Indices) -> SelectionStage:
        return replace(super()._stage(units), order=self._ranks[units])


class Cube(_FixedSize):
    """Balanced in each stratum on the columns of `balance`."""

    def __init__(self, pi: Floats, strata: Groups, balance: Floats) -> None:
        super().__init__(pi, strata)
        self._balance = balance

    def select(self, rng: np.random.Generator) -> Selection:
        return self.describe(cube_sample(self.pi, self._balance, self._strata, rng))

    def _stage(self, units: Indices) -> SelectionStage:
        balance = self._balance[units]
        imbalance = (1 / self.pi[units]) @ balance - self._balance.sum(axis=0)
        return replace(super()._stage(units), balance=balance, imbalance=imbalance)


class LocalPivotal(_FixedSize):
    """Spread in each stratum over the columns of `spread`, each in its standard deviations."""

    def __init__(self, pi: Floats, strata: Groups, spread: Floats) -> None:
        super().__init__(pi, strata)
        self._points = standardised(spread)

    def select(self, rng: np.random.Generator) -> Selection:
        return self.describe(pivotal_sample(self.pi, self._points, self._strata, rng))

    def _stage(self, units: Indices) -> SelectionStage:
        return replace(super()._stage(units), spread=self._points[units])


class WithinPsus:
    """A second stage: a simple random sample of `takes[a]` in PSU a, or else Poisson with `pi`."""

    def __init__(self, psus: Groups, pi: Floats, takes: Indices | None = None) -> None:
        self._psus, self.pi, self.takes = psus, pi, takes

    @classmethod
    def simple(cls, psus: Groups, takes: Indices) -> "WithinPsus":
        return cls(psus, (takes / psus.sizes)[psus.codes], takes)

    def select(self, chosen: np.ndarray, rng: np.random.Generator) -> Indices:
        """The units selected from the PSUs where `chosen` is true."""
        if self.takes is not None:
            return self._psus.choose(self.takes * chosen, rng)
        return np.flatnonzero(chosen[self._psus.codes] & (rng.random(len(self.pi)) < self.pi))


class TwoStage:
    """PSUs selected by `first`, then units within them: π is the product of the two stages.

    `second` is None for cluster sampling, which takes every unit of a selected PSU.
    """

    def __init__(self, psus: Groups, first: Scheme, second: WithinPsus | None = None) -> None:
        self._psus, self._first, self._second = psus, first, second
        self._takes = None  # by stratum, the PSUs left to chance that every sample has
        if isinstance(first, _FixedSize):
            self._takes = np.rint(first._strata.totals(first.pi * is_undecided(first.pi)))
        self.pi = first.pi[psus.codes] if second is None else first.pi[psus.codes] * second.pi

    def select(self, rng: np.random.Generator) -> Selection:
        chosen = np.zeros(self._psus.count, bool)
        chosen[self._first.select(rng).units] = True
        if self._second is None:
            return self.describe(np.flatnonzero(chosen[self._psus.codes]))
        return self.describe(self._second.select(chosen, rng))

    def describe(self, units: Indices) -> Selection:
        codes = self._psus.codes[units]
        chosen = np.bincount(codes, minlength=self._psus.count) > 0
        psus = Groups((np.cumsum(chosen) - 1)[codes], int(chosen.sum()))
        first = replace(self._first.describe(np.flatnonzero(chosen)).first, takes=self._takes)
        second = None
        if self._second is not None:
            second = SelectionStage(
                self._second.pi[units], None if self._second.takes is None else psus
            )
        return Selection(len(self.pi), units, self.pi[units], first, psus, second)
