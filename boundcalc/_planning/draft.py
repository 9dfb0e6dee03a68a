"""Strips fitted to the optimum on some lines, and where the next lines should have their nodes."""

from __future__ import annotations

from itertools import groupby, pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebval

from boundcalc._planning.lines import Line, lines_of, merged
from boundcalc._planning.neyman import Array
from boundcalc._planning.on_mesh import OnMesh
from boundcalc._planning.strip_fit import Run, StripFit
from boundcalc._planning.strips import Strip, Strips, scaled
from boundcalc._quadrature.mesh import Mesh, split


class Draft:
    """`loss` is on the optimum's own nodes, and `doubt` adds what may lie between them."""

    def __init__(self, found: OnMesh, allowed: float) -> None:
        self.found, nodes, (mesh,) = found, found.nodes, found.nodes.meshes
        self._edges = edges = next(iter(mesh.values())).edges
        lines = groupby(lines_of(found, allowed), lambda line: np.searchsorted(edges, line.outer))
        held = {k: _Panel(list(own), edges[k - 1 : k + 1], found.pulls) for k, own in lines}
        # A panel too light to hold a node goes with its neighbour.
        keys = np.array(list(held))
        self._panels = [held[keys[abs(keys - k).argmin()]] for k in range(1, edges.size)]
        strips = tuple(panel.strip for panel in self._panels)
        self.strips = Strips(mesh, nodes.grouping, strips, self._edge_pulls())
        rise = self.strips.rise(nodes)
        outcome, slope = nodes.outcome_and_slope(rise, found.solution.multipliers)
        self.loss = found.priced(outcome)
        self.risk = sum(panel.risk for panel in held.values())
        self.doubt = self.loss + self.risk / 4
        # The trapezoid rule shares the loss among the nodes.
        losses = (found.slope + slope) / 2 * (rise - found.rise)
        ranked = sorted(held.values(), key=lambda panel: panel.loss(losses))
        spared = np.cumsum([max(panel.loss(losses), 0) for panel in ranked]) < allowed / 4
        self._new_edges = [x for panel in ranked[spared.sum() :] for x in panel.new_edges(losses)]

    def finer(self) -> Mesh:
        mesh = self.strips.mesh
        return split(mesh, {next(iter(mesh)): np.array(self._new_edges)})

    def edges_at(self, outer: float) -> Array:
        return self._panels[int(np.searchsorted(self._edges[1:-1], outer))].edges_at(outer)

    def _edge_pulls(self) -> Array:
        """π may jump from one strip to the next. Edges nearby move too, so as to keep their order,
        but not those where the study itself has a break."""
        edges, pulls = self._edges, self.found.pulls
        jumps = np.zeros((edges.size, len(pulls)))
        for k, (left, right) in enumerate(pairwise(self._panels), 1):
            line = left.lines[-1]
            jump = _on(left.strip, 1.0, line) - _on(right.strip, -1.0, line)
            jumps[k] = [
                (line.of(pull) * jump).sum() / (line.price.sum() + 1e-300) for pull in pulls
            ]
        fixed, reach = np.r_[edges[[0, -1]], self.found.nodes.breaks[0]], np.ptp(edges) / 100
        freedom = np.minimum(abs(edges[:, None] - fixed).min(1) / reach, 1)[:, None]
        near = np.maximum(1 - abs(edges[:, None] - edges) / reach, 0)
        return 10 * reach * freedom * (near @ (freedom * jumps))


class _Panel:
    """The lines between two `edges`."""

    def __init__(self, lines: list[Line], edges: Array, pulls: Array) -> None:
        self.lines, (self._low, self._high) = lines, edges.tolist()
        self.risk, self._allowed = sum(x.risk for x in lines), sum(x.allowed for x in lines)
        alike = groupby(lines, key=lambda line: line.regimes)
        self._runs = [Run(list(own), lines, self._low, self._high) for _, own in alike]
        self._fits = [StripFit(run, pulls, self._allowed / 4) for run in self._runs]
        self._best = min(self._fits, key=self._misfit)
        self.strip = self._best.strip

    def _across(self, outer: float) -> float:
        return float(scaled(outer, self._low, self._high))

    def _misfit(self, fit: StripFit) -> float:
        return sum(line.loss(_on(fit.strip, self._across(line.outer), line)) for line in self.lines)

    def loss(self, by_node: Array, lines: list[Line] | None = None) -> float:
        return sum(float(by_node[line.cells].sum()) for line in lines or self.lines)

    def new_edges(self, losses: Array) -> list[float]:
        """Either side of each change of regimes, or else the middle."""
        loss, enough = self.loss(losses), self._allowed / 3 + self.risk + 2 * self._best.rough
        if loss <= enough:
            return []
        beside = [end.outer for a, b in pairwise(self._runs) for end in (a.own[-1], b.own[0])]
        edges, own = [x for x in beside if abs(self._across(x)) < 0.99], self._best.run.own
        if not edges:
            return [(self._low + self._high) / 2]
        if len(own) > 3 and self.loss(losses, own) > max(enough, loss / 4):
            edges.append((own[0].outer + own[-1].outer) / 2)
        return edges

    def edges_at(self, outer: float) -> Array:
        """Where the line at `outer` should be split, whether it is one of these or new."""
        distances = np.array([line.outer - outer for line in self.lines])
        nearest = self.lines[int(abs(distances).argmin())]
        if abs(distances).min() < 1e-9 * (self._high - self._low):
            brackets = nearest.cuts
        else:
            k = int(np.searchsorted(distances, 0))
            beside = self.lines[max(k - 1, 0) : k + 1]
            runs = [run for run in self._runs if any(line in run.own for line in beside)]
            brackets = [curve.bracket(outer) for run in runs for curve in run.curves]
        fit = next(fit for fit in self._fits if nearest in fit.run.own)
        inner = [chebval(self._across(outer), curve) for curve in fit.wanted]
        around = [bracket.edges(nearest.scale) for bracket in merged(brackets + nearest.doubts)]
        return np.concatenate([inner, *around])


def _on(strip: Strip, across: float, line: Line) -> Array:
    group, inner = np.broadcast_arrays(np.arange(len(line.rise))[:, None], line.inner)
    rise = strip.rise(group.ravel(), np.full(inner.size, across), inner.ravel())
    return rise.reshape(inner.shape)
