"""Plans over strata that are fixed, constant or extreme, against a greedy solution."""

import heapq
import itertools

import numpy as np
import pandas as pd
import pytest
from planning.studies import mean, strata
from scipy import optimize, sparse

from boundcalc import InputError, NoAnswerError, Study
from boundcalc._planning.convex.bethel import BethelProblem, solve_bethel
from boundcalc._planning.integer.cheapest import cheapest_counts


def variance(sizes, sds, n, response=1):
    return float((sizes * sds) ** 2 @ (1 / (n * response) - 1 / sizes)) / sizes.sum() ** 2


def greedy(sizes, sds, least, limit):
    """Add the unit that lowers the variance most until it is small enough, which is optimal."""
    n, squares = least.astype(float), (sizes * sds) ** 2
    queue = [(-squares[h] / (n[h] * (n[h] + 1)), h) for h in np.flatnonzero(n < sizes)]
    heapq.heapify(queue)
    while variance(sizes, sds, n) > limit:
        h = heapq.heappop(queue)[1]
        n[h] += 1
        if n[h] < sizes[h]:
            heapq.heappush(queue, (-squares[h] / (n[h] * (n[h] + 1)), h))
    return n


@pytest.mark.parametrize(
    "seed", [*range(16), *[pytest.param(seed, marks=pytest.mark.slow) for seed in range(16, 150)]]
)
def test_a_plan_matches_the_greedy_solution_and_can_be_drawn(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 12)
    sizes = np.ceil(rng.lognormal(3.5, 1.5, count)).astype(int)
    sds = rng.lognormal(0, rng.choice([1, 4]), count) * (rng.random(count) > 0.2)
    fixed = rng.random(count) < 0.25
    sds[fixed] *= 10.0 ** rng.integers(0, 8)
    least = np.where(fixed, sizes, np.minimum(rng.integers(1, 4), sizes))
    limit = (variance(sizes, sds, least) or 1) * 10 ** rng.uniform(-3, 0.2)
    tables = {"optimize": {"min_n": "low"}, "plan": {"se": limit**0.5}}
    study = strata(sizes, sds, columns={"low": least}, **tables)
    plan = study.plan()
    assert plan.n == greedy(sizes, sds, least, limit).sum()
    assert plan.strata.exact and plan.gap < 1e-9
    assert plan.se_achieved[0] == pytest.approx(variance(sizes, sds, plan.strata.n) ** 0.5)
    fielded = study.replace(design=plan.design)
    assert fielded.bounds().se_fp[0] == pytest.approx(plan.se_achieved[0], rel=1e-6, abs=1e-12)
    drawn = fielded.draw(seed=1).to_frame().h.value_counts().sort_index()
    assert drawn.tolist() == plan.strata.n.tolist()
    assert "nan" not in str(plan).lower()


def test_with_no_variance_anywhere_the_allocation_is_proportional():
    best = strata([100, 300, 600], [0, 0, 0], optimize={"n": 50}).optimize()
    assert best.strata.n.tolist() == [5, 15, 30]
    assert any("in proportion" in note for note in best.notes)


def test_a_domain_with_no_variance_needs_only_the_fewest_units():
    tables = {"target": {"mu": {"of": "E[Y]", "by": "h"}}, "optimize": {}, "plan": {"se": 1}}
    plan = strata([500, 500], [0, 10], **tables).plan()
    assert plan.strata.n.tolist() == [2, 84] and plan.binding == ("mu[b]",)


def test_whole_numbers_that_are_not_proved_say_how_far_off_they_may_be():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"h": range(120), "N": rng.integers(200, 900, 120)})
    frame = frame.assign(d=frame.h // 4, S=rng.lognormal(0, 0.5, 120))
    plan = mean(
        "S^2",
        centre="0",
        frame={"file": frame, "count": "N"},
        target={"all": "E[Y]", "part": {"of": "E[Y]", "by": "d"}},
        design={"kind": "stratified", "strata": "h"},
        optimize={},
        plan={"se": {"all": 0.026, "part": 0.15}},
    ).plan()
    assert not plan.strata.exact and "all" in plan.binding and len(plan.binding) < 31
    assert plan.n_real <= plan.n < 1.01 * plan.n_real
    assert (plan.se_achieved <= plan.se_wanted * (1 + 1e-10)).all()
    text = " ".join(str(plan).split())
    assert "above the least" in text and "least sample" not in text


@pytest.mark.parametrize("seed", range(12))
def test_bethels_problem_against_a_general_solver_and_enumeration(seed):
    rng = np.random.default_rng(seed)
    sizes, cost = rng.integers(4, 12, 4).astype(float), rng.integers(1, 5, 4)
    variances = rng.lognormal(0, 2, (3, 4)) * (rng.random((3, 4)) < 0.6)
    room = variances @ (1 / rng.uniform(0.3, 0.9, 4) - 1) + 1e-9
    problem = BethelProblem(sparse.csr_array(variances), room, cost * sizes, 1 / sizes, np.ones(4))
    best = solve_bethel(problem)
    reference = optimize.minimize(
        lambda y: problem.cost @ (1 / y),
        np.ones(4),
        method="SLSQP",
        bounds=[(1, size) for size in sizes],
        constraints={"type": "ineq", "fun": lambda y: 1 - variances @ (y - 1) / room},
        options={"ftol": 1e-12},
    )
    assert problem.cost @ best.pi == pytest.approx(reference.fun, rel=1e-6)
    assert best.least_cost == pytest.approx(problem.cost @ best.pi, rel=1e-10)
    every = np.array([*itertools.product(*[range(1, int(size) + 1) for size in sizes])])
    enough = ((sizes / every - 1) @ variances.T <= room).all(1)
    assert (
        cost @ cheapest_counts(problem, sizes, np.arange(4)).counts == (every[enough] @ cost).min()
    )


def test_the_same_margin_in_each_of_many_strata_is_exact():
    homes = np.random.default_rng(1).integers(50, 30_000, 2000)
    plan = Study(
        frame={"file": pd.DataFrame({"district": range(2000), "homes": homes}), "count": "homes"},
        phase2={"Y": "Bernoulli(0.5)"},
        target={"rate": {"of": "E[Y]", "by": "district"}},
        design={"kind": "stratified", "strata": "district"},
        optimize={},
        plan={"se": 0.05},
    ).plan()
    assert (plan.strata.n == np.ceil(100 / (1 + 100 / homes) - 1e-9)).all()
    assert plan.strata.exact and len(plan.binding) == 2000
    assert "1,960 more strata" in str(plan)


def test_limits_of_different_kinds_are_mixed_and_the_closest_entry_wins():
    targets = {"all": "Total[Y]", "part": {"of": "E[Y]", "by": "h"}}
    asked = {"cv": {"all": 0.5}, "half_width": {"part": 2, "part[b]": 4}, "se": {"part[c]": 3}}
    plan = strata([900] * 3, [10] * 3, target=targets, optimize={}, plan=asked).plan()
    assert plan.se_wanted == pytest.approx([135_000, 2 / 1.959964, 4 / 1.959964, 3])
    assert plan.binding == ("part[a]", "part[b]", "part[c]")
    assert plan.strata.n.tolist() == [87, 24, 11]


def test_a_family_s_name_weights_all_its_members():
    targets = {"all": "E[Y]", "part": {"of": "E[Y]", "by": "h"}}
    limits = {"n": 60, "weights": {"part": 1, "part[c]": 4}}
    best = strata([1000, 5000, 9000], [1, 3, 1], target=targets, optimize=limits).optimize()
    assert best.strata.n.tolist() == [10, 30, 20]


def test_a_one_sided_test_and_its_centre():
    asked = {"effect": 2, "power": 0.8, "sides": 1}
    plan = mean("100", centre="0", size=500, design={"kind": "srswor"}, plan=asked).plan()
    usual = 100 * (1.6448536 + 0.8416212) ** 2 / 4
    assert plan.n_real == pytest.approx(usual / (1 + usual / 500))
    assert any("own value" in note and "needs 155 units" in note for note in plan.notes)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"plan": {"se": 1, "sides": 1}}, "goes with effect"),
        ({"plan": {"effect": 1, "power": 0.8, "sides": 3}}, "must be 1"),
        ({"plan": {"se": 1, "estimator": "ratio"}}, "not known"),
        ({"plan": {"se": 1, "estimator": "greg"}, "optimize": {"estimator": "efficient"}}, "both"),
        ({"plan": {"se": 1}, "optimize": {"take": [2, 9]}}, "has no PSUs"),
        ({"plan": {"se": 1, "deff": 2}}, "icc"),
    ],
)
def test_bad_keys_are_refused_with_their_cause(tables, words):
    with pytest.raises(InputError, match=words):
        strata([50, 50], [1, 2], **tables).plan()


@pytest.mark.parametrize(("phase1_cost", "skipped"), [(0.01, False), (3, True)])
def test_it_says_when_phase_1_does_not_pay(phase1_cost, skipped):
    limits = {"cost": 10, "phase1_cost": phase1_cost}
    tables = {"phase1": {"X": "Normal(0, 1)"}, "design": {"kind": "srswor"}, "optimize": limits}
    study = mean("3", plan={"se": 0.1}, **tables)
    assert any("400 units" in note and "4,000" in note for note in study.plan().notes) == skipped
    assert any("Skipping" in note for note in study.optimize().notes) == skipped


def test_nonresponse_can_put_a_precision_out_of_reach():
    design = {"kind": "stratified", "strata": "h", "response": 0.5}
    with pytest.raises(NoAnswerError, match=r"census of all 100 units, is se = 0\.1\..*response"):
        strata([50, 50], [1, 1], design=design, optimize={}, plan={"se": 0.05}).plan()


def test_a_target_whose_gradient_is_0_is_refused():
    study = Study(
        phase1={"A": "Bernoulli(0.5)"},
        phase2={"Y": "Normal(0, 1)"},
        target={"r2": "Corr[Y, A]^2", "mu": "E[Y]"},
        design={"kind": "srswor"},
        plan={"se": 0.1},
    )
    with pytest.raises(NoAnswerError, match="r2: its gradient is 0"):
        study.plan()
    assert study.replace(plan={"se": {"mu": 0.1}}).plan().n == 100


def test_a_census_of_a_frame_s_stratum_leaves_no_trace_of_its_variance():
    frame = pd.DataFrame({"h": np.repeat([*"abc"], [4421, 755, 1018])})
    design = {"kind": "stratified", "strata": "h"}
    tables = {"frame": frame, "design": design, "optimize": {}, "plan": {"se": 0.02}}
    plan = mean("where(h == 'a', 1e20, 1)", centre="0", **tables).plan()
    sizes, sds = np.array([4421, 755, 1018]), np.array([0, 1, 1])
    assert plan.n == greedy(sizes, sds, np.array([4421, 2, 2]), 0.02**2).sum()
    assert plan.strata.size.tolist() == sizes.tolist()
