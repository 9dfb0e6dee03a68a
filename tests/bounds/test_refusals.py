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


def test_a_root_does_not_hide_a_negative_probability():
    """It is below 0 for 9% of the units, all of them within 1e-104 of 0."""
    with pytest.raises(InputError, match="Y"):
        bounds("E[Y]", phase1={"X": "Beta(0.01, 1)"}, phase2={"Y": "Bernoulli(X^0.01 - 0.09)"})


def test_rounding_noise_is_not_taken_for_a_pole():
    """With an equal π the gradient is the full data's, so their difference is rounding alone."""
    phase1 = {"U": "Uniform(0, 2)", "X": "Beta(2, 3)", "V": "Uniform(X, X + 2)"}
    found = bounds(
        "b",
        phase1=phase1 | {"D": "Bernoulli(expit(-0.55*(X + V)/2 - 0.82))"},
        phase2={"Y": {"mean": "2*D", "variance": "(1 + abs(V - X))*exp(U/4)"}},
        model={"assume": ["E[Y | D, X, V, U] = b*D + g(X, V, U)"], "unknown": ["b", "g"]},
    )
    assert found.sigma_sp == pytest.approx(found.sigma_F / 0.3, rel=1e-9)


@pytest.mark.parametrize("left", [0, 2])
def test_many_lopsided_poles_are_not_taken_for_noise(left):
    variance = f"1 + 1e-6*({left} + (sin(60*X) > 0))/abs(sin(60*X))"
    with pytest.raises(NoAnswerError, match="is infinite"):
        bounds(
            "E[Y]",
            phase1={"X": "Uniform(1.01, 1.99)"},
            phase2={"Y": {"mean": "0", "variance": variance}},
        )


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


ASKING = {
    "cost": lambda study, f: study.replace(optimize={"cost": f, "budget_per_unit": 0.1}).optimize(),
    "n": lambda study, f: study.replace(optimize={"n": f}, size=100).optimize(),
    "se": lambda study, f: study.replace(plan={"se": f}).plan(),
    "basis": lambda study, f: study.bounds(basis=[f"X*({f})"]),
    "covariates": lambda study, f: study.replace(estimate={"covariates": f}).simulate(reps=2),
}


@pytest.mark.parametrize("key", ASKING)
def test_a_mean_given_an_impossible_event_is_refused_under_any_key(key):
    study = Study(target={"t": "E[X*Y]"}, **BASE)
    with pytest.raises(InputError, match=f"{key}: the event after"):
        ASKING[key](study, "1 + E[X | X > 2]")


def test_no_formula_is_derived_for_a_cost_given_an_impossible_event():
    study = Study(target={"t": "E[Y]"}, optimize={"cost": "1 + E[X | X > 2]"}, **BASE)
    with pytest.raises(InputError, match="cost: the event after"):
        study.derive()


def test_a_cost_may_hold_a_mean_given_a_possible_event():
    best = ASKING["cost"](Study(target={"t": "E[Y]"}, **BASE), "1 + E[X | X > 0]")
    assert best.fraction == pytest.approx(0.1 / 1.5, rel=1e-9)


@pytest.mark.parametrize(
    ("function", "words"), [("log(X)", "basis: it must be defined"), ("Y/X", "has no variance")]
)
def test_a_bad_basis_is_not_blamed_on_the_design(function, words):
    with pytest.raises((InputError, NoAnswerError), match=words):
        Study(target={"t": "E[Y]"}, **BASE).bounds(basis=[function])


@pytest.mark.parametrize(
    ("delta", "points", "words"),
    [
        (1, [0.1, 0.2], "by name"),
        ("yes", {"X": 0, "Y": 0}, "delta"),
        (float("nan"), {"X": 0, "Y": 0}, "delta"),
        ([1, 0, 1], {"X": [0, 0.5], "Y": 0}, "broadcast"),
    ],
)
def test_points_that_cannot_be_read_are_refused(delta, points, words):
    with pytest.raises(InputError, match=words):
        bounds("E[Y]").eif_observed(delta, points)
