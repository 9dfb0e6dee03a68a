"""The optimal design, as its user receives it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._bounds.result import Bounds, bounds_of
from boundcalc._bounds.solver import Solver
from boundcalc._bounds.summary import bounds_blocks, bounds_table, study_blocks
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import Number
from boundcalc._output.document import Block, Bullets, Heading, Paragraph
from boundcalc._output.numbers import number, percent, shown, shown_percent
from boundcalc._output.result import frozen, jsonable
from boundcalc._planning import wording
from boundcalc._planning.allocation import Allocation
from boundcalc._planning.alternatives import Alternatives
from boundcalc._planning.chosen import design_with, formula_of, frame_with_pi
from boundcalc._planning.chosen_result import ChosenResult
from boundcalc._planning.wording import design_blocks as design_blocks
from boundcalc._specification.design import Design
from boundcalc._specification.design_checks import NO_ICC_NOTE
from boundcalc._types import Array

if TYPE_CHECKING:
    import pandas as pd

_VISIBLE_SAVING = 5e-4  # a smaller one would print as 0.0%
_SAME_FRACTION = 1e-4  # relative; sampling fractions this close print alike
_ROUNDING = 1e-12  # of a target's SD; a value this small is 0


@dataclass(frozen=True, eq=False)
class Comparison:
    """Another design's variances, and by target the share of them that π* saves.

    They are those of the estimator that π* was chosen for: by default, the bounds.
    """

    fraction: float
    sigma_sp: Array
    sigma_fp: Array
    saved_sp: Array
    saved_fp: Array


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(ChosenResult, Bounds):
    """The best design for a budget, π*: the result of `Study.optimize()`.

    It is the `Bounds` under π*, before any rounding, even of a `size` that was chosen. `pi(…)` is
    π* as a function, and `strata` has the whole numbers. `criterion` is what was minimised, for the
    `estimator` that was asked for. `gap` bounds its relative excess over the minimum, and is None
    where no bound is known. `marginal_value` holds, for each budget, how far the criterion falls
    when that budget rises by 1.

    >>> study = Study(phase1={"X": "Bernoulli(0.5)"}, phase2={"Y": "Normal(0, 1 + 2*X)"},
    ...               target={"mu": "E[Y]"}, design={"kind": "stratified", "strata": "X"},
    ...               size=1000, optimize={"n": 100})
    >>> study.optimize().strata.n
    array([25, 75])
    """

    gap: float | None
    criterion: float
    cost: float | None
    marginal_value: Mapping[str, float]
    strata: Allocation | None
    _alternatives: Alternatives

    @cached_property
    def formula(self) -> str | None:
        """π* in the grammar of a study, where it can be written so."""
        return formula_of(self)

    @property
    def design(self) -> dict[str, Any] | None:
        """A table for `Study.replace(design=…)`: with whole numbers if there are any."""
        return self._design_table(self)

    @cached_property
    def declared(self) -> Comparison | None:
        """The declared design. None if it has no sampling rate, or its variance is infinite."""
        design = self._alternatives.spec.design
        return self._against(design) if design.pi else None

    @cached_property
    def equal(self) -> Comparison | None:
        """Equal probabilities for the same budget."""
        spec, level = self._alternatives.spec, self._alternatives.planned.level
        if not level:
            return None
        # With the chosen take, where there is one, and every PSU's units as likely as any others.
        design = replace(self._design, psu_pi=None, unit_pi=None)
        return self._against(design_with(replace(spec, design=design), Number.of(level)))

    @property
    def deff(self) -> Array:
        """The design effect by target: the chosen estimator's Σ_sp, with whole numbers if there
        are any, over the bound for as many independent respondents."""
        return self._alternatives.deff

    @property
    def n_responding(self) -> float | None:
        """The expected respondents, with whole numbers if there are any; None without a size."""
        planned = self._alternatives.planned
        return planned.size * planned.scalable.responding() if planned.size else None

    def frame(self) -> pd.DataFrame:
        """The study's frame, with π* as the column `pi`."""
        return frame_with_pi(self)

    def to_frame(self) -> pd.DataFrame:
        """The allocation if there is one, and else the bounds by target."""
        import pandas as pd

        if self.strata:
            return self.strata.to_frame()
        table = bounds_table(self)
        return pd.DataFrame([list(row) for row in table.rows], columns=list(table.columns))

    def to_dict(self) -> dict[str, Any]:
        chosen = {
            k: getattr(self, k) for k in ("gap", "criterion", "cost", "marginal_value", "design")
        }
        for key in ("declared", "equal"):
            chosen[key] = (other := getattr(self, key)) and vars(other)
        return super().to_dict() | {"pi": self.formula} | jsonable(chosen) | self._common_dict()

    def _against(self, design: Design) -> Comparison | None:
        spec = self._alternatives.spec
        try:
            bounds = bounds_of(spec, design, Solver(spec, design.required_pi()).solve(), ())
        except NoAnswerError:
            return None
        best, other = (of_estimator(each, self.estimator) for each in (self, bounds))
        if best is None or other is None:
            return None
        saved = saved_share(best[0], other[0]), saved_share(best[1], other[1])
        return Comparison(bounds.fraction, *other, *saved)

    def _blocks(self) -> list[Block]:
        return wording.with_headings(self._sections(), self._spec.title)

    def _sections(self, *, everything: bool = False) -> dict[str, list[Block]]:
        alternatives, whole = self._alternatives, self.size and int(self.size)
        *bounds, _ = bounds_blocks(self if whole == self.size else replace(self, size=whole))
        study = [b for b in study_blocks(self._spec, self._design) if not isinstance(b, Heading)]
        notes = Bullets([note for note in self.notes if note != NO_ICC_NOTE])
        return {
            "The optimal design": [Paragraph(words) for words in self._answer() if words],
            "Class boundaries": self._boundary_blocks(),
            "Allocation": design_blocks(self.formula, self.strata, everything),
            "Precision": self._precision_blocks(everything),
            "With other estimators": wording.estimator_blocks(alternatives, everything),
            "If the guesses are off": wording.guess_blocks(alternatives),
            "The bounds before rounding": bounds,
            "The study, and notes": [*study, Paragraph(self._accuracy()), notes],
        }

    def _answer(self) -> list[str]:
        alternatives, planned = self._alternatives, self._alternatives.planned
        fraction = planned.scalable.fraction(None)
        if size := planned.size:
            words = wording.sample_sentences(alternatives, fraction * size, size, self.n_responding)
        else:
            each = f", taking {planned.take:,} units from each PSU" if planned.take else ""
            words = [f"Sample {percent(fraction)} of the population{each}."]
            words += [wording.NO_ICC] * (NO_ICC_NOTE in self.notes)
        if self.cost and size:
            phase1 = (self.cost / (self.size or size) - planned.outlay) * size
            whole = self.strata and self.strata.cost
            words.append(f"The cost is {number(whole + phase1 if whole else self.cost)}.")
        words.append(f"The design is chosen for {wording.estimator_phrase(alternatives)}.")
        if len(self.targets) == 1 and size:
            errors = np.sqrt(
                np.r_[alternatives.finite, alternatives.finite + alternatives.full] / size
            )
            words.append(
                f"The standard error of {self.targets[0]} is then {number(errors[0])} about this"
                f" population's own value, and {number(errors[1])} about the superpopulation's."
            )
            words += self._effective_size_sentence()
        if len(self.targets) == 1 and self.equal and self.equal.saved_fp[0] >= _VISIBLE_SAVING:
            saved = f"{self.equal.saved_fp[0]:.1%}"
            words.append(f"It has {saved} less sampling variance than equal probabilities.")
        others = wording.others_sentence(alternatives)
        return [" ".join(words), others, wording.guesses_sentence(alternatives.spec)]

    def _effective_size_sentence(self) -> list[str]:
        """What a costly phase 1 buys: N Σ_F/Σ_sp, the sample that would do as well without it."""
        is_bought = "phase1_cost" in self._alternatives.spec.tables.get("optimize", {})
        if not (is_bought and self.size and self.estimator == "efficient" and self.sigma_sp.any()):
            return []
        units = self.size * self._solution.sigma_F[0, 0] / self.sigma_sp[0, 0]
        return [
            f"The effective size is {units:,.0f}: so many units, all measured, would do as well."
        ]

    def _precision_blocks(self, everything: bool) -> list[Block]:
        alternatives, size = self._alternatives, self._alternatives.planned.size
        scale = "" if size else "√N × "
        columns: dict[str, Any] = {"target": self.targets, "value": list(map(shown, self._values))}
        for centre, beside in (("fp", 0), ("sp", alternatives.full)):
            errors = np.sqrt((alternatives.finite + beside) / (size or 1))
            columns[f"{scale}SE ({centre})"] = list(map(shown, errors))
        columns["deff"] = [shown(value, 3) for value in self.deff]
        words = (
            "Errors are about this population's own value (fp) and the superpopulation's (sp). The"
            " design effect, deff, compares the variance with that from as many independent"
            " respondents."
        )
        for name, other in {"declared": self.declared, "equal π": self.equal}.items():
            if other:
                columns[f"saved on {name}"] = [
                    shown_percent(s, signed=True) for s in other.saved_fp
                ]
        if self.declared or self.equal:
            words += " Savings are shares of the other design's variance (fp)."
        if self.declared and abs(self.declared.fraction / self.fraction - 1) > _SAME_FRACTION:
            words += f" The declared design samples {percent(self.declared.fraction)} of the units."
        return [*wording.table_blocks(columns, "targets", everything), Paragraph(words)]

    @property
    def _values(self) -> Array:
        noise = abs(self.values) < _ROUNDING * np.sqrt(self.sigma_sp.diagonal())
        return np.where(noise, 0.0, self.values)

    def _accuracy(self) -> str:
        words = [wording.gap_sentence(self._alternatives, "the criterion")]
        words += [
            f"The limit {key} binds: raising it by {step:g} would lower the criterion by about"
            f" {number(value * step)}, from {number(self.criterion, 6)}."
            for key, value in self.marginal_value.items()
            if value and (step := 0.01 if key in ("fraction", "draw_rate") else 1)
        ]
        if self.strata and self.strata.n is not None and not self.strata.exact:
            words.append("The whole numbers are the best found, and are not proved the best.")
        return " ".join(filter(None, words))


def of_estimator(bounds: Bounds, estimator: str) -> tuple[Array, Array] | None:
    """The estimator's Σ_sp and Σ_fp under the design of `bounds`; None if they are not known."""
    if estimator == "efficient":
        return bounds.sigma_sp, bounds.sigma_fp
    other = bounds._greg if estimator == "greg" else bounds.conventional
    return (other.sigma_sp, other.sigma_fp) if other else None


def saved_share(best: Array, other: Array) -> Array:
    """By target, the share of the variance in `other` that `best` saves."""
    less, more = best.diagonal(), other.diagonal()
    return frozen(1 - np.divide(less, more, out=np.where(less > 0, np.inf, 1.0), where=more > 0))
