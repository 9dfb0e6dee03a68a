"""Results as text that the standard output can hold, whatever its code page."""

import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

from boundcalc._output.document import Block
from boundcalc._output.render import render

_SPELT = {
    "−": "-", "–": "-", "—": "-", "─": "-", "×": "x", "÷": "/", "·": "*", "≤": "<=", "≥": ">=",
    "≈": "~", "±": "+/-", "√": "sqrt ", "∞": "inf", "→": "->", "′": "'", "’": "'", "∣": "|",
    "…": "...", "²": "^2", "⁻": "^-", "∂": "d", "∫": "integral ",
}  # fmt: skip


def console_text(blocks: Sequence[Block]) -> str:
    """The blocks as text for the standard output.

    Where the output lacks a character, as a Windows pipe lacks Σ, it is spelt out.
    """
    text, encoding = render(blocks, "text"), getattr(sys.stdout, "encoding", None) or "utf-8"
    if not _holds(encoding, text):
        # The blocks are respelt first, so that their tables stay aligned.
        text = _respelt(render(_respelt(list(blocks), encoding), "text"), encoding)
    return text.rstrip("\n")


def _holds(encoding: str, text: str) -> bool:
    try:
        text.encode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def _respelt(value: Any, encoding: str) -> Any:
    if isinstance(value, str):
        return "".join(c if _holds(encoding, c) else _spelt(c) for c in value)
    if isinstance(value, list | tuple):
        return [_respelt(item, encoding) for item in value]
    if is_dataclass(value) and not isinstance(value, type):
        parts = {f.name: _respelt(getattr(value, f.name), encoding) for f in fields(value)}
        return replace(value, **parts)
    return value


def _spelt(character: str) -> str:
    if character in _SPELT:
        return _SPELT[character]
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"] and words[-2] == "LETTER":
        return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (plain or character.encode("ascii", "backslashreplace")).decode()
