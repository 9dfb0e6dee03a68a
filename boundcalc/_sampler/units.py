"""Functions of a unit, evaluated on the units of one population or sample.

A simulation asks for the same nodes in every repetition. So what does not change is worked out
once: constants, functions of one discrete variable or of a frame's row, and costly curves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from boundcalc._language.functions import FUNCTIONS
from boundcalc._language.graph import (
    Call,
    Node,
    Number,
    Product,
    Sum,
    Unknown,
    call,
    combine,
    multiply,
    substitute,
    walk,
)
from boundcalc._population.variables import Variable, in_order, leaves_of
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Quadrature
from boundcalc._sampler.curves import Curves, Place
from boundcalc._sampler.groups import Floats, Indices
from boundcalc._types import Array

Step = Callable[["Units"], Array]
_LARGEST_TABLE = 4096  # combinations of levels; more would outnumber a sample's units


def is_tabulated(variable: Variable) -> bool:
    """Whether each unit holds a position in a fixed list: of levels, or of the frame's rows."""
    levels = variable.law.levels
    return variable.is_frame or (bool(levels) and not any(value.free for value, _ in levels))


class Calculator:
    """The step that computes each node, chosen when the node is first met."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._steps: dict[Node, Step] = {}
        self._curves: dict[frozenset[Variable], Curves] = {}

    def __getstate__(self) -> dict[str, Any]:
        # A worker needs the grid's rules, but not the arrays that it has gathered.
        fresh = Quadrature(self.grid.setting, (), self.grid.anchors).grid(self.grid.resolution)
        return self.__dict__ | {"grid": fresh}

    def step(self, node: Node) -> Step:
        """The function that computes `node` on any units."""
        if (step := self._steps.get(node)) is None:
            step = self._steps[node] = self._choose(node)
        return step

    def prepare(self, nodes: Iterable[Node]) -> None:
        """Announce nodes early, so that their curves are tabulated together."""
        for node in nodes:
            self.step(node)

    def _levels(self, variable: Variable) -> Mapping[str, Array]:
        if variable.is_frame:
            return self.grid.setting.columns
        return {variable.name: self.grid.values([value for value, _ in variable.law.levels])}

    def _folded(self, node: Node) -> Node:
        """With numbers for its constants, so that layers of linear combinations become one."""
        parts = walk(node, lambda part: bool(part.free) and not part.opaque)
        constants = {part: self._number(part) for part in parts if not part.free}
        changes = {old: new for old, new in constants.items() if new is not old}
        # A residual stays whole, or a large factor would multiply its terms before they cancel.
        for part in parts:
            if isinstance(part, Product) and any(arg in changes for arg in part.args):
                changes |= {
                    arg: call("min", arg, call("inf")) for arg in filter(_is_residual, part.args)
                }
        return substitute(node, changes)

    def _number(self, node: Node) -> Node:
        value = float(Units(self, 1)[node])
        return Number.of(value) if np.isfinite(value) and not isinstance(node, Number) else node

    def _choose(self, node: Node) -> Step:
        if not node.free:
            return partial(_constant, self.grid.at([node], {})[0, 0])
        if node.free == node.variables and (step := self._tabulated(node)):
            return step
        if (folded := self._folded(node)) is not node:
            self.prepare([folded])
            return partial(_alias, folded)
        if isinstance(node, Sum):
            parts = _gathered(node.terms, combine)
            self.prepare(part for part, _ in parts)
            return partial(_sum, float(node.constant), parts)
        if isinstance(node, Product):
            parts = _gathered(node.factors, multiply)
            self.prepare(part for part, _ in parts)
            return partial(_product, node, sorted(parts, key=lambda factor: factor[1] < 0))
        if isinstance(node, Call):
            self.prepare(node.args)
            return partial(_call, node)
        return partial(_by_quadrature, node)

    def _tabulated(self, node: Node) -> Step | None:
        """A step that looks a function of variables up, if a table of it is small enough."""
        variables = in_order(node.variables)
        if len(variables) == 1 and is_tabulated(variables[0]):
            table = self.grid.at([node], self._levels(variables[0]))[0]
            return partial(_from_table, table, variables)
        listed = [v for v in variables if is_tabulated(v) and not v.is_frame]
        rest = [v for v in variables if v not in listed]
        shape = tuple(len(v.law.levels) for v in listed)
        levels = {v.name: self._levels(v)[v.name] for v in listed}
        if not rest and prod(shape) <= _LARGEST_TABLE:
            axes = [axis.ravel() for axis in np.meshgrid(*levels.values(), indexing="ij")]
            table = self.grid.at([node], dict(zip(levels, axes, strict=True)))[0]
            return partial(_from_table, table.reshape(shape), listed)
        if len(rest) == 1 and Curves.suit(rest[0], listed) and _holds_integrals(node):
            curves = self._curves.get(node.variables)
            if curves is None or curves.knots.size:
                curves = self._curves[node.variables] = Curves(rest[0], levels)
            curves.nodes.append(node)
            return partial(_from_curves, curves, len(curves.nodes) - 1, listed)
        return None


class Units:
    """A set of units, on which any function of a unit can be evaluated.

    `units[node]` is an array over the units, or one number if they all share it.
    """

    def __init__(self, calculator: Calculator, size: int) -> None:
        self.calculator, self.size = calculator, size
        self.values: dict[Node, Array] = {}
        self.fixed: Mapping[Unknown, float] = {}
        self.places: dict[Curves, Place] = {}
        self._codes: dict[Variable, Indices] = {}

    def __getitem__(self, node: Node) -> Array:
        if (values := self.values.get(node)) is None:
            values = self.values[node] = self._compute(node)
        return values

    def _compute(self, node: Node) -> Array:
        return self.calculator.step(node)(self)

    def _known(self, node: Node) -> Array | None:
        """Its values, if they are at hand without computing."""
        return self.values.get(node)

    def codes(self, variable: Variable) -> Indices:
        """Each unit's position among the levels of `variable`, or among the frame's rows."""
        return self._codes[variable]

    def set_codes(self, variable: Variable, codes: Indices) -> None:
        self._codes[variable] = codes

    def list_positions(self) -> Indices:
        """Where each unit stands in the list of the population: its row, if there is a frame."""
        rows = [codes for variable, codes in self._codes.items() if variable.is_frame]
        return rows[0] if rows else np.arange(self.size)

    def each(self, node: Node) -> Floats:
        """One value for each unit, even if they are all the same."""
        values = self[node]
        return values if values.ndim else np.full(self.size, values)

    def stacked(self, nodes: Sequence[Node]) -> Floats:
        """One row of values for each node."""
        rows = np.empty((len(nodes), self.size))
        for position, node in enumerate(nodes):
            rows[position] = self[node]
        return rows

    def subset(self, index: Indices) -> Units:
        """The units at these positions, with the values that are known already."""
        return _Subset(self, index)

    def given(self, fixed: Mapping[Unknown, float]) -> Units:
        """The same units, with values for `Unknown` leaves."""
        return _AtUnknowns(self, fixed) if fixed else self


class _Subset(Units):
    def __init__(self, whole: Units, index: Indices) -> None:
        super().__init__(whole.calculator, len(index))
        self._whole, self._index = whole, index

    def _compute(self, node: Node) -> Array:
        known = self._known(node)
        return super()._compute(node) if known is None else known

    def _known(self, node: Node) -> Array | None:
        if node in self.values:
            return self.values[node]
        if (known := self._whole._known(node)) is None:
            return None
        return known[self._index] if known.ndim else known

    def codes(self, variable: Variable) -> Indices:
        if variable not in self._codes:
            self._codes[variable] = self._whole.codes(variable)[self._index]
        return self._codes[variable]


class _AtUnknowns(Units):
    def __init__(self, base: Units, fixed: Mapping[Unknown, float]) -> None:
        super().__init__(base.calculator, base.size)
        self._base, self.fixed = base, fixed

    def _compute(self, node: Node) -> Array:
        if isinstance(node, Unknown) and node in self.fixed:
            return np.asarray(self.fixed[node])
        return self._base[node] if node.free == node.variables else super()._compute(node)

    def _known(self, node: Node) -> Array | None:
        if isinstance(node, Unknown) and node in self.fixed:
            return self[node]
        return self._base._known(node) if node.free == node.variables else self.values.get(node)

    def codes(self, variable: Variable) -> Indices:
        return self._base.codes(variable)


def _is_residual(node: Node) -> bool:
    return isinstance(node, Sum) and any(isinstance(arg, Variable) for arg in node.args)


def _holds_integrals(node: Node) -> bool:
    parts = walk(node, lambda part: bool(part.free) and not part.opaque)
    return any(part.opaque and part.free and not isinstance(part, Variable) for part in parts)


def _gathered(
    pairs: Iterable[tuple[Node, Any]], join: Callable[..., Node]
) -> list[tuple[Node, float]]:
    """Terms or factors with the same leaves joined into one node, which may then be tabulated."""
    groups: dict[frozenset[Node], list[tuple[Node, Any]]] = {}
    for pair in pairs:
        groups.setdefault(pair[0].free, []).append(pair)
    joined: list[tuple[Node, Any]] = []
    for group in sorted(groups.values(), key=lambda group: len(group[0][0].free)):
        joined += [(join(group), 1)] if len(group) > 1 and len(groups) > 1 else group
    return [(node, float(number)) for node, number in joined]


def _constant(value: Array, _: Units) -> Array:
    return value


def _alias(node: Node, units: Units) -> Array:
    return units[node]


def _from_table(table: Floats, variables: Sequence[Variable], units: Units) -> Array:
    return table[tuple(map(units.codes, variables))]


def _from_curves(curves: Curves, position: int, listed: Sequence[Variable], units: Units) -> Array:
    if not curves.knots.size:
        curves.tabulate(units.calculator.grid)
    if curves not in units.places:
        units.places[curves] = curves.locate(units[curves.variable], list(map(units.codes, listed)))
    values = curves.at(position, units.places[curves])
    if (outside := np.flatnonzero(np.isnan(values))).size:
        values[outside] = _by_quadrature(curves.nodes[position], units.subset(outside))
    return values


def _sum(constant: float, terms: Sequence[tuple[Node, float]], units: Units) -> Array:
    total: Any = constant or None
    for node, scale in terms:
        if total is not None and scale == -1:
            total = total - units[node]
        else:
            term = units[node] if scale == 1 else scale * units[node]
            total = term if total is None else total + term
    return total


def _product(whole: Node, factors: Sequence[tuple[Node, float]], units: Units) -> Array:
    total: Any = None
    for node, power in factors:
        factor = units[node] if abs(power) == 1 else units[node] ** abs(power)
        if power < 0:
            total = (1.0 if total is None else total) / factor
        else:
            total = factor if total is None else total * factor
    if len(factors) > 1 and not np.isfinite(total.sum()):
        return _by_quadrature(whole, units)  # which knows that a factor of 0 decides
    return total


def _call(node: Any, units: Units) -> Array:
    return np.asarray(FUNCTIONS[node.name].values(*[units[arg] for arg in node.args]))


def _by_quadrature(node: Node, units: Units) -> Array:
    points = {leaf.name: units[leaf] for leaf in leaves_of(node.variables)}
    values = units.calculator.grid.at([node], points, units.fixed)[0]
    return values if node.variables else values[0]
