"""What the plots share. Each series has its own dashes and marker, so colour is never needed."""

from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties
from matplotlib.transforms import ScaledTranslation, Transform

from boundcalc._errors import InputError, suggestion
from boundcalc._output.cells import one_line
from boundcalc._output.numbers import number

SIZE = (6.4, 4.0)  # inches
# From Okabe and Ito's palette for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#222222", "#009E73", "#CC79A7", "#E69F00")
DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
CENTRES = {"sp": "superpopulation value", "fp": "census value"}
_LONGEST = 36  # characters of a label
_FITS_BELOW = 6  # entries of a legend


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


def axes_or_new(ax: Axes | None, height: float = SIZE[1]) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=(SIZE[0], height), layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"ax: expected one Matplotlib Axes, and got {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finished(ax: Axes, xlabel: str, ylabel: str, title: str = "") -> Axes:
    """Label the axes, and put the legend outside them, where it can cover no data."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    labels = ax.get_legend_handles_labels()[1]
    style: dict[str, Any] = {"fontsize": "small", "handlelength": 3, "edgecolor": "0.7"}
    points = FontProperties(size="small").get_size_in_points()
    if len(labels) > _FITS_BELOW:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), **style)
    elif labels:
        # In font sizes: a letter is about 0.55 wide, and a handle with its spaces 6.
        entry = (0.55 * max(map(len, labels)) + 6) * points
        columns = max(1, int(ax.bbox.width * 72 / ax.figure.dpi / entry))
        below = _below_labels(ax)
        ax.legend(
            loc="upper left", bbox_to_anchor=(0, 0), bbox_transform=below, ncols=columns, **style
        )
    if title:
        ax.set_title(title, loc="left", fontsize="medium")
    return ax


def _below_labels(ax: Axes) -> Transform:
    """The axes' coordinates, moved down past the labels of the horizontal axis."""
    labelled = ax.xaxis.get_tightbbox() or ax.bbox
    inches = (labelled.y0 - ax.bbox.y0) / ax.figure.dpi
    return ax.transAxes + ScaledTranslation(0, inches, ax.figure.dpi_scale_trans)


def label_levels(ax: Axes, labels: Sequence[str]) -> None:
    """Name the places 0, 1, … of the horizontal axis, or as many of them as there is room for."""
    places = range(0, len(labels), -(-len(labels) // 30))
    shown = [literal(labels[k]) for k in places]
    crowded = len(shown) * (max(map(len, shown)) + 2) > 64
    ax.set_xticks(places, shown, rotation=90 if crowded else 0)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def plain_ticks(axis: Axis, *, percent: bool = False) -> None:
    """Numbers for reading, with no power of ten set apart at the end of the axis."""
    axis.set_major_formatter(ticker.FuncFormatter(_percentage if percent else _plain))


def _plain(value: float, _: int) -> str:
    return number(value, 8)


def _percentage(value: float, _: int) -> str:
    return f"{number(100 * value, 8)}%"


def plain_log_ticks(axis: Axis, *, percent: bool = False) -> None:
    """Ordinary numbers on a logarithmic axis, at a spacing that suits its span."""
    low, high = axis.get_view_interval()
    steps = (1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 1e3 * low else (1,)
    narrow = high < 3 * low
    axis.set_major_locator(ticker.MaxNLocator(5) if narrow else ticker.LogLocator(subs=steps))
    plain_ticks(axis, percent=percent)
    axis.set_minor_locator(ticker.NullLocator())
