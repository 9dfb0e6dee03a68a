"""One repetition: a population, a sample from it, and each estimator's errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from boundcalc._errors import BoundcalcError, NoAnswerError
from boundcalc._language.graph import ONE
from boundcalc._sampler.estimation.influence import Observed
from boundcalc._sampler.estimation.response import respondents
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.selection.designs import Layout
from boundcalc._sampler.selection.schemes import Scheme
from boundcalc._sampler.simulation.superpopulation import Superpopulation
from boundcalc._sampler.units import Units

_FAILURES = (BoundcalcError, np.linalg.LinAlgError, ZeroDivisionError)


@dataclass(frozen=True)
class SimulatedEstimator:
    """An estimator of the targets in `covered`. It gives each an estimate, Σ̂_sp and Σ̂_fp.

    If it `rescales`, the respondents of a stratum carry the weight of all its selected units.
    `by_row` is for a frame that stays the same in every population: by target and row of the
    frame, the mean of the estimator's influence function.
    """

    name: str
    covered: Sequence[int]
    estimate: Callable[[Observed, np.random.Generator], Floats]
    rescales: bool = False
    by_row: Floats | None = None


@dataclass(frozen=True)
class FinitePopulation:
    """One population, ready to be sampled. `census` holds its own values of the targets."""

    units: Units
    layout: Layout
    scheme: Scheme
    census: Floats


@dataclass(frozen=True)
class Experiment:
    """What every repetition does. With `fixed`, they all sample that one population.

    `row_shares` are the shares of the frame's rows, where the estimators have `by_row`.
    """

    superpopulation: Superpopulation
    truth: Floats
    census: Callable[[Units], Floats]
    estimators: Sequence[SimulatedEstimator]
    row_shares: Floats | None = None
    fixed: FinitePopulation | None = None

    def population_of(self, units: Units, layout: Layout) -> FinitePopulation:
        scheme = self.superpopulation.scheme(units, layout)
        return FinitePopulation(units, layout, scheme, self.census(units))

    def sample(self, rng: np.random.Generator) -> tuple[Observed, Floats]:
        """The selected units, and their population's census values."""
        population = self.fixed or self.population_of(*self.superpopulation.draw(rng))
        selection, units = population.scheme.select(rng), population.units
        if len(selection.units) < 2:
            raise NoAnswerError("fewer than two units were sampled. Raise size.")
        sampled, correlated = units.subset(selection.units), bool(self.superpopulation.dependence)
        selected = Observed(units, sampled, selection, population.layout, correlated=correlated)
        return selected, population.census

    def _response(self, selected: Observed, rng: np.random.Generator) -> Callable[..., Observed]:
        """Draw who responds. The result gives their data, with weights `rescaled` or not."""
        if (response := self.superpopulation.design.response) is ONE:
            return lambda rescaled: selected
        chance = selected.sampled.each(response)
        return cache(partial(respondents, selected, rng.random(len(chance)) < chance, chance))

    def __call__(self, rng: np.random.Generator) -> tuple[Floats, list[str]]:
        """By estimator and target: errors about both centres, then both standard errors, × √N.

        They are NaN where an estimator failed, and the second result gives the causes.
        """
        results, causes = np.full((len(self.estimators), len(self.truth), 4), np.nan), []
        try:
            selected, census = self.sample(rng)
        except _FAILURES as error:
            return results, [f"{estimator.name}: {error}" for estimator in self.estimators]
        responding = self._response(selected, rng)
        centres, size = np.array([self.truth, census]).T, self.superpopulation.size
        if (shares := self.row_shares) is not None:
            # The frame is itself one draw of the covariates, whose error resampling imitates.
            resampled = rng.multinomial(size, shares) / size - shares
        for result, estimator in zip(results, self.estimators, strict=True):
            try:
                data = responding(rescaled=estimator.rescales)
                estimates, places = estimator.estimate(data, rng), estimator.covered
            except _FAILURES as error:
                causes.append(f"{estimator.name}: {error}")
                continue
            errors = estimates[:, :1] - centres[places]
            if estimator.by_row is not None:
                errors[:, 0] += estimator.by_row @ resampled
            numbers = np.hstack([errors * size**0.5, np.sqrt(np.maximum(estimates[:, 1:], 0))])
            result[places] = numbers
            if not np.isfinite(numbers.sum()):
                result[~np.isfinite(result).all(axis=1)] = np.nan
                causes.append(f"{estimator.name}: an estimate or its standard error is not finite.")
        return results, causes
