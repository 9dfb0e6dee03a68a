"""One table of a study, read key by key, with errors that name the key."""

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from boundcalc._errors import InputError, suggestion

_ICC = 'as in Y = { law = "Bernoulli(0.3)", icc = 0.05 }'
# Keys that planners expect and that have another form here, with what to write instead.
MISPLACED = {
    "deff": "The design effect follows from the design and the intra-cluster correlation. Give"
    f" the variable an icc, {_ICC}. A deff seen with m units a PSU means icc = (deff − 1)/(m − 1).",
    "icc": f"It belongs to a variable of [phase2], {_ICC}.",
}


class Section:
    """The table `[name]`. A key outside `keys` is refused at once."""

    def __init__(self, name: str, table: object, keys: Iterable[str]) -> None:
        self.name = name
        self._table = {k: v for k, v in as_table(table, f"[{name}]").items() if v is not None}
        known = list(keys)
        for key in self._table:
            if key not in known:
                raise self.error(
                    key, f"unknown key. {MISPLACED.get(key) or suggestion(key, known)}"
                )

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def get(self, key: str, default: Any = None) -> Any:
        return self._table.get(key, default)

    def label(self, key: str) -> str:
        return f"[{self.name}] {key}" if self.name else key

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.label(key)}: {cause}")

    def at_most_one(self, *keys: str) -> str | None:
        """Which of several alternative keys is given."""
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self.error(given[1], f"it cannot stand beside '{given[0]}'. Keep one of them.")
        return given[0] if given else None

    def text(self, key: str) -> str | None:
        value = self.get(key)
        if value is not None and not isinstance(value, str):
            raise self.error(key, f"expected text in quotes, found {describe(value)}.")
        return value

    def choice(self, key: str, choices: Sequence[str], default: str) -> str:
        value = self.text(key)
        if value is None:
            return default
        plain = unicodedata.normalize("NFKC", value).strip().casefold()
        for choice in choices:
            if plain.replace("-", "_").replace(" ", "_") == choice.casefold().replace("-", "_"):
                return choice
        raise self.error(key, f"'{value}' is not known. {suggestion(value, choices)}")

    def number(self, key: str) -> float | None:
        return as_number(self.get(key), self.label(key)) if key in self else None

    def whole(self, key: str, least: int = 1) -> int | None:
        return as_whole(self.get(key), self.label(key), least) if key in self else None

    def items(self, key: str) -> list[Any]:
        """A list; one value alone counts as a list of one."""
        value = self.get(key, [])
        return list(value) if isinstance(value, list | tuple) else [value]


def describe(value: object) -> str:
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    return f"{value!r:.60}"


def as_table(value: object, label: str) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{label}: expected a table of keys and values, found {describe(value)}.")
    return {str(key): item for key, item in value.items()}


def as_number(value: Any, label: str) -> float:
    """A finite number, which may have been typed in quotes or with a pasted minus sign."""
    try:
        number = float(value.replace("−", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if isinstance(value, bool) or not math.isfinite(number):
        raise InputError(f"{label}: expected a finite number, found {describe(value)}.")
    return number


def as_whole(value: Any, label: str, least: int = 1) -> int:
    number = as_number(value, label)
    if number != int(number) or number < least:
        raise InputError(f"{label}: expected a whole number of at least {least}, found {number:g}.")
    return int(value if isinstance(value, Integral) else number)  # a float would round a long seed
