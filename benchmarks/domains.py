"""Means for many domains of a large frame, beside one grouped pass in pandas."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.measure import Row, Timing, timed

_FRACTION = 0.1


def _frame(rows: int, domains: int) -> Any:
    import pandas as pd

    rng = np.random.default_rng(0)
    return pd.DataFrame({"district": rng.integers(domains, size=rows), "x": 1 + rng.random(rows)})


def _ours(rows: int, domains: int) -> Timing:
    """From the DataFrame to the standard errors, reading and checking the study included."""
    from boundcalc import Study

    frame = _frame(rows, domains)

    def work() -> Any:
        study = Study(
            frame=frame,
            phase2={"Y": {"mean": "x", "variance": "x"}},
            target={"mean": {"of": "E[Y]", "by": "district"}},
            design={"kind": "srswor", "fraction": _FRACTION},
        )
        return study.bounds().se_sp

    return timed(work, 3)


def _by_pandas(rows: int, domains: int) -> Timing:
    frame = _frame(rows, domains)

    def work() -> Any:
        x = frame.groupby("district")["x"].agg(["mean", "var", "size"])
        between = x["var"] * (x["size"] - 1) / x["size"]
        return np.sqrt((x["mean"] / _FRACTION + between) / x["size"]).to_numpy()

    return timed(work, 3)


ROWS = [
    Row(
        f"{domains:,} domain means on 10⁶ rows",
        "one pandas `groupby` of means and variances",
        partial(_ours, 10**6, domains),
        partial(_by_pandas, 10**6, domains),
        rtol=1e-9,
    )
    for domains in (500, 5000)
]
