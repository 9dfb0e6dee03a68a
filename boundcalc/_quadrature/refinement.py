"""Refine the grid until a result stops changing, and say by how much it still may be wrong."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import Node
from boundcalc._population.variables import Variable, in_order
from boundcalc._quadrature.breakpoints import Breakpoints
from boundcalc._quadrature.evaluator import DivergenceError, Setting
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.integration import Anchors
from boundcalc._quadrature.normal_indices import INDICES
from boundcalc._quadrature.rules import Resolution
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._quadrature.search import Converged, NoConvergenceError, Reading, ResolutionSearch

__all__ = ["ACCURACY", "Converged", "NoConvergenceError", "Quadrature", "Reading"]

T = TypeVar("T")
ACCURACY = 1e-9
_WORK = 3e9  # operations for one result, besides those that each row of a frame is allowed
_WORK_PER_ROW = 1e4
_GRIDS_KEPT = 4


class Quadrature:
    """The grids of one population at one setting of its parameters."""

    def __init__(
        self, setting: Setting, variables: Iterable[Variable], anchors: Anchors | None = None
    ) -> None:
        self.setting, self.variables, self.anchors = setting, in_order(variables), anchors or {}
        self._breakpoints = Breakpoints(self.variables)
        self._grids: dict[Resolution, Grid] = {}
        self._settled: Grid | None = None
        rows = setting.rows
        self.budget = _WORK + _WORK_PER_ROW * rows
        continuous = [v for v in self.variables if not v.law.discrete]
        # With few axes, the rule that follows the tails costs little, and saves checking them.
        crowded = len(continuous) + (rows > 100) > 2
        coarse = len(continuous) > 3
        if anchors:  # Gauss–Hermite converges too slowly beside common nodes
            crowded, coarse, self.budget = coarse, len(continuous) > 2, 4 * self.budget
        gauss = frozenset([v for v in continuous if crowded or v.law.flat] + list(INDICES[1:]))
        self.start = Resolution(base=0 if coarse else 1, gauss=gauss)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {
            "_grids": {},
            "_settled": None,
            "_breakpoints": Breakpoints(self.variables),
        }

    def anchored(self, anchors: Anchors) -> Quadrature:
        if not anchors:
            return self
        common = Quadrature(self.setting, self.variables, anchors)
        return common.panelled(self.start, self._settled) if self.start.panels else common

    def panelled(self, like: Resolution | None = None, settled: Grid | None = None) -> Quadrature:
        """For an integrand that is dear at each point, and has many breakpoints."""
        own = Quadrature(self.setting, self.variables, self.anchors)
        like, own.budget = like or Resolution(), max(own.budget, 3 * _WORK)
        own._settled = settled
        own.start = replace(
            own.start, levels=like.levels, base=like.base, power=like.power, panels=True
        )
        return own

    def grid(self, resolution: Resolution | None = None) -> Grid:
        resolution = resolution or self.start
        grid = self._grids.pop(resolution, None)
        for other in self._grids.values() if grid is None else ():
            other.store.rest()
        self._grids[resolution] = grid or self.new_grid(resolution)
        if len(self._grids) > _GRIDS_KEPT:
            self._grids.pop(next(iter(self._grids))).store.rest(0)  # a reading may still hold it
        return self._grids[resolution]

    def new_grid(self, resolution: Resolution) -> Grid:
        grid = Grid(self.setting, resolution, self._breakpoints, self.anchors)
        grid.settled = self._settled
        return grid

    def converge(
        self, read: Callable[[Grid], Reading[T]], accuracy: float = ACCURACY
    ) -> Converged[T]:
        """Read on ever finer grids. An error above `accuracy` is stated, or else refused."""
        if self.setting.rules:
            return self._by_given_rules(read, accuracy)
        if self.start.power:
            return ResolutionSearch(self, read, accuracy).sample()
        tensor = ResolutionSearch(self, read, accuracy)
        try:
            result = tensor.run(self.start)
        except DivergenceError as error:
            if error.variable is None or sum(isinstance(k, Variable) for k in tensor.keys) < 2:
                raise
            # Beside a singular point, the inner integral has a peak too narrow to resolve.
            try:
                return ResolutionSearch(self, read, accuracy).run(
                    replace(self.start, standoff=True)
                )
            except NoAnswerError:
                raise error from None
        except (TooCostlyError, NoConvergenceError):
            if not tensor.wide:
                raise
            return ResolutionSearch(self, read, accuracy).sample()
        if tensor.wide and result.error > max(accuracy, 1e-6):
            return min(
                result, ResolutionSearch(self, read, accuracy).sample(), key=lambda r: r.error
            )
        return result

    def _by_given_rules(self, read: Callable[[Grid], Reading[T]], accuracy: float) -> Converged[T]:
        """A rule that the user fixes cannot be refined, so the default rules measure its error."""
        default = Quadrature(replace(self.setting, rules={}), self.variables, self.anchors)
        reference = default.converge(read, accuracy)
        grid = self.grid(reference.grid.resolution)
        own = read(grid)
        error = reference.error + own.distance(replace(own, values=reference.values))
        if error > 0.5:
            raise NoAnswerError(
                f"rules: the result is off by {error:.0%} on them. Use more points, or no rules."
            )
        # The distance is relative to the rule's own result, which may be the larger.
        return Converged(own.values, error / (1 - error), own.detail, grid)

    def number(self, node: Node, accuracy: float = ACCURACY, scale: float = 0.0) -> float:
        """One expectation, to `accuracy` relative to its size plus `scale`."""

        def read(grid: Grid) -> Reading[None]:
            values = grid.values([node])
            return Reading(values, abs(values) + scale, None)

        return float(self.converge(read, accuracy).values[0])
