"""What rounding may cost an integral. Two rules can agree and share this error.

A value x is known to ε|x|, which moves the integral of f by up to ε ∫ |x| p(x) |df|. That is large
where a law, a band or a peak is narrow for its distance from 0.
"""

import numpy as np

from boundcalc._language.graph import Sum
from boundcalc._population.integrals import Integral
from boundcalc._population.variables import VALUE
from boundcalc._quadrature.integration import Integrator
from boundcalc._quadrature.scope import Scope, reaching, span

_EPS = np.finfo(float).eps
_COLLAPSING = 1e10  # location ÷ scale, past which neighbouring nodes may round to one value


def shake(node: Integral, rounding: float) -> float:
    """A factor a little more than `rounding` from 1, to show what rests on cancellation."""
    return float(1 + (rounding + _EPS * (8 + node.order[1] % 17)) * (-1) ** (node.order[1] // 17))


def rounding_error(grid: Integrator, node: Integral, scope: Scope) -> float:
    """Relative to the integral of |f|, over one continuous variable."""
    (variable,) = node.over
    law = variable.law
    location, scale = [grid.evaluate(part, scope) for part in law.location_scale]
    ratios = [np.where(scale > 0, abs(location) / scale, 0)]
    if node.surface:
        # The density is the exponential of a sum, whose terms cancel at an extreme shape.
        logarithm, at = law.log_density(VALUE), scope.trying(VALUE, location)
        terms = logarithm.terms if isinstance(logarithm, Sum) else ()
        ratios.append(
            sum([4 * abs(float(c) * grid.evaluate(t, at)) for t, c in terms], np.zeros(()))
        )
    else:
        # The integrand shows the effect itself, unless neighbouring nodes round to one value.
        ratios[0] = np.where(ratios[0] > _COLLAPSING, ratios[0], 0)
        axis = scope.free_axis()
        binding, rule = next(
            grid.bound_axes(variable, grid.cuts(node.integrand, variable), scope, axis)
        )
        f = grid.evaluate(node.integrand, scope.plus({variable: binding}))
        at = scope.trying(VALUE, rule.values)
        density, *tails = [grid.evaluate(n, at) for n in (law.density(VALUE), *law.tails(VALUE))]
        # Nodes and panels come from probabilities, which are rounded too.
        sensitivity = abs(rule.values) * density + 4 * np.minimum(*tails)
        f, sensitivity = np.broadcast_arrays(reaching(f, axis), sensitivity)
        sensitivity = np.minimum(span(sensitivity, axis, 0, -1), span(sensitivity, axis, 1, None))
        moved, size = [
            np.where(np.isfinite(terms), terms, 0).sum(axis)
            for terms in (sensitivity * abs(np.diff(f, axis=axis)), abs(f * rule.weights))
        ]
        ratios.append(moved / size)
    return _EPS * max(float(np.max(r, where=np.isfinite(r), initial=0)) for r in ratios)
