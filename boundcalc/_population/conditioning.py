"""What is held fixed in a conditional expectation, and what that leaves to vary."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from boundcalc._errors import InputError
from boundcalc._language.algebra import MEMO, derivative, solve
from boundcalc._language.graph import Call, Node, Product, Sum, is_comparison
from boundcalc._language.tables import Lookup
from boundcalc._population.discrete import Categorical
from boundcalc._population.integrals import ByLevel
from boundcalc._population.variables import VALUE, Variable, ancestry, in_order, leaves_of


@dataclass(frozen=True)
class Given:
    """Whole random variables, and `labels`: functions of the others that take few values."""

    variables: frozenset[Variable] = frozenset()
    labels: tuple[Node, ...] = ()

    @property
    def nodes(self) -> tuple[Node, ...]:
        return (*in_order(self.variables), *self.labels)

    @property
    def columns(self) -> list[Node]:
        """As `nodes`, with a frame's columns in place of its row."""
        return [*leaves_of(self.variables), *self.labels]

    def fixes(self, node: Node) -> bool:
        """Whether `node` is plainly a function of what is given."""
        return node.variables <= self.variables or (bool(self.labels) and _fixes(self, node))

    def includes(self, other: Given) -> bool:
        return all(self.fixes(node) for node in other.nodes)

    def __or__(self, other: Given) -> Given:
        return conditioning((*self.nodes, *other.nodes))


class NotConditionableError(InputError):
    """A continuous function of variables that are not themselves given."""

    def __init__(self, node: Node) -> None:
        super().__init__(
            "a condition is a continuous function of variables that are not given. Declare it as"
            " a variable that rises or falls with one of them, or condition on those variables."
        )
        self.node = node


@lru_cache(MEMO)
def _fixes(given: Given, node: Node) -> bool:
    if node in given.labels:
        return True
    if isinstance(node, ByLevel):
        inner = node.inner.variables <= given.variables or not node.inner.free - node.free
        return inner and all(map(given.fixes, node.labels))
    return not node.opaque and all(map(given.fixes, node.args))


@lru_cache(MEMO)
def is_discrete(node: Node) -> bool:
    """Whether `node` plainly takes only countably many values."""
    if is_comparison(node) or isinstance(node, Lookup):
        return True
    if isinstance(node, ByLevel):
        return all(variable.law.discrete for variable in node.inner.variables)
    if node.opaque:
        return all(variable.law.discrete for variable in node.variables)
    return all(map(is_discrete, node.args))


def conditioning(nodes: Iterable[Node]) -> Given:
    """The information in `nodes`. A one-to-one function of a variable stands for the variable."""
    pending = set(nodes)
    known = {node for node in pending if isinstance(node, Variable)}
    known |= {
        row
        for node in pending
        for row in node.variables
        if row.is_frame and set(row.columns) <= pending
    }
    while revealed := {v for node in pending if (v := _revealed(node, node.variables - known))}:
        known |= revealed
    labels = sorted((node for node in pending if node.variables - known), key=lambda n: n.order)
    for label in labels:
        if not is_discrete(label):
            raise NotConditionableError(label)
    return Given(frozenset(known), tuple(labels))


def _revealed(node: Node, hidden: frozenset[Variable]) -> Variable | None:
    if len(hidden) != 1:
        return None
    (variable,) = hidden
    return variable if inverse(node, variable) else None


def inverse(node: Node, variable: Variable) -> Node | None:
    """A continuous variable as a function of VALUE, where `node` is strictly monotone in it."""
    solutions = None if variable.law.discrete else solve(node, variable, VALUE)
    if not solutions or len(solutions) > 1 or _may_vanish(derivative(node, variable)):
        return None
    return solutions[0]


def _may_vanish(slope: Node) -> bool:
    if isinstance(slope, Sum) and len(slope.args) == 1 and not slope.constant:
        return _may_vanish(slope.args[0])
    if isinstance(slope, Product):
        return any(_may_vanish(factor) for factor, power in slope.factors if power > 0)
    if isinstance(slope, Call) and slope.name in ("exp", "expit", "where"):
        return slope.name == "where"
    if isinstance(slope, Variable) and isinstance(slope.law, Categorical):
        return any(value.data == 0 for value, _ in slope.law.levels)
    return bool(slope.variables) and is_discrete(slope)


@lru_cache(MEMO)
def relevant(
    variables: frozenset[Variable], given: frozenset[Variable]
) -> tuple[frozenset[Variable], frozenset[Variable]]:
    """What a mean of `variables` must average over, and the given children that inform on those.

    This is d-separation: the part of the moral graph that is reached without crossing `given`.
    """
    families = [(child, (child.parents | {child}) - given) for child in ancestry(variables | given)]
    hidden = variables - given
    while (grown := hidden.union(*[group for _, group in families if group & hidden])) != hidden:
        hidden = grown
    return hidden, frozenset([child for child in given if child.parents & hidden])
