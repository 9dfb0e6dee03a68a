"""Section 5.1 and table B.3: four designs with one limiting π share one bound."""

from boundcalc import Study
from paper.comparison import Effort, Figure, Table, ratio_and_coverage

DESIGNS: dict[str, dict[str, object]] = {
    "Poisson": {"kind": "poisson"},
    "stratified": {"kind": "stratified", "strata": "H"},
    "cluster": {"kind": "cluster", "strata": "H", "psu_size": 25},
    "two-stage": {"kind": "two_stage", "strata": "H", "psu_size": 25, "take": 10},
}
# SD ÷ bound and coverage, about sp and then fp: the oracle mean, the slope, the feasible mean.
PUBLISHED: dict[str, list[tuple[float, ...]]] = {
    "Poisson": [
        (0.978, 0.958, 0.993, 0.951),
        (0.988, 0.952, 0.996, 0.950),
        (0.978, 0.953, 0.993, 0.949),
    ],
    "stratified": [
        (0.977, 0.953, 1.014, 0.946),
        (0.993, 0.948, 0.975, 0.951),
        (0.978, 0.953, 1.016, 0.947),
    ],
    "cluster": [
        (1.011, 0.953, 1.013, 0.950),
        (0.986, 0.954, 1.022, 0.954),
        (1.012, 0.957, 1.016, 0.952),
    ],
    "two-stage": [
        (1.004, 0.956, 1.035, 0.947),
        (1.011, 0.943, 1.004, 0.951),
        (1.008, 0.961, 1.046, 0.942),
    ],
}
COLUMNS = ("SD ÷ bound, sp", "coverage, sp", "SD ÷ bound, fp", "coverage, fp")


def _studies(design: dict[str, object]) -> tuple[Study, Study]:
    mean = Study(
        size=10_000,
        parameters={
            "alpha": [-1.25, -0.75, -0.25, 0.25, 0.75],
            "rho": [0.20, 0.20, 0.25, 0.28, 0.30],
            "b": [0.5, 1, -0.75],
        },
        phase1={
            "H": "Categorical([0.10, 0.15, 0.20, 0.25, 0.30])",
            "U1": "Normal(0, 1)",
            "X2": "Uniform(-1, 1)",
        },
        phase2={
            "Y": {"mean": "alpha[H] + U1 + 0.75*(X2^2 - 1/3)", "variance": "exp(0.35*U1 + 0.15*X2)"}
        },
        target={"mean": "E[Y]"},
        design={**design, "pi": "rho[H]"},
        estimate={"covariates": ["H", "U1", "X2", "X2^2"], "learner": "linear"},
    )
    regression = mean.replace(
        phase2={"Y": {"mean": "b[1] + b[2]*U1 + b[3]*X2", "variance": "exp(0.65*U1)"}},
        model={"assume": ["mean(Y)"], "unknown": ["b"]},
        target={"slope": "b[2]"},
    )
    return mean, regression


def compared(
    effort: Effort,
    studies: dict[str, tuple[Study, Study]],
    published: dict[str, list[tuple[float, ...]]],
    seed: int,
) -> list[list[str | Figure]]:
    """For each design: rows for the oracle mean, the oracle slope and the feasible mean."""
    rows: list[list[str | Figure]] = []
    for place, (name, (mean, regression)) in enumerate(studies.items()):
        means = effort.simulate(mean, 1000, seed + place, estimators=["oracle", "feasible"])
        slopes = effort.simulate(regression, 1000, seed + 10 + place, estimators="oracle")
        runs = [(means, "mean", "oracle"), (slopes, "slope", "oracle"), (means, "mean", "feasible")]
        for (result, target, estimator), theirs in zip(runs, published[name], strict=True):
            sp = ratio_and_coverage(result, (target, estimator, "sp"), theirs[:2])
            fp = ratio_and_coverage(result, (target, estimator, "fp"), theirs[2:])
            rows.append([name, f"{estimator} {target}", *sp, *fp])
    return rows


def tables(effort: Effort) -> list[Table]:
    studies = {name: _studies(design) for name, design in DESIGNS.items()}
    title = "Section 5.1 and table B.3: four designs with one limiting π"
    return [
        Table(title, ("design", "estimator", *COLUMNS), compared(effort, studies, PUBLISHED, 100))
    ]
