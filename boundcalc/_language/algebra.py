"""Derivatives, polynomial coefficients and roots of a node."""

from fractions import Fraction
from functools import lru_cache

from boundcalc._errors import NoAnswerError
from boundcalc._language.functions import FUNCTIONS, exp, less, log, where
from boundcalc._language.graph import (
    HALF,
    ONE,
    ZERO,
    Call,
    Node,
    Number,
    Product,
    Sum,
    call,
    combine,
    is_comparison,
    multiply,
    substitute,
    total,
    walk,
)
from boundcalc._language.operators import Operator, outside_operators

MEMO = 1 << 16  # results kept by each cached rule: enough for the graph of a large study
_MAX_DEGREE = 12  # past this, expanding a polynomial loses more digits than quadrature does
_MAX_BRANCHES = 64  # formulas for the zeros of one node; past this they are searched for
_MAX_KINKS = 12  # in one node; each doubles its branches
_KINKED = ("abs", "min", "max", "where")
Polynomial = tuple[Node, ...]


@lru_cache(MEMO)
def derivative(root: Node, of: Node) -> Node:
    """The partial derivative, with operators and opaque nodes held fixed."""
    slopes: dict[Node, Node] = {of: ONE}
    for node in outside_operators(root):
        if node is of or node.opaque or isinstance(node, Operator):
            continue
        inner = [slopes.get(arg, ZERO) for arg in node.args]
        if any(slope is not ZERO for slope in inner):
            slopes[node] = _chain(node, inner)
    return slopes.get(root, ZERO)


def _chain(node: Node, inner: list[Node]) -> Node:
    if isinstance(node, Sum):
        return combine(zip(inner, node.data[1], strict=True))
    if isinstance(node, Product):
        return combine(
            (multiply([*node.factors, (arg, -1), (slope, 1)]), power)
            for (arg, power), slope in zip(node.factors, inner, strict=True)
            if slope is not ZERO
        )
    if not isinstance(node, Call):
        return ZERO
    # A branch that is not taken may be undefined, so the slopes are chosen, not multiplied.
    if node.name == "where":
        jump = (node.args[1] - node.args[2]) * inner[0]
        return where(node.args[0], inner[1], inner[2]) + jump
    if node.name == "pick":
        return call("pick", node.args[0], *inner[1:])
    rule = FUNCTIONS[node.name].partials
    terms = []
    for partial, slope in zip(
        rule(*node.args) if rule else [None] * len(inner), inner, strict=True
    ):
        if slope is not ZERO:
            if partial is None:
                raise NoAnswerError(f"no formula is known for a derivative of {node.name}.")
            terms.append(partial * slope)
    return total(terms)


@lru_cache(MEMO)
def coefficients(node: Node, variable: Node, centre: Node = ZERO) -> Polynomial | None:
    """`node` in powers of (variable − centre), or None if it is no polynomial of low degree."""
    if variable not in node.free and variable not in node.variables:
        return (node,)
    if node is variable:
        return (centre, ONE)
    chooses = isinstance(node, Call) and node.name in ("where", "pick")
    if not (chooses or isinstance(node, Sum | Product)):
        return None
    parts = []
    for arg in node.args:
        if (part := coefficients(arg, variable, centre)) is None:
            return None
        parts.append(part)
    if isinstance(node, Product):
        return _product_coefficients(node, parts)
    degrees = range(max(map(len, parts)))
    columns = [[part[k] if k < len(part) else ZERO for part in parts] for k in degrees]
    if isinstance(node, Sum):
        rest = [combine(zip(column, node.data[1], strict=True)) for column in columns[1:]]
        return (node.rebuilt(columns[0]), *rest)
    if len(parts[0]) > 1:
        return None
    return tuple(node.rebuilt([node.args[0], *column[1:]]) for column in columns)


def _product_coefficients(node: Product, parts: list[Polynomial]) -> Polynomial | None:
    result: Polynomial = (ONE,)
    fixed = []
    for part, power in zip(parts, node.data, strict=True):
        if len(part) == 1:
            fixed.append((part[0], power))
            continue
        if power.denominator != 1 or power < 0:
            return None
        if len(result) - 1 + power * (len(part) - 1) > _MAX_DEGREE:
            return None
        for _ in range(power):
            result = tuple(
                total(a * part[k - j] for j, a in enumerate(result) if 0 <= k - j < len(part))
                for k in range(len(result) + len(part) - 1)
            )
    return tuple(multiply([*fixed, (term, 1)]) for term in result)


def branching(node: Node, variable: Node) -> tuple[Node, Node, Node] | None:
    """For a piecewise `node`: a condition, and the node where it holds and where it does not."""
    for part in walk(node):
        if isinstance(part, Call) and variable in part.free:
            args = part.args
            if part.name == "abs":
                condition, yes, no = less(0, args[0]), args[0], -args[0]
            elif part.name in ("min", "max"):
                condition = less(*args) if part.name == "min" else less(*reversed(args))
                yes, no = args
            elif part.name == "where":
                condition, yes, no = args
            elif part.name in ("lt", "le"):
                condition, yes, no = part, ONE, ZERO
            else:
                continue
            return condition, substitute(node, {part: yes}), substitute(node, {part: no})
    return None


def by_signs(node: Node) -> Node | None:
    """A comparison such as (x − x′)(z − z′) > 0, by the signs of the factors."""
    if not isinstance(node, Call) or not is_comparison(node):
        return None
    gap, scale = node.args[1] - node.args[0], Fraction(1)
    if isinstance(gap, Sum) and len(gap.args) == 1 and not gap.constant:
        gap, scale = gap.args[0], gap.data[1][0]
    if not isinstance(gap, Product) or not set(gap.data) <= {1, -1}:
        return None
    above: Node = ONE if scale > 0 else ZERO
    below = 1 - above
    for factor in gap.args:
        up, down = less(0, factor), less(factor, 0)
        above, below = above * up + below * down, above * down + below * up
    return {"lt": above, "le": 1 - below, "eq": 1 - above - below}[node.name]


@lru_cache(MEMO)
def roots(node: Node, variable: Node) -> tuple[Node, ...] | None:
    """Formulas that include every zero of `node` in `variable`, or None if there are none to give.

    Some may be NaN or no zero: those of a branch that is not taken, or of a value out of range.
    """
    zeros: list[Node] = []
    pending = [node]
    kinks = [
        p for p in walk(node) if isinstance(p, Call) and p.name in _KINKED and variable in p.free
    ]
    for _ in range(_MAX_BRANCHES if len(kinks) <= _MAX_KINKS else 0):
        if not pending:
            return tuple(dict.fromkeys(zeros))
        branch = pending.pop()
        if (solved := solve(branch, variable, ZERO)) is not None:
            zeros += solved
        elif split := branching(branch, variable):
            pending += split[1:]
        else:
            return None
    return None


def solve(node: Node, variable: Node, value: Node, room: int = _MAX_BRANCHES) -> list[Node] | None:
    """The solutions of node = value, found by undoing one operation at a time."""
    if node is variable:
        return [value]
    if variable not in node.free:
        return []
    if node.opaque or not room:  # each abs or square doubles the solutions
        return None
    holders = [k for k, arg in enumerate(node.args) if variable in arg.free]
    if isinstance(node, Product) and value is ZERO:
        cases: list[tuple[Node, Node]] = [(node.args[k], ZERO) for k in holders if node.data[k] > 0]
    elif len(holders) == 1 and (inner := _undo(node, holders[0], value)) is not None:
        cases = [(node.args[holders[0]], item) for item in inner]
    else:
        return _quadratic(node - value, variable)
    solutions = []
    for part, wanted in cases:
        if (solved := solve(part, variable, wanted, room // len(cases))) is None:
            return None
        solutions += solved
    return solutions


def _undo(node: Node, position: int, value: Node) -> list[Node] | None:
    """The values of one argument at which `node` equals `value`."""
    arg = node.args[position]
    if isinstance(node, Sum):
        scale = node.data[1][position]
        return [(value - node + scale * arg) / scale]
    if isinstance(node, Product):
        power = node.data[position]
        rest = value / multiply(pair for pair in node.factors if pair[0] is not arg)
        if abs(power) == 1:
            return [rest**power]
        if power.denominator == 1 and power % 2:
            return [(2 * less(0, rest) - 1) * call("abs", rest) ** Fraction(1, power)]
        root = rest ** (1 / Fraction(power))
        return [root, -root] if power.denominator == 1 else [root]
    if not isinstance(node, Call):
        return None
    if node.name in ("exp", "expit", "Phi") and isinstance(value, Number) and value.value <= 0:
        return []
    if node.name == "pow":
        other = node.args[1 - position]
        return [log(value) / log(other)] if position else [value ** (1 / other)]
    if node.name == "abs":
        return [value, -value]
    inverse = {
        "exp": lambda: log(value),
        "expm1": lambda: call("log1p", value),
        "log": lambda: exp(value),
        "log1p": lambda: call("expm1", value),
        "expit": lambda: call("logit", value),
        "log_expit": lambda: value - log(-call("expm1", value)),
        "logit": lambda: call("expit", value),
        "Phi": lambda: call("probit", value),
        "probit": lambda: call("Phi", value),
        "tanh": lambda: call("logit", (1 + value) / 2) / 2,
    }.get(node.name)
    return [inverse()] if inverse else None


def _quadratic(node: Node, variable: Node) -> list[Node] | None:
    terms = coefficients(node, variable)
    if terms is None or len(terms) > 3:
        return None
    c, b, a = (*terms, ZERO, ZERO)[:3]
    if a is ZERO:
        return [] if b is ZERO else [-c / b]
    # This form does not cancel, and still gives the one root where a happens to be 0.
    q = -(b + (2 * call("le", 0, b) - 1) * (b**2 - 4 * a * c) ** HALF) / 2
    return [q / a, c / q]
