"""Choosing a design and a sample size."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from boundcalc._study.base import StudyBase

if TYPE_CHECKING:
    from boundcalc._fitting.fit import Fit
    from boundcalc._planning.optimum import Optimum
    from boundcalc._planning.plan import Plan
    from boundcalc._planning.sweep import Sweep


class Planning(StudyBase):
    def fit(self, variable: str | None = None) -> Fit:
        """The regression behind a variable declared with `fit`. Name it if there are several."""
        return self._fits.named(variable)

    def optimize(self) -> Optimum:
        """The best design of the declared kind, within the limits of `[optimize]`.

        With no budget there, it has the declared design's sampling fraction.
        """
        from boundcalc._planning.optimize import optimize

        return optimize(self._spec)

    def plan(self) -> Plan:
        """The least sample that has the precision of `[plan]`.

        With `[optimize]` it is the cheapest design of the kind; without, the declared one, scaled.
        """
        from boundcalc._planning.sizing.planner import plan

        return plan(self._spec)

    def sweep(self, vary: Mapping[str, Iterable[Any]], *, verb: str = "bounds") -> Sweep:
        """`verb` at every combination of the values in `vary`, whose names are those of `set`.

        `verb` is "bounds", "optimize", "plan" or "loss". The last holds the design that is optimal
        for this study fixed, and compares it with the best one at each setting. The name
        "fraction" scales the declared design, or for "optimize" sets the budget.
        """
        from boundcalc._planning.sweep import sweep

        return sweep(self._spec, lambda settings: self.set(settings)._spec, vary, verb)
