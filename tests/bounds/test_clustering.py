"""Correlation within PSUs and nonresponse, against closed forms and enumeration of all samples."""

from itertools import combinations, product
from math import comb

import numpy as np
import pandas as pd
import pytest

from boundcalc import InputError, Study

MEAN = {"mu": "E[Y]"}
TAKE_TEN = {"kind": "two_stage", "psu_size": 50, "take": 10, "pi": 0.02}


def test_equal_psus_give_kish_design_effect():
    y = {"mean": 10, "variance": 4, "icc": 0.1}
    bounds = Study(phase2={"Y": y}, target=MEAN, design=TAKE_TEN, size=100_000).bounds()
    assert bounds.sigma_F[0, 0] == pytest.approx(4 * (1 + 0.1 * 49))
    assert bounds.sigma_sp[0, 0] == pytest.approx(4 * 1.9 / 0.02)
    assert bounds.sigma_fp == pytest.approx(bounds.sigma_sp - bounds.sigma_F)
    assert bounds.deff[0] == pytest.approx(1.9)
    assert bounds.n_effective[0] == pytest.approx(2000 / 1.9)
    assert "design effect" in str(bounds)


def test_response_multiplies_pi_but_not_the_sample_selected():
    tables = {
        "phase1": {"X": "Uniform(0, 1)"},
        "phase2": {"Y": {"mean": "2*X", "variance": "exp(X)"}},
        "target": MEAN,
        "size": 1000,
    }
    lost = Study(
        **tables, design={"kind": "poisson", "pi": 0.2, "response": "0.5 + 0.4*X"}
    ).bounds()
    thinned = Study(**tables, design={"kind": "poisson", "pi": "0.1 + 0.08*X"}).bounds()
    assert lost.sigma_sp == pytest.approx(thinned.sigma_sp)
    assert lost.conventional.sigma_fp == pytest.approx(thinned.conventional.sigma_fp)
    assert (lost.fraction, lost.n_responding) == pytest.approx((0.2, 140))


def test_the_conventional_estimator_of_a_simple_sample_is_the_respondents_mean():
    design = {"kind": "srswor", "fraction": 0.1, "response": 0.8}
    bounds = Study(phase2={"Y": "Normal(100, 2)"}, target=MEAN, design=design).bounds()
    assert bounds.conventional.sigma_fp[0, 0] == pytest.approx(4 * (1 / 0.08 - 1))


FRAME = pd.DataFrame(
    {"village": list("aaaabbbccd"), "x": [1.0, 2, 4, 3, 5, 1, 2, 6, 2, 3], "s": [1, -1] * 5}
)
CHANCE = {"a": 0.5, "b": 0.4, "c": 0.7, "d": 0.3}


def enumerated_weights(take, response):
    """E[(wᵢ − 1)(wⱼ − 1)] for wᵢ = δᵢ/(πᵢ rᵢ), over every sample and every set of respondents."""
    moments = np.zeros((len(FRAME), len(FRAME)))
    for village, rows in FRAME.groupby("village").indices.items():
        taken = min(take, len(rows))
        pi = CHANCE[village] * taken / len(rows)
        outcomes = [(1 - CHANCE[village], np.zeros(len(FRAME)))]
        for chosen, answers in product(combinations(rows, taken), product((0, 1), repeat=taken)):
            r, weights = response[list(chosen)], np.zeros(len(FRAME))
            weights[list(chosen)] = np.array(answers) / (pi * r)
            chance = np.where(answers, r, 1 - r).prod() / comb(len(rows), taken)
            outcomes.append((CHANCE[village] * chance, weights))
        for chance, weights in outcomes:
            moments[np.ix_(rows, rows)] += chance * np.outer(weights[rows] - 1, weights[rows] - 1)
    return moments


def covariance_matrix(signed_sd, icc):
    same = FRAME.village.to_numpy()[:, None] == FRAME.village.to_numpy()
    return np.outer(signed_sd, signed_sd) * np.where(np.eye(len(FRAME)), 1, icc * same)


@pytest.mark.parametrize("take", [1, 2, 3])
def test_two_variables_on_a_tiny_frame_match_enumeration(take):
    bounds = Study(
        frame={"file": FRAME.assign(p=FRAME.village.map(CHANCE))},
        phase2={
            "Y": {"mean": "3*x", "sd": "x", "icc": 0.3},
            "Z": {"law": "Normal(1, 2)", "icc": 0.1},
        },
        target={"mu": "E[s*Y + x*Z]"},
        design={
            "kind": "two_stage",
            "psu": "village",
            "psu_pi": "p",
            "take": take,
            "response": "0.5 + x/20",
        },
    ).bounds()
    x, s, size = FRAME.x.to_numpy(), FRAME.s.to_numpy(), len(FRAME)
    weights = enumerated_weights(take, 0.5 + x / 20)
    residuals = covariance_matrix(s * x, 0.3) + covariance_matrix(2 * x, 0.1)
    centred = (means := 3 * s * x + x) - means.mean()
    assert bounds.sigma_fp[0, 0] == pytest.approx((weights * residuals).sum() / size)
    assert bounds.sigma_F[0, 0] == pytest.approx(means.var() + residuals.sum() / size)
    hajek = (weights * (residuals + np.outer(centred, centred))).sum() / size
    assert bounds.conventional.sigma_fp[0, 0] == pytest.approx(hajek)


def test_a_number_of_psus_is_drawn_by_size_with_certainty_and_small_ones_whole():
    sizes = {"a": 40, "b": 10, "c": 8, "d": 2}
    frame = {"file": pd.DataFrame({"ea": list(sizes), "homes": list(sizes.values())})}
    bounds = Study(
        frame=frame | {"count": "homes"},
        phase2={"Y": "Normal(0, 1)"},
        target=MEAN,
        design={"kind": "two_stage", "psu": "ea", "psus": 2, "take": 4},
    ).bounds()
    assert bounds.pi(ea=list(sizes)) == pytest.approx([4 / 40, 0.5 * 4 / 10, 0.4 * 4 / 8, 0.1])


def test_an_icc_is_carried_over_to_a_target_that_is_not_linear():
    y = {"law": "Normal(0, 1)", "icc": 0.1}
    targets = {"mean": "E[Y]", "spread": "Var[Y]", "share": "P[Y > 1]"}
    bounds = Study(phase2={"Y": y}, target=targets, design=TAKE_TEN).bounds()
    independent = Study(phase2={"Y": "Normal(0, 1)"}, target=targets, design=TAKE_TEN).bounds()
    assert bounds.sigma_sp == pytest.approx(1.9 * independent.sigma_sp, abs=1e-6)
    assert any("carried over" in note for note in bounds.notes)


def test_an_icc_may_differ_by_stratum():
    bounds = Study(
        phase1={"H": "Bernoulli(0.25)"},
        phase2={"Y": {"mean": "H", "variance": 1, "icc": "0.05 + 0.15*H"}},
        target=MEAN,
        design=TAKE_TEN | {"strata": "H"},
    ).bounds()
    within = 0.75 * (1 + 9 * 0.05) + 0.25 * (1 + 9 * 0.2)
    assert bounds.sigma_sp[0, 0] == pytest.approx(0.25 * 0.75 + within / 0.02)


@pytest.mark.parametrize(
    ("y", "design", "cause"),
    [
        ({"icc": 0.1}, {"kind": "srswor", "fraction": 0.1}, "no PSUs"),
        ({"icc": 1}, TAKE_TEN, "at least 0 and below 1"),
        ({"icc": -0.1}, TAKE_TEN, "at least 0 and below 1"),
        ({"icc": "X/2"}, TAKE_TEN, "same for all the units of a PSU"),
        ({"deff": 2}, TAKE_TEN, "an icc"),
        ({}, TAKE_TEN | {"deff": 2}, "an icc"),
        ({}, TAKE_TEN | {"response": "expit(Y)"}, "nonresponse is informative"),
        ({}, TAKE_TEN | {"response": 90}, "chance of responding"),
        ({}, TAKE_TEN | {"take": 60}, "at least take = 60"),
        ({}, TAKE_TEN | {"pi": None, "psus": 1, "strata": "X > 0.5"}, "each of the 2 strata"),
        ({}, TAKE_TEN | {"pi": None, "psus": 500}, "the PSUs available"),
    ],
)
def test_bad_input_gets_its_cause(y, design, cause):
    with pytest.raises(InputError, match=cause):
        Study(
            phase1={"X": "Uniform(0, 1)"},
            phase2={"Y": {"law": "Normal(0, 1)"} | y},
            target=MEAN,
            design=design,
            size=10_000,
        ).bounds()


@pytest.mark.parametrize(("first", "second"), [(0.1, 0.15), (0, 0.1), (0.2, 0.1)])
def test_a_dependent_variable_inherits_a_psu_effect_and_keeps_its_icc(first, second):
    y = {"law": "Normal(10, 3)"} | ({"icc": first} if first else {})
    phase2 = {"Y": y, "W": {"law": "Normal(2*Y, 4)", "icc": second}}
    bounds = Study(phase2=phase2, target={"y": "E[Y]", "w": "E[W]"}, design=TAKE_TEN).bounds()
    shared = min(2 * 9 * first, np.sqrt(9 * first * 52 * second))
    between = np.array([[9 * first, shared], [shared, 52 * second]])
    assert bounds.sigma_sp == pytest.approx((np.array([[9, 18], [18, 52]]) + 9 * between) / 0.02)
