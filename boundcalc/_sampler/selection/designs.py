"""A declared design, carried out on one finite population."""

from dataclasses import dataclass

import numpy as np

from boundcalc._language.graph import Node
from boundcalc._population.variables import Variable
from boundcalc._sampler.groups import Groups, random_psus
from boundcalc._sampler.selection import schemes
from boundcalc._sampler.units import Units, is_tabulated
from boundcalc._specification.design import Design


@dataclass(frozen=True)
class Layout:
    strata: Groups
    psus: Groups | None


def groups_of(nodes: tuple[Node, ...], units: Units) -> Groups:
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
    strata = groups_of(design.strata, units)
    if design.psu_size:
        return Layout(strata, random_psus(strata, *design.psu_size, rng))
    return Layout(strata, Groups.by(strata.codes, units.each(design.psu)) if design.psu else None)


def scheme_of(design: Design, units: Units, layout: Layout) -> schemes.Scheme:
    """Sample sizes are rounded to whole numbers, so its π is exact and only near the limit."""
    pi, strata, psus = units.each(design.required_pi()), layout.strata, layout.psus
    if design.kind == "poisson":
        return schemes.PoissonSampling(pi)
    if design.kind == "rejective":
        return schemes.Rejective(pi, strata)
    if design.kind == "pps":
        assert design.measure and design.draw_rate
        draws = max(1, round(float(units[design.draw_rate]) * units.size))
        return schemes.WithReplacement(units.each(design.measure), draws)
    if psus is None:
        return schemes.Stratified(strata, schemes.whole_sizes(strata.totals(pi), strata.sizes))
    if design.kind == "cluster":
        return schemes.cluster(strata, psus, pi)
    rejective = design.first_stage == "rejective"
    if design.psu_pi is None:
        assert design.take
        return schemes.self_weighting(strata, psus, pi, design.take, rejective=rejective)
    if design.take:
        second = schemes.WithinPsus.simple(psus, np.minimum(design.take, psus.sizes))
    else:
        assert design.unit_pi
        second = schemes.WithinPsus(psus, units.each(design.unit_pi))
    psu_pi = units.each(design.psu_pi)[psus.first]
    return schemes.two_stage(strata, psus, psu_pi, second, rejective=rejective)
