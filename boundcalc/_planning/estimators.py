"""The variance of the efficient, the GREG and the conventional estimator, as functions of π."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from boundcalc._bounds.anticipated import estimator_entries, matrices, within_psus
from boundcalc._bounds.conventional import Estimator, estimator_named
from boundcalc._bounds.design_variance import response_residual, selection_residual
from boundcalc._bounds.representatives import Entry
from boundcalc._bounds.solver import Solution
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, Node, Number, call
from boundcalc._planning.cells.form import Form, closed_form
from boundcalc._planning.cells.tabulation import with_quadrature_for
from boundcalc._planning.chosen import bounds_under, design_with
from boundcalc._planning.convex.variance import Pairs, symmetric
from boundcalc._population.conditioning import conditioning
from boundcalc._population.expectation import covariance, expect
from boundcalc._population.law import NeedsFamilyError
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import ACCURACY, Reading
from boundcalc._specification.design import Design
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_ANY_PI = Number.of(0.5)  # stands in where the result does not depend on π


@dataclass(frozen=True, eq=False)
class EstimatorVariance:
    """Σ_fp of one estimator under the study's kind of design. `census` is the bound at π = 1.

    `estimator` is "efficient", "greg" or "conventional". Units are independent: a study with an
    icc is planned in `two_stage`.
    """

    spec: Specification
    census: Solution
    estimator: str

    @property
    def is_efficient(self) -> bool:
        return self.estimator == "efficient"

    @cached_property
    def name(self) -> str | None:
        """As it is printed; None if the targets have no usual estimator of this sort."""
        if self.is_efficient:
            return "efficient"
        linearised = self._linearised(design_with(self.spec, _ANY_PI))
        return linearised.name if linearised else None

    def require(self) -> None:
        """Refuse to choose a design for an estimator that does not exist."""
        if self.name is None:
            table = (
                "optimize" if "estimator" in (self.spec.tables.get("optimize") or {}) else "plan"
            )
            raise NoAnswerError(
                f"[{table}] estimator: these targets have no usual '{self.estimator}' estimator,"
                " since one of them needs a smoothed function or more than least squares or"
                ' likelihood gives. Use estimator = "efficient".'
            )

    @cached_property
    def moves_with_pi(self) -> bool:
        """Whether the estimator's weights hold π, as those of a complete-case fit do."""
        if self.is_efficient or not self.spec.model.restrictions:
            return False
        one, other = (self._linearised(design_with(self.spec, pi)) for pi in (_ANY_PI, ONE))
        return bool(one and other) and one != other

    @property
    def has_exact_fields(self) -> bool:
        """Whether `fields` are the slopes of the variance, or only near them."""
        return self.is_efficient or not (self.spec.design.is_clustered or self.moves_with_pi)

    @property
    def has_form(self) -> bool:
        """Whether `form` is this variance itself, rather than that under Poisson sampling."""
        design = self.spec.design
        simple = design.kind == "poisson" or design.constant_in_strata
        return self.has_exact_fields and (self.is_efficient or simple)

    def diagonal(self, pi: Node) -> Array:
        """The diagonal of Σ_fp under selection with probability `pi`."""
        if self.is_efficient:
            return self.matrix(pi).diagonal()
        representatives, (spec, entry) = self.census.representatives, self._entry(pi)
        nodes = [entry(j, j) for j in range(len(representatives.spec.targets))]

        def read(grid: Grid) -> Reading[None]:
            values = representatives.vector(grid, nodes)
            return Reading(values, abs(values) + self.negligible, None)

        return spec.population.quadrature.converge_on_few_rows(read, self._accuracy).values

    def matrix(self, pi: Node) -> Array:
        """Σ_fp under selection with probability `pi`."""
        if not self.is_efficient:
            spec, entry = self._entry(pi)
            quadrature, representatives = spec.population.quadrature, self.census.representatives
            return matrices(quadrature, representatives, [entry], self._accuracy, self.negligible)[
                0
            ][0]
        return bounds_under(self.spec, pi).sigma_fp

    def fields(self, pi: Node, pairs: Pairs, bound: Solution | None = None) -> list[Node]:
        """For each pair, the function a(X) for which Σ_fp changes as E[a/π] does near `pi`.

        An estimator's residual is least at each π, so its own change does not count. `bound`
        is the solution at `pi`, if it is at hand.
        """
        spec, design = self.spec, design_with(self.spec, pi)
        if not self.is_efficient:
            linearised = self._linearised(design, spec)
            assert linearised
            return self._fields(design, linearised.terms, pairs)
        if not spec.model.restrictions:
            bound = self.census  # the efficient gradient is then the same under every design
        bound = bound or bounds_under(spec, pi)
        gradients = [influence.gradient for influence in bound.influences]
        return [
            covariance(gradients[j], gradients[k], spec.population.phase1) / design.response
            for j, k in zip(*pairs, strict=True)
        ]

    def form(self, pairs: Pairs) -> Form | None:
        """Σ_sp as an explicit function of π, or None where there is none. See `has_form`."""
        spec = self.spec
        if self.is_efficient:
            return closed_form(spec, self.census, pairs)
        if self.moves_with_pi:
            return None
        design, size = design_with(spec, _ANY_PI), len(spec.targets)
        linearised = self._linearised(design, spec)
        assert linearised
        sigma = self.census.sigma_F + self.matrix(_ANY_PI) if self.has_form else self.census.sigma_F
        if not self.has_form:
            design = Design("poisson", response=design.response)
        fields = self._fields(design, linearised.terms, pairs)
        constant = sigma.diagonal() if len(fields) == size else sigma[pairs]
        if self.has_form:
            constant = constant - self._means([field / _ANY_PI for field in fields], pairs)
        return Form(spec.population.phase1, pairs, symmetric(size, pairs, constant), fields)

    @property
    def _accuracy(self) -> float:
        return max(ACCURACY, min(self.census.rel_error, 1e-4))

    @property
    def negligible(self) -> Array:
        """A variance of 0 is judged against this, and not against its own rounding error."""
        return 1e-10 * self.census.sigma_F.diagonal()

    def _linearised(self, design: Design, spec: Specification | None = None) -> Estimator | None:
        """By default for the targets that stand for their families."""
        try:
            return estimator_named(self.estimator, spec or self.census.representatives.spec, design)
        except (NoAnswerError, NeedsFamilyError):
            return None

    def _entry(self, pi: Node) -> tuple[Specification, Entry]:
        """The study with a quadrature that suits `pi`, and the formula for an entry of Σ_fp."""
        spec, design = with_quadrature_for(self.spec, pi), design_with(self.spec, pi)
        if (linearised := self._linearised(design)) is None:
            raise NoAnswerError(f"There is no usual '{self.estimator}' estimator.")
        full = [influence.full for influence in self.census.represented]
        return spec, estimator_entries(spec, design, linearised, full)[0]

    def _fields(self, design: Design, terms: Sequence[Node], pairs: Pairs) -> list[Node]:
        """E[z² + (1/response − 1) u² | X], for the residuals z of selection and u of response."""
        phase1, lost = self.spec.population.phase1, 1 / design.response - 1

        def products(residuals: list[Node]) -> list[Node]:
            means = [expect(residual, phase1) for residual in residuals]
            return [
                covariance(residuals[j], residuals[k], phase1) + means[j] * means[k]
                for j, k in zip(*pairs, strict=True)
            ]

        residual = _residual_of_draws if design.kind == "pps" else selection_residual
        selected = products([residual(design, term) for term in terms])
        if design.response is ONE:
            return selected
        responding = products([response_residual(design, term) for term in terms])
        return [a + lost * b for a, b in zip(selected, responding, strict=True)]

    def _means(self, nodes: list[Node], pairs: Pairs) -> Array:
        rows, columns = pairs

        def read(grid: Grid) -> Reading[None]:
            values = grid.values([expect(node) for node in nodes])
            spread = np.sqrt(abs(values[rows == columns]) + self.negligible)
            return Reading(values, spread[rows] * spread[columns], None)

        return self.spec.population.quadrature.converge_on_few_rows(read, self._accuracy).values


def full_data_variances(spec: Specification, census: Solution) -> Array:
    """The diagonal of Σ_F, with what correlation within PSUs adds to it."""
    if not spec.icc:
        return census.sigma_F.diagonal()
    design = replace(design_with(spec, ONE), take=None, psu_pi=None, unit_pi=None)
    return census.sigma_F.diagonal() + within_psus(spec, design, census)[0][0].diagonal()


def _residual_of_draws(design: Design, a: Node) -> Node:
    """a less the part that a fixed number of draws in each stratum makes certain."""
    pi, strata = design.required_pi(), conditioning(design.strata)
    draws = -call("log1p", -pi)
    return a - pi * expect((1 / pi - 1) * draws * a, strata) / expect(draws, strata)
