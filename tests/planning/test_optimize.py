"""Optimal designs of studies, against CVXPY, closed forms and direct searches."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from planning.studies import POISSON, QUARTER, least, mean, pasted_back, random_frame, slope, strata
from scipy import integrate, optimize, stats

from boundcalc import InputError, NoAnswerError, Study

UNIFORM, NORMAL = {"X": "Uniform(-1, 1)"}, {"X": "Normal(1, 1)"}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["poisson", "rejective", "pps", "stratified"])
@pytest.mark.parametrize("regression", [False, True])
def test_random_frames_match_cvxpy(seed, kind, regression):
    frame = random_frame(seed)
    x, v, c = frame.X.to_numpy(), frame.V.to_numpy(), frame.c.to_numpy()
    limits = {"cost": "c", "budget_per_unit": 0.75, "floor": 0.04, "ceiling": 0.9}
    limits |= {"draw_rate" if kind == "pps" else "fraction": 0.33}
    pi = cp.Variable(len(frame))
    design = {"kind": kind}
    if kind == "stratified":
        design["strata"], limits["min_n"] = "g", 1
        rates = cp.Variable(3)
        pi = np.eye(3)[frame.g.map("abc".index)] @ rates
    used = -cp.log(1 - pi) if kind == "pps" else pi
    allowed = [pi >= 0.04, pi <= 0.9, cp.mean(used) <= 0.33, c @ pi / 60 <= 0.75]
    if kind == "stratified":
        allowed.append(cp.multiply(frame.g.value_counts().sort_index().to_numpy(), rates) >= 1)
    objective = x.var() + v @ cp.inv_pos(pi) / 60
    if regression:
        scores = np.array([np.ones(60), x]) / np.sqrt(60 * v)
        objective = cp.matrix_frac(np.array([0, 1.0]), scores @ cp.diag(pi) @ scores.T)
    study = (slope if regression else mean)("V", frame=frame, design=design, optimize=limits)
    best = study.optimize()
    assert best.sigma_sp[0, 0] == pytest.approx(least(objective, allowed), rel=2e-6)
    assert best.gap <= 1e-8
    column = best.frame().pi.to_numpy()
    assert column == pytest.approx(best.pi(frame), abs=1e-15)
    assert c @ column / 60 <= 0.75 + 1e-9


def test_neyman_rule_clipped_at_both_ends():
    def clipped(x, scale):
        return min(max(scale * math.exp(3 * x), 0.12), 1)

    def mean_of(f, scale):
        kinks = [math.log(edge / scale) / 3 for edge in (0.12, 1)]
        return integrate.quad(f, 0, 1, points=kinks, epsrel=1e-13)[0]

    scale = optimize.brentq(
        lambda s: mean_of(lambda x: clipped(x, s), s) - 0.5, 0.06, 0.119, xtol=1e-15
    )
    truth = 1 / 12 + mean_of(lambda x: math.exp(6 * x) / clipped(x, scale), scale)
    limits = {"fraction": 0.5, "floor": 0.12}
    study = mean("exp(6*X)", phase1={"X": "Uniform(0, 1)"}, optimize=limits)
    best = study.optimize()
    assert abs(best.sigma_sp[0, 0] / truth - 1) <= best.rel_error <= 1e-8
    assert best.pi(X=[0, 0.5, 1]) == pytest.approx([0.12, clipped(0.5, scale), 1])
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-10)
    assert best.marginal_value["fraction"] == pytest.approx(scale**-2, rel=1e-8)


@pytest.mark.parametrize("count", [2, 8])
def test_several_normal_covariates(count):
    """The variance depends on one standard normal index, so one covariate gives the same loss."""
    names = [f"X{k}" for k in range(count)]
    many = mean(
        f"exp(({' + '.join(names)})/sqrt({count}))",
        centre="0",
        phase1=dict.fromkeys(names, "Normal(0, 1)"),
        optimize=QUARTER,
    ).optimize()
    one = mean("exp(X)", phase1={"X": "Normal(0, 1)"}, optimize=QUARTER).optimize()
    assert many.sigma_fp == pytest.approx(one.sigma_fp, rel=1e-8)


def test_a_slope_takes_the_tails():
    study = slope(phase1=NORMAL, optimize=QUARTER)
    best = study.optimize()
    cut = stats.norm.isf(0.2 / 0.95 / 2)
    tails = 2 * (cut * stats.norm.pdf(cut) + stats.norm.sf(cut))
    assert best.sigma_sp[0, 0] == pytest.approx(1 / (0.05 + 0.95 * tails), rel=1e-10)
    assert list(best.pi(X=[1, 1.001 + cut])) == [0.05, 1]
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-10)
    assert best.equal.saved_sp[0] == pytest.approx(1 - best.sigma_sp[0, 0] / 4)


@pytest.mark.parametrize("target", ["b0", "b0 + b1"])
def test_a_prediction_ties_every_unit(target):
    """Any sample whose mean X is the point of prediction attains σ²/ρ."""
    best = slope(phase1=NORMAL, target={"at": target}, optimize=QUARTER).optimize()
    assert best.sigma_sp[0, 0] == pytest.approx(4, rel=1e-9)
    assert best.gap <= 1e-8


def test_draws_and_cost_limit_a_continuous_design_together():
    limits = {"draw_rate": 0.29, "cost": "1 + X^2", "budget_per_unit": 0.322, "floor": 0.05}
    best = mean("exp(3*X)", phase1=UNIFORM, design={"kind": "pps"}, optimize=limits).optimize()
    x = (np.arange(400) + 0.5) / 200 - 1
    pi = cp.Variable(400)
    allowed = [pi >= 0.05, cp.mean(-cp.log(1 - pi)) <= 0.29, (1 + x**2) @ pi / 400 <= 0.322]
    truth = least(1 / 3 + np.exp(3 * x) @ cp.inv_pos(pi) / 400, allowed)
    assert best.sigma_sp[0, 0] == pytest.approx(truth, rel=5e-5)
    assert min(best.marginal_value.values()) > 0 and best.gap <= 1e-8


def test_weights_and_the_determinant():
    tables = {
        "phase1": {"X": "Bernoulli(0.4)"},
        "phase2": {"A": {"mean": "X", "sd": "1 + 3*X"}, "B": {"mean": "X", "sd": "3 - 2*X"}},
        "target": {"a": "E[A]", "b": "E[B]"},
    }

    def sigma(p):
        pi = np.array([(0.3 - 0.4 * p) / 0.6, p])
        return 0.24 + np.diag(np.array([[1, 16], [9, 1]]) @ (np.array([0.6, 0.4]) / pi))

    for limits, criterion in [
        ({"weights": {"b": 5, "a": 2}}, lambda s: 2 * s[0, 0] + 5 * s[1, 1]),
        ({"criterion": "D"}, lambda s: np.linalg.det(s) ** 0.5),
    ]:
        best = Study(**tables, design=POISSON, optimize={"fraction": 0.3} | limits).optimize()
        found = optimize.minimize_scalar(lambda p, f=criterion: f(sigma(p)), bounds=(0.01, 0.7))
        assert best.criterion == pytest.approx(found.fun, rel=1e-9)


def test_two_stage_can_at_most_take_from_every_psu_of_a_stratum():
    frame = random_frame(0, 120).assign(g=np.repeat([*"ab"], 60), psu=np.arange(120) // 10)
    frame.loc[:19, "psu"] = 0
    design = {"kind": "two_stage", "strata": "g", "psu": "psu", "take": 4}
    best = mean(
        "where(g == 'a', 100, 1)", frame=frame, design=design, optimize={"n": 30}
    ).optimize()
    assert best.strata.pi == pytest.approx([5 * 4 / 60, (30 - 5 * 4) / 60])


def test_double_sampling_has_cochrans_size():
    """Cochran (1977), section 12.3: π_h = S_h √(c₁ / (c S_between²))."""
    study = mean(
        "(1 + X)^2",
        centre="10*X",
        phase1={"X": "Bernoulli(0.5)"},
        design={"kind": "stratified", "strata": "X"},
        optimize={"cost": 16, "phase1_cost": 1, "budget": 5000},
    )
    best = study.optimize()
    assert best.strata.pi == pytest.approx([0.05, 0.1], rel=1e-8)
    assert best.size == pytest.approx(5000 / 2.2, rel=1e-8)
    assert 5000 - 16 < int(best.size) + 16 * best.strata.n.sum() <= 5000
    assert "2,272 units" in str(best)
    dear = study.set({"optimize.phase1_cost": 1e4, "optimize.budget": 1e6}).optimize()
    assert list(dear.strata.pi) == [1, 1]


@pytest.mark.parametrize("seed", range(6))
def test_whole_numbers_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    sizes, sds, costs = rng.integers(1, 12, 4), rng.lognormal(0, 1, 4), rng.integers(1, 6, 4)
    lower, upper = np.minimum(sizes, 2), np.minimum(sizes, 8)
    costs = costs if seed % 2 else np.ones(4, int)
    budget = int(costs @ (lower + upper)) // 2 + 1
    limits = {"cost": "c", "budget": budget, "max_n": 8}
    found = strata(sizes, sds, columns={"c": costs}, optimize=limits).optimize().strata
    every = np.array([*itertools.product(*map(range, lower, upper + 1))])
    variances = (sizes * sds) ** 2 @ (1 / every[every @ costs <= budget].T)
    assert (sizes * sds) ** 2 @ (1 / found.n) == pytest.approx(variances.min())
    assert found.exact and found.cost == costs @ found.n <= budget
    assert found.se_sp[0] == pytest.approx(np.sqrt(variances.min()) / sizes.sum())


def test_ties_go_to_the_larger_stratum_then_the_earlier_label():
    assert list(strata([10, 20, 20], [2, 1, 1], optimize={"n": 10}).optimize().strata.n) == [
        3,
        4,
        3,
    ]


def test_limits_are_matched_to_strata_by_label():
    least_n = {"c": 2, "b": 9, "a": 1}
    study = strata(
        [50] * 3, [5, 1, 1], parameters={"m": least_n}, optimize={"n": 20, "min_n": "m[h]"}
    )
    assert study.optimize().design["n"] == {"a": 9, "b": 9, "c": 2}


def test_without_limits_the_declared_fraction_is_kept():
    design = {"kind": "stratified", "strata": "h", "n": {"a": 1, "b": 3, "c": 1}}
    best = strata([30] * 3, [3, 1, 1], design=design).optimize()
    assert list(best.strata.n) == [3, 1, 1]
    assert best.declared.saved_sp[0] == pytest.approx(1 - 5 / (10 + 1 / 3))


def test_notes_say_what_a_planner_would_not_expect():
    def notes(variance, **tables):
        return " ".join(mean(variance, phase1=UNIFORM, **tables).optimize().notes)

    assert "nothing to choose" in notes("1", design={"kind": "srswor", "fraction": 0.1})
    assert "default floor of 0.002" in notes("X > 0", optimize={"fraction": 0.2})
    assert "floor of" not in notes("2 + X", optimize={"fraction": 0.2})
    assert "not all spent" in notes("1", optimize={"fraction": 0.5, "ceiling": 0.3})


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({}, "budget is missing"),
        ({"fraction": 0.1, "floor": 0.2}, "floor.*need fraction = 0.2"),
        ({"fraction": 0.3, "floor": 0.2, "ceiling": 0.1}, "ceiling allows only 0.1"),
        ({"fraction": 1.5}, "more than the whole"),
        ({"fraction": -1}, "above 0"),
        ({"fraction": "X"}, "one number"),
        ({"n": 10}, "population size"),
        ({"budget_per_unit": 1}, "cost of one unit"),
        ({"cost": "X", "budget_per_unit": 1}, "a cost must be"),
        ({"cost": "Y^2", "budget_per_unit": 1}, "phase 1 does not show"),
        ({"draw_rate": 0.1}, "only kind 'pps'"),
        ({"fraction": 0.1, "min_n": 2}, "no strata"),
        ({"fraction": 0.1, "floor": 0}, "above 0"),
        ({"fraction": 0.1, "gap": 1e-12}, "gap: it must lie between 1e-10 and 0.1"),
        ({"fraction": 0.1, "gap": 1}, "gap: it must lie between"),
        ({"fraction": 0.1, "weights": {"nu": 1}}, "not a target"),
        ({"fraction": 0.1, "weights": {"mu": 0}}, "one must be above 0"),
        ({"phase1_cost": 1, "n": 5}, "still open"),
        ({"fractoin": 0.1}, "Did you mean 'fraction'"),
    ],
)
def test_bad_limits_are_refused(limits, words):
    with pytest.raises(InputError, match=words):
        mean("1", phase1=UNIFORM, optimize=limits).optimize()


def test_too_few_units_for_the_strata():
    with pytest.raises(InputError, match=r"min_n.*need n = 6"):
        strata([9] * 3, [1] * 3, optimize={"n": 5}).optimize()


def test_dependent_targets_have_no_determinant():
    target, limits = {"a": "E[Y]", "b": "2*E[Y]"}, {"fraction": 0.1, "criterion": "D"}
    with pytest.raises(NoAnswerError, match="determinant is 0"):
        mean("1", phase1=UNIFORM, target=target, optimize=limits).optimize()


@pytest.mark.parametrize("seed", [39, 53, 109, 121])
def test_whole_numbers_for_a_slope_where_exchanges_alone_fall_short(seed):
    rng = np.random.default_rng(seed)
    sizes, x, v = rng.integers(4, 14, 4), rng.normal(size=4), rng.lognormal(0, 0.7, 4)
    costs = rng.integers(1, 5, 4)
    budget = int(costs @ (2 + sizes) * rng.uniform(0.35, 0.6))
    table = pd.DataFrame({"h": range(4), "N": sizes, "X": x, "V": v, "c": costs})
    study = slope(
        "V",
        frame={"file": table, "count": "N"},
        design={"kind": "stratified", "strata": "h"},
        optimize={"cost": "c", "budget": budget},
    )
    every = np.array([*itertools.product(*[range(2, size + 1) for size in sizes])])
    errors = ((every / v) @ x**2 - ((every / v) @ x) ** 2 / (every / v).sum(1)) ** -0.5
    found = study.optimize().strata
    assert found.exact and found.se_sp[0] == pytest.approx(errors[every @ costs <= budget].min())
    wanted = 1.3 * errors.min()
    planned = study.replace(plan={"se": wanted, "centre": "sp"}).plan()
    assert planned.cost == (every @ costs)[errors <= wanted].min()


def test_some_units_tie_at_the_threshold():
    """The regressor is min(X, 0.6). The sample is X below some cut, and part of the atom."""

    def variance(cut):
        top = 0.25 - 0.95 * cut
        m1, m2 = (
            0.05 * (0.6 ** (k + 1) / (k + 1) + 0.4 * 0.6**k)
            + 0.95 * cut ** (k + 1) / (k + 1)
            + top * 0.6**k
            for k in (1, 2)
        )
        return 1 / (m2 - m1**2 / 0.3)

    truth = optimize.minimize_scalar(variance, bounds=(0, 0.25), options={"xatol": 1e-9}).fun
    best = slope(
        phase1={"X": "Uniform(0, 1)"},
        phase2={"Y": {"mean": "b0 + b1*min(X, 0.6)", "variance": "1"}},
        optimize={"fraction": 0.3, "floor": 0.05},
    ).optimize()
    assert abs(best.sigma_sp[0, 0] / truth - 1) <= best.rel_error <= 1e-8


def test_a_treatment_effect_has_a_formula():
    study = mean(
        "1 + A",
        centre="A + X",
        phase1=NORMAL | {"A": "Bernoulli(expit(X/2))"},
        target={"effect": "E[E[Y | A == 1, X] - E[Y | A == 0, X]]"},
        optimize=QUARTER,
    )
    best = study.optimize()
    assert pasted_back(study, best) == pytest.approx(best.sigma_sp, rel=1e-9)


def test_a_total_that_fractional_strata_cannot_reach_is_noted():
    tables = {"phase1": {"X": "Bernoulli(0.5)"}, "design": {"kind": "stratified", "strata": "X"}}
    best = mean("1", size=101, optimize={"n": 101}, **tables).optimize()
    assert list(best.strata.n) == [50, 50] and "1 less than n" in " ".join(best.notes)


def test_labels_are_ordered_by_number_and_by_spelling():
    frame = pd.DataFrame({"g": [*"bbaab"], "k": [10, 9, 10, -2, 9], "X": [0.5, 1.5, 0.5, 0.5, 0.5]})
    design = {"kind": "stratified", "strata": ["g", "k", "X"]}
    best = mean("1", frame=frame, design=design, optimize={"n": 5}).optimize()
    assert best.strata.labels == ("a/-2/0.5", "a/10/0.5", "b/9/0.5", "b/9/1.5", "b/10/0.5")


@pytest.mark.parametrize("kind", ["poisson", "pps"])
def test_a_threshold_in_one_variable_takes_no_trace_of_another(kind):
    """The mean's best design depends on V alone, and X adds its own variance to the bound."""

    def best(phase1, centre, unknown):
        tables = {"parameters": dict.fromkeys(unknown, 1), "design": {"kind": kind}}
        tables |= {"model": {"assume": ["mean(Y)"], "unknown": unknown}, "phase1": phase1}
        return mean("exp(0.27*V)", centre=centre, optimize={"fraction": 0.48}, **tables).optimize()

    both = best({"X": "Exponential(1)", "V": "Beta(2, 2)"}, "a + b*X + c*V", [*"abc"])
    alone = best({"V": "Beta(2, 2)"}, "a + c*V", [*"ac"])
    assert both.sigma_sp == pytest.approx(alone.sigma_sp + 1, rel=1e-9)
    assert "X" not in both.formula
