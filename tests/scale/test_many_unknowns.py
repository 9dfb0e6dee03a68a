"""Regressions with many covariates, against information matrices worked out in NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from boundcalc import NoAnswerError, Study

MIXED = {
    "Normal(0, 1)": stats.norm(),
    "Bernoulli(0.3)": stats.bernoulli(0.3),
    "Uniform(0, 1)": stats.uniform(),
    "Bernoulli(0.5)": stats.bernoulli(0.5),
    "Gamma(2, 0.5)": stats.gamma(2, scale=0.5),
}


def linear_predictor(names):
    return " + ".join(["b[1]", *[f"b[{k}]*{name}" for k, name in enumerate(names, 2)]])


def regression(law, names, pi, target=None, assume="mean(Y)", **tables):
    b = [-2.0, *np.round(0.13 + 0.03 * np.arange(len(names)), 2).tolist()]
    study = Study(
        parameters={"b": b},
        phase2={"Y": law.format(linear_predictor(names))},
        model={"assume": [assume], "unknown": ["b"]},
        target=target or {"slope": "b[2]"},
        design={"kind": "poisson", "pi": pi},
        **tables,
    )
    return study, np.array(b)


def inverse_information(x, weights):
    return np.linalg.inv((x.T * weights) @ x / len(x))


@pytest.fixture(scope="module")
def frame():
    x = np.random.default_rng(0).normal(0.3, 1, (2000, 8))
    return pd.DataFrame(x, columns=[f"x{k}" for k in range(1, 9)])


@pytest.mark.parametrize("assume", ["mean(Y)", "law(Y)"])
def test_logistic_regression_on_a_frame(frame, assume):
    targets = {"slope": "b[2]", "contrast": "b[3] - b[4]", "mean": "E[Y]"}
    study, b = regression(
        "Bernoulli(expit({}))",
        frame.columns,
        "expit(x1 - 1)",
        targets,
        assume,
        frame={"file": frame},
    )
    bounds = study.bounds()
    x = np.c_[np.ones(len(frame)), frame]
    mu, pi, unit = expit(x @ b), expit(frame.x1.to_numpy() - 1), np.eye(len(b))
    v = mu * (1 - mu)
    rates = np.array([unit[1], unit[2] - unit[3], v @ x / len(x)])
    between = np.diag([0, 0, mu.var()])
    for sigma, seen in ((bounds.sigma_F, 1), (bounds.sigma_sp, pi)):
        expected = between + rates @ inverse_information(x, v * seen) @ rates.T
        assert_allclose(sigma, expected, 1e-9, 1e-12)
    slope = v if assume == "mean(Y)" else 1  # least squares, or maximum likelihood
    bread = rates[:2] @ inverse_information(x, pi * v * slope)
    sandwich = bread @ np.linalg.inv(inverse_information(x, pi * v * slope**2)) @ bread.T
    assert_allclose(bounds.conventional.sigma_sp[:2, :2], sandwich, 1e-8)
    assert_allclose(pickle.loads(pickle.dumps(bounds)).sigma_sp, bounds.sigma_sp)


def test_a_cubic_in_calendar_years_keeps_its_digits(frame):
    data = frame[["x1"]].assign(year=1990 + np.arange(len(frame)) % 35)
    names = ["x1", "year", "year^2", "year^3"]
    study, _ = regression("Normal({}, 1)", names, "0.5", {"b": "b[5]"}, frame={"file": data})
    bounds, centred = study.bounds(), data.year.to_numpy() - 2007.0
    x = np.c_[np.ones(len(data)), data.x1, centred, centred**2, centred**3]
    assert bounds.rel_error < 1e-6
    assert_allclose(bounds.sigma_sp[0, 0], inverse_information(x, 0.5)[4, 4], bounds.rel_error)


def test_collinear_columns_identify_only_their_combinations(frame):
    data = frame[["x1", "x2", "x3"]].assign(both=frame.x1 + frame.x2)
    study, _ = regression("Normal({}, 1)", data.columns, "0.5", frame={"file": data})
    with pytest.raises(NoAnswerError, match="not identified"):
        study.bounds()
    bounds = study.replace(target={"sum": "b[2] + b[5]", "alone": "b[4]"}).bounds()
    expected = inverse_information(np.c_[np.ones(len(data)), data.iloc[:, :3]], 0.5)
    assert_allclose(bounds.sigma_sp, expected[np.ix_([1, 3], [1, 3])], 1e-9)


@pytest.mark.parametrize("count", [8, pytest.param(15, marks=pytest.mark.slow)])
def test_declared_covariates_of_mixed_laws(count):
    laws = {f"x{k + 1}": list(MIXED)[k % len(MIXED)] for k in range(count)}
    study, b = regression("Bernoulli(expit({}))", laws, "0.1", phase1=laws)
    bounds = study.bounds(accuracy=1e-3)
    u = stats.qmc.Sobol(count, rng=99).random_base2(17).T + 1e-12
    x = np.c_[
        np.ones(u.shape[1]),
        np.transpose([MIXED[f].ppf(p) for f, p in zip(laws.values(), u, strict=True)]),
    ]
    mu = expit(x @ b)
    assert bounds.rel_error < 1e-3
    expected = inverse_information(x, 0.1 * mu * (1 - mu))[1, 1]
    assert_allclose(bounds.sigma_sp[0, 0], expected, bounds.rel_error)


def test_infinite_information_is_refused_among_many_covariates():
    laws = {f"x{k + 1}": list(MIXED)[k % len(MIXED)] for k in range(9)} | {"x1": "Gamma(2, 10)"}
    study, _ = regression("Poisson(exp({}))", laws, "0.1", phase1=laws)
    with pytest.raises(NoAnswerError, match="infinite"):
        study.bounds()
