"""The designs that a clustered study allows: limits on PSUs and on the take, costs, and tables."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from boundcalc._bounds.clustering import first_stage_pi
from boundcalc._errors import InputError
from boundcalc._input.section import Section, as_table, as_whole
from boundcalc._language.functions import less
from boundcalc._language.graph import ONE, ZERO, Node, Number
from boundcalc._language.tables import pick
from boundcalc._planning.options import OPTIMIZE_KEYS, PSU_KEYS, Limits
from boundcalc._planning.two_stage.psus import list_psus
from boundcalc._population.law import Requirement
from boundcalc._specification.design import STRUCTURE_KEYS, Design
from boundcalc._specification.design_reader import entries_by_stratum, read_design
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

VERY_LARGE = 1e15  # stands for a population of no stated size; a sample's share of it is negligible
_MIN_PSUS = 2  # the fewest from which a stratum's variance can be estimated
_LEAST = {"psu_cost": 0, "min_psus": 1, "ceiling": 0}  # the least value of each key
_ROUNDING = 1e-9


def is_planned_in_psus(spec: Specification) -> bool:
    """Whether `optimize` and `plan` choose numbers of PSUs, rather than a π for each stratum.

    They do for every clustered design, except where whole PSUs cannot be had and nothing else
    tells it from stratified sampling: no icc, and no key about PSUs.
    """
    design, optimize = spec.design, as_table(spec.tables.get("optimize"), "[optimize]")
    if not design.is_clustered:
        return False
    about_psus = bool(spec.icc) or design.psus or any(key in optimize for key in PSU_KEYS)
    if "phase1_cost" in optimize or str(optimize.get("criterion", "")).strip().upper() == "D":
        if about_psus:
            key = "phase1_cost" if "phase1_cost" in optimize else "criterion"
            raise InputError(
                f"[optimize] {key}: it cannot be combined with an icc, or with planning in whole"
                " PSUs. Remove it."
            )
        return False
    return True


class ClusteredDesigns:
    """The designs of one study, each given by its number of PSUs in every stratum and its take.

    With `whole` off there are no whole numbers, as when a population has no size.
    """

    def __init__(self, spec: Specification, limits: Limits, *, whole: bool) -> None:
        self.spec, self.limits, self.whole = spec, limits, whole
        self.section = Section("optimize", spec.tables.get("optimize"), OPTIMIZE_KEYS)
        design = spec.design
        if "psu_pi" in design.written:
            raise InputError(
                "[design] psu_pi: a plan chooses the PSUs' probabilities itself. Give take, and"
                " leave out psu_pi and unit_pi."
            )
        self.size = float(spec.size or VERY_LARGE)
        self.psus = list_psus(spec, self.size)
        self.units = self.psus.by_stratum(self.psus.size)
        poisson = design.first_stage == "poisson" and ("first_stage" in design.written or not whole)
        self.fixed_number = design.kind == "cluster" or not poisson
        # Only a frame's own PSUs, drawn in a fixed number, can be certain or smaller than the take.
        self.self_weighted = design.kind == "cluster" or design.psu is None or poisson
        self.notes: list[str] = []
        self._grid = spec.population.quadrature.grid()
        self._unit_costs: dict[Node, Array] = {}
        self._options = {key: self._phase1_value(key, least) for key, least in _LEAST.items()}
        self.takes = self._takes()

    def _takes(self) -> tuple[int, int] | None:
        """The least and the most; None for whole clusters."""
        design, section = self.spec.design, self.section
        if design.kind == "cluster":
            if "take" in section:
                raise section.error("take", "kind 'cluster' takes PSUs whole. Use 'two_stage'.")
            return None
        if design.take:
            if "take" in section:
                self.notes.append(
                    f"[design] fixes the take at {design.take}, so [optimize] take is left aside."
                )
            least = most = design.take
        elif "take" in section:
            ends = [as_whole(item, section.label("take")) for item in section.items("take")]
            if len(ends) not in (1, 2) or ends[0] > ends[-1]:
                raise section.error("take", "expected a range, [least, most], as in [5, 40].")
            least, most = ends[0], ends[-1]
        else:
            raise InputError(
                "[design] take: it is missing. Give the units to take from each PSU, or a range to"
                " choose from in [optimize], as in take = [5, 40]."
            )
        sizes = self.psus.size
        available = int(sizes.min() if self.self_weighted else sizes.max())
        if least > available:
            which = "the smallest PSU" if self.self_weighted else "even the largest PSU"
            whole = design.psu and self.self_weighted
            raise InputError(
                f"[{'design' if design.take else 'optimize'}] take: it is at least {least:,}, but"
                f" {which} has only {available:,} units. Lower take"
                + (", or drop first_stage, so that small PSUs are taken whole." if whole else ".")
            )
        # A large take can put a stratum's fewest PSUs past its ceiling or max_n.
        takes = range(least, min(most, available) + 1)
        takes = takes[: bisect_left(takes, True, key=self._leaves_no_room)]
        smallest = next(filter(self.allows_take, takes), least)
        return smallest, next(filter(self.allows_take, reversed(takes)), smallest)

    @property
    def has_upper_limits(self) -> bool:
        return "ceiling" in self.section or "max_n" in self.section

    def _leaves_no_room(self, take: int) -> bool:
        fewest, most = self._psu_range(take, floors=False)
        return bool(((most < fewest) | (most <= 0)).any())

    def allows_take(self, take: float | None) -> bool:
        """Whether every stratum has a number of PSUs within its limits."""
        fewest, most = self._psu_range(take)
        return bool(((most >= fewest) & (most > 0)).all())

    def selected(self, psus: Array, take: float | None, value: Array | float = 1.0) -> Array:
        """By stratum, the expected sum over selected units of a value that each PSU has."""
        return self.psus.by_stratum(self.psus.probabilities(psus) * self.psus.taken(take) * value)

    def responding(self, psus: Array, take: float | None) -> Array:
        return self.selected(psus, take, self._by_psu(self.spec.design.response))

    def cost(self, psus: Array, take: float | None) -> Array:
        """By stratum, the expected cost of the PSUs and of their selected units."""
        units = self.selected(psus, take, self._by_psu(self.limits.budgets[0].cost or ONE))
        return units + self.psus.by_stratum(self.psus.probabilities(psus) * self.psu_cost)

    @cached_property
    def psu_cost(self) -> Array:
        return self._by_psu(self._options["psu_cost"] or ZERO)

    def _by_psu(self, node: Node) -> Array:
        if node not in self._unit_costs:
            self._unit_costs[node] = self.psus.mean_by_psu(node, self._grid)
        return self._unit_costs[node]

    def _phase1_value(self, key: str, least: int) -> Node | None:
        if key not in self.section:
            return None
        spec, label = self.spec, self.section.label(key)
        if isinstance(value := self.section.get(key), Mapping):
            strata, entries = entries_by_stratum(self.section, key, spec.design, spec.population)
            node = pick(strata.nodes or (ONE,), strata.keys, [spec.bind(e, label) for e in entries])
        else:
            node = spec.bind(value, label)
        if not spec.population.phase1.fixes(node):
            raise self.section.error(key, "it depends on what phase 1 does not show.")
        spec.validator.check_defined(label, node)
        demand = f"it must be at least {least}"
        spec.validator.check([(label, Requirement(less(node, least), node, demand))])
        return node

    def _by_stratum(self, key: str, node: Node) -> Array:
        values = self._by_psu(node)
        means = self.psus.by_stratum(values) / self.psus.by_stratum(1.0)
        if not np.allclose(values, means[self.psus.stratum], rtol=_ROUNDING, atol=0):
            raise self.section.error(key, "it must not vary within a stratum.")
        return means

    def bounds_on_psus(self, take: float | None) -> tuple[Array, Array]:
        """The fewest and the most PSUs in each stratum. A stratum with fewer gives all it has."""
        fewest, most = self._psu_range(take)
        if (short := (most < fewest) | (most <= 0)).any():
            h = int(short.argmax())
            raise InputError(
                f"[optimize]: the stratum '{self.psus.strata.labels[h]}' needs at least"
                f" {max(fewest[h], 1):,.6g} PSUs, but its size and its upper limits allow only"
                f" {most[h]:,.6g}. Lower min_psus, raise ceiling or max_n, or merge strata."
            )
        return fewest, most

    def _psu_range(self, take: float | None, *, floors: bool = True) -> tuple[Array, Array]:
        """As `bounds_on_psus`, unchecked. `floors` says whether `floor` and `min_n` count."""
        most = self.psus.by_stratum(1.0)
        if take and self.self_weighted:
            most = self.units / self.psus.extreme_size(np.maximum)
        fewest = np.full(most.size, float(_MIN_PSUS)) if self.whole else most * _ROUNDING
        if (least := self._options["min_psus"]) is not None:
            if not self.whole:
                raise self.section.error("min_psus", "it needs the population size. Set size.")
            fewest = self._by_stratum("min_psus", least)
        elif self.whole and "optimize" not in self.spec.tables and "plan" not in self.spec.tables:
            # A declared sample is rearranged even if it has too few PSUs for the default.
            declared = self.declared_psus()
            if declared is not None and declared.sum() < np.minimum(fewest, most).sum():
                fewest = np.ones(most.size)
        available, limits = most, self.limits
        for key, node in (("floor", limits.floor), ("min_n", limits.min_n)):
            if node is not None and floors:
                fewest = np.maximum(fewest, self._psus_giving(key, node, take, available))
        for key, node in (("ceiling", self._options["ceiling"]), ("max_n", limits.max_n)):
            if node is not None:
                most = np.minimum(most, self._psus_giving(key, node, take, available))
        fewest = np.minimum(fewest, available)
        if self.whole:
            most, available = (np.floor(x * (1 + _ROUNDING / 1e3)) for x in (most, available))
            fewest = np.minimum(np.ceil(fewest * (1 - _ROUNDING)), available)
        return fewest, most

    def _psus_giving(self, key: str, node: Node, take: float | None, most: Array) -> Array:
        """The PSUs at which each stratum's expected sample is the limit `key`; at most `most`."""
        wanted = self._by_stratum(key, node) * (1 if key.endswith("_n") else self.units)
        psus = most * _ROUNDING
        for _ in range(200):  # the sample is concave in the PSUs, so these steps rise to the root
            psus, last = np.minimum(psus * wanted / self.selected(psus, take), most), psus
            if np.allclose(psus, last, rtol=1e-14, atol=0):
                break
        return psus

    def declared_psus(self) -> Array | None:
        """The expected PSUs in each stratum under the study's own sampling rate, if it has one."""
        design = self.spec.design
        if design.pi is None:
            return None
        if design.psu is None:
            taken = design.take or float(np.mean(design.psu_size or 1))
            return self._by_stratum("pi", design.pi) * self.units / taken
        return self.psus.by_stratum(self._by_psu(first_stage_pi(design, self.spec.population)))

    def proportional_psus(self) -> Array:
        """Numbers of PSUs that give every stratum the same sampling fraction."""
        return self.psus.by_stratum(1.0) if self.takes is None else self.units

    def _structure(self, take: int | None) -> dict[str, Any]:
        written = self.spec.design.written
        table = {key: value for key, value in written.items() if key in STRUCTURE_KEYS}
        return table | ({"take": take} if take else {})

    def table(self, psus: Array, take: int | None) -> dict[str, Any]:
        """The `[design]` that draws these whole numbers of PSUs."""
        key, counts = ("psus", psus) if self.fixed_number else ("n", psus * (take or 1))
        return self._structure(take) | {key: self._by_label([round(count) for count in counts])}

    def _by_label(self, values: list[Any]) -> Any:
        labels = self.psus.strata.labels
        return dict(zip(labels, values, strict=True)) if self.spec.design.strata else values[0]

    def design(self, psus: Array, take: int | None) -> Design:
        """The design with these numbers of PSUs, which need not be whole."""
        spec, structure = self.spec, self._structure(take)
        if self.self_weighted:
            pi = np.minimum(self.selected(psus, take) / self.units, 1)
            stage = spec.design.first_stage
            return replace(
                spec.design,
                pi=self.psus.strata.by_stratum(pi) if pi.size > 1 else Number.of(float(pi[0])),
                take=take,
                first_stage="rejective" if self.fixed_number and stage == "poisson" else stage,
                psu_pi=None,
                unit_pi=None,
                checks=(),
                written=structure,
            )
        counts = self._by_label(list(map(repr, psus.tolist())))
        design = read_design(structure | {"psus": counts}, spec.population, spec.size)
        return replace(design, checks=(), written=structure)
