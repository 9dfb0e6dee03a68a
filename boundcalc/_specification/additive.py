"""The true values of unknown functions gₖ that enter an equation through one sum, Σₖ sₖ × gₖ(Wₖ).

In E[Y | X, Z] = expit(g(X) + h(Z)), for example, the equation is first solved for the sum, which is
logit E[Y | X, Z]. The sum is then split into g and h.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import coefficients, derivative, solve
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import ONE, ZERO, Call, Node, Unknown, call, substitute, total, walk
from boundcalc._language.operators import Operator
from boundcalc._population.backfitting import AdditiveTerm, Backfitting, joined, steps_at
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import lower
from boundcalc._population.integrals import Root
from boundcalc._population.substitution import replaced
from boundcalc._specification.slices import sliced, typical_units
from boundcalc._types import Array

SUM = Unknown.of("`sum`")
_INVERSES = {("logit", "expit"), ("probit", "Phi")}
_STEPS = steps_at(8)


@dataclass(frozen=True)
class Additive:
    """An equation whose unknown functions enter through one sum, Σₖ sₖ × gₖ(Wₖ).

    `h` is the equation with SUM for the sum of the `terms`. It is 0 where SUM is `total`.
    """

    h: Node
    total: Node
    terms: Mapping[Unknown, AdditiveTerm]

    def left(self, functions: Mapping[Unknown, Node]) -> Node:
        """What these functions leave of the total: total − Σₖ sₖ × gₖ."""
        return self.total - total(term.slope * functions[g] for g, term in self.terms.items())


def as_additive(
    h: Node, given: Sequence[Node], domains: Mapping[Unknown, Given], truth: Callable[[Node], Node]
) -> Additive | None:
    """The equation h = 0 in terms of the sum, or None if the functions enter in some other way.

    `domains` holds each function's arguments, and `truth` puts in the values of all else that is
    known.
    """
    slopes: Mapping[Unknown, Node] = gradient(h, given).slopes
    zeros = dict.fromkeys(domains, ZERO)
    if any(slopes[g].free.intersection(domains) for g in domains):
        indices = _indices(h, list(domains))
        slopes = {g: derivative(indices[0], g) for g in domains}
        if any(derivative(index, g) is not slopes[g] for index in indices for g in domains):
            return None
        h = substitute(h, {index: substitute(index, zeros) + SUM for index in indices})
    else:
        h = substitute(h, zeros) + SUM
    terms = {g: AdditiveTerm(slope := truth(slopes[g]), domains[g], slope) for g in domains}
    if not all(conditioning(map(lower, given)).fixes(term.slope) for term in terms.values()):
        return None
    return Additive(h, _root(truth(h)), terms)


def _indices(h: Node, functions: Sequence[Unknown]) -> list[Node]:
    """The largest parts of h that are linear in the functions."""

    def holds(node: Node) -> bool:
        return bool(node.free.intersection(functions))

    def linear(node: Node) -> bool:
        if any(isinstance(part, Operator) and holds(part) for part in walk(node)):
            return False
        return not any(holds(derivative(node, g)) for g in functions)

    parts = walk(h, lambda node: holds(node) and not linear(node))
    return [node for node in parts if holds(node) and linear(node)]


def _conceals(f: Node, leaf: Unknown) -> bool:
    """Whether the leaf lies inside an integral or a root, where algebra does not follow it."""
    return any(node.opaque and node is not leaf and leaf in node.free for node in walk(f))


def _root(h: Node) -> Node:
    roots = None if _conceals(h, SUM) else solve(h, SUM, ZERO)
    if not roots or len(roots) > 1:
        return Root.of(h, SUM)
    # Far out, a probability has lost the digits that its inverse would need.
    undone = {
        node: inner.args[0]
        for node in walk(roots[0])
        if isinstance(node, Call) and node.args and isinstance(inner := node.args[0], Call)
        if (node.name, inner.name) in _INVERSES
    }
    return substitute(roots[0], undone)


def functions_of(
    additive: Additive, absent: Sequence[Unknown], columns: Mapping[str, Array]
) -> dict[Unknown, Node]:
    """Functions with the right sum, if any have it, at each value of the `absent` parameters."""
    terms = list(additive.terms.values())
    whole = joined(term.domain for term in terms)
    units = typical_units(whole, columns)
    functions = dict(zip(additive.terms, sliced(additive.total, terms, units), strict=True))
    finite = all(v.is_frame or v.law.levels for node in whole.nodes for v in node.variables)
    if not finite or additive.left(functions) is ZERO:
        return functions
    # A slice may cross empty cells. Iteration does not, and on fixed levels it suits any grid.
    backfitting, functions = Backfitting(terms), dict.fromkeys(functions, ZERO)
    for factor, part in _by_parameter(additive.total, absent):
        pairs = zip(functions.items(), backfitting.functions(part, _STEPS), strict=True)
        functions = {g: so_far + factor * fitted for (g, so_far), fitted in pairs}
    return functions


def _by_parameter(f: Node, absent: Sequence[Unknown]) -> list[tuple[Node, Node]]:
    """f as a sum of products, so that a search for the parameters need not repeat the steps."""
    parts: list[tuple[Node, Node]] = []
    for theta in absent:
        line = coefficients(f, theta)
        if line and len(line) == 2:
            parts.append((theta, line[1]))
            f = line[0]
    return [(ONE, f), *parts]


def rate(f: Node, theta: Unknown) -> Node:
    """The derivative, or a central difference: a search for a root needs no more."""
    if not _conceals(f, theta):
        with suppress(NoAnswerError):
            return derivative(f, theta)
    step = (call("abs", theta) + 0.01) / 10**5
    above, below = [replaced(f, {theta: theta + shift}) for shift in (step, -step)]
    return (above - below) / (2 * step)
