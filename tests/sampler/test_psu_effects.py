"""Simulated PSU effects and nonresponse: the populations, and then the formulas that they test."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from boundcalc import NoAnswerError, Study
from boundcalc._sampler.groups import Groups
from boundcalc._sampler.simulation import many_domains
from boundcalc._sampler.simulation.psu_effects import polya_urn
from boundcalc._sampler.simulation.superpopulation import superpopulation_of
from boundcalc._sampler.units import Calculator

CLUSTERS = Study(
    phase1={"H": "Bernoulli(0.5)", "X": "Uniform(0, 1)"},
    phase2={"Y": {"mean": "X", "variance": 1, "icc": 0.2}},
    target={"mu": "E[Y]"},
    design={"kind": "cluster", "strata": "H", "psu_size": 4, "fraction": 0.2},
    estimate={"learner": "linear"},
)
SIZES = np.random.default_rng(0).integers(2, 12, 300)
AREAS = pd.DataFrame(
    {"ea": range(300), "homes": [150, *SIZES[1:]], "region": ["a", "b"] * 150, "x": SIZES % 5}
)
HOUSEHOLDS = Study(
    frame={"file": AREAS, "count": "homes"},
    phase2={"Y": {"mean": "3*x", "sd": "1 + x/4", "icc": 0.3}},
    target={"all": "Total[Y]", "rate": {"of": "E[Y]", "by": "region"}},
    design={"kind": "two_stage", "strata": "region", "psu": "ea", "take": 4, "response": 0.8}
    | {"psus": {"a": 50, "b": 60}},
)


def residual_pairs(study, size=120_000):
    """Y − E[Y | phase 1] and its SD for two units of each PSU, and their H."""
    spec = study._spec
    calculator = Calculator(spec.population.quadrature.grid())
    law = superpopulation_of(spec, spec.design, calculator, size)
    units, layout = law.draw(np.random.default_rng(1))
    places = layout.psus.order[np.array([layout.psus.starts, layout.psus.starts + 2])]
    texts = ("Y - E[Y | H, X]", "sqrt(Var[Y | H, X])", "H")
    return [units.each(spec.bind(text, "test"))[places] for text in texts]


@pytest.mark.parametrize(
    "phase2",
    [
        {"Y": {"mean": "X", "sd": "1 + 3*X", "icc": 0.2}},
        {"Y": {"law": "Bernoulli(0.3)", "icc": 0.2}},
        {"Y": {"law": "Bernoulli(0.05 + 0.9*X)", "icc": 0.2}},
        {"Y": {"law": "Weibull(1 + X, 2)", "icc": 0.2}},
        {"Y": {"law": "Gamma(2 + H, 1)", "icc": 0.2}},
        pytest.param({"Y": {"law": "Poisson(3*X)", "icc": 0.2}}, marks=pytest.mark.slow),
        {"Z": "Normal(0, 1)", "Y": {"law": "Normal(Z, 1)", "icc": 0.2}},
        {"Z": {"law": "Normal(0, 1)", "icc": 0.3}, "Y": {"law": "Normal(Z, 1)", "icc": 0.2}},
    ],
)
def test_populations_have_the_declared_icc_and_margins(phase2):
    (a, b), (sd_a, sd_b), _ = residual_pairs(CLUSTERS.replace(phase2=phase2))
    assert np.mean(a * b) / np.mean(sd_a * sd_b) == pytest.approx(0.2, abs=0.025)
    assert abs(np.mean(b / sd_b)) < 0.02 and np.mean(b**2) == pytest.approx(np.mean(sd_b**2), 0.04)


@pytest.mark.parametrize("law", ["Normal(0, 1)", "Bernoulli(0.3)"])
def test_the_icc_may_differ_by_stratum(law):
    pairs, _, (h, _) = residual_pairs(CLUSTERS.replace(phase2={"Y": {"law": law, "icc": "0.5*H"}}))
    found = [np.corrcoef(pairs[:, h == level])[0, 1] for level in (0, 1)]
    assert found == pytest.approx([0, 0.5], abs=0.03)


def test_a_binary_outcome_is_beta_binomial_in_a_psu():
    rng, psus = np.random.default_rng(2), Groups.by(np.arange(120_000) % 20_000)
    events = psus.totals(rng.random(120_000)[polya_urn(psus, np.array(0.2), rng)] < 0.3)
    expected = 20_000 * stats.betabinom.pmf(range(7), 6, 0.3 * 4, 0.7 * 4)
    assert stats.chisquare(np.bincount(events.astype(int)), expected).pvalue > 0.01


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"phase2": {"Y": {"law": "Bernoulli(0.02 + 0.96*(X > 0.5))", "icc": 0.7}}}, "to 0.51"),
        (
            {
                "phase1": {"H": "Bernoulli(0.5)", "X": "Bernoulli(0.5)", "S": "Normal(Y, 1)"},
                "phase2": {"Y": {"law": "Normal(X, 1)", "icc": 0.1}},
            },
            "phase 1 or a condition depends",
        ),
    ],
)
def test_an_icc_that_cannot_be_drawn_is_refused(tables, words):
    with pytest.raises(NoAnswerError, match=rf"Y\.icc.*{words}"):
        residual_pairs(CLUSTERS.replace(**tables))


def assert_as_anticipated(result):
    assert result.confirmed and not result.failures, result.verdict
    for row in result.rows:
        source = result.bounds.conventional if row.estimator == "conventional" else result.bounds
        j = result.bounds.targets.index(row.target)
        variance = getattr(source, f"sigma_{row.centre}")[j, j]
        assert abs(row.sd / variance**0.5 - 1) < 4 * row.sd_ratio_se / row.sd_ratio, row
        estimated = result.standard_errors(row.target, row.estimator, row.centre)
        # Weighting alone cannot tell a PSU's effect from its covariates, and errs upwards.
        upwards = (row.estimator, row.centre) == (
            "conventional",
            "sp",
        ) and result.bounds._design.psu
        assert 0.88 < np.mean(estimated**2) / variance < (np.inf if upwards else 1.12), row


@pytest.mark.parametrize(
    "design",
    [
        {"kind": "cluster", "psu_size": [4, 8], "fraction": 0.4},
        {"kind": "two_stage", "psu_size": 10, "take": 5, "pi": 0.25, "response": "0.5 + X/2"},
    ],
)
def test_anticipated_variances_are_reached(design):
    result = CLUSTERS.replace(design=design).simulate(size=2000, reps=200, seed=1)
    assert_as_anticipated(result)
    assert "does not show that no estimator does better" in result.verdict


@pytest.mark.parametrize("kind", ["poisson", "srswor"])
def test_nonresponse_alone_leaves_a_bound(kind):
    design = {"kind": kind, "fraction": 0.3, "response": "0.4 + X/2"}
    study = CLUSTERS.replace(phase2={"Y": "Normal(3 + X, 1)"}, design=design)
    result = study.simulate(size=1500, reps=200, seed=1)
    assert_as_anticipated(result)
    assert "No regular estimator does better" in result.verdict


@pytest.mark.parametrize("copies", [1, 2])
def test_a_frames_own_psus_give_totals_and_domains_their_planned_errors(copies):
    size = copies * AREAS.homes.sum()
    result = HOUSEHOLDS.simulate(
        size=size + 9, reps=200, seed=1, estimators=["oracle", "conventional"]
    )
    assert result.size == size and result.bounds.targets == ("all", "rate[a]", "rate[b]")
    assert_as_anticipated(result)


@pytest.mark.parametrize("left_out", ["icc", "response"])
def test_a_formula_that_leaves_out_the_icc_or_the_response_is_contradicted(left_out, monkeypatch):
    design = {"kind": "cluster", "psu_size": 8, "fraction": 0.3, "response": 0.4}
    study = CLUSTERS.replace(design=design).set({"phase2.Y.icc": 0.4})
    naive = study.set({"phase2.Y.icc": 0} if left_out == "icc" else {"design.response": 1}).bounds()
    wrong = replace(study.bounds(), sigma_sp=naive.sigma_sp, sigma_fp=naive.sigma_fp)
    monkeypatch.setattr(Study, "bounds", lambda _: wrong)
    assert study.simulate(size=1200, reps=400, seed=1, estimators="oracle").confirmed is False


@pytest.mark.parametrize("icc", [None, 0.3])
def test_grouped_sums_give_each_domain_the_total_that_it_has_alone(icc, monkeypatch):
    study = HOUSEHOLDS.replace(
        phase2={"Y": {"mean": "3*x", "sd": "1 + x/4", "icc": icc}},
        target={"mu": "E[Y]", "part": {"of": "Total[Y]", "by": "x"}},
    )
    alone = study.simulate(reps=3, seed=1, estimators="oracle")
    monkeypatch.setattr(many_domains, "_MANY_DOMAINS", 2)
    grouped = study.simulate(reps=3, seed=1, estimators="oracle")
    assert "For part, only a linearised" in grouped.notes[0]
    np.testing.assert_allclose(grouped._numbers, alone._numbers, rtol=1e-8)


def test_hundreds_of_domains_are_simulated():
    study = Study(
        frame={"file": AREAS[:120].assign(homes=100), "count": "homes"},
        phase2={"Y": "Normal(x, 1)"},
        target={"mean": {"of": "E[Y]", "by": "ea"}},
        design={"kind": "stratified", "strata": "ea", "fraction": 0.3},
    )
    result = study.simulate(reps=150, seed=1, estimators="oracle")
    assert result.confirmed and len(result.rows) == 240
    assert np.mean([row.sd_ratio for row in result.rows]) == pytest.approx(1, abs=0.02)


def test_one_fixed_population_keeps_its_psu_effects():
    study = CLUSTERS.set({"design.psu_size": 10, "phase2.Y.icc": 0.5})
    (row,) = study.simulate(size=4000, reps=200, seed=1, fixed=True, estimators="oracle").rows
    assert row.sd_ratio == pytest.approx(1, abs=0.2)  # 0.43 with no effects
