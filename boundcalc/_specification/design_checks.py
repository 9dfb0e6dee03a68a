"""Can the design be carried out, and what must its user be told?"""

import numpy as np

from boundcalc._errors import InputError
from boundcalc._language.functions import less
from boundcalc._language.graph import ZERO, Call, Node, Number, Product, call, substitute, walk
from boundcalc._population.conditioning import conditioning, is_discrete
from boundcalc._population.expectation import expect
from boundcalc._population.law import Requirement, TwoMoments
from boundcalc._population.variables import ancestry
from boundcalc._specification.design import Design
from boundcalc._specification.design_rates import psu_units
from boundcalc._specification.validation import Validator

_NEGLIGIBLE = 1e-9
_MAX_BASES = 20
NO_ICC_NOTE = (
    "No icc is declared, so clustering costs nothing here: outcomes are assumed independent within"
    " a PSU, given phase 1. If they are correlated, the real variance is larger."
)
_UNITS_NOTE = "[design] n counts units, not PSUs. For a number of PSUs, use psus."
_UNVERIFIED_NOTE = (
    "The paper has not verified its conditions for {} sampling. The bounds here are those of its"
    " inclusion probabilities; `simulate` shows whether they are reached."
)
_PSU_ORDER_NOTE = (
    "The variances of the conventional estimator and GREG take no credit for the order of the PSUs."
    " They are too high if the outcome follows that order."
)
_PLANNED_ORDER_NOTE = (
    "A plan takes no credit for sorting the frame, so it overstates the variances of the"
    " conventional estimator and GREG if the outcome follows `order`. The `bounds` of the planned"
    " design do take it."
)
_PLANNED_SPREAD_NOTE = (
    "For the conventional estimator and GREG, a plan takes spreading to remove a linear trend and"
    " nothing else, which flatters a small sample. The `bounds` of the planned design are closer."
)
_UNVERIFIED = {"systematic": "systematic", "cube": "cube", "pivotal": "local pivotal"}
_POSITIVITY_NOTE = (
    "π is not bounded away from 0, so the theory's positivity assumption fails. The bound is"
    " finite, but a few very large weights may keep real samples from reaching it."
)


def check_design(design: Design, validator: Validator) -> list[str]:
    """Refuse an impossible design. Return the caveats of a possible one."""
    for label, requirement in design.checks:
        validator.check_defined(label, requirement.value)
    validator.check(design.checks)
    if design.take and not design.psu_pi and (design.pi or design.psu_size):
        _check_self_weighting(design, validator)
    elif design.take and design.psu and "psu_pi" not in design.written:
        _check_take(design, validator)
    notes = [*validator.notes, *_check_icc(design, validator)]
    if method := _UNVERIFIED.get(design.first_stage if design.is_clustered else design.kind):
        notes.append(_UNVERIFIED_NOTE.format(method))
    notes += [_UNITS_NOTE] * (design.is_clustered and "n" in design.written)
    if design.is_clustered and design.order:
        notes.append(_PSU_ORDER_NOTE)
    elif design.pi is None and validator.population.frame and (design.order or design.spread):
        notes.append(_PLANNED_ORDER_NOTE if design.order else _PLANNED_SPREAD_NOTE)
    if design.pi is None:
        return notes
    if design.constant_in_strata:
        _check_constant("pi", design.pi, design.strata, "a stratum", validator)
    elif design.psu_pi:
        within = (*design.strata, *filter(None, [design.psu]))
        _check_constant("psu_pi", design.psu_pi, within, "a PSU", validator)
    return notes + [_POSITIVITY_NOTE] * _tends_to_zero(design.observed_pi, validator)


def _check_icc(design: Design, validator: Validator) -> list[str]:
    """An icc needs PSUs, and must be the same for all the units of one."""
    population = validator.population
    declared = {d.name: d.icc for d in population.definitions.values() if d.icc is not None}
    for name, icc in declared.items():
        label = f"[phase2] {name}.icc"
        if not design.is_clustered:
            raise InputError(
                f"{label}: it is a correlation within PSUs, and this design has no PSUs. Use kind ="
                ' "cluster" or "two_stage", with psu or psu_size; or drop icc.'
            )
        psu = conditioning([*design.strata, *filter(None, [design.psu])])
        if not population.phase1.fixes(icc) or (
            not psu.fixes(icc)
            and validator.occurs(less(_NEGLIGIBLE, call("abs", icc - expect(icc, psu))), icc)
        ):
            raise InputError(
                f"{label}: it must be the same for all the units of a PSU. Let it depend on the"
                " design's strata only."
            )
    return [NO_ICC_NOTE] * (design.is_clustered and not declared)


def _check_take(design: Design, validator: Validator) -> None:
    units = psu_units(design, validator.population)
    largest = int(validator.grid.tabulate([units])[1].max())
    if design.take and design.take > largest:
        raise InputError(
            f"[design] take: no PSU can give {design.take:,} units, since the largest has"
            f' {largest:,}. Lower take, or use kind = "cluster" to take PSUs whole. If each row'
            " of the frame is a whole area, name its number of units in [frame] count."
        )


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
    if design.psu:
        demand += " (with psus in place of a rate, a smaller PSU is taken whole)"
    short = less(smallest + 1e-6, design.take)
    validator.check([("[design] take", Requirement(short, smallest, demand))])
    if design.pi:
        first = design.pi * largest / design.take
        demand = (
            "the PSUs cannot carry this self-weighted design. Lower pi or raise take: a PSU's own"
            " probability, pi × its size ÷ take, must be at most 1"
        )
        label = "[design] psus" if design.psus else "[design] pi"
        validator.check([(label, Requirement(less(1 + 1e-12, first), first, demand))])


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
