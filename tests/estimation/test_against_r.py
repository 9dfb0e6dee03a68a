"""`estimate` against R's survey package, version 4.1.1. r/figures.R writes the stored figures."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from boundcalc import Study

FOLDER = Path(__file__).parent / "r"
UNITS = pd.read_csv(FOLDER / "population.csv")
FIGURES = pd.read_csv(FOLDER / "figures.csv").set_index(["design", "target"])
VILLAGES = {"strata": "h", "psu": "village"}
DESIGNS = {
    "stratified": {"kind": "stratified", "strata": "h", "n": {"a": 30, "b": 30, "c": 40}},
    "cluster": {"kind": "cluster", "psus": {"a": 3, "b": 4, "c": 4}, **VILLAGES},
    "two_stage": {"kind": "two_stage", "psu_pi": 0.5, "take": 4, "first_stage": "rejective"}
    | VILLAGES,
    "poisson": {"kind": "poisson", "pi": "x/12"},
}
STUDY = Study(
    frame={"file": UNITS[["id", "h", "village", "sex", "x"]], "id": "id"},
    phase2={"y": "Normal(17, 4)", "d": "Bernoulli(0.4)"},
    target={
        "mean": "E[y]",
        "women": "E[y | sex == 'f']",
        "stratum": "E[y | h == 'b']",
        "ratio": "E[y]/E[x]",
        "share": "E[d]",
        "median": "Quantile[y, 0.5]",
        "total": "Total[y | sex == 'f']",
        "all": "Total[y]",
    },
    design=DESIGNS["stratified"],
    estimate={"covariates": ["x", "h"], "learner": "linear"},
)


def sample_of(design):
    return UNITS.loc[UNITS[design] == 1, ["id", "y", "d"]]


@cache
def estimates_under(design):
    return STUDY.replace(design=DESIGNS[design]).estimate(sample_of(design))


def row_of(estimates, target, estimator=None):
    return next(
        r for r in estimates.rows if r.target == target and estimator in (None, r.estimator)
    )


@pytest.mark.parametrize(("design", "target"), [key for key in FIGURES.index if key[0] in DESIGNS])
def test_the_conventional_row(design, target):
    row, theirs = row_of(estimates_under(design), target), FIGURES.loc[design, target].dropna()
    ours = {"estimate": row.estimate, "se": row.se_fp, "deff": row.deff}
    ours |= {"lower": row.lower_fp, "upper": row.upper_fp}
    assert {key: ours[key] for key in theirs.index} == pytest.approx(theirs.to_dict(), rel=1e-9)


@pytest.mark.parametrize("target", ["mean", "total"])
def test_greg_is_calibration(target):
    row, theirs = (
        row_of(estimates_under("stratified"), target, "GREG"),
        FIGURES.loc["calibrated", target],
    )
    assert row.estimate == pytest.approx(theirs.estimate, rel=1e-12)
    assert row.se_fp == pytest.approx(theirs.se, rel=0.01)  # R multiplies residuals by g-weights


@pytest.mark.parametrize("classes", ["h", "sex"])
def test_nonresponse_is_a_second_phase(classes):
    sample = sample_of("stratified")
    sample.loc[UNITS.responds == 0, ["y", "d"]] = np.nan
    row = STUDY.replace(estimate={"response": [classes]}).estimate(sample).rows[0]
    theirs = FIGURES.loc[f"response by {classes}", "mean"]
    # Across strata, R's response rates are unweighted and ours are weighted.
    assert row.estimate == pytest.approx(theirs.estimate, rel=1e-12 if classes == "h" else 1e-3)
    # R estimates the two phases' variances apart, with other divisors than the textbook's m − 1.
    assert row.se_fp == pytest.approx(theirs.se, rel=1e-3 if classes == "h" else 0.02)
