"""The `[design]`: how phase 2 is selected, and the inclusion probability π(x) that it tends to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from boundcalc._errors import InputError, suggestion
from boundcalc._input.section import Section, as_table, as_whole
from boundcalc._language.functions import less, where
from boundcalc._language.graph import ONE, Node, Number, Unknown, call
from boundcalc._language.tables import pick
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.expectation import expect
from boundcalc._population.integrals import Root
from boundcalc._population.law import Requirement, positive
from boundcalc._quadrature.ranges import Ranges
from boundcalc._specification.parameters import by_level
from boundcalc._specification.population import Check, Population
from boundcalc._specification.strata import enumerate_strata

_SIZES = ("pi", "fraction", "n")
_PSUS = ("strata", "psu", "psu_size")
KINDS = {
    "poisson": (*_SIZES, "measure"),
    "srswor": _SIZES,
    "stratified": (*_SIZES, "strata"),
    "cluster": (*_SIZES, *_PSUS),
    "pps": ("measure", "draws", "draw_rate", *_SIZES),
    "rejective": (*_SIZES, "measure"),
    "two_stage": (*_SIZES, *_PSUS, "take", "first_stage", "psu_pi", "unit_pi"),
}
EXPRESSION_KEYS = ("pi", "measure", "strata", "psu", "psu_pi", "unit_pi")
_MULTIPLIER = Unknown.of("`multiplier`")


@dataclass(frozen=True, eq=False)
class Design:
    """`pi` is None where only the kind and its structure are declared."""

    kind: str
    pi: Node | None = None
    strata: tuple[Node, ...] = ()
    psu: Node | None = None  # labels, which may repeat across strata
    psu_size: tuple[int, int] | None = None  # equal ends mean near-equal PSUs
    take: int | None = None
    first_stage: str = "poisson"
    psu_pi: Node | None = None  # a two-stage design that is not self-weighted
    unit_pi: Node | None = None
    measure: Node | None = None
    draw_rate: Node | None = None
    checks: tuple[Check, ...] = ()
    written: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_clustered(self) -> bool:
        return self.kind in ("cluster", "two_stage")

    @property
    def constant_in_strata(self) -> bool:
        return self.kind in ("srswor", "stratified") or (self.is_clustered and not self.psu_pi)

    def required_pi(self) -> Node:
        if self.pi is None:
            keys = [k for k in KINDS[self.kind] if k in (*_SIZES, "draws", "draw_rate")]
            raise InputError(
                f"[design]: the sampling rate is missing. Give one of {', '.join(keys)};"
                " or let `optimize` or `plan` choose it."
            )
        return self.pi


def read_design(table: object, population: Population, size: int | None) -> Design:
    written = as_table(table, "[design]")
    if not written:
        raise InputError('[design] is missing. The simplest is kind = "srswor", fraction = 0.1.')
    every = dict.fromkeys(["kind", *[key for keys in KINDS.values() for key in keys]])
    section = Section("design", written, every)
    if "kind" not in section:
        raise section.error("kind", f"it is missing. {suggestion('', KINDS)}")
    kind = section.choice("kind", list(KINDS), "")
    for key in every:
        if key in section and key not in ("kind", *KINDS[kind]):
            raise section.error(key, f"kind '{kind}' takes only {', '.join(KINDS[kind])}.")
    reader = _Reader(section, population, size)
    design = reader.with_probabilities(reader.structure(Design(kind, written=written)))
    return replace(design, checks=tuple(reader.checks))


def probability_check(label: str, value: Node, name: str = "π") -> Check:
    outside = call("le", value, 0) + less(1, value)
    return label, Requirement(outside, value, f"{name} must be above 0 and at most 1")


class _Reader:
    def __init__(self, section: Section, population: Population, size: int | None) -> None:
        self.section, self.population, self.size = section, population, size
        self.checks: list[Check] = []

    def known(self, key: str, value: Any, *, text: bool = False) -> Node:
        """An expression in what phase 1 shows."""
        population = self.population
        node = population.bind(value, self.section.label(key), text=text, checks=self.checks)
        if not population.phase1.fixes(node):
            hidden = sorted(v.name for v in node.variables - population.phase1.variables)
            raise self.section.error(
                key,
                f"it depends on {', '.join(hidden)}, which phase 1 does not show. Such sampling is"
                " informative, and these bounds do not cover it. If the variable is known for"
                " every unit, move it to [phase1].",
            )
        return node

    def labels(self, key: str, value: Any) -> Node:
        node = self.known(key, value, text=True)
        if not is_discrete(node):
            raise self.section.error(key, 'it is continuous. Cut it into levels, as in "X > 0".')
        return node

    def constant(self, key: str, value: Any) -> Node:
        node = self.known(key, value)
        if node.variables:
            raise self.section.error(key, "it must be one number. Use pi for a rate that varies.")
        return node

    def per_unit(self, key: str, value: Any) -> Node:
        if self.size is None:
            instead = "draw_rate" if key == "draws" else "fraction"
            raise self.section.error(
                key, f"it needs the population size. Set size, or use {instead}."
            )
        return self.constant(key, value) / self.size

    def structure(self, design: Design) -> Design:
        section = self.section
        strata = tuple(self.labels("strata", item) for item in section.items("strata"))
        if design.kind == "stratified" and not strata:
            raise section.error("strata", "it is missing. Name the variable that forms the strata.")
        design = replace(design, strata=strata, take=section.whole("take"))
        if "measure" in section:
            measure = self.known("measure", section.get("measure"))
            self.checks.append((section.label("measure"), positive(measure, "a size measure")))
            design = replace(design, measure=measure)
        if not design.is_clustered:
            return design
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
        if design.kind == "two_stage" and not section.at_most_one("take", "unit_pi"):
            raise section.error("take", "it is missing. Give the units to take from each PSU.")
        stage = section.choice("first_stage", ("poisson", "rejective"), "poisson")
        return replace(design, first_stage=stage)

    def with_probabilities(self, design: Design) -> Design:
        section = self.section
        key = section.at_most_one(*_SIZES, "draws", "draw_rate", "psu_pi")
        if "unit_pi" in section and key != "psu_pi":
            raise section.error(
                "unit_pi", "it goes with psu_pi. For a self-weighted design, use take."
            )
        if key is None:
            return design
        value, label = section.get(key), section.label(key)
        if key == "psu_pi":
            return self._by_stage(design)
        if key == "pi":
            section.at_most_one("pi", "measure")
            rate = self.known(key, value)
        elif key == "n" and isinstance(value, Mapping):
            rate = self._by_level(design, as_table(value, label))
        else:
            if key == "n" and isinstance(value, float) and 0 < value < 1:
                raise section.error(key, "it counts units. For a share of them, use fraction.")
            rate = (self.per_unit if key in ("n", "draws") else self.constant)(key, value)
        if key in ("draws", "draw_rate"):
            self.checks.append((label, positive(rate, key)))
        else:
            name = {"pi": "π", "n": "n ÷ the units available"}.get(key, "the fraction")
            self.checks.append(probability_check(label, rate, name))
        if design.kind == "pps":
            return self._with_replacement(design, key, rate)
        return replace(design, pi=self._capped(design.measure, rate) if design.measure else rate)

    def _by_level(self, design: Design, table: dict[str, Any]) -> Node:
        if not design.strata:
            raise self.section.error("n", "a table by level needs strata.")
        strata = enumerate_strata(design.strata, self.population)
        given = by_level(table, self.section.label("n"))
        for level in given.keys() - set(strata.labels):
            raise self.section.error(
                "n", f"no stratum is '{level}'. {suggestion(level, strata.labels)}"
            )
        if missing := [label for label in strata.labels if label not in given]:
            raise self.section.error("n", f"the stratum '{missing[0]}' has no sample size.")
        rates = [self.per_unit("n", given[label]) for label in strata.labels]
        return pick(strata.nodes or (ONE,), strata.keys, rates) / strata.share

    def _with_replacement(self, design: Design, key: str, rate: Node) -> Design:
        if key == "pi":
            whole = Requirement(call("le", 1, rate), rate, "with replacement, π must be below 1")
            self.checks.append((self.section.label(key), whole))
            return by_draws(design, rate)
        if design.measure is None:
            raise self.section.error("measure", "it is missing. Name the size measure.")
        relative = design.measure / expect(design.measure)
        if key in ("fraction", "n"):
            whole = Requirement(call("le", 1, rate), rate, "with replacement, E π must be below 1")
            self.checks.append((self.section.label(key), whole))
            reached = expect(-call("expm1", -call("max", _MULTIPLIER, 0) * relative))
            rate = Root.of(reached - rate, _MULTIPLIER)
        return replace(design, pi=-call("expm1", -rate * relative), draw_rate=rate)

    def _capped(self, measure: Node, fraction: Node) -> Node:
        """Capping at 1 and sharing out the surplus, repeated, ends at min(1, λ × measure)."""
        pi = fraction * measure / expect(measure)
        try:
            if Ranges(self.population.quadrature.grid())(pi).high < 0.99:
                return pi
        except InputError:
            pass  # a parameter has no value
        capped = expect(call("min", 1, _MULTIPLIER * pi))
        multiplier = Root.of(capped / fraction - 1, _MULTIPLIER)
        return (
            ONE if fraction is ONE else where(less(fraction, 1), call("min", 1, multiplier * pi), 1)
        )

    def _by_stage(self, design: Design) -> Design:
        section = self.section
        psu_pi = self.known("psu_pi", section.get("psu_pi"))
        if design.take is None:
            unit_pi = self.known("unit_pi", section.get("unit_pi"))
            self.checks.append(probability_check(section.label("unit_pi"), unit_pi))
        else:
            unit_pi = call("min", 1, design.take / psu_units(design, self.population))
        self.checks.append(probability_check(section.label("psu_pi"), psu_pi))
        return replace(design, pi=psu_pi * unit_pi, psu_pi=psu_pi, unit_pi=unit_pi)


def by_draws(design: Design, pi: Node) -> Design:
    """The draws with replacement whose limiting inclusion probability is `pi`."""
    draws = -call("log1p", -pi)
    return replace(design, pi=pi, measure=draws, draw_rate=expect(draws))


def psu_units(design: Design, population: Population) -> Node:
    """The number of units in a unit's PSU; for random PSUs, in the largest."""
    if design.psu_size:
        if design.psu_pi is None and "psu_pi" in design.written and len(set(design.psu_size)) > 1:
            raise InputError("[design] take: with psu_pi it needs one psu_size. Else give unit_pi.")
        return Number.of(design.psu_size[1])
    assert design.psu and population.frame
    nodes = [*design.strata, design.psu]
    if not all(variable.is_frame for node in nodes for variable in node.variables):
        raise InputError("[design] strata: PSUs from the frame need strata from the frame.")
    return enumerate_strata(nodes, population).share * population.frame.size
