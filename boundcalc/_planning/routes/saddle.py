"""Σ_sp as a saddle point in unknown heights, under a model whose projection moves with π.

A restriction that is given all of phase 1 commutes with M, so its directions are projected out, and
the scores S of its unknowns stand in their place. Any other adds its directions U to the target's
influence function. With u and s their sums, each term times its height,

    Σ_sp = min over u, max over s, of E[u M⁻¹u] − E[s M s] + terms in which π has no part,

and d = M⁻¹u + s.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

from boundcalc._bounds.chain import Chain
from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, ZERO, Node, Unknown, total
from boundcalc._planning.cells.atoms import directions
from boundcalc._planning.routes.sieve import is_endless, levels_of, sieve
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import NOTHING, covariance, expect
from boundcalc._population.variables import in_order
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._specification.model import KnownLaw, Moment, Restriction
from boundcalc._specification.specification import Specification
from boundcalc._specification.unknowns import Equation, domain

Entries = dict[tuple[int, int], Node]  # a symmetric matrix, without its zeros
_MOST_HEIGHTS = 100
_FEW_LEVELS = 12
_NOTHING_LEFT = 1e-22


@dataclass(frozen=True)
class _Family:
    """`function` times any function of `given`. `ties` gives the slope in each unknown."""

    function: Node
    given: Given
    ties: Mapping[Unknown, Node]
    unknown: Unknown | None = None  # of which `function` is the score


@dataclass(frozen=True)
class Height:
    """The coefficient of one function times `factor`, which is a function of phase 1."""

    function: int
    factor: Node


class Saddle:
    """`functions` holds the targets', the other `primal` ones, and then the scores.

    The first `local` heights are free at each value of `base`. The others are constants.
    """

    def __init__(self, spec: Specification, grid: Grid, degree: int) -> None:
        self.phase1, self.targets = spec.population.phase1, len(spec.targets)
        chain, families = _families(spec)
        self.base = _base([family.given for family in families], self.phase1, grid)
        self.axes = [v for v in in_order(self.base.variables) if not v.law.discrete]
        self.projected = all(family.unknown for family in families)
        self.series = {v for family in families for v in _endless(family.given, self.base)}
        if not self.series <= self.phase1.variables:
            raise TooCostlyError  # each place would need an integral for each pair of terms
        terms: list[tuple[_Family, Node]] = []
        local: list[Height] = []
        shared: list[Height] = []
        for family in families:
            varies = self.base != NOTHING and family.given.includes(self.base)
            left = _left(family.given, self.base)
            known = self.base.variables if varies else frozenset()
            factors = sieve([n for n in left if self.phase1.fixes(n)], known, grid, degree)
            for own in sieve([n for n in left if not self.phase1.fixes(n)], known, grid, degree):
                position = self.targets + len(terms)
                (local if varies else shared).extend(Height(position, f) for f in factors)
                terms.append((family, own))
        self.heights, self.local = [*local, *shared], len(local)
        if len(self.heights) > _MOST_HEIGHTS:
            raise TooCostlyError
        whole = [target.influence for target in spec.targets]
        whole += [family.function * own for family, own in terms]
        self.primal = self.targets + sum(not family.unknown for family, _ in terms)
        self.functions = [f - chain.part(f) for f in whole[: self.primal]] + whole[self.primal :]
        self.fixed, self.spread = self._entries(spec, whole, terms)
        self.neyman = any(self._within(k, grid) > _NOTHING_LEFT for k in range(self.primal))
        # Then scaling u and π together changes nothing in a fibre, so π can jump between fibres.
        free = {height.function for height in local if height.function < self.primal}
        self.homogeneous = bool(free) and all(self._within(k, grid) > 1 - 1e-4 for k in free)
        if not self.neyman:
            self.spread = {at: node for at, node in self.spread.items() if at[0] >= self.primal}

    def _entries(
        self, spec: Specification, whole: list[Node], terms: list[tuple[_Family, Node]]
    ) -> tuple[Entries, Entries]:
        """Given phase 1: the part of the quadratic form that is free of π, and the covariances."""
        fixed, spread, phase1, functions = {}, {}, self.phase1, self.functions
        means = [expect(f, phase1) for f in functions]
        for j, k in combinations_with_replacement(range(len(functions)), 2):
            if k < self.primal or j >= self.primal:
                fixed[j, k] = (1 if k < self.primal else -1) * means[j] * means[k]
                spread[j, k] = covariance(functions[j], functions[k], phase1)
                continue
            score, own = terms[k - self.targets]
            assert score.unknown
            if j < self.targets:
                rate = spec.targets[j].slopes.get(score.unknown, ZERO)
            else:
                family, other = terms[j - self.targets]
                rate = -family.ties.get(score.unknown, ZERO) * other
            fixed[j, k] = expect(whole[j] * whole[k] + rate * own, phase1)
        return _without_zeros(fixed), _without_zeros(spread)

    def _within(self, k: int, grid: Grid) -> float:
        """The share of a function's mean square that phase 1 does not explain."""
        f = self.functions[k]
        own = grid.values(
            [expect(covariance(f, f, self.phase1)), expect(expect(f, self.phase1) ** 2)]
        )
        return float(own[0] / (own.sum() or 1))

    def sums(self, target: int, heights: Sequence[Node]) -> tuple[Node, Node]:
        """u and s."""
        weights: list[Node] = [ONE if k == target else ZERO for k in range(len(self.functions))]
        for height, value in zip(self.heights, heights, strict=True):
            weights[height.function] += value * height.factor
        terms = [weight * f for weight, f in zip(weights, self.functions, strict=True)]
        return total(terms[: self.primal]), total(terms[self.primal :])


def _without_zeros(entries: Entries) -> Entries:
    return {at: node for at, node in entries.items() if node is not ZERO}


def _families(spec: Specification) -> tuple[Chain, list[_Family]]:
    """The projection on what commutes with M; then the other directions, and the scores."""
    model, phase1 = spec.model, spec.population.phase1
    domains = dict.fromkeys(model.parameters, NOTHING)
    domains |= {function: domain(function) for function in model.truth.functions}
    fine: list[Restriction] = []
    families: list[_Family] = []
    for k, restriction in enumerate(model.restrictions):
        own, mean = directions(restriction), Unknown.of(f"`mean {k}`")
        ties = {t if isinstance(t, Unknown) else mean: slope for t, slope in own.slopes.items()}
        if restriction.given.includes(phase1):
            fine.append(restriction)
            continue
        if isinstance(restriction, KnownLaw):
            domains[mean] = restriction.given
        if own.given.includes(phase1):
            fine.append(
                Moment("", Equation(ZERO, ()), own.given, ONE, {t: -s for t, s in ties.items()}, "")
            )
        else:
            families.append(_Family(own.residual, own.given, ties))
    chain = Chain(DesignOperator())
    for restriction in sorted(fine, key=lambda r: -sum(r.given.includes(o.given) for o in fine)):
        passes = all(restriction.given.includes(domains[theta]) for theta in chain.scores)
        if not passes or not (extended := chain.extended(restriction)):
            raise NoAnswerError("the assumptions about phase 2 do not nest.")
        chain = extended
    scores = [_Family(chain.scores.get(t, ZERO), given, {}, t) for t, given in domains.items()]
    return chain, [*families, *scores]


def _left(given: Given, base: Given) -> list[Node]:
    """What a function of `given` must be expanded in."""
    return [node for node in given.nodes if not (given.includes(base) and base.fixes(node))]


def _endless(given: Given, base: Given) -> list[Node]:
    return list(filter(is_endless, _left(given, base)))


def _base(givens: list[Given], phase1: Given, grid: Grid) -> Given:
    """The part of phase 1 which, solved for value by value, leaves the least to a series."""
    seen = [
        {n for n in given.nodes if phase1.fixes(n) and (n in given.variables or _of_frame(n))}
        for given in givens
    ]
    bases = dict.fromkeys([NOTHING, *[conditioning(a & b) for a in seen for b in seen]])

    def left(base: Given) -> tuple[int, ...]:
        levels = max([len(levels_of(_left(given, base), grid)[1]) for given in givens], default=0)
        series = max([len(_endless(given, base)) for given in givens], default=0)
        return max(levels, _FEW_LEVELS), series, base != NOTHING, -len(base.nodes)

    return min(bases, key=left)


def _of_frame(node: Node) -> bool:
    return all(variable.is_frame for variable in node.variables)
