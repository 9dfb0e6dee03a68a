"""Long formulas broken across lines, before a sign that lies in as few brackets as possible."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

# In characters of a typeset formula: what fits on a slide of the 16:9 shape.
_TYPESET_WIDTH = 68
_SHORTEST = 0.3  # of the width: a line ends sooner only where nothing else fits
_INDENT = 4  # characters
_TOKEN = re.compile(r"\\(?:begin|end)\{\w+\}|\\(?:left|right)(?![a-z])(?:\\.|.)|\\[a-zA-Z]+|\\.|.")
# Widths of LaTeX tokens, in characters. Any other token is one character wide.
_WIDTHS = {
    **dict.fromkeys(("+", "-", "=", "<", ">", r"\le", r"\ge", r"\mid", r"\quad"), 2.2),
    **dict.fromkeys((" ", "&", r"\!", r"\displaystyle", r"\mathrm", r"\mathbb", r"\mathbf"), 0),
    **dict.fromkeys((r"\text", r"\operatorname", r"\boldsymbol", r"\frac", "^", "_"), 0),
    **dict.fromkeys("()[],.", 0.7),
    r"\,": 0.3,
    r"\qquad": 4,
}
_SCRIPT = 0.7  # the size of a subscript or an exponent


@dataclass(frozen=True)
class _Break:
    """A place before a sign: its index, its distance from the start, and the brackets round it."""

    index: int
    offset: float
    depth: int
    is_equals: bool


def _chosen(breaks: Sequence[_Break], length: float, width: float) -> list[_Break]:
    """The breaks to take, so that each line fits if it can."""
    taken: list[_Break] = []
    start, room = 0.0, width
    while length - start > room and (later := [b for b in breaks if b.offset > start]):
        fitting = [b for b in later if b.offset - start <= room] or later[:1]
        long_enough = [b for b in fitting if b.offset - start >= _SHORTEST * room or b.is_equals]
        taken.append(
            min(long_enough or fitting, key=lambda b: (b.depth, not b.is_equals, -b.offset))
        )
        start, room = taken[-1].offset, width - _INDENT * (1 + min(taken[-1].depth, 2))
    # An equals sign that follows a broken side starts a line, or it would be easy to miss.
    for b in breaks:
        before = [t for t in taken if t.index <= b.index]
        if b.is_equals and before and not before[-1].is_equals:
            taken.insert(len(before), b)
    return taken


def broken_text(text: str, width: int) -> str:
    """A formula as plain text, in lines of at most `width` characters where that is possible."""
    depths = list(accumulate((char in "([") - (char in ")]") for char in text))
    signs = [(sign.start(), sign[1]) for sign in re.finditer(r" ([-+=]) ", text)]
    breaks = [_Break(k, k, depths[k], sign == "=" and not depths[k]) for k, sign in signs]
    breaks = breaks[1:] if breaks and breaks[0].is_equals else breaks
    taken = _chosen(breaks, len(text), width)
    indents = [0, *[_INDENT * (1 + min(b.depth, 2)) - 1 - 2 * b.is_equals for b in taken]]
    spans = pairwise([0, *[b.index for b in taken], len(text)])
    return "\n".join(" " * k + text[a:b] for k, (a, b) in zip(indents, spans, strict=True))


def broken_latex(latex: str) -> str:
    """A formula as it is if it fits on a line, and else in an `aligned` environment."""
    pieces = _pieces(_TOKEN.findall(latex))
    offsets = [0.0, *accumulate(_widths(pieces))]
    breaks, pairs, opened, depth = [], [], [], 0
    for k, (token, *_) in enumerate(pieces):
        depth += token.startswith((r"\left", "(", "[", r"\{"))
        depth -= token.startswith((r"\right", ")", "]", r"\}"))
        if token.startswith(r"\left"):
            opened.append(k)
        elif token.startswith(r"\right") and opened:
            pairs.append((opened.pop(), k))
        elif token in "+-=" and k and pieces[k - 1 : k + 2 : 2] == [[" "], [" "]]:
            breaks.append(_Break(k, offsets[k], depth, token == "=" and not depth))
    first = breaks.pop(0) if breaks and breaks[0].is_equals else None
    if not (taken := _chosen(breaks, offsets[-1], _TYPESET_WIDTH)):
        return latex
    parts = ["".join(piece) for piece in pieces]
    for left, right in pairs:  # \left and \right cannot stand on different lines
        if any(left < b.index < right for b in taken):
            size = r"\bigg" if r"\frac" in parts[left:right] else r"\big"
            parts[left] = parts[left].replace(r"\left", size + "l")
            parts[right] = parts[right].replace(r"\right", size + "r")
    parts[first.index if first else 0] = "&" + parts[first.index if first else 0]
    for b in taken:
        indent = "" if b.is_equals else r"\quad " * (1 + min(b.depth, 2)) + "{}"
        parts[b.index] = rf"\\ &{indent}{parts[b.index]}"
    return rf"\begin{{aligned}} {''.join(parts)} \end{{aligned}}"


def _pieces(tokens: Sequence[str]) -> list[list[str]]:
    """The tokens one by one, except that a group in braces or an environment stays together."""
    pieces: list[list[str]] = []
    depth = 0
    for token in tokens:
        if depth == 0:
            pieces.append([])
        pieces[-1].append(token)
        depth += token.startswith(("{", r"\begin")) - token.startswith(("}", r"\end"))
    return pieces


def _widths(pieces: Sequence[list[str]]) -> list[float]:
    """Roughly how wide each piece is when typeset. The wider part of a fraction counts."""
    widths: list[float] = []
    for k, piece in enumerate(pieces):
        width = _WIDTHS.get(piece[0], 1)
        if len(piece) > 1:
            rows = "\n".join(piece[1:-1]).split("\n\\\\\n")
            width = max(sum(_widths(_pieces(row.split("\n")))) for row in rows)
        if k and pieces[k - 1][0] in "^_":
            width *= _SCRIPT
        if k > 1 and pieces[k - 2] == [r"\frac"]:
            width = max(width - widths[-1], 0)
        widths.append(width)
    return widths
