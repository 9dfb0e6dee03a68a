"""How a sample was selected: by the probabilities that its file holds, or by the study's design."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundcalc._errors import InputError
from boundcalc._sampler.estimation.reading.sample_file import SampleFile
from boundcalc._sampler.groups import Floats, Groups, Indices
from boundcalc._sampler.selection.designs import Layout, groups_of, lay_out, scheme_of
from boundcalc._sampler.selection.schemes import Stratified
from boundcalc._sampler.selection.selected import CERTAIN, Selection, SelectionStage
from boundcalc._sampler.units import Units
from boundcalc._specification.design import Design

SIMPLE_KINDS = ("srswor", "stratified")
_STORED_DIGITS = 1e-6  # the relative rounding of a probability in a saved file


class NoProbabilitiesError(InputError):
    """Neither the sample nor the design gives the inclusion probabilities."""


def as_declared(design: Design, everyone: Units, units: Indices) -> tuple[Selection, Layout]:
    """How `units` were selected, if they were drawn by the study's design.

    With no rate declared, a simple or stratified sample has the sizes that it shows.
    """
    if design.psu_size:
        raise InputError(
            "[sample]: with psu_size the PSUs are random, so it needs the columns pi, psu and"
            " psu_pi that `draw` writes. Add them, or name a column in [design] psu."
        )
    layout = lay_out(design, everyone, np.random.default_rng(0))
    if design.pi is not None:
        return scheme_of(design, everyone, layout).describe(units), layout
    if design.kind in SIMPLE_KINDS:
        return Stratified(layout.strata, layout.strata.among(units).sizes).describe(units), layout
    raise NoProbabilitiesError(
        "[sample]: it has no column pi, and [design] has no sampling rate. Keep the columns that"
        " `draw` wrote, or declare the design under which the sample was drawn."
    )


def as_stored(
    file: SampleFile, design: Design, everyone: Units, units: Indices, strata: Groups
) -> tuple[Selection, Layout]:
    """From the columns pi, psu and psu_pi, with the study's kind of design and its strata."""
    size, pi, within = len(strata.codes), file.probabilities("pi"), strata.among(units)
    if not design.is_clustered:
        stage = _one_stage(design, everyone, units, SelectionStage(pi, within))
        return Selection(size, units, pi, stage), Layout(strata, None)
    named = design.psu is not None and not file.has("psu")
    labels = everyone.each(design.psu)[units] if design.psu and named else file.texts("psu")
    psus = Groups.by(within.codes, labels)
    psu_pi = pi if design.kind == "cluster" else file.probabilities("psu_pi")
    varies = abs(psu_pi / psu_pi[psus.first][psus.codes] - 1) > _STORED_DIGITS
    if varies.any() or (pi > psu_pi * (1 + _STORED_DIGITS)).any():
        raise InputError("[sample]: a PSU must have one probability, no less than its units' pi.")
    first = SelectionStage(psu_pi[psus.first])
    if design.kind == "cluster" or design.first_stage != "poisson":
        takes = _psus_taken(design, everyone, units, psu_pi)
        first = SelectionStage(first.pi, within.among(psus.first), takes=takes)
    if design.first_stage == "systematic" and design.psu:
        first = replace(first, order=_ranks(design, everyone, units)[psus.first])
    second = None
    if design.kind == "two_stage":
        second = SelectionStage(
            np.minimum(pi / psu_pi, 1), None if design.unit_pi and not design.take else psus
        )
    selection = Selection(size, units, pi, first, psus, second)
    return selection, Layout(strata, _all_psus(design, everyone, strata, selection))


def _all_psus(design: Design, everyone: Units, strata: Groups, selection: Selection) -> Groups:
    """The frame's PSUs, if the sample's lie within them. Else only the sampled ones."""
    sampled, units = selection.items, selection.units
    if design.psu is not None:
        psus = Groups.by(strata.codes, everyone.each(design.psu))
        if (psus.codes[units] == psus.codes[units[sampled.first]][sampled.codes]).all():
            return psus
    codes = sampled.count + np.arange(selection.size)
    codes[units] = sampled.codes
    return Groups.by(codes)


def _one_stage(
    design: Design, everyone: Units, units: Indices, stage: SelectionStage
) -> SelectionStage:
    """A stage of fixed size, with what the variance under this kind of design needs."""
    pi = stage.pi
    if design.kind == "poisson":
        return SelectionStage(pi)
    if design.kind == "pps":
        return replace(stage, draws=_draws(design, everyone, units, stage))
    if design.kind == "systematic":
        return replace(stage, order=_ranks(design, everyone, units))
    if design.kind == "cube":
        balance = everyone.stacked(design.balance).T
        imbalance = (1 / pi) @ balance[units] - balance.sum(axis=0)
        return replace(stage, balance=balance[units], imbalance=imbalance)
    if design.kind == "pivotal":
        points = everyone.stacked(design.spread).T
        return replace(stage, spread=points[units] / np.maximum(points.std(axis=0), 1e-300))
    return stage


def _draws(design: Design, everyone: Units, units: Indices, stage: SelectionStage) -> Floats:
    """Each stratum's number of draws d: exact if π = 1 − (1 − p)^d for the declared measure."""
    groups, rates = stage.groups, -np.log1p(-np.minimum(stage.pi, CERTAIN))
    if design.measure is not None:
        strata, measure = groups_of(design.strata, everyone), everyone.each(design.measure)
        chances = (measure / strata.totals(measure)[strata.codes])[units]
        each = rates / -np.log1p(-np.minimum(chances, CERTAIN)) * stage.uncertain
        draws = np.rint(groups.totals(each) / np.maximum(stage.selected, 1))
        if np.allclose(each, draws[groups.codes] * stage.uncertain, rtol=1e-2):
            return draws
    # −log(1 − π) is the number of times that a unit expects to be drawn.
    return np.rint(groups.totals(rates / stage.pi))


def _ranks(design: Design, everyone: Units, units: Indices) -> Indices:
    """The units' ranks by the design's sort keys, and then by their place in the frame."""
    keys = [everyone.each(node)[units] for node in reversed(design.order)]
    return np.argsort(np.lexsort([units, *keys]))


def may_leave_psus_empty(design: Design) -> bool:
    """Whether units are selected independently within a PSU, so that it may give none."""
    return design.kind == "two_stage" and design.unit_pi is not None and not design.take


def _psus_taken(design: Design, everyone: Units, units: Indices, psu_pi: Floats) -> Floats | None:
    """A file cannot show a PSU with no sampled unit, but the design that it follows counts it."""
    if not may_leave_psus_empty(design):
        return None
    layout = lay_out(design, everyone, np.random.default_rng(0))
    declared = scheme_of(design, everyone, layout).describe(units)
    assert declared.psus
    follows = np.allclose(declared.first.pi[declared.psus.codes], psu_pi, rtol=1e-2, atol=0)
    return declared.first.takes if follows else None
