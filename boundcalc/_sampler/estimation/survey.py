"""The verb `estimate`: read the sample, adjust for nonresponse, and analyse each target."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from boundcalc._bounds.conventional import ESTIMATORS
from boundcalc._errors import NoAnswerError
from boundcalc._input.section import Section, as_table
from boundcalc._language.copies import swapped
from boundcalc._language.graph import ONE, walk
from boundcalc._population.variables import Variable, in_order
from boundcalc._sampler.estimation import notes
from boundcalc._sampler.estimation.analysis import Analysis, Findings
from boundcalc._sampler.estimation.estimates import WEIGHT_COLUMN, Estimates
from boundcalc._sampler.estimation.estimators import is_estimable
from boundcalc._sampler.estimation.nonresponse import has_responded, observe
from boundcalc._sampler.estimation.options import Options
from boundcalc._sampler.estimation.reading.stored import StoredSample, read_sample
from boundcalc._sampler.estimation.regression import Regression
from boundcalc._sampler.groups import Floats
from boundcalc._specification.specification import Specification
from boundcalc._specification.targets import Target


def estimate(
    spec: Specification, options: Options, source: Any, folder: Path, seed: int
) -> Estimates:
    """Every estimator of every target, from one real sample.

    `source` is the sample's file or table, or None if the frame holds the outcomes.
    """
    regression, findings = Regression.of(spec), Findings()
    needs = _outcomes_by_target(spec, regression, findings)
    expects_nonresponse = spec.design.response is not ONE or options.response is not None
    every = {variable for outcomes in needs.values() for variable in outcomes}
    sample = read_sample(spec, source, folder, every, expects_nonresponse)
    groups = _by_respondents(sample, needs)
    planned = _planned(spec, "estimator", ESTIMATORS)
    weights: dict[str, Floats] = {}
    sizes = []
    for targets, outcomes in groups:
        data, adjustment = observe(sample, outcomes, spec, options)
        findings.notes += adjustment
        analysis = Analysis(spec, data, options, seed, planned, findings)
        with np.errstate(all="ignore"):
            if plain := [target for target in targets if not target.holds_unknowns]:
                analysis.without_model(plain)
            if regression and (modelled := [t for t in targets if t.holds_unknowns]):
                analysis.under_model(modelled, regression)
            suffix = "".join(f"_{variable.name}" for variable in outcomes) if weights else ""
            column = weights[WEIGHT_COLUMN + suffix] = np.zeros(sample.listed)
            column[has_responded(sample, outcomes)[: sample.listed]] = analysis.calibrated_weights()
        sizes.append(data.sampled.size)
    if not any(np.isfinite(row.estimate) for row in findings.rows):
        (target, _), cause = next(iter(findings.causes.items()))
        raise NoAnswerError(f"[target] {target}: {cause}")
    places = {name: place for place, name in enumerate(spec.names)}
    shown, hidden = notes.on_missing_numbers(findings)
    shown += notes.on_partial_response([outcomes for _, outcomes in groups], sizes)
    shown += [*findings.notes, *notes.on_design(spec, sample), *sample.notes]
    hidden = [note for note in (*hidden, *findings.details) if note not in shown]
    return Estimates(
        size=sample.selection.size,
        n=sizes[0],
        n_selected=None if sample.omits_nonrespondents else len(sample.selection.units),
        level=options.level,
        seed=seed,
        rows=tuple(sorted(findings.rows, key=lambda row: places[row.target])),
        notes=tuple(dict.fromkeys([*shown, *hidden])),
        _title=spec.title,
        _details=frozenset(hidden),
        _centres=_centres(spec, list(needs)),
        _table=sample.file.table().assign(**weights),
        _inputs=tuple(filter(None, [sample.file.contents.source.path])),
    )


def _outcomes_by_target(
    spec: Specification, regression: Regression | None, findings: Findings
) -> dict[Target, frozenset[Variable]]:
    """The phase-2 variables of each target that has an estimator. The others are named."""
    known = {variable for node in spec.population.phase1.nodes for variable in node.variables}
    needs, lacking = {}, []
    for target in spec.targets:
        if not is_estimable(target.functional, regression):
            lacking.append(target.name)
            continue
        nodes = [target.functional]
        nodes += regression.residuals.nodes if regression and target.holds_unknowns else []
        parts = (part for node in nodes for part in walk(node) if isinstance(part, Variable))
        needs[target] = (
            frozenset(_of_first_unit(part) for part in parts if not part.is_frame) - known
        )
    if lacking:
        words = (
            f"No estimator is built in for {notes.listed(lacking)}. `estimate` covers smooth"
            " functions of means and quantiles, the Gini index and the AUC, and the unknowns of a"
            " mean model, a law or plain equations. It has none for a conditional mean, a density,"
            " `at`, `diff`, an unknown function, an unknown of independent(…) or symmetric(…), or a"
            " feature of several units that cannot be summed by sorting."
        )
        if not needs:
            raise NoAnswerError(f"[target]: {words}")
        findings.notes.append(words)
    return needs


def _of_first_unit(variable: Variable) -> Variable:
    """Y for its copy Y′."""
    return cast(Variable, swapped(variable, 0, variable.unit))


def _by_respondents(
    sample: StoredSample, needs: Mapping[Target, frozenset[Variable]]
) -> list[tuple[list[Target], list[Variable]]]:
    """The targets and outcomes that the same units responded for, the largest such set first."""
    responded = {
        outcomes: has_responded(sample, list(outcomes))
        for outcomes in dict.fromkeys(needs.values())
        if outcomes
    }
    # A target of phase 1 alone goes with the most respondents.
    responded[frozenset()] = max(responded.values(), key=np.sum, default=has_responded(sample, []))
    keys = {outcomes: units.tobytes() for outcomes, units in responded.items()}
    groups: dict[bytes, tuple[list[Target], set[Variable]]] = {}
    for target, outcomes in needs.items():
        targets, variables = groups.setdefault(keys[outcomes], ([], set()))
        targets.append(target)
        variables |= outcomes
    ordered = sorted(groups, key=lambda key: -key.count(1))
    return [(groups[key][0], list(in_order(groups[key][1]))) for key in ordered]


def _planned(spec: Specification, key: str, choices: Sequence[str]) -> str | None:
    """What `[plan]`, or else `[optimize]`, says of a key."""
    for name in ("plan", "optimize"):
        if key in (table := as_table(spec.tables.get(name), f"[{name}]")):
            return Section(name, {key: table[key]}, [key]).choice(key, choices, "")
    return None


def _centres(spec: Specification, targets: Sequence[Target]) -> dict[str, str]:
    """The centre to show: the plan's; else fp, but for a model's unknowns and with no design."""
    planned = _planned(spec, "centre", ("fp", "sp")) or _planned(spec, "center", ("fp", "sp"))
    planned = planned or (None if spec.design.is_declared else "sp")
    return {t.name: planned or ("sp" if t.holds_unknowns else "fp") for t in targets}
