"""Each estimator that applies to some targets, on the units that have their outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from boundcalc._errors import BoundcalcError, NoAnswerError
from boundcalc._language.graph import unknowns_in
from boundcalc._sampler.estimation import allowances, estimators
from boundcalc._sampler.estimation.calibration import Calibration
from boundcalc._sampler.estimation.covariates import Covariates
from boundcalc._sampler.estimation.estimates import EstimateRow
from boundcalc._sampler.estimation.forms import AffineTarget, is_sum_of_means
from boundcalc._sampler.estimation.inference import NO_UNIT, Allowance, Inference
from boundcalc._sampler.estimation.influence import Observed
from boundcalc._sampler.estimation.learners import CrossFit, Learner, LearnerError
from boundcalc._sampler.estimation.means import (
    Calibrated,
    CrossFitted,
    Hajek,
    HorvitzThompson,
    MeanEstimator,
)
from boundcalc._sampler.estimation.options import Options
from boundcalc._sampler.estimation.plug_in import NO_UNKNOWNS, Fitted, PlugIn
from boundcalc._sampler.estimation.regression import Regression
from boundcalc._sampler.groups import Floats, Groups
from boundcalc._specification.specification import Specification
from boundcalc._specification.targets import Target

HORVITZ_THOMPSON, PLUG_IN, GREG, GLS = (
    "Horvitz–Thompson",
    "weighted plug-in",
    "GREG",
    "feasible GLS",
)
# Past this many targets, cross-fitted rows are made only for a learner that is named.
_MOST_CROSS_FITTED = 100
# GREG is recommended while fitting its covariates adds no more than half to its variance.
_MOST_OVERFIT = 1.5
_WORTH_A_NOTE = 0.025  # a smaller shortfall of a standard error costs no coverage to speak of
_NOT_FINITE = (
    "on this sample its estimate is not finite. A value may lie outside a function's domain, or a"
    " denominator be 0."
)
_SANDWICH = (
    "Standard errors of the model's unknowns are sandwich ones, and take the model to be true."
    " Their census value is the same fit to every unit."
)
_UNCALIBRATED = 1e-9  # g-weights this near 1 leave GREG the same as the design-weighted estimator
_ROUNDING = 1e-9  # of an interval's width; an estimate so little outside it is on its end


@dataclass
class Findings:
    """The rows so far. `causes` says, by target and estimator, why a number in a row is missing.

    `details` are notes that concern only rows that are not recommended.
    """

    rows: list[EstimateRow] = field(default_factory=list)
    causes: dict[tuple[str, str], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)


class Analysis:
    """Adds rows to `findings`. `planned` names the estimator that the study planned for."""

    def __init__(
        self,
        spec: Specification,
        data: Observed,
        options: Options,
        seed: int,
        planned: str | None,
        findings: Findings,
    ) -> None:
        self._spec, self._data, self._options, self._seed = spec, data, options, seed
        self._planned, self._findings = planned, findings

    @cached_property
    def _covariates(self) -> Covariates:
        covariates = estimators.supported_covariates(self._data, self._options)
        frame = self._spec.population.frame
        if frame is None or frame.counts is None:
            return covariates
        return replace(covariates, alike=Groups(self._data.everyone.list_positions(), frame.rows))

    @cached_property
    def _icc(self) -> float:
        """The largest of the declared correlations within PSUs, on average over the sample."""
        sampled = self._data.sampled
        return max((float(sampled[icc].mean()) for icc in self._spec.icc.values()), default=0.0)

    @cached_property
    def _greg(self) -> tuple[Calibrated, Allowance] | None:
        selection = self._data.selection
        try:
            calibration = Calibration(self._covariates, selection)
            return Calibrated(self._data, calibration), allowances.for_greg(calibration, selection)
        except NoAnswerError as error:
            self._findings.notes.append(f"There is no GREG estimate: {error}")
            return None

    def calibrated_weights(self) -> Floats:
        """GREG's weights; without GREG, the design's, scaled to add up to the population's size."""
        if self._greg:
            return self._greg[0].calibration.weights
        selection = self._data.selection
        return selection.weights * (selection.size / selection.weights.sum())

    def without_model(self, targets: Sequence[Target]) -> None:
        """The conventional estimator, GREG, and a cross-fitted one for each learner."""
        data, others = self._data, self._assisted_estimators()
        preferred = self._preferred(list(others))
        for target in targets:
            plug_in = PlugIn([target.functional], self._spec)
            expands = is_sum_of_means(plug_in) and not self._spec.design.is_clustered
            name = HORVITZ_THOMPSON if expands else PLUG_IN
            usual = (HorvitzThompson if expands else Hajek)(data)
            rows = [self._row(target, plug_in, name, usual, Allowance())]
            for name, (estimator, allowance) in list(others.items()):
                allowance = Allowance(exact=True) if plug_in.in_phase1 else allowance
                try:
                    rows.append(self._row(target, plug_in, name, estimator, allowance))
                except LearnerError as error:
                    self._findings.details.append(f"There is no {name} estimate: {error}")
                    del others[name]
            self._add(rows, GREG if plug_in.in_phase1 and self._planned is None else preferred)
        self._describe(preferred)
        if self._spec.model.restrictions:
            names = ", ".join(target.name for target in targets[:5]) + ", …" * (len(targets) > 5)
            self._findings.notes.append(f"The estimates of {names} do not rely on [model].")

    def _assisted_estimators(self) -> dict[str, tuple[MeanEstimator, Allowance]]:
        """GREG and the cross-fitted estimators that this sample can bear, by name."""
        available: dict[str, tuple[MeanEstimator, Allowance]] = {}
        if self._greg:
            available[GREG] = self._greg
        learners = self._options.learners or ("linear", "spline")
        is_asked = self._options.learners or self._planned == "efficient"
        if len(self._spec.targets) > _MOST_CROSS_FITTED and not is_asked:
            self._findings.details.append(
                f"With over {_MOST_CROSS_FITTED} targets, cross-fitted rows need a named learner."
            )
            return available
        for learner in learners:
            name = f"cross-fitted {learner if isinstance(learner, str) else type(learner).__name__}"
            try:
                available[name] = CrossFitted(self._data, self._cross_fit(learner)), Allowance()
            except NoAnswerError as error:
                self._findings.details.append(f"There is no {name} estimate: {error}")
        return available

    def _preferred(self, available: Sequence[str]) -> str | None:
        """The estimator to recommend, or None for the conventional one.

        The choice never looks at the outcomes: the least of several standard errors is too small.
        """
        cross_fitted = [name for name in available if name != GREG]
        if self._planned == "efficient" and cross_fitted:
            return cross_fitted[0 if self._options.learners else -1]
        if self._planned == "conventional" or not self._greg:
            return None
        calibration = self._greg[0].calibration
        if self._planned == "greg":
            return GREG
        if calibration.overfit.shortfall > _MOST_OVERFIT:
            self._findings.notes.append(
                "GREG is not recommended, since the sample is small for so many covariates. List"
                " fewer in [estimate] covariates."
            )
            return None
        return None if np.allclose(calibration.g, 1, rtol=0, atol=_UNCALIBRATED) else GREG

    def _describe(self, preferred: str | None) -> None:
        findings, covariates = self._findings, self._covariates
        names = ", ".join(covariates.names) or "none"
        words = f"Covariates: {names}."
        if covariates.merged:
            words += (
                f" In {', '.join(covariates.merged)}, levels with few sampled units are joined."
            )
        (findings.notes if preferred else findings.details).append(words)
        if not self._greg or self._greg[1].inflation is not None:
            return
        if (too_low := 1 - self._greg[0].calibration.overfit.shortfall ** -0.5) > _WORTH_A_NOTE:
            (findings.notes if preferred == GREG else findings.details).append(
                "GREG's standard error comes from the units that it was fitted to, so it may be"
                f" about {too_low:.0%} too low."
            )

    def under_model(self, targets: Sequence[Target], regression: Regression) -> None:
        """Least squares, likelihood or plain equations; and feasible GLS under a mean model."""
        data, findings = self._data, self._findings
        first = regression.fit(data, regression.start_near_maximum(data, self._start(regression)))
        fits: dict[str, tuple[Fitted, Floats | None]] = {regression.name: (first, None)}
        findings.notes.append(_SANDWICH)
        if len(self._spec.model.restrictions) > len(regression.residuals.nodes):
            findings.notes.append("Only the first assumption that holds unknowns is used.")
        if regression.has_gls:
            try:
                learner = self._cross_fit((*self._options.learners, "spline")[0])
                variances = regression.variances(data, first, learner)
                start = np.array(list(first.values.values()))
                fits[GLS] = regression.fit(data, start, variances), variances
                findings.details.append(
                    "The plug-in SE also takes the fitted conditional variance to be true."
                )
            except NoAnswerError as error:
                findings.details.append(f"There is no feasible GLS estimate: {error}")
        leverages = {name: regression.leverages(data, *fit) for name, fit in fits.items()}
        for target in targets:
            plug_in, rows = PlugIn([target.functional], self._spec), []
            # An operator's residual has no mean of 0 given phase 1, as a complete case's term has.
            independent = regression.complete and not plug_in.features
            for name, (fitted, weights) in fits.items():
                allowance = allowances.for_regression(
                    leverages[name],
                    leverages[regression.name],
                    unknowns_in(target.functional),
                    data.selection,
                    independent,
                )
                row = self._row(target, plug_in, name, Hajek(data), allowance, fitted)
                if weights is not None and not plug_in.features and np.isfinite(row.se_sp):
                    modelled = regression.modelled(data, fitted, weights)
                    (influence,) = plug_in.linearised(Hajek(data), modelled).influences
                    expanded = influence.residual * data.selection.weights
                    row = replace(
                        row, se_plug_in=float(np.linalg.norm(expanded)) / data.selection.size
                    )
                rows.append(row)
            self._add(rows, GLS if self._planned == "efficient" else None)

    def _row(
        self,
        target: Target,
        plug_in: PlugIn,
        name: str,
        estimator: MeanEstimator,
        allowance: Allowance,
        fitted: Fitted = NO_UNKNOWNS,
    ) -> EstimateRow:
        """A row of NaN if this sample gives no estimate. The cause is recorded."""
        data, causes = self._data, self._findings.causes
        try:
            result = plug_in.linearised(estimator, fitted)
        except LearnerError:
            raise
        except NoAnswerError as error:
            causes[target.name, name] = str(error)
            return EstimateRow(target.name, name, np.nan)
        (value,), (influence,) = result.estimates.tolist(), result.influences
        form = AffineTarget(plug_in, result, data)
        inference = Inference(
            value, influence, form, data, allowance, self._options.level, self._icc
        )
        if not np.isfinite([value, *inference.errors]).all():
            is_empty = not all(inside.any() for inside in (form.support, *form.conditions))
            causes[target.name, name] = NO_UNIT if is_empty else _NOT_FINITE
            return EstimateRow(target.name, name, np.nan, n=int(form.support.sum()))
        row = inference.row(target.name, name)
        if inference.cause:
            causes[target.name, name] = inference.cause
        is_one_mean = len(plug_in.features) == 1 and plug_in.targets == [plug_in.features[0].leaf]
        if is_one_mean and is_sum_of_means(plug_in) and not isinstance(estimator, HorvitzThompson):
            row = replace(row, rmse=data.average(influence.residual**2) ** 0.5)
        return row

    def _add(self, rows: Sequence[EstimateRow], preferred: str | None) -> None:
        """Recommend the `preferred` row if it is there with an estimate, and else the first."""
        usable = [row for row in rows if row.estimator == preferred and _is_publishable(row)]
        chosen = (usable or rows)[0]
        self._findings.rows += [replace(row, recommended=row is chosen) for row in rows]

    def _cross_fit(self, learner: Learner) -> CrossFit:
        """Every learner gets the same folds."""
        options, rng = self._options, np.random.default_rng(self._seed)
        notes = self._findings.notes if self._planned == "efficient" else self._findings.details
        notes.append(
            f"Cross-fitted rows depend on their {options.folds} folds, from seed {self._seed}."
        )
        return estimators.cross_fit(self._data, self._covariates, options, learner, rng)

    def _start(self, regression: Regression) -> Floats:
        grid = self._data.everyone.calculator.grid
        try:
            return estimators.declared_unknowns(regression, self._spec, grid)
        except BoundcalcError:
            return np.zeros(len(regression.residuals.unknowns))


def _is_publishable(row: EstimateRow) -> bool:
    """False with no estimate, or with one that negative weights have put outside its range."""
    slack = _ROUNDING * abs(row.upper_fp - row.lower_fp)
    outside = row.estimate < row.lower_fp - slack or row.estimate > row.upper_fp + slack
    return bool(np.isfinite(row.estimate)) and not outside
