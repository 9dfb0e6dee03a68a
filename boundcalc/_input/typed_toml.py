"""TOML as people type it, respelled as the standard has it. Every line keeps its number."""

import json
import re

from boundcalc._errors import InputError

MAX_DEPTH = 32  # keeps the TOML parser's recursion shallow

_SPACES = "\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000\x0b\x0c"
_INVISIBLE = "\u00ad\u200b-\u200f\u2060\ufeff\x1a"
_BLANK = f"[ \t{_SPACES}{_INVISIBLE}]*+"
_TOKEN = re.compile(
    rf"""(?P<comment>\#[^\n]*)
    |(?P<long>"{{3}}(?:[^"\\]|\\.|"(?!""))*+"{{3,5}}|'{{3}}(?:[^']|'(?!''))*+'{{3,5}})
    |(?P<quote>["'“”„«‘’‚])
    |(?P<word>[\w\u0300-\u036f′-]+)
    |(?P<space>[{_SPACES}])|(?P<invisible>[{_INVISIBLE}])|(?P<minus>[−–‐‑])
    |(?P<other>[ \t]+|.)""",
    re.VERBOSE | re.DOTALL,
)
_STRAIGHT = re.compile(r""""(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'""")
_DOUBLE, _SINGLE = re.compile('["“”„«»]|$', re.M), re.compile("['‘’‚]|$", re.M)
_AFTER_STRING = re.compile(_BLANK + r"(?:[,\]}#=.]|$)", re.M)
_AFTER_KEY = re.compile(_BLANK + r"[=.]")
_ESCAPE = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}")


def standard_toml(text: str) -> str:
    """The text as standard TOML, with every line in its place.

    `text` must end its lines with \n. What is inside quotes stays as it is.
    """
    pieces: list[str] = []
    recent = ["\n", "\n"]  # the last two tokens that are not blank
    position = depth = dots = 0
    in_header = False
    while token := _TOKEN.match(text, position):
        kind, piece, position = token.lastgroup, token[0], token.end()
        if kind == "quote":
            piece, position = _string(text, token.start(), is_path=recent == ["file", "="])
        elif kind == "word":
            if not piece.isascii() and (in_header or _AFTER_KEY.match(text, position)):
                piece = f'"{piece}"'
        elif kind == "other":
            if piece in "[]\n":
                in_header = piece == "[" and depth == 0 and recent[1] == "\n"
            depth += (piece in "[{") - (piece in "]}")
            dots = 0 if piece in "=,\n" else dots + (piece == ".")
            if max(depth, dots) > MAX_DEPTH:
                raise _fault(text, position - 1, f"it is nested more than {MAX_DEPTH} deep.")
        elif kind != "long":
            piece = {"space": " ", "minus": "-"}.get(kind or "", "")
        pieces.append(piece)
        if piece.strip(" \t"):
            recent = [recent[1], piece]
    return "".join(pieces)


def _string(text: str, start: int, is_path: bool) -> tuple[str, int]:
    """The one-line string at `start` in standard form, and where it ends."""
    straight = _STRAIGHT.match(text, start)
    if not (straight and _AFTER_STRING.match(text, straight.end())):
        end = _closing_quote(text, start)
        if end and not (straight and text[end - 1] == text[start]):
            return _quoted(text[start + 1 : end - 1]), end
    if not straight:
        raise _fault(text, start, f"the quote {text[start]} is not closed on this line.")
    content = straight[0][1:-1]
    # In "data\new.csv" nobody means a line break.
    if is_path and "\\" in _ESCAPE.sub("", content):
        return _quoted(content), straight.end()
    if not _AFTER_STRING.match(text, straight.end()):
        raise _fault(
            text,
            start,
            "something follows the closing quote. Within \"…\", write a level as 'E'; "
            "between items, put a comma.",
        )
    return straight[0], straight.end()


def _closing_quote(text: str, start: int) -> int | None:
    """Just past the quote, straight or curly, that pairs with the one at `start`."""
    family = _DOUBLE if _DOUBLE.match(text, start) else _SINGLE
    for inner, quote in enumerate(family.finditer(text, start + 1)):
        if not quote[0]:
            break
        if inner % 2 == 0 and _AFTER_STRING.match(text, quote.end()):
            return quote.end()
    return None


def _quoted(content: str) -> str:
    return json.dumps(content, ensure_ascii=False)


def _fault(text: str, position: int, cause: str) -> InputError:
    line = text.count("\n", 0, position) + 1
    return InputError(f"line {line}: {cause}")
