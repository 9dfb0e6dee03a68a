"""A strip fitted to the optimum on a panel's lines."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebval, chebvander
from scipy.optimize import nnls

from boundcalc._planning.lines import CEILING, FREE, Bracket, Line, Regime
from boundcalc._planning.neyman import Array
from boundcalc._planning.strips import LINES, Strip, scaled

_TERMS = LINES - 1  # across a panel: one line is spare, to show a poor fit
_DEGREE = 6  # along a line
_HALVINGS = 4
_ACROSS = np.cos(np.linspace(0, np.pi, 41))


class Curve:
    """Through one cut of each of some lines."""

    def __init__(self, cuts: dict[Line, Bracket], low: float, high: float) -> None:
        self._cuts, self._low, self._high = list(cuts.values()), low, high
        self._across = scaled(np.array([line.outer for line in cuts]), low, high)
        centres = np.array([cut.centre for cut in self._cuts])
        doubts = np.array([max(cut.radius, cut.spacing) for cut in self._cuts])
        weights, degree = np.maximum(doubts.min() / doubts, 1e-3), min(len(cuts), _TERMS) - 1
        terms = chebfit(self._across, centres, degree, w=weights)
        self.terms = np.pad(terms, (0, _TERMS - terms.size))
        self._rougher = chebfit(self._across, centres, max(degree - 1, 0), w=weights)
        self._miss = float(abs(chebval(self._across, terms) - centres).max())

    def bracket(self, outer: float) -> Bracket:
        """For a line that is new."""
        across = scaled(outer, self._low, self._high)
        centre = float(chebval(across, self.terms))
        near = self._cuts[int(abs(self._across - across).argmin())]
        doubt = 2 * self._miss + abs(centre - float(chebval(across, self._rougher))) / 4
        return Bracket(centre, near.radius + doubt, near.spacing)


class Run:
    """Neighbours among a panel's `lines` that have the same regimes, and curves through their cuts.

    Each curve goes on through the other lines for as long as they have such a cut.
    """

    def __init__(self, own: list[Line], lines: list[Line], low: float, high: float) -> None:
        self.own, self.lines = own, lines
        self.across = scaled(np.array([line.outer for line in lines]), low, high)
        first, last = lines.index(own[0]), lines.index(own[-1])
        self.curves = []
        for k in range(len(own[0].cuts)):
            cuts = {line: line.cuts[k] for line in own}
            cuts |= _followed(lines[first::-1], k) | _followed(lines[last:], k)
            self.curves.append(Curve(cuts, low, high))


def _followed(lines: list[Line], k: int) -> dict[Line, Bracket]:
    """The kth cut of the first line on those after it."""
    found = {}
    for line, other in pairwise(lines):
        if (j := _match(line, k, other)) is None or _match(other, j, line) != k:
            break
        found[other], k = other.cuts[j], j
    return found


def _match(line: Line, k: int, other: Line) -> int | None:
    """The nearest cut of `other` that stands between the same two regimes."""
    sides, centre = line.regimes[k : k + 2], line.cuts[k].centre
    alike = [j for j in range(len(other.cuts)) if other.regimes[j : j + 2] == sides]
    return min(alike, key=lambda j: abs(other.cuts[j].centre - centre), default=None)


class StripFit:
    """The strip with a run's regimes. `wanted` are curves on which its lines need edges, and
    `rough` is the loss that is down to their having too few nodes."""

    def __init__(self, run: Run, pulls: Array, allowed: float) -> None:
        self.run, self._allowed, self._pulls = run, allowed, pulls
        self.wanted: list[Array] = []
        self.rough = 0.0
        curves = _in_order(run)
        self._seams, self._seam_pulls = [curves[0]], [np.zeros(len(pulls))]
        self._patches: list[Array] = []
        self._patch_pulls: list[Array] = []
        places = chebval(run.across, curves.T)
        places[[0, -1]] = [[-np.inf], [np.inf]]
        for k, regime in enumerate(run.own[0].regimes):
            within = [
                line.between(k) if line in run.own else line.having(regime, low, high)
                for line, low, high in zip(run.lines, *places[k : k + 2], strict=True)
            ]
            self._add(regime, curves[k], curves[k + 1], within, _HALVINGS)
            if k < len(run.curves):
                self._seam_pulls[-1] = self._pull_of_cut(k)
        patches = np.array(self._patches)
        moves = np.array(self._seam_pulls), np.array(self._patch_pulls)
        self.strip = Strip(np.array(self._seams), patches, *moves, np.zeros(patches.shape[:2]))

    def _add(
        self, regime: Regime, low: Array, high: Array, within: list[Array], halvings: int
    ) -> None:
        lines, codes = self.run.lines, np.array(regime[:-1])
        patch = np.zeros((codes.size, _TERMS, _DEGREE + 1))
        patch[codes == CEILING, 0, 0] = 1
        pulls = np.zeros((codes.size, len(self._pulls)))
        if (free := np.flatnonzero(codes == FREE)).size:
            ends = chebval(self.run.across, low), chebval(self.run.across, high)
            rows = zip(lines, within, *ends, strict=True)
            alongs, loss = [scaled(line.inner[at], a, b) for line, at, a, b in rows], 0.0
            for h in free.tolist():
                patch[h], own = self._patch(h, alongs, within)
                changes = [np.arange(codes.size)[:, None] == h] * len(lines)
                pulls[h] = self._pull(lines, changes, within)
                loss += own
            middle = (low + high) / 2
            self.wanted.append(middle)
            if loss > self._allowed / 2 and halvings:
                halves = [
                    [at[(along > 0) == side] for at, along in zip(within, alongs, strict=True)]
                    for side in (False, True)
                ]
                if all(max(map(len, half)) > _DEGREE + 2 for half in halves):
                    self._add(regime, low, middle, halves[0], halvings - 1)
                    self._add(regime, middle, high, halves[1], halvings - 1)
                    return
                self.wanted += [(low + middle) / 2, (middle + high) / 2]
                self.rough += loss
        self._seams.append(high)
        self._seam_pulls.append(np.zeros(len(self._pulls)))
        self._patches.append(patch)
        self._patch_pulls.append(pulls)

    def _patch(self, h: int, alongs: list[Array], within: list[Array]) -> tuple[Array, float]:
        """One group's polynomial, and what is lost if each line may have its own."""
        run, pairs = self.run, list(zip(self.run.lines, within, strict=True))
        rise = np.concatenate([line.rise[h, at] for line, at in pairs])
        weights = np.concatenate([line.weights[h, at] for line, at in pairs])
        patch = np.zeros((_TERMS, _DEGREE + 1))
        if not weights.any():
            return patch, 0.0
        counts = np.array(list(map(len, within)))
        degree = int(np.clip(np.median(counts[counts > 0]) - 2, 1, _DEGREE))
        along, held = chebvander(np.concatenate(alongs), degree), int(np.count_nonzero(counts))
        # Light nodes count for more than their weight, to keep the polynomial tame among them.
        root, order = (weights / weights.max()) ** 0.35, min(held, _TERMS) - 1

        def powers(order: int) -> Array:
            across = chebvander(run.across.repeat(counts), order)
            return (across[:, :, None] * along[:, None]).reshape(rise.size, -1)

        everywhere = np.kron(chebvander(_ACROSS[::2], order), chebvander(_ACROSS, degree))
        terms = _between_limits(powers(order), rise, root, everywhere)
        patch[: order + 1, : degree + 1] = terms.reshape(order + 1, -1)
        own = powers(held - 1)
        terms = np.linalg.lstsq(own * root[:, None], rise * root, 1e-7)[0]
        return patch, float(weights @ (own @ terms - rise) ** 2)

    def _pull(self, lines: list[Line], changes: Sequence[Array], within: list[Array]) -> Array:
        """How these changes of the rise move each constraint, for each unit of their price."""
        total, price = np.zeros(len(self._pulls)), 1e-300
        for line, change, at in zip(lines, changes, within, strict=True):
            total += [(line.of(pull)[:, at] * change).sum() for pull in self._pulls]
            price += (line.price[:, at] * abs(change)).sum()
        return total / price

    def _pull_of_cut(self, k: int) -> Array:
        lines = self.run.own
        if lines[0].regimes[k][-1] != lines[0].regimes[k + 1][-1]:
            return np.zeros(len(self._pulls))
        sides = [np.r_[line.between(k)[-1], line.between(k + 1)[0]] for line in lines]
        jumps = [-np.diff(line.rise[:, at]) for line, at in zip(lines, sides, strict=True)]
        size = np.mean([abs(jump).max() * x.scale for jump, x in zip(jumps, lines, strict=True)])
        return self._pull(lines, jumps, sides) * size


def _in_order(run: Run) -> Array:
    """The run's curves, moved apart where they would cross, and one either side of all that
    matters."""
    count, flat = len(run.curves), run.lines[0].flat
    curves = np.array([np.zeros(_TERMS), *[own.terms for own in run.curves], np.zeros(_TERMS)])
    degree = min(len(run.lines), _TERMS if flat else 2) - 1
    spans = np.array([line.span for line in run.lines])
    curves[[0, -1], : degree + 1] = chebfit(run.across, spans, degree).T

    def overlap(k: int) -> float:
        return max(float(chebval(_ACROSS, curves[k] - curves[k + 1]).max()), 0.0)

    if count and not flat:
        curves[0, 0] -= overlap(0)
    for k in range(count + (not flat)):
        curves[k + 1, 0] += overlap(k)
    for k in range(count, 0, -1):
        curves[k, 0] -= overlap(k)
    return curves


def _between_limits(powers: Array, rise: Array, root: Array, everywhere: Array) -> Array:
    """Least squares, with `everywhere` @ terms from 0 to 1: clipping would hide kinks from the
    quadrature. As a least-distance problem, it is solved by NNLS (Lawson and Hanson 1974)."""
    count, mean = powers.shape[1], np.average(rise, weights=root**2)
    rows = np.vstack([powers * root[:, None], 1e-6 * np.eye(count)])
    q, r = np.linalg.qr(rows)
    inverse = np.linalg.inv(r)
    terms = inverse @ (q[: rise.size].T @ ((rise - mean) * root))
    terms[0] += mean
    values, moves = everywhere @ terms, everywhere @ inverse
    if values.min() >= 0 and values.max() <= 1:
        return terms
    limits = np.vstack([np.c_[moves, -values], np.c_[-moves, values - 1]])
    limits /= np.linalg.norm(limits, axis=1, keepdims=True)
    last = np.eye(count + 1)[-1]
    left = limits.T @ nnls(limits.T, last, maxiter=50 * len(limits))[0] - last
    return terms - inverse @ left[:-1] / left[-1]
