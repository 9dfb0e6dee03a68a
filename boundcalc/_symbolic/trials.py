"""The same study at other parameter values, on which a formula is tested."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from boundcalc._errors import BoundcalcError, InputError
from boundcalc._language.graph import Parameter, walk
from boundcalc._specification.parameters import StandIn
from boundcalc._specification.specification import Specification, read_specification
from boundcalc._specification.tables import with_settings
from boundcalc._specification.unspecified import LAW_SEED

_ATTEMPTS = 60
Values = dict[str, float]


def at_values(spec: Specification, values: Mapping[str, float], **tables: Any) -> Specification:
    """The study with these parameter values, and any other tables, once it is found possible."""
    parameters = spec.population.parameters
    changed = {**spec.tables, **tables}
    if LAW_SEED.name in values:
        changed["parameters"] = {**changed.get("parameters", {}), LAW_SEED.name: None}
    unset = [*parameters.unset, LAW_SEED.name]
    settings = {name: StandIn(v) if name in unset else v for name, v in values.items()}
    frame = spec.population.frame
    found = read_specification(with_settings(changed, settings), frame.source if frame else None)
    found.notes  # noqa: B018
    return found


def is_abstract(spec: Specification) -> bool:
    return bool(spec.population.parameters.unset or spec.population.open_laws)


def instance(spec: Specification, released: Sequence[str] = ()) -> Specification:
    """A study that has numbers: stand-ins for what is left open, and values for the formulas
    that are `released`, which can then move like any other parameter."""
    spec.design.required_pi()
    population, rng = spec.population, np.random.default_rng(0)
    names = [*population.parameters.unset, *[LAW_SEED.name] * bool(population.open_laws)]
    errors = []
    for attempt in range(_ATTEMPTS if names else 0):
        try:
            spec = at_values(spec, _guesses(spec, names, attempt, rng))
            break
        except BoundcalcError as error:
            errors.append(error)
    if len(errors) == _ATTEMPTS:
        raise InputError(
            "No values were found for what the study leaves open that make it possible, so no"
            f" formula can be tested. Give some of them numbers. At one attempt: {errors[0]}"
        )
    spec.notes  # noqa: B018
    if not released:
        return spec
    values = {
        name: spec.population.quadrature.number(spec.population.bind(f"`{name}`", name))
        for name in released
    }
    return at_values(spec, values)


def movable(spec: Specification) -> Specification:
    """An instance in which every number in [parameters] is a parameter of the graph."""
    own = instance(spec)
    return instance(own, released) if (released := _constant_formulas(own)) else own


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


def _guesses(
    spec: Specification, names: list[str], attempt: int, rng: np.random.Generator
) -> Values:
    """First numbers that can be probabilities, then wider ones, some of them whole."""
    top = 0.8 if attempt < 6 else rng.choice([0.2, 0.8, 8.0], len(names))
    drawn = np.round(top * rng.uniform(0.3, 1, len(names)), 3)
    if attempt % 3 == 2:
        drawn = np.where(drawn > 1, np.round(drawn), drawn)
    values = dict(zip(names, drawn.tolist(), strict=True))
    for group in _groups(spec) if attempt % 2 else ():
        if len(group) > 1 and values.keys() >= set(group):
            values |= _shares({name: values[name] for name in group})
    return values


def _groups(spec: Specification) -> list[list[str]]:
    parameters = spec.population.parameters
    return [[leaf.data[0] for leaf in parameters.leaves(name)] for name in parameters.nodes]


def _shares(values: Values) -> Values:
    whole = sum(values.values())
    *first, last = values
    shares = {name: float(f"{values[name] / whole:.3g}") for name in first}
    return shares | {last: round(1 - sum(shares.values()), 14)}


def neighbours(
    spec: Specification, count: int, only: Sequence[str] | None = None
) -> Iterator[Specification]:
    """Up to `count` possible studies with the parameters moved at random, each keeping its sign.

    A parameter stays where no move is possible, as when an assumption pins it.
    """
    rng, start = np.random.default_rng(1), spec.population.parameters.values
    groups = [g for g in _groups(spec) if only is None or set(g) & set(only)]
    for _ in range(count if groups else 0):
        moves = [_moves({name: start[name] for name in group}, rng) for group in groups]
        chosen = {name: value for own in moves for name, value in own[0].items()}
        if (found := _possible(spec, chosen)) is None:
            chosen = {}
            for own in moves:
                for move in own:
                    if trial := _possible(spec, chosen | move):
                        found, chosen = trial, chosen | move
                        break
        if found is not None:
            yield found


def _moves(values: Values, rng: np.random.Generator) -> list[Values]:
    """Other values for one parameter, list or table, the boldest first."""
    now = np.array(list(values.values()))
    step = rng.uniform(0.15, 0.45, len(now)) * np.where(now == 0, 1, abs(now))
    either = step * np.where(now == 0, 1, rng.choice([-1, 1], len(now)))
    tried = [now + either, now - step, now + step, now + np.ceil(step)]
    tried += [now - step / 20, now + step / 20]
    moves = [
        {name: float(f"{v:.4g}") for name, v in zip(values, row, strict=True)} for row in tried
    ]
    if len(now) > 1 and abs(now.sum() - 1) < 1e-9 and now.min() >= 0:
        moves.insert(0, _shares(moves[0]))
    return moves


def _possible(spec: Specification, values: Values) -> Specification | None:
    try:
        return at_values(spec, values)
    except BoundcalcError:
        return None


def setting_text(spec: Specification) -> str:
    """The parameter values, for a counter-example."""
    parameters = spec.population.parameters
    hidden = {LAW_SEED.name, *parameters.called}
    shown = [f"{k} = {v:.6g}" for k, v in parameters.values.items() if k not in hidden]
    arbitrary = "arbitrary choices for the laws and functions left open"
    parts = [*shown[:12], *["…"] * (len(shown) > 12)]
    return ", ".join([*parts, *[arbitrary] * bool(hidden & parameters.values.keys())])
