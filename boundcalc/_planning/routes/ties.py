"""Units that tie at the threshold of an optimal rule, and so have π between floor and ceiling.

On a frame they share what is left of the budget, and the rule's formula is amended to say so.
"""

import numpy as np

from boundcalc._language.functions import where
from boundcalc._language.graph import Node, Number, call, product, walk
from boundcalc._language.tables import Lookup, distinct
from boundcalc._planning.convex.variance import ClosedForm
from boundcalc._population.variables import Column
from boundcalc._quadrature.grid import Grid
from boundcalc._specification.levels import Levels
from boundcalc._types import Array

_EXCEPTIONS = 24  # the most rows that a formula names one by one
_FEW = 12  # a field with more distinct values than this is taken as continuous
_NEGLIGIBLE_MISFIT = 1e-11  # in all; well within the gap of 1e-8 that is aimed at


def many_tie(variance: ClosedForm, inside: Array) -> bool:
    """Whether the nodes `inside` their limits are more than a threshold that passes through some.

    One that ignores a variable passes through a whole line of them, where some field stands still.
    """
    assert variance.information is not None
    fields = variance.information.values
    if inside.sum() <= 4 * (len(fields) + 2):
        return False
    return not any(np.unique(f[inside]).size <= 2 and np.unique(f).size > _FEW for f in fields)


def matched(
    rule: Node, pi: Array, weights: Array, used: list[Node], grid: Grid, levels: Levels
) -> tuple[Node, Array]:
    """The rule, amended for rows that tie at its threshold, with its values on the frame."""
    values = grid.at([rule], grid.setting.columns)[0] if rule.variables else grid.value(rule)
    values = np.broadcast_to(values, pi.shape)
    misfit = np.nan_to_num(abs(values - pi), nan=1.0) * weights / (weights @ pi)
    if misfit.sum() <= _NEGLIGIBLE_MISFIT:
        return rule, values
    leaves = {leaf for node in used for leaf in walk(node, _holds_columns) if type(leaf) is Column}
    columns = sorted(leaves, key=lambda column: column.name)
    keys, position = distinct([grid.setting.columns[column.name] for column in columns])
    by_key = np.bincount(position, weights * pi) / np.bincount(position, weights)
    misfit = np.bincount(position, misfit)
    order = np.argsort(misfit)
    worst = order[np.cumsum(misfit[order]) > _NEGLIGIBLE_MISFIT]
    if worst.size > _EXCEPTIONS or len(keys) <= _EXCEPTIONS:
        return Lookup.of(columns, keys, by_key), by_key[position]
    for at in worst.tolist():
        same = product(
            call("eq", c, _as_written(c, x, levels))
            for c, x in zip(columns, keys[at].tolist(), strict=True)
        )
        rule = where(same, float(by_key[at]), rule)
    return rule, np.where(np.isin(position, worst), by_key[position], values)


def _as_written(column: Column, value: float, levels: Levels) -> Node:
    return levels.node(levels.text(value)) if levels.texts(column) else Number.of(value)


def _holds_columns(node: Node) -> bool:
    return type(node) is not Column
