"""The form of the optimal inclusion probability.

With response probability r, Σ_sp falls at the rate r Var(d | X) as π(X) rises. At the optimum that
rate is in one proportion to the cost wherever π is free to move (Chiba and Morikawa, theorem 3.14).
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import sympy as sp

from boundcalc._bounds.conventional import ESTIMATORS, Estimator, estimator_named
from boundcalc._bounds.design_variance import selection_residual
from boundcalc._errors import InputError, suggestion
from boundcalc._input.section import as_table
from boundcalc._language import graph
from boundcalc._language.graph import Node
from boundcalc._output.document import Formula
from boundcalc._population.conditioning import conditioning
from boundcalc._population.expectation import covariance, expect
from boundcalc._population.law import NeedsFamilyError
from boundcalc._specification.model import Moment
from boundcalc._specification.specification import Specification
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.influences import Shown, shown
from boundcalc._symbolic.derivation.split import conditional_variance
from boundcalc._symbolic.derivation.symbols import Meaning
from boundcalc._symbolic.derivation.variances import VarianceParts
from boundcalc._symbolic.derivation.verification import PART_AGREEMENT
from boundcalc._symbolic.derivation.workings import READABLE, Workings
from boundcalc._symbolic.integration.tidy import shortest
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import ONE, Expr
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.typeset import Part
from boundcalc._symbolic.solution import EstimatingEquations

Form = Literal["neyman", "threshold", "condition"]


def form(w: Workings) -> Form:
    """Neyman's form needs a gradient that π does not change within phase 1; the threshold form
    needs π to cancel from d."""
    design, restrictions, phase1 = w.spec.design, w.spec.model.restrictions, w.phase1
    seen = [
        phase1.fixes(r.residual) if isinstance(r, Moment) else phase1.includes(r.whole)
        for r in restrictions
    ]
    if isinstance(w.full, EstimatingEquations) or all(seen):
        return "neyman"
    outcome_only = all(r.given.includes(phase1) for r in restrictions)
    parametric = design.kind != "pps" and not w.spec.model.truth.functions
    if outcome_only and parametric and all(w.formula.is_zero(w.halves(r)[1]) for r in w.full.rest):
        return "threshold"
    return "condition"


def declared_cost(spec: Specification) -> Node | None:
    written = as_table(spec.tables.get("optimize"), "[optimize]").get("cost")
    return None if written is None else spec.bind(written, "[optimize] cost")


def declared_estimator(spec: Specification) -> str:
    """Whose variance the design is to minimise, from `[optimize]` or `[plan]`."""
    names = {}
    for table in ("optimize", "plan"):
        name = as_table(spec.tables.get(table), f"[{table}]").get("estimator")
        if name is not None and name not in ESTIMATORS:
            hint = suggestion(str(name), ESTIMATORS)
            raise InputError(f"[{table}] estimator: '{name}' is not an estimator. {hint}")
        names[name] = table
    names.pop(None, None)
    if len(names) > 1:
        raise InputError("[plan] estimator: [optimize] names another. Give it in one table only.")
    return next(iter(names), "efficient")


class OptimalRule:
    """π* as a function of phase 1, up to the multiplier λ."""

    def __init__(self, w: Workings) -> None:
        self.w, self.regrouping, self.design = w, w.regrouping, w.spec.design
        self.multiplier = w.symbols.introduced("λ")
        self.strata = conditioning(self.design.strata) if self.design.constant_in_strata else None
        self.cost = ONE
        if cost := declared_cost(w.spec):
            mean_cost = expect(cost, self.strata or w.phase1)
            self.cost = w.tidy(w.formula(mean_cost))
            w.verifier.confirm([self.cost], [mean_cost], tolerance=PART_AGREEMENT)

    def _rate(self, formula: Expr, parts: Sequence[tuple[Expr, Node]]) -> Expr:
        """A function of phase 1, or its mean over the stratum if π is one number there.

        `formula` is checked to be the sum over `parts` of a constant times a node.
        """
        w, number = self.w, self.w.formula.regime.numbers.node
        if self.strata is not None:
            formula = self.regrouping.mean(formula, self.strata)
            parts = [(scale, expect(node, self.strata)) for scale, node in parts]
            with suppress(NoFormulaError):
                if not n.is_closed(formula):
                    closed = sp.Add(*[scale * w.formula(node) for scale, node in parts])
                    if n.is_closed(closed):
                        formula = shortest(self.regrouping.short(closed), formula)
        wanted = graph.total(number(scale) * node for scale, node in parts)
        w.verifier.confirm([formula], [wanted], tolerance=PART_AGREEMENT)
        return formula

    def _variance(self, weights: list[Expr], nodes: list[Node], response_power: int) -> Expr:
        """Var[Σ weight × node | phase 1] × r^power, as a rate."""
        w, pairs = self.w, list(zip(weights, nodes, strict=True))
        parts = [(u * v, covariance(a, b, w.phase1)) for u, a in pairs for v, b in pairs]
        formula = self.regrouping.short(sp.Add(*[s * w.formula(node) for s, node in parts]))
        response = self.design.response**response_power
        return self._rate(
            formula * self.regrouping.response**response_power,
            [(scale, node * response) for scale, node in parts],
        )

    def neyman(self) -> Shown:
        """π* ∝ √(Var[φ^F | X]/(r × cost))."""
        w, full, rates = self.w, self.w.full, []
        for j, rest in enumerate(full.rest):
            if full.scores:
                rates.append(self._variance([ONE, *full.weights.row(j)], [rest, *full.scores], -1))
                continue
            if w.keeps_terms(j):
                within = VarianceParts(w.writer, w.by_phase(full, j)[1], w.phase1)
                variance = w.writer.ordered(within.conditional_variance())
            else:
                variance = conditional_variance(w, rest)
            node = covariance(rest, rest, w.phase1) / self.design.response
            rates.append(self._rate(variance / self.regrouping.response, [(ONE, node)]))
        return self._rules(list(map(self._rule, rates)))

    def _rules(self, column: list[Expr]) -> Shown:
        w = self.w
        return shown([[w.sign(signs.OPTIMAL, j), "=", column[j]] for j in w.targets], column)

    def _rule(self, rate: Expr) -> Expr:
        """λ takes up whatever factor is the same for every unit."""
        ratio = rate / self.cost
        if not ratio.has(n.InOrder):
            ratio = shortest(ratio, self.w.tidy(ratio))
        if ratio == 0:
            raise NoFormulaError("the target is known from phase 1, so no design is better")
        xs, regime = n.random_in(ratio), self.w.formula.regime
        scale, varying = ratio.as_independent(*xs, as_Add=False) if xs else (ratio, ONE)
        if xs and regime.guess(scale) < 0:
            varying = -varying
        if self.design.kind == "pps":
            return 2 / (1 + sp.sqrt(1 + self.multiplier / varying))
        below = sp.Mul(*[1 / f for f in sp.Mul.make_args(varying) if f.is_Pow and f.exp == -1])
        if regime.guess(below) <= 0:
            below = ONE
        return n.Minimum(ONE, self.multiplier * regime.root(varying * below) / sp.sqrt(below))

    def for_estimator(self, name: str) -> Shown:
        """π* ∝ √(E[u² | X]/(r × cost)), for an estimator that is the weighted mean of u."""
        w, column = self.w, []
        try:
            estimator = estimator_named(name, w.spec, self.design)
        except NeedsFamilyError:
            estimator = None
        if estimator is None:
            raise NoFormulaError("these targets have no estimator of that kind")
        if estimator.moves_with_pi or self.design.kind not in ("poisson", "stratified"):
            raise NoFormulaError("the estimator's residual moves with π under this design")
        for j in w.targets:
            u = self._residual(estimator, j)
            node = expect(w.formula.leaves[u] ** 2, w.phase1)
            square = self.regrouping.mean(u**2, w.phase1)
            closed = w.quantities.closed_form(node) if self.strata is None else None
            if closed is not None and n.is_closed(closed):
                closed = w.quantities.in_users_names(closed)
                square = closed if n.size(closed) <= READABLE / 2 else square
            rate = (u**2 if self.strata else square) / self.regrouping.response
            column.append(self._rule(self._rate(rate, [(ONE, node / self.design.response)])))
        return self._rules(column)

    def _residual(self, estimator: Estimator, j: int) -> Expr:
        w = self.w
        node = selection_residual(self.design, estimator.terms[j])
        symbol = w.symbols.named(w.symbols.free_name(node, ["u"]), node)
        closed = w.quantities.closed_form(node)
        is_readable = closed is not None and n.size(closed) <= READABLE
        w.symbols.meanings[symbol] = Meaning(None, closed, silent=not is_readable)
        return symbol

    def threshold(self) -> Shown:
        """π* is at its ceiling where r Var[a·S | X] ÷ cost is above λ, and else at its floor."""
        w, scores = self.w, self.w.full.scores
        weights = [ONE]
        if len(scores) > 1:
            # The formula holds whatever the weights are, so any numbers serve to check it.
            names = [f"a{k + 1}" for k in range(len(scores))]
            weights = [w.symbols.introduced(a, graph.HALF + k) for k, a in enumerate(names)]
        rate = self._variance(weights, scores, 1)
        limits = map(w.symbols.introduced, ("ceiling", "floor"))
        rule = n.Where(n.Less(self.multiplier, w.tidy(rate / self.cost)), *limits)
        rows: list[list[Part]] = [[signs.OPTIMAL, "=", rule]]
        if len(scores) > 1:
            row = [signs.words("the row for the target in")] * (w.observed.rates.rows > 1)
            matrix = [*signs.rates(w.observed.rates), signs.inverse(w.information(w.observed))]
            at = [signs.words("at"), signs.OPTIMAL]
            rows.append([signs.WHERE, sp.Matrix([weights]), "=", *row, *matrix, *at])
        return shown(rows, [rule] * len(w.targets))

    def condition(self) -> Shown:
        """r Var[d | X] = λ × cost."""
        w = self.w
        variance = signs.factor(signs.operator("Var", [w.score], w.x))
        rate: Part = self.regrouping.response * variance
        if self.strata:
            rate = signs.operator("E", [rate], w.symbols.given(self.strata))
        odds: list[Part] = [Formula("(1 - π*)", r"(1 - \pi^{*})")] * (self.design.kind == "pps")
        return shown([[*odds, rate, "=", self.multiplier * self.cost]])
