"""Conditional expectations: by algebra where that is exact, else as integrals for quadrature."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from math import prod

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import MEMO, by_signs, derivative
from boundcalc._language.copies import last_unit, swapped, units_of
from boundcalc._language.functions import less
from boundcalc._language.graph import (
    HALF,
    ONE,
    ZERO,
    Call,
    Node,
    Number,
    Product,
    Rational,
    Sum,
    Unknown,
    call,
    combine,
    multiply,
    product,
    substitute,
    total,
    walk,
)
from boundcalc._language.numerical import outer_variables, scattered_variables
from boundcalc._language.operators import Density, Mean, Quantile
from boundcalc._language.pointwise import AtValue, Slope, without_jumps
from boundcalc._population import exact
from boundcalc._population.conditioning import Given, conditioning, inverse, is_discrete, relevant
from boundcalc._population.differentiation import total_derivative
from boundcalc._population.integrals import At, ByLevel, GroupMean, Integral, Root, level
from boundcalc._population.law import TwoMoments
from boundcalc._population.variables import Variable, ancestry, in_order

NOTHING = Given()
Hidden = frozenset[Variable]
_WIDE = 50_000  # points of a modest tensor rule
_MAX_SUMS = 8  # factors of a product that is still multiplied out


@lru_cache(MEMO)
def lower(node: Node) -> Node:
    """`node` with each declared operator worked out."""
    if node.opaque or not node.args:
        return node
    args = [lower(arg) for arg in node.args]
    if isinstance(node, Mean):
        return expect(args[0], conditioning(args[1:]))
    if isinstance(node, Quantile):
        return _quantile(args[0], args[1], args[2], conditioning(args[3:]))
    if isinstance(node, Density):
        return _density(args[0], conditioning(args[1:]))
    if isinstance(node, AtValue):
        return At.throughout(*args)
    if isinstance(node, Slope):
        return without_jumps(total_derivative(args[0], args[1], average_out), args[0])
    if isinstance(node, Call) and node.name == "eq" and is_never_zero(args[0] - args[1]):
        return ZERO
    return node if tuple(args) == node.args else node.rebuilt(args)


def is_never_zero(f: Node) -> bool:
    """Whether f ≠ 0 almost surely, as it rises or falls with a variable that has a density."""
    parents = frozenset().union(*[variable.parents for variable in ancestry(f.variables)])
    return any(
        not isinstance(variable.law, TwoMoments) and inverse(f, variable)
        for variable in f.variables - parents
    )


def _quantile(operand: Node, share: Node, event: Node, given: Given) -> Node:
    if is_discrete(operand):
        raise NoAnswerError(
            "a quantile of a discrete variable is not a smooth target, so it has no bound."
            " Ask for a proportion, P[… <= c], instead."
        )
    value = Unknown.of("`quantile`")
    mass = expect(event, given)
    if isinstance(share, Number) and share.value > HALF.value:
        return Root.of((1 - share) * mass - expect(event * less(value, operand), given), value)
    return Root.of(expect(event * call("le", operand, value), given) - share * mass, value)


def _density(operand: Node, given: Given) -> Node:
    """The density of a variable, or of a monotone function of one, by Bayes' rule."""
    revealed = conditioning([*given.nodes, operand]).variables - given.variables
    if len(revealed) != 1 or (variable := next(iter(revealed))).is_frame:
        raise NoAnswerError(
            "Density[…] needs a variable with a law, which its conditions do not fix. For the"
            " share of units with the same value of a column x, write P[x' == x | x]."
        )
    hidden, evidence = relevant(revealed, given.variables)
    likelihood = product(child.full_law().density(child) for child in evidence)
    joint = variable.full_law().density(variable) * likelihood
    if not given.variables and any(parent.is_frame for parent in hidden):
        # As an average over another unit's row, it is tabulated once, not summed at every point.
        copy = swapped(variable, variable.unit, spare := last_unit(variable) + 1)
        assert isinstance(copy, Variable)
        others = frozenset([v for v in ancestry(copy.parents) if v.unit == spare])
        density = average_out(copy.law.density(variable), others, True)
    else:
        density = average_out(joint, hidden - revealed, True)
    if evidence:
        density = call("average", density, average_out(likelihood, hidden, True))
    if given.labels:
        match, base = at_level(given.labels), given.variables
        chances = [expect(match, Given(variables)) for variables in (base | revealed, base)]
        density *= ByLevel.of(call("average", *chances), given.labels)
    return density / call("abs", derivative(operand, variable))


@lru_cache(MEMO)
def expect(f: Node, given: Given = NOTHING) -> Node:
    """E[f | given]."""
    if given.fixes(f):
        return f
    hidden, evidence = relevant(f.variables, given.variables)
    if not evidence and not given.labels:
        return average_out(f, hidden, False)
    # What is given comes out, so that f − E[f | given] has a mean of exactly 0.
    if isinstance(f, Sum):
        fixed = combine([term for term in f.terms if given.fixes(term[0])], f.constant)
        scale, rest = _normalised([term for term in f.terms if not given.fixes(term[0])])
        if rest is not f:
            return fixed + scale * expect(rest, given)
    if isinstance(f, Product):
        fixed = multiply(factor for factor in f.factors if given.fixes(factor[0]))
        if fixed is not ONE:
            return fixed * expect(f / fixed, given)
    if given.labels:
        return _within_levels(f, given)
    upstream = hidden & ancestry(evidence)
    likelihood = product(child.full_law().density(child) for child in evidence)
    weighted = average_out(f, hidden - upstream, False) * likelihood
    if weighted is ZERO:
        return ZERO
    return call("average", *[average_out(part, upstream, True) for part in (weighted, likelihood)])


def covariance(a: Node, b: Node, given: Given = NOTHING) -> Node:
    """Cov[a, b | given], from centred variables so that nothing large cancels."""
    return expect((a - expect(a, given)) * (b - expect(b, given)), given)


def _within_levels(f: Node, given: Given) -> Node:
    sources = frozenset().union(*[label.variables for label in given.labels])
    if len(sources) == 1 and next(iter(sources)).is_frame:
        f = expect(f, Given(given.variables | sources))
        if given.fixes(f):
            return f
        if not given.variables and all(leaf in sources or leaf.indexes_members for leaf in f.free):
            return GroupMean.of(f, given.labels)
    match, base = at_level(given.labels), Given(given.variables)
    return ByLevel.of(call("average", expect(f * match, base), expect(match, base)), given.labels)


def at_level(labels: Sequence[Node]) -> Node:
    """The indicator that each label k equals the open value `level(k)`."""
    return product(call("eq", label, level(k)) for k, label in enumerate(labels))


def _normalised(terms: list[tuple[Node, Rational]]) -> tuple[Rational, Node]:
    """A sum as scale × a sum led by 1, so that multiples of it share one integral."""
    scale = terms[0][1]
    return scale, combine(terms if scale == 1 else [(t, Fraction(c) / scale) for t, c in terms])


@lru_cache(MEMO)
def average_out(f: Node, hidden: Hidden, lenient: bool) -> Node:
    """The mean of f as the hidden variables follow their own laws, with the rest held fixed."""
    hidden = ancestry(f.variables, hidden)
    if not hidden:
        return f
    if any(units_of(f)) and (apart := _unit_by_unit(f, hidden, lenient)) is not None:
        return apart
    if isinstance(f, Sum):
        groups: dict[Hidden, list[tuple[Node, Rational]]] = {}
        for term in f.terms:
            groups.setdefault(ancestry(term[0].variables, hidden), []).append(term)
        parts = [(*_normalised(terms), over) for over, terms in groups.items()]
        if parts[0][1] is not f:
            means = [(average_out(part, over, lenient), scale) for scale, part, over in parts]
            return combine(means, f.constant)
    if isinstance(f, Product) and len(factors := _independent(f, hidden)) > 1:
        return product(average_out(part, over, lenient) for over, part in factors.items())
    return _eliminate(f, hidden, lenient)


def _unit_by_unit(f: Node, hidden: Hidden, lenient: bool) -> Node | None:
    """The mean of a function of several units, or None once the ordinary rules are enough.

    Each integral that is left runs over one copy and holds one term, so that it is a function of
    as little of the other units as can be.
    """
    units, averaged = units_of(f), {variable.unit for variable in hidden}
    unit = min(averaged, key=lambda k: (len(_partners(f, k)), -k))
    first = frozenset([variable for variable in hidden if variable.unit == unit])
    if first != hidden:
        return average_out(average_out(f, first, lenient), hidden - first, lenient)
    whole = all(v in hidden for v in ancestry(f.variables) if v.unit == unit)
    if whole and (units == {unit} or unit == 0):
        # E[Y′] is E[Y]; and unit 0 is kept for the argument of a function.
        other = 0 if unit else last_unit(f) + 1
        exchanged = frozenset().union(*[swapped(v, unit, other).variables for v in hidden])
        return average_out(swapped(f, unit, other), exchanged, lenient)
    if units == {unit}:
        return None
    joint = [node for node in walk(f) if len(units_of(node)) > 1]
    if forms := {node: form for node in joint if (form := by_signs(node) or _turned(node))}:
        return average_out(substitute(f, forms), hidden, lenient)
    if isinstance(f, Sum):
        return combine([(average_out(t, hidden, lenient), c) for t, c in f.terms], f.constant)
    for factor, power in f.factors if isinstance(f, Product) else ():
        if isinstance(factor, Sum) and power == 1 and units_of(factor) > {unit}:
            rest = f / factor
            terms = [(term * rest, scale) for term, scale in factor.terms]
            return average_out(combine([*terms, (rest, factor.constant)]), hidden, lenient)
    return None


def _turned(node: Node) -> Node | None:
    """|Y − Y′| for |Y′ − Y|, so that the two halves of a projection share one integral."""
    if isinstance(node, Call) and node.name == "abs" and isinstance(gap := node.args[0], Sum):
        random = [term for term in gap.terms if term[0].variables]
        _, scale = min(random, key=lambda term: sorted(units_of(term[0])))
        return call("abs", -gap) if scale < 0 else None
    return None


def _partners(f: Node, unit: int) -> frozenset[int]:
    """The units that share a function with `unit`, other than a sum or product."""
    joined = [units_of(node) for node in walk(f) if not isinstance(node, Sum | Product)]
    return frozenset([unit]).union(*[units for units in joined if unit in units])


def _independent(f: Product, hidden: Hidden) -> dict[Hidden, Node]:
    groups: dict[Hidden, Node] = {}
    for factor in f.factors:
        over = ancestry(factor[0].variables, hidden)
        joined = [key for key in groups if key & over or key == over]
        merged = multiply([factor, *[(groups.pop(key), 1) for key in joined]])
        groups[over.union(*joined)] = merged
    return groups


def _eliminate(f: Node, hidden: Hidden, lenient: bool) -> Node:
    """Take out one variable that has no hidden child, exactly if possible."""
    parents = frozenset().union(*[variable.parents for variable in hidden])
    # A continuous variable goes innermost, where its breakpoints can move with the others.
    leaves = in_order(hidden - parents)[::-1]
    if len(leaves) > 1:
        outer, held = outer_variables(f), _held_by_integrals(f, leaves)
        leaves.sort(key=lambda v: (v in outer, v.law.discrete, v in held))
    wide = tensor_size(hidden, 16) > _WIDE
    expandable = wide and not any(map(_is_tangled, walk(f)))
    for leaf in leaves:
        simple = not leaf.parents and not leaf.law.discrete and not isinstance(leaf.law, TwoMoments)
        if expandable or not simple:
            inner = exact.by_moments(f, leaf) or exact.by_tails(f, leaf)
            if inner is not None:
                return average_out(inner, hidden - {leaf}, lenient)
    for leaf in leaves if expandable else ():
        if (terms := exact.separated(f, leaf)) is not None:
            single = frozenset([leaf])
            inner = total(rest * average_out(part, single, lenient) for part, rest in terms.items())
            return average_out(inner, hidden - single, lenient)
    leaf = leaves[0]
    if len(hidden) == 1:
        leaf.full_law()
        return exact.across_surfaces(f, leaf, lenient)
    if scattered := ancestry(scattered_variables(f), hidden):
        if hidden == scattered:
            return Integral.of(f, in_order(hidden), lenient=lenient)
        leaf, wide = next(v for v in leaves if v not in scattered), False
    few_discrete = sum(variable.law.discrete for variable in hidden) <= 4
    if wide and few_discrete and leaves[-1].law.discrete and leaves[-1].parents:
        leaf = leaves[-1]
    elif wide and not exact.surfaces(f):
        for variable in hidden:
            variable.full_law()
        return Integral.of(f, in_order(hidden), lenient=lenient)
    elif wide:
        leaf = next((v for v in leaves if any(v in g.free for g in exact.surfaces(f))), leaf)
    return average_out(average_out(f, frozenset([leaf]), lenient), hidden - {leaf}, lenient)


def _held_by_integrals(f: Node, leaves: list[Variable]) -> Hidden:
    """Were their nodes to move with another variable, those integrals would gain a dimension."""
    continuous = frozenset(leaf for leaf in leaves if not leaf.law.discrete)
    inner = [n.variables for n in walk(f) if isinstance(n, Integral)] if len(continuous) > 1 else []
    return continuous & frozenset().union(*inner)


def _is_tangled(f: Node) -> bool:
    """A product of sums that share so many variables that its expansion would never end."""
    sums = [arg.variables for arg in f.args if isinstance(arg, Sum) and isinstance(f, Product)]
    shared = sum(map(len, sums)) - len(frozenset().union(*sums))
    return len(sums) > _MAX_SUMS and shared > 3 * _MAX_SUMS


def tensor_size(variables: Sequence[Variable] | Hidden, order: int) -> int:
    """The points of a product rule with `order` points for each variable that has no levels."""
    return prod(1 if v.is_frame else len(v.law.levels) or order for v in variables)
