"""A target with no pathwise derivative is refused with the point; its neighbours are answered."""

from math import exp, pi

import pandas as pd
import pytest

from boundcalc import NoAnswerError, Study

NORMAL = {"Y": "Normal(0, 1)"}
EQUAL = {"H": "Categorical([0.9, 0.1])", "Y": "Bernoulli(0.3)"}
BANDS = {"K": "Categorical([0.2, 0.3, 0.5])", "Y": "Uniform(low[K], high[K])"}
EDGES = {"low": [0, 20, 30], "high": [20, 30, 130]}
ZEROS = {"B": "Bernoulli(0.5)", "Y": "Exponential(1)"}
HALF_AFFECTED = {"X": "Normal(0, 1)", "A": "Bernoulli(0.5)", "Y": "Normal(A*max(X, 0), 1)"}
ALL_AFFECTED = HALF_AFFECTED | {"Y": "Normal(A*X, 1)"}
UNIFORM_DOSE = {"A": "Uniform(0, 1)", "Y": "Normal(A^2, 1)"}
NORMAL_DOSE = UNIFORM_DOSE | {"A": "Normal(0, 1)"}
ARMS = {"m1": "at(E[Y | A, X], A = 1)", "m0": "at(E[Y | A, X], A = 0)"}


def bounds(laws, target, **tables):
    notation = ARMS if "m1" in target else None
    study = Study(parameters=EDGES, phase1=laws, notation=notation, target={"t": target}, **tables)
    return study.bounds()


@pytest.mark.parametrize(
    ("laws", "target", "cause"),
    [
        (
            EQUAL,
            "max(E[Y | H == 1], E[Y | H == 2])",
            r"max is taken at a tie.*H == 2\] are both 0.3",
        ),
        (EQUAL, "sqrt((E[Y | H == 1] - E[Y | H == 2])^2)", "a root is taken at a tie"),
        (EQUAL, "E[abs(E[Y | H] - E[Y])]", "abs is taken at a tie.*all units"),
        (NORMAL, "abs(E[Y^3])", r"E\[Y\^3\] is 0\."),
        (NORMAL, "where(E[Y] > 0, E[Y], 0)", "tie"),
        (NORMAL, "min(Quantile[Y, 0.5], 0)", "tie"),
        (NORMAL, "max(E[expit(Y)], 0.5)", "tie"),
        ({"Y": {"mean": "1", "variance": "1"}}, "min(E[Y], 1)", "tie"),
        ({"Y": "Poisson(2)"}, "E[abs(Y - E[Y])]", "as at Y = 2"),
        (HALF_AFFECTED, "E[max(m1, m0)]", r"for about \d\d% of units"),
        (HALF_AFFECTED, "E[where(m1 > m0, m1, m0)]", "tie|smooth"),
        (BANDS, "Quantile[Y, 0.5]", "is 30, where the density jumps from 0.03 to 0.005"),
        (BANDS, "Quantile[Y + 10*(K == 3), 0.5]", "density vanishes"),
        (BANDS, "P[Y <= 0.6*Quantile[Y, 0.6]]", "density jumps"),
        (ZEROS, "Quantile[B*Y, 0.3]", "is 0, where the law has an atom"),
        (ZEROS, "Quantile[B*Y, 0.5]", "is 0, where the law has an atom"),
        (ZEROS | {"Y": "Gamma(3, 1)"}, "Quantile[(2*B - 1)*Y, 0.5]", "density vanishes"),
        (NORMAL, "Quantile[Y^3, 0.5]", "density is infinite"),
        (NORMAL, "Var[E[Y | 1*(Y > E[Y])]]", "used as a level"),
        (NORMAL, "at(Density[Y], Y = 0)", "one point"),
        (NORMAL_DOSE, "at(E[Y | A], A = 1)", "one point"),
        (NORMAL_DOSE, "E[at(E[Y | A], A = min(A, 1))]", "one point"),
        (NORMAL_DOSE, "E[at(E[Y | A], A = 2*A)]", "infinite"),
        (NORMAL_DOSE, "E[diff(E[Y | A], A) | A > 1]", "jumps at A = 1"),
        (NORMAL_DOSE | {"Y": "Normal(A > 1, 1)"}, "E[diff(E[Y | A], A)]", "jumps at A = 1"),
        (UNIFORM_DOSE, "E[at(E[Y | A], A = A + 0.1)]", "out of its support"),
        (UNIFORM_DOSE, "E[A*diff(E[Y | A], A)]", "jumps at A = 1"),
        (UNIFORM_DOSE | {"A": "Gamma(1.5, 1)"}, "E[diff(E[Y | A], A)]", "infinite"),
    ],
)
def test_a_target_with_no_derivative_is_refused(laws, target, cause):
    with pytest.raises(NoAnswerError, match=cause):
        bounds(laws, target)


def test_a_tie_is_found_in_a_parameter_a_frame_and_one_member_of_a_family():
    model = {"assume": ["E[Y | X] = a + b*X"], "unknown": ["a", "b"]}
    with pytest.raises(NoAnswerError, match="b is 0"):
        bounds({"X": "Normal(0, 1)", "Y": "Normal(1, 1)"}, "abs(b)", model=model)
    frame = pd.DataFrame({"x": [1, 2, 3, 4, 5, 9], "r": list("aaabbb")})
    with pytest.raises(NoAnswerError, match=r"t\[b\].*tie"):
        Study(frame=frame, target={"t": {"of": "max(E[x], 6)", "by": "r"}}).bounds()
    with pytest.raises(NoAnswerError, match="as at x = 4"):
        Study(frame=frame, target={"t": "E[abs(x - E[x])]"}).bounds()


@pytest.mark.parametrize(
    ("laws", "target", "bound"),
    [
        (EQUAL | {"Y": "Bernoulli(0.2 + 0.1*H)"}, "max(E[Y | H == 1], E[Y | H == 2])", 2.4),
        (NORMAL, "max(E[Y], -1e-6)", 1),
        ({"Y": "Normal(1000000.01, 1)"}, "max(E[Y], 1000000)", 1),
        ({"Y": "Normal(1e6, 1)"}, "sqrt(Var[Y])", 0.5),
        (NORMAL, "E[abs(Y - E[Y])]", 1 - 2 / pi),
        (NORMAL, "P[(Y > E[Y]) == 1]", 1 / 4 - 1 / (2 * pi)),
        (NORMAL | {"D": "Bernoulli(0.5)"}, "E[abs(D*(Y - E[Y]))]", 1 / 2 - 1 / (2 * pi)),
        (ALL_AFFECTED, "E[max(m1, m0)]", 2.5 - 1 / (2 * pi)),
        (ALL_AFFECTED, "E[where(m1 > m0, m1, m0)]", 2.5 - 1 / (2 * pi)),
        (BANDS, "Quantile[Y, 0.4999]", 0.4999 * 0.5001 / 0.03**2),
        (ZEROS, "Quantile[B*Y, 0.7]", 0.21 / 0.3**2),
        ({"Y": "Laplace(0, 1)"}, "Quantile[Y, 0.5]", 1),
        (UNIFORM_DOSE, "E[A*(1 - A)*diff(E[Y | A], A)]", 1 / 3 + 4 / 105 - 1 / 36),
        (NORMAL_DOSE | {"Y": "Normal(0, 1)"}, "E[at(E[Y | A], A = A + 1)]", exp(1)),
    ],
)
def test_a_target_away_from_the_tie_has_its_bound(laws, target, bound):
    result = bounds(laws, target)
    assert result.sigma_F[0, 0] == pytest.approx(bound, rel=1e-6)
    assert not any("gradient" in note for note in result.notes)


@pytest.mark.parametrize(
    ("laws", "target", "flat"),
    [
        (EQUAL, "Corr[Y, H]^2", True),
        (EQUAL, "Var[E[Y | H]]", True),
        (NORMAL, "max(E[Y], 0)^2", True),
        ({"Y": "Normal(1e-9, 1e-9)"}, "E[Y]^2", False),
        ({"Y": "Bernoulli(0)"}, "E[Y]", False),
    ],
)
def test_a_gradient_of_zero_is_noted(laws, target, flat):
    assert any("gradient of t is 0" in note for note in bounds(laws, target).notes) == flat


@pytest.mark.parametrize("target", ["E[Y] + P[Y > Y]", "E[Y + abs(Y - Y)]"])
def test_a_variable_compared_with_itself_is_noted(target):
    assert sum("itself" in note for note in bounds(NORMAL, target).notes) == 1
