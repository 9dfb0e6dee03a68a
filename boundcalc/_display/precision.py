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
    plain_ticks,
)
from boundcalc._errors import NoAnswerError
from boundcalc._output.numbers import number
from boundcalc._planning.sizing.precision import Precision
from boundcalc._types import Array

_SAME_CURVE = 0.005  # the relative difference below which two curves look like one
_LIMIT_NAMES = {
    "se": "standard error",
    "cv": "coefficient of variation",
    "half_width": "margin of error",
    "effect": "detectable effect",
}


@dataclass(frozen=True)
class PrecisionCurves:
    """Each of `errors` is by outlay and then by target, with NaN where there is no answer.

    `chosen` is the outlay and the errors of a design to be marked, and `limits` are a plan's.
    """

    targets: Sequence[str]
    centre: str
    outlays: Array
    errors: dict[str, Array]
    xlabel: str
    ylabel: str
    chosen: tuple[float, Array] | None = None
    limits: Precision | None = None


def precision(curves: PrecisionCurves, j: int, ax: Axes | None) -> Axes:
    """The curves of target j. If it has a limit, they are in that limit's terms, such as a CV."""
    limits = curves.limits if curves.limits and curves.limits.limited[j] else None
    factor = limits.factor[j] if limits else 1
    lines = {label: errors[:, j] * factor for label, errors in curves.errors.items()}
    shown = np.concatenate(list(lines.values()))
    shown = shown[np.isfinite(shown)]
    if not shown.any():
        raise NoAnswerError(
            f"Σ_{curves.centre} is 0 at every sample size: there is nothing to plot."
        )
    if curves.chosen:
        lines = _merged(lines)
    ax = axes_or_new(ax)
    for k, (label, errors) in enumerate(lines.items()):
        if np.isfinite(errors).any():
            style = look(k, marker="") if curves.chosen else look(k)
            ax.plot(curves.outlays, errors, **style, label=label)
    if limits:
        ax.axhline(limits.se[j] * factor, **look(3, marker=""), linewidth=1, label="the limit")
    if curves.chosen:
        outlay, errors = curves.chosen
        style = look(0, linestyle="", markersize=8, zorder=3)
        label = f"this design: {number(round(outlay) if outlay > 1 else outlay)}"
        ax.plot([outlay], [errors[j] * factor], **style, label=label)
    ax.set_xscale("log")
    plain_log_ticks(ax.xaxis)
    is_cv = bool(limits and limits.keys[j] == "cv")
    plain_ticks(ax.yaxis, percent=is_cv)
    if shown.min() > 1e-6 * shown.max():
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis, percent=is_cv)
    ax.grid(alpha=0.25)
    title = f"{literal(curves.targets[j])}, about the {CENTRES[curves.centre]}"
    ylabel = _LIMIT_NAMES[limits.keys[j]] if limits else curves.ylabel
    return finished(ax, curves.xlabel, ylabel, title)


def _merged(lines: dict[str, Array]) -> dict[str, Array]:
    """Curves that would hide one another become the first of them, under all their names."""
    groups: dict[str, list[str]] = {}
    for label, errors in lines.items():
        same = (first for first in groups if np.allclose(lines[first], errors, _SAME_CURVE, 0))
        groups.setdefault(next(same, label), []).append(label)
    return {" ≈ ".join(labels): lines[first] for first, labels in groups.items()}
