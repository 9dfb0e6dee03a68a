"""What a search says about the design that it has chosen."""

from __future__ import annotations

from boundcalc._planning.cells.feasible import FeasibleSet
from boundcalc._planning.options import Limits
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_AT_FLOOR = 1e-9  # a π this near its floor, relatively, is on it
_NOTABLE_SHARE = 1e-6  # of the population; fewer units at the floor earn no note


def design_notes(
    spec: Specification, limits: Limits, space: FeasibleSet, pi: Array, *, planning: bool = False
) -> list[str]:
    """The notes on a chosen design, such as how many units are held at the floor.

    `pi` is the design over the cells of `space`.
    """
    design, cells, notes = spec.design, space.cells, []
    if design.constant_in_strata and not design.strata and not (planning or limits.phase1_cost):
        notes.append(
            f"Kind '{design.kind}' gives every unit the same π: there is nothing to choose."
        )
    share = float(cells.weights @ (pi <= cells.lower * (1 + _AT_FLOOR)))
    if space.floor and share > _NOTABLE_SHARE:
        # With no size, a plan's π tends to 0 and its floor with it.
        floor = f" of {space.floor:.3g}" if spec.size or not planning else ""
        notes.append(
            f"The default floor{floor}, a hundredth of the equal probability, binds for about"
            f" {100 * share:.2g}% of the units. Set floor to change it."
        )
    if spec.model.restrictions and pi.size > 1 and limits.estimator == "efficient":
        notes.append(
            "This design leans on the model, and may leave few units with which to test it."
        )
    return notes


def elasticities(limits: Limits, multipliers: Array) -> dict[str, float]:
    """−d log criterion ÷ d log budget, by the key of each budget that has a limit."""
    pairs = zip(limits.goal.constrained, multipliers.tolist(), strict=True)
    return {limits.budgets[at].key: multiplier for at, multiplier in pairs}
