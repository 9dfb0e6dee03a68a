"""Plots of results.

Each draws on the Matplotlib axes `ax`, or on a new figure, and returns the axes. Where there are
several targets, `target` names one; by default it is the first.
"""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from matplotlib.axes import Axes

from boundcalc._bounds.result import Bounds
from boundcalc._display import functions as _functions
from boundcalc._display import limits as _limits
from boundcalc._display import precision as _precision
from boundcalc._display import sweeps as _sweeps
from boundcalc._display import variances as _variances
from boundcalc._display.style import position as _position
from boundcalc._errors import InputError
from boundcalc._input.section import as_number as _as_number
from boundcalc._planning.optimum import Optimum
from boundcalc._planning.options import BUDGET_KEYS as _BUDGET_KEYS
from boundcalc._planning.plan import Plan
from boundcalc._planning.sweep import Sweep
from boundcalc._recursion import recursing
from boundcalc._sampler.simulation.result import Simulation
from boundcalc._study import Study
from boundcalc._study import curves as _curves

__all__ = ["bracket", "errors", "inclusion", "influence", "limits", "precision", "split", "sweep"]
_T = TypeVar("_T")


@recursing
def inclusion(
    result: Study | Bounds | Plan, /, x: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The optimal or planned π beside the declared one, by stratum or against the variable `x`.

    A study is optimised first, or planned if it has a `[plan]` and neither a budget nor a sampling
    rate. Plain bounds show the declared π alone.
    """
    if isinstance(result, Study):
        result = result.plan() if _is_only_planned(result) else result.optimize()
    if isinstance(result, Plan):
        return _functions.inclusion(_bounds(result), "planned π", x, ax)
    chosen = "optimal π*" if isinstance(result, Optimum) else None
    return _functions.inclusion(_bounds(result), chosen, x, ax)


@recursing
def precision(
    study: Study | Plan | Optimum,
    /,
    x: str | None = None,
    *,
    fractions: Iterable[float] | None = None,
    centre: str | None = None,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How the standard error falls as the sample grows.

    For a study, the curves are the bound, the optimal design and the conventional estimator. For a
    plan or an optimum, they are the estimators under that design in the same proportions, with a
    plan's limit. A study that chooses PSUs or class boundaries, or names an estimator, is planned
    or optimised first.

    Args:
        x: "n" or "cost". By default cost, for a study that has one.
        fractions: the sampling fractions, by default from a third of the design's to three times.
        centre: "fp" or "sp". By default a plan's own, and else "fp".
        target: by default the first, or for a plan the first whose limit binds.

    Example:
        plot.precision(study.plan()).figure.savefig("precision.png")
    """
    _position("x", x, ["n", "cost"])
    _position("centre", centre, ["sp", "fp"])
    shares = None if fractions is None else _fractions(fractions)
    if not isinstance(study, Plan | Optimum):
        spec = _given(study, Study, "a Study, or the result of its plan() or optimize()")._spec
        j = _position("target", target, spec.names)
        if not spec.design.is_declared:
            raise InputError("[design] is missing, so there is no sample whose size could vary.")
        if not _curves.needs_chosen_design(study):
            shares = shares or _curves.fractions_around(study, 7)
            return _precision.precision(_curves.curves(study, shares, x, centre or "fp"), j, ax)
        study = study.plan() if spec.tables.get("plan") else study.optimize()
    if x == "cost":
        raise InputError(
            "x: a plan or an optimum is plotted against its sample size, and so is a study that"
            " chooses PSUs or class boundaries, or names an estimator. For costs, use sweep."
        )
    j = _position("target", target or _limits.leading_targets(study, 1)[0], study.targets)
    return _precision.precision(_curves.chosen_curves(study, shares, centre), j, ax)


def _fractions(fractions: Iterable[float]) -> list[float]:
    listed = fractions if isinstance(fractions, Iterable) else []
    shares = [float(_as_number(fraction, "fractions")) for fraction in listed]
    if len(set(shares)) < 2 or not 0 < min(shares) <= max(shares) <= 1:
        raise InputError("fractions: list two or more, each above 0 and at most 1.")
    return shares


@recursing
def limits(result: Study | Plan, /, *, ax: Axes | None = None) -> Axes:
    """Each target's error under a plan as a share of its limit, with the limits that bind marked.

    A study is planned first. Past 30 limits, they are ranked and not named.

    Example:
        plot.limits(study.plan()).figure.savefig("limits.png")
    """
    plan = result.plan() if isinstance(result, Study) else result
    return _limits.limits(_given(plan, Plan, "a Study, or the result of its plan()"), ax)


@recursing
def split(
    result: Study | Bounds | Plan | Mapping[Any, Study | Bounds | Plan],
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
    result: Study | Bounds | Plan,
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


def _is_only_planned(study: Study) -> bool:
    spec = study._spec
    has_budget = any(key in (spec.tables.get("optimize") or {}) for key in _BUDGET_KEYS)
    return bool(spec.tables.get("plan")) and spec.design.pi is None and not has_budget


def _bounds(result: object) -> Bounds:
    if isinstance(result, Study):
        if not result._leaves_rate_open():
            return result.bounds()
        result = result.plan() if _is_only_planned(result) else result.optimize()
    if isinstance(result, Plan):
        if result.bounds is None:
            raise InputError("size: without it, the planned π tends to 0. Give the study a size.")
        return result.bounds
    return _given(result, Bounds, "a Study, or the result of its bounds(), optimize() or plan()")


def _given(value: object, kind: type[_T], words: str) -> _T:
    if not isinstance(value, kind):
        raise InputError(f"This plot takes {words}, and got {type(value).__name__}.")
    return value
