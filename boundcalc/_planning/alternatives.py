"""What a chosen design gives with other estimators, and if the study's guesses are off."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from boundcalc._bounds.conventional import ESTIMATORS
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE
from boundcalc._output.result import frozen
from boundcalc._planning.cells.feasible import least_scale
from boundcalc._planning.planned import AS_GUESSED, Misguess, PlannedDesign
from boundcalc._planning.sizing.precision import Precision
from boundcalc._population.law import NeedsFamilyError
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_BINDS = 1e-6  # a limit with less than this share of its room to spare is one that binds
_SMALLEST = 1e-9  # the least scale that is tried
_SAME_VARIANCE = 1e-9  # relative; two estimators this close need the same sample
_ESTIMATOR_ACCURACY = 1e-10  # of another estimator's n, which is reported to the unit
_GUESS_ACCURACY = 1e-6  # of the n under another guess, which is only indicative
_COARSEST_ACCURACY = 1e-3  # of either n, however rough the bound is
_MISSED = 1e-6  # a limit exceeded by this share at every scale is out of reach
_SAME_SAMPLE = 1e-8  # relative; a sample this near the planned one is the planned one
_WHOLE = 1e-10  # relative; a sample this little above a whole number is that number
_MOST_FORGIVEN = 1e-4  # of a unit, however large the sample


@dataclass(frozen=True, eq=False)
class EstimatorOutcome:
    """What one estimator gives under a chosen design, with whole numbers where it has them.

    By target, `variance_sp` and `variance_fp` are the diagonals of its Σ_sp and Σ_fp, and `se_sp`
    and `se_fp` its standard errors. For a plan, `n` is the sample that it would need in the same
    proportions, or None if no such sample reaches the precision.
    """

    name: str
    variance_sp: Array | None
    variance_fp: Array | None
    se_sp: Array | None
    se_fp: Array | None
    n: int | None


@dataclass(frozen=True)
class GuessOutcome:
    """If a guess is off as `label` says: the largest relative change in a standard error, and
    for a plan about the sample that would then be needed, or None if none would do."""

    label: str
    change: float
    n: int | None


@dataclass(frozen=True, eq=False)
class Alternatives:
    """A chosen design's variances under other estimators, and under other guesses.

    `full` is the diagonal of Σ_F, and `n` the planned sample. Only a plan has a `precision`.
    """

    spec: Specification
    planned: PlannedDesign
    estimator: str
    full: Array
    sized: bool  # False where the population was only taken as very large
    precision: Precision | None = None
    n: int = 0

    @cached_property
    def finite(self) -> Array:
        """The diagonal of the planned estimator's Σ_fp, as fielded."""
        return np.maximum(self.planned.scalable.variance(self.estimator, None), 0)

    @cached_property
    def deff(self) -> Array:
        """The planned estimator's Σ_sp over the bound for as many independent respondents."""
        independent = self.planned.bound.sigma_F.diagonal() / self.planned.scalable.responding()
        with np.errstate(all="ignore"):
            return frozen(
                np.where(independent > 0, (self.full + self.finite) / independent, np.nan)
            )

    @cached_property
    def binding(self) -> NDArray[np.bool_]:
        """By target, whether its limit is met with nothing to spare before rounding."""
        planned, precision = self.planned, self.precision
        assert precision and planned.size
        finite = planned.scalable.variance(self.estimator, 1)
        spare = _BINDS + 3 * (planned.allowance + planned.bound.rel_error)
        spare += 3 * (planned.gap or 0) * (planned.route != "borrowed")
        return precision.limited & (finite >= precision.room(planned.size) * (1 - spare))

    @cached_property
    def estimators(self) -> dict[str, EstimatorOutcome]:
        """The estimators that exist for the targets, and whose variance is finite."""
        outcomes = {}
        for estimator in ESTIMATORS:
            with suppress(NoAnswerError, NeedsFamilyError):
                if name := self.planned.scalable.name(estimator):
                    outcomes[estimator] = self._outcome(estimator, name)
        return outcomes

    def _outcome(self, estimator: str, name: str) -> EstimatorOutcome:
        finite, size, n = self.finite, self.planned.size, self.n or None
        if estimator != self.estimator:
            finite = np.maximum(self.planned.scalable.variance(estimator, None), 0)
            if self.precision and not np.allclose(finite, self.finite, _SAME_VARIANCE, 0):
                n = self._needed(estimator, AS_GUESSED, _ESTIMATOR_ACCURACY)
        variances = frozen(self.full + finite), frozen(finite)
        se_sp, se_fp = (frozen(np.sqrt(v / size)) if size else None for v in variances)
        sp, fp = variances if self.sized or not self.precision else (None, None)
        return EstimatorOutcome(name, sp, fp, se_sp, se_fp, n)

    @cached_property
    def guesses(self) -> list[GuessOutcome]:
        """One guess at a time, moved by about as much as such guesses are usually off."""
        changes = {
            "every variance is 25% higher": Misguess(variance=1.25),
            "every variance is 20% lower": Misguess(variance=0.8),
        }
        if self.spec.icc:
            changes["the icc is half as much again"] = Misguess(icc=1.5)
            changes["the icc is half as large"] = Misguess(icc=0.5)
        everyone = self.spec.design.response is ONE
        lower = "only 90% respond" if everyone else "response is a tenth lower"
        outcomes = []
        for label, misguess in (changes | {lower: Misguess(response=0.9)}).items():
            with suppress(NoAnswerError, NeedsFamilyError):
                outcomes.append(self._guess(label, misguess))
        return outcomes

    def _guess(self, label: str, misguess: Misguess) -> GuessOutcome:
        precision = self.precision
        beside = self.full * precision.about_sp if precision else self.full
        before = self.finite + beside
        after = self.planned.scalable.variance(self.estimator, None, misguess) + beside
        counted = (before > 0) & (precision.limited if precision else True)
        changes = np.sqrt(misguess.variance * after[counted] / before[counted]) - 1
        change = float(changes[abs(changes).argmax()]) if changes.size else math.nan
        needed = self._needed(self.estimator, misguess, _GUESS_ACCURACY) if precision else None
        return GuessOutcome(label, change, needed)

    def _needed(self, estimator: str, misguess: Misguess, accuracy: float) -> int | None:
        """The sample in the planned proportions that meets every limit; None if none does."""
        planned, precision = self.planned, self.precision
        scalable, size = planned.scalable, planned.size
        assert precision and size
        precision = precision.with_variances_times(misguess.variance)
        accuracy = max(accuracy, min(planned.bound.rel_error, _COARSEST_ACCURACY))
        ratios: dict[float, float] = {}

        def ratio(scale: float) -> float:
            ratios[scale] = precision.worst_ratio(
                scalable.variance(estimator, scale, misguess), size
            )
            return ratios[scale]

        scale = least_scale(ratio, 1.0, (_SMALLEST, max(scalable.widest, 1)), accuracy)
        if min(ratios.values()) > 1 + _MISSED:
            return None
        needed = scalable.fraction(scale) * size
        # Whole numbers cost a little more than the real optimum, and so would these.
        if abs(needed / planned.n_real - 1) <= _SAME_SAMPLE + 10 * planned.bound.rel_error:
            return self.n
        whole = whole_above(needed)
        return max(whole, self.n) if needed > planned.n_real else min(whole, self.n)


def whole_above(n: float) -> int:
    """Rounded up, unless it is whole but for rounding error."""
    return max(math.ceil(n - min(_WHOLE * n, _MOST_FORGIVEN)), 1)
