"""Phase-1 variables that depend on phase 2, where d has no closed form."""

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss
from scipy import stats
from scipy.special import expit

from boundcalc import NoAnswerError, Study


def study(assume, pi="where(abs(Y) > 1, 0.5, 0.1)"):
    return Study(
        parameters={"a": 0, "b": 1},
        phase1={"Y": "Normal(a + b*Z, 1)"},
        phase2={"Z": "Uniform(-1, 1)"},
        model={"assume": [assume], "unknown": ["a", "b"]},
        target={"slope": "b"},
        design={"kind": "poisson", "pi": pi},
    )


def panels(edges, order):
    x, w = leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (np.array(edges[:-1])[:, None] + half * (1 + x)).ravel(), (half * w).ravel()


def dense_bound(assume):
    """The inverse information for the slope, with a nuisance score for every free cell."""
    (y, wy), (z, wz) = panels([-9, -4, -1, 1, 4, 9], 18), panels([-1, 1], 12)
    y, error = y[:, None], y[:, None] - z
    p = wy[:, None] * wz / 2 * stats.norm.pdf(error)
    pi = np.where(abs(y) > 1, 0.5, 0.1)
    scores = [error * z, error, *[0 * y + (z == level) for level in z]]
    if assume == "mean(Y)":
        for k in range(len(z)):
            root = np.sqrt(p[:, k])
            free = np.linalg.svd(np.array([root, root * error[:, k]]))[2][2:] / root
            scores += [row[:, None] * (z == z[k]) for row in free]
    scores = np.array(scores)
    between = (scores * p).sum(2, keepdims=True) / p.sum(1, keepdims=True)
    seen = (pi * scores + (1 - pi) * between).reshape(len(scores), -1)
    return np.linalg.inv((scores * p).reshape(len(scores), -1) @ seen.T)[0, 0]


@pytest.mark.parametrize("assume", ["mean(Y)", "law(Y)"])
def test_the_bound_matches_a_dense_solve(assume):
    bounds = study(assume).bounds()
    assert bounds.sigma_F[0, 0] == pytest.approx(3, rel=1e-10)
    assert bounds.sigma_sp[0, 0] == pytest.approx(dense_bound(assume), rel=1e-8)
    lower, upper = bounds.projection.history[0].T
    assert np.all(np.diff(lower) >= 0) and np.all(lower <= upper)
    assert upper[-1] - lower[-1] < 1e-10 < 1e-2 < upper[0] - lower[0]


@pytest.mark.parametrize("basis", ["polynomial:2", "polynomial:4", "spline:5", ["Z*(Y - Z)"]])
def test_a_fixed_basis_states_an_error_that_covers_its_bracket(basis):
    bounds, dense = study("mean(Y)").bounds(basis=basis), dense_bound("mean(Y)")
    assert 3 < bounds.projection.lower[0] < dense < bounds.projection.upper[0]
    assert bounds.sigma_sp[0, 0] * (1 + bounds.rel_error) >= bounds.projection.upper[0] - 1e-12


def test_d_solves_its_equation_between_the_nodes():
    bounds = study("mean(Y)").bounds()
    (y, wy), (z, wz) = panels([-9, -4, -1, 1, 4, 9], 17), panels([-1, 1], 13)
    y, error = y[:, None], y[:, None] - z
    p, pi = wy[:, None] * wz / 2 * stats.norm.pdf(error), np.where(abs(y) > 1, 0.5, 0.1)
    d = bounds.d(Y=y, Z=z)[..., 0]
    seen = pi * d + (1 - pi) * (p * d).sum(1, keepdims=True) / p.sum(1, keepdims=True)
    # M d is a gradient: it moves at rate 1 with the slope's score, and not with any other.
    others = [error, error**2 - 1, np.cos(z) * (error**3 - 3 * error), z**2 - 1 / 3]
    rates = [(p * seen * score).sum() for score in (z * error, *others)]
    assert rates == pytest.approx([1, 0, 0, 0, 0], abs=1e-5)


def test_three_continuous_variables():
    """With π constant and every law normal, the bound is that of a normal likelihood."""
    bounds = Study(
        parameters={"a": 0, "b": 1, "c": 0.5, "s": 1, "m": 0, "k": 0.5, "t": 1},
        phase1={"Y": "Normal(a + b*Z + c*X, s)", "X": "Normal(0, 1)"},
        phase2={"Z": "Normal(m + k*X, t)"},
        model={"assume": ["law(Y)", "law(Z)"], "unknown": list("abcsmkt")},
        target={"slope": "b"},
        design={"kind": "poisson", "pi": 0.3},
    ).bounds(accuracy=1e-6)
    # The slope and the two SDs enter only the covariance of (Y, Z) given X, and that of Y alone.
    precision = np.linalg.inv([[2, 1], [1, 1]])
    moves = np.array([[[2, 1], [1, 0]], [[2, 0], [0, 0]], [[2, 2], [2, 2]]])
    both = np.einsum("ab,jbc,cd,kda->jk", precision, moves, precision, moves) / 2
    alone = np.outer(moves[:, 0, 0], moves[:, 0, 0]) / 8
    expected = np.linalg.inv(0.3 * both + 0.7 * alone)[0, 0]
    assert bounds.rel_error < 1e-6
    assert bounds.sigma_sp[0, 0] == pytest.approx(expected, rel=max(bounds.rel_error, 1e-12))


def test_a_pi_that_vanishes_too_fast_is_refused():
    with pytest.raises(NoAnswerError, match="infinite"):
        study("mean(Y)", "min(Y^2, 1)").bounds()


@pytest.mark.parametrize(
    ("outcome", "law", "slope"),
    [
        ("Normal(a + b*Z, 0.2)", lambda z: stats.norm(z, 0.2), lambda z: z),
        ("Normal(a + b*Z, exp(Z/4))", lambda z: stats.norm(z, np.exp(z / 4)), lambda z: z),
        (
            "Gamma(3, exp(a + b*Z/2)/3)",
            lambda z: stats.gamma(3, scale=np.exp(z / 2) / 3),
            lambda z: z / 2 * np.exp(z / 2),
        ),
    ],
    ids=["narrow", "uneven", "gamma"],
)
def test_noise_that_common_nodes_must_resolve(outcome, law, slope):
    """φ^obs must be a gradient whose variance is the bound, on a grid that the solver never saw."""
    tables = {"phase1": {"Y": outcome}, "phase2": {"Z": "Normal(0, 1)"}}
    bounds = study("mean(Y)", "0.1 + 0.5*expit(Y)").replace(**tables).bounds()
    z = np.linspace(-6, 6, 31)
    y, p = law(z).ppf(stats.norm.cdf(z[:, None])), np.outer(*[0.4 * stats.norm.pdf(z)] * 2)
    seen, unseen = [bounds.eif_observed(delta, Y=y, Z=z)[..., 0] for delta in (1, 0)]
    pi = 0.1 + 0.5 * expit(y)
    assert bounds.rel_error < 1e-9
    variance = (p * (pi * seen**2 + (1 - pi) * unseen**2)).sum()
    assert variance == pytest.approx(bounds.sigma_sp[0, 0], rel=1e-5)
    score = slope(z) * (y - law(z).mean()) / law(z).var()
    assert (p * (pi * seen + (1 - pi) * unseen) * score).sum() == pytest.approx(1, rel=1e-5)


def test_a_step_that_moves_with_both_variables():
    """Median regression, beside the limit of finite populations that are solved exactly."""
    median = study("P[Y <= a + b*Z | Z] = 0.5", 0.3)

    def on_points(count):
        levels = ((2 * np.arange(count) + 1) / count - 1).tolist()
        law = f"Categorical({[1 / count] * count}, levels={levels})"
        return median.replace(phase2={"Z": law}).bounds().sigma_sp[0, 0]

    coarse, fine = on_points(8), on_points(16)
    bounds = median.bounds(accuracy=3e-3)
    assert bounds.rel_error < 3e-3
    assert bounds.sigma_F[0, 0] == pytest.approx(1.5 * np.pi)
    assert bounds.sigma_sp[0, 0] == pytest.approx(fine + (fine - coarse) / 3, rel=bounds.rel_error)


def test_d_keeps_its_digits_where_pi_is_tiny():
    binary = {"Y": "Bernoulli(expit(a + b*Z - 2))"}
    rare = study("law(Y)", "where(Y == 1, 2e-6, 2e-7)")
    bounds = rare.replace(phase1=binary, phase2={"Z": "Normal(0, 1)"}).bounds()
    (z, w), y = panels([-8, -3, 0, 3, 8], 20), np.array([[0], [1]])
    p = w * stats.norm.pdf(z) * expit((2 * y - 1) * (z - 2))
    product = bounds.d(Y=y, Z=z)[..., 0] * bounds.eif_full(Y=y, Z=z)[..., 0]
    assert (p * product).sum() == pytest.approx(bounds.sigma_sp[0, 0], rel=1e-7)


def test_a_continuous_surrogate_of_a_skewed_outcome():
    bounds = Study(
        phase1={"X": "Normal(Y, 0.5)"},
        phase2={"Y": "Gamma(3, 1)"},
        target={"mean": "E[Y]", "median": "Quantile[Y, 0.5]"},
        design={"kind": "poisson", "pi": "where(X > 4, 0.5, 0.2)"},
    ).bounds()
    law = stats.gamma(3)
    x, wx = panels(np.arange(-4.0, 45), 12)
    y, wy = panels([0, 1, 2, law.median(), *range(3, 41)], 12)
    p = np.outer(wx, wy * law.pdf(y)) * stats.norm.pdf(x[:, None], y, 0.5)
    phi = np.array([y - 3, (0.5 - (y < law.median())) / law.pdf(law.median())])
    within = p @ phi.T**2 - (p @ phi.T) ** 2 / p.sum(1, keepdims=True)
    assert bounds.rel_error < 1e-9
    assert np.diag(bounds.sigma_fp) == pytest.approx(np.where(x > 4, 1, 4) @ within, rel=1e-9)


def test_a_grid_short_of_memory_does_not_repeat_the_solvers_steps(monkeypatch):
    def solved():
        tables = {
            "parameters": {"a": -1, "b": 1, "c": 0.5},
            "phase1": {"X": "Normal(0, 1)", "Y": "Normal(a + b*Z + c*X, 1)"},
            "phase2": {"Z": "Bernoulli(expit(X/2 - 1))"},
            "model": {"assume": ["mean(Y)"], "unknown": [*"abc"]},
        }
        design = {"kind": "poisson", "pi": "0.02 + 0.9*(abs(Y - X/2) > 1.5)"}
        return study("mean(Y)").replace(design=design, **tables).bounds()

    roomy = solved()
    monkeypatch.setattr("boundcalc._quadrature.integration._ANCHORED_CAPACITY", 1 << 20)
    cramped = solved()
    assert cramped.sigma_sp == pytest.approx(roomy.sigma_sp, rel=1e-12)
    assert 1 < cramped._solution.grid.work / roomy._solution.grid.work < 3
