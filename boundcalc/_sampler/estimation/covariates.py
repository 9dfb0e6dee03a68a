"""Phase-1 covariates as the columns that a learner regresses on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from boundcalc._sampler.groups import Floats, Groups, Indices

_ROWS_PER_TERM = 20  # sampled units wanted for each interaction
_MOST_INTERACTIONS = 100  # each is a pass over the whole population
_MOST_CELLS = 36  # two factors with more between them are too thin to interact
_KNOTS = (4, 12)  # the fewest and the most; between them, the sample size to the power 1/4
_LEAST_KNOT_GAP = 1e-4  # closer knots give columns that are all but collinear


@dataclass(frozen=True)
class Covariates:
    """What is known for each of `size` units. Matrices hold one term a row, one unit a column."""

    size: int
    numeric: Sequence[Floats] = ()
    factors: Sequence[Groups] = ()
    names: Sequence[str] = ()  # the numeric ones first
    alike: Groups | None = None  # the units that share a row of the frame, and so every value
    merged: Sequence[str] = ()  # the factors in which some levels have been joined

    @property
    def factor_names(self) -> Sequence[str]:
        return self.names[len(self.numeric) :]

    @cached_property
    def standardised(self) -> list[Floats]:
        centred = [x - x.mean() for x in self.numeric if x.min() < x.max()]
        return [x * np.sqrt(self.size / (x @ x)) for x in centred]

    def linear(self, units: Indices | slice = slice(None)) -> Floats:
        """An intercept, the standardised covariates and the factors' indicators, for `units`."""
        terms = [np.ones(self.size)[units], *[x[units] for x in self.standardised]]
        for factor in self.factors:
            terms += list(factor.codes[units] == np.arange(1, factor.count)[:, None])
        return np.array(terms, float)

    def totals(self) -> Floats:
        """The population's total of each linear term."""
        counts = [factor.sizes[1:] for factor in self.factors]
        return np.concatenate([[self.size], np.zeros(len(self.standardised)), *counts])

    def flexible(self, sampled: int, units: Indices | slice = slice(None)) -> tuple[Floats, int]:
        """For `units`: the linear terms, then splines and interactions; and the number linear."""
        linear, count = self.linear(units), int(np.clip(sampled**0.25, *_KNOTS))
        numeric, indicators = np.split(linear[1:], [len(self.standardised)])
        spaced = zip(numeric, [_knots(x, count) for x in self.standardised], strict=True)
        knots = [(x, k) for x, k in spaced if len(k) > 2]
        pairs = list(combinations(numeric, 2))
        pairs += [(x, level) for x in numeric for level in indicators]
        pairs += [
            (one.codes[units] == a, other.codes[units] == b)
            for one, other in combinations(self.factors, 2)
            if one.count * other.count <= _MOST_CELLS
            for a in range(1, one.count)
            for b in range(1, other.count)
        ]
        if len(pairs) > min(sampled / _ROWS_PER_TERM, _MOST_INTERACTIONS):
            pairs = []
        curved = sum(len(k) - 2 for _, k in knots)
        terms = np.empty((len(linear) + curved + len(pairs), linear.shape[1]))
        terms[: len(linear)] = linear
        row = len(linear)
        for x, k in knots:
            _natural_spline(x, k, out=terms[row : row + len(k) - 2])
            row += len(k) - 2
        for place, (a, b) in enumerate(pairs, row):
            np.multiply(a, b, out=terms[place])
        return terms, len(linear)


def merged_levels(factor: Groups, counts: np.ndarray, least: float) -> Groups:
    """The factor with neighbouring levels joined, until each has `counts` of at least `least`."""
    if (counts >= least).all():
        return factor
    merged, level, gathered = np.empty(factor.count, np.intp), 0, 0.0
    for old, count in enumerate(counts.tolist()):
        merged[old], gathered = level, gathered + count
        if gathered >= least:
            level, gathered = level + 1, 0.0
    count = max(level, 1)
    return Groups(np.minimum(merged, count - 1)[factor.codes], count)


def _knots(x: Floats, count: int) -> Floats:
    thinned = np.sort(x[:: max(1, len(x) // 1000)])
    knots = thinned[(np.linspace(0.02, 0.98, count) * len(thinned)).astype(int)]
    return knots[np.diff(knots, prepend=-np.inf) > _LEAST_KNOT_GAP]


def _natural_spline(x: Floats, knots: Floats, out: Floats) -> None:
    """Cubics that are linear beyond the outer knots, so that a fit extrapolates tamely.

    The second derivative of each is a hat, scaled so that a ridge penalises roughness.
    """
    cubes = np.empty((len(knots), len(x)))
    for cube, knot in zip(cubes, knots, strict=True):  # a row at a time stays in the cache
        excess = np.maximum(x - knot, 0)
        np.multiply(excess, excess, out=cube)
        cube *= excess
    gaps = np.diff(knots)
    slopes = np.diff(np.eye(len(knots)), axis=0) / gaps[:, None]
    hats = np.diff(slopes, axis=0) / (3 * np.sqrt(gaps[1:] + gaps[:-1]))[:, None]
    np.matmul(hats, cubes, out=out)
