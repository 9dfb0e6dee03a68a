"""Plots of the functions that a result holds: π and the efficient influence function."""

import numpy as np
from matplotlib.axes import Axes

from boundcalc._bounds.result import Bounds
from boundcalc._display.profile import Profile, Series
from boundcalc._display.style import (
    axes_or_new,
    finished,
    label_levels,
    literal,
    look,
    plain_ticks,
    position,
)
from boundcalc._errors import InputError
from boundcalc._planning.cells.stratified import stratum_means
from boundcalc._population.expectation import expect
from boundcalc._specification.strata import enumerate_strata

_LONGEST_KEY = 20  # characters; the formula of a cut into classes is far longer


def inclusion(bounds: Bounds, chosen: str | None, x: str | None, ax: Axes | None) -> Axes:
    """`chosen` names the design that `bounds` are for, unless it is the declared one."""
    population, design, solution = bounds._spec.population, bounds._spec.design, bounds._solution
    rules = {chosen: (solution.operator.pi, solution.grid)} if chosen else {}
    if design.pi:
        rules["declared π"] = design.pi, population.quadrature.grid() if chosen else solution.grid
    names = population.phase1_names
    if x is None and (design.constant_in_strata or not names):
        strata = enumerate_strata(design.strata, population)
        ax = axes_or_new(ax)
        for k, (label, (pi, grid)) in enumerate(rules.items()):
            size = (6 + 3 * k) / (1 if len(strata.labels) <= 30 else 2)
            style = look(k, linestyle="", label=label, markersize=size)
            ax.plot(stratum_means([pi], strata, grid)[1][0], **style)
        label_levels(ax, strata.labels)
        written = [population.name_of(n) or population.text(n) for n in strata.nodes]
        keys = "/".join("class" if len(key) > _LONGEST_KEY else key for key in written)
        xlabel = f"stratum ({literal(keys)})" if keys else "stratum"
    else:
        profile = Profile(population, names)
        several = [Series(k, grid.at([pi], profile.points)[0]) for k, (pi, grid) in rules.items()]
        leading = next((s for s in several if np.ptp(s.values) > 1e-12), several[0])
        axis = profile.axis(x, leading.values, names)
        profile.draw(ax := axes_or_new(ax), axis, several)
        xlabel = literal(axis.name)
    ax.set_ylim(0, 1.08 * ax.dataLim.y1)
    plain_ticks(ax.yaxis, percent=True)
    return finished(ax, xlabel, "chance of selection, π")


def influence(bounds: Bounds, x: str | None, target: str | None, ax: Axes | None) -> Axes:
    j, population = position("target", target, bounds.targets), bounds._spec.population
    if not population.named:
        raise InputError("The study has no variable against which to plot the influence function.")
    operator, phi = bounds._solution.operator, bounds._solution.influences[j]
    profile = Profile(population, list(population.named))
    nodes = [operator.m_inverse(phi.gradient), expect(phi.gradient, operator.phase1), phi.full]
    sampled, unsampled, full, pi = bounds._solution.grid.at([*nodes, operator.pi], profile.points)
    several = [
        Series("sampled", sampled, pi),
        Series("not sampled", unsampled, 1 - pi),
        Series("in a census", full),
    ]
    among = population.phase1_names or list(population.named)
    spread = abs(full) if np.ptp(unsampled) <= 1e-9 * np.ptp(full) else unsampled
    axis = profile.axis(x, spread, among)
    profile.draw(ax := axes_or_new(ax), axis, several)
    return finished(ax, literal(axis.name), "efficient influence", literal(bounds.targets[j]))
