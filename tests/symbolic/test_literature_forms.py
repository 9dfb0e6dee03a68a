"""Derivations print the formulas that the literature prints, and no formula that is false."""

import math
import shutil
import subprocess
from functools import cache
from itertools import permutations

import pytest
from scipy import stats

from boundcalc import Study
from boundcalc._symbolic.derivation.terms import TermWriter

TREATMENT = {
    "parameters": dict.fromkeys(("e", "m0", "m1", "v0", "v1"), "?"),
    "phase1": {
        "X": "?",
        "A": "Bernoulli(e(X))",
        "Y": {"mean": "A*m1(X) + (1 - A)*m0(X)", "variance": "A*v1(X) + (1 - A)*v0(X)"},
    },
}
EFFECT = "E[Y | A == 1, X] - E[Y | A == 0, X]"
AIPW = "A*(Y - m1(X))/e(X) - (1 - A)*(Y - m0(X))/(1 - e(X)) + m1(X) - m0(X) - tau"
POVERTY = "P[Y <= 0.6*Quantile[Y, 0.5]]"
DOSE = {"X": "Uniform(0, 1)", "A": "Normal(X, 1)", "Y": "Normal(X + A + A^2/2, 1)"}


def derived(**tables):
    return Study(**tables).derive(time_limit=300)


def formulas(derivation):
    return list(derivation.to_frame()["text"])


def test_the_treatment_effect_is_aipw_once_with_hahns_bound():
    derivation = derived(**TREATMENT, target={"tau": f"E[{EFFECT}]"})
    lines = formulas(derivation)
    assert [line for line in lines if AIPW in line] == [f"φ^F = {AIPW}"]
    assert "Σ_F = E[v1(X)/e(X)] + E[v0(X)/(1 - e(X))] + Var[m1(X) - m0(X)]" in lines
    assert "φ1 = A*(Y - m1(X))/e(X)   for E[Y | A == 1, X]" in lines
    assert "φ⁰ = φ1 - φ2 + φ3" in lines


def test_with_no_sampling_the_steps_about_it_are_left_out():
    derivation = derived(phase1={"Y": "?"}, target={"mu": "E[Y]"})
    assert [step["title"] for step in derivation.to_dict()["steps"]][-1] == "The bound"
    assert not {"π", "δ"} & set(str(derivation))
    assert derivation.eif_observed == derivation.d == derivation.eif_full


CONTROLS = "e(X)*(1 - A)*(Y - m0(X))/(1 - e(X))"


@pytest.mark.parametrize(
    ("assume", "eif", "weight"),
    [
        ([], f"A*(Y - m0(X) - tau) - {CONTROLS}", "e(X)"),
        (["law(A)"], f"A*(Y - m1(X)) - {CONTROLS} + e(X)*(m1(X) - m0(X) - tau)", "e(X)^2"),
    ],
)
def test_the_effect_on_the_treated_with_and_without_a_known_propensity(assume, eif, weight):
    lines = formulas(
        derived(**TREATMENT, model={"assume": assume}, target={"tau": f"E[{EFFECT} | A == 1]"})
    )
    assert f"φ^F = ({eif})/E[e(X)]" in lines
    hahn = ["E[e(X)*v1(X)]", "E[e(X)^2*v0(X)/(1 - e(X))]", f"E[{weight}*(m1(X) - m0(X) - tau)^2]"]
    assert lines[-1] in [f"Σ_F = ({' + '.join(terms)})/E[e(X)]^2" for terms in permutations(hahn)]


@cache
def late():
    return derived(
        phase1={
            "X": "Uniform(0, 1)",
            "Z": "Bernoulli(0.3 + 0.4*X)",
            "A": "Bernoulli(0.1 + 0.5*Z + 0.2*X)",
            "Y": {"mean": "A*(1 + X) + X", "variance": 1},
        },
        notation={"share": "E[E[A | Z == 1, X] - E[A | Z == 0, X]]"},
        target={"tau": "E[E[Y | Z == 1, X] - E[Y | Z == 0, X]]/share"},
    )


def test_the_local_effect_is_a_ratio_of_two_augmented_forms():
    outcome = "Z*(Y - m1(X))/e(X) - (1 - Z)*(Y - m0(X))/(1 - e(X)) + m1(X) - m0(X)"
    uptake = "Z*(A - p1(X))/e(X) - (1 - Z)*(A - p0(X))/(1 - e(X)) + p1(X) - p0(X)"
    derivation = late()
    assert f"φ^F = ({outcome} - tau*({uptake}))/share" in formulas(derivation)
    assert max(map(len, str(derivation).splitlines())) <= 100


@pytest.mark.parametrize("y", [0.5, 0.8, 1.5])
def test_the_poverty_rate_keeps_its_ratio_of_densities(y):
    law = stats.lognorm(0.7)
    derivation = derived(phase1={"Y": "LogNormal(0, 0.7)"}, target={"rate": POVERTY})
    assert "φ⁰ = 0.6*f(0.6*q)*φ1 + φ2" in formulas(derivation)
    ratio = 0.6 * law.pdf(0.6) / law.pdf(1)
    wanted = ratio * (0.5 - (y <= 1)) + (y <= 0.6) - law.cdf(0.6)
    assert float(derivation.eif_full[0].subs({"Y": y, "rate": law.cdf(0.6)})) == pytest.approx(
        wanted
    )


@pytest.mark.parametrize("y", [1.0, 4.0])
def test_the_mean_above_a_quantile(y):
    target = {"psi": "E[Y | Y > Quantile[Y, 0.9]]"}
    eif = derived(phase1={"Y": "Exponential(1)"}, target=target).eif_full[0]
    q = math.log(10)
    assert float(eif.subs({"Y": y, "psi": q + 1})) == pytest.approx(10 * max(y - q, 0) - 1)


@pytest.mark.parametrize(
    ("phase1", "target", "line"),
    [
        ({"Y": "?"}, POVERTY, "0.6*f_Y(0.6*q)*(1/2 - (Y <= q))/f_Y(q) + (Y <= 0.6*q) - psi"),
        ({"Y": "Exponential(1)"}, "Gini[Y]", "(g(Y) - psi*Y)/E[Y] - psi"),
        ({"Y": "Normal(0, 1)"}, "E[Density[Y]]", "2*f(Y) - 2*psi"),
        (
            {"D": "Bernoulli(1/3)", "S": "Normal(D, 1)"},
            "P[S > S' | D == 1 and D' == 0]",
            "3*D*(Phi(S) - psi) + 1.5*(1 - D)*(p1(S) - psi)",
        ),
        (
            DOSE,
            "E[at(E[Y | A, X], A = A + 1)]",
            "f(A - 1 | X)*(Y - m(A, X))/f(A | X) + m(A + 1, X) - psi",
        ),
        (
            DOSE,
            "E[diff(E[Y | A, X], A)]",
            "-∂_A f(A | X)*(Y - m(A, X))/f(A | X) + ∂_A m(A, X) - psi",
        ),
        (DOSE, "E[Cov[A, Y | X]]", "(A - X)*(Y - m(X)) - psi"),
    ],
)
def test_classical_influence_functions(phase1, target, line):
    assert f"φ^F = {line}" in formulas(derived(phase1=phase1, target={"psi": target}))


def test_a_known_mean_gives_the_regression_estimator():
    lines = formulas(
        derived(
            phase1={"X": "Normal(1, 1)", "Y": "Normal(2*X, 1)"},
            model={"assume": ["E[X] = 1"]},
            target={"mu": "E[Y]"},
        )
    )
    assert "φ^F = Y - E[Y*ε]*ε/E[ε^2] - mu" in lines
    assert lines[-1].endswith("= 1")


def test_randomisation_gives_the_covariate_adjusted_difference_of_means():
    lines = formulas(
        derived(
            parameters={"p": 0.5},
            phase1={"X": "Uniform(0, 1)", "A": "Bernoulli(p)", "Y": "Normal(A*(1 + X) + X^2, 1)"},
            model={"assume": ["independent(A, X)"]},
            target={"tau": "E[Y | A == 1] - E[Y | A == 0]"},
        )
    )
    assert "E[h | A, X] - E[h | A] - E[h | X] = 0" in lines
    assert f"φ^F = {AIPW.replace('e(X)', 'p')}" in lines


def test_a_symmetric_logistic_error_has_the_parametric_bound():
    study = Study(
        phase1={"Y": "Logistic(0, 1)"},
        model={"assume": ["symmetric(Y - m)"], "unknown": ["m"]},
        target={"m": "m"},
    )
    assert study.exact().sigma_F[0] == 3
    assert "S = 2*expit(Y) - 1" in formulas(study.derive())


def test_a_derivation_prints_in_the_names_of_the_notation():
    lines = formulas(
        derived(
            phase1={"X": "Uniform(0, 1)", "A": "Bernoulli(0.2 + X/2)", "Y": "Normal(A + X, 1)"},
            notation={"ps": "P[A == 1 | X]", "Q": "E[Y | A == 1, X]", "w": "A/ps", "c": "Q - mu"},
            target={"mu": "E[Q]"},
        )
    )
    assert "φ^F = w*(Y - Q) + c" in lines
    assert {"where w = A/ps", "where Q = E[Y | A == 1, X] = 1 + X"} <= set(lines)


def test_a_false_formula_is_withheld_from_every_step(monkeypatch):
    ordered = TermWriter.ordered
    monkeypatch.setattr(TermWriter, "ordered", lambda self, node: ordered(self, node) + 1)
    derivation = derived(phase1={"Y": "LogNormal(0, 0.7)"}, target={"rate": POVERTY})
    assert not [line for line in formulas(derivation) if line.startswith("φ")]
    assert derivation.eif_full is None
    assert "does not agree with quadrature" in " ".join(str(derivation).split())


def test_a_large_family_is_derived_through_one_member():
    derivation = derived(
        phase1={"H": "Categorical([0.25, 0.25, 0.25, 0.25])"},
        phase2={"Y": "Normal(H, 1)"},
        target={"mu": {"of": "E[Y]", "by": "H"}},
        design={"kind": "poisson", "pi": 0.5},
    )
    assert derivation.targets == ("mu[1]",)
    assert any("stands for the 4 targets of mu" in note for note in derivation.notes)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_long_formula_is_broken_and_not_shrunk(tmp_path):
    latex = late().to_latex(standalone=True).replace(r"\resizebox", r"\undefined")
    (tmp_path / "out.tex").write_text(latex.replace("margin=2cm", "textwidth=14cm"))
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "out.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout[-800:]
    assert r"\begin{aligned}" in latex


def test_a_binary_variable_is_its_own_square():
    phase1 = {"A": "Bernoulli(0.3)", "Y": "Normal(A, 1)"}
    assert "φ^F = A*Y - mu" in formulas(derived(phase1=phase1, target={"mu": "E[A^2*Y]"}))
