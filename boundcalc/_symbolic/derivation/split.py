"""The Pythagorean split in a derivation: each bound in general, in closed form, in numbers."""

import sympy as sp

from boundcalc._language.graph import ZERO
from boundcalc._population.expectation import expect
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.bound_formulas import confirm
from boundcalc._symbolic.derivation.influences import Shown, shown
from boundcalc._symbolic.derivation.workings import READABLE, Workings
from boundcalc._symbolic.limit import DISAGREES, NoFormulaError
from boundcalc._symbolic.notation import ONE, Expr
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.text_form import number
from boundcalc._symbolic.printing.typeset import Part
from boundcalc._symbolic.solution import Defined, GradientFormulas


def bound(w: Workings, key: str) -> Shown:
    names, sign = w.spec.names, signs.BOUNDS[key]
    closed = None if w.spec.population.open_laws else getattr(w.closed, key)
    if closed is not None and n.is_closed(closed):
        confirm(key, closed, w.formula, [w.bounds])
    general = _in_general(w, key)
    rows: list[list[Part]] = [[sign, "=", *general]] * (bool(general) and len(names) > 1)
    for j in range(len(names)):
        own = general * (len(names) == 1) if general else _by_parts(w, key, j)
        parts: list[Part] = ["=", *own] * bool(own)
        if closed is not None:
            parts += w.equal_to(own, closed[j, j], number(getattr(w.bounds, key)[j, j]))
        if key == "sigma_F" and (whole := w.closed.in_one_piece) and not n.is_closed(whole[j, j]):
            confirm(key, whole, w.formula, [w.bounds])
            parts = ["=", w.naming.with_densities(whole[j, j]), *parts[2:]]
        rows += [[signs.of_target(sign, names, j, j), *parts]] * bool(parts)
    return shown(rows)


def _in_general(w: Workings, key: str) -> list[Part]:
    """A line for all the targets at once, where there is one."""
    owns = [w.observed] * (key != "sigma_F") + [w.full] * (key != "sigma_sp")
    if isinstance(w.full, Defined):
        return [signs.DEFINITIONS[key]]
    if not all(own.scores and all(rest is ZERO for rest in own.rest) for own in owns):
        return [signs.DEFINITIONS[key]] * (key == "sigma_fp" and bool(w.spec.model.restrictions))
    first, *others = [_along_scores(w, own, own.rates) for own in owns]
    return [*first, *[part for other in others for part in ("-", *other)]]


def _along_scores(w: Workings, own: GradientFormulas, rates: sp.Matrix) -> list[Part]:
    information = w.information(own)
    if rates.shape == (1, 1):
        return [rates[0] ** 2 / information]
    return signs.sandwich(rates, information)


def _by_parts(w: Workings, key: str, j: int) -> list[Part]:
    own = w.full if key == "sigma_F" else w.observed
    terms = [term for term in _between_and_within(w, key, own, j) if term != 0]
    if sum(map(n.size, terms)) > 2 * READABLE:
        return [signs.DEFINITIONS[key]]
    grid, rest = w.grid, own.rest[j]
    wanted = (
        grid.value(own.operator.inner(rest, rest)) if key != "sigma_fp" else w.bounds.sigma_fp[j, j]
    )
    found = grid.value(w.formula.regime.numbers.node(sp.Add(*terms)))
    if abs(found - wanted) > w.slack * w.bounds.sigma_sp[j, j]:
        raise NoFormulaError(DISAGREES)
    parts: list[Part] = [w.tidy.joined(*terms)] * bool(terms)
    if own.scores and any(own.rates.row(j)):
        parts += ["+"] * bool(parts) + _along_scores(w, own, own.rates.row(j))
    return parts or [n.ZERO]


def _between_and_within(w: Workings, key: str, own: GradientFormulas, j: int) -> list[Expr]:
    naming, rest = w.naming, own.rest[j]
    spread = w.spread(rest)
    if key == "sigma_fp":
        return [naming.mean((1 / naming.pi - 1) * spread)]
    between = w.halves(rest)[0] if w.phase1.nodes else w.formula(expect(rest))
    return [
        naming.mean(naming.short(between), kind=n.Variance),
        naming.mean(spread / (naming.pi if key == "sigma_sp" else ONE)),
    ]
