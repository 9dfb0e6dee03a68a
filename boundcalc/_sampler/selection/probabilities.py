"""Inclusion probabilities that give whole sample sizes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from boundcalc._sampler.groups import Floats, Groups, Indices

# A probability this near 0 or 1 differs from it by rounding error alone.
TOLERANCE = 1e-12
# From each stratum's expected sample size and its units to a whole sample size.
Rounding = Callable[[Floats, Indices], Indices]


def is_undecided(pi: Floats) -> NDArray[np.bool_]:
    """Whether chance has still to decide each unit: 0 < π < 1."""
    return (pi > TOLERANCE) & (pi < 1 - TOLERANCE)


def whole_sizes(expected: Floats, available: Indices) -> Indices:
    """The nearest whole sample sizes, with at least one so that no probability is zero."""
    return np.minimum(np.maximum(np.rint(expected), 1), available).astype(np.intp)


def apportioned(expected: Floats, available: Indices) -> Indices:
    """As `whole_sizes`, but by largest remainders, so that they add up to the expected total."""
    sizes = whole_sizes(expected, available)
    while shortfall := round(float(expected.sum())) - int(sizes.sum()):
        sign = 1 if shortfall > 0 else -1
        movable = np.flatnonzero(sizes < available if shortfall > 0 else sizes > 1)
        if not len(movable):
            break
        remainders = sign * (expected - sizes)[movable]
        sizes[movable[np.argsort(-remainders, kind="stable")[: abs(shortfall)]]] += sign
    return sizes


def proportional(measure: Floats, sample_sizes: Indices, strata: Groups) -> Floats:
    """min(1, λₕ × measure), with each stratum's λₕ such that the sum there is its sample size."""
    certain = np.zeros(len(measure), bool)
    while True:
        remaining = strata.totals(np.where(certain, 0, measure))
        scale = (sample_sizes - strata.totals(certain)) / np.where(remaining > 0, remaining, 1)
        pi = np.where(certain, 1, measure * scale[strata.codes])
        if not (pi > 1).any():
            return pi
        certain = pi >= 1


def with_whole_totals(pi: Floats, strata: Groups, rounding: Rounding = apportioned) -> Floats:
    """`pi` rescaled in each stratum to a whole sample size. Certainties stay certain."""
    exact, uncertain = np.ones(len(pi)), np.flatnonzero(pi < 1 - TOLERANCE)
    within = strata.among(uncertain)
    sample_sizes = rounding(within.totals(pi[uncertain]), within.sizes)
    exact[uncertain] = proportional(pi[uncertain], sample_sizes, within)
    return np.where(exact < 1 - TOLERANCE, exact, 1.0)
