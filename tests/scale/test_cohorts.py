"""A costly covariate Z beside a cohort's rows, against a dense projection within each row."""

import pickle
from math import factorial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import qmc

from boundcalc import NoAnswerError, Study

A, C, B = np.array([0.0, 0.5, -0.2]), np.array([-2.0, 0.3, 0.2]), 0.6
MODELS = {
    "law": {"assume": ["law(D)", "law(Z)"], "unknown": ["a", "b", "c"]},
    "mean": {"assume": ["mean(D)", "mean(Z)"], "unknown": ["a", "b", "c"]},
    "free": {"assume": ["law(D)"], "unknown": ["b", "c"]},
}


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(1)
    return pd.DataFrame({"u": rng.normal(size=1500), "v": rng.exponential(size=1500)})


def study_of(cohort, model):
    return Study(
        parameters={"a": A.tolist(), "c": C.tolist(), "b": B},
        frame={"file": cohort},
        phase1={"D": "Bernoulli(expit(c[1] + c[2]*u + c[3]*v + b*Z))"},
        phase2={"Z": "Normal(a[1] + a[2]*u + a[3]*v, 1)"},
        model=MODELS[model],
        target={"b": "b", "mean": "E[Z]"},
        design={"kind": "poisson", "pi": "where(D == 1, 0.9, 0.1*expit(u))"},
    )


def dense_bound(cohort, model, pi, a=A, c=C):
    """Σ_sp for b and E[Z]. Arrays are by row, value of D and node of Z; `pi` by row and D."""
    x = np.c_[np.ones(len(cohort)), cohort]
    error, weights = np.polynomial.hermite_e.hermegauss(24)
    weights /= weights.sum()
    z = ((x @ a)[:, None] + error)[:, None, :]
    mu, d = expit((x @ c)[:, None, None] + B * z), np.array([0, 1])[:, None]
    mass = np.where(d, mu, 1 - mu) * weights
    scores = [(d - mu) * z, *[(d - mu) * k[:, None, None] for k in x.T]]
    scores += [error * k[:, None, None] + 0 * mass for k in x.T] * (model != "free")
    # Normalised Hermite polynomials span the changes in the law of Z that the model leaves open.
    hermite = np.polynomial.hermite_e.hermevander(error, 14).T
    hermite /= np.sqrt(hermite**2 @ weights)[:, None]
    nuisance = hermite[{"law": 15, "mean": 2, "free": 1}[model] :]
    f = np.array([*scores, *[h + 0 * mass for h in nuisance]])
    between = (f * mass).sum(-1, keepdims=True) / mass.sum(-1, keepdims=True)
    m_f = pi[..., None] * f + (1 - pi[..., None]) * between
    gram, p = np.einsum("jndz,kndz->njk", f * mass, m_f, optimize=True), len(scores)
    of_mean = np.einsum("jndz,z->nj", f * mass, error)[..., None]
    inverse = np.linalg.inv(gram[:, p:, p:])
    information = (gram[:, :p, :p] - gram[:, :p, p:] @ inverse @ gram[:, p:, :p]).mean(0)
    rates = (of_mean[:, :p] - gram[:, :p, p:] @ inverse @ of_mean[:, p:]).mean(0)
    rates = np.c_[np.eye(p)[0], rates]
    rest = (of_mean[:, p:].transpose(0, 2, 1) @ inverse @ of_mean[:, p:]).mean() + (x @ a).var()
    return rates.T @ np.linalg.solve(information, rates) + np.diag([0, rest])


@pytest.mark.parametrize("model", MODELS)
def test_the_bound_is_the_dense_one(cohort, model):
    bounds = study_of(cohort, model).bounds()
    pi = np.c_[0.1 * expit(cohort.u), np.full(len(cohort), 0.9)]
    assert bounds.rel_error < 1e-6
    assert_allclose(bounds.sigma_sp, dense_bound(cohort, model, pi), 1e-6)


def test_the_optimum_beats_sampling_by_outcome_and_has_the_bound_that_it_states(cohort):
    cohort = cohort[:1000]
    study = study_of(cohort, "law").replace(
        target={"b": "b"}, design={"kind": "poisson"}, optimize={"fraction": 0.2}
    )
    optimum = study.optimize()
    pi = np.transpose([optimum.pi(cohort.assign(D=d)) for d in (0, 1)])
    assert_allclose(optimum.sigma_sp[0, 0], dense_bound(cohort, "law", pi)[0, 0], optimum.rel_error)
    cases = study.replace(target={"p": "E[D]"}, design={"kind": "poisson", "pi": 1}).bounds().values
    balanced = np.tile(0.1 / np.r_[1 - cases, cases], (len(cohort), 1))
    stored = pickle.dumps(optimum)
    assert len(stored) < 3e6
    assert_allclose(pickle.loads(stored).pi(cohort.assign(D=0)), pi[:, 0], 1e-12)
    assert optimum.sigma_sp[0, 0] < dense_bound(cohort, "law", balanced)[0, 0]


def test_a_frame_too_long_for_its_integrals_is_refused_with_that_cause():
    frame = pd.DataFrame({"x": np.linspace(0, 1, 10**6)})
    study = Study(
        frame={"file": frame},
        phase2=dict.fromkeys("ABCF", "Normal(x, 1)"),
        target={"t": "E[sin(A*B*C*F/20)]"},
        design={"kind": "poisson", "pi": 0.1},
    )
    with pytest.raises(
        NoAnswerError, match=r"1,000,000 rows takes .* over [ABCF, ]+\. Use a random"
    ):
        study.bounds()


@pytest.mark.slow
def test_declared_covariates_serve_as_the_rows_do():
    names, c = [f"x{k}" for k in range(2, 10)], np.r_[-2, np.linspace(-0.4, 0.5, 8)]
    terms = " + ".join(f"c[{k}]*{name}" for k, name in enumerate(names, 2))
    outcome = f"Bernoulli(expit(c[1] + {terms} + b*Z))"
    bounds = Study(
        parameters={"c": c.tolist(), "b": B},
        phase1=dict.fromkeys(names, "Uniform(0, 1)") | {"D": outcome},
        phase2={"Z": "Normal(0.5*x2, 1)"},
        model=MODELS["free"],
        target={"b": "b"},
        design={"kind": "poisson", "pi": "where(D == 1, 0.9, 0.1)"},
    ).bounds(accuracy=1e-3)
    points = qmc.Sobol(8, rng=99).random_base2(13)
    expected = dense_bound(points, "free", np.tile([0.1, 0.9], (2**13, 1)), np.eye(9)[1] / 2, c)
    assert bounds.rel_error < 1e-3
    assert_allclose(bounds.sigma_sp[0, 0], expected[0, 0], bounds.rel_error)


def test_integrals_that_the_rows_share_do_not_count_against_a_long_frame():
    frame = pd.DataFrame({"x": np.linspace(0, 1, 10**6)})
    bounds = Study(
        frame={"file": frame},
        phase2=dict.fromkeys("ABCF", "Uniform(0, 1)"),
        target={"t": "E[x] + E[sin(A*B*C*F)]"},
        design={"kind": "poisson", "pi": 0.1},
    ).bounds()
    series = sum((-1) ** k / factorial(2 * k + 1) / (2 * k + 2) ** 4 for k in range(8))
    assert_allclose(bounds.values, 0.5 + series, 1e-6)
