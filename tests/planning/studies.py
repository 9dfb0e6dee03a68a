"""Small studies that the planning tests share."""

import cvxpy as cp
import numpy as np
import pandas as pd

from boundcalc import Study

POISSON = {"kind": "poisson"}
LINEAR = {
    "parameters": {"b0": 0.5, "b1": 1},
    "model": {"assume": ["mean(Y)"], "unknown": ["b0", "b1"]},
    "target": {"slope": "b1"},
}


def mean(variance, *, centre="X", **tables):
    outcome = {"Y": {"mean": centre, "variance": variance}}
    return Study(**{"phase2": outcome, "target": {"mu": "E[Y]"}, "design": POISSON} | tables)


def slope(variance="1", **tables):
    return mean(variance, centre="b0 + b1*X", **LINEAR | tables)


def strata(sizes, sds, *, columns=None, **tables):
    labels = [chr(ord("a") + h) for h in range(len(sizes))]
    table = pd.DataFrame({"h": labels, "N": sizes, "S": sds} | (columns or {}))
    design = {"kind": "stratified", "strata": "h"}
    given = {"frame": {"file": table, "count": "N"}, "design": design} | tables
    return mean("S^2", centre="100", **given)


def random_frame(seed, rows=60):
    rng = np.random.default_rng(seed)
    columns = {"X": rng.normal(size=rows), "V": rng.lognormal(0, 1, rows)}
    return pd.DataFrame(columns | {"c": rng.uniform(1, 4, rows), "g": rng.choice([*"abc"], rows)})


def least(objective, limits):
    return cp.Problem(cp.Minimize(objective), limits).solve(solver=cp.CLARABEL)


def pasted_back(study, best):
    return study.replace(design=best.design).bounds().sigma_sp
