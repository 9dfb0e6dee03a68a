"""Optima on plain arrays, against CVXPY and against closed forms."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from planning.random_problems import INF, Random, outer_field

from boundcalc._planning.convex.certificate import certified_gap
from boundcalc._planning.convex.interior import interior_point
from boundcalc._planning.convex.neyman import neyman_scale, scaled
from boundcalc._planning.convex.problem import CellOptimum, Cells, Goal, Resource
from boundcalc._planning.convex.screening import screened
from boundcalc._planning.convex.solver import solve
from boundcalc._planning.convex.variance import ClosedForm

FORMS = ["neyman", "regression", "both"]


def conic_optimum(case, goal):
    pi = cp.Variable(case.weights.size)
    variances = [1.0] * case.targets
    for j in range(case.targets):
        if case.sds is not None:
            variances[j] += (case.weights * case.sds[j] ** 2) @ cp.inv_pos(pi)
        if case.scores is not None:
            information = case.scores @ cp.diag(cp.multiply(case.weights, pi)) @ case.scores.T
            variances[j] += cp.matrix_frac(case.loadings[:, j], information)
    spent = [(case.weights * case.cost) @ pi, case.weights @ pi, -case.weights @ cp.log(1 - pi)]
    constraints = [pi >= case.lower, pi <= case.upper]
    if goal.limits is None:
        objective = sum(w * v for w, v in zip(goal.weights, variances, strict=True))
        constraints += [s <= b for s, b in zip(spent, goal.budgets, strict=True) if b < INF]
    else:
        objective = spent[0]
        constraints += [v <= limit for v, limit in zip(variances, goal.limits, strict=True)]
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)


def attained(case, goal, solution):
    tangent, spent = case.form(solution.pi), case.cells.spent(solution.pi)
    assert (case.lower <= solution.pi).all() and (solution.pi <= case.upper).all()
    assert (goal.excess(tangent.sigma, spent) < 1e-11).all()
    return goal.objective(tangent.sigma, spent), certified_gap(goal, case.cells, solution, tangent)


@pytest.mark.parametrize("aim", ["fraction", "cost", "two budgets", "draws", "limits"])
@pytest.mark.parametrize("form", FORMS)
def test_optimum_matches_cvxpy(form, aim):
    case = Random(len(form + aim), 40, form)
    goal = case.goal(aim)
    value, gap = attained(case, goal, solve(goal, case.cells, case.form, case.level))
    assert value == pytest.approx(conic_optimum(case, goal), rel=2e-6)
    assert gap < 1e-10


def test_determinant_matches_cvxpy():
    case = Random(3, 30, "regression", targets=3)
    form = replace(case.form, constant=np.zeros((3, 3)), loadings=np.eye(3))
    goal = case.goal("D")
    found = solve(goal, case.cells, form, case.level)
    pi = cp.Variable(30)
    information = case.scores @ cp.diag(cp.multiply(case.weights, pi)) @ case.scores.T
    constraints = [pi >= case.lower, pi <= case.upper, case.weights @ pi <= case.level]
    best = cp.Problem(cp.Maximize(cp.log_det(information)), constraints).solve(solver=cp.CLARABEL)
    assert goal.criterion(form(found.pi).sigma) == pytest.approx(np.exp(-best / 3), rel=1e-6)


@pytest.mark.parametrize("aim", ["two budgets", "draws", "D", "limits", "phase 1"])
@pytest.mark.parametrize("form", FORMS)
def test_value_and_gradient_are_enough(form, aim):
    case = Random(7, 12, form)
    goal = case.goal(aim)
    value, gap = attained(case, goal, solve(goal, case.cells, case.oracle, case.level))
    exact, _ = attained(case, goal, solve(goal, case.cells, case.form, case.level))
    assert value == pytest.approx(exact, rel=1e-10)
    assert gap < 1e-8


@pytest.mark.parametrize("aim", ["fraction", "two budgets", "draws", "D", "limits", "phase 1"])
def test_gap_covers_the_true_excess_of_a_worse_design(aim):
    case = Random(11, 25, "both")
    goal = case.goal(aim)
    best = solve(goal, case.cells, case.form, case.level)
    least, _ = attained(case, goal, best)
    safe = case.upper if aim == "limits" else case.lower
    for share in (1e-4, 0.02, 0.5):
        worse = CellOptimum((1 - share) * best.pi + share * safe, best.multipliers)
        value, gap = attained(case, goal, worse)
        assert 0 < value / least - 1 <= gap * (1 + 1e-9)


def test_cells_tied_at_the_threshold_share_the_rest_of_the_budget():
    x = np.array([-2.0, -1, 0, 1, 2])
    weights = np.full(5, 0.2)
    information = outer_field(np.vstack([np.ones(5), x]))
    form = ClosedForm(weights, np.zeros((1, 1)), None, information, np.array([[0.0], [1.0]]))
    cells = Cells(weights, np.full(5, 0.05), np.ones(5), (Resource(),))
    found = solve(Goal(np.array([0.53]), np.ones(1)), cells, form, 0.5)
    assert found.pi == pytest.approx([1, 0.3, 0.05, 0.3, 1], abs=1e-9)


def test_double_sampling_has_cochrans_rates():
    weights, sd, cost = np.array([0.3, 0.7]), np.array([2.0, 1.0]), np.array([9.0, 16.0])
    between, phase1_cost = 5.0, 0.5
    form = ClosedForm(weights, np.array([[between]]), outer_field(sd[None]))
    cells = Cells(weights, np.full(2, 1e-3), np.ones(2), (Resource(cost),))
    found = solve(Goal(np.array([INF]), np.ones(1), phase1_cost=phase1_cost), cells, form, 0.5)
    assert found.pi == pytest.approx(sd * np.sqrt(phase1_cost / (cost * between)), rel=1e-9)


def test_a_floor_that_uses_the_whole_budget_is_optimal():
    case = Random(1, 9, "both")
    goal = Goal(np.array([INF, case.lower[0], INF]), np.ones(2))
    found = solve(goal, case.cells, case.form, case.level)
    assert (found.pi == case.lower).all()
    assert attained(case, goal, found)[1] < 1e-10


@pytest.mark.parametrize("count", [1, 7, 200_000])
@pytest.mark.parametrize("share", [1e-6, 0.3, 0.999999])
def test_box_limited_allocation_spends_its_budget(count, share):
    rng = np.random.default_rng(count)
    score, cost = rng.lognormal(0, 4, count), rng.uniform(1, 9, count)
    lower = rng.uniform(0.1, 2, count)
    upper = lower + rng.exponential(20, count)
    budget = cost @ (lower + share * (upper - lower))
    allocation = scaled(neyman_scale(score, cost, lower, upper, budget), score, lower, upper)
    assert cost @ allocation == pytest.approx(budget, rel=1e-12)


def test_a_budget_beyond_every_useful_cell_is_not_spent():
    score = np.array([0.0, 2.0])
    scale = neyman_scale(score, np.ones(2), 0.1, 1.0, 1.5)
    assert list(scaled(scale, score, 0.1, 1.0)) == [0.1, 1.0]


@pytest.mark.parametrize("aim", ["fraction", "cost", "D"])
def test_screening_agrees_with_a_solve_over_every_cell(aim):
    case = Random(5, 4000, "regression")
    goal = case.goal(aim)
    goal = replace(goal, budgets=goal.budgets[:2])
    case.cells = replace(case.cells, resources=case.cells.resources[:2])
    start = np.full(4000, case.level)

    def whole(cells, form):
        return interior_point(goal, cells, form, (cells.lower + cells.upper) / 2, 1e-13, 300)

    value, gap = attained(case, goal, screened(goal, case.cells, case.form, start, whole))
    assert value == pytest.approx(attained(case, goal, whole(case.cells, case.form))[0], rel=1e-10)
    assert gap < 1e-11
