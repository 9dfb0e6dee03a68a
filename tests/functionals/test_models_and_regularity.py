"""A kink in an assumption takes a bound away, and a form for a regression can give one."""

from math import e, pi, sqrt
from statistics import NormalDist

import pytest

from boundcalc import NoAnswerError, Study

NORMAL = "Normal(0, 1)"
BANDS = {"X": "Bernoulli(0.5)", "Y": "Uniform(0, 1 + X)"}
BENT_ERROR = {"Z": NORMAL, "W": NORMAL, "Y": "Z + where(W > 0, 2*W, W)"}
CUBE = {"Z": NORMAL, "Y": "Z^3"}
HUBER = "E[max(min(Y - b, 1), -1)] = 0"
LINE = {"assume": ["E[Y | A] = a + b*A"], "unknown": ["a", "b"]}


def bound_of_b(laws, assumption, **parameters):
    model = {"assume": [assumption], "unknown": ["b"]}
    study = Study(phase1=laws, parameters=parameters, model=model, target={"t": "b"})
    return study.bounds().sigma_F[0, 0]


@pytest.mark.parametrize(
    ("laws", "assumption", "parameters", "cause"),
    [
        (BANDS, "P[Y <= b] = 0.75", {}, "density jumps"),
        (BANDS, "Quantile[Y, 0.75] = b", {}, "jumps from 0.75 to 0.25"),
        (BENT_ERROR, "P[Y <= b*Z | Z] = 0.5", {}, "density jumps"),
        (CUBE, "P[Y <= b] = 0.5", {"b": 0}, "density is infinite"),
        ({"X": NORMAL, "Y": NORMAL}, "max(E[X], E[Y]) = b", {}, "tie"),
        ({"Y": "Binomial(2, 0.5)"}, HUBER, {"b": 1}, "tie"),
        ({"Y": "Normal(abs(b), 1)"}, "law(Y)", {"b": 0}, "tie"),
        ({"Y": "Normal(max(b, 0), 1)"}, "mean(Y)", {"b": 0}, "tie"),
    ],
)
def test_an_assumption_with_a_kink_at_the_population_is_refused(
    laws, assumption, parameters, cause
):
    with pytest.raises(NoAnswerError, match=rf"\[model\] assume: .* not smooth.*{cause}"):
        bound_of_b(laws, assumption, **parameters)


@pytest.mark.parametrize(
    ("laws", "assumption", "parameters", "bound"),
    [
        (BANDS, "P[Y <= b] = 0.5", {}, 0.25 / 0.75**2),
        ({"Y": "Laplace(0, 1)"}, HUBER, {}, (2 - 4 / e) / (1 - 1 / e) ** 2),
        ({"Y": "Normal(abs(b), 1)"}, "law(Y)", {"b": 1}, 1),
        ({"Z": NORMAL, "Y": "Uniform(Z - 1, Z + 1)"}, "P[Y <= b*Z | Z] = 0.5", {}, 1),
    ],
)
def test_away_from_the_kink_it_has_its_bound(laws, assumption, parameters, bound):
    assert bound_of_b(laws, assumption, **parameters) == pytest.approx(bound, rel=1e-8)


def test_an_estimated_threshold_at_an_infinite_density_is_refused():
    with pytest.raises(NoAnswerError, match="density is infinite"):
        Study(phase1=CUBE, target={"t": "P[Y < E[Y]]"}).bounds()


@pytest.mark.parametrize(
    ("dose", "target", "value", "bound"),
    [
        ("Uniform(0, 1)", "E[diff(E[Y | A], A)]", 1, 12),
        (NORMAL, "at(E[Y | A], A = 2)", 2, 1 + 2**2),
        ("Exponential(1)", "E[at(E[Y | A], A = A - 1)]", 0, 1 + 1 + 1),
    ],
)
def test_a_straight_line_has_the_bounds_of_least_squares(dose, target, value, bound):
    study = Study(phase1={"A": dose, "Y": "Normal(A, 1)"}, model=LINE, target={"t": target})
    result = study.bounds()
    assert (result.values[0], result.sigma_F[0, 0]) == pytest.approx((value, bound), abs=1e-8)


def test_a_partially_linear_model_gives_the_mean_at_one_dose():
    laws = {"X": NORMAL, "A": "Normal(X, 1)", "Y": "Normal(A + X^2, 1)"}
    model = {"assume": ["E[Y | A, X] = b*A + g(X)"], "unknown": ["b", "g"]}
    study = Study(phase1=laws, model=model, target={"t": "E[at(E[Y | A, X], A = 2)]"})
    result = study.bounds()
    # Var(X²) + Var(error) + (2 − E[A])² × the slope's bound of 1.
    assert (result.values[0], result.sigma_F[0, 0]) == pytest.approx((3, 2 + 1 + 4))


@pytest.mark.parametrize(
    ("outcome", "target", "value", "bound"),
    [
        ("Normal(b*A, 1)", "at(E[Y | A], A = 2)", 2, 4),
        ("Normal(b, 1)", "at(Density[Y], Y = 0)", 1 / sqrt(2 * pi * e), 1 / (2 * pi * e)),
    ],
)
def test_a_parametric_law_gives_a_mean_or_a_density_at_a_point(outcome, target, value, bound):
    result = Study(
        parameters={"b": 1},
        phase1={"A": NORMAL, "Y": outcome},
        model={"assume": ["law(Y)"], "unknown": ["b"]},
        target={"t": target},
    ).bounds()
    assert (result.values[0], result.sigma_F[0, 0]) == pytest.approx((value, bound))


def test_an_atom_where_the_threshold_does_not_move_is_no_kink():
    """Powell's censored median regression: the line b X meets the atom at 0 only at X = 0."""
    laws = {"X": NORMAL, "Z": "Normal(X, 1)", "Y": "max(Z, 0)"}
    bound = bound_of_b(laws, "E[(X > 0)*((Y <= b*X) - 0.5)] = 0", b=1)
    assert bound == pytest.approx((1 / 8) * (2 * pi) ** 2, rel=1e-8)


def test_two_steps_whose_kinks_cancel_keep_their_bound():
    """Powell's estimator has the variance (π/2) M⁻¹, for M = E[(1, X)(1, X)ᵀ 1(a + b X > 0)]."""
    laws = {"X": NORMAL, "Z": "Normal(1 + X, 1)", "Y": "max(Z, 0)"}
    sign = "(a + b*X > 0)*((Y <= a + b*X) - 0.5)"
    model = {"assume": [f"E[{sign}] = 0", f"E[X*{sign}] = 0"], "unknown": ["a", "b"]}
    study = Study(parameters={"a": 1, "b": 1}, phase1=laws, model=model, target={"t": "b"})
    share, density = NormalDist().cdf(1), NormalDist().pdf(1)
    bound = pi / 2 / (share - density - density**2 / share)
    assert study.bounds().sigma_F[0, 0] == pytest.approx(bound, rel=1e-8)


def test_a_function_that_the_model_leaves_open_has_no_bound_at_a_point():
    model = {"assume": ["E[Y | A] = g(A)"], "unknown": ["g"]}
    laws = {"A": NORMAL, "Y": "Normal(A, 1)"}
    with pytest.raises(NoAnswerError, match="at one point"):
        Study(phase1=laws, model=model, target={"t": "at(E[Y | A], A = 2)"}).bounds()
