"""A study and its bounds, in words and tables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from boundcalc._bounds.solver import CLOSED_FORM, ITERATION
from boundcalc._bounds.variances import Variances
from boundcalc._language.graph import ONE
from boundcalc._output.document import Block, Bullets, Cell, Heading, Paragraph, Spelled, Table
from boundcalc._output.numbers import approximate, percent
from boundcalc._specification.design import Design
from boundcalc._specification.design_checks import NO_ICC_NOTE
from boundcalc._specification.families import Family
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_MAX_SHOWN = 12  # entries of a list in the description of a study
_MOST_ROWS = 100  # of a printed table
_MOST_DIGITS = 7
_SAME_ERROR = 5e-4  # standard errors that are closer than this print alike
_APPROXIMATIONS = {
    "systematic": "is approximate: units that are close in `order` count as small strata. With no"
    " `order`, the list is taken as in random order.",
    "cube": "is Deville and Tillé's approximation, for exact balance. It is too low for a small"
    " sample, which cannot balance exactly.",
    "pivotal": "is approximate: units that are close in `spread` count as small strata. Under a"
    " declared law it is the large-sample limit, which is too low for a small sample.",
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
        return f"{{{_listed([f'{key}: {_written(item)}' for key, item in value.items()], ', ')}}}"
    return f"[{', '.join(map(_written, value))}]" if isinstance(value, list | tuple) else str(value)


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


def target_lines(spec: Specification) -> list[str]:
    """One line for each entry of `[target]`, however many members a family has."""
    return [_described(family) for family in _named_families(spec)]


def study_blocks(spec: Specification, design: Design) -> list[Block]:
    study = study_dict(spec, design)
    unknown = f"; unknown {', '.join(study['unknown'])}" if study["unknown"] else ""
    lines = [
        f"Known for all: {_listed(study['phase1']) or 'nothing'}",
        f"Seen in the sample: {_listed(study['phase2']) or 'nothing more'}",
        f"Assumed: {_listed(study['assume']) or 'nothing'}{unknown}",
        f"Target: {_listed(target_lines(spec))}",
        f"Design: {study['design']}",
    ]
    return [*([Heading(spec.title)] if spec.title else []), Bullets(lines)]


def digits(rel_error: float) -> int:
    """No more digits are shown than are right."""
    return max(2, min(_MOST_DIGITS, int(-math.log10(max(rel_error, 1e-16)))))


def answer_blocks(bounds: Variances) -> list[Block]:
    """What the design samples and the precision that it allows, in plain words."""
    words = [_sample_sentence(bounds), *_precision_sentences(bounds)]
    if bounds._design.is_clustered and not bounds._spec.icc:
        words.append(NO_ICC_NOTE)
    return [Paragraph(" ".join(words))]


def _sample_sentence(bounds: Variances) -> str:
    size, design = bounds.size, bounds._design
    if not design.is_declared:
        return f"All {size:,} units are seen." if size else "Every unit is seen."
    sample = f"{percent(bounds.fraction)} of the units"
    if size:
        sample = f"{bounds.fraction * size:,.0f} of {size:,.0f} units ({percent(bounds.fraction)})"
    if design.response is not ONE:
        share = percent(bounds._responding / bounds.fraction)
        sample += f", of which {f'about {bounds.n_responding:,.0f}' if size else share}"
        sample += " should respond"
    return f"The design samples {sample}."


def _precision_sentences(bounds: Variances) -> list[str]:
    """For one target its standard errors, and for several how the conventional ones compare."""
    usual, is_sampled = bounds.conventional, bounds._design.is_declared
    several = len(bounds.targets) > 1
    if several:
        what = "standard errors" if bounds.size else "variances"
        least = "anticipated" if bounds._spec.icc else "least"
        words = [f"The {least} {what} of the {len(bounds.targets):,} targets are in the table."]
    else:
        words = [_least_error_sentence(bounds)]
    if usual and (varying := bounds.sigma_sp.diagonal() > 0).any():
        ratios = np.sqrt(usual.sigma_sp.diagonal()[varying] / bounds.sigma_sp.diagonal()[varying])
        name = usual.estimator.removesuffix(" estimator")
        verdict = "does as well"
        if ratios.max() > 1 + _SAME_ERROR:
            error = "standard errors up to" if several else "a standard error"
            most = ratios.max()
            excess = f"{most:,.1f} times as large" if most >= 2 else f"{percent(most - 1)} larger"
            verdict = f"has {error} {excess}{' (sp)' * is_sampled}"
        words.append(f"The conventional estimator, {name}, {verdict}.")
    return words


def _least_error_sentence(bounds: Variances) -> str:
    right, name = digits(bounds.rel_error), bounds.targets[0]
    sp, fp = (
        approximate(math.sqrt(max(sigma[0, 0], 0) / (bounds.size or 1)), right)
        + "/√N" * (not bounds.size)
        for sigma in (bounds.sigma_sp, bounds.sigma_fp)
    )
    least = "anticipated" if bounds._spec.icc else "least"
    among = "" if bounds.size else "With a population of N units, "
    opening = f"{among}{'the' if among else 'The'} {least} standard error of {name} is"
    if not bounds._design.is_declared:
        return f"{opening.replace('a population of ', '')} {sp}."
    return (
        f"{opening} {fp} about this population's own value (fp), and {sp} about the"
        " superpopulation's (sp)."
    )


def bounds_blocks(bounds: Variances) -> list[Block]:
    """The tables of standard errors and of variances, their accuracy, and last the notes."""
    return [
        *standard_error_blocks(bounds),
        *variance_blocks(bounds),
        accuracy_line(bounds),
        Bullets([note for note in bounds.notes if note != NO_ICC_NOTE]),
    ]


def bounds_table(bounds: Variances) -> Table:
    """The bounds by target with every digit, as they are exported."""
    columns = {"target": bounds.targets, "value": _values(bounds)} | _bound_columns(bounds)
    cells: list[list[Cell]] = [np.asarray(column).tolist() for column in columns.values()]
    return Table(list(columns), list(zip(*cells, strict=True)))


def _values(bounds: Variances) -> Array:
    noise = abs(bounds.values) < 1e-12 * np.sqrt(bounds.sigma_sp.diagonal())  # a true value of 0
    return np.where(noise, 0.0, bounds.values)


def _bound_columns(bounds: Variances) -> dict[str, Array]:
    matrices = {"Σ_F": bounds.sigma_F, "Σ_sp": bounds.sigma_sp, "Σ_fp": bounds.sigma_fp}
    if bounds.godambe_joshi is not None:
        matrices["Godambe–Joshi"] = bounds.godambe_joshi
    columns = {name: matrix.diagonal() for name, matrix in matrices.items()}
    return columns | ({"Σ_sp at most": bounds.projection.upper} if _is_fixed_basis(bounds) else {})


def _is_fixed_basis(bounds: Variances) -> bool:
    return bounds.projection.basis.startswith(("polynomial", "spline", "given"))


def standard_error_blocks(bounds: Variances) -> list[Block]:
    """The least and the conventional standard errors; nothing without a population size."""
    usual, is_sampled = bounds.conventional, bounds._design.is_declared
    if not bounds.size:
        return []
    columns: dict[str, Any] = {"value": _values(bounds)}
    for name, result in [("least SE", bounds), *[("conventional", usual)] * bool(usual)]:
        for centre in ("sp", "fp") if is_sampled else ("sp",):
            errors = bounds._standard_errors(getattr(result, f"sigma_{centre}"))
            columns[f"{name} ({centre})" if is_sampled else name] = errors
    words = (
        "Standard errors (SE) are about the value of the superpopulation (sp), the process behind"
        " the population, or about the value that a census of this population would give (fp)."
    )
    return [*_table_blocks(bounds, columns), *[Paragraph(words)] * is_sampled]


def variance_blocks(bounds: Variances) -> list[Block]:
    """The bounds as N × variance, and the design effect of clustering or nonresponse."""
    usual, design = bounds.conventional, bounds._design
    columns: dict[str, Any] = {} if bounds.size else {"value": _values(bounds)}
    columns |= _bound_columns(bounds)
    words = (
        "Σ is N × variance, for a population of N units: Σ_F for a census, Σ_sp about the"
        " superpopulation's value, and Σ_fp about this population's own value."
    )
    if not design.is_declared:
        columns = {k: v for k, v in columns.items() if k not in ("Σ_sp", "Σ_fp", "Godambe–Joshi")}
        words = "Σ_F is the efficiency bound: N × the least variance, for N independent units."
    if usual and not bounds.size:
        both = {"Σ_sp": usual.sigma_sp, "Σ_fp": usual.sigma_fp}
        for name, sigma in (both if design.is_declared else {"Σ": usual.sigma_sp}).items():
            columns[f"conventional {name}"] = sigma.diagonal()
    if design.is_clustered or design.response is not ONE:
        # An optimum's own `deff` is for whole numbers, and this table is not.
        columns["design effect"] = deff = bounds._design_effect(bounds.sigma_sp)
        words += " The design effect compares Σ_sp with that of as many independent respondents."
        if bounds.size:
            columns["effective n"] = np.rint(bounds.size * bounds._responding / deff)
            words += " The effective n is the number of them that would be as precise."
    if usual and design.kind in _APPROXIMATIONS:
        words += f" The conventional variance {_APPROXIMATIONS[design.kind]}"
    return [*_table_blocks(bounds, columns), Paragraph(words)]


def _table_blocks(bounds: Variances, columns: Mapping[str, Array]) -> list[Block]:
    """A row for each target, with no more digits than are right."""
    usual = bounds.conventional
    # The two ends of an open bracket may differ only in their later digits.
    wanted = _MOST_DIGITS if "Σ_sp at most" in columns else 4
    cells: list[list[Cell]] = [list(bounds.targets[:_MOST_ROWS])]
    for name, values in columns.items():
        error = usual.rel_error if usual and name.startswith("conventional") else 0
        right = _MOST_DIGITS if wanted > 4 else digits(max(bounds.rel_error, error))
        cells.append([Spelled(v, approximate(v, right, wanted)) for v in values[:_MOST_ROWS]])
    table = Table(["target", *columns], list(zip(*cells, strict=True)))
    if (rest := len(bounds.targets) - _MOST_ROWS) > 0:
        return [table, Paragraph(f"{rest:,} more targets are in the CSV and JSON forms.")]
    return [table]


def accuracy_line(bounds: Variances) -> Paragraph:
    projection = bounds.projection
    words = f"Relative error at most {bounds.rel_error:.1e}."
    if projection.basis == ITERATION:
        words += " The projection equation was solved by iteration."
    elif projection.basis != CLOSED_FORM:
        count = f"{projection.size:,} function{'s' * (projection.size != 1)}"
        words += f" The projection equation was solved in a basis of {count} ({projection.basis})."
    return Paragraph(words)
