"""Definite integrals of powers, logarithms and exponentials, by rule."""

from dataclasses import replace

import sympy as sp

from boundcalc._symbolic import notation as n
from boundcalc._symbolic.integration.regime import Regime
from boundcalc._symbolic.integration.terms import ElementaryTerm, monomial, polynomial, separated
from boundcalc._symbolic.limit import Deadline, NoFormulaError
from boundcalc._symbolic.notation import ZERO, Expr

_LAST_RESORT = 1.5  # seconds, for all of one study's integrals together
_READABLE = (sp.exp, sp.log, sp.sin, sp.cos, sp.atan, sp.asin, sp.asinh, sp.erf, sp.sinh, sp.cosh)
Limits = tuple[Expr, Expr]


def normal_moment(order: int, mean: Expr, sd: Expr, limits: Limits) -> Expr:
    """E[x^order; low < x < high] under a normal law, by Stein's recurrence."""
    low, high = [end if end.is_infinite else (end - mean) / sd for end in limits]
    moments = [ZERO, n.Phi(high) - n.Phi(low)]
    for k in range(order):
        edges = [
            ZERO if z.is_infinite else end**k * sp.exp(-(z**2) / 2) / sp.sqrt(2 * sp.pi)
            for end, z in zip(limits, (low, high), strict=True)
        ]
        moments.append(mean * moments[-1] + k * sd**2 * moments[-2] + sd * (edges[0] - edges[1]))
    return moments[-1]


def gamma(x: Expr) -> Expr:
    """Γ(k + 2) as k (k + 1) Γ(k), so that it cancels; but not where k is still to go to 0."""
    return sp.gamma(x) if x.has(sp.Dummy) else sp.expand_func(sp.gamma(x))


def gamma_mass(shape: Expr, rate: Expr, limits: Limits) -> Expr:
    """The integral of u^(shape − 1) e^(−u) between rate × each limit."""
    low, high = [
        ZERO if end.is_infinite else gamma(shape) if end == 0 else sp.uppergamma(shape, rate * end)
        for end in limits
    ]
    return low - high


class Primitives:
    """Integrals over an interval, of sums of monomials and of what reduces to them."""

    def __init__(self, regime: Regime) -> None:
        self.regime, self._last_resort = regime, Deadline(_LAST_RESORT)

    def integral(self, f: Expr, x: sp.Symbol, limits: Limits) -> Expr:
        """∫ f dx between the limits, term by term."""
        return sp.Add(*[c * self._term(term, x, limits) for term, c in separated(f, x).items()])

    def _term(self, term: Expr, x: sp.Symbol, limits: Limits) -> Expr:
        k = monomial(term, x)
        if k.rest == 1 and k.linear == k.quadratic == 0:
            return self._power(k, limits)
        if k.rest == 1 and not k.logs and k.quadratic == 0:
            return self._exponential(k, limits)
        if k.rest == 1 and not k.logs and k.whole:
            self.regime.require(-k.quadratic)
            variance = -1 / (2 * k.quadratic)
            scale = sp.sqrt(2 * sp.pi * variance) * sp.exp(k.linear**2 * variance / 2)
            return scale * normal_moment(
                int(k.power), k.linear * variance, sp.sqrt(variance), limits
            )
        if (
            not k.logs
            and k.quadratic == 0
            and (integral := self._shifted(k, x, limits)) is not None
        ):
            return integral
        if (integral := self._in_exponential(k, x, limits)) is not None:
            return integral
        return self._by_sympy(term, x, limits)

    def _power(self, k: ElementaryTerm, limits: Limits) -> Expr:
        """∫ x^a log(x)^k dx, by parts."""
        low, high = limits
        if k.power == -1:
            if any(end == 0 or end.is_infinite for end in limits):
                raise NoFormulaError("an integral diverges")
            if not k.logs:
                return sp.log(high / low)
            return (sp.log(high) ** (k.logs + 1) - sp.log(low) ** (k.logs + 1)) / (k.logs + 1)
        rise = k.power + 1

        def at(end: Expr) -> Expr:
            if end == 0 or end.is_infinite:
                self.regime.require(rise if end == 0 else -rise)
                return ZERO
            return end**rise * (sp.log(end) ** k.logs if k.logs else 1)

        lower = k.logs * self._power(replace(k, logs=k.logs - 1), limits) if k.logs else ZERO
        return (at(high) - at(low) - lower) / rise

    def _exponential(self, k: ElementaryTerm, limits: Limits) -> Expr:
        """∫ x^a exp(b x) dx."""
        (low, high), b, power = limits, k.linear, k.power
        for end in limits:
            if end.is_infinite:
                self.regime.require(-b * sp.sign(end))
        if not power.is_Integer:
            self.regime.require(-b)
            if low == 0:
                self.regime.require(power + 1)
            return gamma_mass(power + 1, -b, limits) / (-b) ** (power + 1)
        if power < 0:
            if 0 in limits:
                raise NoFormulaError("an integral diverges")
            if power == -1:
                a, z = [ZERO if end.is_infinite else sp.Ei(b * end) for end in limits]
                return z - a
            a, z = [ZERO if e.is_infinite else e ** (power + 1) * sp.exp(b * e) for e in limits]
            return (z - a - b * self._exponential(replace(k, power=power + 1), limits)) / (
                power + 1
            )

        def factor(end: Expr) -> Expr:
            steps = range(int(power) + 1)
            return sp.Add(
                *[sp.ff(power, j) * end ** (power - j) * (-1) ** j / b ** (j + 1) for j in steps]
            )

        if not high.is_infinite and low == -high:
            a, z = factor(low), factor(high)
            return (z - a) * sp.cosh(b * high) + (z + a) * sp.sinh(b * high)
        a, z = [ZERO if end.is_infinite else factor(end) * sp.exp(b * end) for end in limits]
        return z - a

    def _shifted(self, k: ElementaryTerm, x: sp.Symbol, limits: Limits) -> Expr | None:
        """A power of a line becomes a power of the variable. Partial fractions lead there."""
        base, power = k.rest.as_base_exp()
        line = None if power.has(x) else polynomial(base, x, 1)
        if line and k.whole:
            (intercept, slope), u = line, sp.Dummy(real=True)
            if any(end.is_infinite for end in limits):
                sign = self.regime.sign(slope)
                low, high = [e * sign if e.is_infinite else intercept + slope * e for e in limits]
                if not sign:
                    return None
            else:
                low, high = [intercept + slope * end for end in limits]
            back = (u - intercept) / slope
            f = back**k.power * u**power * sp.exp(k.linear * back) / slope
            return self.integral(f, u, (low, high))
        ratio = x**k.power * k.rest
        if k.power.is_Integer and ratio.is_rational_function(x) and not ratio.has(n.Atomic):
            try:
                parts = sp.apart(ratio, x)
            except (sp.PolynomialError, NotImplementedError):
                return None
            if parts.is_Add and ratio not in separated(parts, x):
                return self.integral(parts * sp.exp(k.linear * x), x, limits)
        return None

    def _in_exponential(self, k: ElementaryTerm, x: sp.Symbol, limits: Limits) -> Expr | None:
        """A ratio of polynomials in u = exp(b x), as draws with replacement make of 1/π."""
        inner = [e for e in k.rest.atoms(sp.exp) if e.has(x)]
        line = polynomial(inner[0].args[0], x, 1) if len(inner) == 1 else None
        if not line or k.power != 0 or k.logs or k.quadratic != 0:
            return None
        (intercept, b), u = line, sp.Dummy(positive=True)
        f = u ** (k.linear / b - 1) * k.rest.xreplace({inner[0]: sp.exp(intercept) * u})
        if f.has(x) or not f.is_rational_function(u) or any(end.is_infinite for end in limits):
            return None
        low, high = [sp.exp(b * end) for end in limits]
        return self.integral(f, u, (low, high)) / b

    def _by_sympy(self, term: Expr, x: sp.Symbol, limits: Limits) -> Expr:
        """SymPy's integral, if it comes in time and in familiar functions."""
        is_not_elementary = term.has(n.Phi, n.Expit) and (term.has(sp.exp) or term.is_Mul)
        if is_not_elementary or term.has(n.Atomic, n.Indicator, n.Where):
            raise NoFormulaError("no rule gives an integral")

        def attempt() -> Expr:
            try:
                return sp.integrate(n.plain(term), (x, *limits), conds="none")
            except Exception:  # SymPy's integrator fails in many ways, and all mean the same here
                return sp.nan

        integral = self._last_resort.run(attempt)
        strange = [f for f in integral.atoms(sp.Function) if not isinstance(f, _READABLE)]
        if strange or integral.has(sp.Integral, sp.RootSum, sp.I, sp.nan, sp.oo, -sp.oo, sp.zoo):
            raise NoFormulaError("no rule gives an integral")
        return integral.replace(sp.log, self._real_logarithm)

    def _real_logarithm(self, g: Expr) -> Expr:
        """SymPy leaves logarithms of negative numbers, whose imaginary parts cancel."""
        negative = self.regime.is_constant(g) and self.regime.guess(g) < 0
        return sp.log(self.regime.sign(g) * g if negative else g)
