"""What is wrong with a refuted claim, as a formula: the claim less the nearest right one.

The valid influence functions are the efficient one plus anything of mean 0 that is orthogonal to
the observed-data tangent space. In mean square, a claim φ less the nearest of them is therefore

    E[g] + E[G | X] + (δ/p)(G − E[G | X]) + (1 − δ)(φ₀ − E[φ₀ | X]).

X is phase 1, and φ₀ is the claim at δ = 0. g is the claim's mean over the sampling, with E[φ₀ | X]
for φ₀. G is the projection of g − E[g] on the tangent space, in the design's metric, less the
target's efficient gradient.
"""

from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._errors import BoundcalcError
from boundcalc._language.graph import ONE, Node
from boundcalc._population.expectation import expect
from boundcalc._specification.specification import Specification
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.attempts import SYMPY_FAILURES, condition_notes
from boundcalc._symbolic.claims.declared import Claim, claim_names
from boundcalc._symbolic.claims.proof import general_translator
from boundcalc._symbolic.integration.fractions import cancelled
from boundcalc._symbolic.integration.tidy import shortest
from boundcalc._symbolic.limit import DISAGREES, Deadline, NoFormulaError
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.printing.typeset import line
from boundcalc._symbolic.solution import GradientFormulas

_SHARE = 0.25  # of the time that is left, for one claim
_LONGEST = 400  # characters; a longer formula explains nothing
_AGREEMENT = 1e-6  # between the formula and the node, relative to their root mean square


@dataclass(frozen=True)
class _Parts:
    """The discrepancy is between + (δ/p) × within + (1 − δ) × unseen."""

    between: Node
    within: Node
    unseen: Node


class Discrepancies:
    """Writes them for the claims of one setting, in the study's own names."""

    def __init__(self, spec: Specification, deadline: Deadline) -> None:
        self.spec, self.deadline = spec, deadline
        design = spec.design
        self.operator = DesignOperator(
            spec.population.phase1, design.required_pi(), design.response
        )
        self.formula = general_translator(spec)

    @property
    def notes(self) -> list[str]:
        """The conditions under which the formulas written so far hold."""
        return condition_notes([self.formula], "The differences given")

    def text(self, claim: Claim) -> str | None:
        """The claim less the nearest valid influence function, if it has a short formula."""
        try:
            text = self.deadline.run(lambda: line(self._written(claim)).text, _SHARE)
        except (NoFormulaError, BoundcalcError, *SYMPY_FAILURES):
            return None
        return text if len(text) <= _LONGEST else None

    def _parts(self, claim: Claim) -> _Parts:
        phase1, target = self.operator.phase1, self.spec.targets[claim.target]
        unsampled = expect(claim.unsampled, phase1)
        g = unsampled + claim.p * (claim.sampled - unsampled)
        tangent = GradientFormulas(self.formula, self.operator, ()).tangent
        efficient = tangent.efficient_gradient(target.influence, target.slopes)
        whole = expect(g) + tangent.efficient_gradient(g - expect(g)) - efficient
        between = whole if claim.p is ONE else expect(whole, phase1)
        return _Parts(between, whole - between, claim.unsampled - unsampled)

    def _written(self, claim: Claim) -> Expr:
        parts, names = self._parts(claim), self._names(claim)
        between = self._short(parts.between, names)
        if claim.p is ONE:
            return between
        local, _ = claim_names(self.spec, claim.delta)
        delta = n.Random("delta" if "delta" in local else "δ", real=True)
        weighted = delta * self._short(parts.within / claim.p, names)
        unseen = (1 - delta) * self._short(parts.unseen, names)
        terms = [term for term in (between, weighted, unseen) if term != 0]
        return n.InOrder(*terms) if len(terms) > 1 else sp.Add(*terms)

    def _names(self, claim: Claim) -> list[tuple[Expr, Expr]]:
        """The target, the notation and the parameters' formulas, each with what it stands for."""
        population, target = self.spec.population, self.spec.targets[claim.target]
        nodes = {name: self.spec.model.truth(node) for name, node in population.symbols.items()}
        nodes |= {
            name: population.bind(f"`{name}`", name) for name in population.parameters.formulas
        }
        if target.name not in population.named:
            nodes = {target.name: target.value} | nodes
        names = []
        for name, node in nodes.items():
            with suppress(NoFormulaError):
                meaning = self.formula(node)
                if meaning.args and not (meaning.is_number and not meaning.has(n.Atomic)):
                    kind = n.Random if node.variables else sp.Symbol
                    names.append((self.formula.symbol(kind(name, real=True), node), meaning))
        return names

    def _short(self, node: Node, names: list[tuple[Expr, Expr]]) -> Expr:
        """A short formula for `node`, once quadrature agrees with it."""
        formula = self.formula
        expr = formula(node)
        if formula.is_zero(expr):
            return n.ZERO
        expr = shortest(formula.tidy(expr), formula.tidy(cancelled(expr)))
        expr = shortest(*[formula.tidy.named(expr, order) for order in (names, names[::-1])])
        numbers = formula.regime.numbers
        size = numbers.quadrature.number(expect(node**2), accuracy=0.01, scale=_AGREEMENT**2)
        gap = expect((numbers.node(expr) - node) ** 2)
        if numbers.quadrature.number(gap, _AGREEMENT**2, size + 1) > _AGREEMENT**2 * (size + 1):
            raise NoFormulaError(DISAGREES)
        return expr
