"""What correlation within PSUs adds to a variance.

Let e be a function's residual given phase 1, and w = πᵢⱼ/(πᵢ πⱼ) for two units of one PSU. Then

    Σ_F gains (1/N) Σ Cov(eᵢ, eⱼ),    and Σ_fp gains (1/N) Σ (w − 1) Cov(eᵢ, eⱼ),

summed over the pairs i ≠ j within PSUs. Each variable with an icc has its own PSU effect, and
Cov(eᵢ, eⱼ) = Σ cᵢ cⱼ over those effects, where the loading c is √icc × a signed SD of e.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

from boundcalc._language.algebra import coefficients
from boundcalc._language.functions import less
from boundcalc._language.graph import ONE, ZERO, Node, Number, call, total
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import covariance, expect
from boundcalc._population.law import NeedsFamilyError
from boundcalc._population.variables import ancestry, in_order
from boundcalc._specification.design import Design
from boundcalc._specification.design_rates import psu_units
from boundcalc._specification.population import Population
from boundcalc._specification.specification import Specification

# A correlation with the clustered variable that is smaller than this is rounding error, and its
# sign means nothing.
_NO_CORRELATION = 1e-6
_TINY = 1e-280  # makes 0 ÷ 0 into 1


@dataclass(frozen=True)
class Loading:
    """How a function's residual moves with one variable's PSU effect.

    `value` is √icc × its signed SD. `part` is the function of that variable whose SD this is, with
    the same sign as the variable; it is the variable itself where the function is linear in it.
    Where it is not linear, the icc is `carried_over`.
    """

    value: Node
    part: Node
    carried_over: bool = False


def loadings(spec: Specification, f: Node) -> list[Loading]:
    """One for each variable of `spec.icc`.

    Where f is linear in those variables the loadings are exact. Otherwise each icc is carried over
    to the share of Var(f | phase 1) that its variable explains.
    """
    phase1, icc = spec.population.phase1, spec.icc
    if any(_earlier(variable, phase1) for variable in icc):
        return _loadings_in_turn(spec, f)
    clustered = _explained(f, list(icc), phase1)
    slopes = [_slope(clustered, variable, phase1) for variable in icc]
    if None not in slopes:
        return [
            Loading(slope * _root(rho * covariance(y, y, phase1)), y)
            for (y, rho), slope in zip(icc.items(), filter(None, slopes), strict=True)
        ]
    parts = [_explained(clustered, [variable], phase1) for variable in icc]
    variances = [covariance(part, part, phase1) for part in parts]
    # Interactions, and overlaps between dependent variables, are shared out in proportion.
    scale: Node = ONE
    if len(parts) > 1:
        scale = call("average", covariance(clustered, clustered, phase1), total(variances))
    result = []
    for (y, rho), part, variance in zip(icc.items(), parts, variances, strict=True):
        sign = _sign(part, y, phase1)
        result.append(Loading(sign * _root(rho * scale * variance), sign * part, True))
    return result


def _sign(part: Node, y: Node, phase1: Given) -> Node:
    """That of their covariance given phase 1; 1 if they are uncorrelated."""
    least = _NO_CORRELATION * _root(covariance(part, part, phase1) * covariance(y, y, phase1))
    return 1 - 2 * less(covariance(part, y, phase1) + least, 0)


def _earlier(y: Node, phase1: Given) -> list[Node]:
    """The other phase-2 variables on which the law of y depends."""
    return list(in_order(ancestry(y.variables) - phase1.variables - y.variables))


def _loadings_in_turn(spec: Specification, f: Node) -> list[Loading]:
    """The loadings where the law of a clustered variable depends on other phase-2 variables.

    Such a variable inherits their PSU effects. Its own effect is on u, what they leave of it, and
    makes up the rest of its icc. If it inherits more than its icc, that share is scaled down.
    """
    phase1 = spec.population.phase1
    clustered = sorted(spec.icc, key=lambda y: len(_earlier(y, phase1)))
    effects: list[_Effect] = []
    for k, y in enumerate(clustered):
        before = [v for other in clustered[:k] for v in (*_earlier(other, phase1), other)]
        before = list(dict.fromkeys([*before, *_earlier(y, phase1)]))
        predicted = _explained(y, before, phase1)
        inherited = [loading.value for loading in _on_effects(predicted, effects, phase1)]
        declared = spec.icc[y] * covariance(y, y, phase1)
        passed_on = total(value**2 for value in inherited)
        lost = 1 - _root(call("min", 1, call("average", declared, passed_on)))
        sd = _root(declared - passed_on)
        effects.append(_Effect(y, before, y - predicted, sd, [lost * c for c in inherited]))
    by_variable = dict(zip(clustered, _on_effects(f, effects, phase1), strict=True))
    return [by_variable[y] for y in spec.icc]


@dataclass(frozen=True)
class _Effect:
    """The PSU effect, with the standard deviation `sd`, on what `before` leaves of `variable`.

    `surplus` is what the variable would inherit of each earlier effect beyond its icc.
    """

    variable: Node
    before: list[Node]
    residual: Node
    sd: Node
    surplus: list[Node]


def _on_effects(f: Node, effects: list[_Effect], phase1: Given) -> list[Loading]:
    """Each effect acts on the change in E[f] when its variable joins those before it."""
    result: list[Loading] = []
    for effect in effects:
        y, u = effect.variable, effect.residual
        known = _explained(f, [*effect.before, y], phase1)
        if (slope := _slope(known, y, phase1)) is not None:
            loading = Loading(slope * effect.sd, u)
        else:
            part = known - _explained(f, effect.before, phase1)
            sign, variance = _sign(part, u, phase1), covariance(u, u, phase1)
            slope = sign * _root(call("average", covariance(part, part, phase1), variance))
            loading = Loading(slope * effect.sd, sign * part, True)
        pairs = zip(result, effect.surplus, strict=True)
        result = [replace(c, value=c.value - slope * extra) for c, extra in pairs] + [loading]
    return result


def is_carried_over(spec: Specification, f: Node) -> bool:
    """Whether f is not linear in the clustered variables, so that its icc is an approximation."""
    return any(loading.carried_over for loading in loadings(spec, f))


def _explained(f: Node, variables: list[Node], phase1: Given) -> Node:
    """E[f | phase 1, variables]; its linear approximation if two moments cannot give that."""
    try:
        return expect(f, phase1 | conditioning(variables))
    except NeedsFamilyError:
        return total(
            y * call("average", covariance(f, y, phase1), covariance(y, y, phase1))
            for y in variables
        )


def _slope(f: Node, variable: Node, phase1: Given) -> Node | None:
    line = coefficients(f, variable) if variable.opaque else None
    if line is None or len(line) > 2 or not all(map(phase1.fixes, line[1:])):
        return None
    return line[1] if len(line) == 2 else ZERO


def _root(variance: Node) -> Node:
    nonnegative = variance if isinstance(variance, Number) else call("max", variance, 0)
    return nonnegative**0.5


def alignment(a: Loading, b: Loading, phase1: Given) -> Node:
    """The mean correlation of two loadings' parts: 1 for one function, or two linear ones."""
    if a.part is b.part:
        return ONE
    spreads = _root(covariance(a.part, a.part, phase1) * covariance(b.part, b.part, phase1))
    return (expect(covariance(a.part, b.part, phase1)) + _TINY) / (expect(spreads) + _TINY)


def pair_covariance(spec: Specification, design: Design, a: Node, b: Node, weight: Node) -> Node:
    """(1/N) Σ weight × Cov(the residual of a at unit i, that of b at j), over pairs within PSUs."""
    population = spec.population
    return total(
        expect(weight * pair_products(design, population, first.value, second.value))
        * alignment(first, second, population.phase1)
        for first, second in zip(loadings(spec, a), loadings(spec, b), strict=True)
    )


def pair_products(design: Design, population: Population, a: Node, b: Node) -> Node:
    """A function whose sum over a PSU has the mean of Σ aᵢ bⱼ over its pairs i ≠ j."""
    if design.psu is None:
        strata = conditioning(design.strata)
        return (size_biased_units(design) - 1) * expect(a, strata) * expect(b, strata)
    psu = conditioning([*design.strata, design.psu])
    row = conditioning(filter(None, [population.row]))
    all_pairs = psu_units(design, population) * expect(a, psu) * expect(b, psu)
    return all_pairs - expect(a, row) * expect(b, row)


def size_biased_units(design: Design) -> Number:
    """E[M²]/E[M]: the mean size of a unit's own PSU, where M is uniform over `psu_size`."""
    assert design.psu_size
    low, high = design.psu_size
    variance = Fraction((high - low + 1) ** 2 - 1, 12)
    return Number.of(Fraction(low + high, 2) + variance / Fraction(low + high, 2))


def first_stage_pi(design: Design, population: Population) -> Node:
    """The probability of a unit's PSU; for random PSUs, its mean over units."""
    if design.psu_pi or design.take is None:
        return design.psu_pi or design.required_pi()
    return design.required_pi() * _units(design, population) / design.take


def joint_ratio(design: Design, population: Population) -> Node:
    """w = πᵢⱼ/(πᵢ πⱼ) within a PSU: 1/π_PSU, times M(m − 1)/(m(M − 1)) for m units of M."""
    first = first_stage_pi(design, population)
    if design.take is None:
        return 1 / first
    units = _units(design, population)
    taken = call("min", design.take, units)
    return call("average", units * (taken - 1), taken * (units - 1)) / first


def _units(design: Design, population: Population) -> Node:
    return size_biased_units(design) if design.psu_size else psu_units(design, population)
