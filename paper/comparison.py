"""Published figures beside ours."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boundcalc import Simulation, Study

Floats = NDArray[np.float64]
_RESAMPLES = 500
_ROUNDING = 0.00051


@dataclass(frozen=True)
class Effort:
    """`share` scales every published number of repetitions."""

    share: float = 1.0
    jobs: int = 1

    def simulate(self, study: Study, reps: int, seed: int, **options: Any) -> Simulation:
        reps = max(5, round(reps * self.share))
        result = study.simulate(reps=reps, seed=seed, jobs=self.jobs, progress=True, **options)
        if result.failures:
            raise RuntimeError(f"A repetition failed: {result.failures[0]}")
        return result


@dataclass(frozen=True)
class Figure:
    """`error` is the standard deviation of one run, such as the published one.

    Ours is another such run, unless it is `averaged` over many.
    """

    published: float
    ours: float
    error: float = 0.0
    averaged: bool = False

    @property
    def differs(self) -> bool:
        error = self.error if self.averaged else 2**0.5 * self.error
        return abs(self.ours - self.published) > 3 * error + _ROUNDING

    def __str__(self) -> str:
        ours = f"{self.ours:.3f}" + (f" ± {self.error:.3f}" if self.error >= 0.0005 else "")
        return f"{self.published:.3f} / " + (f"**{ours}**" if self.differs else ours)


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | Figure]]

    @property
    def figures(self) -> list[Figure]:
        return [cell for row in self.rows for cell in row if isinstance(cell, Figure)]

    def __str__(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        body = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
        return f"### {self.title}\n\n{body}\n"


def ratio_and_coverage(
    result: Simulation, keys: tuple[str, str, str], published: Sequence[float]
) -> list[Figure]:
    """`keys` are a target, an estimator and a centre."""
    (row,) = [each for each in result.rows if (each.target, each.estimator, each.centre) == keys]
    assert row.sd_ratio and row.sd_ratio_se and row.coverage is not None
    return [
        Figure(published[0], row.sd_ratio, row.sd_ratio_se),
        Figure(published[1], row.coverage, row.coverage_se or 0.0),
    ]


def bootstrap(statistic: Callable[..., Floats], *columns: Floats) -> tuple[float, float]:
    """A statistic along the last axis, and its standard error from resampling the repetitions."""
    count = len(columns[0])
    picks = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    spread = np.std(statistic(*[column[picks] for column in columns]), ddof=1)
    return float(statistic(*columns)), float(spread)


def variance_ratio(above: Floats, below: Floats) -> tuple[float, float]:
    with np.errstate(all="ignore"):  # a resample of very few repetitions may not vary
        return bootstrap(lambda a, b: a.var(axis=-1) / b.var(axis=-1), above, below)
