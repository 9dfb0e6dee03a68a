"""Stand-ins are proper laws and functions, and are wide enough to break a false claim."""

import numpy as np
import pytest
from scipy import integrate

from boundcalc import Study
from boundcalc._language.algebra import derivative
from boundcalc._language.graph import Number, Unknown
from boundcalc._specification.stand_ins import Support, key
from boundcalc._symbolic import trials
from boundcalc._symbolic.claims.declared import claim_nodes, read_claims
from boundcalc._symbolic.claims.proof import Prover
from boundcalc._symbolic.limit import Deadline
from boundcalc._symbolic.trials.uses import TrialUnits

OPEN = dict.fromkeys(("e", "m", "v"), "?")
REGRESSION = {"X": "?", "Y": {"mean": "m(X)", "variance": "v(X)"}}
TREATMENT = {"X": "?", "A": "Bernoulli(e(X))", "Y": {"mean": "m(A, X)", "sd": "1"}}
ATE = "E[E[Y | A == 1, X] - E[Y | A == 0, X]]"
AIPW = "A/e(X)*(Y - m(1, X)) - (1 - A)/(1 - e(X))*(Y - m(0, X)) + m(1, X) - m(0, X) - psi"


def study(target, claims, phase1=None, **tables):
    claims = {name: {"influence": text} for name, text in claims.items()}
    tables = {"parameters": OPEN, "phase1": phase1 or {"Y": "?"}} | tables
    return Study(target={"psi": target}, claims=claims, **tables)


@pytest.mark.parametrize(
    ("target", "support", "ends"),
    [
        ("E[Y]", Support.LINE, (-30, 30)),
        ("E[log(Y)]", Support.POSITIVE, (0, 30)),
        ("E[1/Y]", Support.POSITIVE, (0, 30)),
        ("E[logit(Y)]", Support.UNIT_INTERVAL, (0, 1)),
    ],
)
def test_a_law_has_the_widest_support_possible_and_is_a_law(target, support, ends):
    spec = trials.instance(study(target, {})._spec)
    assert spec.population.parameters.stand_ins[key("Y", "support")] == support
    law, grid, x = (
        spec.population.named["Y"].law,
        spec.population.quadrature.grid(),
        Unknown.of("x"),
    )

    def at(node):
        return lambda point: grid.value(node, {x: point})

    point = grid.value(law.quantile(Number.of(0.3), Number.of(0.7)))
    assert at(law.tails(x)[0])(point) == pytest.approx(0.3, abs=1e-12)
    assert integrate.quad(at(law.density(x)), ends[0], point)[0] == pytest.approx(0.3, abs=1e-8)
    assert integrate.quad(at(law.density(x)), point, ends[1])[0] == pytest.approx(0.7, abs=1e-8)
    rise = at(law.density(x))(point + 1e-5) - at(law.density(x))(point - 1e-5)
    assert at(derivative(law.density(x), x))(point) == pytest.approx(rise / 2e-5, rel=1e-6)


def test_a_law_has_its_declared_moments_and_either_skew():
    phase1 = {"Y": {"mean": "3", "variance": "5"}, "X": "?"}
    first = trials.instance(study("E[Y]", {}, phase1)._spec)
    skews = []
    for spec in (first, *trials.neighbours(first, 1)):
        y, grid = np.linspace(-60, 60, 4001), spec.population.quadrature.grid()
        variable = spec.population.named["Y"]
        weights = grid.at([variable.law.density(variable)], {"Y": y})[0] * (y[1] - y[0])
        assert [weights @ (y - 3) ** k for k in range(3)] == pytest.approx([1, 0, 5], abs=1e-9)
        skews.append(weights @ (y - 3) ** 3 / 5**1.5)
    assert skews[0] > 0.2 and skews[1] < -0.2


def test_the_range_of_a_function_follows_from_its_use():
    phase1 = TREATMENT | {"Y": {"mean": "m(A, X)", "variance": "v(X)"}}
    first = trials.instance(study(ATE, {}, phase1)._spec)
    nodes = [first.population.bind(text, "") for text in ("e(X)", "v(X)", "m(A, X)")]
    settings = (first, *trials.neighbours(first, 2))
    e, v, m = np.hstack([TrialUnits(spec).values(nodes) for spec in settings])
    assert 0 < e.min() < 0.06 and 0.94 < e.max() < 1
    assert 0 < v.min() < 0.25 and v.max() > 3
    assert m.min() < -1 and m.max() > 1


def test_a_function_depends_on_values_and_not_on_how_they_are_written():
    claims = {"constants": AIPW, "variable": AIPW.replace("Y - m(1, X)", "Y - m(A, X)")}
    claims["expression"] = AIPW.replace("Y - m(0, X)", "Y - m(A*X, X)")
    check = study(ATE, claims, TREATMENT).check(time_limit=0)
    assert [claim.verdict for claim in check.claims] == ["efficient"] * 3


def test_an_effect_varies_with_the_covariate():
    phase1 = TREATMENT | {"Y": {"mean": "A*m(1, X) + (1 - A)*m(0, X)", "sd": "1"}}
    claims = {
        "slip": {"influence": AIPW.partition(" + m(1, X)")[0]},
        "bound": {"sigma_sp": "E[1/e(X) + 1/(1 - e(X))]"},
    }
    check = study(ATE, {}, phase1).replace(claims=claims).check(time_limit=0)
    assert [claim.verdict for claim in check.claims] == ["invalid", "different"]


NARROW = {
    "a positive variable": ("E[abs(Y)]", "abs(Y) - psi", "Y - psi", None),
    "a positive mean": ("abs(E[Y])", "(Y - E[Y])*psi/E[Y]", "Y - E[Y]", None),
    "a positive function": ("E[Y]", "Y - psi", "Y - m(X) + abs(m(X)) - psi", REGRESSION),
    "a root of a square": ("E[Y]", "Y - psi", "(Y - psi)*sqrt(psi^2)/psi", REGRESSION),
    "a positive number": ("E[abs(m)*Y]", "abs(m)*Y - psi", "m*Y - psi", None),
    "a small variable": ("E[min(Y, 5000)]", "min(Y, 5000) - psi", "Y - psi", None),
    "a bounded function": ("E[Y]", "Y - psi", "Y + max(m(X), -70) - m(X) - psi", REGRESSION),
    "a tame propensity": (ATE, AIPW, AIPW.replace("A/e(X)", "A/max(e(X), 0.001)"), TREATMENT),
    "no symmetry": ("Var[Y]", "(Y - E[Y])^2 - psi", "(Y - Quantile[Y, 0.5])^2 - psi", None),
    "a covariate far from 0": (
        "E[Y]",
        "Y - psi",
        "Y - m(X)",
        REGRESSION | {"X": "Normal(2000, 5)"},
    ),
}


@pytest.mark.parametrize("kind", NARROW)
def test_a_claim_that_needs_narrow_stand_ins_is_refuted_and_cannot_be_proved(kind):
    target, right, wrong, phase1 = NARROW[kind]
    abstract = study(target, {"right": right, "wrong": wrong}, phase1)
    check = abstract.check(time_limit=0)
    assert [claim.verdict for claim in check.claims] == ["efficient", "invalid"]
    spec = trials.movable(abstract._spec, claim_nodes)
    prover = Prover(spec, Deadline(600))
    # A proof may state a condition on an open number, as it does on any other parameter.
    assert not prover.proves(read_claims(spec)[1], "efficient") or kind == "a positive number"


def test_a_closed_form_states_the_sign_that_it_read_from_a_stand_in():
    exact = study("E[Y]*(E[Y] > 0)", {}).exact(time_limit=600)
    assert any("E[Y] > 0" in note for note in exact.notes)


def test_a_working_model_takes_the_range_that_the_claims_need():
    tables = {"phase2": {"Y": REGRESSION["Y"]}, "design": {"kind": "poisson", "pi": 0.3}}
    claims = {"working": "log(e(X)) + delta/pi*(Y - log(e(X))) - psi"}
    check = study("E[Y]", claims, {"X": "?"}, **tables).check(time_limit=0)
    assert (check["working"].verdict, check["working"].efficiency) == ("inefficient", None)
    assert "e, v positive" in " ".join(check.notes)


def test_a_case_that_no_trial_reached_is_named():
    check = study("E[Y]", {"c": "min(Y, Y + exp(Y)) - psi"}).check(time_limit=0)
    assert check.holds and "other case is untested" in " ".join(check.notes)


def test_a_law_keeps_the_dependence_that_the_model_allows():
    phase1 = {"X": "Bernoulli(0.4)", "A": "Bernoulli(0.3)", "Y": "?"}
    claims = {"pooled": "Y - psi", "one arm": "A*(Y - E[Y | X])/0.3 + E[Y | X] - psi"}
    claims["as if X had no effect"] = "Y - E[Y | X]"
    model = {"assume": ["independent(Y, A | X)"]}
    check = study("E[E[Y | A == 1, X]]", claims, phase1, model=model).check(time_limit=0)
    assert [claim.verdict for claim in check.claims] == ["efficient", "inefficient", "invalid"]


@pytest.mark.parametrize("line", [-9, 4, 7, 10, 20000])
def test_a_distant_threshold_does_not_turn_rounding_into_a_refutation(line):
    claims = {"right": {"sigma_F": "psi*(1 - psi)"}, "wrong": {"sigma_F": "1 - psi"}}
    claims["other tail"] = {"influence": f"1 - (Y > {line}) - psi"}
    check = study(f"P[Y <= {line}]", {}).replace(claims=claims).check(time_limit=0)
    assert [claim.verdict for claim in check.claims] == ["equal", "different", "efficient"]
