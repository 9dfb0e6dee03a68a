"""A Monte Carlo check of the bounds, as its user receives it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from boundcalc._bounds.result import Bounds
from boundcalc._bounds.summary import study_blocks
from boundcalc._errors import InputError, suggestion
from boundcalc._output.document import Block, Bullets, Paragraph, Table
from boundcalc._output.result import Result, frozen, jsonable
from boundcalc._sampler.groups import Floats

if TYPE_CHECKING:
    import pandas as pd

CENTRES = ("sp", "fp")
_FALSE_ALARM = 0.002  # the chance that a right bound is doubted, over all of the oracle's rows
_SMALL_SAMPLE = 0.01  # a gap in SD ÷ bound that a finite population may well leave
_VAGUE = 0.12  # a standard error of SD ÷ bound at which agreement says little
_ROUNDING = 1e-7  # of √Σ_sp


@dataclass(frozen=True)
class SimulationRow:
    """One estimator about one centre. `sd` and `bias` are those of √N × error.

    Each `…_se` is a Monte Carlo standard error. `sd_ratio` is None where the bound is 0.
    """

    target: str
    estimator: str
    centre: str
    sd_ratio: float | None
    sd_ratio_se: float | None
    coverage: float | None
    coverage_se: float | None
    bias: float | None
    bias_se: float | None
    sd: float | None
    failed: int


@dataclass(frozen=True)
class Failure:
    repetition: int
    estimator: str
    cause: str


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """`confirmed` is None where the simulation can neither confirm the bounds nor doubt them."""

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
        own = self._numbers[:, self._estimators.index(estimator), targets.index(wanted["target"])]
        return frozen(own[:, offset + CENTRES.index(centre)])

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(list(self.rows))

    def to_dict(self) -> dict[str, Any]:
        found = self.bounds.to_dict()
        own = {key: getattr(self, key) for key in ("reps", "seed", "fixed", "confirmed", "verdict")}
        own |= {"size": self.size, "notes": [*self.notes, *self.bounds.notes]}
        for centre in CENTRES:
            own[f"se_{centre}"] = np.sqrt(_bound(self.bounds, centre) / self.size)
        own |= {key: list(map(asdict, getattr(self, key))) for key in ("rows", "failures")}
        return found | jsonable(own)

    def _blocks(self) -> list[Block]:
        columns = ["target", "estimator", "centre", "SD ÷ bound", "coverage", "bias"]
        cells = [
            [
                *(row.target, row.estimator, row.centre),
                _with_error(row.sd_ratio, row.sd_ratio_se),
                _with_error(row.coverage, row.coverage_se),
                _with_error(row.bias, row.bias_se),
            ]
            for row in self.rows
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
            Table(columns, cells),
            Paragraph(self.verdict),
            Paragraph(words),
            Bullets([*failed, *self.notes, *self.bounds._spec.notes]),
        ]


def _with_error(value: float | None, error: float | None) -> str | None:
    if value is None or error is None:
        return None
    if not error:
        return f"{value:.3g}"
    if not 1e-5 < error < 1e6:
        return f"{value:.3g} ± {error:.2g}"
    places = max(0, 1 - int(np.floor(np.log10(error))))
    places = min(places, 3) if error >= 0.002 else places
    return f"{value:.{places}f} ± {error:.{places}f}"


def _bound(bounds: Bounds, centre: str) -> Floats:
    return np.maximum(np.diag(bounds.sigma_sp if centre == "sp" else bounds.sigma_fp), 0)


def simulation_of(
    bounds: Bounds,
    covered: Mapping[str, Sequence[int]],
    numbers: Floats,
    failures: Sequence[tuple[int, str]],
    notes: Sequence[str],
    size: int,
    seed: int,
    fixed: bool,
) -> Simulation:
    """`numbers` are by repetition, estimator and target, as an `Experiment` gives them."""
    numbers.flags.writeable = False
    floor = _ROUNDING * np.sqrt(_bound(bounds, "sp"))
    noise = floor + 1e-13 * size**0.5 * abs(bounds.values)
    kept = {c: np.where(_bound(bounds, c) > floor**2, _bound(bounds, c), 0) for c in CENTRES}
    rows = [
        _row((target, name, centre), numbers[:, e, j, c::2], kept[centre][j], noise[j])
        for j, target in enumerate(bounds.targets)
        for e, name in enumerate(covered)
        for c, centre in enumerate(CENTRES)
        if j in covered[name] and not (fixed and centre == "sp")
    ]
    confirmed, verdict = _verdict(rows, len(numbers), size, fixed, bounds.rel_error)
    return Simulation(
        bounds=bounds,
        size=size,
        reps=len(numbers),
        seed=seed,
        fixed=fixed,
        rows=tuple(rows),
        confirmed=confirmed,
        verdict=verdict,
        failures=tuple(Failure(rep, *text.split(": ", 1)) for rep, text in failures),
        notes=tuple(notes),
        _estimators=tuple(covered),
        _numbers=numbers,
    )


def _row(keys: tuple[str, str, str], pairs: Floats, bound: float, noise: float) -> SimulationRow:
    errors, estimated = pairs[~np.isnan(pairs[:, 0])].T
    reps, count = len(pairs), len(errors)
    if count < 2:
        return SimulationRow(*keys, None, None, None, None, None, None, None, reps - count)
    if not bound:
        errors = np.where(abs(errors) <= noise, 0.0, errors)
    sd = float(errors.std(ddof=1))
    coverage = int(np.count_nonzero(abs(errors) <= ndtri(0.975) * estimated)) / reps
    ratio = ratio_se = None
    if bound:
        # Few repetitions understate the kurtosis, so the normal law's is the least allowed.
        kurtosis = max(3.0, float(np.mean(((errors - errors.mean()) / (sd or 1)) ** 4)))
        ratio = sd / float(bound) ** 0.5
        ratio_se = ratio * ((kurtosis - 1) / (4 * (count - 1))) ** 0.5
    shrunk = (coverage * reps + 1) / (reps + 2)  # so that a coverage of 1 still has an error
    coverage_se = (shrunk * (1 - shrunk) / reps) ** 0.5
    bias = float(errors.mean()), sd / count**0.5
    return SimulationRow(*keys, ratio, ratio_se, coverage, coverage_se, *bias, sd, reps - count)


def _verdict(
    rows: Sequence[SimulationRow], reps: int, size: int, fixed: bool, rel_error: float
) -> tuple[bool | None, str]:
    oracle = [row for row in rows if row.estimator == "oracle"]
    if fixed:
        return None, (
            "No verdict on the bound: it averages over populations, and these samples all come"
            " from one."
        )
    if not oracle:
        return None, "No verdict on the bound: the oracle was not simulated."
    if failed := max(row.failed for row in oracle):
        return None, (
            f"No verdict: the oracle failed in {failed:,} of {reps:,} repetitions, so the rest may"
            " mislead; try a larger size."
        )
    z = -float(ndtri(_FALSE_ALARM / 4 / len(oracle)))
    whole = {
        row.target: (row.sd or 0) if row.sd_ratio else 0 for row in oracle if row.centre == "sp"
    }
    for row in oracle:
        if fault := _fault(row, z, _SMALL_SAMPLE + rel_error, whole[row.target]):
            return False, (
                f"The simulation does not confirm the bound for {row.target} ({row.centre}):"
                f" {fault}; either {size:,} units are too few for large-sample theory, or the"
                " bound is wrong."
            )
    ratios = [row.sd_ratio for row in oracle if row.sd_ratio is not None]
    if not ratios:
        return True, "The simulation confirms the bounds: they are 0, and so is every error."
    error = max(row.sd_ratio_se or 0 for row in oracle)
    span = " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (min(ratios), max(ratios))))
    found = f"the oracle's SD is {span} times the bound, with a Monte Carlo error of {error:.2f}"
    if error > _VAGUE:
        return None, f"No verdict from so few repetitions: {found}."
    return True, f"The simulation confirms the bounds: {found}."


def _fault(row: SimulationRow, z: float, allowance: float, whole: float) -> str | None:
    """`whole` is the SD about the true value. A bound of 0 leaves errors of a smaller order."""
    assert row.sd is not None and row.bias is not None and row.bias_se is not None
    if row.sd_ratio is None or row.sd_ratio_se is None:
        large = row.sd > 10 * allowance * whole
        return f"the bound is 0, but the oracle's SD is {row.sd:.3g}" if large else None
    ratio = row.sd_ratio
    if not ratio or abs(np.log(ratio)) > z * row.sd_ratio_se / ratio + allowance:
        return f"the oracle's SD is {_with_error(ratio, row.sd_ratio_se)} times the bound"
    if abs(row.bias) > z * row.bias_se + 10 * allowance * row.sd:
        return f"the oracle's bias is {row.bias / row.sd:.2f} of its SD"
    return None
