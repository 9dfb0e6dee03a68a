"""Standard errors as the sample grows: declared and optimal designs, and the usual estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from boundcalc._display.style import (
    CENTRES,
    axes_or_new,
    finished,
    literal,
    look,
    plain_log_ticks,
)
from boundcalc._errors import NoAnswerError
from boundcalc._types import Array


@dataclass(frozen=True)
class PrecisionCurves:
    """Each of `errors` is by outlay and then by target, with NaN where there is no answer."""

    targets: Sequence[str]
    centre: str
    outlays: Array
    errors: dict[str, Array]
    xlabel: str
    ylabel: str


def precision(found: PrecisionCurves, j: int, ax: Axes | None, wanted: float = np.nan) -> Axes:
    """The curves of target j, with a level line at the standard error that is `wanted`."""
    lines = {label: errors[:, j] for label, errors in found.errors.items()}
    shown = np.concatenate(list(lines.values()))
    shown = shown[np.isfinite(shown)]
    if not shown.any():
        raise NoAnswerError(
            f"Σ_{found.centre} is 0 at every sample size: there is nothing to plot."
        )
    ax = axes_or_new(ax)
    for k, (label, errors) in enumerate(lines.items()):
        if np.isfinite(errors).any():
            ax.plot(found.outlays, errors, **look(k), label=label)
    if np.isfinite(wanted):
        ax.axhline(wanted, **look(3, marker=""), linewidth=1, label="precision wanted")
    ax.set_xscale("log")
    plain_log_ticks(ax.xaxis)
    if shown.min() > 1e-6 * shown.max():
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    ax.grid(alpha=0.25)
    title = f"{literal(found.targets[j])}, about the {CENTRES[found.centre]}"
    return finished(ax, found.xlabel, found.ylabel, title)
