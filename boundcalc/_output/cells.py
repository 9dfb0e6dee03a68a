"""What every format agrees on: how a cell is spelled and which characters are safe to show."""

import math
import re
from numbers import Integral, Real

from boundcalc._output.document import Spelled, Table

# Control characters, overrides of the writing direction, and halves of surrogate pairs.
_UNSAFE = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


class Numeral(str):
    """A number that is already spelled, as in 1,234 or 2.5%. It is aligned as numbers are."""

    __slots__ = ()


def visible(text: str) -> str:
    """`text` with each character that could drive a terminal spelled out, as in \\x1b."""
    text = text.replace("\r\n", "\n").replace("\t", " ")
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def one_line(text: str) -> str:
    return re.sub(r" *\n[\n ]*", " ", visible(text)).strip()


def is_number(cell: object) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool)


def spell(cell: object, digits: int) -> str:
    if cell is None:
        return "–"
    if isinstance(cell, Spelled):
        return cell.text
    if isinstance(cell, bool) or not isinstance(cell, Real):
        return one_line(str(cell))
    if isinstance(cell, Integral):
        return str(cell)
    number = float(cell) + 0.0  # no negative zero
    if math.isnan(number):
        return "–"
    if math.isinf(number):
        return "∞" if number > 0 else "-∞"
    text = f"{number:.{digits}g}"
    return f"{float(text):,.0f}" if "e+" in text and abs(number) < 1e15 else text


def spelled_rows(table: Table) -> list[list[str]]:
    return [[spell(cell, table.digits) for cell in row] for row in table.rows]


def numeric_columns(table: Table) -> list[bool]:
    """Which columns hold numbers, and so are aligned to the right and never wrapped."""
    return [
        any(is_number(row[j]) or isinstance(row[j], Numeral) for row in table.rows)
        for j in range(len(table.columns))
    ]
