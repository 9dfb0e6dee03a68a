"""The Pythagorean split in a derivation: each bound in general, in closed form, in numbers.

These are the bounds for independent units. `clusters.py` adds what an icc does to them.
"""

import sympy as sp

from boundcalc._language.graph import ONE, ZERO, Node, Number
from boundcalc._population.expectation import covariance, expect
from boundcalc._specification.specification import Specification
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.derivation.influences import Shown, shown
from boundcalc._symbolic.derivation.variances import VarianceParts
from boundcalc._symbolic.derivation.workings import READABLE, Workings
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.printing import signs
from boundcalc._symbolic.printing.text_form import number
from boundcalc._symbolic.printing.typeset import Part
from boundcalc._symbolic.solution import EstimatingEquations, GradientFormulas

_LONGEST_BOUND = 3 * READABLE  # a longer formula gives way to the bound's definition


def bound(w: Workings, key: str) -> Shown:
    """The lines for `key`, which is sigma_F, sigma_sp or sigma_fp."""
    names, sign, values = w.spec.names, signs.BOUNDS[key], getattr(w.solution, key)
    closed = w.closed.for_independent_units(key) if _may_be_closed(w) else None
    general = _in_general(w, key)
    rows: list[list[Part]] = [[sign, "=", *general]] * (bool(general) and len(names) > 1)
    for j in w.targets:
        formula = general * (len(names) == 1) if general else _by_parts(w, key, j)
        parts: list[Part] = ["=", *formula] * bool(formula)
        entry = closed[j, j] if closed is not None and n.is_closed(closed[j, j]) else None
        if entry is not None:
            _confirm(w, entry, Number.of(float(values[j, j])), j)
        parts += w.equal_to(formula, entry, number(values[j, j]))
        rows += [[signs.of_target(sign, names, j, j), *parts]] * bool(parts)
    return shown(rows)


def _may_be_closed(w: Workings) -> bool:
    """False where the search for a closed form would be long and fruitless: for an open law, or
    for a target that is built on functions and has no closed form itself."""
    if w.spec.population.open_laws:
        return False
    values = [w.spec.targets[j].value for j in w.targets if w.chain.has_functions(j)]
    return all(f is not None and n.is_closed(f) for f in map(w.quantities.closed_form, values))


def _confirm(w: Workings, formula: Expr, value: Node, j: int) -> None:
    w.verifier.confirm([formula], [value], w.solution.sigma_sp[j, j])


def _in_general(w: Workings, key: str) -> list[Part]:
    """A line for all the targets at once, where there is one."""
    if isinstance(w.full, EstimatingEquations):
        return [signs.DEFINITIONS[key]]
    sides = [w.observed] * (key != "sigma_F") + [w.full] * (key != "sigma_sp")
    if not all(side.scores and all(rest is ZERO for rest in side.rest) for side in sides):
        return [signs.DEFINITIONS[key]] * (key == "sigma_fp" and bool(w.spec.model.restrictions))
    first, *others = [_along_scores(w, side, side.rates) for side in sides]
    for j in w.targets:
        entries = [(side.weights.row(j) * side.rates.row(j).T)[0] for side in sides]
        wanted = Number.of(float(getattr(w.solution, key)[j, j]))
        _confirm(w, entries[0] - sp.Add(*entries[1:]), wanted, j)
    return [*first, *[part for other in others for part in ("-", *other)]]


def _along_scores(w: Workings, gradients: GradientFormulas, rates: sp.Matrix) -> list[Part]:
    """rates I⁻¹ ratesᵀ."""
    information = w.information(gradients)
    if rates.shape == (1, 1):
        return [rates[0] ** 2 / information]
    return signs.sandwich(rates, information)


def _by_parts(w: Workings, key: str, j: int) -> list[Part]:
    """The variance of the projected φ⁰ in uncorrelated parts, plus that along the scores."""
    gradients = w.full if key == "sigma_F" else w.observed
    find = _from_terms if w.keeps_terms(j) else _between_and_within
    terms = [term for term in find(w, key, gradients, j) if term != 0]
    if sum(map(n.size, terms)) > _LONGEST_BOUND:
        return [signs.DEFINITIONS[key]]
    rates, along = gradients.rates.row(j), n.ZERO
    parts: list[Part] = [w.tidy.joined(*terms)] * bool(terms)
    if gradients.scores and any(rates):
        along = (gradients.weights.row(j) * rates.T)[0]
        parts += ["+"] * bool(parts) + _along_scores(w, gradients, rates)
    _confirm(w, sp.Add(*terms, along), Number.of(float(getattr(w.solution, key)[j, j])), j)
    return parts or [n.ZERO]


def probability(w: Workings, formula: Expr, node: Node) -> Node:
    """A probability of the design as a node that prints as `formula`."""
    is_named = isinstance(formula, n.Random | n.Introduced)
    return w.quantities.shown_as(formula, node) if is_named else node


def _from_terms(w: Workings, key: str, gradients: GradientFormulas, j: int) -> list[Expr]:
    if key == "sigma_F":
        terms = w.terms(gradients, j)
        whole = VarianceParts(w.writer, terms).variance()
        if w.chain.has_functions(j) or all(map(n.is_closed, whole)) or not is_sampled(w.spec):
            return whole
    design = w.spec.design
    pi = probability(w, w.regrouping.pi, design.required_pi())
    pi *= probability(w, w.regrouping.response, design.response)
    between, within = w.by_phase(gradients, j)
    factor = {"sigma_F": ONE, "sigma_sp": 1 / pi, "sigma_fp": 1 / pi - 1}[key]
    first = [] if key == "sigma_fp" else VarianceParts(w.writer, between).variance()
    return [*first, *VarianceParts(w.writer, within, w.phase1).variance(factor)]


def _between_and_within(w: Workings, key: str, gradients: GradientFormulas, j: int) -> list[Expr]:
    regrouping, rest = w.regrouping, gradients.rest[j]
    within = conditional_variance(w, rest)
    between = w.halves(rest)[0] if w.phase1.nodes else w.formula(expect(rest))
    return [
        regrouping.mean(regrouping.short(between), kind=n.Variance),
        regrouping.mean(within / (regrouping.observed_pi if key == "sigma_sp" else 1)),
    ]


def conditional_variance(w: Workings, node: Node) -> Expr:
    """Var[node | phase 1], worked out unless the result would hide what it is."""
    regrouping = w.regrouping
    variance = regrouping.short(w.formula(covariance(node, node, w.phase1)))
    is_hidden = any(n.random_in(e) for e in variance.atoms(n.Expectation))
    if is_hidden or n.size(variance) > READABLE / 2:
        return regrouping.mean(regrouping.in_users_names(w.formula(node)), w.phase1, n.Variance)
    return variance


def has_phase2(spec: Specification) -> bool:
    return not all(map(spec.population.phase1.fixes, spec.population.variables))


def is_sampled(spec: Specification) -> bool:
    """Whether some unit leaves some variable unseen."""
    return has_phase2(spec) and spec.design.observed_pi is not ONE
