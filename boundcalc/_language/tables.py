"""Numbers looked up by level."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from boundcalc._language.graph import Node, Number, call
from boundcalc._types import Array

_DIGITS_KEPT = np.int64(-256)
_LONG = 1024  # from this many values on, indexing a table beats sorting or searching
_SLOTS_PER_VALUE = 8  # a table that is sparser than this costs more to fill than it saves


def _rounded(values: Array) -> Array:
    """Levels that differ only by rounding are one level."""
    bits = (np.asarray(values, dtype=float) + 0.0).view(np.int64)
    whole = values == np.rint(values)
    return np.where(whole, values + 0.0, ((bits + 128) & _DIGITS_KEPT).view(float))


def distinct(columns: Sequence[Array]) -> tuple[Array, Array]:
    """The distinct rows of equally long columns, in order, and the position of each row."""
    position = np.zeros(len(columns[0]), dtype=np.intp)
    first = position[:1]
    for count, column in enumerate(columns):
        first, codes = _ranks(column)
        if count:
            first, codes = _ranks(position * len(first) + codes)
        position = codes
    return np.column_stack([column[first] for column in columns]), position


def _ranks(values: Array) -> tuple[Array, Array]:
    """Where each distinct value first stands, and the rank of every value among those."""
    size = len(values)
    if size >= _LONG and (span := values.max() - (low := values.min())) < _SLOTS_PER_VALUE * size:
        slots = (values - low).astype(np.intp)
        if low % 1 == 0 and np.array_equal(slots + low, values):
            first = np.full(int(span) + 1, size)
            np.minimum.at(first, slots, np.arange(size))
            occurs = first < size
            return first[occurs], slots if occurs.all() else (np.cumsum(occurs) - 1)[slots]
    levels = values if values.dtype.kind == "i" else _rounded(values)
    return np.unique(levels, return_index=True, return_inverse=True)[1:]


class LevelTable:
    """One number for each row of `keys`. If it is `open_ended`, the last serves any other row."""

    def __init__(self, keys: ArrayLike, values: ArrayLike, *, open_ended: bool = False) -> None:
        self.values = np.array(values, dtype=float)
        self.open_ended = open_ended
        self.keys = np.array(keys, dtype=float).reshape(len(self.values), -1)
        content = self.keys.tobytes() + self.values.tobytes() + b"open" * open_ended
        self.digest = int.from_bytes(hashlib.blake2b(content, digest_size=15).digest())

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LevelTable) and self.digest == other.digest

    @cached_property
    def _index(self) -> tuple[list[tuple[Array, Array]], Array]:
        """By column, its levels and the rows' distinct beginnings; then the values in order."""
        steps, prefix = [], np.zeros(len(self.keys), dtype=np.intp)
        for key in self.keys.T:
            levels, codes = np.unique(_rounded(key), return_inverse=True)
            joint, prefix = np.unique(prefix * len(levels) + codes, return_inverse=True)
            steps.append((levels, joint))
        ordered = np.empty(len(prefix))
        ordered[prefix] = self.values
        return steps, ordered

    @cached_property
    def _array(self) -> tuple[Array, Array] | None:
        """For keys that are whole numbers close together: the least, and the values from there."""
        low = self.keys.min(axis=0)
        shape = self.keys.max(axis=0) - low + 1
        compact = np.prod(shape) <= _SLOTS_PER_VALUE * (len(self.keys) + _LONG)
        if not compact or (self.keys % 1).any():
            return None
        array = np.full(shape.astype(np.intp), self.values[-1] if self.open_ended else np.nan)
        array[tuple((self.keys - low).astype(np.intp).T)] = self.values
        return low, array

    def at(self, indices: Sequence[Array]) -> Array:
        """The values at these levels; NaN where no row serves."""
        if max(map(np.size, indices)) < _LONG or self._array is None:
            return self._searched(indices)
        lows, array = self._array
        slots, missed = [], np.zeros((), dtype=bool)
        for index, low, size in zip(indices, lows, array.shape, strict=True):
            with np.errstate(invalid="ignore"):
                slots.append(np.clip(np.asarray(index - low).astype(np.intp), 0, size - 1))
            missed = missed | (slots[-1] + low != index)
        values = array[tuple(slots)]
        if missed.any():
            values[missed] = self._searched([i[missed] for i in np.broadcast_arrays(*indices)])
        return values

    def _searched(self, indices: Sequence[Array]) -> Array:
        steps, ordered = self._index
        wanted, present = np.zeros((), dtype=np.intp), np.ones((), dtype=bool)
        for column, ((levels, joint), index) in enumerate(zip(steps, indices, strict=True)):
            known, hit = _match(levels, _rounded(index))
            wanted, present = wanted * len(levels) + known, present & hit
            if column:
                wanted, hit = _match(joint, wanted)
                present = present & hit
        return np.where(present, ordered[wanted], self.values[-1] if self.open_ended else np.nan)


def _match(levels: Array, wanted: Array) -> tuple[Array, Array]:
    known = np.minimum(np.searchsorted(levels, wanted), len(levels) - 1)
    return known, levels[known] == wanted


class Lookup(Node):
    """The entry of a table at the levels that its arguments take."""

    __slots__ = ()

    @classmethod
    def of(
        cls,
        indices: Sequence[Node],
        keys: ArrayLike,
        values: ArrayLike,
        *,
        open_ended: bool = False,
    ) -> Node:
        return cls._intern(tuple(indices), LevelTable(keys, values, open_ended=open_ended))

    @property
    def table(self) -> LevelTable:
        return self.data


def pick(indices: Sequence[Node], keys: ArrayLike, choices: Sequence[Node]) -> Node:
    """The choice whose key the indices equal."""
    position = Lookup.of(indices, keys, range(len(choices)))
    if all(isinstance(index, Number) for index in indices):
        at = position.data.at([np.array(float(index.data)) for index in indices])
        if not np.isnan(at):
            return choices[int(at)]
    return call("pick", position, *choices)
