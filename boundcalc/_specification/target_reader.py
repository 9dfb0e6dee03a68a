"""Read the `[target]` table: single targets, and families written as { of, by }."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from boundcalc._errors import InputError, suggestion
from boundcalc._input.section import as_table
from boundcalc._language.graph import Call, Level, Node, Number, is_comparison, product, walk
from boundcalc._language.syntax import canonical
from boundcalc._language.tables import Lookup, distinct
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.variables import Column, Variable
from boundcalc._quadrature.members import MemberIndex, member_indices
from boundcalc._specification.binder import expression_of
from boundcalc._specification.families import Domains, Family, FamilySource, Member
from boundcalc._specification.model import Model
from boundcalc._specification.population import Population
from boundcalc._specification.strata import enumerate_strata
from boundcalc._specification.targets import (
    DeclaredTarget,
    Target,
    declare_target,
    differentiated,
)
from boundcalc._types import Array

MAX_TARGETS = 50_000  # more than any table of domains; `by` has then met an identifier or a measure
_FEWEST_GROUPED = 8  # fewer targets that are written out cost little one by one
_FAMILY_KEYS = ("of", "by")
_EXAMPLE = '{ of = "E[Y]", by = "region" }'
_ANY_LEVEL = MemberIndex.of("any level", 1)

Equalities = dict[Column, Node]  # for each column, its comparison with one constant


def read_targets(table: object, population: Population, model: Model) -> tuple[Target, ...]:
    """The targets in the order written, with the members of a family in place of its entry."""
    entries = as_table(table, "[target]")
    if not entries:
        raise InputError('[target] is missing. Name what is to be estimated, as in mu = "E[Y]".')
    _check_count(len(entries), "[target]")
    targets: dict[int, Target] = {}
    written: dict[int, DeclaredTarget] = {}
    for key, value in entries.items():
        name, place = canonical(key), len(targets) + len(written)
        if isinstance(value, Mapping):
            targets |= enumerate(_family(name, value, place, population, model), place)
        else:
            expression = expression_of(value, f"[target] {name}")
            written[place] = declare_target(name, expression, population, model)
    targets |= _written_families(written, population, model)
    targets |= {k: differentiated(d, model) for k, d in written.items() if k not in targets}
    _check_count(len(targets), "[target]")
    ordered = tuple(targets[place] for place in range(len(targets)))
    _check_names(ordered)
    return ordered


def _check_count(count: int, label: str, advice: str = "") -> None:
    if count > MAX_TARGETS:
        raise InputError(
            f"{label}: {count:,} targets is past the limit of {MAX_TARGETS:,}.{advice}"
        )


def _check_names(targets: Sequence[Target]) -> None:
    seen: set[str] = set()
    for target in targets:
        if target.name in seen:
            raise InputError(
                f"[target] {target.name}: two targets have this name. Rename the target, or the"
                " level that gives a family's member the name."
            )
        seen.add(target.name)


def _family(
    name: str, table: Mapping[str, Any], start: int, population: Population, model: Model
) -> list[Member]:
    """The members of { of, by }, which take the places from `start` on."""
    label = f"[target] {name}"
    for key in table:
        if key not in _FAMILY_KEYS:
            hint = suggestion(str(key), _FAMILY_KEYS)
            raise InputError(f"{label}: unknown key '{key}'. {hint} A family is {_EXAMPLE}.")
    for key in _FAMILY_KEYS:
        if table.get(key) is None or (isinstance(table[key], list | tuple) and not table[key]):
            raise InputError(f"{label}: '{key}' is missing. A family of targets is {_EXAMPLE}.")
    items = table["by"] if isinstance(table["by"], list | tuple) else [table["by"]]
    by = [_domain_variable(item, f"{label}.by", population) for item in items]
    keys, labels = _levels(by, population)
    _check_count(len(keys), f"{label}.by", ' Cut it into fewer levels, as in "x > 100".')
    domains = _domains(name, by, keys, labels)
    expression = expression_of(table["of"], f"{label}.of")
    declared = declare_target(name, expression, population, model, domains.indicator)
    if not member_indices(declared.functional):
        cause = (
            "this has no E[…], Total[…] or other operator to take within each level, so the"
            " members would all be the same."
        )
        raise expression.error(expression.tree, cause)
    places = tuple(range(start, start + len(keys)))
    variables = "/".join(map(str, items))
    template = replace(differentiated(declared, model), text=f"{expression.text} by {variables}")
    family = Family(name, places, template, domains)
    source = FamilySource(family, domains, declared, population, model)
    within = f"{expression.text} within {variables}"
    return [Member(source, m, f"{name}[{k}]", f"{within} = {k}") for m, k in enumerate(labels)]


def _domain_variable(value: Any, label: str, population: Population) -> Node:
    node = population.bind(value, label, text=True)
    if not node.variables:
        raise InputError(f"{label}: it is the same for every unit. Name a variable with levels.")
    if not population.phase1.fixes(node):
        hidden = sorted(v.name for v in node.variables - population.phase1.variables)
        raise InputError(
            f"{label}: it depends on {', '.join(hidden)}, which phase 1 does not show. Write a"
            " target for each such domain, as in E[Y | D == 1]."
        )
    if not is_discrete(node):
        raise InputError(f'{label}: it is continuous. Cut it into levels, as in "X > 0".')
    return node


def _levels(by: Sequence[Node], population: Population) -> tuple[Array, Sequence[str]]:
    """The combinations of levels that occur, in the order of strata, with their labels."""
    try:
        strata = enumerate_strata(by, population)
    except InputError:
        # A study for `derive` may give no numbers. Every declared level then counts.
        listed = [_declared_levels(node, population) for node in by]
        if not all(listed):
            raise
        rows = list(itertools.product(*listed))
        labels = ["/".join(map(population.levels.label, by, row)) for row in rows]
        return np.array(rows), labels
    return strata.keys, strata.labels


def _declared_levels(node: Node, population: Population) -> list[float]:
    if (texts := population.levels.texts(node)) is not None:
        return [float(population.levels.code(text)) for text in sorted(texts)]
    if is_comparison(node):
        return [0.0, 1.0]
    values = [value for value, _ in node.law.levels] if isinstance(node, Variable) else []
    numbers = [float(value.value) for value in values if isinstance(value, Number)]
    return sorted(numbers) if len(numbers) == len(values) else []


def _domains(name: str, by: Sequence[Node], keys: Array, labels: Sequence[str]) -> Domains:
    size = len(keys)
    # An open-ended table gives its last entry, −1, to a unit in no domain.
    rows = np.vstack([keys, keys.max(axis=0) + 1])
    position = Lookup.of(by, rows, np.r_[np.arange(size), -1], open_ended=True)
    return Domains(tuple(by), keys, labels, position, MemberIndex.of(name, size))


def _written_families(
    written: Mapping[int, DeclaredTarget], population: Population, model: Model
) -> dict[int, Member]:
    """Targets such as E[Y | region == 3] that differ only in the levels of some columns."""
    if len(written) < _FEWEST_GROUPED or population.row is None:
        return {}
    groups: dict[Node, dict[int, Equalities]] = {}
    for place, declared in written.items():
        if tests := _equalities(declared.functional, population.row):
            blanks = {test: test.rebuilt([column, _ANY_LEVEL]) for column, test in tests.items()}
            groups.setdefault(declared.substituted(blanks).functional, {})[place] = tests
    members: dict[int, Member] = {}
    for group in groups.values():
        if len(group) >= _FEWEST_GROUPED:
            members |= _written_family(group, written, population, model)
    return members


def _equalities(functional: Node, row: Variable) -> Equalities:
    """The columns that the functional compares with exactly one constant."""
    tests: dict[Column, list[Node]] = {}
    for node in walk(functional):
        if isinstance(node, Call) and node.name == "eq":
            constant, column = sorted(node.args, key=lambda arg: isinstance(arg, Column))
            of_row = isinstance(column, Column) and row in column.variables
            if of_row and isinstance(column, Column) and isinstance(constant, Level | Number):
                tests.setdefault(column, []).append(node)
    return {column: nodes[0] for column, nodes in tests.items() if len(nodes) == 1}


def _constant(test: Node) -> float:
    constant = next(arg for arg in test.args if not arg.variables)
    return float(constant.data[1] if isinstance(constant, Level) else constant.data)


def _written_family(
    group: Mapping[int, Equalities],
    written: Mapping[int, DeclaredTarget],
    population: Population,
    model: Model,
) -> dict[int, Member]:
    """The targets of `group` as one family, or none if their domains are not plain events."""
    start = next(iter(group))
    first, tests = written[start], group[start]
    by = [column for column in tests if any(t[column] is not tests[column] for t in group.values())]
    if not by:
        return {}
    occurring = distinct([population.setting.columns[column.name] for column in by])[0]
    unused = set(map(tuple, occurring.tolist()))
    keys: dict[int, tuple[float, ...]] = {}
    for place, equalities in group.items():
        # A repeated domain, or an empty one with its own error to give, stays a single target.
        if (key := tuple(_constant(equalities[column]) for column in by)) in unused:
            unused.remove(key)
            keys[place] = key
    if len(keys) < _FEWEST_GROUPED:
        return {}
    names = [written[place].name for place in keys]
    domains = _domains(first.name, by, np.array(list(keys.values())), names)
    declared = first.substituted({tests[column]: domains.indicator for column in by})
    event = product(tests[column] for column in by)
    if declared.substituted({domains.indicator: event}).functional is not first.functional:
        return {}
    family = Family("", tuple(keys), differentiated(declared, model), domains)
    source = FamilySource(family, domains, declared, population, model)
    return {
        place: Member(source, m, names[m], written[place].expression.text, written[place])
        for m, place in enumerate(keys)
    }
