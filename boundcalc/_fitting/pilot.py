"""The data that a variable is fitted from, and a formula's columns in them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boundcalc._errors import InputError, suggestion
from boundcalc._fitting.formula import Factor
from boundcalc._input.frame import Frame, FrameSource, open_frame
from boundcalc._language.operators import outermost
from boundcalc._specification.population import Population
from boundcalc._types import Array


@dataclass(frozen=True, eq=False)
class PilotFactor:
    """A factor of a formula, in a study's grammar, with its value in each row.

    A categorical one has the `keys` of its levels, and the `conditions` that indicate them. Its
    values number those from 0.
    """

    text: str
    values: Array
    keys: list[str]
    conditions: list[str]

    @property
    def size(self) -> int:
        return len(self.keys) or 1

    def columns(self) -> list[tuple[str, Array]]:
        """The text and values of each column. The first level comes last, to be dropped."""
        if not self.keys:
            return [(self.text, self.values)]
        return [(self.conditions[k], self.values == k) for k in (*range(1, self.size), 0)]


class Pilot:
    """The complete rows of a pilot file or of the frame. A pilot with the frame's id borrows the
    columns that it lacks. `also` keeps those of the `optional` columns that the data have."""

    def __init__(
        self,
        pilot: Any,
        frame: Any,
        source: FrameSource | None,
        names: Sequence[str],
        folder: Path,
        optional: Sequence[str] = (),
    ) -> None:
        if pilot is None and source is None:
            raise InputError('there are no data. Add pilot = "pilot.csv", or a [frame].')
        given = frame if pilot is None else pilot
        keys = dict(given if isinstance(given, Mapping) else {"file": given}) | {"missing": "drop"}
        pilot_source = open_frame(keys, folder, "frame" if pilot is None else "pilot")
        self.also = [name for name in optional if pilot_source.resolve(name)]
        names = list(dict.fromkeys([*names, *self.also]))
        lacking = [name for name in names if not pilot_source.resolve(name)]
        key = pilot_source.id or (pilot_source.resolve(source.id) if source and source.id else None)
        for name in lacking:
            if not (key and source and source.id and source.resolve(name)):
                raise InputError(
                    f"the data have no column '{name}'. {suggestion(name, pilot_source.names)}"
                )
        if lacking:
            pilot_source = open_frame(keys | {"id": key}, folder, "pilot")
        loaded = pilot_source.load([name for name in names if name not in lacking])
        self.path = pilot_source.path
        self.name = pilot_source.path.name if pilot_source.path else "a DataFrame"
        self.counts = np.ones(loaded.rows) if loaded.counts is None else loaded.counts
        self.notes = [note.replace("the population", "the fit") for note in loaded.notes]
        if lacking and source:
            loaded = _joined(loaded, source.load(lacking), folder)
        self._population = Population({}, loaded)

    def values(self, text: str, label: str, *, levels: bool = False) -> Array:
        population = self._population
        node = population.bind(text, label, text=levels)
        column = population.quadrature.grid().at([node], population.setting.columns)[0]
        if not np.isfinite(column).all():
            raise InputError(f"{text} is undefined or infinite in some rows of {self.name}.")
        return column

    def factor(self, factor: Factor, label: str) -> PilotFactor:
        population, values = self._population, self.values(factor.text, label, levels=True)
        binder = population.binder(factor.text, label)
        if outermost(binder.value(tree := binder.expression.tree)):
            raise InputError(
                f"{factor.text} holds an expectation or a quantile, which need not be the same in"
                " the population as in the rows that are fitted. Write its value instead."
            )
        text = factor.text if tree.kind in ("name", "call", "power") else f"({factor.text})"
        is_text = population.levels.texts(population.bind(text, label, text=True)) is not None
        if not is_text and not factor.categorical:
            return PilotFactor(text, values, [], [])
        codes, positions = np.unique(values, return_inverse=True)
        keys, conditions = [], []
        for code in codes.tolist():
            level = population.levels.text(code) if is_text else repr(code).removesuffix(".0")
            mark = ('"' if set(level) & set("'‘’") else "'") * is_text
            keys.append(level)
            conditions.append(f"({text} == {mark}{level}{mark})")
        return PilotFactor(text, positions, keys, conditions)


def _joined(pilot: Frame, frame: Frame, folder: Path) -> Frame:
    assert pilot.ids is not None and frame.ids is not None
    rows = pd.Index(frame.ids.tolist()).get_indexer(pilot.ids.tolist())
    if (rows < 0).any():
        raise InputError(
            f"{int((rows < 0).sum()):,} ids of the pilot, such as '{pilot.ids[rows.argmin()]}', are"
            " not in the frame. Remove them, or give the pilot every column of the formula."
        )
    columns, texts = {}, []
    for table, at in ((pilot, slice(None)), (frame, rows)):
        for name, column in table.columns.items():
            columns[name] = column.values[at]
            if column.levels is not None:
                columns[name] = np.array(column.levels, dtype=object)[columns[name].astype(int)]
                texts.append(name)
    return open_frame({"file": pd.DataFrame(columns), "text": texts}, folder).load(list(columns))
