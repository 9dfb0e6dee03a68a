"""The search that suits a kind of design: by stratum, or unit by unit."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

from boundcalc._bounds.result import EFFICIENT_ESTIMATOR_NOTES, Bounds, bounds_of
from boundcalc._bounds.solver import Solution
from boundcalc._errors import InputError
from boundcalc._planning.by_unit import UnitSearch
from boundcalc._planning.chosen import bounds_with
from boundcalc._planning.options import Limits, chosen_by_stratum, read_estimator
from boundcalc._planning.planned import PlannedDesign
from boundcalc._planning.sizing.precision import Precision
from boundcalc._planning.stratified.search import StratifiedSearch
from boundcalc._specification.specification import Specification


class Search(Protocol):
    def best(self, limits: Limits) -> PlannedDesign:
        """The least criterion within the budgets of `limits`."""

    def cheapest(self, precision: Precision, size: float, *, rounded: bool = True) -> PlannedDesign:
        """The least cost at which every limit of `precision` holds, in a population of `size`."""

    def scaled(self, precision: Precision, size: float) -> PlannedDesign:
        """The declared design, scaled until it just has the precision."""


def search_for(spec: Specification, census: Solution, limits: Limits) -> Search:
    """`census` is the solution for π = 1."""
    if not spec.design.is_declared:
        raise InputError(
            "[design] is missing, so every unit is seen and there is nothing to choose. For a"
            ' simple random sample, add [design] with kind = "srswor".'
        )
    search = StratifiedSearch if chosen_by_stratum(spec.design) else UnitSearch
    return search(spec, census, limits)


def bounds_of_planned(
    spec: Specification, planned: PlannedDesign, notes: list[str], error: float = 0.0
) -> Bounds:
    """The bounds before rounding, with the search's error and any other added to their own."""
    # A borrowed design's gap compares two estimators. It is no error in its numbers.
    error += planned.allowance + (planned.gap or 0) * (planned.route != "borrowed")
    notes = [*planned.notes, *notes]
    if planned.design is None:
        bounds = bounds_with(spec, planned.bound, notes, error)
    else:
        kept = [note for note in spec.notes if "positivity" not in note]
        bounds = bounds_of(spec, planned.design, planned.bound, (*notes, *kept))
        bounds = replace(bounds, rel_error=float(bounds.rel_error + error))
    beside_the_point = () if read_estimator(spec) == "efficient" else EFFICIENT_ESTIMATOR_NOTES
    notes = [note for note in dict.fromkeys(bounds.notes) if note not in beside_the_point]
    return replace(bounds, notes=tuple(notes))
