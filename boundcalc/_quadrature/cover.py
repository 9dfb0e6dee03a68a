"""One set of quadrature panels for a variable, which serves every value of its parents.

The variable's conditional law is looked at for many values of its ancestors. Each panel is made
narrow enough for the narrowest of those laws that has mass in it, and no narrower.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from boundcalc._population.variables import Transformed, Variable, ancestry, in_order
from boundcalc._quadrature.draws import quantiles
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.rules import TOP_GAUSS_LEVEL
from boundcalc._quadrature.scope import Binding, Scope, TooCostlyError
from boundcalc._types import Array

_SCENARIOS = 300  # for each ancestor
_MAX_ROWS = 20_000  # of a frame, that are tried as the parents' values
_MAX_PANELS = 2000  # bounds the cost of one variable's rule
_WIDTH = 3.0  # of a panel, in normal scores of the narrowest law that it meets
_LEAST_WINDOW = 4.0  # in normal scores; even under remote parents this much is covered
_MAX_COUNT = 20_000  # the largest count that is covered under remote parents


def reach(level: int) -> float:
    """The normal score at which tails are cut off. It changes, so that a slow tail shows."""
    return 8 + min(level, 12) / 2


@dataclass(frozen=True, eq=False)
class Cover:
    """The panels of one variable.

    `edges` are on a scale u that takes each fixed end of the support, `low` or `high`, to infinity.
    """

    low: float | None
    high: float | None
    edges: Array

    def forward(self, x: Array) -> Array:
        if self.low is None:
            return x
        return np.log(x - self.low) - (0 if self.high is None else np.log(self.high - x))

    def back(self, u: Array) -> tuple[Array, Array | float]:
        """The values, and their derivative in u."""
        if self.low is None:
            return u, 1.0
        if self.high is None:
            return self.low + np.exp(u), np.exp(u)
        rise = (self.high - self.low) * special.expit(u)
        return self.low + rise, rise * special.expit(-u)

    def graded(self, points: Array, level: int) -> Array:
        """Edges that close in on each singular point from both sides."""
        u = self.forward(points)
        width = np.interp(u, self.edges[1:], np.diff(self.edges))
        steps = 6.0 ** -np.arange(1, min(4 + 3 * level, 18))
        return self.back((u + np.outer(np.r_[steps, -steps], width)).ravel())[0]


def covering(grid: Evaluator, variable: Variable) -> Cover:
    """The panels for `variable`. For a count, the edges are its least and greatest values."""
    law, level = variable.law, grid.resolution.level(variable)
    scope, radius = _scenarios(grid, variable)
    window = np.sqrt(np.maximum(reach(level) ** 2 - radius**2, _LEAST_WINDOW**2))
    if law.discrete:
        mean, sd = [grid.evaluate(node, scope) for node in law.location_scale]
        margin = window * sd + window**2 / 4 * np.maximum(1, 2 * sd**2 / mean - 1)
        last = np.broadcast_to(mean + margin, radius.shape)
        last = np.nanmax(np.where(radius < reach(level) - 1, last, np.minimum(last, _MAX_COUNT)))
        if high := law.support[1]:
            last = min(last, np.max(grid.evaluate(high, scope)))
        return Cover(None, None, np.floor([max(0, np.nanmin(mean - margin)), last]))
    ends = [
        float(grid.evaluate(edge, scope)) if edge and not edge.variables else None
        for edge in law.support
    ]
    plain = law.flat or isinstance(law, Transformed)
    cover = Cover(None if plain else ends[0], ends[1], np.zeros(0))
    scores = np.linspace(-1, 1, 13)[:, None] * window
    u = cover.forward(quantiles(grid, law, scope, special.ndtr(scores), special.ndtr(-scores)))
    left, right = u[:-1], u[1:]
    # Less accuracy will do where the joint density is small, and none far beyond the reach.
    distance = np.hypot(radius, np.minimum(abs(scores[:-1]), abs(scores[1:])))
    slack = (1 + (distance / 9) ** 2) * np.exp(3 * np.maximum(distance - reach(level), 0))
    width = _WIDTH / 1.5 ** max(0, level - TOP_GAUSS_LEVEL) * slack / np.diff(scores, axis=0)
    allowed = np.full(left.shape, np.inf) if law.flat else (right - left) * width
    if law.flat:  # its quantiles crowd at the ends, where it is no sharper
        allowed[:] = (right[-1] - left[0]) * width.min() / 4
    kept = np.isfinite(allowed) & (right > left)
    return replace(cover, edges=_panel_edges(left[kept], right[kept], allowed[kept]))


def _panel_edges(left: Array, right: Array, allowed: Array) -> Array:
    """Edges from the least `left` on, with no panel wider than an interval that it meets allows."""
    edges = [left.min()]
    for _ in range(_MAX_PANELS):
        ahead = right > edges[-1]
        if not ahead.any():
            return np.array(edges)
        left, right, allowed = left[ahead], right[ahead], allowed[ahead]
        edges.append(min(np.maximum(left, edges[-1] + allowed).min(), right.max()))
    raise TooCostlyError("A variable is all but determined by its parents. Give it more noise.")


def _scenarios(grid: Evaluator, variable: Variable) -> tuple[Scope, Array]:
    """Values of the ancestors, spread evenly in normal scores, and how far out each set lies."""
    ancestors, columns = in_order(ancestry(variable.parents)), grid.setting.columns
    rows = grid.setting.rows if any(v.is_frame for v in ancestors) else 0
    size = max(_SCENARIOS * len(ancestors), min(rows, _MAX_ROWS), 1)
    rng, scope, squares = np.random.default_rng(0), Scope({}), np.zeros(size)
    for ancestor in ancestors:
        law, share = ancestor.law, rng.permutation(np.linspace(0, 1, size))
        scores = reach(grid.resolution.level(ancestor)) * (2 * share - 1)
        if ancestor.is_frame:
            extremes = [end(c) for c in columns.values() for end in (np.argmin, np.argmax)]
            at = np.r_[extremes, np.linspace(0, rows - 1, size - len(extremes))].astype(int)
            chosen = {name: column[at] for name, column in columns.items()}
            scope = scope.plus({ancestor: Binding.passing_rows(chosen, size)})
            continue
        if law.levels:
            levels = np.broadcast_arrays(*[grid.evaluate(x, scope) for x, _ in law.levels], share)
            values = np.array(levels)[rng.integers(len(law.levels), size=size), np.arange(size)]
        elif law.discrete or law.flat:
            mean, sd = [grid.evaluate(node, scope) for node in law.location_scale]
            low, high = [grid.evaluate(e, scope) if e else np.inf for e in law.support]
            values = np.clip(mean + scores * (sd + 1 if law.discrete else sd / 4), low, high)
            values = np.round(values) if law.discrete else values
        else:
            values = quantiles(grid, law, scope, special.ndtr(scores), special.ndtr(-scores))
            squares += scores**2
        scope = scope.trying(ancestor, values)
    return scope, np.sqrt(squares)
