"""Σ_fp of a clustered design as a sum over strata, for any numbers of PSUs and any take.

An estimator is the weighted mean of a term t. PSU k has M units, of which m are taken, and the
probability p. With sums over its units, and r the chance of responding,

    N Σ_fp = Σ over PSUs of [(M/m) S + (M(m − 1)/(m(M − 1))) Σ_{i≠j} tᵢ tⱼ]/p − (Σ t)²,

in expectation, where S = Σ t² + Σ (1/r − 1) u², and u is t less its stratum's mean.
A fixed number of PSUs removes (Σ (1 − p) Σ t)²/Σ p(1 − p) in each stratum.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from boundcalc._bounds.clustering import loadings
from boundcalc._bounds.design_variance import response_residual
from boundcalc._language.graph import ONE, Node
from boundcalc._planning.planned import Misguess
from boundcalc._planning.two_stage.psus import PsuList
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Reading
from boundcalc._types import Array

ByStratum = Callable[[Array], csr_array]  # from the PSUs in each stratum to a row for each target


@dataclass(frozen=True)
class Term:
    """One function t that serves the targets `members`: `position` says which, for each unit."""

    node: Node
    members: Sequence[int]
    position: Node


@dataclass(frozen=True, eq=False)
class PsuSums:
    """Expected sums of t within PSUs, with one entry for each target and PSU where t is not 0."""

    target: Array
    psu: Array
    total: Array  # Σ t
    squares: Array  # Σ t²
    centred: Array  # Σ u²
    inflated: Array  # Σ u²/r
    pairs: Array  # Σ tᵢ tⱼ over i ≠ j
    correlated: Array  # the part of `pairs` that is due to an icc

    def misguessed(self, misguess: Misguess) -> PsuSums:
        """The sums if the response and every icc were multiplied by these factors."""
        return replace(
            self,
            inflated=np.maximum(self.inflated / misguess.response, self.centred),
            pairs=self.pairs + (misguess.icc - 1) * self.correlated,
        )

    def by_stratum(self, psus: PsuList, take: float | None, *, fixed_number: bool) -> ByStratum:
        """The parts of Σ_fp, targets by strata, as a function of the numbers of PSUs."""
        size, taken = psus.size[self.psu], psus.taken(take)[self.psu]
        joint = size * (taken - 1) / (taken * np.maximum(size - 1, 1))
        sampled = size / taken * (self.squares + self.inflated - self.centred) + joint * self.pairs
        shape = len(psus.spec.targets), len(psus.strata.labels)
        cells, cell = np.unique(
            self.target * shape[1] + psus.stratum[self.psu], return_inverse=True
        )
        rows, columns = np.divmod(cells, shape[1])
        copies, units = psus.copies[self.psu], psus.by_stratum(psus.size).sum()

        def parts(counts: Array) -> csr_array:
            p = psus.probabilities(counts)
            terms = copies * (sampled / p[self.psu] - self.squares - self.pairs)
            values = np.bincount(cell, terms).astype(float)
            if fixed_number and self.total.any():
                moving = np.bincount(cell, copies * (1 - p[self.psu]) * self.total)
                spread = psus.by_stratum(p * (1 - p))[columns]
                values = values - moving**2 / np.where(spread > 0, spread, np.inf)
            return csr_array((values / units, (rows, columns)), shape)

        return parts


def psu_sums(psus: PsuList, terms: Sequence[Term], accuracy: float) -> PsuSums:
    """The sums, on a grid that is fine enough for each target's total of each kind of sum."""
    count = len(psus.spec.targets)

    def read(grid: Grid) -> Reading[PsuSums]:
        parts = [_sums_of(psus, term, grid) for term in terms]
        sums = PsuSums(*[np.concatenate(column) for column in zip(*parts, strict=True)])
        totals = np.array(
            [
                np.bincount(sums.target, abs(x), count)
                for x in (sums.squares, sums.inflated, sums.pairs)
            ]
        )
        return Reading(totals, totals.sum(0), sums)

    return psus.spec.population.quadrature.converge(read, accuracy).detail


def _sums_of(psus: PsuList, term: Term, grid: Grid) -> tuple[Array, ...]:
    spec, t = psus.spec, term.node
    effects = [loading.value for loading in loadings(spec, t)] if spec.icc else []
    response = spec.design.response
    u = t if response is ONE else response_residual(spec.design, t)
    nodes = [term.position, t**2, u**2, u**2 / response, t, *effects]
    position, squares, centred, inflated, *means = psus.by_row(nodes, grid)
    rows = np.flatnonzero((position >= 0) & (squares + centred > 0))
    target = np.asarray(term.members)[np.rint(position[rows]).astype(np.intp)]
    keys, entry = np.unique(target * psus.size.size + psus.psu_of_row[rows], return_inverse=True)

    def summed(values: Array) -> Array:
        return np.bincount(entry, psus.count[rows] * values[rows], keys.size).astype(float)

    # Two units' terms are correlated through their means and through each PSU effect.
    pairs = np.array([summed(mean) ** 2 - summed(mean**2) for mean in means])
    return (
        *np.divmod(keys, psus.size.size),
        summed(means[0]),
        summed(squares),
        summed(centred),
        summed(inflated),
        pairs.sum(0),
        pairs[1:].sum(0),
    )
