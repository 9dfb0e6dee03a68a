"""The `[claims]`: formulas that someone says are an influence function or a bound."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from boundcalc._errors import InputError, suggestion
from boundcalc._input.section import Section, as_table
from boundcalc._language.graph import ONE, ZERO, Node, substitute
from boundcalc._language.syntax import Syntax, canonical
from boundcalc._population.conditioning import Given
from boundcalc._population.discrete import Bernoulli
from boundcalc._population.expectation import expect
from boundcalc._population.variables import Variable
from boundcalc._specification.expressions import expression_of
from boundcalc._specification.notation import names_in
from boundcalc._specification.population import Check
from boundcalc._specification.specification import Specification

BOUNDS = {"sigma_F": "Σ_F", "sigma_sp": "Σ_sp", "sigma_fp": "Σ_fp"}
_KINDS = ("influence", *BOUNDS)
_GUESSED_KEYS = ("variance", "bound")  # what a newcomer writes for one of BOUNDS


@dataclass(frozen=True, eq=False)
class Claim:
    """One formula, at the true values of the model's unknowns.

    `kind` is "influence" or a key of `BOUNDS`, and `target` a position among the study's targets.
    `delta` is 1 for a unit whose phase-2 variables are seen, which has the probability `p`.
    `checks` are what the formula's operators require.
    """

    name: str
    kind: str
    target: int
    node: Node
    delta: Node
    p: Node
    checks: tuple[Check, ...]
    notes: tuple[str, ...]

    @cached_property
    def sampled(self) -> Node:
        """The formula at δ = 1."""
        return self._where(ONE, self.delta)

    @cached_property
    def unsampled(self) -> Node:
        """The formula at δ = 0; or 0 if every unit is seen."""
        return ZERO if self.p is ONE else self._where(ZERO, 1 - self.delta)

    @cached_property
    def gradient(self) -> Node:
        """The mean of the formula over the sampling, given all of the unit's data."""
        return self.unsampled + self.p * (self.sampled - self.unsampled)

    def _where(self, value: Node, indicator: Node) -> Node:
        if not isinstance(self.delta, Variable):
            return self.node
        plain = substitute(self.node, {self.delta: value})
        if self.delta not in plain.variables:
            return plain
        rest = Given(self.node.variables - {self.delta} | self.delta.parents)
        return expect(self.node * indicator, rest) / expect(indicator, rest)


def read_claims(spec: Specification) -> list[Claim]:
    """The claims of a study. This needs no numbers, and so checks none."""
    table = as_table(spec.tables.get("claims"), "[claims]")
    if not table:
        raise InputError(
            '[claims] is missing. State a formula, as in ht = { influence = "delta*Y/pi - mu" }.'
        )
    return [_claim(name, entry, spec) for name, entry in table.items()]


def same_claim(spec: Specification, claim: Claim) -> Claim:
    """`claim` as it reads in another setting of its study."""
    return _claim(claim.name, spec.tables["claims"][claim.name], spec)


def claim_nodes(spec: Specification) -> list[Node]:
    """The formulas that the claims state."""
    return [claim.node for claim in read_claims(spec)]


def _claim(name: str, entry: object, spec: Specification) -> Claim:
    label = f"[claims] {name}"
    if not isinstance(entry, Mapping) or not entry.keys() - {"target"}:
        raise InputError(
            f'{label}: write a claim as a name and a table, such as mine = {{ sigma_sp = "…" }}.'
            f" Its keys may be influence, or {', '.join(BOUNDS)}."
        )
    if guessed := [key for key in _GUESSED_KEYS if key in entry]:
        raise InputError(
            f"[claims.{name}] {guessed[0]}: unknown key. Say which bound the formula is, as"
            " N × variance: sigma_F with full data, which is the usual one if there is no [design];"
            " sigma_sp under the design; or sigma_fp for the part that is due to sampling."
        )
    section = Section(f"claims.{name}", entry, (*_KINDS, "target"))
    kind = section.at_most_one(*_KINDS) or "influence"
    expression = expression_of(section.get(kind), section.label(kind))
    p = spec.design.required_pi() * spec.design.response
    delta = ONE if p is ONE else Variable.of("delta", Bernoulli(p))
    local, notes = claim_names(spec, delta, set(names_in(expression, spec.population.notation)))
    binder = spec.model.binder(spec.population, expression)
    binder = replace(binder, local={**binder.local, **local})
    node = spec.model.truth(binder.number(_with_members(expression.tree, local)))
    if kind != "influence" and node.variables:
        cause = "this differs from unit to unit. A bound is one number: put it inside E[…]."
        raise expression.error(expression.tree, cause)
    if primed := sorted(v.name for v in node.variables if v.name.endswith("'")):
        cause = f"{primed[0]} belongs to another unit, so it must stand inside E[…]."
        raise expression.error(expression.tree, cause)
    checks = tuple(spec.model.at_truth((label, needed)) for needed in binder.requirements)
    return Claim(name, kind, _target(section, spec), node, delta, p, checks, tuple(notes))


def _with_members(tree: Syntax, local: Collection[str]) -> Syntax:
    """With each member of a family of targets, such as rate[North], read as one name."""
    if tree.kind == "index" and not any(part.parts for part in tree.parts):
        levels = [f"{float(p.value):.15g}" if p.kind == "number" else p.value for p in tree.parts]
        if (name := f"{tree.value}[{', '.join(map(str, levels[:-1]))}]") in local:
            return Syntax("name", name, (), tree.start, tree.end)
    return replace(tree, parts=tuple(_with_members(part, local) for part in tree.parts))


def _target(section: Section, spec: Specification) -> int:
    name = section.text("target")
    if name is None and len(spec.targets) > 1:
        raise section.error("target", f"there are several targets. {suggestion('', spec.names)}")
    if name is not None and canonical(name) not in spec.names:
        raise section.error("target", f"'{name}' is not a target. {suggestion(name, spec.names)}")
    return 0 if name is None else spec.names.index(canonical(name))


def claim_names(
    spec: Specification, delta: Node, used: Collection[str] = ()
) -> tuple[dict[str, Node], list[str]]:
    """The names that only a claim has, and notes on any of those `used` that mean two things."""
    population, design = spec.population, spec.design
    parameters, notes = population.parameters, []
    declared = {*population.definitions, *parameters.nodes, *parameters.formulas}
    declared = (declared - parameters.called) | population.notation.keys()
    local: dict[str, Node] = {}
    for names, node, meaning in (
        (("delta", "δ"), delta, "sampling indicator"),
        (("pi", "π"), design.required_pi(), "inclusion probability"),
    ):
        free = [name for name in names if name not in declared]
        local |= dict.fromkeys(free, node)
        for name in declared.intersection(names, used):
            if population.lookup(name) is not node:
                instead = f"write {free[0]}" if free else "rename it"
                notes.append(
                    f"In a claim, {name} is the one that the study declares. For the {meaning},"
                    f" {instead}."
                )
    if "response" not in declared and "response" not in population.named:
        local["response"] = design.response
    if design.response is not ONE:
        notes.append(
            "In a claim, delta is 1 for a unit that is selected and responds. Its probability is"
            " pi*response."
        )
    for target in spec.targets:
        if target.name not in population.named:
            local[target.name] = target.value
            shadows = target.name in used and target.name in declared - population.notation.keys()
            if shadows and population.lookup(target.name) is not target.value:
                notes.append(f"In a claim, {target.name} is the target, and not the parameter.")
    return local, notes
