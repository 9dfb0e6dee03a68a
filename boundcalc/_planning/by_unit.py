"""The best, or the cheapest, design where each unit has a π of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from boundcalc._bounds.solver import Solution
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import HALF, ONE, Node, call, total
from boundcalc._planning.cells.feasible import FEWEST, FLOOR_SHARE, OutOfReachError, least_scale
from boundcalc._planning.cells.form import Form, with_numbers
from boundcalc._planning.cells.tabulation import (
    needed_pairs,
    tabulate_within_limits,
    with_quadrature_for,
)
from boundcalc._planning.chosen import bounds_under, scale_accuracy, scaled_pi
from boundcalc._planning.convex.variance import entries
from boundcalc._planning.estimators import EstimatorVariance
from boundcalc._planning.notes import design_notes, elasticities
from boundcalc._planning.options import Limits
from boundcalc._planning.planned import AS_GUESSED, Misguess, PlannedDesign
from boundcalc._planning.routes.choice import find_design
from boundcalc._planning.routes.interface import DesignProblem
from boundcalc._planning.sizing.precision import Precision
from boundcalc._population.expectation import expect
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_WORST_GAP = 0.25  # a search that ends further from the optimum has failed
_WIDEST = 1e9  # the most by which a design is scaled up, past a sampling fraction of 1
_BY_STRATA = 'Cut phase 1 into strata and use kind = "stratified"'
_BORROWED = (
    "No formula gives the best π for this estimator under kind '{kind}'. This π has the shape that"
    " is best for {source}, and the variances shown are the estimator's own."
)
_AGAINST_BOUND = (
    " The gap is measured against the efficient estimator's best design, which nothing can beat, so"
    " it may overstate the loss."
)
_FRACTION_ACCURACY = 1e-10  # so that a large sample is right to the unit
_LEAST_ROOM = 1e-7  # of Σ_F; with less room than this, a failed search is put down to rounding


@dataclass(frozen=True, eq=False)
class ScalableUnits:
    """A `ScalableDesign` of units: the π of `bound`, which was chosen under `limits`."""

    spec: Specification
    census: Solution
    limits: Limits
    bound: Solution

    @property
    def widest(self) -> float:
        return 1e3 / self.bound.fraction

    def at(self, scale: float | None) -> Node:
        pi = self.bound.operator.pi
        if scale is None or scale == 1:
            return pi
        return scaled_pi(self.spec, _shape(self.spec, pi), scale, self.limits.ceiling)

    def fraction(self, scale: float | None) -> float:
        if scale is None or scale == 1:
            return self.bound.fraction
        pi = self.at(scale)
        return with_quadrature_for(self.spec, pi).population.quadrature.number(
            expect(pi), _FRACTION_ACCURACY
        )

    def responding(self) -> float:
        operator = self.bound.operator
        if operator.response is ONE:
            return self.bound.fraction
        return self.bound.grid.value(expect(operator.observed_pi))

    def name(self, estimator: str) -> str | None:
        return EstimatorVariance(self.spec, self.census, estimator).name

    def variance(
        self, estimator: str, scale: float | None, misguess: Misguess = AS_GUESSED
    ) -> Array:
        if misguess != AS_GUESSED:
            return self._approximate(scale or 1, misguess.response)
        if estimator == "efficient" and scale in (None, 1):
            return self.bound.sigma_fp.diagonal()
        return EstimatorVariance(self.spec, self.census, estimator).diagonal(self.at(scale))

    def _approximate(self, scale: float, response: float) -> Array:
        """The variance of the planned estimator, with its residuals held as they are."""
        finite, weighted, pi, ceiling = self._tangent
        scaled = -np.expm1(scale * np.log1p(-pi)) if self.spec.design.kind == "pps" else scale * pi
        return finite + weighted @ (1 / (response * np.minimum(scaled, ceiling)) - 1 / pi)

    @cached_property
    def _tangent(self) -> tuple[Array, Array, Array, Array]:
        estimator, pi = self.limits.estimator, self.bound.operator.pi
        pairs = entries(len(self.spec.targets), diagonal=True)
        fields = EstimatorVariance(self.spec, self.census, estimator).fields(pi, pairs, self.bound)
        nodes = [pi, self.limits.ceiling, *fields]
        weights, (rates, ceiling, *rows) = tabulate_within_limits(nodes, self.bound.grid)
        return self.variance(estimator, 1), np.array(rows) * weights, rates, ceiling


class UnitSearch:
    """Finds the best design within a budget, or the cheapest for a precision, unit by unit."""

    def __init__(self, spec: Specification, census: Solution, limits: Limits) -> None:
        self.spec, self.census, self.limits = spec, census, limits
        self.variance = EstimatorVariance(spec, census, limits.estimator)
        self.efficient = EstimatorVariance(spec, census, "efficient")
        self.pairs = needed_pairs(limits, len(spec.targets))

    def best(self, limits: Limits) -> PlannedDesign:
        """The least criterion within the budgets of `limits`."""
        if self.variance.has_form:
            return self._optimum(limits, self.variance.form(self.pairs), self.variance.is_efficient)
        ideal = self._optimum(limits, self.efficient.form(self.pairs), True)
        candidates = {"the efficient estimator": ideal}
        if form := self.variance.form(self.pairs):
            candidates["Poisson sampling"] = self._optimum(limits, form, False)
        for source, design in candidates.items():
            sigma = self.census.sigma_F + self.variance.matrix(design.bound.operator.pi)
            candidates[source] = replace(design, criterion=limits.goal.criterion(sigma))

        def objective(design: PlannedDesign) -> float:
            return design.criterion * (
                limits.phase1_cost + design.outlay if limits.phase1_cost else 1
            )

        source = min(candidates, key=lambda name: objective(candidates[name]))
        chosen, excess = candidates[source], objective(candidates[source]) / objective(ideal)
        return replace(self._borrowed(chosen, source, ideal, excess), elasticities={})

    def cheapest(self, precision: Precision, size: float, *, rounded: bool = True) -> PlannedDesign:
        """The least cost at which every limit of `precision` holds, in a population of `size`."""
        variance, room = self.variance, precision.room(size)
        if variance.has_form:
            form = variance.form(self.pairs)
            return self._within(precision, size, room, form, variance.is_efficient)
        precision.check_reach(self._at_ceiling(), size, census=self.limits.ceiling is ONE)
        ideal = self._within(precision, size, room, self.efficient.form(self.pairs), True)
        shapes = [("the efficient estimator", _shape(self.spec, ideal.bound.operator.pi))]
        if form := variance.form(self.pairs):
            shapes += [("Poisson sampling", s) for s in self._poisson_shapes(precision, size, form)]
        candidates = [(source, self._rescaled(precision, size, shape)) for source, shape in shapes]
        source, chosen = min(candidates, key=lambda candidate: candidate[1].outlay)
        return self._borrowed(chosen, source, ideal, chosen.outlay / ideal.outlay)

    def _poisson_shapes(self, precision: Precision, size: float, form: Form) -> Iterator[Node]:
        """Neyman's rule for the limited targets together; for several, also Bethel's optimum."""
        room, grid = precision.room(size), self.census.grid
        limited = np.flatnonzero(precision.limited & (room > 0)).tolist()
        if not limited:
            return
        weights = (room[limited].min() / room[limited]).tolist()
        spread = total(w * form.residual[j] for j, w in zip(limited, weights, strict=True))
        neyman = (call("max", spread, 0) / self.limits.costs[0]) ** HALF
        if (mean := grid.value(expect(neyman))) > 0:
            yield call("max", neyman, FLOOR_SHARE * mean)
        if len(limited) > 1:
            # Poisson sampling has a larger variance, so it is given that much more room.
            equal = self._rescaled(precision, size, ONE).bound.operator.pi
            poisson = grid.values([expect(field / equal) for field in form.residual])
            wider = np.maximum(room + poisson - self.variance.diagonal(equal), poisson)
            with suppress(NoAnswerError):
                design = self._within(precision, size, wider, form, False)
                yield _shape(self.spec, design.bound.operator.pi)

    def scaled(self, precision: Precision, size: float) -> PlannedDesign:
        """The declared π times the least factor that suffices, held under the class's ceiling."""
        design = self.spec.design
        precision.check_reach(self._at_ceiling(), size, census=True)
        return self._rescaled(precision, size, design.measure or design.pi or ONE)

    def _at_ceiling(self) -> Array:
        if self.variance.is_efficient and self.limits.ceiling is ONE:
            return self.census.sigma_fp.diagonal()
        return self.variance.diagonal(self.limits.ceiling)

    def _rescaled(self, precision: Precision, size: float, shape: Node) -> PlannedDesign:
        spec, limits = self.spec, self.limits
        mean = with_quadrature_for(spec, shape).population.quadrature.number(expect(shape))
        shape = with_numbers(shape, self.census.grid) / mean

        def pi_at(scale: float) -> Node:
            pi = scaled_pi(spec, shape, scale, limits.ceiling)
            return (
                call("max", pi, with_numbers(limits.floor, self.census.grid))
                if limits.floor
                else pi
            )

        def ratio(scale: float) -> float:
            return precision.worst_ratio(self.variance.diagonal(pi_at(scale)), size)

        pi = pi_at(
            least_scale(
                ratio, min(0.5, 400 / size), (FEWEST / size, _WIDEST), scale_accuracy(shape)
            )
        )
        bound = bounds_under(spec, pi)
        outlay = bound.grid.value(expect(limits.budgets[0].use(pi)))
        scalable = ScalableUnits(spec, self.census, limits, bound)
        return PlannedDesign(size, bound, outlay, scalable, route="scaled")

    def _within(
        self, precision: Precision, size: float, room: Array, form: Form | None, efficient: bool
    ) -> PlannedDesign:
        """The cheapest design whose Σ_fp, by `form`, is within `room`."""
        full = self.census.sigma_F.diagonal()
        limits = replace(self.limits, size=size, precision=room + full, phase1_cost=None)
        try:
            return self._optimum(limits, form, efficient)
        except OutOfReachError as refusal:
            raise precision.out_of_reach(refusal.best - full, size, limits.ceiling is ONE) from None
        except NoAnswerError:
            if (room < _LEAST_ROOM * full).any():
                raise precision.lost_in_rounding() from None
            raise

    def _optimum(self, limits: Limits, form: Form | None, efficient: bool) -> PlannedDesign:
        spec, planning = self.spec, limits.precision is not None
        try:
            best = find_design(DesignProblem(spec, limits, self.census, form, efficient))
        except TooCostlyError:
            raise NoAnswerError(
                "[optimize]: choosing π unit by unit needs more grid points than the limit allows."
                f" {_BY_STRATA}."
            ) from None
        if not best.gap + best.allowance < _WORST_GAP:
            raise NoAnswerError(
                "[optimize]: the search does not converge, so no gap can be certified."
                f" {_BY_STRATA}, or raise floor."
            )
        notes = design_notes(spec, limits, best.feasible, best.solution.pi, planning=planning)
        if best.gap > best.aim:
            proof = "certified" if best.certified else "estimated to be"
            notes.append(f"This design is {proof} only to within {best.gap:.1e} of the optimum.")
        pi = best.bound.operator.pi
        bound = best.bound if efficient else bounds_under(spec, pi)
        return PlannedDesign(
            limits.size,
            bound,
            float(best.spent[0]),
            ScalableUnits(spec, self.census, self.limits, bound),
            notes=tuple(notes),
            route=best.route,
            gap=best.gap,
            allowance=best.allowance + best.bound.rel_error * (not efficient),
            certified=best.certified,
            criterion=math.nan if planning else limits.goal.criterion(best.bound.sigma_sp),
            elasticities={} if planning else elasticities(limits, best.solution.multipliers),
            level=best.feasible.level,
        )

    def _borrowed(
        self, design: PlannedDesign, source: str, ideal: PlannedDesign, excess: float
    ) -> PlannedDesign:
        """`excess` is the design's objective over that of the efficient estimator's `ideal` one."""
        gap = max(float(excess) * (1 + (ideal.gap or 0)) - 1, 0.0)
        notes = list(design.notes)
        if gap > max(self.limits.gap, 2 * (ideal.gap or 0)):
            words = _BORROWED + (_AGAINST_BOUND if gap < 1 else "")
            notes.append(words.format(kind=self.spec.design.kind, source=source))
        return replace(
            design,
            gap=gap if gap < 1 else None,  # a wider one says nothing
            notes=tuple(notes),
            route="borrowed",
            certified=ideal.certified,
        )


def _shape(spec: Specification, pi: Node) -> Node:
    """What grows in proportion to the sample: π, or with replacement a unit's expected draws."""
    return -call("log1p", -pi) if spec.design.kind == "pps" else pi
