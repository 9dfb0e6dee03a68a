"""Tables B.1 and B.2: three designs, on populations fitted to the California schools."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from boundcalc import Study
from paper.comparison import Effort, Floats, Table
from paper.invariance import COLUMNS, compared
from paper.schools import EXAMPLES

DESIGNS: dict[str, dict[str, object]] = {
    "Poisson": {"kind": "poisson"},
    "stratified": {"kind": "stratified", "strata": "stype"},
    "two-stage": {"kind": "two_stage", "strata": "stype", "psu_size": 25, "take": 8},
}
# As in `invariance.PUBLISHED`.
PUBLISHED: dict[str, list[tuple[float, ...]]] = {
    "Poisson": [
        (1.037, 0.937, 1.000, 0.948),
        (1.015, 0.947, 1.010, 0.946),
        (1.050, 0.943, 1.030, 0.944),
    ],
    "stratified": [
        (1.001, 0.947, 0.983, 0.954),
        (0.999, 0.949, 1.006, 0.947),
        (1.010, 0.954, 1.015, 0.952),
    ],
    "two-stage": [
        (0.986, 0.956, 0.973, 0.956),
        (0.990, 0.958, 0.988, 0.957),
        (0.999, 0.954, 1.008, 0.946),
    ],
}
_NUMERIC = ["api99", "meals", "ell", "mobility", "avg.ed", "full", "emer", "enroll"]
_POOL = 100  # the pool of residuals, as this many equally likely values


def _fitted_frame() -> tuple[pd.DataFrame, list[str], Floats]:
    """The frame with a fitted mean and scale, the names of the mean's terms, and the residuals."""
    schools = pd.read_csv(EXAMPLES / "data" / "apipop.csv")
    numbers = schools[_NUMERIC].assign(enroll=np.log(schools.enroll))
    numbers = numbers.fillna(numbers.median())
    frame = (numbers - numbers.mean()) / numbers.std()
    for name in ("api99", "meals", "ell"):
        frame[[f"{name}_{k}" for k in range(3)]] = _natural_cubics(frame[name].to_numpy())
    terms, types = list(frame), pd.get_dummies(schools.stype).to_numpy(float)
    regressors = np.hstack([types, frame])
    mean = regressors @ np.linalg.lstsq(regressors, schools.api00)[0]
    residuals = schools.api00.to_numpy() - mean
    spreading = np.hstack([types, frame[[n for n in _NUMERIC if n not in ("full", "emer")]]])
    variance = _gamma_fit(spreading, residuals**2 + 1e-3)
    scale = np.sqrt(np.maximum(variance, np.quantile(residuals**2, 0.05)))
    frame = frame.assign(stype=schools.stype, fitted=mean, scale=scale)
    return frame, ["stype", *terms], residuals / scale


def _natural_cubics(x: Floats) -> Floats:
    """With x itself, these span the natural spline that has knots at the quartiles."""
    knots = np.quantile(x, np.linspace(0, 1, 5))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return slopes[:, :-1] - slopes[:, -1:]


def _gamma_fit(regressors: Floats, y: Floats) -> Floats:
    def deviance(beta: Floats) -> tuple[float, Floats]:
        eta = regressors @ beta
        ratio = y / y.mean() * np.exp(-eta)
        return float(np.mean(ratio + eta)), (1 - ratio) @ regressors / len(y)

    fit = minimize(deviance, np.zeros(regressors.shape[1]), jac=True)
    if not fit.success:
        raise RuntimeError(f"The fit of the variance failed: {fit.message}")
    return y.mean() * np.exp(regressors @ fit.x)


def tables(effort: Effort) -> list[Table]:
    frame, terms, residuals = _fitted_frame()
    pool = np.array([part.mean() for part in np.array_split(np.sort(residuals), _POOL)])
    studies = {}
    for name, design in DESIGNS.items():
        mean = Study(
            size=6000,
            frame=frame,
            parameters={
                "rho": {"E": 0.08, "H": 0.16, "M": 0.12},
                "pool": (pool - pool.mean()) / pool.std(),
                "b": [660, 95, -18, -8, 5],
            },
            phase2={"K": f"Categorical({[1 / _POOL] * _POOL})", "Y": "fitted + scale*pool[K]"},
            target={"mean": "E[Y]"},
            design={**design, "pi": "rho[stype]"},
            estimate={"covariates": terms, "learner": "linear"},
        )
        line = "b[1] + b[2]*api99 + b[3]*meals + b[4]*ell + b[5]*avg.ed"
        regression = mean.replace(
            phase2={"Y": f"Normal({line}, scale)"},
            model={"assume": ["mean(Y)"], "unknown": ["b"]},
            target={"slope": "b[2]"},
        )
        studies[name] = mean, regression
    title = "Tables B.1 and B.2: populations fitted to the schools"
    return [
        Table(title, ("design", "estimator", *COLUMNS), compared(effort, studies, PUBLISHED, 400))
    ]
