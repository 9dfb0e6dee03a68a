"""Independence and symmetry: restrictions on the shape of a law, with the scores that they forbid.

Each has an orthogonal projection P on those scores. A tilt h keeps the assumption to first order,
while the unknowns move at the rates θ′, if P h = Σ `scores[θ]` × θ′.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from boundcalc._language.algebra import derivative
from boundcalc._language.graph import ONE, Node, Unknown, call
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import at_level, expect
from boundcalc._population.integrals import ByLevel
from boundcalc._population.variables import Variable, ancestry
from boundcalc._specification.error_term import ErrorTerm, has_law_given, mean_over_others


@dataclass(frozen=True, eq=False)
class ShapeRestriction(ABC):
    """An assumption about the law of `outcomes`, given `given`.

    It forbids only functions of `whole` with mean 0 given `given`, and any multiple of one by a
    function of `given`. `rates` are the derivatives of the one outcome in the unknowns, if it holds
    any; `term` then says how it depends on a variable.
    """

    text: str
    outcomes: tuple[Node, ...]
    given: Given
    whole: Given
    term: ErrorTerm | None
    rates: Mapping[Unknown, Node]

    @abstractmethod
    def forbidden_part(self, f: Node) -> Node:
        """P f."""

    @property
    def conditions(self) -> Given:
        """What the law of the outcomes is compared across, and what it is given."""
        return self.given

    @cached_property
    def tilts(self) -> dict[Unknown, Node]:
        """For each unknown, a tilt of the population that moves it at unit rate."""
        term, others = self.term, self.conditions.nodes
        return {theta: term.score(rate, others) for theta, rate in self.rates.items() if term}

    @cached_property
    def scores(self) -> dict[Unknown, Node]:
        return {theta: self.forbidden_part(tilt) for theta, tilt in self.tilts.items()}

    def commutes_with(self, phase1: Given) -> bool:
        """Whether P is a projection in the metric of every design on this phase 1."""
        return self.given.includes(phase1) or phase1.includes(self.whole)


@dataclass(frozen=True, eq=False)
class Symmetry(ShapeRestriction):
    """The error ε and −ε have one law given V. This forbids the functions of (ε, V) odd in ε.

    `independence` is another assumption, if there is one, by which the same error is independent
    of the other variables in it. Means given the error then need no Bayes' rule.
    """

    independence: Independence | None = None

    @cached_property
    def scores(self) -> dict[Unknown, Node]:
        return {
            theta: tilt if self._is_shift(self.rates[theta]) else self.forbidden_part(tilt)
            for theta, tilt in self.tilts.items()
        }

    def _is_shift(self, rate: Node) -> bool:
        """Whether an unknown only shifts the pivot's law, so that its tilt f′/f is odd."""
        term, given = self.term, self.given
        if not (term and term.is_pivot_given(given) and term.has_declared_law(given)):
            return False
        return given.fixes(rate) and given.fixes(derivative(term.error, term.pivot))

    def forbidden_part(self, f: Node) -> Node:
        (error,) = self.outcomes
        if self.independence:
            here, mirrored = [self.independence.mean_given_first(f, sign) for sign in (1, -1)]
        elif term := self.term:
            if term.is_pivot_given(self.given) and term.has_declared_law(self.given):
                term = term.standardised()  # its centre is that of the pivot's law
            here, mirrored = [term.mean_given(f, self.given, sign) for sign in (1, -1)]
        else:
            match = at_level([error])
            mean = call("average", expect(f * match, self.given), expect(match, self.given))
            here, mirrored = [ByLevel.of(mean, [level]) for level in (error, -error)]
        return (here - mirrored) / 2


@dataclass(frozen=True, eq=False)
class Independence(ShapeRestriction):
    """The outcomes A are independent of B given V.

    This forbids g − E[g | A, V] − E[g | B, V] + E[g | V], for the functions g of (A, B, V).
    `first` is (A, V), or an error that no variable stands for; `second` is (B, V). If `by_series`,
    a function of that error is expanded in a series, whose length is refined with the grid.
    """

    first: Given | ErrorTerm
    second: Given
    by_series: bool = False

    @property
    def conditions(self) -> Given:
        return self.second

    def forbidden_part(self, f: Node, pi: Node = ONE, terms: int = 0) -> Node:
        """P f; or the projection in a design's metric, if (B, V) includes its phase 1.

        That is g − π E[g | A, V]/E[π | V], for g = E[f | A, B, V] − E[f | B, V]. With `terms`, the
        series of that length stands for E[g | A, V].
        """
        variable = self._variable
        if isinstance(self.first, ErrorTerm):
            both = self.first.mean_given(f, self.second)
        elif (
            variable
            and not self.whole.fixes(f)
            and has_law_given(variable, self.second)
            and variable not in ancestry(f.variables - {variable})
        ):
            both = mean_over_others(f, variable, self.second)
        else:
            both = expect(f, self.whole)
        return self.less_margin(both - expect(f, self.second), pi, terms)

    def less_margin(self, g: Node, pi: Node = ONE, terms: int = 0) -> Node:
        """`forbidden_part` of a function g of (A, B, V) whose mean given (B, V) is 0."""
        return g - pi / expect(pi, self.given) * self._margin(g, terms)

    @cached_property
    def scores(self) -> dict[Unknown, Node]:
        term, second = self.term, self.second
        if term and term.is_pivot_given(second) and term.has_declared_law(second):
            # A tilt is then a score of the pivot's own law, whose mean algebra would not see is 0.
            return {theta: self.less_margin(tilt) for theta, tilt in self.tilts.items()}
        return {theta: self.forbidden_part(tilt) for theta, tilt in self.tilts.items()}

    @cached_property
    def _variable(self) -> Variable | None:
        """A, if it is one variable and Bayes' rule for it would be costly."""
        nodes = self.first.nodes if isinstance(self.first, Given) else ()
        added = [node for node in nodes if not self.given.fixes(node)]
        if len(added) != 1 or not isinstance(variable := added[0], Variable) or variable.is_frame:
            return None
        return variable if not variable.law.discrete or self.second.labels else None

    def _margin(self, g: Node, terms: int) -> Node:
        """E[g | A, V], for a function g of (A, B, V)."""
        first, given = self.first, self.given
        if isinstance(first, Given):
            variable = self._variable
            return mean_over_others(g, variable, given) if variable else expect(g, first)
        if terms and self.by_series:
            return first.averaged_by_series(g, given, terms)
        if first.is_pivot_given(self.second):
            return first.averaged(g, given)
        return first.mean_given(g, given)

    def mean_given_first(self, f: Node, sign: int) -> Node:
        """E[f | ε, V], where the error is `sign` times the unit's own."""
        assert isinstance(self.first, ErrorTerm)
        return self.first.averaged(expect(f, self.whole), self.given, sign)

    def facing(self, phase1: Given) -> Independence | None:
        """The same restriction with its sides so ordered that `second` includes phase 1."""
        if self.second.includes(phase1):
            return self
        if isinstance(self.first, Given) and self.first.includes(phase1):
            return replace(self, first=self.second, second=self.first)
        return None


def joined(given: Given, nodes: Sequence[Node]) -> Given:
    """What `given` and `nodes` tell together."""
    return conditioning([*given.nodes, *nodes])
