"""The boundaries that were chosen, how good they are, and what more classes would give."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from boundcalc._errors import BoundcalcError
from boundcalc._output.document import Block, Cell, Paragraph, Table
from boundcalc._output.numbers import number, percent
from boundcalc._output.result import jsonable
from boundcalc._planning.boundaries.stratification import Stratification
from boundcalc._specification.design_reader import read_design
from boundcalc._specification.specification import Specification

_MOST_LEVELS_SHOWN = 50
_ROUNDING = 1e-9


@dataclass(eq=False)
class ChosenCuts:
    """`objective` is the cost of a plan, or the criterion of an optimum, at these boundaries.

    `verb` is `plan` or `optimize`. `terms_are_exact` says that the search's own bound holds.
    """

    spec: Specification
    verb: Callable[[Specification], Any]
    stratification: Stratification
    objective: float
    terms_are_exact: bool

    @property
    def cuts(self) -> Any:
        """The inner boundaries; by level within other strata; by variable if several are cut."""
        boundaries = self.stratification.boundaries()
        return (
            boundaries[0]
            if len(boundaries) == 1
            else dict(zip(self._names, boundaries, strict=True))
        )

    @property
    def _names(self) -> list[str]:
        strata = self.spec.design.written["strata"]
        entries = strata if isinstance(strata, list | tuple) else [strata]
        return [str(entries[cut.place]["cut"]) for cut in self.spec.design.cuts]

    @property
    def _planning(self) -> bool:
        return self.stratification.problem.least_cost

    @cached_property
    def least(self) -> float:
        """No boundaries, with these numbers of classes, have a lower objective."""
        return self._valid(self.stratification.bound)

    @property
    def least_real(self) -> float:
        return self._valid(self.stratification.real_bound if self.terms_are_exact else None)

    def _valid(self, bound: float | None) -> float:
        if bound is None or not self.terms_are_exact:
            return min(max(self.unlimited or 0.0, self.stratification.fewest_cost), self.objective)
        # On Sobol points the bound may be off by as much as the objective is.
        return min(
            bound, self.objective - max(self.stratification.objective - bound, 0), self.objective
        )

    @cached_property
    def unlimited(self) -> float | None:
        """The objective with a π for each unit and an efficient estimator, which no strata beat."""
        spec, dropped = self.spec, ("min_n", "max_n", "estimator")
        table = {"kind": "poisson", "response": spec.design.written.get("response")}
        if isinstance(table["response"], dict):
            table["response"] = None
        tables = {
            name: {
                key: value for key, value in spec.tables.get(name, {}).items() if key not in dropped
            }
            for name in ("optimize", "plan")
        }
        if spec.size or not self._planning:
            tables["optimize"].setdefault("floor", _ROUNDING)
        design = replace(
            read_design(table, spec.population, spec.size), response=spec.design.response
        )
        try:
            result = self.verb(replace(spec, design=design, tables={**spec.tables, **tables}))
        except BoundcalcError:
            return None
        return (result.cost_real if self._planning else result.criterion) / (1 + (result.gap or 0))

    @cached_property
    def by_classes(self) -> list[tuple[tuple[int, ...], float]]:
        """The objective with one class fewer, these, one more and twice as many, roughly."""
        chosen, rows = self.stratification, {}
        for change in (lambda k: max(k - 1, 1), lambda k: k, lambda k: k + 1, lambda k: 2 * k):
            if (classes := tuple(map(change, chosen.classes))) not in rows:
                other = chosen if classes == chosen.classes else chosen.with_classes(classes)
                reached = tuple(max(c.size for c in by_level) + 1 for by_level in other.cuts)
                if reached == classes and math.isfinite(other.objective):
                    rows[classes] = other.objective - chosen.objective + self.objective
            if len(classes) > 1 and classes > chosen.classes:
                break  # twice the classes of each variable would be far too many strata
        return list(rows.items())

    def to_dict(self) -> dict[str, Any]:
        by_classes = [
            {"classes": k[0] if len(k) == 1 else k, "objective": v} for k, v in self.by_classes
        ]
        about = {"objective": self.objective, "least": self.least, "unlimited": self.unlimited}
        return jsonable({"cuts": self.cuts, "boundaries": about | {"by_classes": by_classes}})

    def blocks(self) -> list[Block]:
        rows: list[list[Cell]] = []
        for name, at in zip(self._names, self.stratification.boundaries(), strict=True):
            for level, values in list(at.items() if isinstance(at, dict) else [("all", at)])[
                :_MOST_LEVELS_SHOWN
            ]:
                rows.append(
                    [name, level, "; ".join(f"{v:,}" for v in values) or "none: too few units"]
                )
        what = "criterion"
        if self._planning:
            what = "cost" if "cost" in self.spec.tables.get("optimize", {}) else "sample"
        gains: list[list[Cell]] = [
            [" × ".join(map(str, k)) + " (chosen)" * (k == self.stratification.classes), number(v)]
            for k, v in self.by_classes
        ]
        if self.unlimited is not None:
            gains.append(
                [
                    "unlimited",
                    number(round(self.unlimited, 1) if self._planning else self.unlimited),
                ]
            )
        needs_no_sample = self._planning and (self.unlimited or 1) < 0.05
        return [
            Table(["variable", "within", "boundaries"], rows, keys=2),
            Paragraph(f"Classes are numbered from 1, the smallest. {self._verdict(what)}"),
            Table(["classes", what], gains),
            Paragraph(
                "The other numbers of classes come from a quicker search. Unlimited strata give"
                " each unit its own π, with no least sample, and use all that phase 1 shows."
                + (" That is the outcome itself here." if needs_no_sample else "")
            ),
        ]

    def _verdict(self, what: str) -> str:
        excess = self.objective - self.least
        if excess > _ROUNDING * self.objective:
            share = percent(excess / self.objective)
            return (
                f"No other boundaries lower the {what} by more than {number(excess, 3)} ({share})."
            )
        if self.stratification.table.is_exact:
            return f"No other boundaries lower the {what}: that is proved."
        return f"No other boundaries lower the {what}, as far as a fine grid of the law shows."
