"""The bounds as formulas, and the test that each must pass before it is shown."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from boundcalc._bounds import clustering, conventional
from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.result import Bounds
from boundcalc._language.graph import ONE, Node, call, substitute, total
from boundcalc._output.document import Formula
from boundcalc._population.expectation import NOTHING, covariance, expect
from boundcalc._specification.specification import Specification
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.integration.tidy import shortest
from boundcalc._symbolic.integration.translate import Translator
from boundcalc._symbolic.limit import DISAGREES, NoFormulaError
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.typeset import Part, line
from boundcalc._symbolic.readback import Readback
from boundcalc._symbolic.solution import GradientFormulas, efficient_gradients, symmetric

_AGREEMENT = 1e-8  # relative; or 10 times the error of quadrature, if that is more


def psu_loadings(spec: Specification, f: Node) -> list[Node]:
    """√icc × the signed SD that each clustered variable gives f, which must be linear in them."""
    if clustering.is_carried_over(spec, f):
        raise NoFormulaError("the target is not linear in the variables that have an icc")
    # The guard against a variance that rounds below 0 has no place in a formula.
    guards = {}
    for y, icc in spec.icc.items():
        variance = icc * covariance(y, y, spec.population.phase1)
        guards[call("max", variance, 0)] = variance
    return [substitute(loading.value, guards) for loading in clustering.loadings(spec, f)]


class BoundFormulas:
    """Σ_F, Σ_sp, Σ_fp and the Godambe–Joshi limit, each found when it is first asked for."""

    def __init__(self, formula: Translator) -> None:
        self.formula, self.spec, design = formula, formula.spec, formula.spec.design
        phase1 = self.spec.population.phase1
        self.operator = DesignOperator(phase1, design.required_pi(), design.response)

    @cached_property
    def full(self) -> GradientFormulas:
        """With nothing assumed, Σ_F reads best in the same two parts as Σ_sp."""
        phase1 = NOTHING if self.spec.model.restrictions else self.operator.phase1
        return efficient_gradients(self.formula, DesignOperator(phase1))

    @cached_property
    def observed(self) -> GradientFormulas:
        return efficient_gradients(self.formula, self.operator)

    @cached_property
    def sigma_F(self) -> sp.Matrix:
        return self._with_pairs("sigma_F")

    @cached_property
    def sigma_sp(self) -> sp.Matrix:
        return self._with_pairs("sigma_sp")

    @cached_property
    def sigma_fp(self) -> sp.Matrix:
        return self._with_pairs("sigma_fp")

    def for_independent_units(self, key: str) -> sp.Matrix:
        """Σ_F, Σ_sp or Σ_fp, leaving out any correlation within PSUs."""
        if key == "sigma_sp":
            return self.observed.bound
        if key == "sigma_F":
            return self.full.bound if self._in_one_piece is None else self._in_one_piece
        return self._price_of_sampling

    def _with_pairs(self, key: str) -> sp.Matrix:
        """With (1/N) Σ weight × Cov(eᵢ, eⱼ) over the pairs within PSUs, if there is an icc."""
        spec, design = self.spec, self.spec.design
        if not spec.icc:
            return self.for_independent_units(key)
        if spec.model.restrictions:
            raise NoFormulaError("an icc under a restricted model is given in numbers only")
        ratio = clustering.joint_ratio(design, spec.population)
        weight = {"sigma_F": ONE, "sigma_sp": ratio, "sigma_fp": ratio - 1}[key]
        loadings = [psu_loadings(spec, target.influence) for target in spec.targets]
        independent, tidy = self.for_independent_units(key), self.formula.tidy

        def entry(j: int, k: int) -> sp.Expr:
            pairs = total(
                expect(weight * clustering.pair_products(design, spec.population, a, b))
                for a, b in zip(loadings[j], loadings[k], strict=True)
            )
            apart = tidy.joined(independent[j, k], tidy(self.formula(pairs)))
            return shortest(apart, tidy(apart))

        return symmetric(len(spec.targets), entry)

    @cached_property
    def _in_one_piece(self) -> sp.Matrix | None:
        """Σ_F where its two parts hold expectations that cancel, as for a quantile."""
        if self.spec.model.restrictions or not (parts := self.full.bound).has(n.Expectation):
            return None
        whole = efficient_gradients(self.formula, DesignOperator()).bound
        for equation in list(self.formula.equations.values()):
            constant, rest = equation.as_independent(n.Expectation, as_Add=True)
            scale, mean = rest.as_independent(n.Expectation, as_Add=False)
            if isinstance(mean, n.Expectation):
                whole = whole.xreplace({mean: -constant / scale}).applyfunc(self.formula.tidy)
        return whole if whole.atoms(n.Expectation) < parts.atoms(n.Expectation) else None

    @cached_property
    def _price_of_sampling(self) -> sp.Matrix:
        if not self.spec.model.restrictions:
            return self.godambe_joshi
        difference = self.observed.bound - self.for_independent_units("sigma_F")
        if not self.observed.is_explicit:
            return difference
        return symmetric(difference.rows, lambda j, k: self.formula.tidy(difference[j, k]))

    def outline(self, key: str) -> list[Formula]:
        """The bound through its information matrix, where the inverse is better left unwritten."""
        if key == "godambe_joshi":
            return []
        gradients, sign = self.full if key == "sigma_F" else self.observed, signs.BOUNDS[key]
        if gradients.is_explicit or type(gradients) is not GradientFormulas:
            return []
        if key == "sigma_fp":
            return [line(sign, "=", signs.DEFINITIONS[key])]
        rest = symmetric(
            len(gradients.rest),
            lambda j, k: sp.Add(*gradients.covariance(gradients.rest[j], gradients.rest[k])),
        )
        first: list[Part] = [rest if rest.rows > 1 else rest[0], "+"] if any(rest) else []
        name = n.Introduced("I_F" if key == "sigma_F" else "I_π")
        return [
            line(sign, "=", *first, *signs.sandwich(gradients.rates, name)),
            line(signs.WHERE, name, "=", gradients.information),
        ]

    @cached_property
    def godambe_joshi(self) -> sp.Matrix:
        def entry(j: int, k: int) -> sp.Expr:
            node = conventional.godambe_joshi(self.spec, self.operator.observed_pi, j, k)
            return self.formula.tidy(self.formula(node))

        return symmetric(len(self.spec.targets), entry)


def confirm(key: str, matrix: sp.Matrix, formula: Translator, others: Sequence[Bounds]) -> None:
    """Hold a formula against quadrature, at each setting where it claims to hold."""
    compared = False
    for bounds in others:
        numbers = Readback(bounds._spec.population, formula.leaves)
        resolution = bounds._solution.grid.resolution
        try:
            conditions = filter(formula.regime.is_constant, formula.regime.conditions)
            if getattr(bounds, key) is None or any(numbers.value(c) < 0 for c in conditions):
                continue
            values = np.array([numbers.value(entry, resolution) for entry in matrix]).reshape(
                matrix.shape
            )
        except NoFormulaError:
            continue  # such as sinh(b)/b where b is 0
        spread = np.sqrt(np.diag(bounds.sigma_sp))
        slack = max(_AGREEMENT, 10 * bounds.rel_error) * np.outer(spread, spread)
        if (abs(values - getattr(bounds, key)) > slack).any():
            raise NoFormulaError(DISAGREES)
        compared = True
    if not compared:
        raise NoFormulaError("the formula that was found could not be checked by quadrature")
