"""The anticipated variance, given the population, of a weighted mean under each kind of design."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from boundcalc._bounds.clustering import (
    first_stage_pi,
    joint_ratio,
    pair_covariance,
    pair_products,
)
from boundcalc._bounds.neighbours import Neighbours, neighbour_groups
from boundcalc._bounds.orthogonal import Orthogonal
from boundcalc._language.graph import ONE, ZERO, Node, Number, call, total
from boundcalc._population.conditioning import (
    Given,
    NotConditionableError,
    conditioning,
    is_discrete,
)
from boundcalc._population.expectation import covariance, expect
from boundcalc._specification.design import Design
from boundcalc._specification.design_rates import psu_units
from boundcalc._specification.population import Population
from boundcalc._specification.specification import Specification


def design_covariance(spec: Specification, design: Design, a: Node, b: Node) -> Node:
    """N × the covariance of the weighted means of a and b about their census values.

    It is the sum of three parts: from selection, from nonresponse, and from correlated residuals.
    """
    parts = [_from_selection(spec, design, a, b)]
    if design.response is not ONE:
        lost = (1 / design.response - 1) / design.required_pi()
        parts.append(expect(lost * response_residual(design, a) * response_residual(design, b)))
    if spec.icc:
        parts.append(pair_covariance(spec, design, a, b, joint_ratio(design, spec.population) - 1))
    return total(parts)


def response_residual(design: Design, a: Node) -> Node:
    """What nonresponse makes uncertain, in a mean weighted by 1/(π × response).

    Except under Poisson sampling of units, the respondents' weights are scaled to add up to the
    sample's in each stratum, which takes out the stratum's mean.
    """
    if design.kind == "poisson":
        return a
    return a - expect(a, conditioning(design.strata))


def selection_residual(design: Design, a: Node) -> Node:
    """z such that selection gives the variance E[(1/π − 1) z²]; not for `pps` or PSUs.

    z is what is left of a by the variables whose totals the design fixes, after least squares with
    weights 1/π − 1 within strata: π alone gives Hájek's approximation for a fixed size, and π with
    the balancing variables gives Deville and Tillé's for the cube method.
    """
    if design.kind == "poisson":
        return a
    strata = conditioning(design.strata)
    if design.constant_in_strata:
        return a - expect(a, strata)
    pi = design.required_pi()
    fixed, within = [pi, *design.balance], strata
    if (neighbours := _neighbourhoods(design)) is not None:
        within = neighbours
    else:
        fixed += [pi * coordinate for coordinate in design.spread]
    return least_squares_residual(a, fixed, within, 1 / pi - 1)


def _neighbourhoods(design: Design) -> Given | None:
    """What neighbouring units share in the limit, under a sort order or local pivots.

    None on a frame, where the limit would promise no variance at all: see `neighbour_groups`.
    """
    keys = [*design.order, *design.spread]
    if not keys or any(variable.is_frame for key in keys for variable in key.variables):
        return None
    try:
        return conditioning([*design.strata, *_effective(keys, design)])
    except NotConditionableError:
        return None


def _effective(keys: list[Node], design: Design) -> list[Node]:
    """A sort key counts only among the ties of the keys before it."""
    continuous = [k for k, key in enumerate(keys) if design.order and not is_discrete(key)]
    return keys[: continuous[0] + 1] if continuous else keys


def least_squares_residual(
    a: Node, terms: Sequence[Node], given: Given, weight: Node, uncentred: Sequence[Node] = ()
) -> Node:
    """a less its weighted least-squares fit on `terms`, with coefficients that vary with `given`.

    A term is dropped where it is only rounding error beside its `uncentred` form.
    """

    def inner(f: Node, g: Node) -> Node:
        return expect(weight * f * g, given)

    basis = Orthogonal(terms, uncentred or terms, inner)
    pairs = zip(basis.vectors, basis.weights, strict=True)
    return a - total(inner(a, vector) * inverse * vector for vector, inverse in pairs)


def _from_selection(spec: Specification, design: Design, a: Node, b: Node) -> Node:
    pi = design.required_pi()
    odds, strata = 1 / pi - 1, conditioning(design.strata)
    if odds is ZERO:
        return ZERO
    if design.is_clustered:
        return _from_two_stages(spec, design, a, b)
    if design.constant_in_strata:
        return expect(odds * covariance(a, b, strata))
    if design is spec.design and (groups := neighbour_groups(design, spec.population)):
        local = [_local_residual(design, spec.population, groups, f) for f in (a, b)]
        return expect(odds * local[0] * local[1])
    if design.kind != "pps":
        return expect(odds * selection_residual(design, a) * selection_residual(design, b))
    # Fixing the number of draws takes out the part that moves with that number.
    draws = -call("log1p", -pi)
    if design.measure and design.draw_rate:
        draws = design.draw_rate * design.measure / expect(design.measure)
    moving = expect(odds * draws * a, strata) * expect(odds * draws * b, strata)
    return expect(odds * a * b) - expect(moving / expect(draws, strata))


def _local_residual(design: Design, population: Population, groups: Neighbours, a: Node) -> Node:
    """a less the multiple of π that fits it best among its neighbours.

    What is left of the phase-1 mean is scaled up for the degree of freedom that the fit uses.
    """
    pi, mean = design.required_pi(), expect(a, conditioning(filter(None, [population.row])))
    left = least_squares_residual(mean, [pi], conditioning([groups.label]), 1 / pi - 1)
    return a - mean + groups.inflation * left


def _from_two_stages(spec: Specification, design: Design, a: Node, b: Node) -> Node:
    """Σ (πᵢⱼ/(πᵢ πⱼ) − 1) aᵢ bⱼ for PSUs drawn independently, less what a fixed number removes.

    That is (Σ (1 − p) A)(Σ (1 − p) B)/Σ p(1 − p) in each stratum, by Hájek's approximation, for
    PSUs with probabilities p and totals A and B.
    """
    population, strata = spec.population, conditioning(design.strata)
    pairs = (joint_ratio(design, population) - 1) * pair_products(design, population, a, b)
    independent = expect((1 / design.required_pi() - 1) * a * b) + expect(pairs)
    if design.kind == "two_stage" and design.first_stage == "poisson":
        return independent
    first = first_stage_pi(design, population)
    if design.psu_size is None:
        per_unit = first / psu_units(design, population)
    elif design.take and not design.psu_pi:
        per_unit = design.required_pi() / design.take
    else:
        per_unit = first / Number.of(Fraction(sum(design.psu_size), 2))
    moving = expect((1 - first) * a, strata) * expect((1 - first) * b, strata)
    return independent - expect(call("average", moving, expect((1 - first) * per_unit, strata)))
