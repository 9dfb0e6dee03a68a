"""The projection equation Π M d = φ^F for a study's targets, as nodes of the graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from boundcalc._bounds.bases import Basis
from boundcalc._bounds.by_rows import RowByRow
from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.galerkin import FixedBasis, Growth
from boundcalc._bounds.separable import SeparableBasis
from boundcalc._bounds.tangent import Tangent, always_given
from boundcalc._language.graph import Node, total
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._specification.specification import Specification
from boundcalc._specification.targets import Target

_LONG_FRAME = 1000  # rows, past which a pass over them at every step of an iteration is slow


@dataclass(frozen=True)
class Influence:
    """One target's functions: `full` is φ^F, and `d` solves the projection equation.

    `gradient` is M d plus any residual of that equation. It is what the observed data weight.
    """

    full: Node
    d: Node
    gradient: Node


class Problem:
    """The nodes of a solution, each built when it is first needed.

    `level` sets the length of the iteration, where the projection on the model needs one.
    """

    def __init__(
        self, spec: Specification, operator: DesignOperator, level: int | None, basis: Basis | None
    ) -> None:
        self._spec, self.operator, self._level, self._basis = spec, operator, level, basis
        self._rows = spec.population.setting.rows
        self.tangent = Tangent(spec.model, DesignOperator(), level, self._rows)
        self._parts: dict[tuple[Tangent, int], tuple[Node, list[Node]]] = {}

    @cached_property
    def full(self) -> list[Node]:
        """φ^F for each target."""
        return [self.tangent.efficient_gradient(t.influence, t.slopes) for t in self._spec.targets]

    @cached_property
    def _observed(self) -> Tangent:
        return Tangent(self._spec.model, self.operator, self._level, self._rows)

    def influence(self, target: Target) -> Influence:
        """In closed form: the gradient that is shortest in the design's metric is M d."""
        full = self.tangent.efficient_gradient(target.influence, target.slopes)
        gradient = self._observed.efficient_gradient(target.influence, target.slopes)
        return Influence(full, self.operator.m_inverse(gradient), gradient)

    @cached_property
    def closed_form(self) -> tuple[Influence, ...]:
        return tuple(map(self.influence, self._spec.targets))

    @property
    def is_tabulated(self) -> bool:
        """Whether the information comes as a matrix, from which the bounds follow with no pass."""
        return isinstance(self.tangent.basis, SeparableBasis)

    def _from_information(self, tangent: Tangent, j: int, k: int) -> Node:
        """⟨a_j, a_k⟩ + r_jᵀ I⁻¹ r_k, for the gradients' parts a off the scores, and rates r."""
        for place in (j, k):
            if (tangent, place) not in self._parts:
                self._parts[tangent, place] = tangent.bound_parts(self._spec.targets[place])
        (a, first), (b, second) = self._parts[tangent, j], self._parts[tangent, k]
        terms = zip(first, tangent.basis.weights, second, strict=True)
        return tangent.operator.inner(a, b) + total(r * weight * s for r, weight, s in terms)

    def full_data(self, j: int, k: int) -> Node:
        """An entry of Σ_F."""
        if self.is_tabulated:
            return self._from_information(self.tangent, j, k)
        return expect(self.full[j] * self.full[k])

    def finite_population(self, j: int, k: int) -> Node:
        """An entry of Σ_fp. As a sum of squares it keeps more digits than as a difference."""
        if self.is_tabulated:
            return self._from_information(self._observed, j, k) - self.full_data(j, k)
        a, b, phase1 = self.closed_form[j], self.closed_form[k], self.operator.phase1
        within = (a.gradient - expect(a.gradient, phase1)) * (
            b.gradient - expect(b.gradient, phase1)
        )
        sampling = expect((1 / self.operator.observed_pi - 1) * expect(within, phase1))
        return sampling + expect((a.gradient - a.full) * (b.gradient - b.full))

    @cached_property
    def by_rows(self) -> RowByRow | None:
        """The solver for a long frame, or many covariates, that every assumption is given."""
        spec, phase1 = self._spec, self.operator.phase1
        given = Given(always_given(spec.model).variables & phase1.variables)
        is_long = spec.population.row in given.variables and self._rows >= _LONG_FRAME
        is_large = is_long or (self.is_tabulated and bool(given.variables))
        if self._level is not None or not is_large:
            return None
        return RowByRow(spec.model, self.tangent, self.operator, given, spec.targets, self.full)

    @cached_property
    def growths(self) -> list[Growth]:
        return [Growth(phi, self.tangent, self.operator) for phi in self.full]

    @cached_property
    def fixed_basis(self) -> FixedBasis:
        assert self._basis
        return FixedBasis(self._basis.functions, self.tangent, self.operator)


class InfluencesOnDemand(Sequence[Influence]):
    """Each target's functions in closed form. Most members of a family are never asked for."""

    def __init__(self, spec: Specification, operator: DesignOperator) -> None:
        self._targets, self._problem = spec.targets, Problem(spec, operator, None, None)
        self._built: dict[Target, Influence] = {}

    def __len__(self) -> int:
        return len(self._targets)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return [self[k] for k in range(len(self))[place]]
        target = self._targets[place]
        if target not in self._built:
            self._built[target] = self._problem.influence(target)
        return self._built[target]
