"""What a search hands to the results: the design that it chose, and how to vary that design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from boundcalc._bounds.solver import Solution
from boundcalc._output.document import Block
from boundcalc._planning.allocation import Allocation
from boundcalc._specification.design import Design
from boundcalc._types import Array


@dataclass(frozen=True)
class Misguess:
    """The factors by which the true variances, response and icc differ from the study's.

    A `ScalableDesign` applies the last two, and may then approximate.
    """

    variance: float = 1.0
    response: float = 1.0
    icc: float = 1.0


AS_GUESSED = Misguess()


class ScalableDesign(Protocol):
    """A chosen design, and the designs of the same proportions with `scale` times its sample.

    A scale of 1 is the design before rounding, and None the one that will be fielded, in whole
    numbers. No scale takes a π past its limits.
    """

    @property
    def widest(self) -> float:
        """A scale beyond which nothing grows any more."""

    def fraction(self, scale: float | None) -> float:
        """The expected share of the population that is selected."""

    def responding(self) -> float:
        """The expected share of the population that responds, as fielded."""

    def name(self, estimator: str) -> str | None:
        """The estimator's name, or None if the targets have none of that sort."""

    def variance(
        self, estimator: str, scale: float | None, misguess: Misguess = AS_GUESSED
    ) -> Array:
        """The diagonal of the estimator's Σ_fp. Raises NoAnswerError if it is not known."""


class ChosenBoundaries(Protocol):
    """The class boundaries that were chosen along with an allocation."""

    @property
    def cuts(self) -> Any: ...

    def blocks(self) -> list[Block]: ...

    def to_dict(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class PlannedDesign:
    """The outcome of `optimize` or `plan`, before it is worded. `size` is the population's.

    `bound` is the efficient solution for the chosen π before rounding, and `outlay` the use of the
    first budget by that π, for each unit of the population. `gap` bounds the relative excess of
    the objective over its minimum, and is None where no bound is known. It is only estimated if not
    `certified`. `allowance` is the relative error from inexact integrals.
    """

    size: float | None
    bound: Solution
    outlay: float
    scalable: ScalableDesign
    strata: Allocation | None = None
    notes: tuple[str, ...] = ()
    route: str = ""
    gap: float | None = None
    allowance: float = 0.0
    certified: bool = True
    # For an optimum: its criterion, d log criterion ÷ d log budget for each limited budget, and the
    # equal probability that spends the same.
    criterion: float = np.nan
    elasticities: Mapping[str, float] = field(default_factory=dict)
    level: float | None = None
    # For a design that π alone does not declare.
    design: Design | None = None
    table: Mapping[str, Any] | None = None
    psus: int | None = None
    take: int | None = None
    take_real: float | None = None
    boundaries: ChosenBoundaries | None = None

    @property
    def n_real(self) -> float:
        return self.bound.fraction * (self.size or 1)
