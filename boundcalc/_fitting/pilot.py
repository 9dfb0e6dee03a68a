"""The data that a variable is fitted from, and a formula's columns in them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boundcalc._errors import InputError, suggestion
from boundcalc._fitting.formula import Factor, Term
from boundcalc._input.frame import Frame, FrameSource, open_frame
from boundcalc._language.operators import outermost
from boundcalc._specification.population import Population
from boundcalc._types import Array

MAX_COLUMNS = 200
_DEPENDENT = 1e-9


@dataclass(frozen=True)
class ModelColumn:
    text: str  # in the grammar of a study; empty for the intercept
    values: Array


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
        own = open_frame(keys, folder, "frame" if pilot is None else "pilot")
        self.also = [name for name in optional if own.resolve(name)]
        names = list(dict.fromkeys([*names, *self.also]))
        lacking = [name for name in names if not own.resolve(name)]
        key = own.id or (own.resolve(source.id) if source and source.id else None)
        for name in lacking:
            if not (key and source and source.id and source.resolve(name)):
                raise InputError(f"the data have no column '{name}'. {suggestion(name, own.names)}")
        if lacking:
            own = open_frame(keys | {"id": key}, folder, "pilot")
        loaded = own.load([name for name in names if name not in lacking])
        self.path = own.path
        self.name = own.path.name if own.path else "a DataFrame"
        self.counts = np.ones(loaded.rows) if loaded.counts is None else loaded.counts
        self.notes = [note.replace("the population", "the fit") for note in loaded.notes]
        self.levels: dict[str, list[str]] = {}  # of each categorical factor, as conditions
        if lacking and source:
            loaded = _joined(loaded, source.load(lacking), folder)
        self._population = Population({}, loaded)

    def values(self, text: str, label: str, *, levels: bool = False) -> Array:
        population = self._population
        node = population.bind(text, label, text=levels)
        found = population.quadrature.grid().at([node], population.setting.columns)[0]
        if not np.isfinite(found).all():
            raise InputError(f"{text} is undefined or infinite in some rows of {self.name}.")
        return found

    def regressors(self, terms: Sequence[Term], label: str) -> list[ModelColumn]:
        """Those that depend on earlier ones are left out, and so is each factor's first level."""
        found: list[ModelColumn] = []
        basis = np.zeros((0, self.counts.size))
        for term in terms:
            codings = [self._coded(factor, label) for factor in term]
            if len(found) + prod(map(len, codings)) > MAX_COLUMNS:
                raise InputError(f"the formula is past the limit of {MAX_COLUMNS} coefficients.")
            for parts in product(*codings):
                values = prod((part.values for part in parts), start=np.ones(self.counts.size))
                rest = values - (basis @ values) @ basis
                rest -= (basis @ rest) @ basis
                if (length := np.linalg.norm(rest)) > _DEPENDENT * np.linalg.norm(values):
                    basis = np.vstack([basis, rest / length])
                    found.append(ModelColumn("*".join(part.text for part in parts), values))
        if not found:
            raise InputError(f"every term of the formula is 0 in {self.name}.")
        return found

    def _coded(self, factor: Factor, label: str) -> list[ModelColumn]:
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
            return [ModelColumn(text, values)]
        if len(codes := np.unique(values).tolist()) > MAX_COLUMNS:
            raise InputError(f"{text} has {len(codes):,} levels, past the limit of {MAX_COLUMNS}.")
        found = []
        for code in (*codes[1:], codes[0]):
            level = population.levels.text(code) if is_text else repr(code).removesuffix(".0")
            mark = ('"' if set(level) & set("'‘’") else "'") * is_text
            found.append(ModelColumn(f"({text} == {mark}{level}{mark})", (values == code) * 1.0))
        self.levels[text] = [regressor.text for regressor in found]
        return found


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
