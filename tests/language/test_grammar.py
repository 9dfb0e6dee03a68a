from math import e, exp, log, pi, sqrt

import pytest
import sympy

from boundcalc import InputError, Study


def study(text, **tables):
    usual = {
        "parameters": {"a": 3, "E": 2, "lambda": 5, "rho": [0.2, 0.3], "µ": 7},
        "phase1": {"X": "Uniform(0, 2)"},
        "phase2": {"Y": "Normal(0, 1)"},
        "target": {"t": f"E[Y] + ({text})"},
        "design": {"kind": "poisson", "pi": "0.5"},
    }
    return Study(**usual | tables)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a^2", -9),
        ("2^a^2", 512),
        ("2**-1 * 4", 2),
        ("a - 2 - 1", 0),
        ("12/a/2", 2),
        ("0.1*3 == 0.3", 1),
        ("1 < a < 2", 0),
        ("not a > 2 or 1 and 0", 0),
        ("−a × 2² ÷ 4", -3),
        ("√a⁻¹", 1 / sqrt(3)),
        ("E*lambda + rho[2] + μ", 17.3),
        ("E[E*X]", 2),
        ("where(a > 5, log(-a), max(1, a, 2))", 3),
        ("logit(expit(a)) + cos(PI) + log(exp(1))", 3),
        ("1_000.5e-1", 100.05),
        ("E[(X/2)^200]", 1 / 201),
        ("E[exp(X)] + E[log(X)] + PI", (e**2 - 1) / 2 + log(2) - 1 + pi),
        ("E[1 - (1 - X)^3] + exp(-a)", 1 + exp(-3)),
    ],
)
def test_an_expression_has_its_usual_value(text, value):
    assert study(text).bounds().values[0] == pytest.approx(value, abs=1e-11)


@pytest.mark.parametrize(
    ("text", "cause", "marked"),
    [
        ("2 + lamda", "Did you mean 'lambda'", "lamda"),
        ("a $ 2", "has no meaning", "$"),
        ("exq(a)", "Did you mean 'exp'", "exq(a)"),
        ("exp()", "takes 1 argument", "exp()"),
        ("E(Y)", "square brackets", "E(Y)"),
        ("rho[0]", "indexed from 1", "0"),
        ("P[X = 1]", "write ==", "="),
        ("1 + 1/0", "divides by 0", "1/0"),
    ],
)
def test_an_error_points_into_the_expression(text, cause, marked):
    with pytest.raises(InputError, match=cause) as refusal:
        study(text)
    first, shown, marks = str(refusal.value).splitlines()
    assert first.startswith("[target] t:")
    assert shown[marks.index("^") : len(marks)] == marked


def test_a_law_may_take_all_its_defaults():
    found = study("P[X > 1]", phase1={"X": "Cauchy()"}).bounds()
    assert found.values[0] == pytest.approx(0.25, abs=1e-11)


def test_comparisons_nest_as_deep_as_anything_else():
    text, value = "a", 3
    for sign, test in [("< 1", lambda v: v < 1), ("== 0", lambda v: v == 0)] * 20:
        text, value = f"({text} {sign})", int(test(value))
    assert study(text).bounds().values[0] == pytest.approx(value, abs=1e-11)


@pytest.mark.parametrize("at_zero", [(), (0,), (1,)])
def test_heaviside_keeps_its_value_at_zero(at_zero):
    x = sympy.Symbol("X")
    step = sympy.Heaviside(x - 1, *at_zero)
    found = study("E[H]", phase1={"X": "Binomial(2, 0.5)", "H": step}).bounds()
    mean = sum(step.subs(x, k) * p for k, p in enumerate([0.25, 0.5, 0.25]))
    assert found.values[0] == pytest.approx(float(mean))
    found = study("E[H]", phase1={"X": "Uniform(0, 4)", "H": step}).bounds()
    assert found.values[0] == pytest.approx(0.75)


@pytest.mark.parametrize("value", [sympy.Matrix([1]), sympy.exp])
def test_what_is_not_one_sympy_expression_is_refused(value):
    with pytest.raises(InputError, match="expected one SymPy expression"):
        study("1", phase1={"X": value})


@pytest.mark.parametrize(
    "tables",
    [
        {"phase2": {"Y": {"mean": "E[X | X == 1]", "variance": 1}}},
        {"parameters": {"a": "E[X | X > 5]"}},
        {"design": {"kind": "poisson", "pi": "0.1 + E[X | X > 5]"}},
    ],
)
def test_a_mean_given_an_impossible_event_is_refused_wherever_it_stands(tables):
    with pytest.raises(InputError, match="must have a probability above 0"):
        study("a", **tables).bounds()


def test_a_design_may_hold_a_mean_given_an_event():
    design = {"kind": "poisson", "pi": "E[X | X > Quantile[X, 0.5]]/10"}
    assert study("0", design=design).bounds().fraction == pytest.approx(0.15)


def test_an_unknown_function_needs_arguments():
    with pytest.raises(InputError, match="a function needs arguments"):
        study("0", model={"assume": "E[Y | X] = g()", "unknown": "g"})


@pytest.mark.parametrize("index", ["0", "3", "0000000010"])
def test_an_entry_past_the_list_cannot_be_set(index):
    with pytest.raises(InputError, match="there is no entry"):
        study("0").set({f"rho[{index}]": 1})


def test_a_long_seed_keeps_every_digit():
    seed = 2**60 + 1
    assert study("0", size=100).run(reps=2, seed=seed).simulation.seed == seed
