"""The sample that is precise enough, as its user receives it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._bounds.result import _FLOOR_NOTE, Bounds
from boundcalc._bounds.summary import study_blocks
from boundcalc._output.document import Block, Bullets, Cell, Heading, Paragraph
from boundcalc._output.numbers import number, percent, shown, shown_percent
from boundcalc._output.result import Result, jsonable
from boundcalc._planning import wording
from boundcalc._planning.allocation import Allocation
from boundcalc._planning.alternatives import Alternatives
from boundcalc._planning.chosen import formula_of, frame_with_pi
from boundcalc._planning.chosen_result import ChosenResult
from boundcalc._planning.options import is_priced
from boundcalc._planning.sizing.precision import Precision
from boundcalc._specification.design_checks import NO_ICC_NOTE
from boundcalc._types import Array

if TYPE_CHECKING:
    import pandas as pd

_WITHOUT_SIZE = ("targets", "values", "sigma_F", "rel_error", "notes", "study")
_JSON_KEYS = (
    *("n", "n_real", "cost", "cost_real", "centre", "se_wanted", "se_achieved", "gap"),
    *("n_conventional", "design", "binding"),
)
_ROUNDING = 1e-12  # relative; a number this near 0, or a whole number, is that number


@dataclass(frozen=True, repr=False, eq=False)
class Plan(ChosenResult, Result):
    """The sample that has the precision of `[plan]`: the result of `Study.plan()`.

    `n` is the number of units to select, and `cost` their cost. Where there are strata, these and
    `se_achieved` are for the whole numbers in `strata`; `n_real` and `cost_real` are before
    rounding. With no cost declared, a unit costs 1; with replacement, a draw does. `gap` bounds the
    relative excess of `cost_real` over the least cost, and is None where no bound is known, as for
    a declared design that was only scaled.

    >>> study = Study(phase2={"Y": "Bernoulli(0.5)"}, target={"p": "E[Y]"},
    ...               design={"kind": "srswor"}, plan={"half_width": 0.05})
    >>> study.plan().n
    385
    """

    targets: tuple[str, ...]
    n: int
    n_real: float
    cost: float
    cost_real: float
    size: int | None
    centre: str
    se_wanted: Array
    se_achieved: Array
    strata: Allocation | None
    gap: float | None
    rel_error: float
    notes: tuple[str, ...]
    _bounds: Bounds
    _alternatives: Alternatives

    @property
    def bounds(self) -> Bounds | None:
        """Under the planned π, before rounding. None without a size, since π then tends to 0."""
        return self._bounds if self.size else None

    @cached_property
    def formula(self) -> str | None:
        """The planned π in the grammar of a study, where it can be written so."""
        return formula_of(self._bounds) if self.size else None

    @property
    def design(self) -> dict[str, Any] | None:
        """A table for `Study.replace(design=…)`: with whole numbers if there are any."""
        return self._design_table(self._bounds) if self.size or self.strata else None

    @property
    def n_conventional(self) -> int | None:
        """What the conventional estimator needs under a design of the same shape.

        None where no estimator is usual, or it cannot reach the precision.
        """
        outcome = self._alternatives.estimators.get("conventional")
        return outcome.n if outcome else None

    @property
    def n_responding(self) -> float:
        """How many of the `n` selected units are expected to respond."""
        scalable = self._alternatives.planned.scalable
        return self.n * (scalable.responding() / scalable.fraction(None))

    @property
    def deff(self) -> Array:
        """The design effect by target: the planned estimator's variance about the superpopulation
        value, over the bound for as many independent respondents."""
        return self._alternatives.deff

    @property
    def binding(self) -> tuple[str, ...]:
        """The targets whose limits set the size of the sample. The others have room to spare."""
        return tuple(self.targets[j] for j in np.flatnonzero(self._alternatives.binding))

    def frame(self) -> pd.DataFrame:
        """The study's frame, with the π of `design` as the column `pi`."""
        whole = self.strata is not None and self.strata.n is not None
        return frame_with_pi(self._bounds, self.design if whole else None)

    def to_frame(self) -> pd.DataFrame:
        """The allocation if there is one, and else the precision by target."""
        import pandas as pd

        if self.strata:
            return self.strata.to_frame()
        precision, key = self._precision, self._precision.key
        columns: dict[str, Any] = {"target": self.targets, "value": self._values}
        if "," in key:
            columns["limit"], key = precision.keys, "limit"
        wanted = np.where(precision.limited, self.se_wanted * precision.factor, np.nan)
        columns[f"{key} wanted"] = wanted
        columns[f"{key} achieved ({self.centre})"] = self.se_achieved * precision.factor
        return pd.DataFrame(columns | ({} if key == "se" else {"SE achieved": self.se_achieved}))

    def to_dict(self) -> dict[str, Any]:
        common = self._bounds.to_dict()
        if self.size is None:
            errors = {"se_sp": None, "se_fp": None} | {f"se_{self.centre}": self.se_achieved}
            common = {k: v if k in _WITHOUT_SIZE else None for k, v in common.items()} | errors
            common = jsonable(common)
        planned = {key: getattr(self, key) for key in _JSON_KEYS}
        with np.errstate(all="ignore"):
            planned["n_effective"] = self.n_responding / self.deff
        return common | jsonable(planned) | {"pi": self.formula} | self._common_dict()

    @property
    def _precision(self) -> Precision:
        assert self._alternatives.precision
        return self._alternatives.precision

    @property
    def _values(self) -> Array:
        values = self._bounds.values
        noise = abs(values) < _ROUNDING * np.sqrt(self._precision.full)  # a true value of 0
        return np.where(noise, 0.0, values)

    def _blocks(self) -> list[Block]:
        return wording.with_headings(self._sections(), self._bounds._spec.title)

    def _sections(self, *, everything: bool = False) -> dict[str, list[Block]]:
        alternatives, where = self._alternatives, []
        if self.strata and len(self.strata.labels) > 1:
            where = wording.design_blocks(None, self.strata, everything)
        elif self.size and not self.strata:
            where = wording.design_blocks(self.formula, None, everything)
        study = study_blocks(self._bounds._spec, self._bounds._design)
        # The first is in the answer already, and the second is about the efficient estimator.
        unwanted = [NO_ICC_NOTE, *[_FLOOR_NOTE] * (self.estimator != "efficient")]
        notes = Bullets([note for note in self.notes if note not in unwanted])
        return {
            "The plan": [Paragraph(words) for words in self._answer() if words],
            "Class boundaries": self._boundary_blocks(),
            "Allocation": where,
            "Precision": self._precision_blocks(everything),
            "With other estimators": wording.estimator_blocks(alternatives, everything),
            "If the guesses are off": wording.guess_blocks(alternatives),
            "The study, and notes": [
                *[block for block in study if not isinstance(block, Heading)],
                Paragraph(self._accuracy()),
                notes,
            ],
        }

    def _answer(self) -> list[str]:
        alternatives, spec = self._alternatives, self._alternatives.spec
        words = wording.sample_sentences(alternatives, self.n, self.size, self.n_responding)
        if is_priced(spec):
            words.append(f"The cost is {number(self.cost)}.")
        elif spec.design.kind == "pps" and not self.strata:
            words.append(f"That takes {self.cost:,.0f} draws.")
        words.append(f"With {wording.estimator_phrase(alternatives)}, {self._reached()}.")
        return [
            " ".join(words),
            wording.others_sentence(alternatives),
            wording.guesses_sentence(spec),
        ]

    def _reached(self) -> str:
        precision = self._precision
        if (count := int(precision.limited.sum())) > 1:
            words = f"all {count:,} limits on precision are met"
            if len(self.binding) == count:
                return f"{words}, and each of them binds"
            return (
                f"{words}; the sample is set by {wording.listed(self.binding)}"
                if self.binding
                else words
            )
        j = int(precision.limited.argmax())
        reached, wanted = (se[j] * precision.factor[j] for se in (self.se_achieved, self.se_wanted))
        name, level = self.targets[j], percent(precision.level)
        return {
            "se": f"{name} has a standard error of {number(reached)} ({number(wanted)} was asked)",
            "cv": f"{name} has a CV of {percent(reached)} ({percent(wanted)} was asked)",
            "half_width": f"{name} has a margin of ±{number(reached)} at {level} confidence"
            f" (±{number(wanted)} was asked)",
            "effect": f"a test of {name} has the power asked for at an effect of {number(reached)}"
            f" ({number(wanted)} was asked)",
        }[precision.keys[j]]

    def _precision_blocks(self, everything: bool) -> list[Block]:
        precision, binds = self._precision, self._alternatives.binding
        order = np.arange(len(self.targets))
        if not everything and order.size > wording.MOST_ROWS:
            order = np.argsort(~binds, kind="stable")

        def measured(errors: Array) -> list[Cell]:
            values = np.where(precision.limited, errors * precision.factor, np.nan)
            return [
                (shown_percent if precision.keys[j] == "cv" else shown)(values[j]) for j in order
            ]

        columns: dict[str, Any] = {
            "target": [self.targets[j] for j in order],
            "value": [shown(value) for value in self._values[order]],
            "limit": [precision.keys[j] if precision.limited[j] else None for j in order],
            "asked": measured(self.se_wanted),
            "reached": measured(self.se_achieved),
            "SE": [shown(value) for value in self.se_achieved[order]],
            "deff": [shown(value, 3) for value in self.deff[order]],
            "binds": ["yes" if binds[j] else "no" if precision.limited[j] else None for j in order],
        }
        centre = "this population's own value (fp)"
        centre = "the superpopulation's value (sp)" if self.centre == "sp" else centre
        words = (
            f"Errors are about {centre}. The design effect, deff, compares the variance with that"
            " from as many independent respondents."
        )
        return [*wording.table_blocks(columns, "targets", everything), Paragraph(words)]

    def _accuracy(self) -> str:
        """How far the plan may be from the cheapest, before rounding and after."""
        priced = is_priced(self._alternatives.spec)
        objective = "the cost" if priced else "the sample"
        words = [f"Before rounding, the sample is {self.n_real:,.2f}."]
        words.append(wording.gap_sentence(self._alternatives, objective))
        if self._alternatives.spec.tables.get("optimize") is None:
            words.append("The design was only scaled to size." + self._advice())
        elif self.strata and self.strata.exact:
            words.append(f"No other whole numbers make {objective} less.")
        elif self.strata and self.gap is not None:
            phase1 = self.cost - (self.strata.cost or self.cost)
            least = max(self.cost_real / (1 + self.gap), (self.strata._least_cost or 0) + phase1)
            least = least if priced else np.ceil(least * (1 - _ROUNDING))
            excess = max(self.cost - least, 0)
            words.append(
                f"The whole numbers are not proved the best: {objective} is at most"
                f" {number(excess, 3)} ({percent(excess / self.cost)}) above the least."
            )
        return " ".join([*filter(None, words), f"Relative error at most {self.rel_error:.1e}."])

    def _advice(self) -> str:
        if self.strata and len(self.strata.labels) == 1:
            return ""
        return " Add an [optimize] table, even an empty one, to choose its proportions too."
