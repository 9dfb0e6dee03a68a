"""A column of a sweep against the first thing varied, with a line for each setting of the rest."""

import numpy as np
from matplotlib.axes import Axes

from boundcalc._display.style import axes_or_new, finished, label_levels, literal, look, position
from boundcalc._errors import InputError
from boundcalc._output.cells import is_number, spell
from boundcalc._output.document import Cell
from boundcalc._planning.sweep import Sweep

_MOST_LINES = 12
_USUAL = ("n", "loss_fp", "se_fp", "sigma_fp")


def sweep(result: Sweep, y: str | None, x: str | None, target: str | None, ax: Axes | None) -> Axes:
    count = len(result.varied)
    outputs = result.columns[count + 1 :]
    y = next((name for name in _USUAL if name in outputs), None) if y is None else y
    across, up = position("x", x, result.varied), count + 1 + position("y", y, outputs)
    targets = list(dict.fromkeys(str(row[count]) for row in result.rows))
    target = targets[position("target", target, targets)]
    lines: dict[tuple[Cell, ...], list[tuple[Cell, Cell]]] = {}
    for row in result.rows:
        if row[count] == target:
            rest = row[:across] + row[across + 1 : count]
            lines.setdefault(rest, []).append((row[across], row[up]))
    if len(lines) > _MOST_LINES:
        raise InputError(
            f"The sweep would take {len(lines)} lines, and at most {_MOST_LINES} can be told apart."
            " Put the name with the most values on x, or vary the others over fewer."
        )
    levels = list(dict.fromkeys(row[across] for row in result.rows))
    numeric = all(map(is_number, levels))
    others = [name for k, name in enumerate(result.varied) if k != across]
    ax = axes_or_new(ax)
    for k, (rest, pairs) in enumerate(lines.items()):
        points = np.array([(a if numeric else levels.index(a), b) for a, b in pairs], float)
        settings = (f"{name} = {spell(value, 5)}" for name, value in zip(others, rest, strict=True))
        label = ", ".join(map(literal, settings))
        # A legend leaves out a label that starts with an underscore.
        style = look(k, label=f" {label}" if label.startswith("_") else label)
        style |= {"markevery": -(-len(pairs) // 25)} if numeric else {"linestyle": ""}
        ax.plot(*points[points[:, 0].argsort()].T, **style)
    if not numeric:
        label_levels(ax, [str(level) for level in levels])
    return finished(ax, literal(result.varied[across]), result.columns[up], literal(target))
