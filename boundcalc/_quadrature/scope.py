"""Arrays of values for the leaves of the graph.

Each variable that is being integrated lies along an axis of its own, counted from the right, so
NumPy's broadcasting builds a tensor grid only where an expression needs one.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from math import prod
from typing import Any

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import Node
from boundcalc._types import Array

_MAX_AXES = 24
_AT_REST = 1 << 23
_passing = count(-1, -1)
_broadcast = lru_cache(4096)(np.broadcast_shapes)


class TooCostlyError(NoAnswerError):
    """The grid would pass the limit on work or memory. `cause` says why, and what would help."""

    def __init__(self, cause: str = "") -> None:
        super().__init__(
            "the integrals need more grid points than the limit allows, so no accuracy can be"
            f" stated. {cause or 'Use fewer dependent continuous variables.'}"
        )
        self.cause = cause

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cause,)


@dataclass(frozen=True, slots=True)
class Binding:
    """The values of one leaf; for a frame's row, a dictionary of columns.

    Bindings with equal `key` hold equal values. A negative key marks values that will not return.
    """

    key: int
    values: Any
    shape: tuple[int, ...]

    @classmethod
    def passing(cls, values: Array | float) -> Binding:
        return cls(next(_passing), np.asarray(values, dtype=float), np.shape(values))

    @classmethod
    def passing_rows(cls, columns: Mapping[str, Array], *shape: int) -> Binding:
        return cls(next(_passing), columns, shape)


class Scope:
    __slots__ = ("_keys", "bindings")

    def __init__(self, bindings: Mapping[Any, Binding]) -> None:
        self.bindings = bindings
        self._keys: dict[frozenset[Node], tuple[int, ...]] = {}

    def key(self, leaves: frozenset[Node]) -> tuple[int, ...]:
        key = self._keys.get(leaves)
        if key is None:
            ordered = sorted(leaves, key=lambda leaf: leaf.order)
            key = self._keys[leaves] = tuple([self.bindings[leaf].key for leaf in ordered])
        return key

    def only(self, leaves: frozenset[Node]) -> Scope:
        return Scope({leaf: self.bindings[leaf] for leaf in leaves})

    def plus(self, bindings: Mapping[Any, Binding]) -> Scope:
        return Scope({**self.bindings, **bindings})

    def trying(self, leaf: Node, values: Array | float) -> Scope:
        return self.plus({leaf: Binding.passing(values)})

    @property
    def shape(self) -> tuple[int, ...]:
        return _broadcast(*[binding.shape for binding in self.bindings.values()])

    @property
    def size(self) -> int:
        return prod(self.shape)

    def free_axis(self, preferred: int | None = None, reserved: int = 0) -> int:
        """An unused axis, as a negative index: `preferred`, or the first after the `reserved`."""
        shape = self.shape
        choices = (*filter(None, [preferred]), *range(-1 - reserved, -2 - _MAX_AXES, -1))
        axis = next((k for k in choices if len(shape) < -k or shape[k] == 1), -1 - _MAX_AXES)
        if -axis > _MAX_AXES:
            raise TooCostlyError
        return axis


Shelf = dict[Hashable, Any]


class _Queue:
    """Large entries of shelves. When room is short the oldest go first, unless `reread` since."""

    def __init__(self, room: int, reread: set[Hashable]) -> None:
        self._entries: deque[tuple[Shelf, Hashable, int]] = deque()
        self._room, self._reread = room, reread

    def add(self, shelf: Shelf, key: Hashable, size: int) -> None:
        self._entries.append((shelf, key, size))
        self._room -= size
        self.trim(0)

    def trim(self, room: int) -> None:
        while self._room < room and len(self._entries) > 1:
            shelf, key, size = entry = self._entries.popleft()
            if key in self._reread:
                self._reread.remove(key)
                self._entries.append(entry)
            else:
                shelf.pop(key, None)
                self._room += size

    def release(self, shelf: Shelf) -> None:
        while self._entries and self._entries[-1][0] is shelf:
            self._room += self._entries.pop()[2]


class Store:
    """Computed arrays. Small ones are always worth keeping.

    Integrals queue apart. Were arithmetic to push them out, each step of an iterative solver
    would repeat all the earlier ones.
    """

    def __init__(self, capacity: int) -> None:
        self.lasting: Shelf = {}
        self.passing: Shelf = {}
        self._capacity = capacity
        self.reread: set[Hashable] = set()
        self._queues = _Queue(capacity, self.reread), _Queue(capacity // 2, self.reread)
        self._keys: dict[Hashable, int] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty: the arrays can be computed again, and may take many megabytes."""
        return type(self), (self._capacity,)

    def shelf(self, key: tuple[int, ...]) -> Shelf:
        return self.passing if key and min(key) < 0 else self.lasting

    def keep(self, shelf: Shelf, key: Hashable, value: Any, size: int, dear: bool = False) -> None:
        shelf[key] = value
        if size > 256:
            self._queues[dear].add(shelf, key, size)

    def rest(self, kept: int = _AT_REST) -> None:
        """Give back most of a large store's memory."""
        self._queues[0].trim(self._capacity - kept)
        self._queues[1].trim(self._capacity // 2 - kept)

    def forget_passing(self) -> None:
        if self.passing:
            self.passing.clear()
            for queue in self._queues:
                queue.release(self.passing)

    def forget(self, bindings: Iterable[Binding]) -> None:
        """Drop what was computed from these passing values, and keep the other passing results."""
        keys = {binding.key for binding in bindings if binding.key < 0}
        entries: list[Any] = list(self.passing)
        for entry in entries:
            if not keys.isdisjoint(entry[-1]):
                del self.passing[entry]

    def binding(self, origin: Hashable, parents: tuple[int, ...], values: Any) -> Binding:
        """A binding that gets the same key whenever it is made the same way."""
        shape = next(iter(values.values())).shape if isinstance(values, dict) else values.shape
        if self.shelf(parents) is self.passing:
            return Binding(next(_passing), values, shape)
        return Binding(self._keys.setdefault((origin, parents), len(self._keys)), values, shape)

    def blocks(self, scope: Scope, size: int) -> tuple[int, Iterator[Scope]]:
        """`scope` cut along its longest axis into parts of about `size` points."""
        shape = scope.shape
        axis = int(np.argmax(shape)) - len(shape)
        step = max(1, size * shape[axis] // prod(shape))

        def part(binding: Binding, start: int) -> Binding:
            if len(binding.shape) < -axis or binding.shape[axis] == 1:
                return binding
            index = (..., slice(start, start + step), *[slice(None)] * (-1 - axis))
            values = binding.values
            if isinstance(values, dict):
                values = {name: column[index] for name, column in values.items()}
            else:
                values = values[index]
            return self.binding((axis, start, step), (binding.key,), values)

        return axis, (
            Scope({leaf: part(binding, start) for leaf, binding in scope.bindings.items()})
            for start in range(0, shape[axis], step)
        )


def along(values: Array, axis: int) -> Array:
    """A vector laid along `axis`."""
    return values.reshape((-1,) + (1,) * (-1 - axis))


def reaching(values: Array, axis: int) -> Array:
    """`values` with enough dimensions to have `axis`."""
    values = np.asarray(values)
    return values.reshape((1,) * (-axis - values.ndim) + values.shape)


def stacked(arrays: list[Array], axis: int) -> Array:
    """Arrays joined along `axis` and broadcast along every other."""
    if not any(map(np.ndim, arrays)):
        return along(np.array(arrays), axis)
    arrays = [reaching(array, axis) for array in arrays]
    others = [(*a.shape[:axis], 1, *a.shape[a.ndim + axis + 1 :]) for a in arrays]
    if len(set(others)) == 1:
        return np.concatenate(arrays, axis)
    shape = np.broadcast_shapes(*others)
    return np.concatenate(
        [np.broadcast_to(a, np.broadcast_shapes(a.shape, shape)) for a in arrays], axis
    )


def span(values: Array, axis: int, start: int | None, stop: int | None, step: int = 1) -> Array:
    index: Any = (..., slice(start, stop, step), *[slice(None)] * (-1 - axis))
    return values[index]


def trimmed(values: Array) -> Array:
    """Without leading axes of length 1."""
    shape = values.shape
    while shape and shape[0] == 1:
        shape = shape[1:]
    return values.reshape(shape)
