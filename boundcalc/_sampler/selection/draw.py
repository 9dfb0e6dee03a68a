"""The verb `draw`: a sample's table, and what its user should know about it."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._input.frame import Frame
from boundcalc._language.graph import ONE
from boundcalc._language.tables import Lookup
from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.populations import row_counts
from boundcalc._sampler.selection.designs import groups_of
from boundcalc._sampler.selection.drawn_units import DrawnUnits, draw_units
from boundcalc._sampler.selection.listing import labels_of, listed_rows, stratum_labels
from boundcalc._sampler.selection.probabilities import TOLERANCE
from boundcalc._sampler.selection.sample import COLUMNS, LINE, BalanceRow, Sample, SampledStratum
from boundcalc._sampler.units import Units
from boundcalc._specification.design import Design
from boundcalc._specification.specification import Specification

_MOST_NAMED = 10  # strata in one note; the rest are counted
_NOTABLE_ROUNDING = 0.1  # a relative change in π that a planner would want to know of


def draw(spec: Specification, seed: int, inputs: tuple[Path, ...]) -> Sample:
    """Select a sample from the frame. `inputs` are the files that saving it must not replace."""
    design = spec.design
    frame, by_row, notes = listed_rows(spec, "draw")
    counts = row_counts(frame)
    drawn = draw_units(spec, by_row, counts, np.random.default_rng(seed))
    if not (n := len(drawn.rows)):
        raise NoAnswerError("[design]: no unit was selected. Raise the sampling rate.")
    sampled, strata = by_row.subset(drawn.rows), groups_of(design.strata, by_row)
    labels, within = stratum_labels(spec, by_row, strata), strata.among(drawn.rows)
    psu_labels = _psu_labels(spec, sampled, drawn)
    values = (drawn.pi, 1 / drawn.pi, labels[within.codes].tolist(), psu_labels, drawn.psu_pi)
    added = dict(
        zip(COLUMNS, (*values, frame.source_rows[drawn.rows], design.kind, n), strict=True)
    )
    if frame.counts is not None:
        added[LINE] = drawn.lines
    table = frame.table().iloc[drawn.rows].reset_index(drop=True)
    table.columns, renamed = _without_clashes(list(table.columns), added)

    # One unit for each item that the first stage selected.
    items = np.arange(n) if drawn.psus is None else Groups.by(drawn.psus).first
    certain = drawn.psu_pi[items] >= 1 - TOLERANCE
    if drawn.psus is None:
        certainty = _unit_labels(frame, drawn.rows[certain])
    else:
        certainty = [psu_labels[unit] for unit in np.sort(items[certain])]
    psus = within.among(items).sizes.tolist() if design.is_clustered else [None] * strata.count
    sizes = strata.totals(counts).astype(np.intp).tolist()
    summary = sorted(zip(labels, sizes, within.sizes.tolist(), psus, strict=True))
    caveats = [
        *_single_item_notes(design, labels[within.among(items[~certain]).sizes == 1], drawn),
        *_rounding_notes(design, sampled, drawn, labels[within.codes]),
    ]
    return Sample(
        size=frame.size,
        n=n,
        seed=seed,
        notes=(*caveats, *renamed, *frame.notes, *notes),
        psus=len(items) if design.is_clustered else None,
        certainty=tuple(certainty),
        balance=_balance(spec, by_row, counts, strata, drawn),
        _n_responding=None if design.response is ONE else sampled.each(design.response).sum(),
        _title=spec.title,
        _table=table.assign(**added),
        _strata=tuple(SampledStratum(*row) for row in summary if row[1]),
        _inputs=inputs,
    )


def _psu_labels(spec: Specification, sampled: Units, drawn: DrawnUnits) -> list[str]:
    if spec.design.psu:
        return labels_of((*spec.design.strata, spec.design.psu), sampled, spec)
    numbers = np.arange(sampled.size) if drawn.psus is None else drawn.psus
    return list(map(str, (numbers + 1).tolist()))


def _unit_labels(frame: Frame, rows: Indices) -> list[str]:
    """The ids of these rows, each once; without ids, their numbers as in a spreadsheet."""
    rows = np.unique(rows)
    if frame.ids is not None:
        return list(map(str, frame.ids[rows].tolist()))
    return [f"row {number}" for number in frame.source_rows[rows].tolist()]


def _without_clashes(names: list[str], added: Collection[str]) -> tuple[list[str], list[str]]:
    """The frame's headers, with "_frame" after those that the sample needs, and a note on each."""
    notes = []
    for place, name in enumerate(names):
        if name.strip().casefold() in added:
            names[place] = f"{name}_frame"
            while names.count(names[place]) > 1:
                names[place] += "_"
            notes.append(f"The frame's column '{name}' is '{names[place]}' in the sample.")
    return names, notes


def _single_item_notes(design: Design, strata: np.ndarray, drawn: DrawnUnits) -> list[str]:
    """`strata` are those where chance selected one unit or PSU, so that no two can be compared."""
    notes, method = [], design.first_stage if design.kind == "two_stage" else design.kind
    if len(strata) and method not in ("poisson", "pps"):
        named = ", ".join(f"'{label}'" for label in strata[:_MOST_NAMED])
        more = f" and {len(strata) - _MOST_NAMED:,} more" * (len(strata) > _MOST_NAMED)
        notes.append(
            f"Only one {'PSU' if design.is_clustered else 'unit'} is sampled in stratum"
            f" {named}{more}, certainties aside, so its variance has no unbiased estimate. Sample"
            " two, or merge strata."
        )
    if design.take == 1 and (drawn.pi < drawn.psu_pi).any():
        notes.append("With one unit from a PSU, the variance within PSUs has no unbiased estimate.")
    return notes


def _rounding_notes(
    design: Design, sampled: Units, drawn: DrawnUnits, strata: np.ndarray
) -> list[str]:
    declared = sampled.each(design.required_pi())
    changes = abs(drawn.pi / declared - 1)
    if changes[unit := int(changes.argmax())] <= _NOTABLE_ROUNDING:
        return []
    where = f" in stratum '{strata[unit]}'" * bool(design.strata)
    return [
        f"Sample sizes are whole numbers, which moves π from {declared[unit]:.3g} to"
        f" {drawn.pi[unit]:.3g}{where}. The column pi is exact."
    ]


def _balance(
    spec: Specification, by_row: Units, counts: Indices, strata: Groups, drawn: DrawnUnits
) -> tuple[BalanceRow, ...]:
    design = spec.design
    # A lookup is the alphabetical rank of a text, whose total means nothing.
    sorted_on = [
        key for key in design.order if not (design.is_clustered or isinstance(key, Lookup))
    ]
    rows = []
    for node in dict.fromkeys([*design.balance, *design.spread, *sorted_on]):
        x = by_row.each(node)
        total, estimate = float(counts @ x), float(x[drawn.rows] @ (1 / drawn.pi))
        error = _rejective_se(x, by_row.each(design.required_pi()), counts, strata)
        rows.append(BalanceRow(spec.population.text(node), total, estimate, error))
    return tuple(rows)


def _rejective_se(x: Floats, pi: Floats, counts: Indices, strata: Groups) -> float:
    """Hájek's approximation: the root of Σ π(1 − π)(x/π − its weighted mean in the stratum)²."""
    weights, expanded = counts * pi * (1 - pi), x / pi
    means = strata.totals(weights * expanded) / np.maximum(strata.totals(weights), 1e-300)
    return float(np.sqrt(weights @ (expanded - means[strata.codes]) ** 2))
