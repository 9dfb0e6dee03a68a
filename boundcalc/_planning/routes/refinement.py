"""π* under any model, from finite populations on ever finer meshes over phase 1.

A design is written down from one of them, and held against the optimum of another, whose nodes it
has not seen. Theorem 3.14 certifies that optimum.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf, prod

from boundcalc._errors import NoAnswerError
from boundcalc._planning.cells.layout import MOST_ATOMS, Layout
from boundcalc._planning.routes.boxes import Boxes
from boundcalc._planning.routes.interface import OptimizedDesign
from boundcalc._planning.routes.judging import excess_of, judged
from boundcalc._planning.routes.on_mesh import Mesher, Nodes
from boundcalc._planning.routes.pieces import Pieces
from boundcalc._quadrature.mesh import BOXES_ACCURACY, Mesh
from boundcalc._quadrature.refinement import ACCURACY
from boundcalc._quadrature.scope import TooCostlyError

_ROUNDS = 16
_HASTY, _EVEN = 0.1, 1e-6  # a layout's `light`: as a rule, and where designs tie
_MOST_GROUPS = 100  # that get pieces of their own
_MOST_BOXES = 1000
_BEST_BOXES = 1e-4  # a gap that they seldom reach
_OVERRUN = 1e-2  # of a limit, past which a design is no answer
_MOST_NODES = 500_000  # of phase 1, on the grid that finds a design's bounds


def by_meshes(mesher: Mesher, in_fibres: Iterator[OptimizedDesign]) -> Iterator[OptimizedDesign]:
    if len(mesher.axes) == 1 and (layout := _for_pieces(mesher)):
        yield from _in_pieces(mesher, layout)
        return
    least = inf
    with suppress(NoAnswerError):
        for found in in_fibres if mesher.axes else ():
            yield found
            least = min(least, found.gap + found.error * (found.error > _OVERRUN))
            if least <= mesher.gap:
                return
    if least < _BEST_BOXES:
        return
    mesh, rough = _rough(mesher)
    # With no continuous variable in phase 1, each of its values is a box, and nothing is lost.
    accuracy = BOXES_ACCURACY if mesh else ACCURACY
    order = 3 if rough.atoms.size * 2 ** len(mesh) < MOST_ATOMS / 4 else 2
    yield _in_boxes(mesher, Layout([mesh], order, mesher.level(mesh, order, accuracy), accuracy))


def _rough(mesher: Mesher) -> tuple[Mesh, Nodes]:
    mesh = mesher.layouts.first_mesh()
    if _panels([mesh]) * 5 ** len(mesh) > _MOST_NODES:
        raise TooCostlyError
    return mesh, mesher.nodes(Layout([mesh], 2, 0, ACCURACY if len(mesh) < 2 else BOXES_ACCURACY))


def _for_pieces(mesher: Mesher) -> Layout | None:
    try:
        mesh, rough = _rough(mesher)
    except TooCostlyError:
        return None
    if len(rough.groups[0]) > _MOST_GROUPS:
        return None
    family, count = mesher.families(rough)
    return Layout(
        [mesh] * count, 8, mesher.level(mesh, 8, ACCURACY), ACCURACY, family, light=_HASTY
    )


class _Fit:
    """The optimum on a layout, the pieces fitted to it, and what they lose."""

    def __init__(self, mesher: Mesher, layout: Layout, allowed: float) -> None:
        self.layout, self.nodes = layout, mesher.nodes(layout)
        self.found = mesher.optimum(self.nodes, mesher.gap / 10 if layout.light == _EVEN else 1e-13)
        self.solved = self.found.priced(self.nodes.outcome(self.found.rise)) < 100 * mesher.gap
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


def _in_pieces(mesher: Mesher, layout: Layout) -> Iterator[OptimizedDesign]:
    for allowed in mesher.gap / 8, mesher.gap / 100:
        fit = _refined(mesher, layout, allowed)
        meshes, order = fit.pieces.with_cuts(), layout.order + 3
        unseen = replace(layout, meshes=meshes, order=order, light=_HASTY)
        found, level = judged(mesher, fit.pieces, fit.found, unseen)
        yield found
        if found.gap + found.error <= mesher.gap or 4 * fit.nodes.atoms.size > MOST_ATOMS:
            return
        layout = replace(fit.layout, level=level)


def _in_boxes(mesher: Mesher, layout: Layout) -> OptimizedDesign:
    order = layout.order
    for _ in range(_ROUNDS):
        found = mesher.optimum(nodes := mesher.nodes(layout), 1e-7 if mesher.axes else 1e-13)
        boxes, count = Boxes(found), _panels(nodes.meshes)
        room = MOST_ATOMS / 2 / nodes.atoms.size * (order / (order + 1)) ** len(mesher.axes)
        most = min(_MOST_BOXES, count * room)
        if count > 0.9 * most or _panels([finer := boxes.finer(most)]) == count:
            break
        layout = replace(layout, meshes=[finer])
    boxes.meet_limits(0.0)
    excess = excess_of(mesher, boxes, layout.accuracy)
    boxes.meet_limits(excess - nodes.outcome(boxes.rise(nodes))[1:])
    return judged(mesher, boxes, found, replace(layout, meshes=nodes.meshes, order=order + 1))[0]


def _panels(meshes: list[Mesh]) -> int:
    return sum(prod(cover.edges.size - 1 for cover in mesh.values()) for mesh in meshes)
