"""The ways to π* unit by unit, the neatest first. Each yields designs with their gaps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from boundcalc._bounds.solver import Solution as Bound
from boundcalc._bounds.solver import Solver
from boundcalc._language.graph import ONE
from boundcalc._planning.cells.feasible import OutOfReachError
from boundcalc._planning.cells.form import Form, of_gradients
from boundcalc._planning.cells.layout import axes_of
from boundcalc._planning.convex.solver import FEASIBLE
from boundcalc._planning.routes.by_fibres import by_fibres
from boundcalc._planning.routes.on_mesh import Mesher
from boundcalc._planning.routes.refinement import by_meshes
from boundcalc._planning.routes.search import CertifiedDesign, Search

_BOXES = 5e-3  # a gap that boxes would hardly improve on


def approximations(search: Search) -> Iterator[CertifiedDesign]:
    spec, bound, gap = search.spec, search.census, search.limits.gap
    if form := search.form:
        least = np.inf
        for found in search.by_rule(form, bound):
            least = min(least, found.gap + found.error)
            yield found
        # With nothing assumed Neyman's rule is exact, so its gap is the quadrature's.
        if not spec.model.restrictions or least <= max(gap, _BOXES * (len(axes_of(spec)) > 2)):
            return
    else:
        form, bound = _at_the_ceiling(search)
    table, space, start, rule, _ = search.priced(form, bound)
    if search.edge(rule, space.cells) and not search.form:
        yield next(search.by_rule(form, bound))
        return
    in_fibres = by_fibres(search, rule, (table, space, start))
    yield from by_meshes(Mesher(spec, search.goal, rule, space, gap), in_fibres)


def _at_the_ceiling(search: Search) -> tuple[Form, Bound]:
    """The estimator that is best there, which is enough to set the floor and check the limits."""
    ceiling, wanted = search.limits.ceiling, search.goal.limits
    bound = search.census if ceiling is ONE else Solver(search.spec, ceiling).solve()
    if wanted is not None and (np.diag(bound.sigma_sp) > wanted * (1 + FEASIBLE)).any():
        raise OutOfReachError(np.diag(bound.sigma_sp))
    gradients = [own.gradient for own in bound.influences]
    return of_gradients(gradients, bound.operator.phase1, search.pairs, bound.grid), bound
