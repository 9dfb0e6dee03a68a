"""Refine the grid until a result stops changing, and say by how much it still may be wrong."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import Node
from boundcalc._population.variables import Variable, in_order
from boundcalc._quadrature.breakpoints import Breakpoints
from boundcalc._quadrature.evaluator import DivergenceError, Setting
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.integration import Anchors
from boundcalc._quadrature.normal_indices import INDICES
from boundcalc._quadrature.rules import TOP_GAUSS_LEVEL, Resolution
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._quadrature.search import Converged, NoConvergenceError, Reading, ResolutionSearch

__all__ = ["ACCURACY", "Converged", "NoConvergenceError", "Quadrature", "Reading"]

T = TypeVar("T")
ACCURACY = 1e-9
_WORK = 3e9  # operations for one result, besides those that each row of a frame is allowed
_WORK_PER_ROW = 1e4
_COMMON_NODES_WORK = 4  # times as much on common nodes, where every step of a solver is a grid
_ROUGH_POWER = 12  # 4,096 Sobol points
_LONG_FRAME, _FEW_ROWS = 1000, 128  # its rules for the other variables are chosen on these few
_QUICK_READING = 3e6  # operations, at which a whole search on all the rows takes under a second
_FRAME_ACCURACY, _LONG_FRAME_AIM = 1e-11, 1e-6  # the aim there, for each row and at the most
_CONFIRMING_WORK = 2.5  # a reading and the next finer one, over the first alone
_ALL_ROWS_WORK = 4  # times the budget, for the few readings that are known to suffice
_NUMERICAL_ACCURACY = 1e-3  # no breakpoints are known in a function that has no formula


class Quadrature:
    """The integrals of one population, at one setting of its parameters.

    `budget` limits the operations for one result, and has a default that suits the population.
    No result is refined beyond `finest`.
    """

    def __init__(
        self,
        setting: Setting,
        variables: Iterable[Variable],
        anchors: Anchors | None = None,
        budget: float | None = None,
        finest: float = 0.0,
    ) -> None:
        self.setting, self.variables, self.anchors = setting, in_order(variables), anchors or {}
        self._first_grid: Grid | None = None
        rows, self._finest = setting.rows, finest
        usual = (_WORK + _WORK_PER_ROW * rows) * (_COMMON_NODES_WORK if anchors else 1)
        self.budget = budget or usual
        continuous = [v for v in self.variables if not v.law.discrete]
        # With few axes, the rule that follows the tails costs little, and saves checking them.
        crowded = len(continuous) + (rows > 100) > 2
        coarse = len(continuous) > 3
        if anchors:  # Gauss–Hermite converges too slowly beside common nodes
            crowded, coarse = coarse, len(continuous) > 2
        gauss = frozenset([v for v in continuous if crowded or v.law.flat] + list(INDICES[1:]))
        self.start = Resolution(base=0 if coarse else 1, gauss=gauss)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_first_grid": None}

    def anchored(self, anchors: Anchors, budget: float | None = None) -> Quadrature:
        """The same integrals on common nodes, as an iterative solver needs. See `common.py`."""
        if not anchors:
            return self
        return Quadrature(self.setting, self.variables, anchors, budget, self._finest)

    def for_numerical_functions(self) -> Quadrature:
        """The same integrals to about three digits, for a design that has no formula."""
        return Quadrature(self.setting, self.variables, finest=_NUMERICAL_ACCURACY)

    def grid(self, resolution: Resolution | None = None) -> Grid:
        """A new grid at `resolution`; by default a coarse one, kept for values at points."""
        if resolution:
            return Grid(self.setting, resolution, Breakpoints(self.variables), self.anchors)
        self._first_grid = self._first_grid or self.grid(self.start)
        return self._first_grid

    def on_a_first_grid(self, read: Callable[[Grid], T]) -> T:
        """A rough result: on the coarsest tensor rule, or on Sobol points if that is too large."""
        try:
            return read(self.grid())
        except TooCostlyError:
            return read(self.grid(replace(self.start, power=_ROUGH_POWER)))

    def converge(
        self, read: Callable[[Grid], Reading[T]], accuracy: float = ACCURACY
    ) -> Converged[T]:
        """Read on ever finer grids. An error above `accuracy` is stated, or else refused."""
        accuracy = max(accuracy, self._finest)
        if self.setting.rules:
            return self._by_given_rules(read, accuracy)
        breakpoints = Breakpoints(self.variables)

        def new_grid(resolution: Resolution) -> Grid:
            return Grid(self.setting, resolution, breakpoints, self.anchors)

        def search() -> ResolutionSearch[T]:
            return ResolutionSearch(new_grid, read, accuracy, self.budget)

        tensor = search()
        try:
            result = tensor.run(self.start)
        except DivergenceError as error:
            if error.variable is None or sum(isinstance(k, Variable) for k in tensor.keys) < 2:
                raise
            # Beside a singular point, the inner integral has a peak too narrow to resolve.
            try:
                return search().run(replace(self.start, standoff=True))
            except NoAnswerError:
                raise error from None
        except (TooCostlyError, NoConvergenceError):
            if not tensor.wide:
                raise
            return search().sample(self.start)
        if tensor.wide and result.error > max(accuracy, 1e-6):
            return min(result, search().sample(self.start), key=lambda r: r.error)
        return result

    def thinned(self, size: int = _FEW_ROWS) -> Quadrature:
        """The same integrals over a few of the frame's rows, with each column's extremes."""
        setting = self.setting
        if setting.rows < _LONG_FRAME:
            return self
        extremes = [end(c) for c in setting.columns.values() for end in (np.argmin, np.argmax)]
        spread = np.random.default_rng(0).choice(setting.rows, size, replace=False)
        rows = np.unique(np.r_[extremes, spread])
        columns = {name: column[rows] for name, column in setting.columns.items()}
        weights = None if setting.row_weights is None else setting.row_weights[rows]
        shares = None if weights is None else weights / weights.sum()
        few = Quadrature(replace(setting, columns=columns, row_weights=shares), self.variables)
        return few.anchored(self.anchors)

    def converge_on_few_rows(
        self, read: Callable[[Grid], Reading[T]], accuracy: float = ACCURACY
    ) -> Converged[T]:
        """As `converge`, for a `read` that serves any frame. A few rows show what all will cost.

        Where that is much, the search and its checks are made on those few. They show which Gauss
        rules are fine enough, and the whole frame is read on two, whose difference tests that.
        """
        few = self.thinned()
        if few is self or self.setting.rules:
            return self.converge(read, accuracy)
        first = few._gauss_grid(0)
        try:
            with first.limited_to(few.budget):
                read(first)
        except NoAnswerError:  # as where the few lack a domain
            return self.converge(read, accuracy)
        budget = self.budget * _ALL_ROWS_WORK
        whole = Quadrature(self.setting, self.variables, self.anchors, budget, self._finest)
        whole._check_affordable(read, first)
        if not first.refinable:
            return whole.converge(read, accuracy)
        if self._work_like(first) < _QUICK_READING:
            return self.converge(read, accuracy)
        aim = max(accuracy, self._finest, min(_FRAME_ACCURACY * self.setting.rows, _LONG_FRAME_AIM))
        if rules := few._gauss_rules(read, aim):
            grid, error = rules
            whole._check_affordable(read, grid)
            search = ResolutionSearch(self.grid, read, aim, whole.budget)
            with suppress(NoConvergenceError, DivergenceError):
                return search.confirm(grid.resolution, max(aim, error), error)
        return whole.converge(read, aim)

    def _gauss_grid(self, level: int) -> Grid:
        gauss = frozenset(v for v in self.variables if not v.law.discrete) | self.start.gauss
        return self.grid(Resolution(base=level, gauss=gauss))

    def _gauss_rules(
        self, read: Callable[[Grid], Reading[T]], aim: float
    ) -> tuple[Grid, float] | None:
        """The coarsest grid of Gauss rules that is within `aim` of the limit, and its error."""
        with suppress(NoAnswerError):
            limit = self.converge(read, aim)
            for level in range(0 if limit.grid.resolution.power else TOP_GAUSS_LEVEL):
                grid = self._gauss_grid(level)
                with grid.limited_to(self.budget):
                    reading = read(grid)
                missed = reading.distance(replace(reading, values=limit.values))
                if missed <= max(aim, limit.error):
                    return grid, limit.error + missed
        return None

    def _work_like(self, few: Grid) -> float:
        """The operations on all the rows for what has been read on a grid of a few."""
        return few.work_on_arrays * self.setting.rows / few.setting.rows

    def _check_affordable(self, read: Callable[[Grid], object], few: Grid) -> None:
        """Refuse a frame on all of whose rows `read` would pass the budget, at these rules."""
        budget, rows = self.budget / (_CONFIRMING_WORK if few.refinable else 1), self.setting.rows
        if self._work_like(few) <= budget:
            return
        # Some of the work is the same for any number of rows, so a second sample tells it apart.
        more = self.thinned(2 * _FEW_ROWS).grid(few.resolution)
        read(more)
        extra_work = more.work_on_arrays - few.work_on_arrays
        per_row = extra_work / (more.setting.rows - few.setting.rows)
        if per_row * rows > budget:
            affordable = int(float(f"{budget / per_row / 2:.1g}"))
            raise TooCostlyError(
                f"Each of the frame's {rows:,} rows takes {per_row:,.0f} operations"
                f"{_for_integrals(few.refinable)}. Use a random sample of about {affordable:,}"
                " rows, or a simpler model or target."
            )

    def _by_given_rules(self, read: Callable[[Grid], Reading[T]], accuracy: float) -> Converged[T]:
        """A rule that the user fixes cannot be refined, so the default rules measure its error."""
        default = Quadrature(replace(self.setting, rules={}), self.variables, self.anchors)
        reference = default.converge(read, accuracy)
        grid = self.grid(reference.grid.resolution)
        reading = read(grid)
        error = reference.error + reading.distance(replace(reading, values=reference.values))
        if error > 0.5:
            raise NoAnswerError(
                f"rules: the result is off by {error:.0%} on them. Use more points, or no rules."
            )
        # The distance is relative to the rule's own result, which may be the larger.
        return Converged(reading.values, error / (1 - error), reading.detail, grid)

    def number(self, node: Node, accuracy: float = ACCURACY, scale: float = 0.0) -> float:
        """One expectation, to `accuracy` relative to its size plus `scale`."""

        def read(grid: Grid) -> Reading[None]:
            values = grid.values([node])
            return Reading(values, abs(values) + scale, None)

        return float(self.converge(read, accuracy).values[0])


def _for_integrals(keys: Iterable[Node]) -> str:
    names = ", ".join(v.name for v in in_order(k for k in keys if isinstance(k, Variable)))
    return f", for its integrals over {names}" if names else ""
