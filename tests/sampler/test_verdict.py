"""The Cramér–Rao side of the verdict, on right solvers and on broken ones."""

from dataclasses import replace

import numpy as np
import pytest

from boundcalc import Study
from boundcalc._bounds.tangent import Tangent
from boundcalc._sampler.simulation.cramer_rao import lower_bounds

DISCRETE = {"W": "Categorical([0.2, 0.3, 0.5])", "V": "Bernoulli(0.2*W)", "D": "Normal(W*V, 1)"}
MODELS = {
    "known moment": {"model": {"assume": ["E[Y - 2*X] = 1"]}},
    "known law": {"model": {"assume": ["law(X)"]}},
    "line": {
        "phase2": {"Y": "Normal(a + b*X, exp(X))"},
        "model": {"assume": ["mean(Y)"], "unknown": ["a", "b"]},
    },
    "likelihood": {
        "model": {"assume": ["law(Y)"], "unknown": ["a", "b"]},
        "target": {"t": "E[Y^2] + b"},
    },
    "partially linear": {
        "phase1": DISCRETE,
        "phase2": {"Y": "Normal(2*D + W, W)"},
        "model": {"assume": ["E[Y | D, W, V] = c*D + g(W)"], "unknown": ["c", "g"]},
        "target": {"t": "E[Y*V*D] + c"},
    },
    "symmetry": {"model": {"assume": ["symmetric(Y - a - b*X | X)"], "unknown": ["a", "b"]}},
    "independence": {
        "phase1": {"X": "Uniform(-1, 1)", "W": "Bernoulli(0.3)"},
        "model": {"assume": ["independent(Y, W | X)"]},
    },
    "additive": {
        "phase1": DISCRETE,
        "phase2": {"Y": "Normal(2*D + W + V, W)"},
        "model": {"assume": ["E[Y | D, W, V] = c*D + g(W) + h(V)"], "unknown": [*"cgh"]},
        "target": {"t": "E[Y*V*D] + c"},
    },
}
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name == "additive")) for name in MODELS]


def study(name):
    tables = {
        "parameters": {"a": 1, "b": 2},
        "phase1": {"X": "Uniform(-1, 1)"},
        "phase2": {"Y": "Normal(a + b*X, 1)"},
        "target": {"t": "E[Y]"},
        "design": {"kind": "poisson", "pi": 0.4, "response": 0.75},
    }
    return Study(**tables | MODELS[name])


@pytest.mark.parametrize("name", NAMES)
def test_a_right_bound_is_a_cramer_rao_bound(name):
    bounds = study(name).bounds()
    ((observed, full),) = lower_bounds(bounds._spec, bounds._solution)
    variances = [bounds.sigma_sp[0, 0], bounds.sigma_F[0, 0]]
    np.testing.assert_allclose([observed.variance, full.variance], variances, rtol=1e-7)
    assert max(observed.violation, full.violation) < 1e-5


@pytest.mark.parametrize("name", NAMES)
def test_with_the_projection_switched_off_the_verdict_fails(name, monkeypatch):
    target = {"t": {"independence": "E[W*Y^2]", "symmetry": "E[Y^3]"}.get(name, "E[Y^2]")}
    broken = study(name).replace(target=target)
    right = broken.bounds().sigma_sp[0, 0]
    monkeypatch.setattr(Tangent, "efficient_gradient", lambda _, influence, slopes=None: influence)
    broken = study(name).replace(target=target)
    bounds = broken.bounds()
    ((observed, _),) = lower_bounds(bounds._spec, bounds._solution)
    assert bounds.sigma_sp[0, 0] > 1.01 * right and observed.violation > 0.05
    if name == "known moment":
        result = broken.simulate(size=1500, reps=200, seed=1, estimators="oracle")
        # The oracle takes the solver's gradient, and so agrees with the wrong bound.
        assert result.rows[0].sd_ratio == pytest.approx(1, abs=0.15)
        assert (
            result.confirmed is False and "breaks the assumption E[Y - 2*X] = 1" in result.verdict
        )


def test_an_error_too_small_for_monte_carlo_is_found(monkeypatch):
    wrong = replace(right := study("line").bounds(), sigma_sp=1.01 * right.sigma_sp)
    monkeypatch.setattr(Study, "bounds", lambda _: wrong)
    result = study("line").simulate(size=1500, reps=60, seed=1, estimators="oracle")
    assert result.confirmed is False and f"is {right.sigma_sp[0, 0]:.5g}." in result.verdict


def test_a_target_that_the_model_fixes_has_a_bound_of_zero():
    known = study("known law").replace(target={"t": "E[X^2]"})
    assert known.simulate(size=1000, reps=20, seed=1, estimators="oracle").confirmed


def test_with_no_design_the_ordinary_bound_is_checked():
    result = study("line").replace(design=None).simulate(size=500, reps=150, seed=1)
    assert result.confirmed and " fp " not in str(result).partition("populations of")[0]
