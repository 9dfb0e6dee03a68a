"""What a simulation has shown about the bounds.

A bound has two sides. The oracle's errors show that it can be reached, so that it is not too low.
The Cramér–Rao bound of a submodel shows that nothing does better, so that it is not too high.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from boundcalc._bounds.clustering import is_carried_over
from boundcalc._bounds.result import Bounds
from boundcalc._errors import NoAnswerError
from boundcalc._population.law import NeedsFamilyError
from boundcalc._sampler.simulation.cramer_rao import lower_bounds
from boundcalc._sampler.simulation.summary import SimulationRow, with_error

_FALSE_ALARM = 0.002  # the chance that a right bound is doubted, over all of the oracle's rows
_SMALL_SAMPLE = 0.01  # a gap in SD ÷ bound that a finite population may well leave
_VAGUE = 0.12  # a standard error of SD ÷ bound at which agreement says little
_FEWEST_REPS = 30  # below this, the Monte Carlo errors are themselves too uncertain to test by
# The Cramér–Rao side has no Monte Carlo error. This leaves room for that of its own integrals.
_QUADRATURE = 2e-3
Verdict = tuple[bool | None, str]

NO_VERDICT_IF_FIXED: Verdict = (
    None,
    "No verdict on the bound: it averages over populations, and these samples all come from one.",
)


def judge(
    bounds: Bounds, rows: Sequence[SimulationRow], reps: int, size: int, linearised: Sequence[str]
) -> Verdict:
    """Whether the bounds are confirmed (None if it cannot be told), and that in words.

    `linearised` names the targets whose oracle is only the mean of their influence function.
    """
    reached, how = _attainment(bounds, [r for r in rows if r.estimator == "oracle"], reps, size)
    if reached is False:
        return False, how
    least, why = _minimality(bounds)
    if least is False:
        return False, why
    if reached is None:
        return None, how
    if linearised:
        how += f" (for {', '.join(linearised)}, that of its linearisation)"
    if bounds._spec.icc:
        return True, (
            f"The simulation confirms the anticipated variances. They can be reached: {how}. With"
            " an icc, it does not show that no estimator does better."
        )
    if least is None:
        return None, f"The bounds can be reached: {how}. {why}"
    return True, f"The simulation confirms the bounds. They can be reached: {how}. {why}"


def _attainment(bounds: Bounds, oracle: Sequence[SimulationRow], reps: int, size: int) -> Verdict:
    """Whether the oracle's errors have the bounds' variance. If so, the words are a clause."""
    if not oracle:
        return None, "No verdict on the bound: the oracle was not simulated."
    if failed := max(row.failed for row in oracle):
        return None, (
            f"No verdict: the oracle failed in {failed:,} of {reps:,} repetitions, so the rest may"
            " mislead; try a larger size."
        )
    # Each row has two two-sided tests, of its SD and of its bias.
    z = -float(stdtrit(reps - 1, _FALSE_ALARM / 4 / len(oracle)))
    sd_sp = {r.target: (r.sd or 0) if r.sd_ratio else 0 for r in oracle if r.centre == "sp"}
    for row in oracle:
        if reps < _FEWEST_REPS and row.sd_ratio is not None:
            continue
        if fault := _fault(row, z, _SMALL_SAMPLE + bounds.rel_error, sd_sp[row.target]):
            return False, (
                f"The simulation does not confirm the bound for {row.target} ({row.centre}):"
                f" {fault}; {_causes(bounds, row.target, size)}"
            )
    ratios = [row.sd_ratio for row in oracle if row.sd_ratio is not None]
    if not ratios:
        return True, "they are 0, and so is every error"
    error = max(row.sd_ratio_se or 0 for row in oracle)
    span = " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (min(ratios), max(ratios))))
    clause = f"the oracle's SD is {span} times the bound, with a Monte Carlo error of {error:.2f}"
    if error > _VAGUE or reps < _FEWEST_REPS:
        return None, f"No verdict from so few repetitions: {clause}."
    return True, clause


def _fault(row: SimulationRow, z: float, allowance: float, sd_sp: float) -> str | None:
    """What is wrong with a row, if anything. `sd_sp` is the SD about the true value."""
    assert row.sd is not None and row.bias is not None and row.bias_se is not None
    if row.sd_ratio is None or row.sd_ratio_se is None:
        # A bound of 0 leaves errors of a smaller order.
        large = row.sd > 10 * allowance * sd_sp
        return f"the bound is 0, but the oracle's SD is {row.sd:.3g}" if large else None
    ratio = row.sd_ratio
    if not ratio or abs(np.log(ratio)) > z * row.sd_ratio_se / ratio + allowance:
        return f"the oracle's SD is {with_error(ratio, row.sd_ratio_se)} times the bound"
    if abs(row.bias) > z * row.bias_se + 10 * allowance * row.sd:
        return f"the oracle's bias is {row.bias / row.sd:.2f} of its SD"
    return None


def _causes(bounds: Bounds, target: str, size: int) -> str:
    gradient = bounds._solution.influences[bounds.targets.index(target)].gradient
    if bounds._spec.icc and is_carried_over(bounds._spec, gradient):
        return (
            "the likely cause is that the formula carries the icc over to a target that is not"
            " linear in the outcome, and the simulated PSU effects do not bear that out."
        )
    return f"either {size:,} units are too few for large-sample theory, or the bound is wrong."


def _minimality(bounds: Bounds) -> Verdict:
    """Whether Σ_sp and Σ_F are Cramér–Rao bounds. With an icc, those of independent units."""
    claimed = bounds._solution if bounds._spec.icc else bounds
    try:
        pairs = lower_bounds(bounds._spec, bounds._solution)
    except (NoAnswerError, NeedsFamilyError) as error:
        return None, f"That no estimator does better could not be checked: {error}"
    allowance = _QUADRATURE + 10 * bounds.rel_error
    for j, (target, pair) in enumerate(zip(bounds.targets, pairs, strict=True)):
        variances = claimed.sigma_sp[j, j], claimed.sigma_F[j, j]
        for symbol, variance, lower in zip(("Σ_sp", "Σ_F"), variances, pair, strict=True):
            start = f"The simulation does not confirm the bound for {target}: {symbol}"
            # An error in a direction shows in its bound only to second order.
            if lower.violation > _QUADRATURE + 3 * bounds.rel_error**0.5:
                return False, (
                    f"{start} may be too high. It is the Cramér–Rao bound of a submodel that breaks"
                    f" the assumption {lower.assumption}, so an estimator may do better."
                )
            if lower.variance and abs(variance / lower.variance - 1) > allowance:
                return False, (
                    f"{start} is {variance:.5g}, but the Cramér–Rao bound of the submodel that"
                    f" should be hardest is {lower.variance:.5g}."
                )
    return True, (
        "No regular estimator does better: they equal the Cramér–Rao bound of a submodel that keeps"
        " every assumption."
    )
