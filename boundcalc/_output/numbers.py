"""Numbers for reading: thousands separated, percentages, and three or four digits."""

import math

from boundcalc._output.document import Cell, Spelled

_MOST_WHOLE_DIGITS = 7  # a longer number is easier to read with zeros at its end
_LARGE_UNITS = {"billion": 1e9, "trillion": 1e12, "quadrillion": 1e15}


def number(value: float, digits: int = 4) -> str:
    """Thousands are separated, and `digits` digits are shown unless the whole part has more."""
    if not math.isfinite(value):
        return "–"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def percent(share: float, *, signed: bool = False) -> str:
    if not math.isfinite(share):
        return "–"
    return f"{share:+z.1%}" if signed else f"{number(100 * share, 3)}%"


def shown(value: float | None, digits: int = 4) -> Cell:
    """A cell that prints by `number`, and keeps every digit for a workbook."""
    if value is None or not math.isfinite(value):
        return None
    return Spelled(value, number(value, digits))


def shown_percent(share: float, *, signed: bool = False) -> Cell:
    return Spelled(share, percent(share, signed=signed)) if math.isfinite(share) else None


def approximate(value: float, right: int, digits: int = 4) -> str:
    """As `number`, for a value of which only the first `right` digits are known."""
    kept = digits
    if 10**digits <= abs(value) < 10**_MOST_WHOLE_DIGITS:
        kept = len(f"{abs(value):.0f}")
    kept = min(kept, right)
    rounded = float(f"{value:.{kept}g}")
    for word, unit in _LARGE_UNITS.items():
        if unit <= abs(rounded) < 1000 * unit:
            return f"{number(rounded / unit, kept)} {word}"
    return number(rounded, kept)
