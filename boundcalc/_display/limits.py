"""A plan's limits on precision: how much of each is used, and which of them bind."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from boundcalc._bounds.result import Bounds
from boundcalc._display.style import (
    COLOURS,
    SIZE,
    axes_or_new,
    finished,
    literal,
    look,
    plain_ticks,
)
from boundcalc._planning.plan import Plan

_MOST_NAMED = 30  # limits; more would need a plot longer than a page


def leading_targets(result: Plan | Bounds, count: int) -> list[str]:
    """The targets most worth a plot: those whose limits bind, and one of each family first."""
    binding = set(result.binding) if isinstance(result, Plan) else set()
    seen: dict[str, int] = {}
    places = {}
    for name in sorted(result.targets, key=lambda name: name not in binding):
        family = name.partition("[")[0]
        places[name] = seen[family] = seen.get(family, -1) + 1
    return sorted(places, key=lambda name: (name not in binding, places[name]))[:count]


def height(plan: Plan) -> float:
    """Of the figure, in inches."""
    count = int(plan._precision.limited.sum())
    return 1.2 + 0.25 * count if count <= _MOST_NAMED else SIZE[1]


def limits(plan: Plan, ax: Axes | None) -> Axes:
    """The error reached over the error allowed, for each target with a limit, tightest first."""
    limited = np.flatnonzero(plan._precision.limited)
    used = plan.se_achieved[limited] / plan.se_wanted[limited]
    order = np.argsort(-used, kind="stable")
    targets, used = limited[order], used[order]
    binds, ranks = plan._alternatives.binding[targets], np.arange(1, targets.size + 1)
    is_named = targets.size <= _MOST_NAMED
    ax = axes_or_new(ax, height(plan))
    for label, among, fill in (("binds", binds, COLOURS[0]), ("has room", ~binds, "none")):
        if among.any():
            style = look(0, linestyle="", markerfacecolor=fill, markersize=7 if is_named else 3)
            ax.plot(used[among], ranks[among], label=label, zorder=3, **style)
    ax.axvline(1, color=COLOURS[3], linestyle="-.", linewidth=1, label="the limit")
    if is_named:
        ax.set_yticks(ranks, [literal(plan.targets[j]) for j in targets])
        ax.hlines(ranks, 0, used, color="0.8", linewidth=1)
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    margin = max(0.6, 0.02 * targets.size)
    ax.set(xlim=(0, 1.05), ylim=(targets.size + margin, 1 - margin))
    plain_ticks(ax.xaxis, percent=True)
    return finished(ax, "error reached, as a share of its limit", "" if is_named else "rank")
