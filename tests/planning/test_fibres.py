"""Optimal designs that are solved fibre by fibre, against formulas and against other routes."""

import numpy as np
import pandas as pd
import pytest
from planning.studies import POISSON, QUARTER
from robustness.gaps import study
from scipy import integrate, optimize, stats

from boundcalc import Study


def treated(phase1, variance, assume, unknown="bg", **tables):
    return Study(
        phase1=phase1,
        phase2={"Y": {"mean": "2*D", "variance": variance}},
        model={"assume": [assume], "unknown": [*unknown]},
        **{"target": {"b": "b"}, "design": POISSON, "optimize": QUARTER} | tables,
    )


def least_by_dose(mean_over):
    """D is its mean plus a standard normal. The best sample has that beyond c standard deviations
    of Y, and 1/Σ = E[π × its square ÷ variance]."""

    def sampled(c, degrees, power):
        return mean_over(lambda v: (0.05 + 0.95 * stats.chi2.sf(c * c * v, degrees)) / v**power)

    c = optimize.brentq(lambda c: sampled(c, 1, 0) - 0.25, 0.1, 3, xtol=1e-15)
    return 1 / sampled(c, 3, 1), c


def over_a_square(f):
    x, w = np.polynomial.legendre.leggauss(30)
    return w @ f(2 + (x[:, None] + x) / 2) @ w / 4


def is_within(best, least):
    return abs(best.criterion / least - 1) <= best.rel_error < 1e-7 and best.gap <= 1e-8


DOSE = {"U": "Uniform(0, 1)", "W": "Uniform(0, 1)", "D": "Normal(U^2 + W, 1)"}


@pytest.mark.parametrize(("form", "unknown"), [("g(U, W)", "bg"), ("g(U) + h(W)", "bgh")])
def test_three_continuous_variables(form, unknown):
    best = treated(DOSE, "1 + U + W", f"E[Y | D, U, W] = b*D + {form}", unknown).optimize()
    least, c = least_by_dose(over_a_square)
    assert is_within(best, least) and best.formula is None
    u, w = np.array([0, 0.3, 1]), np.array([0.9, 0.5, 0.2])
    for share, pi in (0.999, 0.05), (-0.999, 0.05), (1.001, 1), (-1.001, 1):
        assert (best.pi(U=u, W=w, D=u**2 + w + share * c * (1 + u + w) ** 0.5) == pi).all()


@pytest.mark.parametrize("given", ["u, w", "u"])
def test_a_continuous_variable_beside_a_frame(given):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"u": rng.integers(0, 40, 300) / 40, "w": rng.random(300)})
    assume = f"E[Y | D, u, w] = b*D + g({given})"
    best = treated({"D": "Normal(u, 1)"}, "1 + u + w", assume, frame=frame).optimize()
    assert is_within(best, least_by_dose(lambda f: f(1 + frame.u + frame.w).mean())[0])


def test_a_jump_that_runs_along_the_inner_variable():
    """With r = 1/√(price × variance), a group's best size is r − 1 times the other's. Where r > 2,
    all the treated are taken, and elsewhere the fewest controls. All is linear in P[D], 0.3."""

    def means(price):
        def at(v):
            r = (price * (1 + v)) ** -0.5
            size = r * (0.3 if r > 2 else 0.05 * 0.7)
            return np.array([size, size * (r - 1) / r**2 / (1 + v)])

        return integrate.quad_vec(at, 0, 1, epsabs=1e-13, points=[0.25 / price - 1])[0]

    price = optimize.brentq(lambda price: means(price)[0] - 0.25, 0.13, 0.24, xtol=1e-15)
    phase1 = {"V": "Uniform(0, 1)", "X": "Normal(0, 1 + V)", "D": "Bernoulli(0.28 + expit(X)/25)"}
    best = treated(phase1, "1 + V", "E[Y | D, V, X] = b*D + g(V, X)").optimize()
    assert is_within(best, 1 / means(price)[1])


def costly(assumed, **tables):
    return Study(
        parameters={"a": -1, "b": 0.8, "c": 0.5},
        phase1={"X": "Uniform(-1, 2)", "Y": "Bernoulli(expit(a + b*Z + c*X))"},
        phase2={"Z": "Bernoulli(expit(X - 1))"},
        model={"assume": [assumed], "unknown": [*"abc"]},
        **{"target": {"b": "b"}, "design": POISSON, "optimize": QUARTER} | tables,
    )


BOTH = {"b": "b", "c": "c"}


@pytest.mark.parametrize(
    ("assumed", "tables"),
    [
        ("law(Y)", {}),
        ("mean(Y)", {}),
        ("law(Y)", {"target": BOTH, "optimize": QUARTER | {"criterion": "D"}}),
        ("law(Y)", {"optimize": {"floor": 0.05, "phase1_cost": 0.05}}),
        ("law(Y)", {"optimize": {"floor": 0.05, "draw_rate": 0.3}, "design": {"kind": "pps"}}),
    ],
)
def test_fibres_agree_with_the_optimum_on_a_mesh(assumed, tables, monkeypatch):
    """One continuous variable is served by polynomial pieces, which share no search with fibres."""
    pieces = costly(assumed, **tables).optimize()
    monkeypatch.setattr("boundcalc._planning.refinement._for_pieces", lambda _: None)
    monkeypatch.setattr("boundcalc._planning.refinement._in_boxes", None)
    fibres = costly(assumed, **tables).optimize()
    assert pieces.formula and not fibres.formula and fibres.gap <= 1e-8
    own, other = (best.criterion * (best.cost or 1) for best in (fibres, pieces))
    assert abs(own / other - 1) <= fibres.rel_error + pieces.rel_error < 1e-6


def test_panels_are_split_for_as_long_as_a_steep_rise_is_unresolved():
    """The disagreement between two rules does not fall steadily while they close in on it."""
    best = study("regression on one", 2201, third=True).optimize()
    assert best.gap <= 1e-8 and best.rel_error < 1e-6
