"""The conventional estimator and GREG under designs of fixed size, against arrays by hand."""

import numpy as np
import pandas as pd
import pytest

from boundcalc import Study

RNG = np.random.default_rng(5)
FRAME = pd.DataFrame(
    {"h": RNG.choice(list("ABC"), 200), "s": RNG.uniform(1, 3, 200), "x": RNG.normal(size=200)}
)
Y = (FRAME.x**2 + 2 * FRAME.x + FRAME.s).to_numpy()
SIZES = {"A": 10, "B": 20, "C": 5}


def on_frame(design):
    phase2 = {"Y": {"mean": "x^2 + 2*x + s", "variance": 1}}
    return Study(frame={"file": FRAME}, phase2=phase2, target={"mu": "E[Y]"}, design=design)


@pytest.mark.parametrize("target", ["500*E[Y]", "200*E[Y] + 300*E[Y] - 7", "Total[Y]"])
def test_a_multiple_of_a_mean_has_the_means_estimator(target):
    tables = {
        "phase1": {"X": "Uniform(1, 5)"},
        "phase2": {"Y": {"mean": "2*X", "variance": "X"}},
        "design": {"kind": "poisson", "pi": "X/20"},
        "size": 500,
    }
    mean = Study(**tables, target={"t": "E[Y]"}).bounds().conventional
    scaled = Study(**tables, target={"t": target}).bounds().conventional
    assert scaled.estimator == mean.estimator == "Horvitz–Thompson"
    assert scaled.sigma_fp == pytest.approx(500**2 * mean.sigma_fp)


@pytest.mark.parametrize(
    ("kind", "balance"), [("rejective", []), ("systematic", []), ("cube", ["x"])]
)
def test_unequal_probabilities_within_strata(kind, balance):
    design = {"kind": kind, "strata": "h", "measure": "s", "n": SIZES, "balance": balance or None}
    bounds = on_frame(design).bounds()
    pi = (FRAME.h.map(SIZES) * FRAME.s / FRAME.groupby("h").s.transform("sum")).to_numpy()
    assert bounds.pi(FRAME) == pytest.approx(pi)
    variance = (1 / pi - 1).sum()
    for rows in FRAME.groupby("h").indices.values():
        root = np.sqrt(1 / pi[rows] - 1)
        fixed = np.column_stack([pi, FRAME[balance]])[rows] * root[:, None]
        variance += np.linalg.lstsq(fixed, Y[rows] * root)[1][0]
    assert bounds.conventional.sigma_fp[0, 0] == pytest.approx(variance / 200)


@pytest.mark.parametrize("kind", ["rejective", "pps"])
def test_each_stratum_of_a_declared_law_gets_its_size(kind):
    bounds = Study(
        phase1={"H": "Bernoulli(0.5)", "X": "Uniform(1, 9)"},
        phase2={"Y": "Normal(X, 1)"},
        target={"mu": "E[Y]"},
        design={"kind": kind, "strata": "H", "measure": "X", "n": {0: 50, 1: 400}},
        size=1000,
    ).bounds()
    x = 1 + 8 * (np.arange(4000) + 0.5) / 4000
    assert [bounds.pi(H=h, X=x).mean() for h in (0, 1)] == pytest.approx([0.1, 0.8], rel=1e-6)


def test_greg_leaves_the_residual_of_a_linear_fit():
    greg = on_frame({"kind": "stratified", "strata": "h", "fraction": 0.2}).bounds()._greg
    columns = np.column_stack([pd.get_dummies(FRAME.h), FRAME.s, FRAME.x]).astype(float)
    assert greg.sigma_fp[0, 0] == pytest.approx(4 * (1 + np.linalg.lstsq(columns, Y)[1][0] / 200))


def test_a_count_equal_to_a_stratum_is_a_census():
    sizes = FRAME.h.value_counts().to_dict()
    bounds = on_frame({"kind": "stratified", "strata": "h", "n": sizes}).bounds()
    assert bounds.pi(h=list(sizes)).tolist() == [1, 1, 1]


def test_with_no_design_every_unit_is_seen():
    bounds = Study(phase2={"Y": "Normal(0, 3)"}, target={"mu": "E[Y]"}).bounds()
    assert (bounds.sigma_sp[0, 0], bounds.sigma_fp[0, 0]) == pytest.approx((9, 0))


def test_greg_takes_the_domains_of_a_family_as_a_factor():
    frame = FRAME.assign(d=np.arange(200) % 4)
    greg = (
        Study(
            frame={"file": frame},
            phase2={"Y": {"mean": 10, "variance": 1}},
            target={"part": {"of": "Total[Y]", "by": "d"}},
            design={"kind": "srswor", "fraction": 0.2},
        )
        .bounds()
        ._greg
    )
    assert np.diag(greg.sigma_fp) == pytest.approx([200**2 * 4 / 4] * 4)
