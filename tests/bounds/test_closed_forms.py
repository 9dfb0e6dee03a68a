"""Continuous populations, beside formulas worked by hand and figures of Chiba and Morikawa."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit

from boundcalc import Study

SHARES, RATES = np.array([0.1, 0.15, 0.2, 0.25, 0.3]), np.array([0.2, 0.2, 0.25, 0.28, 0.3])
LEVELS = np.array([-1.25, -0.75, -0.25, 0.25, 0.75])
STRATA = {"H": f"Categorical({SHARES.tolist()})", "U": "Normal(0, 1)", "V": "Uniform(-1, 1)"}
PI = "0.1 + 0.5*expit(X)"


def normal_mean(f):
    def weighted(x):
        return f(x) * stats.norm.pdf(x)

    return integrate.quad_vec(weighted, -14, 14, epsrel=1e-12, points=[0])[0]


def pi(x):
    return 0.1 + 0.5 * expit(x)


def bounds_of(y, target, **tables):
    tables = {"phase1": {"X": "Normal(0, 1)"}, "design": {"kind": "poisson", "pi": PI}} | tables
    phase2 = y if "Y" in y and isinstance(y, dict) else {"Y": y}
    return Study(phase2=phase2, target={"t": target}, **tables).bounds()


def holds(bounds, full, observed):
    assert bounds.rel_error < 1e-9
    assert bounds.sigma_F[0, 0] == pytest.approx(full, rel=1e-9)
    assert bounds.sigma_sp[0, 0] == pytest.approx(observed, rel=1e-9)
    assert bounds.sigma_fp[0, 0] == pytest.approx(observed - full, rel=1e-9)


def test_the_mean_has_the_published_bounds():
    bounds = bounds_of(
        {"mean": "alpha[H] + U + 0.75*(V^2 - 1/3)", "variance": "exp(0.35*U + 0.15*V)"},
        "E[Y]",
        parameters={"alpha": LEVELS.tolist(), "rho": RATES.tolist()},
        phase1=STRATA,
        design={"kind": "poisson", "pi": "rho[H]"},
    )
    between = SHARES @ LEVELS**2 - (SHARES @ LEVELS) ** 2 + 1 + 0.75**2 * 4 / 45
    within = np.exp(0.35**2 / 2) * np.sinh(0.15) / 0.15
    holds(bounds, between + within, between + within * SHARES @ (1 / RATES))
    found = [bounds.sigma_F, bounds.sigma_sp, bounds.sigma_fp, bounds.godambe_joshi]
    assert np.ravel(found).round(6).tolist() == [2.554656, 5.695144, 3.140488, 3.140488]


def test_a_regression_has_the_inverse_of_its_weighted_information():
    bounds = Study(
        parameters={"a": 0.5, "b": 1},
        phase1={"X": "Normal(0, 1)"},
        phase2={"Y": {"mean": "exp(a + b*X/4)", "variance": "exp(0.65*X)"}},
        model={"assume": ["mean(Y)"], "unknown": ["a", "b"]},
        target={"a": "a", "b": "b"},
        design={"kind": "poisson", "pi": PI},
    ).bounds()

    def slope(x):
        return np.exp(0.5 + x / 4) * np.array([1, x / 4])

    def mean_outer(weight):
        return normal_mean(lambda x: weight(x) * np.outer(slope(x), slope(x)))

    inverse = np.linalg.inv(mean_outer(lambda x: pi(x) * np.exp(-0.65 * x)))
    assert bounds.sigma_sp == pytest.approx(inverse, rel=1e-9)
    assert bounds.sigma_F == pytest.approx(np.linalg.inv(mean_outer(lambda x: np.exp(-0.65 * x))))
    bread = np.linalg.inv(mean_outer(pi))
    sandwich = bread @ mean_outer(lambda x: pi(x) * np.exp(0.65 * x)) @ bread
    assert bounds.conventional.estimator == "complete-case least squares"
    assert bounds.conventional.sigma_sp == pytest.approx(sandwich, rel=1e-9)
    assert bounds.godambe_joshi is None
    assert any("census value" in note for note in bounds.notes)

    x, y = 0.123, 4.5
    d = inverse @ slope(x) * (y - np.exp(0.5 + x / 4)) * np.exp(-0.65 * x)
    assert bounds.d(X=x, Y=y) == pytest.approx(d, rel=1e-8)
    assert bounds.eif_observed(1, X=x, Y=y) == pytest.approx(d, rel=1e-8)
    assert bounds.eif_observed(0, X=x) == pytest.approx([0, 0], abs=1e-12)


def test_a_quantile():
    q = stats.norm.ppf(0.9, scale=2**0.5)
    density = stats.norm.pdf(q, scale=2**0.5)
    lost = normal_mean(lambda x: (1 / pi(x) - 1) * stats.norm.cdf(q - x) * stats.norm.sf(q - x))
    bounds = bounds_of("Normal(X, 1)", "Quantile[Y, 0.9]")
    holds(bounds, 0.09 / density**2, (0.09 + lost) / density**2)
    assert bounds.values == pytest.approx([q])


def test_the_mean_of_a_conditional_quantile():
    z = stats.norm.ppf(0.3)
    value = normal_mean(lambda x: x + z * np.exp(x / 4))
    between = normal_mean(lambda x: (x + z * np.exp(x / 4) - value) ** 2)
    spread = 0.21 / stats.norm.pdf(z) ** 2
    holds(
        bounds_of("Normal(X, exp(X/4))", "E[Quantile[Y, 0.3 | X]]"),
        between + spread * np.exp(1 / 8),
        between + spread * normal_mean(lambda x: np.exp(x / 2) / pi(x)),
    )


def test_a_poverty_rate_allows_for_its_estimated_line():
    rate = stats.norm.cdf(np.log(0.6))
    ratio = stats.norm.pdf(np.log(0.6)) / stats.norm.pdf(0)
    full = rate * (1 - rate) + ratio**2 / 4 - ratio * rate
    design = {"kind": "srswor", "fraction": 0.25}
    target = "P[Y < 0.6*Quantile[Y, 0.5]]"
    holds(bounds_of("LogNormal(10, 1)", target, phase1={}, design=design), full, 4 * full)


@pytest.mark.parametrize(
    "equation", ["P[Y <= a + b*X | X] = 0.75", "Quantile[Y, 0.75 | X] = a+b*X"]
)
def test_quantile_regression_far_from_zero(equation):
    z = stats.norm.ppf(0.75)
    bounds = bounds_of(
        "Normal(500 + 30*X, 10 + 5*X)",
        "b",
        phase1={"X": "Uniform(0, 2)"},
        model={"assume": [equation], "unknown": ["a", "b"]},
        design={"kind": "poisson", "pi": 0.25},
    )
    shape = integrate.quad_vec(lambda x: np.outer([1, x], [1, x]) / (10 + 5 * x) ** 2 / 2, 0, 2)[0]
    full = 0.1875 / stats.norm.pdf(z) ** 2 * np.linalg.inv(shape)[1, 1]
    holds(bounds, full, 4 * full)
    assert bounds.values == pytest.approx([30 + 5 * z], rel=1e-9)
    assert bounds.conventional is None


def test_the_partially_linear_model():
    bounds = bounds_of(
        {"mean": "1.5*D + sin(X)", "variance": 2},
        "b",
        phase1={"X": "Normal(0, 1)", "D": "Bernoulli(expit(X))"},
        model={"assume": ["E[Y | D, X] = b*D + g(X)"], "unknown": ["b", "g"]},
    )
    holds(
        bounds,
        2 / normal_mean(lambda x: expit(x) * expit(-x)),
        2 / normal_mean(lambda x: pi(x) * expit(x) * expit(-x)),
    )


def test_instrumental_variables():
    bounds = bounds_of(
        {"U": "Normal(0, 1)", "D": "Normal(X/2 + U, 1)", "Y": "Normal(D + U, 1)"},
        "b",
        model={"assume": ["E[Y - b*D | X] = 0"], "unknown": ["b"]},
    )
    holds(bounds, 8, 8 / normal_mean(lambda x: pi(x) * x**2))
    assert bounds.conventional.estimator == "complete-case instrumental variables"


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-6), (1e4, 1), (-300, 250)])
def test_rescaling_a_variable_rescales_the_bounds(shift, scale):
    def solve(shift, scale):
        return Study(
            parameters={"a": shift, "b": scale},
            phase1={"Y": f"Normal(a + b*Z, {scale})"},
            phase2={"Z": "Uniform(-1, 1)"},
            model={"assume": ["mean(Y)"], "unknown": ["a", "b"]},
            target={"slope": "b", "spread": "Var[Y]", "link": "Corr[Y, Z]"},
            design={"kind": "poisson", "pi": f"where(Y > {shift} + {scale}, 0.5, 0.1)"},
        ).bounds()

    factor = np.array([scale, scale**2, 1])
    found = solve(shift, scale).sigma_sp / np.outer(factor, factor)
    assert found == pytest.approx(solve(0, 1).sigma_sp, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize(("degree", "accuracy"), [(1, 1e-8), (2, 1e-3)])
def test_a_best_fit_in_calendar_years_is_that_in_centred_ones(degree, accuracy):
    def fit(origin):
        names = "abc"[: degree + 1]
        line = " - ".join(f"{name}*X^{k}" for k, name in enumerate(names))
        return bounds_of(
            {"mean": f"exp((X - {origin})/10)", "variance": 1},
            names[-1],
            phase1={"X": f"Uniform({origin} - 10, {origin} + 10)"},
            model={
                "assume": [f"E[X^{k}*(Y - {line})] = 0" for k in range(degree + 1)],
                "unknown": list(names),
            },
            design={"kind": "poisson", "pi": 0.2},
        )

    years, centred = fit(2010), fit(0)
    assert years.rel_error < accuracy
    assert years.sigma_sp == pytest.approx(centred.sigma_sp, rel=years.rel_error)


def test_a_partially_linear_model_whose_variance_has_a_moving_kink():
    """The function's argument must be integrated last, or its projection gains a dimension."""
    study = Study(
        phase1={"W": "Uniform(-1, 2)", "D": "Normal(0, 1)"},
        phase2={"Y": {"mean": "2*D + W^2", "variance": "1 + abs(D - W)"}},
        model={"assume": ["E[Y | D, W] = b*D + g(W)"], "unknown": ["b", "g"]},
        target={"b": "b"},
        design={"kind": "poisson", "pi": 0.5},
    )
    x, weights = np.polynomial.legendre.leggauss(60)

    def information(w):
        d = w + np.r_[-5.5 * (x + 1), 5.5 * (x + 1)]
        own = 5.5 * np.tile(weights, 2) * stats.norm.pdf(d) / (1 + abs(d - w))
        return own @ (d - np.average(d, weights=own)) ** 2 / 3

    truth = 2 / integrate.quad(information, -1, 2, epsrel=1e-12)[0]
    assert study.bounds().sigma_sp[0, 0] == pytest.approx(truth, rel=1e-9)
