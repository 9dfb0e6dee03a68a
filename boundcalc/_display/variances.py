"""Plots of the bounds themselves: their split, their bracket, and errors set against them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from boundcalc._bounds.result import Bounds
from boundcalc._bounds.solver import CLOSED_FORM, ITERATION
from boundcalc._display.style import (
    CENTRES,
    COLOURS,
    DASHES,
    SIZE,
    axes_or_new,
    finished,
    literal,
    look,
    plain_ticks,
    position,
)
from boundcalc._errors import InputError, NoAnswerError
from boundcalc._output.numbers import approximate
from boundcalc._sampler.simulation.result import Simulation

_NO_SPREAD = 1e-14  # of Σ_sp
_MOST_BARS = 40


def split(bars: Sequence[tuple[str, Bounds, int]], shares: bool, ax: Axes | None) -> Axes:
    """A bar for each label, bounds and target. With `shares`, each is scaled to its Σ_sp."""
    if len(bars) > _MOST_BARS:
        raise InputError(
            f"target: {len(bars):,} bars cannot be told apart. Name one target, or use at most"
            f" {_MOST_BARS}."
        )
    full, sampling = np.array([(b.sigma_F[j, j], b.sigma_fp[j, j]) for _, b, j in bars]).T
    whole, places = full + sampling, np.arange(len(bars))
    scale = np.where(whole > 0, whole, 1) if shares else 1
    ax = axes_or_new(ax, max(SIZE[1], 1.1 + 0.5 * len(bars)))
    ax.barh(places, full / scale, 0.5, color=COLOURS[0], label="Σ_F: left by a census")
    hatched: dict[str, Any] = {"facecolor": "none", "edgecolor": COLOURS[1], "hatch": "////"}
    ax.barh(places, sampling / scale, 0.5, full / scale, label="Σ_fp: added by sampling", **hatched)
    for place, a, b in zip(places.tolist(), full, sampling, strict=True):
        words = _sum_of(a, b)
        ax.annotate(words, (0, place - 0.25), (4, 3), textcoords="offset points", fontsize="small")
    ax.set_yticks(places, [literal(label) for label, *_ in bars])
    ax.set_ylim(len(bars) - 0.5, -0.7)
    if shares:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))
        plain_ticks(ax.xaxis)
    return finished(ax, "share of Σ_sp" if shares else "Σ_sp = Σ_F + Σ_fp (N × variance)", "")


def _sum_of(a: float, b: float) -> str:
    return "{} + {} = {}".format(*(approximate(part, 7) for part in (a, b, a + b)))


def bracket(families: Mapping[str, Sequence[Bounds]], target: str | None, ax: Axes | None) -> Axes:
    """Each family is one line for each end of the bracket."""
    steps = {
        name: np.vstack([_steps(bounds, target) for bounds in family])
        for name, family in families.items()
    }
    ax = axes_or_new(ax)
    for k, (name, rows) in enumerate(steps.items()):
        sizes, lower, upper = rows[np.argsort(rows[:, 0], kind="stable")].T
        ax.fill_between(sizes, lower, upper, color=look(k)["color"], alpha=0.1, linewidth=0)
        ax.plot(sizes, upper, **look(k, marker="v"), label=f"{literal(name)}: upper")
        ax.plot(sizes, lower, **look(k, marker="^"), label=f"{literal(name)}: lower")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = target or next(iter(families.values()))[0].targets[0]
    return finished(ax, "functions in the basis", "bracket for Σ_sp", literal(title))


def _steps(bounds: Bounds, target: str | None) -> np.ndarray:
    projection = bounds.projection
    if projection.basis in (CLOSED_FORM, ITERATION):
        raise InputError(
            "d needs no basis here, so there is no bracket to plot. To see one, fix a basis, as"
            ' in bounds(basis="polynomial:2").'
        )
    ends = projection.history[position("target", target, bounds.targets)]
    grown = projection.basis.startswith("grown")
    return np.c_[np.arange(1, len(ends) + 1) if grown else [projection.size], ends]


def errors(simulation: Simulation, target: str | None, centre: str | None, ax: Axes | None) -> Axes:
    bounds = simulation.bounds
    j = position("target", target, bounds.targets)
    rows = [row for row in simulation.rows if row.target == bounds.targets[j]]
    centres = list(dict.fromkeys(row.centre for row in rows))
    if not centres:
        raise InputError(f"target: no estimator of '{bounds.targets[j]}' was simulated.")
    centre = centres[position("centre", centre, centres)]
    bound = getattr(bounds, f"sigma_{centre}")[j, j]
    if bound <= _NO_SPREAD * bounds.sigma_sp[j, j]:
        raise NoAnswerError(f"Σ_{centre} is 0, so it has no normal curve to plot.")
    sd, shown = bound**0.5, [row for row in rows if row.centre == centre and row.sd is not None]
    if not shown:
        raise NoAnswerError("Nearly every repetition failed, so there are no errors to plot.")
    samples = [simulation.errors(row.target, row.estimator, centre) for row in shown]
    samples = [values[np.isfinite(values)] for values in samples]
    reaches = [max(3.5 * sd, np.quantile(abs(values), 0.99)) for values in samples]
    ax = axes_or_new(ax)
    for k, (row, values, reach) in enumerate(zip(shown, samples, reaches, strict=True)):
        edges = np.linspace(-reach, reach, int(np.clip(values.size**0.5, 8, 40)) + 1)
        # Divided by all repetitions, so that errors beyond the edges still count.
        densities = np.histogram(values, edges)[0] / (values.size * (edges[1] - edges[0]))
        label = f"{row.estimator}: {row.sd_ratio or 0:.2f}"
        colour = [other for other in COLOURS if other != COLOURS[2]][k]
        style = {"alpha": 0.35} if k == 0 else {"linestyle": DASHES[k], "linewidth": 1.6}
        ax.stairs(densities, edges, fill=k == 0, color=colour, label=label, **style)
    z = np.linspace(-4.5, 4.5, 181)
    density = np.exp(-(z**2) / 2) / (sd * (2 * np.pi) ** 0.5)
    ax.plot(sd * z, density, color=COLOURS[2], label="the bound: 1")
    ax.set_ylim(0, 1.15 * ax.dataLim.y1)
    xlabel = f"√N × error about the {CENTRES[centre]}"
    ax.xaxis.set_major_locator(MaxNLocator(5, symmetric=True))
    plain_ticks(ax.xaxis)
    ax.set_yticks([])
    if legend := finished(ax, xlabel, "density", literal(bounds.targets[j])).get_legend():
        legend.set_title("SD ÷ bound")
        legend.get_title().set_fontsize("small")
    return ax
