"""Sums over all pairs of units, Σⱼ wⱼ h(Lᵢ, Lⱼ) for every i, at the cost of a sort.

A kernel h made of arithmetic, comparisons, abs, min and max is a short sum of terms

    outer(Lᵢ) × inner(Lⱼ) × Π 1(key(Lⱼ) < threshold(Lᵢ)),

and each of those is a cumulative sum of w × inner in the order of the key. For example,
|x − x′| = (x − x′) × (2 × 1(x′ < x) − 1).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from boundcalc._language.algebra import branching, by_signs
from boundcalc._language.functions import ROUNDING
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Call,
    Node,
    Product,
    Rational,
    Sum,
    combine,
    is_comparison,
    product,
)
from boundcalc._types import Array

MAX_STEPS = 2  # in one term, as in Kendall's τ
_MAX_TERMS = 200  # each costs a pass over the units, so past this a kernel is taken as it is


@dataclass(frozen=True)
class Step:
    """1(key < threshold), or ≤ or =, for a `relation` of "lt", "le" or "eq"."""

    relation: str
    key: Node
    threshold: Node


@dataclass(frozen=True)
class PairTerm:
    """outer × inner × the product of the steps."""

    outer: Node
    inner: Node
    steps: tuple[Step, ...]


_Expansion = dict[tuple[Node, frozenset[Step]], Node]  # the outer factor, by inner factor and steps


class _InseparableError(Exception):
    """The kernel is no short sum of such terms."""


def pair_terms(
    kernel: Node, inner: frozenset[Node], centre: Callable[[Node], Node] = lambda _: ZERO
) -> list[PairTerm] | None:
    """The terms of `kernel`, or None if it has no such form.

    `inner` holds the leaves that inner factors and keys may use: the variables of the unit that is
    summed over, and any unknowns that have one value. `centre` gives a constant near the mean of
    an inner function, so that a difference of two large numbers keeps its digits.
    """
    try:
        expansion = _Separation(inner, centre).of(kernel)
    except _InseparableError:
        return None
    return [
        PairTerm(outer, factor, tuple(sorted(steps, key=_step_order)))
        for (factor, steps), outer in expansion.items()
    ]


def _step_order(step: Step) -> tuple[object, ...]:
    return step.relation, step.key.order, step.threshold.order


class _Separation:
    """Writes a function of two units as a sum of (function of one) × (function of the other).

    A term may also hold steps that compare the two.
    """

    def __init__(self, inner: frozenset[Node], centre: Callable[[Node], Node]) -> None:
        self._inner, self._centre = inner, centre

    def of(self, f: Node) -> _Expansion:
        if self._inner.isdisjoint(f.variables):
            return {(ONE, frozenset()): f}
        if f.free <= self._inner:
            return {(f, frozenset()): ONE}
        if isinstance(f, Sum):
            outer, inner, mixed = self._parts(f)
            centre = self._centre(inner)
            terms = [self.of(outer + centre), self.of(inner - centre)]
            return _added(terms + [_multiplied(self.of(t), self.of(c * ONE)) for t, c in mixed])
        if isinstance(f, Product):
            return self._product(f)
        if is_comparison(f):
            return self._comparison(f)
        return self._piecewise(f)

    def _parts(self, f: Node) -> tuple[Node, Node, list[tuple[Node, Rational]]]:
        """The terms of a sum that are outer, those that are inner, and the others."""
        terms = list(f.terms) if isinstance(f, Sum) else [(f, 1)]
        outer = [term for term in terms if self._inner.isdisjoint(term[0].variables)]
        inner = [term for term in terms if term not in outer and term[0].free <= self._inner]
        mixed = [term for term in terms if term not in outer and term not in inner]
        return combine(outer, f.constant if isinstance(f, Sum) else 0), combine(inner), mixed

    def _product(self, f: Product) -> _Expansion:
        expansion = self.of(ONE)
        for base, power in f.factors:
            if self._inner.isdisjoint(base.variables) or base.free <= self._inner:
                expansion = _multiplied(expansion, self.of(base**power))
                continue
            if power.denominator != 1 or not 0 < power < _MAX_TERMS:
                raise _InseparableError
            for _ in range(int(power)):
                expansion = _multiplied(expansion, self.of(base))
        return expansion

    def _comparison(self, f: Node) -> _Expansion:
        assert isinstance(f, Call)
        outer, inner, mixed = self._parts(f.args[1] - f.args[0])
        if not mixed:
            return {(ONE, frozenset([Step(f.name, -inner, outer)])): ONE}
        signs = by_signs(f)
        return self._piecewise(f) if signs is None else self.of(signs)

    def _piecewise(self, f: Node) -> _Expansion:
        for variable in sorted(self._inner & f.variables, key=lambda leaf: leaf.order):
            if (split := branching(f, variable)) and split[0] is not f:
                holds, yes, no = split
                branch = _multiplied(self.of(holds), _added([self.of(yes), self.of(-no)]))
                return _added([branch, self.of(no)])
        raise _InseparableError


def _added(expansions: Sequence[_Expansion]) -> _Expansion:
    total: _Expansion = {}
    for expansion in expansions:
        for key, outer in expansion.items():
            total[key] = total.get(key, ZERO) + outer
    if len(total) > _MAX_TERMS or any(len(steps) > MAX_STEPS for _, steps in total):
        raise _InseparableError
    return {key: outer for key, outer in total.items() if outer is not ZERO}


def _multiplied(left: _Expansion, right: _Expansion) -> _Expansion:
    return _added(
        [
            {(product([a, b]), steps_a | steps_b): outer_a * outer_b}
            for (a, steps_a), outer_a in left.items()
            for (b, steps_b), outer_b in right.items()
        ]
    )


class SortedSums:
    """Σⱼ weightsⱼ × Π 1(keyⱼ < threshold), for up to two keys, at any number of thresholds.

    >>> SortedSums([np.array([3.0, 1, 2])], np.ones(3)).below(["lt"], [np.array([2.0, 9])])
    array([1., 3.])
    """

    def __init__(self, keys: Sequence[Array], weights: Array) -> None:
        orders = [np.argsort(key, kind="stable") for key in keys]
        self._keys = [key[order] for key, order in zip(keys, orders, strict=True)]
        self._weights = weights[orders[0]] if keys else weights
        self._cumulative = np.r_[0.0, np.cumsum(self._weights)]
        if len(keys) == MAX_STEPS:
            self._second_ranks = np.argsort(orders[1])[orders[0]]

    def below(self, relations: Sequence[str], thresholds: Sequence[Array]) -> Array:
        """The sums, in the shape that the thresholds broadcast to."""
        if not self._keys:
            return np.array(self._cumulative[-1])
        thresholds = np.broadcast_arrays(*thresholds)
        (start, stop), *second = map(_ranks_within, self._keys, relations, thresholds)
        if not second:
            sums = self._cumulative[stop] - self._cumulative[start]
        else:
            sums = self._dominated(start, stop, second[0][1])
            if relations[1] == "eq":
                sums = sums - self._dominated(start, stop, second[0][0])
        return np.where(np.isnan(thresholds).any(0), np.nan, sums)

    def _dominated(self, start: Array, stop: Array, bound: Array) -> Array:
        """The weight at places start…stop whose second rank is below `bound`.

        This is a wavelet matrix: one stable partition for each bit of the rank, highest first.
        """
        ranks, weights, sums = self._second_ranks, self._weights, np.zeros(np.shape(bound))
        for bit in reversed(range(len(ranks).bit_length())):
            low = (ranks >> bit) & 1 == 0
            count, mass = np.r_[0, np.cumsum(low)], np.r_[0.0, np.cumsum(weights * low)]
            high = (bound >> bit) & 1 == 1
            sums += np.where(high, mass[stop] - mass[start], 0)
            start, stop = [
                np.where(high, count[-1] + place - count[place], count[place])
                for place in (start, stop)
            ]
            ranks, weights = np.r_[ranks[low], ranks[~low]], np.r_[weights[low], weights[~low]]
        return sums


def _ranks_within(ordered: Array, relation: str, threshold: Array) -> tuple[Array, Array]:
    """The range of sorted keys that stand in the relation, with the slack of any comparison."""
    slack = ROUNDING * np.abs(np.nan_to_num(threshold, posinf=0, neginf=0))
    smaller = np.searchsorted(ordered, threshold - slack, "left")
    if relation == "lt":
        return np.zeros_like(smaller), smaller
    no_larger = np.searchsorted(ordered, threshold + slack, "right")
    return smaller if relation == "eq" else np.zeros_like(smaller), no_larger
