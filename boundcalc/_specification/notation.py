"""The `[notation]` of a study: names for expressions, which are read as if written out."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping

from boundcalc._errors import InputError
from boundcalc._input.section import as_table
from boundcalc._language.graph import Node
from boundcalc._language.syntax import Expression, canonical
from boundcalc._specification.binding import BindingContext
from boundcalc._specification.expressions import expression_of

MAX_NAMES = 100  # a chain of this many names stays within the depth that Python allows
_CLAIM_NAMES = ("pi", "π", "delta", "δ")


def read_notation(table: object, declared: Collection[str]) -> dict[str, Expression]:
    """The expression of each name. `declared` holds the study's variables and parameters."""
    notation: dict[str, Expression] = {}
    for key, value in as_table(table, "[notation]").items():
        name = canonical(key)
        if name in declared or name in notation:
            raise InputError(f"[notation] {name}: the name is declared twice.")
        notation[name] = expression_of(value, f"[notation] {name}")
    if len(notation) > MAX_NAMES:
        raise InputError(f"[notation]: {len(notation)} names is past the limit of {MAX_NAMES}.")
    for name, expression in notation.items():
        if name in names_in(expression, notation):
            raise InputError(f"[notation] {name}: it depends on itself.")
    return notation


def names_in(expression: Expression, notation: Mapping[str, Expression]) -> Iterator[str]:
    """The names in `expression`, and those in the notation that it uses, each once."""
    seen: set[str] = set()
    pending = [expression]
    while pending:
        for name in pending.pop().tree.names():
            if name not in seen:
                seen.add(name)
                pending += [notation[name]] if name in notation else []
                yield name


def notation_nodes(
    notation: Mapping[str, Expression],
    binder_for: Callable[[Expression], BindingContext],
    targets: Collection[str],
) -> dict[str, Node]:
    """The node of each name, with its operators as declared, in the order written.

    A name that uses π, δ or a target is left out: it has a meaning only within a claim.
    """
    nodes = {}
    for name, expression in notation.items():
        binder = binder_for(expression)
        reserved = {*_CLAIM_NAMES, *targets}.intersection(names_in(expression, notation))
        if all(used in notation or binder.names.lookup(used) for used in reserved):
            nodes[name] = binder.value(expression.tree)
    return nodes
