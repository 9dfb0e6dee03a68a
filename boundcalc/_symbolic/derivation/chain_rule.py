"""A target's gradient as the chain rule gives it: a sum of weights times residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace

from boundcalc._language.copies import has_copies, units_of
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Node,
    Number,
    Product,
    substitute,
    total,
)
from boundcalc._language.operators import Density, Operator, outside_operators
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import NOTHING
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.factors import (
    coefficient,
    common_factor,
    factors,
    fixed_levels,
    is_constant,
    is_event,
    split_product,
    summands,
)
from boundcalc._symbolic.derivation.parts import TargetParts
from boundcalc._symbolic.derivation.quantities import Quantities
from boundcalc._symbolic.integration.tidy import shortest
from boundcalc._symbolic.integration.translate import quantities_in, valued


@dataclass(frozen=True)
class WeightedResidual:
    """One term of an influence function: weight × residual, with mean 0 given `given`.

    `depth` counts the operators nested in the one that the term comes from. Terms are printed by
    depth, which puts corrections before the plug-in. Under a model the mean may be 0 given
    `also_given` too.
    """

    weight: Node
    residual: Node
    given: Given = NOTHING
    depth: int = 0
    also_given: Given = NOTHING

    @property
    def node(self) -> Node:
        return self.weight * self.residual

    def factored(self) -> WeightedResidual:
        """With what the residual's summands share moved to the weight."""
        if len(parts := summands(self.residual)) < 2:
            return self
        common = common_factor(parts)
        residual = total(part / common for part in parts)
        return replace(self, weight=self.weight * common, residual=residual)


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


class ChainRule(TargetParts):
    """The gradients of the targets, step by step through their parts."""

    def __init__(self, quantities: Quantities) -> None:
        super().__init__(quantities)
        self._steps: dict[int, list[ChainStep]] = {}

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
        shared = coefficient(common_factor(terms))[1]
        rest = self.in_target(total(term / shared for term in terms), j)
        if len(summands(rest)) < 2:
            return self.in_target(shared * rest, j)
        content, written = self.formula(rest).as_content_primitive()
        scale = Number.of(content.p) / content.q
        written = shortest(written, self.formula.tidy(written))
        return scale * shared * self.quantities.shown_as(written, valued(rest / scale))

    def _rank(self, step: ChainStep) -> tuple[int, int, bool, bool, str]:
        """Inner parts first, then outcomes before treatments, and the treated before the rest."""
        gradient = step.gradient
        is_control = ZERO in fixed_levels(gradient.weight).values()
        is_negative = self.formula(step.weight).could_extract_minus_sign()
        latest = self.quantities.latest(gradient.residual)
        return gradient.depth, -latest, is_control, is_negative, str(self.formula(step.quantity))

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
            of_mass = [key for key in weights if key[0] is mass]
            if len(of_mass) == 1 and not (has_copies(operator) and operator.given):
                weight = weights.pop((operator, residual))
                weights[of_mass[0]] += weight * mean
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
        return WeightedResidual(weight, residual, given, _depth(operator)).factored()

    def in_target(self, node: Node, j: int) -> Node:
        """`node` with target j's name where that is shorter, as in θ/D for N/D²."""
        name, value = self.targets[j], self.named(self.functionals[j])
        if name is value or isinstance(value, Number) or self.spec.targets[j].holds_unknowns:
            return node
        constant, varying = split_product(node, is_constant)
        written_out = substitute(constant, {name: value})
        forms = [constant, written_out]
        if _divisors(written_out / value) <= _divisors(written_out):  # θ may be 0
            forms.append(written_out / value * name)
        forms += [written_out + sign * (value - name) for sign in (1, -1)]
        return varying * min(forms, key=lambda form: n.size(self.formula(form)))


def _divisors(node: Node) -> set[Node]:
    rest = coefficient(node)[1]
    return {base for base, power in rest.factors if power < 0} if type(rest) is Product else set()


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
