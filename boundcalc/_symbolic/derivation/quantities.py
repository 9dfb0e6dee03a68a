"""Conditional means, densities and variances of nodes, each reduced to named quantities."""

from boundcalc._language.copies import PRIME, swapped, units_of
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Node,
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
from boundcalc._symbolic.derivation.catalogue import QuantityCatalogue, fixes
from boundcalc._symbolic.derivation.factors import (
    coefficient,
    factors,
    fixed_levels,
    is_dirac,
    is_event,
    split_product,
    split_sum,
    summands,
)
from boundcalc._symbolic.derivation.symbols import Meaning
from boundcalc._symbolic.integration.translate import Quantity, is_bernoulli, quantities_in, valued
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.readback import mean_within

# Sizes (see `notation.size`) past which a formula gives way to a name or to its description.
_LONGEST_CONSTANT = 8  # E[p(1, X) - p(0, X)] stays
_LONGEST_VARIANCE = 12  # in size; a longer closed form is harder to read than a name


def without(given: Given, event: Node) -> Given:
    """What is left to condition on once the event has fixed some variables."""
    levels = fixed_levels(event)
    return conditioning(node for node in given.nodes if node not in levels and node is not event)


class Quantities(QuantityCatalogue):
    """Conditional means and variances of nodes, as nodes in which every mean is a `Quantity`."""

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
        if spike := next(filter(is_dirac, factors(core)), None):
            return outside * self._density(spike, core / spike, given)
        given, event = _needed(core, given, event)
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
        return outside * self.by_value[value] / call("abs", slope)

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
        weight = split_product(core, is_dirac)[1]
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


def _needed(f: Node, given: Given, event: Node) -> tuple[Given, Node]:
    """Without an event that E[f | event, given] is free of; for a probability, without such
    variables too."""
    if given.labels or units_of(f, event) != {0}:
        return given, event
    levels = fixed_levels(event)
    if levels and all(map(fixed_levels, factors(event))):
        whole = expect(valued(f), conditioning([*given.nodes, *levels]))
        event = ONE if given.fixes(whole) else event
    if is_bernoulli(f) and event is ONE and (used := expect(f, given).variables) < given.variables:
        given = Given(used)
    return given, event


def _expanded(f: Node) -> list[Node]:
    """The summands of f, with any factor that holds a Dirac delta multiplied out."""
    for factor in factors(f):
        if len(terms := summands(factor)) > 1 and any(map(is_dirac, walk(factor))):
            return [term * (f / factor) for term in terms]
    return summands(f)


def _at_levels(f: Node, event: Node) -> Node:
    """f where the event holds. A quantity that depends on a fixed variable is left as it is."""
    return substitute(f, fixed_levels(event))
