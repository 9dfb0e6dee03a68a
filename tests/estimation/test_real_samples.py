"""`draw` and `estimate`, against Chiba and Morikawa's section 6 and textbook formulas."""

import json
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from boundcalc import InputError, NoAnswerError, Study
from boundcalc._cli.main import main

EXAMPLES = Path(__file__).parents[2] / "examples"
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "id": [f"{k:04d}" for k in range(600)],
        "h": np.repeat(["north", "south"], [200, 400]),
        "village": np.arange(600) // 10 % 20 + 100 * (np.arange(600) >= 400),
        "x": RNG.uniform(1, 3, 600).round(3),
    }
)
FRAME["y"] = (2 * FRAME.x + RNG.normal(size=600)).round(3)
STUDY = Study(
    frame={"file": FRAME, "id": "id"},
    phase2={"y": {"mean": "2*x", "variance": 1}},
    target={"mu": "E[y]"},
    design={"kind": "stratified", "strata": "h", "n": {"north": 30, "south": 40}},
)
VILLAGES = {"strata": "h", "psu": "village"}
DESIGNS = {
    "poisson": {"kind": "poisson", "pi": "x/10"},
    "srswor": {"kind": "srswor", "n": 80},
    "stratified": {"kind": "stratified", "strata": "h", "fraction": 0.2},
    "cluster": {"kind": "cluster", "fraction": 0.3, **VILLAGES},
    "pps": {"kind": "pps", "measure": "x", "draws": 100},
    "rejective": {"kind": "rejective", "measure": "x", "n": 100},
    "two_stage": {
        "kind": "two_stage",
        "pi": 0.2,
        "take": 4,
        "first_stage": "rejective",
        **VILLAGES,
    },
    "product": {"kind": "two_stage", "psu_pi": 0.5, "unit_pi": "x/4", **VILLAGES},
}


def test_the_published_analysis_of_the_schools():
    arguments = [EXAMPLES / "schools_estimate.toml", "--sample", EXAMPLES / "data" / "apistrat.csv"]
    done = CliRunner().invoke(main, ["estimate", *map(str, arguments), "--json"])
    rows = {row["estimator"]: row for row in json.loads(done.stdout)["rows"]}
    for name, published, slack in [
        ("Horvitz–Thompson", [662.287, 9.538, 9.409], 5e-4),
        ("GREG", [664.474, 2.431, 1.862], 5e-4),
        ("cross-fitted linear", [664.179, 2.601, 2.080], 0.2),
        ("cross-fitted spline", [664.244, 2.616, 2.099], 0.2),
        ("complete-case least squares", [117.716, 4.593], 5e-4),
    ]:
        ours = [rows[name][key] for key in ("estimate", "se_sp", "se_fp")]
        assert ours[: len(published)] == pytest.approx(published, abs=slack)
    assert rows["GREG"]["lower_fp"] == pytest.approx(664.474 - 1.9721 * 1.862, abs=2e-3)
    assert 0 < rows["feasible GLS"]["se_plug_in"] < rows["feasible GLS"]["se_sp"]


def test_a_sample_stored_by_the_first_release_still_opens(tmp_path):
    (path := tmp_path / "sample.csv").write_text(
        "id,y,pi,weight,stratum,psu,psu_pi,frame_row,design,sample_size\n"
        "0003,1,0.01,100.0,north,1,0.01,4,stratified,4\n"
        "0007,3,0.01,100.0,north,2,0.01,8,stratified,4\n"
        "0300,2,0.005,200.0,south,3,0.005,301,stratified,4\n"
        "0400,8,0.005,200.0,south,4,0.005,401,stratified,4\n"
    )
    row = STUDY.estimate(path).rows[0]
    variance = (1 / 3) ** 2 * 0.99 * 2 / 2 + (2 / 3) ** 2 * 0.995 * 18 / 2
    assert (row.estimate, row.se_fp) == pytest.approx((4, variance**0.5))
    added = list(STUDY.draw(seed=1).to_frame())[5:]
    assert added == path.read_text().split()[0].split(",")[2:]


@pytest.mark.parametrize("name", DESIGNS)
def test_stored_columns_say_as_much_as_the_design(name, tmp_path):
    study = STUDY.replace(design=DESIGNS[name])
    sample = study.draw(seed=1)
    sample.save(path := tmp_path / ("sample.xlsx" if name == "cluster" else "sample.csv"))
    table = sample.to_frame()
    assert table.id.is_unique and table.id.isin(FRAME.id).all()
    assert table.weight.sum() == pytest.approx(600, rel=0.3)
    stored, bare = (study.estimate(own).to_frame() for own in (path, table[["id", "y"]]))
    np.testing.assert_allclose(stored.estimate[:2], bare.estimate[:2])
    np.testing.assert_allclose(
        stored.se_fp[:2], bare.se_fp[:2], rtol=0.2 if name == "pps" else 1e-9
    )
    assert (abs(stored.estimate - FRAME.y.mean()) < 4 * stored.se_fp).all()


def test_cluster_variance_is_the_textbook_one():
    study = STUDY.replace(design={"kind": "cluster", "fraction": 0.2, "psu_size": 10})
    table = study.draw(seed=2).to_frame()
    means = table.groupby("psu").y.mean()
    row = study.estimate(table).rows[0]
    assert (row.estimate, row.se_fp) == pytest.approx(
        (means.mean(), (0.8 * means.var() / 12) ** 0.5)
    )
    with pytest.raises(InputError, match="psu_size"):
        study.estimate(table[["id", "y"]])


def test_unequal_clusters_have_the_variance_of_a_ratio():
    frame = {"file": FRAME.assign(village=np.sqrt(np.arange(600)).astype(int)), "id": "id"}
    study = STUDY.replace(frame=frame, design={"kind": "cluster", "psu": "village", "pi": 0.2})
    table = study.draw(seed=1).to_frame()
    totals = (table.y - table.y.mean()).groupby(table.psu).sum()
    se = (0.8 * 5 * totals.var()) ** 0.5 / len(table)
    assert study.estimate(table).rows[0].se_fp == pytest.approx(se)


@pytest.mark.parametrize("psus", [{"psu": "village"}, {"psu_size": 10}])
def test_a_selected_psu_with_no_sampled_unit_counts_as_a_total_of_0(psus):
    stages = {"psu_pi": 0.5, "unit_pi": 0.1, "first_stage": "rejective"}
    study = STUDY.replace(
        design={"kind": "two_stage", "strata": "h", **stages, **psus},
        target={"mu": "E[y + 20*(h == 'north')]"},
    )
    table = study.draw(seed=1).to_frame()
    values = table.y + 20 * (table.h == "north")
    table["z"] = (values - values.mean()) / len(table)
    variance = 0.5 * 0.9 * (table.z**2).sum()
    for h, taken in (("north", 10), ("south", 20)):
        totals = table[table.h == h].groupby("psu").z.sum()
        assert len(totals) < taken
        variance += 0.5 * taken * np.pad(totals, (0, taken - len(totals))).var(ddof=1)
    for sample in [table, *[table[["id", "y"]]] * ("psu" in psus)]:
        assert study.estimate(sample).rows[0].se_fp == pytest.approx(variance**0.5)


@pytest.mark.parametrize(("name", "take"), [("cluster", 10), ("two_stage", 4)])
def test_a_lost_unit_or_psu_is_refused(name, take):
    study = STUDY.replace(design=DESIGNS[name])
    table = study.draw(seed=1).to_frame()[["id", "y"]]
    with pytest.raises(
        InputError, match=f"{take - 1} sampled units, where the design gives {take}"
    ):
        study.estimate(table.iloc[1:])
    with pytest.raises(InputError, match=r"'north' has \d+ sampled PSUs"):
        study.estimate(table.iloc[take:])


def test_a_factor_that_is_left_out_is_not_named_as_a_covariate():
    frame = {"file": FRAME.assign(street=[f"s{k % 60}" for k in range(600)]), "id": "id"}
    study = STUDY.replace(frame=frame, phase2={"y": {"mean": "x + (street == 's1')", "sd": 1}})
    found = study.estimate(study.draw(seed=1))
    assert found.rows == STUDY.estimate(STUDY.draw(seed=1)).rows
    assert not any("street" in note for note in found.notes)


def test_psu_labels_may_repeat_across_strata():
    table = STUDY.replace(design=DESIGNS["cluster"]).draw(seed=3).to_frame()
    assert (table.groupby("psu").size() == 10).all() and (
        table.groupby("psu").h.nunique() == 1
    ).all()


def test_a_stratum_with_one_sampled_unit_is_named():
    study = STUDY.set({"design.n": {"north": 1, "south": 40}})
    sample = study.draw(seed=1)
    for result in (sample, study.estimate(sample)):
        assert any("one unit is sampled in stratum 'north'" in note for note in result.notes)


def test_a_frame_keeps_its_own_weight_column_and_its_file(tmp_path):
    FRAME.assign(weight=70).to_csv(path := tmp_path / "frame.csv", index=False)
    sample = STUDY.replace(frame={"file": path, "id": "id"}).draw(seed=1)
    assert (sample.to_frame().weight_frame == 70).all() and sample.to_frame().weight.max() == 10
    with pytest.raises(InputError, match="overwrite"):
        sample.save(path)


def test_rows_that_stand_for_several_units():
    frame = {
        "file": pd.DataFrame({"h": ["north", "south"], "x": [1, 2], "N": [50, 80]}),
        "count": "N",
    }
    study = STUDY.replace(frame=frame)
    table = study.draw(seed=1).to_frame()
    table["y"] = np.arange(70.0)
    assert table.h.value_counts().to_dict() == {"north": 30, "south": 40}
    assert study.estimate(table).rows[0].estimate == pytest.approx((50 * 14.5 + 80 * 49.5) / 130)


def test_without_ids_a_changed_frame_is_noticed():
    table = STUDY.replace(frame=FRAME).draw(seed=1).to_frame()
    with pytest.raises(InputError, match="does not match the frame's row"):
        STUDY.replace(frame=FRAME.sort_values(["h", "x"])).estimate(table)


def test_nonlinear_least_squares_from_a_poor_start():
    from scipy.optimize import curve_fit

    study = STUDY.replace(
        parameters={"a": 0.1, "b": 2},
        phase2={"y": {"mean": "a*exp(b*x)", "variance": 1}},
        model={"assume": ["mean(y)"], "unknown": ["a", "b"]},
        target={"b": "b"},
    )
    table = study.draw(seed=1).to_frame()
    fit, _ = curve_fit(lambda x, a, b: a * np.exp(b * x), table.x, table.y, [1, 0.5])
    assert study.estimate(table).rows[0].estimate == pytest.approx(fit[1], rel=1e-5)


def test_collinear_regressors_are_refused():
    study = STUDY.replace(
        parameters={"a": 1, "b": 1},
        phase2={"y": {"mean": "a*x + 2*b*x", "variance": 1}},
        model={"assume": ["mean(y)"], "unknown": ["a", "b"]},
        target={"slope": "a + 2*b"},
    )
    table = study.draw(seed=1).to_frame()
    assert study.estimate(table).rows[0].estimate == pytest.approx(
        table.x @ table.y / (table.x @ table.x)
    )
    with pytest.raises(NoAnswerError, match="collinear"):
        study.replace(target={"a": "a"}).estimate(table)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda t: t.iloc[1:], "70 units were drawn, but it has 69"),
        (lambda t: t[["id", "y"]].iloc[1:], "stratum 'north' has 29 sampled units"),
        (lambda t: t[["id", "y"]].iloc[30:], "stratum 'north' has 0 sampled units"),
        (lambda t: t.drop(columns="y"), "no column 'y'"),
        (lambda t: t.assign(pi=t.pi.mask(t.index == 3)), "'pi' has 1 gap"),
        (lambda t: t.assign(y="n.a. yet"), "must hold numbers"),
        (lambda t: t.assign(pi=2), "'pi' must lie"),
        (lambda t: t.assign(design="poisson"), r"\[design\] kind"),
        (lambda t: pd.concat([t, t.iloc[:1]]), "duplicate"),
        (lambda t: pd.read_csv(StringIO(t.to_csv())), "leading zeros"),
        (lambda t: t[["y"]], "Add the column 'id'"),
        (lambda t: None, "--sample"),
    ],
)
def test_a_spoilt_sample_is_refused(spoil, words):
    with pytest.raises(InputError, match=words):
        STUDY.estimate(spoil(STUDY.draw(seed=1).to_frame()))


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"estimate": {"covariates": ["y"]}}, "not known for every unit"),
        ({"estimate": {"covariates": ["log(x - 2)"]}}, "not finite for every unit"),
        ({"estimate": {"covariates": ["1/(x > 2)"]}}, "not finite for every unit"),
        ({"estimate": {"fold": 3}}, "Did you mean 'folds'"),
        ({"estimate": {"level": 95}}, "level"),
        ({"phase1": {"u": "Normal(0, 1)"}}, "u: it has a law but no values"),
        ({"size": 6000}, "leave size out"),
    ],
)
def test_a_study_that_cannot_be_estimated_is_refused(tables, words):
    with pytest.raises(InputError, match=words):
        STUDY.replace(**tables).estimate(STUDY.draw(seed=1))


@pytest.mark.parametrize("guess", [{"a": 0, "b": 0, "s": 0.1}, {"a": 500, "b": -3, "s": 100}])
def test_maximum_likelihood_needs_no_good_guess(guess):
    study = STUDY.replace(
        parameters=guess,
        phase2={"y": "Normal(a + b*x, s)"},
        model={"assume": ["law(y)"], "unknown": ["a", "b", "s"]},
        target={"b": "b", "s": "s"},
    )
    sample = study.draw(seed=1).to_frame()
    line = np.polyfit(sample.x, sample.y, 1)
    wanted = [line[0], np.std(sample.y - np.polyval(line, sample.x))]
    assert [row.estimate for row in study.estimate(sample).rows] == pytest.approx(wanted)
