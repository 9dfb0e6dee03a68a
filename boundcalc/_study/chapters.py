"""What `run` and the report say, in the order of reading: the answer first, and the theory last."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds import summary
from boundcalc._bounds.result import Bounds, bounds_of
from boundcalc._bounds.solver import Solver
from boundcalc._errors import BoundcalcError
from boundcalc._language.graph import ONE
from boundcalc._output.document import Block, Bullets, Paragraph, Table
from boundcalc._output.numbers import shown_percent
from boundcalc._planning import wording
from boundcalc._planning.optimum import Optimum
from boundcalc._planning.plan import Plan
from boundcalc._sampler.simulation.result import Simulation
from boundcalc._specification.design_checks import NO_ICC_NOTE
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

# The sections of a plan or an optimum that follow its answer, and the keys that they have here.
_CHOSEN_SECTIONS = {
    "boundaries": "Class boundaries",
    "allocation": "Allocation",
    "guesses": "If the guesses are off",
    "precision": "Precision",
    "estimators": "With other estimators",
}
_SKIPPED = {
    "plan": "The plan",
    "optimum": "The optimal design",
    "bounds": "The bounds",
    "simulation": "Monte Carlo check",
}
_ROUGH = 1e-4  # the accuracy of a change that is printed to a tenth of a percent


@dataclass(frozen=True)
class Chapter:
    """Blocks under a heading. The report folds a chapter away if it `is_background`."""

    heading: str
    blocks: list[Block]
    is_background: bool = False


def chapters_of(
    spec: Specification,
    chosen: Plan | Optimum | None,
    bounds: Bounds | None,
    optimum: Optimum | None,
    simulation: Simulation | None,
    skipped: Mapping[str, str],
) -> dict[str, Chapter]:
    """The chapters that have something to say, by key.

    The first is the answer: the `chosen` design, or else the `bounds` of the declared one.
    """
    chapters: dict[str, Chapter] = {}
    if chosen:
        chapters |= _chosen_chapters(chosen)
    else:
        assert bounds
        chapters |= _declared_chapters(bounds)
    if "plan" in skipped:  # the reader asked for it, so it comes before all else
        refusal = Paragraph(f"There is no plan. {skipped['plan']}")
        chapters["answer"].blocks.insert(0, refusal)
    if optimum and not chosen and has_choice(optimum):
        chapters["optimum"] = Chapter("The optimal design", _optimum_blocks(optimum))
    leading = chosen or bounds
    assert leading
    chapters["notes"] = Chapter("Notes", [Bullets(leading.notes)])
    chapters |= _background(chosen, bounds if spec.design.pi else None, optimum, simulation)
    for part, cause in skipped.items():
        if part != "plan":
            left_out = Chapter(_SKIPPED[part], [Paragraph(f"Left out. {cause}")], True)
            chapters.setdefault(part, left_out)
    chapters["study"] = Chapter("The study", summary.study_blocks(spec, spec.design)[-1:], True)
    said = {NO_ICC_NOTE}  # it stands in the answer, beside the sample size
    for key in sorted(chapters, key=lambda key: key != "notes"):  # "Notes" has the first claim
        blocks = list(without_repeats(chapters[key].blocks, said))
        chapters[key] = replace(chapters[key], blocks=blocks)
    return {key: chapter for key, chapter in chapters.items() if chapter.blocks}


def without_repeats(blocks: Iterable[Block], said: set[str]) -> Iterator[Block]:
    """The blocks, less the notes that are in `said`. The others are added to it."""
    for block in blocks:
        if not isinstance(block, Bullets):
            yield block
        elif items := [item for item in dict.fromkeys(block.items) if item not in said]:
            said.update(items)
            yield Bullets(items)


def _chosen_chapters(chosen: Plan | Optimum) -> dict[str, Chapter]:
    sections = chosen._sections()
    heading, answer = next(iter(sections.items()))
    chapters = {key: Chapter(name, sections[name]) for key, name in _CHOSEN_SECTIONS.items()}
    if chosen.strata and (rest := len(chosen.strata.labels) - wording.MOST_ROWS) > 0:
        words = f"{rest:,} more strata are in the JSON form, and at the end of the report."
        chapters["allocation"].blocks[1:] = [Paragraph(words)]
    return {"answer": Chapter(heading, answer)} | chapters


def _declared_chapters(bounds: Bounds) -> dict[str, Chapter]:
    answer, is_sampled = summary.answer_blocks(bounds), bounds._design.is_declared
    if is_sampled:
        answer.append(Paragraph(wording.guesses_sentence(bounds._spec)))
    precision = summary.standard_error_blocks(bounds) or summary.variance_blocks(bounds)
    return {
        "answer": Chapter("The declared design" if is_sampled else "The bound", answer),
        "precision": Chapter("Precision", precision),
        "guesses": Chapter("If the guesses are off", _guess_blocks(bounds) if is_sampled else []),
    }


def _guess_blocks(bounds: Bounds) -> list[Block]:
    """The largest change in a standard error of the declared design, one guess at a time."""
    spec, design, before = bounds._spec, bounds._design, bounds.sigma_sp.diagonal()
    after: dict[str, Array] = {
        "every variance is 25% higher": 1.25 * before,
        "every variance is 20% lower": 0.8 * before,
    }
    if spec.icc:  # the variance is linear in the icc
        clustering = before - bounds._solution.sigma_sp.diagonal()
        after["the icc is half as much again"] = before + clustering / 2
        after["the icc is half as large"] = before - clustering / 2
    with suppress(BoundcalcError):
        fewer = replace(spec, design=replace(design, response=0.9 * design.response))
        solution = Solver(fewer, design.required_pi(), accuracy=_ROUGH).solve()
        label = "only 90% respond" if design.response is ONE else "response is a tenth lower"
        after[label] = bounds_of(fewer, fewer.design, solution, ()).sigma_sp.diagonal()
    if not (varying := before > 0).any():
        return []
    rows = []
    for label, variances in after.items():
        changes = np.sqrt(variances[varying] / before[varying]) - 1
        rows.append([label, shown_percent(changes[abs(changes).argmax()], signed=True)])
    return [Table(["if", "standard errors (sp) change by"], rows)]


def has_choice(bounds: Bounds) -> bool:
    """False for a kind of design that gives every unit the same π."""
    design = bounds._design
    return bool(design.strata) or not design.constant_in_strata


def _optimum_blocks(optimum: Optimum) -> list[Block]:
    """The optimum in short, for a study that did not ask for it."""
    return [
        *[Paragraph(words) for words in optimum._answer()[:-1] if words],  # less the guesses
        *wording.design_blocks(optimum.formula, optimum.strata),
        *optimum._precision_blocks(False),
        Bullets(optimum.notes),
    ]


def _background(
    chosen: Plan | Optimum | None,
    bounds: Bounds | None,
    optimum: Optimum | None,
    check: Simulation | None,
) -> dict[str, Chapter]:
    """The designs to compare with, the theory and its check. `bounds` are the declared design's."""
    chapters = {}
    if chosen and bounds:
        blocks = [*summary.answer_blocks(bounds), *summary.bounds_blocks(bounds)]
        chapters["declared"] = Chapter("The declared design, for comparison", blocks, True)
    if isinstance(chosen, Plan) and optimum and has_choice(optimum):
        blocks = _optimum_blocks(optimum)
        chapters["optimum"] = Chapter("The optimal design, for comparison", blocks, True)
    if chosen:
        planned = chosen.bounds if isinstance(chosen, Plan) else chosen
        words = Paragraph("These are for the chosen design, before it is rounded to whole numbers.")
        blocks = [words, *summary.variance_blocks(planned)] if planned else []
        blocks.append(Paragraph(chosen._accuracy()))
        heading = "The bounds" if planned else "Accuracy"
    else:
        assert bounds
        blocks = summary.variance_blocks(bounds) if bounds.size else []
        heading = "The bounds" if blocks else "Accuracy"
        blocks.append(summary.accuracy_line(bounds))
    chapters["bounds"] = Chapter(heading, blocks, True)
    if check:
        runs = f"{check.reps:,} populations of {check.size:,} units, seed {check.seed}"
        runs += ", under the declared design" * bool(chosen and bounds)
        blocks = [Paragraph(f"{check.verdict} {runs}."), Bullets(check.notes)]
        chapters["simulation"] = Chapter("Monte Carlo check", blocks, True)
    return chapters
