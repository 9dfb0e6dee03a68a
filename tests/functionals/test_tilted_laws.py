"""Along a tilted law with score s, a target moves at the rate E[gradient × s]."""

import numpy as np
import pytest

from boundcalc import Study
from boundcalc._language.algebra import derivative
from boundcalc._language.graph import Parameter, total
from boundcalc._population.expectation import expect

# Each {} is a random coefficient, and t moves every part of every law.
ONE_VARIABLE = {"Y": "Gamma(5 + {}*t, 1 + {}*t)"}
MIXTURE = {"D": "Bernoulli(0.4 + {}*t)", "Y": "Normal(D*(1 + {}*t) + {}*t, exp(D*{}*t))"}
DOSE = {
    "X": "Bernoulli(0.4 + {}*t)",
    "A": "Normal(X*(1 + {}*t) + {}*t, exp({}*t))",
    "Y": "Normal(A*X + A^2/4 + t*({}*sin(A) + {}*A*X + {}), exp({}*t))",
}
BOUNDED = {"A": "Beta(4 + {}*t, 5 + {}*t)", "Y": "Normal(A^2 + t*({}*A^3 + {}), 1)"}
TREATMENT = {
    "X": "Normal({}*t, exp({}*t))",
    "A": "Bernoulli(expit(X/2 + t*({} + {}*X)))",
    "Y": "Normal(A*X + t*({}*A + {}*sin(X)), 1)",
}
COUNT = {"A": "Poisson(2 + {}*t)", "Y": "Normal(sqrt(A + 1) + {}*t*A, 1)"}
TABLE = {"X": "Binomial(3, 0.4 + {}*t)", "Y": "Binomial(2, expit(X - 1 + t*({} + {}*X)))"}

EFFECT = "at(E[Y | A, X], A = 1) - at(E[Y | A, X], A = 0)"
TARGETS = [
    (ONE_VARIABLE, "Gini[Y]"),
    (ONE_VARIABLE, "Gini[Y | Y > 3]"),
    (ONE_VARIABLE, "E[min(Y, Y')]/E[max(Y, Y')]"),
    (ONE_VARIABLE, "E[Y*P[Y' > Y | Y]^2]"),
    (ONE_VARIABLE, "Quantile[(Y + Y')/2, 0.4]"),
    (ONE_VARIABLE, "P[Y' > Y + E[Y]/4]"),
    (ONE_VARIABLE, "E[Y*log(Density[Y])]"),
    (ONE_VARIABLE, "E[Density[log(Y)]]"),
    (MIXTURE, "P[Y > Y' | D == 1 and D' == 0]"),
    (MIXTURE, "E[Density[Y]]"),
    (MIXTURE, "E[Density[Y | D == 1]]"),
    (MIXTURE, "E[Density[D | Y]]"),
    (MIXTURE, "E[at(Density[Y | D], Y = Y + 1)]"),
    (MIXTURE, "E[diff(Density[Y], Y)*Y^2]"),
    (MIXTURE, "E[diff(E[D | Y], Y)]"),
    (MIXTURE, "E[at(E[D | Y], Y = 0.9*Y + 0.2)]"),
    (DOSE, "E[at(E[Y | A, X], A = A + 0.5)^2]"),
    (DOSE, "E[at(E[Y | A], A = A + X/2)]"),
    (DOSE, "E[at(E[Y | A, X], A = A + E[A]/2)]"),
    (DOSE, "E[at(E[Y | A, X], A = A')]"),
    (DOSE, "E[at(E[Y | A, X], A = A + X/2, X = 1 - X)]"),
    (DOSE, "E[at(Var[Y | A, X], A = A - 0.3)]"),
    (DOSE, "E[Density[A | X]*diff(E[Y | A, X], A)]"),
    (DOSE, "Var[diff(E[Y | A, X], A)]"),
    (DOSE, "E[diff(diff(E[Y | A, X], A), A)]"),
    (DOSE, "E[at(diff(E[Y | A, X], A), A = A + 0.5)]"),
    (BOUNDED, "E[at(E[Y | A], A = where(A < 0.5, A + 0.1, A))]"),
    (BOUNDED, "E[diff(E[Y | A], A)]"),
    (TREATMENT, "E[at(E[Y | A, X], A = 1) - at(E[Y | A, X], A = 0)]"),
    (TREATMENT, "E[at(E[Y | A, X], A = X > 0.5)]"),
    (
        TREATMENT,
        f"E[({EFFECT} > 0)*({EFFECT})]",
    ),
    (COUNT, "E[at(E[Y | A], A = A + 1)]"),
    (TABLE, "P[(X - X')*(Y - Y') > 0] - P[(X - X')*(Y - Y') < 0]"),
    (TABLE, "P[X' < X and Y'' < Y]"),
    (TABLE, "Corr[P[X' <= X | X], P[Y' <= Y | Y]]"),
    (TABLE, "E[Gini[Y | X]]"),
    (TABLE, "Gini[E[Y | X]]"),
]


def population_of(study):
    return study._spec.population


def value(study):
    return population_of(study).quadrature.number(study._spec.targets[0].value, 1e-10, 1.0)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("laws", "target"), TARGETS, ids=[target for _, target in TARGETS])
def test_the_gradient_gives_the_rate_along_a_tilted_law(laws, target, seed):
    rng = np.random.default_rng([seed, len(target)])
    phase1 = {
        name: law.format(*[f"({x:.3f})" for x in rng.uniform(-1, 1, 9)])
        for name, law in laws.items()
    }
    study = Study(parameters={"t": 0}, phase1=phase1, target={"psi": target})
    population, gradient = population_of(study), study._spec.targets[0].influence
    score = derivative(total(v.law.log_density(v) for v in population.variables), Parameter.of("t"))
    rate, mean = [population.quadrature.number(expect(gradient * s), 1e-8, 1.0) for s in (score, 1)]
    step = 1e-4
    numerical = (value(study.set(t=step)) - value(study.set(t=-step))) / (2 * step)
    assert abs(numerical) > 1e-4
    assert rate == pytest.approx(numerical, rel=1e-5, abs=1e-7)
    assert mean == pytest.approx(0, abs=1e-7)
