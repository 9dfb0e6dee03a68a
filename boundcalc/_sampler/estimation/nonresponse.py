"""The respondents of a real sample, weighted by the response model that the study asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.frame_checks import describe_gaps
from boundcalc._language.graph import ONE
from boundcalc._population.variables import Variable
from boundcalc._sampler.estimation.influence import Observed
from boundcalc._sampler.estimation.options import CovariateList, Options
from boundcalc._sampler.estimation.reading.stored import StoredSample
from boundcalc._sampler.estimation.response import (
    KnownChances,
    LogisticResponse,
    ResponseModel,
    WeightingClasses,
    responding,
)
from boundcalc._sampler.groups import Floats, Groups
from boundcalc._sampler.populations import record
from boundcalc._sampler.selection.selected import Selection, SelectionStage
from boundcalc._specification.specification import Specification

_SURPRISING = 3  # standard deviations of the number of respondents


def has_responded(sample: StoredSample, outcomes: Sequence[Variable]) -> np.ndarray:
    """For each selected unit, whether it has a value of every one of `outcomes`."""
    responded = np.arange(len(sample.selection.units)) < sample.listed
    for variable in outcomes:
        responded[: sample.listed] &= ~np.isnan(sample.outcomes[variable].values)
    return responded


def observe(
    sample: StoredSample, outcomes: Sequence[Variable], spec: Specification, options: Options
) -> tuple[Observed, list[str]]:
    """The units that have all of `outcomes`, with their weights; and notes on the adjustment."""
    responded, selection, notes = has_responded(sample, outcomes), sample.selection, list[str]()
    if np.count_nonzero(responded) < 2:
        names = " and ".join(f"'{variable.name}'" for variable in outcomes)
        raise InputError(f"[sample]: fewer than two rows have a value of {names}. Fill them in.")
    if sample.omits_nonrespondents:
        selection, notes = _without_their_rows(sample, outcomes, spec, options)
    elif not responded.all():
        model, notes = _response_model(sample, responded, spec, options)
        selection = responding(selection, responded, model)
    sampled = sample.everyone.subset(selection.units)
    for variable in outcomes:
        column = sample.outcomes[variable].take(responded[: sample.listed])
        record(sampled, variable, column, spec.population, "[sample]")
    return Observed(sample.everyone, sampled, selection, sample.layout, bool(spec.icc)), notes


def _response_model(
    sample: StoredSample, responded: np.ndarray, spec: Specification, options: Options
) -> tuple[ResponseModel, list[str]]:
    selected, asked = sample.selection, options.response
    units = sample.everyone.subset(selected.units)
    declared = units.each(spec.design.response)
    model: ResponseModel
    if asked == "declared":
        notes = [_assumption("the declared chance of responding")]
        notes += _response_rate_notes(int(responded.sum()), len(responded), declared)
        return KnownChances(responded, declared), notes
    if isinstance(asked, CovariateList):
        if sample.listed < len(responded) and not {*asked.names} <= {*options.strata}:
            raise _needs_their_rows()
        covariates, names = asked.on(units), ", ".join(asked.names)
        if covariates.numeric:
            model = LogisticResponse(selected, responded, covariates.linear())
            return model, [_assumption(f"a chance of responding that is logistic in {names}")]
        classes = Groups.by(np.zeros(units.size), *[f.codes for f in covariates.factors])
        model = WeightingClasses(selected, responded, np.ones(units.size), classes)
        rate = f"the response rate in each class of {names}" if names else "the response rate"
    else:
        classes = sample.layout.strata.among(selected.units)
        labels = sample.stratum_labels.tolist()
        model = WeightingClasses(selected, responded, declared, classes, labels)
        rate = "the response rate" + " in each stratum" * bool(spec.design.strata)
        if spec.design.response.variables:
            rate = f"the declared chance of responding, rescaled to {rate}"
    merged = ["Classes with too few respondents are joined to their neighbours."] * model.merged
    return model, [_assumption(rate), *merged]


def _assumption(chance: str) -> str:
    return (
        f"The weights are divided by {chance}, and the standard errors count the nonresponse. They"
        " do not count the bias if responding depends on the outcome in any other way."
    )


def _response_rate_notes(respondents: int, selected: int, chance: Floats) -> list[str]:
    rate = float(chance.mean())
    if abs(respondents - selected * rate) <= _SURPRISING * (selected * rate * (1 - rate)) ** 0.5:
        return []
    return [
        f"{respondents / selected:.1%} responded, where [design] response expects {rate:.1%}. The"
        " declared chance is wrong, and so is any estimate that relies on it alone. Leave out"
        " [estimate] response to have it estimated."
    ]


def _without_their_rows(
    sample: StoredSample, outcomes: Sequence[Variable], spec: Specification, options: Options
) -> tuple[Selection, list[str]]:
    """A file of respondents only: the declared chance, and a last stage of independent units."""
    selected, file = sample.selection, sample.file
    if spec.design.response is ONE or isinstance(options.response, CovariateList):
        raise _needs_their_rows()
    for variable in outcomes:
        if (gaps := np.isnan(sample.outcomes[variable].values)).any():
            raise InputError(
                f"[sample]: it leaves out some selected units, and also"
                f" {describe_gaps(variable.name, file.row_numbers[gaps])}. Keep a row for every"
                " selected unit."
            )
    chance = sample.everyone.subset(selected.units).each(spec.design.response)
    if file.drawn:
        drawn = int(file.numbers("sample_size")[0])
        if _response_rate_notes(sample.listed, drawn, 1 / (1 / chance).mean(keepdims=True)):
            raise InputError(
                f"[sample]: it has {sample.listed:,} of the {drawn:,} units drawn, not what"
                " [design] response expects. Keep the rows of the nonrespondents, with the outcomes"
                " blank, so that the chance can be estimated."
            )
    pi = selected.pi * chance
    if selected.psus is None:
        selection = replace(selected, pi=pi, first=SelectionStage(pi))
    else:
        second = SelectionStage(pi / selected.first.pi[selected.psus.codes])
        selection = replace(selected, pi=pi, second=second)
    note = "The file is taken to list the respondents only."
    return selection, [note, _assumption("the declared chance of responding")]


def _needs_their_rows() -> InputError:
    return InputError(
        "[estimate] response: to estimate the chance of responding, the sample must list the"
        " nonrespondents too. Keep their rows, with the outcomes blank."
    )
