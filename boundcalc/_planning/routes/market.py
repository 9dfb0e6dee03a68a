"""What the fibres share: the constant heights, and prices at which the limits are just met."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._planning.convex.problem import Goal
from boundcalc._planning.convex.variance import symmetric
from boundcalc._planning.routes.fibres import Lagrangian
from boundcalc._planning.routes.heights import eased, equilibrating
from boundcalc._planning.routes.panels import Shares
from boundcalc._planning.routes.places import Places
from boundcalc._types import Array

NEAR = 3e-3
_FIRST_STEPS = 60
_BUDGET = 2e10  # operations
_UNIDENTIFIED = 1e-12


@dataclass(frozen=True)
class Offer:
    """`point` holds the constant heights, guesses at Σ_sp and the outlay, and the multipliers."""

    point: Array
    smoothing: float
    residual: Array
    slopes: Array  # in `point`, then in the smoothing
    shares: Shares  # each fibre's, of Σ_sp and the outlay

    @property
    def distance(self) -> float:
        return float(np.nan_to_num(np.linalg.norm(self.residual), nan=np.inf))

    def change_from(self, other: Offer) -> float:
        return float(np.nan_to_num(abs(self.residual - other.residual).max(), nan=np.inf))


class Market:
    """The prices must follow from the Σ_sp and the outlay that they lead to."""

    def __init__(
        self,
        own: Lagrangian,
        goal: Goal,
        rough: Places,
        sigma: Array,
        spent: Array,
        multipliers: Array,
    ) -> None:
        self._own, self._goal, self._rough, self._left = own, goal, rough, _BUDGET
        if multipliers.sum() < 0.05:  # a rough grid may have missed that a limit binds
            multipliers = multipliers + 0.3 / max(multipliers.size, 1)
        targets, prices = own.saddle.targets, goal.prices(sigma, spent, multipliers)
        self._count = own.heights.size - own.local.size
        self.is_rigid = self._count <= (not own.saddle.neyman)  # whether the prices fix the design
        self._first_prices = np.r_[prices.variance[own.pairs], prices.resources]
        sigma, start, basis, signs = self._held(rough, own.level)
        spread = np.sqrt(np.where(np.diag(sigma) > 0, np.diag(sigma), 1))
        self._basis = np.kron(np.diag(spread), basis)
        self._whitening = np.kron(np.diag(1 / spread), basis.T)
        self._scales = np.r_[np.outer(spread, spread)[own.pairs], spent]
        self._unit = multipliers.max(initial=0) or 1.0
        guesses = np.r_[sigma[own.pairs], spent] / self._scales
        self._start = np.r_[(start / spread[:, None]).ravel(), guesses, multipliers / self._unit]
        self._directions = np.r_[
            np.tile(signs, targets), -np.ones(guesses.size), np.ones(multipliers.size)
        ]
        self._ends = np.cumsum([start.size, guesses.size])

    def _held(self, places: Places, pi: float) -> tuple[Array, Array, Array, Array]:
        """Σ_sp under an equal π. Then the constant heights, in a basis that `_whitened` gives."""
        own, count, targets = self._own, self._count, self._own.saddle.targets
        shared = np.r_[np.zeros(count), self._first_prices, own.rule_in_terms.roughest]
        totals, each = places.totals(shared, _BUDGET, pi), count // targets
        basis, signs = _whitened(totals.slopes[:each, :each])
        start = -signs * (totals.outputs[:count].reshape(targets, each) @ basis)
        entries = totals.outputs[count:][: len(own.variance)]
        sigma = symmetric(targets, own.pairs, entries - ((start * signs) @ start.T)[own.pairs])
        return sigma, start, basis, signs

    def census(self, places: Places) -> Array:
        """Σ_F, as these fibres have it."""
        return self._held(places, 1.0)[0]

    def guesses(self, point: Array) -> tuple[Array, Array, Array]:
        """Σ_sp, the outlay and the multipliers."""
        _, guesses, multipliers = np.split(point, self._ends)
        return *self._unpacked(guesses), np.maximum(multipliers, 0) * self._unit

    def _unpacked(self, scaled: Array) -> tuple[Array, Array]:
        entries, spent = np.split(scaled * self._scales, [len(self._own.variance)])
        return symmetric(self._own.saddle.targets, self._own.pairs, entries), spent

    def shared(self, point: Array, smoothing: float) -> Array:
        prices, heights = self._goal.prices(*self.guesses(point)), point[: self._ends[0]]
        own = prices.variance[self._own.pairs]
        return np.r_[self._basis @ heights, own, prices.resources, smoothing]

    def _excess(self, guesses: Array) -> Array:
        return self._goal.excess(*self._unpacked(guesses))

    def offer(self, places: Places, point: Array, smoothing: float) -> Offer:
        point = np.r_[point[: self._ends[1]], np.maximum(point[self._ends[1] :], 0)]
        before = places.grid.work
        totals = places.totals(self.shared(point, smoothing), self._left)
        self._left -= places.grid.work - before
        outputs, by_term = totals.outputs, totals.slopes
        # Only the small maps on either side are differenced, so a ramp's width sets no limit.
        terms = _jacobian(lambda x: self.shared(x, smoothing), point)
        both = np.column_stack([outputs, by_term @ terms, by_term[:, -1]])
        own = np.column_stack([point, np.eye(point.size, point.size + 1)])
        _, guesses, multipliers = np.split(own, self._ends)
        reached = both[self._count :] / self._scales[:, None]
        slack = -_jacobian(self._excess, guesses[:, 0]) @ guesses
        slack[:, 0] = -self._excess(guesses[:, 0])
        binding = np.where(multipliers[:, :1] < slack[:, :1], multipliers, slack)
        found = np.vstack([self._whitening @ both[: self._count], reached - guesses, binding])
        shares = totals.shares[:, self._count :] / self._scales
        return Offer(point, smoothing, found[:, 0], found[:, 1:], (totals.points, shares))

    def _modest(self, point: Array, step: Array) -> Array:
        """As much of the step as leaves the guesses and the prices of the same order of size."""
        sigma, spent, _ = self.guesses(point)

        def sizes(at: Array) -> Array:
            guess, outlay, multipliers = self.guesses(at)
            prices = self._goal.prices(guess, outlay, multipliers)
            own = np.vdot(prices.variance, sigma), prices.resources @ spent
            return np.r_[own, np.diag(guess)[np.diag(sigma) > 0], outlay]

        for length in 0.5 ** np.arange(60):
            if (abs(np.log(sizes(point + length * step) / sizes(point))) < 1).all():
                return point + length * step
        return point

    def settled(self, places: Places, offer: Offer, tolerance: float, steps: int) -> Offer:
        length = 1.0
        for _ in range(steps):
            if not tolerance < offer.distance < np.inf or length < 1e-3:
                break
            step = self.predicted(offer, offer.smoothing) - offer.point
            new = self.offer(places, offer.point + length * step, offer.smoothing)
            if new.distance < offer.distance:
                offer, length = new, min(1.0, 2 * length)
            else:
                length /= 4
        return offer

    def predicted(self, offer: Offer, smoothing: float) -> Array:
        """The solution for this smoothing, by one step of Newton's method."""
        residual = offer.residual + (smoothing - offer.smoothing) * offer.slopes[:, -1]
        if not np.isfinite(offer.slopes).all() or offer.distance == np.inf:
            raise NoAnswerError("the design's equations cannot be worked out at every node.")
        step = np.linalg.lstsq(offer.slopes[:, :-1], residual, rcond=1e-15)[0]
        return self._modest(offer.point, -step)

    def extended(self, places: Places, offer: Offer, smoothing: float) -> Offer:
        """To a smoothing whose ramp holds too few nodes to give a slope, so the old ones stay."""
        new = replace(
            self.offer(places, self.predicted(offer, smoothing), smoothing), slopes=offer.slopes
        )
        return replace(new, point=self.predicted(new, smoothing), residual=0 * new.residual)

    def onward(self, places: Places, offer: Offer) -> Offer:
        """The next step, taken on another grid."""
        return self.offer(places, self.predicted(offer, offer.smoothing), offer.smoothing)

    def first(self) -> Offer:
        """From afar, π may be at its limits in so many fibres that Newton's method sees no slope.
        So each unknown is also pulled the way that its own equation points."""
        best = offer = self.offer(self._rough, self._start, self._own.rule_in_terms.roughest)
        for _ in range(_FIRST_STEPS):
            if not NEAR < offer.distance < np.inf:
                break
            pull = min(offer.distance, 1) * np.diag(self._directions)
            step = -np.linalg.lstsq(offer.slopes[:, :-1] + pull, offer.residual, rcond=1e-15)[0]
            offer = self.offer(self._rough, self._modest(offer.point, step), offer.smoothing)
            best = min(best, offer, key=lambda own: own.distance)
        return best

    def followed(self, places: Places, offer: Offer, goal: float) -> Offer:
        """Along the path of less and less smoothing, as far towards `goal` as it can."""
        boldness = 1.0
        while offer.smoothing > goal and boldness > 0.1:
            now = offer.smoothing
            then = max(now * (float(eased(now)) / now) ** boldness, goal)
            new = self.settled(
                places, self.offer(places, self.predicted(offer, then), then), NEAR, 6
            )
            if new.distance < NEAR:
                offer, boldness = new, min(1.0, 1.5 * boldness)
            else:
                boldness /= 2.5
        return offer


def _jacobian(f: Callable[[Array], Array], x: Array) -> Array:
    """From 0 it looks only upwards, since a multiplier goes no lower."""
    up, down = np.diag(1e-5 * np.maximum(abs(x), 1e-3)), np.diag(1e-5 * abs(x) * (abs(x) > 1e-3))
    rises = [f(x + a) - f(x - b) for a, b in zip(up, down, strict=True)]
    return np.transpose(rises) / (up + down).diagonal()


def _whitened(hessian: Array) -> tuple[Array, Array]:
    """Directions in which it is a diagonal of signs. Those that nothing determines are left out."""
    scale = equilibrating(hessian, 8)
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    kept = abs(values) > _UNIDENTIFIED
    return scale[:, None] * vectors[:, kept] / np.sqrt(abs(values[kept])), np.sign(values[kept])
