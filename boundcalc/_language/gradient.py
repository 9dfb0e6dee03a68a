"""The pathwise derivative of a functional, by the chain rule through its operators.

The rule runs from the outside in. Each operator is reached with a weight w, such that a small
change δ in the operator changes the functional by E[w δ]. Along a score s:

    operator              what it adds to the influence function
    m = E[a | V]          w̄ (a − m), where w̄ = E[w | V]; then a is entered with the weight w̄
    q = Quantile[a, p]    −w̄ (1(a ≤ q) − p) ÷ (the density of a at q)
    f = Density[Y | V]    w̄ f − E[w̄ f | V], where w̄ = E[w | Y, V]
    at(g, A = τ)          nothing; g is entered with w̄ moved by τ, times a ratio of densities
    diff(g, A)            nothing; g is entered with −∂w̄/∂A − w̄ ∂log f(A | V)/∂A, by parts

With independent copies the score of the units together is the sum of their scores. So a term
t(L, L′) becomes E[t(l, L′)] + E[t(L′, l)], which is Hájek's projection.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative, solve
from boundcalc._language.copies import swapped, units_of
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Node,
    Number,
    Product,
    Sum,
    Unknown,
    call,
    substitute,
    total,
)
from boundcalc._language.operators import (
    Density,
    Mean,
    Operator,
    Quantile,
    in_fixed_order,
    is_estimated,
    outermost,
    outside_operators,
)
from boundcalc._language.pointwise import (
    AtValue,
    Slope,
    at_value,
    is_continuous,
    placeholders_for,
    slope,
    spikes_in,
)


@dataclass(frozen=True)
class GradientTerm:
    """What one operator adds to an influence function: `weight` × `residual`."""

    operator: Operator
    weight: Node
    residual: Node


@dataclass(frozen=True)
class Visit:
    """An operator or the whole functional, with the weight that the chain rule reached it with."""

    node: Node
    weight: Node


@dataclass(frozen=True)
class Gradient:
    """Along a score s, with unknowns θ moving at the rate θ′, the functional moves at
    E[influence × s | given] + Σ slopes[θ] × θ′.

    `terms` sum to `influence`. `visits` lists what was differentiated, for the checks that the
    derivative exists at a given population.
    """

    influence: Node
    slopes: dict[Unknown, Node]
    terms: tuple[GradientTerm, ...] = ()
    visits: tuple[Visit, ...] = ()


def gradient(functional: Node, given: Sequence[Node] = ()) -> Gradient:
    """Every operator in `functional` must be conditional on at least `given`."""
    rule = _ChainRule()
    rule.enter(functional, ONE)
    slopes = {leaf: Mean.of(total(terms), given) for leaf, terms in rule.direct.items()}
    influence = total(term.weight * term.residual for term in rule.terms)
    return Gradient(influence, slopes, tuple(rule.terms), tuple(rule.visits))


class _ChainRule:
    """Collects the terms of a gradient, by reverse-mode differentiation through the operators."""

    def __init__(self) -> None:
        self.terms: list[GradientTerm] = []
        self.direct: dict[Unknown, list[Node]] = {}
        self.visits: list[Visit] = []

    def enter(self, f: Node, weight: Node) -> None:
        """Account for the change in E[weight × f] that comes from f itself."""
        self.visits.append(Visit(f, weight))
        for leaf in outside_operators(f):
            if isinstance(leaf, Unknown):
                self.direct.setdefault(leaf, []).append(weight * derivative(f, leaf))
        for inner in outermost(f):
            reaching = weight * _without_vanishing_spikes(derivative(f, inner))
            if reaching is ZERO:
                continue
            if isinstance(inner, AtValue):
                self._at_value(inner, reaching)
            elif isinstance(inner, Slope):
                self._slope(inner, reaching)
            elif isinstance(inner, Density):
                self._density(inner, Mean.of(reaching, inner.given))
            elif isinstance(inner, Quantile):
                self._quantile(inner, Mean.of(reaching, inner.given))
            else:
                share = Mean.of(reaching, inner.given)
                self._add(inner, share, inner.operand - inner)
                self.enter(inner.operand, share)

    def _add(self, operator: Operator, weight: Node, residual: Node) -> None:
        if units_of(weight, residual) - {0}:
            if weight.variables:
                weight, residual = ONE, weight * residual
            residual = _projected(residual)
        self.terms.append(GradientTerm(operator, weight, residual))

    def _quantile(self, quantile: Quantile, weight: Node) -> None:
        excess = call("le", quantile.operand, quantile) - quantile.level
        spike = quantile.event * call("dirac", quantile - quantile.operand)
        density = Mean.of(spike, quantile.given)
        self._add(quantile, weight, -quantile.event * excess / density)
        self.enter(quantile.operand, weight / density * spike)
        self.enter(quantile.level, weight / density * quantile.event)
        self.enter(quantile.event, -weight / density * excess)

    def _density(self, density: Density, weight: Node) -> None:
        if any(map(is_estimated, density.given)):
            raise NoAnswerError(
                "the density of an expression that holds an expectation or an unknown is out of"
                " reach. Take the density of a variable, and move it with at(…)."
            )
        change = weight * density
        self._add(density, ONE, change - Mean.of(change, density.conditions))

    def _slope(self, node: Slope, weight: Node) -> None:
        """E[w ∂δ/∂A] = −E[δ ∂(w̄ f)/∂A ÷ f], if w̄ f is continuous in A and 0 at the edges."""
        if not is_estimated(node.operand):
            return
        variable, density = node.variable, density_of(node.variable, node.operand)
        share = _given(weight, node.variables)
        self.enter(
            node.operand, -slope(share, variable) - share * slope(density, variable) / density
        )

    def _at_value(self, node: AtValue, weight: Node) -> None:
        """E[w δ(τ, V)] = E[δ(A, V) r(A, W)], by the change of variable from B to A = τ(B, W).

        r(a, W) = w̄(b, W) f(b | W) |∂b/∂a| ÷ f(a | W), where b solves τ(b, W) = a.
        """
        function, variable, value = node.args
        if is_estimated(value):
            if not is_continuous(variable):
                raise NoAnswerError("at(…) sets a discrete variable to a value that is estimated.")
            self.enter(value, weight * at_value(slope(function, variable), variable, value))
        if not is_estimated(function):
            return
        source, origin = _origin(node)
        others = in_fixed_order((function.variables | value.variables) - {variable, source})
        mass = _given(weight, frozenset([source, *others])) * Density.of(source, others)
        stretch = call("abs", slope(origin, variable)) if is_continuous(variable) else ONE
        self.enter(
            function, at_value(mass, source, origin) * stretch / Density.of(variable, others)
        )


def _without_vanishing_spikes(rate: Node) -> Node:
    """g δ(g) = 0: where(a > b, a, b) has a kink, like max(a, b), and no jump."""
    vanishing = [s for s in spikes_in(rate) if _is_multiple(derivative(rate, s), s.args[0])]
    return substitute(rate, dict.fromkeys(vanishing, ZERO))


def _is_multiple(f: Node, g: Node) -> bool:
    if isinstance(f, Product):
        return f is g or any(_is_multiple(base, g) for base, power in f.factors if power > 0)
    first, scale = next(g.terms) if isinstance(g, Sum) else (g, 1)
    terms = dict(f.terms) if isinstance(f, Sum) else {f: 1}
    if first in terms and f * scale is g * terms[first]:
        return True
    return isinstance(f, Sum) and not f.constant and all(_is_multiple(t, g) for t in f.args)


def density_of(variable: Node, function: Node) -> Node:
    """The density of one argument of `function`, given the others."""
    return Density.of(variable, in_fixed_order(function.variables - {variable}))


def _given(f: Node, variables: frozenset[Node]) -> Node:
    return f if f.variables <= variables else Mean.of(f, in_fixed_order(variables))


def _projected(term: Node) -> Node:
    """Σₖ E[term | unit k], with unit k made unit 0."""
    parts = []
    spellings: dict[Node, Node] = {}  # so that a symmetric kernel is integrated once
    for unit in sorted(units_of(term)):
        exchanged = swapped(term, 0, unit)
        exchanged = spellings.setdefault(_with_fixed_signs(exchanged), exchanged)
        parts.append(_given(exchanged, frozenset(v for v in exchanged.variables if not v.unit)))
    return total(parts)


def _with_fixed_signs(f: Node) -> Node:
    """f in a form that is the same for (a − b)(c − d) as for (b − a)(d − c)."""
    parts = outside_operators(f)
    sums = [
        (node, base, power)
        for node in parts
        if isinstance(node, Product)
        for base, power in node.factors
        if isinstance(base, Sum) and power.denominator == 1 and next(base.terms)[1] < 0
    ]
    flipped: dict[Node, Node] = {operator: operator for operator in outermost(f)}
    for node, base, power in sums:
        flipped[node] = flipped.get(node, node) / base**power * (-base) ** power * (-ONE) ** power
    return substitute(f, flipped)


def _origin(node: AtValue) -> tuple[Node, Node]:
    """The variable B that spreads the new value of A, and B as a function of that value."""
    function, variable, value = node.args
    name = getattr(variable, "name", "the variable")
    if not is_continuous(variable):
        step = value - variable
        if not isinstance(step, Number) or step.value.denominator != 1:
            raise NoAnswerError(
                f"at(…) can set the count {name} to a fixed value, or shift it by a whole number."
            )
        return variable, variable - step
    placeholders = placeholders_for(value)
    back = {placeholder: operator for operator, placeholder in placeholders.items()}
    hidden = frozenset().union(*[operator.variables for operator in placeholders])
    free = [variable] if variable in value.variables else value.variables - function.variables
    sources = [source for source in in_fixed_order(free) if is_continuous(source)]
    if not sources:
        raise NoAnswerError(
            f"it needs a regression function or a density at one point of the continuous variable"
            f" {name}. With no model for it, that is not pathwise differentiable: no estimator has"
            f" the rate root-N, and there is no bound. Average over an interval of {name}, shift"
            f" it, as in {name} = {name} + 1, or write the target in the parameters of a [model]."
        )
    for source in sources:
        point = Unknown.of("`point`")
        origins = solve(substitute(value, placeholders), source, point)
        if source not in hidden and origins and len(origins) == 1:
            return source, substitute(origins[0], {**back, point: variable})
    raise NoAnswerError(
        f"at(…) must move {name} by a formula that can be inverted, piece by piece, such as"
        f" {name} + 1, 2*{name} or where({name} < 5, {name} + 1, {name})."
    )
