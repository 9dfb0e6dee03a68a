"""Short formulas for influence functions under a model, in terms of its residuals ε.

The projection onto a model's tangent space gives a long formula, with no structure worth keeping.
It is multiplied out, and each part that is an assumption's residual, a probability of selection or
of response, or a long P(A = 1 | X) is replaced by a symbol: ε, π, r or p. Under E[Y | X] = a + b X,
for example, Y − a − b X becomes ε.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import sympy as sp

from boundcalc._language.graph import ONE, Node, substitute, total
from boundcalc._language.operators import Mean, outermost
from boundcalc._population.conditioning import Given, relevant
from boundcalc._population.expectation import NOTHING
from boundcalc._population.variables import ancestry
from boundcalc._specification.model import Moment
from boundcalc._specification.shape_restrictions import ShapeRestriction
from boundcalc._specification.unspecified import alias
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.abbreviation import abbreviated
from boundcalc._symbolic.derivation.chain_rule import ChainRule
from boundcalc._symbolic.derivation.symbols import Meaning
from boundcalc._symbolic.integration.translate import quantities_in
from boundcalc._symbolic.notation import Expr

_LONGEST_DESIGN = 60  # in size; a longer π is left as the study declares it
_LONGEST_PROBABILITY = 3  # in size; a longer one is named p


def with_named_constants(node: Node) -> Node:
    """`node` in a form that can be integrated: its constants keep their names, and its functions
    give way to their values."""
    forms = {q: q.value if q.variables else alias(q.value, q.data) for q in quantities_in(node)}
    return substitute(node, forms)


class Regrouping:
    """The names that keep a model's formulas short, and those of the design's probabilities."""

    def __init__(self, chain: ChainRule) -> None:
        self.chain, self.symbols, self.quantities = chain, chain.symbols, chain.quantities
        self.formula, self.spec, self.tidy = chain.formula, chain.spec, chain.formula.tidy

    @cached_property
    def gradients(self) -> list[Node]:
        """Each target's φ⁰, with the constants in it by name."""
        steps = map(self.chain.steps, range(len(self.spec.targets)))
        return [with_named_constants(total(step.term.node for step in each)) for each in steps]

    @cached_property
    def equations(self) -> dict[Moment, Node]:
        """Each residual; for a plain equation, as it was written, with its unknowns by name."""
        model, residuals = self.spec.model, {}
        values = dict(model.truth.values)
        for name, unknown in model.solved.items():
            symbol = sp.Symbol(name, real=True)
            self.formula.names[name] = self.formula.symbol(symbol, values[unknown])
            values[unknown] = alias(values[unknown], name)
        named = replace(model.truth, values=values)
        for moment in model.restrictions:
            if isinstance(moment, Moment):
                h = moment.equation.h
                plain = isinstance(h, Mean) and not h.given and not outermost(h.operand)
                residuals[moment] = named(h.args[0]) if plain else moment.residual
        return residuals

    @cached_property
    def residuals(self) -> dict[Moment, Expr]:
        """The symbol ε of each assumption's residual."""
        several = len(self.equations) > 1
        return {
            moment: self.symbols.defined("ε" + str(k) * several, residual)
            for k, (moment, residual) in enumerate(self.equations.items(), 1)
        }

    @cached_property
    def errors(self) -> dict[Node, Expr]:
        """The symbol ε of each error that is assumed independent or symmetric."""
        shapes = [r for r in self.spec.model.restrictions if isinstance(r, ShapeRestriction)]
        nodes = dict.fromkeys(node for r in shapes for node in r.outcomes if not node.opaque)
        several = len(nodes) + len(self.equations) > 1
        return {
            node: self.symbols.defined("ε" + str(k) * several, node)
            for k, node in enumerate(nodes, len(self.equations) + 1)
        }

    def _probability(self, name: str, node: Node) -> Expr:
        written = self.quantities.closed_form(node)
        if written is None:
            return self.symbols.introduced(name, node)
        is_short = node is ONE or isinstance(written, sp.Symbol | n.Open)
        if is_short:
            return written
        symbol = self.symbols.introduced(name, node)
        is_long = n.size(self.in_users_names(written)) > _LONGEST_DESIGN
        self.symbols.meanings[symbol] = Meaning(None, written, silent=is_long)
        return symbol

    @cached_property
    def pi(self) -> Expr:
        """The probability of selection."""
        return self._probability("π", self.spec.design.required_pi())

    @cached_property
    def response(self) -> Expr:
        """The probability that a selected unit responds."""
        return self._probability("r", self.spec.design.response)

    @property
    def observed_pi(self) -> Expr:
        return self.pi * self.response

    @cached_property
    def _probabilities(self) -> list[Expr]:
        """Names for the long probabilities of variables that are 0 or 1."""
        nodes = {x: self.formula.leaves[x].args[0] for x in self.tidy.binary}
        return [
            self.symbols.defined(self.symbols.free_name(p, ["p", f"p_{x.name}"]), p)
            for x, p in nodes.items()
            if p.variables and n.size(self.in_users_names(self.formula(p))) > _LONGEST_PROBABILITY
        ]

    def in_users_names(self, f: Expr) -> Expr:
        return self.quantities.in_users_names(f)

    def short(self, f: Expr) -> Expr:
        """f tidied, with each name brought in where that makes it shorter."""
        if f == 0:
            return f
        symbols = [*self.residuals.values(), *self.errors.values(), *self._probabilities]
        names = [(symbol, self.symbols.meanings[symbol].formula) for symbol in symbols]
        f = f.xreplace(self.quantities.roots)
        f = self.tidy.named(f, [*names, *self.quantities.derived_variables])
        return abbreviated(f, self.quantities.abbreviations)

    def in_full(self, formulas: Iterable[Expr]) -> list[Expr]:
        """With no name for any function."""
        derived = dict(self.quantities.derived_variables)
        return [self.symbols.expanded(formula).xreplace(derived) for formula in formulas]

    def mean(
        self, f: Expr, given: Given = NOTHING, kind: type[n.Expectation] = n.Expectation
    ) -> Expr:
        """E[f | given] or Var[f | given] as it stands, with what does not vary taken out."""
        leaves = self.formula.leaves
        over = ancestry(v for x in n.random_in(f) for v in leaves[x].variables) - given.variables
        xs = [x for x in n.random_in(f) if not given.fixes(leaves[x])]
        if not xs:
            return f if kind is n.Expectation else n.ZERO
        scale, f = f.as_independent(*xs, as_Add=False)
        if kind is n.Variance:
            varying = self.tidy(f.as_independent(*xs, as_Add=True)[1])
            inner, f = varying.as_independent(*xs, as_Add=False)
            scale = (scale * inner) ** 2
        if given.labels or relevant(over, given.variables)[1]:
            return scale * kind.of(f, sorted(xs, key=str), self.symbols.given(given), n.BAYES)
        return scale * self.formula.averages.standing(f, over, kind)
