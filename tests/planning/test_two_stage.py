"""Plans in whole PSUs, against published figures and against trying every allocation."""

import json
import subprocess
import sys
from contextlib import suppress
from importlib.resources import files
from itertools import product

import numpy as np
import pandas as pd
import pytest

from boundcalc import InputError, NoAnswerError, Study
from boundcalc._planning.two_stage import whole_psus

MEAN = {"mu": "E[Y]"}


def kish(**optimize):
    return Study(
        size=10**8,
        phase2={"Y": {"mean": 1, "variance": 1, "icc": 0.05}},
        target=MEAN,
        design={"kind": "two_stage", "psu_size": 1000},
        optimize={"budget": 100_000, "take": [1, 100]} | optimize,
    )


@pytest.mark.parametrize(
    ("psu_cost", "cost", "psus", "take"),
    [(750, 100, 54, 11), (500, 50, 80, 15)],  # the first is the example of PracTools' clusOpt2
)
def test_the_best_take_for_a_budget(psu_cost, cost, psus, take):
    best = kish(psu_cost=psu_cost, cost=cost).optimize()
    assert best.take_real == pytest.approx(np.sqrt(psu_cost / cost * 0.95 / 0.05), rel=1e-5)
    assert (best.psus, best.take, best.strata.n.sum()) == (psus, take, psus * take)
    assert best.strata.se_sp[0] ** 2 == pytest.approx((1 + 0.05 * (take - 1)) / (psus * take))
    assert best.strata.exact


AREAS = pd.DataFrame(
    {
        "h": list("AAAAAABBBBB"),
        "ea": range(11),
        "homes": [90, 12, 20, 3, 25, 14, 30, 8, 22, 17, 40],
        "x": [1.0, 2, 1.5, 3, 2.5, 1, 4, 3, 5, 2, 6],
    }
)


def areas(design=(), **tables):
    return Study(
        frame={"file": AREAS, "count": "homes"},
        phase2={"Y": {"mean": "2*x", "sd": "x", "icc": 0.15}},
        target=MEAN | {"part": {"of": "E[Y]", "by": "h"}},
        design={"kind": "two_stage", "strata": "h", "psu": "ea", "response": 0.8} | dict(design),
        **tables,
    )


HOMES, X, IN_A = AREAS.homes.to_numpy(), AREAS.x.to_numpy(), (AREAS.h == "A").to_numpy()
DOMAINS = [IN_A | ~IN_A, IN_A, ~IN_A]


def by_size(sizes, count):
    certain = np.zeros(sizes.size, dtype=bool)
    for _ in sizes:
        p = np.where(certain, 1, (count - certain.sum()) * sizes / max(sizes @ ~certain, 1))
        certain = p >= 1 - 1e-12
    return np.minimum(p, 1)


def by_hand(p, m, domain, estimator):
    """The variance of a domain's mean, for areas whose homes share a mean of 2x and an SD of x."""
    mean = (2 * X - np.average(2 * X, weights=HOMES * domain)) * (estimator == "conventional")
    mean, square = mean * domain, X**2 * domain
    one, two = square + mean**2, 0.15 * square + mean**2  # E t² and E tᵢ tⱼ
    centre = np.where(IN_A, *[np.average(mean, weights=HOMES * h) for h in (IN_A, ~IN_A)])
    lost = (1 / 0.8 - 1) * (square + (mean - centre) ** 2)  # weights are adjusted by stratum
    sampled = HOMES**2 / m * (one + lost + (m - 1) * two) / p
    variance = (sampled - HOMES * (one + (HOMES - 1) * two)).sum()
    for h in (IN_A, ~IN_A):
        variance -= ((1 - p) * HOMES * mean)[h].sum() ** 2 / max((p * (1 - p))[h].sum(), 1e-9)
    return variance / (HOMES @ domain) ** 2


@pytest.fixture(scope="module")
def every_design():
    """For each take and numbers of PSUs: its cost, and its variances."""
    rows = {}
    for take, a, b in product((3, 4, 5), range(2, 7), range(2, 6)):
        p = np.r_[by_size(HOMES[:6], a), by_size(HOMES[6:], b)]
        taken = np.minimum(take, HOMES)
        variances = {
            estimator: np.array([by_hand(p, taken, domain, estimator) for domain in DOMAINS])
            for estimator in ("efficient", "conventional")
        }
        rows[take, a, b] = 7 * (a + b) + 2 * p @ taken, variances
    return rows


def test_bounds_give_the_same_variances(every_design):
    bounds = areas({"take": 4, "psus": {"A": 3, "B": 2}}).bounds()
    variances = every_design[4, 3, 2][1]
    assert bounds.se_fp**2 == pytest.approx(variances["efficient"])
    assert np.diag(bounds.conventional.sigma_fp) / 281 == pytest.approx(variances["conventional"])


COSTS = {"psu_cost": 7, "cost": 2, "take": [3, 5]}


@pytest.mark.parametrize("estimator", ["efficient", "conventional"])
@pytest.mark.parametrize("se", [0.8, 1.0, 1.3])
def test_the_cheapest_plan_is_the_cheapest_of_all(every_design, estimator, se):
    limits = np.array([se, 0.65 * se, 1.8 * se])
    wanted = dict(zip(["mu", "part[A]", "part[B]"], limits.tolist(), strict=True))
    plan = areas(optimize=COSTS, plan={"se": wanted, "estimator": estimator}).plan()
    least = min(cost for cost, v in every_design.values() if (v[estimator] <= limits**2).all())
    cost, variances = every_design[plan.take, *plan.strata.psus]
    assert plan.cost == pytest.approx(least) == cost
    assert plan.se_achieved**2 == pytest.approx(variances[estimator])
    assert plan.design["psus"] == dict(zip("AB", plan.strata.psus.tolist(), strict=True))


@pytest.mark.parametrize("budget", [60, 95, 130])
def test_the_optimum_is_the_best_that_the_budget_buys(every_design, budget):
    best = areas(optimize=COSTS | {"budget": budget}).optimize()
    least = min(v["efficient"].sum() for cost, v in every_design.values() if cost <= budget)
    assert (best.strata.se_fp**2).sum() == pytest.approx(least)
    assert best.strata.cost <= budget


def test_a_plan_with_no_size_is_kish_formula_rounded_up():
    plan = Study(
        phase2={"Y": {"law": "Bernoulli(0.3)", "icc": 0.1}},
        target=MEAN,
        design={"kind": "two_stage", "psu_size": 200, "take": 20, "response": 0.9},
        plan={"se": 0.025},
    ).plan()
    needed = 0.21 * (1 / 0.9 + 0.1 * 19) / 0.025**2
    assert plan.n_real == pytest.approx(needed)
    assert (plan.psus, plan.n) == (np.ceil(needed / 20), 20 * np.ceil(needed / 20))


def test_whole_clusters_are_allocated_by_neyman():
    best = Study(
        size=200_000,
        phase1={"H": "Bernoulli(0.5)"},
        phase2={"Y": {"mean": 0, "sd": "1 + 2*H", "icc": 0.1}},
        target=MEAN,
        design={"kind": "cluster", "psu_size": 10, "strata": "H"},
        optimize={"n": 400},
    ).optimize()
    assert best.strata.psus.tolist() == [10, 30] and best.take is None


def test_a_plan_under_a_model_meets_its_precision_and_one_psu_fewer_would_not():
    study = Study(
        size=100_000,
        parameters={"a": 1, "b": 2},
        phase1={"H": "Categorical([0.5, 0.3, 0.2])"},
        phase2={"Y": {"mean": "a + b*H", "variance": "H", "icc": 0.1}},
        model={"assume": ["mean(Y)"], "unknown": ["a", "b"]},
        target={"b": "b"},
        design={"kind": "two_stage", "psu_size": 50, "take": 5, "strata": "H"},
        optimize={"min_psus": 2},
        plan={"se": 0.1},
    )
    plan = study.plan()

    def reached(psus):
        return study.replace(design=plan.design | {"psus": psus}).bounds().se_fp[0]

    psus = plan.design["psus"]
    assert (
        psus["2"] == 2
        and reached(psus) == pytest.approx(plan.se_achieved[0])
        and reached(psus) <= 0.1
    )
    assert all(reached(psus | {h: psus[h] - 1}) > 0.1 for h in "13")


@pytest.mark.parametrize(
    ("design", "optimize", "cause"),
    [
        ({"take": 4}, {"n": 10}, "2 strata need at least 4 PSUs"),
        ({"take": 100}, {"n": 50}, "no PSU can give 100"),
        ({}, {"n": 50, "take": [100, 200]}, "even the largest PSU has only 90"),
        ({}, {"n": 50}, "take: it is missing"),
        ({"take": 4}, {"n": 50, "criterion": "D"}, "cannot be combined with an icc"),
    ],
)
def test_bad_input_gets_its_cause(design, optimize, cause):
    with pytest.raises(InputError, match=cause):
        areas(design, optimize=optimize).optimize()


def test_a_precision_that_every_psu_cannot_give_is_refused():
    with pytest.raises(NoAnswerError, match="out of reach"):
        areas({"take": 3}, plan={"se": 0.05}).plan()


@pytest.mark.slow
def test_the_starter_plan_prints_nothing_but_its_json():
    starter = files("boundcalc") / "_examples" / "household.toml"
    command = [sys.executable, "-m", "boundcalc", "plan", str(starter), "--json"]
    plan = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert plan["psus"] == sum(row["psus"] for row in plan["strata"])


def test_a_take_that_passes_max_n_is_passed_over():
    def cost(design, **limits):
        optimize = {"psu_cost": 100, "cost": 1, "max_n": 12} | limits
        return areas(design, optimize=optimize, plan={"se": {"mu": 0.95}}).plan().cost

    costs = []
    for take in range(1, 9):
        with suppress(InputError, NoAnswerError):
            costs.append(cost({"take": take}))
    assert 1 < len(costs) < 8
    assert cost({}, take=[1, 8]) == pytest.approx(min(costs))


def test_psu_cost_and_min_psus_may_be_tables_by_stratum():
    def psus(**optimize):
        return areas({"take": 3}, optimize=optimize, plan={"se": {"mu": 0.9}}).plan().design["psus"]

    as_tables = psus(psu_cost={"A": 90, "B": 10}, min_psus={"A": 4, "B": 1})
    assert as_tables == psus(psu_cost="10 + 80*(h == 'A')", min_psus="1 + 3*(h == 'A')")
    assert as_tables["A"] == 4


def test_a_declared_sample_with_few_psus_is_still_rearranged():
    assert areas({"take": 3, "psus": 3}).optimize().psus == 3


def test_many_linked_strata_are_solved_in_blocks_within_their_gap(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ea": range(600), "homes": rng.integers(30, 90, 600)})
    study = Study(
        frame={"file": frame.assign(d=frame.ea % 5, h=frame.ea % 2), "count": "homes"},
        phase2={"Y": {"mean": 0, "sd": "1 + d/4 + h/2", "icc": 0.1}},
        target=MEAN | {"part": {"of": "E[Y]", "by": "d"}},
        design={"kind": "two_stage", "psu": "ea", "strata": ["d", "h"], "take": 8},
        optimize={"psu_cost": "100 + 17*h + 3*d", "cost": 5},
        plan={"se": {"mu": 0.07, "part": 0.17}},
    )
    least = study.plan()
    monkeypatch.setattr(whole_psus, "_MOST_LINKED", 5)
    monkeypatch.setattr(whole_psus, "_BLOCK", 4)
    blocks = study.plan()
    assert (blocks.se_achieved <= blocks.se_wanted).all()
    assert blocks.strata._least_cost <= least.cost <= blocks.cost <= 1.01 * least.cost


def test_derive_follows_the_plan_where_the_take_is_open():
    derivation = kish(psu_cost=500, cost=50).derive()
    assert "that the study plans" in derivation.notes[0]
    assert "take = 15" in str(derivation)


def test_nonresponse_does_not_blur_the_size_of_a_stratum():
    """Weights are adjusted within strata, so a stratum's total is its size times its mean."""
    study = Study(
        size=10**6,
        phase1={"h": "Bernoulli(0.5)"},
        phase2={"Y": {"mean": 100, "sd": 1, "icc": 0.1}},
        target={"total": {"of": "Total[Y]", "by": "h"}, "mean": {"of": "E[Y]", "by": "h"}},
        design={"kind": "two_stage", "strata": "h", "psu_size": 50, "take": 5, "response": 0.7},
        plan={"se": {"mean": 0.1}, "estimator": "conventional"},
    )
    plan = study.plan()
    assert plan.se_achieved[:2] == pytest.approx(500_000 * plan.se_achieved[2:])
    fielded = study.replace(design=plan.design).bounds().conventional
    assert np.sqrt(fielded.sigma_fp.diagonal() / 10**6) == pytest.approx(plan.se_achieved)
