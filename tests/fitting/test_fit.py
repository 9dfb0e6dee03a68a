"""Variables fitted from data, against direct least squares and likelihood."""

import numpy as np
import pandas as pd
import pytest
from planning.studies import random_frame
from scipy import optimize, special

from boundcalc import InputError, NoAnswerError, Study


@pytest.fixture(scope="module")
def frame():
    table, rng = random_frame(0, 400), np.random.default_rng(1)
    y = 2 + 3 * table.X + (table.g == "b") + rng.normal(size=400) * np.where(table.g == "c", 3, 1)
    return table.assign(y=y, sick=1 * (y > 3), id=[f"{k:04}" for k in range(400)])


def fitted(frame, formula, **keys):
    return Study(
        frame={"file": frame, "id": "id"},
        phase2={"Y": {"fit": formula, **keys}},
        target={"mu": "E[Y]"},
        design={"kind": "srswor", "fraction": 0.5},
    )


def estimates(fit, part):
    return [row[2] for row in fit.coefficients if row[0] == part]


def test_least_squares_becomes_the_population(frame):
    study = fitted(frame, "y ~ X*g + I((V + 1)^2) + log(c)")
    b, c = frame.g == "b", frame.g == "c"
    columns = [frame.X**0, frame.X, b, c, (frame.V + 1) ** 2, np.log(frame.c)]
    x = np.column_stack([*columns, frame.X * b, frame.X * c]).astype(float)
    beta, (rss,), *_ = np.linalg.lstsq(x, frame.y)
    fit, bounds = study.fit(), study.bounds()
    assert estimates(fit, "mean") == pytest.approx(beta, rel=1e-9)
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * rss / 392)
    assert [row[3] for row in fit.coefficients[:8]] == pytest.approx(errors, rel=1e-7)
    assert bounds.sigma_fp[0, 0] == pytest.approx(rss / 392, rel=1e-6)
    assert bounds.sigma_F[0, 0] == pytest.approx(np.var(x @ beta) + rss / 392, rel=1e-5)
    assert not fit.notes and any("400 rows" in note for note in bounds.notes)


def test_the_powers_of_separate_terms_are_not_added_up(frame):
    fit = fitted(frame, "y ~ (X + V)^2 + (c + g)^2").fit()
    spelt_out = fitted(frame, "y ~ X + V + X:V + c + g + c:g").fit()
    assert estimates(fit, "mean") == pytest.approx(estimates(spelt_out, "mean"), rel=1e-9)


def test_a_variance_by_level_is_each_levels_sample_variance(frame):
    fit = fitted(frame, "y ~ g", variance="~ 0 + g").fit()
    variances = np.exp(estimates(fit, "log variance"))
    assert variances == pytest.approx(frame.groupby("g").y.var()[[*"bca"]].to_numpy(), rel=1e-7)


def test_a_binary_outcome_is_logistic(frame):
    study = fitted(frame, "sick ~ X", family="bernoulli")
    x = np.column_stack([np.ones(400), frame.X])
    beta = optimize.fsolve(lambda b: x.T @ (frame.sick - special.expit(x @ b)), [0, 0])
    assert estimates(study.fit(), "log odds") == pytest.approx(beta, rel=1e-7)
    assert study.bounds().values[0] == pytest.approx(frame.sick.mean(), rel=1e-5)


def test_a_pilot_borrows_columns_by_id_and_a_small_one_is_flagged(frame, tmp_path):
    part = frame.sample(30, random_state=0)
    part[["id", "y"]].to_csv(tmp_path / "pilot.csv", index=False)
    joined = fitted(frame.drop(columns="y"), "y ~ X + g", pilot=tmp_path / "pilot.csv").fit()
    gaps = fitted(frame.assign(y=part.y), "y ~ X + g").fit()
    whole = fitted(frame, "y ~ X + g", pilot=part).fit()
    assert joined.mean == gaps.mean == whole.mean
    assert joined.rows == gaps.rows == 30 and "is small" in joined.notes[-1]


def test_a_changed_study_is_fitted_again_only_if_its_fit_changed(frame):
    study = fitted(frame, "y ~ X")
    assert study.set({"design.fraction": 0.1}).fit() is study.fit()
    assert len(study.set({"phase2.Y.fit": "y ~ X + V"}).fit().coefficients) == 4


@pytest.mark.parametrize(
    "term", ["open({0!r}, 'w')", "{{open({0!r}, 'w')}}", "I(open({0!r}, 'w'))"]
)
def test_a_formula_is_never_run(frame, tmp_path, term):
    with pytest.raises(InputError):
        fitted(frame, "y ~ X + " + term.format(str(tmp_path / "ran")))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "keys", "words"),
    [
        ("y ~ X + Vee", {}, "no column 'Vee'"),
        ("y + X", {}, "expected a formula"),
        ("~ X", {}, "with a response"),
        ("y ~ X +* (", {}, "cannot be read"),
        ("y ~ X | g", {}, "no [|]"),
        ("y ~ (X + V + c)^50", {}, "past the limit"),
        ("y ~ (X + V + c)^(50) + g", {}, "past the limit"),
        ("y ~ ((X + V)^2 + c)^2", {}, "past the limit"),
        ("y ~ (X + V)^2:(c + g)^2", {}, "past the limit"),
        ("y ~ .", {}, "a dot for all other columns"),
        ("y ~ . - id", {}, "a dot for all other columns"),
        ("y ~ log(X)", {}, "undefined"),
        ("y ~ I(X - E[X])", {}, "Write its value"),
        ("y ~ id", {}, "400 levels"),
        ("g ~ X", {}, "text"),
        ("X ~ I(2*X)", {}, "exactly"),
        ("y ~ X", {"family": "bernoulli"}, "0 or 1"),
        ("y ~ X", {"mean": "1"}, "unknown key"),
        ("y ~ X", {"pilot": pd.DataFrame({"y": [1, 2], "X": [0, 1]})}, "cannot fit"),
        ("y ~ X", {"pilot": pd.DataFrame({"y": [1], "id": ["x9"]})}, "not in the frame"),
        ("y ~ g", {"pilot": pd.DataFrame({"y": [1, 2, 4, 7], "g": [*"aabb"]})}, "level that"),
    ],
)
def test_a_bad_fit_is_refused(frame, formula, keys, words):
    with pytest.raises(InputError, match=words):
        fitted(frame, formula, **keys)


def test_separated_outcomes_have_no_fit(frame):
    with pytest.raises(NoAnswerError, match="with certainty"):
        fitted(frame, "sick ~ y", family="bernoulli")


def test_a_level_with_one_outcome_has_no_fit(frame):
    with pytest.raises(NoAnswerError, match="with certainty"):
        fitted(frame.assign(sick=frame.sick * (frame.g != "b")), "sick ~ X + g", family="bernoulli")


@pytest.mark.parametrize("far", [50, 1e4])
def test_a_row_that_is_all_but_certain_is_no_separation(frame, far):
    table = frame.copy()
    table.loc[0, ["X", "sick"]] = far, 1
    x = np.column_stack([np.ones(400), table.X])
    beta = optimize.fsolve(lambda b: x.T @ (table.sick - special.expit(x @ b)), [0, 1])
    fit = fitted(table, "sick ~ X", family="bernoulli").fit()
    assert estimates(fit, "log odds") == pytest.approx(beta, rel=1e-7)


@pytest.mark.parametrize("seed", [36, 45])
def test_a_variance_is_fitted_to_heavy_tails(frame, seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(30), rng.normal(size=(2, 30))[0]])
    y = x.sum(1) + rng.standard_t(3, 30) * np.exp(x[:, 1] / 4)

    def restricted_deviance(gamma):
        w = np.exp(-x @ gamma)
        information = (x.T * w) @ x
        residuals = y - x @ np.linalg.solve(information, x.T @ (w * y))
        return (x @ gamma).sum() + np.linalg.slogdet(information)[1] + w @ residuals**2

    gamma = optimize.minimize(restricted_deviance, [0, 0], method="Nelder-Mead", tol=1e-10).x
    fit = fitted(frame, "y ~ X", variance="~ X", pilot=pd.DataFrame({"X": x[:, 1], "y": y})).fit()
    assert estimates(fit, "log variance") == pytest.approx(gamma, abs=1e-6)


def test_a_level_in_a_formula_keeps_its_caret(frame):
    fit = fitted(frame.replace({"g": {"b": "m^2"}}), "y ~ I(g == 'm^2')").fit()
    rest, own = frame.groupby(frame.g == "b").y.mean()
    assert estimates(fit, "mean") == pytest.approx([rest, own - rest], rel=1e-9)
