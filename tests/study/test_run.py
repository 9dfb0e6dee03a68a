import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import pytest
import sympy as sp
from click.testing import CliRunner

import boundcalc
from boundcalc import InputError, Study
from boundcalc._cli.main import main

SCHOOLS = str(Path(__file__).parents[2] / "examples" / "schools.toml")
GAIN = {
    "parameters": {"R2": 0.75},
    "phase1": {"X": "Normal(0, 1)"},
    "phase2": {"Y": {"mean": "sqrt(R2)*X", "variance": "1 - R2"}},
    "target": {"mu": "E[Y]"},
    "design": {"kind": "poisson", "pi": 0.25},
}


def command(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def test_run_gives_all_three_parts_on_the_schools_frame():
    found = json.loads(command("run", SCHOOLS, "--json").stdout)
    sizes, taken, sd = [4421, 755, 1018], [100, 50, 50], [27.9, 22.8, 22.6]
    by_hand = sum(N * (N / n - 1) * s**2 for N, n, s in zip(sizes, taken, sd, strict=True)) / 6194
    assert found["sigma_fp"] == [[pytest.approx(by_hand, rel=1e-12)]]
    assert [row["n"] for row in found["optimum"]["strata"]] == [151, 21, 28]
    assert found["simulation"]["confirmed"] is True
    assert found["skipped"] == {}


def test_run_says_what_does_not_apply_and_gives_the_rest():
    overview = Study(**GAIN, size=10).run()
    assert overview.simulation is None and "too few" in overview.skipped["simulation"]
    assert overview.bounds.sigma_sp[0, 0] == pytest.approx(1.75)
    assert "Left out" in str(overview)


def test_run_checks_the_optimum_where_no_rate_is_declared():
    study = Study(**GAIN).replace(design={"kind": "poisson"}, optimize={"fraction": 0.5})
    overview = study.run(reps=100)
    assert overview.bounds.sigma_sp[0, 0] == pytest.approx(1.25)
    assert overview.simulation.bounds.fraction == pytest.approx(0.5)


def test_run_gives_a_plan_for_a_very_large_population():
    overview = Study(**GAIN).replace(design={"kind": "srswor"}, plan={"se": 0.01}).run()
    assert overview.to_dict()["plan"]["n"] == 2500
    assert set(overview.skipped) == {"bounds", "simulation"}


def test_run_does_not_hide_a_mistake_in_a_table():
    with pytest.raises(InputError, match="floor"):
        Study(**GAIN, optimize={"flor": 0.1}).run()


def test_sympy_expressions_give_the_same_bounds():
    x, r2 = sp.symbols("X R2")
    y = {"mean": sp.sqrt(r2) * x, "variance": 1 - r2}
    study = Study(**GAIN).replace(phase2={"Y": y}).set(R2=sp.Rational(1, 2))
    assert study.bounds().sigma_sp[0, 0] == pytest.approx(2.5)


def test_results_and_studies_do_not_change():
    study = Study(**GAIN)
    bounds = study.bounds()
    with pytest.raises(dataclasses.FrozenInstanceError):
        bounds.fraction = 1
    with pytest.raises(ValueError, match="read-only"):
        bounds.sigma_sp[0, 0] = 0
    study.set({"design.pi": 0.5}, R2=0.1)
    assert study.bounds().to_dict() == bounds.to_dict()
    assert bounds.to_frame()["Σ_sp"].tolist() == [pytest.approx(1.75)]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["bounds", "nowhere.toml"], 2, "nowhere.toml"),
        (["bounds", SCHOOLS, "--set", "design.kind=stratifed"], 2, "stratified"),
        (["bounds", SCHOOLS, "--set", "b"], 2, "NAME=VALUE"),
        (["bounds", SCHOOLS, "--basis", "wavelet:3"], 2, "polynomial:4"),
        (["run", SCHOOLS, "--reps", "-1"], 2, "reps"),
        (["bounds", SCHOOLS, "--set", "target.mean_score=Quantile[api99, 0.5]"], 3, "discrete"),
    ],
)
def test_bad_input_has_a_message_and_a_status(arguments, status, words):
    result = command(*arguments)
    assert (result.exit_code, result.stdout) == (status, "")
    assert words in result.stderr


def test_help_imports_nothing_heavy():
    code = "import sys, boundcalc._cli.main; print(*sorted(sys.modules))"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "click" in loaded.split()
    assert not {"numpy", "scipy", "sympy", "pandas"} & set(loaded.split())


def test_every_public_name_loads():
    assert [getattr(boundcalc, name).__name__ for name in boundcalc.__all__] == boundcalc.__all__


def test_a_report_refuses_its_path_before_any_work(tmp_path):
    infinite = Study(**GAIN).set({"design.pi": "Phi(X)"})
    with pytest.raises(InputError, match="does not exist"):
        infinite.report(tmp_path / "missing" / "report.html")


def test_a_long_seed_keeps_every_digit():
    study, seed = Study(**GAIN, size=200), 2**60 + 1
    alone = study.simulate(reps=5, seed=seed, estimators="oracle")
    found = study.run(reps=5, seed=seed).simulation
    assert (found.seed, found.rows) == (seed, alone.rows)


def test_a_name_that_is_varied_twice_is_refused():
    done = command("sweep", SCHOOLS, "--vary", "fraction=0.1,0.2", "--vary", "fraction=0.3")
    assert done.exit_code == 2 and "given twice" in done.stderr


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda study: study.set("R2=0.5"), "settings: expected a table"),
        (lambda study: study.load(SCHOOLS, ["R2=0.5"]), "settings: expected a table"),
        (lambda study: study.exact(keep=3), "keep: '3'"),
        (lambda study: study.simulate(size=200, reps=2).errors(1), "target: '1'"),
    ],
)
def test_an_argument_of_the_wrong_type_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call(Study(**GAIN))


def test_closed_forms_without_numbers_are_exported_as_formulas():
    table = Study(**GAIN).set(R2=None).exact().to_frame().set_index("bound")
    written = sp.sympify(table.text["sigma_fp"].partition("=")[2])
    assert sp.expand(written - 3 * (1 - sp.Symbol("R2"))) == 0
