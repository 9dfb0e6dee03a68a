"""The quantities that a derivation has met, and how each is written.

The solver works E[Y | A = 1, X] out, and its formula is then lost in the algebra around it. Here it
stays one node, shown as m1(X), so that a gradient keeps the form that the chain rule gave it.
"""

from collections.abc import Sequence
from functools import cached_property

import sympy as sp

from boundcalc._language.graph import (
    ONE,
    Node,
    Number,
    Product,
)
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import NOTHING
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.abbreviation import abbreviated
from boundcalc._symbolic.derivation.factors import (
    factors,
    fixed_levels,
    is_dirac,
    is_event,
    split_product,
    split_sum,
)
from boundcalc._symbolic.derivation.symbols import Meaning, Symbols
from boundcalc._symbolic.integration.translate import Quantity, is_bernoulli, valued
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.readback import mean_within

_LONGEST_FUNCTION = 2.1  # in size: m(1, X) and 1 - e(X) stay, and 1 + X and X^2 are named


def fixes(given: Given, node: Node) -> bool:
    """Whether a node with quantities in it is a function of what is given."""
    return given.fixes(valued(node))


class QuantityCatalogue:
    """Gives each value one `Quantity`, and knows it again by its node or by its formula."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.formula, self.tidy = symbols, symbols.formula, symbols.formula.tidy
        self.by_value: dict[Node, Node] = {}
        self.descriptions: dict[Node, Expr] = {}  # of each value that is a mean or a quantile
        self.abbreviations: dict[Expr, Expr] = {}  # the user's names for expressions
        self.roots: dict[Expr, Expr] = {}  # the symbol of each root that has no formula
        self.closed_forms: dict[Expr, Node] = {}  # the values of constants shown as E[…]
        self._formulas: list[tuple[Expr, Node]] = []  # to know a function that comes again

    def shown_as(self, formula: Expr, value: Node) -> Node:
        """A quantity with this value, which prints as `formula`."""
        key = f"quantity {len(self.formula.names)}"
        self.formula.names[key] = formula
        return Quantity.of(value, key)

    def remember(self, formula: Expr, value: Node, closed: Expr | None = None) -> Node:
        """As `shown_as`, and from now on any mean with this value or closed form is shown so."""
        quantity = self.by_value[value] = self.shown_as(formula, value)
        if closed is not None:
            self._formulas.append((closed, quantity))
        return quantity

    def latest(self, node: Node) -> int:
        """The position of the last variable that a node depends on; −1 for a constant."""
        variables = enumerate(self.symbols.population.variables)
        return max([k for k, variable in variables if variable in node.variables], default=-1)

    def written(self, node: Node) -> Expr:
        return abbreviated(self.formula(node), self.abbreviations)

    def closed_form(self, value: Node) -> Expr | None:
        """The translator's formula for a value, if it has one."""
        try:
            return self.tidy(self.formula(value)).xreplace(self.roots)
        except NoFormulaError:
            return None

    @cached_property
    def derived_variables(self) -> list[tuple[Expr, Expr]]:
        """The symbol and formula of each variable that is computed from others."""
        population = self.symbols.population
        return [
            (self.symbols.named(name, d.node), self.tidy(self.formula(d.node)))
            for name, d in population.definitions.items()
            if not d.node.opaque and d.node.variables and population.levels.texts(d.node) is None
        ]

    def in_users_names(self, formula: Expr) -> Expr:
        return self.tidy.named(formula.xreplace(self.roots), self.derived_variables)

    def description(
        self,
        f: Node,
        event: Node = ONE,
        given: Given = NOTHING,
        kind: type[n.Expectation] = n.Expectation,
    ) -> Expr:
        """E[f | event, given] or Var[f | event, given], as it stands."""
        diracs, rest = split_product(f, is_dirac)
        spikes = [n.Dirac(self.written(dirac.args[0])) for dirac in factors(diracs)]
        inside, condition = sp.Mul(self.written(rest), *spikes), self._relations(event)
        if kind is n.Expectation and is_event(f) and not is_bernoulli(f):
            inside = self._relations(f)
        if kind is n.Expectation and (pair := self._centred_pair(f, given, event)):
            kind = n.Variance if pair[0] is pair[1] else n.Covariance
            inside = sp.Tuple(*sorted(map(self.written, pair), key=str))
            inside = inside[0] if kind is n.Variance else inside
        xs = n.random_in(inside) | n.random_in(condition)
        over = sorted((x for x in xs if not given.fixes(self.formula.leaves[x])), key=str)
        return kind.of(inside, over, self.symbols.given(given), n.BAYES, condition)

    def _centred_pair(self, f: Node, given: Given, event: Node) -> list[Node]:
        """a and b, if f is (a − their mean)(b − their mean) under these conditions."""
        if not isinstance(f, Product) or f.data not in ((2,), (1, 1)):
            return []
        pair = []
        for factor in (f.args[0], f.args[-1]):
            centre, varying = split_sum(factor, lambda term: fixes(given, term))
            mean = self.by_value.get(mean_within(valued(varying), valued(event), given))
            if mean is not -centre:
                return []
            pair.append(varying)
        return pair

    def _relations(self, event: Node) -> Expr:
        """An event with A == 1 for A, where A is 0 or 1."""

        def relation(factor: Node) -> Expr:
            levels = [pair for pair in fixed_levels(factor).items() if is_bernoulli(pair[0])]
            return n.Equal(*map(self.formula, levels[0])) if levels else self.written(factor)

        return sp.Mul(*map(relation, factors(event)))

    def recognised(self, closed: Expr, value: Node) -> Node | None:
        """A number, a quantity that is known already or its complement, or a short formula."""
        node: Node | None = None
        for formula, quantity in self._formulas:
            if node is None and n.random_in(formula) == n.random_in(closed):
                if self.formula.is_zero(closed - formula):
                    node = quantity
                elif n.random_in(closed) and self.formula.is_zero(closed + formula - 1):
                    node = 1 - quantity
        if node is None and closed.is_Rational:
            node = Number.of(closed.p) / closed.q
        if node is None:
            short = self.in_users_names(closed)
            if n.is_closed(short) and _is_short(short):
                node = self.remember(short, value, closed)
        if node is not None:
            self.by_value[value] = node
        return node

    def define(
        self,
        name: str,
        arguments: Sequence[Expr],
        value: Node,
        meaning: Meaning,
        is_density: bool = False,
    ) -> Node:
        """A quantity with a name of its own, which is explained where it is first used."""
        symbol = self.symbols.function(name, arguments, value, is_density)
        self.symbols.meanings[symbol] = meaning
        return self.remember(symbol, value, meaning.formula)


def _is_short(formula: Expr) -> bool:
    """Whether a formula reads better than a name would, as m(1, X) and t(X) (1 − e(X)) do."""
    parts = sp.Mul.make_args(formula)
    if len(parts) == 2 and all(part.has(n.Open) for part in parts):
        return all(map(_is_short, parts))
    return min(n.size(formula), n.size(1 - formula)) <= _LONGEST_FUNCTION
