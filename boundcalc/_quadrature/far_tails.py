"""Divergence that sets in beyond the last point of any rule.

E[1/Φ(1.01X + 3)] is infinite for a standard normal X, yet its integrand falls for as long as a
float can hold the density. So it is followed along rays in logarithms, out to e^30000.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from boundcalc._language.graph import ZERO, Call, Node, Product, Sum, walk
from boundcalc._population.integrals import Integral
from boundcalc._population.law import TwoMoments
from boundcalc._population.variables import Variable, in_order
from boundcalc._quadrature.draws import draw_scope
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.magnitudes import (
    UNIT,
    Magnitude,
    Magnitudes,
    added,
    chosen,
    multiplied,
)
from boundcalc._quadrature.scope import Scope
from boundcalc._types import Array

_LOG_RADII = np.r_[np.arange(6, 24, 1.5), 24 * 1.6 ** np.arange(16)]
_FAST = ("exp", "expm1", "expit", "Phi", "pow")
_TAME = ("expit", "Phi", "min", "max", "where", "pick", "lt", "le", "eq", "abs")
_MAX_SLANTS = 6
_NESTING = 3  # sums and products between an integral and the next; the graph may be vast
_DISCRETE_DRAWS = 12
_SURE = 1e-4  # the most rounding error in a logarithm, absolute or relative, to conclude from


class FarTails:
    """The verdicts at one setting of the parameters."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self._needed = any(map(_open_ended, variables))
        self._places: dict[Integral, str | None] = {}
        self._rays: dict[object, _Rays] = {}

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_rays": {}}  # they are only a cache, and hold local functions

    def divergence(self, grid: Evaluator, node: Integral) -> str | None:
        """Where an unconditional integral diverges, or None if it is not seen to."""
        if not self._needed or node.free or node.lenient or node.surface:
            return None
        if node not in self._places:
            self._places[node] = self._judge(grid, node)
        return self._places[node]

    def _judge(self, grid: Evaluator, node: Integral) -> str | None:
        over = set(node.over)
        integrand = _flattened(node.integrand, over, _NESTING)
        moving = {v for v in over if _open_ended(v)}
        parts = walk(integrand, lambda part: not (part.opaque or moving.isdisjoint(part.free)))
        fast = [p for p in parts if isinstance(p, Call) and p.name in _FAST and p.free & moving]
        hidden = any(p.opaque and p.free & moving and p not in over for p in parts)
        if not fast or hidden or any(isinstance(v.law, TwoMoments) for v in over):
            return None
        if all(map(_is_tame, parts)):
            return None
        slants = [call.args[-1] for call in fast if len(call.free & moving) > 1]
        key = (tuple(in_order(over)), tuple(slants[:_MAX_SLANTS]))
        if key not in self._rays:
            self._rays = dict(list(self._rays.items())[-3:]) | {key: _Rays(grid, *key)}
        return self._rays[key].divergence(grid, integrand)


def _is_tame(node: Node) -> bool:
    """Whether it can raise no bounded function, such as π, to one that grows."""
    if isinstance(node, Product):
        return all(power > 0 for power in node.data)
    return not isinstance(node, Call) or node.name in _TAME


def _open_ended(variable: Variable) -> bool:
    law = variable.law
    return not (variable.is_frame or law.levels or (law.discrete and law.support[1]))


def _flattened(node: Node, over: set[Variable], depth: int) -> Node:
    """Without the inner integrals that it is linear in. Their variables join `over`."""
    if isinstance(node, Integral) and node.free and not (node.surface or node.lenient):
        if over.isdisjoint(node.over):
            over.update(node.over)
            return _flattened(node.integrand, over, _NESTING)
    elif isinstance(node, Sum | Product) and node.free and depth:
        powers = node.data if isinstance(node, Product) else [1] * len(node.args)
        pairs = zip(node.args, powers, strict=True)
        args = [_flattened(a, over, depth - 1) if p == 1 else a for a, p in pairs]
        return node if tuple(args) == node.args else node.rebuilt(args)
    return node


class _Rays:
    """Arrays have axes for the draw of the discrete variables, the direction and the radius."""

    def __init__(
        self, grid: Evaluator, variables: tuple[Variable, ...], slants: tuple[Node, ...]
    ) -> None:
        self._grid, self._variables = grid, variables
        self._moving = [v for v in variables if _open_ended(v)]
        count = _DISCRETE_DRAWS if any(v.law.discrete for v in variables) else 1
        self._drawn = draw_scope(grid, variables, count, np.random.default_rng(0)).bindings
        directions = np.eye(len(self._moving))
        if slants:
            near = self._placed(np.r_[0 * directions[:1], directions], np.zeros(1))[0]
            shape = (count, 1 + len(directions), 1)
            values = np.array([np.broadcast_to(near(g).value, shape)[0, :, 0] for g in slants])
            slopes = values[:, 1:] - values[:, :1]
            steepest = np.nan_to_num(slopes / abs(slopes).max(1, keepdims=True))
            directions = np.r_[directions, steepest]
        self._directions = np.r_[directions, -directions]
        self._sizes, self._mass = self._placed(self._directions, _LOG_RADII)

    def _placed(self, directions: Array, log_radii: Array) -> tuple[Magnitudes, Magnitude]:
        """The variables along each ray, and the probability near them for a unit of log radius."""
        sizes = Magnitudes(lambda node: self._grid.evaluate(node, Scope({})))
        radius = Magnitude.positive(log_radii, 0 * log_radii)
        mass, outward = [], np.zeros((len(directions), 1), dtype=bool)
        for position, variable in enumerate(self._variables):
            law, drawn = variable.law, self._drawn[variable].values
            if variable.is_frame:
                sizes.known |= {c: _by_draw(drawn[c.name]) for c in variable.columns}
                continue
            x, width = _by_draw(drawn), UNIT
            if variable in self._moving:
                step = directions[:, self._moving.index(variable), None]
                low, high = law.support
                centre, scale = map(sizes, law.location_scale)
                if not law.discrete:
                    # Off the centre, where an integrand is apt to vanish.
                    offset = Magnitude.of(0.3 / np.sqrt(1.1 + position))
                    x, width = added([centre, multiplied([(offset, 1), (scale, 1)])]), scale
                away = ((step > 0) & (high is None)) | ((step < 0) & (low is None))
                far = added([x, multiplied([(Magnitude.of(step), 1), (scale, 1), (radius, 1)])])
                shrinks = (step < 0) & (low is ZERO and not law.discrete)
                tiny = multiplied([(x, 1), (radius, -1)])
                x, width = chosen(away, far, chosen(shrinks, tiny, x)), chosen(shrinks, tiny, width)
                outward = outward | away
            sizes.known[variable] = x
            mass += [(sizes(law.density(variable)), 1.0), (width, 1.0)]
        return sizes, multiplied([*mass, (chosen(outward, radius, UNIT), 1)])

    def divergence(self, grid: Evaluator, integrand: Node) -> str | None:
        """A ray on which the share of the integral neither falls nor bends down to a fall."""
        self._grid = grid
        share = multiplied([(self._sizes(integrand), 1), (self._mass, 1)])
        logs, errors = np.broadcast_arrays(share.log, share.error)
        # Exactly 0 is as sure as can be: it ends a rise.
        sure = (logs == -np.inf) | (errors < _SURE * np.maximum(1, abs(logs)))
        last = np.argsort(sure, -1, kind="stable")[..., -3:]
        logs, errors = [np.take_along_axis(a, last, -1) for a in (logs, errors)]
        steps = np.diff(_LOG_RADII[last])
        slopes, slack = np.diff(logs) / steps, 2 * errors.max(-1) / steps.min(-1)
        rising = (slopes[..., 1] >= -slack) & (slopes[..., 1] >= slopes[..., 0] - slack - 1e-3)
        for ray in np.argwhere(rising & (sure.sum(-1) >= 3) & (logs[..., 0] > -np.inf)):
            pairs = zip(self._moving, self._directions[ray[-1]], strict=True)
            if goals := [f"{v.name} → {end}" for v, step in pairs if (end := _end(v, step))]:
                return f"as {' and '.join(goals)}"
        return None


def _by_draw(values: Array) -> Magnitude:
    return Magnitude.of(np.reshape(values, (-1, 1, 1)))


def _end(variable: Variable, step: float) -> str | None:
    low, high = variable.law.support
    if step > 0 and high is None:
        return "+∞"
    if step < 0 and (low is None or (low is ZERO and not variable.law.discrete)):
        return "0" if low else "−∞"
    return None
