"""The `[estimate]` table: what an analyst's estimators are given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.section import Section, as_table
from boundcalc._language.algebra import coefficients
from boundcalc._language.graph import Node, Unknown, substitute, walk
from boundcalc._population.discrete import Categorical
from boundcalc._population.variables import Variable
from boundcalc._sampler.estimation.covariates import Covariates
from boundcalc._sampler.estimation.learners import Learner, check_learner
from boundcalc._sampler.groups import Groups
from boundcalc._sampler.selection.designs import groups_of
from boundcalc._sampler.units import Units
from boundcalc._specification.specification import Specification

KEYS = ("sample", "covariates", "learner", "folds", "level")
_MOST_LEVELS = 50


@dataclass(frozen=True)
class Options:
    """`learners` is empty if none is named."""

    numeric: Mapping[str, Node]
    factors: Mapping[str, Node]
    names: tuple[str, ...]
    chosen: bool  # whether the user listed the covariates
    learners: tuple[Learner, ...]
    folds: int
    level: float

    def covariates(self, units: Units) -> Covariates:
        numeric = [units.each(node) for node in self.numeric.values()]
        for name, values in zip(self.numeric, numeric, strict=True):
            if not np.isfinite(values).all():
                raise InputError(
                    f"[estimate] covariates: '{name}' is not finite for every unit. Look for the"
                    " logarithm of 0 or less, or a division by 0. Or list only the others."
                )
        return Covariates(units.size, numeric, list(self._factors_on(units).values()))

    def names_on(self, units: Units) -> list[str]:
        """Without the factors that have too many levels among these units."""
        factors = self._factors_on(units)
        return [name for name in self.names if name in self.numeric or name in factors]

    def _factors_on(self, units: Units) -> dict[str, Groups]:
        found = {name: groups_of((node,), units) for name, node in self.factors.items()}
        return {name: f for name, f in found.items() if self.chosen or f.count <= _MOST_LEVELS}


def read_options(spec: Specification, learner: object = None) -> Options:
    """A `learner` that is given takes the place of the table's."""
    given = {} if learner is None else {"learner": learner}
    section = Section("estimate", as_table(spec.tables.get("estimate"), "[estimate]") | given, KEYS)
    learners = section.items("learner")
    for own in learners:
        check_learner(own, section.label("learner"))
    level = section.number("level")
    if level is not None and not 0 < level < 1:
        raise section.error("level", "it must lie between 0 and 1, as in 0.95.")
    folds = section.whole("folds", least=2) or 5
    if folds > 100:
        raise section.error("folds", "at most 100 are allowed. Five or ten are usual.")
    named = _listed(section, spec) if "covariates" in section else _in_use(spec)
    factors = {name: node for name, node in named.items() if _is_factor(node, spec)}
    return Options(
        {name: node for name, node in named.items() if name not in factors},
        factors,
        tuple(named),
        "covariates" in section,
        tuple(learners),
        folds,
        level or 0.95,
    )


def _listed(section: Section, spec: Specification) -> dict[str, Node]:
    named = {}
    for item in section.items("covariates"):
        node = named[str(item)] = spec.bind(item, section.label("covariates"), text=True)
        if not spec.population.phase1.fixes(node):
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
