"""Ways to select from a finite population, each with its exact inclusion probabilities `pi`."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.selection.rejective import ConditionalPoisson, proportional
from boundcalc._sampler.selection.selected import CERTAIN, Selection, Stage


class Scheme(Protocol):
    pi: Floats

    def select(self, rng: np.random.Generator) -> Selection: ...

    def describe(self, units: Indices) -> Selection:
        """The selection that consists of these units."""
        ...


def whole_sizes(expected: Floats, available: Indices) -> Indices:
    """The nearest whole sample sizes, with at least one so that no probability is zero."""
    return np.minimum(np.maximum(np.rint(expected), 1), available).astype(np.intp)


def _one_stage(
    pi: Floats, units: Indices, strata: Groups | None = None, draws: int | None = None
) -> Selection:
    within = None if strata is None else Groups(strata.codes[units], strata.count)
    selected = pi[units]
    return Selection(len(pi), units, selected, Stage(selected, within, draws))


class PoissonSampling:
    """Independent selections."""

    def __init__(self, pi: Floats) -> None:
        self.pi = pi

    def select(self, rng: np.random.Generator) -> Selection:
        return self.describe(np.flatnonzero(rng.random(len(self.pi)) < self.pi))

    def describe(self, units: Indices) -> Selection:
        return _one_stage(self.pi, units)


class Stratified:
    """A simple random sample without replacement of `takes[h]` units from each stratum h."""

    def __init__(self, strata: Groups, takes: Indices) -> None:
        self._strata, self._takes = strata, takes
        self.pi = (takes / np.maximum(strata.sizes, 1))[strata.codes]

    def select(self, rng: np.random.Generator) -> Selection:
        return self.describe(self._strata.choose(self._takes, rng))

    def describe(self, units: Indices) -> Selection:
        return _one_stage(self.pi, units, self._strata)


class WithReplacement:
    """The distinct units among `draws` independent draws proportional to `measure`."""

    def __init__(self, measure: Floats, draws: int) -> None:
        self._edges, self._draws = np.cumsum(measure), draws
        with np.errstate(divide="ignore"):
            self.pi = -np.expm1(draws * np.log1p(-measure / self._edges[-1]))

    def select(self, rng: np.random.Generator) -> Selection:
        points = np.sort(rng.random(self._draws)) * self._edges[-1]
        hits = np.searchsorted(self._edges[:-1], points, side="right")
        return self.describe(hits[np.diff(hits, prepend=-1) > 0])

    def describe(self, units: Indices) -> Selection:
        return _one_stage(self.pi, units, draws=self._draws)


class Rejective:
    """Maximum entropy within each stratum, with `pi` rescaled there to a whole sample size."""

    def __init__(self, pi: Floats, strata: Groups) -> None:
        self._strata = strata
        self.pi = np.empty(len(pi))
        self._laws = []
        for start, size in zip(strata.starts, strata.sizes, strict=True):
            if size:
                members = strata.order[start : start + size]
                self.pi[members] = exact = _to_whole_total(pi[members])
                self._laws.append((members, ConditionalPoisson(exact)))

    def select(self, rng: np.random.Generator) -> Selection:
        return self.describe(np.concatenate([units[law.select(rng)] for units, law in self._laws]))

    def describe(self, units: Indices) -> Selection:
        return _one_stage(self.pi, units, self._strata)


def _to_whole_total(pi: Floats) -> Floats:
    exact, uncertain = np.ones(len(pi)), pi < 1
    if uncertain.any():
        exact[uncertain] = proportional(pi[uncertain], max(1, round(float(pi[uncertain].sum()))))
    return exact


class TwoStage:
    """PSUs selected by `first`, then units within them: π is the product of the two stages.

    `strata` groups the PSUs where `first` takes a fixed number from each group, and is else None.
    `second` is None for cluster sampling, which takes every unit of a selected PSU.
    """

    def __init__(
        self, psus: Groups, strata: Groups | None, first: Scheme, second: "WithinPsus | None" = None
    ) -> None:
        self._psus, self._first, self._second = psus, first, second
        uncertain = first.pi * (first.pi < CERTAIN)
        self._takes = None if strata is None else np.rint(strata.totals(uncertain))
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
            second = Stage(self._second.pi[units], None if self._second.takes is None else psus)
        return Selection(len(self.pi), units, self.pi[units], first, psus, second)


class WithinPsus:
    """A second stage: a simple random sample of `takes[a]` in PSU a, or else Poisson with `pi`."""

    def __init__(self, psus: Groups, pi: Floats, takes: Indices | None = None) -> None:
        self._psus, self.pi, self.takes = psus, pi, takes

    @classmethod
    def simple(cls, psus: Groups, takes: Indices) -> "WithinPsus":
        return cls(psus, (takes / psus.sizes)[psus.codes], takes)

    def select(self, chosen: np.ndarray, rng: np.random.Generator) -> Indices:
        if self.takes is not None:
            return self._psus.choose(self.takes * chosen, rng)
        return np.flatnonzero(chosen[self._psus.codes] & (rng.random(len(self.pi)) < self.pi))


def cluster(strata: Groups, psus: Groups, pi: Floats) -> TwoStage:
    """A simple random sample of whole PSUs in each stratum; `pi` is constant in a stratum."""
    of_psus = Groups(strata.codes[psus.first], strata.count)
    takes = whole_sizes(of_psus.totals(pi[psus.first]), of_psus.sizes)
    return TwoStage(psus, of_psus, Stratified(of_psus, takes))


def two_stage(
    strata: Groups, psus: Groups, psu_pi: Floats, second: WithinPsus, *, rejective: bool
) -> TwoStage:
    """Any first-stage probabilities, one for each PSU, with any second stage."""
    if not rejective:
        return TwoStage(psus, None, PoissonSampling(psu_pi), second)
    of_psus = Groups(strata.codes[psus.first], strata.count)
    return TwoStage(psus, of_psus, Rejective(psu_pi, of_psus), second)


def self_weighting(
    strata: Groups, psus: Groups, pi: Floats, take: int, *, rejective: bool
) -> TwoStage:
    """PSUs with probability proportional to size, then `take` units of each."""
    expected = pi[psus.first] * psus.sizes
    # A PSU too small or too large for the take gets the nearest take that keeps its π.
    takes = np.clip(take, np.ceil(expected - 1e-9), psus.sizes).astype(np.intp)
    psu_pi = np.minimum(expected / takes, 1.0)
    return two_stage(strata, psus, psu_pi, WithinPsus.simple(psus, takes), rejective=rejective)
