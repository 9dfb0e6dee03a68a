"""An integrand over a frame, split into what depends on the row and what on the member.

Let f(row, m) hold the indicator I of member m's domain. For a row inside the domain, m is the
row's own member, so f is a function of the row alone. Outside, f is a polynomial

    Σ_k  b_k(row) × A_k(m) × Π S(stratum of the row, m),

where each S is a mean within strata (or PSUs) that is 0 unless the stratum meets the domain.
This module finds those forms by algebra; `member_sums` adds them up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from boundcalc._language.algebra import MEMO
from boundcalc._language.graph import ONE, ZERO, Call, Node, Product, Sum, Unknown, total
from boundcalc._population.conditioning import Given
from boundcalc._population.integrals import GroupMean, Integral
from boundcalc._population.substitution import replaced
from boundcalc._population.variables import Variable
from boundcalc._quadrature.members import MemberIndex, in_domain, is_domain_indicator

_MAX_TERMS = 20_000  # each costs a pass over the rows
_MAX_POWER = 4  # a higher power of a sum has too many terms to multiply out
_AT_ROW = "`at the row's member`"


class NotSeparableError(Exception):
    """The integrand has no such form, and must be evaluated for each member in turn."""


class LocalMean(GroupMean):
    """The part of a `GroupMean` that is 0 unless the group is near the member's domain."""

    __slots__ = ()


class Monomial(NamedTuple):
    """A(m) × Π S: `constant` is free of the row, and `means` are the group means."""

    constant: Node = ONE
    means: tuple[GroupMean, ...] = ()

    def times(self, other: Monomial) -> Monomial:
        means = sorted((*self.means, *other.means), key=lambda mean: mean.order)
        return Monomial(self.constant * other.constant, tuple(means))


Polynomial = dict[Monomial, Node]  # with its coefficient b(row)


@dataclass(frozen=True)
class Varying:
    """The leaves that differ between members, each paired with the index that it follows.

    Besides an index itself, that may be the trial value of each domain's quantile. `outer` holds
    all the leaves that have a value outside the integral.
    """

    row: Variable
    outer: frozenset[Node]
    leaves: frozenset[tuple[Node, MemberIndex]]

    def indices(self, node: Node) -> frozenset[MemberIndex]:
        return frozenset(index for leaf, index in self.leaves if leaf in node.free)

    def is_constant(self, node: Node) -> bool:
        """Whether `node` is one number for each member."""
        return node.free <= self.outer


def _rewritten(f: Node, varying: Varying, rule: Callable[[Node], Node]) -> Node:
    """`f` with `rule` applied to its indicators, member constants and group means."""
    done: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if node not in done:
            if not varying.indices(node):
                done[node] = node
            elif varying.is_constant(node) or isinstance(node, GroupMean) or _is_over_copy(node):
                done[node] = rule(node)
            elif is_domain_indicator(node):
                if node.args[0].free != {varying.row}:
                    raise NotSeparableError
                done[node] = rule(node)
            elif _is_within_row(node) or not node.opaque:
                done[node] = _rebuilt(node, [visit(arg) for arg in node.args])
            else:
                raise NotSeparableError
        return done[node]

    return visit(f)


def _is_within_row(node: Node) -> bool:
    return isinstance(node, Integral) and not any(variable.is_frame for variable in node.over)


def _is_over_copy(node: Node) -> bool:
    """A sum over another unit's row, as in a Gini index. It is needed only inside the domain."""
    return isinstance(node, Integral) and any(v.is_frame and v.unit for v in node.over)


def _is_average(node: Node) -> bool:
    return isinstance(node, Call) and node.name == "average"


def _rebuilt(node: Node, args: list[Node]) -> Node:
    if args[0] is ZERO and (isinstance(node, Integral) or _is_average(node)):
        return ZERO
    if isinstance(node, Integral) and not node.surface and args[0].free.isdisjoint(node.over):
        return args[0]
    return node.rebuilt(args)


@lru_cache(MEMO)
def positions(f: Node, varying: Varying) -> dict[MemberIndex, Node]:
    """For each index whose domain `f` tests a row for, the number of the row's domain."""
    tested: dict[MemberIndex, Node] = {}

    def note(node: Node) -> Node:
        if is_domain_indicator(node) and not varying.is_constant(node):
            (index,) = varying.indices(node)
            if tested.setdefault(index, node.args[0]) is not node.args[0]:
                raise NotSeparableError  # the row's domain depends on a variable beside the frame
        return node

    _rewritten(f, varying, note)
    return tested


@lru_cache(MEMO)
def expanded(f: Node, varying: Varying, inside: frozenset[MemberIndex]) -> Polynomial:
    """`f` for a row that is in the domain of each index of `inside`, and of no other."""

    def decided(node: Node) -> Node:
        if is_domain_indicator(node) and not varying.is_constant(node):
            return ONE if varying.indices(node) <= inside else ZERO
        return node

    def split(node: Node) -> Node:
        if not isinstance(node, GroupMean) or len(indices := varying.indices(node)) > 1:
            return node
        if indices <= inside:
            (index,) = indices
            position = positions(f, varying)[index]
            if Given(labels=node.labels).fixes(position):  # the row's whole group is in the domain
                return LocalMean.of(in_domain(position, index) * node.inner, node.labels)
        return _split_mean(node, varying)

    def at_row(node: Node) -> Node:
        indices = varying.indices(node)
        if indices <= inside and _is_over_copy(node) and not varying.is_constant(node):
            leaves = [leaf for leaf, _ in varying.leaves]
            return replaced(node, {leaf: Unknown.of(_AT_ROW, leaf) for leaf in leaves})
        if indices <= inside:
            return Unknown.of(_AT_ROW, node)
        if indices.isdisjoint(inside):
            return node
        if node.opaque:
            raise NotSeparableError
        return node.rebuilt([at_row(arg) if varying.indices(arg) else arg for arg in node.args])

    rewritten = f
    for rule in (decided, split, at_row):
        rewritten = _rewritten(rewritten, varying, rule)
    return _polynomial(rewritten, varying)


def at_row_leaves(node: Node) -> list[Unknown]:
    """The leaves that stand for their argument, taken at the member of the row's domain."""
    return [leaf for leaf in node.free if isinstance(leaf, Unknown) and leaf.name == _AT_ROW]


def _split_mean(mean: GroupMean, varying: Varying) -> Node:
    """A group mean as Σ A_k(m) × (the group mean of b_k), plus the part near the domain."""
    outside = expanded(mean.inner, varying, frozenset())
    return LocalMean.of(mean.inner, mean.labels) + total(
        monomial.constant * (GroupMean.of(b, mean.labels) if b.variables else b)
        for monomial, b in outside.items()
        if not monomial.means
    )


@lru_cache(MEMO)
def _polynomial(node: Node, varying: Varying) -> Polynomial:
    if not varying.indices(node):
        return {} if node is ZERO else {Monomial(): node}
    if varying.is_constant(node):
        return {Monomial(node): ONE}
    if isinstance(node, GroupMean):
        return {Monomial(ONE, (node,)): ONE}
    if isinstance(node, Sum):
        terms = [(m, c * b) for arg, c in node.terms for m, b in _polynomial(arg, varying).items()]
        return _collected([*terms, (Monomial(), node.constant * ONE)])
    if isinstance(node, Product):
        return _product(node, varying)
    chooses = isinstance(node, Call) and node.name in ("where", "pick")
    if chooses and not varying.indices(node.args[0]):
        branches = [_polynomial(arg, varying) for arg in node.args[1:]]
        monomials = dict.fromkeys(m for branch in branches for m in branch)
        return {
            m: node.rebuilt([node.args[0], *[branch.get(m, ZERO) for branch in branches]])
            for m in monomials
        }
    first, *others = node.args
    if (_is_within_row(node) or _is_average(node)) and not any(map(varying.indices, others)):
        return {m: _rebuilt(node, [b, *others]) for m, b in _polynomial(first, varying).items()}
    raise NotSeparableError


def _product(node: Product, varying: Varying) -> Polynomial:
    result: Polynomial = {Monomial(): ONE}
    for factor, power in node.factors:
        if varying.is_constant(factor) or not varying.indices(factor):
            factor, power = factor**power, 1
        if power not in range(1, _MAX_POWER + 1):
            raise NotSeparableError
        terms = _polynomial(factor, varying).items()
        for _ in range(int(power)):
            if len(result) * len(terms) > _MAX_TERMS:
                raise NotSeparableError
            result = _collected([(m.times(n), a * b) for m, a in result.items() for n, b in terms])
    return result


def _collected(terms: list[tuple[Monomial, Node]]) -> Polynomial:
    groups: dict[Monomial, list[Node]] = {}
    for monomial, coefficient in terms:
        groups.setdefault(monomial, []).append(coefficient)
    sums = {monomial: total(parts) for monomial, parts in groups.items()}
    return {monomial: b for monomial, b in sums.items() if b is not ZERO}
