"""The errors of many repetitions, summarised as an SD, a coverage and a bias."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from boundcalc._bounds.result import Bounds
from boundcalc._sampler.groups import Floats

CENTRES = ("sp", "fp")
_ROUNDING = 1e-7  # an SD below this share of √Σ_sp is rounding error


@dataclass(frozen=True)
class SimulationRow:
    """One estimator of one target, about one centre. `sd` and `bias` are those of √N × error.

    Each `…_se` is a Monte Carlo standard error. `sd_ratio` is `sd` over the root of the bound, and
    None where the bound is 0. `failed` counts the repetitions that gave no estimate.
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


def variances_about(bounds: Bounds, centre: str) -> Floats:
    """The diagonal of Σ_sp or Σ_fp."""
    return np.maximum(np.diag(bounds.sigma_sp if centre == "sp" else bounds.sigma_fp), 0)


def summarise(
    bounds: Bounds,
    covered: Mapping[str, Sequence[int]],
    numbers: Floats,
    size: int,
    centres: Sequence[str],
) -> list[SimulationRow]:
    """A row for each target, each estimator that `covered` gives it, and each of `centres`.

    `numbers` are by repetition, estimator and target, as an `Experiment` gives them.
    """
    floor = _ROUNDING * np.sqrt(variances_about(bounds, "sp"))
    noise = floor + 1e-13 * size**0.5 * abs(bounds.values)
    variances = {centre: variances_about(bounds, centre) for centre in CENTRES}
    variances = {centre: np.where(v > floor**2, v, 0) for centre, v in variances.items()}
    return [
        _row((target, name, centre), numbers[:, e, j, c::2], variances[centre][j], noise[j])
        for j, target in enumerate(bounds.targets)
        for e, name in enumerate(covered)
        for c, centre in enumerate(CENTRES)
        if j in covered[name] and centre in centres
    ]


def _row(keys: tuple[str, str, str], pairs: Floats, bound: float, noise: float) -> SimulationRow:
    """`pairs` are errors and standard errors. If the bound is 0, errors within `noise` are 0."""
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


def with_error(value: float | None, error: float | None) -> str | None:
    """As in "1.025 ± 0.038": the error to two digits, and the value to as many places."""
    if value is None or error is None:
        return None
    if not error:
        return f"{value:.3g}"
    if not 1e-5 < error < 1e6:
        return f"{value:.3g} ± {error:.2g}"
    places = max(0, 1 - int(np.floor(np.log10(error))))
    places = min(places, 3) if error >= 0.002 else places
    return f"{value:.{places}f} ± {error:.{places}f}"
