"""The matrix X of a regression, with a factor of many levels held as one number for each row.

By the Frisch–Waugh–Lovell theorem, fitting that factor is the same as centring the response and
the other columns within its levels. So its indicators are never formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundcalc._types import Array

_BLOCK = 2048  # rows whose QR decomposition fits in the processor's cache
_DEPENDENT = 1e-9  # the share of a column that the earlier ones must leave


@dataclass(frozen=True)
class RegressionFit:
    coefficients: Array
    standard_errors: Array
    linear: Array  # the linear predictor in each row
    leverage: Array


@dataclass(frozen=True)
class ModelMatrix:
    """`columns` has a row for each regressor, and `groups` numbers the factor's levels from 0.

    Coefficients are listed with the factor's first. With `contrasts`, the first of those is the
    intercept, and each other is its level's difference from level 0.
    """

    columns: Array
    groups: Array | None = None
    contrasts: bool = False

    @property
    def levels(self) -> int:
        return 0 if self.groups is None else int(self.groups.max()) + 1

    @property
    def size(self) -> int:
        return self.levels + len(self.columns)

    def times(self, coefficients: Array) -> Array:
        """X × coefficients."""
        by_level, slopes = np.split(coefficients, [self.levels])
        if self.groups is None:
            return slopes @ self.columns
        if self.contrasts:
            by_level = by_level[0] + np.r_[0, by_level[1:]]
        return by_level[self.groups] + slopes @ self.columns

    def _centred(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Each of `rows` less its weighted mean within each level, and those means."""
        if self.groups is None:
            return rows, np.zeros((len(rows), 0))
        totals = np.bincount(self.groups, weights)
        sums = np.array([np.bincount(self.groups, weights * row) for row in rows])
        means = sums.reshape(len(rows), totals.size) / totals
        return rows - means[:, self.groups], means

    def independent(self) -> list[int]:
        """The columns that depend neither on the factor nor on earlier columns."""
        ones = np.ones(self.columns.shape[1])
        triangle = _triangle([self._centred(self.columns, ones)[0]], ones)
        kept, basis = [], np.zeros((0, len(triangle)))
        for k, (rest, column) in enumerate(zip(triangle.T, self.columns, strict=True)):
            for _ in range(2):  # the second pass removes what rounding left after the first
                rest = rest - (basis @ rest) @ basis
            if (length := np.linalg.norm(rest)) > _DEPENDENT * np.linalg.norm(column):
                basis = np.vstack([basis, rest / length])
                kept.append(k)
        return kept

    def has_full_rank_in(self, rows: Array) -> bool:
        """Whether the rows that this mask picks determine every coefficient."""
        groups = None if self.groups is None else self.groups[rows]
        if not rows.any() or (groups is not None and np.unique(groups).size < self.levels):
            return False
        return len(ModelMatrix(self.columns[:, rows], groups).independent()) == len(self.columns)

    def least_squares(self, y: Array, weights: Array) -> RegressionFit:
        """The standard errors take `weights` as the reciprocals of the variances."""
        (x, means), (rest, levels) = (self._centred(a, weights) for a in (self.columns, y[None]))
        count = len(x)
        triangle = _triangle([x, rest], np.sqrt(weights))
        inverse = np.linalg.inv(triangle[:count, :count])
        coefficients, errors = inverse @ triangle[:count, count], np.linalg.norm(inverse, axis=1)
        blocks = (inverse.T @ x[:, at : at + _BLOCK] for at in range(0, y.size, _BLOCK))
        leverage = weights * np.concatenate([np.einsum("kn,kn->n", q, q) for q in blocks])
        if self.groups is not None:
            of_means = 1 / np.bincount(self.groups, weights)
            leverage += weights * of_means[self.groups]
            by_level, loads = levels[0] - coefficients @ means, inverse.T @ means
            if self.contrasts:
                by_level[1:] -= by_level[0]
                loads[:, 1:] -= loads[:, :1]
                of_means[1:] += of_means[0]
            coefficients = np.r_[by_level, coefficients]
            errors = np.r_[np.sqrt(of_means + (loads**2).sum(0)), errors]
        return RegressionFit(coefficients, errors, self.times(coefficients), leverage)

    def sums_by_cluster(self, cluster: Array, weights: Array, counts: Array) -> Array:
        """Zᵀ Q, where Z indicates the clusters and Q is an orthonormal basis for √weights × X.

        Each row stands for `counts` units.
        """
        x, root = self._centred(self.columns, counts * weights)[0], np.sqrt(weights)
        size = int(cluster.max()) + 1
        sums = np.array([np.bincount(cluster, counts * root * row) for row in x]).reshape(-1, size)
        sums = np.linalg.solve(_triangle([x], root * np.sqrt(counts)).T, sums).T
        if self.groups is None:
            return sums
        cells = np.bincount(cluster * self.levels + self.groups, counts * root, size * self.levels)
        lengths = np.sqrt(np.bincount(self.groups, counts * weights))
        return np.c_[cells.reshape(size, -1) / lengths, sums]


def _triangle(parts: list[Array], scale: Array) -> Array:
    """R of the QR decomposition of the matrix with the rows of `parts`, × `scale`, as columns."""
    size = sum(map(len, parts))
    triangles: list[Array] = [np.zeros((size, size))]
    for start in range(0, scale.size if size else 0, _BLOCK):
        rows = slice(start, start + _BLOCK)
        block = np.vstack([part[:, rows] for part in parts]) * scale[rows]
        triangles.append(np.asarray(np.linalg.qr(block.T, mode="r")))
    stacked = np.vstack(triangles[::-1])
    return np.asarray(np.linalg.qr(stacked, mode="r")) if size else stacked
