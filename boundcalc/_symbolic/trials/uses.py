"""How a study uses what it leaves open: the arguments, the denominators and the thresholds."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from boundcalc._errors import BoundcalcError
from boundcalc._input.section import as_table
from boundcalc._language.algebra import roots
from boundcalc._language.functions import log
from boundcalc._language.graph import Call, Node, Number, Parameter, Product, Sum
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.integrals import Integral
from boundcalc._population.variables import Variable, ancestry
from boundcalc._quadrature.refinement import Quadrature
from boundcalc._specification.model import Moment
from boundcalc._specification.specification import Specification
from boundcalc._specification.unspecified import (
    Unspecified,
    UnspecifiedShape,
    alias_parts,
    is_alias,
)
from boundcalc._types import Array

_UNITS = 200  # drawn to see what values a node takes


def study_nodes(spec: Specification) -> list[Node]:
    """Everything that must be defined for the study to have a bound."""
    population = spec.population
    nodes = [definition.node for definition in population.definitions.values()]
    for target in spec.targets:
        nodes += [target.value, target.influence, *target.slopes.values()]
    for restriction in spec.model.restrictions:
        if isinstance(restriction, Moment):
            nodes += [restriction.residual, *restriction.slopes.values()]
    nodes += [spec.design.required_pi(), spec.design.response, *spec.icc.values()]
    if (cost := as_table(spec.tables.get("optimize"), "[optimize]").get("cost")) is not None:
        with suppress(BoundcalcError):  # the verb that uses a cost reports its errors
            nodes.append(log(population.bind(cost, "[optimize] cost")))
    return nodes


def declared_parts(nodes: Iterable[Node], *, branches: bool = True) -> list[Node]:
    """The parts of `nodes`, lowest first: inside integrals and laws, but not inside stand-ins.

    Without `branches`, the two branches of a `where` are left out.
    """
    seen = set(nodes)
    pending = list(seen)
    while pending:
        node = pending.pop()
        args = node.args
        if is_alias(node):
            args = alias_parts(node)[2]
        elif isinstance(node, Variable) and type(node.law) is Unspecified:
            args = args[3:]
        elif isinstance(node, Call) and node.name == "where" and not branches:
            args = args[:1]
        fresh = set(args) - seen
        seen |= fresh
        pending += fresh
    return sorted(seen, key=lambda node: node.order)


def open_uses(
    nodes: Iterable[Node], unset: Sequence[str], *, numbers: bool = True
) -> dict[str, list[Sequence[Node]]]:
    """The arguments or parents at each use of an open function or law; none for an open number.

    A name comes after those that its first use depends on.
    """
    uses: dict[str, list[Sequence[Node]]] = {}
    for node in declared_parts(nodes):
        if numbers and isinstance(node, Parameter) and node.name in unset:
            uses.setdefault(node.name, [])
        elif isinstance(node, Variable) and isinstance(node.law, Unspecified):
            uses.setdefault(node.law.name, []).append(node.law.parents)
        elif is_alias(node) and alias_parts(node)[0] in unset:
            name, _, args = alias_parts(node)
            uses.setdefault(name, []).extend([args] * all(map(_has_values, args)))
    return uses


def denominators(nodes: Iterable[Node]) -> list[Node]:
    """Those that vary continuously, and so cannot change sign without passing through 0."""
    products = [n for n in declared_parts(nodes, branches=False) if isinstance(n, Product)]
    bases = {base: None for node in products for base, power in node.factors if power < 0}
    return [base for base in bases if _has_values(base) and not is_discrete(base)]


def thresholds(nodes: Iterable[Node], unset: Sequence[str]) -> list[Node]:
    """Each g that depends on something open, where a formula takes another form as g passes 0.

    Between thresholds a formula is analytic, so that an identity which holds for some stand-ins
    of a wide family holds for all. Across one it need not.
    """
    switches: dict[Node, None] = {}
    for node in declared_parts(nodes):
        if isinstance(node, Call) and node.name in ("lt", "le", "min", "max"):
            switches[node.args[1] - node.args[0]] = None
        elif isinstance(node, Call) and node.name == "abs":
            switches[node.args[0]] = None
        elif isinstance(node, Product):  # √(x²) is |x|
            rooted = [base for base, power in node.factors if power.denominator > 1]
            for base in [part for part in rooted if isinstance(part, Product)]:
                switches |= {inner: None for inner, power in base.factors if power % 2 == 0}
    return [g for g in switches if _has_values(g) and open_uses([g], unset)]


def threshold_sizes(g: Node, spec: Specification) -> list[float]:
    """How far from 0 a threshold lies: its roots in its one variable, or else its constants."""
    parameters = spec.population.parameters
    sizes: list[float | Fraction] = []
    solved = roots(g, *g.variables) if len(g.variables) == 1 else None
    if solved and not any(open_uses([root], parameters.unset) for root in solved):
        sizes += TrialUnits(spec).values(solved)[:, 0].tolist()
    for node in () if sizes else declared_parts([g]):
        if isinstance(node, Sum):
            sizes += [node.constant / c for c in node.data[1]] + list(node.data[1])
        elif isinstance(node, Number):
            sizes.append(node.value)
        elif isinstance(node, Parameter) and node.name not in parameters.unset:
            sizes.append(parameters.values.get(node.name, 0))
    return [abs(float(size)) for size in sizes if size and np.isfinite(float(size))]


def scale_setters(g: Node, unset: Sequence[str]) -> list[str]:
    """The open names that set the size of g: not those that are only arguments of another."""
    names, pending, seen = set(), [g], {g}
    while pending:
        node = pending.pop()
        law = node.law if isinstance(node, Variable) else None
        if is_alias(node):
            names.add(alias_parts(node)[0])
        elif isinstance(node, Parameter):
            names.add(node.name)
        elif isinstance(law, Unspecified) and not isinstance(law, UnspecifiedShape):
            names.add(law.name)
        else:
            inner = node.args[:2] if isinstance(law, UnspecifiedShape) else node.args
            fresh = set([node.integrand] if isinstance(node, Integral) else inner) - seen
            seen |= fresh
            pending += fresh
    return [name for name in open_uses([g], unset) if name in names]


def _has_values(node: Node) -> bool:
    """Whether a unit fixes its value, as it does not that of the unknown inside a root."""
    return node.free <= node.variables


class TrialUnits:
    """Random units of a study, the same at every call. `changes` replaces some parameters."""

    def __init__(self, spec: Specification, changes: Mapping[str, float] | None = None) -> None:
        population = spec.population
        parameters = {**population.setting.parameters, **(changes or {})}
        setting = replace(population.setting, parameters=parameters)
        self._grid = Quadrature(setting, population.variables).grid()

    def values(self, nodes: Sequence[Node]) -> Array:
        """A row for each node, which is NaN if the node cannot be evaluated."""
        rows = np.full((len(nodes), _UNITS), np.nan)
        variables = ancestry(frozenset().union(*[node.variables for node in nodes]))
        with suppress(BoundcalcError):
            points = self._grid.draw(variables, _UNITS, np.random.default_rng(0))
            for row, node in zip(rows, nodes, strict=True):
                with suppress(BoundcalcError):
                    row[:] = self._grid.at([node], points)[0]
        return rows


def count_faults(spec: Specification, nodes: Sequence[Node]) -> int:
    """The number of nodes that are undefined for some unit, and of denominators that pass 0."""
    values = TrialUnits(spec).values([*nodes, *denominators(nodes)])
    undefined, below = ~np.isfinite(values[: len(nodes)]), values[len(nodes) :]
    return int(undefined.any(1).sum() + (below.min(1) * below.max(1) <= 0).sum())


def sides_reached(spec: Specification, gs: Sequence[Node]) -> set[tuple[Node, int]]:
    """The pairs (g, sign) for which some unit has g of that sign."""
    rows = zip(gs, TrialUnits(spec).values(gs), strict=True)
    return {(g, sign) for g, row in rows for sign in (-1, 1) if (sign * row > 0).any()}
