"""Small strata, rare events and small domains: every row is sound, or withheld with a cause."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from boundcalc import NoAnswerError, Study
from boundcalc._sampler.estimation.intervals import korn_graubard

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"id": range(500), "h": np.arange(500) // 50, "x": RNG.normal(size=500)})
FRAME["village"] = FRAME.id // 10
Y = 10 * FRAME.h + 10 + FRAME.x + RNG.normal(size=500)
STUDY = Study(
    frame={"file": FRAME, "id": "id"},
    phase2={"Y": {"mean": 0, "variance": 1}},
    target={"mu": "E[Y]"},
    design={"kind": "stratified", "strata": "h", "n": 20},
)


def sampled(study, seed=0, outcome=Y):
    table = study.draw(seed=seed).to_frame()
    return table.assign(Y=np.asarray(outcome, float)[table.id.astype(int)])


def with_sizes(sizes, **tables):
    return STUDY.replace(**tables).set({"design.n": {str(h): n for h, n in enumerate(sizes)}})


@pytest.mark.parametrize("seed", range(3))
def test_with_two_a_stratum_and_no_other_covariate_every_row_is_the_stratified_mean(seed):
    sample = sampled(STUDY)
    se = (0.96 * sample.groupby("h").Y.var().sum() / 2) ** 0.5 / 10
    rows = STUDY.estimate(sample, seed=seed).rows
    assert len(rows) == 4
    for row in rows:
        assert (row.estimate, row.se_fp, row.df) == pytest.approx((sample.Y.mean(), se, 10))
        assert row.upper_fp == pytest.approx(row.estimate + stats.t.ppf(0.975, 10) * se)


@pytest.mark.parametrize("sizes", [[2] * 10, [1, 2, 3] * 3 + [1]])
def test_every_row_covers_with_small_strata_and_a_covariate(sizes):
    study = with_sizes(sizes, estimate={"covariates": ["h", "x"]})
    table = pd.concat([study.estimate(sampled(study, k), seed=k).to_frame() for k in range(50)])
    covers = (table.lower_fp < Y.mean()) & (Y.mean() < table.upper_fp)
    assert covers.groupby(table.estimator).mean().min() >= 0.88
    assert (table.groupby("estimator").estimate.mean() - Y.mean()).abs().max() < 0.2


def test_a_stratum_of_one_counts_in_every_standard_error():
    study = with_sizes([20] * 4 + [1] + [20] * 5)
    sample = sampled(study)
    sample.loc[sample.h == 4, "Y"] += 30
    beside = sample.Y[sample.h.isin([3, 5])].mean()
    lonely = (sample.Y[sample.h == 4].item() - beside) / 10
    others = 0.6 * sample.groupby("h").Y.var().sum() / 20 / 100
    rows = study.estimate(sample).rows
    assert rows[0].se_fp == pytest.approx((lonely**2 + others) ** 0.5)
    assert len(rows) == 4 and all(row.se_fp > lonely / 2 for row in rows)


def test_a_stratum_of_one_adds_nothing_to_a_domain_outside_it():
    study = with_sizes([20] * 4 + [1] + [20] * 5, target={"t": "Total[Y | h == 5]"})
    sample = sampled(study)
    se = 50 * (0.6 * sample.Y[sample.h == 5].var() / 20) ** 0.5
    assert study.estimate(sample).rows[0].se_fp == pytest.approx(se)


def test_a_stratum_of_two_that_decides_the_variance_has_its_own_degree_of_freedom():
    study = with_sizes([2] + [45] * 9)
    sample = sampled(study)
    parts = sample.groupby("h").Y.agg(lambda y: (1 - len(y) / 50) * y.var() / len(y) / 100)
    squares = stats.t.ppf(0.975, [1] + [397] * 9) ** 2
    row = study.estimate(sample).rows[0]
    assert row.upper_fp - row.estimate == pytest.approx((parts @ squares) ** 0.5)


def test_a_coefficient_of_a_stratum_of_one_has_no_interval_and_of_two_a_corrected_one():
    study = with_sizes(
        [1, 2] + [10] * 8,
        parameters={"a": [1] * 10},
        phase2={"Y": {"mean": "a[h + 1]", "variance": 1}},
        model={"assume": ["mean(Y)"], "unknown": ["a"]},
        target={"one": "a[1]", "two": "a[2]"},
    )
    sample = sampled(study)
    estimates = study.estimate(sample)
    one, two = estimates.recommended.values()
    assert np.isnan([row.se_sp for row in estimates.rows if row.target == "one"]).all()
    assert one.estimate == pytest.approx(sample.Y[0]) and "alone determines" in str(estimates)
    assert (two.se_sp, two.df) == pytest.approx((sample.Y[sample.h == 1].sem(), 1))


@pytest.mark.parametrize("events", [0, 1, 40, 100])
@pytest.mark.parametrize(("target", "scale"), [("E[Y]", 1), ("100*E[Y]", 100), ("Total[Y]", 500)])
def test_a_proportion_has_an_exact_interval(events, target, scale):
    study = STUDY.replace(design={"kind": "srswor", "n": 100}, target={"p": target})
    sample = sampled(study).assign(Y=np.arange(100) < events)
    exact = stats.binomtest(events, 100).proportion_ci()
    for row in study.estimate(sample).rows:
        assert 0 <= row.lower_sp <= row.lower_fp < row.upper_fp <= row.upper_sp <= scale
        # The variance has the divisor n − 1, so the effective size may be up to one unit less.
        assert (row.lower_sp / scale, row.upper_sp / scale) == pytest.approx(
            (*exact,), abs=0.01 / 6
        )


def test_with_no_events_a_declared_icc_widens_the_interval():
    design = {"kind": "cluster", "psu": "village", "psus": 20}
    study = STUDY.replace(design=design, phase2={"Y": {"law": "Bernoulli(0.1)", "icc": 0.5}})
    effective = 200 / 0.6 / (1 + 0.5 * 9) * (stats.t.ppf(0.975, 199) / stats.t.ppf(0.975, 19)) ** 2
    row = study.estimate(sampled(study).assign(Y=0)).rows[0]
    assert row.upper_fp == pytest.approx(1 - 0.025 ** (1 / effective))


def test_the_exact_interval_at_a_shape_of_1000():
    exact = stats.binomtest(1000, 10_000).proportion_ci()
    assert korn_graubard(0.1, 10_000, 10_000, 0.95, 9999) == pytest.approx(exact, rel=1e-6)


def test_domains_that_cannot_show_their_error():
    design = {"kind": "cluster", "psu": "village", "psus": 8}
    study = STUDY.replace(design=design, phase2={"Y": "Normal(55, 30)"})
    sample = sampled(study)
    inside, outside = sample.village[0], min({*range(50)} - {*sample.village})
    targets = {
        "within": f"E[Y | village == {inside}]",
        "by_outcome": f"E[Y | Y >= {sample.Y.max() - 1e-9}]",
        "empty": f"E[Y | village == {outside}]",
        "unseen": f"Total[Y | village == {outside}]",
        "constant": "E[min(Y, -5)]",
        "extreme": "Quantile[Y, 0.999]",
    }
    estimates = study.replace(target=targets).estimate(sample)
    assert estimates.to_frame()[["se_fp", "lower_fp", "upper_sp"]].isna().all(axis=None)
    assert estimates.rows[0].estimate == pytest.approx(sample.Y[sample.village == inside].mean())
    notes = " ".join(estimates.notes)
    for words in ("by_outcome: the sampled units", "estimate for empty", "do not vary", "beyond"):
        assert words in notes
    assert estimates.to_dict()["rows"][0]["lower_fp"] is None
    with pytest.raises(NoAnswerError, match="empty: no sampled unit"):
        study.replace(target={"empty": targets["empty"]}).estimate(sample)


def test_a_census_stratum_is_exact_and_gives_no_degrees_of_freedom():
    study = with_sizes([50] + [3] * 9, target={"mu": "E[Y]", "first": "E[Y | h == 0]"})
    whole, first = study.estimate(sampled(study)).recommended.values()
    assert whole.df == 18
    assert (first.lower_fp, first.upper_fp) == pytest.approx((Y[:50].mean(),) * 2)


def test_multiples_and_sums_of_means_get_the_estimator_of_a_mean():
    targets = {"mu": "E[Y]", "times": "500*E[Y]", "sum": "E[Y] + 2*E[x] - 3", "total": "Total[Y]"}
    study = STUDY.replace(design={"kind": "poisson", "pi": 0.2}, target=targets)
    sample = sampled(study)
    rows = [row for row in study.estimate(sample).rows if row.estimator == "Horvitz–Thompson"]
    y, x = sample.Y.sum() / 100, sample.x.sum() / 100
    assert [row.estimate for row in rows] == pytest.approx([y, 500 * y, y + 2 * x - 3, 500 * y])
    assert rows[1].se_fp == pytest.approx(500 * rows[0].se_fp)


def test_a_domain_is_corrected_for_its_sampled_size_by_every_estimator():
    """A mean far from 0 once made a domain's estimate move with its number of sampled units."""
    study = STUDY.replace(design={"kind": "srswor", "n": 100}, target={"d": "E[Y | x > 0.5]"})
    sample = sampled(study)
    before, after = (
        study.estimate(sample.assign(Y=sample.Y + shift)).to_frame() for shift in (0, 1e4)
    )
    np.testing.assert_allclose(after.estimate - 1e4, before.estimate)
    np.testing.assert_allclose(after.se_fp, before.se_fp)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["20 strata of two unequal clusters", "70% respond, 20 strata of four"]
)
def test_rows_of_the_coverage_study(name, monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath)
    from benchmarks.coverage import SCENARIOS, coverage

    for given, covered in coverage(SCENARIOS[name], 200).values():
        assert given == 200 and 0.9 <= covered / given <= 0.99
