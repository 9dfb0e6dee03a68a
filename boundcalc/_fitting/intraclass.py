"""The correlation of a fit's residuals within PSUs, by the method of moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundcalc._errors import InputError
from boundcalc._fitting.model_matrix import ModelMatrix
from boundcalc._types import Array

_HIGHEST = 0.999  # a declared icc must be below 1


@dataclass(frozen=True)
class IntraclassFit:
    """`estimate` may be negative; `icc` is the nearest value that a study can declare."""

    estimate: float
    standard_error: float
    psus: int

    @property
    def icc(self) -> float:
        return round(min(max(self.estimate, 0.0), _HIGHEST), 6)


def intraclass_correlation(
    x: ModelMatrix, weights: Array, residuals: Array, psu: Array, counts: Array
) -> IntraclassFit:
    """Equate the total and the between-PSU sums of squares to their expectations.

    `residuals` are standardised, from a fit on `x` with these `weights`, and `psu` numbers
    the PSUs from 0. With Z their indicators and R the projection off x, the residuals have the
    covariance R (σ_within² I + σ_between² Z Zᵀ) R. With an intercept alone, this is the usual
    estimator from the one-way analysis of variance.
    """
    sizes, sums = np.bincount(psu, counts), x.sums_by_cluster(psu, weights, counts)
    explained, rows = (sums**2).sum(), counts.sum()
    between = sizes.size - (sums**2 / sizes[:, None]).sum()
    within = rows - x.size - between
    if between < 0.5 or within < 0.5:
        raise InputError(
            "the data cannot show a correlation within PSUs. That needs several PSUs with several"
            " rows each, and a formula that does not fit each PSU a mean of its own."
        )
    overlap = np.sum((sums.T @ sums) * (sums.T @ (sums / sizes[:, None])))
    expectations = [[between + within, rows - explained], [between, rows - 2 * explained + overlap]]
    squares = [counts @ residuals**2, (np.bincount(psu, counts * residuals) ** 2 / sizes).sum()]
    variance_within, variance_between = np.linalg.solve(expectations, squares)
    icc = float(variance_between / (variance_within + variance_between))
    # Fisher's large-sample variance, for normal residuals in PSUs of the mean size.
    size, rho = rows / sizes.size, min(max(icc, 0.0), 1.0)
    error = (1 - rho) * (1 + (size - 1) * rho) * np.sqrt(2 / (size * (size - 1) * between))
    return IntraclassFit(icc, float(error), sizes.size)
