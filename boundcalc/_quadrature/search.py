"""The search for a resolution at which a result stops changing, and the error left there."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import Node
from boundcalc._population.variables import Variable, in_order
from boundcalc._progress import note_progress
from boundcalc._quadrature.evaluator import DivergenceError
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.rules import DEEP_LEVEL, TOP_GAUSS_LEVEL, TOP_LEVEL, Resolution
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._types import Array

T = TypeVar("T")
_ROUNDING = 1e-12  # the least error that is stated
_SMALL = 5e5  # operations in a grid for which finding the slowest variable costs more than it saves
_CHEAP = 2e6  # operations, below which a variable is judged with the others as they stand
_WORST_STATED = 1e-3  # a larger change between two rules is no guide to their error
_WORST_SAMPLED = 2e-2  # replicates measure their error directly, so they may state a larger one
_REPLICATES = 16
_FINEST_SAMPLED, _USABLE = 1e-6, 1e-3  # what Sobol points aim at; and settle for, far from that
_MOST_POWER = 17  # 2^17 points in a replicate
_QUICK = 4  # grids that even an easy result takes, so that they are no news
_GRIDS_KEPT = 4  # with their arrays; a search returns only to its latest few


@dataclass(frozen=True)
class Reading(Generic[T]):
    """A result on one grid. An error in `values` counts relative to `scales`."""

    values: Array
    scales: Array | float
    detail: T

    def distance(self, other: Reading[T]) -> float:
        gaps, scales = np.broadcast_arrays(
            abs(self.values - other.values), np.maximum(self.scales, other.scales)
        )
        return float(np.max(gaps / np.where(scales > 0, scales, 1e-300), initial=0))


@dataclass(frozen=True)
class Converged(Generic[T]):
    """`values` are the best estimates. `detail` is from `grid`, the last of any replicates."""

    values: Array
    error: float
    detail: T
    grid: Grid


class NoConvergenceError(NoAnswerError):
    def __init__(self, change: float, names: str) -> None:
        super().__init__(
            f"the integrals{names and ' over '}{names} do not converge: the last refinement changed"
            f" the result by {change:.1e} of its size, so no accuracy can be stated. An expectation"
            " may diverge slowly, or the integrand may be too rough."
        )


class ResolutionSearch(Generic[T]):
    """Refines one result, within a `budget` of operations.

    It makes its own grids with `new_grid`, so the result does not depend on earlier ones.
    """

    def __init__(
        self,
        new_grid: Callable[[Resolution], Grid],
        read: Callable[[Grid], Reading[T]],
        accuracy: float,
        budget: float,
    ) -> None:
        self._new_grid, self.read, self.goal, self._budget = new_grid, read, accuracy / 3, budget
        self._grids: dict[Resolution, Grid] = {}
        self.readings: dict[Resolution, Reading[T]] = {}
        self.left, self.cost, self._anchored = budget, 0.0, False
        self.keys: set[Node] = set()
        self.hermite: set[Variable] = set()
        self.wide: set[Variable] = set()
        self.rough, self.rounding = False, 0.0

    def _grid(self, resolution: Resolution) -> Grid:
        grid = self._grids.pop(resolution, None)
        for other in self._grids.values() if grid is None else ():
            other.store.rest()
        self._grids[resolution] = grid or self._new_grid(resolution)
        if len(self._grids) > _GRIDS_KEPT:
            self._grids.pop(next(iter(self._grids))).store.rest(0)  # a reading may still hold it
        return self._grids[resolution]

    def reading(self, resolution: Resolution) -> Reading[T]:
        if resolution not in self.readings:
            if len(self.readings) >= _QUICK:
                note_progress(f"refining the integrals, grid {len(self.readings) + 1}")
            grid = self._grid(resolution)
            before, self._anchored = grid.work, bool(grid.anchors)
            try:
                with grid.limited_to(self.left):
                    self.readings[resolution] = self.read(grid)
            except TooCostlyError as error:
                raise TooCostlyError(error.cause or _cause_of_cost(grid)) from None
            finally:
                self.cost = grid.work - before
                self.left -= self.cost
                self.keys |= grid.refinable
                self.hermite |= grid.hermite
                self.wide |= grid.wide
                self.rough |= grid.rough
                self.rounding = max(self.rounding, grid.rounding)
        return self.readings[resolution]

    def run(self, resolution: Resolution) -> Converged[T]:
        """What looks divergent may only peak far out, so look as deep as possible first."""
        while True:
            try:
                return self._climb(resolution)
            except DivergenceError as error:
                variable = error.variable
                if (
                    not variable
                    or variable.law.discrete
                    or resolution.level(variable) >= DEEP_LEVEL
                ):
                    raise
                resolution = resolution.without_gauss(variable, DEEP_LEVEL)
                try:
                    self.reading(resolution)
                except TooCostlyError:
                    if self.wide:
                        raise
                    raise error from None
                except DivergenceError as deeper:
                    if deeper.variable is variable:
                        raise (error if "→" in error.place else deeper) from None

    def _climb(self, current: Resolution) -> Converged[T]:
        changes: list[float] = []
        finest, slow = current, []
        try:
            while True:
                coarse = self.reading(current)
                keys = sorted(self.keys, key=lambda key: key.order)
                finer = _raised(current, keys)
                if keys and finer == current:
                    break
                changes.append(coarse.distance(self.reading(finer)))
                finest = finer
                if changes[-1] > self.goal or (self.rough and max(changes[-2:]) > self.goal):
                    slow = self._slowest(current, keys)
                    if any(current.level(key) + 1 >= TOP_LEVEL for key in slow):
                        break
                    current = _raised(current, slow)
                elif (checked := self._tails_checked(finer)) != finer:
                    current = checked
                else:
                    return self._result(finer, 3 * changes[-1])
        except TooCostlyError:
            if not changes:
                raise
        # Without fast convergence, one small change can be luck.
        error = max(10 * changes[-1], 3 * max(changes[-2:]))
        if error > _WORST_STATED:
            names = ", ".join(key.name for key in slow if isinstance(key, Variable))
            raise NoConvergenceError(changes[-1], names)
        self.left = self._budget / 3
        unseen = self._tail_changes(finest)
        return self._result(finest, max(error, 3 * max(unseen.values(), default=0)))

    def confirm(self, resolution: Resolution, aim: float, known: float) -> Converged[T]:
        """Refine from rules that are `known` to err little on part of the population."""
        while True:
            coarse = self.reading(resolution)
            finer = _raised(resolution, self.keys)
            error = 3 * coarse.distance(best := self.reading(finer))
            is_dear = self.left - 2 * self.cost < (0.75 if error < _USABLE else 0) * self._budget
            if error <= 30 * aim or finer == resolution or is_dear:
                break
            resolution = finer
        if error > _WORST_STATED:
            raise NoConvergenceError(error / 3, "")
        error += known + _ROUNDING + 2 * self.rounding
        return Converged(best.values, error, best.detail, self._grid(finer))

    def _result(self, resolution: Resolution, error: float) -> Converged[T]:
        best = self.reading(resolution)
        grid = self._grid(resolution)
        rounding = _ROUNDING + 2 * self.rounding + self._cancellation()
        if rounding > _WORST_STATED:
            raise NoAnswerError(
                "a law, a band or a peak is so narrow for its distance from 0 that rounding leaves"
                " no accuracy to state. Measure the variable from an origin near its values."
            )
        return Converged(best.values, error + rounding, best.detail, grid)

    def _cancellation(self) -> float:
        """As in E[X²] − E[X]², where the rounding of each term can be the same on every grid."""
        resolution, plain = next(iter(self.readings.items()))
        self.left = self._budget
        if self._anchored:
            return 0.0
        try:
            shaken = self.reading(replace(resolution, shaken=True))
        except NoAnswerError:
            return 0.0
        # A bound of exactly 0 has nothing but rounding for its scale.
        real = np.asarray(shaken.scales) / 4 <= plain.scales
        return plain.distance(replace(plain, values=np.where(real, shaken.values, plain.values)))

    def _others(self, resolution: Resolution, key: Node) -> Resolution:
        """Where grids are large, one variable is judged with the others at their coarsest."""
        if self._budget - self.left < _CHEAP or self._anchored:
            return resolution
        deep = {
            pair
            for pair in resolution.levels
            if pair[0] not in resolution.gauss and pair[1] >= DEEP_LEVEL
        }
        return replace(resolution, levels=frozenset(deep), base=0).with_level(
            key, resolution.level(key)
        )

    def _slowest(self, resolution: Resolution, keys: list[Node]) -> list[Node]:
        if len(keys) == 1 or self.cost < _SMALL:
            return keys
        changes = {}
        for key in keys:
            start = self._others(resolution, key)
            changes[key] = self.reading(start).distance(self.reading(_raised(start, [key])))
        worst = max(changes.values())
        if worst * len(keys) <= self.goal / 2:
            return keys
        return [
            key
            for key in keys
            if changes[key] >= min(worst, max(worst / 1e3, self.goal / len(keys)))
        ]

    def _tail_changes(self, resolution: Resolution) -> dict[Variable, float]:
        """Gauss rules can agree and all miss a tail, so each is held against another kind."""
        changes = {}
        for variable in in_order(self.hermite & resolution.gauss):
            start = self._others(resolution, variable)
            for level in (1, 2, 3):
                other = self.reading(start.without_gauss(variable, level))
                changes[variable] = self.reading(start).distance(other)
                if changes[variable] <= self.goal:
                    break
        return changes

    def _tails_checked(self, resolution: Resolution) -> Resolution:
        for variable, change in self._tail_changes(resolution).items():
            if change > self.goal:
                resolution = resolution.without_gauss(variable, 3)
        return resolution

    def sample(self, start: Resolution) -> Converged[T]:
        """Independent scramblings of Sobol points, whose spread measures the error."""
        aim, self.goal = 3 * self.goal, max(self.goal, _FINEST_SAMPLED / 10)
        settled = self.run(replace(start, power=8))
        resolution, self.left = settled.grid.resolution, self._budget
        unseen = self._beyond_points(resolution)
        power, self.left = 10, self._budget
        while True:
            before = self.left
            replicates = [replace(resolution, power=power, seed=k) for k in range(_REPLICATES)]
            readings = [self.reading(replicate) for replicate in replicates]
            values = np.array([reading.values for reading in readings])
            mean = replace(readings[-1], values=values.mean(0))
            spread = 5 * values.std(0, ddof=1) / np.sqrt(_REPLICATES)
            error = mean.distance(replace(mean, values=mean.values + spread))
            affordable = int(np.log2(max(0.6 * self.left / max(before - self.left, 1), 1)))
            # Replicates that agree exactly have more likely all missed a rare event.
            reached = _ROUNDING < error <= max(aim - unseen, aim / 2, _FINEST_SAMPLED)
            if reached or power >= _MOST_POWER or affordable < 1:
                break
            # The error falls about as 1/n. Digits that are out of reach are not worth the budget.
            room = min(affordable, _MOST_POWER - power)
            is_hopeless = aim < _FINEST_SAMPLED < error / 2 ** (1.5 * room)
            if is_hopeless and error <= _USABLE:
                break
            wanted = np.log2(max(error, _ROUNDING) / (_USABLE if is_hopeless else aim)) + 0.5
            power += min(room, 4, int(np.ceil(wanted)) if wanted > 0 else 4)
        error += settled.error + unseen
        if error > _WORST_SAMPLED:
            raise NoConvergenceError(error, ", ".join(v.name for v in in_order(self.wide)))
        return Converged(mean.values, error, mean.detail, self._grid(replicates[-1]))

    def _beyond_points(self, resolution: Resolution) -> float:
        """What lies in tails that the points do not reach. Divergence there is refused."""
        unseen = 0.0
        for variable in in_order(self.wide):
            if not variable.law.discrete:
                probed = replace(resolution.without_gauss(variable, 1), probe=variable, power=6)
                unseen += self.reading(probed).distance(self.reading(replace(probed, horizon=1e-6)))
        return unseen


def _cause_of_cost(grid: Grid) -> str:
    """What the work on a grid is the product of."""
    keys = [key for key in grid.refinable | grid.wide if isinstance(key, Variable)]
    names = ", ".join(v.name for v in in_order(keys) if not v.is_frame)
    rows = f"the frame's {grid.setting.rows:,} rows" if grid.setting.rows else ""
    if not names:
        over = rows or "the combinations of the variables' levels"
        fewer = "a random sample of the rows" if rows else "fewer levels"
        return f"There are too many sums over {over}. Use {fewer}, or fewer unknowns or targets."
    advice = ["a random sample of the rows"] * bool(rows)
    advice += ["fewer of these variables"] * (len(keys) > 1)
    advice += [f"fewer jumps and kinks (there are {grid.most_cuts})"] * (grid.most_cuts > 1)
    over = f"{names}, for each of {rows}" if rows else names
    return f"They run over {over}. Use {', or '.join([*advice, 'a simpler model or target'])}."


def _raised(resolution: Resolution, keys: Iterable[Node]) -> Resolution:
    for key in keys:
        level = resolution.level(key)
        if key in resolution.gauss and level >= TOP_GAUSS_LEVEL:
            resolution = resolution.without_gauss(key, 3)
        else:
            resolution = resolution.with_level(key, min(level + 1, TOP_LEVEL))
    return resolution
