"""An integral of a piecewise function, as a sum over the intervals on which it is smooth."""

from collections.abc import Callable
from itertools import pairwise

import sympy as sp

from boundcalc._symbolic import notation as n
from boundcalc._symbolic.integration.primitives import Limits
from boundcalc._symbolic.integration.regime import BRANCHING, Regime, branches
from boundcalc._symbolic.integration.terms import polynomial, solutions
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import ZERO, Expr


def innermost_choice(f: Expr, x: sp.Symbol) -> Expr | None:
    """The smallest step, kink or choice in f that depends on x."""
    choices = [e for e in f.atoms(*BRANCHING, n.Equal) if e.has(x)]
    return min(choices, key=lambda e: (n.size(e), sp.default_sort_key(e)), default=None)


class PiecewiseIntegrator:
    """Integrals over x of functions with steps and kinks.

    `smooth` integrates a function that makes no choice by x.
    """

    def __init__(
        self, regime: Regime, x: sp.Symbol, smooth: Callable[[Expr, Limits], Expr]
    ) -> None:
        self.regime, self.x, self.smooth = regime, x, smooth

    def integral(self, f: Expr, limits: Limits) -> Expr:
        """∫ f between the limits, cut at each step or kink in turn."""
        if f == 0 or limits[0] == limits[1]:
            return ZERO
        if (choice := innermost_choice(f, self.x)) is None:
            return self.smooth(f, limits)
        if isinstance(choice, n.Equal):
            return self.integral(f.xreplace({choice: ZERO}), limits)
        g, *values = branches(choice)
        above, below = [f.xreplace({choice: value}) for value in values]
        if (line := polynomial(g, self.x, 1)) and line[1] != 0:
            if not (rising := self.regime.sign(line[1])):
                raise NoFormulaError("a threshold turns with another variable")
            left, right = (below, above) if rising > 0 else (above, below)
            return self._split(left, right, -line[0] / line[1], limits)
        return sp.Add(
            *[
                self.integral(above if self._is_above(g, piece) else below, piece)
                for piece in pairwise(self._cuts(g, limits))
            ]
        )

    def _split(self, left: Expr, right: Expr, cut: Expr, limits: Limits) -> Expr:
        """The cut may move with other variables, and then may leave the interval."""
        low, high = limits
        past_low = 1 if low.is_infinite else self.regime.sign(cut - low)
        if past_low < 0:
            return self.integral(right, limits)
        before_high = 1 if high.is_infinite else self.regime.sign(high - cut)
        if before_high < 0:
            return self.integral(left, limits)
        integral = self.integral(left, (low, cut)) + self.integral(right, (cut, high))
        if not before_high:
            integral = n.Where(n.Less(cut, high), integral, self.integral(left, limits))
        if not past_low:
            integral = n.Where(n.Less(low, cut), integral, self.integral(right, limits))
        return integral

    def _cuts(self, g: Expr, limits: Limits) -> list[Expr]:
        """The limits, and the roots of g between them, in order."""
        regime, (low, high) = self.regime, limits
        roots = solutions(g, self.x)
        fixed = [*(roots or ()), *limits, g.xreplace({self.x: sp.Rational(1, 7)})]
        if roots is None or not all(map(regime.is_constant, fixed)):
            raise NoFormulaError("a threshold has no formula")
        places = {}
        for root in roots:
            try:
                places[root] = regime.numbers.value(root)
            except NoFormulaError:
                if root.free_symbols:
                    raise  # it is not real here, but may be at other values
        inside = [
            root
            for root in sorted(places, key=places.__getitem__)
            if (low.is_infinite or regime.sign(root - low) > 0)
            and (high.is_infinite or regime.sign(high - root) > 0)
        ]
        return list(dict.fromkeys([low, *inside, high]))

    def _is_above(self, g: Expr, piece: Limits) -> bool:
        low, high = piece
        ends = [end for end in piece if not end.is_infinite]
        within = sum(ends, ZERO) / max(len(ends), 1) + int(high is sp.oo) - int(low is -sp.oo)
        return self.regime.guess(g.xreplace({self.x: within})) > 0
