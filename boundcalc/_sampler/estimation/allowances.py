"""Small-sample allowances for the estimators that are fitted to the units they are judged on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import Unknown
from boundcalc._sampler.estimation.calibration import TOLERATED_SHORTFALL, Calibration
from boundcalc._sampler.estimation.inference import Allowance
from boundcalc._sampler.estimation.regression import Leverages
from boundcalc._sampler.estimation.response import Respondents
from boundcalc._sampler.estimation.variances import degrees_of_freedom
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.selection.selected import Selection

_UNITS_PER_UNKNOWN = 5  # with fewer, maximum likelihood is too biased for a standard error
_SOLE_SHARE = 0.99  # one PSU with this share of a variance is, in effect, all of the sample
_FEW_UNITS = 6  # an unknown that rests on fewer has a sandwich variance over a sixth too low
_HIGH_LEVERAGE = 0.3  # on average over the units that matter, as in a stratum of three
_EXACT_FIT = 1e-8  # a unit whose leverage is this near 1 is fitted exactly


def for_greg(calibration: Calibration, selection: Selection) -> Allowance:
    """The small-sample allowance for GREG's variance.

    None is made while the textbook variance is nearly right: most samples of some size.
    """
    overfit = calibration.overfit
    is_plain = not isinstance(selection, Respondents) and not selection.first.alone.any()
    if is_plain and overfit.shortfall <= TOLERATED_SHORTFALL:
        return Allowance()
    available = degrees_of_freedom(selection, np.ones(len(selection.units), bool)).sampling
    if overfit.degrees_of_freedom > max(available - 0.5, 0.5):
        raise NoAnswerError(
            f"the covariates use up the design's {available:g} degrees of freedom. List fewer in"
            " [estimate] covariates."
        )
    return Allowance(overfit.inflation, 1 - overfit.degrees_of_freedom / max(available, 1))


def _shares(leverages: Leverages, unknowns: Sequence[Unknown]) -> Floats:
    """By unknown and unit, the unit's share of the unknown's variance."""
    reliance = np.array([leverages.reliance[theta] for theta in unknowns])
    return reliance / np.maximum(reliance.sum(axis=1, keepdims=True), 1e-300)


def for_regression(
    leverages: Leverages,
    ordinary: Leverages,
    unknowns: Sequence[Unknown],
    selection: Selection,
    independent: bool,
) -> Allowance:
    """For a target that holds `unknowns`: residuals over √(1 − leverage), where that matters.

    Whether it does is judged by the `ordinary` fit, whose weights do not depend on the outcomes.
    An unknown whose variance comes from units with the shares s has 1/Σs² − 1 degrees of freedom.
    """
    n, count, hat = len(selection.units), len(leverages.reliance), leverages.hat
    shares = _shares(leverages, unknowns)
    item = "unit" if selection.psus is None else "PSU"
    rests_on_one = max(selection.items.totals(share).max() for share in shares) > _SOLE_SHARE
    if hat is not None:
        rests_on_one |= (shares[:, hat > 1 - _EXACT_FIT] > _EXACT_FIT).any()
    if rests_on_one:
        return Allowance(withheld=f"one sampled {item} alone determines an unknown.")
    if hat is None and n < _UNITS_PER_UNKNOWN * count:
        return Allowance(withheld=f"{n} sampled units are too few for {count} unknowns.")
    effective = 1 / (shares**2).sum(axis=1).max()
    inflation, most = None, float(n - count)
    if hat is None and effective < _FEW_UNITS:
        inflation = np.full(n, (effective / (effective - 1)) ** 0.5)
    elif (
        hat is not None
        and ordinary.hat is not None
        and (_shares(ordinary, unknowns) @ ordinary.hat).max() > _HIGH_LEVERAGE
    ):
        inflation = 1 / np.sqrt(np.maximum(1 - hat, _EXACT_FIT))
    if inflation is not None:
        most = min(most, effective - 1)
    return Allowance(inflation, most=max(most, 1.0), independent=independent)
