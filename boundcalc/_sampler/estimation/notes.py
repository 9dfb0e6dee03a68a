"""The caveats that go with a sample's estimates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundcalc._population.variables import Variable
from boundcalc._sampler.estimation.analysis import Findings
from boundcalc._sampler.estimation.reading.stored import StoredSample
from boundcalc._specification.specification import Specification

_MOST_NAMED = 8  # in one note; the rest are counted
_APPROXIMATIONS = {
    "rejective": "Deville's approximation",
    "pps": "an approximation like Hansen and Hurwitz's",
    "systematic": "approximated by the differences between successive {item}s in the sort order",
    "cube": "Deville and Tillé's approximation, from the residuals on the balancing variables",
    "pivotal": "approximated by the differences between nearest neighbours in the sample",
}


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more


def on_missing_numbers(findings: Findings) -> tuple[list[str], list[str]]:
    """Why rows lack an estimate or an interval: for the recommended rows, and for the others."""
    causes = findings.causes
    recommended = {
        r.target: causes.get((r.target, r.estimator)) for r in findings.rows if r.recommended
    }
    named: dict[tuple[bool, str, str], list[str]] = {}
    for row in findings.rows:
        cause = causes.get((row.target, row.estimator))
        if cause is None or (not row.recommended and cause == recommended[row.target]):
            continue
        lacks = "estimate" if np.isnan(row.estimate) else "interval"
        lacks = "full interval" if np.isfinite(row.se_fp) else lacks
        lacks = lacks if row.recommended else f"{row.estimator} {lacks}"
        named.setdefault((row.recommended, lacks, cause), []).append(row.target)
    notes: dict[bool, list[str]] = {True: [], False: []}
    for (is_recommended, lacks, cause), targets in named.items():
        notes[is_recommended].append(f"There is no {lacks} for {listed(targets)}: {cause}")
    return notes[True], notes[False]


def on_partial_response(outcomes: Sequence[Sequence[Variable]], sizes: Sequence[int]) -> list[str]:
    """The notes on targets whose outcomes are known for different numbers of units."""
    if len(outcomes) < 2:
        return []
    counts = [
        f"{size:,} have {' and '.join(variable.name for variable in variables)}"
        for variables, size in zip(outcomes, sizes, strict=True)
    ]
    return [
        f"Some units have only some outcomes: {listed(counts)}. Each target takes a blank in its"
        " outcomes as nonresponse. Where a question did not apply, enter a value such as 0 instead."
    ]


def on_design(spec: Specification, sample: StoredSample) -> list[str]:
    """Where the variance is approximate, or errs upwards."""
    design, selection, notes = spec.design, sample.selection, []
    item = "unit" if selection.psus is None else "PSU"
    if len(alone := np.flatnonzero(selection.first.alone)):
        named = listed([f"'{label}'" for label in sample.stratum_labels[alone]])
        notes.append(
            f"Only one {item} is sampled in stratum {named}, so its variance has no unbiased"
            f" estimate. Standard errors compare that {item} with the neighbouring strata, which"
            " errs upwards."
        )
    if selection.second and selection.second.alone.any():
        notes.append("Some PSUs have only one sampled unit, so standard errors err upwards.")
    kind = design.first_stage if design.kind == "two_stage" else design.kind
    if kind == "cube" and not selection.first.balancing_terms:
        notes.append(
            "The sample is too small to estimate what balancing gains, so the variance is"
            " approximated as for rejective sampling, which errs upwards."
        )
    elif kind in _APPROXIMATIONS and not sample.omits_nonrespondents:
        words = _APPROXIMATIONS[kind].format(item=item)
        stage = " of PSUs" * design.is_clustered
        notes.append(f"Under {kind} sampling{stage} the variance is {words}.")
    return notes
