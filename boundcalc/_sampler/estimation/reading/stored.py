"""A sample with its outcomes, read back as the units that were selected."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.column import FrameColumn
from boundcalc._input.frame import Frame
from boundcalc._language.graph import ONE
from boundcalc._population.variables import Variable, in_order
from boundcalc._sampler.estimation.reading.counts import KEEP_NONRESPONDENTS, Counts
from boundcalc._sampler.estimation.reading.matching import matched_units
from boundcalc._sampler.estimation.reading.probabilities import (
    SIMPLE_KINDS,
    as_declared,
    as_stored,
    may_leave_psus_empty,
)
from boundcalc._sampler.estimation.reading.sample_file import SampleFile
from boundcalc._sampler.groups import Indices
from boundcalc._sampler.selection.designs import Layout, groups_of
from boundcalc._sampler.selection.listing import listed_units, stratum_labels
from boundcalc._sampler.selection.sample import COLUMNS
from boundcalc._sampler.selection.selected import CERTAIN, Selection, SelectionStage
from boundcalc._sampler.units import Units
from boundcalc._specification.design import Design
from boundcalc._specification.specification import Specification

_TOO_MANY = 3  # standard errors of the population size that the respondents estimate
_WEIGHT_ROUNDING = 1e-3  # a weight further than this from 1/π has been changed, not rounded


@dataclass(frozen=True)
class StoredSample:
    """The `selection` begins with the rows of `file`, whose `outcomes` are NaN where blank.

    Any further units stand in for nonrespondents that the file leaves out. Where even their strata
    are unknown, the file `omits_nonrespondents` and the selection is of the respondents alone.
    """

    file: SampleFile
    everyone: Units
    selection: Selection
    layout: Layout
    stratum_labels: np.ndarray
    outcomes: Mapping[Variable, FrameColumn]
    omits_nonrespondents: bool
    notes: tuple[str, ...]

    @property
    def listed(self) -> int:
        """How many of the selected units the file lists."""
        return len(self.file.row_numbers)


def read_sample(
    spec: Specification, sample: Any, folder: Path, outcomes: Collection[Variable], may_omit: bool
) -> StoredSample:
    """The selected units, with their outcomes and how they were selected.

    With no `sample`, it is the rows of the frame that have outcomes.

    `may_omit` says that the study expects nonresponse, so that a file may list respondents only.
    """
    design = spec.design
    if design.cuts:
        raise InputError(
            "[design] strata: their boundaries are still to be chosen. Keep the [plan] or"
            " [optimize] that the sample was drawn by, or give the boundaries with at."
        )
    frame, row_of_unit, everyone, design_notes = listed_units(spec, "estimate")
    file, notes = _sampled_rows(design, sample, folder, frame, everyone, outcomes)
    units = matched_units(file, frame, row_of_unit)
    strata = groups_of(design.strata, everyone)
    labels = stratum_labels(spec, everyone, strata)
    short = file.drawn and _check_drawn(file, design, labels[strata.codes[units]], may_omit)
    if file.has("pi"):
        selection, layout = as_stored(file, design, everyone, units, strata)
        notes += _notes_on_stored(file, selection)
    else:
        selection, layout = as_declared(design, everyone, units)
        notes += ["The sample's sizes are taken as the design's."] * (design.pi is None)
    columns = {variable: _outcome(file, variable) for variable in in_order(outcomes)}
    counts = Counts(design, selection, layout, labels, may_omit)
    short |= not file.has("pi") and counts.missing_from_psus() > 0
    missing = counts.missing_by_stratum()
    if design.kind in SIMPLE_KINDS:
        selection, short = _with_stand_ins(selection, missing), False
    elif not file.drawn:
        has_blanks = any(np.isnan(column.values).any() for column in columns.values())
        takes_checked = design.is_clustered and not (file.has("pi") or may_leave_psus_empty(design))
        if not has_blanks and not takes_checked:
            short = _looks_like_respondents(design, everyone, selection)
        if not file.has("pi") and not design.is_clustered:
            pi = everyone.each(design.observed_pi if short else design.required_pi())
            counts.check_size(pi, short or design.kind in ("poisson", "pps"))
    notes += [*file.contents.notes, *frame.notes, *design_notes]
    return StoredSample(file, everyone, selection, layout, labels, columns, short, tuple(notes))


def _sampled_rows(
    design: Design,
    sample: Any,
    folder: Path,
    frame: Frame,
    everyone: Units,
    outcomes: Collection[Variable],
) -> tuple[SampleFile, list[str]]:
    """In a file that lists the whole population, the sample is the rows with an outcome."""
    names = [variable.name for variable in outcomes]
    is_frame = sample is None
    file = SampleFile(frame) if is_frame else SampleFile.open(sample, folder, frame)
    missing = InputError(
        "sample: it is missing. Give --sample FILE, or [estimate] sample; or add the outcomes to"
        " the frame, blank for the units that were not sampled."
    )
    if is_frame and (frame.counts is not None or not all(map(file.has, names))):
        raise missing
    if file.drawn or file.contents.rows != frame.size:
        return file, []
    if design.pi is not None and (everyone.each(design.pi) >= CERTAIN).all():
        return file, []  # in a census, a blank is a nonrespondent
    measured = np.zeros(frame.size, bool)
    for name in names:
        measured |= ~np.isnan(file.with_gaps(name).values)
    if is_frame and (measured.all() or not measured.any()):
        raise missing
    if measured.all() or not measured.any():
        return file, []
    some = " or ".join(sorted(names))
    return file.only(measured), [f"The sample is the {measured.sum():,} rows that have {some}."]


def _outcome(file: SampleFile, variable: Variable) -> FrameColumn:
    if variable.name.casefold() in COLUMNS and (file.drawn or variable.name == "pi"):
        raise InputError(
            f"[phase2] {variable.name}: a sample's column of that name describes the design."
            " Give the variable another name."
        )
    return file.with_gaps(variable.name)


def _check_drawn(file: SampleFile, design: Design, labels: np.ndarray, may_omit: bool) -> bool:
    """Whether a file from `draw` has lost rows, after refusing one from another design."""
    drawn = int(file.numbers("sample_size")[0])
    if drawn < len(labels) or (drawn > len(labels) and not may_omit):
        advice = KEEP_NONRESPONDENTS if drawn > len(labels) else "Remove the added rows."
        raise InputError(
            f"[sample]: {drawn:,} units were drawn, but it has {len(labels):,}. {advice}"
        )
    for name, key, declared in (("design", "kind", design.kind), ("stratum", "strata", labels)):
        if file.has(name) and (file.texts(name) != declared).any():
            raise InputError(
                f"[design] {key}: it disagrees with the sample's column '{name}'. Declare the"
                " design under which the sample was drawn."
            )
    return drawn > len(labels)


def _notes_on_stored(file: SampleFile, selection: Selection) -> list[str]:
    if not file.drawn:
        return ["The inclusion probabilities are the sample's column pi."]
    if file.has("weight"):
        weights = file.with_gaps("weight")
        if weights.levels or not abs(weights.values * selection.pi - 1).max() <= _WEIGHT_ROUNDING:
            return ["The column weight is not 1/pi. The estimates use pi."]
    return []


def _looks_like_respondents(design: Design, everyone: Units, selection: Selection) -> bool:
    """Whether a file with no blanks lists only the respondents.

    Where the study expects nonresponse it does, unless it has too many units for that.
    """
    if design.response is ONE:
        return False
    if design.pi is not None and design.kind not in ("poisson", "pps") and not design.is_clustered:
        return bool(
            len(selection.units)
            < everyone.each(design.pi).sum() - 0.5 * selection.first.groups.count
        )
    if np.isclose(selection.weights.sum(), selection.size, rtol=1e-6):
        return False
    inverse = 1 / everyone.each(design.response)[selection.units]
    spread = selection.design_variance(inverse) + selection.weights @ (inverse * (inverse - 1))
    return bool(selection.weights @ inverse < selection.size + _TOO_MANY * spread**0.5)


def _with_stand_ins(selection: Selection, missing: Indices) -> Selection:
    """A stratified sample with one of stratum h's units repeated `missing[h]` times at its end."""
    if not missing.any():
        return selection
    within = selection.first.groups
    repeated = within.order[np.repeat(within.starts, missing)]
    places = np.concatenate([np.arange(len(selection.units)), repeated])
    pi = selection.pi[places]
    stage = SelectionStage(pi, within.among(places))
    return replace(selection, units=selection.units[places], pi=pi, first=stage)
