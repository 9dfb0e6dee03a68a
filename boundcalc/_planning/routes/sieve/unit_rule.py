"""One unit's best π, given the saddle's coefficients and the multipliers of the budgets.

Unsmoothed, it minimises a/π − bπ + cost × π − per_draw × log(1 − π) between the floor and the
ceiling. With u and s as in `saddle.py`, a = Var(u | X) ÷ response is Neyman's term, and b = Var(s |
X) × response is what the unit tells about the model's unknowns. `cost` and `per_draw` are what a
unit and a draw use of the budgets, times their multipliers.

That is a jump where a = 0, and leaves π undetermined for units that tie. So the search lets
information grow like π^(1 − ε) instead. A jump then becomes a steep power, tied units share the
sample smoothly, and the criterion loses about ε².
"""

from __future__ import annotations

import zlib
from dataclasses import astuple, dataclass

import numpy as np

from boundcalc._language.functions import clip
from boundcalc._language.graph import ZERO, Node
from boundcalc._language.numerical import Charge
from boundcalc._planning.routes.sieve.basis import rounded
from boundcalc._types import Array

WIDEST_SHIFT = 3.0  # of log π, in meeting a limit; the rule is solved that far beyond its box
_MOST_DRAWS = 30.0  # expected, for one unit: π is then 1 but for rounding
_BISECTIONS = 12  # then one secant step leaves an error near 1e-6 in log π


@dataclass(frozen=True)
class Smoothing:
    """A change of variable that turns the rule's jumps into steep powers.

    The search's variable q gives the information of a probability anchor^ε × q^(1 − ε), at the cost
    of q. The two agree at q = `anchor`, a typical π.

    A limit must be met exactly. So π is q under a budget, and under a limit on precision
    (`keeps_variance`) it is the former.
    """

    epsilon: float = 0.0
    anchor: float = 1.0
    keeps_variance: bool = False

    @property
    def exponent(self) -> float:
        """π = q^exponent."""
        return 1 - self.epsilon if self.keeps_variance else 1.0

    def observed(self, q: Array, response: Array) -> tuple[Array, Array, Array]:
        """The p that M uses, and its first two derivatives in q."""
        p = response * self.anchor**self.epsilon * q ** (1 - self.epsilon)
        slope = (1 - self.epsilon) * p / q
        return p, slope, -self.epsilon * slope / q


@dataclass(frozen=True)
class UnitRule:
    """π as a function of (a, b, cost, floor, ceiling), with a and b already allowing for response.

    It works on the logarithm of the *rate*: π, or the expected number of draws where draws are
    limited. `shift` is added to that before the floor and ceiling are applied.
    """

    smoothing: Smoothing
    per_draw: float
    shift: float = 0.0
    is_scattered: bool = False

    @property
    def digest(self) -> int:
        return zlib.crc32(repr(astuple(self)).encode())

    def at(self, charge: Charge, *arguments: Array) -> Array:
        charge(100 * np.broadcast(*arguments).size)
        return self.pi(self.log_rate(*arguments), *arguments[-2:])

    def pi(self, log_rate: Array, floor: Array, ceiling: Array) -> Array:
        rate = np.exp(log_rate + self.shift)
        return np.clip(-np.expm1(-rate) if self.per_draw else rate, floor, ceiling)

    def log_rate_of(self, pi: Array) -> Array:
        return np.log(-np.log1p(-pi) if self.per_draw else pi)

    def log_rate(self, *arguments: Array) -> Array:
        """Where the marginal gain in precision equals the marginal cost."""
        a, b, cost, floor, ceiling = arguments
        epsilon, anchor = self.smoothing.epsilon, self.smoothing.anchor
        low, high = self.log_rate_of(floor) - WIDEST_SHIFT, self.log_rate_of(ceiling) + WIDEST_SHIFT
        if self.per_draw:
            high = np.minimum(high, np.log(_MOST_DRAWS))
        a, b = (1 - epsilon) * np.maximum(a, 0) / anchor**2, (1 - epsilon) * np.maximum(b, 0)

        def log_gain_over_cost(x: Array) -> Array:
            log_q = (
                np.log(-np.expm1(-np.exp(x))) if self.per_draw else x
            ) / self.smoothing.exponent
            t = log_q - np.log(anchor)
            marginal = cost - self.per_draw / np.expm1(log_q) if self.per_draw else cost
            return np.log((a * np.exp(-2 * (1 - epsilon) * t) + b) / marginal) - epsilon * t

        with np.errstate(all="ignore"):
            width = high - low
            # Where the equation is linear in x, the secant alone solves it.
            for _ in range(_BISECTIONS if self.per_draw or (a.any() and b.any()) else 0):
                width = width / 2
                low = low + width * (log_gain_over_cost(low + width) > 0)
            left, right = log_gain_over_cost(low), log_gain_over_cost(low + width)
            share = np.where(left > 0, np.where(right < 0, left / (left - right), 1), 0)
        return np.where(np.isnan(a + b + cost), np.nan, low + width * share)

    def formula(self, *arguments: Node) -> Node | None:
        """A power of a or of b, if the other is 0 and draws are not limited."""
        a, b, cost, floor, ceiling = arguments
        epsilon, anchor = self.smoothing.epsilon, self.smoothing.anchor
        if self.per_draw or (a is not ZERO and b is not ZERO) or cost is ZERO:
            return None
        gain, unit, order = (b, 1.0, epsilon) if a is ZERO else (a, anchor**-2, 2 - epsilon)
        power = self.smoothing.exponent / order
        scale = (1 - epsilon) * unit * float(anchor * np.exp(self.shift)) ** (1 / power)
        return clip((rounded(scale, 10) * gain / cost) ** rounded(power, 10), floor, ceiling)
