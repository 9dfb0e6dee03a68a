"""Gram–Schmidt on nodes. The coefficients stay nodes, so one graph serves every grid."""

from collections.abc import Callable, Sequence

from boundcalc._language.functions import pivot
from boundcalc._language.graph import ZERO, Node, call, total

Inner = Callable[[Node, Node], Node]


class Orthogonal:
    """`weights[k]` is 1/⟨e, e⟩ for e = `vectors[k]`, or 0 where e depends on the earlier ones.

    `originals` measure what is rounding error in each vector.
    """

    def __init__(self, vectors: Sequence[Node], originals: Sequence[Node], inner: Inner) -> None:
        self._inner = inner
        self.vectors: list[Node] = []
        self.weights: list[Node] = []
        self.shrinkage: list[Node] = []  # the square of what cancelled, over what is left
        self._coefficients: list[list[Node]] = []
        self._squares: list[Node] = []
        for vector, original in zip(vectors, originals, strict=True):
            coefficients: list[Node] = [ZERO] * len(self.vectors)
            # The second pass removes what rounding and quadrature left after the first.
            for _ in range(2):
                earlier = zip(self.vectors, self.weights, strict=True)
                shares = [inner(vector, e) * weight for e, weight in earlier]
                vector -= total(share * e for share, e in zip(shares, self.vectors, strict=True))
                coefficients = [a + b for a, b in zip(coefficients, shares, strict=True)]
            before = inner(original, original)
            self.vectors.append(vector)
            self.weights.append(pivot(inner(vector, vector), before))
            self.shrinkage.append(before * self.weights[-1])
            self._coefficients.append(coefficients)
            self._squares.append(before)

    def carried(self, values: Sequence[Node]) -> list[Node]:
        """A linear function of the given vectors, at the orthogonal ones."""
        carried: list[Node] = []
        for value, row in zip(values, self._coefficients, strict=True):
            carried.append(value - total(c * v for c, v in zip(row, carried, strict=True)))
        return carried

    def products(self, f: Node) -> list[Node]:
        """⟨f, e⟩ for each orthogonal vector e."""
        return [self._inner(f, e) for e in self.vectors]

    def representer(self, rates: Sequence[Node]) -> Node:
        """The function in the span whose products with the orthogonal vectors are `rates`."""
        parts = zip(self.vectors, self.weights, rates, strict=True)
        return total(e * weight * rate for e, weight, rate in parts)

    def unmatched(self, values: Sequence[Node]) -> list[tuple[Node, Node, Node]]:
        """For each vector: its weight, the function there, and the size of the terms in that.

        A function that is not 0 on a vector of no weight has no representer.
        """
        sizes: list[Node] = []
        for k, (value, row) in enumerate(zip(values, self._coefficients, strict=True)):
            terms = [call("abs", c) * size for c, size in zip(row, sizes, strict=True)]
            # A coefficient that should be 0 is rounding error on the scale of the vectors' lengths.
            lengths = [
                size * (self._squares[k] * w) ** 0.5
                for size, w in zip(sizes, self.weights, strict=False)
            ]
            sizes.append(call("abs", value) + total(terms) + total(lengths) / 10**4)
        return list(zip(self.weights, self.carried(values), sizes, strict=True))
