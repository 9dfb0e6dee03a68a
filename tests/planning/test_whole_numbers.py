"""Whole-number allocations, against enumeration."""

import heapq
import itertools

import numpy as np
import pytest
from planning.random_problems import INF, Random, outer_field

from boundcalc._planning.convex.problem import Cells, Goal, Resource
from boundcalc._planning.convex.solver import solve
from boundcalc._planning.convex.variance import ClosedForm
from boundcalc._planning.integer.whole import WholeProblem, allocate
from boundcalc._planning.integer.wright import wright


def one_at_a_time(spread, lower, upper, total, precedence):
    counts = lower.copy()
    queue = [(-spread[h] / (n * (n + 1)), precedence[h], h) for h, n in enumerate(counts)]
    heapq.heapify(queue)
    while counts.sum() < total:
        _, rank, h = heapq.heappop(queue)
        if counts[h] < upper[h]:
            counts[h] += 1
            heapq.heappush(queue, (-spread[h] / (counts[h] * (counts[h] + 1)), rank, h))
    return counts


@pytest.mark.parametrize("seed", range(40))
def test_wright_matches_the_greedy_rule_with_ties_and_empty_gains(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 60)
    spread = rng.choice([0.0, 1, 2, 6, 12, 400], count)
    lower = rng.integers(1, 4, count).astype(float)
    upper = lower + rng.integers(0, 25, count)
    total = int(rng.integers(lower.sum(), upper.sum() + 1))
    arguments = spread, lower, upper, total, rng.permutation(count)
    assert list(wright(*arguments)) == list(one_at_a_time(*arguments))


def small_problem(seed, aim, regression=False):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 11, 4) + np.array([3, 0, 0, 0])
    weights = sizes / sizes.sum()
    sds = rng.lognormal(0, 0.8, (2, 4))
    form = ClosedForm(weights, np.zeros((2, 2)), outer_field(sds))
    if regression:
        scores = outer_field(np.vstack([np.ones(4), rng.normal(size=4)]))
        form = ClosedForm(weights, np.zeros((2, 2)), None, scores, np.eye(2))
    cost = np.ones(4) if aim in ("n", "limits") else rng.choice([1.0, 2.5, 4, np.pi], 4)
    cells = Cells(weights, 1 / sizes, np.ones(4), (Resource(cost), Resource()))
    middle = 0.5 + 0.5 / sizes
    spent, variances = cells.spent(middle), np.diag(form(middle).sigma)
    goal = {
        "n": Goal(np.array([INF, spent[1]]), np.ones(2)),
        "cost": Goal(np.array([spent[0], INF]), np.ones(2)),
        "two budgets": Goal(spent * [0.97, 1], np.ones(2)),
        "limit and cost": Goal(np.full(2, INF), limits=variances * [1, INF]),
        "limits": Goal(np.full(2, INF), limits=variances),
        "limits and cost": Goal(np.full(2, INF), limits=variances),
    }[aim]
    return WholeProblem(goal, cells, form, float(sizes.sum()), np.arange(4))


def enumerated(problem):
    lower, upper = problem.limits
    values = []
    for counts in itertools.product(*map(np.arange, lower, upper + 1)):
        tangent, spent, excess = problem.judge(np.array(counts))
        if excess <= 1e-12:
            values.append(problem.goal.objective(tangent.sigma, spent))
    return min(values)


def allocated(problem):
    found = allocate(problem, solve(problem.goal, problem.cells, problem.variance, 0.5))
    tangent, spent, excess = problem.judge(found.counts)
    assert excess <= 1e-11
    return problem.goal.objective(tangent.sigma, spent), found


@pytest.mark.parametrize(
    "aim", ["n", "cost", "two budgets", "limit and cost", "limits", "limits and cost"]
)
def test_a_sum_over_strata_is_allocated_exactly(aim):
    for seed in range(8):
        problem = small_problem(seed, aim)
        value, found = allocated(problem)
        assert found.exact
        assert value == pytest.approx(enumerated(problem), rel=1e-12)


@pytest.mark.parametrize("aim", ["n", "limits"])
def test_exchanges_find_the_best_allocation_for_a_small_regression(aim):
    for seed in range(6):
        problem = small_problem(seed, aim, regression=True)
        value, found = allocated(problem)
        assert found.exact
        assert value == pytest.approx(enumerated(problem), rel=1e-12)


def test_many_strata_with_costs_come_within_a_unit_of_the_continuous_optimum():
    case = Random(5, 3000, "neyman")
    cells = Cells(case.weights, np.full(3000, 0.02), np.ones(3000), (Resource(case.cost),))
    goal = Goal(np.array([0.6]), np.ones(2))
    problem = WholeProblem(goal, cells, case.form, 3e6, np.arange(3000))
    _, found = allocated(problem)
    assert 0.6 * 3e6 - case.cost @ found.counts < 1


def test_minimums_beyond_the_budget_have_no_allocation():
    case = Random(2, 3, "neyman")
    cells = Cells(np.full(3, 1 / 3), np.full(3, 0.15), np.ones(3), (Resource(),))
    problem = WholeProblem(Goal(np.array([0.16]), np.ones(2)), cells, case.form, 30, np.arange(3))
    assert allocate(problem, solve(problem.goal, cells, case.form, 0.16)) is None
