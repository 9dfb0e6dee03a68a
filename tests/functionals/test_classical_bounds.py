"""The new operators against closed forms, and through the other verbs."""

import pickle
from math import asin, exp, pi, sqrt

import numpy as np
import pytest
from scipy import special

from boundcalc import InputError, Study

NORMAL = {"Y": "Normal(0, 1)"}
PAIR = {"X": "Normal(0, 1)", "Y": "Normal(0.6*X, 0.8)"}
DOSE = {"X": "Uniform(0, 1)", "A": "Normal(X, 1)", "Y": "Normal(X + A + A^2/2, 1)"}
INCOMES = {
    "phase1": {"X": "Normal(0, 1)"},
    "phase2": {"Y": "LogNormal(0.4*X, 0.3)"},
    "target": {"g": "Gini[Y]"},
    "design": {"kind": "poisson", "pi": "0.2"},
}
# Var(X + 1.5 A + A²/2), with A = X + Z: that of 2.5 X + X²/2, plus E(1.5 + X)², plus 1/2.
SHIFTED = (6.25 / 12 + 2.5 / 12 + 1 / 45) + (4 + 1 / 12) + 1 / 2


@pytest.mark.parametrize(
    ("laws", "target", "value", "bound"),
    [
        ({"Y": "Exponential(1)"}, "Gini[Y]", 1 / 2, 1 / 12),
        ({"Y": "Exponential(3)"}, "E[abs(Y - Y′)]/(2*E[Y])", 1 / 2, 1 / 12),
        ({"Y": "Uniform(0, 1)"}, "Gini[Y]", 1 / 3, 8 / 135),
        (NORMAL, "E[abs(Y - Y')]", 2 / sqrt(pi), 4 / 3 + 8 * (sqrt(3) - 2) / pi),
        (NORMAL, "E[(Y - Y')^2]/2", 1, 2),
        (NORMAL, "Quantile[(Y + Y')/2, 0.5]", 0, pi / 3),
        (NORMAL, "E[Density[Y]]", 1 / sqrt(4 * pi), 2 / (pi * sqrt(3)) - 1 / pi),
        (NORMAL, "E[(diff(Density[Y], Y)/Density[Y])^2]", 1, 2),
        (PAIR, "E[log(Density[Y | X]/Density[Y])]", -np.log(0.8), 0.36),
        (
            PAIR,
            "2*P[(X - X')*(Y - Y') > 0] - 1",
            2 / pi * asin(0.6),
            4 / 9 - 16 / pi**2 * asin(0.3) ** 2,
        ),
        (DOSE, "E[at(E[Y | A, X], A = A + 0.5)]", 61 / 24, exp(0.25) + SHIFTED),
        (DOSE, "E[diff(E[Y | A, X], A)]", 1.5, 1 + 13 / 12),
    ],
)
def test_a_classical_functional_has_its_known_bound(laws, target, value, bound):
    result = Study(phase1=laws, target={"psi": target}).bounds()
    assert result.values[0] == pytest.approx(value, abs=1e-9)
    assert result.sigma_F[0, 0] == pytest.approx(bound, rel=1e-8)


def test_ranks_may_be_written_with_a_condition_or_a_third_unit():
    targets = {
        "ranks": "12*E[P[X' <= X | X]*P[Y' <= Y | Y]] - 3",
        "three": "12*P[X' < X and Y'' < Y] - 3",
    }
    result = Study(phase1={"X": "Uniform(0, 1)", "Y": "Bernoulli(X)"}, target=targets).bounds()
    # With ties, P[Y′ ≤ Y] and P[Y′ < Y] differ: 12 E[X (1 + Y)/2] − 3, and 12 E[X Y/2] − 3.
    assert result.values == pytest.approx([2, -1])


def test_the_gini_index_under_sampling_matches_a_direct_integration():
    z, w = np.polynomial.hermite_e.hermegauss(60)
    w = w / w.sum()
    y, mean = np.exp(0.4 * z[:, None] + 0.3 * z), exp(0.125)
    gini, score = 2 * special.ndtr(0.5 / sqrt(2)) - 1, np.log(y) / 0.5
    distance = y * (2 * special.ndtr(score) - 1) + mean * (1 - 2 * special.ndtr(score - 0.5))
    gradient = distance / mean - gini - gini * y / mean
    within = w @ (gradient**2 @ w - (gradient @ w) ** 2)
    result = Study(**INCOMES).bounds()
    assert result.values[0] == pytest.approx(gini)
    assert result.sigma_F[0, 0] == pytest.approx(w @ gradient**2 @ w, rel=1e-8)
    assert result.sigma_fp[0, 0] == pytest.approx(4 * within, rel=1e-8)


def test_a_model_for_the_outcome_leaves_the_auc_to_its_parameter():
    study = Study(
        parameters={"a": 1},
        phase1={"D": "Bernoulli(0.3)"},
        phase2={"S": "Normal(a*D, 1)"},
        model={"assume": ["law(S)"], "unknown": ["a"]},
        target={"auc": "P[S > S' | D == 1 and D' == 0]"},
        design={"kind": "poisson", "pi": "0.1 + 0.4*D"},
    )
    slope = exp(-1 / 4) / sqrt(4 * pi)  # of Φ(a/√2)
    assert study.bounds().sigma_sp[0, 0] == pytest.approx(slope**2 / (0.3 * 0.5))


def test_a_shift_moves_the_step_of_a_regression():
    laws = {"A": "Normal(0, 1)", "Z": "Normal(2*(A > 0), 1)", "Y": "Normal(Phi(Z), 1)"}
    result = Study(phase1=laws, target={"psi": "E[at(E[Y | A], A = A + 0.5)]"}).bounds()
    above = special.ndtr(0.5)
    exact = above * special.ndtr(sqrt(2)) + (1 - above) / 2
    assert result.values[0] == pytest.approx(exact, rel=1e-8)


def test_at_moves_a_derived_variable():
    derived = {"X": "Uniform(0, 1)", "U": "Normal(0, 1)", "A": "X + U", "Y": DOSE["Y"]}
    target = {"psi": "E[at(E[Y | A, X], A = A + 0.5)]"}
    assert Study(phase1=derived, target=target).bounds().sigma_F == pytest.approx(
        exp(0.25) + SHIFTED
    )


def test_the_slope_of_a_partially_linear_model_is_its_average_derivative():
    study = Study(
        phase1={"X": "Uniform(0, 1)", "A": "Normal(X, 1)", "Y": "Normal(2*A + X^2, 1)"},
        model={"assume": ["E[Y | A, X] = b*A + g(X)"], "unknown": ["b", "g"]},
        target={"b": "b", "slope": "E[diff(E[Y | A, X], A)]"},
    )
    assert study.bounds().sigma_F == pytest.approx(np.ones((2, 2)))


def test_the_best_design_for_the_gini_index_is_neymans():
    tables = INCOMES | {
        "phase1": {"H": "Categorical([0.7, 0.3])"},
        "phase2": {"Y": "Exponential(1/H^2)"},
        "size": 10**6,
    }
    design = {"kind": "poisson", "pi": "where(H == 1, a, b)"}
    study = Study(**tables | {"design": design}, parameters={"a": 1, "b": 1})
    # At π = 1/2 in one stratum and 1 in the other, Σ_fp is that stratum's share × its variance.
    parts = np.array([study.set({name: 0.5}).bounds().sigma_fp[0, 0] for name in "ab"])
    least = np.sqrt(parts * [0.7, 0.3]).sum() ** 2 / 0.1 - parts.sum()
    best = Study(**tables | {"design": {"kind": "poisson"}}, optimize={"fraction": 0.1}).optimize()
    assert best.sigma_fp[0, 0] == pytest.approx(least, rel=1e-6)


def test_a_study_with_copies_survives_pickling():
    study = Study(**INCOMES)
    assert pickle.loads(pickle.dumps(study.bounds())).sigma_sp == pytest.approx(
        study.bounds().sigma_sp
    )
    assert pickle.loads(pickle.dumps(study)).bounds().values == pytest.approx(study.bounds().values)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"target": {"t": "Y'"}}, "an operator must average over it"),
        ({"target": {"t": "E[Y | Y']"}}, "an operator must average over it"),
        ({"design": {"kind": "poisson", "pi": "expit(X')"}}, "an operator must average over it"),
        ({"target": {"t": "E[Y*k']"}}, "takes no prime"),
        ({"target": {"t": "E[Y*Y'''']"}}, "limit is 3 primes"),
        ({"target": {"t": "E[Gini[Y | X]]"}}, "events or discrete variables"),
        ({"target": {"t": "E[at(E[Y], X = 1)]"}}, "does not depend on X"),
        ({"target": {"t": "E[at(Y)]"}}, "write at"),
        ({"target": {"t": "E[diff(E[Y | X], D)]"}}, "difference of two at"),
        ({"target": {"t": "E[diff(E[Y | X]*(X > 0), X)]"}}, "jumps"),
        ({"target": {"t": "E[at(E[Y | D, X], D = 2)]"}}, "probability above 0"),
        ({"model": {"assume": ["Gini[Y] = 0.3"]}}, "not in an assumption"),
    ],
)
def test_a_misuse_is_refused_with_its_cause(tables, cause):
    usual = INCOMES | {
        "phase1": {"X": "Normal(0, 1)", "D": "Bernoulli(0.5)"},
        "parameters": {"k": 1},
    }
    with pytest.raises(InputError, match=cause):
        Study(**usual | tables).bounds()


def test_a_studys_own_names_win():
    study = Study(
        parameters={"Total": [2, 3], "Gini": [5], "at": 7},
        phase1={"Density": "Normal(1, 1)"},
        target={"t": "E[Density]*Total[2]*Gini[1]*at"},
    )
    assert study.bounds().values[0] == pytest.approx(105)
