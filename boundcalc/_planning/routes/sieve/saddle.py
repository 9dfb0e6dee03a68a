"""Σ_sp as the value of a saddle point in unknown coefficient functions.

A restriction that is given all of phase 1 commutes with M. Its directions are projected out once
and for all, and the scores of its unknowns stand in their place. Any other restriction E[r | V] = 0
adds its directions r × c(V) to the target's influence function. Call that sum w, its projection u,
and the sum of the scores times their coefficients s. Then

    Σ_sp = min over u, max over s, of E[u M⁻¹u] − E[s M s] + 2 E[w s + rate],

where `rate` is the target's slope along s, less the restrictions' own. At the saddle point,
d = M⁻¹u + s solves the projection equation.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from boundcalc._bounds.chain import Chain
from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._language.graph import ONE, ZERO, Node, Unknown
from boundcalc._planning.cells.atoms import directions
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import NOTHING
from boundcalc._specification.model import KnownLaw, Moment, Restriction
from boundcalc._specification.specification import Specification
from boundcalc._specification.unknowns import Equation, domain


@dataclass(frozen=True, eq=False)
class SaddleFamily:
    """`function` × any function of `given`.

    It is the score of `unknown`, if that is set. Otherwise it is part of w, and adds `rates` × its
    coefficient to the rate in each unknown.
    """

    function: Node
    given: Given
    rates: Mapping[Unknown, Node]
    unknown: Unknown | None = None


@dataclass(frozen=True, eq=False)
class Saddle:
    """The `targets`, with fixed coefficients; the other `families`; and what is projected out."""

    phase1: Given
    targets: tuple[SaddleFamily, ...]
    families: tuple[SaddleFamily, ...]
    commuting: Chain

    def projected(self, w: Node) -> Node:
        """u: what is left of w by the restrictions that commute with M."""
        return w - self.commuting.part(w)


def saddle_of(spec: Specification) -> Saddle:
    model, phase1 = spec.model, spec.population.phase1
    domains = dict.fromkeys(model.parameters, NOTHING)
    domains |= {function: domain(function) for function in model.truth.functions}
    restrictions = _with_laws_joined(list(model.restrictions))
    givens = [directions(restriction).given for restriction in restrictions]
    all_commute = all(given.includes(phase1) for given in givens)
    chain, families = Chain(DesignOperator()), []
    for k in sorted(range(len(givens)), key=lambda k: -sum(map(givens[k].includes, givens))):
        restriction, mean = restrictions[k], Unknown.of(f"`mean {k}`")
        forbidden = directions(restriction)
        slopes = {t if isinstance(t, Unknown) else mean: s for t, s in forbidden.slopes.items()}
        rates = {theta: -slope for theta, slope in slopes.items()}
        nests = restriction.given.includes(phase1) or (
            all_commute and phase1.includes(restriction.given)
        )
        if isinstance(restriction, KnownLaw) and not nests:
            # It forbids every function of its variables, and an unknown mean gives back the rest.
            restriction = Moment("", Equation(ZERO, ()), givens[k], ONE, rates, "")
        passes = all(restriction.given.includes(domains[theta]) for theta in chain.scores)
        extended = chain.extended(restriction) if passes and givens[k].includes(phase1) else None
        if extended:
            chain = extended
        else:
            families.append(SaddleFamily(forbidden.residual, givens[k], rates))
        if mean in rates and not (extended and nests):
            domains[mean] = restrictions[k].given
    families += [
        SaddleFamily(chain.scores.get(t, ZERO), given, {}, t) for t, given in domains.items()
    ]
    targets = [SaddleFamily(target.influence, NOTHING, target.slopes) for target in spec.targets]
    return Saddle(phase1, tuple(targets), tuple(families), chain)


def _with_laws_joined(restrictions: list[Restriction]) -> list[Restriction]:
    """Known laws of A given (B, C) and of B given C are one known law, of (A, B) given C."""
    laws = [law for law in restrictions if isinstance(law, KnownLaw)]
    for outer in laws:
        for inner in laws:
            same = outer.given.includes(inner.whole) and inner.whole.includes(outer.given)
            if same and inner is not outer:
                scores = {
                    theta: outer.scores.get(theta, ZERO) + inner.scores.get(theta, ZERO)
                    for theta in {**outer.scores, **inner.scores}
                }
                rest = [r for r in restrictions if r is not outer and r is not inner]
                return _with_laws_joined([replace(outer, given=inner.given, scores=scores), *rest])
    return restrictions
