"""Families of targets: one functional, taken within each of many domains.

A family is differentiated once, for a member whose number m is left open. So its cost does not
grow with the number of domains, unless something asks for a member's own graph.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from boundcalc._language.functions import complement
from boundcalc._language.graph import (
    ONE,
    ZERO,
    Node,
    Number,
    Unknown,
    call,
    is_comparison,
    product,
    substitute,
    walk,
)
from boundcalc._population.expectation import lower
from boundcalc._quadrature.members import AtMember, MemberIndex, in_domain, member_indices
from boundcalc._specification.model import Model
from boundcalc._specification.population import Check, Population
from boundcalc._specification.targets import (
    DeclaredTarget,
    Target,
    declare_target,
    differentiated,
)
from boundcalc._specification.validation import Validator
from boundcalc._types import Array


@dataclass(frozen=True, eq=False)
class Domains:
    """Disjoint sets of units. In domain m the nodes `by` take the values in row m of `keys`.

    `position` is the number of a unit's domain, or −1 for a unit in none. `index` is the number m,
    left open.
    """

    by: tuple[Node, ...]
    keys: Array
    labels: Sequence[str]
    position: Node
    index: MemberIndex

    @property
    def indicator(self) -> Node:
        """1 for a unit of domain m."""
        return in_domain(self.position, self.index)

    def event(self, member: int, population: Population) -> Node:
        """One domain as a study would write it, such as region == 'North'."""
        pairs = zip(self.by, self.keys[member].tolist(), strict=True)
        return product(_takes(node, value, population) for node, value in pairs)


def _takes(node: Node, value: float, population: Population) -> Node:
    levels = population.levels
    if levels.texts(node) is not None:
        return call("eq", node, levels.node(levels.text(value)))
    if is_comparison(node):
        return node if value else complement(node)
    return call("eq", node, Number.of(Fraction(repr(value))))


@dataclass(frozen=True, eq=False)
class Family:
    """Targets that differ only in their domain. Any other target is a family of one.

    `members` are their places among the study's targets. `template` is member m, with m left
    open; for a family of one it is the target itself, and `domains` is None. `name` is empty where
    the members were written out one by one, as in E[Y | region == 3].
    """

    name: str
    members: tuple[int, ...]
    template: Target
    domains: Domains | None = None

    @property
    def position(self) -> Node:
        """The number, within the family, of the member whose domain a unit is in; −1 if none."""
        return self.domains.position if self.domains else ZERO

    @cached_property
    def influence(self) -> Node | None:
        """The function g of a unit for which member m has the gradient 1{position = m} g + c_m.

        The constant c_m is 0 for a mean and minus the value for a total. None if a member's
        gradient varies outside its domain, as with a national poverty line, or holds unknowns.
        """
        gradient = self.template.influence
        if self.domains is None:
            return gradient
        indicator = self.domains.indicator
        inside, outside = [substitute(gradient, {indicator: value}) for value in (ONE, ZERO)]
        if outside.variables or self.template.slopes:
            return None
        difference = inside - outside
        parts = walk(difference, lambda node: bool(node.variables) and not node.opaque)
        constants = [node for node in parts if member_indices(node) and not node.variables]
        result = substitute(difference, {c: AtMember.of(c, [self.position]) for c in constants})
        return None if member_indices(result) else result


@dataclass(frozen=True, eq=False)
class FamilySource:
    """What a family's members are made from, when one is needed on its own."""

    family: Family
    domains: Domains
    declared: DeclaredTarget
    population: Population
    model: Model

    @cached_property
    def twin(self) -> Target:
        """The template with a second open number m′, for the covariance of two members."""
        index = self.domains.index
        other = MemberIndex.of(f"{index.name}′", index.size)
        return differentiated(self.declared.substituted({index: other}), self.model)


class Member(Target):
    """A target of a family. Its graph is built when it is first needed."""

    source: FamilySource
    number: int
    _written: DeclaredTarget | None

    def __init__(
        self,
        source: FamilySource,
        number: int,
        name: str,
        text: str,
        written: DeclaredTarget | None = None,
    ) -> None:
        vars(self).update(source=source, number=number, name=name, text=text, _written=written)

    @cached_property
    def _declared(self) -> DeclaredTarget:
        if self._written:
            return self._written
        source = self.source
        domain = source.domains.event(self.number, source.population)
        expression = source.declared.expression
        return declare_target(self.name, expression, source.population, source.model, domain)

    @cached_property
    def alone(self) -> Target:
        """The same target, as if it had been declared without its family."""
        return replace(differentiated(self._declared, self.source.model), text=self.text)

    @property
    def functional(self) -> Node:
        return self._declared.functional

    @property
    def value(self) -> Node:
        return self.alone.value

    @property
    def influence(self) -> Node:
        return self.alone.influence

    @property
    def slopes(self) -> Mapping[Unknown, Node]:
        return self.alone.slopes if self.source.family.template.slopes else {}

    @property
    def checks(self) -> tuple[Check, ...]:
        return self.alone.checks

    @property
    def holds_unknowns(self) -> bool:
        return self.source.family.template.holds_unknowns


def families_of(targets: Sequence[Target]) -> tuple[Family, ...]:
    """The targets by family, in order of first appearance.

    The members of a family that is not there in full, in its own places, count as single targets.
    """
    families: dict[Family, None] = {}
    complete: dict[Family, bool] = {}
    for place, target in enumerate(targets):
        if isinstance(target, Member):
            family = target.source.family
            if family not in complete:
                complete[family] = _is_complete(family, targets)
            if complete[family] and family.members[target.number] == place:
                families[family] = None
                continue
        families[Family(target.name, (place,), target)] = None
    return tuple(families)


def _is_complete(family: Family, targets: Sequence[Target]) -> bool:
    present = [targets[place] for place in family.members if place < len(targets)]
    numbers = [t.number for t in present if isinstance(t, Member) and t.source.family is family]
    return numbers == list(range(len(family.members)))


def check_targets(targets: Sequence[Target], validator: Validator) -> None:
    """Refuse a target whose operators require what the population lacks, as an empty event does."""
    for family in families_of(targets):
        for check in family.template.checks:
            breach = lower(check[1].breach)
            if not (indices := member_indices(breach)):
                validator.check([check])
                continue
            suspects = np.arange(len(family.members))
            if not breach.variables:
                suspects = np.flatnonzero(validator.grid.member_values(breach, indices))
            for number in suspects:
                validator.check(targets[family.members[number]].checks)
