"""A sample with its outcomes, read back and matched to the frame."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.column import FrameColumn
from boundcalc._input.frame import Frame, open_frame
from boundcalc._input.frame_checks import describe_gaps
from boundcalc._input.frame_options import READING_KEYS
from boundcalc._input.section import Section
from boundcalc._population.variables import Variable, in_order
from boundcalc._sampler.estimation.influence import Observed
from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.populations import record
from boundcalc._sampler.selection.designs import Layout, groups_of, lay_out, scheme_of
from boundcalc._sampler.selection.sample import (
    COLUMNS,
    listed_units,
    lonely_notes,
    stored_name,
    stratum_labels,
)
from boundcalc._sampler.selection.selected import CERTAIN, Selection, Stage
from boundcalc._sampler.units import Units
from boundcalc._specification.design import Design
from boundcalc._specification.specification import Specification

_NONRESPONSE = (
    "These estimators make no allowance for nonresponse. If it is random within strata, keep the"
    " respondents' ids and outcomes alone, and declare their numbers in [design] n."
)


class _File:
    """The sample's table. It is `drawn` if it has the columns that `draw` adds."""

    def __init__(self, sample: Any, folder: Path, frame: Frame) -> None:
        keys = dict(sample) if isinstance(sample, Mapping) else {"file": sample}
        Section("sample", keys, ("file", *READING_KEYS))
        self._source = source = open_frame(keys, folder, "sample")
        self.drawn = self.has("frame_row") and self.has("sample_size")
        name = frame.source.id
        self.id = name and source.resolve(stored_name(name) if self.drawn else name)
        text = [name for name in ("psu", "stratum") if self.has(name)]
        self._source = open_frame(keys | {"id": self.id, "text": text}, folder, "sample")
        self.frame = self._source.load([])
        self.table = self.frame.table()

    def has(self, name: str) -> bool:
        return self._source.resolve(name) is not None

    def column(self, name: str, advice: str = "Fill them in.") -> FrameColumn:
        header = self._source.resolve(name)
        if header is None:
            raise InputError(f"[sample]: it has no column '{name}'. Add that column.")
        if (gaps := self.table[header].isna().to_numpy()).any():
            where = describe_gaps(header, self.frame.source_rows[gaps])
            raise InputError(f"[sample]: {where}. {advice}")
        return self.frame.extra(header)

    def numbers(self, name: str) -> Floats:
        if (column := self.column(name)).levels is not None:
            raise InputError(f"[sample]: column '{name}' must hold numbers, but {column.why_text}.")
        return column.values

    def probabilities(self, name: str) -> Floats:
        values = self.numbers(name)
        if not ((values > 0) & (values <= 1)).all():
            raise InputError(f"[sample]: column '{name}' must lie above 0 and be at most 1.")
        return values

    def texts(self, name: str) -> np.ndarray:
        column = self.column(name)
        if column.levels is None:
            return column.values.astype(str)
        return np.array(column.levels)[column.values.astype(np.intp)]


def read_sample(
    spec: Specification, sample: Any, folder: Path, outcomes: Collection[Variable]
) -> tuple[Observed, list[str]]:
    frame, rows, everyone, notes = listed_units(spec, "estimate")
    file = _File(sample, folder, frame)
    units = _units_of(_rows_by_id(file, frame) if file.id else _rows_by_number(file, frame), rows)
    strata = groups_of(spec.design.strata, everyone)
    labels = stratum_labels(spec, everyone, strata)
    if file.drawn:
        _check_drawn(file, spec.design, labels[strata.codes[units]])
    if file.has("pi"):
        selection, layout = _as_stored(file, spec.design, everyone, units, strata)
        notes += ["The inclusion probabilities are the sample's column pi."] * (not file.drawn)
    else:
        selection, layout = _as_declared(spec.design, everyone, units)
        _check_psus(spec.design, selection, layout, labels)
    _check_sizes(spec.design, selection, strata, labels)
    if (
        file.drawn
        and file.has("weight")
        and abs(file.numbers("weight") * selection.pi - 1).max() > 1e-3
    ):
        notes.append("The column weight is not 1/pi. The estimates use pi.")
    sampled = everyone.subset(units)
    for variable in in_order(outcomes):
        if variable.name.casefold() in COLUMNS and (file.drawn or variable.name == "pi"):
            raise InputError(
                f"[phase2] {variable.name}: a sample's column of that name describes the design."
                " Give the variable another name."
            )
        record(
            sampled, variable, file.column(variable.name, _NONRESPONSE), spec.population, "[sample]"
        )
    notes = [*lonely_notes(selection, labels), *file.frame.notes, *frame.notes, *notes]
    return Observed(everyone, sampled, selection, layout), notes


def _rows_by_id(file: _File, frame: Frame) -> Indices:
    import pandas as pd

    assert frame.ids is not None and file.frame.ids is not None
    known, wanted = ([text.strip() for text in own.tolist()] for own in (frame.ids, file.frame.ids))
    found = pd.Index(known).get_indexer(wanted)
    if (lost := np.flatnonzero(found < 0)).size:
        first = wanted[lost[0]]
        padded = any(text.lstrip("0") == first for text in known)
        advice = "It has lost its leading zeros: keep ids as text" if padded else "Correct them"
        raise InputError(
            f"[sample]: {len(lost):,} of its ids are not in the frame, such as {first!r:.60} in"
            f" row {file.frame.source_rows[lost[0]]}. {advice}."
        )
    return np.asarray(found, np.intp)


def _rows_by_number(file: _File, frame: Frame) -> Indices:
    if not file.has("frame_row"):
        way = f"Add the column '{frame.source.id}'" if frame.source.id else "Set [frame] id"
        raise InputError(f"[sample]: nothing links its rows to those of the frame. {way}.")
    numbers = file.numbers("frame_row")
    found = np.minimum(np.searchsorted(frame.source_rows, numbers), frame.rows - 1)
    moved = frame.source_rows[found] != numbers
    for name, column in frame.columns.items():
        if (copy := file.table.get(stored_name(name))) is None:
            continue
        given, own = copy.notna().to_numpy(), column.values[found]
        if column.levels is None and copy.dtype.kind in "iuf":
            moved[given] |= ~np.isclose(copy[given].to_numpy(float), own[given], rtol=1e-6)
        elif column.levels is not None and given.all() and copy.dtype.kind not in "iuf":
            moved |= file.texts(stored_name(name)) != np.array(column.levels)[own.astype(np.intp)]
    if moved.any():
        raise InputError(
            f"[sample]: its row {file.frame.source_rows[moved][0]} does not match the frame's row"
            " that frame_row names. Use the frame as it was at the draw, or set [frame] id."
        )
    return found


def _units_of(sampled_rows: Indices, rows: Indices) -> Indices:
    """A row that stands for several units gives them up in turn."""
    repeats = Groups.by(sampled_rows)
    turn = np.empty(len(sampled_rows), np.intp)
    turn[repeats.order] = np.arange(len(turn)) - np.repeat(repeats.starts, repeats.sizes)
    units = np.searchsorted(rows, sampled_rows) + turn
    if units.max() >= len(rows) or (rows[units] != sampled_rows).any():
        raise InputError("[sample]: it lists a unit twice. Remove the repeated row.")
    return units


def _check_drawn(file: _File, design: Design, labels: np.ndarray) -> None:
    if (drawn := int(file.numbers("sample_size")[0])) != len(labels):
        raise InputError(
            f"[sample]: {drawn:,} units were drawn, but it has {len(labels):,}. {_NONRESPONSE}"
        )
    for name, key, declared in (("design", "kind", design.kind), ("stratum", "strata", labels)):
        if file.has(name) and (file.texts(name) != declared).any():
            raise InputError(
                f"[design] {key}: it disagrees with the sample's column '{name}'. Declare the"
                " design under which the sample was drawn."
            )


def _as_declared(design: Design, everyone: Units, units: Indices) -> tuple[Selection, Layout]:
    if design.psu_size:
        raise InputError(
            "[sample]: with psu_size the PSUs are random, so it needs the columns pi, psu and"
            " psu_pi that `draw` writes. Add them, or name a column in [design] psu."
        )
    layout = lay_out(design, everyone, np.random.default_rng(0))
    scheme = scheme_of(design, everyone, layout)
    selection, expected = scheme.describe(units), float(scheme.pi.sum())
    spread = 0.0 if design.kind == "rejective" else float(scheme.pi @ (1 - scheme.pi)) ** 0.5
    if (
        design.kind in ("poisson", "pps", "rejective")
        and abs(len(units) - expected) > 6 * spread + 0.5
    ):
        raise InputError(
            f"[sample]: it has {len(units):,} units, where the design gives about {expected:,.0f}."
            " Declare the design under which it was drawn, or add a column pi."
        )
    return selection, layout


def _as_stored(
    file: _File, design: Design, everyone: Units, units: Indices, strata: Groups
) -> tuple[Selection, Layout]:
    size, pi = len(strata.codes), file.probabilities("pi")
    within = Groups(strata.codes[units], strata.count)
    if not design.is_clustered:
        # With replacement, −log(1 − π) is the number of times that a unit expects to be drawn.
        rates = -np.log1p(-np.minimum(pi, CERTAIN))
        draws = max(1, round(float((rates / pi).sum()))) if design.kind == "pps" else None
        stage = Stage(pi, None if design.kind in ("poisson", "pps") else within, draws)
        return Selection(size, units, pi, stage), Layout(strata, None)
    psus = Groups.by(within.codes, file.texts("psu"))
    psu_pi = pi if design.kind == "cluster" else file.probabilities("psu_pi")
    if (abs(psu_pi / psu_pi[psus.first][psus.codes] - 1) > 1e-6).any() or (
        pi > psu_pi * 1.000001
    ).any():
        raise InputError("[sample]: a PSU must have one probability, no less than its units' pi.")
    fixed = design.kind == "cluster" or design.first_stage == "rejective"
    takes = _psus_taken(design, everyone, units, psu_pi) if fixed else None
    of_psus = Groups(within.codes[psus.first], strata.count)
    first = Stage(psu_pi[psus.first], of_psus if fixed else None, takes=takes)
    second = None
    if design.kind == "two_stage":
        second = Stage(np.minimum(pi / psu_pi, 1), psus if design.take else None)
    # Folds need to keep whole only the PSUs that were sampled.
    codes = psus.count + np.arange(size)
    codes[units] = psus.codes
    return Selection(size, units, pi, first, psus, second), Layout(strata, Groups.by(codes))


def _may_leave_psus_empty(design: Design) -> bool:
    return design.kind == "two_stage" and not design.take


def _psus_taken(design: Design, everyone: Units, units: Indices, psu_pi: Floats) -> Floats | None:
    """A file cannot show a PSU with no sampled unit, but the design that it follows counts it."""
    if not _may_leave_psus_empty(design):
        return None
    layout = lay_out(design, everyone, np.random.default_rng(0))
    declared = scheme_of(design, everyone, layout).describe(units)
    assert declared.psus
    follows = np.allclose(declared.first.pi[declared.psus.codes], psu_pi, rtol=1e-2, atol=0)
    return declared.first.takes if follows else None


def _check_psus(design: Design, selection: Selection, layout: Layout, labels: np.ndarray) -> None:
    """The numbers that the design fixes: of PSUs in a stratum, and of units in a PSU."""
    first, psus = selection.first, selection.psus
    if psus is None or layout.psus is None or _may_leave_psus_empty(design):
        return
    if first.fixed_within is not None and first.takes is not None:
        found = first.fixed_within.sizes
        wanted = first.takes + first.fixed_within.totals(first.pi >= CERTAIN)
        for h in np.flatnonzero(found != wanted):
            raise InputError(
                f"[sample]: stratum '{labels[h]}' has {found[h]:,} sampled PSUs, where the design"
                f" gives {wanted[h]:,.0f}. Declare the design under which it was drawn."
            )
    members = selection.units[psus.first]
    sizes = layout.psus.sizes[layout.psus.codes[members]]
    wanted = np.rint(sizes * selection.pi[psus.first] / first.pi)
    for a in np.flatnonzero(psus.sizes != wanted):
        raise InputError(
            f"[sample]: a PSU of stratum '{labels[layout.strata.codes[members[a]]]}' has"
            f" {psus.sizes[a]:,} sampled units, where the design gives {wanted[a]:,.0f}. These"
            " estimators make no allowance for nonresponse."
        )


def _check_sizes(design: Design, selection: Selection, strata: Groups, labels: np.ndarray) -> None:
    if len(selection.units) < 2:
        raise InputError("[sample]: it needs at least two units for a standard error.")
    within = Groups(strata.codes[selection.units], strata.count)
    if design.kind in ("srswor", "stratified"):
        wanted = strata.sizes * within.totals(selection.pi) / np.maximum(within.sizes, 1)
        wrong = abs(wanted - within.sizes) > 0.5
    else:
        wanted, wrong = np.zeros(strata.count), np.zeros(strata.count, bool)
    fixed = selection.first.fixed_within is not None and not _may_leave_psus_empty(design)
    for h in np.flatnonzero(wrong | (fixed & (within.sizes == 0) & (strata.sizes > 0))):
        raise InputError(
            f"[sample]: stratum '{labels[h]}' has {within.sizes[h]:,} sampled units, where the"
            f" design gives {f'{wanted[h]:,.0f}' if wrong[h] else 'some'}. {_NONRESPONSE}"
        )
