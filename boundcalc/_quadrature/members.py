"""Nodes that let one expression stand for every member of a family of targets."""

from __future__ import annotations

from boundcalc._language.graph import Call, Named, Node, call
from boundcalc._population.integrals import ByLevel


class MemberIndex(Named):
    """The number m of a member, from 0 to `size` − 1. It is evaluated at all of them at once."""

    __slots__ = ()
    opaque = True
    indexes_members = True

    @classmethod
    def of(cls, name: str, size: int) -> MemberIndex:
        return cls._intern((), (name, size))

    @property
    def size(self) -> int:
        return self.data[1]

    def _settle(self) -> None:
        self.free = frozenset([self])


def member_indices(node: Node) -> list[MemberIndex]:
    """The member indices that `node` depends on, in a fixed order."""
    indices = [leaf for leaf in node.free if isinstance(leaf, MemberIndex)]
    return sorted(indices, key=lambda index: index.name)


def in_domain(position: Node, index: MemberIndex) -> Node:
    """1 for a unit of member m's domain, where `position` is the number of a unit's domain."""
    return call("eq", position, index)


def is_domain_indicator(node: Node) -> bool:
    return isinstance(node, Call) and node.name == "eq" and isinstance(node.args[1], MemberIndex)


class AtMember(ByLevel):
    """A constant of each member, such as a domain's mean, taken at the member of a unit's domain.

    Its one label is the number of that domain. It is 0 for a unit in no domain.
    """

    __slots__ = ()

    def _settle(self) -> None:
        self._close(self.inner.free.difference(member_indices(self.inner)) | self.labels[0].free)
