"""The functions that a `Call` can name: their values on arrays and their derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from boundcalc._language import large_gamma
from boundcalc._language.graph import HALF, ZERO, Call, Node, Operand, call
from boundcalc._language.inverses import CheckedInverse
from boundcalc._types import Array

PI = call("PI")
# Those of one argument that a study writes by the same name.
UNARY = ("exp", "log", "abs", "sin", "cos", "tanh", "expit", "logit", "Phi", "probit")
# Decimals are exact, so 0.1*3 equals 0.3: comparisons forgive a few roundings.
ROUNDING = 4 * np.finfo(float).eps
# A sum of squares this far below the one that it was reduced from is rounding error.
PIVOT_FLOOR = 1e-23


@dataclass(frozen=True)
class Function:
    """`partials` gives the derivative in each argument, or None where there is no formula."""

    values: Callable[..., Any]
    partials: Callable[..., Sequence[Node | None]] | None = None
    cost: int = 0  # operations for one value, where that is many


def exp(x: Operand) -> Node:
    return call("exp", x)


def log(x: Operand) -> Node:
    return call("log", x)


def less(a: Operand, b: Operand) -> Node:
    """1(a < b)."""
    return call("lt", a, b)


def where(condition: Node, a: Operand, b: Operand) -> Node:
    """a where the condition is not 0, and else b. The branch not taken may be undefined."""
    return call("where", condition, a, b)


def clip(x: Node, low: Operand, high: Operand) -> Node:
    """x, held between `low` and `high`."""
    return call("min", call("max", x, low), high)


def complement(p: Node) -> Node:
    """1 − p for a probability or a condition, in a form that does not cancel where p is near 1."""
    if isinstance(p, Call) and p.name in ("lt", "le"):
        return call("le" if p.name == "lt" else "lt", *reversed(p.args))
    if isinstance(p, Call) and p.name in ("expit", "Phi"):
        return call(p.name, -p.args[0])
    return 1 - p


def pivot(square: Node, original: Node) -> Node:
    """1/square, or 0 where `square` is all that rounding left of `original`."""
    if square is ZERO:
        return ZERO
    return 1 / square if square is original else call("pivot", square, original)


def _comparison(test: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    def values(a: Array, b: Array) -> Array:
        excess = b - a
        outcome = np.asarray(test(excess, ROUNDING * np.minimum(abs(a), abs(b))), dtype=float)
        return np.where(np.isnan(excess), np.nan, outcome) if np.isnan(np.sum(excess)) else outcome

    return values


def _where(condition: Array, a: Array, b: Array) -> Array:
    chosen = np.where(condition != 0, a, b)
    return np.where(np.isnan(condition), np.nan, chosen) if np.isnan(np.sum(condition)) else chosen


def _pick(position: Array, *choices: Array) -> Array:
    if all(np.ndim(choice) == 0 for choice in choices):
        index = np.where(np.isnan(position), len(choices), position).astype(np.intp)
        return np.array([*choices, np.nan])[index]
    return np.select([position == k for k in range(len(choices))], choices, np.nan)


def _from_either_tail(
    lower: Callable[..., Array], upper: Callable[..., Array], cost: int
) -> Function:
    """A quantile from (shapes, u, 1 − u), by whichever probability has kept its digits."""

    def values(*args: Array) -> Array:
        *shapes, u, s = np.broadcast_arrays(*args)
        low, result = u <= s, np.empty(u.shape)
        result[low] = lower(*[shape[low] for shape in shapes], u[low])
        result[~low] = upper(*[shape[~low] for shape in shapes], s[~low])
        return result

    return Function(values, cost=cost)


def _step_partials(a: Node, b: Node) -> list[Node]:
    return [-call("dirac", b - a), call("dirac", b - a)]


def _gamma_density(shape: Node, x: Node) -> Node:
    return exp((shape - 1) * log(x) - x - call("lgamma", shape))


def _beta_density(a: Node, b: Node, x: Node) -> Node:
    return exp((a - 1) * log(x) + (b - 1) * call("log1p", -x) - call("lbeta", a, b))


def _t_density(df: Node, x: Node) -> Node:
    return exp(-(df + 1) / 2 * call("log1p", x**2 / df) - call("lbeta", df / 2, HALF)) / df**HALF


def _t_distance(df: Array, p: Array) -> Array:
    return -special.stdtrit(df, p)


def _t_above(df: Array, x: Array) -> Array:
    return special.stdtr(df, -x)


_GAMMA_BELOW = CheckedInverse(large_gamma.from_below, large_gamma.below, rises=True)
_GAMMA_ABOVE = CheckedInverse(large_gamma.from_above, large_gamma.above, rises=False)
_BETA_BELOW = CheckedInverse(special.betaincinv, special.betainc, rises=True, highest=1.0)
_BETA_ABOVE = CheckedInverse(special.betainccinv, special.betaincc, rises=False, highest=1.0)
_T_ABOVE = CheckedInverse(_t_distance, _t_above, rises=False)

FUNCTIONS: dict[str, Function] = {
    "PI": Function(lambda: np.float64(np.pi)),
    "inf": Function(lambda: np.float64(np.inf)),
    "floor": Function(np.floor),
    "exp": Function(np.exp, lambda x: [exp(x)]),
    "expm1": Function(np.expm1, lambda x: [exp(x)]),
    "log": Function(np.log, lambda x: [1 / x]),
    "log1p": Function(np.log1p, lambda x: [1 / (1 + x)]),
    # log x from x and x − 1, by whichever has kept its digits.
    "log_beside_1": Function(lambda x, rest: np.where(abs(rest) < 0.5, np.log1p(rest), np.log(x))),
    "pow": Function(np.power, lambda a, b: [b * a ** (b - 1), a**b * log(a)]),
    "sin": Function(np.sin, lambda x: [call("cos", x)]),
    "cos": Function(np.cos, lambda x: [-call("sin", x)]),
    "asinh": Function(np.arcsinh, lambda x: [(1 + x**2) ** -HALF]),
    "tanh": Function(np.tanh, lambda x: [4 * call("expit", 2 * x) * call("expit", -2 * x)]),
    "expit": Function(special.expit, lambda x: [call("expit", x) * call("expit", -x)]),
    "log_expit": Function(special.log_expit, lambda x: [call("expit", -x)]),
    "logit": Function(special.logit, lambda p: [1 / (p * (1 - p))]),
    "Phi": Function(special.ndtr, lambda x: [exp(-(x**2) / 2) / (2 * PI) ** HALF]),
    "log_Phi": Function(special.log_ndtr),
    "probit": Function(
        special.ndtri, lambda p: [exp(call("probit", p) ** 2 / 2) * (2 * PI) ** HALF]
    ),
    "abs": Function(np.abs, lambda x: [2 * less(0, x) - 1]),
    "min": Function(np.minimum, lambda a, b: [less(a, b), call("le", b, a)]),
    "max": Function(np.maximum, lambda a, b: [call("le", b, a), less(a, b)]),
    "lt": Function(_comparison(lambda excess, slack: excess > slack), _step_partials),
    "le": Function(_comparison(lambda excess, slack: excess >= -slack), _step_partials),
    "eq": Function(_comparison(lambda excess, slack: abs(excess) <= slack), lambda *_: [ZERO] * 2),
    # `derivative` has its own rule for these two.
    "where": Function(_where),
    "pick": Function(_pick),
    # Integrated exactly over a continuous variable; on an atom, a step has no derivative.
    "dirac": Function(lambda x: np.where(x == 0, np.nan, 0.0)),
    "undefined": Function(lambda x: np.isnan(x).astype(float)),
    # A conditional mean by Bayes' rule. Where the density underflows, the point has no weight.
    "average": Function(
        lambda a, b: np.where(b <= 1e-290, 0.0, a / b),
        lambda a, b: [call("average", 1, b), -call("average", call("average", a, b), b)],
    ),
    # A polynomial that is known to be tame, and to lie between 0 and 1, wherever it is used.
    "pivot": Function(lambda a, b: np.where(a <= PIVOT_FLOOR * b, 0.0, 1 / a)),
    "lgamma": Function(special.gammaln, lambda x: [call("digamma", x)]),
    "digamma": Function(special.digamma),
    "lbeta": Function(
        special.betaln, lambda a, b: [call("digamma", x) - call("digamma", a + b) for x in (a, b)]
    ),
    "gammainc": Function(large_gamma.below, lambda k, x: [None, _gamma_density(k, x)]),
    "gammaincc": Function(large_gamma.above, lambda k, x: [None, -_gamma_density(k, x)]),
    "betainc": Function(special.betainc, lambda a, b, x: [None, None, _beta_density(a, b, x)]),
    "betaincc": Function(special.betaincc, lambda a, b, x: [None, None, -_beta_density(a, b, x)]),
    "stdtr": Function(special.stdtr, lambda df, x: [None, _t_density(df, x)]),
    "normal_quantile": _from_either_tail(special.ndtri, lambda s: -special.ndtri(s), 4),
    "exponential_quantile": _from_either_tail(lambda u: -np.log1p(-u), lambda s: -np.log(s), 4),
    "gamma_quantile": _from_either_tail(_GAMMA_BELOW, _GAMMA_ABOVE, 80),
    "beta_quantile": _from_either_tail(_BETA_BELOW, _BETA_ABOVE, 200),
    "t_quantile": _from_either_tail(lambda df, u: -_T_ABOVE(df, u), _T_ABOVE, 80),
}
