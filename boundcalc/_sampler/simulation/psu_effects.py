"""Outcomes that are correlated within PSUs, and still follow their declared laws.

A normal outcome gets a normal PSU effect. For any other, each PSU draws a distribution of its own
from a Dirichlet process, and its units draw from that: for a Bernoulli outcome, this is the usual
beta-distributed chance for each PSU. Nothing here uses the formulas that it is there to test.
"""

from __future__ import annotations

import numpy as np

from boundcalc._population.continuous import Normal
from boundcalc._population.law import TwoMoments
from boundcalc._population.variables import Variable
from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.populations import draw_variables, set_quantiles
from boundcalc._sampler.units import Units, is_tabulated
from boundcalc._types import Array


def has_normal_effect(variable: Variable) -> bool:
    return isinstance(variable.law, Normal | TwoMoments)


def draw_correlated(
    units: Units, variable: Variable, psus: Groups, dependence: Array, rng: np.random.Generator
) -> None:
    """Give every unit a value of `variable`, whose parents have theirs.

    `dependence` is the correlation of two units of one PSU that have the same law.
    """
    law = variable.law
    if has_normal_effect(variable):
        effects = rng.standard_normal(psus.count)[psus.codes]
        errors = np.sqrt(1 - dependence) * rng.standard_normal(units.size)
        errors += np.sqrt(dependence) * effects
        units.values[variable] = units[law.mean] + np.sqrt(units[law.variance]) * errors
        return
    sources = polya_urn(psus, dependence, rng)
    parameters = [units[arg] for arg in law.args]
    if any(values.ndim and (values[sources] != values).any() for values in parameters):
        set_quantiles(units, variable, rng.random(units.size)[sources])
        return
    # Under one law, one quantile is one value, and drawing is faster than inverting.
    draw_variables(units, [variable], rng)
    if is_tabulated(variable):
        units.set_codes(variable, units.codes(variable)[sources])
    else:
        units.values[variable] = units.values[variable][sources]


def polya_urn(psus: Groups, dependence: Array, rng: np.random.Generator) -> Indices:
    """For each unit, the unit of its PSU whose random number it takes; maybe itself.

    After k units, the next copies one of them with probability kρ/(kρ + 1 − ρ). This is Blackwell
    and MacQueen's urn (1973), in which any two units share a number with probability ρ.
    """
    order = psus.order
    rho = dependence[order] if dependence.ndim else dependence
    places = np.arange(len(order))
    starts = np.repeat(psus.starts, psus.sizes)
    earlier = places - starts
    ball = rng.random(len(order)) * (earlier + (1 - rho) / np.maximum(rho, 1e-300))
    copied = starts + np.minimum(ball, earlier).astype(np.intp)
    while not np.array_equal(further := copied[copied], copied):
        copied = further
    sources = np.empty(len(order), np.intp)
    sources[order] = order[copied]
    return sources


def pair_sums(residuals: Floats, deviations: Floats, psus: Groups) -> Floats:
    """Three sums over pairs of units in one PSU: of σᵢσⱼ, and two estimates of their covariances.

    The first estimate, Σ eᵢeⱼ, is the more accurate for a weak correlation. The second, which is
    Σ σᵢσⱼ(1 − (eᵢ/σᵢ − eⱼ/σⱼ)²/2), has no error at all for a perfect one.
    """

    def over_pairs(a: Floats, b: Floats) -> float:
        return float(psus.totals(a) @ psus.totals(b) - a @ b)

    scale, products = over_pairs(deviations, deviations), over_pairs(residuals, residuals)
    squares = residuals**2 / np.where(deviations > 0, deviations, 1)
    return np.array([scale, products, scale + products - over_pairs(squares, deviations)])
