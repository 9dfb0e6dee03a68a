"""Where the projection moves with π, a closed form is fitted to it, and fitted again."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from boundcalc._bounds.solver import Solution as Bound
from boundcalc._bounds.solver import Solver
from boundcalc._bounds.tangent import nests_with
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, ZERO, Node
from boundcalc._planning.balance import balanced
from boundcalc._planning.feasible import OutOfReachError
from boundcalc._planning.form import Form, of_basis, of_gradients, with_numbers
from boundcalc._planning.line import Extrapolation, neyman_rule, with_fitted_information
from boundcalc._planning.problem import Solution
from boundcalc._planning.search import GAP, Found, Search
from boundcalc._planning.solver import FEASIBLE
from boundcalc._planning.tabulation import BRACKET, tabulate
from boundcalc._planning.thresholds import Thresholds, thresholds_for
from boundcalc._specification.model import KnownLaw

_ROUGH = 0.05  # a gap that plain reweighting may yet improve on
_REFITS = 4
_CHEAP_REFITS = 8
_DESIGNS_KEPT = 4


def approximations(search: Search) -> Iterator[Found]:
    spec, ceiling, wanted = search.spec, search.limits.ceiling, search.goal.limits
    bound = search.census if ceiling is ONE else Solver(spec, ceiling).solve()
    if wanted is not None and (np.diag(bound.sigma_sp) > wanted * (1 + FEASIBLE)).any():
        raise OutOfReachError(np.diag(bound.sigma_sp))
    smooth = {v for v in spec.population.phase1.variables if not v.law.levels}
    laws = spec.model.restrictions
    if all(isinstance(law, KnownLaw) and not law.given.variables & smooth for law in laws):
        yield from _by_basis(search, bound)
        return
    least, form = np.inf, _neyman_form(search, bound)
    with suppress(NoAnswerError):
        if nests_with(spec.model, spec.population.phase1):
            attempts = _by_balance(search, form)
        else:
            attempts = _by_polynomials(search, bound, thresholds_for(form.fields, bound.grid))
        for found in attempts:
            yield found
            least = min(least, found.gap + found.error)
    if least > _ROUGH:
        yield from _reweighted(search, bound)


def _neyman_form(search: Search, bound: Bound) -> Form:
    gradients = [own.gradient for own in bound.influences]
    return of_gradients(gradients, bound.metric.phase1, search.pairs, bound.grid)


def _by_basis(search: Search, bound: Bound) -> Iterator[Found]:
    """If the model leaves no function of continuous phase 1 free, π* is a threshold rule, and the
    d of a few designs all but span its own."""
    basis = [own.d for own in bound.influences]
    bound = Solver(search.spec, search.limits.ceiling / 5).solve()
    for step in range(_CHEAP_REFITS):
        basis += [own.d for own in bound.influences]
        basis = basis[-_DESIGNS_KEPT * len(bound.influences) :]
        form = of_basis(basis, bound, search.pairs)
        if line := thresholds_for([*form.fields, *search.limits.costs], bound.grid):
            form = with_fitted_information(form, line, bound.grid)
        if step >= _REFITS and not form.fitted:
            return
        found = next(search.by_rule(form, bound, line))
        yield found
        if found.gap <= GAP and found.error < 10 * GAP:
            return  # what is left is the polynomials' own error
        bound = found.bound


def _by_balance(search: Search, form: Form) -> Iterator[Found]:
    table, space, _, rule, _ = search.priced(form, search.census)
    if search.edge(rule, space.cells) or not (solved := balanced(search.spec, rule, search.goal)):
        return
    bound, multipliers = solved
    bound = Solver(search.spec, with_numbers(bound.metric.pi, bound.grid)).solve()
    weights, (pi, lower, upper) = tabulate([bound.metric.pi, rule.floor, rule.ceiling], bound.grid)
    space = replace(space, cells=replace(space.cells, weights=weights, lower=lower, upper=upper))
    yield search.judged(bound, rule, (table, space, Solution(pi, multipliers)))


def _by_polynomials(search: Search, bound: Bound, line: Thresholds | None) -> Iterator[Found]:
    """As `_reweighted`, along one continuous variable."""
    if line is None:
        return
    extrapolated, last = Extrapolation(line.emphasis), np.inf
    for _ in range(_CHEAP_REFITS):
        table, space, start, rule, numbers = search.priced(_neyman_form(search, bound), bound)
        a, _, price, per_draw = rule.parts(numbers.tolist())
        values = line.on_mesh(a, bound.grid)
        if per_draw is not ZERO or price is ZERO or not (np.isfinite(values) & (values > 0)).all():
            return
        pi = neyman_rule(line, extrapolated(np.log(values)), price, rule, bound.grid)
        bound = _closely(search, with_numbers(pi, bound.grid))
        yield (found := search.judged(bound, rule, (table, space, start)))
        if found.gap + found.error > (0.9 if last < 1e-3 else 1.2) * last:
            return  # the polynomial can do no better
        last = found.gap + found.error


def _closely(search: Search, pi: Node) -> Bound:
    solver = Solver(search.spec, pi)
    bound = solver.solve()
    solver.accuracy = BRACKET
    return replace(bound, influences=solver.read(bound.grid).detail.influences)


def _reweighted(search: Search, bound: Bound) -> Iterator[Found]:
    """Neyman's rule for the best gradient so far, in turn with the best gradient for it."""
    phase1, last = search.spec.population.phase1, [own.gradient for own in bound.influences]
    quick = nests_with(search.spec.model, phase1)
    for step in range(_REFITS + 1 if quick else _REFITS - 1):
        gradients = new = [own.gradient for own in bound.influences]
        if quick and step > 1 and search.goal.limits is None:
            # The steps crawl towards a threshold, so each is taken twice over.
            gradients = [2 * g - before for g, before in zip(new, last, strict=True)]
        form = of_gradients(gradients, phase1, search.pairs, bound.grid)
        found = next(search.by_rule(form, bound))
        yield found
        bound, last = found.bound, new
