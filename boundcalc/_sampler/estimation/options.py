"""The `[estimate]` table: what an analyst's estimators are given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.section import Section, as_table
from boundcalc._language.graph import Node
from boundcalc._sampler.estimation.covariates import Covariates
from boundcalc._sampler.estimation.learners import Learner, check_learner
from boundcalc._sampler.groups import Groups
from boundcalc._sampler.selection.designs import groups_of
from boundcalc._sampler.units import Units
from boundcalc._specification.covariates import (
    MOST_DEFAULT_LEVELS,
    default_covariates,
    is_factor,
    listed_covariates,
)
from boundcalc._specification.specification import Specification

KEYS = ("sample", "covariates", "learner", "folds", "level", "response")
_USUAL_FOLDS, _MOST_FOLDS = 5, 100


@dataclass(frozen=True)
class CovariateList:
    """Phase-1 expressions by name. If not `listed` by the user, long factors are left out."""

    numeric: Mapping[str, Node]
    factors: Mapping[str, Node]
    names: tuple[str, ...]
    listed: bool
    key: str

    @classmethod
    def of(
        cls, named: Mapping[str, Node], spec: Specification, listed: bool, key: str
    ) -> CovariateList:
        factors = {name: node for name, node in named.items() if is_factor(node, spec)}
        numeric = {name: node for name, node in named.items() if name not in factors}
        return cls(numeric, factors, tuple(named), listed, key)

    def on(self, units: Units) -> Covariates:
        """Their values for these units."""
        numeric = {name: units.each(node) for name, node in self.numeric.items()}
        for name, values in numeric.items():
            if not np.isfinite(values).all():
                raise InputError(
                    f"[estimate] {self.key}: '{name}' is not finite for every unit. Look for the"
                    " logarithm of 0 or less, or a division by 0. Or list only the others."
                )
        factors: dict[str, Groups] = {}
        for name, node in self.factors.items():
            groups = groups_of((node,), units)
            if self.listed or groups.count <= MOST_DEFAULT_LEVELS:
                factors[name] = groups
        names = [*numeric, *factors]
        return Covariates(units.size, list(numeric.values()), list(factors.values()), names)


@dataclass(frozen=True)
class Options:
    """The choices of `[estimate]` that an analyst's estimators follow.

    `learners` is empty if none is named.

    `response` is "declared", the covariates of a response model, or None for the default.
    """

    covariates: CovariateList
    strata: tuple[str, ...]  # the names of the covariates that the design stratifies by
    learners: tuple[Learner, ...]
    folds: int
    level: float
    response: CovariateList | str | None

    @property
    def names(self) -> tuple[str, ...]:
        return self.covariates.names


def read_options(spec: Specification, learner: object = None) -> Options:
    """A `learner` that is given takes the place of the table's."""
    given = {} if learner is None else {"learner": learner}
    section = Section("estimate", as_table(spec.tables.get("estimate"), "[estimate]") | given, KEYS)
    learners = section.items("learner")
    for item in learners:
        check_learner(item, section.label("learner"))
    level = section.number("level")
    if level is not None and not 0 < level < 1:
        raise section.error("level", "it must lie between 0 and 1, as in 0.95.")
    folds = section.whole("folds", least=2) or _USUAL_FOLDS
    if folds > _MOST_FOLDS:
        raise section.error("folds", f"at most {_MOST_FOLDS} are allowed. Five or ten are usual.")
    listed = listed_covariates(spec)
    named = default_covariates(spec) if listed is None else listed
    return Options(
        CovariateList.of(named, spec, listed is not None, "covariates"),
        tuple(name for name, node in named.items() if node in spec.design.strata),
        tuple(learners),
        folds,
        level or 0.95,
        _response(section, spec),
    )


def _response(section: Section, spec: Specification) -> CovariateList | str | None:
    if "response" not in section:
        return None
    written = section.get("response")
    if written == "declared":
        if "response" not in spec.design.written:
            raise section.error("response", "'declared' needs [design] response. Declare it there.")
        return "declared"
    if not isinstance(written, list | tuple):
        raise section.error(
            "response",
            'expected "declared", or a list of the covariates from which the chance of responding'
            ' is estimated, as in ["region", "age"].',
        )
    named = {}
    for item in written:
        node = named[str(item)] = spec.bind(item, section.label("response"), text=True)
        if not spec.population.phase1.fixes(node):
            raise section.error("response", f"'{item}' is not known for every unit. Drop it.")
    return CovariateList.of(named, spec, True, "response")
