"""Regressions with many covariates, beside the same information matrix by hand in NumPy.

Our side runs from the study's text and a DataFrame to the bounds.
"""

from functools import partial
from itertools import count
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.measure import Row, Timing, timed

_PI = 0.1
_DESIGN = {"kind": "poisson", "pi": _PI}
_MIXED = ("Normal(0, 1)", "Bernoulli(0.3)", "Uniform(0, 1)", "Bernoulli(0.5)", "Gamma(2, 0.5)")
_REPLICATES, _STANDARD_ERRORS = 16, 5  # of a Sobol sum, and in the error that it states
_A, _C, _B = [0.0, 0.5, -0.2, 0.1, 0.2, 0.0], [-2.0, 0.3, 0.2, -0.1, 0.3, 0.1], 0.6
_COHORT_MODELS = {
    "normal": {"assume": ["law(D)", "law(Z)"], "unknown": ["a", "b", "c"]},
    "mean": {"assume": ["law(D)", "mean(Z)"], "unknown": ["a", "b", "c"]},
    "free": {"assume": ["law(D)"], "unknown": ["b", "c"]},
}
_NODES = 30  # of the Gauss–Hermite rule that is used by hand


def _frame(rows: int, covariates: int) -> Any:
    import pandas as pd

    rng = np.random.default_rng(0)
    return pd.DataFrame({f"x{k + 1}": rng.normal(0.3, 1, rows) for k in range(covariates)})


def _predictor(name: str, covariates: int) -> str:
    return " + ".join([f"{name}[1]", *[f"{name}[{k + 2}]*x{k + 1}" for k in range(covariates)]])


def _slopes(covariates: int) -> list[float]:
    return [-2.0, *np.round(0.13 + 0.03 * np.arange(covariates), 2).tolist()]


def _slope_bound(law: str, covariates: int, accuracy: float = 1e-9, **tables: Any) -> Timing:
    import scipy.stats  # noqa: F401  (imports are outside the timings)

    from boundcalc import Study

    def work() -> Any:
        study = Study(
            parameters={"b": _slopes(covariates)},
            phase2={"Y": law.format(_predictor("b", covariates))},
            model={"assume": ["mean(Y)"], "unknown": ["b"]},
            target={"slope": "b[2]"},
            design=_DESIGN,
            **tables,
        )
        return study.bounds(accuracy=accuracy).sigma_sp[0, 0]

    return timed(work)


def linear_model(rows: int, covariates: int) -> Timing:
    return _slope_bound("Normal({}, 1)", covariates, frame=_frame(rows, covariates))


def _with_response(rows: int, covariates: int) -> Any:
    frame = _frame(rows, covariates)
    return frame.assign(y=frame.sum(axis=1) + np.random.default_rng(1).normal(size=rows))


def _fitted_mean(frame: Any, formula: str) -> Timing:
    import formulaic  # noqa: F401

    from boundcalc import Study

    def work() -> Any:
        tables: dict[str, Any] = {"phase2": {"Y": {"fit": formula}}, "target": {"mean": "E[Y]"}}
        return Study(frame=frame, design=_DESIGN, **tables).bounds().values[0]

    return timed(work)


def linear_fit(rows: int, covariates: int) -> Timing:
    terms = " + ".join(f"x{k + 1}" for k in range(covariates))
    return _fitted_mean(_with_response(rows, covariates), f"y ~ {terms}")


def by_lstsq(rows: int, covariates: int) -> Timing:
    frame = _with_response(rows, covariates)
    x, y = np.c_[np.ones(rows), frame.drop(columns="y")], frame["y"].to_numpy()
    return timed(lambda: x.mean(0) @ np.linalg.lstsq(x, y, rcond=None)[0])


def factor_fit(rows: int, levels: int) -> Timing:
    frame = _with_response(rows, 1).assign(district=np.arange(rows) % levels)
    return _fitted_mean(frame, "y ~ x1 + C(district)")


def logistic_model(covariates: int) -> Timing:
    laws = {f"x{k + 1}": _MIXED[k % len(_MIXED)] for k in range(covariates)}
    return _slope_bound("Bernoulli(expit({}))", covariates, 1e-3, phase1=laws)


def by_sobol(covariates: int) -> Timing:
    """On the fewest points that show an error of 1e-3. Finding that number is not timed."""
    from scipy import stats

    quantiles = [stats.norm.ppf, lambda u: u > 0.7, lambda u: u, lambda u: u > 0.5]
    quantiles.append(stats.gamma(2, scale=0.5).ppf)

    def replicate(seed: int, power: int) -> float:
        u = stats.qmc.Sobol(covariates, rng=seed).random_base2(power).T + 1e-12
        x = np.array([np.ones(u.shape[1]), *[quantiles[k % 5](row) for k, row in enumerate(u)]])
        mu = expit(_slopes(covariates) @ x)
        return float(np.linalg.inv((x * _PI * mu * (1 - mu)) @ x.T / mu.size)[1, 1])

    def replicates(power: int) -> list[float]:
        return [replicate(seed, power) for seed in range(_REPLICATES)]

    for power in count(10):
        timing = timed(partial(replicates, power))
        mean = np.mean(timing.value)
        if _STANDARD_ERRORS * stats.sem(timing.value) < 1e-3 * mean:
            break
    return Timing(timing.seconds, mean)


def cohort(rows: int, model: str) -> Timing:
    from boundcalc import Study

    frame = _frame(rows, 5)

    def work() -> Any:
        study = Study(
            parameters={"a": _A, "c": _C, "b": _B},
            frame=frame,
            phase1={"D": f"Bernoulli(expit({_predictor('c', 5)} + b*Z))"},
            phase2={"Z": f"Normal({_predictor('a', 5)}, 1)"},
            model=_COHORT_MODELS[model],
            target={"b": "b"},
            design={"kind": "poisson", "pi": "where(D == 1, 0.9, 0.1)"},
        )
        return study.bounds().sigma_sp[0, 0]

    return timed(work)


def by_fisher_information(rows: int) -> Timing:
    """π E[s sᵀ | row, D] + (1 − π) E[s | row, D] E[s | row, D]ᵀ, for the normal model's score s."""
    x = np.c_[np.ones(rows), _frame(rows, 5)]

    def work() -> Any:
        error, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        z = (x @ _A)[:, None] + error
        mu, information = expit((x @ _C)[:, None] + _B * z), np.zeros((13, 13))
        for d, pi in ((0, 0.1), (1, 0.9)):
            mass = (mu if d else 1 - mu) * weights / weights.sum() / rows
            residual = (d - mu)[..., None]
            parts = [residual * z[..., None], residual * x[:, None], error[:, None] * x[:, None]]
            score = np.concatenate(parts, axis=2)
            weighted = score * mass[..., None]
            information += pi * weighted.reshape(-1, 13).T @ score.reshape(-1, 13)
            sums = weighted.sum(1)
            information += (1 - pi) * (sums / mass.sum(1, keepdims=True)).T @ sums
        return np.linalg.inv(information)[0, 0]

    return timed(work, 2)


_LSTSQ, _FISHER = "`numpy.linalg.lstsq`", "the Fisher information in NumPy"
ROWS = [
    Row(
        "Regression `[model]`, 30 covariates on 1,000,000 rows",
        _LSTSQ,
        partial(linear_model, 10**6, 30),
        partial(by_lstsq, 10**6, 30),
    ),
    Row(
        "Regression `fit`, 30 covariates on 1,000,000 rows",
        _LSTSQ,
        partial(linear_fit, 10**6, 30),
        partial(by_lstsq, 10**6, 30),
        1e-6,
    ),
    Row(
        "Regression `fit`, a factor of 1,000 levels on 1,000,000 rows",
        f"{_LSTSQ} on 30 covariates",
        partial(factor_fit, 10**6, 1000),
        partial(by_lstsq, 10**6, 30),
    ),
    *[
        Row(
            f"Logistic regression, {covariates} covariates of mixed laws, to 1e-3",
            "the Sobol sum in NumPy",
            partial(logistic_model, covariates),
            partial(by_sobol, covariates),
            2e-3,
        )
        for covariates in (10, 15)
    ],
    *[
        Row(
            f"A normal costly covariate beside a cohort of {rows:,} rows",
            _FISHER,
            partial(cohort, rows, "normal"),
            partial(by_fisher_information, rows),
            1e-5,
        )
        for rows in (6000, 100_000)
    ],
    *[
        Row(
            f"A costly covariate {words}, cohort of 6,000 rows",
            f"{_FISHER}, for a normal one",
            partial(cohort, 6000, model),
            partial(by_fisher_information, 6000),
        )
        for model, words in (("mean", "with a mean model"), ("free", "of any law"))
    ],
]
