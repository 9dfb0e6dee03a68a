"""Domains that phase 1 shows, such as region == 'North', and the units in them."""

from __future__ import annotations

import numpy as np

from boundcalc._language.functions import FUNCTIONS
from boundcalc._language.graph import (
    Call,
    Level,
    Node,
    Number,
    Product,
    Sum,
    is_comparison,
    substitute,
    walk,
)
from boundcalc._population.discrete import Bernoulli
from boundcalc._population.variables import Variable
from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.units import Units

# The events that all hold in a domain. With none, it is the whole population.
Domain = tuple[Node, ...]
_MOST_CLAUSES = 8  # an `or` of more is evaluated as any other number is


def is_event(node: Node) -> bool:
    """Whether a node is a condition, or a Bernoulli variable, and so takes only 0 and 1."""
    if not isinstance(node, Sum | Product):
        is_binary = isinstance(node, Variable) and isinstance(node.law, Bernoulli)
        return is_binary or is_comparison(node)
    parts = walk(node, lambda part: isinstance(part, Sum | Product))
    clauses = [part for part in parts if not isinstance(part, Sum | Product)]
    if len(clauses) > _MOST_CLAUSES or not all(map(is_event, clauses)):
        return False
    outcomes = (
        substitute(node, {clause: Number.of(case >> k & 1) for k, clause in enumerate(clauses)})
        for case in range(2 ** len(clauses))
    )
    return all(isinstance(outcome, Number) and outcome.value in (0, 1) for outcome in outcomes)


class Subpopulations:
    """Finds a domain's units. Those of the form x == level cost one grouping by x between them."""

    def __init__(self, everyone: Units, sampled: Units) -> None:
        self._everyone, self._sampled = everyone, sampled
        self._groupings: dict[Node, tuple[Groups, Floats]] = {}
        self._latest: tuple[Domain, np.ndarray] | None = None

    def in_sample(self, domain: Domain) -> np.ndarray:
        """For each sampled unit, whether it is in the domain."""
        if self._latest is None or self._latest[0] != domain:
            self._latest = domain, _all_hold(domain, self._sampled)
        return self._latest[1]

    def members(self, domain: Domain) -> Indices:
        """The domain's units in the whole population."""
        for event in domain:
            if equality := _equality(event):
                candidates = self._at_level(*equality)
                others = tuple(other for other in domain if other is not event)
                return candidates[_all_hold(others, self._everyone.subset(candidates))]
        return np.flatnonzero(_all_hold(domain, self._everyone))

    def _at_level(self, node: Node, level: float) -> Indices:
        if node not in self._groupings:
            values = self._everyone.each(node)
            groups = Groups.by(values)
            self._groupings[node] = groups, values[groups.first]
        groups, levels = self._groupings[node]
        parts = [
            groups.order[groups.starts[g] : groups.starts[g] + groups.sizes[g]]
            for g in np.flatnonzero(_equal(levels, level))
        ]
        return np.concatenate([np.empty(0, np.intp), *parts])


def _all_hold(events: Domain, units: Units) -> np.ndarray:
    inside = np.ones(units.size, bool)
    for event in events:
        # As a node of its own, each level's indicator would be stored for every row of the frame.
        equality = _equality(event)
        inside &= _equal(units[equality[0]], equality[1]) if equality else units[event] != 0
    return inside


def _equal(values: np.ndarray, level: float) -> np.ndarray:
    return FUNCTIONS["eq"].values(values, np.float64(level)) != 0


def _equality(event: Node) -> tuple[Node, float] | None:
    """x and the level, if the event is x == level."""
    if isinstance(event, Call) and event.name == "eq":
        for node, level in (event.args, event.args[::-1]):
            if isinstance(level, Level | Number):
                return node, float(level.data[1] if isinstance(level, Level) else level.value)
    return None
