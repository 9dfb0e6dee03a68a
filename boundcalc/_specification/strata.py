"""The strata that occur in a population, with their labels and shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from boundcalc._errors import suggestion
from boundcalc._input.section import Section, as_table
from boundcalc._language.graph import ONE, Node
from boundcalc._language.tables import Lookup, distinct
from boundcalc._population.expectation import at_level, expect
from boundcalc._population.integrals import ByLevel
from boundcalc._specification.parameters import by_level
from boundcalc._specification.population import Population
from boundcalc._types import Array


@dataclass(frozen=True, eq=False)
class Strata:
    """Row h of `keys` holds the values of `nodes` in stratum h.

    `share` is the probability of a unit's own stratum, and `weights[h]` that of stratum h: exact
    on a frame and for discrete laws, else as the first grid has it.
    """

    nodes: tuple[Node, ...]
    keys: Array
    labels: Sequence[str]
    share: Node
    weights: Array

    def by_stratum(self, values: Array) -> Node:
        """The function of a unit that takes `values[h]` in stratum h."""
        return Lookup.of(self.nodes or (ONE,), self.keys, values)

    @property
    def position(self) -> Node:
        return self.by_stratum(np.arange(len(self.keys)))


def enumerate_strata(nodes: Sequence[Node], population: Population) -> Strata:
    """In order of their labels: numbers by size, text by spelling."""
    if not any(node.variables for node in nodes):
        return Strata((), np.ones((1, 1)), ["all"], ONE, np.ones(1))
    weights, values = population.quadrature.grid().tabulate(nodes)
    keys, position = distinct(list(values))
    named = [_named(node, column, population) for node, column in zip(nodes, keys.T, strict=True)]
    order = np.lexsort([ranks for _, ranks in reversed(named)])
    parts = [names[ranks[order]].tolist() for names, ranks in named]
    labels = list(map("/".join, zip(*parts, strict=True))) if len(parts) > 1 else parts[0]
    shares = np.bincount(position, weights)
    if all(variable.is_frame for node in nodes for variable in node.variables):
        share = Lookup.of(nodes, keys, shares)
    else:
        share = ByLevel.of(expect(at_level(nodes)), nodes)
    return Strata(tuple(nodes), keys[order], labels, share, shares[order])


def entries_in_order(section: Section, key: str, strata: Strata, what: str) -> list[Any]:
    """The entries of a table by level, in the order of the strata. Each must have its `what`."""
    label = section.label(key)
    given = by_level(as_table(section.get(key), label), label)
    for level in given.keys() - set(strata.labels):
        raise section.error(key, f"no stratum is '{level}'. {suggestion(level, strata.labels)}")
    if missing := [level for level in strata.labels if level not in given]:
        raise section.error(key, f"the stratum '{missing[0]}' has no {what}.")
    return [given[level] for level in strata.labels]


def _named(node: Node, column: Array, population: Population) -> tuple[Array, Array]:
    """The labels of a column's distinct values, in order, and the place of each entry in them."""
    values, places = np.unique(column, return_inverse=True)
    if population.levels.texts(node) is not None:
        names = list(map(population.levels.text, values.tolist()))
        order = np.array(sorted(range(len(names)), key=names.__getitem__))
        return np.array(names, dtype=object)[order], np.argsort(order)[places]
    if (values == np.rint(values)).all() and abs(values).max() < 1e15:
        names = list(map(str, values.astype(np.int64).tolist()))
    else:
        names = [f"{value + 0.0:.15g}" for value in values.tolist()]
    return np.array(names, dtype=object), places
