"""The parts of a target: each mean, quantile, density and slope in it, by name."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import sympy as sp

from boundcalc._errors import InputError
from boundcalc._language.copies import has_copies, swapped, units_of
from boundcalc._language.graph import (
    ONE,
    Node,
    Number,
    Product,
    Unknown,
    call,
    substitute,
    walk,
)
from boundcalc._language.operators import Density, Mean, Operator, Quantile, outside_operators
from boundcalc._language.pointwise import AtValue, Slope, arguments_of
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import NOTHING, expect
from boundcalc._specification.targets import Target
from boundcalc._specification.unspecified import alias
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.factors import (
    factors,
    is_event,
)
from boundcalc._symbolic.derivation.quantities import Quantities
from boundcalc._symbolic.derivation.symbols import Meaning
from boundcalc._symbolic.integration.translate import Quantity, valued
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.printing import signs


class TargetParts:
    """The targets, with a quantity in place of each operator."""

    def __init__(self, quantities: Quantities) -> None:
        self.quantities, self.symbols = quantities, quantities.symbols
        self.formula, self.spec = quantities.formula, quantities.formula.spec
        self.truth = self.spec.model.truth
        self.functionals = [
            self.truth.without_functions(target.functional, NOTHING) for target in self.spec.targets
        ]
        self._notation = self._bound_notation()
        roots = [*self.functionals, *self._notation.values()]
        nodes = [node for root in roots for node in walk(root)]
        self._declared = {node for node in nodes if isinstance(node, Operator)}
        self._masses = _event_masses(nodes)
        self._parts: dict[Node, Node] = {}
        self._users: dict[Expr, tuple[Node, Expr | None]] = {}  # declared node, closed form

    def _bound_notation(self) -> dict[str, Node]:
        """The node of each name in `[notation]`. It may use a target, but not δ or π."""
        population, nodes, local = self.spec.population, {}, {}
        for target in self.spec.targets:
            if not target.holds_unknowns and target.name not in population.known():
                self.formula.names[key := f"target {target.name}"] = self.symbols.target(target)
                local[target.name] = alias(target.value, key)
        for name, expression in population.notation.items():
            binder = self.spec.model.binder(population, expression)
            with suppress(InputError):
                binder = replace(binder, local={**binder.local, **local})
                nodes[name] = population.symbols.get(name) or binder.value(expression.tree)
        return nodes

    @cached_property
    def targets(self) -> list[Node]:
        """Each target as a quantity. The user's names are entered first, so that they win."""
        quantities, targets = self.quantities, []
        quantities.abbreviations |= dict(quantities.derived_variables)
        for target in self.spec.targets:
            targets.append(self._target(target))
        for name, declared in self._notation.items():
            value = self.truth(declared)
            if value not in quantities.by_value and not isinstance(value, Number):
                closed = quantities.closed_form(value) if value.variables else None
                self._users[self.symbols.named(name, value)] = declared, closed
                quantities.remember(self.symbols.named(name, value), value, closed)
        for symbol, (declared, closed) in self._users.items():
            meaning = self.definition(declared)
            self.symbols.meanings[symbol] = Meaning(None if meaning == symbol else meaning, closed)
            if not isinstance(self.named(declared), Quantity) and meaning.args:
                quantities.abbreviations[symbol] = meaning
                self.symbols.meanings[symbol] = Meaning(meaning, None)
        return targets

    def _target(self, target: Target) -> Node:
        symbol, known = self.symbols.target(target), self.quantities.by_value.get(target.value)
        if known is None and not target.holds_unknowns:
            return self.quantities.remember(symbol, target.value)
        is_entered = known is not None and self.formula(known) == symbol
        return known if known and is_entered else self.quantities.shown_as(symbol, target.value)

    def kinds(self) -> set[str]:
        """The kinds of part that the targets hold, for the sentences that explain them."""
        names: dict[type, str] = {
            Mean: "mean",
            Quantile: "quantile",
            Density: "density",
            AtValue: "at",
            Slope: "diff",
        }
        parts = [part for functional in self.functionals for part in walk(functional)]
        kinds = {names[type(part)] for part in parts if type(part) in names}
        kinds |= {"event" for part in parts if part in self._masses}
        return kinds | {"copies" for functional in self.functionals if has_copies(functional)}

    def named(self, declared: Node) -> Node:
        """A declared node at the truth, with a quantity for each operator."""
        parts = [p for p in outside_operators(declared) if isinstance(p, Operator | Unknown)]
        for part in parts:
            if part not in self._parts:
                self._parts[part] = self._part(part)
        return substitute(declared, {part: self._parts[part] for part in parts})

    def definition(self, declared: Node) -> Expr:
        """A declared node as a formula in the quantities inside it."""
        named = self.named(declared)
        return self.description(named) if isinstance(named, Quantity) else self._written(named)

    def _written(self, node: Node) -> Expr:
        return self.quantities.written(node)

    def description(self, quantity: Node) -> Expr:
        """The mean or quantile that a quantity is."""
        descriptions = self.quantities.descriptions
        return descriptions.get(valued(quantity), self._written(quantity))

    def _given(self, operator: Operator) -> Given:
        return conditioning(map(self.truth, operator.given))

    def _part(self, part: Node) -> Node:
        quantities = self.quantities
        if isinstance(part, Unknown):
            return self._unknown(part)
        assert isinstance(part, Operator)
        if len(units := units_of(part)) == 1 and (unit := max(units)):
            return quantities.exchanged(self.named(swapped(part, 0, unit)), unit)
        given = self._given(part)
        if part in self._masses:
            return self._within_event(part) * self.named(self._masses[part])
        if type(part) is Mean:
            operand = self.named(part.operand)
            if part in self._declared and part not in self._masses.values():
                return quantities.whole_mean(operand, given, ONE, declared=True)
            mean = quantities.mean(operand, given)
            if part in self._declared:
                quantities.descriptions.setdefault(
                    valued(mean), quantities.description(operand, ONE, given)
                )
            return mean
        if isinstance(part, Quantile):
            return self._quantile(part)
        value = self.truth(part)
        if value in quantities.by_value:
            return quantities.by_value[value]
        if isinstance(part, Density):
            return self._density(part, value)
        if isinstance(part, AtValue | Slope):
            return self._moved(part, value)
        raise NoFormulaError("part of it has no formula")

    def _density(self, density: Density, value: Node) -> Node:
        """f(A | X), unless the law is open and has its own sign f_A."""
        quantities = self.quantities
        closed = quantities.closed_form(value)
        if closed is not None and (known := quantities.recognised(closed, value)):
            return known
        operand = self._written(self.named(density.operand))
        conditions = self.symbols.arguments(conditioning(map(self.truth, density.conditions)))
        name = self.symbols.free_name(value, ["f", f"f_{operand}" if operand.is_Symbol else "f"])
        meaning = Meaning(None, closed)
        return quantities.define(name, [operand, *conditions], value, meaning, is_density=True)

    def _moved(self, operator: AtValue | Slope, value: Node) -> Node:
        """A function at another value, m(A + 1, X), or its slope, ∂_A m(A, X)."""
        closed, variable = self.quantities.closed_form(value), self.formula(operator.variable)
        function = self.formula(self.named(operator.operand))
        if isinstance(function, n.Random) and function in self.symbols.meanings:
            arguments = [self.formula(self.truth(a)) for a in arguments_of(operator.operand)]
            function = n.Nuisance.of(function.name, sorted(arguments, key=str))
        if not isinstance(function, n.Nuisance):
            if closed is None:
                raise NoFormulaError("part of it has no formula")
            return self.quantities.remember(closed, value, closed)
        name, at, is_density = function.name, function.args[1], bool(function.args[2])
        if isinstance(operator, Slope):
            name = f"∂_{variable} {name}"
        else:
            at = at.xreplace({variable: self._written(self.named(operator.value))})
        meaning = Meaning(None, closed, silent=True)
        return self.quantities.define(name, list(at), value, meaning, is_density)

    def _within_event(self, numerator: Operator) -> Node:
        """E[f | event, X], which is declared as E[f × event | X] ÷ E[event | X]."""
        event = self._masses[numerator].operand
        f = self.named(numerator.operand / event)
        return self.quantities.whole_mean(
            f, self._given(numerator), self.named(event), declared=True
        )

    def _unknown(self, unknown: Unknown) -> Node:
        value = self.truth(unknown)
        if unknown.args:
            arguments = [self.formula(self.truth(arg)) for arg in unknown.args]
            meaning = Meaning(None, self.quantities.closed_form(value))
            return self.quantities.define(unknown.name, arguments, value, meaning)
        if unknown.name not in self.spec.model.solved:
            return value
        symbol = self.formula.symbol(sp.Symbol(unknown.name, real=True), value)
        return self.quantities.shown_as(symbol, value)

    def _quantile(self, quantile: Quantile) -> Node:
        quantities, given, value = self.quantities, self._given(quantile), self.truth(quantile)
        operand, level, event = map(self.named, quantile.args[:3])
        within = quantities.description(operand, event, given)
        description = signs.quantile(within, self._written(level))
        quantities.descriptions[value] = description
        closed = quantities.closed_form(value)
        if value not in quantities.by_value:
            name = self.symbols.free_name(value, ["q"])
            is_closed = closed is not None and n.is_closed(closed)
            meaning = Meaning(description, closed if is_closed else None, expanded=is_closed)
            quantities.define(name, self.symbols.arguments(given), value, meaning)
        quantity = quantities.by_value[value]
        if isinstance(closed, n.Implicit):
            quantities.roots[closed] = self.formula(quantity)
        for name in ("lt", "le") if event is ONE else ():
            below, above = call(name, valued(operand), value), call(name, value, valued(operand))
            quantities.by_value[expect(below, given)] = level
            quantities.by_value[expect(above, given)] = 1 - level
        return quantity


def _event_masses(nodes: list[Node]) -> dict[Operator, Operator]:
    """For each E[f × event | X] that is divided by E[event | X], that divisor."""
    masses: dict[Operator, Operator] = {}
    for node in nodes:
        means = [f for f in node.factors if type(f[0]) is Mean] if type(node) is Product else []
        for numerator, power in means:
            assert isinstance(numerator, Mean)
            divisors = [
                mass
                for mass, other in means
                if isinstance(mass, Mean)
                and power * other < 0
                and mass.given == numerator.given
                and is_event(mass.operand)
                and set(factors(mass.operand)) < set(factors(numerator.operand))
            ]
            if divisors:
                largest = max(divisors, key=lambda mass: len(factors(mass.operand)))
                masses.setdefault(numerator, largest)
    return masses
