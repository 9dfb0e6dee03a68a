"""The sparse projection on a finite population, beside a dense solve."""

from itertools import product

import numpy as np
import pytest
from bounds.finite import MODELS, Case

from boundcalc._planning.cells.atoms import discretized
from boundcalc._planning.cells.least_gradient import LeastGradient


def finite(case, more=()):
    study = case.study()
    spec = study.set({"model.assume": [*study._spec.tables["model"]["assume"], *more]})._spec
    atoms = discretized(spec, spec.population.quadrature.grid().tabulate, [spec.design.pi])
    return LeastGradient(atoms), atoms.values[spec.design.pi], atoms.weights


@pytest.mark.parametrize(("model", "phase1"), list(product(MODELS, ["XZ", "XY"])))
def test_the_bound_matches_a_dense_solve(model, phase1):
    case = Case(1, model, phase1, ["b", "Corr[Y, Z]"])
    variance, pi, _ = finite(case)
    assert variance(pi).sigma == pytest.approx(case.bound(case.pi), rel=1e-9)


def test_an_assumption_that_repeats_another_changes_nothing():
    case = Case(2, "law", "XY", ["b"])
    variance, pi, _ = finite(case, ["mean(Y)", "variance(Y)"])
    assert variance(pi).sigma == pytest.approx(case.bound(case.pi), rel=1e-11)


@pytest.mark.parametrize("model", ["law", "unknown function"])
def test_the_derivatives_match_differences(model):
    variance, pi, weights = finite(Case(3, model, "XY", ["b", "Corr[Y, Z]"]))
    prices, step = np.array([[2, 0.5], [0.5, 1]]), np.random.default_rng(0).normal(size=pi.size)
    step[0] = 0
    here, up, down = (variance(pi + size * step) for size in (0, 1e-5, -1e-5))
    slope = (prices * (down.sigma - up.sigma)).sum() / 2e-5
    assert weights @ (here.sensitivity(prices) * step) == pytest.approx(slope, rel=1e-6)
    # With 1 added to the Hessian's diagonal, and the first cell pinned.
    image = (down.sensitivity(prices) - up.sensitivity(prices)) / 2e-5 + step
    inverse = here.curvature(prices).inverse(np.ones(pi.size - 1), np.arange(1, pi.size))
    assert inverse(image[None, 1:])[0] == pytest.approx(step[1:], abs=1e-4)
