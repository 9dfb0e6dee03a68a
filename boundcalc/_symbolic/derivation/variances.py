"""The variance of a sum of weighted residuals, in uncorrelated parts.

For the average treatment effect these are Hahn's three terms: the variance of the outcome in each
arm divided by the arm's probability, and the variance of the conditional effect.
"""

from collections.abc import Sequence
from dataclasses import replace

from boundcalc._language.graph import ONE, ZERO, Node, substitute, total
from boundcalc._population.conditioning import Given, conditioning, relevant
from boundcalc._population.expectation import NOTHING, covariance
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.abbreviation import in_order
from boundcalc._symbolic.derivation.catalogue import fixes
from boundcalc._symbolic.derivation.chain_rule import WeightedResidual
from boundcalc._symbolic.derivation.factors import (
    common_factor,
    factors,
    fixed_levels,
    is_constant,
    is_event,
    split_product,
    split_sum,
    summands,
)
from boundcalc._symbolic.derivation.quantities import without
from boundcalc._symbolic.derivation.terms import Terms, TermWriter
from boundcalc._symbolic.integration.translate import quantities_in, valued
from boundcalc._symbolic.notation import Expr


class VarianceParts:
    """The variance of a sum of weighted residuals, part by part.

    `terms` add up to a function φ with E[φ | given] = 0.
    """

    def __init__(self, writer: TermWriter, terms: Terms, given: Given = NOTHING) -> None:
        self.writer, self.quantities, self.formula = writer, writer.quantities, writer.formula
        self.given = given
        self._parts = [part for group in self._groups(terms) for part in self._squares(group)]

    def variance(self, factor: Node = ONE) -> list[Expr]:
        """The parts of E[factor × φ²], where `factor` is a function of what is given."""
        if is_constant(factor) and len(summands(factor)) > 1:  # so that 1/π − 1 stays a factor
            factor = self.quantities.shown_as(self.formula(factor), valued(factor))
        parts = [self._averaged(factor * square, given) for square, given in self._parts]
        return [part for part in parts if part != 0]

    def conditional_variance(self) -> Node:
        """Var[φ | given]."""
        return total(self.quantities.mean(square, self.given) for square, _ in self._parts)

    def _groups(self, terms: Terms) -> list[Terms]:
        """As many groups as can be made with no correlation between two of them."""
        groups: list[Terms] = []
        for term in terms:
            linked = [g for g in groups if not all(self._uncorrelated(term, t) for t in g)]
            position = groups.index(linked[0]) if linked else len(groups)
            groups = [group for group in groups if group not in linked]
            groups.insert(position, [*[t for group in linked for t in group], term])
        return groups

    def _uncorrelated(self, a: WeightedResidual, b: WeightedResidual) -> bool:
        """Two terms are, if they lie on disjoint events or one has mean 0 given the other."""
        events = [split_product(term.weight, is_event)[0] for term in (a, b)]
        if self.formula.is_zero(self.formula(events[0]) * self.formula(events[1])):
            return True
        return any(
            fixes(given, other.node)
            for term, other in ((a, b), (b, a))
            for given in (self._centred_given(term), term.also_given)
        )

    @staticmethod
    def _centred_given(term: WeightedResidual) -> Given:
        """A term on the event A = 1 is 0 elsewhere, so its mean is 0 given A too."""
        event = split_product(term.weight, is_event)[0]
        levels = fixed_levels(event)
        is_whole = all(map(fixed_levels, factors(event)))
        return conditioning([*term.given.nodes, *levels]) if is_whole else term.given

    def _squares(self, group: Terms) -> list[tuple[Node, Given]]:
        """Functions whose means add up to the group's variance, each with what it depends on.

        With the group written as w × event × r, and G what w depends on, they are
        w² × event × Var[r | event, G] and w² × event × E[r | event, G]².
        """
        if len(group) > 1 and len({term.residual for term in group}) == 1:
            weights = [term.weight for term in group]
            written = in_order(list(map(self.writer.weight, weights)))
            summed = self.quantities.shown_as(written, valued(total(weights)))
            group = [replace(group[0], weight=summed)]
        common = common_factor([term.weight for term in group])
        event, weight = split_product(common, is_event)
        nodes = [node for term in group for node in term.given.nodes]
        coarse = self._given([*nodes, *self.given.nodes], event, weight)
        residual: Node = ZERO
        for term in group:
            ratio, parts = term.weight / common, [term.residual]
            if fixes(coarse, ratio):  # keep apart what does not vary, which the variance drops
                parts = list(split_sum(term.residual, lambda part: fixes(coarse, part)))
            residual += total(ratio * part for part in parts)
        functions = [q for q in quantities_in(residual) if not is_constant(q)]
        fine = self._given([*coarse.nodes, *[v for q in functions for v in q.variables]], event)
        needs_bayes = bool(relevant(event.variables, fine.variables)[1])
        is_centred = all(without(term.given, event) == coarse for term in group)
        if needs_bayes or (is_centred and coarse.nodes):
            fine = coarse
        quantities = self.quantities
        if event is ONE and not coarse.nodes and is_constant(weight):
            return [(weight**2 * self._marginal_variance(residual), NOTHING)]
        variance, is_worked_out = quantities.variance(residual, fine, event)
        given = fine if is_worked_out else coarse
        if given != fine:
            variance = quantities.variance(residual, given, event)[0]
        mean = ZERO if is_centred and given == coarse else quantities.mean(residual, given, event)
        if mean is not ZERO:
            mean = quantities.shown_as(self.writer.ordered(mean), valued(mean))
        return [(weight**2 * event * part, given) for part in (variance, mean**2)]

    @staticmethod
    def _given(nodes: Sequence[Node], event: Node, weight: Node = ONE) -> Given:
        given = conditioning(nodes)
        if not fixes(given, weight):
            given = conditioning([*nodes, *weight.variables])
        return without(given, event)

    def _marginal_variance(self, residual: Node) -> Node:
        residual = split_sum(residual, is_constant)[1]
        outside, core = split_product(residual, is_constant)
        if is_event(core):
            return self.quantities.variance(residual)[0]
        description = self.quantities.description(core, kind=n.Variance)
        return outside**2 * self.quantities.shown_as(
            description, covariance(valued(core), valued(core))
        )

    def _averaged(self, square: Node, given: Given) -> Expr:
        """E[square], with the probability of an event in place of its indicator."""
        event, rest = split_product(square, is_event)
        rest = substitute(rest, fixed_levels(event))
        if fixes(given, rest):
            square = rest * self.quantities.mean(event, given)
        constant, varying = split_product(square, is_constant)
        if varying is ONE:
            return self.writer.weight(constant)
        return self.writer.weight(constant, self.quantities.description(varying))
