"""How often the 95% intervals of `estimate` cover the census value, over repeated samples.

    python -m benchmarks.coverage [SAMPLES [WORD]]

prints the table of docs/estimation.md; with WORD, only the rows whose name holds it. Each row draws
its samples from one fixed population, with the seeds 0, 1, 2 and so on.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from boundcalc import BoundcalcError, Study

SIZE = 3000
ESTIMATORS = ("conventional", "GREG", "cross-fitted linear", "cross-fitted spline", "recommended")


def population() -> pd.DataFrame:
    """20 strata of 150 units, cut into villages of unequal sizes, with several outcomes."""
    rng = np.random.default_rng(0)
    stratum = np.arange(SIZE) * 20 // SIZE
    village = 100 * stratum + (np.arange(SIZE) % 150 * 1.5) ** 0.5 // 1
    effect = rng.normal(size=2000)[village.astype(int)]
    x, turnover = rng.normal(size=SIZE), rng.lognormal(0, 1, SIZE)
    return pd.DataFrame(
        {
            "id": np.arange(SIZE),
            "h": stratum,
            "part": np.where(stratum < 10, "big", np.where(stratum < 15, "left", "right")),
            "village": village,
            "x": x,
            "turnover": turnover,
            "level": 50
            + stratum
            + 3 * rng.normal(size=20)[stratum]
            + 2 * x
            + rng.normal(size=SIZE),
            "score": 50 + 2 * x + effect + rng.normal(size=SIZE),
            "sales": turnover * rng.gamma(10, 0.1, SIZE),
            "income": np.exp(0.4 * x + 0.3 * rng.normal(size=SIZE)),
            "rare": rng.random(SIZE) < 0.01,
            "local": rng.random(SIZE) < 0.02 * np.exp(effect - 0.5),
            "ill": rng.random(SIZE) < 1 / (1 + np.exp(1 - 1.5 * x)),
        }
    )


@dataclass(frozen=True)
class Scenario:
    """The target, in the column `outcome` as Y. `response` gives each unit's true chance."""

    outcome: str
    design: dict[str, Any]
    target: str = "E[Y]"
    covariates: tuple[str, ...] = ("x",)
    response: Callable[[pd.DataFrame], Any] | None = None
    response_model: tuple[str, ...] = ()


def _stratified(n: Any, by: str = "h") -> dict[str, Any]:
    return {"kind": "stratified", "strata": by, "n": n}


def _villages(psus: int) -> dict[str, Any]:
    return {"kind": "two_stage", "psu": "village", "psus": psus, "take": 8}


def _simple(n: int) -> dict[str, Any]:
    return {"kind": "srswor", "n": n}


SCENARIOS = {
    "20 strata of two units": Scenario("level", _stratified(40), covariates=("h", "x")),
    "20 strata of one unit": Scenario("level", _stratified(20), covariates=("h", "x")),
    "half the population in a stratum of one": Scenario(
        "score", _stratified({"big": 1, "left": 30, "right": 30}, "part"), covariates=("part", "x")
    ),
    "half the population in a stratum of two": Scenario(
        "score", _stratified({"big": 2, "left": 30, "right": 30}, "part"), covariates=("part", "x")
    ),
    "6 PSUs, 8 units in each": Scenario("score", _villages(6)),
    "20 strata of two unequal clusters": Scenario(
        "level",
        {"kind": "cluster", "strata": "h", "psu": "village", "psus": 40},
        covariates=("h", "x"),
    ),
    "a domain of about 10 units": Scenario("score", _simple(200), "E[Y | h == 3]"),
    "events in 1%, n = 150": Scenario("rare", _simple(150)),
    "clustered events in 2%, 20 PSUs": Scenario("local", _villages(20)),
    "skewed frame, simple, n = 100": Scenario("sales", _simple(100), covariates=("turnover",)),
    "skewed frame, in proportion to size, n = 100": Scenario(
        "sales", {"kind": "rejective", "measure": "turnover", "n": 100}, covariates=("turnover",)
    ),
    "pps, 3 draws in each of 20 strata": Scenario(
        "sales", {"kind": "pps", "strata": "h", "measure": "sqrt(turnover)", "draws": 60}
    ),
    "systematic, n = 100": Scenario("score", {"kind": "systematic", "order": "x", "n": 100}),
    "cube, n = 100": Scenario("score", {"kind": "cube", "balance": ["x"], "n": 100}),
    "pivotal, n = 100": Scenario("score", {"kind": "pivotal", "spread": ["x"], "n": 100}),
    "70% respond, 20 strata of four": Scenario(
        "level", _stratified(80), covariates=("h", "x"), response=lambda units: 0.7
    ),
    "response logistic in x, n = 200": Scenario(
        "score",
        _simple(200),
        response=lambda units: 1 / (1 + np.exp(-1 - 0.7 * units.x)),
        response_model=("x",),
    ),
    "median, n = 60": Scenario("income", _simple(60), "Quantile[Y, 0.5]"),
    "Gini index, n = 200": Scenario("income", _simple(200), "Gini[Y]"),
    "AUC, n = 200": Scenario("ill", _simple(200), "P[x > x' | Y == 1 and Y' == 0]"),
}


def coverage(scenario: Scenario, samples: int) -> dict[str, tuple[int, int]]:
    """By estimator: how many samples gave an fp interval, and how many of those covered."""
    units = population()
    outcome = units[scenario.outcome].to_numpy(float)
    options: dict[str, Any] = {"covariates": list(scenario.covariates)}
    if scenario.response_model:
        options["response"] = list(scenario.response_model)
    study = Study(
        frame={"file": units[["id", "h", "part", "village", "x", "turnover"]], "id": "id"},
        phase2={"Y": "Bernoulli(0.5)" if {*outcome} == {0, 1} else "LogNormal(0, 1)"},
        target={"value": scenario.target},
        design=scenario.design,
        estimate=options,
    )
    census = study.replace(design=_simple(SIZE)).estimate(units[["id"]].assign(Y=outcome))
    truth = census.rows[0].estimate
    counts = {name: np.zeros(2, int) for name in ESTIMATORS}
    for seed in range(samples):
        sample = study.draw(seed=seed).to_frame()
        sample["Y"] = outcome[sample.id.astype(int)]
        if scenario.response:
            luck = np.random.default_rng([seed, 1]).random(len(sample))
            sample["Y"] = sample.Y.where(luck < scenario.response(sample))
        try:
            rows = study.estimate(sample, seed=seed).rows
        except BoundcalcError:
            continue
        for row in rows:
            name = row.estimator if row.estimator in ESTIMATORS else "conventional"
            given = np.isfinite([row.lower_fp, row.upper_fp]).all()
            for key in [name, *["recommended"] * row.recommended]:
                counts[key] += [given, row.lower_fp <= truth <= row.upper_fp]
    return {name: (int(given), int(covered)) for name, (given, covered) in counts.items()}


def _cell(given: int, covered: int, samples: int) -> str:
    if not given:
        return "none"
    return f"{100 * covered / given:.1f}" + f" of {given:,}" * (given < samples)


def main(samples: int = 1000, word: str = "") -> None:
    print(f"| sample | {' | '.join(ESTIMATORS)} |\n|---|{'---:|' * len(ESTIMATORS)}")
    for name, scenario in SCENARIOS.items():
        if word in name:
            cells = [_cell(*pair, samples) for pair in coverage(scenario, samples).values()]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000, *sys.argv[2:3])
