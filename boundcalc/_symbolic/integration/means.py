"""The mean of a formula over one variable, by finite sums and moment rules."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from boundcalc._language.graph import Node
from boundcalc._language.tables import distinct
from boundcalc._population import continuous as c
from boundcalc._population import discrete as d
from boundcalc._population.law import Law
from boundcalc._population.variables import Transformed, Variable
from boundcalc._specification.unspecified import Unspecified
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.integration.pieces import PiecewiseIntegrator, innermost_choice
from boundcalc._symbolic.integration.primitives import (
    Limits,
    Primitives,
    gamma,
    gamma_mass,
    normal_moment,
)
from boundcalc._symbolic.integration.regime import Regime, branches
from boundcalc._symbolic.integration.terms import (
    ElementaryTerm,
    exponential,
    monomial,
    polynomial,
    separated,
)
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import ONE, ZERO, Expr

_MAX_SUMMED = 60  # terms of a sum that is written out
_LINE = (-sp.oo, sp.oo)


class Means:
    """Means in closed form under the named laws.

    `formula` translates a node. Each method raises NoFormulaError where no rule applies.
    """

    def __init__(self, regime: Regime, formula: Callable[[Node], Expr]) -> None:
        self.regime, self.formula, self.primitives = regime, formula, Primitives(regime)

    def mean(self, f: Expr, variable: Variable) -> Expr:
        """The mean of f as one variable follows its law, given its parents."""
        law = variable.law
        if variable.is_frame:
            return self._over_rows(f, variable)
        x = self.formula(variable)
        if not f.has(x):
            return f
        if law.levels:
            levels = [(self.formula(value), self.formula(p)) for value, p in law.levels]
            return _by_term(f, x, partial(_over_levels, x, levels))
        if any(e.has(x) for e in f.atoms(n.Expectation, n.Open)) and not isinstance(
            law, Unspecified
        ):
            raise NoFormulaError("no rule gives an integral")
        if isinstance(law, Transformed):
            assert isinstance(law.args[0], Variable)
            return self.mean(f.xreplace({x: self.formula(law.args[1])}), law.args[0])
        if isinstance(law, Unspecified):
            return _by_term(f, x, partial(self._declared_moment, x, law))
        if law.discrete:
            return self._over_counts(f, x, law)
        if isinstance(law, c.Laplace | c.Uniform):
            f *= self.density(law, variable)
        low, high = [self.formula(edge) if edge else None for edge in law.support]
        limits = (-sp.oo if low is None else low, sp.oo if high is None else high)
        return PiecewiseIntegrator(self.regime, x, partial(self._smooth, variable)).integral(
            f, limits
        )

    def density(self, law: Law, x: Node) -> Expr:
        """On the support."""
        if isinstance(law, c.Uniform):
            return 1 / self.formula(law.width)
        logarithm = sp.expand_log(self.formula(law.log_density(x)), force=True)
        logs = logarithm.atoms(sp.log)
        terms = separated(logarithm, *logs) if logs else {ONE: logarithm}
        return exponential(sp.Add(*[term * scale for term, scale in terms.items()]))

    def _declared_moment(self, x: Expr, law: Law, term: Expr) -> Expr:
        """E[term] under an open law, which fixes at most the first two moments."""
        if term == 1:
            return ONE
        if law.moment(2) is None or term not in (x, x**2):
            raise NoFormulaError("the law is left open")
        return self.formula(law.mean if term == x else law.variance + law.mean**2)

    def _smooth(self, variable: Variable, f: Expr, limits: Limits) -> Expr:
        """E[f; low < x < high], for an f with no steps or kinks."""
        x, law = self.formula(variable), variable.law
        if isinstance(law, c.Laplace | c.Uniform):
            return self.primitives.integral(f, x, limits)
        args = [self.formula(arg) for arg in law.args]

        def mean(term: Expr) -> Expr:
            if (integral := self._by_rule(law, args, monomial(term, x), x, limits)) is not None:
                return integral
            integral = self.primitives.integral(term * self.density(law, variable), x, limits)
            return sp.powsimp(sp.expand_mul(integral, deep=False), combine="exp")

        return _by_term(f, x, mean)

    def _by_rule(
        self, law: Law, args: list[Expr], k: ElementaryTerm, x: Expr, limits: Limits
    ) -> Expr | None:
        """E[k(x); low < x < high] from the known moments of the law, or None."""
        if isinstance(law, c.Normal) and k.whole and not k.logs:
            return self._normal(k, x, *args, limits=limits)
        if isinstance(law, c.Logistic) and k.rest != 1 and limits == _LINE:
            return _logistic_rank(k, x, *args)
        if k.rest != 1 or k.quadratic != 0:
            return None
        if isinstance(law, c.LogNormal) and k.linear == 0:
            low, high = [-sp.oo if end == 0 else sp.log(end) for end in limits]
            return self._normal(
                ElementaryTerm(sp.Integer(k.logs), 0, k.power), x, *args, limits=(low, high)
            )
        if k.logs:
            # A logarithm is a derivative in the power.
            s = sp.Dummy(positive=True)
            whole = limits in ((0, sp.oo), (0, 1)) and k.power.is_nonnegative
            moment = (
                self._by_rule(law, args, replace(k, power=k.power + s, logs=0), x, limits)
                if whole
                else None
            )
            return None if moment is None else moment.diff(s, k.logs).subs(s, 0)
        if isinstance(law, c.Gamma):
            shape, scale = args
            stretch = 1 - k.linear * scale
            if stretch == 0 or self.regime.sign(stretch) <= 0 or shape + k.power == 0:
                return None
            if limits[0] == 0:
                self.regime.require(shape + k.power)
            mass = gamma_mass(shape + k.power, stretch / scale, limits)
            return scale**k.power * mass / stretch ** (shape + k.power) / gamma(shape)
        if k.linear != 0:
            return None
        if isinstance(law, c.Weibull):
            shape, scale = args
            self.regime.require(1 + k.power / shape)
            low, high = [e if e == 0 or e.is_infinite else (e / scale) ** shape for e in limits]
            return scale**k.power * gamma_mass(1 + k.power / shape, ONE, (low, high))
        if isinstance(law, c.Beta) and limits == (0, 1):
            self.regime.require(args[0] + k.power)
            rising = [gamma(a + k.power) / gamma(a) for a in (args[0], args[0] + args[1])]
            return rising[0] / rising[1]
        if isinstance(law, c.StudentT | c.Logistic) and limits == _LINE and k.whole:
            location, scale = args[-2:]
            return sp.Add(
                *[
                    sp.binomial(k.power, j)
                    * location ** (k.power - j)
                    * scale**j
                    * self._even(law, args[0], j)
                    for j in range(0, int(k.power) + 1, 2)
                ]
            )
        return None

    def _even(self, law: Law, df: Expr, order: int) -> Expr:
        """An even moment of a standard t or logistic law."""
        if isinstance(law, c.Logistic):
            return abs((2**order - 2) * sp.bernoulli(order)) * sp.pi**order
        if order:
            self.regime.require(df - order)
        return sp.prod(df * (j - 1) / (df - j) for j in range(2, order + 1, 2))

    def _normal(self, k: ElementaryTerm, x: Expr, *args: Expr, limits: Limits) -> Expr | None:
        """An exponential factor tilts a normal law into another."""
        mean, sd = args
        shrink = 1 - 2 * k.quadratic * sd**2
        if shrink == 0 or self.regime.sign(shrink) <= 0:
            return None
        exponent = k.linear * mean + k.quadratic * mean**2 + (k.linear * sd) ** 2 / 2
        scale = exponential(exponent / shrink) / sp.sqrt(shrink)
        mean, sd = (mean + k.linear * sd**2) / shrink, sd / sp.sqrt(shrink)
        if k.rest == 1:
            return scale * normal_moment(int(k.power), mean, sd, limits)
        moment = self._probits(k, x, mean, sd) if limits == _LINE else None
        return None if moment is None else scale * moment

    def _probits(self, k: ElementaryTerm, x: Expr, mean: Expr, sd: Expr) -> Expr | None:
        """E[x^k Φ(a + b x)] by Stein's recurrence, and a centred pair of Φs by Sheppard's rule."""
        squared = k.rest.is_Pow and k.rest.exp == 2
        factors = [k.rest.base] * 2 if squared else sp.Mul.make_args(k.rest)
        lines = [
            line for f in factors if isinstance(f, n.Phi) and (line := polynomial(f.args[0], x, 1))
        ]
        if len(lines) != len(factors):
            return None
        widths = [sp.sqrt(1 + (b * sd) ** 2) for _, b in lines]
        if len(lines) == 1:
            ((a, b),) = lines
            moments = [ZERO, n.Phi((a + b * mean) / widths[0])]
            for j in range(int(k.power)):
                tilt = ElementaryTerm(sp.Integer(j), 0, -a * b, -(b**2) / 2)
                if (density_mean := self._normal(tilt, x, mean, sd, limits=_LINE)) is None:
                    return None
                density_mean *= sp.exp(-(a**2) / 2) / sp.sqrt(2 * sp.pi)
                moments.append(mean * moments[-1] + sd**2 * (j * moments[-2] + b * density_mean))
            return moments[-1]
        if len(lines) > 2 or k.power != 0 or any(sp.expand(a + b * mean) != 0 for a, b in lines):
            return None
        correlation = lines[0][1] * lines[1][1] * sd**2 / (widths[0] * widths[1])
        return (1 + 2 * sp.asin(correlation) / sp.pi) / 4

    def _over_counts(self, f: Expr, x: Expr, law: Law) -> Expr:
        """By the generating function, corrected at the counts below the last threshold."""
        a, *others = [self.formula(arg) for arg in law.args]
        b, t = others[0] if others else ONE, sp.Dummy(real=True)
        if isinstance(law, d.Poisson):
            generating = sp.exp(a * (t - 1))
        elif isinstance(law, d.Binomial):
            generating = (1 - b + b * t) ** a
        else:
            generating = (1 + a * (1 - t) / b) ** -b

        def chance(count: int) -> Expr:
            return generating.diff(t, count).subs(t, 0) / sp.factorial(count)

        def moment(term: Expr) -> Expr:
            k, derivative = monomial(term, x), generating
            if not k.whole or k.logs or k.quadratic != 0 or k.rest != 1:
                raise NoFormulaError("no rule gives a sum")
            for _ in range(int(k.power)):
                derivative = t * derivative.diff(t)
            return derivative.subs(t, exponential(k.linear))

        tail, last = f, -1
        if isinstance(law, d.Binomial) and a.is_Integer and a <= _MAX_SUMMED:
            tail, last = ZERO, int(a)
        while (choice := innermost_choice(tail, x)) is not None:
            g, above, below = branches(choice)
            line = polynomial(g, x, 1)
            if not line or line[1] == 0 or not all(part.is_Rational for part in line):
                raise NoFormulaError("a threshold on a count is not a number")
            last = max(last, int(sp.floor(-line[0] / line[1])))
            far = above if line[1] > 0 and not isinstance(choice, n.Equal) else below
            tail = tail.xreplace({choice: far})
        if last > _MAX_SUMMED:
            raise NoFormulaError("a sum is too long to write out")
        head = [chance(k) * (f - tail).xreplace({x: sp.Integer(k)}) for k in range(last + 1)]
        return sp.Add(*head) + _by_term(tail, x, moment)

    def _over_rows(self, f: Expr, row: Variable) -> Expr:
        """The mean of f over the rows of the frame."""
        columns = {self.formula(column): column for column in row.columns}
        names = {symbol: column.name for symbol, column in columns.items()}
        means = []
        for term, scale in separated(f, *columns).items():
            used = [symbol for symbol in columns if term.has(symbol)]
            means.append(scale * (self._row_mean(term, used, names) if used else term))
        return sp.Add(*means)

    def _row_mean(self, term: Expr, used: list[Expr], names: dict[Expr, str]) -> Expr:
        """An exact sum over the distinct rows of the columns that are used."""
        population = self.regime.numbers.population
        assert population.frame
        keys, position = distinct([population.setting.columns[names[x]] for x in used])
        counts = np.bincount(position, population.frame.counts)
        if len(keys) > _MAX_SUMMED and not _stays_short(term, used):
            raise NoFormulaError("a sum over the frame is too long to write out")
        values = [
            [self._cell(names[x], value) for value in column.tolist()]
            for x, column in zip(used, keys.T, strict=True)
        ]
        parts = [
            n.rational(count) * term.xreplace(dict(zip(used, cells, strict=True)))
            for count, *cells in zip(counts.tolist(), *values, strict=True)
        ]
        return sp.Add(*parts) / n.rational(float(counts.sum()))

    def _cell(self, column: str, value: float) -> Expr:
        levels = self.regime.numbers.population.levels
        if column in levels.columns:
            return self.formula(levels.node(levels.text(value)))
        return n.rational(value)


def _logistic_rank(k: ElementaryTerm, x: Expr, location: Expr, scale: Expr) -> Expr | None:
    """E[F^j] = 1/(j + 1) and E[z F^j] = H_j/(j + 1), for the distribution function F of a standard
    logistic z. These are what its score, 2 F − 1, calls for."""
    base, j = k.rest.as_base_exp()
    is_plain = k.power in (0, 1) and not k.logs and k.linear == k.quadratic == 0
    if not (is_plain and isinstance(base, n.Expit) and j.is_Integer and j > 0):
        return None
    for sign in (1, -1):
        if sp.expand(base.args[0] - sign * (x - location) / scale) == 0:
            return (location + sign * scale * sp.harmonic(j)) ** k.power / (j + 1)
    return None


def _stays_short(term: Expr, columns: list[Expr]) -> bool:
    """Whether a sum of the term over many rows collapses, as one of products of columns does."""
    for factor in sp.Mul.make_args(term):
        base, power = factor.as_base_exp()
        polynomial = base in columns and power.is_Integer and power > 0
        stepped = factor.replace(
            lambda e: isinstance(e, n.Entry | n.Indicator), lambda _: sp.Dummy()
        )
        if not polynomial and stepped.has(*columns):
            return False
    return True


def _over_levels(x: Expr, levels: list[tuple[Expr, Expr]], term: Expr) -> Expr:
    """Probabilities that are kept as symbols still sum to 1."""
    return ONE if term == 1 else sp.Add(*[p * term.xreplace({x: value}) for value, p in levels])


def _by_term(f: Expr, x: Expr, mean: Callable[[Expr], Expr]) -> Expr:
    return sp.Add(*[scale * mean(term) for term, scale in separated(f, x).items()])
