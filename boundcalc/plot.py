"""Plots of results.

Each draws on the Matplotlib axes `ax`, or on a new figure, and returns the axes. Where there are
several targets, `target` names one; by default it is the first.
"""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from matplotlib.axes import Axes

from boundcalc._bounds.result import Bounds
from boundcalc._display import functions as _functions
from boundcalc._display import precision as _precision
from boundcalc._display import sweeps as _sweeps
from boundcalc._display import variances as _variances
from boundcalc._display.style import position as _position
from boundcalc._errors import InputError
from boundcalc._input.section import as_number as _as_number
from boundcalc._planning.optimum import Optimum
from boundcalc._planning.plan import Plan
from boundcalc._planning.sweep import Sweep
from boundcalc._recursion import recursing
from boundcalc._sampler.simulation.result import Simulation
from boundcalc._study import Study
from boundcalc._study import curves as _curves

__all__ = ["bracket", "errors", "inclusion", "influence", "precision", "split", "sweep"]
_T = TypeVar("_T")


@recursing
def inclusion(
    result: Study | Bounds | Plan, /, x: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The optimal or planned π beside the declared one, by stratum or against the variable `x`.

    A study is optimised first. Plain bounds show the declared π alone.
    """
    if isinstance(result, Study):
        result = result.optimize()
    if isinstance(result, Plan):
        if result.bounds is None:
            raise InputError("size: without it, the planned π tends to 0. Give the study a size.")
        return _functions.inclusion(result.bounds, "planned π", x, ax)
    found = "optimal π*" if isinstance(result, Optimum) else None
    return _functions.inclusion(_bounds(result), found, x, ax)


@recursing
def precision(
    study: Study,
    /,
    x: str | None = None,
    *,
    fractions: Iterable[float] | None = None,
    centre: str = "fp",
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Standard errors of the bound, the optimal design and the conventional estimator.

    `x` is "n" or "cost"; by default cost, if the study has one. The declared design is scaled to
    each of `fractions`, by default from a third of its sampling fraction to three times it.
    """
    j = _position("target", target, _given(study, Study, "a Study")._spec.names)
    _position("x", x, ["n", "cost"])
    _position("centre", str(centre), ["sp", "fp"])
    if fractions is None:
        fractions = _curves.fractions_around(study, None, 7)
    listed = fractions if isinstance(fractions, Iterable) else []
    shares = [float(_as_number(fraction, "fractions")) for fraction in listed]
    if len(set(shares)) < 2 or not 0 < min(shares) <= max(shares) <= 1:
        raise InputError("fractions: list two or more, each above 0 and at most 1.")
    return _precision.precision(_curves.curves(study, shares, x, centre), j, ax)


@recursing
def split(
    result: Study | Bounds | Mapping[Any, Study | Bounds],
    /,
    *,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Σ_sp = Σ_F + Σ_fp as a bar for each target, or for each entry of a mapping from labels."""
    if isinstance(result, Mapping) and result:
        named = {str(label): _bounds(item) for label, item in result.items()}
        target = next(iter(named.values())).targets[0] if target is None else target
        bars = [(label, b, _position("target", target, b.targets)) for label, b in named.items()]
        return _variances.split(bars, False, ax)
    bounds = _bounds(result)
    names = bounds.targets if target is None else [target]
    bars = [(name, bounds, _position("target", name, bounds.targets)) for name in names]
    return _variances.split(bars, len(bars) > 1, ax)


@recursing
def bracket(*results: Study | Bounds, target: str | None = None, ax: Axes | None = None) -> Axes:
    """The bracket for Σ_sp against the size of the basis. Bases of one family are joined."""
    families: dict[str, list[Bounds]] = {}
    for bounds in map(_bounds, results or [None]):
        families.setdefault(bounds.projection.basis.partition(":")[0], []).append(bounds)
    return _variances.bracket(families, target, ax)


@recursing
def influence(
    result: Study | Bounds,
    /,
    x: str | None = None,
    *,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The efficient influence functions of the observed and the full data against a variable."""
    return _functions.influence(_bounds(result), x, target, ax)


@recursing
def errors(
    simulation: Simulation,
    /,
    *,
    centre: str | None = None,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each estimator's simulated errors against the bound's normal curve.

    `centre` is "sp" or "fp"; by default "sp", unless the population was fixed.
    """
    simulation = _given(simulation, Simulation, "the result of study.simulate()")
    return _variances.errors(simulation, target, centre, ax)


@recursing
def sweep(
    result: Sweep,
    /,
    x: str | None = None,
    *,
    y: str | None = None,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The column `y` against the varied name `x`, with a line for each setting of the others.

    By default `x` is the first name, and `y` is n, the loss, or the precision about the census.
    """
    return _sweeps.sweep(_given(result, Sweep, "the result of study.sweep()"), y, x, target, ax)


def _bounds(result: object) -> Bounds:
    if isinstance(result, Study):
        return result.bounds()
    return _given(result, Bounds, "a Study, or the result of its bounds() or optimize()")


def _given(value: object, kind: type[_T], words: str) -> _T:
    if not isinstance(value, kind):
        raise InputError(f"This plot takes {words}, and got {type(value).__name__}.")
    return value
