"""`exact`: the bounds in closed form, each held against quadrature before it is shown."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from boundcalc._bounds.result import Bounds, declared_bounds
from boundcalc._bounds.summary import study_blocks, study_dict
from boundcalc._errors import BoundcalcError, InputError, suggestion
from boundcalc._language.syntax import canonical
from boundcalc._output.document import Block, Bullets, Formula, Heading
from boundcalc._output.result import Result, jsonable
from boundcalc._specification.specification import Specification
from boundcalc._specification.unspecified import LAW_SEED
from boundcalc._symbolic import notation as n
from boundcalc._symbolic import trials
from boundcalc._symbolic.attempts import Attempts, condition_notes, conditions, definitions
from boundcalc._symbolic.bound_formulas import BoundFormulas, confirm
from boundcalc._symbolic.export import exported, readable, user_symbols
from boundcalc._symbolic.limit import Deadline
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.text_form import number
from boundcalc._symbolic.printing.typeset import line

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_UNEVALUATED = 150  # in size; a longer formula gives way to the bound's definition


@dataclass(frozen=True, repr=False, eq=False)
class Exact(Result):
    """The bounds as SymPy matrices, in the order of `targets`.

    An entry that has no closed form holds E(f) or E(f, X), the mean of f or its mean given X. A
    bound with no formula at all is None. `conditions` say where the formulas hold. `bounds` has
    the numbers, unless the study leaves something open.

    >>> study = Study(parameters={"rho": 0.1}, phase2={"Y": "Normal(0, 2)"}, target={"mu": "E[Y]"},
    ...               design={"kind": "poisson", "pi": "rho"})
    >>> study.exact(keep=["rho"]).sigma_sp[0, 0]
    4/rho
    """

    targets: tuple[str, ...]
    sigma_F: sp.ImmutableMatrix | None
    sigma_sp: sp.ImmutableMatrix | None
    sigma_fp: sp.ImmutableMatrix | None
    godambe_joshi: sp.ImmutableMatrix | None
    conditions: tuple[sp.Basic, ...]
    bounds: Bounds | None
    notes: tuple[str, ...]
    _spec: Specification
    _matrices: Mapping[str, sp.Matrix | None]
    _outlines: Mapping[str, list[Formula]]
    _where: tuple[Formula, ...]

    def _blocks(self) -> list[Block]:
        head = self.bounds._blocks() if self.bounds else study_blocks(self._spec, self._spec.design)
        lines = [formula for key in self._matrices for formula in self._lines(key)]
        return [*head, Heading("Closed forms"), *lines, *self._where, Bullets(self.notes)]

    def _lines(self, key: str) -> list[Formula]:
        matrix, count, sign = self._matrices[key], len(self.targets), signs.BOUNDS[key]
        if key == "godambe_joshi" and matrix is not None and matrix == self._matrices["sigma_fp"]:
            return [line(sign, "=", signs.BOUNDS["sigma_fp"])]
        if self._outlines.get(key):
            return self._outlines[key]
        if matrix is None or any(_too_long(entry) for entry in matrix):
            return [line(sign, "=", signs.DEFINITIONS[key])]
        lines, numbers = [], getattr(self.bounds, key, None)
        for j, k in combinations_with_replacement(range(count), 2):
            parts = [signs.of_target(sign, self.targets, j, k), "=", matrix[j, k]]
            if numbers is not None and not matrix[j, k].free_symbols:
                value = number(numbers[j, k])
                parts += ["=", value] * (matrix[j, k] != 0 and value.text != line(parts[2]).text)
            lines.append(line(*parts))
        return lines

    def to_frame(self) -> pd.DataFrame:
        """The table of numbers; where the study has none, a row for each formula."""
        import pandas as pd

        if self.bounds:
            return super().to_frame()
        rows = [
            (key, formula.text, formula.latex)
            for key in self._matrices
            for formula in self._lines(key)
        ]
        rows += [("where", formula.text, formula.latex) for formula in self._where]
        return pd.DataFrame(rows, columns=["bound", "text", "latex"])

    def to_dict(self) -> dict[str, Any]:
        count = range(len(self.targets))
        exact: dict[str, Any] = dict.fromkeys(signs.BOUNDS)
        unevaluated = {}
        for key, matrix in self._matrices.items():
            closed = [
                [matrix is not None and n.is_closed(matrix[j, k]) for k in count] for j in count
            ]
            exact[key] = [
                [readable(getattr(self, key)[j, k]) if closed[j][k] else None for k in count]
                for j in count
            ]
            if not np.all(closed):
                unevaluated[key] = [formula.text for formula in self._lines(key)]
        exact |= {"conditions": list(map(readable, self.conditions)), "unevaluated": unevaluated}
        numbers = (
            self.bounds.to_dict()
            if self.bounds
            else {"targets": self.targets, "study": study_dict(self._spec, self._spec.design)}
        )
        return jsonable(
            numbers | {"exact": exact, "notes": [*numbers.get("notes", ()), *self.notes]}
        )


def _too_long(entry: sp.Expr) -> bool:
    return not n.is_closed(entry) and n.size(entry) > _LONGEST_UNEVALUATED


def exact(spec: Specification, keep: Sequence[Any], deadline: Deadline) -> Exact:
    """The bounds as formulas in the parameters that are kept, each checked at two settings."""
    kept, released = _kept(spec, keep)
    instance = trials.instance(spec, released)
    settings = [declared_bounds(instance)]
    moving = [*kept, LAW_SEED.name]
    for other in trials.neighbours(instance, 1, moving):
        try:
            settings.append(declared_bounds(other))
        except BoundcalcError:
            continue
    attempts = Attempts(instance, kept, BoundFormulas, deadline)
    formulas: dict[str, sp.Matrix | None] = {}
    public: dict[str, Any] = dict.fromkeys(signs.BOUNDS)
    symbols = user_symbols(spec)
    outlines: dict[str, list[Formula]] = {}
    causes: dict[str, list[str]] = {}
    for key, sign in signs.BOUNDS.items():
        if key == "godambe_joshi" and any(target.holds_unknowns for target in spec.targets):
            continue

        def checked(formulas: BoundFormulas, key: str = key) -> sp.Matrix:
            matrix = getattr(formulas, key)
            confirm(key, matrix, formulas.formula, settings)
            outlines[key] = formulas.outline(key)
            public[key] = exported(matrix, symbols)
            return matrix

        formulas[key], cause = attempts.get(checked)
        matrix = formulas[key]
        if matrix is None or not n.is_closed(matrix):
            rooted = matrix is not None and not matrix.has(n.Expectation)
            left = (
                "an equation is left unsolved" if rooted else "an expectation is left as it stands"
            )
            causes.setdefault(cause or left, []).append(sign.text)
    notes = [
        f"No closed form was found for {', '.join(names)}: {cause}."
        for cause, names in causes.items()
        if not instance.population.open_laws or "stands" not in cause
    ]
    matrices = [matrix for matrix in formulas.values() if matrix is not None]
    if matrices:
        notes.append("Each formula above agrees with quadrature.")
    roots = {root.args[0].name for matrix in matrices for root in matrix.atoms(n.Implicit)}
    return Exact(
        targets=tuple(spec.names),
        **public,
        conditions=tuple(n.plain(c, symbols) > 0 for c in conditions(attempts.translators)),
        bounds=None if trials.is_abstract(spec) else settings[0],
        notes=(*condition_notes(attempts.translators), *notes),
        _spec=spec,
        _matrices=formulas,
        _outlines=outlines,
        _where=tuple(definitions(attempts, roots)),
    )


def _kept(spec: Specification, keep: Sequence[Any]) -> tuple[list[str], list[str]]:
    """The parameters that stay symbols, and those among them that are declared as formulas."""
    parameters = spec.population.parameters
    kept, released = list(parameters.unset), []
    several = isinstance(keep, Iterable) and not isinstance(keep, str | sp.Basic)
    words = () if keep is None else keep if several else [keep]
    names = [part for word in words for part in re.findall(r"(?:\[[^\]]*\]|[^,])+", str(word))]
    for name in filter(None, (canonical(name.strip()) for name in names)):
        if name in parameters.nodes:
            kept += [leaf.data[0] for leaf in parameters.leaves(name)]
        elif name in parameters.values or name in parameters.formulas or name in kept:
            kept.append(name)
            released += [name] * (name in parameters.formulas)
        else:
            hint = suggestion(name, [*parameters.nodes, *parameters.formulas])
            raise InputError(f"keep: '{name}' is not in [parameters]. {hint}")
    return kept, released
