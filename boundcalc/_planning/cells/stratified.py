"""A study as a design problem over strata, under any model."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from boundcalc._bounds.solver import Solution, Solver
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, ZERO, Node, Number, Parameter
from boundcalc._language.tables import pick
from boundcalc._planning.cells.form import Form
from boundcalc._planning.cells.layout import model_on_nodes
from boundcalc._planning.cells.least_gradient import LeastGradient
from boundcalc._planning.cells.tabulation import (
    Tabulated,
    box_nodes,
    needed_pairs,
    spread_of_d,
    tabulate,
)
from boundcalc._planning.convex.variance import (
    Linearization,
    MatrixField,
    Variance,
    relative_distance,
)
from boundcalc._planning.options import Limits
from boundcalc._population.conditioning import conditioning
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import ACCURACY, Converged, Reading
from boundcalc._quadrature.rules import TOP_GAUSS_LEVEL
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import Strata
from boundcalc._types import Array

_FEW = 32  # strata whose rates are parameters of one graph
_BRACKET = 1e-15  # Var(d|X) is only as good as the root of the bracket's width
_CLOSE = 5e-11  # a discretised model this near the true Σ_sp may stand for it
_ACCURACY = 1e-10  # of the strata's moments, well within the gap of 1e-8 that is aimed at


def on_strata(spec: Specification, form: Form | None, limits: Limits, strata: Strata) -> Tabulated:
    """The strata as cells. With no `form`, Σ_sp comes from the projection equation at each π."""
    fields, costs = form.fields if form else [], limits.costs

    def read(grid: Grid) -> Reading[tuple[Array, Array]]:
        weights, means = stratum_means([*fields, *costs], strata, grid)
        totals = np.vstack([weights, weights * means])
        sizes = abs(totals).sum(1, keepdims=True)
        if form:
            # A covariance that vanishes is judged against the variances beside it.
            sizes[1 : 1 + len(fields)] += _error_scales(form, sizes[1:, 0])[:, None]
        return Reading(totals, sizes, (weights, means))

    result = spec.population.quadrature.converge(read, _ACCURACY)
    weights = result.values[0]
    means = result.values[1:] / weights if result.grid.resolution.power else result.detail[1]
    variance, error = (
        (form.on(weights, means[: len(fields)]), 0.0) if form else _projection(spec, limits, strata)
    )
    box = strictest_in_strata(box_nodes(limits), strata, result.grid)
    return Tabulated(
        weights, variance, list(means[len(fields) :]), box, strata, result.error + error
    )


def converged_means(
    spec: Specification, nodes: Sequence[Node], strata: Strata, beside: Array | float = 0.0
) -> tuple[Array, Array, Converged[tuple[Array, Array]]]:
    """As `stratum_means`, on a grid that is fine enough, with the record of that convergence.

    A node's error is relative to its mean plus `beside`.
    """

    def read(grid: Grid) -> Reading[tuple[Array, Array]]:
        weights, means = stratum_means(nodes, strata, grid)
        totals = np.vstack([weights, weights * means])
        sizes = abs(totals).sum(1)
        sizes[1:] += beside
        return Reading(totals, sizes[:, None], (weights, means))

    result = spec.population.quadrature.converge(read, _ACCURACY)
    weights = result.values[0]
    means = result.values[1:] / weights if result.grid.resolution.power else result.detail[1]
    return weights, means, result


def _error_scales(form: Form, sizes: Array) -> Array:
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


def strictest_in_strata(box: dict[str, Node], strata: Strata, grid: Grid) -> dict[str, Array]:
    """The strictest value of each limit in each stratum."""
    strictest = {}
    for key, node in box.items():
        if not node.variables:
            strictest[key] = np.full(len(strata.keys), grid.value(node))
            continue
        _, (at, values) = tabulate([strata.position if strata.nodes else ZERO, node], grid)
        sign = 1 if key in ("floor", "min_n") else -1
        strictest[key] = np.full(len(strata.keys), -np.inf)
        np.maximum.at(strictest[key], at.astype(np.intp), sign * values)
        strictest[key] *= sign
    return strictest


def _projection(spec: Specification, limits: Limits, strata: Strata) -> tuple[Variance, float]:
    """With its error. A finite population is far quicker, where a small one is true enough."""
    rates = 0.1 + 0.4 * (np.arange(len(strata.keys)) % 2)
    uneven = Solver(spec, strata.by_stratum(rates)).solve()
    with suppress(NoAnswerError):
        for level in range(TOP_GAUSS_LEVEL + 1):
            atoms = model_on_nodes(spec, level, [strata.position])
            if np.unique(stratum := atoms.values[strata.position]).size < rates.size:
                break
            variance = LeastGradient(atoms, stratum.astype(np.intp))
            error = relative_distance(variance(rates).sigma, uneven.sigma_sp)
            if error < _CLOSE + uneven.rel_error:
                return variance, error
    return _Projected(spec, limits, strata, uneven), 0.0


class _Projected:
    """Σ_sp and Var(d|X) under any model, from the projection equation at each π.

    With few strata their probabilities are parameters, so that one graph serves every π.
    """

    def __init__(
        self, spec: Specification, limits: Limits, strata: Strata, uneven: Solution
    ) -> None:
        self._spec, self._strata, count = spec, strata, len(strata.keys)
        self._pairs = needed_pairs(limits, len(spec.targets))
        self._grid, pi = uneven.grid, uneven.operator.pi
        self._rates = [Parameter.of(f"`rate {h}`") for h in range(count if count <= _FEW else 0)]
        pi = pick(strata.nodes or (ONE,), strata.keys, self._rates) if self._rates else pi
        self._solver = Solver(spec, pi)
        self._last: tuple[bytes, Linearization] | None = None

    def __call__(self, pi: Array) -> Linearization:
        if self._last is None or self._last[0] != pi.tobytes():
            solution = self._solved(pi)
            means = stratum_means(spread_of_d(solution, self._pairs), self._strata, solution.grid)[
                1
            ]
            field = MatrixField(len(solution.values), self._pairs, means)
            self._last = pi.tobytes(), Linearization(solution.sigma_sp, field.inner)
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
