"""Split f = Σₖ sₖ × aₖ(Wₖ) into its functions, by holding the others' arguments still.

Where f = g(W) + h(V), the slice f(W, v) is g(W) but for a constant. No iteration is needed, so the
functions are exact on every grid. Nothing here tells whether f has such a form.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from boundcalc._language.functions import less, where
from boundcalc._language.graph import HALF, ZERO, Node, Number, call, total
from boundcalc._population.backfitting import AdditiveTerm, joined, reciprocal, shared
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._population.law import TwoMoments
from boundcalc._population.substitution import replaced
from boundcalc._population.variables import Variable, ancestry, in_order
from boundcalc._types import Array

Unit = Mapping[Node, Node]
_UNITS = 12  # enough that some unit has a slope away from 0


def typical_units(whole: Given, columns: Mapping[str, Array]) -> list[Unit]:
    """A few seeded units, at whose values the other arguments are held. Their values are formulas,
    so that they follow the parameters.
    """
    rng, units = np.random.default_rng(0), [dict[Node, Node]() for _ in range(_UNITS)]
    for variable in in_order(ancestry(v for node in whole.nodes for v in node.variables)):
        for unit, place in zip(units, rng.permutation(_UNITS).tolist(), strict=True):
            if variable.is_frame:
                row = rng.integers(len(columns[variable.columns[0].name]))
                unit |= {c: Number.of(float(columns[c.name][row])) for c in variable.columns}
            else:
                unit[variable] = replaced(_typical(variable, place), unit)
    return list(units)


def _typical(variable: Variable, place: int) -> Node:
    law, share = variable.law, Number.of(2 * place + 5) / (2 * _UNITS + 9)
    if law.levels:
        return law.levels[place % len(law.levels)][0]
    if not law.discrete and not isinstance(law, TwoMoments):
        return law.quantile(share, 1 - share)
    location, scale = law.location_scale
    score = float(special.ndtri(float(share.data)))
    if not law.discrete:
        return location + score * scale
    count = call("max", call("floor", location + score * (scale + 1) + HALF), 0)
    return call("min", count, high) if (high := law.support[1]) else count


def sliced(f: Node, terms: Sequence[AdditiveTerm], units: Sequence[Unit]) -> list[Node]:
    """A function for each term. The finest is read off a slice, and the rest from what is left."""
    live = [k for k, term in enumerate(terms) if term.slope is not ZERO]
    if not live:
        return [ZERO] * len(terms)
    finest = [k for k in live if not any(_finer(terms[j], terms[k]) for j in live)]
    # A label cannot move while the variable beneath it is held, so variables go first.
    first = min(finest, key=lambda k: sum(not n.opaque for n in terms[k].domain.labels))
    leading, whole = terms[first], joined(terms[k].domain for k in live)
    square, gross = expect(leading.slope**2, whole), expect(leading.gross**2, whole)
    held = _held([n for n in whole.columns if not leading.domain.fixes(n)], square, units)

    def on_slice(node: Node) -> Node:
        return expect(replaced(node, held), leading.domain)

    def coefficient(node: Node) -> Node:
        weight = reciprocal(on_slice(square), on_slice(gross))
        return on_slice(expect(node * leading.slope, whole)) * weight

    rest, shares = list(terms), {}
    rest[first] = AdditiveTerm(ZERO, leading.domain, ZERO)
    for k in (k for k in live if k != first):
        other, share = terms[k], coefficient(terms[k].slope)
        if leading.domain.includes(other.domain):
            shares[k] = share
            rest[k] = AdditiveTerm(other.slope - leading.slope * share, other.domain, other.gross)
        else:
            # On the slice it is a new unknown function, of the arguments that the two share.
            shares[len(rest)] = share
            rest.append(
                AdditiveTerm(
                    -leading.slope * share, shared([leading.domain, other.domain]), other.gross
                )
            )
    functions = sliced(f - leading.slope * coefficient(f), rest, units)
    functions[first] = coefficient(f) - total(share * functions[k] for k, share in shares.items())
    return functions[: len(terms)]


def _finer(a: AdditiveTerm, b: AdditiveTerm) -> bool:
    return a.domain.includes(b.domain) and not b.domain.includes(a.domain)


def _held(nodes: Sequence[Node], square: Node, units: Sequence[Unit]) -> dict[Node, Node]:
    """Their values for the first unit whose slope is not near 0, where a slice would be blind."""
    held = {node: replaced(node, units[0]) for node in nodes}
    if replaced(square, held) is square:
        return held
    sizes = [replaced(square, unit) for unit in units]
    least = total(sizes) / (100 * len(sizes))
    for unit, size in zip(reversed(units), reversed(sizes), strict=True):
        held = {n: where(less(least, size), replaced(n, unit), held[n]) for n in nodes}
    return held
