"""Blocks as plain text for a terminal."""

import io
import shutil
import textwrap
from collections.abc import Sequence

from boundcalc._output.cells import numeric_columns, one_line, spelled_rows, visible
from boundcalc._output.document import Block, Bullets, Formula, Heading, Paragraph, Table
from boundcalc._output.line_breaks import broken_text

_GUTTER = 3  # spaces between two columns
_NARROWEST_PROSE = 24  # characters; a column of words is hard to read if wrapped any narrower


def render_text(blocks: Sequence[Block]) -> str:
    width = max(40, min(100, shutil.get_terminal_size((100, 24)).columns))
    return "\n\n".join(filter(None, (_block(block, width) for block in blocks))) + "\n"


def _block(block: Block, width: int) -> str:
    match block:
        case Heading(text):
            title = one_line(text)
            return f"{title}\n{'=' * min(len(title), width)}"
        case Paragraph(text):
            return "\n".join(_wrap(line, width) for line in visible(text).split("\n"))
        case Bullets(items):
            return "\n".join(_wrap(one_line(item), width, "- ") for item in items)
        case Formula(text):
            lines = [broken_text(line, width - 4) for line in visible(text).split("\n")]
            return textwrap.indent("\n".join(lines), "    ")
        case Table():
            return _table(block, width)


def _wrap(text: str, width: int, bullet: str = "") -> str:
    # A break inside 1e-08 or a long number would change what it says.
    return textwrap.fill(
        text,
        width,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _table(table: Table, width: int) -> str:
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table as RichTable
    from rich.text import Text

    if not table.columns:
        return ""
    header, rows = [one_line(name) for name in table.columns], spelled_rows(table)
    numeric = numeric_columns(table)
    widths = _widths([header, *rows], numeric, width)
    if all(
        cell_len(cell) <= size
        for row in [header, *rows]
        for cell, size in zip(row, widths, strict=True)
    ):
        return _unwrapped(header, rows, numeric, widths)
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, right, size in zip(header, numeric, widths, strict=True):
        grid.add_column(Text(name), justify="right" if right else "left", overflow="fold")
        grid.columns[-1].max_width = size
    for row in rows:
        grid.add_row(*map(Text, row))
    page = io.StringIO()
    Console(
        file=page,
        width=sum(widths) + _GUTTER * len(widths),
        height=25,
        color_system=None,
        force_terminal=False,
        force_jupyter=False,
        legacy_windows=False,
    ).print(grid)
    return "\n".join(line.rstrip() for line in page.getvalue().splitlines())


def _unwrapped(
    header: list[str], rows: list[list[str]], numeric: list[bool], widths: list[int]
) -> str:
    """A table whose cells all fit. Rich's layout would take seconds for a thousand domains."""
    from rich.cells import cell_len

    def line(row: list[str]) -> str:
        gaps = [" " * (size - cell_len(cell)) for cell, size in zip(row, widths, strict=True)]
        cells = zip(row, gaps, numeric, strict=True)
        padded = [gap + cell if right else cell + gap for cell, gap, right in cells]
        return (" " * _GUTTER).join(padded).rstrip()

    rule = "─" * (sum(widths) + _GUTTER * (len(widths) - 1))
    return "\n".join([line(header), rule, *map(line, rows)])


def _widths(rows: list[list[str]], numeric: list[bool], width: int) -> list[int]:
    """Only prose is narrowed, and only between words: a wider table overruns the line."""
    from rich.cells import cell_len

    columns = list(zip(*rows, strict=True))
    widths = [max(1, *map(cell_len, column)) for column in columns]
    for j in sorted(range(len(widths)), key=lambda j: -widths[j]):
        excess = sum(widths) + _GUTTER * (len(widths) - 1) - width
        if excess > 0 and not numeric[j] and widths[j] > _NARROWEST_PROSE:
            word = max(cell_len(word) for cell in columns[j] for word in cell.split(" "))
            widths[j] = max(widths[j] - excess, word, _NARROWEST_PROSE)
    return widths
