"""Nodes that stay put while a variable's parents move.

An iterative solver conditions on a variable and on its parents in turn. Only on common nodes do
those steps share their values, instead of nesting ever deeper.
"""

from collections.abc import Iterable

import numpy as np

from boundcalc._language.functions import Array, exp, log
from boundcalc._language.graph import Number, call
from boundcalc._population.conditioning import Given
from boundcalc._population.continuous import Logistic, Uniform
from boundcalc._population.law import Law
from boundcalc._population.variables import VALUE, Transformed, Variable
from boundcalc._quadrature.axes import Axis
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.scope import Scope


def anchors(conditions: Iterable[Given]) -> dict[Variable, frozenset[Variable]]:
    """For each variable, the others that are given whenever it is."""
    found: dict[Variable, frozenset[Variable]] = {}
    for given in conditions:
        for variable in given.variables:
            found[variable] = found.get(variable, given.variables) & given.variables
    return found


def reference(law: Law, pilot: Array) -> Law:
    """A law with the support of `law` that is at least as wide as its marginal."""
    low, high = [edge if edge and not edge.variables else None for edge in law.support]
    if isinstance(law, Transformed):
        low = high = None
    if low and high:
        return Uniform(low, high)
    if low is None and not law.heavy:
        return _logistic(pilot)
    if low is None:
        centre, spread = _logistic(pilot).args
        base = Variable.of("reference", Logistic(Number.of(0), Number.of(0.5)))
        stretched = centre + spread * (exp(base) - exp(-base))
        return Transformed(base, stretched, call("asinh", (VALUE - centre) / (2 * spread)))
    base = Variable.of("reference", _logistic(np.log(pilot[pilot > 0])))
    return Transformed(base, low + exp(base), log(VALUE - low))


def _logistic(pilot: Array) -> Logistic:
    low, middle, high = np.quantile(pilot, [0.05, 0.5, 0.95])
    return Logistic(Number.of(float(middle)), Number.of(float(high - low) / 6 or 1.0))


def count_limit(pilot: Array, level: int) -> int:
    return int((pilot[-1] + 4 * np.sqrt(pilot[-1]) + 12) * 1.5**level)


def reweighted(grid: Evaluator, law: Law, guide: Law, scope: Scope, rule: Axis, axis: int) -> Array:
    """The weights of `law` on a rule made for `guide`, formed in logarithms."""
    inside = law.inside(VALUE)
    ratio = grid.evaluate(law.log_density(VALUE) - guide.log_density(VALUE), scope)
    logs = np.log(rule.weights) + ratio
    logs = np.where((grid.evaluate(inside, scope) == 1) & (logs < np.inf), logs, -np.inf)
    weights = np.nan_to_num(np.exp(logs - logs.max(axis, keepdims=True)))
    return np.nan_to_num(weights / weights.sum(axis, keepdims=True))
