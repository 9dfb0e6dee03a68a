"""The declared population: every name of a study, resolved to a node."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from boundcalc._errors import InputError, suggestion
from boundcalc._input.frame import Frame
from boundcalc._input.section import MISPLACED, Section, as_table
from boundcalc._language.functions import less
from boundcalc._language.graph import Level, Node, call, substitute
from boundcalc._language.operators import outermost
from boundcalc._language.syntax import Expression, canonical
from boundcalc._population.conditioning import Given, conditioning, inverse
from boundcalc._population.discrete import Rows
from boundcalc._population.expectation import lower
from boundcalc._population.law import Law, Requirement, TwoMoments
from boundcalc._population.variables import (
    VALUE,
    Column,
    Transformed,
    Variable,
    ancestry,
    in_order,
)
from boundcalc._quadrature.evaluator import Setting
from boundcalc._quadrature.refinement import Quadrature
from boundcalc._quadrature.rules import given_rule
from boundcalc._specification.binder import Binder, expression_of
from boundcalc._specification.catalogue import FAMILIES, LAWS, declared_law, family_requirements
from boundcalc._specification.levels import Levels
from boundcalc._specification.notation import read_notation
from boundcalc._specification.parameters import Indexed, Parameters, is_open
from boundcalc._specification.printer import UnprintableError, printed
from boundcalc._specification.unspecified import LAW_SEED, Unspecified, UnspecifiedShape

MAX_VARIABLES = 200  # keeps the expression graph, and recursion over it, bounded
Check = tuple[str, Requirement]  # with the key that it comes from


@dataclass(frozen=True)
class Definition:
    """One named variable. `law` is None for a derived one; `uses` holds the names in it."""

    name: str
    phase: int
    node: Node
    law: Law | None
    text: str
    uses: tuple[str, ...]
    checks: tuple[Check, ...] = field(repr=False, default=())
    moments: tuple[Node, Node] | None = None  # the mean and variance, where they were declared
    icc: Node | None = None  # the correlation of its residuals within a PSU, if declared


class Population:
    """The variables and parameters of a study, with the node that each name stands for.

    `replaced` gives other nodes for some names: see `promoted`.
    """

    def __init__(
        self,
        tables: Mapping[str, Any],
        frame: Frame | None,
        replaced: Mapping[str, Node] | None = None,
        levels: Levels | None = None,
    ) -> None:
        self._tables, self.frame, self._replaced = tables, frame, dict(replaced or {})
        self.parameters = Parameters(tables.get("parameters"))
        self.levels = levels or Levels()
        self.notes: list[str] = []
        self.size = Section("", {"size": tables.get("size")}, ("size",)).whole("size") or (
            frame.size if frame else None
        )
        self.notation: dict[str, Expression] = {}  # read last: no declaration may use it
        self.symbols: dict[str, Node] = {}  # the notation's nodes, once the model is read
        columns = {k: self.levels.coded(k, v) for k, v in (frame.columns if frame else {}).items()}
        self.row = Variable.of("frame", Rows(), list(columns)) if columns else None
        self._declared = _declarations(tables, self.parameters)
        self._check_columns(columns)
        self.formula_checks: list[Check] = []
        self.open_laws = [name for name, (_, value) in self._declared.items() if is_open(value)]
        self._pending: list[str] = []
        self._formulas: dict[str, Node] = {}
        self._definitions: dict[str, Definition] = {}
        self.definitions = {name: self._definition(name) for name in self._declared}
        for name in self.parameters.formulas:
            self.lookup(name)
        self._check_functions()
        declared = [*self._declared, *self.parameters.nodes, *self.parameters.formulas]
        self.notation = read_notation(tables.get("notation"), declared)
        counts = frame.counts if frame else None
        weights = None if counts is None else counts / counts.sum()
        values = self.parameters.values | self.parameters.stand_ins
        self.setting = Setting(values, columns, weights, self._rules())
        sources = [d.node.variables for d in self.definitions.values()]
        self.variables = in_order(ancestry(frozenset(filter(None, [self.row])).union(*sources)))

    @cached_property
    def quadrature(self) -> Quadrature:
        if self.open_laws and LAW_SEED.name not in self.parameters.values:
            name = self.open_laws[0]
            raise InputError(
                f"[phase{self._declared[name][0]}] {name}: its law is left open, so there are"
                " formulas but no numbers. Give it a law, or use derive, check or bounds --exact."
            )
        return Quadrature(self.setting, self.variables)

    @cached_property
    def named(self) -> dict[str, Node]:
        """The frame's columns in use, then the declared variables."""
        columns: dict[str, Node] = {c.name: c for c in self.row.columns} if self.row else {}
        return columns | {name: d.node for name, d in self.definitions.items()}

    @cached_property
    def phase1_names(self) -> list[str]:
        return [
            n for n in self.named if n not in self.definitions or self.definitions[n].phase == 1
        ]

    @cached_property
    def phase1(self) -> Given:
        return conditioning([self.named[name] for name in self.phase1_names])

    def known(self) -> Iterable[str]:
        columns = self.frame.source.names if self.frame else ()
        return [*self._declared, *self.parameters.nodes, *self.parameters.formulas, *columns]

    def lookup(self, name: str) -> Node | Indexed | None:
        if name in self._declared:
            return self._definition(name).node
        if name in self.parameters.formulas:
            return self._formula(name)
        if name in self.parameters.nodes:
            return self.parameters.nodes[name]
        header = self.frame.source.resolve(name) if self.frame else None
        if self.row and header in self.row.data[2]:
            return Column.of(str(header), self.row)
        return None

    def binder(self, value: Any, label: str) -> Binder:
        return Binder(self, expression_of(value, label))

    def bind(
        self, value: Any, label: str, *, text: bool = False, checks: list[Check] | None = None
    ) -> Node:
        """An expression with its operators worked out. It may be a level if `text` is set.

        What those operators require is added to `checks`.
        """
        binder = self.binder(value, label)
        node = lower((binder.value if text else binder.number)(binder.expression.tree))
        if checks is not None:
            checks += [
                (label, replace(requirement, value=lower(requirement.value)))
                for requirement in binder.requirements
            ]
        return node

    def name_of(self, node: Node) -> str | None:
        return next((name for name, named_node in self.named.items() if named_node is node), None)

    def text(self, node: Node) -> str:
        try:
            return printed(node, self.named, self.levels)
        except UnprintableError:
            return "the form declared"

    def promoted(self, node: Node) -> Population | None:
        """The same population with `node` as a variable of its own, which can then be given.

        One variable in which `node` is monotone becomes a function of it instead.
        """
        settled = ancestry(frozenset().union(*[n.variables for n in self._replaced.values()]))
        upstream = ancestry(frozenset().union(*[v.parents for v in node.variables]))
        uses = [name for d in self.definitions.values() for name in d.uses]
        candidates = in_order(node.variables - settled - upstream)[::-1]
        candidates.sort(key=lambda v: (v.name in self.phase1_names, uses.count(v.name)))
        for base in candidates:
            if not isinstance(base.law, TwoMoments) and (undone := inverse(node, base)):
                name = self.name_of(node) or f"a function of {base.name}"
                variable = Variable.of(name, Transformed(base, node, undone))
                replaced = {base.name: substitute(undone, {VALUE: variable}), name: variable}
                return Population(self._tables, self.frame, self._replaced | replaced, self.levels)
        return None

    def _check_columns(self, columns: Iterable[str]) -> None:
        """Values go by name, so a column that another spelling reached must not share one."""
        for name in columns:
            if name in self._declared:
                raise InputError(
                    f"[phase{self._declared[name][0]}] {name}: the frame has a column of this name,"
                    " which the study uses in another spelling. Correct that spelling, or rename"
                    " the variable."
                )

    def _check_functions(self) -> None:
        unknown = as_table(self._tables.get("model"), "[model]").get("unknown")
        for name in map(str, unknown if isinstance(unknown, list) else [unknown]):
            if name in self.parameters.called:
                raise InputError(
                    f"[model] unknown: '{name}' is a function of the population. Give the model's"
                    " unknown function another name, in an equation such as E[Y | D, W] ="
                    " b*D + h(W)."
                )

    def _entering(self, name: str, label: str) -> None:
        if name in self._pending:
            cycle = " → ".join([*self._pending[self._pending.index(name) :], name])
            raise InputError(f"{label}: it depends on itself, in the cycle {cycle}.")
        self._pending.append(name)

    def _formula(self, name: str) -> Node:
        if name not in self._formulas:
            label = f"[parameters] {name}"
            self._entering(name, label)
            formula = self.parameters.formulas[name]
            self._formulas[name] = self.bind(formula, label, checks=self.formula_checks)
            self._pending.pop()
            if self._formulas[name].variables:
                raise InputError(f"{label}: it depends on a variable. Move it to [phase1].")
        return self._formulas[name]

    def _definition(self, name: str) -> Definition:
        if name not in self._definitions:
            phase, value = self._declared[name]
            label = f"[phase{phase}] {name}"
            self._entering(name, label)
            read = self._by_table if isinstance(value, Mapping) else self._by_expression
            definition = (
                self._open(name, phase) if is_open(value) else read(name, phase, value, label)
            )
            self._pending.pop()
            self._definitions[name] = replace(
                definition, node=self._replaced.get(name, definition.node)
            )
        return self._definitions[name]

    def _open(self, name: str, phase: int) -> Definition:
        """An unspecified law, given every variable before it that does not depend on it."""
        uses = [used for used in self._uses(name) if not self._reaches(used, name, set())]
        columns = self.row.columns if self.row else ()
        nodes = [node for used in uses if (node := self._definition(used).node).opaque]
        law = Unspecified.of(name, [*columns, *nodes], self.parameters.stand_ins)
        return Definition(name, phase, Variable.of(name, law), law, "any law", tuple(uses))

    def _uses(self, name: str) -> list[str]:
        phase, value = self._declared[name]
        if is_open(value):
            return list(self._declared)[: list(self._declared).index(name)]
        table = value if isinstance(value, Mapping) else {"": value}
        texts = [item for key, item in table.items() if key != "family" and item is not None]
        trees = [expression_of(text, f"[phase{phase}] {name}").tree for text in texts]
        return [used for tree in trees for used in tree.names() if used in self._declared]

    def _reaches(self, name: str, goal: str, seen: set[str]) -> bool:
        seen.add(name)
        uses = self._uses(name)
        return goal in uses or any(self._reaches(u, goal, seen) for u in uses if u not in seen)

    def _by_expression(self, name: str, phase: int, value: Any, label: str) -> Definition:
        binder = self.binder(value, label)
        tree, law = binder.expression.tree, None
        if tree.kind == "call" and tree.value in LAWS:
            raw, text = declared_law(binder, tree)
            law = type(raw)(*map(lower, raw.args))
            node: Node = Variable.of(name, law)
            binder.requirements += law.requirements()
        elif tree.kind == "call" and tree.value[:1].isupper() and tree.value != "Phi":
            raise binder.error(tree, f"'{tree.value}' is not a law. {suggestion(tree.value, LAWS)}")
        else:
            derived, text = binder.value(tree), binder.expression.text
            if outermost(derived):
                self.notes.append(
                    f"The expectation or quantile inside {name} counts as a known constant. To"
                    " count the cost of estimating it, write it in the target instead."
                )
            node = lower(derived)
        checks = tuple((label, requirement) for requirement in binder.requirements)
        return Definition(name, phase, node, law, text, tuple(tree.names()), checks)

    def _by_table(self, name: str, phase: int, table: Any, label: str) -> Definition:
        """`{ law }` or `{ mean, variance }`, with an optional `icc`."""
        present = {key for key, value in table.items() if value is not None}
        keys = ("mean", "variance", "sd", "family", "law", "icc")
        for key in table:
            if key not in keys:
                hint = MISPLACED.get(key) or suggestion(key, keys)
                raise InputError(f"{label}: unknown key '{key}'. {hint}")
        if "law" not in present:
            definition = self._by_moments(name, phase, table, label)
        elif others := sorted(present - {"law", "icc"}):
            raise InputError(f"{label}: '{others[0]}' cannot stand beside 'law'. Keep one of them.")
        else:
            definition = self._by_expression(name, phase, table["law"], f"{label}.law")
            if definition.law is None:
                raise InputError(
                    f'{label}.law: expected a law, such as "Bernoulli(0.3)". A variable that is'
                    " computed from others has the correlation that they give it."
                )
        if "icc" not in present:
            return definition
        if phase == 1:
            raise InputError(
                f"{label}.icc: a phase-1 variable is known for every unit, so its correlation"
                " within PSUs costs nothing. Give icc to a variable of [phase2]."
            )
        checks = list(definition.checks)
        icc = self.bind(table["icc"], f"{label}.icc", checks=checks)
        outside = less(icc, 0) + call("le", 1, icc) + call("undefined", icc)
        demand = "an intra-cluster correlation must be at least 0 and below 1"
        checks.append((f"{label}.icc", Requirement(outside, icc, demand)))
        text = f"{definition.text}, icc {expression_of(table['icc'], label).text}"
        return replace(definition, text=text, checks=tuple(checks), icc=icc)

    def _by_moments(self, name: str, phase: int, table: Any, label: str) -> Definition:
        present = {key for key, value in table.items() if value is not None}
        spread = [key for key in ("variance", "sd") if key in present]
        if "mean" not in present or len(spread) != 1:
            raise InputError(
                f'{label}: write {{ mean = "…", variance = "…" }}, or sd for variance.'
            )
        given = {key: expression_of(table[key], f"{label}.{key}") for key in ("mean", *spread)}
        binders = [Binder(self, expression) for expression in given.values()]
        mean, variance = [lower(binder.number(binder.expression.tree)) for binder in binders]
        law: Law = TwoMoments(mean, variance)
        requirements = law.requirements()
        if spread == ["sd"]:
            requirements = [replace(requirements[0], demand="sd must not be negative")]
            law = TwoMoments(mean, variance := variance**2)
        text = ", ".join(f"{key} {expression.text}" for key, expression in given.items())
        if "family" in present:
            family = str(table["family"]).strip().casefold().replace("-", "_").replace(" ", "_")
            if family not in FAMILIES:
                hint = suggestion(family, FAMILIES)
                raise InputError(f"{label}.family: '{table['family']}' is not known. {hint}")
            law, text = FAMILIES[family](mean, variance), f"{family}, with {text}"
            requirements += family_requirements(family, mean, variance)
        elif self.open_laws:
            earlier = [n for n, (its_phase, _) in self._declared.items() if its_phase < phase]
            nodes = [self._definition(n).node for n in earlier if not self._reaches(n, name, set())]
            parents = in_order(frozenset().union(*[n.variables for n in (mean, variance, *nodes)]))
            law = UnspecifiedShape(mean, variance, Level.of(name, 0), *parents)
        uses = tuple(used for expression in given.values() for used in expression.tree.names())
        requirements = [each for binder in binders for each in binder.requirements] + requirements
        checks = tuple((label, requirement) for requirement in requirements)
        return Definition(
            name, phase, Variable.of(name, law), law, text, uses, checks, (mean, variance)
        )

    def _rules(self) -> dict[str, Any]:
        rules = as_table(self._tables.get("rules"), "rules")
        continuous = [n for n, d in self.definitions.items() if d.law and not d.law.discrete]
        for name in rules:
            if name not in continuous:
                hint = suggestion(name, continuous)
                raise InputError(f"rules: '{name}' is not a variable with a continuous law. {hint}")
        return {name: given_rule(scheme, f"rules['{name}']") for name, scheme in rules.items()}


def _declarations(tables: Mapping[str, Any], parameters: Parameters) -> dict[str, tuple[int, Any]]:
    declared: dict[str, tuple[int, Any]] = {}
    for phase in (1, 2):
        for key, value in as_table(tables.get(f"phase{phase}"), f"[phase{phase}]").items():
            name = canonical(key)
            if name in declared or name in parameters.nodes or name in parameters.formulas:
                raise InputError(f"[phase{phase}] {name}: the name is declared twice.")
            declared[name] = phase, value
    if len(declared) + len(parameters.formulas) > MAX_VARIABLES:
        raise InputError(f"The study is past the limit of {MAX_VARIABLES} variables and formulas.")
    return declared
