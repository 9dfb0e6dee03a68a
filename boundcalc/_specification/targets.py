"""The `[target]`: functionals of the full-data law, each with its gradient."""

from collections.abc import Mapping
from dataclasses import dataclass

from boundcalc._errors import InputError, NoAnswerError
from boundcalc._input.section import as_table
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import Node, Unknown, walk
from boundcalc._language.operators import outermost
from boundcalc._language.syntax import canonical
from boundcalc._population.exact import surfaces
from boundcalc._population.expectation import NOTHING
from boundcalc._specification.binder import expression_of
from boundcalc._specification.model import Model
from boundcalc._specification.population import Check, Population

MAX_TARGETS = 100


@dataclass(frozen=True, eq=False)
class Target:
    """`functional` is as declared. The rest is at the truth, with operators worked out:
    `influence` holds the model's unknowns fixed, and `slopes` are the derivatives in those."""

    name: str
    text: str
    functional: Node
    value: Node
    influence: Node
    slopes: Mapping[Unknown, Node]
    checks: tuple[Check, ...]

    @property
    def holds_unknowns(self) -> bool:
        return any(isinstance(node, Unknown) for node in walk(self.functional))


def read_targets(table: object, population: Population, model: Model) -> tuple[Target, ...]:
    declared = as_table(table, "[target]")
    if not declared:
        raise InputError('[target] is missing. Name what is to be estimated, as in mu = "E[Y]".')
    if len(declared) > MAX_TARGETS:
        raise InputError(f"[target]: {len(declared)} targets is past the limit of {MAX_TARGETS}.")
    return tuple(_target(canonical(k), value, population, model) for k, value in declared.items())


def _target(name: str, value: object, population: Population, model: Model) -> Target:
    label = f"[target] {name}"
    expression = expression_of(value, label)
    binder = model.binder(population, expression)
    functional = binder.number(expression.tree)
    if functional.variables:
        cause = "this differs from unit to unit. A target is one number, such as E[Y]."
        raise expression.error(expression.tree, cause)
    linear = gradient(model.truth.without_functions(functional, NOTHING))
    if not linear.slopes and not outermost(functional):
        cause = (
            "this is a known constant. To estimate a parameter, list it in [model] unknown, with"
            " the assumption that holds it."
        )
        raise expression.error(expression.tree, cause)
    influence = model.truth(linear.influence)
    slopes = {unknown: model.truth(slope) for unknown, slope in linear.slopes.items()}
    if any(map(surfaces, (influence, *slopes.values()))):
        raise NoAnswerError(
            f"{label}: it is not a smooth function of the population's law, so it cannot be"
            " estimated at the rate √N and has no bound. A step or quantile of a conditional mean"
            " is of this kind."
        )
    checks = tuple(model.at_truth((label, own)) for own in binder.requirements)
    return Target(
        name, expression.text, functional, model.truth(functional), influence, slopes, checks
    )
