"""Confidence intervals: Student's, Korn and Graubard's for a proportion, and Woodruff's."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, betaincinv, stdtridf, stdtrit

from boundcalc._sampler.estimation.plug_in import QuantileFit

Interval = tuple[float, float]
_INVERSE_TOLERANCE = 1e-9  # a beta quantile that misses its probability by more is solved again


def t_quantile(level: float, freedom: float) -> float:
    """The multiple of a standard error that gives a two-sided interval of this level."""
    return float(stdtrit(min(freedom, 1e12), (1 + level) / 2))


def banerjee_freedom(share: float, few: float, many: float, level: float) -> float:
    """The degrees of freedom for a variance of which `share` has `few`, and the rest has `many`.

    Banerjee's multiple, with t² the mean of the two t² by these shares, covers whatever the true
    shares are. Satterthwaite's fails when the poorly estimated part comes out small.
    """
    squares = [t_quantile(level, freedom) ** 2 for freedom in (min(few, many), many)]
    multiple = (share * squares[0] + (1 - share) * squares[1]) ** 0.5
    return min(float(stdtridf((1 + level) / 2, multiple)), many)


def student(estimate: float, se: float, level: float, freedom: float) -> Interval:
    margin = t_quantile(level, freedom) * se
    return estimate - margin, estimate + margin


def korn_graubard(p: float, effective: float, units: int, level: float, freedom: float) -> Interval:
    """Clopper and Pearson's exact interval for p × n events in n trials.

    n is the `effective` sample size, times (t on `units` − 1 ÷ t on `freedom` degrees)².
    """
    p, tail = min(max(p, 0.0), 1.0), (1 - level) / 2
    if not np.isfinite(effective):
        return p, p
    ratio = t_quantile(level, max(units - 1, freedom)) / t_quantile(level, freedom)
    n = effective * ratio**2
    lower = _beta_quantile(n * p, n * (1 - p) + 1, tail) if p > 0 else 0.0
    upper = _beta_quantile(n * p + 1, n * (1 - p), 1 - tail) if p < 1 else 1.0
    return lower, upper


def _beta_quantile(a: float, b: float, probability: float) -> float:
    """Checked against the distribution function, since SciPy's inverse fails at some shapes."""
    x = float(betaincinv(a, b, probability))
    if abs(betainc(a, b, x) - probability) <= _INVERSE_TOLERANCE:
        return x
    from scipy.optimize import brentq

    return float(brentq(lambda x: betainc(a, b, x) - probability, 0, 1, xtol=1e-15))


def woodruff(fit: QuantileFit, se: float, level: float, freedom: float) -> Interval:
    """The quantiles at the ends of the interval for the share below the estimate, with its `se`.

    An end is NaN where that interval leaves (0, 1): the sample does not reach so far.
    """
    lower, upper = (
        fit.distribution.quantile(share) if 0 < share < 1 else np.nan
        for share in student(fit.share, se, level, freedom)
    )
    return lower, upper
