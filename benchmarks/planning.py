"""Optimal designs and allocations. Imports and the making of the data are outside the timings."""

from functools import partial
from pathlib import Path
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
    optimum: Optimum = study.optimize()
    assert optimum.gap <= 1e-8
    return study, optimum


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


_SWISS = Path(__file__).parents[1] / "examples" / "data" / "swiss.csv"
_AREAS = ("Airbat", "Surfacesbois", "Surfacescult")
_SIZE_CLASS = "1 + (POPTOT > 800) + (POPTOT > 3000) + (POPTOT > 12000)"
_CV = 0.1


def cantons() -> Timing:
    """A CV for each of three totals in each of 26 cantons, with whole numbers that are proved."""
    import pandas as pd

    from boundcalc import Study

    frame = pd.read_csv(_SWISS)

    def plan() -> float:
        result = Study(
            frame=frame,
            phase1={"size_class": _SIZE_CLASS},
            target={f"total_{area}": {"of": f"Total[{area}]", "by": "CT"} for area in _AREAS},
            design={"kind": "stratified", "strata": ["CT", "size_class"]},
            optimize={},
            plan={"cv": _CV, "estimator": "conventional"},
        ).plan()
        assert result.strata and result.strata.exact
        return result.n_real

    return timed(plan, 2)


def cantons_by_cvxpy() -> Timing:
    """The same problem in real numbers only."""
    import cvxpy as cp
    import pandas as pd

    frame = pd.read_csv(_SWISS)

    def solve() -> float:
        size_class = np.digitize(frame.POPTOT, [800, 3000, 12000], right=True)
        strata = frame.groupby([frame.CT, size_class])[list(_AREAS)]
        sizes, variances = strata.size(), strata.var(ddof=0)
        canton = sizes.index.get_level_values(0)
        n, counts = cp.Variable(len(sizes)), sizes.to_numpy(float)
        limits = [n >= np.minimum(2, counts), n <= counts]
        for label, totals in frame.groupby("CT")[list(_AREAS)].sum().iterrows():
            inside = np.flatnonzero(canton == label)
            shares = variances.to_numpy()[inside].T * counts[inside] ** 2
            shares /= (_CV * totals.to_numpy()[:, None]) ** 2
            limits.append(shares @ (cp.inv_pos(n[inside]) - 1 / counts[inside]) <= 1)
        return cp.Problem(cp.Minimize(cp.sum(n)), limits).solve(solver=cp.CLARABEL)

    return timed(solve, 2)


def plan_on_strata(count: int, *, each: bool) -> Timing:
    """One limit for the whole population, or the same limit in `each` stratum."""
    import pandas as pd

    from boundcalc import Study

    sizes, score = _strata(count)
    frame = pd.DataFrame({"h": range(count), "N": 20 * sizes, "S": score / sizes})

    def plan() -> None:
        result = Study(
            frame={"file": frame, "count": "N"},
            phase2={"Y": {"mean": 0, "sd": "S"}},
            target={"mu": {"of": "E[Y]", "by": "h"} if each else "E[Y]"},
            design={"kind": "stratified", "strata": "h"},
            optimize={},
            plan={"se": 0.2 if each else 0.2 / count**0.5},
        ).plan()
        assert result.strata and result.strata.exact

    return timed(plan, 3)


_CVXPY = "CVXPY with Clarabel"
ROWS = [
    Row(
        "π* for a mean, 100,000 rows",
        _CVXPY,
        mean,
        partial(by_cvxpy, 100_000, regression=False),
        1e-6,
    ),
    Row(
        "π* for a regression coefficient, 10,000 rows",
        _CVXPY,
        slope,
        partial(by_cvxpy, 10_000, regression=True),
        1e-6,
    ),
    Row(
        "Box-limited allocation, 1,000,000 strata",
        "one `argsort`",
        partial(allocation, 1_000_000, whole=False),
        partial(argsort, 1_000_000),
    ),
    Row(
        "Whole numbers, 100,000 strata",
        "one `argsort`",
        partial(allocation, 100_000, whole=True),
        partial(argsort, 100_000),
    ),
    Row(
        "`plan`, three totals in 26 cantons, in whole numbers",
        f"{_CVXPY}, in real numbers",
        cantons,
        cantons_by_cvxpy,
        1e-5,
    ),
    Row(
        "`plan`, the same margin in each of 20,000 strata",
        "2,000 strata",
        partial(plan_on_strata, 20_000, each=True),
        partial(plan_on_strata, 2000, each=True),
    ),
    Row(
        "`plan`, one margin over 1,000,000 strata",
        "100,000 strata",
        partial(plan_on_strata, 10**6, each=False),
        partial(plan_on_strata, 100_000, each=False),
    ),
    Row(
        "Bounds and π*, three targets, 10,000,000 rows",
        "1,000,000 rows",
        partial(three_targets, 10_000_000),
        partial(three_targets, 1_000_000),
    ),
]
