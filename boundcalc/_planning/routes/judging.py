"""A design that was written down from one finite population, held against another.

Theorem 3.14 certifies the optimum of the second, whose nodes the design has not seen.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from boundcalc._bounds.solver import Solution as Bound
from boundcalc._bounds.solver import Solver
from boundcalc._language.graph import Node
from boundcalc._planning.cells.form import with_numbers
from boundcalc._planning.cells.layout import Layout
from boundcalc._planning.cells.tabulation import Tabulated, steadied
from boundcalc._planning.routes.interface import OptimizedDesign
from boundcalc._planning.routes.on_mesh import Mesher, Nodes, OnMesh, outcome
from boundcalc._planning.routes.rule import Rule
from boundcalc._population.expectation import expect
from boundcalc._quadrature.rules import TOP_GAUSS_LEVEL
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._types import Array


class Written(Protocol):
    def rise(self, nodes: Nodes) -> Array: ...

    def pi(self, rule: Rule) -> Node: ...


def excess_of(mesher: Mesher, design: Written, accuracy: float) -> Array:
    """Over each limit, in the real population. A budget needs no projection equation."""
    pi = design.pi(mesher.rule)
    number = steadied(mesher.spec, pi).population.quadrature.number
    spent = np.array([number(expect(budget.use(pi)), 1e-10) for budget in mesher.rule.budgets])
    sigma = np.zeros(0) if mesher.goal.limits is None else _solved(mesher, pi, accuracy).sigma_sp
    return mesher.goal.excess(sigma, spent)


def _solved(mesher: Mesher, pi: Node, accuracy: float) -> Bound:
    pi = with_numbers(pi, mesher.spec.population.quadrature.grid())
    return Solver(steadied(mesher.spec, pi), pi, accuracy=accuracy).solve()


def judged(
    mesher: Mesher, design: Written, source: OnMesh, unseen: Layout
) -> tuple[OptimizedDesign, int]:
    """The design's gap, and the level at which the nodes agree with its bounds.

    The gap is its loss on the `unseen` nodes, plus the change from its loss on those that it came
    from, plus what may lie between nodes, plus twice what they get wrong of its bounds.
    """
    bound = _solved(mesher, design.pi(mesher.rule), unseen.accuracy)
    spent = bound.grid.values([expect(b.use(bound.operator.pi)) for b in mesher.rule.budgets])
    reached = outcome(mesher.goal, bound.sigma_sp, spent)
    loss = source.priced(source.nodes.outcome(design.rise(source.nodes)))
    nodes, close = mesher.nodes(unseen), max(mesher.gap / 20, abs(loss) / 20, bound.rel_error)
    for level in range(unseen.level, TOP_GAUSS_LEVEL + 1):
        seen = nodes.outcome(design.rise(nodes))
        wrong = abs(source.priced(seen) - source.priced(reached))
        if wrong < close or level == TOP_GAUSS_LEVEL:
            break
        try:
            finer = mesher.nodes(replace(unseen, level=level + 1))
        except TooCostlyError:
            break
        if finer.atoms.size == nodes.atoms.size:
            break
        nodes = finer
    check = mesher.optimum(nodes, max(1e-12, abs(loss) / 1000))
    doubt = abs(check.priced(seen) - loss) + check.unresolved() + 2 * wrong
    unspent = -check.solution.multipliers @ reached[1:]
    gap = np.expm1(max(check.priced(seen) + unspent, 0) + doubt)
    table = Tabulated(nodes.cells.weights, nodes.variance, (), {})
    space = replace(mesher.space, cells=nodes.cells)
    found = OptimizedDesign(bound, float(gap), 0.0, spent, table, space, check.solution)
    return found.with_overrun(mesher.goal), level
