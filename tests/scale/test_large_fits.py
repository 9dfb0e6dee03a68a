"""A fitted factor of many levels, against least squares on its indicators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from boundcalc import InputError, Study


def frame_with(levels, rows):
    rng = np.random.default_rng(levels)
    k, x = np.arange(rows) % levels, rng.normal(size=rows)
    mean = rng.normal(0, 0.4, levels)[k] + 0.5 * x
    data = {"k": [f"k{i:04}" for i in k], "code": k, "x": x, "psu": rng.integers(60, size=rows)}
    y = mean + rng.normal(size=rows) + rng.normal(0, 0.4, 60)[data["psu"]]
    return pd.DataFrame(data | {"y": y, "event": 1 * (rng.random(rows) < expit(mean))})


def study_of(frame, **fit):
    design = {"kind": "poisson", "pi": "0.2"}
    return Study(frame={"file": frame}, phase2={"Y": fit}, target={"m": "E[Y]"}, design=design)


def numbers(fit, part):
    return np.array([row[2:] for row in fit.coefficients if row[0] == part]).T


@pytest.mark.parametrize(
    ("levels", "formula"), [(40, "y ~ x + k"), (250, "y ~ x + C(code)"), (250, "y ~ 0 + x + k")]
)
def test_a_factor_of_many_levels_is_fitted_as_its_indicators_are(levels, formula):
    frame = frame_with(levels, 4 * levels)
    study, indicators = study_of(frame, fit=formula), np.eye(levels)[frame.code]
    x = np.c_[np.ones(len(frame)), frame.x, indicators[:, 1:]]
    x = np.c_[x[:, 1:], indicators[:, 0]] if "0 +" in formula else x
    coefficients, (squares,), *_ = np.linalg.lstsq(x, frame.y)
    variance = squares / (len(x) - x.shape[1])
    errors = np.sqrt(variance * np.linalg.inv(x.T @ x).diagonal())
    assert_allclose(numbers(study.fit(), "mean"), [coefficients, errors], 1e-7, 1e-10)
    assert_allclose(study.bounds().sigma_sp, (x @ coefficients).var() + variance / 0.2, 1e-5)


def test_a_logistic_fit_of_many_levels_solves_its_equations():
    frame = frame_with(40, 2400)
    x = np.c_[np.ones(len(frame)), np.eye(40)[frame.code][:, 1:], frame.x]
    fit = study_of(frame, fit="event ~ k + x", family="bernoulli").fit()
    assert_allclose(x.T @ (frame.event - expit(x @ numbers(fit, "log odds")[0])), 0, atol=1e-6)


def test_the_icc_allows_for_a_factor_that_is_fitted_by_its_means():
    frame = frame_with(40, 1200)
    frame = frame.join(pd.get_dummies(frame.k, dtype=float))
    by_means, by_columns = (
        numbers(study_of(frame, fit=f"y ~ x + {terms}", icc="fit", psu="psu").fit(), "icc")
        for terms in ("k", " + ".join(frame.k.unique()[1:]))
    )
    assert_allclose(by_means, by_columns, 1e-8)


def test_a_level_that_the_pilot_lacks_is_named():
    frame = frame_with(250, 1000)
    with pytest.raises(InputError, match="k0007"):
        study_of(frame, fit="y ~ k", pilot=frame[frame.code != 7]).bounds()


def test_an_interaction_with_many_levels_is_refused_by_name():
    with pytest.raises(InputError, match="k:x has 500"):
        study_of(frame_with(500, 2000), fit="y ~ k*x")
