"""A study and its bounds, in words and tables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from boundcalc._bounds.solver import CLOSED_FORM, ITERATION
from boundcalc._bounds.variances import Variances
from boundcalc._language.graph import ONE
from boundcalc._output.document import Block, Bullets, Cell, Heading, Paragraph, Table
from boundcalc._specification.design import Design
from boundcalc._specification.families import Family
from boundcalc._specification.specification import Specification

_MAX_SHOWN = 12
_APPROXIMATIONS = {
    "systematic": " Its variance is approximate: it takes a frame's order within strata as random,"
    " and a declared law's as fine strata.",
    "cube": " Its variance is Deville and Tillé's approximation, for exact balance.",
    "pivotal": " Its variance is approximate: spreading is taken to remove a linear trend on a"
    " frame, and any smooth trend under a declared law.",
}


def study_dict(spec: Specification, design: Design) -> dict[str, Any]:
    """The study as it was understood: laws with their keywords, assumptions spelt out."""
    population = spec.population
    phases: list[list[str]] = [[], []]
    if frame := population.frame:
        name = frame.source.path.name if frame.source.path else "a DataFrame"
        used = f" ({', '.join(frame.columns)})" if frame.columns else ""
        phases[0].append(f"{name}, {frame.size:,} units{used}")
    for d in population.definitions.values():
        joint = ": " if d.moments else " ~ " if d.law else " = "
        phases[d.phase - 1].append(f"{d.name}{joint}{d.text}")
    functions = [population.text(function) for function in spec.model.truth.functions]
    keys = [
        f"{k} = {_written(v)}" for k, v in design.written.items() if k != "kind" and v is not None
    ]
    return {
        "title": spec.title,
        "parameters": dict(population.parameters.values),
        "phase1": phases[0],
        "phase2": phases[1],
        "assume": [restriction.text for restriction in spec.model.restrictions],
        "unknown": [*[theta.name for theta in spec.model.parameters], *functions],
        "target": {target.name: target.text for target in spec.targets},
        "design": ", ".join([design.kind, *keys]) if design.is_declared else "every unit is seen",
    }


def _written(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{_listed([f'{key}: {item}' for key, item in value.items()], ', ')}}}"
    return f"[{', '.join(map(str, value))}]" if isinstance(value, list | tuple) else str(value)


def _listed(items: list[str], between: str = "; ") -> str:
    more = len(items) - _MAX_SHOWN
    return between.join(items[:_MAX_SHOWN] + [f"and {more} more"] * (more > 0))


def _named_families(spec: Specification) -> list[Family]:
    """The entries of `[target]`, in order. Targets that were written one by one stay apart."""
    entries = [family for family in spec.families if family.name]
    places = [place for family in spec.families if not family.name for place in family.members]
    entries += [Family(spec.targets[j].name, (j,), spec.targets[j]) for j in places]
    return sorted(entries, key=lambda family: family.members[0])


def _described(family: Family) -> str:
    levels = f" ({len(family.members):,} levels)" if family.domains else ""
    return f"{family.name} = {family.template.text}{levels}"


def study_blocks(spec: Specification, design: Design) -> list[Block]:
    study = study_dict(spec, design)
    unknown = f"; unknown {', '.join(study['unknown'])}" if study["unknown"] else ""
    lines = [
        f"Known for all: {_listed(study['phase1']) or 'nothing'}",
        f"Seen in the sample: {_listed(study['phase2']) or 'nothing more'}",
        f"Assumed: {_listed(study['assume']) or 'nothing'}{unknown}",
        f"Target: {_listed(list(map(_described, _named_families(spec))))}",
        f"Design: {study['design']}",
    ]
    return [*([Heading(spec.title)] if spec.title else []), Bullets(lines)]


def digits(rel_error: float) -> int:
    """No more digits are shown than are right."""
    return max(2, min(7, int(-math.log10(max(rel_error, 1e-16)))))


def bounds_blocks(bounds: Variances) -> list[Block]:
    return [
        bounds_table(bounds),
        *standard_error_blocks(bounds),
        accuracy_line(bounds),
        Bullets(bounds.notes),
    ]


def bounds_table(bounds: Variances) -> Table:
    columns: dict[str, Any] = {"target": bounds.targets, "value": bounds.values}
    matrices = {"Σ_F": bounds.sigma_F, "Σ_sp": bounds.sigma_sp, "Σ_fp": bounds.sigma_fp}
    if bounds.godambe_joshi is not None:
        matrices["Godambe–Joshi"] = bounds.godambe_joshi
    columns |= {name: np.diag(matrix) for name, matrix in matrices.items()}
    open_bracket = bounds.projection.basis.startswith(("polynomial", "spline", "given"))
    if open_bracket:
        columns["Σ_sp at most"] = bounds.projection.upper
    # A true value of 0 would otherwise show its rounding error.
    noise = abs(bounds.values) < 1e-12 * np.sqrt(np.diag(bounds.sigma_sp))
    columns["value"] = np.where(noise, 0.0, bounds.values)
    return table_of(columns, 7 if open_bracket else digits(bounds.rel_error))


def standard_error_blocks(bounds: Variances) -> list[Block]:
    usual, size = bounds.conventional, bounds.size
    columns: dict[str, Any] = {"target": bounds.targets}
    if size:
        columns |= {"least SE (sp)": bounds.se_sp, "least SE (fp)": bounds.se_fp}
    for centre, sigma in [("sp", usual.sigma_sp), ("fp", usual.sigma_fp)] if usual else ():
        name = f"conventional SE ({centre})" if size else f"conventional Σ_{centre}"
        columns[name] = np.sqrt(np.maximum(np.diag(sigma), 0) / size) if size else np.diag(sigma)
    if bounds._design.is_clustered or bounds._design.response is not ONE:
        columns["design effect"] = bounds.deff
        if bounds.n_effective is not None:
            columns["effective n"] = np.rint(bounds.n_effective)
    words = (
        "Σ is N × variance: Σ_F for a census, Σ_sp about the superpopulation value (sp), and Σ_fp"
        " about this population's own census value (fp)."
    )
    if usual:
        words += f" Conventional: {usual.estimator}."
        words += _APPROXIMATIONS.get(bounds._design.kind, "")
    if "design effect" in columns:
        words += (
            " The design effect compares Σ_sp with that of as many independent respondents, and"
            " the effective n is the number of them that would be as precise."
        )
    shown = min(5, digits(max(bounds.rel_error, usual.rel_error if usual else 0)))
    return [*([table_of(columns, shown)] if len(columns) > 1 else []), Paragraph(words)]


def accuracy_line(bounds: Variances) -> Paragraph:
    sample = f"Sampling fraction {bounds.fraction:.4g}"
    if bounds.size:
        sample += f", or {bounds.fraction * bounds.size:,.0f} of {bounds.size:,} units"
    if bounds._design.response is not ONE:
        share = bounds._responding / bounds.fraction
        expected = f"{bounds.n_responding:,.0f} ({share:.1%})" if bounds.size else f"{share:.1%}"
        sample += f" selected; {expected} are expected to respond"
    projection = bounds.projection
    basis = f"Basis for d: {projection.basis}, {projection.size} function"
    without = {CLOSED_FORM: "d has a closed form", ITERATION: "d is found by iteration"}
    found = without.get(projection.basis, basis + "s" * (projection.size != 1))
    return Paragraph(f"{sample}. {found}. Relative error at most {bounds.rel_error:.1e}.")


def table_of(columns: Mapping[str, Any], shown: int) -> Table:
    cells: list[list[Cell]] = [np.asarray(column).tolist() for column in columns.values()]
    return Table(list(columns), list(zip(*cells, strict=True)), shown)
