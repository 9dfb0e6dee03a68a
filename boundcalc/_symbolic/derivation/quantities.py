"""The means, quantiles and densities in a gradient, each kept as one quantity with a short name.

The solver works E[Y | A = 1, X] out, and its formula is then lost in the algebra around it. Here it
stays one node, shown as m1(X), so that a gradient keeps the form that the chain rule gave it.
"""

from collections.abc import Sequence
from functools import cached_property

import sympy as sp

from boundcalc._language.copies import PRIME, swapped, units_of
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Call,
    Node,
    Number,
    Product,
    call,
    substitute,
    total,
    walk,
)
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.exact import surfaces
from boundcalc._population.expectation import NOTHING, expect
from boundcalc._population.variables import Variable
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.abbreviation import abbreviated
from boundcalc._symbolic.derivation.factors import (
    coefficient,
    factors,
    fixed_levels,
    is_event,
    split_product,
    split_sum,
    summands,
)
from boundcalc._symbolic.derivation.symbols import Meaning, Symbols
from boundcalc._symbolic.integration.translate import Quantity, is_bernoulli, quantities_in, valued
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.readback import mean_within

# Sizes (see `notation.size`) past which a formula gives way to a name or to its description.
_LONGEST_FUNCTION = 2.1  # m(1, X) and 1 - e(X) stay, and 1 + X and X^2 are named
_LONGEST_CONSTANT = 8  # E[p(1, X) - p(0, X)] stays
_LONGEST_VARIANCE = 12


def fixes(given: Given, node: Node) -> bool:
    """Whether a node with quantities in it is a function of what is given."""
    return given.fixes(valued(node))


def without(given: Given, event: Node) -> Given:
    """What is left to condition on once the event has fixed some variables."""
    levels = fixed_levels(event)
    return conditioning(node for node in given.nodes if node not in levels and node is not event)


class Quantities:
    """Conditional means and variances of nodes, as nodes in which every mean is a `Quantity`."""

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
        diracs, rest = split_product(f, _is_dirac)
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

    def mean(self, f: Node, given: Given = NOTHING, event: Node = ONE) -> Node:
        """E[f | event, given]. Sums are taken apart, and what is given comes out."""
        if event is not ONE and fixes(given, event):
            event = ONE
        f = _at_levels(f, event)
        if fixes(given, f):
            return f
        outside, core = split_product(f, lambda factor: fixes(given, factor))
        if known := self.by_value.get(mean_within(valued(core), valued(event), given)):
            return outside * known
        if len(terms := _expanded(core)) > 1:
            fixed, varying = split_sum(core, lambda term: fixes(given, term))
            value = mean_within(valued(varying), valued(event), given)
            if value in self.by_value and varying is not ZERO:
                return outside * (fixed + self.by_value[value])
            return outside * total(self.mean(term, given, event) for term in terms)
        if spike := next(filter(_is_dirac, factors(core)), None):
            return outside * self._density(spike, core / spike, given)
        if units_of(core, event) - {0} and (mean := self._over_copies(core, given, event)):
            return outside * mean
        levels = fixed_levels(core) if len(factors(core)) == 1 else {}
        for variable, level in levels.items():
            if is_bernoulli(variable) and core is not variable:
                chance = self.mean(variable, given, event)
                return outside * (chance if level is ONE else 1 - chance)
        if event is ONE:
            indicator, rest = split_product(core, fixed_levels)
            if ONE not in (indicator, rest) and given.nodes:
                chance = self.mean(indicator, given)
                return outside * chance * self.mean(rest, given, indicator)
        return outside * self.whole_mean(core, given, event, declared=False)

    def _over_copies(self, f: Node, given: Given, event: Node) -> Node | None:
        """E[f | event, given] simplified by the independence of units, if it can be."""
        units = units_of(f, event)
        needed = mean_within(valued(f), valued(event), given).variables
        if not given.labels and needed < given.variables:
            return self.mean(f, Given(needed), event)
        if given.nodes or event is not ONE:
            return None
        if len(units) == 1:
            return self.mean(self.exchanged(f, max(units)))
        first, others = split_product(f, lambda factor: units_of(factor) == {min(units)})
        if first is not ONE and min(units) not in units_of(others):
            return self.mean(first) * self.mean(others)
        return None

    def exchanged(self, node: Node, unit: int) -> Node:
        """`node` with the variables of unit 0 and of another unit exchanged: m(X′) for m(X)."""
        leaves = [part for part in walk(node) if part.opaque and part.variables]
        return substitute(node, {leaf: self._exchanged(leaf, unit) for leaf in leaves})

    def _exchanged(self, leaf: Node, unit: int) -> Node:
        if not isinstance(leaf, Quantity):
            return swapped(leaf, 0, unit)
        value, formula = swapped(leaf.value, 0, unit), self.formula(leaf)
        if value not in self.by_value:
            moved = {}
            for x in n.random_in(formula):
                other = swapped(self.formula.leaves[x], 0, unit)
                name = x.name.rstrip(PRIME) + PRIME * max(units_of(other))
                moved[x] = self.symbols.named(name, other)
            for function in formula.atoms(n.Nuisance):
                other = swapped(self.formula.leaves[n.unbound(function)], 0, unit)
                self.formula.symbol(function.xreplace(moved), other)
                meaning = Meaning(None, self.closed_form(other), silent=True)
                self.symbols.meanings.setdefault(function.xreplace(moved), meaning)
            self.remember(formula.xreplace(moved), value)
        return self.by_value[value]

    def whole_mean(self, f: Node, given: Given, event: Node, declared: bool) -> Node:
        """E[f | event, given] as one quantity. A constant that the user `declared` is shown as
        written, where any other gives way to a short closed form."""
        value = mean_within(valued(f), valued(event), given)
        if is_bernoulli(f) and event is ONE and not given.nodes:
            assert isinstance(f, Variable)
            if f.parents:
                f = self.mean(f, Given(f.parents))  # E[A] = E[e(X)]
            declared = declared and not is_bernoulli(f)
        elif is_event(f):
            declared = True  # P[X > 0] says more than its value does
        description = self.description(f, event, given)
        self.descriptions.setdefault(value, description)
        if value in self.by_value:
            return self.by_value[value]
        closed = None if declared and not given.nodes else self.closed_form(value)
        if closed is not None and (known := self.recognised(closed, value)):
            return known
        if not given.nodes and n.size(description) <= _LONGEST_CONSTANT:
            self.closed_forms[description] = value
            return self.remember(description, value, closed)
        name = self.symbols.free_name(value, self._names(f, event, given))
        return self.define(name, self.symbols.arguments(given), value, Meaning(description, closed))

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

    def _names(self, f: Node, event: Node, given: Given) -> list[str]:
        """The customary letters: e for a propensity, p for another probability, m for a
        regression and g for the rest, with the levels that the event fixes, as in m1."""
        if not given.nodes:
            return ["p" if is_event(f) else "c"]
        levels = sorted(fixed_levels(event).items(), key=lambda pair: pair[0].order)
        arm = "".join(str(level.data) for _, level in levels if level in (ZERO, ONE))
        name = self.symbols.population.name_of(f)
        if is_event(f):
            is_treatment = event is ONE and any(
                f in variable.parents for variable in self.symbols.population.variables
            )
            letters = "ep" if is_treatment else "p"
        else:
            letters = "mμ" if name else "gkb"
        names = [letter + arm for letter in letters]
        return names[:1] + [f"{names[0]}_{name}"] * bool(name) + names[1:]

    def _density(self, spike: Node, weight: Node, given: Given) -> Node:
        """E[weight × dirac(g) | given]. With g = a (U − t), that is the density of U at t, times
        the mean there of weight ÷ |a|."""
        if not surfaces(valued(spike)):
            return ZERO  # a discrete variable is not at the threshold
        offset, varying = split_sum(spike.args[0], lambda term: fixes(given, term))
        slope, variable = coefficient(varying)
        point = -offset / slope
        if not any(variable.variables & q.variables for q in quantities_in(weight)):
            weight = substitute(weight, {variable: point})
        outside, weight = split_product(weight, lambda factor: fixes(given, factor))
        core = weight * call("dirac", variable - point)
        value = expect(valued(core), given)
        if value not in self.by_value:
            closed = self.closed_form(value)
            if closed is None or not self._is_density(closed, value):
                self._define_density(core, variable, point, given, closed)
        return outside * self.by_value[value] / abs(slope.value)

    def _is_density(self, closed: Expr, value: Node) -> bool:
        """Whether the value is now known by its formula, as f_Y(q) is."""
        if isinstance(closed, n.Open):
            self.remember(closed, value, closed)
            return True
        return closed == 0 and self.recognised(closed, value) is not None

    def _define_density(
        self, core: Node, variable: Node, point: Node, given: Given, closed: Expr | None
    ) -> None:
        value, spec = expect(valued(core), given), self.symbols.spec
        # One letter serves for a density at every point: f(q) and f(0.6 q).
        weight = split_product(core, _is_dirac)[1]
        letter = self.symbols.free_name(
            call("density", valued(weight), variable, *given.nodes), ["f"]
        )
        is_target = len(spec.targets) == 1 and valued(point) is spec.targets[0].value
        arguments = [] if is_target else [self.written(point), *self.symbols.arguments(given)]
        description = self.description(core, ONE, given) if closed is None else None
        self.define(letter, arguments, value, Meaning(description, closed), is_density=True)

    def variance(self, f: Node, given: Given = NOTHING, event: Node = ONE) -> tuple[Node, bool]:
        """Var[f | event, given], and whether it is worked out or only described."""
        f = split_sum(_at_levels(f, event), lambda term: fixes(given, term))[1]
        if f is ZERO:
            return ZERO, True
        if coefficient(max(summands(f), key=self.latest))[0].value < 0:
            f = -f
        outside, core = split_product(f, lambda factor: fixes(given, factor))
        if outside is not ONE:
            rest, is_worked_out = self.variance(core, given, event)
            return outside**2 * rest, is_worked_out
        if is_event(core):
            chance = self.mean(core, given, event)
            return chance * (1 - chance), True
        indicator, function = valued(event), valued(core)
        centred = function - mean_within(function, indicator, given)
        value = mean_within(centred**2, indicator, given)
        if given.nodes:
            closed = self.closed_form(value)
            closed = None if closed is None else self.in_users_names(closed)
            if closed is not None and n.is_closed(closed) and n.size(closed) <= _LONGEST_VARIANCE:
                return ZERO if closed == 0 else self.shown_as(closed, value), True
        return self.shown_as(self.description(core, event, given, n.Variance), value), False


def _is_short(formula: Expr) -> bool:
    """Whether a formula reads better than a name would, as m(1, X) and t(X) (1 − e(X)) do."""
    parts = sp.Mul.make_args(formula)
    if len(parts) == 2 and all(part.has(n.Open) for part in parts):
        return all(map(_is_short, parts))
    return min(n.size(formula), n.size(1 - formula)) <= _LONGEST_FUNCTION


def _is_dirac(node: Node) -> bool:
    return isinstance(node, Call) and node.name == "dirac"


def _expanded(f: Node) -> list[Node]:
    """The summands of f, with any factor that holds a Dirac delta multiplied out."""
    for factor in factors(f):
        if len(terms := summands(factor)) > 1 and any(map(_is_dirac, walk(factor))):
            return [term * (f / factor) for term in terms]
    return summands(f)


def _at_levels(f: Node, event: Node) -> Node:
    """f where the event holds. A quantity that depends on a fixed variable is left as it is."""
    return substitute(f, fixed_levels(event))
