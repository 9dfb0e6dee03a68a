"""The ways to π* unit by unit, the neatest first. Each yields designs with their gaps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from boundcalc._bounds.solver import Solver
from boundcalc._language.graph import ONE
from boundcalc._planning.feasible import OutOfReachError
from boundcalc._planning.form import of_gradients
from boundcalc._planning.on_mesh import Mesher
from boundcalc._planning.refinement import by_meshes
from boundcalc._planning.search import GAP, Found, Search
from boundcalc._planning.solver import FEASIBLE

_BOXES = 5e-3  # a gap that boxes would hardly improve on


def approximations(search: Search) -> Iterator[Found]:
    spec, least, bound = search.spec, np.inf, search.census
    if form := search.form:
        for found in search.by_rule(form, bound):
            least = min(least, found.gap + found.error)
            yield found
        if not spec.model.restrictions:
            return  # Neyman's rule is exact, so the gap is the quadrature's
    else:
        ceiling, wanted = search.limits.ceiling, search.goal.limits
        bound = bound if ceiling is ONE else Solver(spec, ceiling).solve()
        if wanted is not None and (np.diag(bound.sigma_sp) > wanted * (1 + FEASIBLE)).any():
            raise OutOfReachError(np.diag(bound.sigma_sp))
        # The estimator that is best at the ceiling is enough to set the floor and check the limits.
        gradients = [own.gradient for own in bound.influences]
        form = of_gradients(gradients, bound.metric.phase1, search.pairs, bound.grid)
    _, space, _, rule, _ = search.priced(form, bound)
    mesher = Mesher(spec, search.goal, rule, space)
    if search.edge(rule, space.cells) and not search.form:
        yield next(search.by_rule(form, bound))
    elif least > (_BOXES if len(mesher.axes) > 1 else GAP):
        yield from by_meshes(mesher)
