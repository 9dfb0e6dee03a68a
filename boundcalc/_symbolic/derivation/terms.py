"""Sums of weighted residuals: conditioning them, and writing them as the literature does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from boundcalc._language.graph import ONE, ZERO, Node, Number, total
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import NOTHING, expect
from boundcalc._specification.shape_restrictions import Independence
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.abbreviation import abbreviated, in_order
from boundcalc._symbolic.derivation.catalogue import fixes
from boundcalc._symbolic.derivation.chain_rule import (
    ChainRule,
    WeightedResidual,
    weight_and_residual,
)
from boundcalc._symbolic.derivation.factors import (
    coefficient,
    factors,
    fixed_levels,
    is_constant,
    split_product,
    split_sum,
    summands,
)
from boundcalc._symbolic.derivation.quantities import Quantities, without
from boundcalc._symbolic.integration.tidy import shared_factors
from boundcalc._symbolic.integration.translate import quantities_in, valued
from boundcalc._symbolic.notation import Expr

Terms = list[WeightedResidual]
# Algebra is slow, so it is not tried on a mean that is this far from 0 at a few random units.
_UNITS, _PLAINLY_NOT_ZERO = 16, 1e-3
_LONGEST_CENTRE = 2.5  # in size: a multiple of the target


def is_centred(quantities: Quantities, node: Node, given: Given) -> bool:
    """Whether algebra shows that E[node | given] is 0."""
    mean, grid = expect(valued(node), given), quantities.formula.regime.numbers.quadrature.grid()
    units = grid.draw(quantities.symbols.population.variables, _UNITS, np.random.default_rng(0))
    left, whole = abs(np.nan_to_num(grid.at([mean, valued(node)], units))).max(axis=1)
    if left > _PLAINLY_NOT_ZERO * whole:
        return False
    closed = quantities.closed_form(mean)
    return closed is not None and quantities.formula.is_zero(closed)


def merged(terms: Terms) -> Terms:
    """With two terms as one wherever their residuals are equal or partly cancel."""
    result: Terms = []
    for term in terms:
        for k, earlier in enumerate(result):
            ratio = term.weight / earlier.weight
            if not isinstance(ratio, Number):
                continue
            residual = earlier.residual + ratio * term.residual
            count = len(summands(earlier.residual)) + len(summands(term.residual))
            if term.residual is earlier.residual:
                result[k] = replace(term, weight=earlier.weight + term.weight)
            elif len(summands(residual)) <= count - 2 and earlier.given.includes(term.given):
                result[k] = replace(term, weight=earlier.weight, residual=residual)
            else:
                continue
            break
        else:
            result.append(term)
    return [term for term in result if term.node is not ZERO]


def conditioned(quantities: Quantities, terms: Terms, given: Given) -> tuple[Terms, Terms]:
    """The terms of E[φ | given] and those of φ − E[φ | given], where φ is the sum of `terms`."""
    between: Terms = []
    within: Terms = []
    for term in terms:
        if fixes(given, term.node):
            between.append(replace(term, depth=term.depth + 1))
            continue
        if term.given.includes(given) or is_centred(quantities, term.node, given):
            within.append(replace(term, given=term.given if term.given.includes(given) else given))
            continue
        weight, varying = split_product(term.weight, lambda factor: fixes(given, factor))
        residual, event = varying * term.residual, split_product(weight, fixed_levels)[0]
        mean = quantities.mean(residual, without(given, event), event)
        coarser = term.given if given.includes(term.given) else NOTHING
        scale, centred = weight_and_residual(mean) if varying is not ONE else (ONE, mean)
        between.append(WeightedResidual(weight * scale, centred, coarser, term.depth + 1))
        within.append(WeightedResidual(weight, residual - mean, given, term.depth))
    between = [term.factored() for term in between if term.node is not ZERO]
    return between, [term.factored() for term in within]


def under_independence(quantities: Quantities, terms: Terms, assumption: Independence) -> Terms:
    """The projection on the scores under which A and B are independent given V:

    (φ − E[φ | A, B, V]) + (E[φ | A, V] − E[φ | V]) + E[φ | B, V], with A the later variable.
    """
    assert isinstance(assumption.first, Given)
    sides = sorted(
        (assumption.second, assumption.first),
        key=lambda side: max(map(quantities.latest, side.nodes)),
    )
    between, within = conditioned(quantities, terms, assumption.whole)
    earlier, later = [conditioned(quantities, between, side)[0] for side in sides]
    centred = conditioned(quantities, later, assumption.given)[1]
    if assumption.given.nodes:  # these are corrections, and otherwise they are the plug-in
        centred = [replace(term, depth=0) for term in centred]
    return within + [replace(term, also_given=sides[0]) for term in centred] + earlier


class TermWriter:
    """Writes terms as weight × residual + plug-in − target, with nothing multiplied out."""

    def __init__(self, chain: ChainRule) -> None:
        self.chain, self.quantities, self.formula = chain, chain.quantities, chain.formula

    def ordered(self, node: Node) -> Expr:
        """A sum with what is added first, and the latest variables before the earlier ones."""

        def rank(term: Node) -> tuple[bool, int, float, str]:
            latest = self.quantities.latest(term)
            written = self.formula(term)
            return coefficient(term)[0].value < 0, -latest, n.size(written), str(written)

        return in_order([self.formula(term) for term in sorted(summands(node), key=rank)])

    def weight(self, node: Node, times: Expr = n.ONE) -> Expr:
        """A product, in which no number is multiplied into a sum."""
        parts = [times, *map(self.formula, factors(node))]
        number, rest = (
            sp.Mul(*[p for p in parts if p.is_Number]),
            [p for p in parts if not p.is_Number],
        )
        product = sp.Mul(*rest)
        if product.is_Add and abs(number) != 1:
            return sp.Mul(number, product, evaluate=False)
        return number * product

    def term(self, term: WeightedResidual) -> Expr:
        return self._abbreviated(self._product(term.weight, term.residual))

    def _abbreviated(self, formula: Expr) -> Expr:
        return abbreviated(formula, self.quantities.abbreviations)

    def _product(self, weight: Node, residual: Node) -> Expr:
        if weight is -ONE and len(summands(residual)) > 1 and not self._has_centre(residual):
            return self.ordered(-residual)
        return self.weight(weight, self.ordered(residual))

    @staticmethod
    def _has_centre(residual: Node) -> bool:
        return split_sum(residual, is_constant)[0] is not ZERO

    def sum(self, terms: Sequence[WeightedResidual], j: int) -> Expr:
        """Terms that share a constant factor are bracketed, and a shared divisor stands once."""
        terms, centre = self._without_centres(terms, j)
        groups: dict[Node, Terms] = {}
        for term in terms:
            constant = split_product(term.weight, is_constant)[0]
            groups.setdefault(coefficient(constant)[1], []).append(term)
        ranked = []
        for scale, members in groups.items():
            last = max(members, key=lambda term: term.depth)
            if scale is not ONE:
                scale *= coefficient(last.weight)[0]
            ranked.append((last.depth, self.weight(scale), self._bracket(members, scale, centre)))
        ranked.sort(key=lambda row: (row[0], row[1].could_extract_minus_sign(), n.size(row[1])))
        scales = [scale for _, scale, _ in ranked]
        shared = shared_factors(scales) if len(scales) > 1 else set()
        common = sp.Mul(*[factor for factor in shared if not factor.is_Rational])
        parts = [
            sp.Mul(bracket, *sp.Mul.make_args(scale), 1 / common) for _, scale, bracket in ranked
        ]
        return self._abbreviated(in_order([common * in_order(parts), self.formula(centre)]))

    def _bracket(self, terms: Terms, scale: Node, centre: Node) -> Expr:
        def rank(term: WeightedResidual) -> tuple[int, bool]:
            return term.depth, coefficient(term.weight / scale)[0].value < 0

        ordered = sorted(terms, key=rank)
        if centre is ZERO:  # start with a plus, unless that parts the plug-in from the target
            lead = next((term for term in ordered if not rank(term)[1]), ordered[0])
            ordered.sort(key=lambda term: term is not lead)
        return in_order([self._product(term.weight / scale, term.residual) for term in ordered])

    def _without_centres(self, terms: Sequence[WeightedResidual], j: int) -> tuple[Terms, Node]:
        """The means that centre the plug-ins, gathered into one term if they come to 0 or to a
        multiple of the target: (Y − E[Y]) − θ (A − E[A]) is Y − θ A where θ = E[Y]/E[A]."""
        centres = [
            split_sum(term.residual, lambda part: is_constant(part) and quantities_in(part))[0]
            if is_constant(term.weight)
            else ZERO
            for term in terms
        ]
        pairs = list(zip(terms, centres, strict=True))
        gathered = total(t.weight * part for t, centre in pairs for part in summands(centre))
        gathered = self.chain.in_target(gathered, j)
        if gathered is ZERO or (
            coefficient(gathered)[1] is self.chain.targets[j]
            and n.size(self.formula(gathered)) <= _LONGEST_CENTRE
        ):
            return [replace(t, residual=t.residual - centre) for t, centre in pairs], gathered
        return list(terms), ZERO
