"""The bounds of a study, as its user receives them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from boundcalc._bounds import anticipated
from boundcalc._bounds.clustering import is_carried_over
from boundcalc._bounds.points import common_shape, evaluate, indicators, witnesses
from boundcalc._bounds.solver import Solution, Solver
from boundcalc._bounds.summary import (
    answer_blocks,
    bounds_blocks,
    bounds_table,
    study_blocks,
    study_dict,
)
from boundcalc._bounds.variances import Projection, Variances
from boundcalc._language.graph import Node
from boundcalc._output.document import Block, Table
from boundcalc._output.result import frozen, jsonable
from boundcalc._population.expectation import covariance, expect
from boundcalc._specification.design import Design
from boundcalc._specification.regularity.zero_gradient import flat_targets, zero_gradient_notes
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
_ANTICIPATED_NOTE = (
    "With an icc, these are the anticipated variances of the estimator that is efficient for"
    " independent units. They are also the bounds if the units of a PSU are exchangeable given"
    " phase 1 and all respond; the paper leaves other cases open."
)
_CARRIED_NOTE = (
    "{} is not linear in the variables that have an icc. Their icc is carried over to its influence"
    " function, which is an approximation."
)
_UNEQUAL_NOTE = (
    "With correlated units, the model's estimator is not uncorrelated with its error about the"
    " census value, so Σ_sp is not quite Σ_F + Σ_fp."
)
# These do not apply to a design that was chosen for GREG or the conventional estimator.
EFFICIENT_ESTIMATOR_NOTES = (_FLOOR_NOTE, _CENSUS_NOTE, _ANTICIPATED_NOTE, _UNEQUAL_NOTE)


@dataclass(frozen=True, repr=False, eq=False)
class Bounds(Variances):
    """Efficiency bounds for a study's targets under one design.

    `sigma_F` is N × the least variance with full data, `sigma_sp` the same under the design, and
    `sigma_fp` the part of that which is about this population's own census value. Each is a matrix
    in the order of `targets`, right to within `rel_error`. The methods evaluate the influence
    functions at points of your own.

    >>> study = Study(phase2={"Y": "Normal(0, 2)"}, target={"mu": "E[Y]"},
    ...               design={"kind": "srswor", "fraction": 0.1})
    >>> study.bounds().sigma_sp.round(6)
    array([[40.]])
    """

    def eif_full(self, points: Any = None, /, **values: ArrayLike) -> Array:
        """φ^F at points given by keyword, mapping or DataFrame. The last axis is the targets'."""
        return self._at([influence.full for influence in self._solution.influences], points, values)

    def d(self, points: Any = None, /, **values: ArrayLike) -> Array:
        """The solution of the projection equation, at points as for `eif_full`."""
        return self._at([influence.d for influence in self._solution.influences], points, values)

    def eif_observed(self, delta: ArrayLike, points: Any = None, /, **values: ArrayLike) -> Array:
        """φ^obs, where `delta` is 1 for a sampled unit. Others need no phase-2 values."""
        operator, sampled = self._solution.operator, indicators(delta)[..., None]
        gradients = [influence.gradient for influence in self._solution.influences]
        between = self._at([expect(g, operator.phase1) for g in gradients], points, values)
        shape = common_shape(sampled, between)
        if not sampled.any():
            return np.broadcast_to(between, shape).copy()
        return np.where(
            sampled, self._at(list(map(operator.m_inverse, gradients)), points, values), between
        )

    def var_d(self, points: Any = None, /, **values: ArrayLike) -> Array:
        """Var(d | X) at phase-1 points. The last two axes are the targets'."""
        ds, phase1 = (
            [influence.d for influence in self._solution.influences],
            self._solution.operator.phase1,
        )
        entries = self._at([covariance(a, b, phase1) for a in ds for b in ds], points, values)
        return entries.reshape(*entries.shape[:-1], len(ds), len(ds))

    def pi(self, points: Any = None, /, **values: ArrayLike) -> Array:
        """The limiting inclusion probability at phase-1 points; NaN where a value is missing."""
        pi = self._solution.operator.pi
        evaluated = self._at([pi, *witnesses(pi)], points, values)
        return np.where(np.isfinite(evaluated).all(-1), evaluated[..., 0], np.nan)

    def _at(self, nodes: list[Node], points: Any, values: dict[str, ArrayLike]) -> Array:
        return evaluate(nodes, points, values, self._spec.population, self._solution.grid)

    def _blocks(self) -> list[Block]:
        *title, study = study_blocks(self._spec, self._design)
        *tables, accuracy, notes = bounds_blocks(self)
        return [*title, *answer_blocks(self), *tables, study, accuracy, notes]

    def _main_table(self) -> Table:
        return bounds_table(self)

    def to_dict(self) -> dict[str, Any]:
        keys = ("targets", "values", "sigma_F", "sigma_sp", "sigma_fp", "godambe_joshi", "fraction")
        fields = {key: getattr(self, key) for key in (*keys, "rel_error")}
        fields["projection"] = {k: v for k, v in vars(self.projection).items() if k != "history"}
        fields["conventional"] = (usual := self.conventional) and vars(usual) | {
            "se_sp": self._standard_errors(usual.sigma_sp),
            "se_fp": self._standard_errors(usual.sigma_fp),
        }
        fields |= {"size": self.size, "se_sp": self.se_sp, "se_fp": self.se_fp}
        fields |= {k: getattr(self, k) for k in ("deff", "n_effective", "n_responding", "notes")}
        return jsonable(fields | {"study": study_dict(self._spec, self._design)})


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
    sigma_F, sigma_sp, sigma_fp = solution.sigma_F, solution.sigma_sp, solution.sigma_fp
    if spec.icc:
        (full, observed, about_census), pair_error = anticipated.within_psus(spec, design, solution)
        sigma_F, sigma_sp, sigma_fp = sigma_F + full, sigma_sp + observed, sigma_fp + about_census
        error += pair_error
        notes = (*notes, *_icc_notes(spec, solution, sigma_sp, sigma_F + sigma_fp))
    flat = flat_targets(spec, solution.values, np.diag(solution.sigma_F))
    notes = (*notes, *zero_gradient_notes(flat))
    lower = np.diag(sigma_sp)
    history = tuple(map(frozen, solution.history))
    projection = Projection(
        solution.basis, solution.size, frozen(lower), frozen(lower + solution.gaps), history
    )
    rel_error = float(solution.rel_error + error)
    general = [_CENSUS_NOTE] * bool(spec.model.restrictions and design.is_declared)
    # With no model and nothing to predict from, the plain estimator has nothing to fit.
    if spec.model.restrictions or (design.is_declared and spec.population.phase1_names):
        general.append(_FLOOR_NOTE)
    if solution.gaps.max() > 0 and (solution.gaps > 1e-6 * lower).any():
        general.insert(
            0, "The bracket is open in this basis. Σ_sp and Σ_fp stand at its lower end."
        )
    elif rel_error > 1e-6:
        general.insert(0, f"These integrals are hard: the bounds are good to {rel_error:.1e} only.")
    return Bounds(
        targets=tuple(spec.names),
        values=frozen(solution.values),
        sigma_F=frozen(sigma_F),
        sigma_sp=frozen(sigma_sp),
        sigma_fp=frozen(sigma_fp),
        fraction=solution.fraction,
        rel_error=rel_error,
        projection=projection,
        size=spec.size,
        notes=(*notes, *general),
        _spec=spec,
        _design=design,
        _solution=solution,
    )


def _icc_notes(spec: Specification, solution: Solution, sigma_sp: Array, parts: Array) -> list[str]:
    pairs = zip(solution.representatives.spec.names, solution.represented, strict=True)
    carried = list({name: 0 for name, phi in pairs if is_carried_over(spec, phi.gradient)})
    notes = [_ANTICIPATED_NOTE]
    if carried:
        notes.append(_CARRIED_NOTE.format(carried[0] + " (among others)" * (len(carried) > 1)))
    return notes + [_UNEQUAL_NOTE] * (
        not np.allclose(sigma_sp.diagonal(), parts.diagonal(), 1e-6, 0)
    )
