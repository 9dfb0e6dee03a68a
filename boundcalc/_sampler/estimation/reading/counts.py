"""Whether a sample has as many units as its design gives, and which are missing if it has not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundcalc._errors import InputError
from boundcalc._sampler.estimation.reading.probabilities import SIMPLE_KINDS, may_leave_psus_empty
from boundcalc._sampler.groups import Floats, Indices
from boundcalc._sampler.selection.designs import Layout
from boundcalc._sampler.selection.selected import Selection
from boundcalc._specification.design import Design

_IMPLAUSIBLE = 6  # standard deviations of a random sample size
KEEP_NONRESPONDENTS = (
    "If the others did not respond, keep their rows with the outcomes blank, or declare [design]"
    " response."
)
_REDECLARE = "Declare the design under which it was drawn."


@dataclass(frozen=True)
class Counts:
    """Checks of a `selection` against its `design`. `labels` name the strata.

    If it `may_omit` nonrespondents, it may have fewer units than the design gives.
    """

    design: Design
    selection: Selection
    layout: Layout
    labels: np.ndarray
    may_omit: bool

    def missing_by_stratum(self) -> Indices:
        """Under simple or stratified sampling, how many units each stratum lacks; else zeros."""
        selection, strata = self.selection, self.layout.strata
        if len(selection.units) < 2:
            raise InputError("[sample]: it needs at least two units for a standard error.")
        within = strata.among(selection.units)
        if selection.first.fixed_within is not None and not may_leave_psus_empty(self.design):
            for h in np.flatnonzero((within.sizes == 0) & (strata.sizes > 0)):
                raise InputError(
                    f"[sample]: stratum '{self.labels[h]}' has 0 sampled units, where the design"
                    " gives some. If they did not respond, keep their rows with the outcomes blank."
                )
        if self.design.kind not in SIMPLE_KINDS:
            return np.zeros(strata.count, np.intp)
        given = strata.sizes * within.totals(selection.pi) / np.maximum(within.sizes, 1)
        missing = np.rint(given - within.sizes).astype(np.intp)
        for h in np.flatnonzero(missing < 0 if self.may_omit else missing):
            raise InputError(
                f"[sample]: stratum '{self.labels[h]}' has {within.sizes[h]:,} sampled units, where"
                f" the design gives {given[h]:,.0f}. {self._advice(missing[h])}"
            )
        return missing

    def missing_from_psus(self) -> int:
        """How many units the PSUs lack, if the design fixes their takes. No PSU may be missing."""
        selection, layout = self.selection, self.layout
        first, psus = selection.first, selection.psus
        if psus is None or layout.psus is None or may_leave_psus_empty(self.design):
            return 0
        if first.fixed_within is not None and first.takes is not None:
            present = first.fixed_within.sizes
            given = first.takes + first.fixed_within.totals(~first.uncertain)
            for h in np.flatnonzero(present != given):
                raise InputError(
                    f"[sample]: stratum '{self.labels[h]}' has {present[h]:,} sampled PSUs, where"
                    f" the design gives {given[h]:,.0f}. {_REDECLARE} Keep the rows of a PSU that"
                    " did not respond, with the outcomes blank."
                )
        members = selection.units[psus.first]
        sizes = layout.psus.sizes[layout.psus.codes[members]]
        given = np.rint(sizes * selection.pi[psus.first] / first.pi)
        missing = given - psus.sizes
        for a in np.flatnonzero(missing < 0 if self.may_omit else missing):
            raise InputError(
                f"[sample]: a PSU of stratum '{self.labels[layout.strata.codes[members[a]]]}' has"
                f" {psus.sizes[a]:,} sampled units, where the design gives {given[a]:,.0f}."
                f" {self._advice(missing[a])}"
            )
        return int(missing.sum())

    def check_size(self, pi: Floats, is_random: bool) -> None:
        """The sample's size against Σ `pi` over the population. Each stratum may round it."""
        n, expected = len(self.selection.units), float(pi.sum())
        spread = float(pi @ (1 - pi)) ** 0.5 if is_random else 0.0
        if abs(n - expected) > _IMPLAUSIBLE * spread + max(self.layout.strata.count - 0.5, 0.5):
            raise InputError(
                f"[sample]: it has {n:,} units, where the design gives about {expected:,.0f}."
                f" {_REDECLARE} {KEEP_NONRESPONDENTS * (n < expected)}".strip()
            )

    @staticmethod
    def _advice(missing: float) -> str:
        return KEEP_NONRESPONDENTS if missing > 0 else _REDECLARE
