"""The cube method of Deville and Tillé (2004): a sample whose weighted totals match the frame's.

The vector of inclusion probabilities takes a random walk until every entry is 0 or 1. Each step
has mean zero, so the probabilities are kept exactly. Each step also keeps Σ pᵢ xᵢ/πᵢ, which ends as
the Horvitz–Thompson total of x. A step needs only a few undecided units, so disjoint blocks of
units step together, and time and memory are linear in the population.
"""

import numpy as np

from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.selection.probabilities import is_undecided

# An entry of a unit vector below this is rounding error, and must not limit the step.
_NEGLIGIBLE = 1e-13
# A singular value below this, of columns whose largest entry is 1, is rounding error.
_COLLINEAR = 1e-13
# Numbers in one batch of blocks: few enough to stay in the processor's cache.
_BATCH = 200_000


def cube_sample(pi: Floats, balance: Floats, strata: Groups, rng: np.random.Generator) -> Indices:
    """The units of a sample balanced in each stratum on π and the columns of `balance`.

    `pi` must sum to a whole number in each stratum. When too few units are left to keep every
    total (the landing phase), the last column is given up first, and the sample size never.
    """
    p = pi.copy()
    expanded = np.column_stack([np.ones(len(pi)), balance / np.where(pi > 0, pi, 1)[:, None]])
    undecided = strata.shuffled(rng)
    for totals in range(expanded.shape[1], 0, -1):
        # One factorisation of a block twice as wide as the totals pays for half of its units.
        for width in (2 * totals, totals + 1):
            while True:
                undecided = undecided[is_undecided(p[undecided])]
                blocks = _blocks(undecided, strata.among(undecided), width)
                if not len(blocks):
                    break
                for batch in np.array_split(blocks, blocks.size * width // _BATCH + 1):
                    p[batch] = _flight(p[batch], expanded[batch, :totals], rng)
        # Fewer units can still move where their variables are collinear, as indicators often are.
        for width in range(totals, 1, -1):
            undecided = undecided[is_undecided(p[undecided])]
            within = strata.among(undecided)
            if len(blocks := undecided[within.sizes[within.codes] == width].reshape(-1, width)):
                p[blocks] = _collinear_step(p[blocks], expanded[blocks, :totals], rng)
    return np.flatnonzero(p > 0.5)


def _blocks(units: Indices, strata: Groups, width: int) -> Indices:
    """Rows of `width` units of one stratum each, from units that are sorted by stratum."""
    rank = np.arange(len(units)) - strata.starts[strata.codes]
    return units[rank < (strata.sizes // width * width)[strata.codes]].reshape(-1, width)


def _flight(p: Floats, expanded: Floats, rng: np.random.Generator) -> Floats:
    """New probabilities, by block and unit, with at most one undecided unit for each total."""
    # The last columns of Q are orthogonal to the balancing variables, even to collinear ones.
    q = np.linalg.qr(expanded, mode="complete")[0]
    # By direction, unit and block: NumPy is fastest along a long last axis.
    directions, p = np.ascontiguousarray(q[:, :, expanded.shape[2] :].T), p.T.copy()
    blocks = np.arange(p.shape[1])
    while len(directions):
        p, decided = _step(p, directions[0], rng)
        directions = _leaving_alone(directions, directions[:, decided, blocks])
    return p.T


def _collinear_step(p: Floats, expanded: Floats, rng: np.random.Generator) -> Floats:
    """As `_flight`, for blocks no wider than the totals: one step, in those that allow one."""
    scales = np.maximum(abs(expanded).max(axis=1, keepdims=True), 1e-300)
    vectors, singular, _ = np.linalg.svd(expanded / scales, full_matrices=False)
    movable = singular[:, -1] < _COLLINEAR
    p[movable] = _step(p[movable].T, vectors[movable, :, -1].T, rng)[0].T
    return p


def _step(p: Floats, u: Floats, rng: np.random.Generator) -> tuple[Floats, Indices]:
    """Each column of p moved along ±u, with mean zero, until a unit is at 0 or 1; and that unit."""
    moves, speed = abs(u) > _NEGLIGIBLE, np.maximum(abs(u), _NEGLIGIBLE)
    room_ahead = np.where(moves, np.where(u > 0, 1 - p, p) / speed, np.inf)
    room_behind = np.where(moves, np.where(u > 0, p, 1 - p) / speed, np.inf)
    ahead, behind = room_ahead.min(axis=0), room_behind.min(axis=0)
    forwards = rng.random(len(ahead)) * (ahead + behind) < behind
    decided = np.where(forwards, room_ahead, room_behind).argmin(axis=0)
    return np.clip(p + np.where(forwards, ahead, -behind) * u, 0, 1), decided


def _leaving_alone(directions: Floats, entries: Floats) -> Floats:
    """An orthonormal basis, one shorter, of the directions that do not move a decided unit.

    `entries` are that unit's. A Householder reflection gathers them in the first direction.
    """
    mirror = entries / np.sqrt((entries**2).sum(axis=0))
    mirror[0] += np.where(mirror[0] < 0, -1, 1)
    reflected = np.einsum("db,dub->ub", mirror, directions) / abs(mirror[0])
    return directions[1:] - mirror[1:, None] * reflected
