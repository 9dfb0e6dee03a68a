"""The bounds of a study, as its user receives them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from boundcalc._bounds import conventional as usual
from boundcalc._bounds.points import common_shape, evaluate, indicators, witnesses
from boundcalc._bounds.solver import CLOSED_FORM, Solution, Solver
from boundcalc._bounds.summary import bounds_blocks, study_blocks, study_dict
from boundcalc._language.graph import Node
from boundcalc._output.document import Block
from boundcalc._output.result import Result, frozen, jsonable
from boundcalc._population.expectation import covariance, expect
from boundcalc._quadrature.refinement import ACCURACY
from boundcalc._specification.design import Design
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_FLOOR_NOTE = (
    "The bound is a large-sample floor. Reaching it takes a well-estimated conditional mean, or for"
    " a regression the conditional variance."
)
_CENSUS_NOTE = (
    "Σ_fp is about the census value of the efficient full-data estimator. Under a restricted model"
    " that need not be the plain census value (under a mean model it is the variance-weighted"
    " census fit), and Σ_fp need not be the Godambe–Joshi limit."
)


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
class Bounds(Result):
    """Efficiency bounds on the √N scale. Matrices are in the order of `targets`."""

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
        """E[(1/π − 1) Var(φ | X)]. None if a target holds an unknown, or the limit is infinite."""
        spec = self._spec
        if any(target.holds_unknowns for target in spec.targets):
            return None
        if not spec.model.restrictions and self.projection.basis == CLOSED_FORM:
            return self.sigma_fp
        entry = partial(usual.godambe_joshi, spec, self._solution.operator.observed_pi)
        found = usual.matrices(spec, entry, accuracy=ACCURACY)
        return (
            frozen(found[0][0])
            if found and found[1] <= max(10 * self.rel_error, ACCURACY)
            else None
        )

    @cached_property
    def conventional(self) -> Conventional | None:
        """None where no estimator is usual, or its variance is infinite or not known."""
        spec, design = self._spec, self._design
        if (estimator := usual.conventional_estimator(spec, design)) is None:
            return None
        terms, full = estimator.terms, [own.full for own in self._solution.influences]
        centred = [term - expect(term) for term in terms]

        def sampling(j: int, k: int) -> Node:
            return usual.design_covariance(spec, design, terms[j], terms[k])

        def beyond_census(j: int, k: int) -> Node:
            return expect((centred[j] - full[j]) * (centred[k] - full[k]))

        accuracy = max(ACCURACY, min(self.rel_error, 1e-4))
        if found := usual.matrices(
            spec, lambda j, k: sampling(j, k) + beyond_census(j, k), accuracy=accuracy
        ):
            (sigma_fp,), error = found
            return Conventional(
                estimator.name, frozen(self.sigma_F + sigma_fp), frozen(sigma_fp), error
            )
        return None

    def eif_full(self, points: Any = None, /, **values: ArrayLike) -> Array:
        """φ^F at points given by keyword, mapping or DataFrame. The last axis is the targets'."""
        return self._at([own.full for own in self._solution.influences], points, values)

    def d(self, points: Any = None, /, **values: ArrayLike) -> Array:
        """The solution of the projection equation, at points as for `eif_full`."""
        return self._at([own.d for own in self._solution.influences], points, values)

    def eif_observed(self, delta: ArrayLike, points: Any = None, /, **values: ArrayLike) -> Array:
        """φ^obs, where `delta` is 1 for a sampled unit. Others need no phase-2 values."""
        operator, sampled = self._solution.operator, indicators(delta)[..., None]
        gradients = [own.gradient for own in self._solution.influences]
        between = self._at([expect(g, operator.phase1) for g in gradients], points, values)
        shape = common_shape(sampled, between)
        if not sampled.any():
            return np.broadcast_to(between, shape).copy()
        return np.where(
            sampled, self._at(list(map(operator.m_inverse, gradients)), points, values), between
        )

    def var_d(self, points: Any = None, /, **values: ArrayLike) -> Array:
        """Var(d | X) at phase-1 points. The last two axes are the targets'."""
        ds, phase1 = [own.d for own in self._solution.influences], self._solution.operator.phase1
        found = self._at([covariance(a, b, phase1) for a in ds for b in ds], points, values)
        return found.reshape(*found.shape[:-1], len(ds), len(ds))

    def pi(self, points: Any = None, /, **values: ArrayLike) -> Array:
        """The limiting inclusion probability at phase-1 points; NaN where a value is missing."""
        pi = self._solution.operator.pi
        found = self._at([pi, *witnesses(pi)], points, values)
        return np.where(np.isfinite(found).all(-1), found[..., 0], np.nan)

    def _at(self, nodes: list[Node], points: Any, values: dict[str, ArrayLike]) -> Array:
        return evaluate(nodes, points, values, self._spec.population, self._solution.grid)

    def _blocks(self) -> list[Block]:
        return [*study_blocks(self._spec, self._design), *bounds_blocks(self)]

    def to_dict(self) -> dict[str, Any]:
        keys = ("targets", "values", "sigma_F", "sigma_sp", "sigma_fp", "godambe_joshi", "fraction")
        found = {key: getattr(self, key) for key in (*keys, "rel_error")}
        found["projection"] = {k: v for k, v in vars(self.projection).items() if k != "history"}
        found["conventional"] = self.conventional and vars(self.conventional)
        found |= {"size": self.size, "se_sp": self.se_sp, "se_fp": self.se_fp, "notes": self.notes}
        return jsonable(found | {"study": study_dict(self._spec, self._design)})


def declared_bounds(spec: Specification) -> Bounds:
    pi, notes = spec.design.required_pi(), spec.notes
    return bounds_of(spec, spec.design, Solver(spec, pi).solve(), notes)


def bounds_of(
    spec: Specification,
    design: Design,
    solution: Solution,
    notes: tuple[str, ...],
    error: float = 0.0,
) -> Bounds:
    """`design` is the one that `solution` is for. `error` is any beyond the solver's own."""
    lower = np.diag(solution.sigma_sp)
    history = tuple(map(frozen, solution.history))
    projection = Projection(
        solution.basis, solution.size, frozen(lower), frozen(lower + solution.gaps), history
    )
    rel_error = float(solution.rel_error + error)
    own = [_CENSUS_NOTE] * bool(spec.model.restrictions) + [_FLOOR_NOTE]
    if solution.gaps.max() > 0 and (solution.gaps > 1e-6 * lower).any():
        own.insert(0, "The bracket is open in this basis. Σ_sp and Σ_fp stand at its lower end.")
    elif rel_error > 1e-6:
        own.insert(0, f"These integrals are hard: the bounds are good to {rel_error:.1e} only.")
    return Bounds(
        targets=tuple(spec.names),
        values=frozen(solution.values),
        sigma_F=frozen(solution.sigma_F),
        sigma_sp=frozen(solution.sigma_sp),
        sigma_fp=frozen(solution.sigma_fp),
        fraction=solution.fraction,
        rel_error=rel_error,
        projection=projection,
        size=spec.size,
        notes=(*notes, *own),
        _spec=spec,
        _design=design,
        _solution=solution,
    )
