"""One column of a frame, built up from batches of cells as numbers or else as levels."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from boundcalc._errors import InputError
from boundcalc._input.numerals import COMMA, POINT, Notation, Stored
from boundcalc._input.reader import Cells, ParsedNumbers, Reader
from boundcalc._input.units import unit_of, without_unit

_PADDING = " \0\u200b\ufeff"  # what exports and web pages leave around a text, unseen


@dataclass(frozen=True, eq=False)
class FrameColumn:
    """One column that has been read: numbers, or codes for its levels."""

    values: NDArray[np.float64]  # the numbers, or positions in `levels`
    levels: tuple[str, ...] | None = None
    why_text: str = ""  # a clause, such as "row 7 holds '12 kg', which is not a number"

    def take(self, kept: NDArray[np.bool_]) -> "FrameColumn":
        """The rows kept, with only the levels that occur in them."""
        if kept.all():
            return self
        values = self.values[kept]
        if self.levels is None:
            return replace(self, values=values)
        known = ~np.isnan(values)
        codes = values[known].astype(np.intp)
        occurs = np.bincount(codes, minlength=len(self.levels)) > 0
        values[known] = (np.cumsum(occurs) - 1)[codes]
        levels = tuple(level for level, stays in zip(self.levels, occurs, strict=True) if stays)
        return replace(self, values=values, levels=levels)


class AmbiguousNumbers(InputError):
    """A column reads as different numbers under the two decimal marks."""


class LevelBuilder:
    """Collects a column of text, batch by batch, as codes for its levels."""

    def __init__(self, why_text: str) -> None:
        self._why_text = why_text
        self._codes: defaultdict[str, int] = defaultdict()
        self._codes.default_factory = self._codes.__len__
        self._parts: list[NDArray[np.int32]] = []

    def add(self, cells: Cells) -> None:
        cells = cells.texts() if isinstance(cells, ParsedNumbers) else cells
        self._parts.append(np.fromiter(map(self._codes.__getitem__, cells), np.int32, len(cells)))

    def finish(self) -> FrameColumn:
        seen = [
            unicodedata.normalize("NFC", str(cell).strip().strip(_PADDING)) for cell in self._codes
        ]
        levels = tuple(sorted(set(seen) - {""}))
        position = {level: i for i, level in enumerate(levels)}
        recode = np.array([position.get(level, np.nan) for level in seen], dtype=np.float64)
        return FrameColumn(recode[np.concatenate(self._parts)], levels, self._why_text)


class NumberBuilder:
    """Reads under each notation until the cells rule it out; if all are, the column is text."""

    def __init__(self, name: str, notations: list[Notation], reader: Reader) -> None:
        self._name, self._reader = name, reader
        self._parts: dict[Notation, list[NDArray[np.float64]]] = {n: [] for n in notations}
        self._doubt: tuple[int, str] | None = None  # a cell that has two values
        self._marker: tuple[int, str] | None = None
        self._has_number = False
        self.unit: str | None = None  # a percent sign or a currency, which every cell must have
        self.why_text = ""

    def add(self, given: Cells, rows: NDArray[np.int64]) -> None:
        cells = self._values_or_texts(given) if isinstance(given, ParsedNumbers) else given
        if not isinstance(cells, list):
            self._has_number = True
            for parts in self._parts.values():
                parts.append(cells)
            return
        mixed = self._reader.has_stored_numbers
        if mixed:
            cells = [cell if type(cell) is Stored else cell.strip() for cell in cells]
        else:
            cells = list(map(str.strip, cells))
        written = cells
        if self.unit is None:
            self.unit = unit_of(cells)
        if self.unit:
            cells = [without_unit(cell, self.unit) for cell in cells]
        text = "\n".join(cells)
        readings: dict[Notation, NDArray[np.float64] | int] = {}
        for notation in self._parts:
            if readings and "." not in text and "," not in text:
                readings[notation] = next(iter(readings.values()))
            else:
                readings[notation] = notation.read_mixed(cells) if mixed else notation.read(cells)
        good = {n: values for n, values in readings.items() if not isinstance(values, int)}
        if not good:
            at = max(position for position in readings.values() if isinstance(position, int))
            lacks = self.unit and unit_of([written[at]]) != self.unit
            fault = f"unlike the rows in {self.unit} above it" if lacks else _fault(cells[at])
            self.why_text = f"row {rows[at]} holds {written[at]!r:.60}, {fault}"
        elif len(good) == 2:
            first, second = good.values()
            differ = np.flatnonzero(np.abs(first - second) > 0)
            # A comma is the harder doubt to settle, so it is the one to keep.
            if differ.size and not (self._doubt and "," in self._doubt[1]):
                at = next((i for i in differ.tolist() if "," in cells[i]), differ[0])
                if not self._doubt or "," in cells[at]:
                    self._doubt = int(rows[at]), cells[at]
        if good and not self._has_number:
            self._has_number = not np.isnan(next(iter(good.values()))).all()
            self._marker = self._marker or next(
                ((int(row), cell) for row, cell in zip(rows, cells, strict=True) if cell), None
            )
        self._parts = {n: self._parts[n] for n in good}
        for notation, values in good.items():
            self._parts[notation].append(values)

    def _values_or_texts(self, parsed: ParsedNumbers) -> list[str] | NDArray[np.float64]:
        """The parsed values, if no other reading of the column is still open."""
        if self.unit or np.isnan(parsed.values).all():
            return parsed.texts()
        agreeing = {n: parts for n, parts in self._parts.items() if n.decimal == parsed.decimal}
        if agreeing and len(self._parts) > 1:
            # With a point as the format's and the table's own mark, 1.234 raises no doubt.
            marks = self._reader.decimal or ".", self._reader.usual_decimal, parsed.decimal
            fractions = parsed.values[parsed.values != np.rint(parsed.values)]
            thousandths = np.allclose(fractions * 1000, np.rint(fractions * 1000), 0, 1e-6, True)
            if self._doubt is None and marks == (".", ".", "."):
                self._parts = agreeing if not np.isnan(fractions).all() else self._parts
            elif not thousandths or (abs(fractions) < 1).any():  # no grouping gives these
                self._parts = agreeing
            else:
                return parsed.texts()
        return parsed.values if agreeing else parsed.texts()

    def finish(self) -> FrameColumn | None:
        """None if the column is text."""
        if self._parts and not self._has_number and self._marker:
            row, cell = self._marker
            self.why_text = f"row {row} holds {cell!r}, and no row holds a number"
        if self.why_text:
            return None
        parts = self._parts[self._notation()]
        self._parts = {}
        values = np.concatenate(parts)
        if self.unit == "%":
            self._reader.note(f"column '{self._name}' holds percentages: 5% is read as 0.05.")
        return FrameColumn(values / 100 if self.unit == "%" else values)

    def _notation(self) -> Notation:
        if len(self._parts) == 1 or self._doubt is None:
            return next(iter(self._parts))
        row, cell = self._doubt
        decimal = _settle(cell, self._reader.decimal, self._reader.usual_decimal)
        if decimal is None:
            point, comma = (np.ravel(n.read([cell]))[0] for n in (POINT, COMMA))
            raise AmbiguousNumbers(
                f"in column '{self._name}', row {row}, '{cell}' could be {point:g} or {comma:g}. "
                f'Set decimal = "." for the first, or decimal = "," for the second.'
            )
        notation = next(n for n in self._parts if n.decimal == decimal)
        if "," in cell or self._reader.usual_decimal != ".":
            self._reader.note(
                f"'{cell}' in column '{self._name}' is read as "
                f"{np.ravel(notation.read([cell]))[0]:g}, since other columns have '{decimal}' "
                "as their decimal mark; decimal sets another."
            )
        return notation


def _settle(cell: str, shown: str | None, usual: str | None) -> str | None:
    """The decimal mark for a cell such as 1,234, from other columns and from the format.

    Other columns can mislead, as a list of codes such as 1,2 does: they never overrule the format.
    """
    if "," not in cell and (shown or usual) == ".":
        return "."
    return shown if usual in (None, shown) else None


def _fault(cell: str) -> str:
    if re.fullmatch(r"[+-]?0\d+", cell):
        return "a code with a leading zero"
    if re.fullmatch(r"[+-]?\d+", cell, re.ASCII):
        return "a whole number too long to compute with exactly"
    if unit := unit_of([cell]):
        return f"while the rows above it have no {unit}"
    if any(not isinstance(notation.read([cell]), int) for notation in (POINT, COMMA)):
        return "whose decimal mark or grouping differs from that of the other rows or of the keys"
    return "which is not a number"
