"""The test that every formula of a derivation must pass before it is shown."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from boundcalc._bounds.solver import Solution
from boundcalc._language.graph import Node
from boundcalc._quadrature.grid import Grid
from boundcalc._symbolic.integration.translate import Translator, valued
from boundcalc._symbolic.limit import DISAGREES, NoFormulaError
from boundcalc._symbolic.notation import Expr
from boundcalc._types import Array

_UNITS = 64  # random units at which functions are compared: enough to meet a tenth of the law
_AGREEMENT = 1e-7  # relative; or 100 times the error of quadrature, if that is more
_ROUNDING = 1e-12  # a difference this small passes even where the true value is 0
# The grid is refined until the bounds converge, and a mean inside them may lag behind.
PART_AGREEMENT = 1e-5


class Verifier:
    """Reads a formula back from the form that is printed, and compares it with the solver."""

    def __init__(self, formula: Translator, solution: Solution) -> None:
        self.formula, self.solution = formula, solution
        self.tolerance = max(_AGREEMENT, 100 * solution.rel_error)

    @property
    def grid(self) -> Grid:
        return self.formula.regime.numbers.quadrature.grid(self.solution.grid.resolution)

    @cached_property
    def _units(self) -> dict[str, Array]:
        variables = self.formula.spec.population.variables
        return self.grid.draw(variables, _UNITS, np.random.default_rng(0))

    def confirm(
        self,
        formulas: Sequence[Expr],
        nodes: Sequence[Node],
        scale: ArrayLike = 0.0,
        tolerance: float = 0.0,
    ) -> None:
        """Raise NoFormulaError unless each formula has its node's value at random units.

        The tolerance is relative to the node's typical size plus `scale`.
        """
        if not formulas:
            return
        read = list(map(self.formula.regime.numbers.node, formulas))
        actual = self.grid.at(read, self._units)
        wanted = self.grid.at(list(map(valued, nodes)), self._units)
        # A conditional mean is undefined where its event cannot happen.
        undefined = ~np.isfinite(wanted)
        wanted, actual = np.where(undefined, 0, wanted), np.where(undefined, 0, actual)
        typical = np.median(abs(wanted), axis=1) + abs(wanted).mean(axis=1) / _UNITS + scale
        allowed = max(tolerance, self.tolerance) * (typical[:, None] + abs(wanted)) + _ROUNDING
        if undefined.all(axis=1).any() or not (abs(actual - wanted) <= allowed).all():
            raise NoFormulaError(DISAGREES)

    def confirm_influences(self, formulas: Sequence[Expr], nodes: Sequence[Node]) -> None:
        """For one function a target, on the scale of that target's standard deviation."""
        self.confirm(formulas, nodes, np.sqrt(np.diag(self.solution.sigma_sp)))
