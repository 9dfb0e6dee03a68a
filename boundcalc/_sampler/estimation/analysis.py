"""Each estimator that applies to a study's targets, on one real sample."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from boundcalc._errors import BoundcalcError, NoAnswerError
from boundcalc._language.graph import walk
from boundcalc._language.operators import Operator, outermost
from boundcalc._population.variables import Variable
from boundcalc._sampler.estimation import estimators
from boundcalc._sampler.estimation.estimates import EstimateRow, Estimates
from boundcalc._sampler.estimation.influence import Influence, Observed, design_variances
from boundcalc._sampler.estimation.learners import CrossFit, Learner
from boundcalc._sampler.estimation.options import Options
from boundcalc._sampler.estimation.plug_in import Fitted, PlugIn
from boundcalc._sampler.estimation.regression import Regression
from boundcalc._sampler.estimation.stored import read_sample
from boundcalc._sampler.groups import Floats
from boundcalc._specification.specification import Specification
from boundcalc._specification.targets import Target

_SANDWICH = (
    "Standard errors of the model's unknowns are sandwich ones, and take the model to be true."
    " Their census value is the same fit to every unit."
)


def estimate(
    spec: Specification, options: Options, sample: Any, folder: Path, seed: int
) -> Estimates:
    regression = Regression.of(spec)
    within_reach = [t for t in spec.targets if estimators.is_estimable(t.functional, regression)]
    lacking = ", ".join(target.name for target in spec.targets if target not in within_reach)
    reach = (
        f"No estimator is built in for {lacking}. `estimate` covers smooth functions of means,"
        " quantiles and the unknowns of a mean model, a law or plain equations."
    )
    if not within_reach:
        raise NoAnswerError(f"[target]: {reach}")
    modelled = [target for target in within_reach if target.holds_unknowns]
    plain = [target for target in within_reach if not target.holds_unknowns]
    nodes = [target.functional for target in within_reach]
    nodes += regression.residuals.nodes if regression and modelled else []
    known = {v for node in spec.population.phase1.nodes for v in node.variables}
    outcomes = {part for node in nodes for part in walk(node) if isinstance(part, Variable)} - known
    data, notes = read_sample(spec, sample, folder, outcomes)
    analysis = _Analysis(spec, data, options, seed)
    with np.errstate(all="ignore"):
        if plain:
            analysis.without_model(plain)
        if regression and modelled:
            analysis.under_model(modelled, regression)
    own = [*analysis.notes, *[reach] * bool(lacking)]
    return Estimates(
        size=data.selection.size,
        n=data.sampled.size,
        level=options.level,
        seed=seed,
        rows=tuple(sorted(analysis.rows, key=lambda row: spec.names.index(row.target))),
        notes=tuple(dict.fromkeys([*own, *notes])),
        _title=spec.title,
    )


class _Analysis:
    def __init__(self, spec: Specification, data: Observed, options: Options, seed: int) -> None:
        self._spec, self._data, self._options, self._seed = spec, data, options, seed
        self.rows: list[EstimateRow] = []
        self.notes: list[str] = []

    def without_model(self, targets: Sequence[Target]) -> None:
        data, options = self._data, self._options
        for target in targets:
            expands = _is_one_mean(target) and not self._spec.design.is_clustered
            predict = estimators.horvitz_thompson if expands else estimators.hajek(data)
            found = self._plug_in([target]).estimate(data, predict, uses_phase1=False)
            self._add("Horvitz–Thompson" if expands else "weighted plug-in", [target], *found)
        plug_in = self._plug_in(targets)
        for learner in (None, *(options.learners or ("linear", "spline"))):
            name = "GREG" if learner is None else f"cross-fitted {_name_of(learner)}"
            try:
                if learner is None:
                    predict = estimators.greg(data, options)
                else:
                    predict = estimators.cross_fitted(data, self._cross_fit(learner))
                self._add(name, targets, *plug_in.estimate(data, predict))
            except NoAnswerError as error:
                self.notes.append(f"There is no {name} estimate. {error}")
        self.notes.append(
            "GREG's standard error comes from the units that it was fitted to, so in a small"
            " sample it is too low. The cross-fitted ones are not."
        )
        if self._spec.model.restrictions:
            names = ", ".join(target.name for target in targets)
            self.notes.append(f"The estimates of {names} do not rely on [model].")

    def under_model(self, targets: Sequence[Target], regression: Regression) -> None:
        data, plug_in = self._data, self._plug_in(targets)
        # An operator's residual has no mean of 0 given phase 1, as a complete case's term has.
        independent = regression.complete and not plug_in.features

        def targets_at(fitted: Fitted) -> tuple[Floats, list[Influence]]:
            return plug_in.estimate(data, estimators.hajek(data), fitted)

        first = regression.fit(data, regression.climbed(data, self._start(regression)))
        self._add(regression.name, targets, *targets_at(first), independent)
        self.notes.append(_SANDWICH)
        if len(self._spec.model.restrictions) > len(regression.residuals.nodes):
            self.notes.append("Only the first assumption that holds unknowns is used.")
        if not regression.has_gls:
            return
        try:
            learner = self._cross_fit((*self._options.learners, "spline")[0])
            variances = regression.variances(data, first, learner)
            second = regression.fit(data, np.array(list(first.values.values())), variances)
        except NoAnswerError as error:
            self.notes.append(f"There is no feasible GLS estimate. {error}")
            return
        plug_in_se: list[float | None] = [
            None if outermost(target.functional) else self._plug_in_se(own)
            for target, own in zip(
                targets, targets_at(regression.modelled(data, second, variances))[1], strict=True
            )
        ]
        self._add("feasible GLS", targets, *targets_at(second), independent, plug_in_se)
        self.notes.append("The plug-in SE also takes the fitted conditional variance to be true.")

    def _plug_in(self, targets: Sequence[Target]) -> PlugIn:
        return PlugIn([target.functional for target in targets], self._spec)

    def _plug_in_se(self, own: Influence) -> float:
        selection = self._data.selection
        return float(np.linalg.norm(own.residual * selection.weights)) / selection.size

    def _cross_fit(self, learner: Learner) -> CrossFit:
        """Every learner gets the same folds."""
        options = self._options
        names = options.names_on(self._data.everyone)
        self.notes.append(
            f"Covariates: {', '.join(names) or 'none'}. Cross-fitted rows depend on their"
            f" {options.folds} folds, from seed {self._seed}."
        )
        return estimators.cross_fit(self._data, options, learner, np.random.default_rng(self._seed))

    def _start(self, regression: Regression) -> Floats:
        grid = self._data.everyone.calculator.grid
        try:
            return estimators.declared_unknowns(regression, self._spec, grid)
        except BoundcalcError:
            return np.zeros(len(regression.residuals.unknowns))

    def _add(
        self,
        name: str,
        targets: Sequence[Target],
        values: Floats,
        influences: Sequence[Influence],
        independent: bool = False,
        plug_in_se: Sequence[float | None] | None = None,
    ) -> None:
        data, z = self._data, float(ndtri((1 + self._options.level) / 2))
        for j, (target, own) in enumerate(zip(targets, influences, strict=True)):
            variances = np.maximum(design_variances(own, data, independent), 0)
            value, (sp, fp) = float(values[j]), np.sqrt(variances / data.selection.size).tolist()
            if not np.isfinite([value, sp, fp]).all():
                raise NoAnswerError(
                    f"[target] {target.name}: on this sample its estimate is not finite. A"
                    " condition may hold for no sampled unit, or a value lie outside a function's"
                    " domain."
                )
            about_sp, about_fp = [(se, value - z * se, value + z * se) for se in (sp, fp)]
            predicts = own.predicted.ndim and _is_one_mean(target)
            rmse = data.average(own.residual**2) ** 0.5 if predicts else None
            extra = plug_in_se[j] if plug_in_se else None
            row = EstimateRow(target.name, name, value, *about_sp, *about_fp, extra, rmse)
            self.rows.append(row)


def _is_one_mean(target: Target) -> bool:
    operators = [part for part in walk(target.functional) if isinstance(part, Operator)]
    return operators == [target.functional] and len(target.functional.args) == 1


def _name_of(learner: Learner) -> str:
    return learner if isinstance(learner, str) else type(learner).__name__
