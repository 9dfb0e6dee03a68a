"""Linear interpolation of costly functions f(x, levels), such as E[φ | X], in a simulation.

Each value would otherwise need a quadrature for every simulated unit. x is one continuous variable.
An interval between knots is halved until f at its middle lies on the chord.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import Node, Product, Sum, call, product, total
from boundcalc._population.integrals import Integral
from boundcalc._population.variables import Variable
from boundcalc._quadrature.grid import Grid
from boundcalc._sampler.groups import Floats, Indices

_TOLERANCE = 1e-4  # of a function's root mean square: far below any Monte Carlo error
_CANCELLATION = 1e-9  # of a function's terms: what is smaller than this may be all error
_SUSPECT_KNOTS = 1000  # a curve that needs more may be only what is left of a cancellation
_PILOT = 200_000  # draws, whose quantiles are the first knots
# Past these limits a table would cost more than the quadrature that it saves.
_MOST_CURVES, _MOST_KNOTS, _HALVINGS = 32, 20_000, 20
_LEAST_SIZE = 1e-5  # of a typical curve's size; a smaller curve is fitted only as closely as that
Place = tuple[Indices, Floats]  # the knot on the left, and the share of the way to the next


class Curves:
    """For each of `nodes`, a curve in `variable` at every combination of the others' `levels`.

    They are tabulated together, when first needed, since they share most of their integrals.
    """

    @staticmethod
    def suit(variable: Variable, others: Sequence[Variable]) -> bool:
        """Whether a table can hold a function of `variable` and of these discrete `others`."""
        few = prod(len(other.law.levels) for other in others) <= _MOST_CURVES
        return few and not variable.law.discrete

    def __init__(self, variable: Variable, levels: Mapping[str, Floats]) -> None:
        self.variable, self._levels = variable, levels
        self.nodes: list[Node] = []
        self.knots: Floats = np.empty(0)
        self._values: Floats = np.empty(0)

    def tabulate(self, grid: Grid) -> None:
        """Work out every curve at knots that span the values a simulation will draw."""
        name, levels = self.variable.name, self._levels
        points = [
            dict(zip(levels, point, strict=True)) for point in itertools.product(*levels.values())
        ]

        def exact(nodes: Sequence[Node], x: Floats) -> Floats:
            rows = [grid.at(nodes, {**point, name: x}) for point in points]
            return np.stack(rows, axis=1).reshape(-1, len(x))

        pilot = np.sort(grid.draw([self.variable], _PILOT, np.random.default_rng(0))[name])
        knots = pilot[np.linspace(0, _PILOT - 1, 257).astype(int)]
        # A long simulation reaches further into an open tail than the pilot does.
        low, high = self.variable.law.support
        margin = (knots[-1] - knots[0]) / 6
        ends = [knots[0] - margin * (low is None), knots[-1] + margin * (high is None)]

        def rounding_errors() -> Floats:
            try:
                sizes = np.median(exact(list(map(_uncancelled, self.nodes)), knots[16::32]), axis=1)
            except NoAnswerError:
                return np.zeros((1, 1))
            return _CANCELLATION * np.where(np.isfinite(sizes), sizes, 0)[:, None]

        first = np.unique([*knots, *ends])
        self.knots, values = _refined(partial(exact, self.nodes), first, rounding_errors)
        self._values = values.reshape(len(self.nodes), -1)

    def locate(self, x: Floats, codes: Sequence[Indices]) -> Place:
        """Where each x lies in the table; `codes` are the positions of the others' levels."""
        knots = self.knots
        left = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
        share = (x - knots[left]) / (knots[left + 1] - knots[left])
        share[(share < 0) | (share > 1)] = np.nan
        if codes:
            shape = [len(values) for values in self._levels.values()]
            left += len(knots) * np.ravel_multi_index(tuple(codes), shape)
        return left, share

    def at(self, position: int, place: Place) -> Floats:
        """One node by linear interpolation; NaN where the table cannot be trusted."""
        values, (left, share) = self._values[position], place
        return values[left] + share * np.diff(values)[left]


def _uncancelled(node: Node) -> Node:
    """About the size that `node` would have, if its sums and integrals had terms of one sign."""
    if not node.variables:
        return call("abs", node)
    if isinstance(node, Sum):
        terms = [_uncancelled(term) * max(c, -c) for term, c in node.terms]
        return total(terms) + max(node.constant, -node.constant)
    if isinstance(node, Product):
        return product((_uncancelled(f) if k > 0 else call("abs", f)) ** k for f, k in node.factors)
    if isinstance(node, Integral) and node.surface is None:
        return Integral.of(node.integrand**2, node.over, lenient=True) ** 0.5
    return call("abs", node)


def _refined(
    exact: Callable[[Floats], Floats], x: Floats, rounding_errors: Callable[[], Floats]
) -> tuple[Floats, Floats]:
    """Knots and values, after halving each interval whose middle is off the straight line."""
    y = exact(x)
    squares = np.where(np.isfinite(y), y, 0)[:, 1:-1] ** 2
    sizes = np.sqrt(squares.sum(axis=1, keepdims=True) / len(x))
    # A curve that is 0 but for rounding would be halved without end.
    tolerance = _TOLERANCE * np.maximum(sizes, _LEAST_SIZE * np.quantile(sizes, 0.75))
    doubtful, allowed_for_rounding = np.arange(len(x) - 1), False
    for halving in range(_HALVINGS):
        middles = (x[doubtful] + x[doubtful + 1]) / 2
        at_middles = exact(middles)
        bent = abs(at_middles - (y[:, doubtful] + y[:, doubtful + 1]) / 2) > tolerance
        if not allowed_for_rounding and len(x) > _SUSPECT_KNOTS:
            tolerance, allowed_for_rounding = np.maximum(tolerance, rounding_errors()), True
        last = halving == _HALVINGS - 1 or len(x) > _MOST_KNOTS
        if last:
            at_middles[bent] = np.nan  # a jump, or a stretch too rough to tabulate
        x, y = np.insert(x, doubtful + 1, middles), np.insert(y, doubtful + 1, at_middles, axis=1)
        left = (doubtful + np.arange(len(doubtful)))[bent.any(axis=0)]
        doubtful = np.column_stack([left, left + 1]).ravel()
        if last or not doubtful.size:
            break
    return x, y
