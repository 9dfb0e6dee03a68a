"""The `[plan]` table: the precision that is asked for, as a standard error for each target."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from boundcalc._bounds.solver import Solution
from boundcalc._errors import InputError, NoAnswerError
from boundcalc._input.section import Section
from boundcalc._planning.options import by_target, number
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_MEASURES = ("se", "half_width", "cv", "effect")
_KEYS = (*_MEASURES, "level", "power", "centre", "center")


@dataclass(frozen=True, eq=False)
class Precision:
    """`key` = `factor` × the standard error. `se` is infinite for a target with no limit."""

    key: str
    factor: Array
    se: Array
    centre: str
    names: list[str]
    full: Array  # the diagonal of Σ_F

    def room(self, size: float) -> Array:
        """The most that the diagonal of Σ_fp may be."""
        return size * self.se**2 - (self.full if self.centre == "sp" else 0)

    def standard_errors(self, finite: Array, size: float) -> Array:
        """From the diagonal of Σ_fp."""
        return np.sqrt(np.maximum(finite + (self.full if self.centre == "sp" else 0), 0) / size)

    def out_of_reach(self, finite: Array, size: float) -> NoAnswerError:
        """`finite` is the diagonal of Σ_fp under the largest sample that is allowed."""
        best = self.standard_errors(finite, size)
        j = int(np.argmax(best / self.se))
        reached = f"{self.key} = {best[j] * self.factor[j]:.6g}"
        reached += f" (a standard error of {best[j]:.6g})" * (self.key != "se")
        if finite[j] > 1e-12 * self.full[j]:
            largest, way_out = "with every π at its ceiling", "loosen ceiling, max_n or take"
        else:
            largest = f"with a census of all {size:,.0f} units"
            way_out = 'use centre = "fp" if this population\'s own value is the aim'
        return NoAnswerError(
            f"[plan] {self.key}: {self.se[j] * self.factor[j]:.6g} is out of reach for"
            f" {self.names[j]}. The best, {largest}, is {reached}. Ask for less, or {way_out}."
        )


def read_precision(spec: Specification, census: Solution, *, open_size: bool) -> Precision:
    """With `open_size`, phase 1 is itself a sample whose size is to be chosen."""
    section = Section("plan", spec.tables.get("plan"), _KEYS)
    key = section.at_most_one(*_MEASURES)
    if key is None:
        raise InputError(
            "[plan]: the precision is missing. Give se, half_width, cv, or effect with power."
        )
    side = section.at_most_one("centre", "center") or "centre"
    centre = section.choice(side, ("fp", "sp"), "sp" if open_size else "fp")
    if open_size and centre == "fp":
        raise section.error(side, 'with phase1_cost, phase 1 is only a sample. Use "sp".')
    wanted = (
        abs(by_target(spec, section, key)) if key == "effect" else by_target(spec, section, key)
    )
    if (wanted <= 0).any():
        raise section.error(key, "it must be above 0.")
    if key == "cv" and (wanted >= 1).any():
        raise section.error(key, "it must be below 1. Write 5% as 0.05.")
    full = np.diag(census.sigma_F)
    factor = _factor(spec, section, key, census.values)
    zero = abs(census.values) <= max(100 * census.rel_error, 1e-12) * np.sqrt(full)
    if key == "cv" and (unusable := zero & ~np.isnan(wanted)).any():
        name = spec.names[int(unusable.argmax())]
        raise section.error(key, f"{name} is 0, so it has no coefficient of variation. Use se.")
    se = np.where(np.isnan(wanted), np.inf, wanted / factor)
    if se.min() < 1e-100 or se[np.isfinite(se)].max() > 1e100:
        raise section.error(key, "it is too small or too large to compute with. Change the units.")
    return Precision(key, factor, se, centre, spec.names, full)


def _factor(spec: Specification, section: Section, key: str, values: Array) -> Array:
    if "power" in section and key != "effect":
        raise section.error("power", "it goes with effect.")
    if "level" in section and key in ("se", "cv"):
        raise section.error("level", "it goes with half_width or effect.")
    if key in ("se", "cv"):
        return 1 / np.maximum(abs(values), 1e-300) if key == "cv" else np.ones(values.size)
    level = number(spec, section.get("level", 0.95), section.label("level"))
    if not 0.5 <= level < 1:
        raise section.error("level", "it is the confidence level, from 0.5 to below 1, as in 0.95.")
    critical = np.full(values.size, -ndtri((1 - level) / 2))
    if key == "half_width":
        return critical
    if "power" not in section:
        raise section.error("power", "it is missing. Give it beside effect, as in power = 0.8.")
    power = by_target(spec, section, "power")
    if (np.isnan(power) & ~np.isnan(by_target(spec, section, key))).any():
        raise section.error("power", "it must cover every target that effect does.")
    power = np.nan_to_num(power, nan=0.8)
    if ((power <= 1 - level) | (power >= 1)).any():
        raise section.error("power", "it must lie between 1 − level and 1, as in 0.8.")
    return critical + ndtri(power)
