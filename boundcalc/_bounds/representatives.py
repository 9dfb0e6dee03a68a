"""The few targets whose graphs stand for all of a study's, and the matrices that they give."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from boundcalc._language.graph import Call, Node, Product, Sum, walk
from boundcalc._output.diagonal import MOST_COVARYING, Diagonal
from boundcalc._population.integrals import ByLevel, Integral, Root
from boundcalc._quadrature.grid import Fixed, Grid
from boundcalc._quadrature.members import MemberIndex, member_indices
from boundcalc._specification.families import Family, Member
from boundcalc._specification.specification import Specification
from boundcalc._specification.targets import Target
from boundcalc._types import Array

Entry = Callable[[int, int], Node]  # entry (j, k) of a symmetric matrix over the representatives
_FEWEST_DECLARED = 8  # under a declared law, fewer members than this are as quick one by one
_FOR_ALL_MEMBERS = (MemberIndex, Sum, Product, Call, Integral, ByLevel, Root)


@dataclass(frozen=True)
class _Block:
    """The targets at `places`, for which representative number `first` stands.

    For a family, that is member m, and number `second` is another member m′. `indices` holds m
    and m′; it is empty for a single target.
    """

    places: list[int]
    first: int
    second: int
    indices: tuple[MemberIndex, ...] = ()


class Representatives:
    """The targets for which formulas are built, one for each family of domains.

    `spec` is the study with each family replaced by its template, unless `grouped` is false.

    Formulas are built for the targets of `spec`. `vector` and `entries` evaluate them for all the
    targets of the whole study. Past `MOST_COVARYING` targets, only variances are computed.
    """

    def __init__(self, study: Specification, grouped: bool = True) -> None:
        self.size = len(study.targets)
        self.has_covariances = self.size <= MOST_COVARYING
        self._blocks: list[_Block] = []
        targets: list[Target] = []
        for family in study.families:
            member, first = study.targets[family.members[0]], len(targets)
            if grouped and family.domains and isinstance(member, Member) and _is_groupable(family):
                templates = [family.template, *([member.source.twin] * self.has_covariances)]
                targets += [replace(template, checks=()) for template in templates]
                indices = tuple(member_indices(t.functional)[0] for t in templates)
                self._blocks.append(_Block([*family.members], first, len(targets) - 1, indices))
            else:
                targets += [study.targets[place] for place in family.members]
                places = enumerate(family.members, first)
                self._blocks += [_Block([place], k, k) for k, place in places]
        self.is_grouped = any(block.indices for block in self._blocks)
        if not self.is_grouped:
            self._blocks = [_Block([k], k, k) for k in range(self.size)]
        self.spec = replace(study, targets=tuple(targets)) if self.is_grouped else study

    def vector(self, grid: Grid, nodes: Sequence[Node], fixed: Fixed | None = None) -> Array:
        """One number for each target of the study, from one node for each representative."""
        return self._diagonal(grid, lambda j, _: nodes[j], fixed)

    def _diagonal(self, grid: Grid, entry: Entry, fixed: Fixed | None) -> Array:
        values = np.empty(self.size)
        for block in self._blocks:
            node = entry(block.first, block.first)
            values[block.places] = grid.member_values(node, block.indices[:1], fixed)
        return values

    def entries(self, grid: Grid, entry: Entry, fixed: Fixed | None = None) -> Array:
        """The matrix over the study's targets; or, without covariances, its diagonal."""
        if not self.has_covariances:
            return self._diagonal(grid, entry, fixed)
        if not self.is_grouped:
            return grid.matrix(entry, self.size, fixed)
        matrix = np.empty((self.size, self.size))
        for a, b in itertools.combinations_with_replacement(self._blocks, 2):
            if len(a.places) > 1 or a is not b:
                k, other = (b.second, b.indices[1:]) if a is b else (b.first, b.indices[:1])
                part = grid.member_values(entry(k, a.first), [*a.indices[:1], *other], fixed)
                part = part.reshape(len(a.places), len(b.places))
                part = (part + part.T) / 2 if a is b else part
                matrix[np.ix_(a.places, b.places)] = part
                matrix[np.ix_(b.places, a.places)] = part.T
        # The formula for one member keeps more digits than that for two which happen to be one.
        np.fill_diagonal(matrix, self._diagonal(grid, entry, fixed))
        return matrix

    def scales(self, spread: Array) -> Array:
        """What an error in `entries` is relative to, given the standard deviations."""
        return np.outer(spread, spread) if self.has_covariances else spread**2

    def matrix(self, entries: Array) -> Array:
        """The result of `entries`, even flattened, as a matrix or as its stand-in `Diagonal`."""
        if self.has_covariances:
            return entries.reshape(self.size, self.size)
        return cast(Array, Diagonal(entries))


def _is_groupable(family: Family) -> bool:
    """Whether the template can be evaluated for all members at once, and is worth it."""
    template, on_frame = family.template, all(v.is_frame for v in family.position.variables)
    if not on_frame and len(family.members) < _FEWEST_DECLARED:
        return False
    roots = [template.value, template.influence, *template.slopes.values()]
    parts = [part for root in roots for part in walk(root, lambda node: True)]
    return all(isinstance(part, _FOR_ALL_MEMBERS) for part in parts if member_indices(part))
