"""The `[plan]` table: the precision that is asked for, as a standard error for each target."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from boundcalc._bounds.solver import Solution
from boundcalc._errors import InputError, NoAnswerError
from boundcalc._input.section import Section
from boundcalc._planning.convex.problem import FEASIBLE
from boundcalc._planning.estimators import full_data_variances
from boundcalc._planning.options import MEASURES, PLAN_KEYS, by_target, entries_by_target, number
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_WIDEST = 1e100  # a standard error past it, or below its inverse, overflows when it is squared
_LEAST_ROOM = 1e-15  # of the permitted variance, so that no room at all gives a finite ratio
_ROUNDING = 1e-12  # relative to Σ_F or its root; a variance or a value this small is 0


class NoWholeNumbersError(NoAnswerError):
    def __init__(self, key: str) -> None:
        super().__init__(
            f"[plan] {key}: it is reached only with fractions of a unit, since whole numbers fall"
            " short of the strata's ceilings. Ask for a little less."
        )


@dataclass(frozen=True, eq=False)
class Precision:
    """By target: the limit `keys[j]` = `factor[j]` × the standard error, which is at most `se[j]`.

    `se` is infinite for a target with no limit. `about_sp` marks the targets whose error is taken
    about the superpopulation's value, and so includes Σ_F.
    """

    keys: tuple[str, ...]
    factor: Array
    se: Array
    centre: str
    names: list[str]
    full: Array  # the diagonal of Σ_F
    about_sp: NDArray[np.bool_]
    level: float = 0.95

    @property
    def limited(self) -> NDArray[np.bool_]:
        return np.isfinite(self.se)

    @property
    def key(self) -> str:
        """The keys that set a limit, for messages."""
        pairs = zip(self.keys, self.limited, strict=True)
        return ", ".join(dict.fromkeys(key for key, limited in pairs if limited))

    def room(self, size: float) -> Array:
        """The most that the diagonal of Σ_fp may be."""
        return size * self.se**2 - self.full * self.about_sp

    def with_variances_times(self, factor: float) -> Precision:
        """The limits on the study's variances, if the true ones are `factor` times as large."""
        return replace(self, se=self.se / factor**0.5)

    def standard_errors(self, finite: Array, size: float) -> Array:
        """About the centre, from the diagonal of Σ_fp."""
        return np.sqrt(np.maximum(finite + self.full * self.about_sp, 0) / size)

    def worst_ratio(self, finite: Array, size: float) -> float:
        """The largest ratio of a diagonal entry of Σ_fp to what it may be."""
        return float((finite / np.maximum(self.room(size), _LEAST_ROOM * size * self.se**2)).max())

    def check_reach(self, finite: Array, size: float, *, census: bool) -> None:
        """Refuse a precision that the largest sample, with this diagonal of Σ_fp, misses."""
        if (self.standard_errors(finite, size) > self.se * (1 + FEASIBLE / 2)).any():
            raise self.out_of_reach(finite, size, census)

    def lost_in_rounding(self) -> NoAnswerError:
        return NoAnswerError(
            f"[plan] {self.key}: no design found can be shown to reach it. Rounding does this when"
            " phase 1 explains all but a trace of a target. Plan for the unexplained part instead,"
            " as in E[Y - prediction]."
        )

    def out_of_reach(self, finite: Array, size: float, census: bool | None = None) -> NoAnswerError:
        """`finite` is the diagonal of Σ_fp under the largest sample allowed, perhaps a `census`."""
        best = self.standard_errors(finite, size)
        j = int(np.argmax(best / self.se))
        key, exact = self.keys[j], finite[j] <= _ROUNDING * self.full[j]
        reached = f"{key} = {best[j] * self.factor[j]:.6g}"
        reached += f" (a standard error of {best[j]:.6g})" * (key != "se")
        largest = f"with a census of all {size:,.0f} units"
        if exact:
            way_out = 'use centre = "fp" if this population\'s own value is the aim'
        elif census:
            way_out = "get a higher response or a more efficient estimator"
        else:
            largest, way_out = "with every π at its ceiling", "loosen ceiling, max_n or take"
        return NoAnswerError(
            f"[plan] {key}: {self.se[j] * self.factor[j]:.6g} is out of reach for"
            f" {self.names[j]}. The best, {largest}, is {reached}. Ask for less, or {way_out}."
        )


def read_precision(spec: Specification, census: Solution, *, open_size: bool) -> Precision:
    """The largest standard error that `[plan]` permits for each target.

    With `open_size`, phase 1 is itself a sample whose size is to be chosen.

    A target takes the entry that names it most closely, and of two such entries the stricter.
    """
    section = Section("plan", spec.tables.get("plan"), PLAN_KEYS)
    given = [key for key in MEASURES if key in section]
    if not given:
        raise InputError(
            "[plan]: the precision is missing. Give se, half_width, cv, or effect with power."
        )
    section.at_most_one(*[key for key in given if not isinstance(section.get(key), dict)])
    side = section.at_most_one("centre", "center") or "centre"
    centre = section.choice(side, ("fp", "sp"), "sp" if open_size else "fp")
    if open_size and centre == "fp":
        raise section.error(side, 'with phase1_cost, phase 1 is only a sample. Use "sp".')
    level, full = _level(spec, section), full_data_variances(spec, census)
    entries = [entries_by_target(spec, section, key) for key in given]
    closeness = np.array([closeness for _, closeness in entries])
    applies = (closeness == closeness.max(axis=0)) & (closeness >= 0)
    factors, errors = np.ones(applies.shape), np.full(applies.shape, np.inf)
    for row, (key, (wanted, _), used) in enumerate(zip(given, entries, applies, strict=True)):
        wanted = abs(wanted) if key == "effect" else wanted
        if (wanted <= 0).any():
            raise section.error(key, "it must be above 0.")
        if key == "cv":
            _check_cv(spec, section, census, wanted, used)
            factors[row] = 1 / np.maximum(abs(census.values), 1e-300)
        elif key == "half_width":
            factors[row] = -ndtri((1 - level) / 2)
        elif key == "effect":
            factors[row] = _test_factor(spec, section, level, used)
        errors[row, used] = (wanted / factors[row])[used]
        if ((errors[row, used] < 1 / _WIDEST) | (errors[row, used] > _WIDEST)).any():
            raise section.error(
                key, "it is too small or too large to compute with. Change the units."
            )
    strictest, targets = errors.argmin(axis=0), np.arange(full.size)
    keys, about_sp = tuple(given[row] for row in strictest), np.full(full.size, centre == "sp")
    factor, se = factors[strictest, targets], errors[strictest, targets]
    return Precision(keys, factor, se, centre, spec.names, full, about_sp, level)


def _level(spec: Specification, section: Section) -> float:
    for key in ("power", "sides"):
        if key in section and "effect" not in section:
            raise section.error(key, "it goes with effect.")
    if "level" in section and "effect" not in section and "half_width" not in section:
        raise section.error("level", "it goes with half_width or effect.")
    level = number(spec, section.get("level", 0.95), section.label("level"))
    if not 0.5 <= level < 1:
        raise section.error("level", "it is the confidence level, from 0.5 to below 1, as in 0.95.")
    return level


def _check_cv(
    spec: Specification, section: Section, census: Solution, cv: Array, used: NDArray[np.bool_]
) -> None:
    if (cv >= 1).any():
        raise section.error("cv", "it must be below 1. Write 5% as 0.05.")
    noise = max(100 * census.rel_error, _ROUNDING) * np.sqrt(census.sigma_F.diagonal())
    if (zero := (abs(census.values) <= noise) & used).any():
        name = spec.names[int(zero.argmax())]
        raise section.error("cv", f"{name} is 0, so it has no coefficient of variation. Use se.")


def _test_factor(
    spec: Specification, section: Section, level: float, used: NDArray[np.bool_]
) -> Array:
    """z_(1 − α/sides) + z_power: how many standard errors the effect must be."""
    sides = number(spec, section.get("sides", 2), section.label("sides"))
    if sides not in (1, 2):
        raise section.error("sides", "it must be 1, for a one-sided test, or 2.")
    if "power" not in section:
        raise section.error("power", "it is missing. Give it beside effect, as in power = 0.8.")
    power = by_target(spec, section, "power")
    if (np.isnan(power) & used).any():
        raise section.error("power", "it must cover every target that effect does.")
    power = np.nan_to_num(power, nan=0.8)
    if ((power <= 1 - level) | (power >= 1)).any():
        raise section.error("power", "it must lie between 1 − level and 1, as in 0.8.")
    return ndtri(power) - ndtri((1 - level) / sides)
