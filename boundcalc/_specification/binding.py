"""What the parts of the binder ask of a study's names, and of the binder itself."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Protocol

from boundcalc._errors import InputError
from boundcalc._language.graph import Node
from boundcalc._language.syntax import Expression, Syntax
from boundcalc._population.law import Requirement
from boundcalc._specification.levels import Levels
from boundcalc._specification.parameters import Indexed, Parameters


class Names(Protocol):
    """The names that an expression may use. `Population` supplies them."""

    levels: Levels
    parameters: Parameters
    notes: list[str]
    size: int | None
    notation: dict[str, Expression]

    def lookup(self, name: str) -> Node | Indexed | None: ...

    def known(self) -> Iterable[str]: ...


class BindingContext(Protocol):
    """A `Binder` at work on an expression, as the operators see it."""

    names: Names
    unknown: Mapping[Node, Node]
    requirements: list[Requirement]
    domain: Node
    operator_depth: int

    def error(self, at: Syntax, cause: str) -> InputError: ...

    def refuse_in_assumption(self, at: Syntax, subject: str) -> None: ...

    def value(self, tree: Syntax) -> Node: ...

    def number(self, tree: Syntax) -> Node: ...

    def comparable(self, tree: Syntax, node: Node, other: Node) -> Node: ...

    def truth(self, tree: Syntax) -> Node: ...

    def written_out(self, tree: Syntax) -> Syntax: ...
