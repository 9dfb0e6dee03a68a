"""Real samples: from lists of areas, within strata, and by the balanced methods."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from boundcalc import InputError, Study

RNG = np.random.default_rng(0)
AREAS = pd.DataFrame(
    {
        "ea": [f"E{k:02}" for k in range(40)],
        "region": ["South", "North"] * 20,
        "town": RNG.choice(["Zell", "Aarau", "Bern"], 40),
        "homes": [5000, 4, *RNG.integers(60, 200, 38)],
    }
)
FIRMS = pd.DataFrame(
    {
        "id": [f"F{k:03}" for k in range(600)],
        "sector": RNG.choice(["b", "a", "c"], 600),
        "staff": [9000, *RNG.integers(5, 50, 599)],
        "age": RNG.uniform(0, 50, 600),
    }
)
COMMON = {"phase2": {"Y": "Bernoulli(0.3)"}, "target": {"p": "E[Y]"}}
TWO_STAGE = {"kind": "two_stage", "strata": "region", "psu": "ea", "take": 10}


def households(areas=AREAS, **design):
    return Study(frame={"file": areas, "count": "homes"}, design=TWO_STAGE | design, **COMMON)


def firms(**design):
    return Study(frame={"file": FIRMS, "id": "id"}, design=design, **COMMON)


@pytest.mark.parametrize("first_stage", ["rejective", "systematic"])
def test_psus_are_drawn_by_size_with_a_line_for_each_household(first_stage):
    study = households(psus={"North": 19, "South": 4}, first_stage=first_stage, response=0.9)
    sample = study.draw(seed=1)
    table = sample.to_frame()
    assert table.groupby("region").psu.nunique().to_dict() == {"North": 19, "South": 4}
    assert (table.groupby("ea").line.transform("nunique") == np.minimum(10, table.homes)).all()
    assert table.line.between(1, table.homes).all()
    np.testing.assert_allclose(table.pi, table.psu_pi * np.minimum(1, 10 / table.homes))
    south = table[(table.region == "South") & (table.ea != "E00")]
    np.testing.assert_allclose(south.psu_pi, 3 * south.homes / AREAS.homes[2::2].sum())
    assert "South/E00" in sample.certainty and sample.psus == 23
    assert sample.to_dict()["n_responding"] == pytest.approx(0.9 * len(table))
    assert str(pickle.loads(pickle.dumps(copy.deepcopy(sample)))) == str(sample)


def test_a_psu_smaller_than_the_take_is_taken_whole():
    table = households(psus={"North": 20, "South": 2}).draw(seed=1).to_frame()
    assert table[table.ea == "E01"][["line", "pi"]].values.tolist() == [[k, 1] for k in range(1, 5)]


def test_a_number_of_psus_in_all_is_kept_when_strata_share_it():
    areas = AREAS[:39].assign(homes=100, region=["a", "b", "c"] * 13)
    assert households(areas, psus=10).draw(seed=1).psus == 10


@pytest.mark.parametrize("design", [TWO_STAGE | {"psus": 8}, {"kind": "srswor", "n": 80}])
def test_billions_of_households_are_not_listed(design):
    study = households(AREAS.assign(homes=AREAS.homes * 10**6), psus=8).replace(design=design)
    table = study.draw(seed=1).to_frame()
    assert len(table) == 80 and table.weight.sum() == pytest.approx(AREAS.homes.sum() * 10**6)


def test_counted_rows_give_the_sample_that_their_listed_units_give():
    areas = pd.concat([AREAS, AREAS.assign(homes=7)], ignore_index=True)  # two rows to a PSU
    listed = areas.loc[areas.index.repeat(areas.homes)]
    listed = listed.assign(k=listed.groupby(level=0).cumcount() + 1)
    study = households(areas, psus=12)
    ours = study.draw(seed=3).to_frame()
    theirs = study.replace(frame=listed).draw(seed=3).to_frame().rename(columns={"k": "line"})
    columns = ["ea", "homes", "line", "pi", "psu_pi", "psu"]
    pd.testing.assert_frame_equal(ours[columns], theirs[columns], check_dtype=False)


def test_lines_are_given_under_any_design_and_spare_the_frames_own_column():
    study = households(AREAS.assign(line="A"), psus=4).replace(design={"kind": "poisson", "pi": 1})
    table = study.draw(seed=1).to_frame()
    assert table[table.ea == "E01"].line.tolist() == [1, 2, 3, 4] and {*table.line_frame} == {"A"}


@pytest.mark.parametrize(
    "design",
    [
        {"kind": "rejective"},
        {"kind": "systematic", "order": "age"},
        {"kind": "cube", "balance": ["age"]},
        {"kind": "pivotal", "spread": ["age"]},
    ],
)
def test_selection_within_strata_lists_its_certainty_units(design):
    n = {"a": 20, "b": 30, "c": 1 + (FIRMS.sector[0] == "c")}
    sample = firms(strata="sector", measure="staff", n=n, **design).draw(seed=1)
    assert sample.to_frame().sector.value_counts().to_dict() == n
    text = " ".join(str(sample).split())
    assert sample.certainty == ("F000",) and "Units taken with certainty: F000." in text
    assert "Only one unit is sampled in stratum 'c'" in text
    assert ("has not verified" in text) == (design["kind"] != "rejective")


def test_draws_with_replacement_stay_within_their_strata():
    draws = {"a": 3, "b": 1, "c": 2}
    table = (
        firms(kind="pps", strata="sector", measure="age + 1", draws=draws).draw(seed=1).to_frame()
    )
    share = (table.age + 1) / table.sector.map((FIRMS.age + 1).groupby(FIRMS.sector).sum())
    np.testing.assert_allclose(table.pi, 1 - (1 - share) ** table.sector.map(draws))
    assert table.sector.value_counts().to_dict() == draws


def test_the_balance_shown_is_that_of_the_sample():
    sample = firms(kind="cube", n=60, balance=["age", "sector"]).draw(seed=1)
    table, age = sample.to_frame(), sample.balance[0]
    assert (age.variable, len(sample.balance)) == ("age", 4)
    assert (age.total, age.estimate) == pytest.approx((FIRMS.age.sum(), table.age @ table.weight))
    assert age.se_unbalanced == pytest.approx(600 * FIRMS.age.std(ddof=0) * (0.9 / 60) ** 0.5)
    assert abs(age.estimate - age.total) < age.se_unbalanced / 2


def test_systematic_sampling_steps_through_the_sorted_frame():
    for order, listed in (None, FIRMS), (["sector", "age"], FIRMS.sort_values(["sector", "age"])):
        ids = firms(kind="systematic", n=60, order=order).draw(seed=2).to_frame().id
        assert {*np.diff(np.flatnonzero(listed.id.isin(ids)))} == {10}


def test_a_systematic_first_stage_steps_through_the_sorted_psus():
    areas = AREAS.assign(homes=100, region="all")
    study = households(areas, psus=8, first_stage="systematic", order="town")
    chosen = areas.sort_values("town", kind="stable").ea.isin(study.draw(seed=1).to_frame().ea)
    assert {*np.diff(np.flatnonzero(chosen))} == {5}


def test_a_rate_that_rounding_moves_far_is_noted():
    notes = firms(kind="stratified", strata="sector", pi=0.001).draw(seed=1).notes
    assert any("moves π from 0.001 to 0.005" in note for note in notes)


def test_a_study_with_no_design_or_no_frame_draws_nothing():
    with pytest.raises(InputError, match=r"\[design\] is missing"):
        firms().draw()
    with pytest.raises(InputError, match=r"\[frame\] is missing"):
        Study(design={"kind": "srswor"}, plan={"se": 0.1}, **COMMON).draw()


def test_the_sample_has_the_psus_and_the_take_that_were_planned():
    study = households(AREAS.assign(homes=AREAS.homes.clip(60, 400)), take=None).replace(
        phase2={"Y": {"law": "Bernoulli(0.3)", "icc": 0.1}},
        optimize={"psu_cost": 300, "cost": 20, "take": [5, 30]},
        plan={"half_width": 0.08},
    )
    plan, table = study.plan().to_dict(), study.draw(seed=1).to_frame()
    assert table.groupby("stratum").psu.nunique().tolist() == [r["psus"] for r in plan["strata"]]
    assert {*table.psu.value_counts()} == {plan["take"]} and len(table) == plan["n"]
