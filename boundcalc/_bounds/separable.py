"""Many scores of the form s_k = Σ_t u_t c_tk(W): a few residuals u_t, times functions of W.

In a regression, u is the residual and c_k(W) the k-th covariate. Whatever the number of unknowns,
only the few E[u_s u_t | W] need an integral, and the information is one weighted cross-product.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from boundcalc._bounds.orthogonal import Inner, Orthogonal
from boundcalc._language.graph import ONE, ZERO, Node, Product, Sum, call, multiply, total, walk
from boundcalc._population.conditioning import Given
from boundcalc._population.continuous import Normal
from boundcalc._population.expectation import expect, tensor_size
from boundcalc._population.integrals import Integral
from boundcalc._population.law import TwoMoments
from boundcalc._population.matrices import Element, GramFactor, JointMeans
from boundcalc._population.variables import ancestry
from boundcalc._quadrature.gram import MAX_TENSOR
from boundcalc._quadrature.members import member_indices
from boundcalc._quadrature.normal_indices import INDICES

# Up to these sizes Gram–Schmidt on nodes is quick, and algebra can simplify its result.
_FEW_SCORES = 3
_FEW_ON_A_FRAME = 2e4  # rows × scores²
_FEW_DECLARED, _FEW_ON_A_TENSOR = 8, 1e6  # scores; and points of a first tensor rule × scores²


@dataclass(frozen=True, eq=False)
class Separable:
    """The functions s_k = Σ_t `residuals[t]` × `coefficients[t][k]`, where W is `given`."""

    given: Given
    residuals: tuple[Node, ...]
    coefficients: tuple[tuple[Node, ...], ...]

    @classmethod
    def of(cls, functions: Sequence[Node], given: Given) -> Separable:
        rows: dict[Node, list[Node]] = {}
        for k, function in enumerate(functions):
            for residual, coefficient in _terms(function, given):
                rows.setdefault(residual, [ZERO] * len(functions))[k] += coefficient
        residuals, coefficients = [], []
        for residual, row in rows.items():
            common = _common_factor(row)
            residuals.append(residual * common)
            coefficients.append(tuple(c / common for c in row))
        return cls(given, tuple(residuals), tuple(coefficients))

    def combination(self, amounts: Sequence[Node]) -> Node:
        """Σ amounts[k] s_k, with each residual in it once."""
        return total(
            u * total(a * c for a, c in zip(amounts, row, strict=True))
            for u, row in zip(self.residuals, self.coefficients, strict=True)
        )


def _terms(function: Node, given: Given) -> list[tuple[Node, Node]]:
    """Pairs of a residual and a coefficient. Terms with equal coefficients share a residual."""
    terms = list(function.terms) if isinstance(function, Sum) else [(function, 1)]
    if function is ZERO:
        return []
    grouped: dict[Node, Node] = {}
    for term, scale in terms:
        factors = term.factors if isinstance(term, Product) else [(term, 1)]
        coefficient = multiply(factor for factor in factors if given.fixes(factor[0]))
        grouped[coefficient] = grouped.get(coefficient, ZERO) + scale * term / coefficient
    is_centred = any(map(given.fixes, grouped.values()))
    if isinstance(function, Sum) and (function.constant or (is_centred and len(terms) > 1)):
        grouped = {ONE: function}  # Y − mean stays whole, so that nothing large cancels
    pairs = []
    for coefficient, residual in grouped.items():
        lead = residual.data[1][0] if isinstance(residual, Sum) else 1
        pairs.append((residual * (1 / Fraction(lead)), lead * coefficient))
    return pairs


def _common_factor(nodes: Sequence[Node]) -> Node:
    """The factors that all have, such as the weight of a generalised linear model."""
    factors = []
    for node in nodes:
        if node is not ZERO:
            bare = node.args[0] if isinstance(node, Sum) and len(node.args) == 1 else node
            is_multiple = bare is node or not node.data[0]
            factors.append(
                set(bare.factors) if is_multiple and isinstance(bare, Product) else set()
            )
    return multiply(set.intersection(*factors)) if len(factors) > 1 else ONE


class SeparableBasis:
    """As `Orthogonal`, with Gram–Schmidt done in numbers on the Gram matrix.

    `local(a, b)` is the inner product given W, whose mean is the whole one.
    """

    def __init__(self, functions: Separable, local: Inner) -> None:
        self._functions, self._local = functions, local
        u, rows = functions.residuals, functions.coefficients
        weights = [local(u[s], u[t]) for s in range(len(u)) for t in range(s + 1)]
        parts = zip(u, rows, strict=True)
        self.trace = expect(total(local(a, a) * (1 + total(c**2 for c in row)) for a, row in parts))
        self.gram = GramFactor.from_parts(weights, rows, self.trace)
        size = self._size = self.gram.size
        self.weights, self._squares, self.shrinkage = (
            [Element.of(self.gram, size + row, k) for k in range(size)] for row in range(3)
        )

    @cached_property
    def _transform(self) -> list[list[Node]]:
        """Row j gives orthogonal vector j in terms of the functions."""
        places = range(self._size)
        return [
            [Element.of(self.gram, j, k) if k < j else ONE if k == j else ZERO for k in places]
            for j in places
        ]

    @cached_property
    def vectors(self) -> list[Node]:
        return [self._functions.combination(row) for row in self._transform]

    def carried(self, values: Sequence[Node]) -> list[Node]:
        """A linear function of the given vectors, at the orthogonal ones."""
        pairs = [(k, value) for k, value in enumerate(values) if value is not ZERO]
        return [total(row[k] * value for k, value in pairs) for row in self._transform]

    def products(self, f: Node) -> list[Node]:
        """⟨f, e⟩ for each orthogonal vector e."""
        return self.carried(self.plain_products(f))

    def plain_products(self, f: Node) -> list[Node]:
        """⟨f, s⟩ for each of the given vectors s."""
        shares = [self._local(f, u) for u in self._functions.residuals]
        integrands = [
            total(share * c for share, c in zip(shares, column, strict=True))
            for column in zip(*self._functions.coefficients, strict=True)
        ]
        if all(share is ZERO for share in shares) or member_indices(f):
            return list(map(expect, integrands))
        means = JointMeans.of(integrands)
        return [Element.of(means, k) for k in range(self._size)]

    def representer(self, rates: Sequence[Node]) -> Node:
        """The function in the span whose products with the orthogonal vectors are `rates`."""
        amounts = [rate * weight for rate, weight in zip(rates, self.weights, strict=True)]
        return self._functions.combination(
            [
                total(amount * t for amount, t in zip(amounts, column, strict=True))
                for column in zip(*self._transform, strict=True)
            ]
        )

    def unmatched(self, values: Sequence[Node]) -> list[tuple[Node, Node, Node]]:
        """For each vector: its weight, the function there, and the size of the terms in that."""
        used = [(k, call("abs", value)) for k, value in enumerate(values) if value is not ZERO]
        # A coefficient that should be 0 is rounding error on the scale of the vectors' lengths.
        sizes = [
            total(
                (call("abs", row[k]) + (square * self.weights[k]) ** 0.5 / 10**4) * size
                for k, size in used
            )
            for row, square in zip(self._transform, self._squares, strict=True)
        ]
        return list(zip(self.weights, self.carried(values), sizes, strict=True))


ScoreBasis = Orthogonal | SeparableBasis


def weighted_basis(functions: Sequence[Node], weight: Node, given: Given, rows: int) -> ScoreBasis:
    """The functions made orthogonal under E[weight a b], by whichever way suits their number."""
    outer = Given(given.variables)
    basis = tabulated_basis(functions, outer, lambda a, b: expect(weight * a * b, outer), rows)
    return basis or Orthogonal(functions, functions, lambda a, b: expect(weight * a * b))


def tabulated_basis(
    functions: Sequence[Node], given: Given, local: Inner, rows: int
) -> SeparableBasis | None:
    """None where there are few functions, or where algebra gives their inner products exactly."""
    count, over = len(functions), ancestry(given.variables)
    if count <= _FEW_SCORES or any(isinstance(v.law, TwoMoments) for v in over):
        return None
    on_frame = any(v.is_frame for v in over)
    if on_frame and rows * count**2 < _FEW_ON_A_FRAME:
        return None
    normals = {v for v in over if isinstance(v.law, Normal)}
    first_rule = tensor_size(over - normals, 11) * 11 ** min(len(normals), len(INDICES))
    if not on_frame and count <= _FEW_DECLARED and first_rule * count**2 < _FEW_ON_A_TENSOR:
        return None
    separable = Separable.of(functions, given)
    if not 0 < len(separable.residuals) < count:
        return None
    basis = SeparableBasis(separable, local)
    over = frozenset(basis.gram.over)
    if on_frame and all(v.is_frame or v.law.levels for v in over):
        return basis if tensor_size(over, 1) <= MAX_TENSOR else None
    integrals = [node for node in walk(basis.trace) if isinstance(node, Integral)]
    is_joint = any(len(ancestry(node.integrand.variables)) > 1 for node in integrals)
    is_listed = all(v.law.levels for v in over)
    is_wide = tensor_size(over, 11) > MAX_TENSOR
    return basis if is_joint and (on_frame or is_listed or is_wide) else None
