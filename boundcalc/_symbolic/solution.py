"""The least gradient of each target and its variance, as formulas.

The tangent space gives the part of a gradient that the model leaves free, `rest`, and a score for
each unknown. The least gradient is then rest + ratesᵀ I⁻¹ scores, with I the scores' Gram matrix.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from boundcalc._bounds.metric import Metric
from boundcalc._bounds.tangent import Tangent, nests_with
from boundcalc._language.graph import ONE, ZERO, Node
from boundcalc._population.expectation import covariance, expect
from boundcalc._symbolic.fractions import inverse
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import Expr, size
from boundcalc._symbolic.translate import Translator

_DEPENDENT = 1e-9


def symmetric(count: int, entry: Callable[[int, int], Expr]) -> sp.Matrix:
    lower = {(j, k): entry(j, k) for j in range(count) for k in range(j + 1)}
    return sp.Matrix(count, count, lambda j, k: lower[max(j, k), min(j, k)])


class Least:
    """`influences` may write the targets' gradients with names for their constants."""

    def __init__(
        self, formula: Translator, metric: Metric, influences: Sequence[Node] = ()
    ) -> None:
        self.formula, self.metric, self.spec = formula, metric, formula.spec
        if metric.pi is not ONE and not nests_with(self.spec.model, metric.phase1):
            raise NoFormulaError("d has no closed form under this model")
        self.tangent = Tangent(self.spec.model, metric)
        if len(self.tangent.chains) > 1:
            raise NoFormulaError("the assumptions overlap, so the projection has no closed form")
        own = [target.influence for target in self.spec.targets]
        pairs = zip(influences or own, own, strict=True)
        self.rest = [shown - self.tangent.forbidden(influence) for shown, influence in pairs]

    @cached_property
    def positions(self) -> list[int]:
        """Of the unknowns whose scores are independent. The others add nothing."""
        scores = self.tangent.scores
        if all(self.rate(j, k) is ZERO for j in range(len(self.rest)) for k in range(len(scores))):
            return []
        grid = self.formula.regime.numbers.quadrature.grid()
        gram = grid.matrix(lambda j, k: self.metric.inner(scores[j], scores[k]), len(scores))
        kept: list[int] = []
        for k in range(len(scores)):
            shared = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, k]) @ gram[kept, k]
            weight = (
                grid.value(self.tangent.basis.weights[k])
                if gram[k, k] - shared <= _DEPENDENT * gram[k, k]
                else 1
            )
            kept += [k] * bool(weight and gram[k, k] > 0)
        return kept

    @property
    def scores(self) -> list[Node]:
        return [self.tangent.scores[k] for k in self.positions]

    def rate(self, j: int, k: int) -> Node:
        target = self.spec.targets[j]
        slope = target.slopes.get(self.tangent.unknowns[k], ZERO)
        return slope + self.metric.inner(target.influence, self.tangent.scores[k])

    def constant(self, node: Node) -> Expr:
        return self.formula.tidy(self.formula(node))

    @cached_property
    def rates(self) -> sp.Matrix:
        """A row for each target."""
        at = self.positions
        return sp.Matrix(len(self.rest), len(at), lambda j, k: self.constant(self.rate(j, at[k])))

    @cached_property
    def information(self) -> sp.Matrix:
        scores, inner = self.scores, self.metric.inner
        return symmetric(len(scores), lambda j, k: self.constant(inner(scores[j], scores[k])))

    @cached_property
    def weights(self) -> sp.Matrix:
        """ratesᵀ I⁻¹, a row for each target."""
        return (self.rates * inverse(self.information)).applyfunc(self.formula.tidy)

    def gradient(self, j: int) -> Expr:
        along = [w * self.formula(s) for w, s in zip(self.weights.row(j), self.scores, strict=True)]
        return self.formula(self.rest[j]) + sp.Add(*along)

    def split(self, j: int, k: int) -> tuple[Node, Node]:
        """The covariance of two `rest`s, between and within the values of phase 1."""
        a, b, phase1 = self.rest[j], self.rest[k], self.metric.phase1
        if self.metric.pi is ONE and not phase1.nodes:
            return ZERO, expect(a * b)
        between = expect(expect(a, phase1) * expect(b, phase1))
        return between, expect(covariance(a, b, phase1) / self.metric.pi)

    @cached_property
    def bound(self) -> sp.Matrix:
        def entry(j: int, k: int) -> Expr:
            along = sp.Add(
                *[w * r for w, r in zip(self.weights.row(j), self.rates.row(k), strict=True)]
            )
            parts = [*map(self.constant, self.split(j, k)), self.formula.tidy(along)]
            return added(self.formula, parts)

        return symmetric(len(self.rest), entry)


def added(formula: Translator, parts: Sequence[Expr]) -> Expr:
    """The parts stay apart, since each has a meaning, unless together they are far shorter."""
    parts = [part for part in parts if part != 0]
    if len(parts) == 1:
        return parts[0]
    apart = sp.Add(*parts)
    together = formula.tidy(apart)
    return together if size(together) < 0.8 * size(apart) else apart
