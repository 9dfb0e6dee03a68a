"""Nested bases for the functions of some variables: sparse products of polynomials and splines.

Each variable has its functions in order of *level*. For a number x they are 1, x, x², x³ and then
hat functions (linear B-splines), whose number doubles with each level. For a category they are 1
and the indicators. The basis at level L holds the products whose levels add up to at most L.
"""

from __future__ import annotations

import heapq
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from boundcalc._language.functions import clip
from boundcalc._language.graph import ONE, Node, Number, as_node, call, product, total
from boundcalc._language.numerical import Charge, Numerical
from boundcalc._types import Array

TOP_LEVEL = 9  # 63 hats
_CUBIC = 3
_TAIL = 0.002  # of the points on either side, beyond which only the linear term goes on
_EVEN_SHARE = 0.2  # of the error, taken as spread evenly, since a few points may miss some
_DEPENDENT = 1e-9  # a function with less than this left after the earlier ones adds nothing
_LEAST_SUPPORT = 6  # points; a function that lives on fewer would be fitted to them alone


def rounded(x: float, digits: int = 6) -> Fraction:
    """The nearest short decimal, for a formula that people will read."""
    return Fraction(f"{x:.{digits}g}")


@dataclass(frozen=True, eq=False)
class Splines:
    """The functions of a number. All but the linear one are level outside `ends`, if given."""

    centre: float
    scale: float
    ends: tuple[float, float] | None
    quantiles: Array  # of the points that it was fitted to, at evenly spaced probabilities
    hats: tuple[tuple[float, float], ...] = ()  # the probabilities between which each one rises

    @classmethod
    def fitted_to(cls, x: Array, bounded: bool) -> Splines:
        """With knots at evenly spaced quantiles of the points `x`."""
        tail = 0 if bounded else _TAIL
        quantiles = np.quantile(x, np.linspace(tail, 1 - tail, 257))
        low, median, high = quantiles[[0, 128, -1]].tolist()
        scale = float(rounded((high - low) / 2 or 1.0, 1))
        ends = None if bounded else (float(rounded(low, 8)), float(rounded(high, 8)))
        splines = cls(scale * round(median / scale, 1), scale, ends, quantiles)
        return splines.adapted(_CUBIC, x, np.ones(x.size))

    def adapted(self, level: int, x: Array, errors: Array) -> Splines:
        """The same functions up to `level`. Further hats halve the intervals that hold the most
        of `errors`, which are given at the points `x`."""
        hats = list(self.hats[: self.levels.count(level) * 2 - 1]) if level > _CUBIC else []
        rank = np.interp(x, self.quantiles, np.linspace(0, 1, self.quantiles.size))
        shares = errors / (errors.sum() or 1)

        def entry(left: float, right: float) -> tuple[float, float, float]:
            error = shares @ ((rank >= left) & (rank <= right)) + _EVEN_SHARE * (right - left)
            return -error * (right - left) ** 0.5, left, right

        knots = sorted({0.0, 1.0, *[sum(hat) / 2 for hat in hats]})
        intervals = sorted(map(entry, knots, knots[1:]))
        while len(hats) < 2 ** (TOP_LEVEL - _CUBIC) - 1:
            _, left, right = heapq.heappop(intervals)
            hats.append((left, right))
            heapq.heappush(intervals, entry(left, (left + right) / 2))
            heapq.heappush(intervals, entry((left + right) / 2, right))
        return replace(self, hats=tuple(hats))

    @property
    def levels(self) -> list[int]:
        return [*range(_CUBIC + 1), *[_CUBIC + (k + 1).bit_length() for k in range(len(self.hats))]]

    def values(self, k: int, x: Array) -> Array:
        if k > _CUBIC:
            left, right = self.hats[k - _CUBIC - 1]
            ranks = np.array([left, (left + right) / 2, right]) * (self.quantiles.size - 1)
            knots = np.interp(ranks, np.arange(self.quantiles.size), self.quantiles)
            return np.interp(x, knots, [0, 1, 0])
        z = ((np.clip(x, *self.ends) if k > 1 and self.ends else x) - self.centre) / self.scale
        return z * z * z if k == _CUBIC else z**k

    def formula(self, k: int, x: Node) -> Node | None:
        """None for a hat: a formula with those is too long to read."""
        if k > 1 and self.ends:
            x = clip(x, *[rounded(end, 8) for end in self.ends])
        z = (x - rounded(self.centre, 14)) / rounded(self.scale)
        return z**k if k <= _CUBIC else None


@dataclass(frozen=True, eq=False)
class Indicators:
    """The functions of a category: 1, and the indicators of its `categories` but the first."""

    categories: Array
    names: tuple[Node, ...]  # how each is written
    level: int = 1

    @property
    def levels(self) -> list[int]:
        return [0] + [self.level] * (self.categories.size - 1)

    def values(self, k: int, x: Array) -> Array:
        return 1.0 * (x == self.categories[k])

    def formula(self, k: int, x: Node) -> Node | None:
        return call("eq", x, self.names[k])


Margin = Splines | Indicators
Term = tuple[int, ...]  # for each variable, which of its functions is taken


def terms_up_to(margins: Sequence[Margin], level: int) -> list[tuple[int, Term]]:
    """The products and their levels, lowest first."""
    terms: list[tuple[int, Term]] = [(0, ())]
    for margin in margins:
        terms = [
            (used + more, (*term, k))
            for used, term in terms
            for k, more in enumerate(margin.levels)
            if used + more <= level
        ]
    return sorted(terms)


def _products(
    margins: Sequence[Margin], terms: Sequence[Term], columns: Sequence[Array]
) -> list[Array]:
    factors = [
        {k: margin.values(k, x) for k in set(used) - {0}}
        for margin, x, used in zip(margins, columns, zip(*terms, strict=True), strict=True)
    ]
    products = []
    for term in terms:
        value = np.ones(())
        for by_position, k in zip(factors, term, strict=True):
            value = value * by_position[k] if k else value
        products.append(value)
    return products


def _triangle(matrix: Array) -> Array:
    """The R of its QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class SieveBasis:
    """The basis at one level, made orthonormal in order on the points `columns`.

    So its first `size(level)` functions span the basis at any lower level.
    """

    def __init__(
        self, nodes: Sequence[Node], margins: Sequence[Margin], level: int, columns: Sequence[Array]
    ) -> None:
        self.nodes, self._margins = tuple(nodes), tuple(margins)
        levels, terms = zip(*terms_up_to(margins, level), strict=True)
        self._terms, count = list(terms), columns[0].size
        raw = self._raw(columns).T / np.sqrt(count)
        triangle = _triangle(raw)
        lengths = np.linalg.norm(triangle, axis=0)[: len(triangle)]
        new = np.flatnonzero(abs(np.diag(triangle)) > _DEPENDENT * lengths)
        self._terms = [terms[k] for k in new]
        mixing = solve_triangular(_triangle(triangle[:, new]), np.eye(new.size)).T
        squares = (mixing @ raw.T[new]) ** 2
        # 1/Σq⁴ is the effective number of points on which a unit vector q lives.
        supported = (squares * squares).sum(1) * min(_LEAST_SUPPORT, count / 50) < 1
        self._mixing, self._levels = mixing[supported], np.array(levels)[new][supported]

    def size(self, level: int) -> int:
        return int((self._levels <= level).sum())

    def at(self, columns: Sequence[Array]) -> Array:
        """A row for each function."""
        return self._mixing @ self._raw(columns)

    def _raw(self, columns: Sequence[Array]) -> Array:
        return np.array(
            np.broadcast_arrays(columns[0], *_products(self._margins, self._terms, columns))[1:]
        )

    def function(self, coefficients: Array) -> Node:
        """The combination of the first functions with these coefficients."""
        raw = coefficients @ self._mixing[: coefficients.size]
        used = np.flatnonzero(raw)
        if not used[1:].size:
            return Number.of(float(raw[0]))
        series = SieveFunction(self._margins, tuple(self._terms[k] for k in used), raw[used])
        return Numerical.of(series, self.nodes)


@dataclass(frozen=True, eq=False)
class SieveFunction:
    """Σ coefficient × product of the margins' functions, as the algorithm of a node."""

    margins: tuple[Margin, ...]
    terms: tuple[Term, ...]
    coefficients: Array
    is_scattered = False

    @cached_property
    def digest(self) -> int:
        return zlib.crc32(self.coefficients.tobytes())

    def at(self, charge: Charge, *arguments: Array) -> Array:
        value = np.zeros(np.broadcast_shapes(*map(np.shape, arguments)))
        charge(3 * value.size * len(self.terms))
        products = _products(self.margins, self.terms, arguments)
        for coefficient, term in zip(self.coefficients, products, strict=True):
            value += coefficient * term
        return value

    def formula(self, *arguments: Node) -> Node | None:
        """With coefficients to ten digits, which leaves π right to about seven."""
        parts = []
        for coefficient, term in zip(self.coefficients.tolist(), self.terms, strict=True):
            triples = zip(self.margins, term, arguments, strict=True)
            factors = [margin.formula(k, x) if k else ONE for margin, k, x in triples]
            if None in factors:
                return None
            parts.append(as_node(rounded(coefficient, 10)) * product(filter(None, factors)))
        return total(parts)
