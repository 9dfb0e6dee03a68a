"""Systematic sampling with unequal probabilities (Madow, 1949), within strata."""

import numpy as np

from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.selection.probabilities import is_undecided


def systematic_sample(
    pi: Floats, order: Indices, strata: Groups, rng: np.random.Generator
) -> Indices:
    """The units hit by u, u + 1, u + 2, … when their probabilities are laid end to end.

    `order` lists the units stratum after stratum. Each stratum has its own uniform start u, and
    `pi` must sum to a whole number in it. Certainty units are taken first.
    """
    undecided = is_undecided(pi)
    listed = order[undecided[order]]
    within = strata.among(listed)
    sample_sizes = np.rint(within.totals(pi[listed])).astype(np.intp)
    stratum = np.repeat(np.arange(strata.count), sample_sizes)
    points = np.arange(len(stratum)) + rng.random(strata.count)[stratum]
    hits = np.searchsorted(np.cumsum(pi[listed]), points, side="right")
    # Rounding in the long sum must not carry a point into the next stratum.
    hits = np.clip(hits, within.starts[stratum], (within.starts + within.sizes - 1)[stratum])
    return np.concatenate([np.flatnonzero(~undecided & (pi > 0.5)), listed[hits]])
