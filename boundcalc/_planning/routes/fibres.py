"""The saddle's equations in each fibre: the units that share one value of its base.

Given the constant heights and the prices, fibres have nothing to do with one another.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from boundcalc._language.graph import ZERO, Node, Unknown, call, total
from boundcalc._planning.cells.form import spelt_out
from boundcalc._planning.convex.problem import Goal
from boundcalc._planning.convex.variance import folded, symmetric
from boundcalc._planning.routes.line_search import Ramps
from boundcalc._planning.routes.rule import Rule
from boundcalc._planning.routes.saddle import Entries, Saddle
from boundcalc._planning.routes.smoothed import Smoothed
from boundcalc._population.expectation import covariance
from boundcalc._population.variables import ancestry
from boundcalc._quadrature.conditional import Conditional
from boundcalc._quadrature.grid import Grid
from boundcalc._types import Array

_FEW = 12


class Lagrangian:
    """Its `terms` are each target's heights, the prices of Σ_sp's entries and of the resources,
    and the smoothing. `local` picks out those that are solved for fibre by fibre."""

    def __init__(self, saddle: Saddle, rule: Rule, goal: Goal, level: float) -> None:
        self.saddle, self.rule, self.level, self.pairs = saddle, rule, level, rule.form.pairs
        count = saddle.targets * len(saddle.heights)
        self.heights = np.arange(count).reshape(saddle.targets, -1)
        self.variance = count + np.arange(len(self.pairs[0]))
        self.resources = self.variance[-1] + 1 + np.arange(len(rule.budgets))
        self.terms = [Unknown.of(f"`term {k}`") for k in range(self.resources[-1] + 2)]
        self._has_price = np.isfinite(goal.budgets)
        self._has_price[0] |= goal.limits is not None or goal.phase1_cost is not None
        self.local = self.heights[:, : saddle.local].ravel()
        self.shared = np.setdiff1d(np.arange(len(self.terms)), self.local)
        self.signs = np.array([1 if h.function < saddle.primal else -1 for h in saddle.heights])

    def sums(self, terms: Sequence[Node]) -> list[tuple[Node, Node]]:
        return [
            self.saddle.sums(t, [terms[k] for k in own])
            for t, own in enumerate(self.heights.tolist())
        ]

    def smoothed(self, terms: Sequence[Node]) -> Smoothed:
        saddle, rule, sums = self.saddle, self.rule, self.sums(terms)
        a, b = (
            total(
                (1 + int(j != k)) * terms[at] * spelt_out(covariance(own[j], own[k], saddle.phase1))
                for at, j, k in zip(self.variance.tolist(), *self.pairs, strict=True)
            )
            for own in zip(*sums, strict=True)
        )
        if a is not ZERO and len(self.variance) > saddle.targets:
            a = call("abs", a)  # rounding can take a sum with covariances below 0
        prices = [
            (rule.budgets[k].cost, terms[self.resources[k]])
            for k in np.flatnonzero(self._has_price).tolist()
        ]
        price = total(cost * price for cost, price in prices if cost)
        per_draw = total(price for cost, price in prices if not cost)
        a = a if saddle.neyman else ZERO
        return Smoothed(a, b, price, per_draw, rule.floor, rule.ceiling, terms[-1], self.level)

    @cached_property
    def rule_in_terms(self) -> Smoothed:
        return self.smoothed(self.terms)

    def prices(self, terms: Array) -> Array:
        """Of Σ_sp, as a matrix."""
        return symmetric(self.saddle.targets, self.pairs, terms[self.variance])


@dataclass(frozen=True)
class Table:
    """By fibre and place: the weights, and a table for each of the nodes."""

    weights: Array
    values: Array

    def __getitem__(self, fibres: Array) -> Table:
        return Table(self.weights[fibres], self.values[:, fibres])


class Fibres:
    def __init__(self, lagrangian: Lagrangian, grid: Grid) -> None:
        self.lagrangian, self.grid, saddle, rule = (
            lagrangian,
            grid,
            lagrangian.saddle,
            lagrangian.rule,
        )
        nodes = [*saddle.fixed.values(), *saddle.spread.values(), rule.floor, rule.ceiling]
        nodes += [h.factor for h in saddle.heights] + [b.cost for b in rule.budgets if b.cost]
        self.rows = {node: k for k, node in enumerate(dict.fromkeys(nodes))}
        splits = [lagrangian.rule_in_terms.splits]
        self.conditional = Conditional(grid, saddle.base, list(self.rows), splits)
        laws = [variable.law for variable in self.conditional.varying]
        self.moves = not all(law.discrete for law in laws)  # whether the nodes depend on the terms
        self.jumps = saddle.homogeneous or not self.moves  # whether π can, from fibre to fibre
        # Among many places, each one's step is too small to be worth a search.
        self.searched = saddle.homogeneous or 0 < prod(len(law.levels) for law in laws) <= _FEW
        # The bounds are integrated parents first, so there the jumps must be found along the base.
        above = ancestry(saddle.axes) - saddle.base.variables
        self.searched |= any(not variable.law.discrete for variable in above)

    def table(self, points: Array, terms: Array) -> Table:
        """`terms` has a row for each point. Only the heights and the smoothing differ by row."""
        own = {*self.lagrangian.local, terms.shape[1] - 1}
        leaves = enumerate(self.lagrangian.terms)
        fixed = {leaf: terms[:, k] if k in own else terms[0, k] for k, leaf in leaves}
        return Table(*self.conditional(points, fixed))


class State:
    """The best π in some fibres, for their `terms`. With `held`, π is that number instead.

    The outputs line up with the terms: half the slope of Σ_sp in each height, Σ_sp's entries, and
    the use of each resource.
    """

    def __init__(self, fibres: Fibres, table: Table, terms: Array, held: float = 0.0) -> None:
        self._own = own = fibres.lagrangian
        self._rows, self._table, saddle, rule = fibres.rows, table, own.saddle, own.rule
        self._functions = np.array([height.function for height in saddle.heights], dtype=int)
        self._factors = table.values[[self._rows[height.factor] for height in saddle.heights]]
        y = np.zeros((saddle.targets, len(saddle.functions), *table.weights.shape))
        for t, places in enumerate(own.heights):
            y[t, t] = 1
            for k, function, factor in zip(places, self._functions, self._factors, strict=True):
                y[t, function] += terms[:, k, None] * factor
        self._y, self._spread = y, self._times(saddle.spread, y)
        self._prices, split = own.prices(terms[0]), saddle.primal
        self._a = self._products(y[:, :split], self._spread[:, :split])
        self._b = self._products(y[:, split:], self._spread[:, split:])
        prices = list(zip(rule.budgets, terms[0, own.resources], strict=True))
        zero = np.zeros(())
        price = sum((self._of(b.cost) * p for b, p in prices if b.cost), zero)
        per_draw = sum((p for b, p in prices if not b.cost), zero)
        low, high = self._of(rule.floor), self._of(rule.ceiling)
        if held:
            low = high = np.array(held)
        a, b = (
            abs(np.tensordot(folded(self._prices, own.pairs), x, 1)) for x in (self._a, self._b)
        )
        parts = a, b, price, per_draw, low, high, terms[:, -1:]
        self.response = own.rule_in_terms.response(fibres.grid, *parts)
        # The ridge turns a jump between homogeneous fibres into a ramp.
        self._parts, self._ridge = parts, 0 if held else terms[:, -1:] / own.level
        self.size = self._mean((price + per_draw) * own.level + a / self.response.pi)
        fibres.grid.charge(
            2 * y.size * (len(saddle.functions) + len(own.terms)) + 400 * len(terms) + 150_000
        )

    def _of(self, node: Node) -> Array:
        return self._table.values[self._rows[node]]

    def _mean(self, values: Array) -> Array:
        return np.einsum("...pi,pi->p...", values, self._table.weights)

    def _times(self, matrix: Entries, y: Array) -> Array:
        found = np.zeros(y.shape)
        for (j, k), node in matrix.items():
            found[:, j] += self._of(node) * y[:, k]
            if j != k:
                found[:, k] += self._of(node) * y[:, j]
        return found

    def _products(self, left: Array, right: Array) -> Array:
        pairs = zip(*self._own.pairs, strict=True)
        return np.array([np.einsum("fpi,fpi->pi", left[j], right[k]) for j, k in pairs])

    def _by_height(self, by_function: Array, count: int) -> Array:
        found = by_function[:, self._functions[:count]] * self._factors[:count]
        return found.reshape(-1, *self._table.weights.shape)

    def _scaled(self, primal: Array, dual: Array | float) -> Array:
        split = self._own.saddle.primal
        return np.concatenate([self._spread[:, :split] * primal, self._spread[:, split:] * dual], 1)

    @cached_property
    def _slopes(self) -> Array:
        pi = self.response.pi
        return self._times(self._own.saddle.fixed, self._y) + self._scaled(
            1 / pi + self._ridge, -pi
        )

    def hessian(self, count: int) -> Array:
        """Half that of one target's Σ_sp in its first `count` heights, as π stands."""
        saddle, pi, weights = self._own.saddle, self.response.pi, self._table.weights
        found, functions = np.zeros((len(weights), count, count)), self._functions[:count]
        for j, k in dict.fromkeys([*saddle.fixed, *saddle.spread]):
            rows, columns = np.flatnonzero(functions == j), np.flatnonzero(functions == k)
            if rows.size and columns.size:
                entry = self._of(saddle.fixed[j, k]) if (j, k) in saddle.fixed else 0
                if spread := saddle.spread.get((j, k)):
                    entry = entry + self._of(spread) * (
                        1 / pi + self._ridge if k < saddle.primal else -pi
                    )
                block = _crossed(self._factors[rows] * (entry * weights), self._factors[columns])
                found[:, rows[:, None], columns] = block
                found[:, columns[:, None], rows] = block.swapaxes(1, 2)
        return found

    def ramps(self) -> Ramps | None:
        """How each place's π moves with the local heights, if that is by a ramp."""
        _, b, price, per_draw, low, high, smoothing = self._parts
        if not self._own.rule_in_terms.is_ramp or per_draw:
            return None
        give = 1 / np.where(price > 0, smoothing * price, np.inf)
        free = self._own.level + (b - price) * give
        return Ramps(
            self._table.weights, free, low, high, give, self._priced(self._own.saddle.local)
        )

    @cached_property
    def _worth(self) -> Array:
        return self._scaled(self.response.pi**-2, 1.0)

    def _priced(self, count: int) -> Array:
        """The slope of each place's worth in each target's first `count` heights."""
        return self._by_height(2 * np.tensordot(self._prices, self._worth, 1), count)

    def local(self) -> tuple[Array, Array, Array]:
        """The outputs for the local heights, and their slopes in those and in the smoothing."""
        return self._linearised(self._own.saddle.local, [], [])

    def whole(self) -> tuple[Array, Array]:
        """All outputs, and their slopes in all terms."""
        own, response, pi = self._own, self.response, self.response.pi
        worth, costs = self._a / pi**2 + self._b, [budget.cost for budget in own.rule.budgets]
        twice = 2 - np.equal(*own.pairs)[:, None, None]
        outs = [*-worth, *[self._of(c) if c else 1 / (1 - pi) for c in costs]]
        ins = [*twice * worth]
        ins += [self._of(c) * response.by_price if c else response.by_draw + 0 * pi for c in costs]
        slopes, jacobian, eased = self._linearised(own.heights.shape[1], outs, ins)
        true = slopes - self._by_ridge(own.heights.shape[1]) * self._ridge
        for at, j, k in zip(own.variance, *own.pairs, strict=True):
            jacobian[:, at, own.heights[j]] += true[:, own.heights[k]]
            jacobian[:, at, own.heights[k]] += true[:, own.heights[j]]
        uses = [self._of(cost) * pi if cost else -np.log1p(-pi) for cost in costs]
        sigma = self._products(self._y, self._slopes) - self._ridge * self._a
        rest = self._mean(np.array([*sigma, *uses]))
        return np.hstack([slopes, rest]), np.dstack([jacobian, eased])

    def _by_ridge(self, count: int) -> Array:
        return self._mean(self._by_height(self._scaled(np.ones(()), 0.0), count))

    def _linearised(
        self, count: int, outs: list[Array], ins: list[Array]
    ) -> tuple[Array, Array, Array]:
        """π moves by `give` times the change in its worth, and every output moves with π."""
        response, worth = self.response, self._worth
        priced = self._priced(count)
        moved = np.array([*-self._by_height(worth, count), *outs])
        moved *= response.give * self._table.weights
        smoothing = np.broadcast_to(response.by_smoothing, response.pi.shape)
        jacobian, hessian = (
            _crossed(moved, np.array([*priced, *ins, smoothing])),
            self.hessian(count),
        )
        jacobian[:, : len(priced), -1] += self._by_ridge(count) / self._own.level
        for start in count * np.arange(len(worth)):
            jacobian[:, start : start + count, start : start + count] += hessian
        return (
            self._mean(self._by_height(self._slopes, count)),
            jacobian[..., :-1],
            jacobian[..., -1],
        )


def _crossed(left: Array, right: Array) -> Array:
    """By fibre, the sums of products over its places."""
    if len(left) * len(right) < 10:
        return np.einsum("jpi,kpi->pjk", left, right)
    return left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)
