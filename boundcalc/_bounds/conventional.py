"""What the bound is compared with: the usual estimator, and the Godambe–Joshi limit."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.orthogonal import Orthogonal
from boundcalc._bounds.tangent import Tangent, identified
from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative
from boundcalc._language.graph import ONE, ZERO, Node, Unknown, call, is_comparison, total, walk
from boundcalc._language.operators import Mean, Operator, Quantile
from boundcalc._population.conditioning import conditioning
from boundcalc._population.expectation import covariance, expect
from boundcalc._population.law import NeedsFamilyError
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Reading
from boundcalc._specification.design import Design
from boundcalc._specification.design_rates import psu_units
from boundcalc._specification.model import Moment, Restriction, rates
from boundcalc._specification.specification import Specification
from boundcalc._specification.targets import Target
from boundcalc._types import Array


@dataclass(frozen=True)
class Estimator:
    """To first order, the estimate of each target is the mean of δ × `terms[j]` ÷ π."""

    name: str
    terms: tuple[Node, ...]


def matrices(
    spec: Specification, *entries: Callable[[int, int], Node], accuracy: float
) -> tuple[list[Array], float] | None:
    """Symmetric matrices over the targets, with their error; None if they cannot be had."""
    size = len(spec.targets)

    def read(grid: Grid) -> Reading[None]:
        values = np.array([grid.matrix(entry, size) for entry in entries])
        spread = np.sqrt(abs(values).sum(0).diagonal())
        return Reading(values, np.outer(spread, spread), None)

    try:
        found = spec.population.quadrature.converge(read, accuracy)
    except (NoAnswerError, NeedsFamilyError):
        return None
    return list(found.values), found.error


def godambe_joshi(spec: Specification, pi: Node, j: int, k: int) -> Node:
    a, b = spec.targets[j].influence, spec.targets[k].influence
    return expect((1 / pi - 1) * covariance(a, b, spec.population.phase1))


def conventional_estimator(spec: Specification, design: Design) -> Estimator | None:
    if design.psu_pi or (design.psu and design.kind == "two_stage"):
        return None
    if any(target.slopes for target in spec.targets):
        return _fitted(spec, design.required_pi())
    operators = [n for t in spec.targets for n in walk(t.functional) if isinstance(n, Operator)]
    if any(operator.given for operator in operators) or any(t.holds_unknowns for t in spec.targets):
        return None  # a conditional mean has to be smoothed, and no one way is usual
    if design.is_clustered:
        return Estimator("weighted (Hájek) estimator", tuple(t.influence for t in spec.targets))
    plain = [_is_plain_mean(target) for target in spec.targets]
    terms = [t.influence + t.value * int(p) for t, p in zip(spec.targets, plain, strict=True)]
    names = {"Horvitz–Thompson" if p else "weighted plug-in estimator": 0 for p in plain}
    return Estimator(" and ".join(names), tuple(terms))


def _is_plain_mean(target: Target) -> bool:
    operators = [node for node in walk(target.functional) if isinstance(node, Operator)]
    return isinstance(target.functional, Mean) and len(operators) == 1


def _fitted(spec: Specification, pi: Node) -> Estimator | None:
    """Least squares or likelihood: on complete cases where that is consistent, else weighted."""
    model, unknowns = spec.model, spec.model.parameters
    if model.truth.functions or not (holding := spec.holding):
        return None
    first = holding[0]
    complete = first.given.includes(spec.population.phase1)
    weight = pi if complete and first.given.nodes else ONE
    if isinstance(first, Moment) and not first.given.nodes:
        return _just_identified(spec, holding)
    moves = [rates(first).get(theta, ZERO) for theta in unknowns]
    if isinstance(first, Moment) and any(map(_is_rough, walk(first.equation.h))):
        return None
    basis = Orthogonal(moves, moves, lambda a, b: expect(weight * a * b))
    if not _identifies(spec, basis):
        return None
    residual = -first.residual if isinstance(first, Moment) else ONE
    terms = []
    for target in spec.targets:
        slopes = basis.carried([target.slopes.get(theta, ZERO) for theta in unknowns])
        parts = zip(basis.vectors, basis.weights, slopes, strict=True)
        terms.append(target.influence + weight * residual * total(e * w * s for e, w, s in parts))
    method = "maximum likelihood"
    if isinstance(first, Moment):
        method = "instrumental variables" if _is_instrumented(first) else "least squares"
    return Estimator(f"{'complete-case' if complete else 'weighted'} {method}", tuple(terms))


def _just_identified(spec: Specification, holding: list[Restriction]) -> Estimator | None:
    """With as many plain equations as unknowns, solving them is the full-data optimum too."""
    model = spec.model
    plain = all(isinstance(r, Moment) and not r.given.nodes for r in model.restrictions)
    if not plain or not len(model.restrictions) == len(holding) == len(model.parameters):
        return None
    tangent = Tangent(model, DesignOperator())
    terms = tuple(
        tangent.efficient_gradient(target.influence, target.slopes) for target in spec.targets
    )
    return Estimator("weighted estimating equations", terms)


def _is_rough(node: Node) -> bool:
    """Whether an unknown moves a step, as in quantile regression, which is no least squares."""
    moved = is_comparison(node) and any(isinstance(leaf, Unknown) for leaf in node.free)
    return moved or isinstance(node, Quantile)


def _is_instrumented(moment: Moment) -> bool:
    """Whether an unknown multiplies a variable that the assumption is not given."""
    operands = [node.operand for node in walk(moment.equation.h) if isinstance(node, Operator)]
    slopes = [derivative(operand, theta) for operand in operands for theta in moment.slopes]
    return not all(map(moment.given.fixes, slopes))


def _identifies(spec: Specification, basis: Orthogonal) -> bool:
    grid = spec.population.quadrature.grid()
    try:
        return all(identified(basis, spec.model.parameters, t, grid) for t in spec.targets)
    except (NoAnswerError, NeedsFamilyError):
        return False


def design_covariance(spec: Specification, design: Design, a: Node, b: Node) -> Node:
    """N × the covariance, given the population, of two Horvitz–Thompson means."""
    pi = design.required_pi()
    odds = 1 / pi - 1
    if design.constant_in_strata:
        strata = conditioning(design.strata)
        if not design.psu:
            levels = _count_variance(design, pi) * expect(a, strata) * expect(b, strata)
            return expect(odds * covariance(a, b, strata) + levels)
        population, psu = spec.population, conditioning([*design.strata, design.psu])
        units = psu_units(design, population)
        # A PSU's total, less the mean total of the PSUs in its stratum.
        ta, tb = [
            units * expect(f, psu) - expect(f, strata) / expect(1 / units, strata) for f in (a, b)
        ]
        within = covariance(a, b, conditioning(filter(None, [population.row])))
        return expect(odds * (within + ta * tb / units))
    # Fixing the number of units, or of draws, takes out the part that moves with that number.
    independent = expect(odds * a * b)
    if design.kind == "rejective":
        return independent - expect((1 - pi) * a) * expect((1 - pi) * b) / expect(pi * (1 - pi))
    if design.kind == "pps":
        draws = -call("log1p", -pi)
        if design.measure and design.draw_rate:
            draws = design.draw_rate * design.measure / expect(design.measure)
        return independent - expect(odds * draws * a) * expect(odds * draws * b) / expect(draws)
    return independent


def _count_variance(design: Design, pi: Node) -> Node:
    """The variance of the estimated size of a stratum of random PSUs, over that size."""
    if not design.psu_size:
        return ZERO
    low, high = design.psu_size
    mean, dispersion = (
        Fraction(low + high, 2),
        Fraction((high - low + 1) ** 2 - 1, 6 * (low + high)),
    )
    if design.take is None:
        return (1 / pi - 1) * dispersion
    return design.take / pi - mean - dispersion if design.first_stage == "poisson" else ZERO
