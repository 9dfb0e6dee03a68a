"""The pathwise derivative of a functional, by the chain rule through its operators."""

from collections.abc import Sequence
from dataclasses import dataclass

from boundcalc._language.algebra import derivative
from boundcalc._language.graph import ONE, ZERO, Node, Unknown, call, total
from boundcalc._language.operators import Mean, Operator, Quantile, outermost, outside_operators


@dataclass(frozen=True)
class Term:
    """What one operator adds to an influence function: `weight` × `residual`."""

    operator: Operator
    weight: Node
    residual: Node


@dataclass(frozen=True)
class Gradient:
    """Along a score s, with unknowns θ moving at the rate θ′, the functional moves at
    E[influence × s | given] + Σ slopes[θ] × θ′."""

    influence: Node
    slopes: dict[Unknown, Node]
    terms: tuple[Term, ...] = ()


def gradient(functional: Node, given: Sequence[Node] = ()) -> Gradient:
    """Every operator in `functional` must be conditional on at least `given`."""
    influence: list[Node] = []
    parts: list[Term] = []
    direct: dict[Unknown, list[Node]] = {}

    def descend(f: Node, weight: Node) -> None:
        """Account for the change in E[weight × f | given] that comes from f itself."""
        for leaf in outside_operators(f):
            if isinstance(leaf, Unknown):
                direct.setdefault(leaf, []).append(weight * derivative(f, leaf))
        for inner in outermost(f):
            share = Mean.of(weight * derivative(f, inner), inner.given)
            if share is ZERO:
                continue
            if isinstance(inner, Quantile):
                equation = inner.event * (call("le", inner.operand, inner) - inner.level)
                spike = inner.event * call("dirac", inner - inner.operand)
                parts.append(Term(inner, share, -equation / Mean.of(spike, inner.given)))
                share = share / Mean.of(spike, inner.given)
                influence.append(-share * equation)
                descend(inner.operand, share * spike)
                descend(inner.level, share * inner.event)
                descend(inner.event, -share * (call("le", inner.operand, inner) - inner.level))
            else:
                influence.append(share * (inner.operand - inner))
                parts.append(Term(inner, share, inner.operand - inner))
                descend(inner.operand, share)

    descend(functional, ONE)
    slopes = {leaf: Mean.of(total(terms), given) for leaf, terms in direct.items()}
    return Gradient(total(influence), slopes, tuple(parts))
