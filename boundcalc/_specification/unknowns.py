"""The true values of unknowns that the model's equations alone determine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from boundcalc._errors import NoAnswerError
from boundcalc._language.functions import where
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import HALF, ZERO, Call, Node, Unknown, call, substitute, total, walk
from boundcalc._language.operators import Mean
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import expect, lower
from boundcalc._population.integrals import LeastSquares, Root, Solved
from boundcalc._population.substitution import replaced
from boundcalc._specification.additive import Additive, as_additive, functions_of, rate
from boundcalc._types import Array

_FUNCTION_VALUE = Unknown.of("`function value`")


@dataclass(frozen=True)
class Equation:
    """h = 0 at every value of the nodes in `given`."""

    h: Node
    given: tuple[Node, ...]


@dataclass(frozen=True)
class Truth:
    """The true values of a model's unknowns.

    `functions` gives each unknown function in terms of the parameters, and `values` those.

    The functions of an `additive` equation have the right sum, but may each be off by a constant.
    """

    values: Mapping[Unknown, Node] = field(default_factory=dict)
    functions: Mapping[Unknown, Node] = field(default_factory=dict)
    additive: Mapping[Equation, Additive] = field(default_factory=dict)
    summed: frozenset[Unknown] = frozenset()  # those functions, and any that are found from them

    def __call__(self, node: Node) -> Node:
        """`node` at the true values, with its operators worked out."""
        node = replaced(substitute(node, self.functions), self.values)
        implicit = [part for part in walk(node) if isinstance(part, _Implicit)]
        return lower(
            substitute(node, {p: Root.of(lower(p.args[0]), _FUNCTION_VALUE) for p in implicit})
        )

    def without_functions(self, node: Node, given: Given) -> Node:
        """Unknown functions that `given` does not fix, as the functionals of the law they are."""
        averaged = [g for g in _functions_in(node) if not given.includes(domain(g))]
        for function in averaged:
            if function in self.summed:
                raise out_of_reach(
                    f"{function.name} is known only through a sum of unknown functions, so it"
                    " cannot be averaged. Use the conditional mean that holds the sum, as in"
                    " E[E[Y | D == 1, W, V] - E[Y | D == 0, W, V]]"
                )
            if isinstance(self.functions.get(function), _Implicit | None):
                raise out_of_reach(
                    f"{function.name} can be averaged only with the arguments that it has in an"
                    " equation that is linear in it"
                )
        return substitute(node, {g: self.functions[g] for g in averaged})


class _Implicit(Node):
    """The value of an unknown function that solves an equation, at each of its arguments."""

    __slots__ = ()

    @classmethod
    def of(cls, equation: Node) -> _Implicit:
        return cls._intern((equation,), None)

    def _settle(self) -> None:
        self.free = self.free - {_FUNCTION_VALUE}


def _functions_in(node: Node) -> list[Unknown]:
    functions = [leaf for leaf in node.free if isinstance(leaf, Unknown) and leaf.args]
    return sorted(functions, key=lambda leaf: leaf.order)


def domain(function: Unknown) -> Given:
    return conditioning(map(lower, function.args))


def out_of_reach(cause: str) -> NoAnswerError:
    return NoAnswerError(f"[model] This use of an unknown function is out of reach: {cause}.")


def solve_unknowns(
    equations: Sequence[Equation],
    declared: Mapping[Unknown, Node],
    absent: Sequence[Unknown],
    columns: Mapping[str, Array],
) -> Truth:
    """Functions are profiled out; the `absent` parameters then minimise the mean squared breach."""
    partial, pending = Truth(declared), list(equations)
    while pending:
        # A sum leaves constants open that another equation may fix, so sums come last.
        equation = min(pending, key=lambda e: _is_sum(e, _left_to(e, partial)))
        pending.remove(equation)
        partial = _extended(partial, equation, absent, columns)
    names = [function.name for function in partial.functions]
    if twice := [name for name in names if names.count(name) > 1]:
        raise out_of_reach(f"{twice[0]} is called with different arguments")
    if not absent:
        return partial
    # A step is flat far from its threshold, so the search starts where straight lines lead.
    straight = [replace(equation, h=_straightened(equation.h)) for equation in equations]
    start: list[Node] = [ZERO] * len(absent)
    if not partial.functions and straight != list(equations):
        start = _fitted(straight, partial, absent, start)
    solved = dict(zip(absent, _fitted(equations, partial, absent, start), strict=True))
    return replace(partial, values={**declared, **solved})


def _left_to(equation: Equation, partial: Truth) -> list[Unknown]:
    """The functions that are left for this equation to determine."""
    given = conditioning(map(lower, equation.given))
    fixed = [g for g in _functions_in(equation.h) if given.includes(domain(g))]
    return [g for g in fixed if g not in partial.functions]


def _nest(functions: Sequence[Unknown]) -> bool:
    domains = [domain(function) for function in functions]
    return all(a.includes(b) or b.includes(a) for a in domains for b in domains)


def _is_linear(equation: Equation, functions: Sequence[Unknown]) -> bool:
    slopes = gradient(equation.h, equation.given).slopes
    return not any(slopes[function].free.intersection(functions) for function in functions)


def _is_sum(equation: Equation, functions: Sequence[Unknown]) -> bool:
    """Whether no profile gives these functions one at a time."""
    return len(functions) > 1 and not (_nest(functions) and _is_linear(equation, functions))


def _extended(
    partial: Truth, equation: Equation, absent: Sequence[Unknown], columns: Mapping[str, Array]
) -> Truth:
    if not (functions := _left_to(equation, partial)):
        return partial
    if not _is_sum(equation, functions):
        profiles = _profiled(equation, functions, partial.functions)
        summed = partial.summed.union(functions if partial.summed & equation.h.free else ())
        return replace(partial, functions={**partial.functions, **profiles}, summed=summed)
    # This refuses a function that the equation's conditions do not fix.
    h = partial.without_functions(equation.h, conditioning(map(lower, equation.given)))
    additive = as_additive(h, equation.given, {g: domain(g) for g in functions}, partial)
    if additive is None:
        raise out_of_reach(
            "several of them in one equation must enter through one sum, as in expit(D*g(W) + h(V))"
        )
    return Truth(
        partial.values,
        {**partial.functions, **functions_of(additive, absent, columns)},
        {**partial.additive, equation: additive},
        partial.summed.union(functions),
    )


def _straightened(h: Node) -> Node:
    """Each step that an unknown moves becomes a line through its middle, steep in any units."""
    steps = [
        node
        for node in walk(h)
        if isinstance(node, Call) and node.name in ("lt", "le") and node.free - node.variables
    ]
    return substitute(h, {n: HALF + 10**6 * (n.args[1] - n.args[0]) for n in steps})


def _fitted(
    equations: Sequence[Equation], partial: Truth, absent: Sequence[Unknown], start: Sequence[Node]
) -> list[Node]:
    every = [_with_slopes(equation, partial, absent) for equation in equations]
    active = [(h, row) for h, row in every if any(slope is not ZERO for slope in row)]
    size, rows = range(len(absent)), [[h, *row] for h, row in active]
    fit = LeastSquares.of(
        absent,
        total(expect(h**2) for h, _ in active),
        [total(expect(h * row[j]) for h, row in active) for j in size],
        [[total(expect(row[j] * row[k]) for _, row in active) for k in size] for j in size],
        start,
        [] if any(node.variables for row in rows for node in row) else rows,
    )
    return [Solved.of(theta.name, fit, k) for k, theta in enumerate(absent)]


def _with_slopes(
    equation: Equation, partial: Truth, absent: Sequence[Unknown]
) -> tuple[Node, list[Node]]:
    """An equation, and its slopes in the absent parameters as the functions follow them."""
    given = conditioning(map(lower, equation.given))
    linear = gradient(partial.without_functions(equation.h, given), equation.given).slopes
    live = [g for g in partial.functions if g in linear]
    if partial.summed.intersection(live) or not _nest(live):
        additive = partial.additive.get(equation)
        h = additive.left(partial.functions) if additive else partial(equation.h)
        return h, [rate(h, theta) for theta in absent]
    row = [linear.get(theta, ZERO) for theta in absent]
    for function, direction, test in _directions(live, linear, partial.functions):
        row = [slope - direction * _coefficient(slope, direction, test, function) for slope in row]
    return partial(equation.h), [partial(slope) for slope in row]


def _profiled(
    equation: Equation, functions: list[Unknown], earlier: Mapping[Unknown, Node]
) -> dict[Unknown, Node]:
    """Each function, as the least-squares solution of its equation at every argument."""
    slopes = gradient(equation.h, equation.given).slopes
    if not _is_linear(equation, functions):
        h = substitute(substitute(equation.h, {functions[0]: _FUNCTION_VALUE}), earlier)
        return {functions[0]: _Implicit.of(Mean.of(h, functions[0].args))}
    profiles: dict[Unknown, Node] = {}
    rest = substitute(equation.h, dict.fromkeys(functions, ZERO))
    for function, direction, test in reversed(_directions(functions, slopes, {})):
        profiles[function] = -_coefficient(rest, direction, test, function)
        rest += slopes[function] * profiles[function]
    return {function: substitute(profile, earlier) for function, profile in profiles.items()}


def _directions(
    functions: Sequence[Unknown], slopes: Mapping[Unknown, Node], profiles: Mapping[Unknown, Node]
) -> list[tuple[Unknown, Node, Node]]:
    """Gram–Schmidt on the ways that the functions move the equation, with test functions."""
    domains = {function: domain(function) for function in functions}
    ordered = sorted(functions, key=lambda g: -sum(map(domains[g].includes, domains.values())))
    directions: list[tuple[Unknown, Node, Node]] = []
    for function in ordered:
        direction = slopes[function]
        for other, earlier, test in directions:
            direction -= earlier * _coefficient(direction, earlier, test, other)
        implicit = isinstance(profiles.get(function), _Implicit)
        directions.append((function, direction, direction**0 if implicit else direction))
    return directions


def _coefficient(f: Node, direction: Node, test: Node, function: Unknown) -> Node:
    ratio = Mean.of(f * test, function.args) / Mean.of(direction * test, function.args)
    if _functions_in(direction) or not (slope := lower(direction)).variables:
        return ratio
    # Algebra would cancel a slope that the arguments fix, even where it is 0.
    return where(call("eq", slope, 0), 0, ratio) if domain(function).fixes(slope) else ratio
