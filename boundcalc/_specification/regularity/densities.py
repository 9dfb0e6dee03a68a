"""Quantiles and estimated thresholds, which are smooth only where the density is.

A quantile q moves at the rate −δF(q)/f(q), and P[Y ≤ t] at the rate f(t) δt. So f must be
continuous at that point, and for a quantile above 0. It is judged from its values on either side,
at two distances: a difference that does not shrink with the distance is a jump.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundcalc._language.algebra import coefficients
from boundcalc._language.graph import Node, Number, Sum, Unknown, call, combine
from boundcalc._language.operators import Mean, Quantile
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.variables import Transformed, ancestry
from boundcalc._specification.model import Model
from boundcalc._specification.population import Population
from boundcalc._specification.regularity.probe import IrregularTargetError, Probe, spread_around
from boundcalc._specification.regularity.ties import Kink
from boundcalc._types import Array

_NEAR = 1e-6  # the farther distance, as a share of the spread; the point is known to about 1e-9
_NEARER = 1 / 30
_GROWTH = 1.3  # of the density from the farther distance to the nearer, if it is infinite
_ROUNDING = 1e-11  # of the point itself, which a distance must pass
_LEAST_JUMP = 1e-6  # of the density; less than this changes no printed digit
_LEAST_DENSITY = 1e-9  # × the average around it; a root is found no closer to a true zero
_CONDITIONS = 64  # values of a quantile's conditions that are tried


def has_smooth_density(gap: Node, weight: Node) -> bool:
    """Whether `gap` is plainly a multiple of a variable with a smooth density, plus others."""
    nodes = gap.variables | weight.variables
    parents = frozenset().union(*[variable.parents for variable in ancestry(nodes)])
    for variable in gap.variables - weight.variables - parents:
        low, high = (law := variable.law).support
        line = coefficients(gap, variable) or ()
        if len(line) == 2 and isinstance(line[1], Number) and not law.discrete:
            alone = not line[0].variables and not isinstance(law, Transformed)
            if high is None and (low is None or (alone and not low.variables)):
                return True
    return False


def jumps(far: Array, near: Array, size: Array | float) -> Array:
    """Whether values (below, above) differ across a point, however close to it they are taken."""
    wide, narrow = abs(far[1] - far[0]), abs(near[1] - near[0])
    return (narrow > wide / 2) & (narrow > _LEAST_JUMP * size)


def check_quantile(quantile: Quantile, population: Population, model: Model) -> None:
    """Refuse a quantile where the density jumps, vanishes or is infinite, or at an atom."""
    probe = Probe(population, model, [quantile], _CONDITIONS)
    name = population.text(quantile)
    if np.isnan(probe.values(quantile)).any():
        if not quantile.variables and (atom := _atom(quantile, probe, model)) is not None:
            raise IrregularTargetError(f"{name} is {atom:.6g}, where the law has an atom.")
        return  # the bounds name what is wrong with it
    probe.settle([quantile])
    gap, event, given = quantile.operand - quantile, quantile.event, quantile.given
    spread = spread_around(quantile)
    if np.isnan(probe.values(spread)).any():  # a neighbour is at an atom
        spread = Mean.of(event * call("abs", gap), given) / Mean.of(event, given)
    step = _NEAR * spread + _ROUNDING * call("abs", quantile)
    mass = probe.values(Mean.of(event, given))

    def densities(distance: Node) -> Array:
        spikes = [event * call("dirac", gap + side * distance) for side in (1, -1)]
        return np.array([probe.values(Mean.of(spike, given)) for spike in spikes]) / mass

    def chance_within(distance: Node) -> Array:
        below = [Mean.of(event * call("le", gap, side * distance), given) for side in (1, -1)]
        return probe.values(below[0] - below[1]) / mass

    far, near = densities(step), densities(step * _NEARER)
    tail = probe.values(call("min", quantile.level, 1 - quantile.level))
    average, sliver = tail / probe.values(spread), chance_within(step * _NEARER)
    faults = {
        "the law has an atom": (sliver > chance_within(step) / 2) & (sliver > 1e3 * _NEAR * tail),
        "the density is infinite": near.max(0) > _GROWTH * far.max(0),
        "the density vanishes, so that the quantile is not unique or moves too fast": (
            (near.min(0) <= _LEAST_DENSITY * average) | (near < 0.7 * far).all(0)
        ),
        "the density jumps": jumps(far, near, near.max(0)),
    }
    for reason, where in faults.items():
        if where.sum() >= (1 if is_discrete(model.truth(quantile)) else 2):
            unit = int(np.argmax(where))
            point = probe.values(quantile)[unit]
            point = 0.0 if probe.vanishes(quantile)[unit] else point
            sizes = f" from {near[0, unit]:.4g} to {near[1, unit]:.4g}" * reason.endswith("jumps")
            place = f" at {probe.place(quantile, unit)}" * bool(given)
            raise IrregularTargetError(f"{name} is {point:.6g}{place}, where {reason}{sizes}.")


def _atom(quantile: Quantile, probe: Probe, model: Model) -> float | None:
    """The point where the distribution function jumps past the level, if it can be found."""
    point = Unknown.of("`point`")
    excess = model.truth(
        Mean.of(quantile.event * (call("le", quantile.operand, point) - quantile.level))
    )

    def at(x: float) -> float:
        return probe.grid.value(excess, {point: x})

    for reach in 10.0 ** np.arange(0, 30, 3):
        if at(-reach) < 0 < at(reach):
            from scipy.optimize import bisect  # slow to import, and seldom needed

            root = bisect(at, -reach, reach, xtol=1e-14 * reach, disp=False)
            return 0.0 if abs(root) < 1e-12 * reach else float(root)
    return None


def check_threshold(
    kink: Kink, given: Sequence[Node], population: Population, model: Model
) -> None:
    """Refuse a comparison with an estimate, where the density of what is compared is not smooth.

    The density is conditional on `given`, the conditions of an assumption.
    """
    gap, weight = kink.gap, kink.weight * kink.change * kink.squared_rate
    low, high = np.nanquantile(Probe(population, model, [gap]).values(gap), [0.02, 0.98])
    if not high > low:
        return
    probe = Probe(population, model, given, _CONDITIONS)
    constant = _constant_part(gap)
    probe.settle([constant])
    step = _NEAR * float(high - low) + _ROUNDING * abs(float(probe.values(constant)[0]))

    def densities(distance: float, f: Node = weight) -> Array:
        spikes = [f * call("dirac", gap + side * distance) for side in (1, -1)]
        return np.array([probe.values(Mean.of(spike, given)) for spike in spikes])

    far, near = densities(step), densities(step * _NEARER)
    far_size, near_size = [densities(d, call("abs", weight)).max(0) for d in (step, step * _NEARER)]
    left, right = map(population.text, (kink.left, kink.right))
    if (near_size > _GROWTH * far_size).any():
        raise IrregularTargetError(
            f"{left} is compared with {right} just where its density is infinite."
        )
    if jumps(far, near, far_size).any():
        raise IrregularTargetError(
            f"{left} is compared with {right} just where its density jumps, or what the comparison"
            " multiplies does. So there is a kink as that threshold moves."
        )


def _constant_part(gap: Node) -> Node:
    """The terms of `gap` that are the same for every unit."""
    terms = gap.terms if isinstance(gap, Sum) else ()
    return combine(term for term in terms if not term[0].variables)
