"""The first setting of a study, its neighbours, and further ones across its thresholds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from boundcalc._bounds.solver import Solver
from boundcalc._errors import BoundcalcError, InputError
from boundcalc._language.graph import Node, Parameter, walk
from boundcalc._specification.specification import Specification
from boundcalc._specification.unspecified import LAW_SEED
from boundcalc._symbolic.trials import uses
from boundcalc._symbolic.trials.values import at_values, first_guesses, moved
from boundcalc._symbolic.trials.widening import Formulas, StandInStyle, narrow_stand_ins, widened

_ATTEMPTS = 60  # at a possible study
_ATTEMPTS_WITH_FAULTS = 12  # after which a denominator that always changes sign is accepted
_ATTEMPTS_AT_THRESHOLDS = 10
_FIRST = StandInStyle(sign=1, skew=1, reach=1.3)
_OTHERS = (
    StandInStyle(sign=-1, skew=-1, reach=2),
    StandInStyle(sign=0, skew=0, reach=4),
    StandInStyle(0, 0, reach=1.5),
)
_GREATEST_REACH = 18  # a probability within 1e-8 of 1 has only half its digits left
_FAR = 2.5  # few units of a stand-in law lie further than this from 0
_SHOWN = 12  # parameters in the text of a counter-example


def is_abstract(spec: Specification) -> bool:
    """Whether the study leaves a number, a function or a law open."""
    return bool(spec.population.parameters.unset or spec.population.open_laws)


def _no_formulas(_: Specification) -> list[Node]:
    return []


def instance(
    spec: Specification, released: Sequence[str] = (), formulas: Formulas = _no_formulas
) -> Specification:
    """A study that has numbers: stand-ins for what is left open, and values for the parameters'
    formulas that are `released`, which can then move like any other parameter.

    The stand-ins also suit `formulas`, which gives the nodes that are to be tested.
    """
    spec.design.required_pi()
    if is_abstract(spec) and not spec.population.parameters.stand_ins:
        spec = _with_stand_ins(spec, formulas)
    spec.notes  # noqa: B018 (this checks the numbers)
    if not released:
        return spec
    values = {
        name: spec.population.quadrature.number(spec.population.bind(f"`{name}`", name))
        for name in released
    }
    return at_values(spec, values)


def _with_stand_ins(spec: Specification, formulas: Formulas) -> Specification:
    """Wide stand-ins, or narrow ones if only those leave the study a bound."""
    rng = np.random.default_rng(0)
    narrow = _possible_study(spec, rng)
    wide = widened(narrow, _to_scale(_FIRST, narrow), rng, formulas, first=True)
    for study in dict.fromkeys([wide, narrow] if wide is not narrow else []):
        try:
            Solver(study, study.design.required_pi()).solve()
        except BoundcalcError:
            continue
        return study
    return wide


def _to_scale(aim: StandInStyle, spec: Specification) -> StandInStyle:
    """With a variable that the study compares with a large number enlarged to match.

    Otherwise the bound for P[Y <= 10] would be so small that a right formula for it, such as
    psi × (1 − psi), would be lost to rounding.
    """
    unset, scales = spec.population.parameters.unset, dict[str, float]()
    for g in uses.thresholds(uses.study_nodes(spec), unset):
        size = max(uses.threshold_sizes(g, spec), default=0)
        for name in uses.scale_setters(g, unset) if size > _FAR and g.variables else ():
            scales[name] = max(size, scales.get(name, 0))
    return replace(aim, scales=scales)


def _possible_study(spec: Specification, rng: np.random.Generator) -> Specification:
    errors: list[BoundcalcError] = []
    faulty: dict[Specification, int] = {}
    for attempt in range(_ATTEMPTS):
        values = first_guesses(spec, attempt, rng)
        try:
            study = at_values(spec, values, narrow_stand_ins(spec, attempt, rng))
        except BoundcalcError as error:
            errors.append(error)
            continue
        faulty[study] = uses.count_faults(study, uses.study_nodes(study))
        if not faulty[study] or len(faulty) == _ATTEMPTS_WITH_FAULTS:
            break
    if not faulty:
        raise InputError(
            "No values were found for what the study leaves open that make it possible, so no"
            f" formula can be tested. Give some of them numbers. At one attempt: {errors[0]}"
        )
    return min(faulty, key=faulty.__getitem__)


def movable(spec: Specification, formulas: Formulas = _no_formulas) -> Specification:
    """An instance in which every number in [parameters] is a parameter of the graph."""
    study = instance(spec, formulas=formulas)
    return instance(study, released) if (released := _constant_formulas(study)) else study


def _constant_formulas(spec: Specification) -> list[str]:
    """Parameters such as "1/3", which are numbers written as formulas."""
    population = spec.population
    return [
        name
        for name in population.parameters.formulas
        if not any(
            isinstance(node, Parameter) or node.opaque
            for node in walk(population.bind(f"`{name}`", name))
        )
    ]


def neighbours(
    spec: Specification,
    count: int,
    only: Sequence[str] | None = None,
    formulas: Formulas = _no_formulas,
) -> Iterator[Specification]:
    """Up to `count` other settings of an instance.

    The parameters, or those in `only`, move and keep their signs. What is open is chosen afresh.
    """
    rng = np.random.default_rng(2)
    for position, study in enumerate(moved(spec, count, only)):
        if is_abstract(spec):
            aim = _to_scale(_OTHERS[position % len(_OTHERS)], study or spec)
            study = widened(study or spec, aim, rng, formulas, first=False)
        if study is not None and study is not spec:
            yield study


def across_thresholds(
    spec: Specification, missing: set[tuple[Node, int]], formulas: Formulas
) -> Iterator[Specification]:
    """Settings in which some unit has g of the given sign, for a pair (g, sign) in `missing`.

    The caller removes a pair once it has made use of such a setting.
    """
    rng, unset = np.random.default_rng(3), spec.population.parameters.unset
    for attempt in range(_ATTEMPTS_AT_THRESHOLDS):
        if not missing:
            return
        gs = sorted({g for g, _ in missing}, key=lambda g: g.order)
        g = gs[attempt % len(gs)]
        sizes = [1.0, *uses.threshold_sizes(g, spec)]
        nearest = min(d for size in sizes for d in (size, abs(1 - size) or 1))
        reach = min(max(4, 1.5 * math.log(4 / nearest)), _GREATEST_REACH)
        # Later attempts leave some names small, since enlarging them all may cancel.
        enlarged = [name for name in uses.scale_setters(g, unset) if rng.random() >= attempt / 20]
        aim = StandInStyle(
            (1, -1, 0)[attempt // len(gs) % 3], 0, reach, dict.fromkeys(enlarged, max(sizes))
        )
        study = widened(spec, aim, rng, formulas, first=False)
        if missing & uses.sides_reached(study, gs):
            yield study


def setting_text(spec: Specification) -> str:
    """The parameter values, for a counter-example."""
    population = spec.population
    functions, values = population.parameters.called, population.parameters.values
    shown = [f"{k} = {v:.6g}" for k, v in values.items() if k not in {LAW_SEED.name, *functions}]
    parts = [*shown[:_SHOWN], *["…"] * (len(shown) > _SHOWN)]
    stand_ins = "arbitrary choices for the laws and functions left open"
    return ", ".join([*parts, *[stand_ins] * bool(functions or population.open_laws)])
