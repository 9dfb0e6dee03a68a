"""The starter household survey, drawn again and again, has the planned standard errors."""

from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from boundcalc import Study

DRAWS = 250


@pytest.mark.slow
def test_repeated_draws_give_the_planned_standard_errors():
    study = Study(files("boundcalc") / "_examples" / "household.toml")
    plan = study.plan()
    fielded, rng = study.replace(design=plan.design), np.random.default_rng(0)
    areas = pd.read_csv(files("boundcalc") / "_examples" / "data" / "areas.csv").set_index("ea")
    guess = areas.area.map({"urban": 0.15, "rural": 0.35})
    errors = []
    for seed in range(DRAWS):
        sample = fielded.draw(seed=seed).to_frame()
        assert sample.groupby("stratum").ea.nunique().to_dict() == plan.design["psus"]
        chance = pd.Series(rng.beta(9 * guess, 9 * (1 - guess)), areas.index)  # an icc of 0.1
        sample["poor"] = rng.random(len(sample)) < sample.ea.map(chance)
        seen = sample.groupby("ea").poor.agg(["sum", "size"]).reindex(areas.index, fill_value=0)
        poor = seen["sum"] + rng.binomial(areas.homes - seen["size"], chance)
        rates = sample[rng.random(len(sample)) < 0.9].groupby(["region", "area"]).poor.mean()
        homes = areas.groupby(["region", "area"]).homes.sum()
        excess = (rates * homes).groupby("region").sum() - poor.groupby(areas.region).sum()
        errors.append([excess.sum() / homes.sum(), *(excess / homes.groupby("region").sum())])
    ratios = np.sqrt(np.mean(np.square(errors), axis=0)) / plan.se_achieved
    assert ratios == pytest.approx(np.ones(5), abs=3.5 / np.sqrt(2 * DRAWS))
