"""The regressions behind a fitted variable, by iteratively reweighted least squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from boundcalc._errors import NoAnswerError
from boundcalc._planning.neyman import Array

_STEPS = 200
_SETTLED = 1e-9


@dataclass(frozen=True)
class Regression:
    coefficients: Array
    standard_errors: Array
    linear: Array  # the linear predictor in each row
    leverage: Array


def least_squares(x: Array, y: Array, weights: Array) -> Regression:
    """The standard errors take `weights` as the reciprocals of the variances."""
    root = np.sqrt(weights)
    q, r = np.linalg.qr(x * root[:, None])
    inverse = np.linalg.inv(r)
    coefficients = inverse @ (q.T @ (y * root))
    errors = np.linalg.norm(inverse, axis=1)
    return Regression(coefficients, errors, x @ coefficients, (q * q).sum(1))


def logistic(x: Array, y: Array, counts: Array) -> Regression:
    linear = np.zeros(y.size)
    for _ in range(_STEPS):
        variance = expit(linear) * expit(-linear)
        fit = least_squares(x, linear + (y - expit(linear)) / variance, counts * variance)
        if abs(fit.linear - linear).max() < _SETTLED:
            return fit
        if abs(linear := fit.linear).max() > 33:
            break
    raise NoAnswerError(
        "the terms predict some outcomes with certainty, so the logistic fit has no finite"
        " coefficients. Drop a term, or merge levels."
    )


def mean_and_variance(x: Array, z: Array, y: Array, counts: Array) -> tuple[Regression, Regression]:
    """A linear mean in x and a log-linear variance in z, each reweighted by the other.

    Squared residuals are divided by 1 − leverage, so a constant variance is the usual RSS/(n − p).
    """
    mean = least_squares(x, y, counts)
    logs = np.full(y.size, np.log(counts @ (y - mean.linear) ** 2 / counts.sum()))
    for _ in range(_STEPS):
        mean = least_squares(x, y, counts * np.exp(-logs))
        freedom = np.maximum(counts - mean.leverage, 1e-12)
        ratio = counts * (y - mean.linear) ** 2 / freedom * np.exp(-logs)
        variance = least_squares(z, logs + ratio - 1, freedom / 2)
        change = float(abs(variance.linear - logs).max())
        if change < _SETTLED:
            return mean, variance
        logs += (variance.linear - logs) / max(change, 1)
        if np.ptp(logs) > 40:
            break
    raise NoAnswerError(
        "the fitted variance does not settle: a level may have no scatter, or too few rows. Give"
        " variance fewer terms."
    )
