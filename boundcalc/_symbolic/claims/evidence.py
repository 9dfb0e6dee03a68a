"""Try each claim at the study's own values, and then at other settings until one refutes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from boundcalc._errors import BoundcalcError, InputError, NoAnswerError
from boundcalc._language.graph import Node
from boundcalc._population.law import NeedsFamilyError, TwoMoments
from boundcalc._specification.specification import Specification
from boundcalc._symbolic import trials
from boundcalc._symbolic.claims.declared import Claim, claim_nodes, read_claims, same_claim
from boundcalc._symbolic.claims.judge import Finding, Judge
from boundcalc._symbolic.trials import uses

_OTHER_SETTINGS = 3  # a wrong claim may hold by chance at the study's own values
_LOOSEST = 0.05  # a claim that holds only to a wider tolerance has not been shown to hold
_RANK = {"efficient": 0, "equal": 0, "inefficient": 1, "invalid": 2, "different": 2}
Side = tuple[Node, int]  # a threshold g, and a sign that it may take


@dataclass
class Evidence:
    """What was found of one claim, with the setting of each finding, the study's own first.

    `untried` holds the sides of its thresholds, and the study's, that no such setting reached.
    `undefined` says whether the formula, or its variance, failed to exist at some other setting.
    """

    claim: Claim
    findings: list[tuple[Specification, Finding]] = field(default_factory=list)
    untried: set[Side] = field(default_factory=set)
    undefined: bool = False

    @property
    def worst(self) -> tuple[Specification, Finding]:
        return max(self.findings, key=lambda pair: _RANK[pair[1].verdict])

    @property
    def refuted(self) -> bool:
        return self.worst[1].failed is not None


def gather(spec: Specification) -> list[Evidence]:
    """The evidence on each claim of a study that has numbers or stand-ins."""
    judge, unset = Judge(spec), spec.population.parameters.unset
    evidence = [Evidence(claim, [(spec, _finding(judge, claim))]) for claim in read_claims(spec)]
    for item in evidence if unset else ():
        gs = uses.thresholds([item.claim.node, *uses.study_nodes(spec)], unset)
        item.untried = {(g, sign) for g in gs for sign in (-1, 1)} - uses.sides_reached(spec, gs)
    others = trials.neighbours(spec, _OTHER_SETTINGS, formulas=claim_nodes)
    while _standing(evidence) and (other := next(others, None)):
        _try_at(other, evidence)
    missing = _untried(evidence)
    for other in trials.across_thresholds(spec, missing, claim_nodes):
        _try_at(other, evidence)
        missing &= _untried(evidence)
    return evidence


def _standing(evidence: list[Evidence]) -> list[Evidence]:
    return [item for item in evidence if not item.refuted]


def _untried(evidence: list[Evidence]) -> set[Side]:
    return set().union(*[item.untried for item in _standing(evidence)])


def _try_at(spec: Specification, evidence: list[Evidence]) -> None:
    try:
        judge = Judge(spec)
    except BoundcalcError:
        return  # no bound exists at this setting
    gs = list({g for g, _ in _untried(evidence)})
    reached = uses.sides_reached(spec, gs) if gs else set()
    for item in _standing(evidence):
        try:
            finding = _finding(judge, same_claim(spec, item.claim))
        except InputError:
            item.undefined = True
            continue
        except BoundcalcError:
            continue
        # A formula is not wrong for needing moments that other values take away.
        if finding.failed == "finite variance":
            item.undefined = True
        else:
            item.findings.append((spec, finding))
            item.untried -= reached


def _finding(judge: Judge, claim: Claim) -> Finding:
    try:
        finding = judge.finding(claim)
    except NeedsFamilyError:
        # Two moments cannot confirm this claim, but any one law that has them can refute it.
        normal = _with_normal_errors(judge.spec)
        finding = Judge(normal).finding(same_claim(normal, claim))
        if not finding.failed:
            raise
        finding = replace(finding, reason=f"{finding.reason} This is with normal errors.")
    if finding.tolerance > _LOOSEST and not finding.failed:
        raise NoAnswerError(
            f"[claims] {claim.name}: the integrals are too hard to tell whether it holds. Try it on"
            " a population with fewer variables."
        )
    return finding


def _with_normal_errors(spec: Specification) -> Specification:
    definitions = spec.population.definitions.values()
    tables: dict[str, Any] = {}
    for phase in {f"phase{d.phase}" for d in definitions if isinstance(d.law, TwoMoments)}:
        tables[phase] = {
            name: {**value, "family": value.get("family") or "normal"}
            if isinstance(value, Mapping)
            else value
            for name, value in spec.tables[phase].items()
        }
    return trials.at_values(spec, {}, **tables)
