"""The units that a frame lists, with their phase-1 values and the labels of their groups."""

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.frame import Frame
from boundcalc._language.graph import Node
from boundcalc._sampler.groups import Groups, Indices
from boundcalc._sampler.populations import frame_rows, frame_units, record_from_frame
from boundcalc._sampler.units import Calculator, Units
from boundcalc._specification.design_checks import check_design
from boundcalc._specification.specification import Specification
from boundcalc._specification.validation import Validator


def listed_rows(spec: Specification, verb: str) -> tuple[Frame, Units, list[str]]:
    """The frame, the phase-1 values of each of its rows, and the design's caveats."""
    population, frame = spec.population, spec.population.frame
    if frame is None:
        raise InputError(f"[frame] is missing. `{verb}` needs the list of the population's units.")
    if spec.size != frame.size:
        raise InputError(
            f"size: it is {spec.size:,}, but the frame lists {frame.size:,} units. `{verb}` needs"
            " the whole population in the frame, so leave size out."
        )
    notes = check_design(spec.design, Validator(population))
    return frame, units_in(np.arange(frame.rows), spec, verb), notes


def listed_units(spec: Specification, verb: str) -> tuple[Frame, Indices, Units, list[str]]:
    """The frame, each unit's row, the units with their phase-1 values, and the design's caveats."""
    frame, by_row, notes = listed_rows(spec, verb)
    rows = frame_rows(spec.population)
    return frame, rows, by_row if frame.counts is None else units_in(rows, spec, verb), notes


def units_in(rows: Indices, spec: Specification, verb: str) -> Units:
    """One unit for each entry of `rows`, with the phase-1 values of that row of the frame."""
    population = spec.population
    units = frame_units(population, Calculator(population.quadrature.grid()), rows)
    needed = {v for node in population.phase1.nodes for v in node.variables if not v.is_frame}
    for variable in population.variables:
        if variable in needed and not record_from_frame(units, variable, population, rows):
            raise InputError(
                f"[phase1] {variable.name}: it has a law but no values. `{verb}` needs them for"
                " every unit, as a column of the frame."
            )
    return units


def labels_of(nodes: tuple[Node, ...], units: Units, spec: Specification) -> list[str]:
    """For each unit, the values of `nodes` as the user writes them, joined by "/"."""
    if not nodes:
        return ["all"] * units.size
    label = spec.population.levels.label
    parts = [[label(node, value) for value in units.each(node).tolist()] for node in nodes]
    return list(map("/".join, zip(*parts, strict=True)))


def stratum_labels(spec: Specification, units: Units, strata: Groups) -> np.ndarray:
    """The label of each stratum. One with no units has an empty label."""
    labels, occupied = np.full(strata.count, "", object), strata.sizes > 0
    members = strata.order[strata.starts[occupied]]
    labels[occupied] = labels_of(spec.design.strata, units.subset(members), spec)
    return labels
