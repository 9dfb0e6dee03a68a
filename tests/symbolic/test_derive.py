"""Derivations, against the formulas of Chiba and Morikawa and of the textbooks."""

import json
import pickle
import shutil
import subprocess
from pathlib import Path

import pytest
import sympy as sp
from click.testing import CliRunner

from boundcalc import InputError, Study
from boundcalc._cli.main import main

EXAMPLES = Path(__file__).parents[2] / "examples"
X, Y, DELTA, LAMBDA = sp.symbols("X Y delta lambda")
M, SIGMA, PI = [sp.Function(name)(X) for name in ("m", "σ", "π")]


def abstract(name="mean"):
    return Study.load(EXAMPLES / f"abstract_{name}.toml")


def study(**tables):
    defaults = {
        "phase1": {"X": "Uniform(0, 1)"},
        "phase2": {"Y": {"mean": "X", "variance": "exp(2*X)"}},
        "target": {"mu": "E[Y]"},
        "design": {"kind": "poisson", "pi": "0.3 + 0.1*X"},
    }
    return Study(**(defaults | tables))


def formulas(own):
    return list(own.derive(time_limit=300).to_frame()["text"])


def test_the_mean_in_general():
    found, mu = abstract().derive(time_limit=300), sp.Symbol("μ")
    assert found.eif_full[0] == Y - mu
    assert found.d[0] == M - mu + (Y - M) / PI
    assert found.eif_observed[0] == M - mu + DELTA * (Y - M) / PI
    assert found.pi_optimal[0] == sp.Min(1, LAMBDA * SIGMA)
    assert "Σ_sp = Var[m(X)] + E[σ(X)^2/π(X)]" in str(found)
    mean, variance = sp.Function("E"), sp.Function("Var")
    assert abstract().exact().sigma_sp[0] == variance(M) + mean(SIGMA**2 / PI)


def test_the_regression_in_general():
    assert set(formulas(abstract("regression"))) >= {
        "where z = (∂_β1 μ(X, β1, β2), ∂_β2 μ(X, β1, β2))ᵀ",
        "I_F = E[z zᵀ/σ(X)^2]",
        "I_π = E[π(X)*z zᵀ/σ(X)^2]",
        "φ^F = I_F⁻¹ z*ε/σ(X)^2",
        "φ^obs = I_π⁻¹ δ*z*ε/σ(X)^2",
        "Σ_fp = I_π⁻¹ - I_F⁻¹",
    }


@pytest.mark.parametrize(
    ("target", "lines"),
    [
        ("E[Y]/E[A]", ["φ^F = (Y - θ*A)/E[A]", "π* = min(1, λ*sqrt(Var[Y - θ*A | X]))"]),
        ("Var[A]", ["φ^F = (A - E[A])^2 - θ", "Σ_fp = E[(1/π(X) - 1)*Var[(A - E[A])^2 | X]]"]),
        ("Quantile[A, 0.75]", ["φ^F = (0.75 - (A <= θ))/f", "where f = E[f_A(θ | X)]"]),
    ],
)
def test_other_targets_in_general(target, lines):
    own = abstract().replace(phase2={"A": "?", "Y": "?"}, target={"θ": target})
    assert set(lines) <= set(formulas(own))


def test_an_abstract_study_has_no_numbers():
    with pytest.raises(InputError, match="X: its law is left open"):
        abstract().bounds()
    with pytest.raises(InputError, match="a number is needed"):
        abstract().replace(phase1={"X": "Uniform(0, 1)"}).bounds()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model": {"assume": ["mean(Y)"], "unknown": ["m"]}}, "function of the population"),
        ({"model": {"assume": ["mean(X)"]}}, "no form is written"),
        ({"design": {"kind": "poisson", "pi": "2 + π(X)"}}, "No values were found"),
    ],
)
def test_what_an_abstract_study_cannot_do_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        abstract().replace(**tables).derive()


def test_a_regression_coefficient_in_the_users_symbols():
    found = study(
        parameters={"a": 0, "b": 1, "rho": 0.25},
        phase1={"X": "Uniform(-1, 1)"},
        phase2={"Y": {"mean": "a + b*X", "variance": "2"}},
        model={"assume": ["mean(Y)"], "unknown": ["a", "b"]},
        target={"slope": "b"},
        design={"kind": "poisson", "pi": "rho"},
    ).derive(time_limit=300)
    a, b, rho = sp.symbols("a b rho")
    assert sp.expand(found.eif_observed[0] - 3 * DELTA * X * (Y - a - b * X) / rho) == 0
    assert isinstance(found.pi_optimal[0], sp.Piecewise)


def test_a_derived_variable_keeps_its_name_and_its_variance():
    lines = formulas(
        study(
            phase1={"U": "Uniform(0, 1)", "f": "U + U^2"},
            phase2={"Y": {"mean": "f", "variance": "1"}},
            design={"kind": "srswor", "fraction": 0.5},
        )
    )
    assert "φ^obs = f - mu + δ*(Y - f)/π" in lines
    assert any(line.startswith("Σ_F = Var[f] + 1 = 241/180") for line in lines)


def test_conditioning_on_a_surrogate():
    own = study(
        phase1={"S": "Bernoulli(0.1 + 0.7*Y)"},
        phase2={"Y": "Bernoulli(0.3)"},
        design={"kind": "poisson", "pi": "0.1 + 0.3*S"},
    )
    d = own.derive(time_limit=300).d[0].subs({"S": 1, "Y": 0, "mu": 0.3})
    chance = 0.3 * 0.8 / 0.31
    assert float(d) == pytest.approx(chance - 0.3 - chance / 0.4)


def test_the_optimal_design_follows_the_kind_and_the_cost():
    assert study().derive().pi_optimal[0] == sp.Min(1, LAMBDA * sp.exp(X))
    costly = study(optimize={"cost": "exp(4*X)", "budget_per_unit": 1})
    assert costly.derive().pi_optimal[0] == sp.Min(1, LAMBDA * sp.exp(-X))
    assert study(design={"kind": "srswor", "fraction": 0.2}).derive().pi_optimal is None
    pi = study(design={"kind": "pps", "measure": "1 + X", "draw_rate": 0.2}).derive().pi_optimal[0]
    # A draw raises π by 1 − π, and its worth must be the same at every X.
    worth = (sp.exp(2 * X) * (1 - pi) / pi**2).subs(LAMBDA, 9)
    assert float(worth.subs(X, 0.1)) == pytest.approx(float(worth.subs(X, 0.8)))


def test_where_d_has_no_closed_form_its_equation_is_shown():
    found = study(
        parameters={"b": 1},
        phase1={"Y": "Normal(b*Z, 1)"},
        phase2={"Z": "Uniform(-1, 1)"},
        model={"assume": ["mean(Y)"], "unknown": ["b"]},
        target={"slope": "b"},
        design={"kind": "poisson", "pi": 0.2},
    ).derive(time_limit=300)
    z, b = sp.symbols("Z b")
    assert (found.d, found.eif_observed) == (None, None)
    assert sp.expand(found.eif_full[0] - 3 * z * (Y - b * z)) == 0
    assert "Π[π*d + (1 - π)*E[d | Y]] = φ^F" in str(found)
    assert "No closed form is found for d" in str(found)


def test_the_command_gives_every_step_in_every_format():
    def run(*options):
        path = str(EXAMPLES / "abstract_mean.toml")
        return CliRunner().invoke(main, ["derive", path, *options]).stdout

    assert len(json.loads(run("--json"))["steps"]) == 8
    assert "$$\n\\phi^{F} = Y - \\mu\n$$" in run("--format", "markdown")
    assert "\\[\\phi^{F} = Y - \\mu\\]" in abstract().derive()._repr_html_()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_whatever_the_names(tmp_path):
    odd = r"a\stop{x}$%&#^_~"
    own = study(
        title=odd,
        parameters={odd: 1, "é_": 2, "b": [1, 2], "r": {"x%": 0.2, "y_1": 0.4}},
        phase1={"X": "Uniform(0, 1)", "my S": "Categorical([0.5, 0.5], ['x%', 'y_1'])"},
        phase2={"Y": {"mean": "b[1] + b[2]*X", "variance": f"`{odd}`*é_*(1 + (`my S` == 'x%'))"}},
        model={"assume": ["mean(Y)"], "unknown": ["b"]},
        target={"b_1%": "b[1]", "b2": "b[2]"},
        design={"kind": "poisson", "pi": "r[`my S`]"},
    )
    quantile = abstract().replace(target={"q": "Quantile[Y, 0.5]"})
    for result in (own.derive(), own.exact(keep=["r", "é_"]), quantile.derive()):
        (tmp_path / "out.tex").write_text(result.to_latex(standalone=True))
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "out.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout[-800:]


def test_strata_cut_from_a_covariate_average_the_variance():
    own = study(design={"kind": "stratified", "strata": "X > 0.5", "pi": "0.2 + 0.2*(X > 0.5)"})
    assert "π* = min(1, λ*sqrt(E[exp(2*X) | X > 1/2]))" in formulas(own)


@pytest.mark.slow
def test_a_quantile_has_the_textbook_variance_in_a_census():
    parameters = dict.fromkeys(("m", "σ", "π"), "?") | {"p": 0.3}
    own = abstract().replace(parameters=parameters, target={"q": "Quantile[Y, p]"})
    assert "Σ_F = p*(1 - p)/f^2" in formulas(own)
    assert "Σ_F = p*(1 - p)/E[f_Y(q | X)]^2" in str(own.exact(keep="p", time_limit=300))


def test_a_gradient_of_zero_is_explained():
    found = abstract("regression").derive(time_limit=300)
    assert "φ⁰ = 0" not in list(found.to_frame()["text"])
    assert "moves only because the model's unknowns do" in " ".join(str(found).split())


def test_a_negative_score_does_not_read_as_a_subtraction():
    own = study(
        parameters={"a": 0, "b": 1},
        phase2={"Y": "Normal(a + b*X, 1)"},
        model={"assume": ["P[Y <= a + b*X | X] = 0.5"], "unknown": ["a", "b"]},
        target={"b": "b"},
    )
    lines = [text for text in formulas(own) if text.startswith(("φ^F = [", "d = ["))]
    assert len(lines) == 2 and all("⁻¹ (-" in text for text in lines)


def test_a_propensity_is_not_written_through_the_mean_of_the_outcome():
    own = study(
        phase1={"W": "Normal(0, 1)"},
        phase2={"A": "Bernoulli(expit(W/2))", "Y": {"mean": "A + W", "variance": 1}},
        target={"ate": "E[E[Y | A == 1, W] - E[Y | A == 0, W]]"},
        design={"kind": "poisson", "pi": 0.5},
    )
    assert any(text.startswith("Σ_F = E[1/e(W)] + E[1/(1 - e(W))]") for text in formulas(own))


def test_a_small_target_keeps_its_value_beside_a_huge_one():
    own = study(target={"total": "1e13*E[Y]", "p": "P[X > 0.75]"})
    assert any(text.startswith("p = ") and text.endswith("= 0.25") for text in formulas(own))


def test_strata_that_are_sums_of_steps_reach_python():
    steps = "1 + (X > 0.2) + (X > 0.5) + (X > 0.8)"
    design = {"kind": "stratified", "strata": "H", "n": {"1": 20, "2": 60, "3": 75, "4": 100}}
    d = study(phase1={"X": "Uniform(0, 1)", "H": steps}, design=design, size=1000).derive().d[0]
    assert float(d.subs({X: 0.6, Y: 1.6, "mu": 0.5})) == pytest.approx(0.1 + 1 / 0.25)


def test_a_derivation_can_be_pickled():
    derivation = study().derive()
    assert str(pickle.loads(pickle.dumps(derivation))) == str(derivation)
