"""π* under any model, from finite populations on ever finer meshes over phase 1.

A design is written down from one of them, and held against the optimum of another, whose nodes it
has not seen. Theorem 3.14 certifies that optimum.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np

from boundcalc._bounds.solver import Solution as Bound
from boundcalc._bounds.solver import Solver
from boundcalc._language.graph import Node
from boundcalc._planning.boxes import Boxes
from boundcalc._planning.form import with_numbers
from boundcalc._planning.layout import MOST_ATOMS, Layout
from boundcalc._planning.neyman import Array
from boundcalc._planning.on_mesh import Mesher, OnMesh, outcome
from boundcalc._planning.pieces import Pieces
from boundcalc._planning.search import GAP, Found
from boundcalc._planning.tabulation import Tabulated, steadied
from boundcalc._population.expectation import expect
from boundcalc._quadrature.mesh import FINELY_CUT_ACCURACY, Mesh
from boundcalc._quadrature.refinement import ACCURACY
from boundcalc._quadrature.rules import TOP_GAUSS_LEVEL
from boundcalc._quadrature.scope import TooCostlyError

_ROUNDS = 16
_HASTY, _EVEN = 0.1, 1e-6  # a layout's `light`: as a rule, and where designs tie
_MOST_GROUPS = 100  # that get pieces of their own
_MOST_BOXES = 1000
_MOST_NODES = 500_000  # of phase 1, on the grid that finds a design's bounds


def by_meshes(mesher: Mesher) -> Iterator[Found]:
    mesh = mesher.layouts.first_mesh()
    if _panels([mesh]) * 5 ** len(mesh) > _MOST_NODES:
        raise TooCostlyError
    rough = mesher.nodes(Layout([mesh], 2, 0, ACCURACY if len(mesh) < 2 else FINELY_CUT_ACCURACY))
    if len(mesh) == 1 and len(rough.groups[0]) <= _MOST_GROUPS:
        family, count = mesher.families(rough)
        level = mesher.level(mesh, 8, ACCURACY)
        layout = Layout([mesh] * count, 8, level, ACCURACY, family, light=_HASTY)
        yield from _in_pieces(mesher, layout)
        return
    # With no continuous variable in phase 1, each of its values is a box, and nothing is lost.
    accuracy = FINELY_CUT_ACCURACY if mesh else ACCURACY
    order = 3 if rough.atoms.size * 2 ** len(mesh) < MOST_ATOMS / 4 else 2
    yield _in_boxes(mesher, Layout([mesh], order, mesher.level(mesh, order, accuracy), accuracy))


class _Fit:
    """The optimum on a layout, the pieces fitted to it, and what they lose."""

    def __init__(self, mesher: Mesher, layout: Layout, allowed: float) -> None:
        self.layout, self.nodes = layout, mesher.nodes(layout)
        self.found = mesher.optimum(self.nodes, GAP / 10 if layout.light == _EVEN else 1e-13)
        self.solved = self.found.priced(self.nodes.outcome(self.found.rise)) < 100 * GAP
        self.pieces = Pieces(self.found, allowed)
        self.loss = self.found.priced(self.nodes.outcome(self.pieces.rise(self.nodes)))


def _refined(mesher: Mesher, layout: Layout, allowed: float) -> _Fit:
    """The last fit worth making. A mesh on which the solver fails is never built on."""
    fit = _Fit(mesher, layout, allowed)
    for _ in range(_ROUNDS):
        growth = _panels(finer := fit.pieces.finer()) / _panels(fit.nodes.meshes)
        if not fit.solved or growth == 1 or 2 * growth * fit.nodes.atoms.size > MOST_ATOMS:
            break
        new = _Fit(mesher, replace(fit.layout, meshes=finer), allowed)
        change, even = abs(new.found.least - fit.found.least), new.layout.light == _EVEN
        # Where designs tie, a ragged one is picked by going easy on light cells, or by going on
        # until rounding decides. Then the optimum stands still, or the fit does.
        ragged = new.loss > allowed and (change < 1e-12 or new.loss > fit.loss / 3) and not even
        if ragged or not new.solved:
            other = _Fit(mesher, replace(new.layout, light=_HASTY if even else _EVEN), allowed)
            if other.solved and (not new.solved or other.loss < new.loss / 3):
                new = other
        if not new.solved:
            break
        stuck, fit = new.loss > fit.loss / 2, new
        if max(fit.loss, change) < (3 if stuck else 1) * allowed:
            break
    return fit


def _in_pieces(mesher: Mesher, layout: Layout) -> Iterator[Found]:
    for allowed in GAP / 8, GAP / 100:
        fit = _refined(mesher, layout, allowed)
        meshes, order = fit.pieces.with_cuts(), layout.order + 3
        unseen = replace(layout, meshes=meshes, order=order, light=_HASTY)
        judged, level = _judged(mesher, fit.pieces, fit.found, unseen)
        yield judged
        if judged.gap + judged.error <= GAP or 4 * fit.nodes.atoms.size > MOST_ATOMS:
            return
        layout = replace(fit.layout, level=level)


def _in_boxes(mesher: Mesher, layout: Layout) -> Found:
    goal, order = mesher.goal, layout.order
    for _ in range(_ROUNDS):
        found = mesher.optimum(nodes := mesher.nodes(layout), 1e-7 if mesher.axes else 1e-13)
        boxes, count = Boxes(found), _panels(nodes.meshes)
        room = MOST_ATOMS / 2 / nodes.atoms.size * (order / (order + 1)) ** len(mesher.axes)
        most = min(_MOST_BOXES, count * room)
        if count > 0.9 * most or _panels([finer := boxes.finer(most)]) == count:
            break
        layout = replace(layout, meshes=[finer])
    boxes.meet_limits(0.0)
    pi = boxes.pi(mesher.rule)
    # A budget is checked without solving the projection equation.
    sigma = np.zeros(0) if goal.limits is None else _solved(mesher, pi, layout).sigma_sp
    boxes.meet_limits(goal.excess(sigma, _spent(mesher, pi)) - nodes.outcome(boxes.rise(nodes))[1:])
    return _judged(mesher, boxes, found, replace(layout, meshes=nodes.meshes, order=order + 1))[0]


def _panels(meshes: list[Mesh]) -> int:
    return sum(prod(cover.edges.size - 1 for cover in mesh.values()) for mesh in meshes)


def _spent(mesher: Mesher, pi: Node) -> Array:
    number = steadied(mesher.spec, pi).population.quadrature.number
    return np.array([number(expect(budget.use(pi)), 1e-11) for budget in mesher.rule.budgets])


def _solved(mesher: Mesher, pi: Node, layout: Layout) -> Bound:
    pi = with_numbers(pi, mesher.spec.population.quadrature.grid())
    return Solver(steadied(mesher.spec, pi), pi, accuracy=layout.accuracy).solve()


def _judged(
    mesher: Mesher, design: Pieces | Boxes, source: OnMesh, unseen: Layout
) -> tuple[Found, int]:
    """The design's gap, and the level at which the nodes agree with its bounds.

    The gap is its loss on the `unseen` nodes, plus the change from its loss on those that it came
    from, plus what may lie between nodes, plus twice what they get wrong of its bounds.
    """
    bound = _solved(mesher, design.pi(mesher.rule), unseen)
    spent = bound.grid.values([expect(b.use(bound.metric.pi)) for b in mesher.rule.budgets])
    reached = outcome(mesher.goal, bound.sigma_sp, spent)
    loss = source.priced(source.nodes.outcome(design.rise(source.nodes)))
    nodes = mesher.nodes(unseen)
    for level in range(unseen.level, TOP_GAUSS_LEVEL + 1):
        seen = nodes.outcome(design.rise(nodes))
        wrong = abs(source.priced(seen) - source.priced(reached))
        if wrong < max(GAP / 20, abs(loss) / 20, bound.rel_error) or level == TOP_GAUSS_LEVEL:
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
    found = Found(bound, float(gap), 0.0, spent, table, space, check.solution)
    return found.with_overrun(mesher.goal), level
