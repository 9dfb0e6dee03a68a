"""Size classes: a numeric variable cut at given boundaries, `{ cut = "x", at = [100, 1000] }`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

from boundcalc._input.section import Section, as_number
from boundcalc._language.functions import less
from boundcalc._language.graph import ONE, Node, Number, total
from boundcalc._language.tables import pick
from boundcalc._specification.population import Population
from boundcalc._specification.strata import entries_in_order, enumerate_strata


def classes_at(
    variable: Node, section: Section, others: Sequence[Node], population: Population
) -> Node:
    """The class of a unit, from 1. A unit on a boundary is in the class below it.

    `at` is a list, or a table of lists by the levels of the `others` among the strata.
    """
    at = section.get("at")
    if not isinstance(at, Mapping):
        return _class_of(variable, section, at)
    strata = enumerate_strata(others, population)
    lists = entries_in_order(section, "at", strata, "boundaries")
    choices = [_class_of(variable, section, boundaries) for boundaries in lists]
    return pick(strata.nodes or (ONE,), strata.keys, choices)


def _class_of(variable: Node, section: Section, at: Any) -> Node:
    listed = at if isinstance(at, list | tuple) else [at]
    boundaries = [as_number(value, section.label("at")) for value in listed]
    if any(low >= high for low, high in pairwise(boundaries)):
        raise section.error("at", "the boundaries must rise.")
    if (classes := section.whole("classes")) not in (None, len(boundaries) + 1):
        raise section.error("classes", f"{len(boundaries)} boundaries do not make {classes}.")
    return 1 + total(less(Number.of(Fraction(repr(value))), variable) for value in boundaries)
