"""Woodruff's interval is one point where the strata tell who lies below the quantile."""

import numpy as np
import pandas as pd

from boundcalc import Study


def test_a_median_between_two_strata_has_no_interval_of_zero_width():
    values = np.arange(200.0)
    frame = pd.DataFrame({"id": range(200), "h": values // 100})
    study = Study(
        frame={"file": frame, "id": "id"},
        phase2={"Y": "Normal(0, 1)"},
        target={"median": "Quantile[Y, 0.5]"},
        design={"kind": "stratified", "strata": "h", "n": 20},
    )
    result = study.estimate(frame.assign(Y=values)[::10], all_rows=True)
    table = result.to_frame()
    assert table.estimate[0] == 90  # the population's median is 99
    assert not (table.upper_fp == table.lower_fp).any()
    assert "tell exactly which sampled values" in " ".join(result.notes)
