"""Declared expressions at the true law, on a fixed set of random units."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative
from boundcalc._language.copies import PRIME
from boundcalc._language.graph import HALF, Node, Product, Sum, Unknown, call, combine, total
from boundcalc._language.operators import Mean, Quantile
from boundcalc._population.law import NeedsFamilyError
from boundcalc._population.variables import Variable, leaves_of
from boundcalc._quadrature.draws import draw_scope
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Reading
from boundcalc._quadrature.scope import Scope
from boundcalc._specification.model import Model
from boundcalc._specification.population import Population
from boundcalc._types import Array

UNITS = 2048  # a set of units with a probability of 1 in 400 is then met twice, almost surely
_UNITS_TO_SETTLE = 16  # the quadrature is refined on so many
# A value is 0 when it is this small beside its parts: at least rounding, at most a loose integral.
_FINEST, _COARSEST = 1e-12, 1e-6
_UNKNOWN_SIZE = 1e-3  # a parameter that is solved for has no scale, and is found to about 1e-15


class IrregularTargetError(NoAnswerError):
    """A target has no pathwise derivative. The message gives the point and the reason."""


class Probe:
    """Evaluates expressions on up to `size` random units, the same ones at every call.

    The expressions may depend only on the variables of `nodes`. A frame alone is taken whole.
    """

    def __init__(
        self, population: Population, model: Model, nodes: Iterable[Node], size: int = UNITS
    ) -> None:
        self.population, self._truth = population, model.truth
        self._variables = frozenset().union(*[node.variables for node in nodes])
        self.grid, self._tolerance = population.quadrature.grid(), _FINEST
        self.size, rows = size if self._variables else 1, None
        if [variable.is_frame for variable in self._variables] == [True] and size == UNITS:
            self.size = population.setting.rows
            rows = np.arange(self.size)
        self.scope = self._draw(self.size, rows)

    def _draw(self, size: int, rows: Array | None = None) -> Scope:
        with np.errstate(all="ignore"):
            return draw_scope(self.grid, self._variables, size, np.random.default_rng(0), rows)

    def values(self, node: Node) -> Array:
        """One value for each unit."""
        return self._evaluate(self.grid, node, self.scope, self.size)

    def _evaluate(self, grid: Grid, node: Node, scope: Scope, size: int) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(grid.evaluate(self._truth(node), scope), size)
        finally:
            grid.store.forget_passing()

    def settle(self, nodes: Sequence[Node]) -> None:
        """Refine the quadrature until `nodes` stop changing, beside the sizes of their parts."""
        size = min(self.size, _UNITS_TO_SETTLE)
        scope = self._draw(size)
        scales = [self._evaluate(self.grid, self._gross(node), scope, size) for node in nodes]

        def read(grid: Grid) -> Reading[None]:
            values = np.nan_to_num([self._evaluate(grid, node, scope, size) for node in nodes])
            return Reading(values.ravel(), np.fmax(scales, np.abs(values)).ravel(), None)

        converged = self.population.quadrature.converge(read)
        self.grid = converged.grid
        self._tolerance = float(np.clip(10 * converged.error, _FINEST, _COARSEST))

    def vanishes(self, node: Node, at_most: float = _COARSEST) -> NDArray[np.bool_]:
        """For each unit, whether `node` is 0 but for rounding and quadrature."""
        if isinstance(node, Product):
            factors = [self.vanishes(base, at_most) for base, power in node.factors if power > 0]
            return np.any([np.zeros(self.size, dtype=bool), *factors], axis=0)
        if isinstance(node, Sum) and len(node.args) == 1 and not node.constant:
            return self.vanishes(node.args[0], at_most)
        return abs(self.values(node)) <= min(self._tolerance, at_most) * self.gross(node)

    def gross(self, node: Node) -> Array:
        """For each unit, the error in `node` if each of its parts were off by its own size."""
        sizes = self.values(self._gross(node))
        return np.where(np.isfinite(sizes), sizes, abs(self.values(node)))

    def _gross(self, node: Node) -> Node:
        if isinstance(node, Sum):
            sizes = [(self._gross(term), max(c, -c)) for term, c in node.terms]
            return combine(sizes, max(node.constant, -node.constant))
        if isinstance(node, Product):
            return total(call("abs", derivative(node, b)) * self._gross(b) for b in node.args)
        if isinstance(node, Quantile):
            return call("abs", node) + spread_around(node)
        if isinstance(node, Mean):
            inner = self._gross(node.operand)
            # The second serves a variable that has only two moments.
            for size in (Mean.of(inner, node.given), Mean.of(node.operand**2, node.given) ** HALF):
                with suppress(NoAnswerError, NeedsFamilyError):
                    self._truth(size)
                    return size
        return call("abs", node) + _UNKNOWN_SIZE * isinstance(node, Unknown)

    def place(self, node: Node, unit: int) -> str:
        """Words for the values that one of the units has for the variables of `node`."""
        parts = []
        for leaf in leaves_of(node.variables):
            name = leaf.name + PRIME * leaf.unit * (not isinstance(leaf, Variable))
            value = float(np.broadcast_to(self.grid.evaluate(leaf, self.scope), self.size)[unit])
            is_text = self.population.levels.texts(leaf) is not None
            shown = self.population.levels.text(value) if is_text else f"{value + 0.0:.4g}"
            parts.append(f"{name} = {shown}")
        return ", ".join(parts)


def spread_around(quantile: Quantile) -> Node:
    """The distance between the quantiles halfway to the nearer end, on either side."""
    reach = call("min", quantile.level, 1 - quantile.level) / 2
    above, below = [
        Quantile.of(quantile.operand, quantile.level + step, quantile.event, quantile.given)
        for step in (reach, -reach)
    ]
    return above - below
