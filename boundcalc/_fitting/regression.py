"""The regressions behind a fitted variable, by iteratively reweighted least squares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from boundcalc._errors import NoAnswerError
from boundcalc._fitting.model_matrix import ModelMatrix, RegressionFit
from boundcalc._types import Array

_STEPS = 1000
_SETTLED = 1e-9
_CERTAIN, _UNDERFLOW = 33, 300  # log odds


def logistic(x: ModelMatrix, y: Array, counts: Array) -> RegressionFit:
    linear = np.zeros(y.size)
    for _ in range(_STEPS):
        # A row far out may be certain, so long as the others determine every coefficient.
        doubtful = abs(linear) < _CERTAIN
        if not doubtful.all() and not x.has_full_rank_in(doubtful):
            break
        held = np.clip(linear, -_UNDERFLOW, _UNDERFLOW)
        up, down = expit(held), expit(-held)
        fit = x.least_squares(linear + y / up - (1 - y) / down, counts * up * down)
        if (abs(fit.linear - linear) < _SETTLED * np.maximum(abs(linear), 1)).all():
            return fit
        linear = fit.linear
    raise NoAnswerError(
        "the terms predict some outcomes with certainty, so the logistic fit has no finite"
        " coefficients. Drop a term, or merge levels."
    )


def mean_and_variance(
    x: ModelMatrix, z: ModelMatrix, y: Array, counts: Array, unweighted: RegressionFit
) -> tuple[RegressionFit, RegressionFit]:
    """A linear mean in x and a log-linear variance in z, each reweighted by the other.

    Squared residuals are divided by 1 − leverage, so a constant variance is the usual RSS/(n − p).
    `unweighted` is the fit of y on x under a constant variance.
    """
    logs = np.full(y.size, np.log(counts @ (y - unweighted.linear) ** 2 / counts.sum()))
    damping, last = 1.0, np.zeros(y.size)
    for _ in range(_STEPS):
        if np.ptp(logs):
            mean = x.least_squares(y, counts * np.exp(-logs))
        else:
            errors = unweighted.standard_errors * np.exp(logs[0] / 2)
            mean = replace(unweighted, standard_errors=errors)
        freedom = np.maximum(counts - mean.leverage, 1e-12)
        ratio = counts * (y - mean.linear) ** 2 / freedom * np.exp(-logs)
        variance = z.least_squares(logs + ratio - 1, freedom / 2)
        step = variance.linear - logs
        change = float(abs(step).max())
        if change < _SETTLED:
            return mean, variance
        # With heavy tails a whole step overshoots, and would swing back and forth for ever.
        if step @ last < -0.5 * (last @ last):
            damping /= 2
        logs, last = logs + damping * step / max(change, 1), step
        if np.ptp(logs) > 40:
            break
    raise NoAnswerError(
        "the fitted variance does not settle: a level may have no scatter, or too few rows. Give"
        " variance fewer terms."
    )
