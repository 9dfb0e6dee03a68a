"""The PSUs of a clustered design, and their inclusion probabilities for a given number of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boundcalc._errors import InputError
from boundcalc._language.graph import Node
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Grid
from boundcalc._specification.design_rates import capped_multipliers
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import Strata, enumerate_strata
from boundcalc._types import Array

_MOST_SIZES = 2_000_000  # strata × the sizes that psu_size allows


@dataclass(frozen=True, eq=False)
class PsuList:
    """The PSUs, and the rows that they are made of. A row stands for `count` like units.

    PSU k lies in `stratum[k]` and has `size[k]` units, and the population holds `copies[k]` such
    PSUs. With a frame's own PSUs, the rows are the frame's. With `psu_size`, there is one row and
    one PSU for each stratum and size.
    """

    spec: Specification
    strata: Strata
    psu_of_row: Array
    count: Array
    stratum: Array
    copies: Array

    @cached_property
    def size(self) -> Array:
        return np.bincount(self.psu_of_row, self.count)

    @property
    def given(self) -> Given:
        """What the units of a row share."""
        row = self.spec.population.row
        return conditioning([row] if row and self.spec.design.psu else self.spec.design.strata)

    def by_row(self, nodes: list[Node], grid: Grid) -> Array:
        """The mean of each node in each row."""
        means = [expect(node, self.given) for node in nodes]
        if self.spec.design.psu:
            return np.broadcast_to(
                grid.at(means, self.spec.population.setting.columns), (len(nodes), self.count.size)
            )
        _, (position, *values) = grid.tabulate([self.strata.position, *means])
        first = np.unique(position, return_index=True)[1]
        return np.array(values)[:, first[self.stratum]]

    def mean_by_psu(self, node: Node, grid: Grid) -> Array:
        return np.bincount(self.psu_of_row, self.count * self.by_row([node], grid)[0]) / self.size

    def by_stratum(self, values: Array | float) -> Array:
        """The sum over each stratum of a value for each PSU."""
        return np.bincount(self.stratum, self.copies * values)

    def extreme_size(self, pick: np.ufunc) -> Array:
        """The largest or smallest PSU of each stratum, by `np.maximum` or `np.minimum`."""
        extreme = np.empty(len(self.strata.labels))
        extreme[self.stratum] = self.size
        pick.at(extreme, self.stratum, self.size)
        return extreme

    def probabilities(self, psus: Array) -> Array:
        """Of each PSU, with `psus[h]` from stratum h: equal for whole clusters, else by size."""
        if self.spec.design.kind == "cluster":
            return np.minimum(psus / self.by_stratum(1.0), 1)[self.stratum]
        multiplier = capped_multipliers(self.stratum, self.size, self.copies, psus)
        return np.minimum(multiplier[self.stratum] * self.size, 1)

    def taken(self, take: float | None) -> Array:
        """The units that each PSU gives if it is selected."""
        return self.size if take is None else np.minimum(take, self.size)


def list_psus(spec: Specification, size: float) -> PsuList:
    """The PSUs of a population of `size` units."""
    design, population = spec.design, spec.population
    strata = enumerate_strata(design.strata, population)
    if design.psu_size:
        sizes = np.arange(design.psu_size[0], design.psu_size[1] + 1.0)
        if sizes.size * len(strata.labels) > _MOST_SIZES:
            raise InputError("[design] psu_size: the range is too wide to plan for. Narrow it.")
        stratum = np.repeat(np.arange(len(strata.labels)), sizes.size)
        copies = size * _shares(spec, strata)[stratum] / sizes.sum()
        counts = np.tile(sizes, len(strata.labels))
        return PsuList(spec, strata, np.arange(stratum.size), counts, stratum, copies)
    assert design.psu and population.frame
    if not all(variable.is_frame for node in design.strata for variable in node.variables):
        raise InputError("[design] strata: PSUs from the frame need strata from the frame.")
    psus = enumerate_strata([*design.strata, design.psu], population)
    weights, places = population.quadrature.grid().tabulate([psus.position, strata.position])
    psu_of_row, stratum_of_row = places.astype(np.intp)
    stratum = np.empty(len(psus.labels), dtype=np.intp)
    stratum[psu_of_row] = stratum_of_row
    copies = np.full(stratum.size, size / population.frame.size)
    counts = weights * population.frame.size
    return PsuList(spec, strata, psu_of_row, np.round(counts, 6), stratum, copies)


def _shares(spec: Specification, strata: Strata) -> Array:
    _, (position, share) = spec.population.quadrature.grid().tabulate(
        [strata.position, strata.share]
    )
    return share[np.unique(position, return_index=True)[1]]
