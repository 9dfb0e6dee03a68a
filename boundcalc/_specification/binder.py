"""Give a syntax tree its meaning: a node of the graph."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from itertools import pairwise

from boundcalc._errors import InputError, suggestion
from boundcalc._language.copies import swapped
from boundcalc._language.functions import PI, UNARY, complement, where
from boundcalc._language.graph import (
    HALF,
    ONE,
    ZERO,
    Level,
    Node,
    Number,
    Product,
    Sum,
    Unknown,
    call,
    combine,
    is_comparison,
    multiply,
    product,
    substitute,
)
from boundcalc._language.operators import OPERATORS, is_estimated
from boundcalc._language.overflow import stable_log, stable_quotient
from boundcalc._language.syntax import Expression, Syntax
from boundcalc._population.discrete import Bernoulli
from boundcalc._population.law import Requirement
from boundcalc._population.variables import Column, Variable
from boundcalc._specification import brackets, calculus
from boundcalc._specification.binding import Names
from boundcalc._specification.expressions import expression_of
from boundcalc._specification.parameters import Indexed
from boundcalc._specification.unspecified import MAX_ARGUMENTS, unspecified_function

__all__ = ["Binder", "expression_of"]

_UNARY = (*UNARY, "sqrt", "tan")
_FUNCTIONS = (*_UNARY, "min", "max", "where", "diff", "at")
_TRIGONOMETRIC = ("sin", "cos", "tan")
_TOTALS = ("sum", "total")
_AS_TOTAL = "Write a population total with square brackets, as in Total[Y]."
MAX_PRIMES = 3  # each further unit multiplies the work by the size of a grid
MAX_POWER = 10**6  # past this exponent, a power keeps fewer than ten digits
MAX_HEIGHT = 400  # levels of the graph, which algebra and quadrature recurse through
_MAX_BITS = 8192  # of an exact denominator, so that arithmetic stays quick
_LARGEST = 10**308  # that a float holds


@dataclass
class Binder:
    """Turns the syntax tree of one expression into a node, with the names of a study.

    `local` names come before the study's. `unknown` replaces parameters where they are named
    outright, though not inside a derived variable, which is data. `functions` names the model's
    unknown functions. Every outermost operator is taken within the event `domain`. What the
    operators require of the population, such as an event's positive probability, is added to
    `requirements`.
    """

    names: Names
    expression: Expression
    local: Mapping[str, Node] = field(default_factory=dict)
    unknown: Mapping[Node, Node] = field(default_factory=dict)
    functions: Collection[str] = ()
    requirements: list[Requirement] = field(default_factory=list)
    domain: Node = ONE
    operator_depth: int = 0
    _in_angle: int = 0
    _written_out: dict[tuple[str, bool], Node] = field(default_factory=dict, init=False)

    def error(self, at: Syntax, cause: str) -> InputError:
        return self.expression.error(at, cause)

    def refuse_in_assumption(self, at: Syntax, subject: str) -> None:
        if self.expression.tree.kind == "equation":
            raise self.error(at, f"{subject} may stand in a target, but not in an assumption.")

    def value(self, tree: Syntax) -> Node:
        """A number or a text."""
        node: Node = getattr(self, f"_{tree.kind}")(tree)
        if cause := _past_limit(node):
            raise self.error(tree, cause)
        return node

    def number(self, tree: Syntax) -> Node:
        return self._numeric(tree, self.value(tree))

    def _numeric(self, tree: Syntax, node: Node) -> Node:
        if self.names.levels.texts(node) is None:
            return node
        cause = "this is text where a number is needed"
        if isinstance(node, Column) and (why := self.names.levels.columns[node.name].why_text):
            cause += f": in the column '{node.name}', {why}"
        raise self.error(tree, f"{cause}. Compare it with ==, or index a table by it.")

    def truth(self, tree: Syntax) -> Node:
        node = self.number(tree)
        if self.written_out(tree).kind in brackets.EVENTS or _is_indicator(node):
            return node
        return 1 - call("eq", node, 0)

    def items(self, tree: Syntax) -> list[tuple[str, Node]]:
        """A list in brackets, or a list or table of parameters, with the keys."""
        if tree.kind == "list":
            return [(str(k), self.value(part)) for k, part in enumerate(tree.parts, 1)]
        table = self.names.lookup(tree.value) if tree.kind == "name" else None
        if not isinstance(table, Indexed) or table.rank != 1:
            raise self.error(tree, "expected a list, such as [0.4, 0.6].")
        return [(key, node) for (key,), node in table.entries.items()]

    def _number(self, tree: Syntax) -> Node:
        return Number.of(tree.value)

    def _level(self, tree: Syntax) -> Node:
        return self.names.levels.node(tree.value)

    def _name(self, tree: Syntax) -> Node:
        name = tree.value
        if name in self._notation and name not in self.local:
            return self._write_out(name)
        meaning = self.local.get(name) or self.names.lookup(name)
        if isinstance(meaning, Indexed):
            raise self.error(tree, f"'{name}' holds several numbers. Index it, as in {name}[…].")
        if meaning is not None:
            return meaning if meaning.variables else substitute(meaning, self.unknown)
        if name not in ("PI", "pi", "π"):
            hint = suggestion(name, [*self.local, *self._notation, *self.names.known()])
            if name == "N" or name.lower() in _TOTALS:
                hint = f"{hint} {_AS_TOTAL}"
            elif name in self.names.levels:
                hint = f"For the level of that name, write it in quotes: '{name}'."
            raise self.error(tree, f"'{name}' is not declared. {hint}")
        if name != "PI" and not self._in_angle:
            note = f"In {self.expression.label}, {name} is read as 3.14159…, not as a probability."
            self.names.notes.append(note)
        return PI

    def _copy(self, tree: Syntax) -> Node:
        self.refuse_in_assumption(tree, "a copy of the unit")
        if tree.value > MAX_PRIMES:
            raise self.error(tree, f"the limit is {MAX_PRIMES} primes.")
        node = self.value(tree.parts[0])
        if not node.variables:
            raise self.error(tree, "this is the same for every unit, so it takes no prime.")
        if not self.operator_depth:
            raise self.error(tree, brackets.LOOSE_COPY)
        return swapped(node, 0, tree.value)

    @property
    def _notation(self) -> Mapping[str, Expression]:
        return self.names.notation

    def _write_out(self, name: str) -> Node:
        """A name of the [notation], bound as its expression would be in this place."""
        key = (name, self.operator_depth > 0)
        if key not in self._written_out:
            outer, self.expression = self.expression, self._notation[name]
            try:
                self._written_out[key] = self.value(self.expression.tree)
            finally:
                self.expression = outer
        return self._written_out[key]

    def written_out(self, tree: Syntax) -> Syntax:
        """The tree that a name of the [notation] stands for; any other tree as it is."""
        while tree.kind == "name" and tree.value in self._notation and tree.value not in self.local:
            tree = self._notation[tree.value].tree
        return tree

    def _sum(self, tree: Syntax) -> Node:
        signs = [1 if sign == "+" else -1 for sign in tree.value]
        terms = list(zip(map(self.number, tree.parts), signs, strict=True))
        if len(terms) == 2 and terms[0][0].variables and combine(terms) is ZERO:
            self._note_itself(tree.parts[0], "taken from")
        return combine(terms)

    def _note_itself(self, tree: Syntax, verb: str) -> None:
        text = self.expression.text[tree.start : tree.end] or "a variable"
        self.names.notes.append(
            f"In {self.expression.label}, {text} is {verb} itself, in the same unit. For another,"
            " independent unit write a prime, as in P[Y > Y']."
        )

    def _product(self, tree: Syntax) -> Node:
        powers = [1 if sign == "*" else -1 for sign in tree.value]
        factors = list(zip(map(self.number, tree.parts), powers, strict=True))
        if (ZERO, -1) in factors:
            raise self.error(tree, "this divides by 0.")
        return stable_quotient(multiply(factors))

    def _power(self, tree: Syntax) -> Node:
        base, exponent = map(self.number, tree.parts)
        if isinstance(exponent, Number) and not -MAX_POWER <= exponent.value <= MAX_POWER:
            raise self.error(tree, f"the exponent is too large: the limit is {MAX_POWER:,}.")
        return stable_quotient(base**exponent)

    def _compare(self, tree: Syntax) -> Node:
        sides = pairwise(zip(tree.parts, map(self.value, tree.parts), strict=True))
        return product(
            self._compared(s, *a, *b) for s, (a, b) in zip(tree.value, sides, strict=True)
        )

    def _compared(self, sign: str, left: Syntax, a: Node, right: Syntax, b: Node) -> Node:
        if a is b and a.variables:
            self._note_itself(left, "compared with")
        if sign in ("==", "!="):
            same = call("eq", self.comparable(left, a, b), self.comparable(right, b, a))
            for condition, value in ((a, b), (b, a)):
                # As a plain condition, a threshold in it stays open to the chain rule.
                if is_comparison(condition) and is_estimated(condition) and value in (ZERO, ONE):
                    same = condition if value is ONE else complement(condition)
            return same if sign == "==" else 1 - same
        a, b = self._numeric(left, a), self._numeric(right, b)
        return call("lt" if len(sign) == 1 else "le", *((a, b) if sign[0] == "<" else (b, a)))

    def comparable(self, tree: Syntax, node: Node, other: Node) -> Node:
        """A literal as the same kind of value as `other`: a code of digits may be either."""
        texts = self.names.levels.texts(other)
        if isinstance(node, Level | Number) and not isinstance(other, Level | Number):
            text = node.name if isinstance(node, Level) else f"{float(node.value):.15g}"
            written = self.expression.text[tree.start : tree.end]
            if tree.kind == "number" and written in (texts or ()):
                text = written  # the code 1.10 is not 1.1
            if texts is not None and text not in texts:
                raise self.error(tree, f"no unit has the level '{text}'. {suggestion(text, texts)}")
            if texts is not None:
                return self.names.levels.node(text)
            if isinstance(node, Level) and (number := brackets.numeric(text)) is not None:
                return Number.of(number)
        if texts is None and not isinstance(other, Number):
            return self._numeric(tree, node)
        return node

    def _and(self, tree: Syntax) -> Node:
        return product(map(self.truth, tree.parts))

    def _or(self, tree: Syntax) -> Node:
        return reduce(lambda a, b: a + complement(a) * b, map(self.truth, tree.parts))

    def _not(self, tree: Syntax) -> Node:
        return complement(self.truth(tree.parts[0]))

    def _call(self, tree: Syntax) -> Node:
        name, parts = tree.value, tree.parts
        if name in self.functions:
            if not parts:
                raise self.error(tree, f"a function needs arguments. For a number, write {name}.")
            return Unknown.of(name, *map(self.value, parts))
        if name in self.names.parameters.unset:
            if not 0 < len(parts) <= MAX_ARGUMENTS:
                raise self.error(tree, f"a function takes from 1 to {MAX_ARGUMENTS} arguments.")
            self.names.parameters.called.add(name)
            return unspecified_function(name, list(map(self.value, parts)))
        if name == "PI" and not parts:
            return PI
        if name not in _FUNCTIONS:
            hint = suggestion(name, [*_FUNCTIONS, *self.functions])
            if name in OPERATORS:
                hint = f"Write it with square brackets: {name}[…]."
            elif name in ("pi", "π"):
                hint = f"Where it stands for the inclusion probability, write {name} alone."
            elif name.lower() in _TOTALS:
                hint = _AS_TOTAL
            elif self.names.lookup(name) is not None:
                hint = "Write * to multiply."
            raise self.error(tree, f"'{name}' is not a function. {hint}")
        if name in ("at", "diff"):
            return (calculus.at if name == "at" else calculus.diff)(self, tree)
        wanted = 1 if name in _UNARY else 3 if name == "where" else max(2, len(parts))
        if len(parts) != wanted:
            raise self.error(tree, f"{name} takes {wanted} argument{'s' * (wanted > 1)}.")
        if name == "where":
            yes, no = self.value(parts[1]), self.value(parts[2])
            if (self.names.levels.texts(yes) is None) != (self.names.levels.texts(no) is None):
                raise self.error(tree, "one branch is text and the other is a number.")
            return where(self.truth(parts[0]), yes, no)
        self._in_angle += name in _TRIGONOMETRIC
        args = list(map(self.number, parts))
        self._in_angle -= name in _TRIGONOMETRIC
        if name == "sqrt":
            return args[0] ** HALF
        if name == "log":
            return stable_log(args[0], self.names.parameters.values)
        if name == "tan":
            return call("sin", *args) / call("cos", *args)
        return call(name, *args) if name in _UNARY else reduce(lambda a, b: call(name, a, b), args)

    def _index(self, tree: Syntax) -> Node:
        if brackets.is_operator(self, tree.value):
            return brackets.operator(self, tree)
        return brackets.entry(self, tree)

    def _list(self, tree: Syntax) -> Node:
        raise self.error(tree, "a list cannot stand here. Declare it in [parameters] and index it.")

    def _given(self, tree: Syntax) -> Node:
        raise self.error(tree, "a condition cannot stand here.")

    def _keyword(self, tree: Syntax) -> Node:
        raise self.error(
            tree, "only a law and at(…) take keywords. Write == to compare two values."
        )

    def _equation(self, tree: Syntax) -> Node:
        raise self.error(tree, "an equation cannot stand here. Write == to compare two values.")


def _is_indicator(node: Node) -> bool:
    if isinstance(node, Variable):
        return isinstance(node.law, Bernoulli)
    if isinstance(node, Product):
        return all(_is_indicator(arg) and power > 0 for arg, power in node.factors)
    return is_comparison(node)


def _past_limit(node: Node) -> str | None:
    if node.order[0] > MAX_HEIGHT:
        return f"with its variables written out, this is nested past the limit of {MAX_HEIGHT}."
    if isinstance(node, Product) and max(map(abs, node.data)) > MAX_POWER:
        return f"the exponent is too large: the limit is {MAX_POWER:,}."
    numbers: list[int | Fraction] = [node.value] if isinstance(node, Number) else []
    if isinstance(node, Sum):
        numbers = [node.constant, *node.data[1]]
    for number in numbers:
        if max(number, -number) > _LARGEST or number.denominator.bit_length() > _MAX_BITS:
            return "this number is too large or too fine: the limit is 1e±308."
    return None
