"""A node in the grammar of a study file, so that it can be read and pasted back."""

import re
from collections.abc import Callable, Mapping
from fractions import Fraction

from boundcalc._language.copies import PRIME, swapped, units_of
from boundcalc._language.functions import UNARY
from boundcalc._language.graph import (
    ONE,
    Call,
    Level,
    Named,
    Node,
    Number,
    Product,
    Sum,
    Unknown,
    is_comparison,
)
from boundcalc._language.operators import Density, Mean, Quantile
from boundcalc._language.pointwise import AtValue, Slope
from boundcalc._language.syntax import MAX_LENGTH, NAME
from boundcalc._language.tables import Lookup
from boundcalc._population.integrals import Solved
from boundcalc._specification.levels import Levels
from boundcalc._specification.unspecified import alias_parts, is_alias

_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_SIGNS = {"lt": "<", "le": "<=", "eq": "=="}
_MAX_ENTRIES = 40  # of a table that is written out as nested where(…)
Text = tuple[str, int]  # with how tightly it binds


class UnprintableError(Exception):
    """The node holds an integral or a function that the grammar lacks."""


def printed(
    node: Node,
    names: Mapping[str, Node],
    levels: Levels,
    constant: Callable[[Node], float] | None = None,
) -> str:
    """The node as text that a study file could hold.

    `constant` gives the value of an integral or root that depends on no variable.
    """
    return _Printer(names, levels, constant).text(node, _COMPARISON)


def quoted(name: str) -> str:
    """A name as a study writes it, in backticks if it needs them."""
    plain = re.fullmatch(NAME, name) and name not in ("and", "or", "not")
    return name if plain else f"`{name}`"


def number_text(value: int | Fraction) -> str:
    """A decimal, or a short fraction such as 1/3 where no decimal is exact."""
    if value.denominator == 1 and abs(value.numerator) < 10**15:
        return str(value)
    text = repr(float(value))
    short = value.denominator < 10**6 and Fraction(text) != value
    return f"{value.numerator}/{value.denominator}" if short else text


class _Printer:
    """Writes nodes as text, with the study's names and only the brackets that are needed."""

    def __init__(
        self, names: Mapping[str, Node], levels: Levels, constant: Callable[[Node], float] | None
    ) -> None:
        self.levels, self.constant = levels, constant
        self.names = {node: name for name, node in reversed([*names.items()]) if node.variables}
        self.done = {
            n: (quoted(name), _ATOM) for name, n in reversed([*names.items()]) if n.variables
        }

    def text(self, node: Node, least: int) -> str:
        if node not in self.done:
            self.done[node] = self._written(node)
        text, binding = self.done[node]
        if len(text) > MAX_LENGTH:
            raise UnprintableError
        return text if binding >= least else f"({text})"

    def _list(self, nodes: tuple[Node, ...]) -> str:
        return ", ".join(self.text(node, _COMPARISON) for node in nodes)

    def _written(self, node: Node) -> Text:
        unit = max(units_of(node), default=0)
        if unit and (name := self.names.get(swapped(node, 0, unit))):
            return quoted(name) + PRIME * unit, _ATOM
        if isinstance(node, Density):
            bar = f" | {self._list(node.conditions)}" if node.conditions else ""
            return f"Density[{self._list((node.operand,))}{bar}]", _ATOM
        if isinstance(node, AtValue):
            return f"at({self._list(node.args[:2])} = {self._list((node.value,))})", _ATOM
        if isinstance(node, Slope):
            return f"diff({self._list(node.args)})", _ATOM
        if isinstance(node, Number):
            text = number_text(node.value)
            return text, _SUM if node.value < 0 else _PRODUCT if "/" in text else _ATOM
        if isinstance(node, Level):
            return _level(node.name), _ATOM
        if isinstance(node, Sum):
            return self._sum(node)
        if isinstance(node, Product):
            return self._product(node, 1)
        if isinstance(node, Call):
            return self._call(node)
        if isinstance(node, Lookup):
            return self._chosen(node, [Number.of(float(value)) for value in node.table.values])
        if isinstance(node, Mean | Quantile):
            inside, given = node.args[: 1 + isinstance(node, Quantile)], node.given
            if isinstance(node, Quantile) and node.event is not ONE:
                given = (node.event, *given)
            name = "E" if isinstance(node, Mean) else "Quantile"
            return f"{name}[{self._list(inside)}{' | ' * bool(given)}{self._list(given)}]", _ATOM
        if isinstance(node, Unknown) and node.args:
            return f"{node.name}({self._list(node.args)})", _ATOM
        if isinstance(node, Named) and not (isinstance(node, Solved) and self.constant):
            return self._name(node.name), _ATOM
        if node.free or not self.constant:
            raise UnprintableError
        return self._written(Number.of(self.constant(node)))

    def _name(self, name: str) -> str:
        if not (indexed := re.fullmatch(r"(.+?)\[(.*)\]", name)):
            return quoted(name)
        keys = [k if re.fullmatch(r"\d+", k) else _level(k) for k in indexed[2].split(", ")]
        return f"{quoted(indexed[1])}[{', '.join(keys)}]"

    def _sum(self, node: Sum) -> Text:
        terms = [(ONE, node.constant)] * bool(node.constant) + list(node.terms)
        terms.sort(key=lambda term: term[1] < 0)
        text = ""
        for term, scale in terms:
            sign = (" - " if scale < 0 else " + ") if text else "-" * (scale < 0)
            text += sign + self._product(term, max(scale, -scale))[0]
        return text, _SUM if len(terms) > 1 or text[0] == "-" else _PRODUCT

    def _product(self, node: Node, scale: int | Fraction) -> Text:
        whole = isinstance(node, Product) and self.done.get(node, ("", 0))[1] != _ATOM
        factors = list(node.factors) if isinstance(node, Product) and whole else [(node, 1)]
        within = []
        for mass in [base for base, p in factors if p == -1 and isinstance(base, Mean)]:
            for pair in factors:
                if (text := self._within_event(pair, mass)) and (mass, -1) in factors:
                    factors = [other for other in factors if other not in (pair, (mass, -1))]
                    within.append(text)
        above = [number_text(scale)] * (scale != 1) + within
        above += [self._power(base, p) for base, p in factors if p > 0 and base is not ONE]
        below = [f"/{self._power(base, -p)}" for base, p in factors if p < 0]
        return ("*".join(above) or "1") + "".join(below), _PRODUCT

    def _within_event(self, factor: tuple[Node, int | Fraction], mass: Mean) -> str | None:
        """E[a | event], if `factor` ÷ `mass` is E[a × event] ÷ P[event]."""
        (mean, power), event = factor, mass.operand
        if not (power == 1 and isinstance(mean, Mean) and mean.given == mass.given):
            return None
        if not is_comparison(event) or not isinstance(mean.operand, Product):
            return None
        if (event, 1) not in mean.operand.factors:
            return None
        return f"E[{self._list((mean.operand / event,))} | {self._list((event, *mass.given))}]"

    def _power(self, base: Node, power: int | Fraction) -> str:
        if power == Fraction(1, 2):
            return f"sqrt({self.text(base, _COMPARISON)})"
        if power == 1:
            return self.text(base, _POWER)
        return f"{self.text(base, _ATOM)}^{self.text(Number.of(power), _ATOM)}"

    def _call(self, node: Call) -> Text:
        name, args = node.name, node.args
        if name in _SIGNS:
            return (
                f"{self.text(args[0], _SUM)} {_SIGNS[name]} {self.text(args[1], _SUM)}",
                _COMPARISON,
            )
        if is_alias(node) and not alias_parts(node)[1]:
            name, _, args = alias_parts(node)
            return quoted(name) + f"({self._list(args)})" * bool(args), _ATOM
        if name == "pow":
            return f"{self.text(args[0], _ATOM)}^{self.text(args[1], _ATOM)}", _POWER
        if name == "pick" and isinstance(args[0], Lookup):
            return self._picked(args[0], list(args[1:]))
        if name in (*UNARY, "min", "max", "where"):
            return f"{name}({self._list(args)})", _ATOM
        if name == "PI":
            return name, _ATOM
        if name in ("expm1", "log1p"):
            inner = self.text(args[0], _SUM)
            return (f"exp({inner}) - 1", _SUM) if name == "expm1" else (f"log(1 + {inner})", _ATOM)
        if name == "log_expit":
            return f"log(expit({self._list(args)}))", _ATOM
        if name == "average":
            return self._written(args[0] / args[1])
        if node.free or not self.constant:
            raise UnprintableError
        return self._written(Number.of(self.constant(node)))

    def _picked(self, position: Lookup, choices: list[Node]) -> Text:
        tables = {re.sub(r"\[.*\]$", "[", c.name) if isinstance(c, Named) else "" for c in choices}
        if len(tables) == 1 and (table := tables.pop()).endswith("["):
            return f"{quoted(table[:-1])}[{self._list(position.args)}]", _ATOM
        return self._chosen(position, choices)

    def _chosen(self, lookup: Lookup, choices: list[Node]) -> Text:
        if len(choices) > _MAX_ENTRIES:
            raise UnprintableError
        text = self.text(choices[-1], _COMPARISON)
        for key, choice in reversed(list(zip(lookup.table.keys, choices, strict=True))[:-1]):
            tests = [self._is(index, value) for index, value in zip(lookup.args, key, strict=True)]
            text = f"where({' and '.join(tests)}, {self.text(choice, _COMPARISON)}, {text})"
        return text, _ATOM if len(choices) > 1 else _COMPARISON

    def _is(self, index: Node, value: float) -> str:
        is_text = self.levels.texts(index) is not None
        level = _level(self.levels.text(value)) if is_text else number_text(Fraction(value))
        return f"{self.text(index, _SUM)} == {level}"


def _level(text: str) -> str:
    return f'"{text}"' if re.search("['‘’]", text) else f"'{text}'"
