"""A study as a design problem over finitely many cells: strata, rows, or quadrature nodes."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.solver import Solution, Solver
from boundcalc._language.graph import ONE, ZERO, Node, Number, Parameter, Sum, walk
from boundcalc._language.tables import Lookup, pick
from boundcalc._planning.form import Form
from boundcalc._planning.limits import Limits
from boundcalc._planning.neyman import Array
from boundcalc._planning.variance import MatrixField, Pairs, Tangent, Variance, entries
from boundcalc._population.conditioning import Given, conditioning, is_discrete
from boundcalc._population.expectation import covariance, expect
from boundcalc._population.variables import Variable, ancestry
from boundcalc._quadrature.common import anchors
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.mesh import FinelyCut
from boundcalc._quadrature.refinement import ACCURACY, Reading
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import Strata

FEW_STRATA = 32
_BRACKET = 1e-15  # Var(d|X) is only as good as the root of the bracket's width


@dataclass(frozen=True, eq=False)
class Tabulated:
    """`box` holds those of floor, ceiling, min_n and max_n that are given."""

    weights: Array
    variance: Variance
    costs: Sequence[Array]
    box: dict[str, Array]
    strata: Strata | None = None
    error: float = 0.0


def box_nodes(limits: Limits) -> dict[str, Node]:
    keys = ("floor", "ceiling", "min_n", "max_n")
    return {key: node for key in keys if (node := getattr(limits, key))}


def tabulate(nodes: Sequence[Node], grid: Grid) -> tuple[Array, list[Array]]:
    """As `Grid.tabulate`, but a constant takes no memory."""
    varying = list(dict.fromkeys(node for node in nodes if node.variables))
    weights, table = grid.tabulate(varying) if varying else (np.ones(1), np.ones((0, 1)))
    rows = dict(zip(varying, table, strict=True))
    return weights, [
        rows[node] if node in rows else np.broadcast_to(grid.value(node), weights.shape)
        for node in nodes
    ]


def affordable(grid: Grid, nodes: Sequence[Node], axes: int) -> Grid:
    """Sobol points in place of a tensor rule with more continuous axes than `axes`."""
    variables = ancestry(frozenset().union(*[node.variables for node in nodes]))
    long = [v for v in variables if not v.law.levels]
    rows = grid.setting.rows * any(v.is_frame for v in long)
    if len(long) < 2 or len(long) + (rows > 1000) + (rows > 100_000) <= axes:
        return grid
    return Grid(grid.setting, replace(grid.resolution, power=14), grid.breakpoints, grid.anchors)


def on_points(form: Form, limits: Limits, grid: Grid) -> Tabulated:
    """One cell for each row of a frame, or each node of a grid."""
    fields, costs, box = form.fields, limits.costs, box_nodes(limits)
    nodes = [*fields, *costs, *box.values()]
    weights, rows = tabulate(nodes, affordable(grid, nodes, 2))
    values = np.array(rows[: len(fields)])
    rest = [row.copy() if row.strides[0] else row for row in rows[len(fields) :]]  # frees the table
    edges = dict(zip(box, rest[len(costs) :], strict=True))
    return Tabulated(weights, form.on(weights, values), rest[: len(costs)], edges)


def on_strata(spec: Specification, form: Form | None, limits: Limits, strata: Strata) -> Tabulated:
    fields, costs = form.fields if form else [], limits.costs

    def read(grid: Grid) -> Reading[tuple[Array, Array]]:
        weights, means = stratum_means([*fields, *costs], strata, grid)
        totals = np.vstack([weights, weights * means])
        sizes = abs(totals).sum(1, keepdims=True)
        if form:
            # A covariance that vanishes is judged against the variances beside it.
            sizes[1 : 1 + len(fields)] += _yardsticks(form, sizes[1:, 0])[:, None]
        return Reading(totals, sizes, (weights, means))

    found = spec.population.quadrature.converge(read, 1e-10)
    weights = found.values[0]
    means = found.values[1:] / weights if found.grid.resolution.power else found.detail[1]
    variance = form.on(weights, means[: len(fields)]) if form else _Projected(spec, limits, strata)
    box = _extremes(box_nodes(limits), strata, found.grid)
    return Tabulated(weights, variance, list(means[len(fields) :]), box, strata, found.error)


def _yardsticks(form: Form, sizes: Array) -> Array:
    rows, columns = (index[: len(form.residual)] for index in form.pairs)
    variances = sizes[: rows.size][rows == columns]
    scores = len(form.scores)
    return np.r_[np.sqrt(variances[rows] * variances[columns]), np.ones(scores * (scores + 1) // 2)]


def stratum_pi(strata: Strata, pi: Array) -> Node:
    return Number.of(float(pi[0])) if pi.min() == pi.max() else strata.by_stratum(pi)


def stratum_means(nodes: Sequence[Node], strata: Strata, grid: Grid) -> tuple[Array, Array]:
    """Each stratum's share of the population, and a row of means for each node."""
    rows = [v for node in strata.nodes for v in node.variables if v.is_frame]
    given = conditioning([*strata.nodes, *rows])
    position = strata.position if strata.nodes else ZERO
    weights, (at, *values) = tabulate([position, *[expect(node, given) for node in nodes]], grid)
    at, count = at.astype(np.intp), len(strata.keys)
    shares = _sums(at, weights, count)
    return shares, np.array([_sums(at, weights * row, count) for row in values]) / shares


def _sums(at: Array, values: Array, count: int) -> Array:
    """By stratum, in blocks, since one running sum over millions of rows would lose digits."""
    step = max(4096, count)
    parts = (slice(start, start + step) for start in range(0, at.size, step))
    return sum((np.bincount(at[part], values[part], count) for part in parts), np.zeros(count))


def _extremes(box: dict[str, Node], strata: Strata, grid: Grid) -> dict[str, Array]:
    """The strictest value of each limit in each stratum."""
    found = {}
    for key, node in box.items():
        if not node.variables:
            found[key] = np.full(len(strata.keys), grid.value(node))
            continue
        _, (at, values) = tabulate([strata.position if strata.nodes else ZERO, node], grid)
        sign = 1 if key in ("floor", "min_n") else -1
        found[key] = np.full(len(strata.keys), -np.inf)
        np.maximum.at(found[key], at.astype(np.intp), sign * values)
        found[key] *= sign
    return found


def needed_pairs(limits: Limits, count: int) -> Pairs:
    return entries(count, diagonal=not limits.goal.is_determinant)


def spread_of_d(solution: Solution, pairs: Pairs) -> list[Node]:
    ds = [own.d for own in solution.influences]
    return [covariance(ds[j], ds[k], solution.metric.phase1) for j, k in zip(*pairs, strict=True)]


def steadied(spec: Specification, pi: Node) -> Specification:
    """A π that holds integrals or many boxes is costly, so it is put on nodes that suit it."""
    population = copy.copy(spec.population)
    phase1, plain = population.phase1, population.quadrature
    if edges := _box_edges(pi, phase1):
        population.quadrature = FinelyCut(plain, edges, anchors([phase1]))
    elif is_discrete(pi) or all(v.parents <= phase1.variables for v in phase1.variables):
        return spec
    else:
        population.quadrature = plain.anchored(anchors([phase1]))
    return replace(spec, population=population)


def _box_edges(pi: Node, phase1: Given) -> dict[Variable, Array]:
    """Where π is a table of boxes, each index counts the edges below one variable."""
    tables = [n for n in walk(pi) if isinstance(n, Lookup) and n.table.open_ended]
    counts = [i for table in tables for i in table.args if i.variables <= phase1.variables]
    return {
        variable: np.array([float(step.args[0].data) for step in count.args])
        for count in counts
        for variable in count.variables
        if isinstance(count, Sum) and not variable.law.discrete
    }


class _Projected:
    """Σ_sp and Var(d|X) under any model, from the projection equation at each π.

    With few strata their probabilities are parameters, so that one graph serves every π.
    """

    def __init__(self, spec: Specification, limits: Limits, strata: Strata) -> None:
        self._spec, self._strata, count = spec, strata, len(strata.keys)
        self._pairs = needed_pairs(limits, len(spec.targets))
        uneven = strata.by_stratum(0.1 + 0.4 * (np.arange(count) % 2))
        self._grid = Solver(spec, uneven).solve().grid
        self._rates = [
            Parameter.of(f"`rate {h}`") for h in range(count if count <= FEW_STRATA else 0)
        ]
        pi = pick(strata.nodes or (ONE,), strata.keys, self._rates) if self._rates else uneven
        self._solver = Solver(spec, pi)
        self._last: tuple[bytes, Tangent] | None = None

    def __call__(self, pi: Array) -> Tangent:
        if self._last is None or self._last[0] != pi.tobytes():
            solution = self._solved(pi)
            means = stratum_means(spread_of_d(solution, self._pairs), self._strata, solution.grid)[
                1
            ]
            field = MatrixField(len(solution.values), self._pairs, means)
            self._last = pi.tobytes(), Tangent(solution.sigma_sp, field.inner)
        return self._last[1]

    def _solved(self, pi: Array) -> Solution:
        grid, solver = self._grid, self._solver
        if self._rates:
            rates = {rate.name: value for rate, value in zip(self._rates, pi.tolist(), strict=True)}
            setting = replace(grid.setting, parameters={**grid.setting.parameters, **rates})
            grid = Grid(setting, grid.resolution, grid.breakpoints, grid.anchors)
        else:
            solver = Solver(self._spec, self._strata.by_stratum(pi))
        # Rounding keeps the bracket wider where π varies widely.
        for accuracy in min(_BRACKET * (pi.max() / pi.min()) ** 2, ACCURACY), ACCURACY:
            solver.accuracy = accuracy
            solution = solver.read(grid).detail
            if (solution.gaps <= ACCURACY * np.diag(solution.sigma_sp)).all():
                break
        return solution
