"""Optimal designs that are solved fibre by fibre, against formulas and against other routes."""

import numpy as np
import pandas as pd
import pytest
from planning.studies import POISSON, QUARTER
from robustness.gaps import study
from scipy import integrate, optimize, stats

from boundcalc import NoAnswerError, Study
from boundcalc._planning.cells.tabulation import tabulate
from boundcalc._quadrature.scope import TooCostlyError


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
    if given == "u":  # g is known only at the frame's own values
        assert np.isnan(best.pi(u=[0.95, 0.951], w=0.5, D=0)).tolist() == [False, True]


def least_by_arm():
    """The variance is 1 + V, for a uniform V.

    With r = 1/√(price × variance), a group's best size is r − 1 times the other's. Where r > 2,
    all the treated are taken, and elsewhere the fewest controls. All is linear in P[D], 0.3."""

    def means(price):
        def at(v):
            r = (price * (1 + v)) ** -0.5
            size = r * (0.3 if r > 2 else 0.05 * 0.7)
            return np.array([size, size * (r - 1) / r**2 / (1 + v)])

        return integrate.quad_vec(at, 0, 1, epsabs=1e-13, points=[0.25 / price - 1])[0]

    price = optimize.brentq(lambda price: means(price)[0] - 0.25, 0.13, 0.24, xtol=1e-15)
    return 1 / means(price)[1]


def test_a_jump_that_runs_along_the_inner_variable():
    phase1 = {"V": "Uniform(0, 1)", "X": "Normal(0, 1 + V)", "D": "Bernoulli(0.28 + expit(X)/25)"}
    best = treated(phase1, "1 + V", "E[Y | D, V, X] = b*D + g(V, X)").optimize()
    assert is_within(best, least_by_arm())


@pytest.fixture
def few_points(monkeypatch):
    monkeypatch.setattr("boundcalc._planning.routes.scattered._POWERS", (10, 13))
    monkeypatch.setattr("boundcalc._planning.routes.scattered._CHANGE", 3e-4)


ARMS = {"V": "Uniform(0, 1)", "X": "Normal(0, 1)", "U": "Uniform(-1, 1)"}
ARMS |= {"D": "Bernoulli(0.28 + expit(X + U)/25)"}
GIVEN_THREE = "E[Y | D, V, X, U] = b*D + g(V, X, U)"


def test_sobol_points_serve_three_variables(few_points):
    best = treated(ARMS, "1 + V", GIVEN_THREE).optimize()
    assert abs(best.criterion / least_by_arm() - 1) <= best.rel_error < 1e-2
    assert abs(best.fraction / 0.25 - 1) <= best.rel_error and best.gap <= 1e-8


def test_a_second_height_leaves_the_points_error_in_the_gap(few_points):
    assume = GIVEN_THREE.replace("b*D", "b*D + c*D*X")
    best = treated(ARMS, "1 + V", assume, "bcg").optimize()
    assert best.rel_error**2 / 10 < best.gap < 1e-3


def test_an_event_that_no_point_meets_is_not_passed_over(few_points, monkeypatch):
    """It holds one unit in a million, and most of the information."""
    monkeypatch.setattr("boundcalc._planning.routes.refinement._MOST_NODES", 0)
    with pytest.raises(NoAnswerError, match="more grid points"):
        treated(ARMS, "where(X > 4.8, 1e-7, 1 + V)", GIVEN_THREE).optimize()


ON_X = "E[Y | D, X] = b*D + g(X)"
NORMALS = {"X": "Normal(0, 1)", "D": "Normal(X, 1)"}


def test_correlated_targets_keep_their_gap():
    best = treated(NORMALS, "1", ON_X, target={"b": "b", "twice": "2*b"}).optimize()
    assert is_within(best, 5 * least_by_dose(lambda f: f(1.0))[0])


def test_a_certificate_too_large_to_tabulate_takes_a_coarser_grid(monkeypatch):
    refused = []

    def within_memory(nodes, grid):
        if grid.resolution.panels and grid.resolution.base > 1:
            refused.append(grid)
            raise TooCostlyError
        return tabulate(nodes, grid)

    monkeypatch.setattr("boundcalc._planning.cells.tabulation.tabulate", within_memory)
    best = treated(NORMALS, "1", ON_X).optimize()
    assert refused and is_within(best, least_by_dose(lambda f: f(1.0))[0])


def test_a_small_plan_is_the_optimum_of_its_own_size():
    phase1 = {"X": "Normal(0, 1)", "D": "Normal(X/2, 1)"}
    tables = {"size": 10_000, "optimize": {}, "plan": {"se": 0.06}}
    plan = (study := treated(phase1, "1 + D^2/2", ON_X, **tables)).plan()
    floor = plan.bounds.pi(X=0, D=0).item()
    best = study.replace(optimize={"n": plan.n_real, "floor": floor}).optimize()
    assert plan.gap <= 1e-8 and best.se_fp == pytest.approx([0.06], rel=1e-6)


def test_the_base_may_be_a_child_of_the_treatment():
    """Given X, D has a variance of 1/2."""
    phase1 = {"D": "Normal(0, 1)", "X": "Normal(D, 1)"}
    best = treated(phase1, "1", ON_X, optimize=QUARTER | {"gap": 1e-4}).optimize()
    assert abs(best.criterion / 2 / least_by_dose(lambda f: f(1.0))[0] - 1) <= best.rel_error < 1e-3


def test_a_loose_gap_does_not_stop_at_a_singular_end():
    phase1 = {"X": "Uniform(0, 1)", "D": "Normal(sin(X), 1)"}
    best = treated(phase1, "sqrt(X)", ON_X, optimize=QUARTER | {"gap": 1e-4}).optimize()
    least = least_by_dose(lambda f: integrate.quad(lambda v: 2 * v * f(v), 0, 1)[0])[0]
    assert abs(best.criterion / least - 1) <= best.rel_error < 1e-4


def test_the_most_valuable_outlier_gets_the_most_draws():
    limits = {"draw_rate": 0.3, "floor": 0.05}
    best = treated(NORMALS, "1", ON_X, design={"kind": "pps"}, optimize=limits).optimize()
    assert (best.pi(X=0, D=[50, 999_999]) > 0.999).all()


def test_pi_is_missing_where_a_value_is_missing_or_impossible():
    best = treated(NORMALS, "1", ON_X).optimize()
    assert np.isnan(best.pi(X=[np.nan], D=3)).all()
    np.testing.assert_equal(best.pi(X=[0, np.nan, 0], D=[3, 3, np.nan]), [1, np.nan, np.nan])
    pieces = treated({"X": "Uniform(0, 1)", "D": "Bernoulli(0.2 + X/2)"}, "1 + X", ON_X).optimize()
    assert np.isnan(pieces.pi(X=0.5, D=[0, 1, 2, np.nan])).tolist() == [False, False, True, True]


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
    monkeypatch.setattr("boundcalc._planning.routes.refinement._for_pieces", lambda _: None)
    monkeypatch.setattr("boundcalc._planning.routes.refinement._in_boxes", None)
    fibres = costly(assumed, **tables).optimize()
    assert pieces.formula and not fibres.formula and fibres.gap <= 1e-8
    own, other = (best.criterion * (best.cost or 1) for best in (fibres, pieces))
    assert abs(own / other - 1) <= fibres.rel_error + pieces.rel_error < 1e-6


def test_panels_are_split_for_as_long_as_a_steep_rise_is_unresolved():
    """The disagreement between two rules does not fall steadily while they close in on it."""
    best = study("regression on one", 2201, third=True).optimize()
    assert best.gap <= 1e-8 and best.rel_error < 1e-6
