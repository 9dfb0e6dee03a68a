"""One repetition: a population, a sample from it, and each estimator's errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from boundcalc._errors import BoundcalcError, NoAnswerError
from boundcalc._population.variables import Variable
from boundcalc._sampler.estimation.influence import Observed
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.populations import draw_variables
from boundcalc._sampler.selection.designs import Layout, lay_out, scheme_of
from boundcalc._sampler.selection.schemes import Scheme
from boundcalc._sampler.units import Calculator, Units
from boundcalc._specification.design import Design

_FAILURES = (BoundcalcError, np.linalg.LinAlgError, ZeroDivisionError)


@dataclass(frozen=True)
class Entrant:
    """An estimator of the targets in `covered`. It gives each an estimate, Σ̂_sp and Σ̂_fp."""

    name: str
    covered: Sequence[int]
    estimate: Callable[[Observed, np.random.Generator], Floats]


@dataclass(frozen=True)
class Realised:
    """A finite population, ready to be sampled."""

    units: Units
    layout: Layout
    scheme: Scheme
    census: Floats


@dataclass(frozen=True)
class Experiment:
    calculator: Calculator
    variables: Sequence[Variable]
    design: Design
    size: int
    truth: Floats
    census: Callable[[Units], Floats]
    entrants: Sequence[Entrant]
    fixed: Realised | None = None

    def realised(self, units: Units, rng: np.random.Generator) -> Realised:
        layout = lay_out(self.design, units, rng)
        return Realised(units, layout, scheme_of(self.design, units, layout), self.census(units))

    def sample(self, rng: np.random.Generator) -> tuple[Observed, Floats]:
        """What is observed, and the census values."""
        if (population := self.fixed) is None:
            units = Units(self.calculator, self.size)
            draw_variables(units, self.variables, rng)
            population = self.realised(units, rng)
        selection, units = population.scheme.select(rng), population.units
        if len(selection.units) < 2:
            raise NoAnswerError("fewer than two units were sampled. Raise size.")
        data = Observed(units, units.subset(selection.units), selection, population.layout)
        return data, population.census

    def __call__(self, rng: np.random.Generator) -> tuple[Floats, list[str]]:
        """By estimator and target: errors about both centres, then both standard errors, × √N."""
        found, causes = np.full((len(self.entrants), len(self.truth), 4), np.nan), []
        try:
            data, census = self.sample(rng)
        except _FAILURES as error:
            return found, [f"{entrant.name}: {error}" for entrant in self.entrants]
        centres = np.array([self.truth, census]).T
        for own, entrant in zip(found, self.entrants, strict=True):
            try:
                estimates, places = entrant.estimate(data, rng), entrant.covered
            except _FAILURES as error:
                causes.append(f"{entrant.name}: {error}")
                continue
            errors = (estimates[:, :1] - centres[places]) * self.size**0.5
            own[places] = numbers = np.hstack([errors, np.sqrt(np.maximum(estimates[:, 1:], 0))])
            if not np.isfinite(numbers.sum()):
                own[~np.isfinite(own).all(axis=1)] = np.nan
                causes.append(f"{entrant.name}: an estimate or its standard error is not finite.")
        return found, causes
