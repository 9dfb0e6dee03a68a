"""What square brackets mean: E[…] and its kin, and the entry of a list or table."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction

from boundcalc._errors import suggestion
from boundcalc._language.copies import swapped, units_of
from boundcalc._language.graph import HALF, ONE, Level, Node, Number, call, product, substitute
from boundcalc._language.operators import OPERATORS, Density, Mean, Quantile
from boundcalc._language.syntax import Syntax
from boundcalc._language.tables import pick
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.law import Requirement
from boundcalc._population.variables import Variable
from boundcalc._specification.binding import BindingContext
from boundcalc._specification.parameters import Indexed

EVENTS = ("compare", "and", "or", "not")

LOOSE_COPY = (
    "a primed name is the variable of another unit, so an operator must average over it, as in"
    " E[abs(Y - Y')] or P[Y' <= Y | Y]."
)
_YIELDING = ("Total", "Gini", "Density")  # a study written before these may have such a table


def is_operator(binder: BindingContext, name: str) -> bool:
    """Whether `name[…]` is an operator, and not an entry of the study's list or table."""
    if name in _YIELDING and isinstance(binder.names.lookup(name), Indexed):
        return False
    return name in OPERATORS


def operator(binder: BindingContext, tree: Syntax) -> Node:
    """The node of E[… | …] or another operator. An outermost one is taken within the domain."""
    domain = ONE if binder.operator_depth else binder.domain
    binder.operator_depth += 1
    try:
        node = _operator(binder, tree, domain)
    finally:
        binder.operator_depth -= 1
    if not binder.operator_depth and any(units_of(node)):
        raise binder.error(tree, LOOSE_COPY)
    return node


def _operator(binder: BindingContext, tree: Syntax, domain: Node) -> Node:
    name, (*operands, conditions) = tree.value, tree.parts
    if len(operands) != OPERATORS[name]:
        usage = {1: "a", 2: "a, level" if name == "Quantile" else "a, b"}[OPERATORS[name]]
        raise binder.error(tree, f"write {name}[{usage}], or {name}[{usage} | conditions].")
    events = [part for part in conditions.parts if binder.written_out(part).kind in EVENTS]
    event = product(map(binder.truth, events))
    given = [binder.value(part) for part in conditions.parts if part not in events]
    read = {"P": binder.truth, "Density": binder.value}.get(name, binder.number)
    a, b = read(operands[0]), read(operands[-1])
    event *= product(swapped(domain, 0, unit) for unit in units_of(a, b, event, *given) or [0])
    if name == "Total":
        return _size(binder, tree, given) * Mean.of(a * event)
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

    if name == "Quantile":
        outside = call("le", b, 0) + call("le", 1, b)
        if b.variables or outside is ONE:
            raise binder.error(operands[1], "the level must be a number between 0 and 1.")
        binder.requirements.append(Requirement(outside, b, "the level must lie between 0 and 1"))
        return Quantile.of(a, b, event, given)
    if name == "Gini":
        return _mean_difference(binder, tree, a, event, given) / (2 * mean(a))
    if name == "Density":
        binder.refuse_in_assumption(tree, "a density")
        if not a.variables:
            raise binder.error(tree, "this is a constant, which has no density.")
        return Density.of(a, given) * Mean.of(event, [a, *given]) / mass
    if name == "Corr":
        return covariance(a, b) / (covariance(a, a) ** HALF * covariance(b, b) ** HALF)
    return mean(a) if name in ("E", "P") else covariance(a, b)


def _mean_difference(
    binder: BindingContext, tree: Syntax, a: Node, event: Node, given: list[Node]
) -> Node:
    """E|a − a′| for two units that both lie in `event`, and share their levels of `given`."""
    binder.refuse_in_assumption(tree, "the Gini index")
    if any(units_of(a, event, *given)):
        raise binder.error(tree, "Gini[…] makes its own copy of the unit. Leave out the primes.")
    if not all(map(is_discrete, given)):
        cause = "a Gini index may be given events or discrete variables only. Use an interval."
        raise binder.error(tree, cause)
    same = product(call("eq", label, swapped(label, 0, 1)) for label in given)
    both = event * swapped(event, 0, 1) * same
    mass = Mean.of(both, given) if given else Mean.of(event) ** 2
    return Mean.of(call("abs", a - swapped(a, 0, 1)) * both, given) / mass


def _size(binder: BindingContext, tree: Syntax, given: list[Node]) -> int:
    """The N of Total[a | event] = N E[a × event]."""
    if given:
        cause = (
            "only an event may stand after the | of a total, as in Total[Y | X > 0]. For one total"
            ' at each level of X, write { of = "Total[Y]", by = "X" }.'
        )
        raise binder.error(tree, cause)
    if (size := binder.names.size) is None:
        cause = (
            "a total is the number of units times a mean, and this population has no size. Give"
            " one at the top of the study, as in size = 5000, or declare a [frame]."
        )
        raise binder.error(tree, cause)
    return size


def entry(binder: BindingContext, tree: Syntax) -> Node:
    """The node of name[index, …], an entry of a list or table of parameters."""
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


def _keys(
    binder: BindingContext, name: str, at: Syntax, index: Node, keys: list[str]
) -> list[float]:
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
