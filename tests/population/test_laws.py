import numpy as np
import pytest
from mpmath import mp
from scipy import stats

from boundcalc import InputError, Study
from boundcalc._language import large_gamma

LAWS = {
    "Normal(3, variance=4)": stats.norm(3, 2),
    "LogNormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "Uniform(-1, 4)": stats.uniform(-1, 5),
    "Exponential(0.5)": stats.expon(scale=2),
    "Gamma(2.5, rate=0.5)": stats.gamma(2.5, scale=2),
    "ChiSquared(3)": stats.chi2(3),
    "Weibull(1.5, 2)": stats.weibull_min(1.5, scale=2),
    "Beta(0.5, 3)": stats.beta(0.5, 3),
    "Pareto(2, 9)": stats.pareto(9, scale=2),
    "StudentT(9, 1, 2)": stats.t(9, 1, 2),
    "Logistic(1, 2)": stats.logistic(1, 2),
    "Laplace(1, 2)": stats.laplace(1, 2),
    "Bernoulli(0.3)": stats.bernoulli(0.3),
    "Binomial(12, 0.3)": stats.binom(12, 0.3),
    "Poisson(4)": stats.poisson(4),
    "NegativeBinomial(6, 2)": stats.nbinom(2, 0.25),
}


def bounds(law, **target):
    return Study(
        phase2={"Y": law}, target=target, design={"kind": "srswor", "fraction": 1}
    ).bounds()


@pytest.mark.parametrize("law", LAWS)
def test_a_law_has_scipys_moments_and_probabilities(law):
    cut = float(LAWS[law].ppf(0.6))
    found = bounds(law, mean="E[Y]", variance="Var[Y]", below=f"P[Y <= {cut}]")
    mean, variance, kurtosis = LAWS[law].stats("mvk")
    assert found.values == pytest.approx([mean, variance, LAWS[law].cdf(cut)], rel=1e-9)
    assert found.sigma_F[1, 1] == pytest.approx((kurtosis + 2) * variance**2, rel=1e-9)


@pytest.mark.parametrize(
    ("law", "root"), [("Binomial(9, 1)", 3), ("Binomial(9, 0)", 0), ("Poisson(0)", 0)]
)
def test_a_count_may_be_certain(law, root):
    assert bounds(law, root="E[sqrt(Y)]").values[0] == pytest.approx(root, abs=1e-12)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        ("Normal(0, -1)", "sd must not be negative"),
        ("Uniform(2, 1)", "high − low must be above 0"),
        ("Categorical([0.5, 0.4])", "must sum to 1"),
        ("Binomial(2.5, 0.5)", "whole number"),
        ("Bernoulli(1.2)", r"must lie in \[0, 1\]"),
        ("Normal(Y, 1)", "cycle"),
    ],
)
def test_an_impossible_law_is_refused(law, cause):
    with pytest.raises(InputError, match=cause):
        bounds(law, mean="E[Y]")


@pytest.mark.parametrize("shape", [1.1e5, 1e6])
@pytest.mark.parametrize("score", [-25, -4.6, -1])
def test_the_lower_tail_of_a_gamma_with_a_large_shape(shape, score):
    x = shape + score * shape**0.5
    with mp.workdps(30):
        lead = mp.exp(shape * mp.log(x) - x - mp.loggamma(shape + 1))
        truth = float(lead * mp.hyp1f1(1, shape + 1, x, maxterms=10**6))
    assert large_gamma.below(np.array(shape), np.array(x)) == pytest.approx(truth, rel=1e-11, abs=0)
    assert large_gamma.from_below(np.array(shape), np.array(truth)) == pytest.approx(x, rel=1e-14)
