"""A target: a functional of the full-data law, with its gradient."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from boundcalc._errors import NoAnswerError
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import ONE, Node, Unknown, substitute, walk
from boundcalc._language.operators import outermost
from boundcalc._language.syntax import Expression
from boundcalc._population.exact import surfaces
from boundcalc._population.expectation import NOTHING
from boundcalc._population.law import Requirement
from boundcalc._specification.model import Model
from boundcalc._specification.modelled_forms import with_modelled_forms
from boundcalc._specification.population import Check, Population


@dataclass(frozen=True, eq=False)
class Target:
    """One number to be estimated.

    `functional` is as declared. The rest is at the true law, with operators worked out: `value`;
    `influence`, the gradient with the model's unknowns held fixed; and `slopes`, the derivatives
    in those unknowns. `checks` are what its operators require of the population.
    """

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


@dataclass(frozen=True, eq=False)
class DeclaredTarget:
    """A target's expression bound to the graph, before it is differentiated."""

    name: str
    expression: Expression
    functional: Node
    requirements: tuple[Requirement, ...]

    def substituted(self, nodes: Mapping[Node, Node]) -> DeclaredTarget:
        """The same target with `nodes` replaced, in its requirements too."""
        requirements = tuple(
            replace(r, breach=substitute(r.breach, nodes), value=substitute(r.value, nodes))
            for r in self.requirements
        )
        functional = substitute(self.functional, nodes)
        return replace(self, functional=functional, requirements=requirements)


def declare_target(
    name: str, expression: Expression, population: Population, model: Model, domain: Node = ONE
) -> DeclaredTarget:
    """Bind an expression, with each outermost operator taken within the event `domain`."""
    binder = replace(model.binder(population, expression), domain=domain)
    functional = binder.number(expression.tree)
    if functional.variables:
        cause = "this differs from unit to unit. A target is one number, such as E[Y]."
        raise expression.error(expression.tree, cause)
    return DeclaredTarget(name, expression, functional, tuple(binder.requirements))


def differentiated(declared: DeclaredTarget, model: Model) -> Target:
    """The target with its value and its gradient. One that has no gradient is refused."""
    name, expression = declared.name, declared.expression
    functional = with_modelled_forms(declared.functional, model)
    label = f"[target] {name}"
    without_functions = model.truth.without_functions(functional, NOTHING)
    try:
        linear = gradient(without_functions)
    except NoAnswerError as error:
        raise NoAnswerError(f"{label}: {error}") from None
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
    checks = tuple(model.at_truth((label, requirement)) for requirement in declared.requirements)
    value = model.truth(functional)
    return Target(name, expression.text, functional, value, influence, slopes, checks)
