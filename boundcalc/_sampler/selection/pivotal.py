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
# A search for this many neighbours costs little more than for one, and serves as many rounds.
_NEIGHBOURS = 3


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
        order, neighbours = _nearest(points[undecided], slack)
        undecided = undecided[order]
        p[undecided] = _pivotal_rounds(p[undecided], neighbours, strata.codes[undecided], rng)


def _nearest(points: Floats, slack: float) -> tuple[Indices, Indices]:
    """An order that keeps neighbours together, and in that order each point's few nearest.

    Row k of these has the k-th nearest, or one that is at most 1 + `slack` times as far.
    """
    from scipy.spatial import KDTree

    tree = KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)
    order, places = tree.indices, np.empty(len(points), np.intp)
    places[order] = np.arange(len(points))
    # In the tree's order, one search finds in the cache what the last one read.
    nearest = tree.query(points[order], k=min(_NEIGHBOURS + 1, len(points)), eps=slack)[1]
    return order, places[nearest.T]


def _pivotal_rounds(
    p: Floats, neighbours: Indices, strata: Indices, rng: np.random.Generator
) -> Floats:
    """`p` after rounds in which units meet the nearest of their `neighbours` that is undecided."""
    units = np.arange(len(p))
    eligible = (neighbours != units) & (strata[neighbours] == strata)
    for _ in range(_NEIGHBOURS):
        undecided = is_undecided(p)
        nearest = units.copy()
        for row, allowed in zip(neighbours[::-1], eligible[::-1], strict=True):
            np.copyto(nearest, row, where=allowed & undecided[row])
        first, second = _pairs(np.flatnonzero(undecided & (nearest != units)), nearest, rng)
        p[first], p[second] = _pivotal_step(p[first], p[second], rng)
    return p


def _pairs(units: Indices, nearest: Indices, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """Disjoint pairs of one of `units` and its nearest: mutual neighbours, then others at random.

    Mutual neighbours alone would be one pair a round where the gaps between points keep growing.
    """
    partners = nearest[units]
    priority = rng.permutation(len(units)) + len(units) * (nearest[partners] != units)
    best = np.full(len(nearest), 2 * len(units))
    best[units] = priority
    np.minimum.at(best, partners, priority)
    chosen = (best[units] == priority) & (best[partners] == priority)
    return units[chosen], partners[chosen]


def _pivotal_step(a: Floats, b: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The winner gets min(a + b, 1) and the loser the rest, with chances that keep both means."""
    high = np.minimum(a + b, 1)
    low = a + b - high
    wins = rng.random(len(a)) * (high - low) < a - low
    return np.where(wins, high, low), np.where(wins, low, high)
