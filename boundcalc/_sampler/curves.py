"""Tables of a costly function of one continuous variable, refined until lines between fit it."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from math import prod

import numpy as np

from boundcalc._language.graph import Node
from boundcalc._population.variables import Variable
from boundcalc._quadrature.grid import Grid
from boundcalc._sampler.groups import Floats, Indices

_TOLERANCE = 1e-5  # of the function's root mean square: far below any Monte Carlo error
_PILOT = 200_000
_MOST_CURVES = 32
_MOST_KNOTS = 20_000
_HALVINGS = 24


class Curves:
    """One curve in `variable` for each combination of the other variables' `levels`."""

    @staticmethod
    def suit(variable: Variable, others: Sequence[Variable]) -> bool:
        few = prod(len(other.law.levels) for other in others) <= _MOST_CURVES
        return few and not variable.law.discrete

    def __init__(
        self, node: Node, variable: Variable, levels: Mapping[str, Floats], grid: Grid
    ) -> None:
        self.node, self.variable = node, variable
        self._shape = tuple(len(values) for values in levels.values())
        pilot = np.sort(grid.draw([variable], _PILOT, np.random.default_rng(0))[variable.name])
        knots = np.unique(pilot[np.linspace(0, _PILOT - 1, 257).astype(int)])
        self._curves = []
        for combination in product(*levels.values()):
            point = dict(zip(levels, combination, strict=True))

            def exact(x: Floats, point: Mapping[str, float] = point) -> Floats:
                return grid.at([node], {**point, variable.name: x})[0]

            self._curves.append(_refined(exact, knots))

    def at(self, x: Floats, codes: Sequence[Indices]) -> Floats:
        """NaN where the table cannot be trusted."""
        if not codes:
            return np.interp(x, *self._curves[0], left=np.nan, right=np.nan)
        which, found = np.ravel_multi_index(tuple(codes), self._shape), np.empty(len(x))
        for position, curve in enumerate(self._curves):
            own = which == position
            found[own] = np.interp(x[own], *curve, left=np.nan, right=np.nan)
        return found


def _refined(exact: Callable[[Floats], Floats], x: Floats) -> tuple[Floats, Floats]:
    y = exact(x)
    finite = y[np.isfinite(y)]
    tolerance = _TOLERANCE * np.sqrt(finite @ finite / max(len(finite), 1))
    doubtful = np.arange(len(x) - 1)
    for halving in range(_HALVINGS):
        middles = (x[doubtful] + x[doubtful + 1]) / 2
        heights = exact(middles)
        bent = abs(heights - (y[doubtful] + y[doubtful + 1]) / 2) > tolerance
        last = halving == _HALVINGS - 1 or len(x) > _MOST_KNOTS
        if last:
            heights[bent] = np.nan  # a jump, or a stretch too rough to tabulate
        x, y = np.insert(x, doubtful + 1, middles), np.insert(y, doubtful + 1, heights)
        left = (doubtful + np.arange(len(doubtful)))[bent]
        doubtful = np.column_stack([left, left + 1]).ravel()
        if last or not doubtful.size:
            break
    return x, y
