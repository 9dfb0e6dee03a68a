"""A design from the sieve, written in the grammar of a study."""

from __future__ import annotations

import heapq
from dataclasses import replace

import numpy as np

from boundcalc._language.functions import clip, exp
from boundcalc._language.graph import Node, as_node, call, product, substitute, total, walk
from boundcalc._language.numerical import Numerical
from boundcalc._language.tables import distinct
from boundcalc._planning.routes.sieve.basis import SieveFunction, rounded
from boundcalc._planning.routes.sieve.fresh import FreshDesign
from boundcalc._planning.routes.sieve.unit_rule import UnitRule
from boundcalc._population.variables import Variable, in_order
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_MOST_KNOTS = 400  # in all groups together, which keeps the formula within the grammar's length
_MARGIN = 0.1  # of log π: the lines go this far past the floor and the ceiling, which then cut them
_TAIL = 1e-7  # the share of a group's sample beyond which its π stays level
_LEVEL = 1e-4  # a rise in log π that is not worth a term


def written_out(pi: Node) -> Node:
    """`pi` with each of its numerical functions that has a short formula replaced by that."""
    formulas: dict[Node, Node] = {}
    for part in walk(pi):
        if isinstance(part, Numerical) and isinstance(part.data, SieveFunction | UnitRule):
            arguments = [substitute(argument, formulas) for argument in part.args]
            formulas[part] = part.data.formula(*arguments) or part
    return substitute(pi, formulas)


def in_pieces(pi: Node, design: FreshDesign, spec: Specification, loss: float) -> Node | None:
    """`pi` with its log rate as a broken line in one variable, within each group of the others.

    That adds at most about `loss` to the criterion, relatively. None if `pi` has
    several variables without listed levels, or needs too many knots.
    """
    axes = [variable for variable in pi.variables if not variable.law.levels]
    if len(axes) != 1 or axes[0].is_frame or not pi.variables <= spec.population.phase1.variables:
        return None
    (axis,), fresh, rule = axes, design.problem, design.rule
    others = [variable for variable in in_order(pi.variables) if variable is not axis]
    x, *columns = fresh.points.at([axis, *others])
    keys, group = distinct(columns) if others else (np.zeros((1, 0)), np.zeros(x.size, int))
    low, high = rule.log_rate_of(fresh.floor) - _MARGIN, rule.log_rate_of(fresh.ceiling) + _MARGIN
    y, lines, knots = np.clip(design.log_rate + rule.shift, low, high), [], 0
    for k, key in enumerate(keys.tolist()):
        members = group == k
        weights = (fresh.points.weights * design.pi)[members]
        line, count = _broken_line(axis, x[members], y[members], weights, loss)
        lines.append(line * product(call("eq", *pair) for pair in zip(others, key, strict=True)))
        if (knots := knots + count) > _MOST_KNOTS:
            return None
    (approximation,) = fresh.points.at([line := total(lines)])
    shift = replace(design, log_rate=approximation).meeting_limits().rule.shift
    rate = exp(line + rounded(shift, 9))
    return clip(-call("expm1", -rate) if rule.per_draw else rate, *pi.args[-2:])


def _broken_line(
    axis: Variable, x: Array, y: Array, weights: Array, loss: float
) -> tuple[Node, int]:
    """A line through some of the points that passes near them all, and its number of knots."""
    order = np.argsort(x)
    below = np.cumsum(shares := weights[order] / (weights.sum() or 1))
    bulk = order[(below >= _TAIL * below[-1]) & (below - shares <= (1 - _TAIL) * below[-1])]
    decimals = 5 - int(np.floor(np.log10(np.ptp(x[bulk]) or 1)))
    x, first, position = np.unique(x[bulk].round(decimals), return_index=True, return_inverse=True)
    y, weights = y[bulk][first], np.bincount(position, weights[bulk])
    kept = _douglas_peucker(x, y, weights, loss * weights.sum())
    knots, reached = [rounded(value, 15) for value in x[kept].tolist()], rounded(float(y[0]))
    line = as_node(reached)
    for left, right, end in zip(knots, knots[1:], y[kept[1:]].tolist(), strict=False):
        if abs(end - reached) > _LEVEL:
            slope = rounded((end - reached) / (right - left))
            line += slope * (clip(axis, left, right) - left)
            reached += slope * (right - left)
    return line, len(kept)


def _douglas_peucker(x: Array, y: Array, weights: Array, loss: float) -> list[int]:
    """Split the worst chord at its furthest point, until all of them lose less than `loss`.

    A unit whose π is off by a factor exp(e) loses 2 (cosh e − 1) of its share in the sample.
    """

    def chord(left: int, right: int) -> tuple[float, int, int, int]:
        ends, span = [left, right], slice(left, right + 1)
        errors = y[span] - np.interp(x[span], x[ends], y[ends])
        lost = 2 * float(weights[span] @ (np.cosh(errors) - 1))
        return -lost, left, left + int(abs(errors).argmax()), right

    chords = [chord(0, x.size - 1)]
    while -sum(entry[0] for entry in chords) > loss and len(chords) <= _MOST_KNOTS:
        _, left, furthest, right = heapq.heappop(chords)
        heapq.heappush(chords, chord(left, furthest))
        heapq.heappush(chords, chord(furthest, right))
    return sorted({0, *[right for *_, right in chords]})
