from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root
from scipy.special import expit

from boundcalc import Study

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_population_is_the_one_fitted_to_the_cohort():
    cohort = pd.read_csv(EXAMPLES / "data" / "nwtco.csv")
    central, local, late = cohort.histol - 1, cohort.instit - 1, (cohort.stage > 2) * 1
    x = np.c_[np.ones(len(cohort)), central, late]
    fit = root(lambda b: x.T @ (cohort.rel - expit(x @ b)), [-2, 1, 0])
    study = Study.load(EXAMPLES / "wilms.toml").replace(
        target={
            "b0": "b0",
            "b_central": "b_central",
            "b_late": "b_late",
            "late": "E[late]",
            "unfavourable": "E[central]",
            "sensitivity": "P[local == 1 | central == 1]",
            "agreement": "P[local == central]",
        },
        design={"kind": "srswor", "fraction": 1},
    )
    shares = [late.mean(), central.mean(), local[central == 1].mean(), (local == central).mean()]
    expected = [*fit.x, *shares]
    assert study.bounds().values == pytest.approx(expected, abs=1e-4)
