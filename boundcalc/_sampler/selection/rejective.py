"""Rejective (maximum-entropy) sampling with prescribed inclusion probabilities.

The design is Poisson sampling with working probabilities p, conditioned on its size. Its inclusion
probabilities are not p, so p is calibrated. Time and memory are linear in the population.
"""

import math

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._sampler.groups import Floats, Indices
from boundcalc._sampler.selection.probabilities import TOLERANCE

_BLOCK = 2048  # units whose terms are held at once, so that they stay in the processor's cache
_MOST_STEPS = 500  # of calibration, which takes about 30 where it is hardest


class ConditionalPoisson:
    """The rejective law whose inclusion probabilities are `pi`, which sum to a whole number."""

    def __init__(self, pi: Floats) -> None:
        self._certain = np.flatnonzero(pi >= 1 - TOLERANCE)
        self._undecided = np.flatnonzero((pi > 0) & (pi < 1 - TOLERANCE))
        self._n = round(float(pi.sum())) - len(self._certain)
        self.working = pi[self._undecided]
        if 0 < self._n < len(self._undecided):
            self.working = calibrate(self.working, self._n)

    def select(self, rng: np.random.Generator) -> Indices:
        if not 0 < self._n < len(self._undecided):
            return np.concatenate([self._certain, self._undecided[: self._n]])
        return np.concatenate([self._certain, self._undecided[_draw(self.working, self._n, rng)]])


def calibrate(pi: Floats, n: int) -> Floats:
    """Working probabilities under which the inclusion probabilities are `pi`."""
    wanted = np.log(pi) - np.log1p(-pi)
    # The plain fixed point overshoots, by up to a factor of two, when few units are in doubt.
    step = 1 - 1 / (3 + 3 * float(pi @ (1 - pi)))
    logits = wanted
    for _ in range(_MOST_STEPS):
        p, q = 1 / (1 + np.exp(-logits)), 1 / (1 + np.exp(logits))
        one_short, full = _others_total(p, n)
        inside = p * one_short
        if np.abs(inside / (inside + q * full) / pi - 1).max() <= 10 * TOLERANCE:
            return p
        logits = logits + step * (wanted - logits - np.log(one_short / full))
    raise NoAnswerError(
        "[design]: the rejective design could not be calibrated to its inclusion probabilities. "
        "Round those next to 1 up to 1, or use kind = 'poisson'."
    )


def _others_total(p: Floats, n: int) -> tuple[Floats, Floats]:
    """P(S₋ᵢ = n − 1) and P(S₋ᵢ = n), up to one factor; S₋ᵢ counts the selected units but i.

    Both invert the characteristic function of the total. The period need only exceed the spread
    of the total, and that function dies like exp(−Var S (1 − cos t)), so few frequencies count.
    """
    spread = p * (1 - p)
    variance = float(spread.sum())
    period = min(len(p) + 1, int(9 * math.sqrt(variance)) + 24) | 1  # odd: no zero at t = π
    t = 2 * np.pi / period * np.arange(period // 2 + 1)
    t = t[2 * variance * np.sin(t / 2) ** 2 < 40]
    w = np.expm1(1j * t)
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(p), _BLOCK)]

    terms = np.where(t > 0, 2.0, 1.0) * np.exp(-1j * n * t)
    for block in blocks:
        terms *= (1 + p[block, None] * w).prod(axis=0)

    # Dividing out unit i's factor 1 + p w, in real arithmetic.
    shifted = terms * (1 + w)
    weights = np.array([shifted, shifted * w.conj(), terms, terms * w.conj()]).real
    sums = np.empty((4, len(p)))
    for block in blocks:
        sums[:, block] = weights @ (1 / (1 - np.abs(w[:, None]) ** 2 * spread[block]))
    floor = 1e-17 * terms.real.sum()
    return np.maximum(sums[0] + p * sums[1], floor), np.maximum(sums[2] + p * sums[3], floor)


def _draw(p: Floats, n: int, rng: np.random.Generator) -> Indices:
    """Poisson sampling conditioned on `n` units, in a few passes however large the population.

    A Bernoulli(p) is a fair coin with probability 2 min(p, 1 − p), and otherwise its likelier
    value. Given who tosses, the chance of a total of n is binomial, and the heads are a simple
    random sample. So only the choice of who tosses goes through rejection.
    """
    toss, likely = 2 * np.minimum(p, 1 - p), p > 0.5
    expected = float(toss.sum())
    fewest = max(0, int(expected - 10 * math.sqrt(expected)))  # fewer has probability < e⁻⁵⁰
    peak = _log_binomial(fewest // 2, fewest)
    while True:
        tosses = rng.random(len(p)) < toss
        settled = likely & ~tosses
        coins, heads = int(np.count_nonzero(tosses)), n - int(np.count_nonzero(settled))
        if 0 <= heads <= coins and rng.random() < math.exp(_log_binomial(heads, coins) - peak):
            chosen = rng.choice(coins, heads, replace=False, shuffle=False)
            return np.concatenate([np.flatnonzero(settled), np.flatnonzero(tosses)[chosen]])


def _log_binomial(heads: int, coins: int) -> float:
    ways = math.lgamma(coins + 1) - math.lgamma(heads + 1) - math.lgamma(coins - heads + 1)
    return ways - coins * math.log(2)
