"""Refuse a target that has no pathwise derivative at the declared population.

The chain rule gives a formula for the gradient wherever the target is written with smooth parts.
Here each place where a part is not smooth is looked at with the study's numbers. The model's
assumptions are differentiated too, so they are held to the same conditions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative
from boundcalc._language.gradient import Visit, gradient
from boundcalc._language.graph import ONE, Call, Node, Unknown, substitute
from boundcalc._language.operators import (
    Operator,
    Quantile,
    is_estimated,
    outermost,
    outside_operators,
)
from boundcalc._language.pointwise import AtValue, Slope, spikes_in
from boundcalc._language.tables import Lookup
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.expectation import NOTHING
from boundcalc._population.law import NeedsFamilyError
from boundcalc._population.variables import Variable
from boundcalc._specification.families import families_of
from boundcalc._specification.model import KnownLaw, Model, Moment, Restriction
from boundcalc._specification.population import Population
from boundcalc._specification.regularity import densities, shifts, ties
from boundcalc._specification.regularity.probe import IrregularTargetError
from boundcalc._specification.targets import Target
from boundcalc._specification.validation import Validator


def check_differentiable(targets: Sequence[Target], model: Model, validator: Validator) -> None:
    """Raise `NoAnswerError` for the first assumption or target that is not regular."""
    for restriction in model.restrictions:
        _run(
            _checks(_assumption_visits(restriction, model), model, validator, restriction),
            f"[model] assume: {restriction.text} is not smooth at this population, so the model is"
            " not regular and has no bound.",
        )
    for family in families_of(targets):
        if not any(_checks(_target_visits(family.template, model), model, validator)):
            continue
        for target in [targets[place] for place in family.members]:
            _run(
                _checks(_target_visits(target, model), model, validator),
                f"[target] {target.name}: it is not pathwise differentiable at this population, so"
                " it has no regular estimator and no bound.",
            )


def _run(checks: Iterable[Callable[[], None]], refusal: str) -> None:
    for check in checks:
        try:
            check()
        except IrregularTargetError as error:
            raise NoAnswerError(f"{refusal} Here {error}") from None
        except (NoAnswerError, NeedsFamilyError):
            continue  # the bounds need the same integrals, and say what is wrong


def _target_visits(target: Target, model: Model) -> Sequence[Visit]:
    return gradient(model.truth.without_functions(target.functional, NOTHING)).visits


def _assumption_visits(restriction: Restriction, model: Model) -> Sequence[Visit]:
    """What is differentiated to linearise an equation, or to get the scores of a law."""
    if isinstance(restriction, Moment):
        h = model.truth.without_functions(restriction.equation.h, restriction.given)
        return gradient(h, restriction.equation.given).visits
    if isinstance(restriction, KnownLaw) and restriction.scores:
        assert isinstance(restriction.outcome, Variable)
        return [Visit(substitute(arg, model.unknown), ONE) for arg in restriction.outcome.law.args]
    return ()


def _checks(
    visits: Sequence[Visit],
    model: Model,
    validator: Validator,
    assumption: Restriction | None = None,
) -> Iterator[Callable[[], None]]:
    """The checks that algebra cannot spare, innermost first."""
    population = validator.population
    given = assumption.equation.given if isinstance(assumption, Moment) else ()
    for visit in reversed(visits):
        yield from [partial(_refuse_step, node, population) for node in _hidden_steps(visit)]
        for operator in outermost(visit.node):
            weight = visit.weight * derivative(visit.node, operator)
            if isinstance(operator, Quantile):
                operand, event = map(model.truth, (operator.operand, operator.event))
                if not densities.has_smooth_density(operand, event):
                    yield partial(densities.check_quantile, operator, population, model)
            elif isinstance(operator, AtValue) and is_estimated(operator.operand):
                yield partial(shifts.check_support, operator, weight, validator, model)
            elif isinstance(operator, Slope) and is_estimated(operator.operand):
                yield partial(shifts.check_parts, operator, weight, validator, model)
        for kink in ties.kinks_in(visit):
            if ties.may_tie(kink, model):
                yield partial(ties.check_tie, kink, population, model)
            if assumption and kink.multiplies_a_step:
                continue  # their kinks may cancel, as in Powell's censored median regression
            gap = model.truth(kink.gap)
            is_step = kink.name == "a comparison" and not is_discrete(gap)
            if is_step and not densities.has_smooth_density(gap, kink.weight * kink.change):
                yield partial(densities.check_threshold, kink, given, population, model)


def _hidden_steps(visit: Visit) -> list[Node]:
    """Steps with an estimated threshold, in places that the chain rule does not enter."""
    closed: list[Node] = []
    for node in outside_operators(visit.node):
        if isinstance(node, Lookup) or (isinstance(node, Call) and node.name == "eq"):
            closed += node.args
        elif isinstance(node, Operator):
            closed += node.given
    return [
        node
        for node in closed
        for part in outside_operators(node)
        if node.variables and isinstance(part, Operator | Unknown)
        if spikes_in(derivative(node, part))
    ]


def _refuse_step(node: Node, population: Population) -> None:
    raise IrregularTargetError(
        f"{population.text(node)} is used as a level, though its threshold is estimated. Write the"
        " comparison as an event, or with where(…), so that the threshold's error is counted."
    )
