"""`check`: a verdict on each claim, from several settings, with a proof if one is found."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

from boundcalc._bounds.summary import study_blocks
from boundcalc._errors import InputError
from boundcalc._output.document import Block, Bullets, Table
from boundcalc._output.result import Result, jsonable
from boundcalc._specification.specification import Specification
from boundcalc._symbolic import trials
from boundcalc._symbolic.claims.caveats import caveats
from boundcalc._symbolic.claims.declared import BOUNDS, claim_nodes, same_claim
from boundcalc._symbolic.claims.evidence import Evidence, gather
from boundcalc._symbolic.limit import Deadline


@dataclass(frozen=True)
class Verdict:
    """What `check` found of one claim.

    Attributes:
        name, target: the claim's name, and that of its target.
        verdict: "efficient", "inefficient" or "invalid" for an influence function, and "equal" or
            "different" for a bound.
        efficiency: Σ_sp ÷ the variance of a valid influence function, at the study's own values.
        failed: the property that a wrong claim lacks, such as "mean zero"; otherwise None.
        reason: the verdict in words, with a counter-example if the claim is wrong.
        method: "symbolic" for a proof; otherwise "numerical".
        tolerance: the relative difference below which quadrature took two things as equal.
        settings: the number of settings of the parameters at which the claim was tried.
        discrepancy: an invalid claim less the nearest valid influence function, as a formula in
            the study's names; None if no short one was found.

    >>> study = Study(phase1={"Y": "Normal(0, 1)"}, target={"mu": "E[Y]"},
    ...               claims={"uncentred": {"influence": "Y - mu + 1"}})
    >>> verdict = study.check()["uncentred"]
    >>> verdict.verdict, verdict.failed
    ('invalid', 'mean zero')
    """

    name: str
    target: str
    verdict: str
    efficiency: float | None
    failed: str | None
    reason: str
    method: str
    tolerance: float | None
    settings: int
    discrepancy: str | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Check(Result):
    """The verdicts on a study's claims.

    `claims` holds a `Verdict` for each, `check["name"]` is one, and iteration gives the names.
    The result is true if no claim is wrong. `notes` say what limits the verdicts.

    Example:
        >>> from boundcalc import Study
        >>> claims = {"right": {"influence": "Y - mu"}, "wrong": {"influence": "Y"}}
        >>> check = Study(phase1={"Y": "?"}, target={"mu": "E[Y]"}, claims=claims).check()
        >>> check["right"].verdict, check["wrong"].failed, check["wrong"].discrepancy
        ('efficient', 'mean zero', 'mu')
    """

    claims: tuple[Verdict, ...]
    notes: tuple[str, ...]
    _spec: Specification

    @property
    def holds(self) -> bool:
        """Whether no claim is invalid or different."""
        return not any(claim.failed for claim in self.claims)

    @property
    def _exit_status(self) -> int:
        return 0 if self.holds else 1

    def __bool__(self) -> bool:
        return self.holds

    def __getitem__(self, name: str) -> Verdict:
        return {claim.name: claim for claim in self.claims}[name]

    def __iter__(self) -> Iterator[str]:
        return (claim.name for claim in self.claims)

    def _blocks(self) -> list[Block]:
        rows = [(c.name, c.target, c.verdict, c.efficiency, _how(c)) for c in self.claims]
        return [
            *study_blocks(self._spec, self._spec.design),
            Table(["claim", "target", "verdict", "efficiency", "how"], rows, 4),
            Bullets([f"{claim.name}: {claim.reason}" for claim in self.claims]),
            Bullets(self.notes),
        ]

    def to_dict(self) -> dict[str, Any]:
        claims = [asdict(claim) for claim in self.claims]
        return jsonable({"claims": claims, "holds": self.holds, "notes": self.notes})


def _how(claim: Verdict) -> str:
    if claim.method == "symbolic":
        return "proved symbolically"
    if claim.failed:
        return "numerical counter-example"
    plural = "s" * (claim.settings > 1)
    return f"numerically to {claim.tolerance:.0e}, {claim.settings} setting{plural}"


def check(spec: Specification, deadline: Deadline) -> Check:
    """Judge the claims by quadrature. Then, within the deadline, prove those that stand and write
    down what is wrong with the others."""
    if spec.icc:
        raise InputError(
            "check does not take a study with an icc. The variances are then anticipated ones, and"
            " not the variance of an influence function. Remove icc to check the formulas for"
            " independent units."
        )
    first = trials.movable(spec, claim_nodes)
    evidence = gather(first)
    verdicts = [_verdict(item, trials.is_abstract(spec)) for item in evidence]
    notes = [note for item in evidence for note in item.claim.notes]
    conditions: list[str] = []
    if deadline.left:
        conditions += _prove(first, evidence, verdicts, deadline)
        conditions += _explain(evidence, verdicts, deadline)
    proved = {verdict.name for verdict in verdicts if verdict.method == "symbolic"}
    notes += [*caveats(evidence, proved), *conditions]
    return Check(tuple(verdicts), tuple(dict.fromkeys(notes)), spec)


def _verdict(evidence: Evidence, abstract: bool) -> Verdict:
    """The worst finding stands."""
    claim, (study, first), (where, worst) = evidence.claim, evidence.findings[0], evidence.worst
    reason = worst.reason
    if abstract and worst.verdict == "equal":
        reason = f"It equals {BOUNDS[claim.kind]}."
    elif abstract and worst.verdict == "efficient":
        reason = "Its variance is Σ_sp."
    elif abstract:
        reason = f"With {trials.setting_text(where)}: {reason}"
    elif where is not study:
        reason = (
            f"It is {first.verdict} at the study's own values, but not as a formula. With"
            f" {trials.setting_text(where)}: {reason}"
        )
    # The efficiency at arbitrary stand-ins would mean nothing.
    meaningless = worst.failed or (abstract and worst.efficiency != 1)
    return Verdict(
        name=claim.name,
        target=study.names[claim.target],
        verdict=worst.verdict,
        efficiency=None if meaningless else first.efficiency,
        failed=worst.failed,
        reason=reason,
        method="numerical",
        tolerance=max(finding.tolerance for _, finding in evidence.findings),
        settings=len(evidence.findings),
    )


def _prove(
    spec: Specification, evidence: list[Evidence], verdicts: list[Verdict], deadline: Deadline
) -> list[str]:
    """Mark each verdict that is proved. Return the conditions under which the proofs hold."""
    standing = [k for k, item in enumerate(evidence) if not item.refuted]
    if not standing:
        return []
    from boundcalc._symbolic.claims.proof import Prover  # SymPy is slow to import

    prover = Prover(spec, deadline)
    proved = [k for k in standing if prover.proves(evidence[k].claim, verdicts[k].verdict)]
    for k in proved:
        verdicts[k] = replace(verdicts[k], method="symbolic", tolerance=None)
    return prover.notes if proved else []


def _explain(evidence: list[Evidence], verdicts: list[Verdict], deadline: Deadline) -> list[str]:
    """Add its discrepancy to each invalid verdict. Return the conditions under which they hold."""
    from boundcalc._symbolic.claims.discrepancy import Discrepancies

    writers: dict[Specification, Discrepancies] = {}
    conditions = []
    for k, (item, verdict) in enumerate(zip(evidence, verdicts, strict=True)):
        # Without a finite variance, no influence function is nearer than another.
        if verdict.verdict != "invalid" or verdict.failed == "finite variance":
            continue
        where, _ = item.worst
        if where not in writers:
            writers[where] = Discrepancies(where, deadline)
        if text := writers[where].text(same_claim(where, item.claim)):
            reason = f"The claim less the nearest valid influence function is {text}."
            verdicts[k] = replace(verdict, reason=f"{verdict.reason} {reason}", discrepancy=text)
            conditions += writers[where].notes
    return conditions
