"""Rules for conditional laws, and the search for a breakpoint at a kink."""

import numpy as np
import pytest
from scipy import stats

from boundcalc import Study
from boundcalc._language.functions import less
from boundcalc._language.graph import Unknown
from boundcalc._population.conditioning import conditioning
from boundcalc._quadrature.conditional import Conditional
from boundcalc._quadrature.rules import Resolution
from boundcalc._quadrature.solvers import narrow

AT = np.array([-2.0, 0.3, 1.0])


@pytest.fixture
def normal():
    """Given V, X is normal with mean V/2 and variance 1/2."""
    population = Study(
        phase1={"X": "Normal(0, 1)", "V": "Normal(X, 1)"},
        target={"m": "E[X]"},
        design={"kind": "poisson", "pi": 0.5},
    )._spec.population
    grid = population.quadrature.grid(Resolution(base=4))
    return population.named["X"], population.named["V"], grid


def test_a_parent_is_weighted_by_bayes_rule_and_split_where_each_point_asks(normal):
    (x, v, grid), edge = normal, Unknown.of("edge")
    table = Conditional(grid, conditioning([v]), [x], [less(edge, x)])
    weights, (values,) = table(AT[None], {edge: AT + 1})
    beyond = (weights * (values > AT[:, None] + 1)).sum(1)
    assert beyond == pytest.approx(stats.norm.sf(AT + 1, AT / 2, 0.5**0.5), rel=1e-10)


def test_a_root_at_a_kink_takes_few_steps():
    calls = []

    def f(x):
        calls.append(x)
        return np.where(x > 0.3, 1e5, 1 + x) * (x - 0.3)

    ends = np.array([0.0]), np.array([1.0])
    with np.errstate(all="ignore"):
        root = narrow(f, *ends, *map(f, ends))[0]
    assert root == pytest.approx(0.3, abs=1e-15) and len(calls) < 25
