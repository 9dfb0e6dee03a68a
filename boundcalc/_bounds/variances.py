"""The three bounds as numbers, and the variances that they are compared with."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from boundcalc._bounds import anticipated
from boundcalc._bounds.conventional import estimator_named, godambe_joshi
from boundcalc._bounds.solver import CLOSED_FORM, Solution
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE
from boundcalc._output.result import Result, frozen
from boundcalc._population.expectation import expect
from boundcalc._population.law import NeedsFamilyError
from boundcalc._quadrature.refinement import ACCURACY
from boundcalc._specification.design import Design
from boundcalc._specification.specification import Specification
from boundcalc._types import Array


@dataclass(frozen=True, eq=False)
class Projection:
    """How d was found. `lower` and `upper` bracket the diagonal of Σ_sp, quadrature error aside.

    `history[j]` has a row of (lower, upper) for each size that the basis of target j went through.
    """

    basis: str
    size: int
    lower: Array
    upper: Array
    history: tuple[Array, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Conventional:
    """The variance of the usual estimator under the same design, about each centre."""

    estimator: str
    sigma_sp: Array
    sigma_fp: Array
    rel_error: float


@dataclass(frozen=True, repr=False, eq=False)
class Variances(Result):
    """The numbers of `Bounds`. Matrices are on the √N scale, in the order of `targets`."""

    targets: tuple[str, ...]
    values: Array
    sigma_F: Array
    sigma_sp: Array
    sigma_fp: Array
    fraction: float
    rel_error: float
    projection: Projection
    size: int | None
    notes: tuple[str, ...]
    _spec: Specification
    _design: Design
    _solution: Solution

    @property
    def se_sp(self) -> Array | None:
        """The least standard error about the superpopulation value; None without a size."""
        return self._standard_errors(self.sigma_sp)

    @property
    def se_fp(self) -> Array | None:
        """The least standard error about the census value; None without a size."""
        return self._standard_errors(self.sigma_fp)

    def _standard_errors(self, sigma: Array) -> Array | None:
        return frozen(np.sqrt(np.maximum(np.diag(sigma), 0) / self.size)) if self.size else None

    @cached_property
    def godambe_joshi(self) -> Array | None:
        """E[(1/(π × response) − 1) Var(φ | X)], the limit for independent units.

        None if a target holds an unknown, or the limit is infinite.
        """
        representatives = self._solution.representatives
        spec = representatives.spec
        if any(target.holds_unknowns for target in spec.targets):
            return None
        if not spec.model.restrictions and self.projection.basis == CLOSED_FORM:
            return frozen(self._solution.sigma_fp)
        entry = partial(godambe_joshi, spec, self._solution.operator.observed_pi)
        try:
            (limit,), error = anticipated.matrices(
                spec.population.quadrature, representatives, [entry], ACCURACY
            )
        except (NoAnswerError, NeedsFamilyError):
            return None
        return frozen(limit) if error <= max(10 * self.rel_error, ACCURACY) else None

    @cached_property
    def conventional(self) -> Conventional | None:
        """None where no estimator is usual, or its variance is infinite or not known."""
        return self._compared_with("conventional")

    @cached_property
    def _greg(self) -> Conventional | None:
        return self._compared_with("greg")

    def _compared_with(self, name: str) -> Conventional | None:
        representatives = self._solution.representatives
        spec, design = representatives.spec, self._design
        if (estimator := estimator_named(name, spec, design)) is None:
            return None
        full = [influence.full for influence in self._solution.represented]
        accuracy = max(ACCURACY, min(self.rel_error, 1e-3))
        entries = anticipated.estimator_entries(spec, design, estimator, full)
        try:
            (about_census, *correlated), error = anticipated.matrices(
                spec.population.quadrature, representatives, entries, accuracy
            )
        except (NoAnswerError, NeedsFamilyError):
            return None
        sigma_sp = self.sigma_F + about_census + sum(correlated)
        return Conventional(estimator.name, frozen(sigma_sp), frozen(about_census), error)

    @property
    def deff(self) -> Array:
        """The design effect by target: Σ_sp over the bound for as many independent respondents.

        Clustering and unequal weights raise it; strata and phase-1 covariates lower it.
        """
        return self._design_effect(self.sigma_sp)

    def _design_effect(self, sigma_sp: Array) -> Array:
        independent = np.diag(self._solution.sigma_F) / self._responding
        with np.errstate(all="ignore"):
            return frozen(np.where(independent > 0, np.diag(sigma_sp) / independent, np.nan))

    @property
    def n_effective(self) -> Array | None:
        """By target, the independent respondents that would be as precise; None without a size."""
        return frozen(self.n_responding / self.deff) if self.n_responding else None

    @property
    def n_responding(self) -> float | None:
        """The expected number of respondents; None without a size."""
        return self.size * self._responding if self.size else None

    @cached_property
    def _responding(self) -> float:
        """E[π × response]."""
        operator = self._solution.operator
        if operator.response is ONE:
            return self.fraction
        return self._solution.grid.value(expect(operator.observed_pi))
