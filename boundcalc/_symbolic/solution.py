"""The efficient gradient of each target and its variance, as formulas.

The tangent space gives the part of a gradient that the model leaves free, `rest`, and a score for
each unknown. The efficient one is then rest + rates I⁻¹ scores, with I the scores' Gram matrix.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.orthogonal import Orthogonal
from boundcalc._bounds.tangent import Tangent, chains, iterates, nests_with
from boundcalc._language.graph import ONE, ZERO, Node, total
from boundcalc._specification.model import Moment
from boundcalc._symbolic.integration.fractions import inverse
from boundcalc._symbolic.integration.tidy import shortest
from boundcalc._symbolic.integration.translate import Translator
from boundcalc._symbolic.limit import DISAGREES, NoFormulaError
from boundcalc._symbolic.notation import Expr, Implicit, is_closed, size

_MAX_INVERTED = 3  # rows of a matrix of expectations whose inverse is written out
_AGREEMENT = 1e-6  # between a formula's Gram matrix and quadrature's, on the scale of correlations


def symmetric(count: int, entry: Callable[[int, int], Expr]) -> sp.Matrix:
    """The symmetric matrix with these entries, of which each pair is computed once."""
    lower = {(j, k): entry(j, k) for j in range(count) for k in range(j + 1)}
    return sp.Matrix(count, count, lambda j, k: lower[max(j, k), min(j, k)])


def efficient_gradients(
    formula: Translator,
    operator: DesignOperator,
    influences: Sequence[Node] = (),
    residuals: Mapping[Moment, Node] | None = None,
) -> "GradientFormulas":
    """The formulas of the efficient gradients under the design operator.

    `influences` and `residuals` replace the study's with forms whose constants have names.
    """
    model = formula.spec.model
    moments = [r for r in model.restrictions if isinstance(r, Moment) and not r.given.nodes]
    if 0 < len(moments) == len(model.restrictions) == len(model.parameters):
        slopes = [r.slopes.get(theta, ZERO) for r in moments for theta in model.parameters]
        values = formula.regime.numbers.quadrature.grid().values(slopes)
        if np.linalg.matrix_rank(values.reshape(len(moments), -1)) == len(moments):
            return EstimatingEquations(
                formula, operator, influences, residuals or {r: r.residual for r in moments}
            )
    return GradientFormulas(formula, operator, influences)


class GradientFormulas:
    """The efficient gradients in the metric of a design operator M: rest + rates I⁻¹ scores.

    With the identity for M they are φ^F, and `bound` is Σ_F. Otherwise `bound` is Σ_sp.
    """

    def __init__(
        self, formula: Translator, operator: DesignOperator, influences: Sequence[Node]
    ) -> None:
        self.formula, self.operator, self.spec = formula, operator, formula.spec
        self.influences = list(influences or [target.influence for target in self.spec.targets])

    @cached_property
    def tangent(self) -> Tangent:
        if self.operator.observed_pi is not ONE and not nests_with(
            self.spec.model, self.operator.phase1
        ):
            raise NoFormulaError(
                "the model's conditions do not nest with phase 1, so d solves an integral equation"
            )
        if iterates(projections := chains(self.spec.model, self.operator)):
            what = "assumptions" if len(projections) > 1 else "unknown functions"
            raise NoFormulaError(f"the {what} overlap, so the projection is found by iteration")
        return Tangent(self.spec.model, self.operator)

    @cached_property
    def rest(self) -> list[Node]:
        """For each target, φ⁰ less the part that the model rules out."""
        pairs = zip(self.influences, self.spec.targets, strict=True)
        return [shown - self.tangent.orthocomplement(target.influence) for shown, target in pairs]

    @cached_property
    def positions(self) -> list[int]:
        """Of the unknowns whose scores are independent. The others add nothing."""
        every = range(len(self.tangent.scores))
        if all(self.rate(j, k) is ZERO for j in range(len(self.rest)) for k in every):
            return []
        weights = self.formula.regime.numbers.quadrature.grid().values(self.tangent.basis.weights)
        return np.flatnonzero(weights).tolist()

    @property
    def scores(self) -> list[Node]:
        return [self.tangent.scores[k] for k in self.positions]

    def rate(self, j: int, k: int) -> Node:
        """The derivative of target j along the score of unknown k."""
        target = self.spec.targets[j]
        slope = target.slopes.get(self.spec.model.parameters[k], ZERO)
        return slope + self.operator.inner(target.influence, self.tangent.scores[k])

    def gram(self, j: int, k: int) -> Node:
        """An entry of the information, E[S_j M⁻¹ S_k]."""
        return self.operator.inner(self.scores[max(j, k)], self.scores[min(j, k)])

    def constant(self, node: Node) -> Expr:
        return self.formula.tidy(self.formula(node))

    @cached_property
    def rates(self) -> sp.Matrix:
        """A row for each target."""
        at = self.positions
        return sp.Matrix(len(self.rest), len(at), lambda j, k: self.constant(self.rate(j, at[k])))

    @cached_property
    def information(self) -> sp.Matrix:
        count = len(self.positions)
        return sp.Matrix(count, count, lambda j, k: self.constant(self.gram(int(j), int(k))))

    @property
    def is_explicit(self) -> bool:
        """Whether the inverse of the information is worth writing out."""
        return self.information.rows < 2 or is_closed(self.information)

    def _tidied(self, e: Expr) -> Expr:
        return self.formula.tidy(e) if self.is_explicit else e

    @cached_property
    def weights(self) -> sp.Matrix:
        """rates I⁻¹, a row for each target."""
        large = (
            not self.is_explicit
            and self.information.rows > _MAX_INVERTED
            and type(self) is GradientFormulas
        )
        inverted = self._inverse_by_name() if large else inverse(self.information)
        return (self.rates * inverted).applyfunc(self._tidied)

    def _inverse_by_name(self) -> sp.Matrix:
        """Each entry of I⁻¹ as a symbol, with the solver's own node behind it."""
        numbers, count = self.formula.regime.numbers, len(self.positions)
        grid = numbers.quadrature.grid()
        actual = grid.matrix(lambda j, k: numbers.node(self.information[j, k]), count)
        wanted = grid.matrix(self.gram, count)
        if (
            abs(actual - wanted)
            > _AGREEMENT * np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
        ).any():
            raise NoFormulaError(DISAGREES)
        basis = Orthogonal(self.scores, self.scores, self.operator.inner)
        rows = [
            basis.carried([ONE if j == k else ZERO for k in range(count)]) for j in range(count)
        ]
        name = f"I_{'F' if self.operator.observed_pi is ONE else 'π'}_inverse"

        def entry(j: int, k: int) -> Expr:
            node = total(a * b * w for a, b, w in zip(rows[j], rows[k], basis.weights, strict=True))
            return self.formula.symbol(Implicit.of(name, 0, sp.Tuple(k + 1, j + 1)), node)

        return symmetric(count, entry)

    def gradient(self, j: int) -> Expr:
        """The efficient gradient of target j, in one piece."""
        along = [w * self.formula(s) for w, s in zip(self.weights.row(j), self.scores, strict=True)]
        return self.formula(self.rest[j]) + sp.Add(*along)

    def covariance(self, a: Node, b: Node) -> list[Expr]:
        """In the design's metric: the parts between and within the values of phase 1."""
        return list(map(self.constant, self.operator.covariance_parts(a, b)))

    def _parts(self, j: int, k: int) -> list[Expr]:
        """Entry (j, k) of the bound: between phase 1, within it, and along the scores."""
        along = (self.weights.row(j) * self.rates.row(k).T)[0]
        return [*self.covariance(self.rest[j], self.rest[k]), self._tidied(along)]

    @cached_property
    def bound(self) -> sp.Matrix:
        """E[g M⁻¹ gᵀ] for the efficient gradients g."""
        return symmetric(len(self.rest), lambda j, k: self._added(self._parts(j, k)))

    def _added(self, parts: Sequence[Expr]) -> Expr:
        """The parts stay apart, since each has a meaning, unless together they are far shorter."""
        apart = self.formula.tidy.joined(*parts)
        apart = shortest(apart, sp.Add(*parts))
        together = self._tidied(apart)
        return together if size(together) < 0.8 * size(apart) else apart


class EstimatingEquations(GradientFormulas):
    """As many plain equations as unknowns define them and restrict nothing. There is then one
    gradient, whatever the design: the residuals stand for the scores, and their slopes for I."""

    def __init__(
        self,
        formula: Translator,
        operator: DesignOperator,
        influences: Sequence[Node],
        residuals: Mapping[Moment, Node],
    ) -> None:
        super().__init__(formula, operator, influences)
        self._moments, self._residuals = list(residuals), list(residuals.values())

    @cached_property
    def rest(self) -> list[Node]:
        return self.influences

    @cached_property
    def positions(self) -> list[int]:
        return list(range(len(self._moments)))

    @property
    def scores(self) -> list[Node]:
        return self._residuals

    def rate(self, j: int, k: int) -> Node:
        return self.spec.targets[j].slopes.get(self.spec.model.parameters[k], ZERO)

    def gram(self, j: int, k: int) -> Node:
        return -self._moments[j].slopes.get(self.spec.model.parameters[k], ZERO)

    def _parts(self, j: int, k: int) -> list[Expr]:
        first, second = [
            [(sp.S.One, self.rest[at]), *zip(self.weights.row(at), self.scores, strict=True)]
            for at in (j, k)
        ]
        terms = [
            [u * v * part for part in self.covariance(a, b)] for u, a in first for v, b in second
        ]
        return [self._tidied(sp.Add(*column)) for column in zip(*terms, strict=True)]
