"""Optimal designs and allocations. Imports and the making of the data are outside the timings."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.measure import Row, Timing, timed

FRACTION, FLOOR = 0.25, 0.05


def _frame(rows: int) -> Any:
    import pandas as pd

    rng = np.random.default_rng(rows)
    return pd.DataFrame({"X": rng.normal(size=rows), "W": rng.uniform(1, 2, rows)})


def _optimum(frame: Any, **tables: Any) -> Any:
    from boundcalc import Optimum, Study

    design, limits = {"kind": "poisson", "pi": FRACTION}, {"fraction": FRACTION, "floor": FLOOR}
    study = Study(frame=frame, design=design, optimize=limits, **tables)
    found: Optimum = study.optimize()
    assert found.gap <= 1e-8
    return study, found


def mean() -> Timing:
    frame, outcome = _frame(100_000), {"Y": {"mean": "X", "variance": "exp(X)"}}
    work = partial(_optimum, frame, phase2=outcome, target={"mu": "E[Y]"})
    return timed(lambda: work()[1].criterion, 3)


def slope() -> Timing:
    work = partial(
        _optimum,
        _frame(10_000),
        parameters={"a": 0, "b": 1, "c": 1},
        phase2={"Y": {"mean": "a + b*X + c*W", "variance": "exp(X/2)"}},
        model={"assume": ["mean(Y)"], "unknown": ["a", "b", "c"]},
        target={"slope": "b"},
    )
    return timed(lambda: work()[1].criterion, 3)


def by_cvxpy(rows: int, *, regression: bool) -> Timing:
    """The information matrix is written entry by entry, which CVXPY solves fastest."""
    import cvxpy as cp

    x, w = _frame(rows).to_numpy().T

    def solve() -> float:
        pi = cp.Variable(rows)
        objective = np.exp(x) / rows @ cp.inv_pos(pi) + x.var()
        if regression:
            scores = np.array([np.ones(rows), x, w]) * np.exp(-x / 4) / np.sqrt(rows)
            information = cp.bmat([[(a * b) @ pi for a in scores] for b in scores])
            objective = cp.matrix_frac(np.array([0.0, 1, 0]), information)
        limits = [pi >= FLOOR, pi <= 1, cp.sum(pi) <= FRACTION * rows]
        return cp.Problem(cp.Minimize(objective), limits).solve(solver=cp.CLARABEL)

    return timed(solve, 2)


def _strata(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(count)
    sizes = rng.integers(5, 500, count).astype(float)
    return sizes, sizes * rng.lognormal(0, 1, count)


def allocation(count: int, *, whole: bool) -> Timing:
    from boundcalc._planning.convex.neyman import neyman_scale, scaled
    from boundcalc._planning.integer.wright import wright

    sizes, score = _strata(count)
    lower, costs, total = np.full(count, 2.0), np.ones(count), int(sizes.sum() / 5)

    def allocate() -> None:
        if whole:
            counts = wright(score**2, lower, sizes, total, np.arange(count))
        else:
            counts = scaled(neyman_scale(score, costs, lower, sizes, total), score, lower, sizes)
        assert abs(counts.sum() / total - 1) < 1e-12

    return timed(allocate, 5)


def argsort(count: int) -> Timing:
    score = _strata(count)[1]
    return timed(lambda: np.argsort(score).size, 5)


def three_targets(rows: int) -> Timing:
    moments = {"A": ("X", "exp(X)"), "B": ("W", "W"), "C": ("X*W", "1 + X^2")}
    outcomes = {name: {"mean": m, "variance": v} for name, (m, v) in moments.items()}
    tables = {"phase2": outcomes, "target": {name.lower(): f"E[{name}]" for name in moments}}
    frame = _frame(rows)
    _optimum(frame[:100], **tables)
    return timed(lambda: _optimum(frame, **tables)[0].bounds().fraction)


_CVXPY = "CVXPY with Clarabel"
ROWS = [
    Row(
        "π* for a mean, 100,000 rows",
        _CVXPY,
        1 / 100,
        mean,
        partial(by_cvxpy, 100_000, regression=False),
        1e-6,
    ),
    Row(
        "π* for a regression coefficient, 10,000 rows",
        _CVXPY,
        1 / 20,
        slope,
        partial(by_cvxpy, 10_000, regression=True),
        1e-6,
    ),
    Row(
        "Box-limited allocation, 1,000,000 strata",
        "one `argsort`",
        3,
        partial(allocation, 1_000_000, whole=False),
        partial(argsort, 1_000_000),
    ),
    Row(
        "Whole numbers, 100,000 strata",
        "one `argsort`",
        30,
        partial(allocation, 100_000, whole=True),
        partial(argsort, 100_000),
    ),
    Row(
        "Bounds and π*, three targets, 10,000,000 rows",
        "1,000,000 rows",
        12,
        partial(three_targets, 10_000_000),
        partial(three_targets, 1_000_000),
        megabytes=3000,
    ),
]
