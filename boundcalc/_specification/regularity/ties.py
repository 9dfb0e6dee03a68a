"""Kinks and steps at a tie: max(a, b) has no derivative where a = b, if a − b is estimated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundcalc._language.algebra import derivative
from boundcalc._language.copies import swapped, units_of
from boundcalc._language.gradient import Visit
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Call,
    Node,
    Number,
    Product,
    Unknown,
    call,
    is_comparison,
    substitute,
    total,
)
from boundcalc._language.operators import Operator, is_estimated, outside_operators
from boundcalc._language.pointwise import arguments_of, spikes_in, without_jumps
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.expectation import is_never_zero
from boundcalc._specification.model import Model
from boundcalc._specification.population import Population
from boundcalc._specification.regularity.probe import IrregularTargetError, Probe

_APART = 1e-2  # beside its parts; even the first, coarse grid tells such a gap from 0
_FLAT = 1e-11  # the same for what is under a root: a variance far from the origin is not 0


@dataclass(frozen=True)
class Kink:
    """A function that changes its formula where `left` = `right`.

    `change` is the difference that the change of formula makes to the expression around it, and
    `weight` is the weight of that expression in the target.
    """

    name: str
    left: Node
    right: Node
    change: Node
    weight: Node

    @property
    def gap(self) -> Node:
        return self.left - self.right

    @property
    def multiplies_a_step(self) -> bool:
        """Whether it multiplies another comparison whose place is estimated."""
        parts = outside_operators(self.change)
        return any(is_comparison(part) and is_estimated(part) for part in parts)

    @property
    def squared_rate(self) -> Node:
        """How fast the gap moves with its estimates: Y − b X does not move where X is 0."""
        gap = self.gap
        return total(without_jumps(derivative(gap, part), gap) ** 2 for part in _estimates(gap))


def kinks_in(visit: Visit) -> list[Kink]:
    """The kinks and steps of an expression whose place is estimated."""
    f, kinks = visit.node, []
    weight = substitute(visit.weight, dict.fromkeys(spikes_in(visit.weight), ONE))

    def add(name: str, node: Node, sides: tuple[Node, ...], branches: tuple[Node, ...]) -> None:
        if is_estimated(sides[0] - sides[1]):
            first, second = [substitute(f, {node: branch}) for branch in branches]
            kinks.append(Kink(name, sides[0], sides[1], first - second, weight))

    for node in outside_operators(f):
        if is_comparison(node):
            add("a comparison", node, node.args, (ONE, ZERO))
        elif isinstance(node, Call) and node.name in ("min", "max"):
            add(node.name, node, node.args, node.args)
        elif isinstance(node, Call) and node.name == "abs":
            add("abs", node, (node.args[0], ZERO), (node.args[0], -node.args[0]))
        elif isinstance(node, Product):
            roots = [base for base, power in node.factors if 0 < power < 1 and is_estimated(base)]
            kinks += [Kink("a root", base, ZERO, ONE, weight) for base in roots]
    return kinks


def may_tie(kink: Kink, model: Model) -> bool:
    """False where a variable with a density keeps every unit off the tie."""
    return not is_never_zero(model.truth(kink.gap))


def check_tie(kink: Kink, population: Population, model: Model) -> None:
    """Refuse a tie that has a probability above 0, unless nothing estimated can break it."""
    gap = kink.gap
    probe = Probe(population, model, [gap, kink.change, kink.weight])
    if not gap.variables and abs(probe.values(gap)[0]) > _APART * probe.gross(gap)[0]:
        return
    probe.settle([gap])
    if not (tied := probe.vanishes(gap, _FLAT if kink.name == "a root" else _APART)).any():
        return
    tied &= ~probe.vanishes(kink.weight)
    if kink.name != "a root":  # the root of a square has a kink, though the square is flat there
        tied &= ~probe.vanishes(_movement(gap))
        tied &= ~(probe.vanishes(kink.change) & probe.vanishes(_movement(kink.change)))
    elif gap.variables:
        tied &= ~probe.vanishes(substitute(gap, dict.fromkeys(_estimates(gap), call("PI"))))
    # One unit may fall within rounding of a tie by chance, where the gap is continuous.
    if tied.sum() < (1 if is_discrete(model.truth(gap)) else 2):
        return
    unit = int(np.argmax(tied))
    pair = sorted([kink.left, kink.right], key=is_estimated)
    sides = [population.text(side) for side in pair if not isinstance(side, Number)]
    value = 0.0 if probe.vanishes(pair[0])[unit] else probe.values(pair[0])[unit]
    equal = f"{' and '.join(sides)} {'are both' if sides[1:] else 'is'} {value:.6g}"
    if gap.variables:
        percent = float(f"{100 * tied.mean():.2g}")
        share = "all" if tied.all() else f"about {percent:g}% of"
        equal += f" for {share} units, as at {probe.place(gap, unit)}"
    raise IrregularTargetError(
        f"{kink.name} is taken at a tie, where it has no derivative: {equal}."
        " Make each side a target of its own, or declare a population without the tie."
    )


def _estimates(f: Node) -> list[Node]:
    return [node for node in outside_operators(f) if isinstance(node, Operator | Unknown)]


def _movement(f: Node) -> Node:
    """The rate of f as each estimate in it moves by an arbitrary function of its arguments.

    An estimate and its copy move by one function, so m(X) − m(X′) stays 0 where X = X′.
    """

    def phase(node: Node) -> float:
        plain = swapped(node, 0, max(units_of(node), default=0))
        return 1 + plain.order[1] % 997 / 997

    rates = []
    for estimate in _estimates(f):
        angle = total(phase(argument) * argument for argument in arguments_of(estimate))
        direction = phase(estimate) * (2 + call("sin", angle + phase(estimate)))
        rates.append(without_jumps(derivative(f, estimate), f) * direction)
    return total(rates)
