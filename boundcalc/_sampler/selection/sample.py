"""A real sample, drawn from a frame."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._errors import InputError, NoAnswerError
from boundcalc._input.frame import Frame
from boundcalc._language.graph import Node
from boundcalc._output.document import Block, Bullets, Heading, Paragraph, Table
from boundcalc._output.files import write_table
from boundcalc._output.result import Result, jsonable
from boundcalc._sampler.groups import Groups, Indices
from boundcalc._sampler.populations import frame_rows, frame_units, record_from_frame
from boundcalc._sampler.selection.designs import Layout, lay_out, scheme_of
from boundcalc._sampler.selection.selected import Selection
from boundcalc._sampler.units import Calculator, Units
from boundcalc._specification.design_checks import check_design
from boundcalc._specification.specification import Specification
from boundcalc._specification.validation import Validator

if TYPE_CHECKING:
    import pandas as pd

# Stored samples hold these. Their names and meanings must never change.
COLUMNS = ("pi", "weight", "stratum", "psu", "psu_pi", "frame_row", "design", "sample_size")
_MOST_SHOWN = 30


@dataclass(frozen=True, repr=False, eq=False)
class Sample(Result):
    """`n` units selected from a frame of `size`. `to_frame` gives them, and `save` stores them."""

    size: int
    n: int
    seed: int
    notes: tuple[str, ...]
    _title: str
    _table: pd.DataFrame
    _strata: tuple[tuple[str, int, int], ...]
    _inputs: tuple[Path, ...]

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """As .csv, .tsv, .xlsx or .parquet."""
        write_table(Path(path), self._table, inputs=self._inputs)

    def to_dict(self) -> dict[str, Any]:
        found = {key: getattr(self, key) for key in ("size", "n", "seed", "notes")}
        strata = [dict(zip(("stratum", "size", "n"), row, strict=True)) for row in self._strata]
        return jsonable(found | {"strata": strata, "columns": list(self._table.columns)})

    def _blocks(self) -> list[Block]:
        words = f"Selected {self.n:,} of {self.size:,} units, with seed {self.seed}."
        if len(self._strata) > _MOST_SHOWN:
            words += f" The first {_MOST_SHOWN} of {len(self._strata):,} strata are shown."
        return [
            *([Heading(self._title)] if self._title else []),
            Table(["stratum", "units", "selected"], self._strata[:_MOST_SHOWN]),
            Paragraph(words),
            Bullets(self.notes),
        ]


def listed_units(spec: Specification, verb: str) -> tuple[Frame, Indices, Units, list[str]]:
    """The frame, each unit's row, the units with their phase-1 values, and the caveats."""
    population, frame = spec.population, spec.population.frame
    if frame is None:
        raise InputError(f"[frame] is missing. `{verb}` needs the list of the population's units.")
    if spec.size != frame.size:
        raise InputError(
            f"size: it is {spec.size:,}, but the frame lists {frame.size:,} units. `{verb}` needs"
            " the whole population in the frame, so leave size out."
        )
    notes = check_design(spec.design, Validator(population))
    rows = frame_rows(population)
    units = frame_units(population, Calculator(population.quadrature.grid()), rows)
    needed = {v for node in population.phase1.nodes for v in node.variables if not v.is_frame}
    for variable in population.variables:
        if variable in needed and not record_from_frame(units, variable, population, rows):
            raise InputError(
                f"[phase1] {variable.name}: it has a law but no values. `{verb}` needs them for"
                " every unit, as a column of the frame."
            )
    return frame, rows, units, notes


def labels_of(nodes: tuple[Node, ...], units: Units, spec: Specification) -> list[str]:
    label = spec.population.levels.label
    parts = [[label(node, value) for value in units.each(node).tolist()] for node in nodes]
    return ["/".join(own) for own in zip(*parts, strict=True)] if nodes else ["all"] * units.size


def stratum_labels(spec: Specification, units: Units, strata: Groups) -> np.ndarray:
    """By group. An empty group has an empty label."""
    labels, occupied = np.full(strata.count, "", object), strata.sizes > 0
    members = strata.order[strata.starts[occupied]]
    labels[occupied] = labels_of(spec.design.strata, units.subset(members), spec)
    return labels


def lonely_notes(selection: Selection, labels: np.ndarray) -> list[str]:
    notes, item = [], "unit" if selection.psus is None else "PSU"
    if len(alone := np.flatnonzero(selection.first.alone)):
        named = ", ".join(f"'{label}'" for label in labels[alone[:_MOST_SHOWN]])
        more = f" and {len(alone) - _MOST_SHOWN:,} more" * (len(alone) > _MOST_SHOWN)
        notes.append(
            f"Only one {item} is sampled in stratum {named}{more}, so its variance has no unbiased"
            f" estimate. Standard errors take that {item}'s whole square, which errs upwards."
            " Merge strata to avoid this."
        )
    if selection.second and selection.second.alone.any():
        notes.append("Some PSUs have only one sampled unit, so standard errors err upwards.")
    return notes


def draw(spec: Specification, seed: int, inputs: tuple[Path, ...]) -> Sample:
    rng = np.random.default_rng(seed)
    frame, rows, units, notes = listed_units(spec, "draw")
    layout = lay_out(spec.design, units, rng)
    scheme = scheme_of(spec.design, units, layout)
    selection = scheme.describe(np.sort(scheme.select(rng).units))
    chosen, strata = selection.units, layout.strata
    if not len(chosen):
        raise NoAnswerError("[design]: no unit was selected. Raise the sampling rate.")
    labels = stratum_labels(spec, units, strata)
    first = selection.first.pi
    own = (
        selection.pi,
        selection.weights,
        labels[strata.codes[chosen]].tolist(),
        _psu_labels(spec, units, layout, chosen),
        first if selection.psus is None else first[selection.psus.codes],
        frame.source_rows[rows[chosen]],
        spec.design.kind,
        len(chosen),
    )
    table = frame.table().iloc[rows[chosen]].reset_index(drop=True)
    table.columns, renamed = _without_clashes(list(table.columns))
    counts = np.bincount(strata.codes[chosen], minlength=strata.count)
    summary = sorted(zip(labels, strata.sizes.tolist(), counts.tolist(), strict=True))
    return Sample(
        size=frame.size,
        n=len(chosen),
        seed=seed,
        notes=(*lonely_notes(selection, labels), *renamed, *frame.notes, *notes),
        _title=spec.title,
        _table=table.assign(**dict(zip(COLUMNS, own, strict=True))),
        _strata=tuple(row for row in summary if row[1]),
        _inputs=inputs,
    )


def _psu_labels(spec: Specification, units: Units, layout: Layout, chosen: Indices) -> list[str]:
    if spec.design.psu:
        return labels_of((*spec.design.strata, spec.design.psu), units.subset(chosen), spec)
    numbers = np.arange(len(chosen)) if layout.psus is None else layout.psus.codes[chosen]
    return list(map(str, (numbers + 1).tolist()))


def _without_clashes(names: list[str]) -> tuple[list[str], list[str]]:
    notes = []
    for place, name in enumerate(names):
        if name.strip().casefold() in COLUMNS:
            names[place] = stored_name(name)
            while names.count(names[place]) > 1:
                names[place] += "_"
            notes.append(f"The frame's column '{name}' is '{names[place]}' in the sample.")
    return names, notes


def stored_name(name: str) -> str:
    """What a drawn sample calls a column of the frame."""
    return f"{name}_frame" if name.strip().casefold() in COLUMNS else name
