import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import GammaRegressor, LinearRegression

from boundcalc import InputError, NoAnswerError
from boundcalc._sampler.estimation.covariates import Covariates
from boundcalc._sampler.estimation.learners import CrossFit, Folds, check_learner
from boundcalc._sampler.groups import Groups, assign_folds

SIZE = 4000
RNG = np.random.default_rng(0)
X, W, H = RNG.normal(size=SIZE), RNG.uniform(-1, 1, SIZE), RNG.integers(3, size=SIZE)
NOISE, UNITS = RNG.normal(size=SIZE), np.arange(0, SIZE, 2)
WEIGHTS = RNG.uniform(1, 4, len(UNITS))
FOLDS = Folds(assign_folds(Groups.by(H), None, 5, RNG), 5)


def fit(learner, units=UNITS):
    covariates = Covariates(SIZE, [2020 + X, W], [Groups.by(H)])
    return CrossFit(learner, covariates, units, FOLDS, np.random.default_rng(1))


def test_linear_learner_agrees_with_scikit_learn():
    y = (X + H + NOISE)[UNITS]
    theirs = fit(LinearRegression()).mean(y, WEIGHTS)
    assert fit("linear").mean(y, WEIGHTS) == pytest.approx(theirs, abs=1e-8)


def test_log_link_agrees_with_scikit_learn():
    squares = np.tile((np.exp(0.5 * X) * NOISE**2)[UNITS], (5, 1))
    theirs = fit(GammaRegressor(alpha=0, tol=1e-10, solver="newton-cholesky")).variance(squares)
    assert fit("linear").variance(squares) == pytest.approx(theirs, rel=1e-4)


def test_spline_finds_curves_and_interactions():
    truth = np.sin(2 * X) + 2 * W**2 + X * W + (H == 1) * W
    assert np.mean((fit("spline").mean((truth + NOISE)[UNITS], WEIGHTS) - truth) ** 2) < 0.06


def test_spline_finds_a_curved_variance():
    truth = np.exp(2 * W**2)
    fitted = fit("spline").variance(np.tile((truth * NOISE**2)[UNITS], (5, 1)))
    assert np.mean(np.log(fitted / truth) ** 2) < 0.04


@pytest.mark.parametrize("learner", ["linear", "spline", RandomForestRegressor(3)])
def test_a_fold_never_sees_its_own_outcomes(learner):
    y, own = (X + NOISE)[UNITS], FOLDS.of_unit == 2
    before = fit(learner).mean(y, np.ones(len(y)))
    after = fit(learner).mean(y + 5 * own[UNITS], np.ones(len(y)))
    assert after[own] == pytest.approx(before[own], abs=1e-6)
    assert np.mean(after[~own] - before[~own]) > 0.5


def test_refusals():
    with pytest.raises(NoAnswerError, match="fewer covariates"):
        fit("linear", UNITS[:6])
    with pytest.raises(InputError, match="Did you mean 'spline'"):
        check_learner("splines", "learner")
    with pytest.raises(InputError, match="fit and predict"):
        check_learner(LinearRegression, "learner")
