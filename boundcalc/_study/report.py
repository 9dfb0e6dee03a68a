"""A report: the overview of a study, with its plots, its formulas and what made them."""

from __future__ import annotations

import platform
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib.metadata import version
from typing import Any

from matplotlib.axes import Axes

from boundcalc import __version__
from boundcalc._bounds.summary import study_blocks, study_dict, target_lines
from boundcalc._display import functions, limits, precision, variances
from boundcalc._display.page import PageSection, Part, page, picture
from boundcalc._errors import BoundcalcError
from boundcalc._language.graph import ONE
from boundcalc._output.document import Block, Bullets, Formula, Paragraph, Table
from boundcalc._output.result import Result
from boundcalc._planning.plan import Plan
from boundcalc._planning.wording import MOST_ROWS, design_blocks
from boundcalc._sampler.simulation.result import Simulation
from boundcalc._specification.specification import Specification
from boundcalc._study.chapters import has_choice, without_repeats
from boundcalc._study.curves import chosen_curves, curves, fractions_around, needs_chosen_design
from boundcalc._study.overview import Overview, with_design
from boundcalc._study.symbolic import Symbolic

_TARGETS_PLOTTED = 2
_TARGETS_LISTED = 8  # in the bars of the bounds, and in the table of the Monte Carlo check
_LIBRARIES = ("NumPy", "SciPy", "SymPy", "Matplotlib")
_MEANING_OF_THE_BOUND: list[Block] = [
    Paragraph(
        "In a large population of N independent units, no regular estimator has a smaller standard"
        " error (SE) than the bound allows. It has two parts: what even a census would leave"
        " unknown about the process behind the population, and what sampling adds."
    ),
    Formula(
        "Σ_sp = Σ_F + Σ_fp, SE = sqrt(Σ/N)",
        r"\Sigma_{\mathrm{sp}} = \Sigma_{F} + \Sigma_{\mathrm{fp}}, \qquad"
        r" \mathrm{SE} = \sqrt{\Sigma / N}",
    ),
]


def report_of(study: Symbolic, overview: Overview, time_limit: float) -> str:
    """The page as HTML. `time_limit` is for the claims and for the derivation, in seconds."""
    spec, pictures = study._spec, _pictures(overview)
    sections = {
        key: PageSection(
            chapter.heading, [*chapter.blocks, *pictures.get(key, ())], chapter.is_background
        )
        for key, chapter in overview._chapters.items()
    }
    answer = sections.pop("answer").parts
    if overview.bounds and spec.design.is_declared:
        parts = [*_MEANING_OF_THE_BOUND, *sections["bounds"].parts]
        sections["bounds"] = PageSection("The bounds", parts, True)
    sections["study"] = PageSection("The study", [*_study_parts(spec), _assumptions(spec)], True)
    said = set(overview.notes)
    if spec.tables.get("claims"):
        parts = _body(spec, partial(study.check, time_limit=time_limit), said)
        sections["claims"] = PageSection("The claims", parts)
    chosen = None if spec.design.pi else overview._chosen
    derived = with_design(study, chosen) if chosen and overview.bounds else study
    parts = _body(derived._spec, partial(derived.derive, time_limit=time_limit), said)
    if derived is not study:
        parts.insert(0, Paragraph("This is for the chosen design, with any whole numbers."))
    sections["derivation"] = PageSection("The derivation", parts, True)
    if (strata := overview._chosen and overview._chosen.strata) and len(strata.labels) > MOST_ROWS:
        table = design_blocks(None, strata, everything=True)
        sections["strata"] = PageSection("The whole allocation", table, True)
    sections["origin"] = PageSection("How this page was made", _provenance(overview), True)
    in_order = sorted(sections.values(), key=lambda section: section.is_folded)
    title = "A sampling plan" if overview._chosen else "Efficiency bounds"
    return page(spec.title or title, answer, in_order)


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
        "Target": target_lines(spec),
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


def _assumptions(spec: Specification) -> Paragraph:
    words = "The laws and parameter values above are taken as true."
    if spec.design.is_declared:
        words += " Who is selected depends only on what is known for all."
    if spec.design.response is not ONE:
        words += " So does who responds, and units respond independently."
    within = ", but for their correlation within a PSU" * bool(spec.icc)
    return Paragraph(f"{words} The units are independent{within}.")


def _body(spec: Specification, compute: Callable[[], Result], said: set[str]) -> list[Part]:
    """What a result says beside the study and the notes already `said`, or why there is none."""
    try:
        blocks = compute()._blocks()
    except BoundcalcError as error:
        return [Paragraph(f"Left out. {error}")]
    described = study_blocks(spec, spec.design)
    return [*without_repeats((block for block in blocks if block not in described), said)]


def _shown(draw: Callable[[Axes], object], caption: str, **options: float) -> Part:
    try:
        return picture(draw, caption, **options)
    except BoundcalcError as error:
        return Paragraph(f"A plot is left out. {error}")


def _pictures(overview: Overview) -> dict[str, list[Part]]:
    """By the key of the chapter that they follow."""
    chosen, pictures = overview._chosen, {}
    design = chosen or overview.optimum
    bounds = (chosen.bounds if isinstance(chosen, Plan) else chosen) or overview.bounds
    leading = chosen or bounds
    assert leading
    names = limits.leading_targets(leading, _TARGETS_LISTED)
    if design:
        under = design.bounds if isinstance(design, Plan) else design
        if under and has_choice(under):
            label = "planned π" if isinstance(design, Plan) else "optimal π*"
            draw = partial(functions.inclusion, under, label, None)
            caption = "The chance of being selected, before any rounding."
            pictures["allocation" if chosen else "optimum"] = [_shown(draw, caption)]
    if overview._study._spec.design.is_declared:
        pictures["precision"] = _precision_pictures(overview, names[:_TARGETS_PLOTTED])
    if bounds and bounds._design.is_declared:
        bars = [(name, bounds, bounds.targets.index(name)) for name in names]
        caption = "The two parts of the bound"
        if len(names) < len(bounds.targets):
            caption += f", for {len(names)} of the {len(bounds.targets):,} targets"
        draw = partial(variances.split, bars, len(bars) > 1)
        pictures["bounds"] = [_shown(draw, f"{caption}.", height=1.1 + 0.6 * len(bars))]
    if overview.simulation:
        pictures["simulation"] = _simulation_parts(overview.simulation, names)
    return pictures


def _precision_pictures(overview: Overview, names: list[str]) -> list[Part]:
    """The limits of a plan, and for each target named its error against the sample size."""
    design, study, parts = overview._chosen, overview._study, []
    if isinstance(design, Plan) and design._precision.limited.sum() > 1:
        caption = "Each target's error as a share of its limit. Those that bind set the sample."
        caption += " Whole numbers may leave them a little room."
        parts.append(_shown(partial(limits.limits, design), caption, height=limits.height(design)))
        names = [name for name in names if name in design.binding] or names[:1]
    described = "this design"
    if not design and needs_chosen_design(study):  # a number of PSUs is not a π to be scaled
        design, described = overview.optimum, "the optimal design"

    @cache
    def solved() -> precision.PrecisionCurves:
        if design:
            return chosen_curves(design, None, None)
        return curves(study, fractions_around(study, 5), "n", "fp", optimal=False)

    def draw(name: str, ax: Axes) -> None:
        precision.precision(solved(), study._spec.names.index(name), ax)

    caption = f"How the error of {{}} falls as {described} grows in the same proportions, on"
    caption += " logarithmic axes."
    if size := design.size if design else study._spec.size:
        caption += f" The population has {int(size):,} units."
    return parts + [_shown(partial(draw, name), caption.format(name)) for name in names]


def _simulation_parts(simulation: Simulation, names: list[str]) -> list[Part]:
    table = next(block for block in simulation._blocks() if isinstance(block, Table))
    rows = [row for row in table.rows if row[0] in names]
    words = (
        "The oracle is the efficient estimator, given the true conditional means and variances."
        " Coverage is that of 95% intervals, and ± gives the Monte Carlo standard error."
    )
    if len(rows) < len(table.rows):
        words += f" The table shows {len(names)} of the {len(simulation.bounds.targets):,} targets."
    caption = f"Simulated errors of {names[0]}, against the normal curve that the bound predicts."
    errors = _shown(partial(variances.errors, simulation, names[0], None), caption)
    return [Table(table.columns, rows), Paragraph(words), errors]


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
