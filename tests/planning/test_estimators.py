"""Designs for GREG and the conventional estimator, with nonresponse, and within strata."""

import copy
import itertools
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from planning.studies import mean, random_frame, slope, strata
from scipy import integrate

from boundcalc import InputError, NoAnswerError, Study

SRS = {"kind": "srswor"}


def case_control(**tables):
    return Study(
        parameters={"b0": -2.5, "b1": 1},
        phase1={"S": "Bernoulli(0.1 + 0.7*Z)", "D": "Bernoulli(expit(b0 + b1*Z))"},
        phase2={"Z": "Bernoulli(0.3)"},
        model={"assume": ["law(D)"], "unknown": ["b0", "b1"]},
        target={"b1": "b1"},
        **{"design": {"kind": "stratified", "strata": "D"}} | tables,
    )


@pytest.mark.parametrize("estimator", ["efficient", "greg", "conventional"])
def test_a_plan_for_one_estimator_shows_what_the_others_need(estimator):
    tables = {"phase1": {"X": "Normal(0, 1)"}, "design": SRS}
    plan = mean(
        "1", centre="1 + X + X^2/2", plan={"se": 0.045, "estimator": estimator}, **tables
    ).plan()
    left = {"efficient": 1, "greg": 1.5, "conventional": 2.5}
    assert plan.n_real == pytest.approx(left[estimator] / 0.045**2)
    assert plan.deff[0] == pytest.approx(left[estimator] / 2.5)
    for name, other in plan.estimators.items():
        assert other.n == np.ceil(left[name] / 0.045**2)
        assert other.se_fp[0] == pytest.approx((left[name] / plan.n) ** 0.5)
    assert len(plan.to_dict()["estimators"]) == 3


def test_last_year_s_column_is_planned_for_by_neyman_s_rule():
    frame = random_frame(3, 600)
    study = Study(
        frame=frame,
        phase2={"Y": "V"},
        target={"total": "Total[Y]"},
        design={"kind": "stratified", "strata": "g"},
        optimize={"estimator": "conventional"},
        plan={"cv": 0.1},
    )
    sizes, sds = frame.groupby("g").V.size(), frame.groupby("g").V.std(ddof=0)
    needed = (sizes @ sds) ** 2 / ((0.1 * frame.V.sum()) ** 2 + sizes @ sds**2)
    plan = study.plan()
    assert plan.n_real == pytest.approx(needed, rel=1e-10)
    assert plan.estimators["efficient"].n == 6
    fielded = study.replace(design=plan.design).bounds().conventional
    assert (fielded.sigma_fp[0, 0] / 600) ** 0.5 == pytest.approx(plan.se_achieved[0])


def test_the_optimum_for_weighted_likelihood_is_neyman_s_on_its_influence_function():
    z, d = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
    p = 1 / (1 + np.exp(2.5 - z))
    chance, x = np.where(z, 0.3, 0.7) * np.where(d, p, 1 - p), np.array([np.ones(4), z])
    influence = np.linalg.solve((x * chance * p * (1 - p)) @ x.T, x * (d - p))[1]
    shares = np.bincount(d, chance)
    means = np.bincount(d, chance * influence) / shares
    sds = np.sqrt(np.bincount(d, chance * (influence - means[d]) ** 2) / shares)
    best = case_control(optimize={"fraction": 0.1, "estimator": "conventional"}).optimize()
    assert best.strata.pi == pytest.approx(0.1 * sds / (shares @ sds))
    assert best.criterion == pytest.approx(best.conventional.sigma_sp[0, 0])


def test_an_efficient_optimum_says_at_once_what_it_costs_weighted_likelihood():
    best = case_control(design={"kind": "poisson"}, optimize={"fraction": 0.1}).optimize()
    ratio = (best.conventional.sigma_sp[0, 0] / best.sigma_sp[0, 0]) ** 0.5
    opening = " ".join(str(best).partition("Allocation")[0].split())
    assert f"(weighted maximum likelihood) would have {ratio:.3g} times the" in opening


@pytest.mark.parametrize(
    ("estimator", "square"),
    [
        ("efficient", lambda x: np.exp(x)),
        ("greg", lambda x: np.exp(x) + (3 * (x * x - x + 1 / 6)) ** 2),
        ("conventional", lambda x: np.exp(x) + (3 * x * x) ** 2),
    ],
)
def test_unit_by_unit_pi_follows_the_residual_over_the_root_of_response(estimator, square):
    best = mean(
        "exp(X)",
        centre="3*X^2",
        phase1={"X": "Uniform(0, 1)"},
        design={"kind": "poisson", "response": "0.5 + 0.4*X"},
        optimize={"fraction": 0.1, "estimator": estimator},
    ).optimize()

    def score(x):
        return np.sqrt(square(x) / (0.5 + 0.4 * x))

    x = np.array([0.1, 0.5, 0.9])
    assert best.pi(X=x) == pytest.approx(0.1 * score(x) / integrate.quad(score, 0, 1)[0], rel=1e-6)
    assert best.gap < 1e-8 and best.design["response"] == "0.5 + 0.4*X"


def test_response_is_planned_for_in_strata_and_kept_in_the_design():
    sizes, sds, response = np.array([4000, 6000]), np.array([2, 1]), np.array([0.5, 0.9])
    design = {"kind": "stratified", "strata": "h", "response": "r"}
    tables = {"design": design, "optimize": {}, "plan": {"se": 0.1}}
    study = strata(sizes, sds, columns={"r": response}, **tables)
    plan = study.plan()
    needed = (sizes @ (sds / response**0.5)) ** 2 / (1000**2 + sizes @ sds**2)
    assert plan.n_real == pytest.approx(needed)
    assert plan.strata.n_responding == pytest.approx(plan.strata.n * response)
    assert plan.n_responding == pytest.approx(plan.strata.n @ response)
    assert study.replace(design=plan.design).bounds().se_fp == pytest.approx(plan.se_achieved)
    table = study.sweep({"design.response": [0.5, 1]}, verb="plan").to_frame()
    assert table.n_responding.tolist() == pytest.approx(table.n * np.array([0.5, 1]))


def test_response_under_a_model_is_the_same_as_a_smaller_sample():
    design = {"kind": "stratified", "strata": "D", "response": 0.5}
    halved = case_control(design=design, optimize={"fraction": 0.08}).optimize()
    full = case_control(optimize={"fraction": 0.04}).optimize()
    assert halved.strata.pi / 2 == pytest.approx(full.strata.pi, rel=1e-4)
    assert halved.criterion == pytest.approx(full.criterion, rel=1e-8)


@pytest.mark.parametrize(
    ("of", "estimator", "domains"),
    [
        ("E[Y]", "efficient", 4),
        ("E[Y]", "greg", 2),
        ("Total[Y]", "greg", 4),
        ("Total[Y]", "conventional", 4),
    ],
)
def test_a_family_across_strata_has_the_variances_that_bounds_gives(of, estimator, domains):
    frame = random_frame(5, 400).assign(d=lambda table: np.arange(400) % domains)
    study = mean(
        "V",
        centre="5 + X + X^2",
        frame=frame,
        target={"part": {"of": of, "by": "d"}},
        design={"kind": "stratified", "strata": "g", "response": "0.6 + c/10"},
        optimize={"estimator": estimator},
        plan={"cv": 0.15},
    )
    plan = study.plan()
    fielded = study.replace(design=plan.design).bounds()
    other = {"efficient": fielded, "greg": fielded._greg, "conventional": fielded.conventional}
    assert plan.se_achieved == pytest.approx(np.sqrt(np.diag(other[estimator].sigma_fp) / 400))


def within_strata(kind, **tables):
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"h": np.repeat([*"abc"], [14, 10, 8]), "s": rng.lognormal(0, 1, 32)})
    keys = {"cube": {"balance": ["s"]}, "pivotal": {"spread": ["s"]}}.get(kind, {})
    design = {"kind": kind, "strata": "h", "measure": "s"} | keys
    return mean("s^1.5", centre="2*s + 1", frame=frame, design=design, **tables)


def capped(sizes, n):
    pi = np.zeros(sizes.size)
    while (pi < 1).any() and abs(pi.sum() - n) > 1e-9:
        pi = np.where(pi < 1, np.minimum(sizes * (n - (pi == 1).sum()) / sizes[pi < 1].sum(), 1), 1)
    return pi


def test_sizes_within_strata_against_enumeration_with_certainty_units():
    study = within_strata("rejective", optimize={"n": 16}, plan={"se": 0.15})
    frame, by_size = study.plan().frame(), []
    for _, part in frame.groupby("h"):
        s = part.s.to_numpy()
        by_size.append({n: s**1.5 @ (1 / capped(s, n) - 1) for n in range(2, s.size + 1)})
    every = {
        n: sum(t[k] for t, k in zip(by_size, n, strict=True)) for n in itertools.product(*by_size)
    }
    assert study.plan().n == min(sum(n) for n, v in every.items() if v <= (0.15 * 32) ** 2)
    assert (frame.pi == 1).any()
    best = min((n for n in every if sum(n) == 16), key=every.get)
    assert tuple(study.optimize().strata.n) == best


@pytest.mark.parametrize(
    ("kind", "estimator"),
    [
        ("pps", "efficient"),
        ("systematic", "conventional"),
        ("cube", "efficient"),
        ("pivotal", "greg"),
    ],
)
def test_a_plan_within_strata_has_its_precision_when_it_is_declared(kind, estimator):
    study = within_strata(kind, optimize={}, plan={"se": 0.3, "estimator": estimator})
    plan = study.plan()
    fielded = study.replace(design=plan.design).bounds()
    other = {"efficient": fielded, "greg": fielded._greg, "conventional": fielded.conventional}
    assert (other[estimator].sigma_fp[0, 0] / 32) ** 0.5 == pytest.approx(plan.se_achieved[0])
    assert plan.se_achieved[0] <= 0.3 and plan.design["measure"] == "s"


def test_a_fixed_size_design_for_weighting_borrows_its_shape_and_says_so():
    frame = random_frame(2, 300)
    tables = {"frame": frame, "design": {"kind": "rejective"}, "optimize": {}}
    study = mean("V", centre="3*c", plan={"se": 0.2, "estimator": "conventional"}, **tables)
    plan = study.plan()
    pi, y = plan.frame().pi, 3 * frame.c
    hajek = (1 / pi - 1) @ (y**2 + frame.V) - ((1 - pi) @ y) ** 2 / (pi @ (1 - pi))
    assert hajek**0.5 / 300 == pytest.approx(0.2, rel=1e-8)
    assert plan.n < study.replace(optimize=None).plan().n
    assert any("best for Poisson sampling" in note for note in plan.notes)


def test_strata_for_complete_case_least_squares_against_a_grid():
    study = slope(
        "1 + 3*X^2",
        phase1={"X": "Binomial(2, 0.5)"},
        design={"kind": "stratified", "strata": "X > 0"},
        optimize={"fraction": 0.2, "estimator": "conventional"},
    )
    x, share = np.array([np.ones(3), np.arange(3)]), np.array([0.25, 0.5, 0.25])

    def sandwich(first):
        weights = share * np.array([first, *[(0.2 - first / 4) / 0.75] * 2])
        bread = np.linalg.inv((x * weights) @ x.T)
        return (bread @ (x * weights * (1 + 3 * x[1] ** 2)) @ x.T @ bread)[1, 1]

    least = min(map(sandwich, np.linspace(0.01, 0.7, 700)))
    assert study.optimize().criterion == pytest.approx(least, rel=1e-4)


def test_an_estimator_that_does_not_exist_is_refused():
    tables = {"phase1": {"X": "Bernoulli(0.5)"}, "design": SRS, "target": {"v": "Var[E[Y | X]]"}}
    with pytest.raises(NoAnswerError, match="no usual 'greg' estimator"):
        mean("1", plan={"se": 0.1, "estimator": "greg"}, **tables).plan()


def test_wrong_guesses_move_the_sample_as_a_new_plan_would():
    study = strata([3000, 7000], [4, 1], optimize={}, plan={"se": 0.08})
    moved = {row["if"]: row["n"] for row in study.plan().to_dict()["sensitivity"]}
    wider = study.set({"plan.se": 0.08 / 1.25**0.5}).plan()
    fewer = study.set({"design.response": 0.9}).plan()
    assert moved["every variance is 25% higher"] == np.ceil(wider.n_real)
    assert moved["only 90% respond"] == np.ceil(fewer.n_real)


def test_a_plan_exports_to_a_workbook(tmp_path):
    frame = pd.DataFrame({"h": ["=1+1", "b"], "N": [3000, 7000], "S": [4, 1]})
    tables = {"frame": {"file": frame, "count": "N"}, "optimize": {}, "plan": {"se": 0.08}}
    plan = strata([1], [1], **tables).plan()
    plan.to_excel(tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    assert book["The plan"]["A1"].value.startswith(f"Sample {plan.n} of 10,000 units")
    header, first, second = [*book["Allocation"].values][:3]
    assert [first[header.index("sample")], second[header.index("sample")]] == plan.strata.n.tolist()
    assert first[header.index("before rounding")] == pytest.approx(plan.strata.n_real[0], rel=1e-14)
    assert book["Allocation"]["A2"].data_type == "s"
    with pytest.raises(InputError, match=r"must end in \.xlsx"):
        plan.to_excel(tmp_path / "plan.csv")


@pytest.mark.parametrize("kind", ["stratified", "poisson"])
def test_results_pickle_and_copy(kind):
    design = {"kind": kind} | ({"strata": "g"} if kind == "stratified" else {})
    tables = {"frame": random_frame(0), "optimize": {"n": 20}, "plan": {"se": 0.2}}
    study = mean("V", design=design, **tables)
    for result in (study.plan(), study.optimize()):
        text = str(result)
        assert str(pickle.loads(pickle.dumps(result))) == str(copy.deepcopy(result)) == text


def test_a_known_outcome_is_sampled_in_proportion_to_itself():
    frame = random_frame(1, 200)
    tables = {"phase2": {"Y": "c"}, "target": {"t": "Total[Y]"}, "design": {"kind": "rejective"}}
    asked = {"cv": 0.01, "estimator": "conventional"}
    plan = Study(frame=frame, optimize={}, plan=asked, **tables).plan()
    assert np.ptp(plan.frame().pi / frame.c) < 1e-9 * plan.frame().pi.max()


def test_a_design_over_a_continuous_law_prints():
    tables = {"phase1": {"X": "Uniform(0, 1)"}, "optimize": {"fraction": 0.1, "estimator": "greg"}}
    assert "is chosen for GREG" in str(mean("1 + X", centre="X^2", **tables).optimize())
