"""Closed forms, against formulas worked by hand and integrals taken by SciPy."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from click.testing import CliRunner
from scipy import stats

from boundcalc import InputError, Study
from boundcalc._cli.main import main
from boundcalc._symbolic.integration import primitives

UNIFORM = {"X": "Uniform(-1, 1)"}
GAIN = {
    "phase1": {
        "X1": "Uniform(-1, 1)",
        "X2": "Uniform(-1, 1)",
        "f": "(X1 + 0.75*(X2^2 - 1/3))/sqrt(1/3 + 0.75^2*4/45)",
    },
    "phase2": {"Y": {"mean": "sqrt(R2)*f", "variance": "1 - R2"}},
}


def study(pi="0.25", mean="X", variance="1", **tables):
    defaults = {
        "phase1": UNIFORM,
        "phase2": {"Y": {"mean": mean, "variance": variance}},
        "target": {"mu": "E[Y]"},
        "design": {"kind": "poisson", "pi": pi},
    }
    return Study(**(defaults | tables))


def same(formula, wanted):
    return sp.simplify(formula - wanted) == 0


@pytest.mark.parametrize(
    "values", [{"R2": 0.75, "rho": 0.25}, {"R2": None, "rho": "?"}, {"R2": "3/4", "rho": "1/4"}]
)
def test_the_gain_formula_is_written_as_in_the_paper(values):
    exact = study("rho", parameters=values, **GAIN).exact(keep=["R2", "rho"])
    r2, rho = sp.symbols("R2 rho")
    assert exact.sigma_sp[0, 0] == r2 + (1 - r2) / rho
    assert exact.sigma_F[0, 0] == 1
    assert same(exact.godambe_joshi[0, 0], (1 - r2) * (1 - rho) / rho)
    assert "Σ_sp = R2 + (1 - R2)/rho" in str(exact)
    assert (exact.bounds is None) == (values["R2"] is None)


def test_strata_with_an_exponential_variance():
    shares, rates = [0.1, 0.15, 0.2, 0.25, 0.3], [0.2, 0.2, 0.25, 0.28, 0.3]
    exact = study(
        "rho[H]",
        "U + X",
        "exp(0.35*U + 0.15*X)",
        parameters={"rho": rates},
        phase1={"H": f"Categorical({shares})", "U": "Normal(0, 1)", **UNIFORM},
    ).exact()
    a, b = sp.Rational(35, 100), sp.Rational(15, 100)
    weight = sum(
        sp.Rational(str(q)) / sp.Rational(str(r)) for q, r in zip(shares, rates, strict=True)
    )
    assert same(
        exact.sigma_sp[0, 0], sp.Rational(4, 3) + weight * sp.exp(a**2 / 2) * sp.sinh(b) / b
    )


LAWS = {
    "Normal(a, b)": lambda a, b: stats.norm(a, b),
    "LogNormal(a/4, b)": lambda a, b: stats.lognorm(b, scale=math.exp(a / 4)),
    "Uniform(0, a)": lambda a, b: stats.uniform(0, a),
    "Gamma(a, b)": lambda a, b: stats.gamma(a, scale=b),
    "Weibull(a, b)": lambda a, b: stats.weibull_min(a, scale=b),
    "Pareto(b, a + 4)": lambda a, b: stats.pareto(a + 4, scale=b),
    "Laplace(a, b)": lambda a, b: stats.laplace(a, b),
    "Poisson(a)": lambda a, b: stats.poisson(a),
    "Binomial(5, b)": lambda a, b: stats.binom(5, b),
    "NegativeBinomial(a, 3)": lambda a, b: stats.nbinom(3, 3 / (3 + a)),
    "Beta(a, b)": lambda a, b: stats.beta(a, b),
    "StudentT(a + 4)": lambda a, b: stats.t(a + 4),
    "Logistic(a, b)": lambda a, b: stats.logistic(a, b),
}


@pytest.mark.parametrize("law", LAWS)
def test_a_formula_holds_at_values_other_than_the_study_s(law):
    stepped = not law.startswith(("Beta", "StudentT", "Logistic"))
    pi = "where(X > 1.2, 0.5, 0.1)" if stepped else "0.1"
    tables = {"parameters": {"a": 2, "b": 0.6}, "phase1": {"X": law}}
    formula = study(pi, "2*X", "1 + X^2", **tables).exact(keep="a,b").sigma_sp[0, 0]
    own = LAWS[law](2.3, 0.7)
    cut = 2 if hasattr(own, "pmf") else 1.2
    above = own.expect(lambda x: 1 + x**2, lb=cut) if stepped else 0
    wanted = 4 * own.var() + 10 * (1 + own.moment(2)) - 8 * above
    assert float(formula.subs({"a": 2.3, "b": 0.7})) == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize(
    ("tables", "wanted"),
    [
        ({"pi": "0.3 + 0.1*X"}, "1/3 + 5*log(2)"),
        ({"pi": "0.3 + 0.1*X", "variance": "exp(X)"}, "1/3 + 5*exp(-3)*(Ei(4) - Ei(2))"),
        ({"pi": "expit(X)", "phase1": {"X": "Normal(0, 1)"}}, "2 + exp(1/2)"),
        ({"mean": "max(X, 0)", "phase1": {"X": "Normal(0, 1)"}}, "9/2 - 1/(2*pi)"),
        ({"mean": "log(X)", "phase1": {"X": "Exponential(3)"}}, "pi**2/6 + 4"),
        ({"mean": "sin(PI*X)"}, "9/2"),
        ({"variance": "1 + (X^2 > 1/4)"}, "1/3 + 6"),
        ({"variance": "1 + (X + W > 1)", "phase1": {"W": "Uniform(0, 1)", **UNIFORM}}, "1/3 + 5"),
        ({"phase2": {"Y": "Exponential(2)"}, "target": {"q": "Quantile[Y, 0.5]"}}, "1"),
        ({"phase1": {"X": "Normal(Y, 1)"}, "phase2": {"Y": "Normal(0, 1)"}}, "5/2"),
        ({"phase1": {"S": "Y > 0"}, "phase2": {"Y": "Normal(0, 1)"}}, "4 - 6/pi"),
    ],
)
def test_bounds_worked_by_hand(tables, wanted):
    assert same(study(**tables).exact().sigma_sp[0, 0], sp.sympify(wanted))


def test_a_threshold_that_is_kept_comes_with_its_conditions():
    exact = study(variance="1 + 3*(abs(X) > c)", parameters={"c": 0.3}).exact(keep="c")
    c = sp.Symbol("c")
    assert same(exact.sigma_sp[0, 0], sp.Rational(1, 3) + 4 * (1 + 3 * (1 - c)))
    assert sp.And(*exact.conditions).as_set() == sp.Interval.open(0, 1)


def test_a_formula_that_is_singular_at_the_study_s_value_is_still_found():
    exact = study(variance="exp(g*X)", parameters={"g": 0}).exact(keep="g")
    g = sp.Symbol("g")
    assert same(exact.sigma_fp[0, 0], 3 * sp.sinh(g) / g)


def test_a_regression_and_a_best_linear_fit():
    model = {"assume": ["mean(Y)"], "unknown": ["a", "b"]}
    tables = {"parameters": {"a": 0, "b": 1, "s": 2}, "model": model, "target": {"b": "b"}}
    exact = study(mean="a + b*X", variance="s^2", **tables).exact(keep="s")
    assert exact.sigma_sp[0, 0] == 12 * sp.Symbol("s") ** 2
    assert exact.godambe_joshi is None
    model = {"assume": ["E[Y - a - b*X] = 0", "E[X*(Y - a - b*X)] = 0"], "unknown": ["a", "b"]}
    exact = study(mean="X^2", model=model, target={"a": "a"}).exact()
    assert exact.sigma_sp[0, 0] == sp.Rational(4, 45) + 4


def test_a_frame_is_summed_exactly():
    frame = pd.DataFrame({"kind": list("aab"), "x": [1, 2, 6]})
    exact = study(
        "r[kind]", "x", "x", phase1=None, frame=frame, parameters={"r": {"a": 0.5, "b": 0.2}}
    ).exact(keep="r")
    a, b = sp.Symbol("r[a]"), sp.Symbol("r[b]")
    assert same(exact.sigma_sp[0, 0], sp.Rational(14, 3) + 1 / a + 2 / b)


def test_the_users_own_symbols_come_back():
    x, s = sp.Symbol("X"), sp.Symbol("s", positive=True)
    exact = study(mean=x, variance=s**2, parameters={s: None}).exact()
    assert exact.sigma_fp[0, 0] == 3 * s**2
    assert pickle.loads(pickle.dumps(exact)).sigma_fp == exact.sigma_fp


def test_json_is_read_back_whatever_the_names():
    values = {"lambda": 2, "E": 3, "N": 8}
    exact = study("1/N", "lambda*X", "E*exp(1)", parameters=values).exact(keep=list(values))
    formula = sp.sympify(exact.to_dict()["exact"]["sigma_sp"][0][0])
    at = {sp.Symbol(name): value for name, value in values.items()}
    assert float(formula.subs(at)) == pytest.approx(4 / 3 + 24 * math.e)


@pytest.mark.parametrize("terms", [2, 5])
def test_without_a_closed_form_the_numbers_and_the_expectation_are_given(terms):
    line = " + ".join(f"b[{k + 1}]*X^{k}" for k in range(terms))
    exact = study(
        phase2={"Y": f"Bernoulli(expit({line}))"},
        parameters={"b": [0.5] * terms},
        model={"assume": ["mean(Y)"], "unknown": ["b"]},
        target={"slope": "b[2]"},
    ).exact()
    found = exact.to_dict()
    assert found["exact"]["sigma_sp"] == [[None]]
    assert "E[X^2*expit(" in found["exact"]["unevaluated"]["sigma_sp"][-1]
    assert np.isfinite(found["sigma_sp"]).all()


def test_a_wrong_closed_form_is_never_shown(monkeypatch):
    right = primitives.Primitives._exponential
    monkeypatch.setattr(
        primitives.Primitives, "_exponential", lambda *args: right(*args) + sp.Rational(1, 10**6)
    )
    exact = study(variance="exp(X)").exact()
    assert exact.sigma_sp is None
    assert any("does not agree with quadrature" in note for note in exact.notes)


def test_a_huge_power_is_not_worked_out():
    exact = study(variance="1.000001^k", parameters={"k": 1e6}).exact()
    assert exact.sigma_sp is None
    assert exact.bounds.sigma_fp[0, 0] == pytest.approx(3 * 1.000001**1e6)


def test_only_a_parameter_can_be_kept():
    with pytest.raises(InputError, match=r"keep: 'rh' is not in .* 'rho'"):
        study("rho", parameters={"rho": 0.2}).exact(keep="rh")


def test_the_command_keeps_parameters(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        '[parameters]\nr = 0.2\n[phase2]\nY = "Normal(0, 2)"\n[target]\nmu = "E[Y]"\n'
        '[design]\nkind = "srswor"\nfraction = "r"\n'
    )
    done = CliRunner().invoke(main, ["bounds", str(path), "--exact", "--keep", "r", "--json"])
    assert json.loads(done.stdout)["exact"]["sigma_sp"] == [["4/r"]]
    done = CliRunner().invoke(main, ["bounds", str(path), "--exact", "--basis", "spline:4"])
    assert done.exit_code == 2


def test_draws_with_replacement_give_real_logarithms(monkeypatch):
    monkeypatch.setattr(primitives, "_LAST_RESORT", 0)
    design = {"kind": "pps", "measure": "2 + X", "draw_rate": "r"}
    found = study(parameters={"r": 0.3}, design=design).exact(keep="r").sigma_sp[0]
    wanted = 1 / 3 + stats.uniform(1, 2).expect(lambda size: -1 / np.expm1(-0.35 * size))
    assert sp.lambdify("r", found, "math")(0.7) == pytest.approx(wanted)


def test_the_integrator_leaves_no_logarithm_of_a_negative_number(monkeypatch):
    monkeypatch.setattr(primitives, "_LAST_RESORT", 300)
    monkeypatch.setattr(primitives.Primitives, "_in_exponential", lambda *_: None)
    design = {"kind": "pps", "measure": "2 + X", "draw_rate": 0.3}
    found = study(design=design).exact(time_limit=300).sigma_sp[0]
    assert found.has(sp.log) and all(own.args[0] > 0 for own in found.atoms(sp.log))


def test_the_median_of_a_normal_outcome_given_a_normal_covariate():
    tables = {"phase1": {"X": "Normal(1, 1)"}, "phase2": {"Y": "Normal(X, 1)"}}
    found = study(target={"q": "Quantile[Y, 0.5]"}, **tables).exact()
    # Φ(1 − X) is uniform, so its variance is 1/12, and the density at the median is 1/√(4 PI).
    assert same(found.sigma_sp[0], 4 * sp.pi * (sp.Rational(1, 12) + sp.Rational(4, 6)))
    upper = study(target={"q": "Quantile[Y, 0.75]"}, **tables).exact().to_dict()["exact"]
    density = stats.norm.pdf(stats.norm.ppf(0.75)) / math.sqrt(2)
    assert float(sp.sympify(upper["sigma_F"][0][0])) == pytest.approx(3 / 16 / density**2)


def test_a_power_times_a_probit():
    own = study(variance="X^2*Phi(0.5 - 2*X)", phase1={"X": "Normal(1, 2)"})
    wanted = 4 + 4 * stats.norm(1, 2).expect(lambda x: x**2 * stats.norm.cdf(0.5 - 2 * x))
    assert float(own.exact().sigma_sp[0]) == pytest.approx(wanted)


def test_a_quantile_of_a_mixture_keeps_its_equation():
    tables = {"phase1": {"X": "Bernoulli(0.4)"}, "phase2": {"Y": "Normal(X, 1)"}}
    found = study(target={"q": "Quantile[Y, 0.75]"}, **tables).exact(time_limit=300)
    assert found.sigma_F is not None and "where q solves" in str(found)
    assert found.notes[0].endswith("an equation is left unsolved.")
