"""φ^F, d and φ^obs as formulas, each held against the solver's own at random units."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.solver import Solution
from boundcalc._language.graph import ONE as ONE_NODE
from boundcalc._language.graph import Node, total
from boundcalc._output.document import Formula
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._specification.model import KnownLaw, Moment
from boundcalc._specification.shape_restrictions import Independence
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.abbreviation import in_order
from boundcalc._symbolic.derivation.catalogue import fixes
from boundcalc._symbolic.derivation.chain_rule import ChainRule, WeightedResidual
from boundcalc._symbolic.derivation.factors import split_sum
from boundcalc._symbolic.derivation.quantities import Quantities
from boundcalc._symbolic.derivation.regrouping import Regrouping, with_named_constants
from boundcalc._symbolic.derivation.symbols import Meaning, Symbols
from boundcalc._symbolic.derivation.terms import (
    Terms,
    TermWriter,
    conditioned,
    is_centred,
    merged,
    under_independence,
)
from boundcalc._symbolic.derivation.verification import Verifier
from boundcalc._symbolic.integration.tidy import shared_factors
from boundcalc._symbolic.integration.translate import Translator, valued
from boundcalc._symbolic.notation import ONE, ZERO, Expr
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.typeset import Part, line
from boundcalc._symbolic.solution import EstimatingEquations, GradientFormulas, efficient_gradients

_LONGEST_WRITTEN_OUT = 32  # in size: past this, I⁻¹ × scores is not multiplied out
Halves = tuple[Expr, Expr]  # a function's mean given phase 1, and what is left of it


@dataclass(frozen=True)
class Shown:
    """Lines to print, the names in them, and for a function its formula for each target."""

    lines: Sequence[Formula]
    names: frozenset[str] = frozenset()
    column: Sequence[Expr] = ()


def shown(rows: Sequence[Sequence[Part]], column: Sequence[Expr] = ()) -> Shown:
    lines = [line(*row) for row in rows]
    names = {name for formula in lines for name in re.findall(r"\w+", formula.text)}
    return Shown(lines, frozenset(names), column)


class Influences:
    """The influence functions of a study's targets.

    Each is the projection of φ⁰ (`GradientFormulas.rest`) plus a combination of scores. The first
    part keeps the chain rule's terms wherever the model leaves them whole.
    """

    def __init__(self, formula: Translator, solution: Solution, names: dict[Node, str]) -> None:
        self.formula, self.spec, self.solution = formula, formula.spec, solution
        self.symbols, self.tidy = Symbols(formula, names), formula.tidy
        self.quantities = Quantities(self.symbols)
        self.chain = ChainRule(self.quantities)
        self.writer, self.regrouping = TermWriter(self.chain), Regrouping(self.chain)
        self.verifier = Verifier(formula, solution)
        self.phase1, self.targets = self.spec.population.phase1, range(len(self.spec.targets))
        self.delta, self.score = self.symbols.introduced("δ"), self.symbols.introduced("d")
        self._projected: dict[tuple[GradientFormulas, int], Terms] = {}

    def _efficient(self, operator: DesignOperator) -> GradientFormulas:
        regrouping = self.regrouping
        return efficient_gradients(
            self.formula, operator, regrouping.gradients, regrouping.equations
        )

    @cached_property
    def full(self) -> GradientFormulas:
        return self._efficient(DesignOperator())

    @cached_property
    def observed(self) -> GradientFormulas:
        return self._efficient(self.solution.operator)

    def sign(self, sign: Formula, j: int) -> Formula:
        return signs.of_target(sign, self.spec.names, j)

    def information(self, gradients: GradientFormulas) -> Expr:
        """The symbol for the information, or for the slopes of estimating equations."""
        name = "I_F" if gradients is self.full else "I_π"
        name = "D" if isinstance(gradients, EstimatingEquations) else name
        if len(gradients.positions) != 1:
            return self.symbols.introduced(name)
        symbol = self.symbols.introduced(name, gradients.gram(0, 0))
        self.symbols.meanings[symbol] = Meaning(None, gradients.information[0, 0], silent=True)
        return symbol

    def keeps_terms(self, j: int) -> bool:
        """Whether the chain rule's terms say more than their sum, regrouped, would."""
        restrictions = self.spec.model.restrictions
        has_functions = self.chain.has_functions(j)
        laws_only = all(
            isinstance(r, KnownLaw | Independence) and not r.scores for r in restrictions
        )
        return has_functions or laws_only or self._known_moment is not None

    @cached_property
    def _known_moment(self) -> Moment | None:
        """The model's one assumption, if it is a mean of phase 1 that holds no unknown."""
        moment, *others = self.spec.model.restrictions or [None]
        if others or not isinstance(moment, Moment) or moment.slopes:
            return None
        return moment if self.phase1.fixes(moment.residual) else None

    def terms(self, gradients: GradientFormulas, j: int) -> Terms:
        """The terms of φ⁰, less what the model rules out."""
        if (gradients, j) not in self._projected:
            terms = merged([step.term for step in self.chain.steps(j)])
            if self.spec.model.restrictions and not isinstance(gradients, EstimatingEquations):
                terms = self._projection(gradients, terms)
            self._projected[gradients, j] = terms
        return self._projected[gradients, j]

    def _projection(self, gradients: GradientFormulas, terms: Terms) -> Terms:
        restrictions, tangent = self.spec.model.restrictions, gradients.tangent
        laws = [law for law in restrictions if isinstance(law, KnownLaw)]
        if len(laws) == len(restrictions):
            for law in laws:  # take out E[φ | A, X] − E[φ | X]
                between, within = conditioned(self.quantities, terms, law.whole)
                terms = within + conditioned(self.quantities, between, law.given)[0]
            return terms
        only = restrictions[0] if len(restrictions) == 1 else None
        if (
            isinstance(only, Independence)
            and isinstance(only.first, Given)
            and (gradients is self.full or only.commutes_with(self.phase1))
        ):
            return under_independence(self.quantities, terms, only)
        if (moment := self._known_moment) is not None:
            return [*terms, self._regression_on(moment, terms)]
        removed = [self.formula(tangent.orthocomplement(valued(term.node))) for term in terms]
        kept = [t for t, part in zip(terms, removed, strict=True) if self.formula.is_zero(part)]
        changed = total(term.node for term in terms if term not in kept)
        rest = with_named_constants(changed) - tangent.orthocomplement(valued(changed))
        written = self.regrouping.short(self.formula(rest))
        lump = WeightedResidual(ONE_NODE, self.quantities.shown_as(written, rest))
        return [lump] * (written != 0) + kept

    def _regression_on(self, moment: Moment, terms: Terms) -> WeightedResidual:
        """−ε Cov(φ⁰, ε)/Var(ε), given what the assumption is given."""
        quantities, given = self.quantities, moment.given
        residual = quantities.shown_as(self.regrouping.residuals[moment], moment.residual)
        gradient = split_sum(total(term.node for term in terms), lambda t: fixes(given, t))[1]
        covariance = quantities.whole_mean(gradient * residual, given, ONE_NODE, declared=True)
        variance = quantities.whole_mean(residual**2, given, ONE_NODE, declared=True)
        depth = 1 + max([term.depth for term in terms], default=0)
        return WeightedResidual(-covariance / variance, residual, given, depth)

    def by_phase(self, gradients: GradientFormulas, j: int) -> tuple[Terms, Terms]:
        """The terms of the mean given phase 1, and those of the rest."""
        terms, quantities = self.terms(gradients, j), self.quantities
        is_tangled = any(
            not fixes(self.phase1, term.weight)
            and not is_centred(quantities, term.node, self.phase1)
            for term in terms
        )
        is_full = all(isinstance(r, KnownLaw) for r in self.spec.model.restrictions)
        if is_tangled and is_full and len(terms) > 1 and not gradients.scores:
            # Phase 1 does not fix the weights, so φ^F is conditioned as a whole.
            value = valued(total(term.node for term in terms))
            name = signs.FULL.text + f"[{self.spec.names[j]}]" * (len(self.targets) > 1)
            symbol = self.symbols.named(name, value)
            self.symbols.meanings[symbol] = Meaning(self.writer.sum(terms, j), None, silent=True)
            terms = [WeightedResidual(ONE_NODE, quantities.shown_as(symbol, value))]
        return conditioned(quantities, terms, self.phase1)

    def halves(self, node: Node) -> Halves:
        between = expect(node, self.phase1)
        return self.formula(between), self.formula(node - between)

    def _weighted(self, halves: Halves, factor: Expr) -> Expr:
        """a + factor × b ÷ π, with π by name unless it cancels."""
        (between, within), short = halves, self.regrouping.short
        divided = short(within / self.formula(self.solution.operator.observed_pi))
        if n.size(divided) < n.size(short(within)) - 0.5:
            return self.tidy.joined(short(between), factor * divided)
        weighted = sp.Mul(factor, short(within), 1 / self.regrouping.observed_pi)
        return self.tidy.joined(short(between), weighted)

    @cached_property
    def eif_full(self) -> Shown:
        result = self._combined(
            signs.FULL,
            self.full,
            lambda j: self.writer.sum(self.terms(self.full, j), j),
            lambda node: (self.formula(node), ZERO),
            lambda halves: self.regrouping.short(halves[0]),
        )
        wanted = [influence.full for influence in self.solution.influences]
        self.verifier.confirm_influences(result.column, wanted)
        return result

    @cached_property
    def d(self) -> Shown:
        result = self._augmented(line(self.score), ONE)
        self.verifier.confirm_influences(result.column, [i.d for i in self.solution.influences])
        return result

    @cached_property
    def eif_observed(self) -> Shown:
        result = self._augmented(signs.OBSERVED, self.delta)
        ds = [influence.d for influence in self.solution.influences]
        for delta, wanted in ((ONE, ds), (ZERO, [expect(d, self.phase1) for d in ds])):
            column = [formula.xreplace({self.delta: delta}) for formula in result.column]
            self.verifier.confirm_influences(column, wanted)
        return result

    def _augmented(self, sign: Formula, factor: Expr) -> Shown:
        """E[g | X] + factor × (g − E[g | X])/π, for the efficient gradient g."""

        def from_terms(j: int) -> Expr:
            between, within = [self.writer.sum(t, j) for t in self.by_phase(self.observed, j)]
            return in_order([between, sp.Mul(factor, within, 1 / self.regrouping.observed_pi)])

        return self._combined(
            sign, self.observed, from_terms, self.halves, lambda h: self._weighted(h, factor)
        )

    def _combined(
        self,
        sign: Formula,
        gradients: GradientFormulas,
        from_terms: Callable[[int], Expr],
        split: Callable[[Node], Halves],
        written: Callable[[Halves], Expr],
    ) -> Shown:
        """rest + rates I⁻¹ scores. The rest is written `from_terms`, or else like the scores: it
        is `split` by phase 1, and the halves are `written`."""
        scores = [split(score) for score in gradients.scores]

        def with_weights(j: int, weights: Sequence[Expr]) -> Expr:
            kept = self.keeps_terms(j)
            between, within = [
                rest + sp.Add(*[w * score[half] for w, score in zip(weights, scores, strict=True)])
                for half, rest in enumerate((ZERO, ZERO) if kept else split(gradients.rest[j]))
            ]
            return in_order([from_terms(j) if kept else ZERO, written((between, within))])

        if len(scores) < 2:
            column = []
            for j in self.targets:
                named = [rate / self.information(gradients) for rate in gradients.rates.row(j)]
                forms = [with_weights(j, gradients.weights.row(j)), with_weights(j, named)]
                column.append(forms[n.size(forms[0]) > n.size(forms[1]) + 3])
            return shown([[self.sign(sign, j), "=", column[j]] for j in self.targets], column)
        rest = sp.Matrix([with_weights(j, [ZERO] * len(scores)) for j in self.targets])
        vector = sp.Matrix([written(score) for score in scores])
        row: list[Part] = [sign, "="]
        if any(entry != 0 for entry in rest):
            row += [rest[0] if len(rest) == 1 else rest, "+"]
        row += [
            *signs.rates(gradients.rates),
            signs.inverse(self.information(gradients)),
            signs.multiplicand(self._factored(vector)),
        ]
        result = shown([row], list(rest + gradients.weights * vector))
        if not gradients.is_explicit:
            return result
        weights = [gradients.weights.row(j) for j in self.targets]
        if max(sum(map(n.size, each)) for each in weights) >= _LONGEST_WRITTEN_OUT / 2:
            return result
        column = [with_weights(j, weights[j]) for j in self.targets]
        if max(map(n.size, column)) > _LONGEST_WRITTEN_OUT:
            return replace(result, column=column)
        return shown([row, *[[self.sign(sign, j), "=", column[j]] for j in self.targets]], column)

    @cached_property
    def direction(self) -> tuple[sp.Matrix, Expr]:
        """The full-data scores as a vector z times the factors that they all share."""
        scores = [self.regrouping.short(self.formula(score)) for score in self.full.scores]
        common = sp.Mul(*shared_factors(scores))
        return sp.Matrix([self.tidy(score / common) for score in scores]), common

    @property
    def z(self) -> Expr:
        return self.symbols.introduced("z")

    def _factored(self, vector: sp.Matrix) -> Part:
        """A vector as a multiple of z, if it is one."""
        direction, common = self.direction
        if common != 1 and vector.shape == direction.shape:
            ratios = {self.tidy(a / b) for a, b in zip(vector, direction, strict=True)}
            if len(ratios) == 1:
                return self.z * ratios.pop()
        return vector
