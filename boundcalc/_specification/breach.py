"""Is the population true to an assumption? If it is not, by how much?"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.graph import ZERO, Node, call, substitute
from boundcalc._population.backfitting import SWEEPS, AdditiveTerm, Backfitting, steps_at
from boundcalc._population.expectation import NOTHING, expect
from boundcalc._population.law import Requirement
from boundcalc._quadrature.common import anchors
from boundcalc._quadrature.evaluator import DivergenceError, computing
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import ACCURACY, Quadrature, Reading
from boundcalc._specification.additive import SUM, Additive, rate
from boundcalc._specification.model import Model, Moment
from boundcalc._specification.shape_checks import check_shape
from boundcalc._specification.shape_restrictions import ShapeRestriction
from boundcalc._specification.unknowns import out_of_reach
from boundcalc._specification.validation import Validator

_BREACH = 1e-9  # relative; a smaller departure from an assumption is quadrature error
_SIZE_ACCURACY = 1e-5  # a message gives three digits


def check_model(model: Model, validator: Validator) -> None:
    """Refuse a population that breaks an assumption. A declared form or law holds as written."""
    for restriction in model.restrictions:
        if isinstance(restriction, Moment) and not restriction.feature:
            check_assumption(restriction, model, validator)
        elif isinstance(restriction, ShapeRestriction):
            fitted = not restriction.rates.keys() <= set(model.unknown.values())
            check_shape(restriction, validator, fitted)


def check_assumption(moment: Moment, model: Model, validator: Validator) -> None:
    """Refuse a population in which the assumed E[h | V] = 0 does not hold."""
    h, truth = model.truth(moment.equation.h), model.truth
    if h is ZERO:
        return
    quadrature = validator.population.quadrature
    if additive := truth.additive.get(moment.equation):
        with suppress(DivergenceError):  # a slice may leave the support, where h is undefined
            if not _breach(lambda _: h, moment, quadrature):
                return
        total = truth(additive.total)
        demand = f"the population breaks {moment.text}, unless the functions' sum has a value"
        validator.check([("[model] assume", Requirement(call("undefined", total), total, demand))])
        breach = _least_breach(additive, moment, model, quadrature)
    elif not (breach := _breach(lambda _: h, moment, quadrature)):
        return
    elif truth.summed & moment.equation.h.free:
        raise out_of_reach(
            f"the sides of {moment.text} differ by {breach:.3g} (root mean square), with functions"
            " that another assumption gives only as a sum. Either the population breaks it, or a"
            " constant must move between those functions: add one as an unknown"
        )
    fitted = ", at the best values found for its unknowns" * bool(model.solved or additive)
    raise InputError(
        f"[model] assume: the population breaks the assumption {moment.text}. Its sides"
        f" differ by {breach:.3g} (root mean square){fitted}. Change the population or the"
        " assumption. To define a best linear fit instead, use equations with no |, such as"
        " E[X*(Y - a - b*X)] = 0."
    )


def _breach(
    h: Callable[[Grid], Node], moment: Moment, quadrature: Quadrature, accuracy: float = ACCURACY
) -> float:
    """The root mean square of h, or 0 if it cannot be told from 0."""

    def read(grid: Grid) -> Reading[float]:
        with computing(f"An expectation in the assumption {moment.text}", ""):
            breach, spread = np.sqrt(
                grid.values([expect(h(grid) ** 2), expect(moment.residual**2)])
            )
        return Reading(np.array([breach]), spread or 1.0, spread or 1.0)

    converged = quadrature.converge(read, accuracy)
    breach = float(converged.values[0])
    return breach if breach > converged.detail * max(_BREACH, 3 * converged.error) else 0.0


def _least_breach(
    additive: Additive, moment: Moment, model: Model, quadrature: Quadrature
) -> float:
    """By least squares, which unlike a slice sees the population only where it has mass."""
    truth = model.truth
    terms = [
        AdditiveTerm(s := truth(term.slope), term.domain, s) for term in additive.terms.values()
    ]
    rates = [truth(rate(additive.total, theta)) for theta in model.solved.values()]
    terms += [AdditiveTerm(term, NOTHING, term) for term in rates]
    backfitting = Backfitting(terms)

    @cache
    def fitted(level: int) -> Node:
        total = truth(additive.total)
        return truth(substitute(additive.h, {SUM: backfitting.projection(total, steps_at(level))}))

    def h(grid: Grid) -> Node:
        grid.refinable.add(SWEEPS)
        return fitted(grid.resolution.level(SWEEPS))

    common = quadrature.anchored(anchors([moment.given, *[term.domain for term in terms]]))
    if breach := _breach(h, moment, common, _SIZE_ACCURACY):
        return breach
    raise _only_on_the_support(moment)


def _only_on_the_support(moment: Moment) -> NoAnswerError:
    return out_of_reach(
        f"the population is true to {moment.text}, or nearly, but the functions' values could not"
        " be found. Write it with one term for each function, in that function's arguments, so"
        " that it holds also for combinations of them that never occur"
    )
