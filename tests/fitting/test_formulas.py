"""What a model formula may say, a fitted icc, and the warnings about a poor fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from boundcalc import InputError, Study

SWISS = Path(__file__).parents[2] / "examples" / "data" / "swiss.csv"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    columns = {name: rng.uniform(1, 2, 300) for name in ("y", "x", "yield", "a b", "a_b", "a-b")}
    return pd.DataFrame(columns | {"class": rng.integers(1, 3, 300)})


def study(data, formula, design=None, **keys):
    return Study(
        frame={"file": data},
        phase2={"Y": {"fit": formula, **keys}},
        target={"mu": "E[Y]"},
        design=design or {"kind": "srswor", "fraction": 0.5},
    )


@pytest.mark.parametrize(
    ("formula", "response", "columns"),
    [
        ("y - `a b` ~ x", lambda d: d.y - d["a b"], lambda d: [d.x]),
        ("y^2 ~ x", lambda d: d.y**2, lambda d: [d.x]),
        ("I(y/x) ~ x", lambda d: d.y / d.x, lambda d: [d.x]),
        ("log(y) + log(x) ~ x", lambda d: np.log(d.y * d.x), lambda d: [d.x]),
        (
            "y ~ C(class) + log(yield)",
            lambda d: d.y,
            lambda d: [d["class"] == 2, np.log(d["yield"])],
        ),
        (
            "y ~ log(`a b`) + log(a_b) + log(`a-b`)",
            lambda d: d.y,
            lambda d: [np.log(d[name]) for name in ("a b", "a_b", "a-b")],
        ),
    ],
)
def test_the_coefficients_are_those_of_least_squares(data, formula, response, columns):
    x = np.column_stack([np.ones(len(data)), *columns(data)]).astype(float)
    rows = [row[2] for row in study(data, formula).fit().coefficients if row[0] == "mean"]
    assert rows == pytest.approx(np.linalg.lstsq(x, response(data))[0], rel=1e-8)


def test_a_fit_that_misses_the_total_says_so():
    notes = " ".join(study(SWISS, "Airbat ~ POPTOT", variance="~ log(POPTOT)").fit().notes)
    assert "162,53" in notes and "137,509" in notes and "R² is negative" in notes
    assert study(SWISS, "Airbat ~ POPTOT").fit().notes == ()


def villages(icc, seed, count=60):
    rng = np.random.default_rng(seed)
    village = np.repeat(np.arange(count), rng.integers(4, 15, count))
    y = np.sqrt(icc) * rng.normal(size=count)[village]
    y += np.sqrt(1 - icc) * rng.normal(size=village.size)
    return pd.DataFrame({"village": village, "y": y, "height": rng.normal(size=count)[village]})


CLUSTERED = {"kind": "cluster", "psu": "village", "fraction": 0.5}


def test_a_fitted_icc_is_that_of_the_analysis_of_variance():
    pilot = villages(0.2, 0)
    groups, n = pilot.groupby("village").y, len(pilot)
    sizes, count = groups.size(), groups.ngroups
    between = (sizes * (groups.mean() - pilot.y.mean()) ** 2).sum() / (count - 1)
    within = ((pilot.y - groups.transform("mean")) ** 2).sum() / (n - count)
    typical = (n - (sizes**2).sum() / n) / (count - 1)
    icc = (between - within) / (between + (typical - 1) * within)
    fitted = study(pilot, "y ~ 1", CLUSTERED, icc="fit")
    assert fitted.fit().coefficients[-1][2] == pytest.approx(icc, rel=1e-9)
    declared = study(pilot, "y ~ 1", CLUSTERED, icc=icc)
    assert fitted.bounds().sigma_sp == pytest.approx(declared.bounds().sigma_sp, rel=1e-5)


def test_a_fitted_icc_is_near_the_truth_beside_a_covariate_of_the_psu():
    row = study(villages(0.3, 1, 1500), "y ~ height", CLUSTERED, icc="fit").fit().coefficients[-1]
    assert abs(row[2] - 0.3) < 3 * row[3] < 0.05


def test_an_icc_that_the_data_cannot_show_is_refused():
    with pytest.raises(InputError, match="mean of its own"):
        study(villages(0.2, 0), "y ~ C(village)", CLUSTERED, icc="fit")
    with pytest.raises(InputError, match="name the column"):
        study(villages(0.2, 0), "y ~ 1", {"kind": "cluster", "psu_size": 5}, icc="fit")
