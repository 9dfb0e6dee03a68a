"""What square brackets mean: E[…] and its kin, and the entry of a list or table."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING

from boundcalc._errors import suggestion
from boundcalc._language.graph import HALF, ONE, Level, Node, Number, call, product, substitute
from boundcalc._language.operators import OPERATORS, Mean, Quantile
from boundcalc._language.syntax import Syntax
from boundcalc._language.tables import pick
from boundcalc._population.law import Requirement
from boundcalc._population.variables import Variable
from boundcalc._specification.parameters import Indexed

if TYPE_CHECKING:
    from boundcalc._specification.binder import Binder

EVENTS = ("compare", "and", "or", "not")


def operator(binder: Binder, tree: Syntax) -> Node:
    name, (*operands, conditions) = tree.value, tree.parts
    if len(operands) != OPERATORS[name]:
        usage = {1: "a", 2: "a, level" if name == "Quantile" else "a, b"}[OPERATORS[name]]
        raise binder.error(tree, f"write {name}[{usage}], or {name}[{usage} | conditions].")
    event = product(binder.truth(part) for part in conditions.parts if part.kind in EVENTS)
    given = [binder.value(part) for part in conditions.parts if part.kind not in EVENTS]
    mass = Mean.of(event, given)
    if event is not ONE:
        demand = (
            f"the event after | in {name}[…] must have a probability above 0 (at one value of a"
            " continuous variable it has none: use an interval)"
        )
        binder.requirements.append(Requirement(call("le", mass, 0), mass, demand))

    def mean(f: Node) -> Node:
        return Mean.of(f * event, given) / mass

    def covariance(a: Node, b: Node) -> Node:
        return mean((a - mean(a)) * (b - mean(b)))

    if name == "P":
        return mean(binder.truth(operands[0]))
    a, b = binder.number(operands[0]), binder.number(operands[-1])
    if name == "Quantile":
        outside = call("le", b, 0) + call("le", 1, b)
        if b.variables or outside is ONE:
            raise binder.error(operands[1], "the level must be a number between 0 and 1.")
        binder.requirements.append(Requirement(outside, b, "the level must lie between 0 and 1"))
        return Quantile.of(a, b, event, given)
    if name == "Corr":
        return covariance(a, b) / (covariance(a, a) ** HALF * covariance(b, b) ** HALF)
    return mean(a) if name == "E" else covariance(a, b)


def entry(binder: Binder, tree: Syntax) -> Node:
    name, (*parts, conditions) = tree.value, tree.parts
    table = binder.names.lookup(name)
    if not isinstance(table, Indexed) or conditions.parts:
        lists = [n for n, p in binder.names.parameters.nodes.items() if isinstance(p, Indexed)]
        hint = suggestion(name, [*OPERATORS, *lists])
        raise binder.error(tree, f"'{name}' is neither an operator nor a list or table. {hint}")
    if len(parts) != table.rank:
        raise binder.error(tree, f"'{name}' takes {table.rank} index{'es' * (table.rank > 1)}.")
    indices = [binder.value(part) for part in parts]
    columns = [
        _keys(binder, name, part, index, [key[k] for key in table.entries])
        for k, (part, index) in enumerate(zip(parts, indices, strict=True))
    ]
    constant = [Number.of(i.data[1]) if isinstance(i, Level) else i for i in indices]
    choices = [substitute(choice, binder.unknown) for choice in table.entries.values()]
    return pick(constant, list(zip(*columns, strict=True)), choices)


def _keys(binder: Binder, name: str, at: Syntax, index: Node, keys: list[str]) -> list[float]:
    """The keys as values of `index`, which must find an entry wherever its levels are known."""
    levels = binder.names.levels
    if (texts := levels.texts(index)) is not None:
        if missing := sorted(set(texts) - set(keys)):
            hint = suggestion(missing[0], dict.fromkeys(keys))
            raise binder.error(at, f"'{name}' has no entry for the level '{missing[0]}'. {hint}")
        return [levels.code(key) for key in keys]
    numbers = [numeric(key) for key in keys]
    if None in numbers:
        raise binder.error(at, f"this is a number, but the keys of '{name}' are text.")
    if same := same_number(keys):
        raise binder.error(at, f"this is a number, and in '{name}' {same}. Index by text.")
    taken = [value for value, _ in index.law.levels] if isinstance(index, Variable) else [index]
    for value in taken:
        if isinstance(value, Number) and value.value not in numbers:
            first = " A list is indexed from 1." * (value.value == 0)
            raise binder.error(at, f"'{name}' has no entry for {float(value.value):g}.{first}")
    return [float(number or 0) for number in numbers]


def same_number(keys: Iterable[str]) -> str | None:
    """Words for two keys, such as 1.1 and 1.10, that differ only as text."""
    first: dict[Fraction | None, str] = {}
    for key in keys:
        if (other := first.setdefault(numeric(key), key)) != key:
            return f"the keys '{other}' and '{key}' are the same number"
    return None


def numeric(text: str) -> Fraction | None:
    try:
        return Fraction(repr(float(text)))
    except ValueError:
        return None
