"""What a result says, apart from the format that it is written in.

Every string here is plain text, which a renderer escapes; `Formula.latex` alone is markup.
"""

from collections.abc import Sequence
from dataclasses import dataclass

Cell = str | int | float | None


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
