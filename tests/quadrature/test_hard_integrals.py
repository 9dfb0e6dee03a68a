"""With Var(Y | X) = v and E[Y | X] = 0, the bound for E[Y] is E[v/π]."""

from math import asinh, atan, exp, factorial, pi, sqrt
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from boundcalc import InputError, NoAnswerError, Study

NORMAL, UNIFORM = "Normal(0, 1)", "Uniform(0, 1)"
SQUARE = {"X": UNIFORM, "Z": UNIFORM}
TEN = {f"X{k}": NORMAL for k in range(10)}
INDEX = f"({' + '.join(TEN)})"


def bounds(laws, design="1", variance="1", **tables):
    usual = {
        "phase1": laws if isinstance(laws, dict) else {"X": laws},
        "phase2": {"Y": {"mean": "0", "variance": variance}},
        "target": {"mu": "E[Y]"},
        "design": {"kind": "poisson", "pi": design},
    }
    return Study(**usual | tables).bounds()


def assert_right(found, truth, stated=1e-8):
    assert abs(found.sigma_sp[0, 0] / truth - 1) <= found.rel_error <= stated


@pytest.mark.parametrize(
    ("laws", "design", "variance", "truth"),
    [
        ("Exponential(1)", "exp(-0.999*X)", "1", 1000),
        ("StudentT(2.01)", "1", "X^2", 201),
        ("Gamma(1e8, 1)", "1", "(X - 1e8)^2", 1e8),
        (
            "Gamma(1.2, 1)",
            "1 - 0.9^X",
            "1",
            special.zeta(1.2, -1 / np.log(0.9)) / (-np.log(0.9)) ** 1.2,
        ),
        ("Gamma(0.5, 1)", "1 - 1/(1 + X)", "X", 1.5),
        (UNIFORM, "log(1 + X)", "log(1 + X)^0.5/(1 + X)", 2 * sqrt(np.log(2))),
        (UNIFORM, "(X - 0.3)^2 + 1e-12", "1", 1e6 * (atan(3e5) + atan(7e5))),
        (UNIFORM, "1", "(4*X*(1 - X))^10000", exp(special.betaln(10001, 10001) + 1e4 * np.log(4))),
        ("Poisson(1e8)", "1", "1e-9 + (X > 100030000)", 1e-9 + special.pdtrc(100030000, 1e8)),
        ("NegativeBinomial(1000, 0.05)", "1", "X > 2e5", special.betaincc(0.05, 200001, 1 / 20001)),
        (SQUARE, "sqrt((X - 0.5)^2 + (Z - 0.5)^2)", "1", 4 * asinh(1)),
        (SQUARE, "1", "1 + 1e6*((X + Z^3 - 0.5)^2 + (Z - 0.4)^2 < 1e-6)", 1 + pi),
        (TEN, "1", f"abs({INDEX})", sqrt(20 / pi)),
        (TEN, f"where({INDEX} > 9, 0.001, 1)", "1", 1 + 999 * special.ndtr(-9 / sqrt(10))),
        (NORMAL, "1", "abs(1 - " * 20 + "1 + X^2/1e4" + ")" * 20, 0.9999),
    ],
)
def test_a_hard_integral_is_right(laws, design, variance, truth):
    assert_right(bounds(laws, design, variance), truth)


@pytest.mark.parametrize(
    ("laws", "design", "place"),
    [
        (UNIFORM, "abs(X - 0.3)", "X → 0.3"),
        (NORMAL, "min(1, abs(X - 12))", "X → 12"),
        (SQUARE, "abs(Z - X^2)", "Z → 0.25 where X = 0.5, among other places"),
        (SQUARE, "abs(Z - 0.3)*(1 + X)/2", "Z → 0.3. π"),
        (NORMAL, "exp(-X^4/1000)", "X → +∞"),
        (NORMAL, "Phi(1.05*X + 3)", "X → −∞"),
        ("LogNormal(0, 0.25)", "expit(2 - 0.1*X)", "X → +∞"),
        ("StudentT(200)", "expit(X/10)", "X → −∞"),
        ("NegativeBinomial(2, 1)", "(2/3)^X", "X → +∞"),
        ({"X": NORMAL, "Z": NORMAL}, "Phi(0.75*X - 0.75*Z + 3)", "X → −∞ and Z → +∞"),
        ({"H": "Bernoulli(0.5)", "X": "Normal(0, 0.5 + 0.6*H)"}, "Phi(X + 3)", "X → −∞"),
    ],
)
def test_an_infinite_bound_is_refused_with_its_place(laws, design, place):
    with pytest.raises(NoAnswerError, match="is infinite") as refusal:
        bounds(laws, design)
    assert f"diverges as {place}" in str(refusal.value)


@pytest.mark.parametrize(
    ("laws", "design", "fails"),
    [
        (NORMAL, "Phi(X + 3)", True),
        (SQUARE, "abs(X - Z)^0.5", True),
        (UNIFORM, "abs(X - 0.3)^0.1", True),
        (UNIFORM, "0.1 + abs(X - 0.3)", False),
    ],
)
def test_a_finite_bound_says_whether_positivity_fails(laws, design, fails):
    assert any("positivity" in note for note in bounds(laws, design).notes) == fails


def test_a_strong_pole_away_from_zero_states_its_rounding():
    assert_right(bounds(UNIFORM, "(1 - X)^0.99"), 100, 1e-5)


def test_a_breach_too_rare_to_meet_is_noted():
    notes = bounds(NORMAL, "0.5 + 0.05*X").notes
    assert any("[design] pi" in note and "probability 2e-23" in note for note in notes)


def test_cancellation_between_expectations_is_stated():
    target = {"b": "(E[X*Y] - E[X]*E[Y])/(E[X^2] - E[X]^2)"}
    costly = {"Y": {"mean": "0.3*X", "variance": "1"}}
    assert_right(bounds("Normal(1000, 1)", "0.5", phase2=costly, target=target), 2, 1e-7)


def test_a_law_that_floats_cannot_resolve_is_refused():
    with pytest.raises(NoAnswerError, match="origin"):
        bounds("Normal(1e17, 1)", target={"mu": "E[X + Y]"})


def test_a_rare_corner_of_many_covariates_is_not_missed():
    laws = {f"X{k}": UNIFORM for k in range(8)}
    found = bounds(laws, "1", f"1 + 100*({' + '.join(laws)} < 1)")
    assert_right(found, 1 + 100 / factorial(8), 1e-2)


def scheme(points, weights):
    return SimpleNamespace(points=points, weights=weights)


@pytest.mark.parametrize(
    ("law", "design", "rule", "truth"),
    [
        (NORMAL, "expit(X)", special.roots_hermite, 1 + exp(0.5)),
        (UNIFORM, "1/(2 + X^4)", special.roots_legendre, 2.2),
        ("Exponential(1)", "exp(-X/4)", special.roots_laguerre, 4 / 3),
    ],
)
def test_a_given_rule_is_used_and_its_error_stated(law, design, rule, truth):
    coarse, fine = [bounds(law, design, rules={"X": scheme(*rule(order))}) for order in (2, 200)]
    assert_right(fine, truth)
    assert_right(coarse, truth, 0.1)
    assert abs(coarse.sigma_sp[0, 0] - truth) > 1e-4


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (scheme(*special.roots_chebyt(9)), "none of the weights"),
        (scheme([-1, 0, 1], [1, 4, 1]), "infinite end"),
        (scheme([[0, 1], [1, 0]], [1, 1]), "one dimension"),
        ("gauss", r"\.points and \.weights"),
    ],
)
def test_an_unfit_rule_is_refused(rule, cause):
    with pytest.raises(InputError, match=cause):
        bounds(NORMAL, "expit(X)", rules={"X": rule})
