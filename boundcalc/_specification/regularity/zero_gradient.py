"""Targets whose gradient is 0, as that of R² is at 0. The first-order bound then says nothing."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from boundcalc._errors import NoAnswerError
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import Node, Product, Sum
from boundcalc._language.operators import Mean, is_estimated
from boundcalc._population.expectation import NOTHING
from boundcalc._population.law import NeedsFamilyError
from boundcalc._specification.regularity.probe import Probe
from boundcalc._specification.specification import Specification
from boundcalc._specification.targets import Target
from boundcalc._types import Array

_SMALL_SD = 1e-7  # beside 1 + the value; a gradient of 0 is computed as less than this
_NAMED = 3  # targets in one note


def flat_targets(spec: Specification, values: Array, sigma_F: Array) -> list[str]:
    """The names of the targets whose gradient is 0. `sigma_F` holds the diagonal of Σ_F.

    A mean of a variable that does not vary is not among them: its bound of 0 is the whole truth.
    """
    small = abs(sigma_F) <= (_SMALL_SD * (1 + abs(values))) ** 2
    places = [
        place
        for family in spec.families
        if not _is_linear_in_ratios(family.template.functional)
        for place in family.members
    ]
    targets = [spec.targets[place] for place in sorted(places) if small[place]]
    return [target.name for target in targets if _has_zero_gradient(target, spec)]


def zero_gradient_notes(names: Sequence[str]) -> list[str]:
    """The note on the targets that `flat_targets` has named, if there are any."""
    if not names:
        return []
    listed = ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    return [
        f"The gradient of {listed} is 0 at this population, as that of R² is at 0. A bound of 0"
        " says only that the error falls faster than 1/√N. It gives no standard error, and cannot"
        " size a sample."
    ]


def _is_linear_in_ratios(f: Node) -> bool:
    """Whether f is a sum of multiples of plain means, and of ratios of two such."""
    if isinstance(f, Sum):
        return all(map(_is_linear_in_ratios, f.args))
    factors = f.factors if isinstance(f, Product) else [(f, 1)]
    estimated = [(base, power) for base, power in factors if is_estimated(base)]
    plain = all(isinstance(base, Mean) and not is_estimated(base.operand) for base, _ in estimated)
    return plain and sorted(power for _, power in estimated) in ([], [1], [-1, 1])


def _has_zero_gradient(target: Target, spec: Specification) -> bool:
    """Whether it is 0 but for rounding, on a fixed set of random units."""
    linear = gradient(spec.model.truth.without_functions(target.functional, NOTHING))
    parts = [linear.influence, *linear.slopes.values()]
    with suppress(NoAnswerError, NeedsFamilyError):
        probe = Probe(spec.population, spec.model, parts)
        probe.settle(parts)
        return all(probe.vanishes(part).all() for part in parts)
    return False
