"""An expression as a sum of simple functions of one variable, each with its coefficient."""

from dataclasses import dataclass

import sympy as sp

from boundcalc._symbolic import notation as n
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import ONE, ZERO, Expr

# A product is multiplied out only this far; more would never give a readable formula.
_MAX_TERMS = 2000
_MAX_POWER = 64  # a higher power is too long to multiply out
Terms = dict[Expr, Expr]


def exponential(x: Expr) -> Expr:
    """exp(x), with each c × log(a) in x as the power of a that it is."""
    powers, rest = [], []
    for term in sp.Add.make_args(x):
        logs = [factor for factor in sp.Mul.make_args(term) if isinstance(factor, sp.log)]
        if len(logs) == 1:
            powers.append(logs[0].args[0] ** (term / logs[0]))
        else:
            rest.append(term)
    return sp.Mul(*powers) * sp.exp(sp.Add(*rest))


def separated(f: Expr, *xs: sp.Symbol) -> Terms:
    """f as a sum of simple functions of xs, each with its coefficient.

    Coefficients are left as they are, since to expand them too would cost far more.
    """
    if not f.has(*xs):
        return {ONE: f}
    if f.is_Add:
        scales: dict[Expr, list[Expr]] = {}
        for arg in f.args:
            for term, scale in separated(arg, *xs).items():
                scales.setdefault(term, []).append(scale)
        return _summed(scales)
    if f.is_Mul:
        return _product([separated(arg, *xs) for arg in f.args], xs)
    if isinstance(f, sp.sinh | sp.cosh):
        return separated(f.rewrite(sp.exp, deep=False), *xs)
    if isinstance(f, sp.exp):
        exponent = separated(f.args[0], *xs)
        scale = exponential(exponent.pop(ONE, ZERO))
        return {exponential(sp.Add(*[t * c for t, c in exponent.items()])): scale}
    if f.is_Pow and not f.base.has(*xs):
        exponent = separated(f.exp, *xs)
        scale = f.base ** exponent.pop(ONE, ZERO)
        return {f.base ** sp.Add(*[t * c for t, c in exponent.items()]): scale}
    return _power(f, xs) if f.is_Pow and not f.exp.has(*xs) else {f: ONE}


def _power(f: Expr, xs: tuple[sp.Symbol, ...]) -> Terms:
    base, power = f.args
    inner = separated(base, *xs)
    if len(inner) == 1:
        ((term, scale),) = inner.items()
        if isinstance(term, sp.exp):
            return {sp.exp(term.args[0] * power): scale**power}
        if power.is_Integer or scale.is_positive:
            return {term**power: scale**power}
    if power.is_Integer and 0 < power <= _MAX_POWER:
        return _product([inner] * int(power), xs)
    if power.is_Integer and inner:
        # One way to write each denominator, so that multiples of it cancel.
        lead = inner[min(inner, key=sp.default_sort_key)]
        if lead.is_Rational:
            return {sp.Add(*[t * c / lead for t, c in inner.items()]) ** power: lead**power}
    return {f: ONE}


def _product(factors: list[Terms], xs: tuple[sp.Symbol, ...]) -> Terms:
    result: Terms = {ONE: ONE}
    for factor in factors:
        scales: dict[Expr, list[Expr]] = {}
        for a, scale_a in result.items():
            for b, scale_b in factor.items():
                scale, term = (a * b).as_independent(*xs, as_Add=False)
                scales.setdefault(term, []).append(scale * scale_a * scale_b)
        result = _summed(scales)
    return result


def _summed(scales_by_term: dict[Expr, list[Expr]]) -> Terms:
    if len(scales_by_term) > _MAX_TERMS:
        raise NoFormulaError("the formula has too many terms")
    sums = {term: sp.Add(*scales) for term, scales in scales_by_term.items()}
    return {term: scale for term, scale in sums.items() if scale != 0}


def polynomial(f: Expr, x: sp.Symbol, degree: int) -> list[Expr] | None:
    """The coefficients from the constant up, or None if f is no polynomial of that degree."""
    terms = separated(f, x)
    coefficients = [terms.pop(x**k, ZERO) for k in range(degree + 1)]
    return None if terms else coefficients


@dataclass(frozen=True)
class ElementaryTerm:
    """x^power × log(x)^logs × exp(linear × x + quadratic × x²) × rest."""

    power: Expr = ZERO
    logs: int = 0
    linear: Expr = ZERO
    quadratic: Expr = ZERO
    rest: Expr = ONE

    @property
    def whole(self) -> bool:
        return bool(self.power.is_Integer and self.power >= 0)


def monomial(term: Expr, x: sp.Symbol) -> ElementaryTerm:
    """A product, sorted into the factors of a `ElementaryTerm`."""
    power, logs, exponent, rest = ZERO, 0, ZERO, ONE
    for factor in sp.Mul.make_args(term):
        base, degree = factor.as_base_exp()
        if base == x and not degree.has(x):
            power += degree
        elif base == sp.log(x) and degree.is_Integer and degree > 0:
            logs += int(degree)
        elif not base.has(x) and (parts := polynomial(degree, x, 2)) and parts[0] == 0:
            exponent += degree * sp.log(base)
        else:
            rest *= factor
    _, linear, quadratic = polynomial(exponent, x, 2) or [ZERO] * 3
    return ElementaryTerm(power, logs, linear, quadratic, rest)


def solutions(f: Expr, x: sp.Symbol, value: Expr = ZERO) -> list[Expr] | None:
    """The real solutions of f = value, by undoing one operation at a time. Some may be false."""
    if f == x:
        return [value]
    terms = separated(f, x)
    value -= terms.pop(ONE, ZERO)
    if len(terms) != 1:
        if (quadratic := polynomial(sp.Add(*[t * c for t, c in terms.items()]), x, 2)) is None:
            return None
        _, b, a = quadratic
        return (
            [(-b + sign * sp.sqrt(b**2 + 4 * a * value)) / (2 * a) for sign in (-1, 1)]
            if terms
            else []
        )
    ((term, scale),) = terms.items()
    value /= scale
    if term == x:
        return [value]
    if term.is_Pow and not term.exp.has(x):
        inner, root = term.base, value ** (1 / term.exp)
        values = [-root, root] if term.exp.is_even else [root]
        if term.exp.is_odd and term.exp != -1:
            values = [sp.real_root(value, term.exp)] if value.is_number else [root]
    elif term.func in _INVERSES:
        inner, values = term.args[0], [_INVERSES[term.func](value)]
    else:
        return None
    branches = [solutions(inner, x, branch) for branch in values]
    return None if None in branches else [root for branch in branches for root in branch or ()]


_INVERSES = {
    sp.exp: sp.log,
    sp.log: sp.exp,
    n.Phi: n.Probit,
    n.Probit: n.Phi,
    n.Expit: lambda p: sp.log(p / (1 - p)),
}
