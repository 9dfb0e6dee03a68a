"""Independence and symmetry: classical bounds, and least squares on a grid for the others."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

from boundcalc import InputError, NoAnswerError, Study

NORMAL = "Normal(0, 1)"
CENTRE = {"assume": ["symmetric(Y - m)"], "unknown": ["m"]}
SLOPE = {"assume": ["independent(Y - b*X, X)"], "unknown": ["b"]}


def poisson(pi):
    return {"kind": "poisson", "pi": pi}


def model(*assume, unknown=""):
    return {"assume": list(assume), "unknown": unknown.split()}


def assert_bounds(bounds, sigma_F, sigma_sp=None):
    assert np.diag(bounds.sigma_F) == pytest.approx(sigma_F, rel=1e-8)
    assert np.diag(bounds.sigma_sp) == pytest.approx(sigma_sp or sigma_F, rel=1e-8)


@pytest.mark.parametrize(
    ("law", "information"),
    [
        ("Logistic(3, 2)", 1 / 12),
        ("Cauchy(500, 2)", 1 / 8),
        ("Laplace(1, 1)", 1),
        ("StudentT(5)", 6 / 8),
        ("Beta(3, 3)", 40),
    ],
)
def test_the_shape_of_a_symmetric_law_costs_nothing(law, information):
    target = {"m": "m", "median": "Quantile[Y, 0.5]"}
    bounds = Study(phase2={"Y": law}, model=CENTRE, target=target, design=poisson(0.5)).bounds()
    assert_bounds(bounds, 1 / information, 2 / information)


@pytest.mark.parametrize(
    ("law", "event", "p"), [(NORMAL, "Y < -1", special.ndtr(-1)), ("StudentT(1)", "Y > 1", 0.25)]
)
def test_a_known_centre_pools_the_two_tails(law, event, p):
    study = Study(phase1={"Y": law}, model=model("symmetric(Y)"), target={"p": f"P[{event}]"})
    assert_bounds(study.bounds(), p * (1 - 2 * p) / 2)


def test_symmetry_of_a_count_and_of_a_paired_difference():
    count = Study(
        phase1={"Y": "Binomial(4, 0.5)"}, model=model("symmetric(Y - 2)"), target={"p": "P[Y == 0]"}
    )
    assert_bounds(count.bounds(), 7 / 256)
    pair = {"A": "Gamma(3, 1)", "B": "Logistic(A + 1, 1)"}
    study = Study(phase1=pair, model=model("symmetric(B - A - m)", unknown="m"), target={"m": "m"})
    assert_bounds(study.bounds(), 3)


def test_symmetry_given_covariates_adapts_to_a_changing_scale():
    study = Study(
        phase1={"X": NORMAL},
        phase2={"Y": "Logistic(1 + 2*X, exp(X/2))"},
        model=model("symmetric(Y - a - b*X | X)", unknown="a b"),
        target={"b": "b"},
    )
    assert_bounds(study.bounds(), 3 / np.exp(0.5))


def test_an_independent_error_under_a_design_that_moves_the_covariate():
    study = Study(
        phase1={"X": NORMAL},
        phase2={"Y": "Logistic(2*X, 1)"},
        model=SLOPE,
        target={"b": "b"},
        design=poisson("where(X > 0, 0.5, 0.1)"),
    )
    bounds = study.bounds()
    assert_bounds(bounds, 3, 3 / (0.3 - (0.4 * stats.norm.pdf(0)) ** 2 / 0.3))
    assert pickle.loads(pickle.dumps(study)).bounds().to_dict() == bounds.to_dict()


@pytest.mark.parametrize(
    ("phase2", "error", "unknown", "bound"),
    [
        ({"U": "Gamma(5, 1)", "Y": "2*X + U"}, "Y - b*X", "b", 3 * 12),
        ({"Y": "Weibull(2, exp(0.5*X))"}, "log(Y) - b*X", "b", 12 / 4),
        ({"Y": "Normal(2*X, exp(0.5*X))"}, "(Y - a*X)/exp(b*X)", "a b", 12 / 2),
    ],
)
def test_other_forms_of_an_independent_error(phase2, error, unknown, bound):
    assumed = model(f"independent({error}, X)", unknown=unknown)
    study = Study(phase1={"X": "Uniform(0, 1)"}, phase2=phase2, model=assumed, target={"b": "b"})
    assert_bounds(study.bounds(), bound)


def test_an_independent_error_on_a_frame_with_two_covariates():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "w": rng.integers(2, size=300)})
    study = Study(
        frame=frame,
        phase2={"Y": "Logistic(2*x + w, 1)"},
        model=model("independent(Y - b*x - c*w, [x, w])", unknown="b c"),
        target={"b": "b", "c": "c"},
    )
    assert study.bounds().sigma_F == pytest.approx(3 * np.linalg.inv(frame.cov(ddof=0)), rel=1e-8)


@pytest.mark.parametrize(
    ("second", "intercept"),
    [
        ("E[Y - a - b*X] = 0", 3 + np.pi**2 / 3),
        pytest.param("symmetric(Y - a - b*X)", 6, marks=pytest.mark.slow),
        ("symmetric(Y - a - b*X | X)", 6),
        pytest.param("E[Y | X] = a + b*X", 3 + np.pi**2 / 3, marks=pytest.mark.slow),
    ],
)
def test_an_intercept_comes_from_a_second_assumption(second, intercept):
    study = Study(
        phase1={"X": "Normal(1, 1)"},
        phase2={"Y": "Logistic(1 + 2*X, 1)"},
        model=model("independent(Y - b*X, X)", second, unknown="a b"),
        target={"a": "a", "b": "b"},
        design=poisson(0.5),
    )
    assert_bounds(study.bounds(), [intercept, 3], [2 * intercept, 6])


def test_the_front_door_restriction_lowers_the_bound_for_an_average_effect():
    """Gorbach, de Luna, Karvanen and Waernbaum's figure; it is 14.765 with nothing assumed."""
    study = Study(
        phase1={
            "C": "Bernoulli(0.5)",
            "A": "Bernoulli(expit(C))",
            "Z": "Normal(1.5*A, 1)",
            "Y": "Normal(1.5*Z + 1.5*C, 1)",
        },
        model=model("independent(Y, A | Z, C)"),
        target={"ace": "E[E[Y | A == 1, C] - E[Y | A == 0, C]]"},
    )
    assert_bounds(study.bounds(), 11.86396831)


def test_an_independent_error_pools_the_groups_for_a_probability():
    """With b known, P[Y < c] is the mean of F(c − X): one distribution function for both groups."""
    study = Study(
        phase1={"X": "Bernoulli(0.3)", "Y": "Normal(X, 1)"},
        model=model("independent(Y - X, X)"),
        target={"p": "P[Y < 0.5]"},
    )
    high, low = special.ndtr([0.5, -0.5])
    from_error = low + 0.7**2 * (high - low) - (0.7 * high + 0.3 * low) ** 2
    assert_bounds(study.bounds(), from_error + 0.21 * (high - low) ** 2)


BINARY = {
    "V": "Bernoulli(0.4)",
    "A": "Bernoulli(0.3 + 0.4*V)",
    "B": "Bernoulli(0.6 - 0.3*V)",
    "W": "Bernoulli(0.1 + 0.2*V + 0.3*A + 0.3*A*B)",
}


def binary_law(t):
    """The law on (V, A, B, W) with A and B independent given V, from its 13 probabilities."""
    v, a, b, w = np.array(list(itertools.product([0, 1], repeat=4))).T
    chances = [t[0], t[1 + v], t[3 + v], t[5 + 4 * v + 2 * a + b]]
    law = np.prod([np.where(x, p, 1 - p) for x, p in zip((v, a, b, w), chances, strict=True)], 0)
    return law, {"V": v, "A": a, "B": b, "W": w}


@pytest.mark.parametrize("seen", ["V", "A", "B", "AV", "BV", "AB", "W", "AW", "VAB"])
def test_conditional_independence_gives_the_parametric_bound_of_binary_variables(seen):
    """With either side, the conditions or a child in phase 1, by the observed information."""
    cells = itertools.product([0, 1], repeat=3)
    t = np.array(
        [0.4, 0.3, 0.7, 0.6, 0.3, *[0.1 + 0.2 * v + 0.3 * a * (1 + b) for v, a, b in cells]]
    )
    law, x = binary_law(t)
    slopes = np.array([binary_law(t + 1e-20j * e)[0].imag * 1e20 for e in np.eye(13)])
    pi = 0.15 + 0.25 * sum(x[name] for name in seen)
    group = sum(2**k * x[name] for k, name in enumerate(seen))
    unseen = np.array([np.bincount(group, row) / np.bincount(group, law) for row in slopes])[
        :, group
    ]
    information = (slopes * pi / law) @ slopes.T + (unseen * (1 - pi) * law) @ unseen.T
    rate = slopes @ (x["A"] * x["B"] + x["W"] * x["B"])
    study = Study(
        phase1={name: BINARY[name] for name in seen},
        phase2={name: text for name, text in BINARY.items() if name not in seen},
        model=model("independent(A, B | V)"),
        target={"t": "E[A*B + W*B]"},
        design=poisson(f"0.15 + 0.25*({' + '.join(seen)})"),
    )
    full = rate @ np.linalg.solve((slopes / law) @ slopes.T, rate)
    assert_bounds(study.bounds(), full, rate @ np.linalg.solve(information, rate))


def test_an_independent_error_with_a_costly_covariate():
    """The observed score for b, less its regression on those for the laws of ε and X."""
    y = (np.arange(-1600, 1600)[:, None] + 0.5) / 200
    x = np.array([[0.0, 1.0]])
    law = stats.norm.pdf(y - x) * np.array([0.6, 0.4]) / 200
    pi = 0.1 + 0.4 * special.expit(2 * y)
    tents = [
        np.maximum(0, 1 - abs(np.clip(y - x, -5, 5) - k) / 0.1) for k in np.arange(-50, 51) / 10
    ]

    def observed(score):
        score = score - (law * score).sum()
        given_y = (law * score).sum(1, keepdims=True) / law.sum(1, keepdims=True)
        return np.r_[(score * np.sqrt(pi * law)), given_y * np.sqrt((1 - pi) * law)].ravel()

    nuisance = np.column_stack([observed(score) for score in [*tents, x + 0 * y]])
    score = observed(x * (y - x))
    efficient = score - nuisance @ linalg.lstsq(nuisance, score, cond=1e-9)[0]
    bounds = Study(
        phase1={"Y": "Normal(X, 1)"},
        phase2={"X": "Bernoulli(0.4)"},
        model=SLOPE,
        target={"b": "b"},
        design=poisson("0.1 + 0.4*expit(2*Y)"),
    ).bounds()
    assert bounds.sigma_sp[0, 0] == pytest.approx(1 / (efficient @ efficient), rel=1e-4)
    assert bounds.sigma_F[0, 0] == pytest.approx(1 / 0.24, rel=bounds.rel_error)


def test_a_symmetric_outcome_with_a_surrogate():
    """Under normality the bound is that of the regression estimator, Var X + 1/π."""
    tables = {"phase1": {"X": NORMAL}, "phase2": {"Y": "Normal(X, 1)"}, "design": poisson(0.25)}
    assert_bounds(Study(**tables, model=CENTRE, target={"m": "m"}).bounds(), 2, 5)


@pytest.mark.parametrize(
    ("laws", "assumed", "error", "message"),
    [
        ({"Y": "Gamma(5, 1)"}, CENTRE, InputError, "breaks the assumption symmetric"),
        ({"Y": "Normal(2*X, exp(X/10))"}, SLOPE, InputError, "breaks the assumption independent"),
        ({"Y": "Normal(0.01*X, 1)"}, model("independent(Y, X)"), InputError, "breaks"),
        ({"Y": "Poisson(exp(X))"}, model("independent(Y, X > 0)"), InputError, "breaks"),
        ({"Y": "Binomial(4, 0.4)"}, model("symmetric(Y - 2)"), InputError, "breaks"),
        ({"Y": "Uniform(0, 1)"}, CENTRE, NoAnswerError, "not regular"),
        ({"Y": "Beta(2, 2)"}, CENTRE, NoAnswerError, "not regular"),
        ({"U": "Exponential(1)", "Y": "2*X + U"}, SLOPE, NoAnswerError, "not regular"),
        ({"Y": "Binomial(4, 0.5)"}, CENTRE, NoAnswerError, "discrete"),
        ({"Y": NORMAL}, model("independent(Y)"), InputError, "write independent"),
        ({"Y": NORMAL}, model("independent(Y, 2)"), InputError, "same for every unit"),
        ({"Y": NORMAL}, model("symmetric(Y - E[Y])"), InputError, "Use an unknown"),
        ({"Y": NORMAL}, model("independent(Y - g(X), X)", unknown="g"), NoAnswerError, "reach"),
        ({"Y": NORMAL}, model("independent(Y, X | X - b)", unknown="b"), InputError, "unknown"),
    ],
)
def test_refusals_give_the_cause(laws, assumed, error, message):
    with pytest.raises(error, match=message):
        Study(phase1={"X": NORMAL}, phase2=laws, model=assumed, target={"t": "E[Y]"}).bounds()


def test_an_independent_error_beside_another_column_that_drives_the_design():
    """Each row's score for b is ψ(ε)(x − c), with c the mean of x among those sampled."""
    rng = np.random.default_rng(0)
    x, h = rng.normal(size=400), rng.integers(2, size=400)
    pi = 0.2 + 0.5 * h
    study = Study(
        frame=pd.DataFrame({"x": x, "h": h}),
        phase2={"Y": "Logistic(2*x, 1)"},
        model=model("independent(Y - b*x, x)", unknown="b"),
        target={"b": "b"},
        design=poisson("0.2 + 0.5*h"),
    )
    information = np.mean(pi * (x - np.average(x, weights=pi)) ** 2) / 3
    assert_bounds(study.bounds(), 3 / x.var(), 1 / information)
