"""The points at which an integral is split: where its integrand jumps, has a pole or is steep.

A *feature* is a function g, with the kind of trouble at g = 0: 1(Y < t) has a jump at t − Y = 0.
Features are read from the expression, since no comparison of two rules can be trusted to see them.
Those of an inner integrand leave features in the outer variables.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import MEMO, branching, derivative, roots
from boundcalc._language.functions import log
from boundcalc._language.graph import (
    ZERO,
    Call,
    Node,
    Number,
    Product,
    Unknown,
    combine,
    substitute,
    walk,
)
from boundcalc._language.numerical import Numerical, numerical_in
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.integrals import At, Integral, Root
from boundcalc._population.law import TwoMoments
from boundcalc._population.variables import Column, Variable, in_order
from boundcalc._quadrature.draws import draw_scope
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.far_tails import FarTails
from boundcalc._quadrature.scope import Binding, Scope, TooCostlyError
from boundcalc._types import Array

_TURN = Unknown.of("`turning point`")
_PILOT = 512  # random draws of each variable
_ROOT_WORK = 1e5  # the algebra for one feature's roots, as operations on numbers
_MAX_FEATURES = 2000  # jumps and poles of one integrand; more are too costly to follow
_MAX_CROSSINGS = 400  # pairs of features, whose number grows as a square
_STEEP_RANGE = 16  # of an exponent, over the bulk of the population
_NEAR_POLE = 0.1  # a base's least size, over its typical size
_STEEP_POWER = 12  # a higher power of a variable changes too fast for a plain rule


class Kind(IntEnum):
    """How an integrand fails to be smooth at the zeros of a function g."""

    JUMP = 0  # a step or a kink where g = 0, smooth up to it on either side
    POLE = 1  # a singularity where g = 0
    SHARP = 2  # fast change or a singularity near g = 0, or near a turning point of g


Feature = tuple[Kind, Node]


@dataclass(frozen=True)
class Cut:
    """The zeros of g in one variable: as formulas, or else to be searched for."""

    g: Node
    roots: tuple[Node, ...] | None
    graded: bool


class Breakpoints:
    """The features of nodes, at one setting of the parameters."""

    def __init__(self, variables: Iterable[Variable] = ()) -> None:
        self._features: dict[Node, frozenset[Feature]] = {}
        self._cuts: dict[tuple[Node, Variable], tuple[Cut, ...]] = {}
        self._pilots: dict[Variable, Binding] = {}
        self.anchors: Mapping[Variable, frozenset[Variable]] = {}
        self.far_tails = FarTails(variables)
        self.rounding: dict[Node, float] = {}  # by integral; the first grid is enough to tell

    def pilot(self, grid: Evaluator, node: Node) -> Array:
        """Typical values. The variables are drawn independently, so a narrow ridge looks steep."""
        bindings = {}
        for leaf in node.free:
            if not isinstance(leaf, Variable):
                bindings[leaf] = Binding.passing(1.0)
                continue
            if leaf not in self._pilots:
                rng = np.random.default_rng(list(leaf.name.encode(errors="replace")))
                self._pilots[leaf] = draw_scope(grid, [leaf], _PILOT, rng).bindings[leaf]
            bindings[leaf] = self._pilots[leaf]
        values = np.ravel(grid.evaluate(node, Scope(bindings)))
        return np.sort(values[~np.isnan(values)])

    def cuts(self, grid: Evaluator, integrand: Node, variable: Variable) -> tuple[Cut, ...]:
        """The zeros in `variable` of the integrand's features, and the kinks of its law."""
        if (integrand, variable) not in self._cuts:
            distinct = {Cut(variable - kink, (kink,), False) for kink in variable.law.kinks}
            for feature in self.features(grid, integrand):
                grid.charge(_ROOT_WORK)
                distinct.update(_cuts(feature, variable))
            ordered = sorted(
                distinct, key=lambda cut: (cut.g.order, cut.graded, len(cut.roots or ()))
            )
            self._cuts[integrand, variable] = tuple(ordered)
        return self._cuts[integrand, variable]

    def features(self, grid: Evaluator, node: Node) -> frozenset[Feature]:
        """Each jump, pole and steep stretch of `node`, as its kind and the g that is 0 there."""
        features = self._features.get(node)
        if features is None:
            features = frozenset()
            if isinstance(node, Variable | Column | Unknown) or _all_discrete(node):
                return features
            if isinstance(node, Integral):
                features = self._through(grid, node)
            elif isinstance(node, At) and not numerical_in(node):
                inner, variable, value = node.args
                moved = [(k, At.of(g, variable, value)) for k, g in self.features(grid, inner)]
                features = self.features(grid, value).union(moved)
            else:
                for arg in node.args:
                    features |= self.features(grid, arg)
                if not node.opaque:
                    features |= frozenset(self._introduced_by(grid, node))
            features = frozenset(
                [f for f in features if f[1].free <= node.free and _is_sought(f[1])]
            )
            if len(features) > _MAX_FEATURES:
                raise TooCostlyError
            self._features[node] = features
        return features

    def _introduced_by(self, grid: Evaluator, node: Node) -> Iterator[Feature]:
        """The features that the outermost operation of `node` adds to those of its arguments."""
        if isinstance(node, Product):
            for base, power in node.factors:
                if power < 0 or power.denominator != 1:
                    yield from self._pole(grid, base)
                if not -_STEEP_POWER <= power <= _STEEP_POWER and _explicit(base):
                    yield Kind.SHARP, base
                    if sum(bool(arg.variables) for arg in node.args) > 1 and _explicit(node):
                        # Factors that rise and fall make a peak that none of them has.
                        yield Kind.SHARP, combine((log(arg), p) for arg, p in node.factors)
        if not isinstance(node, Call):
            return
        name, args = node.name, node.args
        if name in ("lt", "le", "min", "max"):
            yield Kind.JUMP, args[1] - args[0]
        elif name == "abs":
            yield Kind.JUMP, args[0]
        elif name in ("exp", "expm1", "expit", "log_expit", "tanh", "Phi", "stdtr"):
            yield from self._steep(grid, args[-1])
        elif name in ("log", "lgamma", "digamma", "log1p"):
            yield from self._pole(grid, args[0] + int(name == "log1p"))
        elif name == "pow":
            yield from self._pole(grid, args[0])
            yield from self._steep(grid, args[1] * log(args[0]))
        elif name in ("logit", "probit", "betainc", "betaincc"):
            yield from self._pole(grid, args[-1])
            yield from self._pole(grid, 1 - args[-1])
        elif name in ("gammainc", "gammaincc"):
            yield from self._pole(grid, args[1])
            yield from self._steep(grid, (args[1] - args[0]) / args[0] ** 0.5)

    def _steep(self, grid: Evaluator, g: Node) -> Iterator[Feature]:
        if _explicit(g) and len(values := self.pilot(grid, g)):
            trim = len(values) // 100
            if not values[-1 - trim] - values[trim] < _STEEP_RANGE:
                yield Kind.SHARP, g

    def _pole(self, grid: Evaluator, g: Node, depth: int = 2) -> Iterator[Feature]:
        if isinstance(g, Call) and g.name == "alias":
            g = g.args[0]
        if not _explicit(g) or (isinstance(g, Call) and g.name in ("exp", "expit", "Phi")):
            return
        values = self.pilot(grid, g)
        sizes = np.sort(abs(values))
        if (
            not len(values)
            or values[0] * values[-1] <= 0
            or sizes[0] < _NEAR_POLE * np.median(sizes)
        ):
            yield Kind.SHARP, g
            return
        if not all(v.law.discrete or v.law.flat for v in g.variables):
            yield Kind.POLE, g  # it may yet vanish far out in a tail
        # A branch that holds on a small set escapes the pilot.
        splits = (branching(g, variable) for variable in in_order(g.variables))
        if depth and (split := next(filter(None, splits), None)):
            for branch in split[1:]:
                yield from self._pole(grid, branch, depth - 1)

    def _through(self, grid: Evaluator, node: Integral) -> frozenset[Feature]:
        """What the features of an integrand leave behind in the variables outside."""
        features = self.features(grid, node.integrand)
        if node.surface:
            features |= self.features(grid, node.surface) | {(Kind.JUMP, node.surface)}
        if len(node.over) > 3:
            return frozenset()  # out of reach of a tensor rule with breakpoints
        for variable in reversed(node.over):
            inner = sorted((f for f in features if variable in f[1].free), key=lambda f: f[1].order)
            induced = self._induced(
                grid, [f for f in inner if self._carries_outward(f, variable)], variable
            )
            features = features.difference(inner).union(induced)
            features = frozenset([f for f in features if variable not in f[1].free])
            features = features.union(*[self.features(grid, arg) for arg in variable.law.args])
        return features

    def _carries_outward(self, feature: Feature, variable: Variable) -> bool:
        """Whether a feature is followed out of the integral over `variable`.

        On common nodes most are not, since they would multiply at every step of the solver.
        """
        if variable not in self.anchors or variable.law.discrete:
            return True
        return feature[0] is not Kind.SHARP and feature[1].variables <= self.anchors[variable]

    def _induced(
        self, grid: Evaluator, inner: list[Feature], variable: Variable
    ) -> Iterator[Feature]:
        law = variable.law
        if variable.is_frame or isinstance(law, TwoMoments):
            return
        if law.discrete:
            values = [value for value, _ in law.levels] or [Number.of(k) for k in range(64)]
            yield from [(kind, _at_level(g, variable, x)) for kind, g in inner for x in values]
            return
        location, scale = law.location_scale
        edges = [edge for edge in (*law.support, *law.kinks) if edge]
        for kind, g in inner:
            # Against the edge of any law but a uniform one, a threshold gathers mass like a power.
            at_edge = Kind.POLE if kind is Kind.JUMP and not law.flat else kind
            yield from [(at_edge, substitute(g, {variable: edge})) for edge in edges]
            if kind is not Kind.POLE:
                turning = Kind.POLE if kind is Kind.JUMP else kind
                yield from [(turning, extreme) for extreme in _extremes(g, variable)]
            for root in (roots(g, variable) or ()) if kind is not Kind.POLE else ():
                yield from self.features(grid, root)
                if not law.flat:
                    yield from self._steep(grid, (root - location) / scale)
                if len(inner) ** 2 <= _MAX_CROSSINGS:
                    for other_kind, other in inner:
                        if other is not g and other_kind is not Kind.POLE:
                            yield max(kind, other_kind), substitute(other, {variable: root})


def _is_sought(g: Node) -> bool:
    """Whether the zeros of g are worth a search. A numerical function is too costly for one."""
    return not is_discrete(g) and not numerical_in(g)


@lru_cache(MEMO)
def _at_level(g: Node, variable: Variable, value: Node) -> Node:
    """Each step of an iterative solver asks for the same features again."""
    return substitute(g, {variable: value})


def _cuts(feature: Feature, variable: Variable) -> Iterator[Cut]:
    kind, g = feature
    if variable not in g.free:
        return
    yield Cut(g, roots(g, variable), kind is not Kind.JUMP)
    if kind is Kind.SHARP and variable in (slope := slope_between_jumps(g, variable)).free:
        yield Cut(slope, roots(slope, variable), True)


def _extremes(g: Node, variable: Variable) -> Iterator[Node]:
    """g at its turning points in one variable, as a function of the others."""
    slope = slope_between_jumps(g, variable)
    if (points := roots(slope, variable)) is not None:
        yield from [substitute(g, {variable: x}) for x in points]
    elif len(g.variables) == 2:
        location, scale = variable.law.location_scale
        unknown = Root.of(substitute(slope, {variable: location + scale * _TURN}), _TURN)
        # Where that function turns in its turn, an island may lie that no mesh would find.
        for part in (g, *[slope_between_jumps(g, v) for v in g.variables - {variable}]):
            yield substitute(part, {variable: location + scale * unknown})


@lru_cache(MEMO)
def slope_between_jumps(g: Node, variable: Variable) -> Node:
    """0 where it has no formula."""
    try:
        slope = derivative(g, variable) if _explicit(g, variable) else ZERO
    except NoAnswerError:
        return ZERO
    spikes = [node for node in walk(slope) if isinstance(node, Call) and node.name == "dirac"]
    return substitute(slope, dict.fromkeys(spikes, ZERO))


def _all_discrete(node: Node) -> bool:
    return all(variable.law.discrete for variable in node.variables)


def _explicit(g: Node, variable: Variable | None = None) -> bool:
    """Whether g is a formula in continuous variables, with no integral that depends on them.

    In a rule whose terms are being chosen, only what depends on `variable` counts.
    """
    chosen = variable and g.free - g.variables
    hidden = (
        n
        for n in walk(g)
        if not chosen or variable in n.variables
        if (n.opaque and not isinstance(n, Variable)) or isinstance(n, Numerical)
    )
    return not is_discrete(g) and all(map(_all_discrete, hidden))
