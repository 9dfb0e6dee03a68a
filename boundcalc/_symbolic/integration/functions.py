"""The functions of the expression graph, in SymPy."""

from collections.abc import Callable

import sympy as sp

from boundcalc._symbolic import notation as n
from boundcalc._symbolic.integration.terms import exponential
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import Expr

# Python cannot be interrupted inside one operation on whole numbers, so none may grow huge.
_MAX_EXPONENT = 200


def _small(x: Expr) -> Expr:
    if x.is_Number and abs(x) > _MAX_EXPONENT:
        raise NoFormulaError("its exact numbers are too long to write")
    return x


def power(base: Expr, exponent: Expr) -> Expr:
    return base ** _small(exponent)


def _exp(x: Expr) -> Expr:
    for term in sp.Add.make_args(x):
        if term.has(sp.log):
            _small(term.as_coeff_Mul()[0])
    return exponential(x)


def _log_gamma(x: Expr) -> Expr:
    return sp.log(sp.gamma(_small(x)))


def _upper(shape: Expr, x: Expr) -> Expr:
    return sp.uppergamma(_small(shape), x) / sp.gamma(shape)


def _beta_below(a: Expr, b: Expr, x: Expr) -> Expr:
    if not (a.is_Integer and b.is_Integer):
        raise NoFormulaError("the incomplete beta function has no closed form")
    last = _small(a + b - 1)
    return sp.Add(
        *[sp.binomial(last, k) * x**k * (1 - x) ** (last - k) for k in range(a, last + 1)]
    )


FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(sp, name) for name in ("log", "sin", "cos", "tanh", "asinh", "floor")},
    "PI": lambda: sp.pi,
    "inf": lambda: sp.oo,
    "exp": _exp,
    "expm1": lambda x: _exp(x) - 1,
    "log1p": lambda x: sp.log(1 + x),
    "pow": power,
    "expit": n.Expit,
    "log_expit": lambda x: sp.log(n.Expit(x)),
    "logit": lambda p: sp.log(p / (1 - p)),
    "Phi": n.Phi,
    "probit": n.Probit,
    "abs": sp.Abs,
    "min": n.Minimum,
    "max": n.Greatest,
    "lt": n.Less,
    "le": n.AtMost,
    "eq": n.Equal,
    "where": n.Where,
    "average": lambda a, b: a / b,
    "lgamma": _log_gamma,
    "digamma": lambda x: sp.digamma(_small(x)),
    "lbeta": lambda a, b: _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b),
    "gammainc": lambda shape, x: 1 - _upper(shape, x),
    "gammaincc": _upper,
    "betainc": _beta_below,
    "betaincc": lambda a, b, x: 1 - _beta_below(a, b, x),
}
