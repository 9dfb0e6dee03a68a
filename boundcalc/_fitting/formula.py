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
_QUOTED = "|".join(f"{mark}[^{mark}]*{mark}" for mark in "`'\"")
# formulaic's own words and numbers are kept; a factor is a name, a call, or an expression in {}.
_FACTOR_START = re.compile(
    r"(?P<kept>%in%|\d[\d.]*(?![\w.]))|`[^`]+`|\{|\.?\w[\w.\u0300-\u036f]*(?:\s*[(\[])?"
)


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
    """As in R, the left side is one arithmetic expression, and the right side is terms."""
    if not isinstance(text, str) or "~" not in text:
        raise InputError(f'{label}: expected a formula in quotes, as in "y ~ x + region".')
    if len(text) > _MAX_LENGTH:
        raise InputError(f"{label}: it is past the limit of {_MAX_LENGTH:,} characters.")
    tildes = [match.start() for match in re.finditer(f"{_QUOTED}|~", text) if match[0] == "~"]
    if len(tildes) != 1:
        raise InputError(f"{label}: a formula has one ~, and no |.")
    left, right = text[: tildes[0]].strip(), text[tildes[0] + 1 :]
    skeleton, factors = _with_placeholders(right, label)
    try:
        _check(skeleton, label)
        terms = tuple(_term(term, factors, label) for term in Formula(skeleton))
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError, AttributeError) as error:
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).partition("\n")[0].rstrip(".")
        cause = re.sub(r"factor_(\d+)", lambda match: factors[int(match[1])].text, cause)
        raise InputError(f"{label}: the formula cannot be read: {cause}.") from None
    if not terms or not right.strip():
        raise InputError(f"{label}: it needs one response before ~, and a term after it.")
    response = _factor(left).text if _is_one_call(left) else left
    texts = [*filter(None, [response]), *[factor.text for term in terms for factor in term]]
    names = [name for item in texts for name in parse(item, label).tree.names()]
    return ModelFormula(response or None, terms, tuple(dict.fromkeys(names)))


def _with_placeholders(text: str, label: str) -> tuple[str, list[Factor]]:
    """The right side with `factor_k` for each name and call, so that Python's parser, which
    formulaic uses on calls, never meets a column named `class` or `yield`."""
    factors: list[Factor] = []
    skeleton, position = "", 0
    while match := _FACTOR_START.search(text, position):
        end = match.end()
        skeleton += text[position : match.start()]
        if match["kept"]:
            skeleton, position = skeleton + match[0], end
            continue
        if match[0][-1] in "([{":
            end = _closed_at(text, end - 1)
            if end < 0:
                raise InputError(f"{label}: the formula cannot be read: a bracket is not closed.")
        if (factor := _factor(text[match.start() : end])) not in factors:
            factors.append(factor)
        skeleton, position = f"{skeleton} factor_{factors.index(factor)} ", end
    return (skeleton + text[position:]).replace("^", "**"), factors


def _closed_at(text: str, start: int) -> int:
    """The place after the bracket that closes the one at `start`; −1 if there is none."""
    depth = 0
    for match in re.compile(rf"{_QUOTED}|[()\[\]{{}}]").finditer(text, start):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth == 0:
            return match.end()
    return -1


def _is_one_call(text: str) -> bool:
    start = _FACTOR_START.match(text)
    return bool(start and start[0][-1] in "({" and _closed_at(text, start.end() - 1) == len(text))


def _factor(text: str) -> Factor:
    if wrapped := re.fullmatch(r"(I|C|factor)\s*\((.*)\)", text, re.S):
        return Factor(wrapped[2].strip(), wrapped[1] != "I")
    if text[-1] in ")]}":
        return Factor(text[1:-1] if text[0] == "{" else text)
    return Factor(quoted(text.strip("`")))


def _check(text: str, label: str) -> None:
    """Before the terms are expanded, which could take for ever."""
    tokens = list(tokenize(text))
    words = [token.token for token in tokens]
    if words.count("*") > _MAX_CROSSINGS or _power(tokens) > _MAX_POWER:
        raise InputError(
            f"{label}: it is past the limit of {_MAX_CROSSINGS} signs *, or of interactions of"
            f" order {_MAX_POWER}. For a power of one variable, write I(x^4)."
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


def _term(term: ParsedTerm, factors: list[Factor], label: str) -> Term:
    if not isinstance(term, ParsedTerm):
        raise InputError(f"{label}: a formula has one ~, and no |.")
    named = [f.expr for f in term.factors if f.eval_method is not ParsedFactor.EvalMethod.LITERAL]
    if unread := [name for name in named if not re.fullmatch(r"factor_\d+", name)]:
        raise InputError(f"{label}: the formula cannot be read at '{unread[0]}'.")
    return tuple(factors[int(name.removeprefix("factor_"))] for name in named)
