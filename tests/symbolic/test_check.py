"""Right formulas are confirmed, and typical slips are caught and named."""

import json
import math
import tomllib
from pathlib import Path

import pytest
import sympy
from click.testing import CliRunner

from boundcalc import InputError, Study
from boundcalc._cli.main import main
from boundcalc._symbolic.claims.declared import claim_nodes, read_claims
from boundcalc._symbolic.claims.proof import Prover
from boundcalc._symbolic.limit import Deadline
from boundcalc._symbolic.trials import movable

FORMULAS = Path(__file__).parents[2] / "examples" / "formulas.toml"
CLAIMS = tomllib.loads(FORMULAS.read_text(encoding="utf-8"))["claims"]
SLIPS = {
    "mean: a lost 1/π": ("mean_eif", "delta/pi", "delta", "gradient"),
    "mean: a wrong sign": ("mean_eif", "+ delta", "- delta", "gradient"),
    "mean: no centring": ("mean_eif", " - mu", "", "mean zero"),
    "mean: no centring of Y": ("mean_eif", "(Y - m(X))", "Y", "mean zero"),
    "mean: a lost δ": ("mean_eif", "delta/pi", "1", "observed"),
    "mean's bound: a lost 1/π": ("mean_sp", "/pi", "", "equality"),
    "mean's bound: σ for σ²": ("mean_sp", "s(X)^2", "s(X)", "equality"),
    "mean's bound: no centring": ("mean_sp", "Var[m(X)]", "E[m(X)^2]", "equality"),
    "mean's limit: a wrong sign": ("mean_fp", "- 1", "+ 1", "equality"),
    "regression: a lost π": ("regression_eif", "I_pi", "I_F", "gradient"),
    "regression: a wrong sign": ("regression_eif", "V - μ(X, β)", "μ(X, β) - V", "gradient"),
    "regression: σ for σ²": ("regression_eif", "σ(X)^2", "σ(X)", "gradient"),
    "regression: no centring": ("regression_eif", "V - μ(X, β)", "V", "mean zero"),
    "regression's bound: a lost π": ("regression_sp", "I_pi", "I_F", "equality"),
    "regression's limit: a wrong sign": ("regression_fp", "- 1", "+ 1", "equality"),
}


def study(claims, **tables):
    defaults = {
        "phase1": {"X": "Uniform(-1, 1)"},
        "phase2": {"Y": {"mean": "2 + X", "variance": "exp(X)"}},
        "target": {"mu": "E[Y]"},
        "design": {"kind": "poisson", "pi": "0.25"},
    }
    return Study(claims=claims, **(defaults | tables))


def verdict(formula, kind="influence", **tables):
    return study({"c": {kind: formula}}, **tables).check()["c"]


@pytest.fixture(scope="module")
def slipped():
    claims = {
        slip: {key: text.replace(right, wrong) for key, text in CLAIMS[name].items()}
        for slip, (name, right, wrong, _) in SLIPS.items()
    }
    return Study.load(FORMULAS).replace(claims=claims)


@pytest.fixture(scope="module")
def caught(slipped):
    return slipped.check()


def test_the_formulas_for_a_mean_and_a_regression_are_proved():
    done = CliRunner().invoke(main, ["check", str(FORMULAS), "--json", "--time-limit", "300"])
    rows = json.loads(done.stdout)["claims"]
    assert done.exit_code == 0
    assert [row["verdict"] for row in rows] == ["efficient", "equal", "equal", "equal"] * 2
    assert {row["method"] for row in rows} == {"symbolic"}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_caught_and_named(caught, slip):
    assert caught[slip].failed == SLIPS[slip][3]
    assert caught[slip].verdict in ("invalid", "different")
    assert caught._exit_status == 1


def test_no_slip_can_be_proved(slipped):
    spec = movable(slipped._spec, claim_nodes)
    prover = Prover(spec, Deadline(600))
    for claim in read_claims(spec):
        assert not prover.proves(claim, "efficient"), claim.name
        assert not prover.proves(claim, "inefficient"), claim.name


def test_the_efficiency_of_horvitz_thompson():
    found = verdict("delta*Y/pi - mu")
    bound, variance = 1 / 3 + 4 * math.sinh(1), 4 * (13 / 3 + math.sinh(1)) - 4
    assert (found.verdict, found.method) == ("inefficient", "symbolic")
    assert found.efficiency == pytest.approx(bound / variance, rel=1e-9)


def test_a_slight_loss_is_still_a_loss():
    assert verdict("X + delta/pi*(Y - 2 - X) + 1e-6*(delta - pi)").verdict == "inefficient"


def test_whether_a_formula_is_a_gradient_depends_on_the_model():
    formula = "delta/pi*(Y - 2 - X)"
    assert verdict(formula).failed == "gradient"
    assert verdict(formula, model={"assume": ["law(X)"]}).verdict == "efficient"


@pytest.mark.parametrize("rho", [0.5, "1/2"])
def test_a_coincidence_does_not_pass(rho):
    tables = {"parameters": {"rho": rho}, "design": {"kind": "poisson", "pi": "rho"}}
    found = verdict("rho/(1 - rho)*E[exp(X)]", "sigma_fp", **tables)
    assert found.verdict == "different"
    assert "not as a formula. With rho = " in found.reason
    assert verdict("(1 - rho)/rho*E[exp(X)]", "sigma_fp", **tables).settings == 4


def test_parameters_move_only_as_the_population_allows():
    tables = {
        "parameters": {"w": [0.5, 0.5], "n": 4, "centre": 0},
        "phase1": {"H": "Categorical(w)", "X": "Binomial(n, 0.5)", "Z": "Normal(centre, 1)"},
        "phase2": {"Y": {"mean": "0", "variance": "H*(1 + X)"}},
        "model": {"assume": ["E[Z] = 0"]},
    }
    claims = {
        "right": {"sigma_F": "(w[1] + 2*w[2])*(1 + n/2)"},
        "shares": {"sigma_F": "1.5*(1 + n/2)"},
        "count": {"sigma_F": "(w[1] + 2*w[2])*3"},
    }
    found = study(claims, **tables).check()
    assert [claim.verdict for claim in found.claims] == ["equal", "different", "different"]
    assert "No other value of centre" in found.notes[0]


def test_a_claim_where_d_has_no_closed_form():
    tables = {
        "phase1": {"Y": "Normal(b*Z, 1)"},
        "phase2": {"Z": "Uniform(-1, 1)"},
        "parameters": {"b": 1},
        "model": {"assume": ["mean(Y)"], "unknown": ["b"]},
        "target": {"slope": "b"},
        "design": {"kind": "poisson", "pi": "where(abs(Y) > 1, 0.5, 0.1)"},
    }
    claims = {
        "weighted": {"influence": "delta/pi*3*Z*(Y - b*Z)"},
        "complete": {"influence": "delta/E[pi]*3*Z*(Y - b*Z)"},
    }
    found = study(claims, **tables).check(time_limit=0)
    assert [claim.verdict for claim in found.claims] == ["inefficient", "invalid"]
    assert found["weighted"].method == "numerical"
    assert found["weighted"].tolerance < 1e-3


def test_the_sampling_indicator_may_stand_inside_an_expectation():
    assert verdict("Var[X + delta/pi*(Y - 2 - X)]", "sigma_sp").verdict == "equal"


def test_an_infinite_claim_is_wrong():
    assert verdict("E[1/X^2]", "sigma_sp").verdict == "different"
    assert verdict("delta*Y/pi - mu + (delta - pi)/X").failed == "finite variance"


def test_two_moments_can_refute_what_they_cannot_confirm():
    assert "normal errors" in verdict("delta*Y^2/pi - E[Y^2]").reason
    with pytest.raises(InputError, match="family"):
        verdict("delta*Y/pi - mu + (delta - pi)*E[Y^3]")


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        (None, r"\[claims\] is missing"),
        ({"c": "Y"}, "a name and a table"),
        ({"c": {"sigma": "1"}}, "unknown key"),
        ({"c": {"variance": "1"}}, "Say which bound.*sigma_F with full data"),
        ({"c": {"sigma_sp": "1", "sigma_F": "1"}}, "Keep one"),
        ({"c": {"sigma_sp": "Y"}}, "differs from unit to unit"),
        ({"c": {"influence": "delta*Y/p"}}, "Did you mean 'pi'"),
        ({"c": {"influence": "delta*log(X)"}}, "must be defined"),
        ({"c": {"influence": "Y", "target": "nu"}}, "not a target"),
        ({"c": {"influence": "diff(Y, X)"}}, "does not depend on this variable"),
        ({"c": {"influence": "Y' - mu"}}, "another unit"),
    ],
)
def test_a_malformed_claim_is_refused(claims, message):
    with pytest.raises(InputError, match=message):
        study(claims).check()


def test_a_study_s_own_delta_wins_with_a_note():
    found = study({"c": {"influence": "δ*Y/pi - mu + 0*delta"}}, parameters={"delta": 3}).check()
    assert found.holds and found
    assert "write δ" in found.notes[0]


def test_a_coarse_grid_s_error_is_not_taken_for_a_slip():
    """The claim's constant is exact, and the solver's is an integral that converges slowly."""
    phase1 = {"X": "Uniform(0, 1)", "U": "Uniform(0, 1)"}
    phase2 = {"Y": {"mean": "1/(0.02 + X)", "variance": "1"}}
    design = {"kind": "poisson", "pi": "0.3 + 0.1*X"}
    formula = "1/(0.02 + X) - log(51) + delta/pi*(Y - E[Y | X])"
    assert verdict(formula, phase1=phase1, phase2=phase2, design=design).verdict == "efficient"


def test_a_result_is_searched_by_name(caught):
    assert "mean: a lost δ" in caught and "another" not in caught
    assert list(caught) == list(SLIPS)


def test_a_check_with_a_wrong_claim_is_false(caught):
    assert not caught


@pytest.mark.parametrize(
    ("formula", "tables", "discrepancy"),
    [
        ("delta/pi*(Y - 2 - X)", {}, "-X"),
        ("X + delta*(Y - 2 - X)", {}, "-3*delta*(Y - 2 - X)"),
        ("Y - mu", {}, "-3*delta*(Y - 2 - X) + (1 - delta)*(Y - 2 - X)"),
        # Weighting is valid though inefficient, so only the lost centring is wrong.
        ("delta*Y/pi", {}, "2"),
        # With the law of X known, any centred function of X may be added.
        ("X^3 + delta/pi*(Y - 1 - X)", {"model": {"assume": ["law(X)"]}}, "1"),
    ],
)
def test_an_invalid_claim_comes_with_what_is_wrong(formula, tables, discrepancy):
    found = study({"c": {"influence": formula}}, **tables).check(time_limit=600)["c"]
    assert sympy.sympify(f"({found.discrepancy}) - ({discrepancy})").expand() == 0
    assert found.discrepancy in found.reason


@pytest.mark.slow
def test_a_claim_less_its_discrepancy_is_valid(slipped):
    names = ["mean: a lost δ", "mean: no centring of Y", "mean: a wrong sign"]
    claims = {name: slipped._tables["claims"][name] for name in names}
    check = slipped.replace(claims=claims).check(time_limit=600)
    mended = {
        name: claim | {"influence": f"{claim['influence']} - ({check[name].discrepancy})"}
        for name, claim in claims.items()
    }
    assert slipped.replace(claims=mended).check(time_limit=0).holds


def test_a_discrepancy_is_written_in_the_study_s_notation():
    check = Study(
        phase1={"Y": "?"},
        notation={"f": "at(Density[Y], Y = Quantile[Y, 0.5])"},
        target={"psi": "Quantile[Y, 0.5]"},
        claims={
            "right": {"influence": "(0.5 - (Y <= psi))/f"},
            "bound": {"sigma_F": "1/(4*f^2)"},
            "slip": {"influence": "((Y <= psi) - 0.5)/f"},
        },
    ).check(time_limit=600)
    assert [claim.verdict for claim in check.claims] == ["efficient", "equal", "invalid"]
    assert check["slip"].discrepancy == "(2*(Y <= psi) - 1)/f"


def test_without_a_design_every_unit_is_seen():
    found = verdict("delta*Y/pi - mu", design=None)
    assert (found.verdict, found.method) == ("efficient", "symbolic")


def test_with_nonresponse_the_weight_is_that_of_being_seen():
    claims = {
        "right": {"influence": "X + delta/(pi*response)*(Y - 2 - X)"},
        "selection alone": {"influence": "X + delta/pi*(Y - 2 - X)"},
        "bound": {"sigma_sp": "1/3 + E[exp(X)/(0.25*(0.6 + 0.2*X))]"},
    }
    design = {"kind": "poisson", "pi": "0.25", "response": "0.6 + 0.2*X"}
    check = study(claims, design=design).check(time_limit=0)
    assert [claim.verdict for claim in check.claims] == ["efficient", "invalid", "equal"]
    assert "selected and responds" in check.notes[0]


def test_an_icc_is_refused_by_name():
    tables = {
        "phase2": {"Y": {"mean": "0", "variance": "1", "icc": 0.1}},
        "design": {"kind": "cluster", "pi": 0.25, "psu_size": 10},
    }
    with pytest.raises(InputError, match="check does not take a study with an icc"):
        verdict("delta*Y/pi - mu", **tables)


def test_totals_and_members_of_a_family_can_be_claimed():
    claims = {
        "total": {"target": "T", "influence": "100*(2 + X + delta/pi*(Y - 2 - X)) - T"},
        "member": {"target": "mu[1]", "influence": "H*(2 + X + delta/pi*(Y - 2 - X) - mu[1])/0.3"},
        "other": {"target": "mu[0]", "influence": "H*(2 + X + delta/pi*(Y - 2 - X) - mu[1])/0.3"},
    }
    tables = {
        "size": 100,
        "phase1": {"X": "Uniform(-1, 1)", "H": "Bernoulli(0.3)"},
        "target": {"T": "Total[Y]", "mu": {"of": "E[Y]", "by": "H"}},
    }
    check = study(claims, **tables).check(time_limit=0)
    assert [claim.verdict for claim in check.claims] == ["efficient", "efficient", "invalid"]
