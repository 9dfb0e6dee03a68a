"""Model formulas. formulaic only expands the terms; a study's grammar evaluates each factor."""

from __future__ import annotations

import re
from dataclasses import dataclass

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term as ParsedTerm
from formulaic.parser.types import Token

from boundcalc._errors import InputError
from boundcalc._language.syntax import parse
from boundcalc._specification.printer import quoted

_MAX_LENGTH = 2000
_MAX_CROSSINGS = 8
_MAX_POWER = 3


@dataclass(frozen=True)
class Factor:
    text: str  # in the grammar of a study
    categorical: bool = False  # though its values be numbers


Term = tuple[Factor, ...]  # the intercept is empty


@dataclass(frozen=True)
class ModelFormula:
    response: str | None
    terms: tuple[Term, ...]
    names: tuple[str, ...]


def read_formula(text: object, label: str) -> ModelFormula:
    if not isinstance(text, str) or "~" not in text:
        raise InputError(f'{label}: expected a formula in quotes, as in "y ~ x + region".')
    # formulaic respells a call by Python's precedence, under which ^ would lose its brackets.
    written = re.sub(r"""(`[^`]*`|'[^']*'|"[^"]*")|\^""", lambda found: found[1] or "**", text)
    try:
        _check(written, label)
        parsed = Formula(written)
        left, right = getattr(parsed, "lhs", ()), getattr(parsed, "rhs", parsed)
        responses = [_term(term, label) for term in left]
        terms = tuple(_term(term, label) for term in right)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError, AttributeError) as error:
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).partition("\n")[0].rstrip(".")
        raise InputError(f"{label}: the formula cannot be read: {cause}.") from None
    if len(responses) > 1 or any(len(term) != 1 for term in responses) or not terms:
        raise InputError(f"{label}: it needs one response before ~, and a term after it.")
    factors = [factor for term in (*responses, *terms) for factor in term]
    names = [name for factor in factors for name in parse(factor.text, label).tree.names()]
    return ModelFormula(factors[0].text if responses else None, terms, tuple(dict.fromkeys(names)))


def _check(text: str, label: str) -> None:
    """Before the terms are expanded, which could take for ever."""
    tokens = list(tokenize(text[:_MAX_LENGTH]))
    words = [token.token for token in tokens]
    if len(text) > _MAX_LENGTH or words.count("*") > _MAX_CROSSINGS or _power(tokens) > _MAX_POWER:
        raise InputError(
            f"{label}: it is past the limit of {_MAX_LENGTH:,} characters, {_MAX_CROSSINGS} signs *"
            f" or interactions of order {_MAX_POWER}. For a power of one variable, write I(x^4)."
        )
    if "." in words:
        raise InputError(
            f'{label}: a dot for all other columns is not supported. Name each, as in "y ~ x + z".'
        )


def _power(tokens: list[Token]) -> float:
    """Exponents add up where they are crossed or nested, but a sum has that of its highest term."""
    sums = [[0.0]]  # by open bracket, then by term
    for token in tokens:
        word, kind = token.token, token.kind
        if kind is Token.Kind.CONTEXT and word in "([":
            sums.append([0.0])
        elif kind is Token.Kind.CONTEXT and len(sums) > 1:
            inner = max(sums.pop())
            sums[-1][-1] += inner
        elif kind is Token.Kind.OPERATOR and not word.strip("+-"):
            sums[-1].append(0.0)
        elif kind is Token.Kind.VALUE and word.isdecimal() and word != "1":
            sums[-1][-1] += float(word)
    return sum(map(max, sums))


def _term(term: ParsedTerm, label: str) -> Term:
    if not isinstance(term, ParsedTerm):
        raise InputError(f"{label}: a formula has one ~, and no |.")
    kinds = ParsedFactor.EvalMethod
    factors = []
    for factor in term.factors:
        if factor.eval_method is kinds.LOOKUP:
            factors.append(Factor(quoted(factor.expr)))
        elif factor.eval_method is kinds.PYTHON:
            wrapped = re.fullmatch(r"(I|C|factor)\((.*)\)", factor.expr, re.S)
            text = (wrapped[2] if wrapped else factor.expr).replace(" ** ", "^")
            factors.append(Factor(text, bool(wrapped and wrapped[1] != "I")))
    return tuple(factors)
