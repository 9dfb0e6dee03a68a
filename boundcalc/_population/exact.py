"""Rules that take one variable out of an expectation without quadrature."""

from functools import lru_cache

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import MEMO, branching, coefficients, derivative
from boundcalc._language.functions import exp
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Call,
    Node,
    Number,
    Product,
    Sum,
    call,
    combine,
    substitute,
    total,
    walk,
)
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.integrals import Integral
from boundcalc._population.law import TwoMoments
from boundcalc._population.variables import Variable

_MAX_TERMS = 40  # of a separated function; each becomes an integral
_MAX_NODES = 5000  # of a graph that is still expanded by moments
Terms = dict[Node, Node]


def by_moments(f: Node, variable: Variable) -> Node | None:
    """E[f] over one variable, for a polynomial: Σₖ cₖ × the kth central moment. Otherwise None.

    The expansion is about the mean, so that nothing large cancels.
    """
    law = variable.law
    if not isinstance(law, TwoMoments) and _is_too_large(f):
        return None
    if law.moment(1) is None or (terms := coefficients(f, variable, law.mean)) is None:
        return None
    parts = []
    for order, term in enumerate(terms):
        if term is not ZERO:
            if (moment := law.moment(order)) is None:
                return None
            parts.append(term * moment)
    return total(parts)


def _is_too_large(f: Node) -> bool:
    """Each expansion can multiply the size of the next, so past some size quadrature takes over."""
    return f.order[0] > 8 and len(walk(f)) > _MAX_NODES


def by_tails(f: Node, variable: Variable) -> Node | None:
    """E[f] = P(Y ≤ t) f_below + P(Y > t) f_above, if f depends on Y only through Y > t."""
    if variable.law.discrete or isinstance(variable.law, TwoMoments):
        return None
    calls = [node for node in walk(f) if isinstance(node, Call) and variable in node.free]
    steps = [node for node in calls if node.name in ("lt", "le")]
    if len(steps) != 1:
        return None
    line = coefficients(steps[0].args[1] - steps[0].args[0], variable)
    if line is None or len(line) != 2 or not isinstance(line[1], Number) or line[1] is ZERO:
        return None
    no, yes = [substitute(f, {steps[0]: value}) for value in (ZERO, ONE)]
    if variable in no.free | yes.free:
        return None
    below, above = variable.law.tails(-line[0] / line[1])
    if any(leaf.indexes_members for leaf in below.free):
        # Outside a member's domain the two sides are equal, and in this form its threshold cancels.
        return no + (above if line[1].value > 0 else below) * (yes - no)
    return below * no + above * yes if line[1].value > 0 else below * yes + above * no


@lru_cache(MEMO)
def by_partial_means(f: Node, variable: Variable) -> Node | None:
    """A function that is a line in a continuous variable on either side of one threshold t.

    Its mean needs only the two tails at t, and E[(Y − mean) 1(Y > t)]. |Y − t| is of this kind.
    """
    law = variable.law
    if law.discrete or isinstance(law, TwoMoments) or not (split := branching(f, variable)):
        return None
    holds, *branches = split
    if not isinstance(holds, Call) or holds.name not in ("lt", "le"):
        return None
    line = coefficients(holds.args[1] - holds.args[0], variable)
    if line is None or len(line) != 2 or not isinstance(line[1], Number) or line[1] is ZERO:
        return None
    threshold = -line[0] / line[1]
    upper, lower = branches if line[1].value > 0 else branches[::-1]
    below, above = law.tails(threshold)
    if variable not in upper.free | lower.free:
        return below * lower + above * upper
    if (excess := law.excess_above(threshold)) is None:
        return None
    high, low = [coefficients(branch, variable, law.mean) for branch in (upper, lower)]
    if high is None or low is None or max(len(high), len(low)) > 2:
        return None
    return below * low[0] + above * high[0] + excess * (total(high[1:]) - total(low[1:]))


@lru_cache(MEMO)
def separated(f: Node, variable: Variable) -> Terms | None:
    """f as a short sum of (function of the variable alone) × (function of the rest)."""
    if variable not in f.variables:
        return {ONE: f}
    if len(f.variables) == 1:
        return {f: ONE}
    if isinstance(f, Call) and f.name == "exp" and isinstance(f.args[0], Sum):
        alone = combine(term for term in f.args[0].terms if variable in term[0].variables)
        if len(alone.variables) > 1:
            return None
        # Centred, since exp(a)·exp(b) can overflow where exp(a + b) does not.
        if not variable.is_frame and not variable.parents:
            alone -= substitute(alone, {variable: variable.law.location_scale[0]})
        return {exp(alone): exp(f.args[0] - alone)}
    if not isinstance(f, Sum | Product):
        return None
    parts = [part for arg in f.args if (part := separated(arg, variable)) is not None]
    if len(parts) < len(f.args):
        return None
    if isinstance(f, Product):
        return _separated_product(f, parts)
    terms: Terms = {ONE: Number.of(f.constant)}
    for part, scale in zip(parts, f.data[1], strict=True):
        for alone, rest in part.items():
            terms[alone] = terms.get(alone, ZERO) + scale * rest
    return terms


def _separated_product(f: Product, parts: list[Terms]) -> Terms | None:
    terms: Terms = {ONE: ONE}
    for part, power in zip(parts, f.data, strict=True):
        if len(part) == 1 and (power.denominator == 1 or ONE in part):
            part, power = {alone**power: rest**power for alone, rest in part.items()}, 1
        if power.denominator != 1 or not 0 < power < _MAX_TERMS:
            return None
        for _ in range(power):
            grown: Terms = {}
            for a, rest_a in terms.items():
                for b, rest_b in part.items():
                    grown[a * b] = grown.get(a * b, ZERO) + rest_a * rest_b
            if len(terms := grown) > _MAX_TERMS:
                return None
    return terms


@lru_cache(MEMO)
def surfaces(f: Node) -> frozenset[Node]:
    """Each g for which f holds Dirac's δ(g), and g is continuous."""
    if isinstance(f, Call) and f.name == "dirac":
        return frozenset() if is_discrete(f.args[0]) else frozenset(f.args)
    return frozenset() if f.opaque else frozenset().union(*map(surfaces, f.args))


def across_surfaces(f: Node, variable: Variable, lenient: bool) -> Node:
    """The integral over one variable. Each δ(g) in it becomes a sum over the roots of g."""
    crossed = sorted((g for g in surfaces(f) if variable in g.free), key=lambda g: g.order)
    if not crossed:
        if variable not in f.free:
            return f
        if not surfaces(f):
            return Integral.of(f, [variable], lenient=lenient)
    # A δ in other variables must stay outside this integral, where they can reach it.
    g = crossed[0] if crossed else min(surfaces(f), key=lambda g: g.order)
    spike = call("dirac", g)
    weight = derivative(f, spike)
    rest = across_surfaces(substitute(f, {spike: ZERO}), variable, lenient)
    if surfaces(weight):
        raise NoAnswerError("a product of two jumps has no derivative, so there is no bound.")
    if not crossed:
        return rest + spike * across_surfaces(weight, variable, lenient)
    if variable.law.discrete:
        terms = [p * substitute(weight * spike, {variable: x}) for x, p in variable.law.levels]
        if not terms or any(variable in term.free for term in terms):
            raise NoAnswerError(
                f"the density across a threshold that moves with {variable.name} is out of reach."
            )
        return rest + total(terms)
    if split := branching(g, variable):
        holds, yes, no = split
        pieces = holds * call("dirac", yes) + (1 - holds) * call("dirac", no)
        return rest + across_surfaces(weight * pieces, variable, lenient)
    slope = derivative(g, variable)
    if any(is_discrete(part) and part.variables for part in walk(slope)):
        # Where g does not move with this variable, another one has to carry the δ.
        still = substitute(g, {variable: variable.law.location_scale[0]})
        if variable not in still.free and not is_discrete(still):
            flat = across_surfaces(weight * call("eq", slope, 0), variable, lenient)
            rest += call("dirac", still) * flat
    return rest + Integral.of(weight, [variable], surface=g, lenient=lenient)
