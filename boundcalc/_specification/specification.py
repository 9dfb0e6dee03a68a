"""A whole study, read from its tables and checked."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from boundcalc._errors import InputError
from boundcalc._input.frame import Frame, FrameSource
from boundcalc._input.section import Section, as_table
from boundcalc._language.graph import Node
from boundcalc._language.syntax import canonical
from boundcalc._population.conditioning import NotConditionableError
from boundcalc._specification.binder import expression_of
from boundcalc._specification.breach import check_model
from boundcalc._specification.design import EXPRESSION_KEYS, Design
from boundcalc._specification.design_checks import check_design
from boundcalc._specification.design_reader import read_design
from boundcalc._specification.families import Family, check_targets, families_of
from boundcalc._specification.model import KnownLaw, Model, Moment, read_model
from boundcalc._specification.notation import notation_nodes
from boundcalc._specification.population import Check, Population
from boundcalc._specification.regularity.differentiable import check_differentiable
from boundcalc._specification.target_reader import read_targets
from boundcalc._specification.targets import Target
from boundcalc._specification.validation import Validator

FORMAT = 1  # the newest format of study file that can be read
SECTIONS = ("parameters", "frame", "phase1", "phase2", "model", "notation", "target", "design")
TASKS = ("optimize", "plan", "claims", "estimate")
KEYS = ("title", "size", "format", *SECTIONS, *TASKS)
_OPTIMIZE_EXPRESSIONS = ("cost", "psu_cost", "floor", "ceiling", "min_n", "max_n", "min_psus")
_MAX_PROMOTIONS = 16  # derived variables that are conditioned on; each reads the study again


@dataclass(frozen=True, eq=False)
class Specification:
    """Reading a study needs no parameter values. `notes` does: it checks the numbers first."""

    title: str
    size: int | None
    population: Population
    model: Model
    targets: tuple[Target, ...]
    design: Design
    tables: Mapping[str, Any]

    @property
    def names(self) -> list[str]:
        return [target.name for target in self.targets]

    @cached_property
    def families(self) -> tuple[Family, ...]:
        """The targets by family. A single target is a family of one."""
        return families_of(self.targets)

    @property
    def icc(self) -> dict[Node, Node]:
        """For each variable that has one, the correlation of its residuals within a PSU."""
        return {d.node: d.icc for d in self.population.definitions.values() if d.icc is not None}

    @property
    def holding(self) -> list[Moment | KnownLaw]:
        wanted = {theta for family in self.families for theta in family.template.slopes}
        return self.model.holding(wanted)

    @cached_property
    def validator(self) -> Validator:
        """After it has found the population possible, and true to its model."""
        validator = Validator(self.population)
        validator.check_population()
        validator.check(map(self.model.at_truth, self.model.checks))
        check_model(self.model, validator)
        check_targets(self.targets, validator)
        check_differentiable(self.targets, self.model, validator)
        return validator

    @cached_property
    def notes(self) -> tuple[str, ...]:
        frame = self.population.frame
        notes = [*check_design(self.design, self.validator), *self.population.notes]
        if frame and self.size != frame.size:
            notes.append(
                f"The frame's {frame.size:,} units stand for a population of {self.size:,}."
            )
        return tuple(dict.fromkeys([*(frame.notes if frame else ()), *notes]))

    def bind(self, value: Any, label: str, *, text: bool = False) -> Node:
        """As `Population.bind`, but what the operators require is checked at once."""
        checks: list[Check] = []
        node = self.population.bind(value, label, text=text, checks=checks)
        if checks:
            self.validator.check(checks)
        return node


def read_specification(tables: Mapping[str, Any], source: FrameSource | None) -> Specification:
    """The population, model, targets and design that a study's tables declare."""
    top = Section("", tables, (*KEYS, "rules"))
    if (top.whole("format") or FORMAT) > FORMAT:
        raise top.error("format", f"this version reads format {FORMAT}. Upgrade boundcalc.")
    frame = _frame(tables, source) if source else None
    size = top.whole("size") or (frame.size if frame else None)
    population = Population(tables, frame)
    for _ in range(_MAX_PROMOTIONS):
        try:
            population.phase1  # noqa: B018
            model = read_model(tables.get("model"), population)
            names = as_table(tables.get("target"), "[target]")
            binder_for = partial(model.binder, population)
            population.symbols = notation_nodes(population.notation, binder_for, names)
            targets = read_targets(tables.get("target"), population, model)
            design = read_design(tables.get("design"), population, size)
        except NotConditionableError as error:
            if (promoted := population.promoted(error.node)) is None:
                raise _not_conditionable(population, error) from None
            population = promoted
        else:
            title = top.text("title") or ""
            return Specification(title, size, population, model, targets, design, tables)
    raise InputError(f"The study conditions on more than {_MAX_PROMOTIONS} derived variables.")


def _not_conditionable(population: Population, error: NotConditionableError) -> InputError:
    sources = ", ".join(sorted(variable.name for variable in error.node.variables))
    return InputError(
        f"{population.text(error.node)} is in phase 1 or after a |, but it is a continuous function"
        f" of {sources} that rises or falls with none that has a full law, so its density is out of"
        " reach. Declare it by a law of its own, or condition on those variables."
    )


def _frame(tables: Mapping[str, Any], source: FrameSource) -> Frame:
    """The frame with the columns that the study names. Others may hold anything."""
    declared = {
        canonical(name)
        for section in ("parameters", "phase1", "phase2", "notation")
        for name in as_table(tables.get(section), f"[{section}]")
    }
    model = as_table(tables.get("model"), "[model]")
    declared |= {str(name) for name in _leaves(model.get("unknown"))}
    design = as_table(tables.get("design"), "[design]")
    optimize = as_table(tables.get("optimize"), "[optimize]")
    names = _names([*_variables(tables), tables.get("target")])
    parameters = as_table(tables.get("parameters"), "[parameters]").values()
    names += _names([value for value in parameters if not isinstance(value, Mapping | list)])
    names += _names([model.get("assume"), *map(design.get, EXPRESSION_KEYS)])
    names += _names([optimize.get(key) for key in _OPTIMIZE_EXPRESSIONS])
    estimate = as_table(tables.get("estimate"), "[estimate]")
    names += _names([estimate.get("covariates"), estimate.get("response")])
    reserved = {"pi", "delta", *as_table(tables.get("target"), "[target]")}
    names += [
        name
        for name in _names([tables.get("claims"), tables.get("notation")])
        if name not in reserved
    ]
    headers = [source.resolve(name) for name in dict.fromkeys(names) if name not in declared]
    return source.load([header for header in headers if header])


def _variables(tables: Mapping[str, Any]) -> Iterator[Any]:
    """Their declarations, without the name of a family, which a column may have too."""
    for phase in ("phase1", "phase2"):
        for value in as_table(tables.get(phase), f"[{phase}]").values():
            yield {**value, "family": None} if isinstance(value, Mapping) else value


def _names(value: Any) -> list[str]:
    names: list[str] = []
    for leaf in _leaves(value):
        with suppress(InputError):  # reported, with its key, when the expression is bound
            names += expression_of(leaf, "").tree.names()
    return names


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    elif value is not None:
        yield value
