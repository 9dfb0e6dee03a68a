"""The general route, over several continuous variables, against optima worked by hand."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from planning.least import assert_near_least
from planning.studies import POISSON, QUARTER, pasted_back, through_origin
from robustness import gaps
from scipy import integrate, optimize, stats

from boundcalc import NoAnswerError, Study
from boundcalc._planning.chosen import held_fixed

ON_X = "E[Y | D, X] = b*D + g(X)"
NORMALS = {"X": "Normal(0, 1)", "D": "Normal(X, 1)"}
DOSE = {"U": "Uniform(0, 1)", "W": "Uniform(0, 1)", "D": "Normal(U^2 + W, 1)"}
ARMS = {"V": "Uniform(0, 1)", "X": "Normal(0, 1)", "U": "Uniform(-1, 1)"}
ARMS |= {"D": "Bernoulli(0.28 + expit(X + U)/25)"}
GIVEN_THREE = "E[Y | D, V, X, U] = b*D + g(V, X, U)"


def treated(phase1, variance, assume=ON_X, unknown="bg", **tables):
    return Study(
        phase1=phase1,
        phase2={"Y": {"mean": "2*D", "variance": variance}},
        model={"assume": [assume], "unknown": [*unknown]},
        **{"target": {"b": "b"}, "design": POISSON, "optimize": QUARTER} | tables,
    )


def least_by_dose(mean_over=lambda f: f(1.0), fraction=0.25):
    """D is its mean plus a standard normal. The best sample has that beyond c standard deviations
    of Y, and 1/Σ = E[π × its square ÷ variance]."""

    def sampled(c, degrees, power):
        return mean_over(lambda v: (0.05 + 0.95 * stats.chi2.sf(c * c * v, degrees)) / v**power)

    c = optimize.brentq(lambda c: sampled(c, 1, 0) - fraction, 0.1, 3, xtol=1e-15)
    return 1 / sampled(c, 3, 1), c


def over_a_square(f):
    x, w = np.polynomial.legendre.leggauss(30)
    return w @ f(2 + (x[:, None] + x) / 2) @ w / 4


@pytest.fixture(scope="module")
def normals():
    study = treated(NORMALS, "1", size=2000)
    return study, study.optimize()


def test_a_short_rule_is_a_formula(normals):
    study, best = normals
    assert_near_least(best, least_by_dose()[0])
    assert best.route == "sieve" and len(best.formula) < 200
    assert "certified" not in str(best).replace("not certified", "")
    exact = study.replace(design=best.design).bounds(accuracy=1e-5)
    assert exact.sigma_sp == pytest.approx(best.sigma_sp, rel=best.rel_error - best.gap)
    assert exact.fraction == pytest.approx(0.25, rel=best.rel_error - best.gap)


def test_pi_is_missing_where_a_value_is_missing_or_impossible(normals):
    np.testing.assert_equal(normals[1].pi(X=[0, np.nan, 0], D=[3, 3, np.nan]), [1, np.nan, np.nan])
    pieces = treated({"X": "Uniform(0, 1)", "D": "Bernoulli(0.2 + X/2)"}, "1").optimize()
    assert np.isnan(pieces.pi(X=0.5, D=[0, 1, 2, np.nan])).tolist() == [False, False, True, True]


@pytest.mark.parametrize(("form", "unknown"), [("g(U, W)", "bg"), ("g(U) + h(W)", "bgh")])
def test_three_continuous_variables(form, unknown):
    best = treated(DOSE, "1 + U + W", f"E[Y | D, U, W] = b*D + {form}", unknown).optimize()
    least, c = least_by_dose(over_a_square)
    assert_near_least(best, least)
    u, w = np.array([0.1, 0.3, 0.9]), np.array([0.9, 0.5, 0.2])
    for stored in best, pickle.loads(pickle.dumps(best)), copy.deepcopy(best):
        for share, pi in (0.9, 0.05), (-0.9, 0.05), (1.1, 1), (-1.1, 1):
            assert (stored.pi(U=u, W=w, D=u**2 + w + share * c * (1 + u + w) ** 0.5) == pi).all()


@pytest.mark.parametrize("given", ["u, w", "u"])
def test_a_continuous_variable_beside_a_frame(given):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"u": rng.integers(0, 40, 300) / 40, "w": rng.random(300)})
    assume = f"E[Y | D, u, w] = b*D + g({given})"
    best = treated({"D": "Normal(u, 1)"}, "1 + u + w", assume, frame=frame).optimize()
    assert_near_least(best, least_by_dose(lambda f: f(1 + frame.u + frame.w).mean())[0])


def test_response_enters_m_and_not_the_cost():
    """It divides the variance, since phase 1 shows nothing about b."""
    phase1 = {"X": "Uniform(0, 1)", "D": "Normal(X, 1)"}
    best = treated(phase1, "1", design=POISSON | {"response": "1/(1 + X)"}).optimize()
    assert_near_least(best, least_by_dose(lambda f: integrate.quad(f, 1, 2)[0])[0])
    assert best.fraction == pytest.approx(0.25, rel=best.rel_error)


def least_by_arm():
    """The variance is 1 + V, for a uniform V.

    With r = 1/√(price × variance), a group's best size is r − 1 times the other's. Where r > 2,
    all the treated are taken, and elsewhere the fewest controls. All is linear in P[D], 0.3."""

    def means(price):
        def at(v):
            r = (price * (1 + v)) ** -0.5
            size = r * (0.3 if r > 2 else 0.05 * 0.7)
            return np.array([size, size * (r - 1) / r**2 / (1 + v)])

        return integrate.quad_vec(at, 0, 1, epsabs=1e-13, points=[0.25 / price - 1])[0]

    price = optimize.brentq(lambda price: means(price)[0] - 0.25, 0.13, 0.24, xtol=1e-15)
    return 1 / means(price)[1]


def test_a_jump_among_ties_in_three_variables():
    assert_near_least(treated(ARMS, "1 + V", GIVEN_THREE).optimize(), least_by_arm())


@pytest.mark.slow
def test_ties_whose_balance_has_kinks_along_curves():
    """A series alone leaves a gap of 12% here."""
    best = gaps.study("binary treatment", 2601, third=True).optimize()
    assert best.gap <= 5e-3 and best.rel_error < 1e-2


def test_an_event_that_few_points_meet_is_not_passed_over():
    """It holds one unit in a million, and most of the information."""
    with pytest.raises(NoAnswerError, match="more grid points"):
        treated(ARMS, "where(X > 4.8, 1e-7, 1 + V)", GIVEN_THREE).optimize()


def test_correlated_targets_keep_their_gap():
    best = treated(NORMALS, "1", target={"b": "b", "twice": "2*b"}).optimize()
    assert_near_least(best, 5 * least_by_dose()[0])


def test_a_precision_is_met():
    tables = {"size": 2000, "optimize": {"floor": 0.05}, "plan": {"se": 0.027, "centre": "sp"}}
    plan = treated(NORMALS, "1", **tables).plan()
    fraction = optimize.brentq(lambda f: least_by_dose(fraction=f)[0] - 2000 * 0.027**2, 0.1, 0.5)
    assert plan.n_real == pytest.approx(2000 * fraction, rel=plan.rel_error)
    assert plan.gap <= 1e-3 and plan.bounds.se_sp[0] == pytest.approx(0.027, rel=1e-6)


def test_the_conditions_may_be_children_of_the_treatment():
    """Given X, D has a variance of 1/2."""
    best = treated({"D": "Normal(0, 1)", "X": "Normal(D, 1)"}, "1").optimize()
    assert_near_least(best, 2 * least_by_dose()[0])


def test_a_variance_that_vanishes_at_an_end():
    best = treated({"X": "Uniform(0, 1)", "D": "Normal(sin(X), 1)"}, "sqrt(X)").optimize()
    least = least_by_dose(lambda f: integrate.quad(lambda v: 2 * v * f(v), 0, 1)[0])[0]
    assert_near_least(best, least)


def test_the_most_valuable_outlier_gets_the_most_draws():
    limits = {"draw_rate": 0.3, "floor": 0.05}
    best = treated(NORMALS, "1", design={"kind": "pps"}, optimize=limits).optimize()
    assert (best.pi(X=0, D=[50, 999_999]) > 0.999).all() and best.gap <= 1e-3


@pytest.mark.parametrize(("fraction", "pi"), [(0.05, 0.05), (0.9, 0.6)])
def test_a_budget_that_leaves_no_choice(fraction, pi):
    limits = {"fraction": fraction, "floor": 0.05, "ceiling": 0.6}
    study = treated(NORMALS, "1", optimize=limits)
    best = study.optimize()
    assert best.criterion == pytest.approx(1 / pi) == pasted_back(study, best)[0, 0]


@pytest.mark.slow
def test_a_free_region_between_two_kinks_on_a_support_that_moves():
    """With V = W − 20X, π is c√(1 + 3V) within its limits. If A = E[(1 + 3V)/π], the best c has
    |X| = cA√price, and 1/Σ = E[X²/A]."""

    def spent_and_a(c):
        low, high = np.clip([0.05 / c, 1 / c], 1, 2)
        free = 2 * (high**3 - low**3) / 9
        spent = 0.05 * (low**2 - 1) / 3 + c * free + (4 - high**2) / 3
        return spent, (low**4 - 1) / 0.3 + free / c + (16 - high**4) / 6

    def averages(root):
        def at(x):
            # While all of π is free, cA stands still. So c jumps from 0.05 to 0.5.
            ends = (1e-9, 0.05) if x < root * 14 / 9 else (0.5, 1e3)
            c = optimize.brentq(lambda c: root * c * spent_and_a(c)[1] - x, *ends, xtol=1e-15)
            spent, a = spent_and_a(c)
            return np.array([spent, x * x / a])

        points = [x for x in root * np.array([1.25, 14 / 9, 2.5]) if x < 1]
        return integrate.quad_vec(at, 0, 1, epsabs=1e-12, epsrel=1e-12, points=points)[0]

    root = optimize.brentq(lambda root: averages(root)[0] - 0.25, 0.3, 0.6, xtol=1e-13)
    best = through_origin("1 + 3*(W - 20*X)", phase1={"W": "Uniform(20*X, 20*X + 1)"}).optimize()
    assert_near_least(best, 1 / averages(root)[1])


def test_designs_that_tie_everywhere_get_one_of_the_best():
    """With room for it, any sample that has equal groups at each W and V gives Σ = 4/n."""
    phase1 = {"W": "Exponential(1)", "V": "Uniform(0, 1)", "D": "Bernoulli(0.3 + V/4)"}
    study = treated(phase1, "1", "E[Y | D, W, V] = b*D + g(W, V)", optimize={"fraction": 0.2})
    assert_near_least(study.optimize(), 20)


def test_a_result_does_not_depend_on_what_was_asked_before():
    def study():
        return treated(NORMALS, "1 + (X > 1)", design=POISSON | {"pi": "expit(D - X)/2 + 0.1"})

    asked = study()
    asked.optimize()
    assert asked.bounds().to_dict() == study().bounds().to_dict()


def cohort(rows, **tables):
    """A binary costly covariate whose law is known up to a slope."""
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=rows)})
    return Study(
        frame=frame,
        parameters={"a": -2, "b": 1, "c": 0.5},
        phase1={"Y": "Bernoulli(expit(a + b*Z + x))"},
        phase2={"Z": "Bernoulli(expit(c*x))"},
        model={"assume": ["law(Y)", "law(Z)"], "unknown": [*"abc"]},
        **{"target": {"b": "b"}, "design": POISSON, "optimize": QUARTER} | tables,
    )


@pytest.fixture
def no_exact_route(monkeypatch):
    return lambda: monkeypatch.setattr("boundcalc._planning.routes.choice._MOST_EXACT_UNKNOWNS", 0)


@pytest.mark.parametrize(
    "tables",
    [
        {"design": POISSON | {"response": "where(Y == 1, 0.9, 0.6)"}},
        {"target": {"b": "b", "c": "c"}, "optimize": QUARTER | {"criterion": "D"}},
        {"optimize": {"floor": 0.05, "phase1_cost": 0.05}},
        {"optimize": {"floor": 0.05, "draw_rate": 0.3}, "design": {"kind": "pps"}},
        {"optimize": QUARTER | {"cost": "1 + abs(x)", "budget_per_unit": 0.42}},
    ],
)
def test_the_sieve_agrees_with_the_exact_route_on_a_frame(tables, no_exact_route):
    exact = cohort(40, **tables).optimize()
    no_exact_route()
    best = cohort(40, **tables).optimize()
    assert (exact.route, best.route) == ("levels", "sieve") and exact.gap <= 1e-8
    outlay = best.cost / exact.cost if "phase1_cost" in tables.get("optimize", {}) else 1
    assert_near_least(best, exact.criterion / outlay, 1e-7)


def test_a_large_frame_gets_the_bounds_of_its_design():
    """The information is linear in π, so it can be summed by hand."""
    best = cohort(6000).optimize()
    x = np.random.default_rng(0).normal(size=6000)
    y, z = np.indices((2, 2))[..., None] * np.ones(x.size)
    risk, share = stats.logistic.cdf(z + x - 2), stats.logistic.cdf(x / 2)
    joint = abs(1 - y - risk) * abs(1 - z - share) / x.size
    scores = np.array([y - risk, (y - risk) * z, (z - share) * x])
    seen = (scores * joint).sum(2, keepdims=True) / joint.sum(1, keepdims=True)
    pi = best.pi(x=x, Y=[[0], [1]])[:, None]
    information = sum(
        np.einsum("ayzx,byzx,yzx->ab", part, part, joint * weight)
        for part, weight in [(seen + 0 * scores, 1), (scores - seen, pi)]
    )
    assert best.route == "sieve" and best.gap <= 1e-3
    assert best.criterion == pytest.approx(np.linalg.inv(information)[1, 1], rel=1e-6)
    assert (joint * pi).sum() == pytest.approx(0.25, rel=1e-6)


def test_a_design_is_held_fixed_where_the_guess_was_wrong():
    study = treated({"X": "Uniform(0, 1)", "D": "Normal(X, 1)"}, "1 + s*X", parameters={"s": 1})
    c = least_by_dose(lambda f: integrate.quad(f, 1, 2)[0])[1]

    def bound(c):
        def information(x):
            return (0.05 + 0.95 * stats.chi2.sf(c * c * (1 + x), 3)) / (1 + 3 * x)

        return 1 / integrate.quad(information, 0, 1)[0]

    (row,) = study.sweep({"s": [3]}, verb="loss").to_frame().itertuples()
    assert row.sigma_fp == pytest.approx(bound(c) - bound(0), abs=row.rel_error * bound(c))
    assert row.rel_error < 5e-3


def test_a_design_with_integrals_stays_fixed_when_the_parameters_change():
    study = cohort(40).set({"phase2.Z": "Normal(c*x, 1)"})
    best = study.replace(frame={"file": pd.DataFrame({"x": np.linspace(-2, 2, 600)})}).optimize()
    pi, points = held_fixed(best._solution), {"x": np.linspace(-2, 2, 50), "Y": np.ones(50)}
    elsewhere = study.set(b=0.2)._spec.population.quadrature.grid()
    assert best.route == "sieve"
    assert elsewhere.at([pi], points)[0] == pytest.approx(best.pi(points), rel=1e-9)
