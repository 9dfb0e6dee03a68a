"""The `[parameters]` of a study: numbers, lists indexed from 1, and tables indexed by level."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from boundcalc._errors import InputError
from boundcalc._input.section import as_number, as_table
from boundcalc._language.graph import Node, Parameter
from boundcalc._language.syntax import canonical, composed

_MAX_RANK = 4  # the most indices that a parameter may have


class StandIn(float):
    """A number tried in place of a parameter that has no value.

    `coefficients` are those of the stand-ins for open functions and laws (see `stand_ins.py`).
    """

    coefficients: Mapping[str, float] = MappingProxyType({})


def is_open(value: object) -> bool:
    """Whether a parameter or a law is left unspecified."""
    return value is None or (isinstance(value, str) and value.strip() == "?")


@dataclass(frozen=True)
class Indexed:
    """A list or a table of parameters. A key holds one text for each index."""

    entries: Mapping[tuple[str, ...], Node]

    @property
    def rank(self) -> int:
        return len(next(iter(self.entries)))


class Parameters:
    """A parameter may lack a value, for symbolic work, or be a formula in the others."""

    def __init__(self, table: object) -> None:
        self.values: dict[str, float] = {}
        self.nodes: dict[str, Node | Indexed] = {}
        self.formulas: dict[str, Any] = {}
        self.unset: list[str] = []
        self.called: set[str] = set()  # those of no value that stand for functions
        self.stand_ins: dict[str, float] = {}  # coefficients that quadrature alone may see
        for key, value in as_table(table, "[parameters]").items():
            name = canonical(key)
            if _is_formula(value):
                self.formulas[name] = value
                continue
            entries = {at: self._leaf(name, at, item) for at, item in _flattened(name, value, ())}
            if len({len(at) for at in entries}) > 1:
                raise InputError(f"[parameters] {name}: its entries are not nested equally deep.")
            self.nodes[name] = entries.get(()) or Indexed(entries)

    def _leaf(self, name: str, at: tuple[str, ...], value: object) -> Parameter:
        name = f"{name}[{', '.join(at)}]" if at else name
        if is_open(value) or isinstance(value, StandIn):
            self.unset.append(name)
        if isinstance(value, StandIn):
            self.stand_ins |= value.coefficients
        if not is_open(value):
            self.values[name] = as_number(value, f"[parameters] {name}")
        return Parameter.of(name)

    def leaves(self, name: str) -> list[Node]:
        node = self.nodes[name]
        return list(node.entries.values()) if isinstance(node, Indexed) else [node]


def _is_formula(value: object) -> bool:
    if not isinstance(value, str):
        return bool(getattr(value, "free_symbols", False)) or type(value).__name__ == "Rational"
    try:
        float(value.replace("−", "-"))
    except ValueError:
        return not is_open(value)
    return False


def _flattened(
    name: str, value: Any, at: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], object]]:
    if isinstance(value, list | tuple):
        value = dict(enumerate(value, 1))
    if not hasattr(value, "items"):
        yield at, value
        return
    if not len(value) or len(at) == _MAX_RANK:
        raise InputError(f"[parameters] {name}: it is empty, or nested past {_MAX_RANK} levels.")
    for key, item in by_level(value, f"[parameters] {name}").items():
        yield from _flattened(name, item, (*at, key))


def by_level(table: Mapping[Any, Any], label: str) -> dict[str, Any]:
    """A table of values by level.

    With its keys spelt as a frame's levels are.
    """
    entries = {}
    for key, item in table.items():
        if (level := composed(str(key).strip())) in entries:
            raise InputError(f"{label}: the level '{level}' is given twice.")
        entries[level] = item
    return entries
