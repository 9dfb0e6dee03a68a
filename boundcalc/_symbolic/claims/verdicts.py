"""`check`: a verdict on each claim, from several settings, with a proof if one is found."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from boundcalc._bounds.summary import study_blocks
from boundcalc._errors import BoundcalcError, NoAnswerError
from boundcalc._output.document import Block, Bullets, Table
from boundcalc._output.result import Result, jsonable
from boundcalc._population.law import NeedsFamilyError, TwoMoments
from boundcalc._specification.specification import Specification
from boundcalc._specification.unspecified import LAW_SEED
from boundcalc._symbolic import trials
from boundcalc._symbolic.claims.declared import Claim, read_claims
from boundcalc._symbolic.claims.judge import Finding, Judge
from boundcalc._symbolic.limit import Deadline

_OTHER_SETTINGS = 3
_LOOSEST = 0.05
_RANK = {"efficient": 0, "equal": 0, "inefficient": 1, "invalid": 2, "different": 2}


@dataclass(frozen=True)
class Verdict:
    """What `check` found of one claim.

    `efficiency` is Σ_sp ÷ the claim's variance at the study's own values. `failed` is the property
    that fails. `method` is "symbolic" for a proof; else `tolerance` is the relative difference
    below which quadrature took two things as equal, at each of `settings` parameter settings.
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


@dataclass(frozen=True, repr=False, eq=False)
class Check(Result):
    """The verdicts on a study's claims. `check["name"]` is one, and iteration gives the names."""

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
    return f"numerically to {claim.tolerance:.0e}, {claim.settings} setting" + "s" * (
        claim.settings > 1
    )


def check(spec: Specification, deadline: Deadline) -> Check:
    own = trials.movable(spec)
    claims, judges = read_claims(own), [Judge(own)]
    found = [[(own, _finding(judges[0], claim))] for claim in claims]
    for other in trials.neighbours(own, _OTHER_SETTINGS):
        try:
            judge, moved = Judge(other), read_claims(other)
        except BoundcalcError:
            continue  # no bound exists at these values
        judges.append(judge)
        for findings, claim in zip(found, moved, strict=True):
            if not findings[-1][1].failed:
                try:
                    finding = _finding(judge, claim)
                except BoundcalcError:
                    continue
                # A formula is not wrong for needing moments that other values take away.
                findings += [(other, finding)] * (finding.failed != "finite variance")
    verdicts = [
        _verdict(claim, findings, trials.is_abstract(spec))
        for claim, findings in zip(claims, found, strict=True)
    ]
    notes = [*[note for claim in claims for note in claim.notes], *_unmoved(judges)]
    if deadline.left and not all(verdict.failed for verdict in verdicts):
        from boundcalc._symbolic.claims.proof import Prover

        prover = Prover(own, deadline)
        verdicts = [
            replace(verdict, method="symbolic", tolerance=None)
            if not verdict.failed and prover.proves(claim, verdict.verdict)
            else verdict
            for claim, verdict in zip(claims, verdicts, strict=True)
        ]
        if any(verdict.method == "symbolic" for verdict in verdicts):
            notes += prover.notes
    return Check(tuple(verdicts), tuple(dict.fromkeys(notes)), spec)


def _finding(judge: Judge, claim: Claim) -> Finding:
    try:
        finding = judge.finding(claim)
    except NeedsFamilyError:
        # Two moments cannot confirm this claim, but any one law that has them can refute it.
        normal = _with_normal_errors(judge.spec)
        same = next(other for other in read_claims(normal) if other.name == claim.name)
        finding = Judge(normal).finding(same)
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
    tables: dict[str, dict[str, Any]] = {}
    for phase in {f"phase{d.phase}" for d in definitions if isinstance(d.law, TwoMoments)}:
        tables[phase] = {
            name: {**value, "family": value.get("family") or "normal"}
            if isinstance(value, Mapping)
            else value
            for name, value in spec.tables[phase].items()
        }
    return trials.at_values(spec, {}, **tables)


def _verdict(
    claim: Claim, findings: list[tuple[Specification, Finding]], abstract: bool
) -> Verdict:
    """The worst finding stands."""
    (own, first), target = findings[0], findings[0][0].names[claim.target]
    where, worst = max(findings, key=lambda pair: _RANK[pair[1].verdict])
    reason = worst.reason
    if where is not own and not abstract:
        reason = (
            f"It is {first.verdict} at the study's own values, but not as a formula. With"
            f" {trials.setting_text(where)}: {reason}"
        )
    elif abstract and _RANK[worst.verdict]:
        reason = f"With {trials.setting_text(where)}: {reason}"
    elif abstract:
        reason = "It equals the bound." if worst.verdict == "equal" else "Its variance is Σ_sp."
    efficiency = None if worst.failed or (abstract and first.efficiency != 1) else first.efficiency
    tolerance = max(finding.tolerance for _, finding in findings)
    return Verdict(
        claim.name,
        target,
        worst.verdict,
        efficiency,
        worst.failed,
        reason,
        "numerical",
        tolerance,
        len(findings),
    )


def _unmoved(judges: list[Judge]) -> list[str]:
    own, *others = [judge.spec.population.parameters.values for judge in judges]
    still = [name for name in own if all(other[name] == own[name] for other in others)]
    names = ", ".join(name for name in still if name != LAW_SEED.name)
    note = f"No other value of {names} was found possible, so the claims were tried at one only."
    return [note] * bool(names)
