"""Can the design be carried out, and what must its user be told?"""

import numpy as np

from boundcalc._errors import InputError
from boundcalc._language.functions import less
from boundcalc._language.graph import ZERO, Call, Node, Number, Product, call, substitute, walk
from boundcalc._population.conditioning import conditioning, is_discrete
from boundcalc._population.expectation import expect
from boundcalc._population.law import Requirement, TwoMoments
from boundcalc._population.variables import ancestry
from boundcalc._specification.design import Design, psu_units
from boundcalc._specification.validation import Validator

_NEGLIGIBLE = 1e-9
_MAX_BASES = 20
_CLUSTER_NOTE = (
    "The theory takes units as independent given phase 1. Clustering costs nothing here only"
    " because outcomes are assumed independent within a PSU; if they are correlated, the real"
    " variance is larger."
)
_UNITS_NOTE = "[design] n counts units, not PSUs."
_POSITIVITY_NOTE = (
    "π is not bounded away from 0, so the theory's positivity assumption fails. The bound is"
    " finite, but a few very large weights may keep real samples from reaching it."
)


def check_design(design: Design, validator: Validator) -> list[str]:
    """Refuse an impossible design. Return the caveats of a possible one."""
    for label, requirement in design.checks:
        validator.check_defined(label, requirement.value)
    validator.check(design.checks)
    if design.kind == "two_stage" and not design.psu_pi:
        _check_self_weighting(design, validator)
    notes = validator.notes + [_CLUSTER_NOTE] * design.is_clustered
    notes += [_UNITS_NOTE] * (design.is_clustered and "n" in design.written)
    if design.pi is None:
        return notes
    if design.constant_in_strata:
        _check_constant("pi", design.pi, design.strata, "a stratum", validator)
    elif design.psu_pi:
        within = (*design.strata, *filter(None, [design.psu]))
        _check_constant("psu_pi", design.psu_pi, within, "a PSU", validator)
    return notes + [_POSITIVITY_NOTE] * _tends_to_zero(design.pi, validator)


def _check_constant(
    key: str, node: Node, groups: tuple[Node, ...], group: str, validator: Validator
) -> None:
    given = conditioning(groups)
    if not given.fixes(node):
        differs = less(1e-9, call("abs", node / expect(node, given) - 1))
        if validator.occurs(differs, node):
            group = group if groups else "the population"
            raise InputError(
                f"[design] {key}: this kind needs it constant within {group}."
                ' Add what it depends on to strata, or use kind = "poisson" or "rejective".'
            )


def _check_self_weighting(design: Design, validator: Validator) -> None:
    assert design.take
    largest = psu_units(design, validator.population)
    smallest = Number.of(design.psu_size[0]) if design.psu_size else largest
    demand = f"a self-weighted design needs at least take = {design.take} units in every PSU"
    short = less(smallest + 1e-6, design.take)
    validator.check([("[design] take", Requirement(short, smallest, demand))])
    if design.pi:
        first = design.pi * largest / design.take
        demand = (
            "the PSUs cannot carry this self-weighted design. Lower pi or raise take: a PSU's own"
            " probability, pi × its size ÷ take, must be at most 1"
        )
        validator.check([("[design] pi", Requirement(less(1 + 1e-12, first), first, demand))])


def _tends_to_zero(pi: Node, validator: Validator) -> bool:
    variables = ancestry(pi.variables)
    if validator.ranges(pi).low > _NEGLIGIBLE or all(v.is_frame or v.law.levels for v in variables):
        return False
    if not any(isinstance(v.law, TwoMoments) for v in variables) and validator.occurs(
        less(pi, _NEGLIGIBLE), pi
    ):
        return True
    if _vanishes_inside(pi, validator):
        return True
    # The fall may lie too far out to have a probability, so each variable goes to its ends.
    points = validator.grid.draw(variables, 16, np.random.default_rng(0))
    for variable in pi.variables:
        if (
            not variable.is_frame
            and not variable.law.levels
            and not any(e and e.variables for e in variable.law.support)
        ):
            for end in np.clip(validator.ranges(variable), -1e100, 1e100):
                if (validator.grid.at([pi], points | {variable.name: end}) < _NEGLIGIBLE).any():
                    return True
    return False


def _vanishes_inside(pi: Node, validator: Validator) -> bool:
    """At a point or on a line, as √|X − Z| does, too sharply to show in a probability."""
    bases: list[Node] = []
    for part in walk(pi):
        if isinstance(part, Call) and part.name == "abs":
            bases += part.args
        elif isinstance(part, Product):
            bases += [base for base, power in part.factors if power % 2 == 0]
    bases = [base for base in bases if not is_discrete(base)][:_MAX_BASES]
    if not bases:
        return False
    points = validator.grid.draw(ancestry(pi.variables), 4096, np.random.default_rng(0))
    values = validator.grid.at(bases, points)
    bases = [base for base, row in zip(bases, values, strict=True) if row.min() < 0 < row.max()]
    for first in bases:
        zeros = [first]
        for base in bases:
            if all(base.variables.isdisjoint(other.variables) for other in zeros):
                zeros.append(base)
        for chosen in (zeros[:1], zeros):
            there = substitute(pi, dict.fromkeys(chosen, ZERO))
            if (validator.grid.at([there], points) < _NEGLIGIBLE).all():
                return True
    return False
