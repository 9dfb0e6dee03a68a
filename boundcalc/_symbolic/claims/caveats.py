"""Notes on what the settings that were tried leave unsaid about the claims that stand."""

from collections.abc import Collection

from boundcalc._specification.specification import Specification
from boundcalc._specification.stand_ins import Support, key
from boundcalc._specification.unspecified import LAW_SEED
from boundcalc._symbolic.claims.evidence import Evidence

_SUPPORTS = {Support.POSITIVE: "positive", Support.UNIT_INTERVAL: "between 0 and 1"}


def caveats(evidence: list[Evidence], proved: Collection[str]) -> list[str]:
    """A proof holds at every setting, so most of them concern claims that are not `proved`."""
    standing = [item for item in evidence if not item.refuted]
    unproved = [item for item in standing if item.claim.name not in proved]
    notes = _unmoved(_settings(standing)) + _ranges(_settings(unproved))
    for item in standing:
        if item.undefined:
            notes.append(
                f"{item.claim.name} is undefined, or has no variance, at another setting that the"
                " study allows. Its verdict is for the settings at which it has one."
            )
    if names := [item.claim.name for item in unproved if item.untried]:
        notes.append(
            f"For {', '.join(names)}, a comparison, min, max or abs came out the same way in every"
            " trial, so its other case is untested. If that case can occur, give laws and numbers"
            " with which it does."
        )
    return notes


def _settings(evidence: list[Evidence]) -> list[Specification]:
    return list(dict.fromkeys(spec for item in evidence for spec, _ in item.findings))


def _unmoved(settings: list[Specification]) -> list[str]:
    if not settings:
        return []
    first, *others = [spec.population.parameters for spec in settings]
    names = [
        name
        for name, value in first.values.items()
        if name not in {LAW_SEED.name, *first.called}
        and all(other.values[name] == value for other in others)
    ]
    note = f"No other value of {', '.join(names)} was found possible, so the claims were tried at"
    return [f"{note} one only."] * bool(names)


def _ranges(settings: list[Specification]) -> list[str]:
    """The open functions and laws that the study kept from taking both signs, or any skew."""
    if not settings:
        return []
    population = settings[0].population
    chosen = [spec.population.parameters.stand_ins for spec in settings]
    ranges: dict[str, list[str]] = {}
    for name in population.open_laws:
        if words := _SUPPORTS.get(Support(int(chosen[0][key(name, "support")]))):
            ranges.setdefault(words, []).append(name)
        if not any(coefficients[key(name, "skew")] for coefficients in chosen):
            ranges.setdefault("without skew", []).append(name)
    for name in sorted(population.parameters.called):
        if min(coefficients[key(name, "low")] for coefficients in chosen) >= 0:
            is_share = max(coefficients[key(name, "high")] for coefficients in chosen) <= 1
            ranges.setdefault("between 0 and 1" if is_share else "positive", []).append(name)
    parts = [f"{', '.join(names)} {words}" for words, names in ranges.items()]
    return [f"As the study needs, the trials kept {'; and '.join(parts)}."] * bool(parts)
