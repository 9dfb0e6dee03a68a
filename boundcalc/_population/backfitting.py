"""Least squares on sums Σₖ sₖ × aₖ(Wₖ), where the arguments Wₖ of the functions need not nest."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from boundcalc._language.functions import less, pivot
from boundcalc._language.graph import ONE, ZERO, Node, Number, Unknown, call, total
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import NOTHING, expect

SWEEPS = Unknown.of("`sweeps`")  # refined like a variable's rule
Inner = Callable[[Node, Node, Given], Node]
Vector = list[Node]


@dataclass(frozen=True)
class AdditiveTerm:
    """The functions `slope` × a(domain). `gross` measures what is rounding error in the slope."""

    slope: Node
    domain: Given
    gross: Node


def plain_inner(a: Node, b: Node, given: Given) -> Node:
    """E[a b | given], the inner product of the full data."""
    return expect(a * b, given)


def reciprocal(square: Node, original: Node) -> Node:
    """As `pivot`, but algebra cannot cancel it against a slope, which may be 0 for some units."""
    return pivot(square, original) if type(square) is Number else call("pivot", square, original)


def steps_at(level: int) -> int:
    """They grow by a fixed share, so that even an error like 1/steps shows as a change."""
    return round(8 * 1.3**level)


def joined(domains: Iterable[Given]) -> Given:
    """The information in all the domains together."""
    return conditioning(node for domain in domains for node in domain.nodes)


def shared(domains: Sequence[Given]) -> Given:
    """The variables and labels that every domain fixes."""
    nodes = [node for domain in domains for node in domain.columns]
    return conditioning(node for node in nodes if all(other.fixes(node) for other in domains))


class Backfitting:
    """Backfitting, hastened by conjugate directions. Each step lowers the sum of squares.

    All but the functions' arguments is averaged out first. The steps then act on coordinates along
    axes that are orthogonal given those arguments, which spares them every other variable.
    """

    def __init__(self, terms: Sequence[AdditiveTerm], inner: Inner = plain_inner) -> None:
        self._inner, self._whole = inner, joined(term.domain for term in terms)
        self._domains = [term.domain for term in terms]
        self._axes: list[tuple[Node, Node]] = []  # each with 1/its square
        self._squares: Vector = []
        rows = [self._placed(term.slope) for term in terms]
        self._rows = [row + [ZERO] * (len(self._axes) - len(row)) for row in rows]
        self._slopes = [term.slope for term in terms]
        self._sizes: Vector = []
        self._weights: Vector = []
        for term, row in zip(terms, self._rows, strict=True):
            self._sizes.append(self._dot(row, row, term.domain))
            gross = expect(inner(term.gross, term.gross, self._whole), term.domain)
            self._weights.append(reciprocal(self._sizes[-1], gross))

    def _placed(self, slope: Node) -> Vector:
        """The coordinates of a slope, along a new axis too if it needs one."""
        for position, (axis, _) in enumerate(self._axes):
            if isinstance(ratio := slope / axis, Number):
                return [*[ZERO] * position, ratio]
        row = self._coordinates(slope)
        rest = slope - total(c * axis for c, (axis, _) in zip(row, self._axes, strict=True))
        if rest is ZERO:
            return row
        square = self._inner(rest, rest, self._whole)
        self._axes.append((rest, reciprocal(square, self._inner(slope, slope, self._whole))))
        self._squares.append(square)
        return [*row, ONE]

    def _coordinates(self, f: Node) -> Vector:
        return [self._inner(f, axis, self._whole) * weight for axis, weight in self._axes]

    def _dot(self, a: Vector, b: Vector, given: Given = NOTHING) -> Node:
        products = total(x * y * square for x, y, square in zip(a, b, self._squares, strict=True))
        return expect(products, given)

    def projection(self, f: Node, steps: int) -> Node:
        """Σₖ sₖ × aₖ for the aₖ that come nearest to f in so many steps."""
        pairs = zip(self._slopes, self.functions(f, steps), strict=True)
        return total(slope * function for slope, function in pairs)

    def functions(self, f: Node, steps: int) -> Vector:
        """The aₖ that come nearest to f."""
        residual = self._coordinates(f)
        fitted: Vector = [ZERO] * len(self._rows)
        image: Vector = [ZERO] * len(residual)
        weight: Node = ZERO
        direction = fitted
        for _ in range(steps if any(part is not ZERO for part in residual) else 0):
            sweep = [
                self._dot(residual, row, domain) * reciprocal_size
                for row, domain, reciprocal_size in zip(
                    self._rows, self._domains, self._weights, strict=True
                )
            ]
            moved = [
                total(a * c for a, c in zip(sweep, column, strict=True))
                for column in zip(*self._rows, strict=True)
            ]
            overlap = -self._dot(moved, image) * weight
            direction, image = (
                plus_multiple(sweep, overlap, direction),
                plus_multiple(moved, overlap, image),
            )
            gain = self._dot(residual, image)
            expected_gain = total(
                expect(a**2 * size) for a, size in zip(sweep, self._sizes, strict=True)
            )
            # These are equal until all that is left is the grid's error, which steps would magnify.
            weight = less(call("abs", gain - expected_gain), expected_gain / 2) * pivot(
                self._dot(image, image), expected_gain
            )
            length = gain * weight
            fitted, residual = (
                plus_multiple(fitted, length, direction),
                plus_multiple(residual, -length, image),
            )
        return fitted


def plus_multiple(a: Sequence[Node], scale: Node, b: Sequence[Node]) -> Vector:
    """a + scale × b, entry by entry."""
    return [x + scale * y for x, y in zip(a, b, strict=True)]
