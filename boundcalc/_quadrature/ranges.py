"""Interval arithmetic, which settles most questions of sign without an integral."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.functions import FUNCTIONS
from boundcalc._language.graph import Call, Node, Product, Sum
from boundcalc._language.numerical import Numerical
from boundcalc._language.tables import Lookup
from boundcalc._population.law import NeedsFamilyError
from boundcalc._population.variables import Column, Variable
from boundcalc._quadrature.grid import Grid

_BARELY = 1e-100  # stands for "above 0, though not bounded away from it"
_RISING = (
    "exp",
    "expm1",
    "log",
    "log1p",
    "tanh",
    "expit",
    "log_expit",
    "logit",
    "Phi",
    "probit",
    "floor",
)


class Range(NamedTuple):
    """Holds every value of a node. NaN at both ends means that it may be undefined."""

    low: float
    high: float

    @property
    def defined(self) -> bool:
        return self.low <= self.high


_DOUBTFUL = Range(math.nan, math.nan)
_ANY = Range(-math.inf, math.inf)


class Ranges:
    """Called with a node, it gives an interval that holds all of the node's values."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._known: dict[Node, Range] = {}

    def __call__(self, node: Node) -> Range:
        if node not in self._known:
            with np.errstate(all="ignore"):
                interval = self._of(node)
            self._known[node] = interval if interval.defined else _DOUBTFUL
        return self._known[node]

    def _of(self, node: Node) -> Range:
        if not node.free:
            try:
                return Range(*[self._grid.value(node)] * 2)
            except (NoAnswerError, NeedsFamilyError):
                return _DOUBTFUL
        if isinstance(node, Column):
            column = self._grid.setting.columns[node.name]
            return Range(float(column.min()), float(column.max()))
        if isinstance(node, Variable):
            return self._support(node)
        if node.opaque or isinstance(node, Numerical):
            return _ANY
        if isinstance(node, Call) and node.name == "alias":
            return self(node.args[0])
        parts = [self(arg) for arg in node.args]
        if not all(part.defined for part in parts):
            return _DOUBTFUL
        if isinstance(node, Sum):
            ends = [_times(p, Range(c, c)) for p, c in zip(parts, node.data[1], strict=True)]
            return Range(*[float(sum(end) + node.constant) for end in zip(*ends, strict=True)])
        if isinstance(node, Product):
            result = Range(1.0, 1.0)
            for part, power in zip(parts, node.data, strict=True):
                result = _times(result, _power(part, float(power)))
            return result
        if isinstance(node, Lookup):
            return self._entries(node)
        return _called(node.name, parts) if isinstance(node, Call) else _DOUBTFUL

    def _support(self, variable: Variable) -> Range:
        if variable.law.levels:
            return _hull([self(value) for value, _ in variable.law.levels])
        low, high = [self(edge) if edge else _ANY for edge in variable.law.support]
        interval = Range(low.low, high.high)
        if interval.low == 0 and not variable.law.discrete:
            return Range(_BARELY, interval.high)
        return interval if interval.defined else _ANY

    def _entries(self, node: Lookup) -> Range:
        index = node.args[0]
        if len(node.args) == 1 and isinstance(index, Variable) and index.law.levels:
            values = node.table.at([self._grid.values([value for value, _ in index.law.levels])])
        elif all(isinstance(arg, Column) for arg in node.args):
            values = self._grid.at([node], self._grid.setting.columns)
        else:
            return _DOUBTFUL
        return Range(float(values.min()), float(values.max()))


def _hull(parts: list[Range]) -> Range:
    return Range(min(part.low for part in parts), max(part.high for part in parts))


def _times(a: Range, b: Range) -> Range:
    if not (a.defined and b.defined):
        return _DOUBTFUL
    corners = [float(x * y) if x and y else 0.0 for x in a for y in b]
    return Range(min(corners), max(corners))


def _power(base: Range, power: float) -> Range:
    if (base.low < 0 and power % 1) or (power < 0 and base.low <= 0 <= base.high):
        return _DOUBTFUL
    low, high = sorted(np.power(base, power).tolist())
    if 0 < base.low <= _BARELY and power > 0:
        low = min(low, base.low)  # a root must not lift it clear of 0
    return Range(0.0 if base.low < 0 < base.high and power % 2 == 0 else low, high)


def _called(name: str, parts: list[Range]) -> Range:
    first = parts[0]
    if name in _RISING:
        low, high = FUNCTIONS[name].values(np.array(first)).tolist()
        if name in ("exp", "expit", "Phi"):
            return Range(max(low, min(_BARELY, high)), high)
        if name == "log_expit":
            return Range(low, min(high, max(-_BARELY, low)))
        return _DOUBTFUL if name == "log" and first.low <= 0 else Range(low, high)
    if name in ("lt", "le", "eq"):
        a, b = parts
        if a.low > b.high or (name == "lt" and a.low == b.high):
            return Range(0.0, 0.0)
        return Range(float(name != "eq" and a.high < b.low), 1.0)
    if name in ("min", "max"):
        return Range(*FUNCTIONS[name].values(*map(np.array, parts)).tolist())
    if name == "abs":
        return Range(max(first.low, -first.high, 0.0), max(-first.low, first.high))
    if name in ("where", "pick"):
        return _hull(parts[1:])
    if name == "pow":
        exponent = _times(parts[1], _called("log", [first]))
        return _called("exp", [exponent]) if exponent.defined else _DOUBTFUL
    if name == "undefined":
        return Range(0.0, 0.0)
    return Range(-1.0, 1.0) if name in ("sin", "cos") else _DOUBTFUL
