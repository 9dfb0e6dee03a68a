"""Where the header is among the first rows of a file, and which rows are not data."""

import re
from collections import Counter
from collections.abc import Sequence

from boundcalc._input.numerals import GAP_MARKS
from boundcalc._input.units import unit_of

Row = Sequence[str]

SAMPLE_ROWS = 300
_NUMERAL = re.compile(r"[+−-]?[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?")
_TOTAL = re.compile(
    r"(grand |overall )?(totals?|totale|totaal|totalt|sum|summe|somme|gesamt(summe|ergebnis)?"
    r"|insgesamt|all|sub-?total|mean|average|total \w+):?",
    re.IGNORECASE,
)
_REMARK = re.compile(r"(source|note|quelle|fuente)s? ?:|©|\(\d+ rows?", re.IGNORECASE)


def filled(row: Row) -> list[int]:
    return [j for j, cell in enumerate(row) if cell.strip()]


def is_numeral(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell := cell.strip()) or unit_of([cell]))


def find_header(rows: Sequence[Row]) -> int | None:
    """The position of the first row that names the columns in use; None if all are empty."""
    places = {i: set(cells) for i, row in enumerate(rows) if (cells := filled(row))}
    if not places:
        return None
    # Titles and footnotes fill one cell, and in a short table they can outnumber its rows.
    wide = [i for i in places if len(places[i]) > 1]
    body = wide if len(wide) > 1 else list(places)
    uses = Counter(j for i in body for j in places[i])
    in_use = {j for j in uses if 2 * uses[j] >= len(body)} or set(uses)
    numbers = Counter(j for i in body for j in places[i] if is_numeral(rows[i][j]))
    late = body[len(body) // 2 :]
    numeric = {
        j
        for j in in_use
        if 2 * numbers[j] >= uses[j] or all(j in places[i] and is_numeral(rows[i][j]) for i in late)
    }

    def is_label(i: int) -> bool:
        cells = [rows[i][j].strip() for j in numeric & places[i]]
        return bool(cells) and not any(is_numeral(cell) or cell in GAP_MARKS for cell in cells)

    order = list(places)
    most = max(len(places[i] & in_use) for i in order)
    k = next(k for k, i in enumerate(order) if len(places[i] & in_use) == most)
    # A header may leave a column unnamed, as pandas does its index.
    if not is_label(order[k]):
        for i in reversed(order[:k]):
            if is_label(i) and 2 * len(places[i] & in_use) >= len(in_use):
                return i
            if not numeric and i == order[k] - 1 and places[i] == in_use - {0} and min(uses) == 0:
                return i
    # A title may be as wide as a narrow table.
    for i, following in zip(order[k:], order[k + 1 :], strict=False):
        first = rows[i][min(places[i])].strip()
        apart = following > i + 1 or first.startswith("#")
        as_wide = len(places[following] & in_use) == most
        if not (as_wide and is_label(following) and (apart or (most <= 2 and " " in first))):
            return i
    return order[-1]


def is_footnote(row: Row, width: int, after_empty_row: bool) -> bool:
    """Whether a row at the end of a table of several columns is a remark."""
    cells, first = filled(row), "".join(row[:1]).strip()
    if _REMARK.match(first):
        return True
    if not re.search(r"[^\W\d_]{2}", first) or any(is_numeral(row[j]) for j in cells):
        return False
    # Ids can start with these signs too, but then the row is full.
    is_marked = first.startswith(("#", "*")) and len(cells) < width
    return is_marked or (len(cells) == 1 and after_empty_row)


def total_label(row: Row, earlier: Sequence[Row]) -> str | None:
    """The word that marks the last row as one of totals, unless other rows have it too."""
    j = filled(row)[0]
    if _TOTAL.fullmatch(row[j].strip()) and not any(row[j] in other for other in earlier):
        return row[j].strip()
    return None


def largest_unlabelled(row: Row, earlier: Sequence[Row]) -> int | None:
    """If `row` lacks a label that all the earlier rows have, a column in which it may sum them."""
    always = set.intersection(*[set(filled(other)) for other in earlier])
    if not always - set(cells := filled(row)) or not all(is_numeral(row[j]) for j in cells):
        return None
    return max((j for j in cells if j in always), key=lambda j: len(row[j].strip()), default=None)


def continues_header(rows: Sequence[Row], at: int) -> bool:
    """Whether row `at` is the lower row of a header with merged cells, as they are exported.

    It is empty under a name that was merged downwards, and names columns that lie under a name
    that was merged across. The rows below it have neither kind of hole.
    """
    if not 0 < at < len(rows) - 1:
        return False
    upper, lower = set(filled(rows[at - 1])), set(filled(rows[at]))
    body = [set(cells) for row in rows[at + 1 : at + 21] if len(cells := filled(row)) > 1]
    always = set.intersection(*body) if body else set()
    across = {j for j in lower - upper if j - 1 in lower and min(upper, default=j) < j}
    return bool(across and upper & lower and (upper - lower) & always and across <= always)


def joined_header(rows: Sequence[Row]) -> list[str]:
    """One name for each column, from the rows of a header whose cells are merged."""
    width = max(map(len, rows))
    grid = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in rows]
    for i, row in enumerate(grid[:-1]):
        for j in range(1, width):
            if not row[j] and any(below[j] for below in grid[i + 1 :]):
                row[j] = row[j - 1] if any(below[j - 1] for below in grid[i + 1 :]) else ""
    return [" ".join(filter(None, parts)) for parts in zip(*grid, strict=True)]
