"""Inclusion probabilities in proportion to a size measure, and the sizes of PSUs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundcalc._errors import InputError
from boundcalc._language.functions import less, where
from boundcalc._language.graph import ONE, Node, Number, Unknown, call
from boundcalc._language.tables import pick
from boundcalc._population.expectation import expect
from boundcalc._population.integrals import Root
from boundcalc._quadrature.ranges import Ranges
from boundcalc._specification.design import Design
from boundcalc._specification.population import Population
from boundcalc._specification.strata import Strata, enumerate_strata
from boundcalc._types import Array

_MULTIPLIER = Unknown.of("`multiplier`")
# Below this, min(1, π) is π wherever the range of π was found, with room for its rounding.
_SURELY_UNCAPPED = 0.99
# Newton's steps rise to the number of draws, and gain at least 1/e of the shortfall each.
_NEWTON_STEPS = 60


def proportional_pi(measure: Node, fraction: Node, population: Population) -> Node:
    """min(1, λ × measure) with mean `fraction`: the end of capping at 1 and sharing the surplus."""
    pi = fraction * measure / expect(measure)
    try:
        if Ranges(population.quadrature.grid())(pi).high < _SURELY_UNCAPPED:
            return pi
    except InputError:
        pass  # a parameter has no value
    capped = expect(call("min", 1, _MULTIPLIER * pi))
    multiplier = Root.of(capped / fraction - 1, _MULTIPLIER)
    return ONE if fraction is ONE else where(less(fraction, 1), call("min", 1, multiplier * pi), 1)


def draw_rate_for(measure: Node, fraction: Node) -> Node:
    """The draws ÷ N, with replacement, that reach an expected `fraction` of distinct units."""
    relative = measure / expect(measure)
    reached = expect(-call("expm1", -call("max", _MULTIPLIER, 0) * relative))
    return Root.of(reached - fraction, _MULTIPLIER)


def multiplier_by_stratum(
    measure: Node,
    rate: Node,
    strata: Strata,
    population: Population,
    *,
    weight: Node = ONE,
    replacement: bool = False,
) -> Node:
    """λ_h, at which π = min(1, λ_h × measure) has E[weight × π | h] = E[weight × rate | h].

    With replacement, π is 1 − exp(−λ_h × measure). A weight of 1 ÷ the PSU's size counts PSUs.
    """
    nodes = [strata.position, measure, rate, weight]
    if population.row and all(v.is_frame for node in nodes for v in node.variables):
        shares, (position, sizes, rates, weights) = population.quadrature.grid().tabulate(nodes)
        solve = draw_multipliers if replacement else capped_multipliers
        stratum, weights = position.astype(np.intp), shares * weights
        wanted = np.bincount(stratum, weights * rates)
        with np.errstate(all="ignore"):  # an impossible size or rate is reported by its own check
            return strata.by_stratum(solve(stratum, sizes, weights, wanted))
    scaled = call("max", _MULTIPLIER, 0) * measure / expect(measure)
    reached = -call("expm1", -scaled) if replacement else call("min", 1, scaled)
    roots = []
    for h in range(len(strata.keys)):
        inside = weight * call("eq", strata.position, h)
        # Just short of the rate, so that a census of the stratum has a root too.
        roots.append(
            Root.of(expect(inside * reached) / expect(inside * rate) - (1 - 1e-14), _MULTIPLIER)
        )
    return pick(strata.nodes or (ONE,), strata.keys, roots) / expect(measure)


def capped_multipliers(stratum: Array, sizes: Array, weights: Array, wanted: Array) -> Array:
    """For each stratum, the λ with Σ weight × min(1, λ × size) = wanted."""
    smallest = np.full(len(wanted), np.inf)
    np.minimum.at(smallest, stratum, sizes)
    census = wanted >= np.bincount(stratum, weights) * (1 - 1e-12)
    certain = np.zeros(len(sizes), dtype=bool)
    while True:
        left = wanted - np.bincount(stratum, weights * certain)
        rest = np.bincount(stratum, weights * sizes * ~certain)
        multiplier = np.where(census, 2 / smallest, left / np.where(rest > 0, rest, 1))
        reached = ~certain & (multiplier[stratum] * sizes >= 1)
        if not reached.any():
            return multiplier
        certain |= reached


def draw_multipliers(stratum: Array, sizes: Array, weights: Array, wanted: Array) -> Array:
    """For each stratum, the λ with Σ weight × (1 − exp(−λ × size)) = wanted."""
    multiplier = np.zeros(len(wanted))
    for _ in range(_NEWTON_STEPS):
        exponent = -multiplier[stratum] * sizes
        shortfall = wanted + np.bincount(stratum, weights * np.expm1(exponent))
        if (shortfall <= 1e-14 * wanted).all():
            break
        multiplier += shortfall / np.bincount(stratum, weights * sizes * np.exp(exponent))
    return multiplier


def by_draws(design: Design, pi: Node) -> Design:
    """The draws with replacement whose limiting inclusion probability is `pi`."""
    draws = -call("log1p", -pi)
    return replace(design, pi=pi, measure=draws, draw_rate=expect(draws))


def psu_units(design: Design, population: Population) -> Node:
    """The number of units in a unit's PSU; for random PSUs, in the largest."""
    if design.psu_size:
        if design.psu_pi is None and "psu_pi" in design.written and len(set(design.psu_size)) > 1:
            raise InputError("[design] take: with psu_pi it needs one psu_size. Else give unit_pi.")
        return Number.of(design.psu_size[1])
    assert design.psu and population.frame
    nodes = [*design.strata, design.psu]
    if not all(variable.is_frame for node in nodes for variable in node.variables):
        raise InputError("[design] strata: PSUs from the frame need strata from the frame.")
    psus = enumerate_strata(nodes, population)
    return psus.by_stratum(np.rint(psus.weights * population.frame.size))
