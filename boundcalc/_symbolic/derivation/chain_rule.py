"""A target's gradient as the chain rule gives it: a sum of weights times residuals."""

from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from boundcalc._language.copies import has_copies, swapped, units_of
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Node,
    Number,
    Product,
    Unknown,
    call,
    product,
    substitute,
    total,
    walk,
)
from boundcalc._language.operators import Density, Mean, Operator, Quantile, outside_operators
from boundcalc._language.pointwise import AtValue, Slope, arguments_of
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import NOTHING, expect
from boundcalc._specification.targets import Target
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.abbreviation import in_order
from boundcalc._symbolic.derivation.factors import (
    coefficient,
    factors,
    is_constant,
    is_event,
    split_product,
    split_sum,
    summands,
)
from boundcalc._symbolic.derivation.quantities import Quantities
from boundcalc._symbolic.derivation.symbols import Meaning
from boundcalc._symbolic.integration.tidy import shortest
from boundcalc._symbolic.integration.translate import Quantity, quantities_in, valued
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.printing import signs


@dataclass(frozen=True)
class WeightedResidual:
    """One term of an influence function: weight × residual, with mean 0 given `given`.

    `depth` counts the operators nested in the one that the term comes from. Terms are printed by
    depth, which puts corrections before the plug-in.
    """

    weight: Node
    residual: Node
    given: Given = NOTHING
    depth: int = 0

    @property
    def node(self) -> Node:
        return self.weight * self.residual


@dataclass(frozen=True)
class ChainStep:
    """One mean or quantile in a target: its `gradient` with the operators inside it held fixed,
    and the `weight` with which its change reaches the target."""

    quantity: Node
    gradient: WeightedResidual
    weight: Node

    @property
    def term(self) -> WeightedResidual:
        return replace(self.gradient, weight=self.weight * self.gradient.weight)


class ChainRule:
    """The targets and their gradients, with a quantity in place of each operator."""

    def __init__(self, quantities: Quantities) -> None:
        self.quantities, self.symbols = quantities, quantities.symbols
        self.formula, self.spec = quantities.formula, quantities.formula.spec
        self.truth = self.spec.model.truth
        self.functionals = [
            self.truth.without_functions(target.functional, NOTHING) for target in self.spec.targets
        ]
        roots = [*self.functionals, *self.spec.population.symbols.values()]
        nodes = [node for root in roots for node in walk(root)]
        self._declared = {node for node in nodes if isinstance(node, Operator)}
        self._masses = _event_masses(nodes)
        self._parts: dict[Node, Node] = {}
        self._steps: dict[int, list[ChainStep]] = {}

    @cached_property
    def targets(self) -> list[Node]:
        """Each target as a quantity. The user's names are entered first, so that they win."""
        quantities, targets = self.quantities, []
        quantities.abbreviations |= dict(quantities.derived_variables)
        for target in self.spec.targets:
            targets.append(self._target(target))
        notation = {}
        for name, declared in self.spec.population.symbols.items():
            value = self.truth(declared)
            if value not in quantities.by_value and not isinstance(value, Number):
                closed = quantities.closed_form(value) if value.variables else None
                notation[self.symbols.named(name, value)] = declared, closed
                quantities.remember(self.symbols.named(name, value), value, closed)
        for symbol, (declared, closed) in notation.items():
            meaning = self.definition(declared)
            self.symbols.meanings[symbol] = Meaning(meaning, closed)
            if not isinstance(self.named(declared), Quantity) and meaning.args:
                quantities.abbreviations[symbol] = meaning
        return targets

    def _target(self, target: Target) -> Node:
        if target.holds_unknowns or target.value in self.quantities.by_value:
            return self.quantities.shown_as(self.symbols.target(target), target.value)
        return self.quantities.remember(self.symbols.target(target), target.value)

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
            return quantities.mean(operand, given)
        if isinstance(part, Quantile):
            return self._quantile(part)
        return self._pointwise(part)

    def _pointwise(self, operator: Operator) -> Node:
        """A density f(A | X), a function at another value m(A + 1, X), or a slope ∂_A m(A, X)."""
        quantities, value = self.quantities, self.truth(operator)
        if value in quantities.by_value:
            return quantities.by_value[value]
        closed = quantities.closed_form(value)
        if isinstance(operator, Density):
            if closed is not None and (known := quantities.recognised(closed, value)):
                return known
            operand = self._written(self.named(operator.operand))
            conditions = conditioning(map(self.truth, operator.conditions))
            name = self.symbols.free_name(
                value, ["f", f"f_{operand}" if operand.is_Symbol else "f"]
            )
            arguments = [operand, *self.symbols.arguments(conditions)]
            return quantities.define(name, arguments, value, Meaning(None, closed), is_density=True)
        function = self.formula(self.named(operator.operand))
        if isinstance(function, n.Random) and function in self.symbols.meanings:
            function = n.Nuisance.of(function.name, map(self.formula, self._arguments(operator)))
        if isinstance(function, n.Nuisance) and isinstance(operator, AtValue | Slope):
            name, arguments, variable = (
                function.name,
                function.args[1],
                self.formula(operator.variable),
            )
            if isinstance(operator, Slope):
                name = f"∂_{variable} {name}"
            else:
                shift, moved = split_sum(self.named(operator.value), is_constant)
                point = in_order([self._written(moved), self._written(shift)])
                arguments = arguments.xreplace({variable: point})
            meaning = Meaning(None, closed, silent=True)
            return quantities.define(name, list(arguments), value, meaning, bool(function.args[2]))
        if closed is None:
            raise NoFormulaError("part of it has no formula")
        return quantities.remember(closed, value, closed)

    def _arguments(self, operator: Operator) -> list[Node]:
        return sorted(
            map(self.truth, arguments_of(operator.operand)), key=lambda a: str(self.formula(a))
        )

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

    def steps(self, j: int) -> list[ChainStep]:
        """The steps for target j, innermost first."""
        if j not in self._steps:
            self.targets  # noqa: B018 (the user's names come first)
            self.named(self.functionals[j])
            steps = [step for step in self._unsorted_steps(j) if not self._vanishes(step.term.node)]
            steps = [replace(step, weight=self._factored(step.weight, j)) for step in steps]
            self._steps[j] = sorted(steps, key=self._rank)
        return self._steps[j]

    def _factored(self, weight: Node, j: int) -> Node:
        """A weight as a product, in which a sum is one factor that nothing is multiplied into."""
        terms = summands(weight)
        if len(terms) < 2 or is_event(weight):
            return self.in_target(weight, j)
        shared = product(set.intersection(*[set(factors(coefficient(t)[1])) for t in terms]))
        rest = self.in_target(total(term / shared for term in terms), j)
        if len(summands(rest)) < 2:
            return self.in_target(shared * rest, j)
        content, written = self.formula(rest).as_content_primitive()
        scale = Number.of(content.p) / content.q
        written = shortest(written, self.formula.tidy(written))
        return scale * shared * self.quantities.shown_as(written, valued(rest / scale))

    def _rank(self, step: ChainStep) -> tuple[int, bool, str]:
        weight = self.formula(step.weight)
        negative = weight.could_extract_minus_sign()
        return step.gradient.depth, negative, str(self.formula(step.quantity))

    def _vanishes(self, node: Node) -> bool:
        return any(self.formula.is_zero(self.formula(factor)) for factor in factors(node))

    def has_functions(self, j: int) -> bool:
        """Whether target j's gradient holds a function of the unit that the law determines."""
        quantities = [q for step in self.steps(j) for q in quantities_in(step.term.node)]
        return any(part.variables for part in quantities) or any(
            step.gradient.given.nodes for step in self.steps(j)
        )

    def _unsorted_steps(self, j: int) -> list[ChainStep]:
        weights: dict[tuple[Operator, Node], Node] = {}
        for term in gradient(self.functionals[j]).terms:
            key = term.operator, term.residual
            weights[key] = weights.get(key, ZERO) + self.named(term.weight)
        steps = []
        # With R = N/D for a numerator N and its mass D, the terms w (f × event − N) and
        # v (event − D) add up to w × event × (f − R) + (v + w R)(event − D).
        for operator, residual in [key for key in weights if key[0] in self._masses]:
            mass, mean = self._masses[operator], self._within_event(operator)
            own = [key for key in weights if key[0] is mass]
            if len(own) == 1 and not (has_copies(operator) and operator.given):
                weight = weights.pop((operator, residual))
                weights[own[0]] += weight * mean
                gradients = self._event_gradients(operator)
                steps += [ChainStep(mean, each, weight * self.named(mass)) for each in gradients]
        for (operator, residual), weight in weights.items():
            if not self._vanishes(weight):
                each = self._gradient(operator, *weight_and_residual(self.named(residual)))
                steps.append(ChainStep(self.named(operator), each, weight))
        return steps

    def _event_gradients(self, numerator: Operator) -> list[WeightedResidual]:
        """The gradient of R = E[f | event, X], which is event × (f − R) ÷ P(event | X). For a mean
        over several units there is a term for each, averaged over the others."""
        mass, quantities = self._masses[numerator], self.quantities
        event, chance = self.named(mass.operand), self.named(mass)
        centred = self.named(numerator.operand / mass.operand) - self._within_event(numerator)
        if not has_copies(numerator):
            return [self._gradient(numerator, event / chance, centred)]
        gradients = []
        for unit in sorted(units_of(event * centred)):
            term = quantities.exchanged(event * centred, unit)
            given = Given(frozenset(v for v in term.variables if not v.unit))
            mean = quantities.mean(term, given)
            gradients.append(self._gradient(numerator, *weight_and_residual(mean / chance)))
        return gradients

    def _gradient(self, operator: Operator, weight: Node, residual: Node) -> WeightedResidual:
        nodes = operator.conditions if isinstance(operator, Density) else operator.given
        given = NOTHING if has_copies(operator) else conditioning(map(self.truth, nodes))
        return WeightedResidual(weight, residual, given, _depth(operator))

    def in_target(self, node: Node, j: int) -> Node:
        """`node` with target j's name where that is shorter, as in θ/D for N/D²."""
        name, value = self.targets[j], self.named(self.functionals[j])
        if name is value or isinstance(value, Number) or self.spec.targets[j].holds_unknowns:
            return node
        constant, varying = split_product(node, is_constant)
        written_out = substitute(constant, {name: value})
        forms = [constant, written_out, written_out / value * name]
        forms += [written_out + sign * (value - name) for sign in (1, -1)]
        return varying * min(forms, key=lambda form: n.size(self.formula(form)))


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


def _depth(operator: Operator) -> int:
    """How many operators lie one within another inside this one."""
    inner = [p for arg in operator.args for p in outside_operators(arg) if isinstance(p, Operator)]
    return max([1 + _depth(part) for part in inner], default=0)


def weight_and_residual(node: Node) -> tuple[Node, Node]:
    """A product as a weight with a positive coefficient, times its sum in the most variables."""
    sums = [factor for factor in factors(node) if len(summands(factor)) > 1]
    if not sums:
        return ONE, node
    residual = max(sums, key=lambda factor: (not is_event(factor), len(factor.variables)))
    weight = node / residual
    return (-weight, -residual) if coefficient(weight)[0].value < 0 else (weight, residual)
