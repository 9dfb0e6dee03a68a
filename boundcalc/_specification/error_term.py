"""Conditioning on an error such as ε = Y − bX, which is not one of the declared variables.

One variable Y, the pivot, is exchanged for ε. A conditional mean is worked out as a function of
the value of ε, and is then taken at the unit's own error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from boundcalc._language.algebra import derivative
from boundcalc._language.functions import pivot
from boundcalc._language.graph import HALF, ONE, ZERO, Node, substitute, total, walk
from boundcalc._population import continuous
from boundcalc._population.conditioning import Given, conditioning, inverse
from boundcalc._population.differentiation import total_derivative
from boundcalc._population.exact import separated
from boundcalc._population.expectation import average_out, expect
from boundcalc._population.integrals import At, Integral
from boundcalc._population.variables import VALUE, Transformed, Variable, ancestry, in_order

# Laws whose last two arguments are a location and a scale.
_LOCATION_SCALE = (continuous.Normal, continuous.Logistic, continuous.Laplace, continuous.StudentT)


def has_law_given(variable: Variable, given: Given) -> bool:
    """Whether `given` fixes the variable's declared law, and holds none of its descendants."""
    if variable in ancestry(v for node in given.nodes for v in node.variables):
        return False
    # A law may read only some columns of a frame, although its parent is the whole row.
    return all(map(given.fixes, variable.parents)) or all(map(given.fixes, variable.law.args))


def mean_over_others(f: Node, variable: Variable, given: Given) -> Node:
    """E[f | variable, given], where the other variables of f are independent of `variable`.

    A sum of products needs no integral at each value of the variable, which spares a dimension.
    """
    if (products := separated(f, variable)) is None:
        return expect(f, given | conditioning([variable]))
    return total(factor * expect(rest, given) for factor, rest in products.items())


@dataclass(frozen=True, eq=False)
class ErrorTerm:
    """An error such as Y − a − b X, as a one-to-one function of one variable, its pivot.

    `error` rises or falls with `pivot`, and `inverse` is the pivot where the error is VALUE.
    """

    error: Node
    pivot: Variable
    inverse: Node

    @classmethod
    def of(cls, error: Node, held: Given) -> ErrorTerm | None:
        """With the latest pivot that `held` does not show; None if no variable will do."""
        shown = frozenset().union(*[node.variables for node in held.nodes])
        for variable in reversed(in_order(error.variables - shown)):
            if (undone := inverse(error, variable)) is not None:
                return cls(error, variable, undone)
        return None

    def is_pivot_given(self, given: Given) -> bool:
        """Whether, with `given`, the error and the pivot tell the same."""
        return given.fixes(self.inverse)

    def is_last(self, given: Given) -> bool:
        """Whether neither `given` nor the rest of the error descends from the pivot."""
        nodes = (self.inverse, *given.nodes)
        return self.pivot not in ancestry(v for node in nodes for v in node.variables)

    def has_declared_law(self, given: Given) -> bool:
        """Whether the pivot's law given `given` is the one that was declared for it."""
        return self.is_last(given) and has_law_given(self.pivot, given)

    def standardised(self) -> ErrorTerm:
        """(Y − location)/scale, where Y has such a law: a form in which its parents cancel."""
        if not isinstance(self.pivot.law, _LOCATION_SCALE):
            return self
        location, scale = self.pivot.law.args[-2:]
        return ErrorTerm((self.pivot - location) / scale, self.pivot, location + scale * VALUE)

    def mean_given(self, f: Node, given: Given, sign: int = 1) -> Node:
        """E[f | ε, given] by Bayes' rule, where the error is `sign` times the unit's own."""
        if self.is_pivot_given(given):
            whole = given | conditioning([self.pivot])
            if not whole.fixes(f) and self._separates(f, given):
                return self.averaged(f, given, sign)  # which leaves the pivot in no integral
            mean = expect(f, whole)
            mirrored = substitute(self.inverse, {VALUE: -self.error})
            return mean if sign > 0 else At.throughout(mean, self.pivot, mirrored)
        name = f"the error in {self.pivot.name}"
        variable = Variable.of(name, Transformed(self.pivot, self.error, self.inverse))
        known = ancestry(v for node in (f, self.error, *given.nodes) for v in node.variables)
        upstream = [v for v in known if v is self.pivot or self.pivot not in ancestry([v])]
        in_error = self._in_error(expect(f, conditioning(upstream)), variable)
        mean = expect(in_error, given | conditioning([variable]))
        return At.throughout(mean, variable, sign * self.error)

    def _separates(self, f: Node, given: Given) -> bool:
        """Whether f is a sum of functions of the error times others that are independent of it."""
        if not self.has_declared_law(given) or self.pivot in ancestry(f.variables - {self.pivot}):
            return False
        return separated(self._in_error(f, self._value), self._value) is not None

    def averaged(self, f: Node, given: Given, sign: int = 1) -> Node:
        """As `mean_given`, where ε is independent of the other variables of f, given those."""
        value = self._value
        mean = mean_over_others(self._in_error(f, value), value, given)
        return At.throughout(mean, value, sign * self.error)

    @property
    def _value(self) -> Variable:
        """The error as a variable that is only ever given, so that its law is of no account."""
        name = f"the value of the error in {self.pivot.name}"
        return Variable.of(name, continuous.Normal(ZERO, ONE))

    def _in_error(self, f: Node, leaf: Node) -> Node:
        """f with the pivot written as a function of `leaf`, the value of the error."""
        pivot_value = substitute(self.inverse, {VALUE: leaf})
        moved: dict[Node, Node] = {self.pivot: pivot_value}
        for node in walk(f):
            if node.opaque and node is not self.pivot and self.pivot in node.free:
                moved[node] = At.of(node, self.pivot, pivot_value)
            # An earlier result is a function of the error already. Nested, it would gain an axis.
            if isinstance(node, At) and node.args[1] is leaf:
                if node.args[2] is self.error:
                    moved[node] = node.args[0]
                elif node.args[2] is -self.error:
                    moved[node] = At.of(node.args[0], leaf, -leaf)
        return substitute(f, moved)

    def averaged_by_series(self, f: Node, given: Given, terms: int) -> Node:
        """As `averaged`, by projection on a basis of functions of ε.

        It holds Legendre polynomials in the distribution function of ε. Those are bounded, so ε and
        ε² join them, as far as they have variances.
        """
        law = self.pivot.full_law()
        basis = _legendre(2 * law.tails(self.pivot)[0] - 1, terms)
        for power in () if law.heavy else (1, 2):
            extra = self.error**power
            rest = extra - total(b * expect(extra * b, given) for b in basis)
            basis.append(rest * pivot(expect(rest**2, given), expect(extra**2, given)) ** HALF)
        # No formula integrates these, and seeking one for each term would take most of the time.
        return total(b * expect(Integral.of(f * b, [self.pivot]), given) for b in basis)

    def velocity(self, rate: Node) -> Node:
        """The rate at which the pivot would have to move, to move the error at `rate`."""
        return rate / derivative(self.error, self.pivot)

    def children(self, others: Sequence[Node]) -> list[Variable]:
        """The variables behind the error and `others` whose laws depend on the pivot."""
        involved = ancestry(v for node in (self.error, *others) for v in node.variables)
        return [variable for variable in in_order(involved) if self.pivot in variable.parents]

    def score(self, rate: Node, others: Sequence[Node]) -> Node:
        """∂(u p)/∂Y ÷ p: the tilt that keeps the law of (ε, others) while ε moves at `rate`.

        Here u is the velocity and p the joint density. For ε = Y − m this is −f′/f.
        """
        factors = [self.pivot, *self.children(others)]
        log_density = total(variable.full_law().log_density(variable) for variable in factors)
        velocity = self.velocity(rate)
        slopes = [total_derivative(f, self.pivot, average_out) for f in (velocity, log_density)]
        return slopes[0] + velocity * slopes[1]


def _legendre(x: Node, count: int) -> list[Node]:
    """The first Legendre polynomials, orthonormal where x is uniform on [−1, 1]."""
    polynomials: list[Node] = [ONE, x]
    for n in range(1, count - 1):
        polynomials.append(((2 * n + 1) * x * polynomials[n] - n * polynomials[n - 1]) / (n + 1))
    return [math.sqrt(2 * n + 1) * polynomial for n, polynomial in enumerate(polynomials)]
