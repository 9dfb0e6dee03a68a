import pytest

from boundcalc import InputError, NoAnswerError, Study

BASE = {
    "parameters": {"a": 1, "b": 2, "c": 3},
    "phase1": {"X": "Uniform(-1, 1)"},
    "phase2": {"Y": {"mean": "a + b*X + c*X", "variance": 1}},
    "design": {"kind": "poisson", "pi": 0.3},
}
COLLINEAR = {"assume": ["mean(Y)"], "unknown": ["a", "b", "c"]}


def bounds(target, **tables):
    return Study(target={"t": target}, **(BASE | tables)).bounds()


def test_identification_is_judged_for_the_target():
    assert bounds("b + c", model=COLLINEAR).sigma_sp[0, 0] == pytest.approx(10)
    assert bounds("a", model=COLLINEAR).sigma_sp[0, 0] == pytest.approx(10 / 3)
    with pytest.raises(NoAnswerError, match=r"\[target\] t: it is not identified"):
        bounds("b - c", model=COLLINEAR)


def test_a_false_assumption_is_refused_with_the_size_of_its_breach():
    # The best line through X² misses by √(4/45).
    with pytest.raises(InputError, match=r"breaks the assumption .* differ by 0\.298"):
        bounds(
            "v",
            phase2={"Y": {"mean": "X^2", "variance": 1}},
            model={"assume": ["E[Y | X] = u + v*X"], "unknown": ["u", "v"]},
        )


@pytest.mark.parametrize("target", ["Var[Y]", "Quantile[Y, 0.5]", "P[Y > 0]", "E[exp(Y)]"])
def test_two_moments_never_become_a_normal_law(target):
    with pytest.raises(InputError, match="family"):
        bounds(target)


@pytest.mark.parametrize(
    ("target", "error", "words"),
    [
        ("E[Y | X == 0]", InputError, "probability above 0"),
        ("E[Y | X > 2]", InputError, "probability above 0"),
        ("Y", InputError, "differs from unit to unit"),
        ("b", InputError, "known constant"),
        ("Quantile[X > 0, 0.3]", NoAnswerError, "discrete"),
        ("P[E[Y | X] > 1]", NoAnswerError, "not a smooth function"),
    ],
)
def test_targets_without_a_bound(target, error, words):
    with pytest.raises(error, match=words):
        bounds(target)


def test_a_parameter_that_moves_the_support_is_not_regular():
    with pytest.raises(NoAnswerError, match="not regular"):
        bounds("b", phase2={"Y": "Uniform(0, b)"}, model={"assume": ["law(Y)"], "unknown": ["b"]})
