"""Proofs of claims, with every parameter a symbol. A proof that fails shows nothing."""

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._errors import BoundcalcError
from boundcalc._language.graph import ONE, ZERO, Node
from boundcalc._population.expectation import expect
from boundcalc._specification.specification import Specification
from boundcalc._symbolic.attempts import SYMPY_FAILURES, condition_notes
from boundcalc._symbolic.bound_formulas import BoundFormulas
from boundcalc._symbolic.claims.declared import Claim
from boundcalc._symbolic.integration.translate import Style, Translator
from boundcalc._symbolic.limit import Deadline, NoFormulaError
from boundcalc._symbolic.solution import GradientFormulas

_SHARE = 0.3  # of the time that is left, for one claim


def general_translator(spec: Specification) -> Translator:
    """One that keeps every parameter a symbol, and reads nothing from a stand-in."""
    formula = Translator(spec, spec.population.parameters.values, Style(linear=True))
    formula.regime.in_general = True
    return formula


class Prover:
    """Shows by algebra that a claim less what it should be is 0."""

    def __init__(self, spec: Specification, deadline: Deadline) -> None:
        self.spec, self.deadline = spec, deadline
        self.formula = general_translator(spec)
        self.bounds = BoundFormulas(self.formula)

    @property
    def notes(self) -> list[str]:
        """The conditions under which the proofs so far hold."""
        return condition_notes([self.formula], "The proofs")

    def proves(self, claim: Claim, verdict: str) -> bool:
        """Of an inefficient claim, that it is valid: its excess variance is seen in numbers."""

        def attempt() -> bool:
            if claim.kind != "influence":
                return self._is_bound(claim)
            shown = self._is_efficient if verdict == "efficient" else self._is_gradient
            return self._is_observed(claim) and shown(claim)

        try:
            return self.deadline.run(attempt, _SHARE)
        except (NoFormulaError, BoundcalcError, *SYMPY_FAILURES):
            return False

    def _is_zero(self, node: Node) -> bool:
        return node is ZERO or self.formula.is_zero(self.formula(node))

    def _is_bound(self, claim: Claim) -> bool:
        bound = getattr(self.bounds, claim.kind)[claim.target, claim.target]
        return self.formula.is_zero(self.formula(claim.node) - bound)

    def _is_observed(self, claim: Claim) -> bool:
        return self._is_zero(claim.unsampled - expect(claim.unsampled, self.spec.population.phase1))

    def _is_gradient(self, claim: Claim) -> bool:
        """Two gradients differ by a direction that the model forbids, and agree on the scores."""
        g, full = claim.gradient, GradientFormulas(self.formula, DesignOperator(), ())
        excess = g - self.spec.targets[claim.target].influence
        return self._is_zero(excess - full.tangent.orthocomplement(excess)) and all(
            self._is_zero(expect(g * score) - full.rate(claim.target, k))
            for k, score in enumerate(full.tangent.scores)
        )

    def _is_efficient(self, claim: Claim) -> bool:
        """Its gradient g is the least one, and it is E[g | phase 1] for a unit that is not seen."""
        between = expect(claim.gradient, self.spec.population.phase1)
        if claim.p is not ONE and not self._is_zero(claim.unsampled - between):
            return False
        least = self.bounds.observed.gradient(claim.target)
        return self.formula.is_zero(self.formula(claim.gradient) - least)
