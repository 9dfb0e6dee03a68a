"""`derive`: the steps from a target to its bounds, each with its formulas and its reason."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import sympy as sp

from boundcalc._bounds.summary import study_blocks, study_dict
from boundcalc._output.document import Block, Bullets, Formula, Heading, Paragraph
from boundcalc._output.result import Result, jsonable
from boundcalc._specification.specification import Specification
from boundcalc._symbolic.derivation.scope import derived_study
from boundcalc._symbolic.derivation.steps import StepWriter
from boundcalc._symbolic.export import readable
from boundcalc._symbolic.limit import Deadline

if TYPE_CHECKING:
    import pandas as pd

_FUNCTIONS = ("eif_full", "d", "eif_observed", "pi_optimal")


@dataclass(frozen=True, repr=False, eq=False)
class Derivation(Result):
    """A derivation to read, and its functions as SymPy columns in the order of `targets`.

    They are in the study's variables and parameters, `delta`, and the targets' names for their
    true values; `pi_optimal` also holds the multiplier `lambda`. One with no formula is None.
    With no sampling, `d` and `eif_observed` are `eif_full`.

    >>> study = Study(phase1={"Y": "?"}, target={"mu": "E[Y]"})
    >>> study.derive().eif_full[0]
    Y - mu
    """

    targets: tuple[str, ...]
    eif_full: sp.ImmutableMatrix | None
    d: sp.ImmutableMatrix | None
    eif_observed: sp.ImmutableMatrix | None
    pi_optimal: sp.ImmutableMatrix | None
    notes: tuple[str, ...]
    _spec: Specification
    _steps: tuple[tuple[str, Sequence[Paragraph | Formula]], ...]

    def _blocks(self) -> list[Block]:
        blocks = study_blocks(self._spec, self._spec.design)
        for count, (title, body) in enumerate(self._steps, 1):
            blocks += [Heading(f"{count}. {title}"), *body]
        return [*blocks, Bullets(self.notes)]

    def to_frame(self) -> pd.DataFrame:
        """A row for each formula."""
        import pandas as pd

        rows = [
            (title, block.text, block.latex)
            for title, body in self._steps
            for block in body
            if isinstance(block, Formula)
        ]
        return pd.DataFrame(rows, columns=["step", "text", "latex"])

    def to_dict(self) -> dict[str, Any]:
        entries: dict[str, Any] = {"targets": self.targets}
        for key in _FUNCTIONS:
            column = getattr(self, key)
            entries[key] = None if column is None else list(map(readable, column))
        entries["steps"] = [
            {"title": title, "body": [vars(block) for block in body]} for title, body in self._steps
        ]
        study = study_dict(self._spec, self._spec.design)
        return jsonable(entries | {"notes": self.notes, "study": study})


def derive(spec: Specification, deadline: Deadline) -> Derivation:
    """The derivation of a study, with formulas for as long as the deadline allows."""
    instance, notes = derived_study(spec)
    writer = StepWriter(instance, deadline)
    writer.write()
    return Derivation(
        targets=tuple(instance.names),
        **{key: writer.columns.get(key) for key in _FUNCTIONS},
        notes=(*notes, *writer.notes),
        _spec=spec,
        _steps=tuple(writer.steps),
    )
