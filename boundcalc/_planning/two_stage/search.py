"""The best take, and the best numbers of PSUs for it, for one estimator."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array

from boundcalc._bounds.conventional import estimator_named
from boundcalc._bounds.result import Bounds, bounds_of
from boundcalc._bounds.solver import Solver
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, ZERO, Node, substitute
from boundcalc._planning.options import Budget
from boundcalc._planning.planned import AS_GUESSED, Misguess
from boundcalc._planning.two_stage.designs import ClusteredDesigns
from boundcalc._planning.two_stage.problem import (
    PsuProblem,
    RealOptimum,
    duality_gap,
    real_optimum,
)
from boundcalc._planning.two_stage.variance import ByStratum, Term, psu_sums
from boundcalc._planning.two_stage.whole_psus import WholePsus, most_precise, whole_optimum
from boundcalc._population.conditioning import conditioning
from boundcalc._population.expectation import expect
from boundcalc._specification.design import Design
from boundcalc._specification.families import Family
from boundcalc._types import Array

_ACCURACY = 1e-9
_COARSE_TAKES = 9  # tried across the range before the best is refined
_MOST_ROUNDS = 25  # of fitting the model's projection to the design, and the design to it
_SETTLED = 1e-7


@dataclass(frozen=True)
class Aim:
    """Either the least cost with the diagonal of Σ_fp within `room`, or else the least sum of that
    diagonal by `weights` within `budgets`. With a `shape`, the PSUs keep its proportions."""

    room: Array | None = None
    weights: Array | None = None
    budgets: tuple[Budget, ...] = ()
    shape: Array | None = None


@dataclass(frozen=True, eq=False)
class PsuAllocation:
    """`real` and `whole` are both for the whole `take`. `gap` is how far `real.objective` may lie
    above its minimum, and is None where the proportions were given."""

    take: int | None
    take_real: float | None
    real: RealOptimum
    whole: WholePsus | None
    gap: float | None


class InfeasibleError(NoAnswerError):
    """No design meets the aim. `nearest` and `take` come closest."""

    def __init__(self, nearest: Array, take: int | None) -> None:
        super().__init__("no design meets the limits.")
        self.nearest, self.take = nearest, take


@dataclass(eq=False)
class PsuSearch:
    """Plans for one estimator: "efficient", "greg" or "conventional"."""

    designs: ClusteredDesigns
    estimator: str
    _offsets: Array | float = 0.0  # the part of Σ_fp that the sums over PSUs do not hold
    _parts: dict[float | None, ByStratum] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_parts": {}}  # only a cache, of local functions

    def __post_init__(self) -> None:
        self._is_modelled = bool(self.designs.spec.model.restrictions)
        take = self.designs.takes and self.designs.takes[0]
        self._fit_to(np.sqrt(np.prod(self.designs.bounds_on_psus(take), axis=0)), take)

    def bounds(self, psus: Array, take: int | None, notes: tuple[str, ...] = ()) -> Bounds:
        spec, design = self.designs.spec, self.designs.design(psus, take)
        return bounds_of(spec, design, Solver(spec, design.required_pi()).solve(), notes)

    def finite(self, psus: Array, take: int | None, misguess: Misguess = AS_GUESSED) -> Array:
        """The diagonal of the estimator's Σ_fp."""
        summed = self._variance(take)(psus).sum(1)
        guessed = self._diagonal(self.bounds(psus, take)) if self._is_modelled else summed
        if misguess != AS_GUESSED:
            designs, sums = self.designs, self._sums.misguessed(misguess)
            parts = sums.by_stratum(designs.psus, take, fixed_number=designs.fixed_number)
            guessed = guessed + parts(psus).sum(1) - summed
        return np.maximum(guessed, 0)

    def _diagonal(self, bounds: Bounds) -> Array:
        if self.estimator == "efficient":
            return bounds.sigma_fp.diagonal()
        if (other := bounds._compared_with(self.estimator)) is None:
            raise self._no_estimator()
        return other.sigma_fp.diagonal()

    def _no_estimator(self) -> NoAnswerError:
        return NoAnswerError(
            f"estimator: these targets have no usual '{self.estimator}' estimator with a finite"
            ' variance. Use "efficient".'
        )

    def _fit_to(self, psus: Array, take: int | None) -> None:
        """Take the estimator's terms at this design. Under a model they move with π, and the sum
        over PSUs with the terms held fixed is then right at this design and too high elsewhere."""
        bounds = self.bounds(psus, take) if self._is_modelled else None
        design = bounds._design if bounds else self.designs.design(psus, take)
        self._sums = psu_sums(self.designs.psus, self._terms(design, bounds), _ACCURACY)
        self._parts = {}
        if bounds:
            self._offsets = self._diagonal(bounds) - self._variance(take)(psus).sum(1)

    def _terms(self, design: Design, bounds: Bounds | None) -> list[Term]:
        spec, phase1 = self.designs.spec, self.designs.spec.population.phase1
        nodes: Callable[[int], Node]
        if self.estimator != "efficient":
            if (estimator := estimator_named(self.estimator, spec, design)) is None:
                raise self._no_estimator()
            nodes = estimator.terms.__getitem__
        elif bounds:
            nodes = lambda j: bounds._solution.influences[j].gradient  # noqa: E731
        else:
            nodes = lambda j: spec.targets[j].influence  # noqa: E731
        terms = []
        for family in spec.families:
            if self._shares_a_term(family.influence, family):
                terms.append(Term(family.influence or ZERO, family.members, family.position))
            else:
                terms += [Term(nodes(j), [j], ZERO) for j in family.members]
        if self.estimator != "efficient":
            return terms
        return [Term(t.node - expect(t.node, phase1), t.members, t.position) for t in terms]

    def _shares_a_term(self, shared: Node | None, family: Family) -> bool:
        """Whether each member's term is one function within its domain, and 0 outside."""
        if self._is_modelled or self.estimator == "greg" or not (shared and family.domains):
            return False
        outside = substitute(family.template.influence, {family.domains.indicator: ZERO})
        vanishes = outside is ZERO or self.estimator == "efficient"
        design = self.designs.spec.design
        if self.estimator != "efficient" and design.response is not ONE:
            # Adjusting for nonresponse spreads a domain's term over the strata that it meets.
            return vanishes and conditioning(design.strata).fixes(family.position)
        return vanishes and self.designs.psus.given.fixes(family.position)

    def _variance(self, take: float | None) -> ByStratum:
        if take not in self._parts:
            designs = self.designs
            parts = self._sums.by_stratum(designs.psus, take, fixed_number=designs.fixed_number)
            self._parts = {take: parts}
        return self._parts[take]

    def problem(self, aim: Aim, take: float | None) -> PsuProblem:
        designs, variance = self.designs, self._variance(take)
        lower, upper = designs.bounds_on_psus(take)
        if aim.room is not None:
            rows = np.flatnonzero(np.isfinite(aim.room))
            room = (aim.room - self._offsets)[rows]
            return PsuProblem(
                lambda a: designs.cost(a, take),
                lambda a: variance(a)[rows],
                room,
                lower,
                upper,
                True,
            )

        def spent(psus: Array) -> csr_array:
            priced = ("budget", "budget_per_unit")
            uses = [
                (designs.cost if b.key in priced else designs.selected)(psus, take) * b.units
                for b in aim.budgets
            ]
            return csr_array(np.array(uses) / designs.size)

        amounts = np.array([budget.amount for budget in aim.budgets])
        return PsuProblem(lambda a: aim.weights @ variance(a), spent, amounts, lower, upper, False)

    def best(self, aim: Aim) -> PsuAllocation:
        """Raises `InfeasibleError` if no take and no numbers of PSUs meet the limits."""
        allocation, change = self._best_with_fixed_terms(aim, whole=not self._is_modelled), 0.0
        if not self._is_modelled:
            return allocation
        for _ in range(_MOST_ROUNDS):
            self._fit_to(allocation.real.psus, allocation.take)
            last, allocation = allocation, self._best_with_fixed_terms(aim, whole=False)
            if (change := abs(allocation.real.psus / last.real.psus - 1).max() ** 2) < _SETTLED:
                break
        for _ in range(_MOST_ROUNDS):
            allocation = self._best_with_fixed_terms(aim, whole=True)
            if aim.room is None or allocation.whole is None:
                break
            over = self.finite(allocation.whole.psus, allocation.take) - aim.room
            if (over <= _ACCURACY * aim.room).all():
                break
            self._offsets = self._offsets + 2 * np.maximum(over, 0)
        else:
            raise NoAnswerError("[plan]: the search for whole PSUs under this model does not end.")
        gap = allocation.gap
        return replace(
            allocation, gap=gap if gap is None else gap + change * abs(allocation.real.objective)
        )

    def _real(self, aim: Aim, take: float | None) -> RealOptimum | None:
        if not self.designs.allows_take(take):
            return None
        problem = self.problem(aim, take)
        if not problem.allows(problem.safest):
            return None
        if aim.shape is None:
            return real_optimum(problem)
        psus = problem.scaled(aim.shape)
        return RealOptimum(
            psus, float(problem.objective(psus).sum()), np.zeros(problem.limits.size)
        )

    def _best_with_fixed_terms(self, aim: Aim, *, whole: bool) -> PsuAllocation:
        """Whole takes are tried outwards from the real optimum, for as long as their own real
        optimum, which no whole numbers can beat, is below the best so far."""
        takes, take_real = self.designs.takes, None
        runs: list[range | list[None]] = [[None]]
        # Upper limits on a stratum's units go into whole PSUs unevenly, so that a take can fail
        # between two that serve, and every take is tried.
        uneven = self.designs.has_upper_limits
        if takes:
            take_real = self._real_take(aim, *takes) if takes[0] < takes[1] else None
            middle = math.floor(take_real or takes[0])
            runs = [range(middle, takes[0] - 1, -1), range(middle + 1, takes[1] + 1)]
        best, least, unproved = None, math.inf, math.inf
        for run in runs:
            for take in run:
                real = self._real(aim, take)
                if real is None or real.objective >= least - _ACCURACY * abs(real.objective):
                    if uneven:
                        continue
                    break
                counts = self._whole(aim, take, real) if whole and self.designs.whole else None
                objective = (counts or real).objective
                unproved = min(unproved, objective - (counts.gap if counts else 0))
                if objective < least - _ACCURACY * abs(objective):
                    best, least = PsuAllocation(take, take_real, real, counts, None), objective
        if best is None:
            take = takes and takes[aim.room is not None]
            if takes and uneven:
                allowed = filter(self.designs.allows_take, range(takes[0], takes[1] + 1))
                take = min(allowed, key=lambda take: self._least_excess(aim, take), default=take)
            raise InfeasibleError(self.problem(aim, take).safest, take)
        if best.whole:
            best = replace(best, whole=replace(best.whole, gap=max(least - unproved, 0)))
        if aim.shape is not None:
            return best
        problem = self.problem(aim, best.take)
        if best.whole and problem.least_cost:
            best = replace(best, whole=most_precise(problem, best.real, best.whole))
        return replace(best, gap=duality_gap(problem, best.real))

    def _least_excess(self, aim: Aim, take: int) -> float:
        problem = self.problem(aim, take)
        return float(problem.excess(problem.safest).max())

    def _whole(self, aim: Aim, take: int | None, real: RealOptimum) -> WholePsus:
        problem = self.problem(aim, take)
        if aim.shape is None:
            return whole_optimum(problem, real)
        psus = problem.scaled(aim.shape, np.rint)
        return WholePsus(psus, float(problem.objective(psus).sum()), 0.0)

    def _real_take(self, aim: Aim, least: int, most: int) -> float | None:
        """The take that is best if neither it nor the PSUs need be whole."""

        def objective(take: float) -> float:
            real = self._real(aim, take)
            return real.objective if real else math.inf

        coarse = np.geomspace(least, most, _COARSE_TAKES)
        values = np.array([objective(take) for take in coarse.tolist()])
        k = int(values.argmin())
        if not np.isfinite(values[k]):
            return None
        worst = values[np.isfinite(values)].max()
        refined = minimize_scalar(
            # Past what is feasible, the objective rises with the distance from the best so far.
            lambda take: min(objective(take), worst + abs(worst) * (1 + abs(take - coarse[k]))),
            bounds=(coarse[max(k - 1, 0)], coarse[min(k + 1, coarse.size - 1)]),
            method="bounded",
            options={"xatol": 1e-6},
        )
        return float(refined.x if refined.fun < values[k] else coarse[k])
