"""A Monte Carlo check of the bounds, as its user receives it."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._bounds.result import Bounds
from boundcalc._bounds.summary import study_blocks
from boundcalc._errors import InputError, suggestion
from boundcalc._output.document import Block, Bullets, Paragraph, Table
from boundcalc._output.result import Result, frozen, jsonable
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.simulation.summary import (
    CENTRES,
    SimulationRow,
    variances_about,
    with_error,
)

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Failure:
    """A repetition, numbered from 0, in which an estimator gave no estimate."""

    repetition: int
    estimator: str
    cause: str


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """A Monte Carlo check of `bounds`, from `reps` populations of `size` units.

    Attributes:
        rows: for each target, estimator and centre, the SD of the errors over the root of the
            bound, the coverage of 95% intervals and the bias, each with its Monte Carlo error.
        confirmed: True if the oracle reaches the bounds and they equal a Cramér–Rao bound; False
            if either fails; None where the simulation cannot tell.
        verdict: what was shown, in words.
        failures: each repetition in which an estimator gave no estimate, with the cause.
        fixed: whether every sample came from one population.

    >>> study = Study(phase2={"Y": "Normal(0, 2)"}, target={"mu": "E[Y]"},
    ...               design={"kind": "srswor", "fraction": 0.1}, size=1000)
    >>> result = study.simulate(reps=100, seed=1, estimators="oracle")
    >>> result.confirmed, result.errors("mu", "oracle", "fp").shape
    (True, (100,))
    """

    bounds: Bounds
    size: int
    reps: int
    seed: int
    fixed: bool
    rows: tuple[SimulationRow, ...]
    confirmed: bool | None
    verdict: str
    failures: tuple[Failure, ...]
    notes: tuple[str, ...]
    _estimators: tuple[str, ...]
    _numbers: Floats

    def errors(
        self, target: str | None = None, estimator: str = "oracle", centre: str = "sp"
    ) -> Floats:
        """√N × error in each repetition; NaN where it failed. The default target is the first."""
        return self._column(target, estimator, centre, 0)

    def standard_errors(
        self, target: str | None = None, estimator: str = "oracle", centre: str = "sp"
    ) -> Floats:
        """√N × the standard error that each repetition estimated for itself."""
        return self._column(target, estimator, centre, 2)

    def _column(self, target: str | None, estimator: str, centre: str, offset: int) -> Floats:
        rows, targets = self.rows, self.bounds.targets
        wanted = {"target": target or targets[0], "estimator": estimator, "centre": centre}
        for key, value in wanted.items():
            known = dict.fromkeys(getattr(row, key) for row in rows)
            if not isinstance(value, str) or value not in known:
                hint = suggestion(str(value), known)
                raise InputError(f"{key}: '{value}' was not simulated. {hint}")
            rows = tuple(row for row in rows if getattr(row, key) == value)
        e, j = self._estimators.index(estimator), targets.index(wanted["target"])
        return frozen(self._numbers[:, e, j, offset + CENTRES.index(centre)])

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(list(self.rows))

    def to_dict(self) -> dict[str, Any]:
        keys = ("reps", "seed", "fixed", "confirmed", "verdict", "size")
        added = {key: getattr(self, key) for key in keys}
        added["notes"] = [*self.notes, *self.bounds.notes]
        for centre in CENTRES:
            added[f"se_{centre}"] = np.sqrt(variances_about(self.bounds, centre) / self.size)
        added |= {key: list(map(asdict, getattr(self, key))) for key in ("rows", "failures")}
        return self.bounds.to_dict() | jsonable(added)

    def _blocks(self) -> list[Block]:
        columns = ["target", "estimator", "centre", "SD ÷ bound", "coverage", "bias"]
        cells = [
            [
                *(row.target, row.estimator, row.centre),
                with_error(row.sd_ratio, row.sd_ratio_se),
                with_error(row.coverage, row.coverage_se),
                with_error(row.bias, row.bias_se),
            ]
            for row in self.rows
            # With no design the sample is the census, and has no error about it.
            if self.bounds._design.is_declared or row.centre == "sp" or self.fixed
        ]
        what = "samples from one population" if self.fixed else "populations"
        words = (
            f"{self.reps:,} {what} of {self.size:,} units, seed {self.seed}. SD and bias are those"
            " of √N × error, about the superpopulation value (sp) or the census value (fp)."
            " Coverage is that of 95% intervals, and ± gives the Monte Carlo standard error."
        )
        causes = Counter((failure.estimator, failure.cause) for failure in self.failures)
        failed = [
            f"The {name} estimator failed in {count:,} of {self.reps:,} repetitions: {cause}"
            for (name, cause), count in causes.most_common(5)
        ]
        if failed:
            failed.append("A failed repetition counts as not covered, and adds no error.")
        return [
            *study_blocks(self.bounds._spec, self.bounds._design),
            Paragraph(self.verdict),
            Table(columns, cells),
            Paragraph(words),
            Bullets([*failed, *self.notes, *self.bounds._spec.notes]),
        ]
