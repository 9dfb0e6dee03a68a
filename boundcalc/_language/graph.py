"""Expressions as an immutable graph in which equal nodes are one object.

Sums and products collect like terms and do nothing more. So `Y - m` cancels exactly where Y is
replaced by m, while nothing that a user wrote is expanded or evaluated behind their back.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, Self
from weakref import WeakValueDictionary

_NODES: WeakValueDictionary[Any, Any] = WeakValueDictionary()
_NOTHING: frozenset[Any] = frozenset()
_TALL = 30  # from this height a node is pickled as a flat list, within any recursion limit
_FOLDED_BITS = 4096  # a power of a number stays a power past this size, so 9^9^9 costs nothing
_DISTRIBUTED = 12  # past this power, the factors of a modest product may overflow apart


class Node:
    """A function of the population's variables. Build one with `of` or with arithmetic.

    `free` holds the leaves that need a value, and `variables` the random ones that it depends on.
    """

    __slots__ = ("__weakref__", "args", "data", "free", "order", "variables")
    args: tuple[Node, ...]
    data: Any
    free: frozenset[Node]
    variables: frozenset[Any]
    order: tuple[int, int]
    opaque = False  # whether substitution and differentiation stop here
    indexes_members = False  # whether it is the open number of a member of a family of targets

    @classmethod
    def _intern(cls, args: tuple[Node, ...], data: Any) -> Self:
        key = (cls, args, data)
        node = _NODES.get(key)
        if node is None:
            node = object.__new__(cls)
            node.args, node.data = args, data
            node.free = _union([arg.free for arg in args])
            node.variables = _union([arg.variables for arg in args])
            # The order of terms, and so of rounding, must be the same in every process.
            digest = hash((_digest(data), _digest(cls), *[arg.order for arg in args]))
            node.order = (1 + max([arg.order[0] for arg in args], default=0), digest)
            node._settle()
            _NODES[key] = node
        return node

    def _settle(self) -> None:
        """Correct `free` and `variables` where they are not those of the arguments."""

    def rebuilt(self, args: Sequence[Node]) -> Node:
        return self._intern(tuple(args), self.data)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.order[0] < _TALL:
            return self._intern, (self.args, self.data)
        nodes = walk(self, lambda node: node.order[0] >= _TALL)
        short = [node for node in nodes if node.order[0] < _TALL]
        at = {node: position for position, node in enumerate(nodes)}
        tall = [(type(n), [at[arg] for arg in n.args], n.data) for n in nodes[len(short) :]]
        return _unpickled, (short, tall)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.data!r}, {len(self.args)} arguments)"

    def __add__(self, other: Operand) -> Node:
        return combine([(self, 1), (as_node(other), 1)])

    def __sub__(self, other: Operand) -> Node:
        return combine([(self, 1), (as_node(other), -1)])

    def __rsub__(self, other: Operand) -> Node:
        return combine([(self, -1), (as_node(other), 1)])

    def __neg__(self) -> Node:
        return combine([(self, -1)])

    def __mul__(self, other: Operand) -> Node:
        return multiply([(self, 1), (as_node(other), 1)])

    def __truediv__(self, other: Operand) -> Node:
        return multiply([(self, 1), (as_node(other), -1)])

    def __rtruediv__(self, other: Operand) -> Node:
        return multiply([(self, -1), (as_node(other), 1)])

    def __pow__(self, power: Operand) -> Node:
        power = as_node(power)
        if isinstance(power, Number):
            return multiply([(self, power.value)])
        return call("pow", self, power)

    __radd__ = __add__
    __rmul__ = __mul__


def _unpickled(short: list[Node], tall: list[tuple[type[Node], list[int], Any]]) -> Node:
    nodes = list(short)
    for kind, positions, data in tall:
        nodes.append(kind._intern(tuple([nodes[at] for at in positions]), data))
    return nodes[-1]


Rational = int | Fraction
Operand = Node | Rational | float


class Number(Node):
    """An exact rational number: 0.1 is 1/10."""

    __slots__ = ()

    @classmethod
    def of(cls, value: Rational | float) -> Number:
        return cls._intern((), _plain(Fraction(value) if isinstance(value, float) else value))

    @property
    def value(self) -> Rational:
        return self.data


class Named(Node):
    """A leaf with a name."""

    __slots__ = ()

    @property
    def name(self) -> str:
        return self.data[0]


class Parameter(Named):
    """A number of the study, kept by name so that its value can change without a new graph."""

    __slots__ = ()

    @classmethod
    def of(cls, name: str) -> Parameter:
        return cls._intern((), (name,))


class Level(Named):
    """A text level, which is evaluated as its code."""

    __slots__ = ()

    @classmethod
    def of(cls, text: str, code: int) -> Level:
        return cls._intern((), (text, code))


class Unknown(Named):
    """A value supplied from outside: a number, or with arguments an unknown function of them."""

    __slots__ = ()
    opaque = True

    @classmethod
    def of(cls, name: str, *args: Node) -> Unknown:
        return cls._intern(args, (name,))

    def _settle(self) -> None:
        self.free = frozenset([self])


class Sum(Node):
    """constant + Σ coefficient × argument."""

    __slots__ = ()

    @property
    def constant(self) -> Rational:
        return self.data[0]

    @property
    def terms(self) -> Iterator[tuple[Node, Rational]]:
        return zip(self.args, self.data[1], strict=True)

    def rebuilt(self, args: Sequence[Node]) -> Node:
        return combine(zip(args, self.data[1], strict=True), self.constant)


class Product(Node):
    """Π argument ^ power. A factor of exactly 0 makes it 0, whatever the others are."""

    __slots__ = ()

    @property
    def factors(self) -> Iterator[tuple[Node, Rational]]:
        return zip(self.args, self.data, strict=True)

    def rebuilt(self, args: Sequence[Node]) -> Node:
        return multiply(zip(args, self.data, strict=True))


class Call(Named):
    """One of the functions in `functions.py`."""

    __slots__ = ()

    def rebuilt(self, args: Sequence[Node]) -> Node:
        return call(self.name, *args)


def _plain(value: Rational) -> Rational:
    """Whole numbers as `int`, whose arithmetic is far quicker."""
    return int(value) if value.denominator == 1 else value


def _union(sets: list[frozenset[Any]]) -> frozenset[Any]:
    union = _NOTHING
    for part in sets:
        if not part <= union:
            union = part if union <= part else union | part
    return union


def _digest(data: Any) -> int:
    if isinstance(data, str):
        return zlib.crc32(data.encode(errors="replace"))
    if isinstance(data, tuple):
        return hash(tuple([_digest(item) for item in data]))
    if isinstance(data, int | Fraction):
        return hash(2 * data)  # Python hashes -1 and -2 alike
    if isinstance(data, type):
        return _digest(data.__name__)
    return 0 if data is None else data.digest


def as_node(value: Operand) -> Node:
    return value if isinstance(value, Node) else Number.of(value)


ZERO, ONE, HALF = Number.of(0), Number.of(1), Number.of(Fraction(1, 2))
COMPARISONS = ("lt", "le", "eq")


def combine(terms: Iterable[tuple[Node, Rational]], constant: Rational = 0) -> Node:
    """The linear combination of `terms`."""
    coefficients: dict[Node, Rational] = {}
    for node, coefficient in terms:
        if type(node) is Number:
            constant += coefficient * node.data
        elif type(node) is Sum:
            constant += coefficient * node.constant
            for inner, factor in node.terms:
                coefficients[inner] = coefficients.get(inner, 0) + coefficient * factor
        else:
            coefficients[node] = coefficients.get(node, 0) + coefficient
    args = tuple(
        sorted([node for node, c in coefficients.items() if c], key=lambda node: node.order)
    )
    if not args:
        return Number.of(constant)
    if len(args) == 1 and coefficients[args[0]] == 1 and not constant:
        return args[0]
    return Sum._intern(args, (_plain(constant), tuple([_plain(coefficients[arg]) for arg in args])))


def multiply(factors: Iterable[tuple[Node, Rational]]) -> Node:
    """The product of powers. Only whole powers are distributed: √(x²) is not x."""
    exponents: dict[Node, Rational] = {}
    scale: Any = 1
    pending = list(factors)
    while pending:
        node, power = pending.pop()
        whole = power.denominator == 1
        spreads = whole and -_DISTRIBUTED <= power <= _DISTRIBUTED
        if node is ONE or not power:
            continue
        if node is ZERO and power > 0:
            return ZERO
        if whole and type(node) is Number and _foldable(node.data, power):
            scale *= (node.data if power > 0 else Fraction(node.data)) ** power
        elif spreads and type(node) is Product:
            pending += [(inner, _plain(power * exponent)) for inner, exponent in node.factors]
        elif spreads and type(node) is Sum and len(node.args) == 1 and not node.constant:
            pending += [(node.args[0], power), (Number.of(node.data[1][0]), power)]
        elif node in exponents and not whole:
            pending.append((node, _plain(exponents.pop(node) + power)))
        else:
            exponents[node] = _plain(exponents.get(node, 0) + power)
    args = tuple(sorted([node for node, p in exponents.items() if p], key=lambda node: node.order))
    powers = tuple(
        [1 if is_comparison(arg) and exponents[arg] > 0 else exponents[arg] for arg in args]
    )
    if not args:
        return Number.of(scale)
    product = args[0] if powers == (1,) else Product._intern(args, powers)
    return product if scale == 1 else combine([(product, scale)])


def _foldable(base: Rational, power: Rational) -> bool:
    bits = base.numerator.bit_length() + base.denominator.bit_length()
    return base != 0 and (abs(power) == 1 or bits * abs(int(power)) <= _FOLDED_BITS)


def is_comparison(node: Node) -> bool:
    """Whether `node` is the indicator of a < b, a ≤ b or a = b."""
    return type(node) is Call and node.name in COMPARISONS


def call(name: str, *operands: Operand) -> Node:
    """The function `name` of `functions.py`, applied. Only exact special values are worked out."""
    args = tuple([as_node(operand) for operand in operands])
    first = args[0] if args else None
    if name == "where" and (type(first) is Number or args[1] is args[2]):
        return args[2] if first is ZERO else args[1]
    if name in COMPARISONS and type(first) is Number and type(args[1]) is Number:
        a, b = first.data, args[1].data
        return Number.of(int({"lt": a < b, "le": a <= b, "eq": a == b}[name]))
    if (name, first) in (("exp", ZERO), ("log", ONE)):
        return ONE if name == "exp" else ZERO
    if name == "log" and type(first) is Call and first.name == "exp":
        return first.args[0]
    if name == "abs" and type(first) is Number:
        return Number.of(abs(first.data))
    if name == "pow" and type(args[1]) is Number:
        return args[0] ** args[1]
    return Call._intern(args, (name,))


def total(nodes: Iterable[Node]) -> Node:
    return combine([(node, 1) for node in nodes])


def product(nodes: Iterable[Node]) -> Node:
    return multiply([(node, 1) for node in nodes])


def walk(root: Node, enter: Callable[[Node], bool] = lambda node: not node.opaque) -> list[Node]:
    """The nodes under `root`, each once, lowest first."""
    seen, pending = {root}, [root]
    while pending:
        node = pending.pop()
        if enter(node):
            fresh = set(node.args) - seen
            seen |= fresh
            pending += fresh
    return sorted(seen, key=lambda node: node.order)


def substitute(root: Node, replacements: Mapping[Any, Node]) -> Node:
    """`root` with nodes replaced, outside opaque nodes."""
    done = dict(replacements)
    for node in walk(root, lambda node: not node.opaque and node not in replacements):
        if node not in done and not node.opaque and any(arg in done for arg in node.args):
            done[node] = node.rebuilt([done.get(arg, arg) for arg in node.args])
    return done.get(root, root)


def unknowns_in(*nodes: Node) -> tuple[Unknown, ...]:
    """The unknowns that are free in any of the nodes, in a fixed order."""
    leaves = {leaf for node in nodes for leaf in node.free if isinstance(leaf, Unknown)}
    return tuple(sorted(leaves, key=lambda leaf: leaf.order))
