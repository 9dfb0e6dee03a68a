"""Numbers as tables spell them, with either decimal mark and any grouping of thousands."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

GAP_MARKS = frozenset(
    spelling
    for mark in (
        *("", "NA", "N/A", "n.a.", "NaN", "-NaN", "NULL", "None", "<NA>", "missing", "\\N", "?"),
        *(".", "..", "...", "-", "--", "–", "—", "#N/A", "#NV", "#NULL!", "#DIV/0!", "#VALUE!"),
        *("#REF!", "#NUM!", "#NAME?"),
    )
    for spelling in (mark, mark.lower(), mark.upper(), mark.capitalize())
)
_TRUTH = {
    spelling: digit
    for digit, words in (("1", ("true", "wahr", "vrai")), ("0", ("false", "falsch", "faux")))
    for word in words
    for spelling in (word, word.upper(), word.capitalize())
}
_STAND_INS = dict.fromkeys(GAP_MARKS, "") | _TRUTH
_LOOKALIKES = {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
_LOOKALIKES |= dict(zip("０１２３４５６７８９．，－＋", "0123456789.,-+", strict=True))


class Stored(str):
    """The text of a cell that its file holds as a number, to which no notation applies."""

    __slots__ = ()


@dataclass(frozen=True)
class Notation:
    """One way of writing numbers: its decimal mark, and how thousands are grouped."""

    decimal: str
    thousands: str  # each sign that may group the digits

    @cached_property
    def _lines(self) -> re.Pattern[str]:
        point = re.escape(self.decimal)
        grouped = "".join(
            rf"|[1-9]\d{{0,2}}(?:{sign}\d{{3}})++|[1-9]\d?(?:{sign}\d\d(?={sign}))++{sign}\d{{3}}"
            for sign in map(re.escape, self.thousands)
        )
        # A leading zero marks a code, such as 007.
        number = rf"[+-]?(?:(?:[1-9]\d*+|0{grouped})(?:{point}\d*+)?|{point}\d++)"
        return re.compile(rf"(?:(?:{number}(?:[eE][+-]?\d++)?)?\n)*+", re.ASCII)

    def read(self, cells: Sequence[str]) -> NDArray[np.float64] | int:
        """The cells' values, with NaN for a gap; or the position of the first that has none."""
        if not cells:
            return np.empty(0)
        # One pattern over all the cells is several times faster than one match for each.
        text = "\n".join(map(_STAND_INS.get, cells, cells)) + "\n"
        if text.count("\n") != len(cells):
            return self.read([cell.replace("\n", "¶") for cell in cells])
        if not text.isascii():
            for sign, plain in _LOOKALIKES.items():
                text = text.replace(sign, plain)
        matched = self._lines.match(text)
        end = matched.end() if matched else 0
        if end < len(text):
            return text.count("\n", 0, end)
        for sign in self.thousands:
            text = text.replace(sign, "")
        numerals = text.replace(self.decimal, ".").split("\n")[:-1]
        spelled = [cell or "nan" for cell in numerals] if "" in numerals else numerals
        values = np.fromiter(map(float, spelled), np.float64, len(cells))
        for i in np.flatnonzero(np.abs(values) >= 2**53).tolist():
            if not _fits(numerals[i], float(values[i])):
                return i
        return values

    def read_mixed(self, cells: Sequence[str]) -> NDArray[np.float64] | int:
        """As `read`, where some cells may be `Stored`."""
        stored = [i for i, cell in enumerate(cells) if type(cell) is Stored]
        numbers = POINT.read([cells[i] for i in stored])
        typed = self.read(["" if type(cell) is Stored else cell for cell in cells])
        if isinstance(numbers, int):
            return min(stored[numbers], typed) if isinstance(typed, int) else stored[numbers]
        if not isinstance(typed, int):
            typed[stored] = numbers
        return typed


POINT = Notation(".", ", '")
COMMA = Notation(",", ". '")


def notations(decimal: str | None, thousands: str | None) -> list[Notation]:
    """Those that agree with what the user has settled."""
    return [
        notation if thousands is None else Notation(notation.decimal, thousands)
        for notation in (POINT, COMMA)
        if decimal in (None, notation.decimal)
    ]


def _fits(numeral: str, value: float) -> bool:
    """Whether a float holds it without making two whole numbers one."""
    return math.isfinite(value) and (not numeral.lstrip("+-").isdigit() or int(numeral) == value)


def shown_decimal(rows: Sequence[Sequence[str]]) -> str | None:
    """The decimal mark that the unambiguous columns among `rows` agree on, if they do."""
    marks = set()
    for j in range(max(map(len, rows), default=0)):
        cells = [row[j].strip() for row in rows if j < len(row) and type(row[j]) is not Stored]
        fitting = [n.decimal for n in (POINT, COMMA) if not isinstance(n.read(cells), int)]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks.pop() if len(marks) == 1 else None
