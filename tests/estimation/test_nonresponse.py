"""Samples with nonrespondents, and cohorts with blanks for the unsampled."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

from boundcalc import InputError, NoAnswerError, Study
from boundcalc._sampler.estimation.response import KnownChances, LogisticResponse, responding
from boundcalc._sampler.groups import Groups
from boundcalc._sampler.selection.selected import Selection, SelectionStage

RNG = np.random.default_rng(1)
FRAME = pd.DataFrame({"id": range(600), "h": np.repeat(["n", "s"], [200, 400])})
FRAME["x"], FRAME["village"] = RNG.uniform(0, 2, 600), FRAME.id // 20
Y = (5 + 2 * FRAME.x + 3 * (FRAME.h == "n") + RNG.normal(size=600)).to_numpy()
RESPONDS = RNG.random(600) < 0.8
STRATIFIED = {"kind": "stratified", "strata": "h", "n": {"n": 40, "s": 50}}
TWO_STAGE = {"kind": "two_stage", "strata": "h", "psu": "village", "psus": 12, "take": 8}
POISSON = {"kind": "poisson", "pi": "0.2 + x/10"}
STUDY = Study(
    frame={"file": FRAME, "id": "id"},
    phase2={"Y": {"mean": "x", "variance": 1}},
    target={"mu": "E[Y]"},
    design=STRATIFIED,
)


def fielded(study, responds=RESPONDS):
    table = study.draw(seed=1).to_frame()
    return table.assign(Y=np.where(responds, Y, np.nan)[table.id.astype(int)])


def test_the_variance_under_known_chances_is_unbiased_by_enumeration():
    y, chance = np.array([1.0, 4, 2, 9, 5]), np.array([0.5, 0.9, 0.7, 0.6, 0.8])
    pi, moments = np.full(3, 0.6), np.zeros(3)
    for units, pattern in product(combinations(range(5), 3), product([False, True], repeat=3)):
        units, responded = np.array(units), np.array(pattern)
        selected = Selection(5, units, pi, SelectionStage(pi, Groups.single(3)))
        sample = responding(selected, responded, KnownChances(responded, chance[units]))
        error = sample.weights @ y[sample.units] - y.sum()
        probability = np.where(responded, chance[units], 1 - chance[units]).prod() / 10
        moments += probability * np.array(
            [error, error**2, sample.design_variance(y[sample.units])]
        )
    assert moments[0] == pytest.approx(0, abs=1e-12) and moments[2] == pytest.approx(moments[1])


def test_the_logistic_adjustment_is_linearised_as_its_numerical_derivative():
    terms, responded, y = np.array([np.ones(80), FRAME.x[:80]]), RESPONDS[:80], Y[:80]

    def fit(weights):
        selected = Selection(600, np.arange(80), 1 / weights, SelectionStage(1 / weights))
        model = LogisticResponse(selected, responded, terms)
        return model, weights[responded] / model.chance @ y[responded]

    weights = 5 + FRAME.x[80:160].to_numpy()
    model, _ = fit(weights)
    linearised = model.imputed(y[responded])
    linearised[responded] += (y - linearised)[responded] / model.chance
    slopes = [
        (fit(weights + step)[1] - fit(weights - step)[1]) / 0.2 for step in np.eye(80)[:12] / 10
    ]
    assert slopes == pytest.approx(linearised[:12], rel=1e-4)


@pytest.mark.parametrize("declared", [{}, {"response": 0.5}])
def test_by_default_the_respondents_are_a_stratified_sample(declared):
    study = STUDY.replace(design=STRATIFIED | declared)
    sample = fielded(study)
    by = sample.groupby("h").Y.agg(["mean", "var", "count"])
    shares, sizes = np.array([1, 2]) / 3, np.array([200, 400])
    variance = shares**2 @ ((1 - by["count"] / sizes) * by["var"] / by["count"])
    files = [sample, sample[["id", "Y"]]]
    for file in files + [file.dropna() for file in files] * bool(declared):
        estimates = study.estimate(file)
        row = estimates.rows[0]
        assert (row.estimate, row.se_fp**2) == pytest.approx((shares @ by["mean"], variance))
        assert (estimates.n, estimates.n_selected, row.df) == (
            sample.Y.count(),
            90,
            estimates.n - 2,
        )
        assert "respondents" in str(estimates)


def test_the_declared_chance_is_used_as_it_is_on_request():
    design = POISSON | {"response": "0.7 + x/10"}
    study = STUDY.replace(design=design, estimate={"response": "declared"})
    sample = fielded(study)
    seen = sample.dropna()
    pi = seen.pi * (0.7 + seen.x / 10)
    wanted = (seen.Y / pi).sum() / 600, ((1 - pi) * (seen.Y / pi) ** 2).sum() ** 0.5 / 600
    for file in (sample, seen, seen[["id", "Y"]], seen[["id", "Y", "pi"]]):
        row = study.estimate(file).rows[0]
        assert (row.estimate, row.se_fp) == pytest.approx(wanted)
    wrong = study.set({"design.response": 0.4})
    assert "declared chance is wrong" in " ".join(wrong.estimate(sample).notes)
    with pytest.raises(InputError, match="Keep the rows of the nonrespondents"):
        wrong.estimate(seen)


def test_two_stages_with_and_without_the_rows_of_nonrespondents():
    study = STUDY.replace(design=TWO_STAGE | {"response": 0.8})
    sample = fielded(study)
    full = study.estimate(sample).recommended["mu"]
    assert abs(full.estimate - Y.mean()) < 3 * full.se_fp and full.df < 10
    for file in (sample.dropna(), sample.dropna()[["id", "Y"]]):
        row = study.estimate(file).recommended["mu"]
        assert abs(row.estimate - full.estimate) < full.se_fp / 2
        assert 0.9 < row.se_fp / full.se_fp < 1.3


def test_a_response_model_removes_the_bias_that_its_covariate_explains():
    responds = RNG.random(600) < 1 / (1 + np.exp(1.5 - 2 * FRAME.x))
    census = STUDY.replace(design={"kind": "srswor", "n": 600})
    sample = fielded(census, responds)
    plain, modelled = (
        study.estimate(sample).rows[0]
        for study in (census, census.replace(estimate={"response": ["x"]}))
    )
    assert plain.lower_fp > Y.mean() + 0.2 and modelled.lower_fp < Y.mean() < modelled.upper_fp


def test_each_target_uses_the_units_that_have_its_outcomes():
    laws = {"Y": "Normal(0, 1)", "Z": "Normal(0, 1)"}
    study = STUDY.replace(phase2=laws, target={"y": "Total[Y]", "z": "Total[Z]"})
    sample = fielded(study)
    estimates = study.estimate(sample.assign(Z=Y[sample.id.astype(int)]))
    table, rows = estimates.weighted_sample, estimates.recommended
    assert (rows["y"].n, rows["z"].n) == (sample.Y.count(), 90)
    assert table.calibrated_weight @ table.Z == pytest.approx(rows["z"].estimate)
    assert table.calibrated_weight_Y @ table.Y.fillna(0) == pytest.approx(rows["y"].estimate)


@pytest.mark.parametrize("design", [STRATIFIED, POISSON, TWO_STAGE])
@pytest.mark.parametrize("with_id", [True, False])
def test_a_cohort_with_blanks_is_its_sample(design, with_id, tmp_path):
    study = STUDY.replace(design=design)
    sample = fielded(study, True)[["id", "Y"]]
    cohort = FRAME.assign(Y=np.where(FRAME.id.isin(sample.id.astype(int)), Y, np.nan))
    cohort.to_csv(path := tmp_path / "cohort.csv", index=False, na_rep="NA" * with_id)
    wanted = study.estimate(sample).to_frame()[["estimate", "se_fp"]]
    study = study.replace(frame={"file": path} | {"id": "id"} if with_id else {"file": path})
    for given in (None, path):
        np.testing.assert_allclose(study.estimate(given).to_frame()[["estimate", "se_fp"]], wanted)


@pytest.mark.parametrize(
    ("tables", "spoil", "words"),
    [
        ({}, lambda t: t.dropna(), "keep their rows with the outcomes blank"),
        ({}, lambda t: t.assign(Y=t.Y.where(t.h == "s")), "in 'n', 0 of 40 selected units"),
        ({}, lambda t: t.assign(Y=np.nan), "fewer than two rows"),
        ({"estimate": {"response": "declared"}}, lambda t: t, r"needs \[design\] response"),
        ({"estimate": {"response": 0.8}}, lambda t: t, "list of the covariates"),
        ({"estimate": {"response": ["Y"]}}, lambda t: t, "not known for every unit"),
        ({"estimate": {"response": ["x"]}}, lambda t: t.dropna(), "list the nonrespondents too"),
        ({"estimate": {"response": ["x"]}}, lambda t: t.assign(Y=t.x.where(t.x > 1)), "no chance"),
    ],
)
def test_refusals(tables, spoil, words):
    with pytest.raises((InputError, NoAnswerError), match=words):
        STUDY.replace(**tables).estimate(spoil(fielded(STUDY)))
