"""The oracle estimator and the census value, for any target and model.

Both solve the efficient estimating equations. Their weight functions and conditional means are the
true ones, while the model's unknowns and the target's means and quantiles are estimated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.solver import Solution
from boundcalc._errors import NoAnswerError
from boundcalc._language.copies import has_copies
from boundcalc._language.graph import ONE, ZERO, Node, total, unknowns_in, walk
from boundcalc._language.operators import Mean, Operator, outermost
from boundcalc._planning.chosen import bounds_under
from boundcalc._population.expectation import expect
from boundcalc._population.law import NeedsFamilyError
from boundcalc._sampler.estimation import equations
from boundcalc._sampler.estimation.equations import Newton, Residuals
from boundcalc._sampler.estimation.influence import (
    EstimatedInfluence,
    Observed,
    combined,
    efficient_variances,
    rows,
)
from boundcalc._sampler.estimation.plug_in import (
    Feature,
    Fitted,
    PlugIn,
    is_conditional,
)
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.simulation.instruments import instruments_of, model_residuals
from boundcalc._sampler.units import Units
from boundcalc._specification.specification import Specification
from boundcalc._specification.targets import Target
from boundcalc._types import Array

_ACCURACY = 1e-7  # of the unknowns' influence functions: far below any Monte Carlo error


@dataclass(frozen=True)
class _EstimatingFunctions:
    """One function for each unknown, then a correction for some targets.

    At θ, function j is `functions[j]` + Σₖ `instruments[j][k]` × (residual k at θ − at the truth).
    """

    functions: Sequence[Node]
    instruments: Sequence[Sequence[Node]]


class Oracle:
    """The efficient estimator that knows the true conditional means and weight functions.

    `linearised` names the targets that have no estimating equations. Their estimate is the true
    value plus the mean of the influence function.
    """

    def __init__(self, spec: Specification, solution: Solution) -> None:
        if spec.model.parameters:
            try:
                self._set_up(spec, _solved_for_unknowns(spec, solution), solved=True)
                return
            except (NoAnswerError, NeedsFamilyError):
                pass
        self._set_up(spec, solution, solved=not spec.model.parameters)

    def __getstate__(self) -> dict[str, object]:
        # The grid serves only to set up, and has gathered arrays that no worker needs.
        return {key: value for key, value in vars(self).items() if key != "grid"}

    def _set_up(self, spec: Specification, solution: Solution, solved: bool) -> None:
        """`solved` is false where the unknowns have no estimating equations, so stay true."""
        targets, phase1, self.grid = spec.targets, spec.population.phase1, solution.grid
        unknowns = spec.model.parameters if solved else []
        exact = [solved and _has_equations(target.functional) for target in targets]
        self.linearised = [t.name for t, e in zip(targets, exact, strict=True) if not e]
        functionals = [t.functional if e else t.value for t, e in zip(targets, exact, strict=True)]
        self._plug_in = PlugIn(functionals, spec)
        self._predictions = {
            feature.leaf: expect(spec.model.truth(feature.declared), phase1)
            for feature in self._plug_in.features
        }
        # The targets whose plug-in estimate is not efficient without a one-step correction.
        self._corrected = [
            j
            for j, target in enumerate(targets)
            if not exact[j] or (spec.model.restrictions and outermost(target.functional))
        ]
        self._truth = self.grid.values([spec.model.truth(theta) for theta in unknowns])
        self._residuals = model_residuals(spec.model) if unknowns else Residuals([], [])
        declared = _with_unknowns_as_targets(spec).targets if unknowns else targets
        places = [[t.functional for t in declared].index(theta) for theta in unknowns]
        influences = list(solution.influences)

        def covariance(j: int, k: int) -> Node:
            return expect(influences[places[j]].full * influences[places[k]].full)

        self._axes, self._whitening = _principal_axes(self.grid.matrix(covariance, len(places)))

        def system(gradients: Sequence[Node]) -> _EstimatingFunctions:
            functions = [gradients[place] for place in places]
            for j in self._corrected:
                along = zip(unknowns, functions, strict=False)
                plain = total(targets[j].slopes.get(theta, ZERO) * g for theta, g in along)
                functions.append(gradients[j] - (targets[j].influence + plain) * int(exact[j]))
            if not unknowns:
                return _EstimatingFunctions(functions, [[] for _ in functions])
            moving = [True] * len(places) + [exact[j] for j in self._corrected]
            pairs = zip(instruments_of(functions, spec.model, solution), moving, strict=True)
            return _EstimatingFunctions(functions, [[a * int(m) for a in row] for row, m in pairs])

        self._observed = system([influence.gradient for influence in influences])
        self._full = system([influence.full for influence in influences])
        self._between = [expect(function, phase1) for function in self._observed.functions]
        self._excess = [phi.gradient - phi.full for phi in influences[: len(targets)]]

    @property
    def nodes(self) -> list[Node]:
        """What it evaluates on units."""
        nodes = [*self._predictions.values(), *self._between, *self._excess]
        for system in (self._observed, self._full):
            nodes += [*system.functions, *[a for row in system.instruments for a in row]]
        return nodes

    def census(self, units: Units) -> Floats:
        """The targets' values in a population that is seen in full."""
        theta, _, functions = self._solve(self._full, units, np.ones(()), np.zeros(()))
        values = self._plug_in.census(units, self._residuals.named(theta))
        if self._corrected:
            values[self._corrected] += functions[len(theta) :].mean(axis=1)
        return values

    def estimate(self, data: Observed, _: np.random.Generator) -> Floats:
        """For each target: its estimate, Σ̂_sp and Σ̂_fp."""

        def predict(feature: Feature, _: Floats) -> Array:
            # One number for all would be taken for a Hájek mean, which is its own estimate.
            return data.everyone.each(self._predictions[feature.leaf])

        between, count = [data.everyone[node] for node in self._between], len(self._truth)
        shifts = [EstimatedInfluence(-data.on_sample(a), a).mean(data) for a in between[:count]]
        theta, inverse, functions = self._solve(
            self._observed, data.sampled, data.selection.weights, np.array(shifts), data.everyone
        )
        terms = [
            EstimatedInfluence(g - data.on_sample(a), a)
            for g, a in zip(functions, between, strict=True)
        ]
        scaled = [combined(zip(row, terms, strict=False)) for row in inverse]
        named = self._residuals.named(theta)
        values, influences = self._plug_in.estimate(
            data, predict, Fitted(named, dict(zip(named, scaled, strict=True)))
        )
        for j, correction in zip(self._corrected, terms[count:], strict=True):
            values[j] += correction.mean(data)
            influences[j] = combined([(1, influences[j]), (1, correction)])
        return rows(
            values,
            (
                self._variances(influence._replace(excess=data.sampled[excess]), data)
                for influence, excess in zip(influences, self._excess, strict=True)
            ),
        )

    @staticmethod
    def _variances(influence: EstimatedInfluence, data: Observed) -> tuple[float, float]:
        """Σ̂_sp and Σ̂_fp, with the covariances within PSUs if an icc is declared."""
        superpopulation, finite = efficient_variances(influence, data)
        selection = data.selection
        if not data.correlated or selection.psus is None:
            return superpopulation, finite
        expanded = influence.residual * selection.weights
        by_psu = selection.psus.totals(expanded)
        pairs = float(by_psu @ by_psu - expanded @ expanded)
        residual = np.broadcast_to(influence.residual, expanded.shape)
        finite = selection.design_variance(residual) + data.total(influence.excess**2)
        return superpopulation + pairs / selection.size, finite / selection.size

    def _solve(
        self,
        system: _EstimatingFunctions,
        units: Units,
        weights: Array,
        shifts: Array,
        everyone: Units | None = None,
    ) -> tuple[Floats, Floats, Floats]:
        """The unknowns, the inverse slope of their mean equations, and the functions there.

        The equations are the weighted means over `units`, plus `shifts`. `everyone` is the
        population, if those units are a sample of it.
        """
        functions, residuals = units.stacked(system.functions), self._residuals
        if not (count := len(self._truth)):
            return self._truth, np.empty((0, 0)), functions
        instruments = units.stacked([a for row in system.instruments for a in row])
        instruments = instruments.reshape(len(functions), -1, units.size)
        at_truth, shares = residuals.at(units, self._truth), weights / (everyone or units).size
        weighted = instruments[:count].reshape(count, -1, units.size) * shares
        base = functions[:count] * shares + shifts.reshape(-1, 1) / units.size
        inverse = np.eye(count)

        def linearise(theta: Floats) -> Newton:
            nonlocal inverse
            if not residuals.rough:
                # In the unknowns as declared, the sums of products could cancel to nothing.
                slopes = self._axes.T @ residuals.slopes_at(units, theta).reshape(count, -1)
                whitened = self._whitening @ weighted.reshape(count, -1)
                inverse, blind = equations.newton_map(whitened @ slopes.T)
                inverse = self._axes @ inverse @ self._whitening
                if blind:
                    raise NoAnswerError("[model] unknown: this sample does not determine them.")

            def terms(trial: Floats) -> Floats:
                if trial is self._truth:
                    return inverse @ base
                moved = residuals.at(units, trial) - at_truth
                return inverse @ (base + np.einsum("jkn,kn->jn", weighted, moved))

            return Newton(terms)

        theta, _ = equations.find_root(linearise, self._truth, residuals)
        if everyone or self._corrected:
            functions += np.einsum("jkn,kn->jn", instruments, residuals.at(units, theta) - at_truth)
        return theta, inverse, functions


def _principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """A square root of a covariance matrix, and its inverse."""
    spread = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    lengths = np.sqrt(np.maximum(values, 1e-15))
    return spread[:, None] * vectors * lengths, (vectors / lengths).T / spread


def _has_equations(functional: Node) -> bool:
    """Whether the oracle estimates a target by more than the mean of its influence function.

    A mean of conditional means does, if it holds nothing else that must be estimated. A mean over
    several units does only if sorting gives it.
    """
    if any(leaf.args for leaf in unknowns_in(functional)):
        return False
    for operator in outermost(functional):
        if is_conditional(operator):
            inner = [part for part in walk(operator)[:-1] if isinstance(part, Operator)]
            alone = all(part.given for part in inner) and not unknowns_in(operator)
            if not (alone and isinstance(operator, Mean)) or has_copies(operator):
                return False
    return True


def _with_unknowns_as_targets(spec: Specification) -> Specification:
    """With every unknown among the targets."""
    listed = {target.functional for target in spec.targets}
    more = [
        Target(theta.name, theta.name, theta, spec.model.truth(theta), ZERO, {theta: ONE}, ())
        for theta in spec.model.parameters
        if theta not in listed
    ]
    return replace(spec, targets=(*spec.targets, *more)) if more else spec


def _solved_for_unknowns(spec: Specification, solution: Solution) -> Solution:
    """The solution, with an influence function for each unknown too."""
    extended = _with_unknowns_as_targets(spec)
    return solution if extended is spec else bounds_under(extended, solution.operator.pi, _ACCURACY)
