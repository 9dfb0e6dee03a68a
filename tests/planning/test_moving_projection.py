"""Optimal designs under models whose projection moves with π."""

import cvxpy as cp
import numpy as np
import pytest
from planning.studies import POISSON, least, pasted_back
from scipy import integrate, optimize, stats

from boundcalc import Study

UNIFORM = {"X": "Uniform(-1, 1)"}
QUARTER = {"fraction": 0.25, "floor": 0.05}


def costly(phase1, exposure, assume, **tables):
    return Study(
        parameters={"b0": -1, "b1": 1},
        phase1={"Y": phase1},
        phase2={"Z": exposure},
        model={"assume": [assume], "unknown": ["b0", "b1"]},
        target={"slope": "b1"},
        **{"design": POISSON, "optimize": QUARTER} | tables,
    )


@pytest.mark.parametrize("assume", ["law(Y)", "mean(Y)"])
def test_case_control_matches_a_direct_search(assume):
    study = costly("Bernoulli(expit(b0 - 1 + b1*Z))", "Uniform(-1, 2)", assume)
    cases = integrate.quad(lambda z: stats.logistic.cdf(z - 2) / 3, -1, 2)[0]

    def bound(p):
        pi = f"where(Y == 1, {p}, {(0.25 - cases * p) / (1 - cases)})"
        return study.replace(design=POISSON | {"pi": pi}).bounds().sigma_sp[0, 0]

    found = optimize.minimize_scalar(bound, bounds=(0.1, 1), options={"xatol": 1e-6})
    best = study.optimize()
    assert best.sigma_sp[0, 0] == pytest.approx(found.fun, rel=1e-8)
    assert best.gap <= 1e-8


def test_a_continuous_outcome_is_sampled_by_intervals():
    """With a binary exposure the model is parametric, and the information is linear in π."""
    study = costly("Normal(b0 + b1*Z, 1)", "Bernoulli(0.3)", "law(Y)")
    y, z = np.linspace(-7, 6, 1301), np.array([[0], [1]])
    error = y + 1 - z
    joint = stats.norm.pdf(error) * np.array([[0.7], [0.3]]) / 100
    scores = np.array([error, error * z, (z - 0.3) + 0 * y])
    weights = joint.sum(0)
    seen = (scores * joint).sum(1) / weights
    hidden = np.einsum("azy,bzy,zy->aby", *[scores - seen[:, None]] * 2, joint)
    pi = cp.Variable(y.size)
    information = (seen * weights) @ seen.T + cp.bmat([[h @ pi for h in row] for row in hidden])
    allowed = [pi >= 0.05, pi <= 1, weights @ pi <= 0.25]
    truth = least(cp.matrix_frac(np.array([0, 1.0, 0]), information), allowed)
    best = study.optimize()
    assert best.sigma_sp[0, 0] == pytest.approx(truth, rel=1e-4)
    assert best.gap <= 1e-8
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-8)


def test_an_open_gap_covers_the_true_excess():
    """The best design takes the tails of X, and within them follows the scatter in W."""
    study = Study(
        parameters={"b": 1},
        phase1=UNIFORM | {"W": "Bernoulli(0.5)"},
        phase2={"Y": {"mean": "b*X", "variance": "1 + 3*W"}},
        model={"assume": ["E[Y | X] = b*X"], "unknown": ["b"]},
        target={"slope": "b"},
        design=POISSON,
        optimize=QUARTER,
    )
    x = (np.arange(200) + 0.5) / 200
    pi = cp.Variable((2, 200))
    # 1/Σ = E[X² / E[Var/π | X]], a harmonic mean of the two groups' π/Var.
    means = [cp.harmonic_mean(cp.multiply(pi[:, k], [1, 1 / 4])) for k in range(200)]
    allowed = [pi >= 0.05, pi <= 1, cp.mean(pi) <= 0.25]
    truth = -1 / least(-(x**2) @ cp.hstack(means) / 200, allowed)
    best = study.optimize()
    assert -1e-4 < best.sigma_sp[0, 0] / truth - 1 <= best.gap <= best.rel_error < 0.05
    assert any("certified only" in note for note in best.notes)


def test_a_costly_covariate_under_a_mean_model():
    """With a binary exposure, Σ is a sum of two inverse-probability variances. Given the weights
    of the best estimator, no other π does better than Neyman's."""
    study = costly("Normal(b0 + b1*Z, 1)", "Bernoulli(0.3)", "mean(Y)")
    y = np.linspace(-8, 7, 30_001)
    one, zero = 0.3 * stats.norm.pdf(y), 0.7 * stats.norm.pdf(y + 1)
    weights, share = (one + zero) * (y[1] - y[0]), one / (one + zero)
    exposed, unexposed = y / 0.3, -(y + 1) / 0.7
    spread = np.sqrt(share * (1 - share)) * abs(exposed - unexposed)
    scale = optimize.brentq(lambda t: weights @ np.clip(t * spread, 0.05, 1) - 0.25, 0.01, 10)
    pi = np.clip(scale * spread, 0.05, 1)
    best = study.optimize()
    truth = 1 / 0.3 + 1 / 0.7 + weights @ (spread**2 * (1 / pi - 1))
    assert best.sigma_sp[0, 0] == pytest.approx(truth, rel=1e-7)
    assert best.rel_error < 1e-6
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-8)


def test_a_rough_design_still_keeps_to_its_budget():
    study = Study(
        parameters={"b0": 1, "b1": 0.5},
        phase1={"X": "Uniform(0, 1)", "Y": "Bernoulli(expit(b0 + b1*Z - 2*X))"},
        phase2={"Z": "Bernoulli(0.3)"},
        model={"assume": ["law(Y)"], "unknown": ["b0", "b1"]},
        target={"slope": "b1"},
        design=POISSON,
        optimize={"fraction": 0.2},
    )
    best = study.optimize()
    assert best.fraction <= 0.2 * (1 + 1e-6) and best.gap < 0.05


def partially_linear(variance, **tables):
    return Study(
        phase1={"W": "Uniform(0, 1)", "D": "Bernoulli(0.2 + W/2)"},
        phase2={"Y": {"mean": "2*D + W^2", "variance": variance}},
        model={"assume": ["E[Y | D, W] = b*D + g(W)"], "unknown": ["b", "g"]},
        target={"b": "b"},
        design=POISSON,
        **tables,
    )


def test_the_partially_linear_model_matches_cvxpy():
    """1/Σ = E[a₀a₁/(a₀ + a₁)], where a is a group's share × π ÷ its variance."""
    w = (np.arange(400) + 0.5) / 400
    shares, pi = (0.8 - w / 2, 0.2 + w / 2), cp.Variable((2, 400))
    a, b = (cp.multiply(shares[d] / (1 + d + 3 * w), pi[d]) for d in (0, 1))
    part = cp.Variable(400)
    allowed = [pi >= 0.05, pi <= 1, (shares[0] @ pi[0] + shares[1] @ pi[1]) / 400 <= 0.25]
    allowed.append(cp.SOC(a + b - 2 * part, cp.vstack([a - b, 2 * part])))
    study = partially_linear("1 + D + 3*W", optimize=QUARTER)
    best = study.optimize()
    assert best.sigma_sp[0, 0] == pytest.approx(-1 / least(-cp.mean(part), allowed), rel=2e-5)
    assert best.gap <= 1e-8
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-8)


def test_equal_variances_tie_every_w():
    """Any sample with equal groups at each W has the variance 4σ²/n of a balanced trial."""
    tables = {"optimize": {}, "plan": {"se": 0.2, "centre": "sp"}, "size": 2000}
    found = partially_linear("1", **tables).plan()
    assert found.n_real == pytest.approx(100, rel=1e-8) and found.gap <= 1e-8


def test_a_plan_is_the_optimum_at_its_own_size():
    tables = {"size": 2000, "plan": {"se": 0.05}, "optimize": {"floor": 0.01}}
    study = costly("Normal(b0 + b1*Z, 1)", "Bernoulli(0.3)", "law(Y)", **tables)
    found = study.plan()
    best = study.set({"optimize.n": found.n_real}).optimize()
    assert best.se_fp[0] == pytest.approx(0.05, rel=1e-7) and found.rel_error < 1e-6
