"""The value of a node in a scope. Each is computed once, however many expressions share it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.algebra import MEMO
from boundcalc._language.functions import FUNCTIONS
from boundcalc._language.graph import Call, Level, Node, Number, Parameter, Product, Sum, Unknown
from boundcalc._language.numerical import Numerical
from boundcalc._language.tables import Lookup
from boundcalc._population.variables import Column, Variable
from boundcalc._quadrature.members import MemberIndex
from boundcalc._quadrature.rules import Resolution, Rule
from boundcalc._quadrature.scope import Scope, Store, TooCostlyError
from boundcalc._quadrature.stable_forms import stable_form
from boundcalc._types import Array

_CAPACITY = 1 << 24  # numbers kept for one grid
_LARGE = 1 << 12
_STEP_WORK = 1000  # what Python spends on a node, in operations on one number


@dataclass(frozen=True, eq=False)
class Setting:
    """The numbers behind a graph: parameter values, the frame, and any rules of the user's."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    columns: Mapping[str, Array] = field(default_factory=dict)
    row_weights: Array | None = None  # they sum to 1
    rules: Mapping[str, Rule] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values()), ()))


class DivergenceError(NoAnswerError):
    """An integral is infinite, or its integrand overflows or is undefined."""

    def __init__(
        self, variable: Variable | None, place: str, subject: str = "An expectation", hint: str = ""
    ) -> None:
        # A value that overflows at a point, unlike a trend towards one, may yet be finite.
        doubt = ", or too large to compute" * place.startswith(("near", "where"))
        super().__init__(f"{subject} is infinite{doubt}: it diverges {place}. {hint}".rstrip())
        self.variable, self.place, self._wording = variable, place, (subject, hint)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.variable, self.place, *self._wording)


@contextmanager
def computing(subject: str, hint: str) -> Iterator[None]:
    """Name what diverges, and what to do about it."""
    try:
        yield
    except DivergenceError as error:
        raise DivergenceError(error.variable, error.place, subject, hint) from None


class Evaluator:
    """Arithmetic on arrays. A subclass lists in `binders` how to evaluate integrals and roots."""

    binders: ClassVar[dict[type, Callable[[Any, Any, Scope], Array]]] = {}

    def __init__(self, setting: Setting, resolution: Resolution) -> None:
        self.setting, self.resolution = setting, resolution
        self.store = Store(_CAPACITY)
        self.work, self.budget = 0, float("inf")  # in operations on one number
        self._steps = 0
        self.rounding = 0.0  # the most that rounding may have cost an integral, for its size
        self.trouble: NoAnswerError | None = None  # the latest cause of a NaN
        self.refinable: set[Node] = set()  # the keys whose level has mattered

    def evaluate(self, node: Node, scope: Scope) -> Array:
        kind = type(node)
        if kind is Variable or kind is Unknown or kind is MemberIndex:
            return scope.bindings[node].values
        key = scope.key(node.free)
        shelf = self.store.shelf(key)
        value = shelf.get((node, key))
        if value is None:
            if kind in self.binders:
                value = self.binders[kind](self, node, scope.only(node.free))
            else:
                value = _PLAIN[kind](self, node, scope)
            self.store.keep(shelf, (node, key), value, value.size, kind in self.binders)
            self.charge(value.size * max(1, len(node.args) // 2) + _STEP_WORK)
            self._steps += 1
        elif value.size > _LARGE and shelf is self.store.lasting:
            self.store.reread.add((node, key))
        return value

    @property
    def work_on_arrays(self) -> int:
        """The part of `work` that grows with the number of points."""
        return self.work - _STEP_WORK * self._steps

    def charge(self, operations: float) -> None:
        self.work += int(operations)
        if self.work > self.budget:
            raise TooCostlyError

    def _sum(self, node: Sum, scope: Scope) -> Array:
        constant, terms = _floats(node)
        if len(terms) == 1 and constant == -terms[0][1] and (stable := stable_form(node)):
            if not np.isnan(np.sum(value := self.evaluate(stable, scope))):
                return value
            return np.where(
                np.isnan(value), constant - constant * self.evaluate(terms[0][0], scope), value
            )
        result: Any = constant or None
        for arg, scale in terms:
            value = self.evaluate(arg, scope)
            if result is None:
                result = value if scale == 1 else scale * value
            elif scale == -1:
                result = result - value
            else:
                result = result + (value if scale == 1 else scale * value)
        return result

    def _product(self, node: Product, scope: Scope) -> Array:
        above: list[Array] = []
        below: list[Array] = []
        for arg, power in _floats(node)[1]:
            value, size = self.evaluate(arg, scope), abs(power)
            if size != 1:
                value = _power(value, size)
            (above if power > 0 else below).append(value)
        result: Any = above[0] if above else 1.0
        for value in above[1:]:
            result = result * value
        for value in below:
            result = result / value
        if not np.isfinite(result.sum() if result.ndim else result):
            lost = ~np.isfinite(result)
            for value in above:
                result = np.where(lost & (abs(value) < 1e-290), 0.0, result)
        return result

    def _call(self, node: Call, scope: Scope) -> Array:
        if node.name in ("log", "logit", "probit") and (stable := stable_form(node)):
            return self.evaluate(stable, scope)
        function = FUNCTIONS[node.name]
        value = function.values(*[self.evaluate(arg, scope) for arg in node.args])
        self.work += function.cost * value.size
        return value

    def _lookup(self, node: Lookup, scope: Scope) -> Array:
        return node.table.at([self.evaluate(arg, scope) for arg in node.args])

    def _numerical(self, node: Numerical, scope: Scope) -> Array:
        return node.data.at(self.charge, *[self.evaluate(arg, scope) for arg in node.args])

    def _column(self, node: Column, scope: Scope) -> Array:
        return scope.bindings[node.args[0]].values[node.name]

    def _parameter(self, node: Parameter, scope: Scope) -> Array:
        if node.name not in self.setting.parameters:
            raise InputError(f"[parameters] {node.name}: a number is needed, and it has no value.")
        return np.array(self.setting.parameters[node.name], dtype=float)


def _power(base: Array, power: float) -> Array:
    if power == 0.5:
        return np.sqrt(base)
    if power in (2, 3, 4):
        square = base * base
        return square if power == 2 else square * (base if power == 3 else square)
    return np.power(base, power)


def _float(value: int | Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


@lru_cache(MEMO)
def _floats(node: Sum | Product) -> tuple[float, list[tuple[Node, float]]]:
    """Terms or factors, with those of few variables first so that the small arrays meet early."""
    pairs = node.terms if isinstance(node, Sum) else node.factors
    ordered = sorted(pairs, key=lambda pair: len(pair[0].free))
    constant = _float(node.constant) if isinstance(node, Sum) else 1.0
    return constant, [(arg, _float(number)) for arg, number in ordered]


_PLAIN: dict[type, Callable[[Evaluator, Any, Scope], Array]] = {
    Sum: Evaluator._sum,
    Product: Evaluator._product,
    Call: Evaluator._call,
    Lookup: Evaluator._lookup,
    Numerical: Evaluator._numerical,
    Column: Evaluator._column,
    Parameter: Evaluator._parameter,
    Number: lambda _, node, __: np.array(_float(node.value)),
    Level: lambda _, node, __: np.array(float(node.data[1])),
}
