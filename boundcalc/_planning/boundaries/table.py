"""A study's units as a table, from which any variable can be sorted into classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._errors import InputError
from boundcalc._language.graph import ONE, Node
from boundcalc._planning.boundaries.classes import SampleLimits, SortedUnits
from boundcalc._planning.cells.feasible import MIN_N
from boundcalc._planning.options import Limits
from boundcalc._population.conditioning import conditioning
from boundcalc._population.expectation import expect
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import Strata, enumerate_strata
from boundcalc._types import Array

_SOBOL_POWER = 17  # 131,072 points stand for a declared law
_NO_VARIANCE = 1e-13  # of a term's mean square: below this share, its variance is rounding error


@dataclass(frozen=True, eq=False)
class UnitTable:
    """One column for each row of the frame, or for each Sobol point of a declared law.

    `variables` has a row for each cut. `moments` holds the means of t and t², and with nonresponse
    of t/r and t²/r, for each term t.
    """

    strata: Strata
    level: Array
    units: Array
    variables: Array
    cost: Array
    inverse: Array
    moments: Array
    limits: list[SampleLimits]
    is_exact: bool

    def sorted_by(self, cut: int, cells: Array) -> list[SortedUnits]:
        """Each level, sorted by one cut's variable, with each row in its cell of the other cuts."""
        order = np.argsort(self.level, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.level[order])) + 1)
        pairs = zip(groups, self.limits, strict=True)
        return [
            self._sorted(rows, self.variables[cut, rows], cells[rows], limits)
            for rows, limits in pairs
        ]

    def _sorted(
        self, rows: Array, variable: Array, cells: Array, limits: SampleLimits
    ) -> SortedUnits:
        values, place = np.unique(variable, return_inverse=True)
        cell, units = np.unique(cells, return_inverse=True)[1], self.units[rows]
        shape = cell.max() + 1, values.size + 1

        def cumulative(means: Array | float) -> Array:
            sums = np.bincount(cell * shape[1] + place + 1, units * means, shape[0] * shape[1])
            return sums.reshape(shape).cumsum(1)

        moments, inverse = self.moments[..., rows], self.inverse[rows]
        mean, square = moments[:2] @ units / units.sum()
        targets = np.flatnonzero(square - mean**2 > _NO_VARIANCE * square)
        # About the level's mean, so that sums of squares lose no digits.
        moments, centre = moments[:, targets], mean[targets, None]
        for k, weight in enumerate([1.0, inverse][: len(moments) // 2]):
            first, second = moments[2 * k : 2 * k + 2]
            second += centre * (centre * weight - 2 * first)
            first -= centre * weight
        sums = np.array([[cumulative(row) for row in part] for part in moments])
        return SortedUnits(
            values,
            np.round(cumulative(1.0), 6),
            cumulative(self.cost[rows]),
            cumulative(inverse),
            sums.reshape(len(moments), targets.size, *shape),
            targets,
            limits,
        )


def unit_table(
    spec: Specification, terms: Sequence[Node], limits: Limits, size: float, *, whole: bool
) -> UnitTable:
    """For a population of `size`. `whole` says that sample sizes are whole numbers."""
    design, population = spec.design, spec.population
    strata, variables = enumerate_strata(design.strata, population), [c.node for c in design.cuts]
    sources = frozenset().union(*[node.variables for node in (*design.strata, *variables)])
    if not all(node.variables for node in variables):
        raise InputError("[design.strata] cut: it is the same for every unit. Name a variable.")
    on_frame = all(source.is_frame for source in sources)
    given = conditioning(sources) if on_frame else population.phase1
    weights = [ONE] if design.response is ONE else [ONE, 1 / design.response]
    means = [
        expect(weight * t**power, given) for weight in weights for power in (1, 2) for t in terms
    ]
    means += [expect(node, given) for node in (limits.budgets[0].cost or ONE, weights[-1])]
    box = {key: getattr(limits, key) for key in ("floor", "ceiling", "min_n", "max_n")}
    box = {key: node for key, node in box.items() if node is not None}
    grid = population.quadrature.grid()
    if not on_frame:
        grid = population.quadrature.grid(replace(grid.resolution, power=_SOBOL_POWER))
    shares, values = grid.tabulate([strata.position, *variables, *box.values(), *means])
    (level,), cut, bounds, moments, (cost, inverse) = np.split(
        values, np.cumsum([1, len(variables), len(box), len(means) - 2])
    )
    if not np.isfinite(values).all():
        raise InputError("[design.strata] cut: it, or a target's variance, is not always finite.")
    if np.unique(level).size < len(strata.labels):
        raise InputError("[design] strata: a stratum is too rare to be cut. Merge it with another.")
    by_level = {key: _by_level(key, row, level) for key, row in zip(box, bounds, strict=True)}
    counted = whole or spec.size is not None
    defaults = {"floor": 0.0, "ceiling": 1.0, "min_n": MIN_N * counted, "max_n": np.inf}
    per_level = [
        SampleLimits(**defaults | {key: row[h] for key, row in by_level.items()}, whole=whole)
        for h in range(len(strata.labels))
    ]
    moments = moments.reshape(2 * len(weights), len(terms), -1)
    return UnitTable(strata, level, shares * size, cut, cost, inverse, moments, per_level, on_frame)


def _by_level(key: str, values: Array, level: Array) -> list[float]:
    first, place = np.unique(level, return_index=True, return_inverse=True)[1:]
    if not np.array_equal(values, values[first][place]):
        raise InputError(
            f"[optimize] {key}: while boundaries are chosen, it may vary only with the other"
            " strata."
        )
    return values[first].tolist()
