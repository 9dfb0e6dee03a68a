"""Recommended rows, stored weights, lists of areas, further designs, and means over pairs."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.linear_model import LinearRegression

from boundcalc import InputError, NoAnswerError, Study
from boundcalc._cli.main import main

RNG = np.random.default_rng(2)
FRAME = pd.DataFrame({"id": np.arange(1001, 1901), "x": RNG.uniform(1, 3, 900)})
FRAME["h"], FRAME["district"] = np.repeat(["a", "b", "c"], 300), RNG.integers(120, size=900)
FRAME["Y"] = np.exp(FRAME.x / 2 + 0.2 * RNG.normal(size=900))
FRAME["D"] = (RNG.random(900) < FRAME.x / 4).astype(int)
STUDY = Study(
    frame={"file": FRAME, "id": "id"},
    phase2={"Y": "LogNormal(x/2, 0.2)", "D": "Bernoulli(x/4)"},
    target={"all": "Total[Y]", "part": {"of": "Total[Y]", "by": "h"}},
    design={"kind": "poisson", "pi": "x/10"},
)
SAMPLE = STUDY.draw(seed=1).to_frame()


def test_stored_weights_give_the_published_totals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("frame.csv", index=False)
    SAMPLE.assign(Y=SAMPLE.Y.mask(SAMPLE.index % 7 == 0)).to_csv("sample.csv", index=False)
    (tmp_path / "s.toml").write_text(
        'frame = { file = "frame.csv", id = "id" }\nphase2.Y = "LogNormal(x/2, 0.2)"\n'
        'target = { all = "Total[Y]", part = { of = "Total[Y]", by = "h" } }\n'
        'design = { kind = "poisson", pi = "x/10" }\n'
    )

    def run(*flags):
        return CliRunner().invoke(main, ["estimate", "s.toml", "--sample", "sample.csv", *flags])

    rows = json.loads(run("--out", "out.csv", "--json").stdout)["rows"]
    whole, *parts = [row["estimate"] for row in rows if row["recommended"]]
    table = pd.read_csv("out.csv")
    weights = table.calibrated_weight
    assert len(rows) == 16 and whole == pytest.approx(sum(parts))
    assert (weights * table.Y).groupby(table.h).sum().tolist() == pytest.approx(parts)
    assert (weights.sum(), weights @ table.x) == pytest.approx((900, FRAME.x.sum()))
    assert (weights[table.Y.isna()] == 0).all()
    assert (run().stdout.count("part[a]"), run("--all").stdout.count("part[a]")) == (1, 8)
    planned = run("--out", "out.csv", "--set", "plan.estimator=conventional")
    assert "give the GREG rows" in planned.stderr and "Horvitz" in planned.stdout
    for name in ("sample.csv", "frame.csv"):
        assert "overwrite" in run("--out", name).stderr


def test_many_domains_add_up_and_are_their_weighted_means():
    families = {
        name: {"of": of, "by": "district"} for name, of in [("t", "Total[Y]"), ("m", "E[Y]")]
    }
    estimates = STUDY.replace(target={"all": "Total[Y]", **families}).estimate(SAMPLE)
    rows, table = estimates.recommended, estimates.weighted_sample
    totals = [row.estimate for name, row in rows.items() if name.startswith("t[")]
    assert sum(totals) == pytest.approx(rows["all"].estimate)
    for district, part in table.groupby("district"):
        row = rows[f"m[{district}]"]
        assert row.estimate == pytest.approx(np.average(part.Y, weights=part.calibrated_weight))
        assert row.n == len(part) and np.isnan(row.se_fp) == (len(part) == 1)


@pytest.mark.parametrize(
    ("tables", "wanted"),
    [
        ({}, "GREG"),
        ({"plan": {"cv": 0.1, "estimator": "conventional"}}, "Horvitz–Thompson"),
        ({"optimize": {"estimator": "efficient"}}, "cross-fitted spline"),
        (
            {"estimate": {"covariates": [f"sin({k}*x)" for k in range(5, 300, 3)]}},
            "Horvitz–Thompson",
        ),
    ],
)
def test_the_recommended_estimator(tables, wanted):
    estimates = STUDY.replace(**tables).estimate(SAMPLE)
    assert {row.estimator for row in estimates.recommended.values()} == {wanted}
    assert str(pickle.loads(pickle.dumps(estimates))) == str(estimates)


def test_a_sample_of_ids_follows_the_design_that_the_study_plans():
    study = STUDY.replace(design={"kind": "poisson"}, target={"mu": "E[Y]"}, plan={"cv": 0.02})
    sample = study.draw(seed=1).to_frame()
    assert study.estimate(sample[["id", "Y"]]).rows[0].estimate == pytest.approx(
        sample.weight @ sample.Y / 900
    )
    with pytest.raises(InputError, match="no column pi"):
        study.replace(plan=None).estimate(sample[["id", "Y"]])


def test_a_planned_two_stage_sample_has_the_first_stage_of_its_plan():
    design = {"kind": "two_stage", "psu": "district", "take": 2}
    study = STUDY.replace(design=design, target={"mu": "E[Y]"}, plan={"cv": 0.03})
    sample = study.draw(seed=1).to_frame()
    declared = study.replace(design=study.plan().design, plan=None)
    assert study.estimate(sample).rows[0] == declared.estimate(sample).rows[0]


def test_a_sample_from_chosen_cuts_is_analysed_in_those_strata():
    design = {"kind": "stratified", "strata": {"cut": "x", "classes": 3}}
    plan = {"cv": 0.02, "estimator": "conventional"}
    study = STUDY.replace(design=design, target={"mu": "E[Y]"}, plan=plan)
    sample = study.draw(seed=1).to_frame()
    by = sample.groupby("stratum")
    variance = (by.weight.sum() ** 2 * (1 - by.pi.first()) * by.Y.var() / by.size()).sum()
    for file in (sample, sample[["id", "Y"]]):
        row = study.estimate(file).recommended["mu"]
        assert (row.estimate, row.se_fp) == pytest.approx(
            (sample.weight @ sample.Y / 900, variance**0.5 / 900)
        )
    with pytest.raises(InputError, match="still to be chosen"):
        study.replace(plan=None).estimate(sample[["id", "Y"]])


def test_an_id_saved_as_a_float(tmp_path):
    SAMPLE[["id", "Y"]].astype(float).to_csv(path := tmp_path / "sample.csv", index=False)
    assert "1.0," in path.read_text()
    assert STUDY.estimate(path).rows[0].estimate == pytest.approx(SAMPLE.weight @ SAMPLE.Y)


@pytest.mark.parametrize("key", [{"id": "ea"}, {}])
def test_households_from_a_list_of_areas(key):
    areas = pd.DataFrame({"ea": [f"E{k}" for k in range(40)], "homes": 50 + 3 * np.arange(40)})
    study = Study(
        frame={"file": areas, "count": "homes", **key},
        phase2={"Y": {"law": "Normal(0, 1)", "icc": 0.1}},
        target={"mu": "E[Y]"},
        design={"kind": "two_stage", "psu": "ea", "psus": 10, "take": 6},
    )
    sample = study.draw(seed=1).to_frame().assign(Y=RNG.normal(size=60))
    means = sample.groupby("ea").Y.mean()
    first, *others = (
        study.estimate(file).rows[0]
        for file in (sample, sample[["ea", "line", "Y"]], sample[["ea", "Y"]].iloc[::-1])
    )
    assert (first.estimate, first.df) == pytest.approx((means.mean(), 9))
    assert 0.8 * means.sem() < first.se_fp < 1.2 * means.sem()
    assert [row.se_fp for row in others] == pytest.approx([first.se_fp] * 2)
    with pytest.raises(InputError, match="rows 1 and 2 are the same unit"):
        study.estimate(sample.assign(line=1))
    with pytest.raises(InputError, match="has line 500"):
        study.estimate(sample.assign(line=500))


@pytest.mark.parametrize("learner", ["spline", LinearRegression()])
def test_rows_with_a_count_give_what_their_units_give_one_by_one(learner):
    rows = FRAME[["x", "h"]].iloc[::10].assign(units=1 + np.arange(90) % 7)
    design = {"kind": "stratified", "strata": "h", "n": {"a": 4, "b": 30, "c": 30}}
    counted = STUDY.replace(frame={"file": rows, "count": "units"}, design=design)
    sample = counted.draw(seed=1).to_frame().assign(Y=RNG.normal(size=64))
    starts = np.cumsum(rows.units.to_numpy()) - rows.units.to_numpy()
    listed = rows.loc[rows.index.repeat(rows.units)].assign(id=range(rows.units.sum()))
    one_by_one = counted.replace(frame={"file": listed, "id": "id"}).estimate(
        sample[["Y"]].assign(id=starts[sample.frame_row - 1] + sample.line - 1), learner=learner
    )
    pd.testing.assert_frame_equal(
        counted.estimate(sample, learner=learner).to_frame(), one_by_one.to_frame()
    )


FURTHER_DESIGNS = pytest.mark.parametrize(
    "design",
    [
        {"kind": "rejective", "measure": "x"},
        {"kind": "pps", "measure": "x"},
        {"kind": "systematic", "order": "x"},
        {"kind": "cube", "balance": ["x"]},
        {"kind": "pivotal", "spread": ["x"]},
    ],
    ids=lambda design: design["kind"],
)


@FURTHER_DESIGNS
def test_an_approximate_variance_is_named_and_needs_no_stored_columns(design):
    study = STUDY.replace(design={"strata": "h", "n": 93, **design}, target={"mu": "E[Y]"})
    sample = study.draw(seed=1).to_frame()
    stored, bare = (study.estimate(file) for file in (sample, sample[["id", "Y"]].iloc[::-1]))
    assert bare.rows[0].se_fp == pytest.approx(stored.rows[0].se_fp)
    assert f"Under {design['kind']} sampling the variance is" in " ".join(bare.notes)


@pytest.mark.slow
@FURTHER_DESIGNS
def test_an_approximate_variance_is_near_that_of_repeated_samples(design):
    study = STUDY.replace(design={"strata": "h", "n": 93, **design}, target={"mu": "E[Y]"})
    samples = [study.draw(seed=seed).to_frame() for seed in range(100)]
    spread = np.std([sample.weight @ sample.Y / 900 for sample in samples])
    errors = [study.estimate(sample).rows[0].se_fp for sample in samples[:6]]
    assert np.mean(errors) == pytest.approx(spread, rel=0.2)


def gini(weights):
    y = SAMPLE.Y.to_numpy()
    return weights @ abs(y[:, None] - y) @ weights / (2 * weights.sum() * (weights @ y))


def auc(weights):
    x, d = SAMPLE.x.to_numpy(), SAMPLE.D.to_numpy()
    return (
        (weights * d) @ (x[:, None] > x) @ (weights * (1 - d)) / (weights @ d * (weights @ (1 - d)))
    )


@pytest.mark.parametrize(
    ("target", "dense"),
    [
        ("Gini[Y]", gini),
        (
            {"of": "Gini[Y]", "by": "h"},
            lambda weights: gini(weights * (SAMPLE.h == "a").to_numpy()),
        ),
        ("P[x > x' | D == 1 and D' == 0]", auc),
    ],
)
def test_a_mean_over_pairs_against_the_dense_sum_and_its_derivative(target, dense):
    first, *others = STUDY.replace(target={"t": target}).estimate(SAMPLE).rows[:4]
    weights = SAMPLE.weight.to_numpy()
    slopes = [(dense(weights + h) - dense(weights - h)) / 2e-3 for h in 1e-3 * np.eye(len(weights))]
    variance = (weights * (weights - 1)) @ np.square(slopes)
    assert (first.estimate, first.se_fp**2) == pytest.approx((dense(weights), variance), rel=1e-6)
    assert all(abs(row.estimate - first.estimate) < 1.5 * first.se_fp for row in others)


@pytest.mark.parametrize(
    "target",
    ["E[Density[Y]]", "E[Y*P[Y' <= Y | Y]]", "E[max(Y, Y', Y'')]", "E[exp(-(Y - Y')^2)]"],
)
def test_a_target_with_no_estimator_is_refused_by_name(target):
    with pytest.raises(NoAnswerError, match="No estimator is built in for odd"):
        STUDY.replace(target={"odd": target}).estimate(SAMPLE)
