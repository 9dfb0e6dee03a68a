"""The same study with other numbers for its parameters."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from boundcalc._errors import BoundcalcError
from boundcalc._specification.parameters import StandIn
from boundcalc._specification.specification import Specification, read_specification
from boundcalc._specification.tables import with_settings
from boundcalc._specification.unspecified import LAW_SEED

Values = dict[str, float]
_MOVE = (0.15, 0.45)  # the least and the greatest share by which a parameter moves
_SUMS_TO_ONE = 1e-9  # a list whose sum is this near 1 is taken for probabilities


def at_values(
    spec: Specification,
    values: Mapping[str, float],
    coefficients: Mapping[str, float] | None = None,
    **tables: Any,
) -> Specification:
    """The study with these parameter values, stand-ins' coefficients and other tables.

    A study that they make impossible is refused.
    """
    parameters = spec.population.parameters
    changed = {**spec.tables, **tables}
    if coefficients:
        carrier = StandIn(0)
        carrier.coefficients = {**parameters.stand_ins, **coefficients}
        changed["parameters"] = {**changed.get("parameters", {}), LAW_SEED.name: carrier}
    settings = {name: StandIn(v) if name in parameters.unset else v for name, v in values.items()}
    frame = spec.population.frame
    new_spec = read_specification(with_settings(changed, settings), frame.source if frame else None)
    new_spec.notes  # noqa: B018 (this checks the numbers)
    return new_spec


def if_possible(
    spec: Specification, values: Values, coefficients: Values | None = None
) -> Specification | None:
    """As `at_values`, with None for a study that is impossible."""
    try:
        return at_values(spec, values, coefficients)
    except BoundcalcError:
        return None


def first_guesses(spec: Specification, attempt: int, rng: np.random.Generator) -> Values:
    """Positive numbers for the open parameters.

    The first attempts can be probabilities. Later ones are smaller or larger, and some are whole.
    """
    names = spec.population.parameters.unset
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
    """The entries of each parameter, list or table. Open functions are not among them."""
    parameters = spec.population.parameters
    names = [name for name in parameters.nodes if name not in {*parameters.called, LAW_SEED.name}]
    return [[leaf.data[0] for leaf in parameters.leaves(name)] for name in names]


def _shares(values: Values) -> Values:
    whole = sum(values.values())
    *first, last = values
    shares = {name: float(f"{values[name] / whole:.3g}") for name in first}
    return shares | {last: round(1 - sum(shares.values()), 14)}


def moved(
    spec: Specification, count: int, only: Sequence[str] | None = None
) -> Iterator[Specification | None]:
    """`count` studies with the parameters moved at random, each keeping its sign.

    A parameter stays where no move is possible, as when an assumption pins it. Where none can
    move, the study is None.
    """
    rng, start = np.random.default_rng(1), spec.population.parameters.values
    groups = [g for g in _groups(spec) if only is None or set(g) & set(only)]
    for _ in range(count):
        moves = [_moves({name: start[name] for name in group}, rng) for group in groups]
        chosen = {name: value for options in moves for name, value in options[0].items()}
        if (study := if_possible(spec, chosen) if chosen else None) is None:
            chosen = {}
            for options in moves:
                for move in options:
                    if trial := if_possible(spec, chosen | move):
                        study, chosen = trial, chosen | move
                        break
        yield study


def _moves(values: Values, rng: np.random.Generator) -> list[Values]:
    """Other values for one parameter, list or table, the boldest first."""
    now = np.array(list(values.values()))
    step = rng.uniform(*_MOVE, len(now)) * np.where(now == 0, 1, abs(now))
    either = step * np.where(now == 0, 1, rng.choice([-1, 1], len(now)))
    tried = [now + either, now - step, now + step, now + np.ceil(step)]
    tried += [now - step / 20, now + step / 20]
    moves = [
        {name: float(f"{v:.4g}") for name, v in zip(values, row, strict=True)} for row in tried
    ]
    if len(now) > 1 and abs(now.sum() - 1) < _SUMS_TO_ONE and now.min() >= 0:
        moves.insert(0, _shares(moves[0]))
    return moves
