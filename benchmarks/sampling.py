"""Simulation and selection. A simulation's time includes its bounds and its summary."""

import shutil
import subprocess
import tomllib
from functools import partial
from typing import Any

import numpy as np

from benchmarks.bounds import FIVE_STRATA
from benchmarks.measure import Row, Timing, timed

_SIZE, _REPS, _LONG = 10_000, 1_000, 20_000
_STRATA = {"strata": "H", "pi": "rho[H]"}
_DESIGNS: dict[str, dict[str, Any]] = {
    "Poisson": {"kind": "poisson", "pi": "rho[H]"},
    "stratified": {"kind": "stratified", **_STRATA},
    "cluster": {"kind": "cluster", "psu_size": 25, **_STRATA},
    "two-stage": {"kind": "two_stage", "psu_size": 25, "take": 10, **_STRATA},
}
_BALANCED = {"Cube": "Cube method", "LocalPivotal": "Local pivotal method"}
_IN_R = """
library(sampling)
pi <- inclusionprobabilities(seq(1, 3, length.out = {size}), {size} / 4)
x <- cbind(pi, matrix(rnorm(2 * {size}), ncol = 2))
cat(min(replicate(3, system.time({call})[["elapsed"]])))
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


def selection(method: str, size: int) -> Timing:
    """One sample of a quarter of the units, with unequal probabilities and two covariates."""
    from boundcalc._sampler.groups import Groups
    from boundcalc._sampler.selection import schemes
    from boundcalc._sampler.selection.probabilities import proportional

    rng, everyone = np.random.default_rng(1), Groups.single(size)
    pi = proportional(np.linspace(1, 3, size), np.array([size // 4]), everyone)
    covariates = [] if method == "Rejective" else [rng.standard_normal((size, 2))]
    scheme = partial(getattr(schemes, method), pi, everyone, *covariates)
    return timed(lambda: len(scheme().select(rng).units), repeats=3)


def selection_in_r(call: str, size: int) -> Timing | None:
    if not shutil.which("Rscript"):
        return None
    script = _IN_R.format(call=call, size=size)
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    return None if done.returncode else Timing(float(done.stdout), size // 4)


def _beside_its_numbers(design: str, estimator: str) -> Row:
    work = f"Simulation: {design}, {estimator}"
    ours = partial(simulation, design, estimator)
    return Row(work, "drawing its random numbers", ours, random_numbers)


ROWS = [
    *[_beside_its_numbers(name, "oracle") for name in _DESIGNS],
    _beside_its_numbers("Poisson", "feasible"),
    Row(
        "Simulation of 20,000 repetitions on two workers",
        "one worker",
        partial(simulation, "Poisson", "oracle", _LONG, 2),
        partial(simulation, "Poisson", "oracle", _LONG, 1),
        rtol=1e-15,
    ),
    Row(
        "Rejective sampling, N = 1,000: calibration and one draw",
        "R's `sampling::UPmaxentropy`",
        partial(selection, "Rejective", 1_000),
        partial(selection_in_r, "UPmaxentropy(pi)", 1_000),
        rtol=1e-15,
    ),
    *[
        Row(
            f"{name}, N = 10,000, two variables",
            "R's `sampling::samplecube`",
            partial(selection, method, 10_000),
            partial(selection_in_r, "samplecube(x, pi, comment = FALSE)", 10_000),
            rtol=1e-15,
        )
        for method, name in _BALANCED.items()
    ],
    *[
        Row(
            f"{name}, N = 1,000,000, two variables",
            "the same at N = 100,000",
            partial(selection, method, 1_000_000),
            partial(selection, method, 100_000),
        )
        for method, name in _BALANCED.items()
    ],
]
