"""Simulations against closed forms, the engine's own variances, and deliberately wrong bounds."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.linear_model import LinearRegression

from boundcalc import InputError, NoAnswerError, Study
from boundcalc._cli.main import main
from boundcalc._sampler.estimation.options import read_options

BASE = Study(
    size=1500,
    parameters={"rho": [0.2, 0.35], "b0": 1, "b1": 2},
    phase1={"H": "Categorical([0.4, 0.6])", "X": "Uniform(-1, 1)"},
    phase2={"Y": {"mean": "b0 + b1*X + H", "variance": "exp(X)"}},
    target={"mu": "E[Y]"},
    design={"kind": "poisson", "pi": "rho[H]"},
    estimate={"learner": "linear"},
)
STRATA = {"strata": "H", "pi": "rho[H]"}
DESIGNS = {
    "poisson": {"kind": "poisson", "pi": "rho[H]"},
    "srswor": {"kind": "srswor", "fraction": 0.3},
    "stratified": {"kind": "stratified", **STRATA},
    "cluster": {"kind": "cluster", "psu_size": [3, 5], **STRATA},
    "pps": {"kind": "pps", "measure": "2 + X", "draw_rate": 0.3},
    "rejective": {"kind": "rejective", "measure": "2 + X", "fraction": 0.3},
    "two_stage": {"kind": "two_stage", "psu_size": [5, 7], "take": 3, **STRATA},
    "product": {"kind": "two_stage", "psu_size": 5, "psu_pi": 0.5, "unit_pi": "0.6 + 0.2*X"},
}
NORMAL = {"Y": "Normal(b0 + b1*X, 1 + X/2)"}
LINE = {"assume": ["mean(Y)"], "unknown": ["b0", "b1"]}
KINDS = {
    "ratio and variance": {"target": {"r": "E[X*Y]/E[Y]", "v": "Var[Y]", "d": "E[Y | X > 0]"}},
    "quantile": {"target": {"q": "Quantile[Y, 0.75]", "top": "E[Y | Y > Quantile[Y, 0.5]]"}},
    "nested": {"target": {"v": "E[Var[Y | X]]"}},
    "regression": {"model": LINE, "target": {"b1": "b1", "mu": "E[Y]", "root": "b0/b1"}},
    "logistic": {
        "model": LINE,
        "phase2": {"Y": "Bernoulli(expit(b0 - b1*X))"},
        "target": {"b": "b1"},
    },
    "likelihood": {"model": LINE | {"assume": ["law(Y)"]}, "target": {"b": "b1"}},
    "median": {"model": LINE | {"assume": ["P[Y <= b0 + b1*X | X] = 0.5"]}, "target": {"b": "b1"}},
    "known moment": {"model": {"assume": ["E[Y - 2*X] = 1"]}, "target": {"m": "E[Y^2]"}},
    "projection": {
        "model": {
            "assume": ["E[Y - a - b*X^3] = 0", "E[X^3*(Y - a - b*X^3)] = 0"],
            "unknown": ["a", "b"],
        },
        "target": {"b": "b"},
    },
    "costly covariate": {
        "phase1": {"Y": "Normal(b0 + b1*Z, 1)"},
        "phase2": {"Z": "Categorical([0.3, 0.4, 0.3])"},
        "model": LINE,
        "target": {"b": "b1"},
        "design": {"kind": "poisson", "pi": "where(abs(Y - 5) > 2, 0.5, 0.2)"},
    },
}


def assert_matches_theory(result):
    assert result.confirmed and not result.failures
    bounds = result.bounds
    for row in result.rows:
        j, key = bounds.targets.index(row.target), f"sigma_{row.centre}"
        assert abs(row.coverage - 0.95) < 0.06, row
        source = bounds.conventional if row.estimator == "conventional" else bounds
        if source is not None:
            ratio = row.sd / np.sqrt(getattr(source, key)[j, j])
            assert abs(ratio - 1) < 4 * row.sd_ratio_se / row.sd_ratio, row
            # Estimated variances vary far less than errors do, so this is the sharp check.
            estimated = result.standard_errors(row.target, row.estimator, row.centre)
            assert np.mean(estimated**2) == pytest.approx(getattr(source, key)[j, j], rel=0.12), row


@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_attains_its_bound(name):
    result = BASE.replace(design=DESIGNS[name]).simulate(reps=250, seed=1)
    assert {row.estimator for row in result.rows} == {"oracle", "feasible", "conventional"}
    assert_matches_theory(result)


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_target_attains_its_bound(name):
    study = BASE.replace(**({"phase2": NORMAL, "estimate": None} | KINDS[name]))
    result = study.simulate(reps=200, seed=2)
    assert not any("linearised" in note for note in result.notes)
    assert_matches_theory(result)


OPERATORS = {
    "Gini": {"phase2": {"Y": "LogNormal(X/2, 0.3)"}, "target": {"g": "Gini[Y]"}},
    "average density": {"phase2": {"Y": "Normal(X, 1)"}, "target": {"f": "E[Density[Y | X]]"}},
    "shifted dose": {
        "phase2": {"A": "Normal(X, 1)", "Y": "Normal(A + X, 1)"},
        "target": {"t": "E[at(E[Y | A, X], A = A + 0.5)]"},
    },
    "independent error": {
        "phase2": {"Y": "Logistic(b1*X, 1)"},
        "model": {"assume": ["independent(Y - b1*X, X)"], "unknown": ["b1"]},
        "target": {"b": "b1"},
    },
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_oracle_attains_the_bounds_of_copies_densities_and_independence(name):
    result = BASE.replace(**OPERATORS[name]).simulate(reps=150, seed=2, estimators="oracle")
    assert ("linearisation" in result.verdict) == (name == "independent error")
    assert_matches_theory(result)


@pytest.mark.parametrize("key", ["sigma_sp", "sigma_fp"])
@pytest.mark.parametrize("factor", [0.65, 1.5])
def test_a_wrong_bound_is_flagged(monkeypatch, key, factor):
    right = BASE.bounds()
    wrong = replace(right, **{key: getattr(right, key) * factor})
    monkeypatch.setattr(Study, "bounds", lambda _: wrong)
    result = BASE.simulate(reps=600, seed=3, size=600, estimators="oracle")
    assert result.confirmed is False
    assert f"does not confirm the bound for mu ({key[-2:]})" in result.verdict


def test_a_wrong_true_value_is_flagged(monkeypatch):
    wrong = replace(right := BASE.bounds(), values=right.values + 0.05)
    monkeypatch.setattr(Study, "bounds", lambda _: wrong)
    assert "bias" in BASE.simulate(reps=200, seed=3, estimators="oracle").verdict


def test_a_linearised_oracle_says_so():
    result = BASE.replace(phase2=NORMAL, target={"v": "Var[E[Y | X]]"}).simulate(reps=200, seed=1)
    assert result.confirmed and "For v, only a linearised oracle" in result.notes[0]


def test_only_the_conventional_estimates_that_need_it_are_linearised():
    target = {"b": "b1", "v": "E[Var[Y | X]]"}
    result = BASE.replace(phase2=NORMAL, model=LINE, target=target).simulate(reps=200, seed=1)
    assert any("least squares. For v it is linearised." in note for note in result.notes)
    assert_matches_theory(result)


def test_a_small_bound_far_from_zero_is_not_taken_for_zero():
    study = BASE.replace(phase2={"Y": "Normal(1e9 + X, 0.001)"})
    row = study.simulate(reps=200, seed=1, estimators="oracle").rows[1]
    assert row.sd_ratio == pytest.approx(1, abs=0.2)


def test_a_slope_does_not_depend_on_the_origin_of_its_regressor():
    study = BASE.replace(phase2={"Y": "Normal(b0 + b1*X, 1)"}, model=LINE, target={"b": "b1"})
    near, far = (
        study.set({"phase1.X": f"Normal({origin}, 1)"}).simulate(reps=10, seed=1)
        for origin in (0, 10**6)
    )
    for estimator in ("oracle", "feasible", "conventional"):
        for read in (type(near).errors, type(near).standard_errors):
            ours, theirs = (read(own, "b", estimator, "fp") for own in (near, far))
            np.testing.assert_allclose(ours, theirs, atol=0.01)


def test_a_bound_of_zero():
    result = BASE.replace(target={"x": "E[X]"}).simulate(reps=100, seed=1, estimators="oracle")
    assert result.confirmed and (result.rows[1].sd_ratio, result.rows[1].sd) == (None, 0)


def test_failed_repetitions_are_reported_and_not_dropped():
    study = BASE.replace(phase2=NORMAL, target={"rare": "E[Y | X > 0.98]"})
    result = study.simulate(size=400, reps=60, seed=1, estimators="conventional")
    failed = np.flatnonzero(np.isnan(result.errors(estimator="conventional")))
    assert 0 < len(failed) < 60 and failed.tolist() == [f.repetition for f in result.failures]
    assert result.rows[0].failed == len(failed) and result.rows[0].coverage <= 1 - len(failed) / 60
    assert f"failed in {len(failed)} of 60" in " ".join(str(result).split())


def test_a_fixed_frame_has_the_textbook_variance():
    y = np.random.default_rng(0).gamma(2, size=300)
    study = Study(
        frame=pd.DataFrame({"y": y}),
        phase2={"y": {"mean": 0, "variance": 1}},
        target={"mu": "E[y]"},
        design={"kind": "srswor", "n": 100},
    )
    result = study.simulate(reps=2000, seed=1, fixed=True, estimators="conventional")
    (row,) = result.rows
    assert row.sd == pytest.approx(np.sqrt(300 * (1 - 1 / 3) * y.var(ddof=1) / 100), rel=0.06)
    assert abs(row.bias) < 4 * row.bias_se and row.centre == "fp" and result.confirmed is None


def test_any_regressor_can_be_the_learner():
    own, theirs = (
        BASE.simulate(reps=3, seed=4, learner=learner).errors(estimator="feasible")
        for learner in ("linear", LinearRegression())
    )
    np.testing.assert_allclose(own, theirs, atol=1e-6)


@pytest.mark.slow
def test_one_seed_gives_one_result_on_any_workers():
    from distributed import LocalCluster

    study = BASE.replace(**KINDS["costly covariate"])
    alone = study.simulate(reps=12, seed=5)
    assert study.simulate(reps=12, seed=5, jobs=2).to_dict() == alone.to_dict()
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster:
        remote = study.simulate(reps=12, seed=5, scheduler=cluster.scheduler_address)
    assert remote.to_dict() == alone.to_dict()
    assert study.simulate(reps=12, seed=6).rows != alone.rows


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"reps": 1}, InputError, "reps"),
        ({"seed": -1}, InputError, "seed"),
        ({"jobs": 0}, InputError, "jobs"),
        ({"size": 10**9}, InputError, "size"),
        ({"size": 5}, NoAnswerError, "size"),
        ({"estimators": "oracel"}, InputError, "Did you mean 'oracle'"),
        ({"learner": LinearRegression}, InputError, "learner"),
    ],
)
def test_refusals(options, error, words):
    with pytest.raises(error, match=words):
        BASE.simulate(**options)


def test_the_verb_prints_the_rows_of_its_seed(tmp_path):
    (path := tmp_path / "study.toml").write_text(
        'phase2.Y = "Normal(0, 1)"\ntarget.mu = "E[Y]"\ndesign = { kind = "poisson", pi = 0.5 }'
    )
    done = CliRunner().invoke(main, ["simulate", str(path), "--json", "--reps", "20"])
    printed = json.loads(done.stdout)
    again = Study.load(path).simulate(reps=20, seed=printed["seed"])
    assert printed["rows"] == again.to_dict()["rows"]
    assert printed["rows"][0]["sd_ratio"] == pytest.approx(again.errors().std(ddof=1) / 2**0.5)


def test_the_learner_is_given_derived_variables():
    study = BASE.replace(
        phase1={"X": "Normal(0, 1)", "Z": "Uniform(0, 1)", "wave": "sin(9*X*Z)", "x": "X/2 - 1"},
        phase2={"Y": "Normal(3*wave, 0.5)"},
        design=DESIGNS["srswor"],
    )
    assert read_options(study._spec).names == ("X", "Z", "wave")
    assert_matches_theory(study.simulate(reps=200, seed=1))


def test_a_bound_of_zero_allows_errors_of_a_smaller_order():
    study = BASE.replace(
        parameters={"m": 1, "s": 1},
        phase1={"X": "Normal(m, s)"},
        phase2={"Y": "Normal(X^2, 1)"},
        model={"assume": ["law(X)"], "unknown": ["m", "s"]},
        target={"m": "m"},
        design=DESIGNS["srswor"],
    )
    result = study.simulate(size=5000, reps=100, seed=1, estimators="oracle")
    assert result.rows[1].sd_ratio is None and result.rows[1].sd > 0
    assert result.confirmed


def test_a_wrong_bound_of_zero_is_flagged(monkeypatch):
    wrong = replace(right := BASE.bounds(), sigma_fp=0 * right.sigma_fp)
    monkeypatch.setattr(Study, "bounds", lambda _: wrong)
    assert "the bound is 0, but" in BASE.simulate(reps=100, seed=3, estimators="oracle").verdict


def test_least_squares_finds_the_place_of_a_kink():
    study = BASE.replace(
        parameters={"b0": 0.2, "b1": 1},
        phase2={"Y": "Normal(b1*max(X - b0, 0), 0.1)"},
        model=LINE,
        target={"place": "b0"},
        design=DESIGNS["srswor"],
    )
    assert_matches_theory(study.simulate(reps=150, seed=1))


def test_a_study_with_no_rate_is_simulated_as_it_is_planned():
    study = BASE.replace(size=None, design={"kind": "srswor"}, plan={"se": 0.1})
    result = study.simulate(size=2000, reps=200, seed=1, estimators="oracle")
    assert result.errors(centre="fp").std() / 2000**0.5 == pytest.approx(0.1, rel=0.15)
    with pytest.raises(InputError, match="size: it is missing, so the plan"):
        study.simulate()
