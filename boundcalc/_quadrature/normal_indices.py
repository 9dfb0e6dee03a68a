"""Many normal covariates that enter an integrand through a few linear indices.

The indices are jointly normal, so a few standard normal variables can stand for all of them.
"""

from __future__ import annotations

import numpy as np

from boundcalc._language.graph import ONE, ZERO, Node, Product, Sum, total, walk
from boundcalc._population.continuous import Normal
from boundcalc._population.integrals import Integral
from boundcalc._population.variables import Variable, ancestry
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.scope import Scope
from boundcalc._types import Array

INDICES = tuple(Variable.of(f"normal index {k}", Normal(ZERO, ONE)) for k in (1, 2, 3))
_DEPENDENT = 1e-13  # what is left of an index that the earlier ones span


def through_indices(grid: Evaluator, node: Integral) -> Integral | None:
    """The same integral over fewer variables, or None if there is none."""
    lines = _Lines(grid, node.over)
    parts = walk(node.integrand, lambda part: not part.opaque and lines.holds(part))
    hidden = [p for p in parts if p.opaque and lines.holds(p) and not isinstance(p, Variable)]
    if hidden or len(lines.normals) <= len(INDICES) or not node.free.isdisjoint(INDICES):
        return None
    linear_parts = lines.maximal(node.integrand)
    basis: list[Array] = []
    replacements = {}
    for part, line in sorted(linear_parts.items(), key=lambda pair: pair[0].order):
        rest, loads = line[1:], []
        for axis in basis:
            loads.append(float(rest @ axis))
            rest = rest - loads[-1] * axis
        if (size := float(np.linalg.norm(rest))) > _DEPENDENT * np.linalg.norm(line[1:]):
            basis.append(rest / size)
            loads.append(size)
        if len(basis) > len(INDICES) or not np.isfinite(line).all():
            return None
        index = total(load * z for load, z in zip(loads, INDICES, strict=False)) + float(line[0])
        replacements[part] = index
    others = [variable for variable in node.over if variable not in lines.normals]
    integrand = lines.replaced(node.integrand, replacements)
    return Integral.of(integrand, [*others, *INDICES[: len(basis) or 1]], lenient=node.lenient)


class _Lines:
    """A line is a constant, then the loads on independent standard normal variables."""

    def __init__(self, grid: Evaluator, over: tuple[Variable, ...]) -> None:
        self._grid, self._size = grid, 1 + len(over)
        self._lines: dict[Node, Array | None] = {}
        normal = [v for v in over if isinstance(v.law, Normal) and not v.law.args[1].free]
        for position, variable in enumerate(normal, 1):
            if (mean := self.line(variable.law.mean)) is not None:
                sd = self._constant(variable.law.args[1])
                self._lines[variable] = mean + sd * np.eye(self._size)[position]
        linear = {v for v in normal if self._lines.get(v) is not None}
        self.normals = frozenset(linear)
        if self.normals & ancestry(v for v in over if v not in linear):
            self.normals = frozenset()

    def holds(self, node: Node) -> bool:
        return not self.normals.isdisjoint(node.free)

    def _constant(self, node: Node) -> float:
        return float(self._grid.evaluate(node, Scope({})))

    def line(self, node: Node) -> Array | None:
        if node not in self._lines:
            self._lines[node] = self._line(node)
        return self._lines[node]

    def _line(self, node: Node) -> Array | None:
        unit = np.eye(self._size)[0]
        if not node.free:
            return self._constant(node) * unit
        if isinstance(node, Sum):
            terms = [
                float(c) * line for arg, c in node.terms if (line := self.line(arg)) is not None
            ]
            return sum(terms, float(node.constant) * unit) if len(terms) == len(node.args) else None
        moving = (
            [pair for pair in node.factors if pair[0].free] if isinstance(node, Product) else []
        )
        if len(moving) == 1 and moving[0][1] == 1 and (line := self.line(moving[0][0])) is not None:
            return self._constant(node / moving[0][0]) * line
        return None

    def _split(self, node: Node) -> tuple[Node, list[Node]]:
        """The part of a node that is a line, and the arguments that are not."""
        if self.line(node) is not None:
            return node, []
        if not isinstance(node, Sum):
            return ZERO, list(node.args)
        linear = [c * arg for arg, c in node.terms if self.line(arg) is not None]
        return total(linear), [arg for arg in node.args if self.line(arg) is None]

    def maximal(self, root: Node) -> dict[Node, Array]:
        linear_parts, seen, pending = {}, {root}, [root]
        while pending:
            linear, others = self._split(pending.pop())
            if self.holds(linear) and (line := self.line(linear)) is not None:
                linear_parts[linear] = line
            fresh = {arg for arg in others if self.holds(arg)} - seen
            seen |= fresh
            pending += fresh
        return linear_parts

    def replaced(self, root: Node, replacements: dict[Node, Node]) -> Node:
        done: dict[Node, Node] = {}

        def visit(node: Node) -> Node:
            if node not in done:
                linear, others = self._split(node) if self.holds(node) else (node, [])
                if linear is node:
                    done[node] = replacements.get(node, node)
                elif isinstance(node, Sum):
                    rest = total(c * visit(arg) for arg, c in node.terms if arg in others)
                    done[node] = replacements.get(linear, linear) + rest + node.constant
                else:
                    done[node] = node.rebuilt([visit(arg) for arg in node.args])
            return done[node]

        return visit(root)
