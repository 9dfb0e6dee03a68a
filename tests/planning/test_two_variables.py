"""Optimal designs over two continuous variables, where the projection moves with π."""

import numpy as np
import pytest
from planning.studies import POISSON, QUARTER, least_through_origin, through_origin
from scipy import integrate, optimize, stats

from boundcalc import Study

BYSTANDER = {"V": "Uniform(0, 1)"}


@pytest.fixture
def in_boxes(monkeypatch):
    """As for a model with too many heights."""
    monkeypatch.setattr("boundcalc._planning.routes.saddle._MOST_HEIGHTS", 0)


def dose(variance="1 + W", **tables):
    return Study(
        size=2000,
        parameters={"s": 1},
        phase1={"W": "Uniform(0, 1)", "D": "Normal(W, 1)"},
        phase2={"Y": {"mean": "2*D + W^2", "variance": variance}},
        model={"assume": ["E[Y | D, W] = b*D + g(W)"], "unknown": ["b", "g"]},
        target={"b": "b"},
        design=POISSON,
        **{"optimize": QUARTER} | tables,
    )


def tails(c, degrees, power, slope=1):
    """The best sample has |D − W| above c√(1 + W), where 1/Σ = E[π (D − W)² ÷ variance]."""

    def own(w):
        return (0.05 + 0.95 * stats.chi2.sf(c * c * (1 + w), degrees)) / (1 + slope * w) ** power

    return integrate.quad(own, 0, 1, epsabs=1e-14)[0]


def threshold(f):
    return optimize.brentq(f, 0.1, 3, xtol=1e-15)


def planned():
    found = dose(optimize={"floor": 0.05}, plan={"se": 0.033, "centre": "sp"}).plan()
    c = threshold(lambda c: 2000 * tails(c, 3, 1) - 0.033**-2)
    return found, found.n_real / (2000 * tails(c, 1, 0)) - 1


def test_a_threshold_that_curves_is_followed():
    best, c = dose().optimize(), threshold(lambda c: tails(c, 1, 0) - 0.25)
    assert -1e-11 < best.sigma_sp[0, 0] * tails(c, 3, 1) - 1 <= best.gap <= best.rel_error <= 1e-8
    assert best.fraction == pytest.approx(0.25, rel=1e-10) and best.formula is None
    w = np.array([0, 0.3, 1])
    for side in -1, 1:
        for share, pi in (0.999, 0.05), (1.001, 1):
            assert (best.pi(W=w, D=w + side * share * c * (1 + w) ** 0.5) == pi).all()


def test_a_precision_is_met():
    found, excess = planned()
    assert -1e-10 < excess <= found.gap <= 1e-8
    assert found.bounds.se_sp[0] == pytest.approx(0.033, rel=1e-10)


def test_boxes_meet_a_precision(in_boxes):
    found, excess = planned()
    assert 1e-6 < excess <= found.gap < 5e-3
    assert found.bounds.se_sp[0] == pytest.approx(0.033, rel=1e-6)


def test_a_design_is_held_fixed_where_the_guess_was_wrong():
    study = dose("1 + s*W", optimize=QUARTER | {"gap": 1e-6})
    c = threshold(lambda c: tails(c, 1, 0) - 0.25)
    (held,) = study.sweep({"s": [3]}, verb="loss").to_frame().sigma_fp
    assert held == pytest.approx(1 / tails(c, 3, 1, 3) - 1 / tails(0, 3, 1, 3), rel=1e-3)


def test_a_break_of_the_study_may_move_with_the_outer_variable():
    """D − W is normal at every W. It is sampled where (e − m)² ÷ variance passes a price, and m is
    the mean of e under the weights π ÷ variance."""

    def moments(m, root):
        edges = [-12, m - root, 0.5, m + root * 2**0.5, 12]
        pieces = list(zip(edges, edges[1:], [1, 0.05, 0.05, 1], [1, 1, 2, 2], strict=False))
        spent = sum(pi * (stats.norm.cdf(b) - stats.norm.cdf(a)) for a, b, pi, _ in pieces)
        return spent, *[
            sum(pi / v * stats.norm.expect(f, lb=a, ub=b) for a, b, pi, v in pieces)
            for f in (lambda e: e - m, lambda e: (e - m) ** 2)
        ]

    root = optimize.fsolve(lambda x: np.subtract(moments(*x)[:2], [0.25, 0]), [-0.4, 1], xtol=1e-12)
    best = dose("1 + (D > W + 0.5)").optimize()
    assert -1e-10 < best.sigma_sp[0, 0] * moments(*root)[2] - 1 <= best.gap <= 1e-8


def test_a_free_region_between_two_kinks_on_a_support_that_moves():
    """With V = W − 20X, π is c√(1 + 3V) within its limits. If A = E[(1 + 3V)/π], the best c has
    |X| = cA√price, and 1/Σ = E[X²/A]."""

    def spent_and_a(c):
        low, high = np.clip([0.05 / c, 1 / c], 1, 2)
        free = 2 * (high**3 - low**3) / 9
        spent = 0.05 * (low**2 - 1) / 3 + c * free + (4 - high**2) / 3
        return spent, (low**4 - 1) / 0.3 + free / c + (16 - high**4) / 6

    def averages(root):
        def at(x):
            # While all of π is free, cA stands still. So c jumps from 0.05 to 0.5.
            ends = (1e-9, 0.05) if x < root * 14 / 9 else (0.5, 1e3)
            c = optimize.brentq(lambda c: root * c * spent_and_a(c)[1] - x, *ends, xtol=1e-15)
            spent, a = spent_and_a(c)
            return np.array([spent, x * x / a])

        points = [x for x in root * np.array([1.25, 14 / 9, 2.5]) if x < 1]
        return integrate.quad_vec(at, 0, 1, epsabs=1e-12, epsrel=1e-12, points=points)[0]

    root = optimize.brentq(lambda root: averages(root)[0] - 0.25, 0.3, 0.6, xtol=1e-13)
    best = through_origin("1 + 3*(W - 20*X)", phase1={"W": "Uniform(20*X, 20*X + 1)"}).optimize()
    assert -1e-10 < best.sigma_sp[0, 0] * averages(root)[1] - 1 <= best.gap <= 1e-8


@pytest.mark.parametrize("gap", [1e-8, 1e-6])
def test_a_jump_between_fibres_is_within_the_gap_asked_for(gap):
    """V tells nothing, so the best design is known, and jumps at a value of X."""
    best = through_origin("1 + 3*W", phase1=BYSTANDER, optimize=QUARTER | {"gap": gap}).optimize()
    excess = best.sigma_sp[0, 0] / least_through_origin([1]) - 1
    assert gap / 1e3 < excess <= best.gap <= gap
    assert best.fraction == pytest.approx(0.25, rel=gap / 10)
    assert not any("certified only" in note for note in best.notes)


@pytest.mark.parametrize("fraction", [0.25, 0.4])
def test_the_gap_of_boxes_covers_their_true_excess(fraction, in_boxes):
    tables = {"phase1": BYSTANDER, "optimize": QUARTER | {"fraction": fraction}}
    best = through_origin("1 + 3*W", **tables).optimize()
    excess = best.sigma_sp[0, 0] / least_through_origin([1], fraction) - 1
    assert 0 < excess <= best.gap <= best.rel_error < 1e-3
    assert best.fraction == pytest.approx(fraction, rel=1e-7)
    assert any("certified only" in note for note in best.notes)


def test_designs_that_tie_everywhere_get_one_of_the_best():
    """With room for it, any sample that has equal groups at each W and V gives Σ = 4/n."""
    study = Study(
        phase1={"W": "Exponential(1)", "V": "Uniform(0, 1)", "D": "Bernoulli(0.3 + V/4)"},
        phase2={"Y": {"mean": "2*D + W^2", "variance": "1"}},
        model={"assume": ["E[Y | D, W, V] = b*D + g(W, V)"], "unknown": ["b", "g"]},
        target={"b": "b"},
        design=POISSON,
        optimize={"fraction": 0.2},
    )
    best = study.optimize()
    assert -1e-10 < best.sigma_sp[0, 0] / 20 - 1 <= best.rel_error <= 1e-8
