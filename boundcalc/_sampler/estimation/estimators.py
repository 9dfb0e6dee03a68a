"""Estimators that know only the observed data, π and the model, set up on one sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.conventional import Estimator
from boundcalc._language.algebra import coefficients, derivative
from boundcalc._language.graph import ONE, Node, substitute, unknowns_in, walk
from boundcalc._language.operators import Mean, Operator
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Grid
from boundcalc._sampler.estimation.calibration import Calibration
from boundcalc._sampler.estimation.covariates import Covariates, merged_levels
from boundcalc._sampler.estimation.features import is_conditional
from boundcalc._sampler.estimation.influence import EstimatedInfluence, Observed, rows
from boundcalc._sampler.estimation.learners import CrossFit, Folds, Learner
from boundcalc._sampler.estimation.means import Calibrated, CrossFitted, Hajek, HorvitzThompson
from boundcalc._sampler.estimation.options import Options
from boundcalc._sampler.estimation.plug_in import NO_UNKNOWNS, PlugIn
from boundcalc._sampler.estimation.regression import Regression
from boundcalc._sampler.estimation.variances import design_variances
from boundcalc._sampler.groups import Floats, Groups, assign_folds
from boundcalc._sampler.selection.selected import CERTAIN
from boundcalc._specification.specification import Specification

# With this many sampled PSUs in a stratum, the bias of estimating its own level is negligible.
_LARGE_STRATUM = 10
_LEAST_IN_LEVEL = 2  # a level's one PSU would be fitted exactly


def supported_covariates(data: Observed, options: Options) -> Covariates:
    """The covariates, with each level that has too few sampled PSUs joined to its neighbour.

    A term for each stratum makes a separate ratio estimator where the weights do not already sum
    to the strata's sizes. Its biases add up, so there more strata need more PSUs each.
    """
    covariates, selection = options.covariates.on(data.everyone), data.selection
    selected = getattr(selection, "selected", selection)
    items = selection.items.codes
    # A certain PSU is a stratum, and its units are what was drawn at random.
    drawn = np.where(selection.first.uncertain[items], items, -1 - np.arange(len(items)))
    random = selection.pi < CERTAIN
    factors = []
    for name, factor in zip(covariates.factor_names, covariates.factors, strict=True):
        sampled, least = factor.among(selection.units), _LEAST_IN_LEVEL
        estimated_sizes = factor.among(selected.units).totals(selected.weights)
        if name in options.strata and not np.allclose(estimated_sizes, factor.sizes):
            least = int(np.clip(factor.count, _LEAST_IN_LEVEL, _LARGE_STRATUM))
        cells = Groups.by(sampled.codes, drawn)
        counts = np.bincount(sampled.codes[cells.first], random[cells.first], factor.count)
        is_complete = (sampled.sizes == factor.sizes) & (factor.sizes > 0) & (counts == 0)
        factors.append(merged_levels(factor, np.where(is_complete, least, counts), least))
    merged = [
        name
        for name, old, new in zip(covariates.factor_names, covariates.factors, factors, strict=True)
        if new.count < np.count_nonzero(old.sizes)
    ]
    return replace(covariates, factors=factors, merged=merged)


def cross_fit(
    data: Observed,
    covariates: Covariates,
    options: Options,
    learner: Learner,
    rng: np.random.Generator,
) -> CrossFit:
    """A learner on folds that keep PSUs whole and are balanced within strata."""
    strata, first = data.layout.strata, data.selection.first
    folds = Folds(assign_folds(strata, data.layout.psus, options.folds, rng), options.folds)
    if first.fixed_within is not None and first.fixed_within.count == strata.count:
        small = (first.selected > 0) & (first.selected < _LARGE_STRATUM)
        if small.any():
            units = np.flatnonzero(small[strata.codes])
            folds = Folds(folds.of_unit, folds.count, units, Groups.by(strata.codes[units]))
    return CrossFit(learner, covariates, data.selection.units, folds, rng)


def summarised(
    values: Floats,
    influences: Sequence[EstimatedInfluence],
    data: Observed,
    independent: bool = False,
) -> Floats:
    """For each target: its estimate, Σ̂_sp and Σ̂_fp."""
    return rows(values, (design_variances(term, data, independent) for term in influences))


def is_estimable(functional: Node, regression: Regression | None) -> bool:
    """Whether it needs no unknown function, and no unknown that the regression leaves out."""
    fitted = regression.residuals.unknowns if regression else []
    return not is_conditional(functional) and all(u in fitted for u in unknowns_in(functional))


class FeasibleEstimator:
    """Cross-fitted augmentation with nothing assumed, and cross-fitted GLS under a mean model.

    `covered` lists the targets that have such an estimator.
    """

    def __init__(self, spec: Specification, options: Options, grid: Grid) -> None:
        self._options, self._regression = options, Regression.of(spec)
        functionals: list[Node | None] = [target.functional for target in spec.targets]
        if spec.model.restrictions:
            regression = self._regression
            usable = regression and regression.has_gls and len(spec.model.restrictions) == 1
            functionals = [
                _under_mean_model(t.functional, regression, spec) if regression and usable else None
                for t in spec.targets
            ]
        kept = {j: f for j, f in enumerate(functionals) if f and is_estimable(f, self._regression)}
        self.covered, self._plug_in = list(kept), PlugIn(list(kept.values()), spec)
        self._start = declared_unknowns(self._regression, spec, grid)

    def estimate(self, data: Observed, rng: np.random.Generator) -> Floats:
        options, fitted = self._options, NO_UNKNOWNS
        covariates = supported_covariates(data, options)
        learner = cross_fit(data, covariates, options, (*options.learners, "spline")[0], rng)
        if regression := self._regression:
            variances = regression.variances(data, regression.fit(data, self._start), learner)
            fitted = regression.fit(data, self._start, variances)
        result = self._plug_in.linearised(CrossFitted(data, learner), fitted)
        return summarised(result.estimates, result.influences, data, regression is not None)


def _under_mean_model(node: Node, regression: Regression, spec: Specification) -> Node | None:
    """Each mean that is linear in the outcome, with the fitted value in place of the outcome."""
    phase1, (residual,) = spec.population.phase1, regression.residuals.nodes
    hidden = [variable for variable in residual.variables if not phase1.fixes(variable)]
    operators = [part for part in walk(node) if isinstance(part, Operator)]
    unseen = [operator for operator in operators if not all(map(phase1.fixes, operator.args))]
    if not unseen:
        return node
    if len(hidden) != 1 or derivative(residual, hidden[0]) is not ONE:
        return None
    for operator in unseen:
        terms = coefficients(operator.operand, hidden[0]) if isinstance(operator, Mean) else None
        if terms is None or len(terms) > 2 or not all(map(phase1.fixes, terms)):
            return None
    return substitute(node, {hidden[0]: hidden[0] - residual})


def declared_unknowns(regression: Regression | None, spec: Specification, grid: Grid) -> Floats:
    """Where the search for a root starts."""
    unknowns = regression.residuals.unknowns if regression else []
    return grid.values([spec.model.truth(theta) for theta in unknowns])


@dataclass(frozen=True)
class Greg:
    """The calibrated estimator, with the textbook variance of its residuals."""

    plug_in: PlugIn
    options: Options

    def estimate(self, data: Observed, _: np.random.Generator) -> Floats:
        calibration = Calibration(supported_covariates(data, self.options), data.selection)
        result = self.plug_in.linearised(Calibrated(data, calibration))
        return summarised(result.estimates, result.influences, data)


class ConventionalEstimator:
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
        for j, target in enumerate(targets):
            if is_estimable(target.functional, self._regression):
                by_form.setdefault(usual.expands[j], []).append(j)
            else:
                self.linearised.append(j)
        self._parts = [
            (expands, places, PlugIn([targets[j].functional for j in places], spec))
            for expands, places in by_form.items()
        ]

    def estimate(self, data: Observed, _: np.random.Generator) -> Floats:
        values, influences = self._offsets.copy(), [EstimatedInfluence()] * len(self._terms)
        for j in self.linearised:
            influences[j] = EstimatedInfluence(data.sampled.each(self._terms[j]))
            values[j] += influences[j].mean(data)
        fitted = self._regression.fit(data, self._start) if self._regression else NO_UNKNOWNS
        for expands, places, plug_in in self._parts:
            result = plug_in.linearised((HorvitzThompson if expands else Hajek)(data), fitted)
            values[places] = result.estimates
            for j, influence in zip(places, result.influences, strict=True):
                influences[j] = influence
        for j, excess in enumerate(self._excess):
            influences[j] = influences[j]._replace(excess=data.sampled[excess])
        return summarised(values, influences, data)
