"""The saddle's coefficient functions in a sieve, which makes it a quadratic form.

A coefficient function may depend on phase 1 and on phase 2. Its phase-2 part is multiplied into the
family's function, and integrated out by quadrature. Its phase-1 part is a `SieveBasis`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import prod

import numpy as np

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._language.graph import ONE, ZERO, Node, Number, call, total
from boundcalc._language.tables import distinct
from boundcalc._planning.routes.sieve.basis import (
    Indicators,
    Margin,
    SieveBasis,
    Splines,
    terms_up_to,
)
from boundcalc._planning.routes.sieve.points import Points, PointSource
from boundcalc._planning.routes.sieve.saddle import Saddle, SaddleFamily
from boundcalc._population.expectation import expect
from boundcalc._population.variables import Variable
from boundcalc._quadrature.grid import Grid
from boundcalc._specification.levels import Levels
from boundcalc._types import Array

Entries = dict[tuple[int, int], Node]  # the upper triangle of a symmetric matrix, without zeros
_FEW_NUMBERS = 12  # a numeric variable with no more values than this is a category
_MOST_CATEGORIES = 200  # past this, even a text column is expanded like a number, in its codes
_FEW_GROUPS = 8
_TOP_DEGREE = 8  # in a phase-2 variable, where each term costs a row of integrals
_PILOT = 1024  # points that show a variable's categories and scale


@dataclass(frozen=True, eq=False)
class SieveBlock:
    """A family's function × `factor` × any function of the phase-1 `nodes`, up to `level`."""

    family: SaddleFamily
    factor: Node
    nodes: tuple[Node, ...]
    level: int

    @property
    def function(self) -> Node:
        return self.family.function * self.factor

    @property
    def is_score(self) -> bool:
        return self.family.unknown is not None


@dataclass(frozen=True, eq=False)
class Direction:
    """The saddle at some coefficients: each family's coefficient, and its part of u or s."""

    coefficients: dict[SaddleFamily, Node]
    parts: dict[SaddleFamily, Node]

    @property
    def w(self) -> Node:
        return total(c * f.function for f, c in self.coefficients.items() if not f.unknown)

    @property
    def u(self) -> Node:
        return total(part for family, part in self.parts.items() if not family.unknown)

    @property
    def s(self) -> Node:
        return total(part for family, part in self.parts.items() if family.unknown)

    def d(self, operator: DesignOperator) -> Node:
        return operator.m_inverse(self.u) + self.s

    def residual(self, family: SaddleFamily, operator: DesignOperator) -> Node:
        """Half the derivative of the saddle's integrand in the family's coefficient."""
        terms = self.coefficients.items()
        if family.unknown:
            rate = total(other.rates.get(family.unknown, ZERO) * c for other, c in terms)
            return family.function * (self.w - operator.m(self.s)) + rate
        rate = total(
            family.rates.get(other.unknown, ZERO) * c for other, c in terms if other.unknown
        )
        return family.function * self.d(operator) + rate


class Sieve:
    """The nested expansions of one saddle. `extra` holds further coefficients for a family."""

    def __init__(self, saddle: Saddle, grid: Grid, levels: Levels) -> None:
        self.saddle = saddle
        self.extra: dict[SaddleFamily, list[Node]] = {}
        nodes = dict.fromkeys(n for family in saddle.families for n in family.given.columns)
        self._margins = {node: _margin(node, grid, levels) for node in nodes}

    def margins(self, nodes: Sequence[Node]) -> list[Margin]:
        """With few groups, each gets the whole basis; otherwise their indicators cost a level."""
        margins = [self._margins[node] for node in nodes]
        groups = prod(m.categories.size for m in margins if isinstance(m, Indicators))
        level = int(groups > _FEW_GROUPS)
        return [replace(m, level=level) if isinstance(m, Indicators) else m for m in margins]

    def adapt(self, level: int, errors: dict[Node, tuple[Array, Array]]) -> None:
        """Place the knots beyond `level` by the errors at some values of each node."""
        for node, (x, error) in errors.items():
            if isinstance(margin := self._margins[node], Splines):
                self._margins[node] = margin.adapted(level, x, error)

    def blocks(self, level: int) -> list[SieveBlock]:
        """The targets first."""
        blocks = [SieveBlock(target, ONE, (), 0) for target in self.saddle.targets]
        for family in self.saddle.families:
            seen = tuple(filter(self.saddle.phase1.fixes, family.given.columns))
            factors: list[tuple[int, Node]] = [(0, ONE)]
            for node in family.given.columns:
                if node not in seen:
                    more = _phase2_factors(node, self._margins[node], family)
                    factors = [
                        (j + k, f * g) for j, f in factors for k, g in more if j + k <= level
                    ]
            blocks += [SieveBlock(family, factor, seen, level - used) for used, factor in factors]
            blocks += [SieveBlock(family, factor, (), 0) for factor in self.extra.get(family, [])]
        return blocks

    def size(self, level: int) -> int:
        """The number of coefficients for each target."""
        blocks = self.blocks(level)[len(self.saddle.targets) :]
        return sum(len(terms_up_to(self.margins(b.nodes), b.level)) for b in blocks)

    def entries(self, blocks: Sequence[SieveBlock]) -> tuple[Entries, Entries]:
        """Given phase 1: the part of the quadratic form that is free of π, and the covariances.

        M⁻¹ divides the covariances within u by π, and M multiplies those within s by it.
        """
        operator, phase1 = DesignOperator(self.saddle.phase1), self.saddle.phase1
        functions = [_in_u_or_s(self.saddle, block) for block in blocks]
        fixed, within = {}, {}
        for j, k in combinations_with_replacement(range(len(blocks)), 2):
            first, second = blocks[j], blocks[k]
            if first.is_score == second.is_score:
                between, within[j, k] = operator.split(functions[j], functions[k])
                fixed[j, k] = -between if first.is_score else between
            elif second.family.unknown:
                rate = first.family.rates.get(second.family.unknown, ZERO)
                cross = first.function * second.function + rate * first.factor * second.factor
                fixed[j, k] = expect(cross, phase1)
        return _without_zeros(fixed), _without_zeros(within)


class Expansion:
    """The sieve at one level, with its bases orthonormal on `points`."""

    def __init__(self, sieve: Sieve, level: int, points: Points) -> None:
        self.saddle, self.level, self.blocks = sieve.saddle, level, sieve.blocks(level)
        self.fixed, self.within = sieve.entries(self.blocks)
        self.bases = {
            nodes: SieveBasis(nodes, sieve.margins(nodes), level, points.at(nodes))
            for nodes in dict.fromkeys(block.nodes for block in self.blocks)
            if nodes
        }
        sizes = [self.bases[b.nodes].size(b.level) if b.nodes else 1 for b in self.blocks]
        ends = np.cumsum(sizes).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        self.size = ends[-1]

    def direction(self, coefficients: Array) -> Direction:
        """The saddle's parts as nodes, for one column of coefficients."""
        functions: dict[SaddleFamily, Node] = {}
        parts: dict[SaddleFamily, Node] = {}
        for block, at in zip(self.blocks, self.slices, strict=True):
            if block.nodes:
                weight = self.bases[block.nodes].function(coefficients[at])
            else:
                weight = Number.of(float(coefficients[at.start]))
            family = block.family
            functions[family] = functions.get(family, ZERO) + weight * block.factor
            parts[family] = parts.get(family, ZERO) + weight * _in_u_or_s(self.saddle, block)
        return Direction(functions, parts)


def _in_u_or_s(saddle: Saddle, block: SieveBlock) -> Node:
    return block.function if block.is_score else saddle.projected(block.function)


def _without_zeros(entries: Entries) -> Entries:
    return {at: node for at, node in entries.items() if node is not ZERO}


def _margin(node: Node, grid: Grid, levels: Levels) -> Margin:
    source = PointSource(node.variables, grid)
    (x,) = (source.everyone() if source.is_finite else source.sample(_PILOT, [0])).at([node])
    law = node.law if isinstance(node, Variable) else None
    if law and law.levels:
        x = grid.values([value for value, _ in law.levels])
    categories, is_text = distinct([x])[0][:, 0], levels.texts(node) is not None
    is_category = categories.size <= (_MOST_CATEGORIES if is_text else _FEW_NUMBERS)
    if is_category and not (law and not law.levels):
        names = [
            levels.node(levels.text(c)) if is_text else Number.of(c) for c in categories.tolist()
        ]
        return Indicators(categories, tuple(names))
    bounded = bool(law and all(end and not end.variables for end in law.support))
    return Splines.fitted_to(x, bounded)


def _phase2_factors(node: Node, margin: Margin, family: SaddleFamily) -> list[tuple[int, Node]]:
    """Functions of one phase-2 variable, with their levels. The simplest come at level 0.

    For a number these are 1, its standard score z, and Chebyshev polynomials in tanh(z/3), which
    have moments under any law.
    """
    if isinstance(margin, Indicators):
        return [(0, ONE), *[(0, call("eq", node, name)) for name in margin.names[1:]]]
    z = (node - margin.centre) * (3 / margin.scale)
    if isinstance(node, Variable) and node.parents <= family.given.variables:
        location, scale = node.law.location_scale
        z = (node - location) / scale
    polynomials = [ONE, bent := call("tanh", z / 3)]
    while len(polynomials) <= _TOP_DEGREE:
        polynomials.append(2 * bent * polynomials[-1] - polynomials[-2])
    linear = bent if isinstance(node, Variable) and node.law.heavy else z
    return [(0, ONE), (0, linear), *enumerate(polynomials[2:], 1)]
