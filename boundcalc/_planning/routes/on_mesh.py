"""The best π at each node of a mesh over phase 1, and what it costs to stray from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boundcalc._language.graph import ONE, ZERO, Node
from boundcalc._language.tables import LevelTable, Lookup, distinct
from boundcalc._planning.cells.atoms import DiscretizedModel
from boundcalc._planning.cells.feasible import Feasible
from boundcalc._planning.cells.layout import MOST_ATOMS, Layout, Layouts
from boundcalc._planning.cells.least_gradient import LeastGradient
from boundcalc._planning.convex.certificate import certified_gap
from boundcalc._planning.convex.problem import CellOptimum, Cells, Goal, Resource
from boundcalc._planning.convex.solver import solve
from boundcalc._planning.routes.rule import Rule
from boundcalc._quadrature.mesh import Mesh, split
from boundcalc._quadrature.rules import TOP_GAUSS_LEVEL
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_FEW_BREAKS = 40


@dataclass(frozen=True, eq=False)
class Groups:
    """The values of `labels` that a population held, by number. The last serves any other."""

    labels: list[Node]
    keys: Array

    @cached_property
    def node(self) -> Node:
        numbers = range(len(self.keys))
        return Lookup.of(self.labels, self.keys, numbers, open_ended=True) if numbers[1:] else ZERO

    def of(self, nodes: Nodes) -> Array:
        table = LevelTable(self.keys, range(len(self.keys)), open_ended=True)
        return table.at([nodes.atoms.values[label] for label in self.labels])


@dataclass(frozen=True, eq=False)
class Nodes:
    """A study as a design problem with one cell for each node of phase 1.

    `meshes` are the layout's, with the study's own breakpoints. A group is one value of `labels`.
    """

    meshes: list[Mesh]
    breaks: list[Array]  # by axis
    atoms: DiscretizedModel
    cells: Cells
    variance: LeastGradient
    goal: Goal
    family: Array
    labels: list[Node]

    @cached_property
    def groups(self) -> tuple[Array, Array]:
        """The labels of each, and that of each node."""
        return distinct([self.atoms.values[label] for label in self.labels])

    @property
    def grouping(self) -> Groups:
        return Groups(self.labels, self.groups[0])

    @cached_property
    def places(self) -> list[Array]:
        """By axis, on the scale of its edges."""
        return [cover.forward(self.atoms.values[axis]) for axis, cover in self.meshes[0].items()]

    def line(self, axis: int) -> list[Array]:
        """What the nodes on a line along this axis have in common."""
        return [self.groups[1], *self.places[:axis], *self.places[axis + 1 :]]

    def pi(self, rise: Array) -> Array:
        """The rise places π between its floor, at 0, and its ceiling, at 1."""
        return self.cells.lower + (self.cells.upper - self.cells.lower) * rise

    def outcome(self, rise: Array) -> Array:
        pi = self.pi(rise)
        return outcome(self.goal, self.variance(pi).sigma, self.cells.spent(pi))


@dataclass(frozen=True, eq=False)
class OnMesh:
    """The optimum. `slope` and `bend` are the Lagrangian's in the rise, were the gradient fixed."""

    nodes: Nodes
    solution: CellOptimum
    least: float  # the certified lower bound on the objective's logarithm
    rise: Array
    price: Array  # of raising a node from its floor to its ceiling
    slope: Array
    bend: Array

    def loss(self, change: Array, at: Array | slice = slice(None)) -> Array:
        """At most this share of the objective is lost by a change of the rise."""
        cells, pi = self.nodes.cells, self.solution.pi[at]
        moved = pi + (cells.upper[at] - cells.lower[at]) * change
        return abs(self.slope[at] * change) + self.bend[at] * change**2 * pi / abs(moved)

    def unresolved(self) -> float:
        """What the objective may gain from π jumping anywhere between one node and the next."""
        nodes, total = self.nodes, 0.0
        weights = nodes.cells.weights
        for axis, (u, breaks) in enumerate(zip(nodes.places, nodes.breaks, strict=True)):
            line = distinct([*nodes.line(axis), np.searchsorted(breaks, u)])[1]
            at = np.lexsort([u, line])
            steps = np.diff(self.rise[at]) * np.diff((self.slope / weights)[at])
            mass = (weights[at[1:]] + weights[at[:-1]]) / 2
            total += float(abs(steps) @ (mass * (np.diff(line[at]) == 0))) / 4
        return total

    def priced(self, outcome: Array) -> float:
        """The Lagrangian of a design, above the least objective."""
        return float(outcome[0] + self.solution.multipliers @ outcome[1:] - self.least)


def outcome(goal: Goal, sigma: Array, spent: Array) -> Array:
    """The logarithm of the objective, then the excess over each limit."""
    return np.r_[np.log(goal.objective(sigma, spent)), goal.excess(sigma, spent)]


class Mesher:
    """`space` holds the default floor and the equal probability, which no mesh may change."""

    def __init__(
        self, spec: Specification, goal: Goal, rule: Rule, space: Feasible, gap: float
    ) -> None:
        self.spec, self.goal, self.rule, self.space, self.gap = spec, goal, rule, space, gap
        self.layouts = Layouts(spec)
        self.axes, phase1 = self.layouts.axes, spec.population.phase1
        self.labels = [node for node in phase1.columns if node not in self.axes] or [ONE]

    def families(self, nodes: Nodes) -> tuple[Node, int]:
        """Groups may have meshes of their own if the model never pools them at one point."""
        pooled = [given for given in self.layouts.givens if given.variables.intersection(self.axes)]
        apart = [n for n in self.labels if all(given.fixes(n) for given in pooled)] or [ONE]
        keys = distinct([nodes.atoms.values[label] for label in apart])[0]
        return Lookup.of(apart, keys, range(len(keys)), open_ended=True), len(keys)

    def level(self, mesh: Mesh, order: int, accuracy: float) -> int:
        """The first at which the other variables' rules settle, or the last that leaves room."""
        before = np.zeros(0)
        for level in range(TOP_GAUSS_LEVEL + 1):
            nodes = self.nodes(Layout([mesh], order, level, accuracy))
            found = nodes.outcome(np.full(nodes.family.size, self.space.level))
            if level and abs(found - before).max() < accuracy:
                return level - 1
            if nodes.atoms.size > MOST_ATOMS / 20:
                break
            before = found
        return level

    def nodes(self, layout: Layout) -> Nodes:
        rule = self.rule
        costs = [budget.cost for budget in rule.budgets]
        wanted = [ONE, layout.family, rule.floor, rule.ceiling, *filter(None, costs)]
        atoms, grids = self.layouts.atoms(layout, wanted)
        values, light = atoms.values, layout.light / atoms.weights.size
        resources = tuple(Resource(values[c]) if c else Resource(draws=True) for c in costs)
        cells = Cells(atoms.weights, values[rule.floor], values[rule.ceiling], resources, light)
        meshes = [
            split(mesh, {axis: u for axis, u in grid.breaks.items() if u.size <= _FEW_BREAKS})
            for mesh, grid in zip(layout.meshes, grids, strict=True)
        ]
        family = values[layout.family].astype(np.intp)
        breaks = [np.unique(np.concatenate([g.breaks[axis] for g in grids])) for axis in self.axes]
        variance = LeastGradient(atoms)
        return Nodes(meshes, breaks, atoms, cells, variance, self.goal, family, self.labels)

    def optimum(self, nodes: Nodes, tolerance: float) -> OnMesh:
        goal, cells = self.goal, nodes.cells
        best = solve(goal, cells, nodes.variance, self.space.level, tolerance)
        tangent, spent = nodes.variance(best.pi), cells.spent(best.pi)
        gap = certified_gap(goal, cells, best, tangent)
        prices = goal.prices(tangent.sigma, spent, best.multipliers)
        worth, width = tangent.sensitivity(prices.variance), cells.upper - cells.lower
        price = prices.resources @ [resource.slope(best.pi) for resource in cells.resources]
        return OnMesh(
            nodes,
            best,
            float(np.log(goal.objective(tangent.sigma, spent)) - np.log1p(gap)),
            (best.pi - cells.lower) / np.where(width > 0, width, 1),
            cells.weights * width * price,
            cells.weights * width * (price - worth),
            cells.weights * width**2 * worth / best.pi,
        )
