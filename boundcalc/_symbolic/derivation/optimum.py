"""The form of the optimal inclusion probability.

Σ_sp falls at the rate Var(d | X) as π(X) rises, so at the optimum that rate is in one proportion
to the cost wherever π is free to move (Chiba and Morikawa, theorem 3.14).
"""

from typing import Literal

import sympy as sp

from boundcalc._bounds.solver import CLOSED_FORM, ITERATION
from boundcalc._input.section import as_table
from boundcalc._language.graph import Node
from boundcalc._output.document import Formula
from boundcalc._population.conditioning import conditioning
from boundcalc._population.expectation import covariance, expect
from boundcalc._specification.model import KnownLaw
from boundcalc._specification.specification import Specification
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.influences import Shown, shown
from boundcalc._symbolic.derivation.workings import Workings
from boundcalc._symbolic.integration.tidy import shortest
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import ONE, Expr
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.typeset import Part
from boundcalc._symbolic.solution import Defined

Form = Literal["constant", "neyman", "threshold", "condition"]


def form(w: Workings) -> Form:
    """Neyman's form needs a gradient that π does not change within phase 1; the threshold form
    needs π to cancel from d."""
    design, restrictions, phase1 = w.spec.design, w.spec.model.restrictions, w.phase1
    if design.constant_in_strata and not design.strata:
        return "constant"
    seen = [
        phase1.includes(r.whole) if isinstance(r, KnownLaw) else phase1.fixes(r.residual)
        for r in restrictions
    ]
    if isinstance(w.full, Defined) or all(seen):
        return "neyman"
    outcome_only = all(r.given.includes(phase1) for r in restrictions)
    parametric = design.kind != "pps" and not w.spec.model.truth.functions
    if outcome_only and parametric and all(w.formula.is_zero(w.halves(r)[1]) for r in w.full.rest):
        return "threshold"
    return "condition"


def declared_cost(spec: Specification) -> Node | None:
    written = as_table(spec.tables.get("optimize"), "[optimize]").get("cost")
    return None if written is None else spec.bind(written, "[optimize] cost")


class Optimum:
    def __init__(self, w: Workings) -> None:
        self.w, self.naming, self.design = w, w.naming, w.spec.design
        self.multiplier = w.naming.own("λ")
        self.strata = conditioning(self.design.strata) if self.design.constant_in_strata else None
        self.cost = ONE
        if cost := declared_cost(w.spec):
            self.cost = w.tidy(w.formula(expect(cost, self.strata or w.phase1)))

    def _spread(self, weights: list[Expr], nodes: list[Node]) -> Expr:
        """The variance of a weighted sum given phase 1, averaged over the stratum if need be."""
        w, pairs = self.w, list(zip(weights, nodes, strict=True))
        terms = [(u * v, covariance(a, b, w.phase1)) for u, a in pairs for v, b in pairs]
        within = self.naming.short(sp.Add(*[scale * w.formula(node) for scale, node in terms]))
        if self.strata is None:
            return within
        general = self.naming.mean(within, self.strata)
        if n.is_closed(general):
            return general
        closed = sp.Add(*[scale * w.formula(expect(node, self.strata)) for scale, node in terms])
        return shortest(self.naming.short(closed), general) if n.is_closed(closed) else general

    def neyman(self) -> Shown:
        w, own = self.w, self.w.full
        rows: list[list[Part]] = []
        column = []
        for j, rest in enumerate(own.rest):
            if own.scores or self.strata:
                spread = self._spread([ONE, *own.weights.row(j)], [rest, *own.scores])
            else:
                spread = w.spread(rest)
            if w.solution.basis in (CLOSED_FORM, ITERATION):
                node = covariance(
                    w.solution.influences[j].gradient, w.solution.influences[j].gradient, w.phase1
                )
                w.confirm([spread], [expect(node, self.strata) if self.strata else node])
            column.append(self._rule(w.tidy(spread / self.cost)))
            rows.append([w.sign(signs.OPTIMAL, j), "=", column[-1]])
        return shown(rows, column)

    def _rule(self, ratio: Expr) -> Expr:
        """λ takes up whatever factor is the same for every unit."""
        if ratio == 0:
            raise NoFormulaError("the target is known from phase 1, so no design is better")
        xs = n.random_in(ratio)
        scale, varying = ratio.as_independent(*xs, as_Add=False) if xs else (ratio, ONE)
        if xs and self.w.formula.regime.guess(scale) < 0:
            varying = -varying
        if self.design.kind == "pps":
            return 2 / (1 + sp.sqrt(1 + self.multiplier / varying))
        return n.Minimum(ONE, self.multiplier * self.w.formula.regime.root(varying))

    def threshold(self) -> Shown:
        scores = self.w.full.scores
        weights = (
            [self.naming.own(f"a{k + 1}") for k in range(len(scores))] if len(scores) > 1 else [ONE]
        )
        worth = self.w.tidy(self._spread(weights, scores) / self.cost)
        rule = n.Where(n.Less(self.multiplier, worth), *map(self.naming.own, ("ceiling", "floor")))
        rows: list[list[Part]] = [[signs.OPTIMAL, "=", rule]]
        if len(scores) > 1:
            own = self.w.observed
            row = [signs.words("the row for the target in")] * (own.rates.rows > 1)
            matrix = [*signs.rates(own.rates), signs.inverse(self.w.information(own))]
            at = [signs.words("at"), signs.OPTIMAL]
            rows.append([signs.WHERE, sp.Matrix([weights]), "=", *row, *matrix, *at])
        return shown(rows, [rule] * len(self.w.spec.targets))

    def condition(self) -> Shown:
        worth = signs.operator("Var", [self.w.score], self.w.x)
        if self.strata:
            worth = signs.operator("E", [worth], self.naming.given(self.strata))
        odds: list[Part] = [Formula("(1 - π*)", r"(1 - \pi^{*})")] * (self.design.kind == "pps")
        return shown([[*odds, worth, "=", self.multiplier * self.cost]])
