"""Estimators that know only the observed data, π and the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundcalc._bounds.conventional import Estimator
from boundcalc._language.algebra import coefficients, derivative
from boundcalc._language.graph import ONE, Node, substitute, walk
from boundcalc._language.operators import Mean, Operator
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Grid
from boundcalc._sampler.estimation.influence import (
    NONE,
    Influence,
    Observed,
    design_variances,
    rows,
)
from boundcalc._sampler.estimation.learners import CrossFit, Folds, Learner, fit_in_sample
from boundcalc._sampler.estimation.options import Options
from boundcalc._sampler.estimation.plug_in import (
    NO_UNKNOWNS,
    Feature,
    PlugIn,
    Predictor,
    is_conditional,
    unknowns_in,
)
from boundcalc._sampler.estimation.regression import Regression
from boundcalc._sampler.groups import Floats, assign_folds
from boundcalc._specification.specification import Specification
from boundcalc._types import Array


def horvitz_thompson(_: Feature, __: Floats) -> Array:
    return NONE


def hajek(data: Observed) -> Predictor:
    return lambda _, seen: np.asarray(data.average(seen))


def greg(data: Observed, options: Options) -> Predictor:
    covariates, selection = options.covariates(data.everyone), data.selection
    return lambda _, seen: fit_in_sample(covariates, selection.units, seen, selection.weights)


def cross_fit(
    data: Observed, options: Options, learner: Learner, rng: np.random.Generator
) -> CrossFit:
    folds = assign_folds(data.layout.strata, data.layout.psus, options.folds, rng)
    covariates = options.covariates(data.everyone)
    return CrossFit(learner, covariates, data.selection.units, Folds(folds, options.folds), rng)


def cross_fitted(data: Observed, learner: CrossFit) -> Predictor:
    return lambda _, seen: learner.mean(seen, data.selection.weights)


def summarised(
    values: Floats, influences: Sequence[Influence], data: Observed, independent: bool = False
) -> Floats:
    return rows(values, (design_variances(own, data, independent) for own in influences))


def is_estimable(functional: Node, regression: Regression | None) -> bool:
    """Whether it needs no unknown function, and no unknown that the regression leaves out."""
    fitted = regression.residuals.unknowns if regression else []
    return not is_conditional(functional) and all(u in fitted for u in unknowns_in(functional))


class Feasible:
    """Cross-fitted augmentation with nothing assumed, and cross-fitted GLS under a mean model.

    `covered` lists the targets that have such an estimator.
    """

    def __init__(self, spec: Specification, options: Options, grid: Grid) -> None:
        self._options, self._regression = options, Regression.of(spec)
        functionals: list[Node | None] = [target.functional for target in spec.targets]
        if spec.model.restrictions:
            own = self._regression
            usable = own and own.has_gls and len(spec.model.restrictions) == 1
            functionals = [
                _under_mean_model(t.functional, own, spec) if own and usable else None
                for t in spec.targets
            ]
        found = {j: f for j, f in enumerate(functionals) if f and is_estimable(f, self._regression)}
        self.covered, self._plug_in = list(found), PlugIn(list(found.values()), spec)
        self._start = declared_unknowns(self._regression, spec, grid)

    def estimate(self, data: Observed, rng: np.random.Generator) -> Floats:
        options, fitted = self._options, NO_UNKNOWNS
        learner = cross_fit(data, options, (*options.learners, "spline")[0], rng)
        if own := self._regression:
            variances = own.variances(data, own.fit(data, self._start), learner)
            fitted = own.fit(data, self._start, variances)
        found = self._plug_in.estimate(data, cross_fitted(data, learner), fitted)
        return summarised(*found, data, independent=own is not None)


def _under_mean_model(node: Node, regression: Regression, spec: Specification) -> Node | None:
    """Each mean that is linear in the outcome, with the fitted value in place of the outcome."""
    phase1, (residual,) = spec.population.phase1, regression.residuals.nodes
    hidden = [variable for variable in residual.variables if not phase1.fixes(variable)]
    operators = [part for part in walk(node) if isinstance(part, Operator)]
    unseen = [own for own in operators if not all(map(phase1.fixes, own.args))]
    if not unseen:
        return node
    if len(hidden) != 1 or derivative(residual, hidden[0]) is not ONE:
        return None
    for own in unseen:
        terms = coefficients(own.operand, hidden[0]) if isinstance(own, Mean) else None
        if terms is None or len(terms) > 2 or not all(map(phase1.fixes, terms)):
            return None
    return substitute(node, {hidden[0]: hidden[0] - residual})


def declared_unknowns(regression: Regression | None, spec: Specification, grid: Grid) -> Floats:
    """Where the search for a root starts."""
    unknowns = regression.residuals.unknowns if regression else []
    return grid.values([spec.model.truth(theta) for theta in unknowns])


@dataclass(frozen=True)
class Greg:
    plug_in: PlugIn
    options: Options

    def estimate(self, data: Observed, _: np.random.Generator) -> Floats:
        return summarised(*self.plug_in.estimate(data, greg(data, self.options)), data)


class Conventional:
    """The estimator whose first-order terms `usual` gives; `full` are the census value's.

    For the targets in `linearised` it needs a nuisance function, and those terms stand in for it.
    """

    def __init__(
        self, spec: Specification, usual: Estimator, full: Sequence[Node], grid: Grid
    ) -> None:
        targets, self._terms = spec.targets, usual.terms
        self._regression = Regression.of(spec) if any(t.slopes for t in targets) else None
        self._start = declared_unknowns(self._regression, spec, grid)
        self._offsets = grid.values(
            [t.value - expect(term) for t, term in zip(targets, usual.terms, strict=True)]
        )
        pairs = zip(usual.terms, full, strict=True) if spec.model.restrictions else ()
        self._excess = [term - expect(term) - phi for term, phi in pairs]
        self.linearised: list[int] = []
        by_form: dict[bool, list[int]] = {}
        for j, (target, term) in enumerate(zip(targets, usual.terms, strict=True)):
            if not is_estimable(target.functional, self._regression):
                self.linearised.append(j)
            else:
                by_form.setdefault(term is target.influence + target.value, []).append(j)
        self._parts = [
            (expands, places, PlugIn([targets[j].functional for j in places], spec))
            for expands, places in by_form.items()
        ]

    def estimate(self, data: Observed, _: np.random.Generator) -> Floats:
        values, influences = self._offsets.copy(), [Influence()] * len(self._terms)
        for j in self.linearised:
            influences[j] = Influence(data.sampled.each(self._terms[j]))
            values[j] += influences[j].mean(data)
        fitted = self._regression.fit(data, self._start) if self._regression else NO_UNKNOWNS
        for expands, places, plug_in in self._parts:
            predict = horvitz_thompson if expands else hajek(data)
            values[places], found = plug_in.estimate(data, predict, fitted, uses_phase1=False)
            for j, own in zip(places, found, strict=True):
                influences[j] = own
        for j, excess in enumerate(self._excess):
            influences[j] = influences[j]._replace(excess=data.sampled[excess])
        return summarised(values, influences, data)
