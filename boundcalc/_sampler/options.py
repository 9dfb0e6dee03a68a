"""The `[estimate]` table: what an analyst's estimators are given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from boundcalc._input.section import Section, as_table
from boundcalc._language.algebra import coefficients
from boundcalc._language.graph import Node, Unknown, substitute, walk
from boundcalc._population.discrete import Categorical
from boundcalc._population.variables import Variable
from boundcalc._sampler.covariates import Covariates
from boundcalc._sampler.designs import groups_of
from boundcalc._sampler.learners import Learner, check_learner
from boundcalc._sampler.units import Units
from boundcalc._specification.specification import Specification

KEYS = ("sample", "covariates", "learner", "folds", "level")
_MOST_LEVELS = 50


@dataclass(frozen=True)
class Options:
    """`learners` is empty if none is named."""

    numeric: tuple[Node, ...]
    factors: tuple[Node, ...]
    names: tuple[str, ...]
    chosen: bool  # whether the user listed the covariates
    learners: tuple[Learner, ...]
    folds: int
    level: float

    def covariates(self, units: Units) -> Covariates:
        factors = [groups_of((node,), units) for node in self.factors]
        return Covariates(
            units.size,
            [units.each(node) for node in self.numeric],
            [factor for factor in factors if self.chosen or factor.count <= _MOST_LEVELS],
        )


def read_options(spec: Specification, arguments: Mapping[str, Any]) -> Options:
    """`arguments` that are not None take the place of the table's keys."""
    given = {key: value for key, value in arguments.items() if value is not None}
    section = Section("estimate", as_table(spec.tables.get("estimate"), "[estimate]") | given, KEYS)
    learners = section.items("learner")
    for learner in learners:
        check_learner(learner, section.label("learner"))
    level = section.number("level")
    if level is not None and not 0 < level < 1:
        raise section.error("level", "it must lie between 0 and 1, as in 0.95.")
    folds = section.whole("folds", least=2) or 5
    if folds > 100:
        raise section.error("folds", "at most 100 are allowed. Five or ten are usual.")
    named = _listed(section, spec) if "covariates" in section else _in_use(spec)
    factors = [node for node in named.values() if _is_factor(node, spec)]
    return Options(
        tuple(node for node in named.values() if node not in factors),
        tuple(factors),
        tuple(named),
        "covariates" in section,
        tuple(learners),
        folds,
        level or 0.95,
    )


def _listed(section: Section, spec: Specification) -> dict[str, Node]:
    population, named = spec.population, {}
    for item in section.items("covariates"):
        node = named[str(item)] = population.bind(item, section.label("covariates"), text=True)
        if not population.phase1.fixes(node):
            raise section.error("covariates", f"'{item}' is not known for every unit. Drop it.")
    return named


def _in_use(spec: Specification) -> dict[str, Node]:
    """The strata and the phase-1 variables, but for PSU labels and rescaled copies."""
    population, design = spec.population, spec.design
    named = {name: population.named[name] for name in population.phase1_names}
    labels = set(walk(design.psu)) if design.psu else set()
    leaves = [node for node in named.values() if node.opaque]
    kept = [
        node
        for node in named.values()
        if labels.isdisjoint(part for part in walk(node) if part.variables)
        and not any(_rescales(node, leaf) for leaf in leaves)
    ]
    nodes = dict.fromkeys(node for node in (*kept, *design.strata) if node.variables)
    return {population.name_of(node) or population.text(node): node for node in nodes}


def _rescales(node: Node, leaf: Node) -> bool:
    x = Unknown.of("`covariate`")  # a frame's column is no variable of its own
    line = None if node is leaf else coefficients(substitute(node, {leaf: x}), x)
    return line is not None and len(line) == 2 and not any(part.variables for part in line)


def _is_factor(node: Node, spec: Specification) -> bool:
    is_categorical = isinstance(node, Variable) and isinstance(node.law, Categorical)
    is_text = spec.population.levels.texts(node) is not None
    return is_categorical or is_text or node in spec.design.strata
