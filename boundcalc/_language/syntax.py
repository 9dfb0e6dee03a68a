"""The grammar of expressions: text to a syntax tree. Nothing here, or anywhere, runs the text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

from boundcalc._errors import InputError

MAX_LENGTH = 20_000  # characters; far past any formula that is typed
MAX_NESTING = 50  # brackets; the parser recurses through each
_MAX_EXPONENT = 308  # of ten, in a float

_SIGNS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!=", "÷": "/", "∣": "|", "&&": "and", "||": "or"}
_SIGNS |= dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | {"&": "and"}
_PASTED = "".join(sign for sign in _SIGNS if len(sign) == 1)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789-")
_LETTER = rf"(?:[^\W{_RAISED}]|[\u0300-\u036f])"
NAME = rf"(?!\d){_LETTER}+(?:\.{_LETTER}+)*"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\ufeff]+)
    |(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
    |(?P<raised>⁻?[{_RAISED[:-1]}]+)
    |(?P<name>{NAME})
    |`(?P<quoted>[^`]+)`
    |['‘’](?P<level>[^'‘’]*)['‘’]
    |["“”„](?P<text>[^"“”]*)["“”]
    |(?P<sign>\*\*|<=|>=|==|!=|&&|\|\||[-+*/^()\[\],<>=|√{_PASTED}])
    """,
    re.VERBOSE,
)
_PRIMES = re.compile("['’′″‴]+")
_PRIME_COUNTS = {"″": 2, "‴": 3}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Syntax:
    """A piece of an expression, and where it stands in the text.

    kind      value                  parts
    number    a Fraction
    name      the name
    copy      the number of primes   the name
    level     the text
    sum       + or - for each part   the terms
    product   * or / for each part   the factors
    power                            base, exponent
    compare   the signs between      the sides
    and, or, not, list               the operands
    call      the function's name    arguments, of which some may be keywords
    given                            what stands after the | of an assumption, as its last part
    keyword   its name               its value
    index     the name before [      what stands before |, then one `list` of what stands after
    equation                         both sides
    """

    kind: str
    value: Any
    parts: tuple[Syntax, ...] = ()
    start: int = 0
    end: int = 0

    def names(self) -> Iterator[str]:
        if self.kind == "name":
            yield self.value
        for part in self.parts:
            yield from part.names()


@dataclass(frozen=True)
class Expression:
    """A syntax tree with its text and the key that it was given under."""

    tree: Syntax
    text: str
    label: str

    def error(self, at: Syntax, cause: str) -> InputError:
        return _pointing(self.label, self.text, at.start, at.end, cause)


def _pointing(label: str, text: str, start: int, end: int, cause: str) -> InputError:
    if end <= start:
        return InputError(f"{label}: {cause}")
    left = max(0, start - 40)
    shown = "".join(c if c.isprintable() else " " for c in text[left : left + 90])
    marks = " " * (start - left) + "^" * min(end - start, 50)
    return InputError(f"{label}: {cause}\n    {shown}\n    {marks}")


class _FaultError(Exception):
    """(start, end, cause), raised where the key is not known."""


def parse(text: str, label: str) -> Expression:
    """The syntax tree of `text`. A fault is an `InputError` that points at it, under `label`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{label}: {len(text):,} characters is past the limit of {MAX_LENGTH:,}.")
    try:
        return Expression(_tree(text), text, label)
    except _FaultError as fault:
        raise _pointing(label, text, *fault.args) from None


def canonical(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and μ."""
    return composed(name).replace("µ", "μ")


def composed(text: str) -> str:
    """The text in Unicode's composed form.

    With each accent joined to its letter, as in the levels of a frame.
    """
    return unicodedata.normalize("NFC", text)


@lru_cache(4096)
def _tree(text: str) -> Syntax:
    parser = _Parser(list(_tokens(text)))
    tree = parser.expression()
    if parser.take("="):
        right = parser.expression()
        tree = Syntax("equation", None, (tree, right), tree.start, right.end)
    if parser.next.kind != "end":
        raise parser.unexpected("an operator such as *")
    return tree


def _tokens(text: str) -> Iterator[Syntax]:
    start = 0
    while start < len(text):
        match = _TOKEN.match(text, start)
        if not match:
            quote = text[start] in "'\"`‘’“”"
            cause = "this quote is never closed." if quote else f"{text[start]!r} has no meaning."
            raise _FaultError(start, start + 1, cause + " Write 5% as 0.05." * (text[start] == "%"))
        kind, end = str(match.lastgroup), match.end()
        word = match[kind]
        if kind == "number":
            yield Syntax(kind, _number(word, start), (), start, end)
        elif kind == "raised":
            yield Syntax("sign", "^", (), start, end)
            yield Syntax("number", _number(word.translate(_LOWERED), start), (), start, end)
        elif kind == "sign" or (kind == "name" and word in ("and", "or", "not")):
            yield Syntax("sign", _SIGNS.get(word, word), (), start, end)
        elif kind in ("name", "quoted"):
            yield Syntax("name", canonical(word), (), start, end)
            if primes := _PRIMES.match(text, end):
                count = sum(_PRIME_COUNTS.get(mark, 1) for mark in primes[0])
                yield Syntax("primes", count, (), end, primes.end())
                end = primes.end()
        elif kind != "space":
            yield Syntax("level", composed(word), (), start, end)
        start = end
    yield Syntax("end", None, (), start, start + 1)


def _number(word: str, start: int) -> Fraction:
    plain = word.replace("_", "").replace("−", "-").lower()
    if len(plain) > _MAX_EXPONENT or abs(int(plain.partition("e")[2] or 0)) > _MAX_EXPONENT:
        cause = f"this number is too large or too small: the limit is 1e±{_MAX_EXPONENT}."
        raise _FaultError(start, start + len(word), cause)
    return Fraction(plain)


class _Parser:
    """A recursive-descent parser over the tokens of one expression."""

    def __init__(self, tokens: list[Syntax]) -> None:
        self.tokens, self.position, self.depth = tokens, 0, 0

    @property
    def next(self) -> Syntax:
        return self.tokens[self.position]

    def take(self, *signs: str) -> str | None:
        token = self.next
        if token.kind != "sign" or token.value not in signs:
            return None
        self.position += 1
        return token.value

    def unexpected(self, wanted: str) -> _FaultError:
        token = self.next
        if token.kind == "sign" and token.value == "=":
            return _FaultError(token.start, token.end, "write == to compare two values.")
        instead = "the expression ends" if token.kind == "end" else "something else stands"
        cause = f"{instead} where {wanted} is expected."
        if token.kind == "name" == self.tokens[self.position - 1].kind:
            cause += " A name with spaces goes in backticks."
        return _FaultError(token.start, token.end, cause)

    def close(self, sign: str) -> None:
        if not self.take(sign):
            raise self.unexpected(f"'{sign}'")

    def made(self, kind: str, value: Any, parts: list[Syntax], start: int) -> Syntax:
        return Syntax(kind, value, tuple(parts), start, self.tokens[self.position - 1].end)

    def nested(self, rule: Any) -> Syntax:
        self.depth += 1
        if self.depth > MAX_NESTING:
            cause = f"the expression is nested past the limit of {MAX_NESTING} levels."
            raise _FaultError(self.next.start, self.next.end, cause)
        tree = rule()
        self.depth -= 1
        return tree

    def series(self, kind: str, signs: tuple[str, ...], rule: Any) -> Syntax:
        start = self.next.start
        parts, between = [rule()], []
        while sign := self.take(*signs):
            between.append(sign)
            parts.append(rule())
        if not between:
            return parts[0]
        return self.made(kind, (*signs[: kind != "compare"], *between), parts, start)

    def expression(self) -> Syntax:
        return self.nested(lambda: self.series("or", ("or",), self.conjunction))

    def conjunction(self) -> Syntax:
        return self.series("and", ("and",), self.negation)

    def negation(self) -> Syntax:
        start = self.next.start
        if self.take("not"):
            return self.made("not", None, [self.nested(self.negation)], start)
        return self.series("compare", _COMPARISONS, self.sum)

    def sum(self) -> Syntax:
        return self.series("sum", ("+", "-"), self.product)

    def product(self) -> Syntax:
        return self.series("product", ("*", "/"), self.signed)

    def signed(self) -> Syntax:
        start = self.next.start
        if sign := self.take("+", "-"):
            return self.made("sum", (sign,), [self.nested(self.signed)], start)
        if self.take("√"):
            return self.made("call", "sqrt", [self.nested(self.signed)], start)
        base = self.atom()
        if self.take("^"):
            return self.made("power", None, [base, self.nested(self.signed)], start)
        return base

    def atom(self) -> Syntax:
        token = self.next
        if self.take("("):
            inner = self.expression()
            self.close(")")
            return inner
        if self.take("["):
            parts = self.listed(self.expression)
            self.close("]")
            return self.made("list", None, parts, token.start)
        if token.kind not in ("number", "name", "level"):
            raise self.unexpected("a number or a name")
        self.position += 1
        if self.next.kind == "primes":
            self.position += 1
            return self.made("copy", self.tokens[self.position - 1].value, [token], token.start)
        if token.kind == "name" and self.take("("):
            empty = (self.next.kind, self.next.value) == ("sign", ")")
            parts = [] if empty else self.listed(self.argument)
            if token.value in ("independent", "symmetric") and self.take("|"):
                start = self.next.start
                parts.append(self.made("given", None, self.listed(self.expression), start))
            if self.take("|"):
                cause = f"a condition needs square brackets: {token.value}[… | …]."
                raise _FaultError(token.start, token.end, cause)
            self.close(")")
            return self.made("call", token.value, parts, token.start)
        if token.kind == "name" and self.take("["):
            parts = self.listed(self.expression)
            given = self.listed(self.expression) if self.take("|") else []
            self.close("]")
            return self.made(
                "index", token.value, [*parts, Syntax("list", None, (*given,))], token.start
            )
        return token

    def listed(self, rule: Any) -> list[Syntax]:
        parts = [rule()]
        while self.take(","):
            parts.append(rule())
        return parts

    def argument(self) -> Syntax:
        first = self.expression()
        if first.kind == "name" and self.take("="):
            return self.made("keyword", first.value, [self.expression()], first.start)
        return first
