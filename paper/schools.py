"""Section 6, and tables B.6 and B.7: one real sample of California schools, and many more."""

from pathlib import Path

import numpy as np
import pandas as pd

from boundcalc import Study
from paper.comparison import Effort, Figure, Floats, Table, bootstrap, variance_ratio

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
NUMERIC = ["api99", "meals", "ell", "mobility", "avg.ed", "full", "emer", "log(enroll)"]
SLOPES = {"api99": "b[1]", "meals": "b[2]", "ell": "b[3]", "avg.ed": "b[4]"}
# The estimate, its standard errors about sp and fp, and the weighted RMSE and R².
PUBLISHED_MEANS = {
    "Horvitz–Thompson": (662.287, 9.538, 9.409),
    "GREG": (664.474, 2.431, 1.862, 24.043, 0.962),
    "cross-fitted linear": (664.179, 2.601, 2.080, 26.792, 0.953),
    "cross-fitted spline": (664.244, 2.616, 2.099, 27.010, 0.952),
}
# Least squares with its sandwich SE; GLS with its plug-in and sandwich SEs.
PUBLISHED_SLOPES = {
    "api99": (117.716, 4.593, 132.615, 2.811, 4.787),
    "meals": (0.655, 5.223, 3.225, 3.467, 5.273),
    "ell": (-5.853, 3.237, -0.926, 2.156, 4.261),
    "avg.ed": (2.110, 2.901, -3.609, 2.462, 3.082),
}
PUBLISHED_REPEATED = {
    "Horvitz–Thompson": (13.047, 804.519, 775.896, 0.964, 0.945, 24.094),
    "GREG": (-3.320, 163.902, 153.213, 0.935, 0.924, 1.000),
    "cross-fitted linear": (-2.351, 165.391, 166.994, 1.010, 0.936, 1.018),
    "cross-fitted spline": (-0.961, 169.286, 169.760, 1.003, 0.939, 1.067),
}


def tables(effort: Effort) -> list[Table]:
    study = Study.load(EXAMPLES / "schools_estimate.toml")
    mean = study.replace(model=None, target={"mean": "E[api00]"})
    squares = [f"{name}^2" for name in NUMERIC]
    regression = study.replace(
        target=SLOPES, estimate={"covariates": ["stype", *NUMERIC, *squares], "learner": "linear"}
    )
    seeds = range(max(3, round(100 * effort.share)))
    means, slopes = _over_folds(mean, seeds), _over_folds(regression, seeds)
    return [_means(means), _slopes(slopes), _repeated(mean, effort)]


def _over_folds(study: Study, seeds: range) -> pd.DataFrame:
    sample = pd.read_csv(EXAMPLES / "data" / "apistrat.csv", dtype={"cds": str})
    results = [study.estimate(sample, seed=seed) for seed in seeds]
    table = pd.concat([result.to_frame() for result in results])
    outcome_variance = results[0].size * (table.se_sp**2 - table.se_fp**2)
    return table.assign(r2=1 - table.rmse.astype(float) ** 2 / outcome_variance)


def _among_folds(published: float, values: pd.Series) -> Figure:
    return Figure(published, values.mean(), values.std(), averaged=True)


def _means(table: pd.DataFrame) -> Table:
    rows: list[list[str | Figure]] = []
    for name, published in PUBLISHED_MEANS.items():
        estimates = table[table.estimator == name]
        keys = ("estimate", "se_sp", "se_fp", "rmse", "r2")
        figures = [_among_folds(x, estimates[key]) for x, key in zip(published, keys, strict=False)]
        rows.append([name, *figures, *["–"] * (len(keys) - len(figures))])
    columns = ("estimator", "estimate", "SE, sp", "SE, fp", "weighted RMSE", "weighted R²")
    return Table("Section 6.1 and table B.6: the mean score", columns, rows)


def _slopes(table: pd.DataFrame) -> Table:
    rows: list[list[str | Figure]] = []
    for name, published in PUBLISHED_SLOPES.items():
        estimates = table[table.target == name]
        ols, gls = (estimates[estimates.estimator.str.endswith(end)] for end in ("squares", "GLS"))
        ours = ols.estimate, ols.se_sp, gls.estimate, gls.se_plug_in, gls.se_sp
        rows.append([name, *map(_among_folds, published, ours)])
    columns = ("coefficient", "least squares", "sandwich SE", "GLS", "plug-in SE", "sandwich SE")
    return Table("Section 6.2: the regression", columns, rows)


def _repeated(study: Study, effort: Effort) -> Table:
    # One seed gives both runs the same samples.
    names = ["conventional", "greg", "feasible"]
    linear = effort.simulate(study, 1000, 500, fixed=True, estimators=names, learner="linear")
    spline = effort.simulate(study, 1000, 500, fixed=True, estimators="feasible", learner="spline")
    runs = [*[(linear, name) for name in names], (spline, "feasible")]
    rows: list[list[str | Figure]] = []
    for (label, published), (result, name) in zip(PUBLISHED_REPEATED.items(), runs, strict=True):
        errors, standard_errors = (
            result.errors(None, name, "fp"),
            result.standard_errors(None, name, "fp"),
        )
        ours = [
            bootstrap(_mean, errors),
            bootstrap(_sd, errors),
            bootstrap(_mean, standard_errors),
            bootstrap(lambda se, error: _mean(se) / _sd(error), standard_errors, errors),
            bootstrap(_mean, (abs(errors) <= 1.96 * standard_errors).astype(float)),
            variance_ratio(errors, linear.errors(None, "greg", "fp")),
        ]
        rows.append([label, *[Figure(a, *b) for a, b in zip(published, ours, strict=True)]])
    columns = ("estimator", "bias", "SD", "mean SE", "SE ÷ SD", "coverage", "variance ÷ GREG's")
    return Table("Table B.7: repeated samples from the real population", columns, rows)


def _mean(values: Floats) -> Floats:
    return np.mean(values, axis=-1)


def _sd(values: Floats) -> Floats:
    return np.std(values, axis=-1, ddof=1)
