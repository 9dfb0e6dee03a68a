"""The sentences and tables that `optimize` and `plan` both print."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from boundcalc._bounds.conventional import ESTIMATORS
from boundcalc._bounds.summary import study_dict
from boundcalc._language.graph import ONE
from boundcalc._output.document import Block, Cell, Heading, Paragraph, Table
from boundcalc._output.numbers import number, shown, shown_percent
from boundcalc._planning.allocation import Allocation
from boundcalc._planning.alternatives import Alternatives
from boundcalc._specification.specification import Specification

MOST_ROWS = 40  # of a printed table; about a screen
_LONGEST_FORMULA = 600
_MOST_GUESSES = 4  # variables that are spelt out in the answer
_LONGEST_GUESS = 90  # characters
_FAR_WORSE = 1.5  # times the variance or the sample, past which the choice of estimator matters
_ANALYSES = {"efficient": "efficient", "greg": "by GREG", "conventional": "the conventional one"}
NO_ICC = (
    "No icc is declared, so this takes the units of a PSU to be uncorrelated. If they are"
    " correlated, as they usually are, the sample is less precise than stated."
)


def counted(count: float, noun: str, plural: str = "") -> str:
    return f"{count:,.0f} {noun if round(count) == 1 else plural or noun + 's'}"


def listed(items: Sequence[str], most: int = 3) -> str:
    items = [*items[:most], f"{len(items) - most:,} more"] if len(items) > most + 1 else items
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def estimator_phrase(alternatives: Alternatives, estimator: str | None = None) -> str:
    """An estimator as a sentence names it; by default the planned one."""
    estimator = estimator or alternatives.estimator
    if estimator != "conventional":
        return "GREG" if estimator == "greg" else "an efficient estimator"
    name = alternatives.planned.scalable.name(estimator) or ""
    if name.endswith("estimator") and " and " not in name:
        return f"the conventional {name}"
    return f"the conventional estimator ({name})"


def sample_sentences(
    alternatives: Alternatives, n: float, size: float | None, responding: float | None
) -> list[str]:
    """How many to select, where, and how many of them should respond."""
    planned, design = alternatives.planned, alternatives.spec.design
    units = f"{n:,.0f} of {size:,.0f} units" if size else counted(n, "unit")
    units += " on average" * (design.kind in ("poisson", "pps"))
    if planned.psus:
        each = f" of {counted(planned.take, 'unit')}" if planned.take else ""
        units = f"{counted(planned.psus, 'PSU')}{each}: {units}"
    if planned.strata and (count := len(planned.strata.labels)) > 1:
        units += f", in {count:,} strata"
    sentences = [f"Sample {units}."]
    if design.is_clustered and not alternatives.spec.icc:
        sentences.append(NO_ICC)
    if responding and design.response is not ONE:
        sentences.append(f"About {responding:,.0f} of them should respond.")
    return sentences


def guesses_sentence(spec: Specification) -> str:
    guesses = study_dict(spec, spec.design)["phase2"]
    guesses = [_shortened(guess) for guess in guesses]
    guesses = guesses[:_MOST_GUESSES] + ["and more"] * (len(guesses) > _MOST_GUESSES)
    response = spec.design.written.get("response")
    if spec.design.response is ONE:
        guesses.append("every selected unit responds")
    else:
        guesses.append(
            "response by stratum" if isinstance(response, Mapping) else f"response {response}"
        )
    return f"It rests on these guesses: {'; '.join(guesses)}."


def _shortened(declaration: str) -> str:
    if len(declaration) <= _LONGEST_GUESS:
        return declaration
    return f"the distribution of {re.split(r': | ~ | = ', declaration)[0]}, as the study gives it"


def table_blocks(columns: Mapping[str, Sequence[Any]], noun: str, everything: bool) -> list[Block]:
    """A table, cut short with a line that says where the rest is."""
    rows = list(zip(*columns.values(), strict=True))
    if everything or len(rows) <= MOST_ROWS:
        return [Table(list(columns), rows, 4)]
    rest = f"{len(rows) - MOST_ROWS:,} more {noun} are in the JSON form and the workbook."
    return [Table(list(columns), rows[:MOST_ROWS], 4), Paragraph(rest)]


def design_blocks(
    formula: str | None, strata: Allocation | None, everything: bool = False
) -> list[Block]:
    """Where the sample goes: the table of strata, or else the formula for π."""
    if strata:
        return _allocation_blocks(strata, everything)
    if formula is None:
        return [Paragraph("π has no formula. In Python, it is the result's function pi(…).")]
    if len(formula) > _LONGEST_FORMULA and not everything:
        return [Paragraph("π has a long formula, which the JSON form holds as pi.")]
    return [Paragraph(f"Select each unit with probability π = {formula}")]


def _allocation_blocks(strata: Allocation, everything: bool) -> list[Block]:
    count = len(strata.labels)
    first = slice(None if everything else MOST_ROWS)
    columns: dict[str, Sequence[Any]] = {"stratum": strata.labels[first]}
    rates = strata.pi
    if strata.n is not None and strata.size is not None:
        rates = np.minimum(strata.n / strata.size, 1)
    parts: dict[str, tuple[Any, Callable[[float], Cell]]] = {
        "share": (None if strata.size is not None else strata.share, shown_percent),
        "size": (strata.size, shown),
        "PSUs": (strata.psus, shown),
        "take": (strata.take, shown),
        "sample": (strata.n, shown),
        "responding": (strata.n_responding, shown),
        "fraction": (rates, shown_percent),
        "before rounding": (strata.n_real, shown),
    }
    for heading, (values, cell) in parts.items():
        if values is not None:
            columns[heading] = [cell(value) for value in values[first].tolist()]
    if any(strata._at_limit):
        columns["held by"] = strata._at_limit[first]
    blocks = table_blocks(columns, "strata", True)
    if not everything and count > MOST_ROWS:
        rest = f"{count - MOST_ROWS:,} more strata are in the CSV and JSON forms and the workbook."
        blocks.append(Paragraph(rest))
    return blocks


def estimator_blocks(alternatives: Alternatives, everything: bool) -> list[Block]:
    """Each estimator's standard errors under the design, and for a plan the sample it needs."""
    outcomes, precision = alternatives.estimators, alternatives.precision
    scalable = alternatives.planned.scalable
    unknown = [key for key in ESTIMATORS if key not in outcomes and scalable.name(key)]
    missing = " ".join(
        f"The variance of {estimator_phrase(alternatives, key)} is infinite under this design, or"
        " too costly to compute."
        for key in unknown
    )
    if len(outcomes) < 2:
        return [Paragraph(missing or "These targets have no usual estimator to compare with.")]
    beside = alternatives.full * precision.about_sp if precision else alternatives.full
    planned, names = alternatives.finite + beside, alternatives.spec.names
    counts = (planned > 0) & (precision.limited if precision else True)
    rows: list[list[Cell]] = []
    for key, outcome in outcomes.items():
        finite, size = outcome.variance_fp, alternatives.planned.size or 1
        if finite is None and outcome.se_fp is not None:
            finite = outcome.se_fp**2 * size
        assert finite is not None
        ratios = np.sqrt((finite + beside) / np.where(counts, planned, np.inf))
        j = int((ratios if counts.any() else finite).argmax())
        label = "GREG" if key == "greg" else key
        row: list[Cell] = [label + " *" * (key == alternatives.estimator)]
        row += [shown(outcome.n) or "out of reach"] if precision else []
        row += [names[j]] * (len(names) > 1)
        error = shown(math.sqrt((finite + beside)[j] / size))
        rows.append([*row, error, shown(float(ratios[j]), 3) if counts.any() else None])
    centre = precision.centre if precision else "sp"
    error_heading = f"{'' if alternatives.planned.size else '√N × '}SE ({centre})"
    columns = ["estimator", *["sample needed"] * bool(precision), *["target"] * (len(names) > 1)]
    words = "The design was chosen for the estimator marked *, and each SE is under that design."
    words += " A sample that is needed keeps the design's proportions." * bool(precision)
    words += " Each row shows the target that fares worst." * (len(names) > 1)
    return [
        Table([*columns, error_heading, "SE ratio"], rows, 4),
        Paragraph(f"{words} {missing}".strip()),
    ]


def others_sentence(alternatives: Alternatives) -> str:
    """What the other two estimators would need or reach, with advice if that is far worse."""
    planned, outcomes = alternatives.finite + alternatives.full, alternatives.estimators
    verdicts: dict[str, list[str]] = {}
    advice = ""
    for key, outcome in outcomes.items():
        if key == alternatives.estimator or not planned.any():
            continue
        if alternatives.precision:
            ratio = (outcome.n or math.inf) / alternatives.n
            verdict = f"would need {outcome.n:,}" if outcome.n else "cannot reach the precision"
        else:
            assert outcome.variance_sp is not None
            ratio = float((outcome.variance_sp / np.where(planned > 0, planned, np.inf)).max())
            times = "the same" if abs(ratio - 1) < 0.01 else f"{number(ratio**0.5, 3)} times the"
            most = "at most " if planned.size > 1 else ""
            verdict = f"would have {most}{times} standard error (sp)"
        verdicts.setdefault(verdict, []).append(estimator_phrase(alternatives, key))
        if ratio > _FAR_WORSE:
            advice = f' If the analysis will be {_ANALYSES[key]}, set estimator = "{key}".'
    parts = [f"{' and '.join(names)} {verdict}" for verdict, names in verdicts.items()]
    opening = "In the same proportions" if alternatives.precision else "Under this design"
    return f"{opening}, {', and '.join(parts)}.{advice}" if parts else ""


def guess_blocks(alternatives: Alternatives) -> list[Block]:
    planning = alternatives.precision is not None
    rows = [
        [guess.label, shown_percent(guess.change, signed=True)]
        + [shown(guess.n) or "out of reach"] * planning
        for guess in alternatives.guesses
    ]
    change = "standard errors change by" if planning else "standard errors (sp) change by"
    columns = ["if", change, *["sample needed, about"] * planning]
    return [Table(columns, rows, 4)] if rows else []


def gap_sentence(alternatives: Alternatives, objective: str) -> str:
    """How far the design may be from the best of its class."""
    planned = alternatives.planned
    if planned.gap is None:
        return ""
    gap = f"{max(planned.gap, 1e-13):.1e}"  # below that it is rounding error
    claim = f"No design of this class lowers {objective} by more than {gap} of it"
    if not planned.certified:
        claim = f"The best design of this class lowers {objective} by an estimated {gap} of it"
    allowance = f", with {planned.allowance:.1e} more allowed for integration"
    return f"{claim}{allowance if planned.allowance > 1e-9 else ''} (route: {planned.route})."


def with_headings(sections: Mapping[str, list[Block]], title: str) -> list[Block]:
    """The first section stands under the title, and the others under their own headings."""
    blocks: list[Block] = []
    for place, (heading, section) in enumerate(sections.items()):
        if section:
            blocks += [Heading(heading if place else title or heading), *section]
    return blocks
