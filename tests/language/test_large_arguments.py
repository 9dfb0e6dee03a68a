"""Formulas that overflow as written, and inverse functions that a library gets wrong."""

import mpmath
import numpy as np
import pytest
from scipy import special

from boundcalc import Study
from boundcalc._language.functions import FUNCTIONS
from boundcalc._language.inverses import CheckedInverse

exp, log = mpmath.exp, mpmath.log
FORMS = {
    "exp(X - 2)/(1 + exp(X - 2))": lambda x: exp(x - 2) / (1 + exp(x - 2)),
    "(1 + 5*exp(X))/(3 + 2*exp(X - 1))": lambda x: (1 + 5 * exp(x)) / (3 + 2 * exp(x - 1)),
    "exp(X)/(1 + exp(X))^2": lambda x: exp(x) / (1 + exp(x)) ** 2,
    "exp(X)*(1/(1 + exp(X)))": lambda x: exp(x) / (1 + exp(x)),
    "k*exp(X)/(1 + k*exp(X))": lambda x: 2 * exp(x) / (1 + 2 * exp(x)),
    "10^X/(1 + 10^X)": lambda x: 10**x / (1 + 10**x),
    "exp(2*X)/(1 + exp(X) + exp(2*X))": lambda x: exp(2 * x) / (1 + exp(x) + exp(2 * x)),
    "(exp(X) - exp(-X))/(exp(X) + exp(-X))": mpmath.tanh,
    "log(1 + exp(X))": lambda x: log(1 + exp(x)),
    "log(3 + k*exp(X))": lambda x: log(3 + 2 * exp(x)),
    "log(exp(X^2) - 1)": lambda x: log(exp(x**2) - 1),
    "log(exp(X) + exp(-X) + 1)": lambda x: log(exp(x) + exp(-x) + 1),
    "log(exp(X)/(1 + exp(X)))": lambda x: x - log(1 + exp(x)),
    "log(1 - exp(X)/(1 + exp(X)))": lambda x: -log(1 + exp(x)),
    "log(1 - expit(X))": lambda x: -log(1 + exp(x)),
    "logit(expit(X))": lambda x: x,
    "probit(1 - Phi(X))": lambda x: -x,
    "log(Phi(X))": lambda x: log(mpmath.ncdf(x)),
    "log(1 - Phi(X))": lambda x: log(mpmath.ncdf(-x)),
}


@pytest.mark.parametrize("text", FORMS)
def test_a_form_has_its_exact_value_far_out(text):
    study = Study(parameters={"k": 2}, phase1={"X": "Normal(0, 1)"}, target={"t": "E[X]"})
    population, points = study._spec.population, [-900.0, -3, 0.5, 40, 900]
    values = population.quadrature.grid().at([population.bind(text, "")], {"X": points})[0]
    with mpmath.workdps(60):
        exact = [float(FORMS[text](mpmath.mpf(x))) for x in points]
    assert values == pytest.approx(exact, rel=1e-12, abs=1e-50)


def test_a_logistic_probability_may_be_written_out():
    study = Study(
        phase1={"X": "LogNormal(0, 1)"},
        phase2={"Y": {"mean": "0", "variance": "1"}},
        target={"mu": "E[Y]"},
        design={"kind": "poisson", "pi": "exp(X - 2)/(1 + exp(X - 2))"},
    )
    odds = mpmath.quad(lambda z: exp(2 - exp(z)) * mpmath.npdf(z), [-10, 0, 5])
    assert study.bounds().sigma_fp[0, 0] == pytest.approx(float(odds), rel=1e-9)


def test_beta_quantiles_at_a_shape_of_1000_invert_the_tails():
    rng = np.random.default_rng(0)
    other, u = np.exp(rng.uniform(0, 13, 3000)), rng.uniform(0, 0.5, 3000)
    for a, b in ((1000.0, other), (other, 1000.0)):
        x = FUNCTIONS["beta_quantile"].values(a, b, u, 1 - u)
        assert special.betainc(a, b, x) == pytest.approx(u, rel=1e-7)


def test_a_wrong_inverse_is_corrected():
    p = np.array([1e-200, 1e-5, 0.3])
    for wrong in (np.nan, 0.0, 7.0):
        inverse = CheckedInverse(lambda k, p, x=wrong: x + 0 * p, special.gammaincc, rises=False)
        assert inverse(np.ones(3), p) == pytest.approx(-np.log(p), rel=1e-13)
