"""Class boundaries, against trying every set of them and against Dalenius's equations."""

from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from boundcalc import InputError, Study
from boundcalc._planning.boundaries import shortest_path

CONVENTIONAL = {"estimator": "conventional"}


def skewed(seed, size=26):
    rng = np.random.default_rng(seed)
    x = np.ceil(np.exp(rng.normal(2.5, 1.1, size)))  # whole numbers, so that some are equal
    return pd.DataFrame({"x": x, "y": x * rng.uniform(0.7, 1.3, size), "g": np.arange(size) % 2})


def cut(frame, classes, design=(), y="y", target=None, **tables):
    strata = {"cut": "x", "classes": classes}
    return Study(
        frame=frame,
        phase2={"Y": y},
        target=target or {"mu": "E[Y]"},
        design={"kind": "stratified", "strata": strata} | dict(design),
        **tables,
    )


def every_stratification(x, classes):
    for at in combinations(np.unique(x)[:-1], classes - 1):
        groups = [(x > low) & (x <= high) for low, high in pairwise([-np.inf, *at, np.inf])]
        if min(group.sum() for group in groups) >= 2:
            yield groups


def least_cost(frame, classes, se, response=1.0, costs=None, fewest=2):
    """Over every set of boundaries and every allocation."""
    best, y = np.inf, frame.y.to_numpy()
    for groups in every_stratification(frame.x.to_numpy(), classes):
        sizes = np.ix_(*[np.arange(min(fewest, g.sum()), g.sum() + 1) for g in groups])
        pairs = list(zip(groups, sizes, strict=True))
        variance = sum(g.sum() * y[g].var() * (g.sum() / (n * response) - 1) for g, n in pairs)
        cost = sum(n * (1 if costs is None else costs[g].mean()) for g, n in pairs)
        best = min(best, np.where(variance <= (se * y.size) ** 2, cost, np.inf).min())
    return best


@pytest.mark.parametrize("seed", range(6))
def test_the_plan_is_the_least_of_all_or_carries_its_gap(seed):
    frame = skewed(seed)
    response, priced, fewest = [(1, False, 2), (0.95, False, 1), (1, True, 2)][seed % 3]
    costs = 1 + np.sqrt(frame.x.to_numpy()) if priced else None
    se = 0.08 * frame.y.mean()
    plan = cut(
        frame,
        3,
        {"response": response},
        optimize={"min_n": fewest, "cost": "1 + sqrt(x)" if priced else None},
        plan={"se": se} | CONVENTIONAL,
    ).plan()
    least = least_cost(frame, 3, se, response, costs, fewest)
    assert plan.to_dict()["boundaries"]["least"] <= least * (1 + 1e-9)
    assert plan.cost == pytest.approx(least, rel=0 if plan.strata.exact else 0.03, abs=1e-9)
    assert plan.strata.exact or priced
    assert plan.se_achieved[0] <= se and not np.isin(plan.cuts, frame.x).any()


def test_the_optimum_for_a_budget_is_the_best_of_all():
    frame = skewed(7, 40)
    x = frame.x.to_numpy()
    best = cut(frame, 3, y={"mean": "x", "sd": "x/3"}, optimize={"n": 12, "min_n": 1}).optimize()

    def neyman(groups):
        sizes, spread = np.array([[g.sum(), (x[g] ** 2).sum() / 9] for g in groups]).T
        score = np.sqrt(sizes * spread)
        scale = optimize.brentq(
            lambda s: np.clip(s * score, 1, sizes).sum() - 12, 0, 99, xtol=1e-15
        )
        return spread @ (sizes / np.clip(scale * score, 1, sizes) - 1) / x.size

    assert best.sigma_fp[0, 0] == pytest.approx(min(map(neyman, every_stratification(x, 3))))
    assert best.gap < 1e-3


def test_the_boundary_of_a_law_solves_dalenius_equation():
    """For an exponential law, (σ² + (c − μ)²)/σ is the same on both sides of c = 1.26191."""
    best = Study(
        phase1={"x": "Exponential(1)"},
        phase2={"Y": "x"},
        target={"mu": "E[Y]"},
        design={"kind": "stratified", "strata": {"cut": "x", "classes": 2}},
        optimize={"fraction": 0.001} | CONVENTIONAL,
    ).optimize()
    assert best.cuts == pytest.approx([1.26191], abs=2e-3)


def test_cuts_within_regions_are_declared_and_drawn():
    frame = skewed(3, 120)
    study = cut(
        frame,
        3,
        {"strata": ["g", {"cut": "x", "classes": 3}]},
        target={"all": "Total[Y]", "part": {"of": "Total[Y]", "by": "g"}},
        plan={"cv": {"all": 0.03, "part": 0.05}} | CONVENTIONAL,
    )
    plan = study.plan()
    assert {level: len(at) for level, at in plan.cuts.items()} == {"0": 2, "1": 2}
    bounds = study.replace(design=plan.design).bounds()
    assert np.sqrt(np.diag(bounds.conventional.sigma_fp) / 120) == pytest.approx(plan.se_achieved)
    assert (plan.se_achieved <= plan.se_wanted).all()
    sample = study.draw(seed=1).to_frame()
    classes = [
        1 + np.searchsorted(plan.cuts[str(g)], x) for g, x in zip(sample.g, sample.x, strict=True)
    ]
    assert sample.stratum.tolist() == [f"{g}/{k}" for g, k in zip(sample.g, classes, strict=True)]
    assert sample.groupby("stratum").size().to_dict() == plan.design["n"]


def test_the_bound_from_ranges_is_just_below_that_from_every_value(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": (x := rng.lognormal(3, 1, 500)), "y": x * rng.uniform(0.8, 1.2, 500)}
    )
    study = cut(
        frame,
        4,
        {"response": "0.7 + 0.25*(x > 30)"},
        optimize={"n": 60, "cost": "1 + x/50", "budget": 110} | CONVENTIONAL,
    )
    exact = study.optimize()
    monkeypatch.setattr(shortest_path, "_MOST_PAIRS", 300**2)
    monkeypatch.setattr(shortest_path, "_COARSE", 10)
    monkeypatch.setattr(shortest_path, "_FIRST_RANGES", 20)
    ranged = study.optimize()
    least = [result.to_dict()["boundaries"]["least"] for result in (ranged, exact)]
    assert 0.99 * least[1] < least[0] <= least[1] <= exact.criterion


def test_a_second_cut_variable_helps_a_second_target():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.lognormal(0, 1, (400, 2)), columns=["x", "y"])
    tables = {"target": {"a": "E[x]", "b": "E[Y]"}, "plan": {"cv": 0.04} | CONVENTIONAL}
    both = [{"cut": "x", "classes": 3}, {"cut": "y", "classes": 3}]
    crossed, alone = (
        cut(frame, 3, {"strata": both}, **tables).plan(),
        cut(frame, 9, **tables).plan(),
    )
    assert crossed.n < 0.7 * alone.n and (crossed.se_achieved <= crossed.se_wanted).all()
    assert list(crossed.cuts) == ["x", "y"] and not crossed.strata.exact


@pytest.mark.parametrize(
    ("design", "verb", "cause"),
    [
        ({}, Study.bounds, "still open"),
        ({"fraction": 0.1}, Study.plan, "no rate yet"),
        ({"kind": "rejective"}, Study.plan, "only for kind"),
        ({"strata": {"cut": "x", "classes": 20}}, Study.plan, "allow only"),
        ({"strata": {"cut": "x"}}, Study.plan, "write a cut as"),
        ({"strata": {"cut": "x", "at": [9, 3]}}, Study.plan, "must rise"),
    ],
)
def test_bad_input_gets_its_cause(design, verb, cause):
    with pytest.raises(InputError, match=cause):
        verb(cut(skewed(0), 3, design, plan={"cv": 0.05} | CONVENTIONAL))


@pytest.mark.slow
def test_the_swiss_problem_of_sampling_strata_needs_no_more_than_its_93():
    swiss = pd.read_csv(Path(__file__).parents[2] / "examples" / "data" / "swiss.csv")
    swiss = swiss[swiss.REG <= 3]
    variables = ("Airbat", "Surfacesbois")
    plan = Study(
        frame=swiss,
        target={name + "_in": {"of": f"Total[{name}]", "by": "REG"} for name in variables},
        design={
            "kind": "stratified",
            "strata": ["REG", {"cut": "POPTOT", "classes": 3}, {"cut": "HApoly", "classes": 3}],
        },
        plan={"cv": 0.1} | CONVENTIONAL,
    ).plan()
    for region, rows in swiss.groupby("REG"):
        classes = [np.searchsorted(plan.cuts[x][str(region)], rows[x]) + 1 for x in plan.cuts]
        for name in variables:
            variance = sum(
                y.size * y.var(ddof=0) * (y.size / plan.design["n"][f"{region}/{a}/{b}"] - 1)
                for (a, b), y in rows[name].groupby(classes)
            )
            assert np.sqrt(variance) <= 0.1 * rows[name].sum()
    assert plan.n <= 93


def test_a_plan_for_a_law_with_no_size_prints():
    study = Study(
        phase1={"x": "Uniform(1, 5)"},
        phase2={"Y": "Normal(x, 0.3)"},
        target={"mu": "E[Y]"},
        design={"kind": "stratified", "strata": {"cut": "x", "classes": 2}},
        plan={"se": 0.05} | CONVENTIONAL,
    )
    assert "unlimited" in str(study.plan())


def test_boundaries_for_the_conventional_fit_of_a_model():
    study = cut(
        skewed(0, 80),
        2,
        y={"mean": "b*x", "sd": "x"},
        target={"b": "b"},
        parameters={"b": 2},
        model={"assume": ["mean(Y)"], "unknown": ["b"]},
        plan={"se": 0.3} | CONVENTIONAL,
    )
    plan = study.plan()
    assert len(plan.cuts) == 1
    assert study.replace(design=plan.design).bounds().conventional.sigma_fp[0, 0] / 80 <= 0.3**2


def test_response_may_be_a_table_by_the_other_strata_and_classes_a_parameter():
    def planned(response, classes):
        design = {"strata": ["g", {"cut": "x", "classes": classes}], "response": response}
        tables = {"parameters": {"H": 2}, "plan": {"cv": 0.15} | CONVENTIONAL}
        return cut(skewed(1, 80), 2, design, **tables).plan()

    by_table, by_formula = planned({"0": 0.7, "1": 0.9}, "H"), planned("0.7 + 0.2*g", 2)
    assert (by_table.n, by_table.cuts) == (by_formula.n, by_formula.cuts)
