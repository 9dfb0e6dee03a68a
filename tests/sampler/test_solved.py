"""On one population and sample, the oracle and the census value equal their textbook formulas."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import root
from scipy.special import expit

from boundcalc import Study
from boundcalc._sampler.populations import draw_variables
from boundcalc._sampler.simulation.experiment import Experiment
from boundcalc._sampler.simulation.oracle import Oracle
from boundcalc._sampler.simulation.superpopulation import superpopulation_of
from boundcalc._sampler.units import Calculator, Units

LINE = {"assume": ["mean(Y)"], "unknown": ["b0", "b1"]}


def realised(law, target, model=None):
    study = Study(
        parameters={"b0": 0.5, "b1": 1},
        phase1={"X": "Uniform(-1, 1)"},
        phase2={"Y": law},
        model=model,
        target=target,
        design={"kind": "poisson", "pi": "0.3 + 0.1*X"},
    )
    (x, y), *rest = drawn(study, "XY")
    return x, y, *rest


def drawn(study, names):
    bounds, spec, rng = study.bounds(), study._spec, np.random.default_rng(1)
    oracle = Oracle(spec, bounds._solution)
    law = superpopulation_of(spec, spec.design, Calculator(oracle.grid), 500)
    data, census = Experiment(law, bounds.values, oracle.census, []).sample(rng)
    columns = [data.everyone[spec.population.named[name]] for name in names]
    return (
        columns,
        np.isin(np.arange(500), data.selection.units),
        census,
        oracle.estimate(data, rng),
    )


def test_mean():
    x, y, delta, census, found = realised("Normal(X^2, 1)", {"mu": "E[Y]"})
    pi = 0.3 + 0.1 * x
    terms = x**2 + delta / pi * (y - x**2)
    finite = np.mean(delta / pi * (1 / pi - 1) * (y - x**2) ** 2)
    np.testing.assert_allclose(found[0], [terms.mean(), terms.var(), finite])
    assert census[0] == pytest.approx(y.mean())


def test_census_values_of_a_variance_and_a_quantile():
    _, y, _, census, _ = realised("Normal(X, 1)", {"v": "Var[Y]", "q": "Quantile[Y, 0.3]"})
    np.testing.assert_allclose(census, [y.var(), np.quantile(y, 0.3, method="inverted_cdf")])


def test_regression_is_variance_weighted():
    x, y, delta, census, found = realised(
        "Normal(b0 + b1*X, exp(X))", {"b": "b1", "mu": "E[Y]"}, LINE
    )
    for kept, values in [(slice(None), census), (delta, found[:, 0])]:
        slope, intercept = np.polyfit(x[kept], y[kept], 1, w=np.exp(-x[kept]))
        assert values[0] == pytest.approx(slope, rel=1e-8)
        # The oracle weights the mean's correction by E[X], where this uses the population's own.
        assert values[1] == pytest.approx(intercept + slope * x.mean(), abs=0.02)


def test_logistic_regression_is_the_likelihood_fit():
    x, y, delta, census, found = realised("Bernoulli(expit(b0 + b1*X))", {"b": "b1"}, LINE)
    z = np.array([np.ones(500), x])
    for kept, value in [(1, census[0]), (delta, found[0, 0])]:
        fit = root(lambda b, kept=kept: z @ (kept * (y - expit(b @ z))), [0, 0], tol=1e-12)
        assert value == pytest.approx(fit.x[1], rel=1e-6)


def test_tabulated_curves_agree_with_quadrature_across_a_jump():
    study = Study(
        phase1={"H": "Bernoulli(0.5)", "Y": "Normal(Z + H, 1)"},
        phase2={"Z": "Uniform(-1, 1)"},
        target={"m": "E[Z]"},
        design={"kind": "poisson", "pi": 0.5},
    )
    population = study._spec.population
    node = population.bind("E[exp(Z)*(Z + (Y > 0.3)) | Y, H]", "test")
    grid = population.quadrature.grid()
    units = Units(Calculator(grid), 3000)
    draw_variables(units, population.variables, np.random.default_rng(0))
    units.values[population.named["Y"]][:3] = [0.3 - 1e-12, 0.3 + 1e-12, 15]
    exact = grid.at([node], {name: units[population.named[name]] for name in "HY"})[0]
    np.testing.assert_allclose(units[node], exact, atol=2e-4)
    assert units.places and not np.array_equal(units[node], exact)


@pytest.mark.parametrize("law", ["Pareto(1, 6)", "Poisson(3)", "Gamma(2, 3)", "Binomial(5, 0.3)"])
def test_populations_follow_the_declared_law(law):
    study = Study(
        phase1={"X": "U + V"},
        phase2={"U": "Normal(0, 1)", "V": law},
        target={"m": "E[V]", "c": "E[X*V]"},
        design={"kind": "poisson", "pi": 0.5},
    )
    population = study._spec.population
    units = Units(Calculator(population.quadrature.grid()), 40_000)
    draw_variables(units, population.variables, np.random.default_rng(0))
    x, v = (units[population.named[name]] for name in "XV")
    for values, target in zip((v, x * v), study._spec.targets, strict=True):
        true = population.quadrature.number(target.value)
        assert abs(values.mean() - true) < 4 * values.std() / 200


def test_the_oracle_estimates_a_mean_that_phase_1_does_not_predict():
    x, y, delta, _, found = realised("Normal(2, 1)", {"mu": "E[Y]"})
    terms = 2 + delta / (0.3 + 0.1 * x) * (y - 2)
    np.testing.assert_allclose(found[0, :2], [terms.mean(), terms.var()])


def test_an_unknown_shape_is_the_likelihood_fit():
    _, y, delta, census, found = realised(
        "Gamma(b0, b1)", {"shape": "b0"}, LINE | {"assume": ["law(Y)"]}
    )
    assert census[0] == pytest.approx(stats.gamma.fit(y, floc=0)[0], rel=1e-6)
    assert found[0, 0] == pytest.approx(stats.gamma.fit(y[delta], floc=0)[0], rel=1e-6)


def test_a_worker_is_not_sent_the_arrays_of_quadrature():
    study = Study(
        phase1={"X": "Normal(0, 1)", "Z": "Uniform(0, 1)"},
        phase2={"Y": "Normal(sin(X*Z), 1 + Z)"},
        target={"q": "Quantile[Y, 0.3]"},
        design={"kind": "poisson", "pi": 0.3},
    )
    oracle = Oracle(study._spec, study.bounds()._solution)
    assert len(pickle.dumps(oracle)) < 100_000


def test_partially_linear_is_robinsons_estimator_however_far_the_regressor_is_from_0():
    study = Study(
        phase1={"W": "Uniform(0, 1)", "T": "Bernoulli(0.5)", "D": "Normal(50 + W + 3*T, 1)"},
        phase2={"Y": "Normal(2*D + W*T, 1)"},
        model={"assume": ["E[Y | D, W, T] = b*D + g(W) + h(W)*T"], "unknown": [*"bgh"]},
        target={"b": "b"},
        design={"kind": "poisson", "pi": 0.3},
    )
    (w, t, d, y), delta, census, found = drawn(study, "WTDY")
    spread, error = d - 50 - w - 3 * t, y - 2 * d - w * t
    for estimate, kept in (found[0, 0], delta), (census[0], slice(None)):
        assert estimate == pytest.approx(2 + spread[kept] @ error[kept] / (spread[kept] ** 2).sum())


def test_a_curve_that_cancels_to_zero_is_not_refined_for_ever():
    study = Study(
        phase1={"X": "Normal(0, 1)"}, phase2={"Y": "Logistic(2*X, 1)"}, target={"m": "E[Y]"}
    )
    population = study._spec.population
    units = Units(Calculator(population.quadrature.grid()), 1000)
    draw_variables(units, population.variables, np.random.default_rng(0))
    assert abs(units[population.bind("E[2*expit(Y - 2*X) - 1 | X]", "test")]).max() < 1e-12
    (curves,) = units.places
    assert len(curves.knots) < 5000
