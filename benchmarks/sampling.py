"""Simulation and rejective sampling. A simulation's time includes its bounds and its summary."""

import shutil
import subprocess
import tomllib
from functools import partial
from typing import Any

import numpy as np

from benchmarks.bounds import FIVE_STRATA
from benchmarks.measure import Row, Timing, timed

_SIZE, _REPS, _LONG = 10_000, 1_000, 40_000
_STRATA = {"strata": "H", "pi": "rho[H]"}
_DESIGNS: dict[str, dict[str, Any]] = {
    "Poisson": {"kind": "poisson", "pi": "rho[H]"},
    "stratified": {"kind": "stratified", **_STRATA},
    "cluster": {"kind": "cluster", "psu_size": 25, **_STRATA},
    "two-stage": {"kind": "two_stage", "psu_size": 25, "take": 10, **_STRATA},
}
_IN_R = """
library(sampling)
pi <- inclusionprobabilities(seq(1, 3, length.out = 1000), 250)
cat(min(replicate(3, system.time(UPmaxentropy(pi))[["elapsed"]])))
"""


def simulation(design: str, estimator: str, reps: int = _REPS, jobs: int = 1) -> Timing:
    from boundcalc import Study

    study = Study(**tomllib.loads(FIVE_STRATA) | {"design": _DESIGNS[design], "size": _SIZE})
    study.simulate(reps=2, seed=0)  # imports
    timing = timed(
        lambda: study.simulate(reps=reps, seed=1, estimators=estimator, jobs=jobs).rows[0].sd
    )
    if jobs > 1:
        from joblib.externals.loky import get_reusable_executor

        get_reusable_executor(reuse=True).shutdown()  # or this process would wait for idle workers
    return timing


def random_numbers() -> Timing:
    """For each unit: a stratum, two covariates, an error, and a number to select it by."""
    rng = np.random.default_rng(1)

    def work() -> None:
        for _ in range(_REPS):
            for draw in (rng.random, rng.standard_normal) * 2 + (rng.random,):
                draw(_SIZE)

    return timed(work)


def rejective(size: int) -> Timing:
    from boundcalc._sampler.selection.rejective import ConditionalPoisson, proportional

    pi, rng = proportional(np.linspace(1, 3, size), size // 4), np.random.default_rng(1)
    return timed(lambda: len(ConditionalPoisson(pi).select(rng)), repeats=3)


def rejective_in_r() -> Timing | None:
    if not shutil.which("Rscript"):
        return None
    done = subprocess.run(["Rscript", "-e", _IN_R], capture_output=True, text=True)
    return None if done.returncode else Timing(float(done.stdout), 250)


def _beside_its_numbers(design: str, estimator: str, goal: float) -> Row:
    work = f"Simulation: {design}, {estimator}"
    ours = partial(simulation, design, estimator)
    return Row(work, "drawing its random numbers", goal, ours, random_numbers)


ROWS = [
    *[_beside_its_numbers(name, "oracle", 3 if name == "Poisson" else 5) for name in _DESIGNS],
    _beside_its_numbers("Poisson", "feasible", 12),
    Row(
        "Simulation of 40,000 repetitions on two workers",
        "one worker",
        1 / 1.7,
        partial(simulation, "Poisson", "oracle", _LONG, 2),
        partial(simulation, "Poisson", "oracle", _LONG, 1),
        rtol=1e-15,
    ),
    Row(
        "Rejective sampling, N = 1,000: calibration and one draw",
        "R's `sampling::UPmaxentropy`",
        1 / 30,
        partial(rejective, 1_000),
        rejective_in_r,
        rtol=1e-15,
    ),
    Row(
        "Rejective sampling, N = 1,000,000: calibration and one draw",
        "the same at N = 10,000, n = 2,500",
        120,
        partial(rejective, 1_000_000),
        partial(rejective, 10_000),
        megabytes=500,
    ),
]
