"""φ^F, d and φ^obs as formulas, each held against the solver's own at random units."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.solver import Solution
from boundcalc._language.graph import Node
from boundcalc._output.document import Formula
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Grid
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.naming import Naming
from boundcalc._symbolic.integration.tidy import shared_factors, shortest
from boundcalc._symbolic.integration.translate import Translator
from boundcalc._symbolic.limit import DISAGREES, NoFormulaError
from boundcalc._symbolic.notation import ONE, ZERO, Expr
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.typeset import Part, line
from boundcalc._symbolic.solution import Defined, GradientFormulas, least

_UNITS = 24
_AGREEMENT = 1e-7
_SHORT = 32  # in size
Halves = tuple[Expr, Expr]  # a function's mean given phase 1, and what is left of it
Weighting = Callable[[Halves], Expr]


@dataclass(frozen=True)
class Shown:
    """Lines to print, the names in them, and for a function its formula for each target."""

    lines: Sequence[Formula]
    names: frozenset[str] = frozenset()
    column: Sequence[Expr] = ()


def shown(rows: Sequence[Sequence[Part]], column: Sequence[Expr] = ()) -> Shown:
    lines = [own for row in rows for own in signs.broken(row)]
    names = {name for own in lines for name in re.findall(r"\w+", own.text)}
    return Shown(lines, frozenset(names), column)


class Influences:
    def __init__(self, formula: Translator, solution: Solution) -> None:
        self.formula, self.spec, self.solution = formula, formula.spec, solution
        self.naming, self.tidy = Naming(formula), formula.tidy
        self.phase1 = self.spec.population.phase1
        self.delta, self.score = self.naming.own("δ"), self.naming.own("d")

    @cached_property
    def full(self) -> GradientFormulas:
        return least(self.formula, DesignOperator(), self.naming.influences, self.naming.equations)

    @cached_property
    def observed(self) -> GradientFormulas:
        return least(
            self.formula, self.solution.operator, self.naming.influences, self.naming.equations
        )

    def sign(self, sign: Formula, j: int) -> Formula:
        return signs.of_target(sign, self.spec.names, j)

    def information(self, own: GradientFormulas) -> Expr:
        name = "D" if isinstance(own, Defined) else "I_F" if own is self.full else "I_π"
        symbol = self.naming.own(name, own.gram(0, 0) if len(own.positions) == 1 else None)
        if len(own.positions) == 1:
            self.naming.spelt_out[symbol] = own.information[0, 0]
        return symbol

    @property
    def grid(self) -> Grid:
        return self.formula.regime.numbers.quadrature.grid(self.solution.grid.resolution)

    @property
    def slack(self) -> float:
        return max(_AGREEMENT, 100 * self.solution.rel_error)

    def halves(self, node: Node) -> Halves:
        between = expect(node, self.phase1)
        direct = self.formula(between), self.formula(node - between)
        by_means = self.naming.by_means(self.formula(node))
        if by_means is None:
            return direct
        first, second = [
            shortest(*map(self.naming.short, p)) for p in zip(by_means, direct, strict=True)
        ]
        return first, second

    def whole(self, node: Node) -> Expr:
        """In one piece, unless its halves are much shorter."""
        found = self.naming.short(self.formula(node))
        if n.size(found) < _SHORT / 2:
            return found
        return shortest(found, self.tidy.joined(*map(self.naming.short, self.halves(node))))

    def _weighted(self, factor: Expr) -> Weighting:
        """a + factor × b ÷ π, with π by name unless it cancels."""

        def weighting(halves: Halves) -> Expr:
            between, within = halves
            short, pi = self.naming.short, self.formula(self.solution.operator.pi)
            divided, whole = short(within / pi), short(within)
            if n.size(divided) < n.size(whole) - 0.5:
                return self.tidy.joined(short(between), factor * divided)
            return self.tidy.joined(short(between), sp.Mul(factor, whole, 1 / self.naming.pi))

        return weighting

    @cached_property
    def eif_full(self) -> Shown:
        def split(node: Node) -> Halves:
            return self.formula(node), ZERO

        if self.full.scores:
            found = self._combined(signs.FULL, self.full, split, lambda h: self.naming.short(h[0]))
        else:
            found = self._by_target(signs.FULL, list(map(self.whole, self.full.rest)))
        self.confirm(found.column, [own.full for own in self.solution.influences])
        return found

    def _by_target(self, sign: Formula, column: list[Expr]) -> Shown:
        return shown([[self.sign(sign, j), "=", e] for j, e in enumerate(column)], column)

    @cached_property
    def d(self) -> Shown:
        found = self._combined(line(self.score), self.observed, self.halves, self._weighted(ONE))
        self.confirm(found.column, [own.d for own in self.solution.influences])
        return found

    @cached_property
    def eif_observed(self) -> Shown:
        found = self._combined(
            signs.OBSERVED, self.observed, self.halves, self._weighted(self.delta)
        )
        ds = [own.d for own in self.solution.influences]
        for value, nodes in ((ONE, ds), (ZERO, [expect(d, self.phase1) for d in ds])):
            self.confirm([e.xreplace({self.delta: value}) for e in found.column], nodes)
        return found

    def _combined(
        self,
        sign: Formula,
        own: GradientFormulas,
        split: Callable[[Node], Halves],
        weighting: Weighting,
    ) -> Shown:
        scores, targets = [split(score) for score in own.scores], range(len(own.rest))

        def with_weights(j: int, weights: Sequence[Expr]) -> Expr:
            between, within = [
                rest + sp.Add(*[w * score[half] for w, score in zip(weights, scores, strict=True)])
                for half, rest in enumerate(split(own.rest[j]))
            ]
            return weighting((between, within))

        if len(scores) < 2:
            column = []
            for j in targets:
                named = [rate / self.information(own) for rate in own.rates.row(j)]
                forms = [with_weights(j, own.weights.row(j)), with_weights(j, named)]
                column.append(forms[n.size(forms[0]) > n.size(forms[1]) + 3])
            return self._by_target(sign, column)
        rest = sp.Matrix([weighting(split(node)) for node in own.rest])
        vector = sp.Matrix([weighting(score) for score in scores])
        row: list[Part] = [sign, "=", *([_plain(rest), "+"] if any(e != 0 for e in rest) else [])]
        row += [
            *signs.rates(own.rates),
            signs.inverse(self.information(own)),
            signs.multiplicand(self._factored(vector)),
        ]
        column = list(rest + own.weights * vector)
        rows = [row]
        if own.is_explicit and all(
            sum(map(n.size, own.weights.row(j))) < _SHORT / 2 for j in targets
        ):
            column = [with_weights(j, own.weights.row(j)) for j in targets]
            if max(map(n.size, column)) <= _SHORT:
                rows += [[self.sign(sign, j), "=", column[j]] for j in targets]
        return shown(rows, column)

    @cached_property
    def direction(self) -> tuple[sp.Matrix, Expr]:
        """The full-data scores as a vector z times the factors that they all share."""
        scores = [self.naming.short(self.formula(score)) for score in self.full.scores]
        common = sp.Mul(*shared_factors(scores))
        return sp.Matrix([self.tidy(score / common) for score in scores]), common

    @property
    def z(self) -> Expr:
        return self.naming.own("z")

    def _factored(self, vector: sp.Matrix) -> Part:
        direction, common = self.direction
        if common != 1 and vector.shape == direction.shape:
            ratios = {self.tidy(a / b) for a, b in zip(vector, direction, strict=True)}
            if len(ratios) == 1:
                return self.z * ratios.pop()
        return vector

    def confirm(self, column: Sequence[Expr], nodes: Sequence[Node]) -> None:
        numbers, grid = self.formula.regime.numbers, self.grid
        points = grid.draw(self.spec.population.variables, _UNITS, np.random.default_rng(0))
        found, wanted = grid.at(list(map(numbers.node, column)), points), grid.at(nodes, points)
        scale = np.sqrt(np.diag(self.solution.sigma_sp))[:, None] + abs(wanted)
        if not (abs(found - wanted) <= self.slack * scale).all():
            raise NoFormulaError(DISAGREES)


def _plain(column: sp.Matrix) -> Part:
    return column[0] if len(column) == 1 else column
