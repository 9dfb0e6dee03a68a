"""A report: the overview of a study, with its plots, its formulas and what made them."""

from __future__ import annotations

import platform
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from boundcalc import __version__
from boundcalc._bounds.result import Bounds
from boundcalc._bounds.summary import study_blocks, study_dict
from boundcalc._display import functions, precision, variances
from boundcalc._display.page import Part, page, picture
from boundcalc._errors import BoundcalcError
from boundcalc._output.document import Block, Bullets, Formula, Paragraph, Table
from boundcalc._output.result import Result
from boundcalc._specification.specification import Specification
from boundcalc._study.curves import curves, fractions_around
from boundcalc._study.overview import HEADINGS, Overview

if TYPE_CHECKING:
    from boundcalc._study import Study

_TARGETS_PLOTTED = 3
_BARS = 12
_LIBRARIES = ("NumPy", "SciPy", "SymPy", "Matplotlib")
_ALWAYS_ASSUMED = (
    "The units are independent draws from the population described above. Its laws and parameter"
    " values are taken as true, so every figure here is only as good as they are.",
    "Who is sampled depends on phase 1 alone, and every sampled unit responds.",
)
_NOT_ASKED = {
    "optimum": "The plan below chooses the design.",
    "plan": "The study has no [plan], and so asks for no precision.",
    "simulation": "No repetitions were asked for.",
}
_READING: list[Block] = [
    Paragraph(
        "In a large population of N units, no regular estimator has a smaller standard error (SE)"
        " than the bound allows. It has two parts: what even a census would leave unknown about"
        " the process behind the population, and what sampling adds."
    ),
    Formula(
        "Σ_sp = Σ_F + Σ_fp, SE = sqrt(Σ/N)",
        r"\Sigma_{\mathrm{sp}} = \Sigma_{F} + \Sigma_{\mathrm{fp}}, \qquad"
        r" \mathrm{SE} = \sqrt{\Sigma / N}",
    ),
]


def report_of(study: Study, overview: Overview, time_limit: float) -> str:
    spec, found = study._spec, overview._sections()
    sections: dict[str, list[Part]] = {
        "The study": _study_parts(spec),
        "Assumptions and caveats": [Bullets([*_ALWAYS_ASSUMED, *overview.notes])],
    }
    pictures = _pictures(study, overview)
    for part, heading in HEADINGS.items():
        lacking = [Paragraph(f"Left out. {_NOT_ASKED.get(part, '')}")]
        opening = _READING if part == "bounds" and overview.bounds else []
        sections[heading] = [*opening, *found.get(heading, lacking), *pictures.get(part, ())]
    if spec.tables.get("claims"):
        sections["The claims"] = _body(spec, partial(study.check, time_limit=time_limit))
    chosen = None if spec.design.pi else overview.optimum or overview.plan
    derived = study
    if chosen and chosen.design and overview.bounds:
        derived = _sized(study, overview.bounds).replace(design=chosen.design)
    sections["The derivation"] = _body(
        derived._spec, partial(derived.derive, time_limit=time_limit)
    )
    sections["How this page was made"] = _provenance(overview)
    return page(spec.title or "Efficiency bounds", sections)


def _sized(study: Study, bounds: Bounds) -> Study:
    """With the population size of `bounds`, which a cost for phase 1 leaves to the optimum."""
    size = int(bounds.size) if bounds.size else None
    return study if size == study._spec.size else study.replace(size=size)


def _study_parts(spec: Specification) -> list[Part]:
    """In full, where a result's own heading would shorten a long list."""
    study, formulas = study_dict(spec, spec.design), spec.population.parameters.formulas
    entries = {
        "Population": [f"{spec.size:,} units" if spec.size else "very large"],
        "Known for all": study["phase1"] or ["nothing"],
        "Seen in the sample": study["phase2"] or ["nothing more"],
        "Parameters": [_pairs(study["parameters"] | dict(formulas))],
        "Assumed": study["assume"] or ["nothing"],
        "Unknown": [", ".join(study["unknown"])],
        "Target": [f"{name} = {text}" for name, text in study["target"].items()],
        "Design": [_pairs(spec.design.written)],
        "Limits on the design": [_pairs(spec.tables.get("optimize") or {})],
        "Precision wanted": [_pairs(spec.tables.get("plan") or {})],
    }
    rows = [
        ("" if k else name, line)
        for name, lines in entries.items()
        for k, line in enumerate(filter(None, lines))
    ]
    return [Table(["part", "as understood"], rows)]


def _pairs(table: Mapping[str, Any]) -> str:
    def written(value: Any) -> str:
        if isinstance(value, Mapping):
            return f"{{{_pairs(value)}}}"
        if isinstance(value, list):
            return f"[{', '.join(map(written, value))}]"
        return f"{value:.15g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{k} = {written(v)}" for k, v in table.items() if v is not None)


def _body(spec: Specification, compute: Callable[[], Result]) -> list[Part]:
    """What a result says after describing the study, or why there is none."""
    try:
        return [*compute()._blocks()[len(study_blocks(spec, spec.design)) :]]
    except BoundcalcError as error:
        return [Paragraph(f"Left out. {error}")]


def _shown(draw: Callable[[Axes], object], caption: str, **options: float) -> Part:
    try:
        return picture(draw, caption, **options)
    except BoundcalcError as error:
        return Paragraph(f"A plot is left out. {error}")


def _pictures(study: Study, overview: Overview) -> dict[str, list[Part]]:
    """By the part of the overview that they follow."""
    bounds, optimum, plan = overview.bounds, overview.optimum, overview.plan
    found: dict[str, list[Part]] = {part: [] for part in HEADINGS}
    if bounds is None:
        return found
    names = bounds.targets[:_TARGETS_PLOTTED]
    bars = [(name, bounds, j) for j, name in enumerate(bounds.targets[:_BARS])]
    draw = partial(variances.split, bars, len(bars) > 1)
    found["bounds"] = [_shown(draw, "The two parts of the bound.", height=1.1 + 0.6 * len(bars))]
    if optimum:
        draw = partial(functions.inclusion, optimum, "optimal π*", None)
        found["optimum"] = [_shown(draw, "The chance of being sampled, before any rounding.")]
    elif plan and plan.bounds:
        draw = partial(functions.inclusion, plan.bounds, "planned π", None)
        found["plan"] = [_shown(draw, "The chance of being sampled, before any rounding.")]
    found["plan" if plan else "optimum"] += _precision_parts(study, overview, len(names))
    if simulation := overview.simulation:
        table = next(block for block in simulation._blocks() if isinstance(block, Table))
        words = (
            "The oracle is the efficient estimator, given the true conditional means and variances."
            " Coverage is that of 95% intervals, and ± gives the Monte Carlo standard error."
        )
        caption = "Simulated errors of {}, against the normal curve that the bound predicts."
        found["simulation"] = [table, Paragraph(words)]
        found["simulation"] += [
            _shown(partial(variances.errors, simulation, name, None), caption.format(name))
            for name in names
        ]
    if len(names) < len(bounds.targets):
        found["bounds"].append(Paragraph(f"Later plots show the first {len(names)} targets."))
    return found


def _precision_parts(study: Study, overview: Overview, count: int) -> list[Part]:
    plan = overview.plan
    own = (plan.bounds if plan else overview.optimum) or overview.bounds
    assert own
    study = _sized(study, own)
    # The least weighted sum of variances is another design than the cheapest that meets each limit.
    apart = plan and plan.gap is not None and len(plan.targets) > 1 and plan.design
    planned = own._solution.operator.pi if apart else None

    @cache
    def solved() -> precision.PrecisionCurves:
        fractions = fractions_around(study, own.fraction, 5)
        return curves(study, fractions, None, plan.centre if plan else "fp", planned)

    def draw(j: int, ax: Axes) -> None:
        precision.precision(solved(), j, ax, plan.se_wanted[j] if plan and own.size else np.nan)

    caption = "How the standard error of {} falls as the sample grows, on logarithmic axes."
    if study._spec.size:
        caption += f" The population has {study._spec.size:,} units."
    return [_shown(partial(draw, j), caption.format(own.targets[j])) for j in range(count)]


def _provenance(overview: Overview) -> list[Part]:
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    lines = [f"boundcalc {__version__}, on Python {platform.python_version()} with {libraries}."]
    if overview.simulation:
        lines.append(
            f"Seed {overview.simulation.seed}, with {overview.simulation.reps:,} repetitions."
        )
    lines.append(
        "The theory is that of Chiba and Morikawa, “Semiparametric Efficient Inference under"
        " Non-Informative Complex Survey Designs”."
    )
    return [Bullets(lines)]
