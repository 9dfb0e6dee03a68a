"""Selecting the real sample from a frame, whose rows may each stand for many units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundcalc._sampler.groups import Floats, Groups, Indices, random_positions
from boundcalc._sampler.populations import frame_rows
from boundcalc._sampler.selection.designs import first_stage, lay_out, scheme_of
from boundcalc._sampler.selection.listing import units_in
from boundcalc._sampler.selection.probabilities import whole_sizes
from boundcalc._sampler.units import Units
from boundcalc._specification.design import Design
from boundcalc._specification.specification import Specification


@dataclass(frozen=True)
class DrawnUnits:
    """The selected units, in the frame's order. Each is the `lines`-th unit of its row, from 1.

    `psus` are the numbers of their PSUs, or None without clusters, and `psu_pi` the probability of
    what the first stage selected.
    """

    rows: Indices
    lines: Indices
    pi: Floats
    psu_pi: Floats
    psus: Indices | None


def draw_units(
    spec: Specification, by_row: Units, counts: Indices, rng: np.random.Generator
) -> DrawnUnits:
    """A sample from a frame whose rows have the values `by_row`, and stand for `counts` units."""
    design = spec.design
    takes_from_frame_psus = design.psu and (design.take or design.kind == "cluster")
    if takes_from_frame_psus or design.kind in ("srswor", "stratified"):
        return _from_counts(design, by_row, counts, rng)
    rows = frame_rows(spec.population)
    units = by_row if len(rows) == by_row.size else units_in(rows, spec, "draw")
    layout = lay_out(design, units, rng)
    scheme = scheme_of(design, units, layout)
    selection = scheme.describe(np.sort(scheme.select(rng).units))
    chosen, first = selection.units, selection.first.pi
    return DrawnUnits(
        *_rows_and_lines(chosen, counts),
        pi=selection.pi,
        psu_pi=first if selection.psus is None else first[selection.psus.codes],
        psus=None if layout.psus is None else layout.psus.codes[chosen],
    )


def _from_counts(
    design: Design, by_row: Units, counts: Indices, rng: np.random.Generator
) -> DrawnUnits:
    """Simple random samples of strata or of selected PSUs, which need no list of the units."""
    layout = lay_out(design, by_row, rng)
    groups: Groups = layout.psus or layout.strata
    sizes = groups.totals(counts).astype(np.intp)
    if layout.psus is None:
        takes = whole_sizes(groups.totals(counts * by_row[design.required_pi()]), sizes)
        group_pi = np.ones(groups.count)
    else:
        scheme, psu_takes = first_stage(design, by_row, layout, sizes)
        assert psu_takes is not None
        selected = np.bincount(scheme.select(rng).units, minlength=groups.count)
        takes, group_pi = psu_takes * selected, scheme.pi
    places, lines = _rows_and_lines(random_positions(sizes, takes, rng), counts[groups.order])
    in_order = np.lexsort([lines, groups.order[places]])
    rows, lines = groups.order[places][in_order], lines[in_order]
    group = groups.codes[rows]
    pi = group_pi[group] * (takes[group] / sizes[group])
    if layout.psus is None:
        return DrawnUnits(rows, lines, pi, pi, None)
    return DrawnUnits(rows, lines, pi, group_pi[group], group)


def _rows_and_lines(positions: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """The row of each position in a list of all the units, and its number in that row, from 1."""
    ends = np.cumsum(counts)
    rows = np.searchsorted(ends, positions, side="right")
    return rows, positions - (ends - counts)[rows] + 1
