"""What the plots share. Each series has its own dashes and marker, so colour is never needed."""

from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from boundcalc._errors import InputError, suggestion
from boundcalc._output.cells import one_line

SIZE = (6.4, 4.0)  # inches
# From Okabe and Ito's palette for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#222222", "#009E73", "#CC79A7", "#E69F00")
DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
CENTRES = {"sp": "superpopulation value", "fp": "census value"}
_LONGEST = 36  # characters of a label
_FITS_INSIDE = 5  # entries of a legend


def look(series: int, **changes: Any) -> dict[str, Any]:
    return {
        "color": COLOURS[series % len(COLOURS)],
        "linestyle": DASHES[series % len(DASHES)],
        "marker": MARKERS[series % len(MARKERS)],
        "markerfacecolor": "none" if series else COLOURS[0],
        "markersize": 5,
        **changes,
    }


def literal(text: object) -> str:
    """A user's words, such that Matplotlib does not take them for a formula."""
    words = one_line(str(text))
    if len(words) > _LONGEST:
        words = f"{words[: _LONGEST // 2]}…{words[1 - _LONGEST // 2 :]}"
    return words.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else words


def position(key: str, name: str | None, names: Sequence[str]) -> int:
    """Where `name` stands among `names`. None stands for the first."""
    if name is not None and name not in names:
        raise InputError(f"{key}: '{name}' cannot be plotted here. {suggestion(str(name), names)}")
    return 0 if name is None else names.index(name)


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=SIZE, layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"ax: expected one Matplotlib Axes, and got {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finished(ax: Axes, xlabel: str, ylabel: str, title: str = "") -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if title:
        ax.set_title(title, loc="left", fontsize="medium")
    if count := len(ax.get_legend_handles_labels()[0]):
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        place: dict[str, Any] = beside if count > _FITS_INSIDE else {"loc": "best"}
        ax.legend(fontsize="small", handlelength=3, edgecolor="0.6", **place)
    return ax


def label_levels(ax: Axes, labels: Sequence[str]) -> None:
    """Name the places 0, 1, … of the horizontal axis, or as many of them as there is room for."""
    places = range(0, len(labels), -(-len(labels) // 30))
    shown = [literal(labels[k]) for k in places]
    crowded = len(shown) * (max(map(len, shown)) + 2) > 64
    ax.set_xticks(places, shown, rotation=90 if crowded else 0)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def plain_log_ticks(axis: Axis) -> None:
    """Ordinary numbers on a logarithmic axis, at a spacing that suits its span."""
    low, high = axis.get_view_interval()
    steps = (1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 1e3 * low else (1,)
    narrow = high < 3 * low
    axis.set_major_locator(ticker.MaxNLocator(5) if narrow else ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.8g}"))
    axis.set_minor_locator(ticker.NullLocator())
