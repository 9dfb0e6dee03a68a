"""The value of an integral over one variable."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from boundcalc._errors import InputError
from boundcalc._language.algebra import derivative, roots
from boundcalc._language.graph import Node
from boundcalc._population.integrals import Integral
from boundcalc._population.variables import Variable, ancestry, in_order
from boundcalc._quadrature import axes, common, rules
from boundcalc._quadrature.axes import Axis
from boundcalc._quadrature.breakpoints import Breakpoints, Cut
from boundcalc._quadrature.cover import Cover, covering
from boundcalc._quadrature.evaluator import Evaluator, Setting
from boundcalc._quadrature.rules import Resolution
from boundcalc._quadrature.scope import (
    Binding,
    Scope,
    Store,
    TooCostlyError,
    along,
    stacked,
    trimmed,
)
from boundcalc._quadrature.summation import weighted_sum
from boundcalc._quadrature.zeros import locate
from boundcalc._types import Array

BLOCK = 1 << 17
_ROW_BLOCK = 1 << 15
_MAX_ROOTS = 400
_ANCHORED_BLOCK = 1 << 21
_ANCHORED_ROW_BLOCK = 1 << 11  # so few that all of a solver's steps on them stay in the store
_ANCHORED_CAPACITY = 1 << 26
Anchors = Mapping[Variable, frozenset[Variable]]


class Integrator(Evaluator):
    """`anchors` lists, for some variables, the only others that their nodes may move with."""

    def __init__(
        self, setting: Setting, resolution: Resolution, breakpoints: Breakpoints, anchors: Anchors
    ) -> None:
        super().__init__(setting, resolution)
        self.breakpoints, self.anchors, breakpoints.anchors = breakpoints, anchors, anchors
        if anchors:
            self.store = Store(_ANCHORED_CAPACITY)
        # With one axis for each variable, every integral of an iterative solver reads the same
        # arrays. Blocks would undo that. Points elsewhere must read them too: the solver's steps
        # would magnify any difference in rounding.
        self._own_axes = {v: -1 - k for k, v in enumerate(reversed(in_order(anchors)))}
        self._block = _ANCHORED_BLOCK if anchors else BLOCK
        self._row_block = _ANCHORED_ROW_BLOCK if anchors else _ROW_BLOCK
        self._covers: dict[Variable, Cover] = {}
        self.most_cuts = 0  # in one integral
        self.rough = False  # whether a jump could not be given a breakpoint
        self.hermite: set[Variable] = set()  # variables whose tails no rule has followed
        self.wide: set[Variable] = set()  # variables integrated many at a time

    @contextmanager
    def limited_to(self, operations: float) -> Iterator[None]:
        """Within this block, more work than `operations` raises `TooCostlyError`."""
        outer = self.budget
        self.budget = min(outer, self.work + operations)
        try:
            yield
        finally:
            self.budget = outer

    def integrate(self, node: Integral, scope: Scope) -> Array:
        (variable,) = node.over
        cuts = () if variable.law.discrete else self.cuts(node.integrand, variable)
        width = self.width(variable) * (1 + len(cuts))
        self.most_cuts = max(self.most_cuts, len(cuts))
        if scope.size > 1 and scope.size * width > 2 * self._block:
            axis, parts = self.store.blocks(scope, self._block // width)
            values = [np.broadcast_to(self.integrate(node, part), part.shape) for part in parts]
            return np.concatenate(values, axis)
        axis = self.axis_for(variable, scope)
        if node.surface:
            pieces = iter([self._on_surface(node.surface, variable, scope, axis)])
        else:
            pieces = self.bound_axes(variable, cuts, scope, axis)
        # Far out, common nodes resolve no conditional law, so what they show there is no sign.
        total, lenient = np.zeros(()), node.lenient or bool(self.anchors)
        for binding, rule in pieces:
            f = self.evaluate(node.integrand, scope.plus({variable: binding}))
            total = total + weighted_sum(self, f, rule, axis, variable, scope, lenient)
            self.work += 2 * f.size
        return trimmed(total)

    def axis_for(self, variable: Variable, scope: Scope) -> int:
        return scope.free_axis(self._own_axes.get(variable), len(self._own_axes))

    def cuts(self, integrand: Node, variable: Variable) -> tuple[Cut, ...]:
        cuts = self.breakpoints.cuts(self, integrand, variable)
        if variable not in self.anchors:
            return cuts
        edges = [Cut(variable - e, (e,), False) for e in variable.law.support if e and e.variables]
        pinned, kept = self._pinned(variable), []
        for position, cut in enumerate((*cuts, *edges)):
            follows = self._follows(cut, variable)
            self.rough |= not (follows or cut.graded)
            if (follows and position < len(cuts)) or (pinned and not cut.graded):
                kept.append(cut)
        return tuple(kept)

    def _pinned(self, variable: Variable) -> bool:
        return variable in self.anchors and not variable.parents <= self.anchors[variable]

    def _follows(self, cut: Cut, variable: Variable) -> bool:
        """Whether nodes may move with the cut. Refinement sees a steep slope for itself."""
        if variable not in self.anchors:
            return True
        return cut.g.variables <= (frozenset([variable]) if cut.graded else self.anchors[variable])

    def _every_root(self, cut: Cut, variable: Variable) -> Array:
        """Where a jump falls at each node of the others. Split at all, a rule suits each."""
        others, scope = in_order(ancestry(cut.g.variables - {variable})), Scope({})
        if not cut.roots or cut.g.free - cut.g.variables or variable in others:
            return np.zeros(0)
        for other in others:
            scope = scope.plus(
                {other: next(self.bound_axes(other, (), scope, scope.free_axis()))[0]}
            )
            if scope.size > _MAX_ROOTS:
                raise TooCostlyError(
                    f"A jump in {variable.name} moves with other continuous variables. Smooth it."
                )
        return np.unique(np.concatenate([np.ravel(self.evaluate(x, scope)) for x in cut.roots]))

    def width(self, variable: Variable) -> int:
        """The points of the variable's rule on one panel, or the rows that are taken at once."""
        if variable.is_frame:
            return min(self._row_block, self.setting.rows)
        level = self.resolution.level(variable)
        if variable in self.resolution.gauss:
            return len(rules.legendre(min(level, rules.TOP_GAUSS_LEVEL)).p)
        return len(variable.law.levels) or len(rules.tanh_sinh(level).p)

    def bound_axes(
        self, variable: Variable, cuts: tuple[Cut, ...], scope: Scope, axis: int
    ) -> Iterator[tuple[Binding, Axis]]:
        """The variable's rule; a long frame comes in several parts."""
        if variable.is_frame:
            yield from self._rows(axis)
            return
        law = variable.law
        followed = [cut.g.free for cut in cuts if self._follows(cut, variable)]
        moving = frozenset().union(*followed) - {variable}
        key = scope.key(moving | law.free)
        shelf, origin = self.store.shelf(key), (variable, cuts, axis)
        if (made := shelf.get((origin, key))) is None:
            pinned = self._pinned(variable)
            rule = self._axis(variable, cuts, scope.only(moving | law.free), axis, pinned)
            # Nodes that do not move with the parents are the same wherever those stand.
            parents = scope.key(moving) if pinned or law.levels else key
            made = self.store.binding(origin, parents, rule.values), rule
            self.store.keep(shelf, (origin, key), made, 2 * rule.values.size + rule.weights.size)
        yield made

    def _rows(self, axis: int) -> Iterator[tuple[Binding, Axis]]:
        columns, weights = self.setting.columns, self.setting.row_weights
        count = self.setting.rows
        for start in range(0, count, self._row_block):
            part = slice(start, start + self._row_block)
            values = {name: along(column[part], axis) for name, column in columns.items()}
            size = min(self._row_block, count - start)
            shares = np.full(size, 1 / count) if weights is None else weights[part]
            binding = self.store.binding(("rows", axis, start), (), values)
            yield binding, Axis(values, along(shares, axis))

    def _axis(
        self, variable: Variable, cuts: tuple[Cut, ...], scope: Scope, axis: int, pinned: bool
    ) -> Axis:
        law, level = variable.law, self.resolution.level(variable)
        if law.levels:
            return axes.discrete_axis(self, variable, scope, axis)
        self.refinable.add(variable)
        if law.discrete and pinned:
            return common.pinned_counts(self, law, self._cover(variable), scope, axis)
        if law.discrete:
            return axes.discrete_axis(self, variable, scope, axis)
        if variable.name in self.setting.rules:
            given = self.setting.rules[variable.name]
            ends = zip(law.support, (given.p, given.q), strict=True)
            if any(edge is None and share.min() == 0 for edge, share in ends):
                raise InputError(
                    f"rules['{variable.name}']: a point of the scheme falls at an infinite end of"
                    " this law. Use a Gauss scheme, or one with fewer points."
                )
            return axes.whole_axis(self, law, scope, axis, given)
        if pinned:
            return self._pinned_axis(variable, cuts, scope, axis)
        gauss = variable in self.resolution.gauss and level <= rules.TOP_GAUSS_LEVEL
        if gauss and not cuts and not law.flat:
            self.hermite.add(variable)
            return axes.whole_axis(self, law, scope, axis, rules.hermite(level))
        zeros = locate(self, cuts, variable, law, scope, axis)
        low, high = axes.support(self, law, scope)
        graded = [x for cut, points in zip(cuts, zeros, strict=True) if cut.graded for x in points]
        slack = 1e-9 * (high - low) if law.flat else 0
        singular = any(((x >= low - slack) & (x <= high + slack)).any() for x in graded)
        edges = axes.panel_edges([x for points in zeros for x in points], low, high, axis, level)
        rule = axes.continuous_axis(self, law, scope, axis, edges, level, gauss and not singular)
        if rule.ends is None and not law.flat:
            self.hermite.add(variable)
        return common.within_reach(rule, level, axis) if self.anchors and rule.ends else rule

    def _pinned_axis(
        self, variable: Variable, cuts: tuple[Cut, ...], scope: Scope, axis: int
    ) -> Axis:
        rule = rules.legendre(min(self.resolution.level(variable), rules.TOP_GAUSS_LEVEL))
        points = self._pinned_points(variable, cuts, scope, axis)
        return common.pinned_axis(self, variable, self._cover(variable), rule, points, scope, axis)

    def _pinned_points(
        self, variable: Variable, cuts: tuple[Cut, ...], scope: Scope, axis: int
    ) -> list[Array]:
        cover, level = self._cover(variable), self.resolution.level(variable)
        followed = [cut for cut in cuts if self._follows(cut, variable)]
        points = [along(self._every_root(c, variable), axis) for c in cuts if c not in followed]
        guide = common.reference(variable.law, self.breakpoints.pilot(self, variable))
        for cut, zeros in zip(
            followed, locate(self, followed, variable, guide, scope, axis), strict=True
        ):
            points += zeros
            if cut.graded:
                points += [along(cover.graded(np.ravel(x), level), axis) for x in zeros]
        return points

    def _cover(self, variable: Variable) -> Cover:
        if variable not in self._covers:
            self._covers[variable] = covering(self, variable)
        return self._covers[variable]

    def _on_surface(
        self, g: Node, variable: Variable, scope: Scope, axis: int
    ) -> tuple[Binding, Axis]:
        """The roots of g, each weighted by the density there over |g′|."""
        law, cut = variable.law, Cut(g, roots(g, variable), False)
        cuts = [*self.breakpoints.cuts(self, g, variable), cut]
        self.refinable.add(variable)
        zeros = locate(self, cuts, variable, law, scope, axis)[-1]
        values = np.sort(stacked(zeros or [np.array(np.nan)], axis), axis)
        binding = Binding.passing(values)
        at = scope.plus({variable: binding})
        slope = abs(self.evaluate(derivative(g, variable), at))
        density = self.evaluate(law.density(variable), at)
        # A formula can give a value that is no root, as squaring does.
        scale = abs(values) + self.evaluate(law.location_scale[1], scope)
        true = np.isfinite(values) & (abs(self.evaluate(g, at)) <= 1e-6 * slope * scale)
        return binding, Axis(values, np.where(true & (density > 0), density / slope, 0.0))
