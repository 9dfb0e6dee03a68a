"""The functions and laws that quadrature uses in place of those that a study leaves open.

A stand-in is one fixed function of the values of its arguments. Its coefficients are parameters
that the study cannot name, so one graph serves for every choice of them. `_symbolic/trials` makes
the choices.
"""

import zlib
from collections.abc import Sequence
from enum import IntEnum
from fractions import Fraction

import numpy as np

from boundcalc._language.functions import exp, log
from boundcalc._language.graph import HALF, ONE, ZERO, Node, Number, Parameter, call, total
from boundcalc._population.law import Law
from boundcalc._specification import skewed_shape

# How far the parents may move a law's scale and skew, as shares. If the tails differed much more,
# a ratio of two conditional densities, as in a mediation formula, would have no variance.
_SCALE_DEPENDENCE, _SKEW_DEPENDENCE = Fraction(1, 10), Fraction(1, 12)
_TINY = 1e-100  # stands for any point outside the support; its cube does not underflow


class Support(IntEnum):
    """Where an open law lies."""

    LINE = 0
    POSITIVE = 1
    UNIT_INTERVAL = 2


def key(name: str, role: str) -> str:
    """The parameter's name for one coefficient of the stand-in for `name`."""
    return f"`{name}` {role}"


def _coefficient(name: str, role: str) -> Node:
    return Parameter.of(key(name, role))


def ridge_sum(name: str, args: Sequence[Node], part: str = "") -> Node:
    """Σ_j sin(phase_j + Σ_k w_jk u_k) over n + 1 terms, scaled to vary by about 1.

    u_k is the k-th argument, standardised and bounded. Every term holds every argument, so they
    interact, and the derivatives in the n arguments are linearly independent.
    """
    count = len(args)
    rng = np.random.default_rng(zlib.crc32(f"{name} {part}".encode(errors="replace")))
    weights = rng.uniform(0.8, 2.4, (count + 1, count)) * rng.choice([-1, 1], (count + 1, count))
    weights /= max(count, 1) ** 0.5
    bounded = [
        call("tanh", (x - _coefficient(name, f"centre {k}")) / _coefficient(name, f"width {k}"))
        for k, x in enumerate(args)
    ]
    seed = _coefficient(name, "seed")
    waves = []
    for row, speed in zip(weights, rng.uniform(1, 9, count + 1), strict=True):
        ridge = total(u * _rounded(w) for w, u in zip(row, bounded, strict=True))
        waves.append(call("sin", seed * _rounded(speed) + ridge))
    return total(waves) * _rounded((count + 1) ** -0.5)


def _rounded(value: float) -> Fraction:
    return Fraction(round(value * 1024), 1024)


def stand_in_function(name: str, args: Sequence[Node]) -> Node:
    """low + (high − low) × expit(offset + gain × a ridge sum of the arguments)."""
    low, high, offset, gain = [_coefficient(name, r) for r in ("low", "high", "offset", "gain")]
    return low + (high - low) * call("expit", offset + gain * ridge_sum(name, args))


def stand_in_law(name: str, parents: Sequence[Node], location: Node, scale: Node, on: int) -> Law:
    """A `SkewedLaw` on the support `on`, whose skew moves with the parents."""
    kind = (SkewedLaw, _PositiveLaw, _UnitIntervalLaw)[on]
    tail, unit = _coefficient(name, "tail"), _coefficient(name, "unit")
    return kind(location, scale, _skew(name, parents), tail, unit)


def location_and_scale(name: str, parents: Sequence[Node]) -> tuple[Node, Node]:
    """Of the stand-in for a law that is wholly open."""
    origin, shift = _coefficient(name, "origin"), _coefficient(name, "shift")
    location = origin + shift * ridge_sum(name, parents, "location")
    return location, exp(_SCALE_DEPENDENCE * _dependence(name, parents, "scale"))


def law_with_moments(name: str, parents: Sequence[Node], mean: Node, variance: Node) -> Law:
    """The `SkewedLaw` that has this mean and variance.

    With the skew k, E[T] = k E[√(4 + S²)] and E[T²] = E[S²](1 + k²) + 4k².
    """
    k = _skew(name, parents)
    centre = k * _coefficient(name, "mean root")
    spread = _coefficient(name, "mean square") * (1 + k**2) + 4 * k**2 - centre**2
    scale = (variance / spread) ** HALF
    return SkewedLaw(mean - scale * centre, scale, k, _coefficient(name, "tail"), ONE)


def _dependence(name: str, parents: Sequence[Node], part: str) -> Node:
    return _coefficient(name, "dependence") * call("sin", 2 * ridge_sum(name, parents, part))


def _skew(name: str, parents: Sequence[Node]) -> Node:
    return _coefficient(name, "skew") * (1 + _SKEW_DEPENDENCE * _dependence(name, parents, "k"))


class SkewedLaw(Law):
    """The law of unit × link(location + scale × T), for the T of `skewed_shape.py`.

    Here the link is the identity.
    """

    keywords = ("location", "scale", "skew", "tail", "unit")

    def _link(self, w: Node) -> Node:
        return w

    def _inverse_link(self, y: Node) -> tuple[Node, Node]:
        """w, and log dw/dy."""
        return y, ZERO

    @property
    def location_scale(self) -> tuple[Node, Node]:
        location, scale, skew, _, unit = self.args
        return unit * self._link(location + 2 * skew * scale), unit * scale

    def quantile(self, u: Node, s: Node) -> Node:
        location, scale, skew, tail, unit = self.args
        t = skewed_shape.variate(call("normal_quantile", u, s), skew, tail)
        return unit * self._link(location + scale * t)

    def log_density(self, x: Node) -> Node:
        location, scale, skew, tail, unit = self.args
        w, log_slope = self._inverse_link(x / unit)
        standard = skewed_shape.log_density((w - location) / scale, skew, tail)
        return standard + log_slope - log(scale) - log(unit)

    def density(self, x: Node) -> Node:
        return exp(self.log_density(x))

    def tails(self, x: Node) -> tuple[Node, Node]:
        location, scale, skew, tail, unit = self.args
        w, _ = self._inverse_link(x / unit)
        z = skewed_shape.normal_score((w - location) / scale, skew, tail)
        return call("Phi", z), call("Phi", -z)


class _PositiveLaw(SkewedLaw):
    """The link is log(1 + exp(w)), so that 1/x has every moment, and so has exp(x)."""

    support = property(lambda _: (ZERO, None))

    def _link(self, w: Node) -> Node:
        return -call("log_expit", -w)

    def _inverse_link(self, y: Node) -> tuple[Node, Node]:
        y = call("max", y, Number.of(_TINY))
        share = -call("expm1", -y)
        return y + log(share), -log(share)


class _UnitIntervalLaw(SkewedLaw):
    """The link is expit."""

    support = property(lambda _: (ZERO, ONE))

    def _link(self, w: Node) -> Node:
        return call("expit", w)

    def _inverse_link(self, y: Node) -> tuple[Node, Node]:
        below, above = [call("max", p, Number.of(_TINY)) for p in (y, 1 - y)]
        return log(below) - log(above), -log(below) - log(above)
