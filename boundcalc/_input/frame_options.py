"""The keys of `[frame]` that say how a file is to be read."""

import codecs
from dataclasses import dataclass

from boundcalc._input.section import Section

READING_KEYS = (
    "encoding", "separator", "decimal", "thousands", "header_row", "last_row", "sheet"
)  # fmt: skip
_WORDS = {
    "comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "point": ".",
    "dot": ".", "period": ".", "none": "", "\u00a0": " ", "\u202f": " ", "’": "'",
}  # fmt: skip


@dataclass(frozen=True)
class ReadOptions:
    """How a frame's file is to be read.

    None stands for "detect it".
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    last_row: int | None = None
    sheet: str | int | None = None


def read_options(section: Section) -> ReadOptions:
    """The reading options that a table such as `[frame]` gives."""
    decimal = _sign(section, "decimal", (".", ","))
    thousands = _sign(section, "thousands", (",", ".", " ", "'", ""))
    if decimal is not None and decimal == thousands:
        raise section.error("thousands", "it must differ from the decimal mark.")
    if decimal is None and thousands in (".", ","):
        decimal = "," if thousands == "." else "."
    header_row = section.whole("header_row")
    is_name = isinstance(section.get("sheet"), str)
    return ReadOptions(
        encoding=_encoding(section),
        separator=_sign(section, "separator", (",", ";", "\t", "|", " ", ":", "~", "^")),
        decimal=decimal,
        thousands=thousands,
        header_row=header_row,
        last_row=section.whole("last_row", least=(header_row or 1) + 1),
        sheet=section.text("sheet") if is_name else section.whole("sheet"),
    )


def _sign(section: Section, key: str, choices: tuple[str, ...]) -> str | None:
    given = section.text(key)
    if given is None:
        return None
    sign = _WORDS.get(given.lower(), given)
    if sign not in choices:
        raise section.error(key, f"expected one of {' '.join(map(repr, choices))}; not {given!r}.")
    return sign


def _encoding(section: Section) -> str | None:
    given = section.text("encoding")
    if given is None:
        return None
    try:
        "a".encode(given)  # refuses codecs that are not for text
        return codecs.lookup(given).name
    except (LookupError, ValueError):
        raise section.error(
            "encoding", f"{given!r} is not known. Examples are utf-8, utf-16 and cp1252."
        ) from None
