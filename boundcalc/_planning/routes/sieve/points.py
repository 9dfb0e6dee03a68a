"""Weighted points that stand for the population: Sobol points, a frame's rows, listed levels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import product as combinations
from math import prod

import numpy as np

from boundcalc._language.graph import Node, call, product
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._population.variables import Variable, ancestry, in_order
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.sobol import sobol_points, values_at_quantiles
from boundcalc._types import Array

_MOST_LEVELS = 64  # combinations of levels that are listed at each point; any more are sampled
_MOST_STRETCHED = 5  # each stretched variable raises the weights' mean square by 23%
_LEAST_POWER = 6  # 2^6 Sobol points, however many levels are listed at each


@dataclass(frozen=True, eq=False)
class Points:
    """`values` holds an array for each variable and frame column, and `weights` add up to 1.

    The points come in independent replicates of equal size, whose spread measures the error of a
    mean. One replicate alone is exact: it lists the whole population.
    """

    weights: Array
    values: dict[str, Array]
    grid: Grid
    replicates: int = 1
    _tabulated: dict[Node, Array] = field(default_factory=dict)

    def at(self, nodes: Sequence[Node]) -> list[Array]:
        """Each node's values. Integrals over phase 2 are dear, so each is computed once."""
        new = [node for node in dict.fromkeys(nodes) if node not in self._tabulated]
        self._tabulated.update(zip(new, self.grid.at(new, self.values), strict=True))
        return [self._tabulated[node] for node in nodes]

    def standard_error(self, values: Array) -> Array:
        """Of the weighted mean over the last axis."""
        if self.replicates == 1:
            return np.zeros(values.shape[:-1])
        shape = (*values.shape[:-1], self.replicates, -1)
        means = (values * self.weights).reshape(shape).sum(-1) * self.replicates
        return means.std(-1, ddof=1) / np.sqrt(self.replicates)


class PointSource:
    """Makes points for some variables.

    A variable with few levels is listed at each point, with its probabilities as weights. The
    others, with their ancestors, lie at scrambled Sobol points.
    """

    def __init__(self, variables: Iterable[Variable], grid: Grid) -> None:
        self._grid, wanted = grid, in_order(variables)
        sampled = ancestry(v for v in wanted if not v.law.levels)
        self._listed = [v for v in wanted if v not in sampled]
        while prod(len(v.law.levels) for v in self._listed) > _MOST_LEVELS:
            sampled |= ancestry(self._listed[:1])
            self._listed = [v for v in self._listed if v not in sampled]
        self._sampled = in_order(sampled)
        self._levels = list(combinations(*[[x for x, _ in v.law.levels] for v in self._listed]))

    @property
    def is_finite(self) -> bool:
        """Whether the whole population can be listed."""
        return all(variable.is_frame for variable in self._sampled)

    @property
    def is_a_line(self) -> bool:
        """Whether just one variable is sampled, which few points cover well."""
        return len(self._sampled) == 1 and not self.is_finite

    def sample(self, size: int, seeds: Sequence[int]) -> Points:
        """About `size` points for each seed, or the whole population if that is no larger."""
        power = max(int(np.log2(size / len(self._levels))), _LEAST_POWER)
        if self.is_finite and (not self._sampled or self._grid.setting.rows <= 2 ** (power + 1)):
            return self.everyone()
        parts = [self._with_levels(*self._sobol(power, seed)) for seed in seeds]
        weights = np.concatenate([part.weights for part in parts]) / len(parts)
        values = {k: np.concatenate([part.values[k] for part in parts]) for k in parts[0].values}
        return Points(weights, values, self._grid, len(parts))

    def everyone(self) -> Points:
        setting = self._grid.setting
        if not self._sampled:
            return self._with_levels(np.ones(1), {})
        weights = np.ones(setting.rows) if setting.row_weights is None else setting.row_weights
        return self._with_levels(weights, dict(setting.columns))

    def _sobol(self, power: int, seed: int) -> tuple[Array, dict[str, Array]]:
        """The best units often lie far out, so u ↦ sin²(πu/2) puts more points in the tails."""
        u = sobol_points(len(self._sampled), power, seed).copy()
        endless = [k for k, v in enumerate(self._sampled) if not (v.law.levels or v.is_frame)]
        stretched = endless if len(endless) <= _MOST_STRETCHED else []
        weights = np.sin(np.pi * u[stretched]).prod(0)
        u[stretched] = np.clip(np.sin(np.pi / 2 * u[stretched]) ** 2, 1e-15, 1 - 1e-15)
        return weights, values_at_quantiles(self._grid, self._sampled, u)

    def _with_levels(self, weights: Array, values: dict[str, Array]) -> Points:
        given = Given(frozenset(self._sampled))
        events = [
            product(call("eq", v, x) for v, x in zip(self._listed, levels, strict=True))
            for levels in self._levels
        ]
        chances = self._grid.at([expect(event, given) for event in events], values)
        joint = (chances * weights).ravel()
        values = {name: np.tile(column, len(events)) for name, column in values.items()}
        for k, variable in enumerate(self._listed):
            column = self._grid.values([levels[k] for levels in self._levels])
            values[variable.name] = column.repeat(weights.size)
        return Points(joint / joint.sum(), values, self._grid)
