"""Shifts and derivatives of a regression function whose form the model gives.

With nothing assumed, E[Y | A] at one dose has no bound. Under E[Y | A] = a + b*A it is a smooth
function of a and b. The two agree on every law of the model, so either may be written.
"""

from __future__ import annotations

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative
from boundcalc._language.functions import exp
from boundcalc._language.graph import ZERO, Node, Number, Unknown, substitute, walk
from boundcalc._language.operators import Density, Mean, outermost
from boundcalc._language.pointwise import AtValue, Slope, is_continuous, spikes_in
from boundcalc._population.conditioning import conditioning
from boundcalc._population.expectation import NOTHING, lower
from boundcalc._population.variables import Variable
from boundcalc._specification.error_term import has_law_given
from boundcalc._specification.model import KnownLaw, Model, Moment


def with_modelled_forms(functional: Node, model: Model) -> Node:
    """Put the model's forms into each at(…) and diff(…) of a continuous variable."""
    moved = [
        node
        for node in walk(functional)
        if isinstance(node, AtValue | Slope) and is_continuous(node.variable)
    ]
    if not moved:
        return functional
    forms = _forms_from_laws(functional, model) | _forms_from_equations(model)
    rewritten = {}
    for node in moved:
        usable = {g: form for g, form in forms.items() if _can_move(form, node.variable, model)}
        rewritten[node] = substitute(node, usable)
    return substitute(functional, rewritten)


def _forms_from_laws(functional: Node, model: Model) -> dict[Node, Node]:
    """The conditional means and densities in `functional` that law(Y) gives a form."""
    forms: dict[Node, Node] = {}
    laws = {r.outcome: r.given for r in model.restrictions if isinstance(r, KnownLaw)}
    for node in walk(functional):
        if not isinstance(node, Mean | Density) or (y := node.operand) not in laws:
            continue
        conditions = node.conditions if isinstance(node, Density) else node.given
        given = conditioning(map(lower, conditions))
        if isinstance(y, Variable) and laws[y].includes(given) and has_law_given(y, given):
            if isinstance(node, Mean):
                forms[node] = substitute(y.law.mean, model.unknown)
            elif y.law.support == (None, None):  # the formula knows nothing of an edge
                forms[node] = substitute(exp(y.full_law().log_density(y)), model.unknown)
    return forms


def _forms_from_equations(model: Model) -> dict[Node, Node]:
    """Each conditional mean or quantile that an assumption sets equal to a formula."""
    forms: dict[Node, Node] = {}
    for h in [r.equation.h for r in model.restrictions if isinstance(r, Moment)]:
        if len(operators := outermost(h)) == 1:
            coefficient = derivative(h, operators[0])
            if isinstance(coefficient, Number) and coefficient.value:
                forms.setdefault(operators[0], -substitute(h, {operators[0]: ZERO}) / coefficient)
    return forms


def _can_move(form: Node, variable: Node, model: Model) -> bool:
    """Whether the form is known in `variable`, has no jump in it, and can be averaged."""
    if any(isinstance(leaf, Unknown) and variable in leaf.variables for leaf in walk(form)):
        return False
    try:
        model.truth.without_functions(form, NOTHING)
    except NoAnswerError:
        return False
    return not spikes_in(derivative(form, variable))
