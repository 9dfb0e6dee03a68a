"""The exactly optimal whole-number allocation of a fixed total (Wright 2017)."""

import math

import numpy as np

from boundcalc._planning.convex.neyman import neyman_scale
from boundcalc._types import Array

_TIE = 1e-12  # gains this close are equal but for rounding


def wright(spread: Array, lower: Array, upper: Array, total: int, precedence: Array) -> Array:
    """The whole numbers n, between limits of at least 1, that minimise Σ spread/n with Σ n = total.

    The k-th unit of a stratum gains spread/(k(k − 1)), and the largest gains are taken. Among equal
    gains, the stratum with the lower `precedence` is served first.
    """
    useful = np.where(spread > 0, upper, lower)
    if (surplus := total - useful.sum()) >= 0:
        order = np.argsort(precedence)
        room = (upper - useful)[order]
        useful[order] += np.clip(surplus - (np.cumsum(room) - room), 0, room)
        return useful

    # Each count is within one unit of the continuous allocation at the same multiplier, so the
    # continuous allocations of total ± strata bracket the answer.
    score, ones = np.sqrt(spread), np.ones(spread.size)
    sure, possible = (
        whole_at(neyman_scale(score, ones, lower, useful, budget), spread, lower, useful)
        for budget in (max(total - spread.size - 1, 0), total + spread.size)
    )
    wanted = int(total - sure.sum())
    if wanted == 0:
        return sure
    open_units = (possible - sure).astype(np.intp)
    stratum = np.repeat(np.arange(spread.size), open_units)
    held = np.arange(stratum.size) + (sure - (np.cumsum(open_units) - open_units))[stratum]
    gain = spread[stratum] / (held * (held + 1))
    cut = np.partition(gain, -wanted)[-wanted]
    clear = gain > cut * (1 + _TIE)
    tied = stratum[~clear & (gain >= cut * (1 - _TIE))]
    served = tied[np.argsort(precedence[tied], kind="stable")[: wanted - clear.sum()]]
    return sure + np.bincount(np.append(stratum[clear], served), minlength=spread.size)


def whole_at(scale: float, spread: Array, lower: Array, upper: Array) -> Array:
    """The whole numbers that minimise spread/n + n/scale², stratum by stratum."""
    if math.isinf(scale):
        return np.where(spread > 0, upper, lower)
    return np.clip(np.floor(0.5 + np.sqrt(0.25 + scale * (scale * spread))), lower, upper)
