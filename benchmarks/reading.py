"""A mean from a long CSV file, beside reading the columns that it uses."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Row, Timing, timed

_ROWS, _FRACTION = 10**6, 0.1


def _ours(path: Path) -> Callable[[], Any]:
    from boundcalc import Study

    def work() -> Any:
        study = Study(
            frame=str(path),
            phase2={"Y": {"mean": "x", "variance": "size"}},
            target={"mean": "E[Y]"},
            design={"kind": "poisson", "pi": _FRACTION},
        )
        return study.bounds().values[0]

    return work


def _by_pandas(path: Path) -> Callable[[], Any]:
    import pandas as pd

    return lambda: pd.read_csv(path, usecols=["x", "size"])["x"].mean()


def _on_a_file(side: Callable[[Path], Callable[[], Any]]) -> Timing:
    rng = np.random.default_rng(0)
    columns = rng.integers(26, size=_ROWS), rng.integers(1, 500, _ROWS), rng.normal(50, 9, _ROWS)
    rows = enumerate(zip(*[column.tolist() for column in columns], strict=True))
    lines = (f"{unit},region {region},{size},{x:.4f}\n" for unit, (region, size, x) in rows)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "frame.csv")
        with path.open("w") as file:
            file.write("id,region,size,x\n")
            file.writelines(lines)
        return timed(side(path), 3)


ROWS = [
    Row(
        "A mean from a CSV file of 1,000,000 rows",
        "`pandas.read_csv` of the two columns used",
        partial(_on_a_file, _ours),
        partial(_on_a_file, _by_pandas),
        1e-9,
    )
]
