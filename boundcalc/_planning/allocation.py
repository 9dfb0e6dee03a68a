"""A design's strata, with whole sample sizes where the population's size is known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boundcalc._output.document import Block, Paragraph, Table
from boundcalc._output.result import Result, frozen, jsonable
from boundcalc._planning.cells.tabulation import Tabulated
from boundcalc._planning.integer.whole import WholeProblem, allocate
from boundcalc._planning.options import Limits
from boundcalc._planning.routes.search import CertifiedDesign
from boundcalc._types import Array

_SHOWN = 200


@dataclass(frozen=True, repr=False, eq=False)
class Allocation(Result):
    """Arrays by stratum, in the order of `labels`; standard errors by target, for the sizes `n`.

    `n_real` is π × the stratum's size. `exact` says that no other whole numbers do better.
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

    def _columns(self) -> dict[str, Any]:
        columns = {key: getattr(self, key) for key in ("share", "size", "pi", "n_real", "n")}
        found = {key: column.tolist() for key, column in columns.items() if column is not None}
        return {"stratum": self.labels} | found

    def _blocks(self) -> list[Block]:
        columns = self._columns()
        return [Table(list(columns), list(zip(*columns.values(), strict=True)))]

    def _short_blocks(self) -> list[Block]:
        columns = {key: column[:_SHOWN] for key, column in self._columns().items()}
        if "size" in columns:
            del columns["share"]
            columns["size"] = [round(x) if abs(x - round(x)) < 1e-6 else x for x in columns["size"]]
        table = Table(list(columns), list(zip(*columns.values(), strict=True)), 5)
        more = len(self.labels) - _SHOWN
        rest = Paragraph(f"{more:,} more strata are in the CSV and JSON forms.")
        return [table, rest] if more > 0 else [table]

    def to_dict(self) -> dict[str, Any]:
        columns = self._columns()
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        totals = {key: getattr(self, key) for key in ("cost", "se_sp", "se_fp", "exact")}
        return {"strata": rows, "whole_numbers": None if self.n is None else jsonable(totals)}


def precedence(shares: Array) -> Array:
    """A tie goes to the larger stratum, and then to the earlier label."""
    order = np.argsort(-shares.astype(np.float32), kind="stable")
    ranks = np.empty(order.size, dtype=np.intp)
    ranks[order] = np.arange(order.size)
    return ranks


def best_counts(found: CertifiedDesign, limits: Limits) -> tuple[Array, bool] | None:
    """The best whole numbers and whether they are proved so; None if none meet the limits."""
    assert limits.size
    cells, table = found.feasible.cells, found.table
    order = precedence(table.weights)
    best = allocate(
        WholeProblem(limits.goal, cells, table.variance, limits.size, order), found.solution
    )
    return (best.counts, best.exact) if best else None


def without_size(allocation: Allocation) -> Allocation:
    """For a population that was only taken as very large."""
    return replace(allocation, pi=None, size=None)


def allocation_of(
    table: Tabulated, pi: Array, size: float | None, whole: tuple[Array, bool] | None
) -> Allocation:
    assert table.strata
    labels, shares = tuple(table.strata.labels), frozen(table.weights)
    if size is None:
        return Allocation(labels, shares, frozen(pi))
    sizes = frozen(shares * size)
    if whole is None:
        return Allocation(labels, shares, frozen(pi), sizes, frozen(pi * sizes))
    counts, exact = whole
    taken = np.where(counts >= sizes * (1 - 1e-12), 1.0, counts / sizes)
    sp, census = (np.diag(table.variance(p).sigma) for p in (taken, np.ones(taken.size)))
    n = counts.astype(np.int64)
    n.flags.writeable = False
    se_sp, se_fp = (frozen(np.sqrt(np.maximum(v, 0) / size)) for v in (sp, sp - census))
    cost = float(f"{table.costs[0] @ counts:.13g}")
    return Allocation(
        labels, shares, frozen(pi), sizes, frozen(pi * sizes), n, cost, se_sp, se_fp, exact
    )
