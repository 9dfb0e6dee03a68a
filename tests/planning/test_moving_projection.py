"""Optimal designs under models whose projection moves with π."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from planning.least import assert_near_least
from planning.studies import (
    POISSON,
    QUARTER,
    least,
    least_through_origin,
    pasted_back,
    through_origin,
)
from scipy import integrate, optimize, stats

from boundcalc import Study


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
    assert_near_least(best, truth, 1e-4)
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-8)


def test_a_regression_on_part_of_phase_1_matches_its_closed_form():
    study = through_origin("1 + 3*W")
    best = study.optimize()
    assert_near_least(best, least_through_origin([1]))
    assert best.fraction == pytest.approx(0.25, rel=best.rel_error)
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-9)
    assert best.pi(X=[0.1, -0.1, 0.9], W=[0, 1, 1]).tolist() == [0.05, 0.05, 1]


@pytest.mark.slow
def test_groups_that_the_model_keeps_apart_have_thresholds_of_their_own():
    best = through_origin("(1 + 3*W)*(1 + G/2)", "X, G", {"G": "Bernoulli(0.5)"}).optimize()
    assert_near_least(best, least_through_origin([1, 1.5]), gap=5e-3)


def test_variables_that_tell_nothing_cost_nothing():
    best = through_origin("1 + 3*W", phase1=dict.fromkeys("TUV", "Normal(0, 1)")).optimize()
    assert_near_least(best, least_through_origin([1]))
    assert not set("TUV") & set(best.formula)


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
    assert_near_least(best, truth, 1e-7)
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-8)


def logistic(**tables):
    outcome = {"Y": "Bernoulli(expit(b0 + b1*Z + b2*X))"}
    return Study(
        parameters={"b0": -1, "b1": 1, "b2": 1},
        phase1=tables.pop("phase1", {}) | outcome,
        phase2={"Z": "Bernoulli(0.2 + X/2)"},
        model={"assume": ["law(Y)"], "unknown": ["b0", "b1", "b2"]},
        target={"slope": "b1"},
        design=POISSON,
        optimize=QUARTER,
        **tables,
    )


def least_logistic(x):
    """With P(Z = 1 | x) as one more parameter at each x, the information is linear in π."""
    y, z = np.indices((2, 2))[..., None] * np.ones(x.size)
    risk, share = stats.logistic.cdf(z + x - 1), 0.2 + x / 2
    joint = abs(1 - y - risk) * abs(1 - z - share) / x.size
    own = (z - share) * np.eye(x.size)[:, None, None]
    scores, weights = (
        np.concatenate([(y - risk) * np.array([z, z**0, x + 0 * z]), own]),
        joint.sum(1),
    )
    seen = (scores * joint).sum(2) / weights
    hidden = np.einsum("ayzx,byzx,yzx->yxab", *[scores - seen[:, :, None]] * 2, joint)
    prior, hidden = np.einsum("ayx,byx,yx->ab", seen, seen, weights), hidden.reshape(2 * x.size, -1)

    def bound(pi):
        d = np.linalg.inv(prior + (pi @ hidden).reshape(prior.shape))[0]
        return np.log(d[0]), -hidden @ np.outer(d, d).ravel() / d[0]

    budget = optimize.LinearConstraint(weights.ravel(), ub=0.25)
    options = {"method": "SLSQP", "tol": 1e-15, "options": {"maxiter": 500}, "jac": True}
    start, box = np.full(2 * x.size, 0.25), optimize.Bounds(0.05, 1)
    return np.exp(optimize.minimize(bound, start, bounds=box, constraints=budget, **options).fun)


@pytest.mark.slow
def test_a_costly_covariate_beside_a_continuous_one():
    study = logistic(phase1={"X": "Uniform(0, 1)"})
    best = study.optimize()
    assert_near_least(best, least_logistic(np.arange(0.5, 40) / 40), 1e-4)
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-9)


def test_a_costly_covariate_on_a_frame():
    x = np.random.default_rng(0).uniform(size=25)
    best = logistic(frame=pd.DataFrame({"X": x})).optimize()
    assert best.sigma_sp[0, 0] == pytest.approx(least_logistic(x), rel=1e-9)
    assert best.gap <= 1e-8


@pytest.mark.parametrize("room", [200_000, 0])
def test_strata_match_a_dense_search_with_or_without_room_for_atoms(room, monkeypatch):
    monkeypatch.setattr("boundcalc._planning.cells.layout.MOST_ATOMS", room)
    frame, strata = pd.DataFrame({"X": [0.1, 0.5, 0.8]}), ["X", "Y"]
    study = logistic(frame=frame).replace(design={"kind": "stratified", "strata": strata})
    best = study.set({"size": 30_000}).optimize()
    assert best.sigma_sp[0, 0] == pytest.approx(least_logistic(frame.X.to_numpy()), rel=1e-8)
    assert best.gap <= 1e-8


def test_fifty_strata_are_certified():
    bands = " + ".join(f"(X > {k / 25})" for k in range(1, 25))
    study = logistic(phase1={"X": "Uniform(0, 1)"})
    best = study.replace(design={"kind": "stratified", "strata": [bands, "Y"]}).optimize()
    assert best.sigma_sp[0, 0] == pytest.approx(least_logistic(np.arange(0.5, 25) / 25), rel=2e-4)
    assert best.rel_error <= 1e-8


def test_a_count_outcome_is_sampled_by_its_value():
    study = costly("Poisson(exp(b0 + b1*Z))", "Uniform(0, 1)", "mean(Y)")
    best = study.optimize()
    strata = {"kind": "stratified", "strata": "min(Y, 9)"}
    assert_near_least(best, study.replace(design=strata).optimize().criterion, 1e-7)
    assert 0.05 <= best.pi(Y=500) <= 1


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
    assert_near_least(best, -1 / least(-cp.mean(part), allowed), 2e-5)
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-8)


def test_equal_variances_tie_every_w():
    """Any sample with equal groups at each W has the variance 4σ²/n of a balanced trial."""
    tables = {"optimize": {}, "plan": {"se": 0.2, "centre": "sp"}, "size": 2000}
    found = partially_linear("1", **tables).plan()
    assert found.n_real == pytest.approx(100, rel=found.rel_error) and found.rel_error <= 1e-3


def test_a_jump_in_the_variance_ends_the_tie():
    """Only W below 1/2 is worth sampling above the floor, and there equal groups tie again."""
    best = partially_linear("1 + (W > 0.5)", optimize={"fraction": 0.1, "floor": 0.01}).optimize()
    floor = integrate.quad(lambda w: 0.01 * (0.2 + w / 2) * (0.8 - w / 2) / 2, 0.5, 1)[0]
    assert_near_least(best, 1 / (0.095 / 4 + floor))


@pytest.mark.slow
def test_groups_that_jump_together_keep_in_step():
    changes = {"parameters.b0": -0.96, "parameters.b1": 0.75, "parameters.b2": -0.43}
    changes |= {"phase2.Z": "Bernoulli(expit(0.88*X - 1))", "model.assume": ["mean(Y)"]}
    study = logistic(phase1={"X": "Uniform(-1, 2)"}).replace(optimize={"fraction": 0.11})
    assert study.set(changes).optimize().rel_error <= 5e-3


@pytest.mark.slow
def test_an_additive_model_whose_designs_tie_gets_a_short_formula():
    study = Study(
        phase1={
            "W": "Uniform(0, 1)",
            "V": "Categorical([.2, .3, .5])",
            "D": "Bernoulli(.2 + W*V/5)",
        },
        phase2={"Y": {"mean": "2*D + W^2 + V", "variance": "1 + D + W"}},
        model={"assume": ["E[Y | D, W, V] = b*D + g(W) + h(V)"], "unknown": ["b", "g", "h"]},
        target={"b": "b"},
        design=POISSON,
        optimize=QUARTER,
    )
    best = study.optimize()
    assert best.rel_error <= 1e-3 and len(best.formula) < 10_000
    assert 0.05 <= best.pi(W=-3, V=1, D=0) <= 1 and "by iteration" in str(best)
    assert best.projection.basis == "iteration"


def test_a_rare_treatment_is_matched_by_as_many_controls():
    """But for the floor, which overfills the far tail, Σ is that of a balanced trial."""
    study = partially_linear("1", optimize={"fraction": 0.005})
    best = study.set({"phase1.W": "Normal(0, 1)", "phase1.D": "Bernoulli(expit(W - 6))"}).optimize()
    assert_near_least(best, 4 / 0.005, 1e-7)
    assert 0 < best.pi(W=-40, D=0) <= 1


@pytest.mark.slow
def test_a_rare_outcome_far_in_a_tail_gives_no_false_information():
    study = logistic(phase1={"X": "Exponential(1)"})
    best = study.set({"phase2.Z": "Bernoulli(0.3)", "model.assume": ["mean(Y)"]}).optimize()
    assert best.rel_error <= 1e-3


@pytest.mark.slow
def test_a_plan_far_below_equal_probabilities_converges_and_pastes_back():
    study = Study(
        size=20_000,
        parameters={"b0": 0, "b1": 1},
        phase1={"X": "Normal(0, 1)", "Z": "Bernoulli(0.4)"},
        phase2={"Y": "Normal(b0 + b1*X, 1 + 2*Z)"},
        model={"assume": ["E[Y <= b0 + b1*X | X] = 0.5"], "unknown": ["b0", "b1"]},
        target={"slope": "b1"},
        design=POISSON,
        optimize={},
        plan={"se": 0.2, "centre": "sp"},
    )
    found = study.plan()
    assert found.gap <= 5e-3
    assert pasted_back(study, found)[0, 0] == pytest.approx(20_000 * 0.2**2, rel=found.rel_error)


def test_a_plan_is_the_optimum_at_its_own_size():
    tables = {"size": 2000, "plan": {"se": 0.05}, "optimize": {"floor": 0.01}}
    study = costly("Normal(b0 + b1*Z, 1)", "Bernoulli(0.3)", "law(Y)", **tables)
    found = study.plan()
    best = study.set({"optimize.n": found.n_real}).optimize()
    assert best.se_fp[0] == pytest.approx(0.05, rel=found.rel_error + best.rel_error)
    assert found.rel_error < 1e-3
