"""An integral of the graph as a formula: in closed form, or else left as an expectation."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress

import sympy as sp
from sympy.core.symbol import Str

from boundcalc._language.algebra import coefficients
from boundcalc._language.graph import Node, call, substitute
from boundcalc._population.integrals import Integral
from boundcalc._population.variables import Transformed, Variable, ancestry, leaves_of
from boundcalc._specification.unspecified import Unspecified
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.integration.fractions import cancelled, with_odds
from boundcalc._symbolic.integration.means import Means
from boundcalc._symbolic.integration.regime import Regime
from boundcalc._symbolic.integration.terms import separated
from boundcalc._symbolic.integration.tidy import Tidier
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import Expr


class Averages:
    """Means over the population's variables, taken one variable at a time.

    `formula` translates a node. Unless `integrate`, no closed form is sought. With `linear`, a mean
    that is left standing is split into its simplest terms.
    """

    def __init__(
        self,
        formula: Callable[[Node], Expr],
        regime: Regime,
        tidy: Tidier,
        integrate: bool,
        linear: bool,
    ) -> None:
        self.formula, self.regime, self.tidy = formula, regime, tidy
        self.integrate, self.linear = integrate, linear
        self.leaves, self.means = regime.numbers.leaves, Means(regime, formula)

    def integral(self, node: Integral) -> Expr:
        """The formula of an integral, taken over its variables from the last to the first."""
        if node.surface is not None:
            return self._on_surface(node.integrand, node.over[0], node.surface)
        f = self.formula(node.integrand)
        for variable in reversed(node.over):
            f = self._mean(f, variable)
        return f

    def _on_surface(self, weight: Node, variable: Variable, g: Node) -> Expr:
        """The mean of weight × δ(g), where g is a line in the variable."""
        line, law = coefficients(g, variable), variable.law
        if line is None or len(line) != 2:
            raise NoFormulaError("a density at a threshold has no formula")
        root = -line[0] / line[1]
        at_root = substitute(weight, {variable: root}) / call("abs", line[1])
        if variable in at_root.free:
            raise NoFormulaError("a density at a threshold has no formula")
        if isinstance(law, Unspecified):
            return self.formula(at_root * law.density(root))
        return self.formula(at_root * law.inside(root)) * self.means.density(law, root)

    def _symbols(self, variables: Iterable[Variable]) -> list[Expr]:
        return list(map(self.formula, leaves_of(variables)))

    def _mean(self, f: Expr, variable: Variable) -> Expr:
        """The mean of f over one variable, given its parents."""
        xs = self._symbols([variable])
        if not f.has(*xs):
            return f
        if (closed := self._closed(f, variable)) is not None:
            return closed
        if self.linear:
            terms = separated(f, *xs)
            means = [self._closed(term, variable) for term in terms]
            return sp.Add(
                *[
                    scale * (self.standing(term, [variable]) if mean is None else mean)
                    for (term, scale), mean in zip(terms.items(), means, strict=True)
                ]
            )
        constant, rest = self.tidy(f).as_independent(*xs, as_Add=True)
        scale, rest = rest.as_independent(*xs, as_Add=False)
        return constant + (
            scale * self._by_tower_rule(rest, variable) if rest.has(*xs) else scale * rest
        )

    def _closed(self, f: Expr, variable: Variable) -> Expr | None:
        """Denominators that no rule can take may yet cancel."""
        if not f.has(*self._symbols([variable])):
            return f
        regime = self.regime
        # What the law itself takes for granted must outlast an attempt that fails.
        for arg in () if isinstance(variable.law, Unspecified | Transformed) else variable.law.args:
            self.formula(arg)
        for form in (lambda: f, lambda: cancelled(with_odds(f))) * self.integrate:
            before = dict(regime.conditions)
            with suppress(NoFormulaError):
                mean = self.means.mean(form(), variable)
                if not mean.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
                    return self._without_idle_conditions(mean)
            regime.conditions = before
        return None

    def _without_idle_conditions(self, f: Expr) -> Expr:
        """E[m(1, X) | A = 1] is E[m(1, X)], if the law of X does not depend on A."""
        shorter = {}
        for mean in [e for e in f.atoms(n.Expectation) if e.args[4] == n.GIVEN]:
            leaves = [self.leaves[n.unbound(x)] for x in mean.args[1]]
            upstream = ancestry(v for leaf in leaves for v in leaf.variables)
            parents = {leaf.data[0] for leaf in leaves_of(upstream)}
            kept = [pair for pair in mean.given if pair[0] in parents or not pair[1].is_Number]
            if len(kept) < len(mean.given):
                names, values = [Str(name) for name, _ in kept], [value for _, value in kept]
                held = sp.Tuple(*names), sp.Tuple(*values)
                shorter[mean] = mean.func(*mean.args[:2], *held, *mean.args[4:])
        return f.xreplace(shorter)

    def _by_tower_rule(self, f: Expr, variable: Variable) -> Expr:
        """E[a × E[b | X]] is written E[a × b]."""
        inner = [e for e in sp.Mul.make_args(f) if type(e) is n.Expectation and not e.args[4]]
        if len(inner) == 1 and all(getattr(v, "name", None) == k for k, v in inner[0].given):
            free = {x: n.Random(x.name, real=True) for x in inner[0].args[1]}
            if not (rest := f / inner[0]).has(*free.values()):
                over = [v for x in free.values() for v in self.leaves[x].variables]
                return self.standing(rest * inner[0].args[0].xreplace(free), [variable, *over])
        return self.standing(f, [variable])

    def standing(
        self, f: Expr, over: Iterable[Variable], kind: type[n.Expectation] = n.Expectation
    ) -> Expr:
        """The mean of f as these variables follow their laws, not worked out."""
        hidden = frozenset(over)
        parents = frozenset().union(*[variable.parents for variable in hidden]) - hidden
        xs = self._symbols(hidden)
        named = [x for x in n.random_in(f) - set(xs) if self.leaves[x].variables & hidden]
        xs += sorted(named, key=lambda x: x.name)
        fixed = {*n.random_in(f), *self._symbols(parents)} - set(xs)
        upstream = ancestry(v for x in fixed for v in self.leaves[x].variables)
        if kind is n.Expectation and f.is_Pow and f.exp == 2 and f.base.has(n.Expectation):
            centre, rest = f.base.as_independent(*xs, as_Add=True)
            mean = (
                self._by_tower_rule(rest, *hidden)
                if len(hidden) == 1
                else self.standing(rest, hidden)
            )
            if mean == -centre.xreplace({x: n.Bound(x.name, real=True) for x in xs}):
                f, kind = rest, n.Variance
        return kind.of(f, xs, fixed, n.APART if upstream & hidden else n.GIVEN)
