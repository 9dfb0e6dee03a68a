"""Choosing a design and a sample size."""

from __future__ import annotations

from typing import TYPE_CHECKING

from boundcalc._study.base import StudyBase

if TYPE_CHECKING:
    from boundcalc._planning.optimum import Optimum


class Planning(StudyBase):
    def optimize(self) -> Optimum:
        """The best design of the declared kind, within the limits of `[optimize]`.

        With no budget there, it has the declared design's sampling fraction.
        """
        from boundcalc._planning.optimize import optimize

        return optimize(self._spec)
