"""Sample sizes, against textbook formulas, CVXPY and enumeration."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from planning.studies import POISSON, mean, random_frame, slope, strata
from scipy import stats

from boundcalc import InputError, NoAnswerError, Study

SRS, NORMAL = {"kind": "srswor"}, {"X": "Normal(1, 1)"}
Z = stats.norm.ppf


@pytest.mark.parametrize("size", [None, 2000])
@pytest.mark.parametrize(
    ("plan", "se"),
    [
        ({"se": 0.7}, 0.7),
        ({"cv": 0.008}, 0.8),
        ({"half_width": 2, "level": 0.99}, 2 / Z(0.995)),
        ({"effect": -3, "power": 0.9}, 3 / (Z(0.975) + Z(0.9))),
    ],
)
def test_simple_random_sampling(plan, se, size):
    study = mean("225", centre="100", design=SRS, size=size, plan=plan)
    large = 225 / se**2
    found = study.plan()
    n = large / (1 + large / size) if size else large
    assert abs(found.n_real / n - 1) <= found.rel_error < 1e-9
    assert found.n == found.cost == found.n_conventional == math.ceil(n)
    assert found.se_achieved[0] == pytest.approx(15 * (1 / found.n - 1 / (size or np.inf)) ** 0.5)
    assert study.set({"plan.center": "sp"}).plan().n_real == pytest.approx(large, rel=1e-9)


def test_a_size_that_is_whole_is_not_raised():
    assert mean("225", centre="1", design=SRS, plan={"se": 1}).plan().n == 225
    census = mean("225", centre="1", design=SRS, size=100, plan={"se": 1.5, "centre": "sp"})
    assert census.plan().n == 100


def test_the_conventional_estimator_does_without_the_covariate():
    found = mean("1", centre="3*X", phase1=NORMAL, design=SRS, plan={"se": 0.07}).plan()
    assert (found.n, found.n_conventional) == (math.ceil(1 / 0.0049), math.ceil(10 / 0.0049))
    assert found.bounds is None and found.to_dict()["sigma_sp"] is None


def test_neyman_in_a_very_large_population():
    found = mean("exp(X)", phase1=NORMAL, optimize={}, plan={"se": 0.1}).plan()
    assert found.n_real == pytest.approx(100 * math.exp(0.625) ** 2, rel=1e-7)


@pytest.mark.parametrize(
    "design",
    [
        {"kind": "poisson", "pi": "expit(X - 2)"},
        {"kind": "rejective", "measure": "V", "fraction": 0.9},
        {"kind": "pps", "measure": "V"},
    ],
)
def test_a_declared_design_keeps_its_shape(design):
    frame = random_frame(1, 300)
    study = mean("V", frame=frame, design=design, plan={"se": 0.06})
    found = study.plan()
    pi = found.frame().pi.to_numpy()
    assert np.sqrt((1 / pi - 1) @ frame.V) / 300 == pytest.approx(0.06, rel=1e-9)
    assert pi.sum() == pytest.approx(found.n_real)
    shape = frame.V if "measure" in design else stats.logistic.cdf(frame.X - 2)
    ratio = ((-np.log1p(-pi) if design["kind"] == "pps" else pi) / shape)[pi < 0.999]
    assert np.ptp(ratio) < 1e-9 * ratio.max()
    assert study.replace(design=found.design).bounds().se_fp[0] == pytest.approx(0.06, rel=1e-9)


def test_declared_strata_are_scaled_and_capped():
    design = {"kind": "stratified", "strata": "h", "n": {"a": 10, "b": 10}}
    found = strata([20, 980], [5, 3], design=design, plan={"se": 0.2}).plan()
    n = 1 / (0.04 / (0.98 * 3) ** 2 + 1 / 980)
    assert found.strata.n_real == pytest.approx([20, n])
    assert list(found.strata.n) == [20, math.ceil(n)]


@pytest.mark.parametrize("seed", range(4))
def test_bethels_problem(seed):
    rng = np.random.default_rng(seed)
    sizes, costs, sds = rng.integers(8, 25, 3), rng.integers(1, 9, 3), rng.lognormal(0, 1, (2, 3))
    spread = (sizes * sds / sizes.sum()) ** 2
    limits = spread @ (3 / sizes) - spread @ (1 / sizes)
    found = strata(
        sizes,
        sds[0],
        columns={"T": sds[1], "c": costs},
        phase2={"A": {"mean": 1, "sd": "S"}, "B": {"mean": 1, "sd": "T"}},
        target={"a": "E[A]", "b": "E[B]", "free": "E[A - B]"},
        optimize={"cost": "c"},
        plan={"se": {"b": limits[1] ** 0.5, "a": limits[0] ** 0.5}},
    ).plan()
    n = cp.Variable(3)
    allowed = [n >= 2, n <= sizes, spread / limits[:, None] @ (cp.inv_pos(n) - 1 / sizes) <= 1]
    least = cp.Problem(cp.Minimize(costs @ n), allowed).solve(solver=cp.CLARABEL)
    assert found.cost_real == pytest.approx(least, rel=1e-6)
    every = np.array([*itertools.product(*[range(2, size + 1) for size in sizes])])
    enough = ((1 / every - 1 / sizes) @ spread.T <= limits * (1 + 1e-12)).all(1)
    assert found.cost == (every[enough] @ costs).min()
    assert (found.se_achieved <= found.se_wanted * (1 + 1e-9)).all()


def test_a_plan_and_an_optimum_are_inverse():
    study = slope("exp(X/2)", phase1=NORMAL, size=5000, optimize={"n": 400, "floor": 0.01})
    se = float(study.optimize().se_sp[0])
    found = study.replace(plan={"se": se, "centre": "sp"}).plan()
    assert found.n_real == pytest.approx(400, rel=1e-8)


@pytest.mark.parametrize("targets", [{"a": "E[Y]"}, {"a": "E[Y]", "half": "E[Y]/2"}])
def test_double_sampling_costs_what_cochran_says(targets):
    found = mean(
        "(1 + X)^2",
        centre="10*X",
        phase1={"X": "Bernoulli(0.5)"},
        target=targets,
        optimize={"cost": 16, "phase1_cost": 1},
        plan={"se": 0.1},
    ).plan()
    assert found.size == 5500
    assert found.cost_real == pytest.approx((5 + 1.5 * 4) ** 2 / 0.01, rel=1e-9)


def test_two_phases_with_a_costly_covariate():
    study = Study(
        parameters={"b0": -2, "b1": 1},
        phase1={"Y": "Bernoulli(expit(b0 + b1*Z))"},
        phase2={"Z": "Normal(0, 1)"},
        model={"assume": ["law(Y)"], "unknown": ["b0", "b1"]},
        target={"slope": "b1"},
        design={"kind": "stratified", "strata": "Y"},
        size=100_000,
        optimize={},
        plan={"se": 0.1, "centre": "sp"},
    )
    found = study.plan()
    assert found.gap <= 1e-8
    assert 0.0999 < study.replace(design=found.design).bounds().se_sp[0] <= 0.1


@pytest.mark.parametrize(
    ("tables", "best"),
    [
        (
            {"design": SRS, "plan": {"se": 1, "centre": "sp"}},
            "census of all 100 units, is se = 1.5",
        ),
        ({"optimize": {}, "plan": {"cv": 0.01, "centre": "sp"}}, "cv = 0.015"),
        ({"optimize": {"ceiling": 0.2}, "plan": {"se": 1}}, "ceiling, is se = 3"),
    ],
)
def test_out_of_reach_says_what_can_be_reached(tables, best):
    with pytest.raises(NoAnswerError, match=best):
        mean("225", centre="100", size=100, **tables).plan()


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ({}, "precision is missing"),
        ({"se": 1, "cv": 0.1}, "Keep one"),
        ({"se": 0}, "above 0"),
        ({"se": {"nu": 1}}, "not a target"),
        ({"cv": 0.1}, "no coefficient of variation"),
        ({"effect": 1}, "power: it is missing"),
        ({"effect": 1, "power": 80}, "between"),
        ({"half_width": 1, "level": 95}, "confidence level"),
        ({"se": 1, "centre": "census"}, "not known"),
    ],
)
def test_a_bad_precision_is_refused(plan, words):
    with pytest.raises(InputError, match=words):
        mean("1", centre="X - 1", phase1=NORMAL, design=SRS, plan=plan).plan()


def test_a_threshold_rule_needs_a_size():
    with pytest.raises(InputError, match="Set size"):
        slope(phase1=NORMAL, design=POISSON, optimize={}, plan={"se": 0.1}).plan()


def test_phase_1_grows_until_whole_numbers_fit_under_a_ceiling():
    limits = {"phase1_cost": 100, "ceiling": 0.2}
    found = mean("1", centre="0", design=SRS, optimize=limits, plan={"se": 0.07}).plan()
    assert (found.n, found.size) == (205, 1025)


def test_a_precision_lost_in_rounding_is_refused():
    tables = {"frame": random_frame(0), "optimize": {}, "plan": {"se": 1e-9}}
    with pytest.raises(NoAnswerError, match="all but a trace"):
        mean("1e-16*V", centre="100*X", **tables).plan()
    assert mean("1e-16*V", centre="0", **tables).plan().se_achieved == pytest.approx(
        1e-9, rel=1e-8, abs=0
    )


@pytest.mark.parametrize(("unit", "se"), [(0.05, 0.5), (1, 0.41), (0.3, 0.77)])
def test_whole_units_are_traded_against_phase_1(unit, se):
    found = mean(
        "(1 + 2*X)^2",
        centre="4*X",
        phase1={"X": "Bernoulli(0.5)"},
        design={"kind": "stratified", "strata": "X"},
        optimize={"cost": 10, "phase1_cost": unit},
        plan={"se": se},
    ).plan()
    a, b = np.mgrid[2:80, 2:80]
    room = np.maximum(se**2 - 0.25 / a - 2.25 / b, 1e-9)
    sizes = np.maximum(np.ceil(4 / room - 1e-9), 2 * np.maximum(a, b))
    assert found.cost == pytest.approx((10 * (a + b) + unit * sizes).min())
    assert found.se_achieved[0] <= se * (1 + 1e-10)
    first = max(0.5 * (2 + 2 * (unit / 10) ** 0.5) / se**2, 2)  # Cochran's n, or else min_n
    real = 10 * first + (1.5 * 10**0.5 + 2 * unit**0.5) ** 2 / (se**2 - 0.25 / first)
    assert abs(found.cost_real / real - 1) <= found.rel_error < 1e-10


def test_a_true_value_of_0_is_shown_as_0():
    tables = {"phase1": {"X": "Uniform(-1, 1)"}, "size": 1000, "plan": {"se": 0.1}}
    row = str(mean("1", centre="X + 0.1*X^3", **tables).plan()).split("\nmu ")[-1]
    assert row.split()[0] == "0"


def test_other_strata_make_up_for_a_size_that_is_rounded_down():
    study = mean(
        "where(H == 1, 300^2, 1)",
        centre="0",
        size=1000,
        phase1={"H": "Categorical([0.0109, 0.9891])"},
        design={"kind": "stratified", "strata": "H", "pi": "where(H == 1, 0.9, 0.01)"},
        plan={"se": 0.31},
    )
    room = 310**2 - 300**2 * 10.9 * (10.9 / 10 - 1)
    assert study.plan().strata.n.tolist() == [10, math.ceil(989.1**2 / (room + 989.1))]
