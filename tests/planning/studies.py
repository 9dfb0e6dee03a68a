"""Small studies that the planning tests share."""

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import integrate, optimize

from boundcalc import Study

POISSON = {"kind": "poisson"}
QUARTER = {"fraction": 0.25, "floor": 0.05}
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


def through_origin(variance, given="X", phase1=(), **tables):
    return Study(
        parameters={"b": 1},
        phase1={"X": "Uniform(-1, 1)", "W": "Bernoulli(0.5)"} | dict(phase1),
        phase2={"Y": {"mean": "b*X", "variance": variance}},
        model={"assume": [f"E[Y | {given}] = b*X"], "unknown": ["b"]},
        target={"slope": "b"},
        design=POISSON,
        **{"optimize": QUARTER} | tables,
    )


def least_through_origin(scales, fraction=0.25):
    """For the variance scale × (1 + 3W), 1/Σ = E[X² ÷ E[variance/π | X]]. Let t = |X|/√(scale ×
    price). Below t = 3/2 the quieter group is at its floor, and above it the other at its ceiling.
    """

    def pis(t):
        if t < 1.5:
            return 0.05, max(0.05 * (4 * t - 4), 0.05)
        return min((2 * t - 1) / 4, 1), 1

    def average(f, root):
        def own(unit):
            breaks = np.minimum(unit * np.array([1.25, 1.5, 2.5]), 1)
            return integrate.quad(lambda x: f(x / unit, *pis(x / unit)), 0, 1, points=breaks)[0]

        return np.mean([own(root * scale**0.5) for scale in scales])

    def spent(root):
        return average(lambda _, a, b: (a + b) / 2, root)

    root = optimize.brentq(lambda root: spent(root) - fraction, 0.1, 2, xtol=1e-15)
    return 1 / average(lambda t, a, b: 2 * (t * root) ** 2 / (1 / a + 4 / b), root)
