"""Partitions of a population: strata, primary sampling units (PSUs) and folds."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from boundcalc._errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
# Sampling group by group pays for few groups, or to spare a long sort of large ones.
_FEW_GROUPS, _LONG_SORT = 16, 2_000_000
_CALL_COST = 100  # items that can be sorted in the time of one call to the generator


class Groups:
    """Items split into groups 0, 1, …; a group may be empty."""

    def __init__(self, codes: Indices, count: int) -> None:
        self.codes = codes
        self.count = count

    @classmethod
    def single(cls, size: int) -> "Groups":
        return cls(np.zeros(size, np.intp), 1)

    @classmethod
    def by(cls, *labels: np.ndarray) -> "Groups":
        """One group for each combination of labels that occurs, in sorted order."""
        groups = cls(*_encode(labels[0]))
        for label in labels[1:]:
            codes, count = _encode(label)
            groups = cls(*_encode(groups.codes * count + codes))
        return groups

    @cached_property
    def sizes(self) -> Indices:
        return np.bincount(self.codes, minlength=self.count)

    @cached_property
    def starts(self) -> Indices:
        """Where each group begins in `order`."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def order(self) -> Indices:
        """The items, group after group."""
        return _stable_order(self.codes, self.count)

    @cached_property
    def first(self) -> Indices:
        """One item of each group. Only for partitions without an empty group."""
        return self.order[self.starts]

    def totals(self, values: np.ndarray) -> Floats:
        """The sum of `values` in each group."""
        return np.asarray(np.bincount(self.codes, values, self.count), float)

    def minima(self, values: np.ndarray) -> Floats:
        """The least of `values` in each group."""
        least = np.full(self.count, np.inf)
        np.minimum.at(least, self.codes, np.asarray(values, float))
        return least

    def among(self, items: Indices) -> "Groups":
        """The same groups, of these items only."""
        return Groups(self.codes[items], self.count)

    def shuffled(self, rng: np.random.Generator) -> Indices:
        """The items, group after group, in random order within each."""
        items = rng.permutation(len(self.codes))
        return items if self.count == 1 else items[_stable_order(self.codes[items], self.count)]

    def choose(self, takes: Indices, rng: np.random.Generator) -> Indices:
        """A simple random sample of `takes[g]` items from each group g."""
        return self.order[random_positions(self.sizes, takes, rng)]


def random_positions(sizes: Indices, takes: Indices, rng: np.random.Generator) -> Indices:
    """A simple random sample of `takes[g]` of the `sizes[g]` items of each group g.

    An item is given by its position in a list of them all, group after group.
    """
    active = np.flatnonzero(takes)
    starts, sizes, takes = (np.cumsum(sizes) - sizes)[active], sizes[active], takes[active]
    if 0 < len(active) <= _FEW_GROUPS or sizes.sum() > max(_LONG_SORT, _CALL_COST * len(active)):
        return np.concatenate(
            [
                start + rng.choice(size, take, replace=False, shuffle=False)
                for start, size, take in zip(starts, sizes, takes, strict=True)
            ]
        )
    # Many small groups: one sort of random keys, whose high bits keep the groups apart.
    shift = 62 - len(active).bit_length()
    group = np.repeat(np.arange(len(active)), sizes)
    rank = np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
    keys = (group << shift) | rng.integers(1 << shift, size=len(group))
    kept = np.argsort(keys)[rank < takes[group]]
    return starts[group[kept]] + rank[kept]


def _encode(labels: np.ndarray) -> tuple[Indices, int]:
    """Each label's rank among the distinct labels, and their number."""
    if labels.dtype.kind in "biuf" and len(labels):
        low, high = float(labels.min()), float(labels.max())
        if high - low <= len(labels) and max(-low, high) < 2**52:
            # Small whole numbers, the usual labels, need no sort.
            shifted = labels - low
            codes = shifted.astype(np.intp)
            if (codes == shifted).all():
                present = np.bincount(codes) > 0
                count = int(present.sum())
                return codes if count == len(present) else (np.cumsum(present) - 1)[codes], count
    levels, codes = np.unique(labels, return_inverse=True)
    return codes, len(levels)


def _stable_order(codes: Indices, count: int) -> Indices:
    # NumPy sorts narrow integers by radix, in linear time.
    return np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")


def random_psus(strata: Groups, low: int, high: int, rng: np.random.Generator) -> Groups:
    """Random PSUs within strata: near-equal ones if `low == high`, else spread over the range."""
    sizes = np.concatenate([_psu_sizes(int(n), low, high, rng) for n in strata.sizes if n])
    order = strata.shuffled(rng)
    codes = np.empty(len(order), np.intp)
    codes[order] = np.repeat(np.arange(len(sizes)), sizes)
    psus = Groups(codes, len(sizes))
    psus.order, psus.sizes = order, sizes
    return psus


def _psu_sizes(units: int, low: int, high: int, rng: np.random.Generator) -> Indices:
    count = max(1, round(2 * units / (low + high)))
    if low == high:
        return units // count + (np.arange(count) < units % count)
    fewest, most = -(-units // high), units // low
    if fewest > most:
        raise InputError(
            f"[design] psu_size: a stratum of {units} units cannot be cut into PSUs of {low} to "
            f"{high}. Widen the range, merge strata, or take a larger population."
        )
    sizes = rng.integers(low, high + 1, size=min(max(count, fewest), most))
    while excess := int(sizes.sum()) - units:
        adjustable = np.flatnonzero(sizes > low if excess > 0 else sizes < high)
        sizes[adjustable[: abs(excess)]] -= 1 if excess > 0 else -1
    return sizes


def assign_folds(
    strata: Groups, psus: Groups | None, count: int, rng: np.random.Generator
) -> Indices:
    """A fold for each unit: PSUs stay whole, and each stratum is dealt evenly over the folds."""
    blocks = strata if psus is None else Groups(strata.codes[psus.first], strata.count)
    folds = np.empty(len(blocks.codes), np.intp)
    deal = np.tile(rng.permutation(count), len(folds) // count + 1)
    folds[blocks.shuffled(rng)] = deal[: len(folds)]
    return folds if psus is None else folds[psus.codes]
