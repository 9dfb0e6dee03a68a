"""Nodes taken apart: the summands of a sum, the factors of a product, and events."""

from collections.abc import Callable, Sequence

from boundcalc._language.functions import complement
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Call,
    Node,
    Number,
    Product,
    Sum,
    is_comparison,
    multiply,
    product,
    total,
)
from boundcalc._population.variables import Variable
from boundcalc._symbolic.integration.translate import is_bernoulli


def summands(node: Node) -> list[Node]:
    """Nodes that add up to `node`, none of which is a sum of several."""
    if not isinstance(node, Sum):
        return [] if node is ZERO else [node]
    constant: list[Node] = [Number.of(node.constant)] if node.constant else []
    return constant + [scale * term for term, scale in node.terms]


def coefficient(node: Node) -> tuple[Number, Node]:
    """`node` as a number times the rest."""
    if isinstance(node, Number):
        return node, ONE
    if isinstance(node, Sum) and len(node.args) == 1 and not node.constant:
        return Number.of(node.data[1][0]), node.args[0]
    return ONE, node


def factors(node: Node) -> list[Node]:
    """Nodes that multiply to `node`: a number, and powers of nodes that are no products."""
    number, rest = coefficient(node)
    powers = [multiply([power]) for power in rest.factors] if isinstance(rest, Product) else [rest]
    return [factor for factor in (number, *powers) if factor is not ONE]


def split_product(node: Node, test: Callable[[Node], object]) -> tuple[Node, Node]:
    """The product of the factors that pass the test, and that of the others."""
    parts = factors(node)
    return product(filter(test, parts)), product(part for part in parts if not test(part))


def split_sum(node: Node, test: Callable[[Node], object]) -> tuple[Node, Node]:
    """The sum of the summands that pass the test, and that of the others."""
    passing = total(filter(test, summands(node)))
    return passing, node - passing


def common_factor(nodes: Sequence[Node]) -> Node:
    """The factors that all the nodes have, with their coefficient if it differs only in sign."""
    numbers, products = zip(*map(coefficient, nodes), strict=True)
    sizes = {abs(number.value) for number in numbers}
    shared = product(set.intersection(*[set(factors(rest)) for rest in products]))
    return shared * (sizes.pop() if len(sizes) == 1 else 1)


def is_constant(node: Node) -> bool:
    return not node.variables


def is_event(node: Node) -> bool:
    """Whether `node` is plainly 0 or 1: a comparison, or a product or complement of events."""
    if isinstance(node, Product):
        return all(power > 0 and is_event(factor) for factor, power in node.factors)
    if isinstance(node, Sum) and node.constant == 1 and set(node.data[1]) == {-1}:
        return is_event(1 - node)
    if isinstance(node, Sum) and not node.constant and node.data[1] == (1, 1):
        return _is_union(*node.args) or _is_union(*reversed(node.args))
    return is_comparison(node) or is_bernoulli(node)


def _is_union(first: Node, second: Node) -> bool:
    """Whether first + second is `a or b`, which is a + (not a) × b."""
    complements = {1 - first}
    if isinstance(first, Call) and first.name in ("lt", "le"):
        complements.add(complement(first))
    return is_event(first) and is_event(second) and not complements.isdisjoint(factors(second))


def fixed_levels(event: Node) -> dict[Node, Node]:
    """The value that each variable must have for the event to hold, such as 1 for A in A == 1."""
    levels: dict[Node, Node] = {}
    for factor in factors(event):
        if is_bernoulli(factor):
            levels[factor] = ONE
        elif is_bernoulli(1 - factor):
            levels[1 - factor] = ZERO
        elif isinstance(factor, Call) and factor.name == "eq":
            for variable, level in (factor.args, factor.args[::-1]):
                if isinstance(variable, Variable) and is_constant(level):
                    levels[variable] = level
    return levels


def is_dirac(node: Node) -> bool:
    return isinstance(node, Call) and node.name == "dirac"
