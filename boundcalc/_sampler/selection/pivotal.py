"""The local pivotal method of Grafström, Lundström and Schelin (2012): a well-spread sample.

Two neighbours compete for their joint inclusion probability, until one of them is at 0 or 1. Each
contest has mean zero, so the probabilities are kept exactly, and neighbours are seldom selected
together. Disjoint pairs compete at once, so each search of a k-d tree decides a fixed share of the
units.
"""

import numpy as np

from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.selection.probabilities import is_undecided

# In standard deviations: enough to break ties at random, and too little to reorder anything else.
_JITTER = 1e-7
# Past this many variables an exact search visits most of the tree, so a near neighbour will do.
_EXACT_DIMENSIONS = 3


def standardised(spread: Floats) -> Floats:
    """Each column over its standard deviation, so that distances do not depend on units."""
    deviations = spread.std(axis=0)
    return (spread - spread.mean(axis=0)) / np.where(deviations > 0, deviations, 1)


def pivotal_sample(pi: Floats, points: Floats, strata: Groups, rng: np.random.Generator) -> Indices:
    """The units of a sample spread over the rows of `points`, which are `standardised`.

    `pi` must sum to a whole number in each stratum.
    """
    p, dimensions = pi.copy(), points.shape[1]
    slack = max(0, dimensions - _EXACT_DIMENSIONS) / 2
    points = points + _JITTER * rng.random(points.shape)
    if strata.count > 1:
        # One tree serves all strata if they lie further apart than any search reaches.
        apart = 2 * (1 + slack) * float(np.ptp(points, axis=0).sum())
        points = np.column_stack([points, apart * strata.codes])
    undecided = np.arange(len(p))
    while True:
        undecided = undecided[is_undecided(p[undecided])]
        # The last unit of a stratum is off 0 or 1 by rounding error alone.
        codes = strata.codes[undecided]
        undecided = undecided[np.bincount(codes, minlength=strata.count)[codes] > 1]
        if not len(undecided):
            return np.flatnonzero(p > 0.5)
        first, second = undecided[_pairs(_nearest(points[undecided], slack), rng)]
        p[first], p[second] = _contest(p[first], p[second], rng)


def _nearest(points: Floats, slack: float) -> Indices:
    """Each point's nearest neighbour, or one that is at most 1 + `slack` times as far."""
    from scipy.spatial import KDTree

    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    order, nearest = tree.indices, np.empty(len(points), np.intp)
    # In the tree's order, one search finds in the cache what the last one read.
    closest, next_closest = tree.query(points[order], k=2, eps=slack)[1].T
    nearest[order] = np.where(closest == order, next_closest, closest)
    return nearest


def _pairs(nearest: Indices, rng: np.random.Generator) -> Indices:
    """Two rows of disjoint pairs (point, its neighbour): mutual neighbours, then others at random.

    Mutual neighbours alone would be one pair a pass where the gaps between points keep growing.
    """
    points = np.arange(len(nearest))
    priority = rng.permutation(len(points)) + len(points) * (nearest[nearest] != points)
    best = priority.copy()
    np.minimum.at(best, nearest, priority)
    chosen = np.flatnonzero((best == priority) & (best[nearest] == priority))
    return np.array([chosen, nearest[chosen]])


def _contest(a: Floats, b: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The winner gets min(a + b, 1) and the loser the rest, with chances that keep both means."""
    high = np.minimum(a + b, 1)
    low = a + b - high
    wins = rng.random(len(a)) * (high - low) < a - low
    return np.where(wins, high, low), np.where(wins, low, high)
