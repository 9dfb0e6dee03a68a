"""A declared design, carried out on one finite population."""

from dataclasses import dataclass

import numpy as np

from boundcalc._language.graph import Node
from boundcalc._population.variables import Variable
from boundcalc._sampler.groups import Groups, Indices, random_psus
from boundcalc._sampler.selection import schemes
from boundcalc._sampler.selection.probabilities import apportioned, whole_sizes, with_whole_totals
from boundcalc._sampler.units import Units, is_tabulated
from boundcalc._specification.design import Design

_ROUNDING = 1e-9  # an expected number of units this far above a whole one is that one


@dataclass(frozen=True)
class Layout:
    """A population's units by stratum, and by PSU if the design has PSUs."""

    strata: Groups
    psus: Groups | None


def groups_of(nodes: tuple[Node, ...], units: Units) -> Groups:
    """The units grouped by the values of `nodes`."""
    if not nodes:
        return Groups.single(units.size)
    first = nodes[0]
    if len(nodes) == 1 and isinstance(first, Variable) and is_tabulated(first):
        # Its positions are groups already, unless two of them stand for one value.
        values = [value for value, _ in first.law.levels]
        if len(set(values)) == len(values):
            return Groups(units.codes(first), len(values))
    return Groups.by(*map(units.each, nodes))


def lay_out(design: Design, units: Units, rng: np.random.Generator) -> Layout:
    """The strata and PSUs. Those of a declared size are formed at random within strata."""
    strata = groups_of(design.strata, units)
    if design.psu_size:
        return Layout(strata, random_psus(strata, *design.psu_size, rng))
    return Layout(strata, Groups.by(strata.codes, units.each(design.psu)) if design.psu else None)


def scheme_of(design: Design, units: Units, layout: Layout) -> schemes.Scheme:
    """The design's scheme. Sample sizes are whole, so its π is exact and only near the design's."""
    if (psus := layout.psus) is None:
        return _one_stage(design, units, layout.strata)
    first, takes = first_stage(design, units, layout, psus.sizes)
    if design.kind == "cluster":
        return schemes.TwoStage(psus, first)
    if takes is not None:
        return schemes.TwoStage(psus, first, schemes.WithinPsus.simple(psus, takes))
    assert design.unit_pi
    return schemes.TwoStage(psus, first, schemes.WithinPsus(psus, units.each(design.unit_pi)))


def _one_stage(design: Design, units: Units, strata: Groups) -> schemes.Scheme:
    pi = units.each(design.required_pi())
    if design.kind == "poisson":
        return schemes.PoissonSampling(pi)
    if design.kind in ("srswor", "stratified"):
        return schemes.Stratified(strata, whole_sizes(strata.totals(pi), strata.sizes))
    if design.kind == "pps":
        assert design.measure and design.draw_rate
        measure, draws = units.each(design.measure), float(units[design.draw_rate]) * units.size
        unlimited = np.where(strata.sizes > 0, np.iinfo(np.int32).max, 0)
        by_stratum = apportioned(draws * strata.totals(measure) / measure.sum(), unlimited)
        return schemes.WithReplacement(measure, strata, by_stratum)
    pi = with_whole_totals(pi, strata)
    if design.kind == "systematic":
        keys = [*map(units.each, design.order), units.list_positions()]
        return schemes.Systematic(pi, strata, keys)
    if design.kind == "cube":
        return schemes.Cube(pi, strata, units.stacked(design.balance).T)
    if design.kind == "pivotal":
        return schemes.LocalPivotal(pi, strata, units.stacked(design.spread).T)
    return schemes.Rejective(pi, strata)


def first_stage(
    design: Design, units: Units, layout: Layout, sizes: Indices
) -> tuple[schemes.Scheme, Indices | None]:
    """The scheme that selects PSUs, and the number of units to take from each, if that is fixed.

    `sizes` are the PSUs' numbers of units, so each of `units` may stand for many.
    """
    psus = layout.psus
    assert psus
    strata = layout.strata.among(psus.first)
    rounding = apportioned if design.psus else whole_sizes
    pi = units.each(design.psu_pi or design.required_pi())[psus.first]
    if design.kind == "cluster":
        return schemes.Stratified(strata, rounding(strata.totals(pi), strata.sizes)), sizes
    takes = None
    if design.psu_pi is None:
        assert design.take
        # Self-weighting: a PSU too small or too large for the take gets the nearest that keeps π.
        takes = np.clip(design.take, np.ceil(pi * sizes - _ROUNDING), sizes).astype(np.intp)
        pi = np.minimum(pi * sizes / takes, 1.0)
    elif design.take:
        takes = np.minimum(design.take, sizes)
    if design.first_stage == "poisson":
        return schemes.PoissonSampling(pi), takes
    pi = with_whole_totals(pi, strata, rounding)
    if design.first_stage == "rejective":
        return schemes.Rejective(pi, strata), takes
    # PSUs of a declared size are numbered at random, and have no place in the frame.
    listed = [units.list_positions()] if design.psu else []
    keys = [psus.minima(key) for key in (*map(units.each, design.order), *listed)]
    return schemes.Systematic(pi, strata, keys), takes
