"""Numbers as a spreadsheet formats them: with a percent sign or a currency."""

import re
from collections.abc import Sequence

from boundcalc._input.numerals import GAP_MARKS

_UNIT = r"%|(?:US|[ACR])?\$|[€£¥₹₩]|USD|EUR|GBP|CHF"
_FORMATTED = re.compile(
    rf"""(?P<before>[-−+(]?)\s*(?P<prefix>{_UNIT})?\s*(?P<inner>[-−+(]?)
    (?P<digits>[.,]?\d(?:[\d.,'’\s]*\d)?)
    (?P<close>\)?)\s*(?P<suffix>{_UNIT})?(?P<after>\)?)""",
    re.VERBOSE,
)


def unit_of(cells: Sequence[str]) -> str | None:
    """The unit of the first cell that is no gap: "" if it has none, None if all are gaps."""
    first = next((cell for cell in cells if cell not in GAP_MARKS), None)
    return None if first is None else _split(first)[0]


def without_unit(cell: str, unit: str) -> str:
    """The numeral in a cell. A cell with another unit or none becomes text that is no number."""
    if cell in GAP_MARKS:
        return cell
    cell_unit, numeral = _split(cell)
    return numeral if cell_unit == unit else "no number"


def _split(cell: str) -> tuple[str, str]:
    parts = _FORMATTED.fullmatch(cell) if len(cell) < 100 else None
    if not parts or bool(parts["prefix"]) == bool(parts["suffix"]):
        return "", cell
    sign, closing = parts["before"] + parts["inner"], parts["close"] + parts["after"]
    if closing != ")" * (sign == "("):
        return "", cell
    # Accountants put a loss in parentheses.
    return parts["prefix"] or parts["suffix"], sign.replace("(", "-") + parts["digits"]
