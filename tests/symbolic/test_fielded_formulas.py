"""Formulas under nonresponse, correlation within PSUs, and a chosen estimator."""

import pytest
import sympy as sp

from boundcalc import InputError, Study

X, Y, DELTA, LAMBDA, MU = sp.symbols("X Y delta lambda mu")


def study(design=None, **tables):
    defaults = {
        "phase1": {"X": "Uniform(1, 2)"},
        "phase2": {"Y": {"mean": "X", "variance": "X^2"}},
        "target": {"mu": "E[Y]"},
        "design": {"kind": "poisson", "pi": 0.2, "response": "X/2"} | (design or {}),
    }
    return Study(**(defaults | tables))


def clustered(**tables):
    defaults = {
        "parameters": {"rho": 0.1, "s": 2, "f": 0.02},
        "phase2": {"Y": {"mean": 3, "sd": "s", "icc": "rho"}},
        "target": {"mu": "E[Y]"},
        "design": {"kind": "two_stage", "psu_size": 100, "take": 10, "pi": "f"},
    }
    return Study(**(defaults | tables))


def shape(pi):
    """π*(2) ÷ π*(1), below the ceiling."""
    return float(pi.subs({X: 2, LAMBDA: 0.01}) / pi.subs({X: 1, LAMBDA: 0.01}))


def test_response_multiplies_pi():
    # Var[X] + E[X²/(0.2 X/2)] = 1/12 + 15
    assert study().exact().sigma_sp[0] == sp.Rational(181, 12)
    derivation = study().derive(time_limit=300)
    assert sp.simplify(derivation.eif_observed[0] - (X - MU + DELTA * (Y - X) * 10 / X)) == 0
    assert shape(derivation.pi_optimal[0]) == pytest.approx(2 / 2**0.5)  # σ/√r


def test_response_multiplies_the_information_of_a_regression():
    slope = study(
        parameters={"b": 1},
        phase2={"Y": {"mean": "b*X", "variance": 1}},
        model={"assume": ["mean(Y)"], "unknown": ["b"]},
        target={"b": "b"},
    )
    assert slope.exact().sigma_sp[0] == sp.Rational(8, 3)  # 1/E[0.1 X³]
    rule = slope.derive(time_limit=300).pi_optimal[0].subs(LAMBDA, 2)  # r X² passes 2 at 1.587
    assert [str(rule.subs(X, x)) for x in (1.55, 1.6)] == ["floor", "ceiling"]


@pytest.mark.parametrize(
    ("estimator", "ratio"),
    # E[u² | X] ÷ r is X⁴ + X² over X/2 for u = Y, and has (X² − 3X + 13/6)² for X⁴ under GREG.
    [("conventional", (20 / 4) ** 0.5), ("greg", ((4 + 1 / 36) / (2 + 2 / 36)) ** 0.5)],
)
def test_the_optimum_is_that_of_the_chosen_estimator(estimator, ratio):
    chosen = study(
        phase2={"Y": {"mean": "X^2", "variance": "X^2"}}, optimize={"estimator": estimator}
    )
    assert shape(chosen.derive(time_limit=300).pi_optimal[0]) == pytest.approx(ratio)


def test_an_estimator_with_no_formula_for_its_optimum_is_named():
    derivation = study({"kind": "rejective"}, plan={"estimator": "conventional"}).derive()
    assert derivation.pi_optimal is None
    assert 'estimator = "conventional"' in " ".join(str(derivation).split())
    with pytest.raises(InputError, match="estimator"):
        study(plan={"estimator": "gregg"}).derive()


def test_a_study_with_no_rate_is_derived_for_any_pi():
    derivation = study({"pi": None}).derive(time_limit=300)
    assert derivation.eif_observed[0].has(sp.Function("π")(X))
    assert shape(derivation.pi_optimal[0]) == pytest.approx(2 / 2**0.5)


def test_an_icc_gives_kishs_design_effect():
    rho, s, f = sp.symbols("rho s f")
    exact = clustered().exact(keep=["rho", "s", "f"])
    assert sp.simplify(exact.sigma_sp[0] - s**2 * (1 + 9 * rho) / f) == 0
    assert sp.simplify(exact.sigma_F[0] - s**2 * (1 + 99 * rho)) == 0
    derivation = clustered().derive(time_limit=300)
    assert "Σ_sp(icc) = s^2*(1 + 9*rho)/f = 380" in list(derivation.to_frame()["text"])
    assert derivation.pi_optimal is None


def test_an_icc_that_is_only_carried_over_has_no_closed_form():
    exact = clustered(
        phase2={"Y": {"law": "Normal(0, s)", "icc": "rho"}}, target={"v": "E[Y^2]"}
    ).exact()
    assert exact.sigma_sp is None
    assert any("icc" in note and "No closed form" in note for note in exact.notes)


@pytest.mark.parametrize(
    "design",
    [
        {"kind": "systematic"},
        {"kind": "cube", "balance": ["X"]},
        {"kind": "pivotal", "spread": ["X"]},
    ],
)
def test_other_kinds_enter_through_pi_and_say_what_is_not_verified(design):
    assert study(design).exact().sigma_sp[0] == sp.Rational(181, 12)
    assert any("not verified" in note for note in study(design).derive().notes)
