"""Copies on a frame, against sums over every pair of rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from boundcalc import Study
from boundcalc._quadrature.interpolation import Interpolant

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": np.round(RNG.lognormal(size=700), 1),  # with many ties
        "z": RNG.integers(9, size=700),
        "r": RNG.integers(3, size=700),
        "n": RNG.integers(1, 5, size=700),
    }
)
X, Z = FRAME.x.to_numpy()[:, None], FRAME.z.to_numpy()[:, None]
W = FRAME.n.to_numpy() / FRAME.n.sum()


def counted(**tables):
    return Study(frame={"file": FRAME, "count": "n"}, **tables)


@pytest.mark.parametrize(
    ("text", "kernel"),
    [
        ("abs(x - x')", abs(X - X.T)),
        ("abs((x + 1e6) - (x' + 1e6))^3", abs(X - X.T) ** 3),
        ("z*max(x, 2*x')", Z * np.maximum(X, 2 * X.T)),
        ("(x > x') + (x == x')/2*z'", (X > X.T) + (X == X.T) / 2 * Z.T),
        ("abs(z - z') <= 2", abs(Z - Z.T) <= 2),
        ("(x - x')*(z - z') >= 0", (X - X.T) * (Z - Z.T) >= 0),
        ("abs(x - x')*(z == z')", abs(X - X.T) * (Z == Z.T)),
        ("abs(x - x')*abs(z - z')", abs(X - X.T) * abs(Z - Z.T)),
        ("exp(-(x - x')^2)", np.exp(-((X - X.T) ** 2))),
        ("sqrt(x*z' + x'*z)", np.sqrt(X * Z.T + X.T * Z)),
    ],
)
def test_a_kernel_has_the_mean_and_projection_of_its_matrix(text, kernel):
    result = counted(target={"t": f"E[{text}]"}).bounds()
    mean = W @ kernel @ W
    assert result.values[0] == pytest.approx(mean, rel=1e-9)
    assert result.sigma_F[0, 0] == pytest.approx(
        W @ (kernel @ W + W @ kernel - 2 * mean) ** 2, rel=1e-9
    )


def test_a_modelled_outcome_has_the_mean_difference_of_its_mixture():
    study = counted(phase2={"Y": "Normal(x, 1)"}, target={"t": "E[abs(Y - Y')]"})
    gap = (X - X.T) / np.sqrt(2)
    distance = np.sqrt(2) * (
        gap * (2 * special.ndtr(gap) - 1) + np.sqrt(2 / np.pi) * np.exp(-(gap**2) / 2)
    )
    assert study.bounds().values[0] == pytest.approx(W @ distance @ W, rel=1e-9)


def test_a_family_takes_both_units_within_the_domain():
    result = counted(target={"g": {"of": "Gini[x]", "by": "r"}}).bounds()
    for level, value in enumerate(result.values):
        w = W * (FRAME.r == level).to_numpy()
        assert value == pytest.approx(w @ abs(X - X.T) @ w / (2 * w.sum() * (w @ X[:, 0])))


def test_the_work_grows_with_the_rows_and_not_with_the_pairs():
    rows = 50_000
    frame = pd.DataFrame({"x": RNG.permutation(rows), "z": RNG.normal(size=rows)})
    study = Study(frame=frame, target={"gini": "Gini[x]", "tau": "P[(x - x')*(z - z') > 0]"})
    result = study.bounds()
    assert result.values[0] == pytest.approx((rows + 1) / (3 * rows))
    assert result._solution.grid.work < rows**2 / 20


@pytest.mark.parametrize(
    ("function", "positive"),
    [(special.ndtr, False), (lambda x: np.abs(x - 0.3) - 1, False), (np.sqrt, True)],
)
def test_an_interpolant_keeps_ten_digits(function, positive):
    x = np.sort(np.random.default_rng(1).normal(size=20_000) * 2)
    x = np.exp(5 * x) if positive else x
    calls = []

    def counting(points):
        calls.append(len(points))
        return function(points)

    with np.errstate(all="ignore"):
        assert Interpolant(x, positive)(counting, x) == pytest.approx(
            function(x), rel=1e-9, abs=1e-13
        )
    assert sum(calls) < 2000
