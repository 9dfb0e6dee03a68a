"""Read the assumptions independent(A, B | V) and symmetric(ε | V)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative
from boundcalc._language.copies import has_copies
from boundcalc._language.graph import Node, Unknown, call, unknowns_in
from boundcalc._language.operators import Mean, outermost
from boundcalc._language.syntax import Syntax
from boundcalc._population.conditioning import (
    Given,
    NotConditionableError,
    conditioning,
    is_discrete,
)
from boundcalc._population.exact import surfaces
from boundcalc._population.expectation import lower
from boundcalc._population.variables import ancestry
from boundcalc._specification.binder import Binder
from boundcalc._specification.error_term import ErrorTerm
from boundcalc._specification.shape_restrictions import (
    Independence,
    ShapeRestriction,
    Symmetry,
    joined,
)
from boundcalc._specification.unknowns import Equation, Truth, domain

SHAPES = {
    "independent": "independent(A, B) or independent(A, B | V). Several variables on one side go"
    " in brackets, as in independent(Y - b*X - c*W, [X, W])",
    "symmetric": "symmetric(Y - m), or symmetric(Y - a - b*X | X)",
}


@dataclass(frozen=True)
class DeclaredShape:
    """Such an assumption as written. Only `outcomes` hold unknowns; symmetry has no `others`."""

    text: str
    outcomes: tuple[Node, ...]
    others: tuple[Node, ...]
    given: tuple[Node, ...]

    @property
    def unknowns(self) -> list[Unknown]:
        return list(unknowns_in(*self.outcomes))

    def equations(self) -> tuple[list[Equation], list[Unknown]]:
        """Equations in moments that the true unknowns solve, and the extra unknowns in them.

        They serve only to find those values: under independence the error's moments do not vary
        with B, and under symmetry its odd moments are 0.
        """
        (error,) = self.outcomes
        # asinh is odd, and has every moment under a law whose tails fall like a power.
        is_heavy = any(variable.law.heavy for variable in ancestry(error.variables))
        light_tailed = call("asinh", error) if is_heavy else error
        if not self.others:
            powers = [1, 3] if len(self.unknowns) > 1 and _changes_shape(error) else [1]
            return [Equation(Mean.of(light_tailed**k, self.given), self.given) for k in powers], []
        conditions, powers = (*self.others, *self.given), [1, 2] if _changes_shape(error) else [1]
        moments = [Unknown.of(f"`moment {k} in {self.text}`", *self.given) for k in powers]
        sides = zip(powers, moments, strict=True)
        return [
            Equation(Mean.of(light_tailed**k, conditions) - c, conditions) for k, c in sides
        ], moments


def _changes_shape(error: Node) -> bool:
    """Whether an unknown does more to the error than shift it."""
    slopes = [derivative(error, v) for v in error.variables if not v.law.discrete]
    return bool(slopes) and all(unknowns_in(slope) for slope in slopes)


def declare_shape(binder: Binder) -> DeclaredShape:
    """Bind a call of independent or symmetric."""
    tree = binder.expression.tree
    sides = [part for part in tree.parts if part.kind != "given"]
    conditions = [item for part in tree.parts if part.kind == "given" for item in part.parts]
    is_symmetry = tree.value == "symmetric"
    if len(sides) != (1 if is_symmetry else 2) or (is_symmetry and sides[0].kind == "list"):
        raise binder.error(tree, f"write {SHAPES[tree.value]}.")
    given = tuple(_of_a_unit(binder, part) for part in conditions)
    if unknowns_in(*given):
        raise binder.error(tree, "what stands after | cannot hold an unknown.")
    if is_symmetry:
        binder.number(sides[0])
    first, *rest = [_side(binder, part) for part in sides]
    second = rest[0] if rest else ()
    if unknowns_in(*second):
        first, second = second, first
    if unknowns_in(*second) or (unknowns_in(*first) and len(first) > 1):
        raise _out_of_reach(binder.expression.text, "unknowns may stand in one expression only")
    declared = DeclaredShape(binder.expression.text, first, second, given)
    for function in [theta for theta in declared.unknowns if theta.args]:
        if not is_symmetry or not conditioning(map(lower, given)).includes(domain(function)):
            raise _out_of_reach(
                declared.text,
                f"the unknown function {function.name} may stand only in symmetric(… | V), with"
                " its arguments after the |",
            )
    return declared


def _side(binder: Binder, tree: Syntax) -> tuple[Node, ...]:
    parts = tree.parts if tree.kind == "list" and tree.parts else [tree]
    return tuple(_of_a_unit(binder, part) for part in parts)


def _of_a_unit(binder: Binder, tree: Syntax) -> Node:
    node = binder.value(tree)
    if not node.variables:
        raise binder.error(tree, "this is the same for every unit. Name a variable.")
    if outermost(node) or has_copies(node):
        cause = "an operator or another unit cannot stand here. Use an unknown, as in Y - m."
        raise binder.error(tree, cause)
    return node


def _out_of_reach(text: str, cause: str) -> NoAnswerError:
    return NoAnswerError(f"[model] assume: {text} is out of reach: {cause}.")


def shape_restrictions(
    shapes: Sequence[DeclaredShape], truth: Truth, elsewhere: Sequence[Given]
) -> list[ShapeRestriction]:
    """The assumptions at the true unknowns. `elsewhere` is what the rest of the study is given."""
    restrictions = [_restriction(shape, truth, elsewhere) for shape in dict.fromkeys(shapes)]
    for j, k in itertools.permutations(range(len(restrictions)), 2):
        symmetry, independence = restrictions[j], restrictions[k]
        if not (isinstance(symmetry, Symmetry) and isinstance(independence, Independence)):
            continue
        if symmetry.term and _share_an_error(symmetry, independence):
            # An error that is independent of B is symmetric given B if it is so at all.
            shared = replace(independence, first=symmetry.term)
            restrictions[k] = shared
            restrictions[j] = replace(
                symmetry, given=shared.given, whole=shared.whole, independence=shared
            )
    return restrictions


def _share_an_error(symmetry: ShapeRestriction, independence: ShapeRestriction) -> bool:
    """Whether the two errors differ by a shift, and only independence joins them to B."""
    term, given, held = symmetry.term, independence.given, independence.conditions
    if not (term and term.is_pivot_given(held) and term.has_declared_law(held)):
        return False
    shift = symmetry.outcomes[0] - independence.outcomes[0]
    between = held.includes(symmetry.given) and symmetry.given.includes(given)
    return len(independence.outcomes) == 1 and given.fixes(shift) and between


def _restriction(
    declared: DeclaredShape, truth: Truth, elsewhere: Sequence[Given]
) -> ShapeRestriction:
    text, given = declared.text, conditioning(map(lower, declared.given))
    outcomes, others = tuple(map(truth, declared.outcomes)), tuple(map(lower, declared.others))
    if others and not declared.unknowns and not _can_be_given(others, given):
        outcomes, others = others, outcomes
    held = joined(given, others)
    rates = {theta: truth(derivative(declared.outcomes[0], theta)) for theta in declared.unknowns}
    if rates and is_discrete(outcomes[0]):
        raise NoAnswerError(
            f"[model] assume: in {text} an unknown moves the values of a discrete variable, so the"
            " model is not regular and has no bound of this kind. Give it as a known parameter."
        )
    is_plain = _can_be_given(outcomes, given) if others else is_discrete(outcomes[0])
    term = None if is_plain and not rates else _error_term(text, outcomes, held)
    if term and not is_plain and not term.is_pivot_given(held):
        whole = joined(held, tuple(term.error.variables))
    else:
        whole = joined(held, [term.pivot] if term else outcomes)
    restriction: ShapeRestriction = Symmetry(text, outcomes, given, whole, term, rates)
    if others:
        first = _first_side(term, given, held) if term and not is_plain else joined(given, outcomes)
        by_series = isinstance(first, ErrorTerm) and _needs_series(first, held, elsewhere)
        restriction = Independence(
            text, outcomes, given, whole, term, rates, first, held, by_series
        )
    _check_smooth(restriction)
    return restriction


def _can_be_given(nodes: Sequence[Node], given: Given) -> bool:
    try:
        joined(given, tuple(nodes))
    except NotConditionableError:
        return False
    return True


def _error_term(text: str, outcomes: Sequence[Node], held: Given) -> ErrorTerm:
    term = ErrorTerm.of(outcomes[0], held) if len(outcomes) == 1 else None
    if term is None:
        raise _out_of_reach(
            text,
            "the error must be one expression that rises or falls with a continuous variable, which"
            " stands nowhere else in the assumption",
        )
    if not term.is_pivot_given(held) and not term.is_last(held):
        raise _out_of_reach(
            text,
            f"other variables in it are declared given {term.pivot.name}. Declare"
            f" {term.pivot.name} last, by its law given them",
        )
    return term


def _first_side(term: ErrorTerm, given: Given, held: Given) -> Given | ErrorTerm:
    """The simplest form of the error: two that are independent of B, given V, tell the same."""
    if not (term.is_pivot_given(held) and term.has_declared_law(held)):
        return term
    return joined(given, [term.pivot]) if term.has_declared_law(given) else term.standardised()


def _needs_series(term: ErrorTerm, held: Given, elsewhere: Sequence[Given]) -> bool:
    """Whether means given the error would alternate with others that hold the pivot fixed.

    No grid has common nodes for both, so each would be nested in the last, at a growing cost.
    """
    if not (term.is_pivot_given(held) and term.has_declared_law(held)):
        return False
    whole = joined(held, [term.pivot])
    return any(
        term.pivot in ancestry(v for node in other.nodes for v in node.variables)
        and not other.includes(whole)
        for other in elsewhere
    )


def _check_smooth(restriction: ShapeRestriction) -> None:
    if not (restriction.rates and (term := restriction.term)):
        return
    children = term.children(restriction.conditions.nodes)
    edges = [edge for child in children for edge in child.law.support if edge]
    if any(map(surfaces, restriction.tilts.values())) or any(term.pivot in e.free for e in edges):
        raise NoAnswerError(
            f"[model] assume: in {restriction.text} an unknown moves a jump in a density, so the"
            " model is not regular and has no bound of this kind. Give it as a known parameter."
        )
