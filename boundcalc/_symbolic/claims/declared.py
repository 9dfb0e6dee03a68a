"""The `[claims]`: formulas that someone says are an influence function or a bound."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from boundcalc._errors import InputError, suggestion
from boundcalc._input.section import Section, as_table
from boundcalc._language.graph import ONE, ZERO, Node, substitute
from boundcalc._language.syntax import Expression, canonical
from boundcalc._population.conditioning import Given
from boundcalc._population.discrete import Bernoulli
from boundcalc._population.expectation import expect
from boundcalc._population.variables import Variable
from boundcalc._specification.binder import expression_of
from boundcalc._specification.specification import Specification

BOUNDS = {"sigma_F": "Σ_F", "sigma_sp": "Σ_sp", "sigma_fp": "Σ_fp"}
_KINDS = ("influence", *BOUNDS)


@dataclass(frozen=True, eq=False)
class Claim:
    """`node` is the formula at the truth. `target` is a position among the study's targets."""

    name: str
    kind: str
    target: int
    node: Node
    delta: Variable
    notes: tuple[str, ...]

    @cached_property
    def sampled(self) -> Node:
        return self._where(ONE, self.delta)

    @cached_property
    def unsampled(self) -> Node:
        return self._where(ZERO, 1 - self.delta)

    @cached_property
    def gradient(self) -> Node:
        """The mean of the formula over the sampling, given all of the unit's data."""
        return self.unsampled + self.delta.law.mean * (self.sampled - self.unsampled)

    def _where(self, value: Node, indicator: Node) -> Node:
        plain = substitute(self.node, {self.delta: value})
        if self.delta not in plain.variables:
            return plain
        rest = Given(self.node.variables - {self.delta} | self.delta.parents)
        return expect(self.node * indicator, rest) / expect(indicator, rest)


def read_claims(spec: Specification) -> list[Claim]:
    table = as_table(spec.tables.get("claims"), "[claims]")
    if not table:
        raise InputError(
            '[claims] is missing. State a formula, as in ht = { influence = "delta*Y/pi - mu" }.'
        )
    return [_claim(name, entry, spec) for name, entry in table.items()]


def _claim(name: str, entry: object, spec: Specification) -> Claim:
    label = f"[claims] {name}"
    if not isinstance(entry, Mapping) or not entry.keys() - {"target"}:
        raise InputError(
            f'{label}: write a claim as a name and a table, such as mine = {{ sigma_sp = "…" }}.'
            f" Its keys may be influence, or {', '.join(BOUNDS)}."
        )
    section = Section(f"claims.{name}", entry, (*_KINDS, "target"))
    kind = section.at_most_one(*_KINDS) or "influence"
    expression = expression_of(section.get(kind), section.label(kind))
    delta = Variable.of("delta", Bernoulli(spec.design.required_pi()))
    local, notes = _own_names(spec, expression, delta)
    binder = spec.model.binder(spec.population, expression)
    binder = replace(binder, local={**binder.local, **local})
    node = spec.model.truth(binder.number(expression.tree))
    if kind != "influence" and node.variables:
        cause = "this differs from unit to unit. A bound is one number: put it inside E[…]."
        raise expression.error(expression.tree, cause)
    spec.validator.check(spec.model.at_truth((label, own)) for own in binder.requirements)
    return Claim(name, kind, _target(section, spec), node, delta, tuple(notes))


def _target(section: Section, spec: Specification) -> int:
    name = section.text("target")
    if name is None and len(spec.targets) > 1:
        raise section.error("target", f"there are several targets. {suggestion('', spec.names)}")
    if name is not None and canonical(name) not in spec.names:
        raise section.error("target", f"'{name}' is not a target. {suggestion(name, spec.names)}")
    return 0 if name is None else spec.names.index(canonical(name))


def _own_names(
    spec: Specification, expression: Expression, delta: Variable
) -> tuple[dict[str, Node], list[str]]:
    """The names that only a claim has, and notes on any that mean two things."""
    population, used = spec.population, set(expression.tree.names())
    parameters, notes = population.parameters, []
    declared = {*population.definitions, *parameters.nodes, *parameters.formulas}
    declared -= parameters.called
    local: dict[str, Node] = {}
    for names, node, meaning in (
        (("delta", "δ"), delta, "sampling indicator"),
        (("pi", "π"), delta.law.mean, "inclusion probability"),
    ):
        free = [name for name in names if name not in declared]
        local |= dict.fromkeys(free, node)
        for name in used.intersection(names, declared):
            if population.lookup(name) is not node:
                instead = f"write {free[0]}" if free else "rename it"
                notes.append(
                    f"In a claim, {name} is the one that the study declares. For the {meaning},"
                    f" {instead}."
                )
    for target in spec.targets:
        if target.name not in population.named:
            local[target.name] = target.value
            if (
                target.name in used & declared
                and population.lookup(target.name) is not target.value
            ):
                notes.append(f"In a claim, {target.name} is the target, and not the parameter.")
    return local, notes
