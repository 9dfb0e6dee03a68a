"""Rules on the unit interval, and the resolution that chooses among them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from boundcalc._errors import InputError
from boundcalc._language.graph import Node
from boundcalc._types import Array

TOP_LEVEL = 13
DEEP_LEVEL = 6  # from here on, the tails are followed as far as floating point allows
TOP_GAUSS_LEVEL = 8
_GAUSS_ORDERS = (8, 11, 15, 20, 27, 38, 54, 76, 108)
_STEPS_PER_UNIT = (4, 6, 9, 13, 20, 30, 45, 68, 101, 152, 228, 341, 512, 768)
_WEIGHTLESS = 1e-24  # another kind of rule checks the tails
PROBE_RATIO = 16
PROBES = 4


@dataclass(frozen=True)
class Resolution:
    """How finely each variable is integrated. Two grids with equal resolutions agree exactly."""

    levels: frozenset[tuple[Node, int]] = frozenset()
    base: int = 0  # the level of a variable that is not listed
    gauss: frozenset[Node] = frozenset()  # variables that may use a Gauss rule
    # Integrals over many variables use 2^power scrambled Sobol points, if power is set.
    power: int = 0
    seed: int = 0
    probe: Node | None = None  # a variable that keeps its own rule among Sobol points
    horizon: float = 0.0  # the probe's tails are cut off at this probability
    standoff: bool = False  # whether outer variables keep further from an edge than inner ones
    shaken: bool = False  # whether each expectation is moved by a few roundings

    def level(self, key: Node) -> int:
        return dict(self.levels).get(key, self.base)

    def with_level(self, key: Node, level: int) -> Resolution:
        return replace(self, levels=frozenset((dict(self.levels) | {key: level}).items()))

    def without_gauss(self, key: Node, level: int) -> Resolution:
        return replace(self.with_level(key, level), gauss=self.gauss - {key})


@dataclass(frozen=True)
class Rule:
    """Points p, their complements q = 1 − p kept to full precision, and weights that sum to 1."""

    p: Array
    q: Array
    weights: Array


def legendre(level: int) -> Rule:
    return gauss_legendre(_GAUSS_ORDERS[level])


@cache
def gauss_legendre(order: int) -> Rule:
    x, w = np.polynomial.legendre.leggauss(order)
    return Rule((1 + x) / 2, (1 - x) / 2, w / w.sum())


@cache
def hermite(level: int) -> Rule:
    """Gauss–Hermite on the scale of normal scores, which suits any smooth law."""
    z, w = np.polynomial.hermite_e.hermegauss(_GAUSS_ORDERS[level])
    z, w = z[w > _WEIGHTLESS], w[w > _WEIGHTLESS]
    return Rule(special.ndtr(z), special.ndtr(-z), w / w.sum())


def given_rule(scheme: Any, label: str) -> Rule:
    """A scheme with `points` and `weights` for a uniform, exponential or normal weight function.

    Its points are carried to the scale of probability, where they serve any law.
    """
    try:
        x, w = [np.asarray(a, dtype=float).ravel() for a in (scheme.points, scheme.weights)]
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{label}: expected a scheme with .points and .weights.") from None
    if len(x) != len(w) or len(x) < 2 or not np.isfinite(x + w).all() or w.sum() <= 0:
        raise InputError(f"{label}: the scheme must have one dimension and two or more points.")
    # Far out, a long Gauss scheme has points that no probability can tell from infinity.
    x, w = [a[abs(w) > 1e-250 * w.sum()] for a in (x, w / w.sum())]
    mean, square = w @ x, w @ x**2
    if abs(mean - 1) < 1e-6 and x.min() >= 0:
        return Rule(-np.expm1(-x), np.exp(-x), w)
    # The second moment tells the weight 1 from Chebyshev's, which lie on the same interval.
    within = abs(x).max() <= 1 + 1e-12
    if abs(mean) < 1e-6 and within and (abs(square - 1 / 3) < 0.05 or square > 0.51):
        return Rule(np.clip((1 + x) / 2, 0, 1), np.clip((1 - x) / 2, 0, 1), w)
    normal = min(abs(square - 0.5), abs(square - 1)) < 1e-6 and (len(x) == 2 or not within)
    if abs(mean) < 1e-6 and normal:
        return Rule(special.ndtr(x / np.sqrt(square)), special.ndtr(-x / np.sqrt(square)), w)
    raise InputError(
        f"{label}: the scheme is for none of the weights 1 on [−1, 1], exp(−x) and exp(−x²)."
    )


def depth(level: int) -> float:
    """How far into a tail a level reaches. It always changes, so that a slow tail shows."""
    return 10.0 ** -(20 * (level + 1) if level < DEEP_LEVEL else 150 - 12 * (level % 2))


def _reach(level: int) -> int:
    """The number of points on either side of the middle."""
    return int(np.arcsinh(-np.log(depth(level)) / np.pi) * _STEPS_PER_UNIT[level])


@cache
def tanh_sinh(level: int) -> Rule:
    """The double-exponential rule, which crowds both ends. PROBES weightless points flank it."""
    steps = _STEPS_PER_UNIT[level]
    t = np.arange(-_reach(level), _reach(level) + 1) / steps
    p, q = special.expit(np.pi * np.sinh(t)), special.expit(-np.pi * np.sinh(t))
    w = np.cosh(t) * p * q
    zeros, ones = np.zeros(PROBES), np.ones(PROBES)
    return Rule(np.r_[zeros, p, ones], np.r_[ones, q, zeros], np.r_[zeros, w / w.sum(), zeros])


def beyond_cut(level: int, cut: Array, exponent: Array) -> tuple[Array, float]:
    """The weight to add at an end where points stop at `cut` and the integrand is (p/cut)^−α.

    The rule's sum is continued with that power law in place of the value at the cut. With it comes
    the weight of the points that the rule leaves out.
    """
    steps = _STEPS_PER_UNIT[level]
    t = np.arange(1, 13 * steps) / steps
    log_p = special.log_expit(-np.pi * np.sinh(t))
    log_weight = np.log(np.pi * np.cosh(t) / steps) + log_p + special.log_expit(np.pi * np.sinh(t))
    added = np.empty(len(cut))
    for start in range(0, len(cut), 1024):
        part = slice(start, start + 1024)
        past = np.maximum(np.log(cut[part, None]) - log_p, 0)
        added[part] = (np.exp(log_weight + exponent[part, None] * past) - np.exp(log_weight)).sum(1)
    return added, float(np.exp(log_weight[_reach(level) :]).sum())
