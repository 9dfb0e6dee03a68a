"""The names that keep a derivation short: for the targets, the residuals, and conditional means."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import sympy as sp

from boundcalc._language.gradient import gradient
from boundcalc._language.graph import ZERO, Node, Unknown, substitute, walk
from boundcalc._language.operators import Mean, Operator, outermost
from boundcalc._population.conditioning import Given, relevant
from boundcalc._population.exact import surfaces
from boundcalc._population.expectation import NOTHING, expect
from boundcalc._population.law import NeedsFamilyError
from boundcalc._population.variables import ancestry, leaves_of
from boundcalc._specification.model import Moment
from boundcalc._specification.targets import Target
from boundcalc._specification.unspecified import alias
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.integration.terms import separated
from boundcalc._symbolic.integration.tidy import shortest
from boundcalc._symbolic.integration.translate import Translator
from boundcalc._symbolic.notation import Expr

_WORTH_A_NAME = 3  # in size


class Naming:
    """`meanings` holds the formula behind each symbol that the derivation brings in."""

    def __init__(self, formula: Translator) -> None:
        self.formula, self.spec, self.population = formula, formula.spec, formula.spec.population
        self.meanings: dict[Expr, Expr] = {}
        self.described: dict[Expr, Expr] = {}  # as in m = E[Y | X]
        self.spelt_out: dict[Expr, Expr] = {}  # those that the text defines in a line of their own
        self._constants: dict[Node, Node] = {}
        self._densities: dict[Node, Expr] = {}
        self._held: dict[Expr, Node] = {}

    def own(self, name: str, node: Node | None = None) -> Expr:
        """A symbol whose name is none of the study's."""
        taken = {*self.population.known(), *self.spec.names, *self.spec.model.solved}
        while name in taken:
            name += "_0"
        symbol = (n.Random if node and node.variables else n.Own)(name, real=True)
        return symbol if node is None else self.formula.symbol(symbol, node)

    def defined(self, name: str, node: Node) -> Expr:
        symbol = self.own(name, node)
        self.meanings[symbol] = self.formula.tidy(self.formula(node))
        return symbol

    def target(self, target: Target) -> Expr:
        if target.name in self.population.known() and target.holds_unknowns:
            return n.Own(target.name, real=True)
        if target.name in self.population.known():
            return self.own(target.name, target.value)
        return self.formula.symbol(sp.Symbol(target.name, real=True), target.value)

    def rate(self, unknown: Unknown) -> Expr:
        name = f"{unknown.name}′"
        return n.Open.of(name, 0, map(self.formula, unknown.args)) if unknown.args else n.Own(name)

    def given(self, given: Given) -> list[Expr]:
        names = [self.population.name_of(label) for label in given.labels]
        labels = [
            self.formula.symbol(n.Random(name, real=True), label) if name else self.formula(label)
            for name, label in zip(names, given.labels, strict=True)
        ]
        return [*map(self.formula, leaves_of(given.variables)), *labels]

    @cached_property
    def influences(self) -> list[Node]:
        """The targets' gradients, with the expectations that the user wrote left by name."""
        truth, found = self.spec.model.truth, []
        for target in self.spec.targets:
            for operator in walk(target.functional):
                if isinstance(operator, Operator) and not operator.variables:
                    self._name_constant(operator)
            declared = gradient(truth.without_functions(target.functional, NOTHING)).influence
            shares = [e for e in walk(declared) if isinstance(e, Mean) and e not in self._constants]
            named = {e: own for e in shares if (own := self._share(e)) is not None}
            found.append(truth(substitute(declared, {**self._constants, **named})))
        return found

    def _share(self, mean: Mean) -> Node | None:
        """A mean that the chain rule brings in: 0 if it vanishes, and named if it is a density."""
        truth = self.spec.model.truth
        if self.formula.is_zero(self.formula(truth(mean))):
            return ZERO
        if mean.variables or not surfaces(mean.operand):
            return None
        name = f"f{len(self._densities) + 1}" if len(self.spec.targets) > 1 else "f"
        symbol = self._densities.setdefault(mean, self.own(name))
        inner = truth(Mean.of(substitute(mean.operand, self._constants)))
        self.formula.names[symbol.name] = self.formula.symbol(symbol, inner)
        self.meanings[symbol] = self.formula.tidy(self.formula(inner))
        return alias(truth(mean), symbol.name)

    def with_densities(self, f: Expr) -> Expr:
        """With each density that a gradient has named."""
        for declared, density in self._densities.items():
            meaning = self.formula.tidy(self.formula(self.spec.model.truth(declared)))
            for mean in meaning.atoms(n.Expectation):
                scale = meaning / mean
                f = f if scale.has(n.Expectation) else f.xreplace({mean: density / scale})
        return self.formula.tidy(f)

    @cached_property
    def equations(self) -> dict[Moment, Node]:
        """Each residual; for a plain equation, as it was written, with its unknowns by name."""
        model, found = self.spec.model, {}
        values = dict(model.truth.values)
        for name, unknown in model.solved.items():
            self.formula.names[name] = self.formula.symbol(
                sp.Symbol(name, real=True), values[unknown]
            )
            values[unknown] = alias(values[unknown], name)
        named = replace(model.truth, values=values)
        for moment in model.restrictions:
            if isinstance(moment, Moment):
                h = moment.equation.h
                plain = isinstance(h, Mean) and not h.given and not outermost(h.operand)
                found[moment] = named(h.args[0]) if plain else moment.residual
        return found

    def _name_constant(self, operator: Operator) -> None:
        truth, key = self.spec.model.truth, f"constant {len(self._constants)}"
        target = next((t for t in self.spec.targets if t.functional is operator), None)
        if operator in self._constants or not (target or isinstance(operator, Mean)):
            return
        if target:
            self.formula.names[key] = self.target(target)
        else:
            operand = truth(substitute(operator.operand, self._constants))
            self.formula.names[key] = self.mean(self.formula.tidy(self.formula(operand)))
            self._held[self.formula.names[key]] = truth(operator)
        self._constants[operator] = alias(truth(operator), key)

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
            inner, f = self.formula.tidy(f.as_independent(*xs, as_Add=True)[1]).as_independent(
                *xs, as_Add=False
            )
            scale = (scale * inner) ** 2
        if given.labels or relevant(over, given.variables)[1]:
            return scale * kind.of(f, sorted(xs, key=str), self.given(given), n.BAYES)
        return scale * self.formula.averages.standing(f, over, kind)

    @cached_property
    def residuals(self) -> dict[Moment, Expr]:
        several = len(self.equations) > 1
        return {
            moment: self.defined("ε" + str(k) * several, residual)
            for k, (moment, residual) in enumerate(self.equations.items(), 1)
        }

    @cached_property
    def pi(self) -> Expr:
        node = self.spec.design.required_pi()
        written = self.formula.tidy(self.formula(node))
        return written if isinstance(written, sp.Symbol | n.Open) else self.defined("π", node)

    @cached_property
    def _lasting(self) -> list[tuple[Expr, Expr]]:
        """Names that the user chose: derived variables, and targets that are no one expectation."""
        formula, found = self.formula, []
        for name, d in self.population.definitions.items():
            if (
                not d.node.opaque
                and d.node.variables
                and self.population.levels.texts(d.node) is None
            ):
                symbol = formula.symbol(n.Random(name, real=True), d.node)
                found.append((symbol, formula.tidy(formula(d.node))))
        self.influences  # noqa: B018
        for target in self.spec.targets:
            if target.functional not in self._constants and not target.holds_unknowns:
                value = self.spec.model.truth(substitute(target.functional, self._constants))
                found.append((self.target(target), formula(value)))
        return found

    @cached_property
    def _means(self) -> dict[Expr, Expr]:
        """For each outcome, its mean given phase 1: by name, if it is long."""
        found, phase1, leaves = {}, self.population.phase1, self.formula.leaves
        outcomes = self.formula.tidy.outcomes
        for y in [y for y in outcomes if self.population.levels.texts(leaves[y]) is None]:
            try:
                node = expect(leaves[y], phase1)
            except NeedsFamilyError:
                continue
            if self._is_long(node) and not self.spec.model.restrictions:
                found[y] = self.defined("m" + f"_{y.name}" * (len(outcomes) > 1), node)
                self.described[found[y]] = self.mean(y, phase1)
        return found

    def _is_long(self, node: Node) -> bool:
        written = self.lasting(self.formula(node))
        return bool(node.variables) and n.size(written) > _WORTH_A_NAME and n.is_closed(written)

    @cached_property
    def _chances(self) -> list[Expr]:
        """The long probabilities of variables that are 0 or 1."""
        binary = [x for x in self.formula.tidy.binary if x not in self._means]
        nodes = {x: self.formula.leaves[x].args[0] for x in binary}
        long = {x: node for x, node in nodes.items() if self._is_long(node)}
        return [self.defined("p" + f"_{x.name}" * (len(long) > 1), p) for x, p in long.items()]

    def by_means(self, f: Expr) -> tuple[Expr, Expr] | None:
        """For a function that is linear in outcomes with named means: E[f | X], and the rest."""
        outcomes = [y for y in self.formula.tidy.outcomes if y in f.free_symbols]
        if not outcomes or not self._means.keys() >= set(outcomes):
            return None
        terms = separated(f, *outcomes)
        if not terms.keys() <= {n.ONE, *outcomes}:
            return None
        within = [terms[y] * (y - self._means[y]) for y in outcomes if y in terms]
        return f.xreplace(self._means), sp.Add(*within)

    def lasting(self, f: Expr) -> Expr:
        return self.formula.tidy.named(f, self._lasting)

    def short(self, f: Expr) -> Expr:
        symbols = [*self.residuals.values(), *self._means.values(), *self._chances]
        passing = [(symbol, self.meanings[symbol]) for symbol in symbols]
        # One mean may hold another, and then the longer name must not stand in for the shorter.
        orders = [passing, passing[::-1]] if len(self._means) > 1 else [passing]
        return shortest(*[self.formula.tidy.named(f, [*own, *self._lasting]) for own in orders])

    def in_full(self, exprs: Iterable[Expr]) -> list[Expr]:
        """With no name for any function."""
        derived = {x: own for x, own in self._lasting if isinstance(x, n.Random)}
        return [e.xreplace(self.meanings).xreplace(derived) for e in exprs]

    def written_out(self, exprs: Iterable[Expr]) -> list[Expr]:
        """In the user's names alone."""
        values = {held: self.formula.tidy(self.formula(node)) for held, node in self._held.items()}
        closed = {held: value for held, value in values.items() if n.is_closed(value)}
        meanings = {**self.meanings, **self.spelt_out}
        meanings |= {n.Bound(x.name, real=True): own for x, own in meanings.items()}
        return [e.xreplace(meanings).xreplace(closed) for e in exprs]
