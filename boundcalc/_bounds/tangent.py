"""The projection Π on a model's tangent space, and a target's efficient gradient.

The tangent space is the orthocomplement of the scores that the assumptions forbid, together with
one score for each unknown. In a design's metric, the same steps give the gradient M d.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from boundcalc._bounds.chain import Chain, Ratio, Sums, entangled
from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.orthogonal import Orthogonal
from boundcalc._bounds.separable import ScoreBasis, SeparableBasis, tabulated_basis
from boundcalc._errors import NoAnswerError
from boundcalc._language.functions import pivot
from boundcalc._language.graph import ONE, ZERO, Node, Unknown, call, total
from boundcalc._population.backfitting import steps_at
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Fixed, Grid
from boundcalc._quadrature.members import member_indices
from boundcalc._specification.model import Model, Moment, Restriction
from boundcalc._specification.shape_restrictions import Independence
from boundcalc._specification.targets import Target
from boundcalc._specification.unknowns import domain

_EPS = float(np.finfo(float).eps)
_SERIES_ACCURACY = 1e-4  # a series for a function with kinks converges like a power
_NO_CONFLICT = 1e-10  # a mean square this far below its terms' is the error of quadrature
_NO_RATE = 1e-8  # a rate this far below the terms that it is summed from is their error


def conditions(model: Model) -> list[Given]:
    """Everything that a projection on the model conditions on."""
    givens = [restriction.given for restriction in model.restrictions]
    givens += [r.whole for r in model.restrictions if not isinstance(r, Moment)]
    sides = [
        s for r in model.restrictions if isinstance(r, Independence) for s in (r.first, r.second)
    ]
    givens += [side for side in sides if isinstance(side, Given)]
    return givens + [domain(function) for function in model.truth.functions]


def always_given(model: Model) -> Given:
    """The variables that every condition holds. Their functions pass through the projection."""
    variables = [given.variables for given in conditions(model)]
    return Given(frozenset.intersection(*variables)) if variables else Given()


def _weighted_product(weight: Node, given: Given, a: Node, b: Node) -> Node:
    return weight * expect(a * b, given)


def nests_with(model: Model, phase1: Given) -> bool:
    """Whether d has a closed form, as the projection on the model then has in M's metric."""

    def nests(r: Restriction) -> bool:
        if isinstance(r, Independence) and r.facing(phase1):
            return True
        return r.given.includes(phase1) or phase1.includes(
            r.given if isinstance(r, Moment) else r.whole
        )

    return all(map(nests, model.restrictions))


def chains(model: Model, operator: DesignOperator, sweeps: int = 0) -> list[Chain]:
    """The restrictions, finest first, in as few chains as will hold them."""
    givens = [restriction.given for restriction in model.restrictions]
    built: list[Chain] = []
    for restriction in sorted(
        model.restrictions, key=lambda r: -sum(map(r.given.includes, givens))
    ):
        for position, chain in enumerate([*built, Chain(operator, sweeps)]):
            if extended := chain.extended(restriction):
                built[position : position + 1] = [extended]
                break
    built = [chain.finished() for chain in built]
    functions = [function for chain in built for function in chain.closed]
    if len(set(functions)) < len(functions):
        raise entangled()
    return built


def iterates(parts: list[Chain]) -> bool:
    """Whether the projection on these chains has no closed form."""
    steps = [step for chain in parts for step in chain.steps]
    by_series = any(isinstance(step, Independence) and step.by_series for step in steps)
    return len(parts) > 1 or by_series or any(isinstance(step, Sums) for step in steps)


def attainable_accuracy(model: Model) -> float:
    """The least relative error that is worth aiming at under this model."""
    by_series = any(isinstance(r, Independence) and r.by_series for r in model.restrictions)
    return _SERIES_ACCURACY if by_series else 0.0


class Tangent:
    """The tangent space of `model`, with the inner product of `operator`.

    `scores[k]` moves the k-th unknown parameter at unit rate, and `basis` is their orthogonal form.
    A projection with no closed form is iterated, for longer at a higher `level`. Given the number
    of `rows` in the frame, 0 if there is none, many scores are made orthogonal in numbers.
    """

    def __init__(
        self,
        model: Model,
        operator: DesignOperator,
        level: int | None = None,
        rows: int | None = None,
    ) -> None:
        self.operator, self.unknowns = operator, model.parameters
        self._series_error = attainable_accuracy(model)
        self.sweeps = 0 if level is None else 2 + 3 * level
        self.chains = chains(model, operator, 0 if level is None else steps_at(level))
        if level is None and any(isinstance(s, Sums) for c in self.chains[:1] for s in c.steps):
            raise NoAnswerError(
                "[model] The arguments of its unknown functions do not nest, and this result needs"
                " a projection in closed form. Use one function of all the arguments."
            )
        self.scores = [
            self._joined(total(chain.scores.get(theta, ZERO) for chain in self.chains))
            for theta in self.unknowns
        ]
        gross = [
            total(chain.gross.get(theta, ZERO) for chain in self.chains) for theta in self.unknowns
        ]
        self.basis: ScoreBasis
        if rows is not None and level is None and (basis := self._tabulated(model, gross, rows)):
            self.basis = basis
        else:
            self.basis = Orthogonal(self.scores, gross, operator.inner)

    def _tabulated(self, model: Model, gross: list[Node], rows: int) -> SeparableBasis | None:
        if gross != self.scores or not model.restrictions:
            return None
        given, operator = always_given(model), self.operator
        if operator.observed_pi is ONE or given.includes(operator.phase1):
            # The scores have mean 0 given phase 1, so M⁻¹ only divides them by p.
            local = partial(_weighted_product, 1 / operator.observed_pi, given)
        else:
            given = Given(given.variables & operator.phase1.variables)
            local = partial(operator.inner, given=given)
        return tabulated_basis(self.scores, given, local, rows)

    def orthocomplement(self, f: Node) -> Node:
        """The part of f that the model rules out while its unknowns stand still."""
        return self._joined(self._summed(f))

    def _summed(self, f: Node) -> Node:
        return total(chain.part(f) for chain in self.chains)

    def _joined(self, parts: Node) -> Node:
        """The function in the chains' joint span whose projections on them add up to `parts`."""
        if len(self.chains) < 2:
            return parts
        return _conjugate_gradients(self._summed, parts, self.operator.inner, self.sweeps)

    def efficient_gradient(
        self, influence: Node, slopes: Mapping[Unknown, Node] | None = None
    ) -> Node:
        """Of all gradients of a target, the shortest. With no slopes, this is the projection Π."""
        along = self.basis.representer(self._rates(influence, slopes))
        return influence - self.orthocomplement(influence) + along

    def _rates(self, influence: Node, slopes: Mapping[Unknown, Node] | None) -> list[Node]:
        """The rate at which the target moves along each vector of `basis`."""
        direct = self.basis.carried([(slopes or {}).get(theta, ZERO) for theta in self.unknowns])
        return [a + b for a, b in zip(direct, self.basis.products(influence), strict=True)]

    def bound_parts(self, target: Target) -> tuple[Node, list[Node]]:
        """The efficient gradient's part off the scores, and its products with `basis`."""
        off_scores = target.influence - self.orthocomplement(target.influence)
        return off_scores, self._rates(target.influence, target.slopes)

    def check(self, grid: Grid, targets: tuple[Target, ...], fixed: Fixed | None = None) -> float:
        """Refuse a target that is not identified. Return the error of cancellation and series."""
        for square, scale in self._conflicts():
            if square is not ZERO and grid.value(square, fixed) > _NO_CONFLICT * grid.value(
                scale, fixed
            ):
                raise NoAnswerError(
                    "[model] The assumptions fix an unknown exactly, given the others, so the model"
                    " is not regular as written. Drop that unknown and its equation, and use the"
                    " expectation that it stands for."
                )
        for target in targets:
            if not identified(self.basis, self.unknowns, target, grid, fixed):
                raise NoAnswerError(
                    f"[target] {target.name}: it is not identified. The model's unknowns can change"
                    " it while the law of the data stays the same. Ask for a combination that the"
                    " data determine, add an assumption, or make an unknown known."
                )
        shrinkage = grid.values(self.basis.shrinkage, fixed).max(initial=0)
        return 4 * _EPS * float(np.sqrt(shrinkage)) + self._series_error

    def _conflicts(self) -> list[Ratio]:
        """Mean squares that are 0 unless two assumptions ask different rates of one unknown."""
        ratios = [ratio for chain in self.chains for ratio in chain.conflicts]
        for theta, score in zip(self.unknowns, self.scores, strict=True):
            if len(self.chains) > 1:
                gaps = [chain.part(score) - chain.scores.get(theta, ZERO) for chain in self.chains]
                ratios.append((total(expect(gap**2) for gap in gaps), 100 * expect(score**2)))
        return ratios


def identified(
    basis: ScoreBasis,
    unknowns: list[Unknown],
    target: Target,
    grid: Grid,
    fixed: Fixed | None = None,
) -> bool:
    """Whether no change in the unknowns moves the target while the law of the data stays."""
    if not target.slopes or grid.values(basis.weights, fixed).all():
        return True
    slopes = [target.slopes.get(theta, ZERO) for theta in unknowns]
    for weight, rate, size in basis.unmatched(slopes):
        if not grid.value(weight, fixed):
            excess = call("abs", rate) - _NO_RATE * size
            if (grid.member_values(excess, member_indices(excess), fixed) > 0).any():
                return False
    return True


def _conjugate_gradients(
    apply: Callable[[Node], Node], right: Node, inner: Callable[[Node, Node], Node], steps: int
) -> Node:
    """x with apply(x) = right, after that many steps; `apply` is self-adjoint under `inner`."""
    solution: Node = ZERO
    residual = direction = right
    first = square = inner(residual, residual)
    for _ in range(steps if right is not ZERO else 0):
        image = apply(direction)
        # Once the residual is rounding error, `live` is 0 and the steps change nothing.
        live = pivot(square, first)
        length = square**2 * live * pivot(inner(direction, image), first)
        solution, residual = solution + length * direction, residual - length * image
        square = inner(residual, residual)
        direction = residual + square * live * direction
    return solution
