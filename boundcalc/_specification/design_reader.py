"""From the `[design]` table to a `Design`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from boundcalc._errors import suggestion
from boundcalc._input.section import Section, as_table, as_whole
from boundcalc._language.functions import less
from boundcalc._language.graph import ONE, Node, Number, call
from boundcalc._language.tables import Lookup, pick
from boundcalc._population.conditioning import conditioning, is_discrete
from boundcalc._population.expectation import expect
from boundcalc._population.law import Requirement, positive
from boundcalc._specification import design_rates as rates
from boundcalc._specification.classes import classes_at
from boundcalc._specification.design import KINDS, SIZE_KEYS, CutVariable, Design
from boundcalc._specification.parameters import by_level
from boundcalc._specification.population import Check, Population
from boundcalc._specification.strata import Strata, entries_in_order, enumerate_strata

_FIRST_STAGES = ("poisson", "rejective", "systematic")
_MOST_CLASSES = 50  # of one cut; the gain from more has long run out
_ROUNDING = 1e-9  # a count this close to a stratum's size is a census of it
_MOST_WRITTEN_OUT = 50  # strata whose sizes stay exact fractions, for formulas


def read_design(table: object, population: Population, size: int | None) -> Design:
    """With no table, every unit is seen."""
    written = as_table(table, "[design]")
    if not written:
        return Design("srswor", pi=ONE)
    every = dict.fromkeys(["kind", *[key for keys in KINDS.values() for key in keys], "response"])
    section = Section("design", written, every)
    if "kind" not in section:
        raise section.error("kind", f"it is missing. {suggestion('', KINDS)}")
    kind = section.choice("kind", list(KINDS), "")
    keys = (*KINDS[kind], "response")
    for key in every:
        if key in section and key not in ("kind", *keys):
            raise section.error(key, f"kind '{kind}' takes only {', '.join(keys)}.")
    reader = _DesignReader(section, population, size)
    design = reader.with_probabilities(reader.structure(Design(kind, written=written)))
    return replace(design, checks=tuple(reader.checks))


def probability_check(label: str, value: Node, name: str = "π") -> Check:
    outside = call("le", value, 0) + less(1, value)
    return label, Requirement(outside, value, f"{name} must be above 0 and at most 1")


def entries_by_stratum(
    section: Section, key: str, design: Design, population: Population
) -> tuple[Strata, list[Any]]:
    """The strata, and the entry that a key's table by level has for each."""
    if not design.strata:
        raise section.error(key, "a table by level needs strata.")
    strata = enumerate_strata(design.strata, population)
    what = {"n": "sample size", "psus": "number of PSUs"}.get(key, "entry")
    return strata, entries_in_order(section, key, strata, what)


def _classes(section: Section, population: Population) -> int:
    """A number, or the name of a parameter, so that `set` and `sweep` can change it."""
    value, label = section.get("classes"), section.label("classes")
    if isinstance(value, str) and not (node := population.bind(value, label)).variables:
        value = population.quadrature.number(node)
    classes = as_whole(value, label)
    if classes > _MOST_CLASSES:
        raise section.error("classes", f"it is past the limit of {_MOST_CLASSES}.")
    return classes


class _DesignReader:
    """Binds the keys of `[design]`, and collects in `checks` what their values must satisfy."""

    def __init__(self, section: Section, population: Population, size: int | None) -> None:
        self.section, self.population, self.size = section, population, size
        self.checks: list[Check] = []

    def phase1_expression(self, key: str, value: Any, *, text: bool = False) -> Node:
        population = self.population
        node = population.bind(value, self.section.label(key), text=text, checks=self.checks)
        if not population.phase1.fixes(node):
            hidden = sorted(v.name for v in node.variables - population.phase1.variables)
            what = "nonresponse" if key == "response" else "sampling"
            raise self.section.error(
                key,
                f"it depends on {', '.join(hidden)}, which phase 1 does not show. Such {what} is"
                " informative, and these bounds do not cover it. If the variable is known for"
                " every unit, move it to [phase1].",
            )
        return node

    def labels(self, key: str, value: Any) -> Node:
        node = self.phase1_expression(key, value, text=True)
        if not is_discrete(node):
            raise self.section.error(key, 'it is continuous. Cut it into levels, as in "X > 0".')
        return node

    def constant(self, key: str, value: Any) -> Node:
        if type(value) is int:
            return Number.of(value)
        node = self.phase1_expression(key, value)
        if node.variables:
            raise self.section.error(key, "it must be one number. Use pi for a rate that varies.")
        return node

    def required_size(self, key: str) -> int:
        if self.size is None:
            instead = "draw_rate" if key == "draws" else "fraction"
            raise self.section.error(
                key, f"it needs the population size. Set size, or use {instead}."
            )
        return self.size

    def structure(self, design: Design) -> Design:
        """Everything but the sampling rate."""
        section = self.section
        strata, cuts = self._strata(design.kind)
        if design.kind == "stratified" and not (strata or cuts):
            raise section.error("strata", "it is missing. Name the variable that forms the strata.")
        design = replace(
            design,
            strata=strata,
            cuts=cuts,
            take=section.whole("take"),
            order=tuple(map(self._sort_key, section.items("order"))),
            balance=self._numeric("balance"),
            spread=self._numeric("spread"),
        )
        for kind, key in (("cube", "balance"), ("pivotal", "spread")):
            if design.kind == kind and not section.items(key):
                raise section.error(key, 'it is missing. List phase-1 variables, as in ["x"].')
        if "measure" in section:
            measure = self.phase1_expression("measure", section.get("measure"))
            self.checks.append((section.label("measure"), positive(measure, "a size measure")))
            design = replace(design, measure=measure)
        if "response" in section:
            design = replace(design, response=self._response(design))
        return self._with_psus(design) if design.is_clustered else design

    def _strata(self, kind: str) -> tuple[tuple[Node, ...], tuple[CutVariable, ...]]:
        """The strata that are declared in full, and the cuts that are still to be chosen."""
        items = list(enumerate(self.section.items("strata")))
        plain = {
            k: self.labels("strata", item) for k, item in items if not isinstance(item, Mapping)
        }
        nodes, cuts = dict(plain), []
        for place, item in items:
            if place in plain:
                continue
            section = Section("design.strata", item, ("cut", "classes", "at"))
            if "cut" not in section or not ("classes" in section or "at" in section):
                raise self.section.error("strata", 'write a cut as { cut = "x", classes = 4 }.')
            variable = self.phase1_expression("strata", section.get("cut"))
            if "at" in section:
                nodes[place] = classes_at(variable, section, list(plain.values()), self.population)
            else:
                cuts.append(CutVariable(variable, _classes(section, self.population), place))
        if cuts and kind != "stratified":
            raise self.section.error(
                "strata", 'boundaries are chosen only for kind = "stratified". Give them with at.'
            )
        if cuts and (key := self.section.at_most_one(*SIZE_KEYS)):
            raise self.section.error(
                key,
                "the strata are still to be cut, so they have no rate yet. Give a budget in"
                " [optimize], or a precision in [plan].",
            )
        return tuple(nodes[place] for place in sorted(nodes)), tuple(cuts)

    def _sort_key(self, item: Any) -> Node:
        """Text sorts by its spelling."""
        node, levels = self.phase1_expression("order", item, text=True), self.population.levels
        texts = sorted(levels.texts(node) or ())
        return (
            Lookup.of([node], list(map(levels.code, texts)), range(len(texts))) if texts else node
        )

    def _numeric(self, key: str) -> tuple[Node, ...]:
        """A list of expressions, with text replaced by the indicators of its levels."""
        levels, nodes = self.population.levels, []
        for item in self.section.items(key):
            node = self.phase1_expression(key, item, text=True)
            texts = levels.texts(node)
            nodes += [node] if texts is None else [call("eq", node, levels.node(t)) for t in texts]
        return tuple(nodes)

    def _response(self, design: Design) -> Node:
        value = self.section.get("response")
        if isinstance(value, Mapping):
            strata, entries = self._by_stratum(self._named_by(value, design), "response")
            response = pick(strata.nodes or (ONE,), strata.keys, entries)
        else:
            response = self.phase1_expression("response", value)
        label = self.section.label("response")
        self.checks.append(probability_check(label, response, "the chance of responding"))
        return response

    def _named_by(self, table: Mapping[Any, Any], design: Design) -> Design:
        """The design without its size classes, if that leaves the strata that a table names."""
        items = self.section.items("strata")
        if design.cuts or not any(isinstance(item, Mapping) for item in items):
            return design
        pairs = zip(design.strata, items, strict=True)
        others = tuple(node for node, item in pairs if not isinstance(item, Mapping))
        labels = enumerate_strata(others, self.population).labels
        named = by_level(table, self.section.label("response"))
        return replace(design, strata=others) if named.keys() & set(labels) else design

    def _with_psus(self, design: Design) -> Design:
        section = self.section
        key = section.at_most_one("psu", "psu_size")
        if key is None:
            raise section.error("psu", "it is missing. Name a column, or give psu_size.")
        if key == "psu":
            psu = self.labels(key, section.get(key))
            if not psu.variables or not all(variable.is_frame for variable in psu.variables):
                raise section.error(key, "it must be a column of the frame. Else give psu_size.")
            design = replace(design, psu=psu)
        else:
            sizes = [as_whole(item, section.label(key)) for item in section.items(key)]
            if len(sizes) not in (1, 2) or sizes[0] > sizes[-1]:
                raise section.error(key, "expected one size, or [smallest, largest].")
            design = replace(design, psu_size=(sizes[0], sizes[-1]))
        has_rate = any(key in section for key in (*SIZE_KEYS, "psus", "psu_pi"))
        if design.kind == "two_stage" and not section.at_most_one("take", "unit_pi") and has_rate:
            raise section.error("take", "it is missing. Give the units to take from each PSU.")
        fixed = "psus" in section
        stage = section.choice("first_stage", _FIRST_STAGES, "rejective" if fixed else "poisson")
        if fixed and stage == "poisson":
            raise section.error(
                "first_stage",
                'Poisson sampling cannot give a fixed number of PSUs. Use "rejective" or'
                ' "systematic".',
            )
        if design.order and stage != "systematic":
            raise section.error("order", 'it goes with first_stage = "systematic".')
        return replace(design, first_stage=stage)

    def with_probabilities(self, design: Design) -> Design:
        section = self.section
        key = section.at_most_one(*SIZE_KEYS, "psus", "draws", "draw_rate", "psu_pi")
        if "unit_pi" in section and key != "psu_pi":
            raise section.error(
                "unit_pi", "it goes with psu_pi. For a self-weighted design, use take."
            )
        if key is None:
            return design
        if key == "psu_pi":
            return self._by_stage(design)
        if key == "psus":
            return self._by_number_of_psus(replace(design, psus=True))
        value, label, strata = section.get(key), section.label(key), None
        if key == "pi":
            section.at_most_one("pi", "measure")
            rate = self.phase1_expression(key, value)
        elif key in ("n", "draws"):
            if key == "n" and isinstance(value, float) and 0 < value < 1:
                raise section.error(key, "it counts units. For a share of them, use fraction.")
            strata, rate = self._per_unit(design, key)
        else:
            rate = self.constant(key, value)
        if key in ("draws", "draw_rate"):
            self.checks.append((label, positive(rate, key)))
        else:
            name = {"pi": "π", "n": "n ÷ the units available"}.get(key, "the fraction")
            self.checks.append(probability_check(label, rate, name))
        if design.kind == "pps":
            return self._with_replacement(design, key, rate, strata)
        if design.measure is None:
            return replace(design, pi=rate)
        if strata is None:
            return replace(design, pi=rates.proportional_pi(design.measure, rate, self.population))
        multiplier = rates.multiplier_by_stratum(design.measure, rate, strata, self.population)
        return replace(design, pi=call("min", 1, multiplier * design.measure))

    def _by_stratum(self, design: Design, key: str) -> tuple[Strata, list[Node]]:
        """The entries of a table by level, in the order of the strata."""
        strata, entries = entries_by_stratum(self.section, key, design, self.population)
        return strata, [self.constant(key, entry) for entry in entries]

    def _per_unit(self, design: Design, key: str) -> tuple[Strata | None, Node]:
        """A count ÷ the units available: in each stratum, if it is a table by level."""
        value = self.section.get(key)
        if not isinstance(value, Mapping):
            return None, self.constant(key, value) / self.required_size(key)
        strata, counts = self._by_stratum(design, key)
        size = self.required_size(key)
        numbers = np.array([float(n.value) if isinstance(n, Number) else np.nan for n in counts])
        ratios = numbers / (size * strata.weights)
        census = abs(ratios - 1) < _ROUNDING
        if (
            self._on_frame(strata)
            and len(counts) > _MOST_WRITTEN_OUT
            and not np.isnan(ratios).any()
        ):
            return strata, strata.by_stratum(np.where(census, 1.0, ratios))
        indices = strata.nodes or (ONE,)
        rate = pick(indices, strata.keys, [n / size for n in counts]) / strata.share
        if census.any():  # n ÷ N over the stratum's share may round to just past 1
            rate = pick(indices, strata.keys, [ONE if whole else rate for whole in census])
        return strata, rate

    @staticmethod
    def _on_frame(strata: Strata) -> bool:
        return all(variable.is_frame for node in strata.nodes for variable in node.variables)

    def _with_replacement(
        self, design: Design, key: str, rate: Node, strata: Strata | None
    ) -> Design:
        label = self.section.label(key)
        if key in SIZE_KEYS:
            demand = f"with replacement, {'π' if key == 'pi' else 'E π'} must be below 1"
            self.checks.append((label, Requirement(call("le", 1, rate), rate, demand)))
        if key == "pi":
            return rates.by_draws(design, rate)
        if (measure := design.measure) is None:
            raise self.section.error("measure", "it is missing. Name the size measure.")
        if strata is None:
            rate = rates.draw_rate_for(measure, rate) if key in SIZE_KEYS else rate
            pi = -call("expm1", -rate * (measure / expect(measure)))
            return replace(design, pi=pi, draw_rate=rate)
        if key == "draws":
            draws = rate * measure / expect(measure, conditioning(design.strata))
        else:
            draws = measure * rates.multiplier_by_stratum(
                measure, rate, strata, self.population, replacement=True
            )
        return replace(design, pi=-call("expm1", -draws), measure=draws, draw_rate=expect(draws))

    def _by_stage(self, design: Design) -> Design:
        section = self.section
        psu_pi = self.phase1_expression("psu_pi", section.get("psu_pi"))
        if design.take is None:
            unit_pi = self.phase1_expression("unit_pi", section.get("unit_pi"))
            self.checks.append(probability_check(section.label("unit_pi"), unit_pi))
        else:
            unit_pi = call("min", 1, design.take / rates.psu_units(design, self.population))
        self.checks.append(probability_check(section.label("psu_pi"), psu_pi))
        return replace(design, pi=psu_pi * unit_pi, psu_pi=psu_pi, unit_pi=unit_pi)

    def _by_number_of_psus(self, design: Design) -> Design:
        """Whole PSUs are drawn with equal probabilities; with a take, in proportion to size."""
        population, label = self.population, self.section.label("psus")
        value = self.section.get("psus")
        for count in value.values() if isinstance(value, Mapping) else [value]:
            if not isinstance(count, str):
                as_whole(count, label)
        strata, per_unit = self._per_unit(design, "psus")
        units = rates.psu_units(design, population)
        if design.psu_size:
            mean_size: Node = Number.of(Fraction(sum(design.psu_size), 2))
        else:
            mean_size = 1 / expect(1 / units, conditioning(design.strata if strata else ()))
        share = per_unit * mean_size
        demand = "psus ÷ the PSUs available must be above 0 and at most 1"
        outside = call("le", share, 0) + less(1 + _ROUNDING, share)
        self.checks.append((label, Requirement(outside, share, demand)))
        if strata is None and design.strata:
            count = len(enumerate_strata(design.strata, population).labels)
            psus = per_unit * self.required_size("psus")
            demand = f"each of the {count:,} strata needs a PSU, so there must be at least as many"
            self.checks.append((label, Requirement(less(psus, count), psus, demand)))
        if design.take is None:
            return replace(design, pi=call("min", 1, share))
        if design.psu_size:
            return replace(design, pi=call("min", 1, per_unit * design.take))
        multiplier = rates.multiplier_by_stratum(
            units, share, strata or enumerate_strata((), population), population, weight=1 / units
        )
        psu_pi, unit_pi = call("min", 1, multiplier * units), call("min", 1, design.take / units)
        return replace(design, pi=psu_pi * unit_pi, psu_pi=psu_pi, unit_pi=unit_pi)
