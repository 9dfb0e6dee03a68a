"""The study that a derivation is about: the user's, with numbers to check its formulas on."""

from contextlib import suppress
from dataclasses import replace

from boundcalc._errors import BoundcalcError
from boundcalc._input.section import as_table
from boundcalc._specification.specification import Specification, read_specification
from boundcalc._symbolic import trials

_MOST_MEMBERS = 3  # of a family that are derived one by one
_OPEN_PI = "The design has no sampling rate, so the formulas leave π open and give no numbers."
_FIRST_MEMBER = (
    "{member} stands for the {count:,} targets of {family}. The formulas of the others differ only"
    " in the level."
)


def derived_study(spec: Specification) -> tuple[Specification, list[str]]:
    """The study with stand-ins for what is open and one member for each large family, and notes
    that say so."""
    notes: list[str] = []
    instance = None
    if spec.design.pi is None:
        with suppress(BoundcalcError):  # the refusal is then that the rate is missing
            instance, notes = trials.movable(_with_open_pi(spec)), [_OPEN_PI]
    instance = instance or trials.movable(spec)
    positions: list[int] = []
    for family in instance.families:
        count = len(family.members)
        positions += family.members[: 1 if count > _MOST_MEMBERS else count]
        if count > _MOST_MEMBERS:
            member = instance.names[family.members[0]]
            notes.append(_FIRST_MEMBER.format(member=member, count=count, family=family.name))
    if len(positions) < len(instance.targets):
        instance = replace(instance, targets=tuple(instance.targets[j] for j in sorted(positions)))
    return instance, notes


def _with_open_pi(spec: Specification) -> Specification:
    """A study that is still to be planned, with π any function of what the design lets it use."""
    population, design = spec.population, spec.design
    name = "π"
    while name in population.known():
        name += "_0"
    nodes = design.strata if design.constant_in_strata else population.phase1.columns
    arguments = list(map(population.text, nodes))
    pi = f"{name}({', '.join(arguments)})" if arguments else name
    tables = {
        **spec.tables,
        "parameters": {**as_table(spec.tables.get("parameters"), "[parameters]"), name: "?"},
        "design": {**spec.tables["design"], "pi": pi},
    }
    return read_specification(tables, population.frame.source if population.frame else None)
