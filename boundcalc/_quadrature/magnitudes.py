"""Arithmetic on logarithms of sizes, for points so far out that the values overflow.

Each size carries a bound on its rounding error. What cannot be told is NaN, so that nothing is
ever concluded from it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from boundcalc._language.functions import FUNCTIONS
from boundcalc._language.graph import Call, Node, Product, Sum
from boundcalc._language.tables import Lookup
from boundcalc._quadrature.stable_forms import stable_form
from boundcalc._types import Array

_EPS = 2 * np.finfo(float).eps
_NEGLIGIBLE = 40  # a term this far below another, in logarithms, does not change their sum


class Magnitude(NamedTuple):
    """sign × exp(log ± error). Exactly 0 has sign 0 and log −∞."""

    sign: Any
    log: Any
    error: Any

    @classmethod
    def of(cls, value: Array | float, error: Any = 0.0) -> Magnitude:
        size = np.log(abs(np.where(np.isfinite(value), value, np.nan)))
        return cls(
            np.sign(value), size, error + _EPS * (1 + abs(np.where(size > -np.inf, size, 0)))
        )

    @classmethod
    def positive(cls, log: Array, error: Array) -> Magnitude:
        log = np.where(np.isfinite(log), log, np.nan)
        return cls(1.0, log, error + _EPS * (1 + abs(log)))

    @property
    def value(self) -> Array:
        return np.where(self.error < 0.1, self.sign * np.exp(self.log), np.nan)

    def negated(self) -> Magnitude:
        return self._replace(sign=-self.sign)


UNKNOWN = Magnitude(np.nan, np.nan, np.nan)
UNIT = Magnitude(1.0, 0.0, 0.0)


def chosen(condition: Array, yes: Magnitude, no: Magnitude) -> Magnitude:
    return Magnitude(*[np.where(condition, a, b) for a, b in zip(yes, no, strict=True)])


def added(terms: Sequence[Magnitude]) -> Magnitude:
    flat = np.array(np.broadcast_arrays(*[part for term in terms for part in term]))
    signs, logs, errors = flat[0::3], flat[1::3], flat[2::3]
    top = logs.max(0)
    shares = np.exp(logs - top)
    total = (signs * shares).sum(0)
    counts = logs + errors > (logs - errors).max(0) - _NEGLIGIBLE
    error = ((errors * counts).max(0) + _EPS) * shares.sum(0) / abs(total)
    opposed = (counts & (signs > 0)).any(0) & (counts & (signs < 0)).any(0)
    size = np.where(opposed & ~(error < 0.1), np.nan, top + np.log(abs(total)))
    summed = Magnitude(np.sign(total), size, error + _EPS * abs(size))
    return chosen(top == -np.inf, Magnitude(0.0, -np.inf, 0.0), summed)


def multiplied(factors: Sequence[tuple[Magnitude, float]]) -> Magnitude:
    sign, size, error = UNIT
    for factor, power in factors:
        sign, size = sign * np.power(factor.sign, power), size + power * factor.log
        error = error + abs(power) * factor.error
    return Magnitude(sign, np.where(np.isfinite(sign), size, np.nan), error)


def _exponential(logarithm: Callable[[Array], Array], degree: int = 1) -> Callable[..., Magnitude]:
    """A positive function whose logarithm grows at most like a power of its argument."""

    def rule(x: Magnitude) -> Magnitude:
        size = logarithm(x.value)
        return Magnitude.positive(size, degree * (1 + abs(size)) * x.error)

    return rule


def _log(x: Magnitude) -> Magnitude:
    return Magnitude.of(np.where(x.sign > 0, x.log, np.nan), x.error / abs(x.log))


def _near_zero(name: str, otherwise: Callable[[Magnitude], Magnitude]) -> Callable[..., Magnitude]:
    """A function that is x itself for a tiny x."""
    return lambda x: chosen(
        x.log < -_NEGLIGIBLE, x, chosen(x.log < 0, _plain(name, x), otherwise(x))
    )


def _plain(name: str, *args: Magnitude) -> Magnitude:
    """A function at ordinary numbers. Moving them by their error shows the result's."""
    values = FUNCTIONS[name].values
    result = values(*[arg.value for arg in args])
    moved = values(*[arg.value * (1 + 2 * arg.error) for arg in args])
    error = abs(moved / result - 1)
    return Magnitude.of(np.where((error < 0.1) & (result != 0), result, np.nan), error)


def _order(a: Magnitude, b: Magnitude) -> Array:
    """The sign of b − a."""
    gap = added([b, a.negated()])
    return np.where(np.isnan(gap.log), np.nan, gap.sign)


def _either(sign: Array, positive: Magnitude, negative: Magnitude) -> Magnitude:
    return chosen(sign > 0, positive, chosen(sign <= 0, negative, UNKNOWN))


def _comparison(name: str) -> Callable[..., Magnitude]:
    def rule(a: Magnitude, b: Magnitude) -> Magnitude:
        sign = _order(a, b)
        near = FUNCTIONS[name].values(_code(a), _code(b))
        exact = (_code(a) == _code(b)) | (a.log < 29) & (b.log < 29)
        return Magnitude.of(np.where(exact, near, FUNCTIONS[name].values(0 * sign, sign)))

    return rule


def _code(x: Magnitude) -> Array:
    """A level or a whole number, with the rounding of its logarithm undone."""
    whole = np.round(x.value)
    return np.where(abs(x.value - whole) <= 4 * x.error * abs(whole), whole, x.value)


def _pick(position: Magnitude, *choices: Magnitude) -> Magnitude:
    picked, at = UNKNOWN, _code(position)
    for k, choice in enumerate(choices):
        picked = chosen(at == k, choice, picked)
    return picked


_exp = _exponential(lambda x: x)
_RULES: dict[str, Callable[..., Magnitude]] = {
    "exp": _exp,
    "expit": _exponential(special.log_expit),
    "Phi": _exponential(special.log_ndtr, 2),
    "log": _log,
    "log1p": _near_zero("log1p", lambda x: _log(added([UNIT, x]))),
    "log_beside_1": lambda x, rest: chosen(rest.log < -1, _RULES["log1p"](rest), _log(x)),
    "expm1": _near_zero("expm1", lambda x: added([_exp(x), UNIT.negated()])),
    "pow": lambda a, b: _exp(multiplied([(b, 1), (_log(a), 1)])),
    "abs": lambda x: x._replace(sign=abs(x.sign)),
    "min": lambda a, b: _either(_order(a, b), a, b),
    "max": lambda a, b: _either(_order(a, b), b, a),
    "where": lambda c, a, b: _either(abs(c.value), a, b),
    "pick": _pick,
    **{name: _comparison(name) for name in ("lt", "le", "eq")},
}


class Magnitudes:
    """Sizes of nodes at the points in `known`. `constant` gives a node that has no leaves."""

    def __init__(self, constant: Callable[[Node], Array]) -> None:
        self.known: dict[Node, Magnitude] = {}
        self._constant = constant

    def __call__(self, node: Node) -> Magnitude:
        if node not in self.known:
            self.known[node] = self._of(node)
        return self.known[node]

    def _of(self, node: Node) -> Magnitude:
        if not node.free:
            return Magnitude.of(self._constant(node))
        if isinstance(node, Sum | Call) and (stable := stable_form(node)):
            return self(stable)
        if isinstance(node, Sum):
            return self._sum(node)
        if isinstance(node, Product):
            return multiplied([(self(arg), float(power)) for arg, power in node.factors])
        if isinstance(node, Lookup):
            return Magnitude.of(node.table.at([_code(self(arg)) for arg in node.args]))
        if not isinstance(node, Call) or node.name not in FUNCTIONS:
            return UNKNOWN
        args = list(map(self, node.args))
        return _RULES[node.name](*args) if node.name in _RULES else _plain(node.name, *args)

    def _sum(self, node: Sum) -> Magnitude:
        terms = [multiplied([(self(arg), 1), (Magnitude.of(float(c)), 1)]) for arg, c in node.terms]
        return added([Magnitude.of(float(node.constant)), *terms])
