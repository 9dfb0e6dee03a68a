"""Equal forms of exp(x)/(1 + exp(x)), log(1 + exp(x)) and their kin, which do not overflow.

As written, they are ∞/∞ or log ∞ from x = 710 on, though their values are modest.
"""

from __future__ import annotations

from collections.abc import Mapping

from boundcalc._language.functions import exp, log
from boundcalc._language.graph import (
    ONE,
    Call,
    Node,
    Number,
    Parameter,
    Product,
    Rational,
    Sum,
    call,
    combine,
    multiply,
    total,
)


def stable_quotient(node: Node) -> Node:
    """A product with each exponential divided into the sum below it that grows as fast."""
    if isinstance(node, Sum) and len(node.args) == 1 and not node.constant:
        return node.data[1][0] * stable_quotient(node.args[0])
    if not isinstance(node, Product):
        return node
    factors = dict(node.factors)
    for above in [base for base, power in factors.items() if power >= 1]:
        for below in [base for base in factors if base is not above]:
            if (quotient := _divided(above, below, factors[below])) is not None:
                return quotient * stable_quotient(node / above / below ** _sign(factors[below]))
    if any(power > 0 and _exponent(base) for base, power in factors.items()):
        return node  # ∞ × 0 would count as 0, where ∞/∞ is at least seen to be wrong
    return multiply(
        (logistic, -power) if power < 0 and (logistic := _logistic(base)) else (base, power)
        for base, power in factors.items()
    )


def stable_log(argument: Node, parameters: Mapping[str, float]) -> Node:
    """log(argument), with an exponential taken out. `parameters` gives the signs of factors."""
    if isinstance(argument, Call) and argument.name == "expit":
        return call("log_expit", *argument.args)
    terms = [(*_split(term), scale) for term, scale in _terms(argument)]
    grows = len(terms) > 1 and any(exponent.variables for exponent, *_ in terms)
    if not grows or not all(_is_positive(factor, parameters) for _, factor, _ in terms):
        return log(argument)
    known = [(exponent + log(factor), scale) for exponent, factor, scale in terms]
    positive = [exponent + log(scale) for exponent, scale in known if scale > 0]
    negative = [exponent + log(-scale) for exponent, scale in known if scale < 0]
    if not positive or (negative and not any(part.variables for part in positive)):
        return log(argument)
    result = positive[0]
    for other in positive[1:]:  # log(eᵃ + eᵇ) = a + log(1 + eᵇ⁻ᵃ)
        result -= call("log_expit", result - other)
    return result + log(1 - total(exp(other - result) for other in negative))


def _is_positive(constant: Node, parameters: Mapping[str, float]) -> bool:
    if isinstance(constant, Product):
        return all(_is_positive(base, parameters) for base in constant.args)
    if isinstance(constant, Parameter):
        return parameters.get(constant.name, 0) > 0
    return constant is ONE or (isinstance(constant, Call) and constant.name == "exp")


def _sign(power: Rational) -> int:
    return 1 if power > 0 else -1


def _terms(node: Node) -> list[tuple[Node, Rational]]:
    if not isinstance(node, Sum):
        return [(node, 1)]
    return [(ONE, node.constant)] * bool(node.constant) + list(node.terms)


def _exponent(node: Node) -> Node | None:
    """u, if `node` is exp(u) or a number to a power, and differs from unit to unit."""
    if not isinstance(node, Call) or not node.variables:
        return None
    if node.name == "pow" and isinstance(base := node.args[0], Number) and base.value > 0:
        return node.args[1] * log(base)
    return node.args[0] if node.name == "exp" else None


def _split(term: Node) -> tuple[Node, Node]:
    """u and the rest, where `term` is exp(u) × the rest."""
    factors = term.factors if isinstance(term, Product) else [(term, 1)]
    pairs = [(_exponent(base), base, power) for base, power in factors]
    exponent = combine((u, power) for u, _, power in pairs if u)
    return exponent, multiply((base, power) for u, base, power in pairs if not u)


def _logistic(denominator: Node) -> Node | None:
    """1/(c + a exp(u)) as a multiple of expit, for positive numbers c and a."""
    if not isinstance(denominator, Sum) or len(denominator.args) != 1:
        return None
    ((term, scale),), constant = denominator.terms, denominator.constant
    if not (exponent := _exponent(term)) or scale <= 0 or constant <= 0:
        return None
    return call("expit", -exponent - log(ONE * scale / constant)) / constant


def _divided(above: Node, below: Node, power: Rational) -> Node | None:
    """`above` ÷ `below` (× `below` if that is an expit), if both grow by one exponential."""
    if isinstance(below, Call) and below.name == "expit" and power >= 1:
        below = 1 + exp(-below.args[0])
    elif not isinstance(below, Sum) or power > -1:
        return None
    lower = [(*_split(term), scale) for term, scale in _terms(below)]

    def is_matched(exponent: Node) -> bool:
        return bool(exponent.variables) and any(not (u - exponent).variables for u, *_ in lower)

    upper = [(*_split(term), scale) for term, scale in _terms(above)]
    if not any(is_matched(exponent) for exponent, *_ in upper):
        return None
    parts = []
    for exponent, factor, scale in upper:
        shifted = combine((exp(u - exponent) * rest, c) for u, rest, c in lower)
        parts.append((factor * (_logistic(shifted) or 1 / shifted), scale))
    return combine(parts)
