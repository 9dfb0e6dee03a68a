"""Sweeps, the loss under a wrong guess, and the planning verbs."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from planning.studies import mean

from boundcalc import InputError
from boundcalc._cli.main import main

EXAMPLES = Path(__file__).parents[2] / "examples"


def guessed(**tables):
    design = {"kind": "poisson", "pi": "0.1 + 0.2*X"}
    given = {"phase1": {"X": "Bernoulli(0.5)"}, "parameters": {"s": 3}, "design": design}
    return mean("where(X == 1, s^2, 1)", **given | tables)


def test_parameters_and_the_fraction_are_crossed():
    table = guessed().sweep({"s": np.array([1, 2]), "fraction": [0.1, 0.8]}).to_frame()
    assert list(table.columns[:3]) == ["s", "fraction", "target"]
    rates = {0.1: (0.05, 0.15), 0.8: (0.6, 1)}
    truth = [0.25 + (1 / rates[f][0] + s**2 / rates[f][1]) / 2 for s in (1, 2) for f in rates]
    assert table.sigma_sp.to_numpy() == pytest.approx(truth, rel=1e-10)


def test_the_gain_over_the_conventional_estimator():
    table = guessed(design={"kind": "srswor"}).sweep({"fraction": [0.5]}).to_frame()
    assert (table.gain_fp[0], table.gain_sp[0]) == pytest.approx((0.25 / 5.25, 0.25 / 10.5))


def test_optima_and_plans_are_swept():
    table = guessed().sweep({"fraction": [0.1, 0.2]}, verb="optimize").to_frame()
    assert table.sigma_sp.to_numpy() == pytest.approx([40.25, 20.25])
    study = guessed(size=1000, optimize={}, plan={"se": 1, "centre": "sp"})
    swept = study.sweep({"plan.se": [0.01, 0.25]}, verb="plan")
    assert [row["n"] for row in swept.to_dict()["rows"]] == [None, 65]
    assert "out of reach" in swept.notes[0]


def test_the_loss_holds_the_guessed_design_fixed():
    table = guessed().sweep({"s": [1, 3]}, verb="loss").to_frame()
    assert table.sigma_fp.to_numpy() == pytest.approx([(9 + 7 / 3) / 2, 15])
    assert table.loss_fp.to_numpy() == pytest.approx([17 / 12 - 1, 0], abs=1e-10)


def test_the_loss_of_a_formula_that_held_the_parameter():
    tables = {"parameters": {"k": 1}, "optimize": {"fraction": 0.1}}
    study = mean("exp(k*X)", phase1={"X": "Uniform(0, 1)"}, **tables)
    (loss,) = study.sweep({"k": [0]}, verb="loss").to_frame().loss_fp
    assert loss == pytest.approx((40 * (np.e**0.5 - 1) * (1 - np.e**-0.5) - 1) / 9 - 1)


@pytest.mark.parametrize(
    ("limits", "moved"),
    [
        ({"cost": "k + X", "budget_per_unit": 0.2}, "cost"),
        ({"cost": "E[exp(sin(k*X*U)) | X]", "budget_per_unit": 0.2}, "cost"),
        ({"cost": "1 + X", "budget_per_unit": "k/5"}, "budget"),
        ({"fraction": "half/2"}, "budget"),
        ({}, "budget"),  # that of the declared design
        ({"fraction": 0.2, "floor": "k/20"}, "floor"),
        ({"fraction": 0.2, "ceiling": "k/4"}, "ceiling"),
    ],
)
def test_a_loss_is_refused_if_a_parameter_moves_a_limit(limits, moved):
    study = guessed(
        parameters={"s": 3, "k": 1, "half": "k/2"},
        phase2={"U": "Uniform(0, 1)", "Y": {"mean": "X", "variance": "where(X == 1, s^2, 1)"}},
        design={"kind": "poisson", "pi": "k/10"},
        optimize=limits,
    )
    with pytest.raises(InputError, match=f"At k = 2: this moves the {moved},"):
        study.sweep({"k": [2]}, verb="loss")
    wrong, right = study.sweep({"s": [1, 3], "k": [1]}, verb="loss").to_frame().loss_fp
    assert wrong > 0.01 and right == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("vary", "verb", "words"),
    [
        ({}, "bounds", "name what is to vary"),
        ({"s": 2}, "bounds", "list of values"),
        ({"t": [2]}, "bounds", "not a parameter"),
        ({"fraction": [2]}, "bounds", "At fraction = 2"),
        ({"s": [2]}, "optimise", "Did you mean 'optimize'"),
        ({"design.pi": [0.5]}, "loss", "Vary only the truth"),
    ],
)
def test_a_bad_sweep_is_refused(vary, verb, words):
    with pytest.raises(InputError, match=words):
        guessed().sweep(vary, verb=verb)


def test_the_verbs(tmp_path):
    folder = shutil.copytree(EXAMPLES, tmp_path / "examples")

    def run(verb, *options):
        arguments = [verb, folder / "schools_plan.toml", "--json", *options]
        done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        return done.stderr if done.exit_code else json.loads(done.stdout)

    best = run("optimize", "--out", tmp_path / "pi.csv")
    stored = pd.read_csv(tmp_path / "pi.csv").groupby("stype").pi.sum()
    assert {row["stratum"]: row["n_real"] for row in best["strata"]} == pytest.approx(dict(stored))
    assert sum(row["n"] for row in best["strata"]) == 200
    assert run("plan")["se_achieved"][0] <= 3 / 1.959964
    assert "overwrite" in run("plan", "--out", folder / "data" / "apistrat.csv")
    swept = run("sweep", "--vary", "optimize.n=100:300:3", "--verb", "optimize")
    assert swept["rows"][1]["sigma_sp"] == best["sigma_sp"][0][0]
    assert "first:last:count" in run("sweep", "--vary", "optimize.n=many")
    assert run("fit")["rows"] == 200


def test_a_parameter_does_not_hide_a_result_of_its_name():
    tables = {"optimize": {"cost": "cost"}, "plan": {"se": 0.1}, "design": {"kind": "srswor"}}
    study = mean("1", centre="0", parameters={"cost": 1}, size=400, **tables)
    table = study.sweep({"cost": [2, 5]}, verb="plan").to_frame()
    n = 1 / (0.1**2 + 1 / 400)
    assert table["parameters.cost"].tolist() == [2, 5]
    assert table["cost"].tolist() == pytest.approx([2 * n, 5 * n])
