"""What a result says, apart from the format that it is written in.

Every string here is plain text, which a renderer escapes; `Formula.latex` alone is markup.
"""

from collections.abc import Sequence
from dataclasses import dataclass

Cell = str | int | float | None


class Spelled(float):
    """A number for a cell, with the text that is printed for it, such as 1,234 or 5.2%."""

    text: str

    def __new__(cls, value: float, text: str = "") -> "Spelled":
        number = super().__new__(cls, value)
        number.text = text
        return number


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    digits: int = 7  # significant digits of a float
    keys: int = 1  # the leading columns that tell its rows apart


@dataclass(frozen=True)
class Formula:
    text: str
    latex: str


Block = Heading | Paragraph | Bullets | Table | Formula
