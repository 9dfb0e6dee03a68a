"""A formula's terms as a model matrix, and its fitted coefficients as an expression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from boundcalc._errors import InputError
from boundcalc._fitting.formula import Term
from boundcalc._fitting.model_matrix import ModelMatrix, RegressionFit
from boundcalc._fitting.pilot import Pilot, PilotFactor
from boundcalc._types import Array

MAX_COLUMNS = 400  # besides those of the one factor that is fitted by its means
_FEW_LEVELS = 30  # a factor with more is fitted by its means, and not as columns
_LEVELS_WRITTEN_OUT = 200  # a factor with more is written as a table of parameters
Tables = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Regressors:
    """`texts` names the coefficients of `matrix` in a study's grammar; "" is the intercept.

    `order` lists them as the formula does. `factor` is the one that `matrix` holds as groups, and
    `levels` gives the conditions for the levels of each factor that is written out.
    """

    matrix: ModelMatrix
    texts: list[str]
    order: list[int]
    factor: PilotFactor | None
    levels: dict[str, list[str]]

    @classmethod
    def of(cls, pilot: Pilot, terms: Sequence[Term], label: str) -> Regressors:
        """Columns that depend on earlier ones are left out, and so is each factor's first level."""
        read = {factor: pilot.factor(factor, label) for term in terms for factor in term}
        alone = [term for term in terms if len(term) == 1 and read[term[0]].size > _FEW_LEVELS]
        grouped = max(alone, key=lambda term: read[term[0]].size, default=None)
        factor, contrasts = (read[grouped[0]] if grouped else None), () in terms
        others = [[read[factor] for factor in term] for term in terms if term != grouped]
        texts, columns = _columns(others, pilot.counts.size)
        groups = factor.values if factor else None
        kept = ModelMatrix(columns, groups).independent()
        if not kept and not factor:
            raise InputError(f"every term of the formula is 0 in {pilot.name}.")
        columns = columns if len(kept) == len(texts) else columns[kept]
        matrix = ModelMatrix(columns, groups, contrasts)
        texts, order = [texts[k] for k in kept], list(range(matrix.levels, matrix.size))
        if factor and grouped:
            texts = [
                *([""] if contrasts else factor.conditions[:1]),
                *factor.conditions[1:],
                *texts,
            ]
            before = sum(prod(f.size for f in term) for term in others[: terms.index(grouped)])
            place = sum(k < before for k in kept)
            order[place:place] = [*range(1, factor.size), *[0] * (not contrasts)]
            order[:0] = [0] * contrasts
        written = [f for f in read.values() if f.keys and f.size <= _LEVELS_WRITTEN_OUT]
        written += [f for term in others for f in term if f.keys]
        return cls(matrix, texts, order, factor, {f.text: f.conditions for f in written})

    def rows(self, part: str, fit: RegressionFit) -> list[tuple[str, str, float, float]]:
        """The part, term, estimate and standard error of each coefficient."""
        estimates, errors = fit.coefficients.tolist(), fit.standard_errors.tolist()
        return [(part, self.texts[k] or "1", estimates[k], errors[k]) for k in self.order]

    def expression(self, fit: RegressionFit, scale: float, table: str) -> tuple[str, Tables]:
        """With as few digits as keep every fitted value within a millionth of `scale`.

        A factor of very many levels is read from a table of parameters, which is named `table`.
        """
        for digits in range(6, 18):
            written = [f"{value:.{digits}g}" for value in fit.coefficients.tolist()]
            rounded = np.array(written, dtype=float)
            if abs(self.matrix.times(rounded) - fit.linear).max() < 1e-6 * scale:
                break
        terms = [f"{c}*{text}" if text else c for c, text in zip(written, self.texts, strict=True)]
        tables: Tables = {}
        if self.factor and (size := self.factor.size) > _LEVELS_WRITTEN_OUT:
            effects = np.r_[0 if self.matrix.contrasts else rounded[0], rounded[1:size]]
            tables[table] = dict(zip(self.factor.keys, effects.tolist(), strict=True))
            terms[self.matrix.contrasts : size] = [""] * (size - self.matrix.contrasts)
            terms[1] = f"{table}[{self.factor.text}]"
        signed = [
            f" - {t[1:]}" if t[0] == "-" else f" + {t}" for k in self.order if (t := terms[k])
        ]
        return "".join(signed).removeprefix(" + ").strip(), tables


def _columns(terms: Sequence[Sequence[PilotFactor]], rows: int) -> tuple[list[str], Array]:
    """For each term, every product of one column of each of its factors."""
    sizes = [prod(factor.size for factor in term) for term in terms]
    if sum(sizes) > MAX_COLUMNS:
        widest = ":".join(factor.text for factor in terms[int(np.argmax(sizes))])
        raise InputError(
            f"the formula is past the limit of {MAX_COLUMNS} coefficients: {widest} has"
            f" {max(sizes):,}. Only one factor, as a term of its own, may have more levels."
        )
    texts: list[str] = []
    columns = np.empty((sum(sizes), rows))
    for term in terms:
        for parts in product(*[factor.columns() for factor in term]):
            columns[len(texts)] = parts[0][1] if parts else 1
            for _, values in parts[1:]:
                columns[len(texts)] *= values
            texts.append("*".join(text for text, _ in parts))
    return texts, columns
