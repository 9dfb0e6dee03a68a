"""What at(…) and diff(…) need of the law, for the weights of the chain rule to exist."""

from __future__ import annotations

import numpy as np

from boundcalc._language.gradient import density_of
from boundcalc._language.graph import Node, call
from boundcalc._language.operators import Density, Mean, in_fixed_order
from boundcalc._language.pointwise import AtValue, Slope, at_value
from boundcalc._population.variables import Variable
from boundcalc._quadrature.breakpoints import Cut
from boundcalc._quadrature.scope import stacked
from boundcalc._quadrature.zeros import locate
from boundcalc._specification.model import Model
from boundcalc._specification.regularity.densities import jumps
from boundcalc._specification.regularity.probe import IrregularTargetError, Probe
from boundcalc._specification.validation import Validator
from boundcalc._types import Array

_UNITS = 64  # values of the other variables at which a jump is looked for
_DISTANCES = (1e-7, 1e-10)  # from a possible jump, as shares of the variable's spread


def check_support(node: AtValue, weight: Node, validator: Validator, model: Model) -> None:
    """Refuse g(τ, V) where τ is a value that no unit with that V has: g is not identified there."""
    function, variable, value = node.args
    if isinstance(function, Density) and function.operand is variable:
        return  # a density is known to be 0 outside the support
    density = at_value(density_of(variable, function), variable, value)
    counts = 1 - call("eq", weight, 0)
    breach = model.truth(counts * call("le", density, 0))
    if validator.ranges(breach) != (0, 0) and (
        place := validator.occurs(breach, model.truth(value))
    ):
        name = validator.population.text(variable)
        raise IrregularTargetError(
            f"at(…) moves {name} out of its support, where no data could show the function. The new"
            f" value must have a density above 0; but {place}. Leave such units where they are, as"
            f" in {name} = where({name} + 1 < top, {name} + 1, {name})."
        )


def check_parts(node: Slope, weight: Node, validator: Validator, model: Model) -> None:
    """Refuse E[w ∂g/∂A] where integration by parts leaves g at a point.

    That happens where w̄ × the density of A jumps, as at an edge of a uniform law, or g does.
    """
    function, variable = node.args
    assert isinstance(variable, Variable)
    population = validator.population
    share = Mean.of(weight, in_fixed_order(node.variables))
    mass = share * density_of(variable, function)
    probe, name = Probe(population, model, [node], _UNITS), variable.name
    if (point := _jump(model.truth(mass), variable, probe)) is not None:
        raise IrregularTargetError(
            f"the density of {name}, times the weight of the derivative, jumps at {name} ="
            f" {point:.6g}. So the average holds the function's value at that one point, which no"
            " estimator finds at the rate root-N. Multiply by a weight that falls to 0 there."
        )
    if (point := _jump(model.truth(mass * function), variable, probe)) is not None:
        raise IrregularTargetError(
            f"{population.text(function)} jumps at {name} = {point:.6g}, so it has no derivative."
        )


def _jump(f: Node, variable: Variable, probe: Probe) -> float | None:
    """A value of `variable` at which f jumps, for one of the probe's units."""
    grid, scope, law = probe.grid, probe.scope, variable.law

    def values(x: Array) -> Array:
        # Outside the support a conditional mean is undefined, and its weight is 0.
        return np.nan_to_num(grid.evaluate(f, scope.trying(variable, x)))

    try:
        with np.errstate(all="ignore"):
            drawn = scope.bindings[variable].values
            edges = [Cut(variable - edge, (edge,), False) for edge in law.support if edge]
            cuts = [*grid.cuts(f, variable), *edges]
            if not cuts:
                return None
            roots = locate(grid, cuts, variable, law, scope, -2)
            points = stacked([root for group in roots for root in group] or [drawn], -2)
            steps = [share * drawn.std() + 1e-13 * abs(points) for share in _DISTANCES]
            far, near = [np.array([values(points - h), values(points + h)]) for h in steps]
            at_jump = jumps(far, near, abs(values(drawn)).mean()) & np.isfinite(points)
    finally:
        grid.store.forget_passing()
    places = np.broadcast_to(points, at_jump.shape)[at_jump]
    return float(places[0]) + 0.0 if len(places) else None
