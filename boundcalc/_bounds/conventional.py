"""The estimators that the bound is compared with, each by its linearisation."""

from collections.abc import Sequence
from dataclasses import dataclass

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.design_variance import least_squares_residual
from boundcalc._bounds.separable import ScoreBasis, weighted_basis
from boundcalc._bounds.tangent import Tangent, identified
from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative
from boundcalc._language.copies import has_copies
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Node,
    Unknown,
    call,
    is_comparison,
    substitute,
    walk,
)
from boundcalc._language.operators import Mean, Operator, Quantile, outermost
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import NOTHING, covariance, expect
from boundcalc._population.law import NeedsFamilyError
from boundcalc._quadrature.grid import Grid
from boundcalc._specification.covariates import (
    MOST_DEFAULT_LEVELS,
    default_covariates,
    is_factor,
    listed_covariates,
)
from boundcalc._specification.design import Design
from boundcalc._specification.model import Moment, Restriction, rates
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import enumerate_strata
from boundcalc._specification.targets import Target

ESTIMATORS = ("efficient", "greg", "conventional")


@dataclass(frozen=True)
class Estimator:
    """To first order, the estimate of target j is the mean of δ × `terms[j]` ÷ (π × response).

    `expands[j]` says that it is a Horvitz–Thompson mean, whose weights are not made to sum to 1.
    `offsets[j]`, where there are any, is a phase-1 function whose population mean is added.
    `moves_with_pi` says that the terms hold π, as those of a complete-case fit do.
    """

    name: str
    terms: tuple[Node, ...]
    expands: tuple[bool, ...] = ()
    offsets: tuple[Node, ...] = ()
    moves_with_pi: bool = False

    def full_data(self, j: int) -> Node:
        """The influence function that it would have for target j, if every unit were seen."""
        term = self.terms[j] + (self.offsets[j] if self.offsets else 0)
        return term - expect(term)


def estimator_named(name: str, spec: Specification, design: Design) -> Estimator | None:
    """GREG or the conventional estimator. None where there is no usual form of it."""
    return greg_estimator(spec) if name == "greg" else conventional_estimator(spec, design)


def conventional_estimator(spec: Specification, design: Design) -> Estimator | None:
    """What an analyst would use without the phase-1 variables."""
    if any(target.slopes for target in spec.targets):
        return _fitted(spec, design.observed_pi)
    if not _are_plug_ins(spec):
        return None
    if design.is_clustered:
        terms = tuple(target.influence for target in spec.targets)
        return Estimator("weighted (Hájek) estimator", terms, (False,) * len(terms))
    summands = [_summand(target) for target in spec.targets]
    expands = tuple(summand is not None for summand in summands)
    names = {"Horvitz–Thompson" if plain else "weighted plug-in estimator": 0 for plain in expands}
    terms = tuple(y or t.influence for y, t in zip(summands, spec.targets, strict=True))
    return Estimator(" and ".join(names), terms, expands)


def greg_estimator(spec: Specification) -> Estimator | None:
    """The weighted estimator calibrated on the covariates: its terms are regression residuals."""
    if any(target.slopes for target in spec.targets):
        weighted = _fitted(spec, None)
        influences = weighted.terms if weighted else ()
    else:
        influences = tuple(t.influence for t in spec.targets) if _are_plug_ins(spec) else ()
    if not influences:
        return None
    absorbed, columns = greg_covariates(spec)
    centred = [column - expect(column, absorbed) for column in columns]
    terms = tuple(
        least_squares_residual(f - expect(f, absorbed), centred, NOTHING, ONE, columns)
        for f in influences
    )
    offsets = tuple(f - term for f, term in zip(influences, terms, strict=True))
    return Estimator("GREG", terms, (False,) * len(terms), offsets)


def greg_covariates(spec: Specification) -> tuple[Given, list[Node]]:
    """The factor with the most levels, which is fitted by its means, and the other columns."""
    listed = listed_covariates(spec)
    nodes = list((default_covariates(spec) if listed is None else listed).values())
    columns = [node for node in nodes if not is_factor(node, spec)]
    factors = [enumerate_strata([node], spec.population) for node in nodes if is_factor(node, spec)]
    if listed is None:
        factors = [factor for factor in factors if len(factor.keys) <= MOST_DEFAULT_LEVELS]
    factors.sort(key=lambda factor: len(factor.keys))
    for factor in factors[:-1]:
        columns += [call("eq", factor.position, h) for h in range(1, len(factor.keys))]
    return conditioning(factors[-1].nodes if factors else ()), columns


def _are_plug_ins(spec: Specification) -> bool:
    """False if a conditional mean has to be smoothed, for which no one way is usual."""
    operators = [n for t in spec.targets for n in walk(t.functional) if isinstance(n, Operator)]
    return not any(o.given for o in operators) and not any(t.holds_unknowns for t in spec.targets)


def _summand(target: Target) -> Node | None:
    """y such that the target is E[y] plus a constant: for a multiple or a sum of plain means."""
    means = outermost(target.functional)
    if not all(isinstance(mean, Mean) and not outermost(mean.operand) for mean in means):
        return None
    if has_copies(target.functional):  # a mean over pairs of units is not linear in the law
        return None
    places = {mean: Unknown.of(f"`mean {k}`") for k, mean in enumerate(means)}
    outer = substitute(target.functional, dict(places))
    if any(derivative(outer, place).free & set(places.values()) for place in places.values()):
        return None
    return target.influence + target.value - substitute(outer, dict.fromkeys(places.values(), ZERO))


def _fitted(spec: Specification, pi: Node | None) -> Estimator | None:
    """Least squares or likelihood: on complete cases where that is consistent, else weighted.

    With no `pi` it is always weighted.
    """
    model, unknowns = spec.model, spec.model.parameters
    if model.truth.functions or not (holding := spec.holding):
        return None
    first = holding[0]
    complete = pi is not None and first.given.includes(spec.population.phase1)
    weight = pi if pi and complete and first.given.nodes else ONE
    if isinstance(first, Moment) and not first.given.nodes:
        return _just_identified(spec, holding)
    moves = [rates(first).get(theta, ZERO) for theta in unknowns]
    if isinstance(first, Moment) and any(map(_is_rough, walk(first.equation.h))):
        return None
    basis = weighted_basis(moves, weight, first.given, spec.population.setting.rows)
    if not _identifies(spec, basis):
        return None
    residual = -first.residual if isinstance(first, Moment) else ONE
    terms = []
    for target in spec.targets:
        slopes = basis.carried([target.slopes.get(theta, ZERO) for theta in unknowns])
        terms.append(target.influence + weight * residual * basis.representer(slopes))
    method = "maximum likelihood"
    if isinstance(first, Moment):
        method = "instrumental variables" if _is_instrumented(first) else "least squares"
    name = f"{'complete-case' if complete else 'weighted'} {method}"
    return Estimator(
        name, tuple(terms), (False,) * len(terms), moves_with_pi=bool(weight.variables)
    )


def _just_identified(spec: Specification, holding: Sequence[Restriction]) -> Estimator | None:
    """With as many plain equations as unknowns, solving them is the full-data optimum too."""
    model = spec.model
    plain = all(isinstance(r, Moment) and not r.given.nodes for r in model.restrictions)
    if not plain or not len(model.restrictions) == len(holding) == len(model.parameters):
        return None
    tangent = Tangent(model, DesignOperator())
    terms = tuple(
        tangent.efficient_gradient(target.influence, target.slopes) for target in spec.targets
    )
    return Estimator("weighted estimating equations", terms, (False,) * len(terms))


def _is_rough(node: Node) -> bool:
    """Whether an unknown moves a step, as in quantile regression, which is no least squares."""
    moved = is_comparison(node) and any(isinstance(leaf, Unknown) for leaf in node.free)
    return moved or isinstance(node, Quantile)


def _is_instrumented(moment: Moment) -> bool:
    """Whether an unknown multiplies a variable that the assumption is not given."""
    operands = [node.operand for node in walk(moment.equation.h) if isinstance(node, Operator)]
    slopes = [derivative(operand, theta) for operand in operands for theta in moment.slopes]
    return not all(map(moment.given.fixes, slopes))


def _identifies(spec: Specification, basis: ScoreBasis) -> bool:
    def holds(grid: Grid) -> bool:
        return all(identified(basis, spec.model.parameters, t, grid) for t in spec.targets)

    try:
        return spec.population.quadrature.on_a_first_grid(holds)
    except (NoAnswerError, NeedsFamilyError):
        return False


def godambe_joshi(spec: Specification, pi: Node, j: int, k: int) -> Node:
    """E[(1/π − 1) Cov(φ_j, φ_k | X)], the least anticipated variance of a design-unbiased mean."""
    a, b = spec.targets[j].influence, spec.targets[k].influence
    return expect((1 / pi - 1) * covariance(a, b, spec.population.phase1))
