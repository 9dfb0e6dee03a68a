"""A design's strata, with whole sample sizes where the population's size is known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boundcalc._output.document import Block, Table
from boundcalc._output.numbers import shown, shown_percent
from boundcalc._output.result import Result, jsonable
from boundcalc._types import Array

_COLUMNS = ("share", "size", "pi", "n_real", "n", "psus", "take", "n_responding")


@dataclass(frozen=True, repr=False, eq=False)
class Allocation(Result):
    """How a sample is shared among strata: the `strata` of an `Optimum` or a `Plan`.

    These are arrays in the order of `labels`, or None where they do not apply:

    - `share` and `size`: the stratum's part of the population, and its number of units;
    - `pi` and `n_real`: its sampling fraction and its sample, before rounding;
    - `n`: the units to select, in whole numbers, of which `n_responding` should respond;
    - `psus` and `take`: the PSUs to select, and the units to take from each.

    `cost` is that of the whole numbers, and `se_sp` and `se_fp` are their standard errors by
    target, for the estimator that was planned for. `exact` says that no other whole numbers do
    better. `to_frame()` gives the arrays as a table.

    >>> study = Study(phase1={"X": "Bernoulli(0.5)"}, phase2={"Y": "Normal(0, 1 + 2*X)"},
    ...               target={"mu": "E[Y]"}, design={"kind": "stratified", "strata": "X"},
    ...               size=1000, optimize={"n": 100})
    >>> study.optimize().strata.n.tolist()
    [25, 75]
    """

    labels: tuple[str, ...]
    share: Array
    pi: Array | None
    size: Array | None = None
    n_real: Array | None = None
    n: NDArray[np.int64] | None = None
    cost: float | None = None
    se_sp: Array | None = None
    se_fp: Array | None = None
    exact: bool = False
    n_responding: Array | None = None
    psus: NDArray[np.int64] | None = None
    take: NDArray[np.int64] | None = None
    _at_limit: tuple[str, ...] = ()  # by stratum, the key of the limit that holds it, or ""
    _least_cost: float | None = None  # no whole numbers that meet a plan's limits cost less

    def _columns(self) -> dict[str, Any]:
        columns = {key: getattr(self, key) for key in _COLUMNS}
        given = {key: column.tolist() for key, column in columns.items() if column is not None}
        return {"stratum": self.labels} | given

    def _main_table(self) -> Table:
        columns = self._columns()
        return Table(list(columns), list(zip(*columns.values(), strict=True)))

    def _blocks(self) -> list[Block]:
        columns = self._columns()
        for key in columns.keys() - {"stratum"}:
            columns[key] = list(
                map(shown_percent if key in ("share", "pi") else shown, columns[key])
            )
        return [Table(list(columns), list(zip(*columns.values(), strict=True)))]

    def to_dict(self) -> dict[str, Any]:
        columns = self._columns()
        if self.n is not None:
            columns.setdefault("n_responding", columns["n"])
        if self._at_limit:
            columns["at_limit"] = [key or None for key in self._at_limit]
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        totals = {key: getattr(self, key) for key in ("cost", "se_sp", "se_fp", "exact")}
        return {"strata": rows, "whole_numbers": None if self.n is None else jsonable(totals)}


def precedence(shares: Array) -> Array:
    """Ranks for breaking ties: the larger stratum comes first, and then the earlier label."""
    order = np.argsort(-shares.astype(np.float32), kind="stable")
    ranks = np.empty(order.size, dtype=np.intp)
    ranks[order] = np.arange(order.size)
    return ranks
