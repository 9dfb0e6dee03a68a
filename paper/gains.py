"""Section 5.2 with its figure, and tables B.4 and B.5: when efficiency gains are large."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure as Canvas

from boundcalc import Bounds, Simulation, Study
from paper.comparison import Effort, Figure, Table, variance_ratio

FRACTIONS, SHARES, CONTRASTS = (0.10, 0.25, 0.50), (0, 0.25, 0.50, 0.75, 0.90), (1, 2, 4, 8)
REGIONS = {"high": "abs(X) > 0.7", "low": "abs(X) < 0.3"}
# Theory, oracle and feasible.
PUBLISHED_GAINS = {
    "sp": (0.562, 0.566, 0.566),
    "fp": (0.750, 0.751, 0.751),
    "high": (2.380, 2.416, 2.411),
    "low": (1.161, 1.148, 1.148),
}
PUBLISHED_COSTS = {2000: (1.000, 1.002), 8000: (0.997, 1.002), 32000: (0.998, 1.002)}


def mean_study(rho: float, share: float) -> Study:
    return Study(
        size=8000,
        parameters={"R2": share, "rho": rho},
        phase1={
            "X1": "Uniform(-1, 1)",
            "X2": "Uniform(-1, 1)",
            "f": "(X1 + 0.75*(X2^2 - 1/3))/sqrt(1/3 + 0.75^2*4/45)",
        },
        phase2={"Y": {"mean": "sqrt(R2)*f", "variance": "1 - R2"}},
        target={"mean": "E[Y]"},
        design={"kind": "poisson", "pi": "rho"},
        estimate={"covariates": ["X1", "X2", "X2^2"], "learner": "linear"},
    )


def slope_study(leverage: str, contrast: float) -> Study:
    region = REGIONS[leverage]
    return Study(
        size=8000,
        parameters={"b0": 0.5, "b1": 1, "c": contrast},
        phase1={"X": "Uniform(-1, 1)"},
        phase2={"Y": {"mean": "b0 + b1*X", "variance": f"1 + (c - 1)*({region})"}},
        model={"assume": ["mean(Y)"], "unknown": ["b0", "b1"]},
        target={"slope": "b1"},
        design={"kind": "poisson", "pi": 0.25},
        estimate={"covariates": [region], "learner": "linear"},
    )


def _in_theory(bounds: Bounds, centre: str) -> float:
    """The conventional variance over the bound."""
    key = f"sigma_{centre}"
    return float(getattr(bounds.conventional, key)[0, 0] / getattr(bounds, key)[0, 0])


def _reduction(result: Simulation, estimator: str, centre: str) -> tuple[float, float]:
    errors = [result.errors(None, name, centre) for name in (estimator, "conventional")]
    ratio, error = variance_ratio(*errors)
    return 1 - ratio, error


def _advantage(result: Simulation, estimator: str) -> tuple[float, float]:
    return variance_ratio(result.errors(None, "conventional"), result.errors(None, estimator))


def tables(effort: Effort, figure: Path) -> list[Table]:
    settings = [(rho, share) for rho in FRACTIONS for share in SHARES]
    means = {s: effort.simulate(mean_study(*s), 5000, 200 + k) for k, s in enumerate(settings)}
    noises = [(leverage, contrast) for leverage in REGIONS for contrast in CONTRASTS]
    slopes = {s: effort.simulate(slope_study(*s), 5000, 300 + k) for k, s in enumerate(noises)}
    _plot(means, slopes).savefig(figure, dpi=110)
    rows: list[list[str | Figure]] = []
    for key, (theory, *simulated) in PUBLISHED_GAINS.items():
        if key in REGIONS:
            result, name = slopes[key, 8], f"OLS ÷ efficient variance, {key} leverage, c = 8"
            exact = _in_theory(result.bounds, "sp")
            ours = [_advantage(result, estimator) for estimator in ("oracle", "feasible")]
        else:
            result, name = means[0.25, 0.75], f"variance saved, {key} mean, ρ = 0.25, R² = 0.75"
            exact = 1 - 1 / _in_theory(result.bounds, key)
            ours = [_reduction(result, estimator, key) for estimator in ("oracle", "feasible")]
        pairs = zip(simulated, ours, strict=True)
        rows.append([name, Figure(theory, exact), *[Figure(a, *b) for a, b in pairs]])
    title = "Section 5.2 and table B.4: efficiency gains"
    return [Table(title, ("quantity", "theory", "oracle", "feasible"), rows), _costs(effort)]


def _costs(effort: Effort) -> Table:
    rows = []
    for size, published in PUBLISHED_COSTS.items():
        row: list[str | Figure] = [f"{size:,}"]
        studies = mean_study(0.25, 0.75), slope_study("high", 8)
        for study, theirs in zip(studies, published, strict=True):
            result = effort.simulate(
                study, 1000, size, size=size, estimators=["oracle", "feasible"]
            )
            ours = variance_ratio(result.errors(None, "feasible"), result.errors())
            row.append(Figure(theirs, *ours))
        rows.append(row)
    return Table("Table B.5: feasible ÷ oracle variance", ("N", "mean", "slope"), rows)


def _plot(
    means: Mapping[tuple[float, float], Simulation], slopes: Mapping[tuple[str, int], Simulation]
) -> Canvas:
    canvas = Canvas(figsize=(11, 3.6), layout="constrained")
    *left, right = canvas.subplots(1, 3)
    for axes, centre, title in zip(
        left, ("sp", "fp"), ("A. Superpopulation", "B. Finite-population"), strict=True
    ):
        for rho in FRACTIONS:
            results = {share: means[rho, share] for share in SHARES}
            theory = {x: 1 - 1 / _in_theory(result.bounds, centre) for x, result in results.items()}
            points = {x: _reduction(result, "feasible", centre) for x, result in results.items()}
            _series(axes, theory, points, f"ρ = {rho}")
        axes.plot(0.75, PUBLISHED_GAINS[centre][2], "kx", zorder=5, label="published")
        axes.set(title=f"{title} mean", xlabel="R²", ylabel="variance saved against HT")
    for leverage in REGIONS:
        curve = {
            c: _in_theory(slope_study(leverage, c).bounds(), "sp") for c in np.arange(4, 33) / 4
        }
        ratios = {c: _advantage(slopes[leverage, c], "feasible") for c in CONTRASTS}
        _series(right, curve, ratios, f"{leverage} leverage")
    right.plot([8, 8], [PUBLISHED_GAINS[k][2] for k in REGIONS], "kx", zorder=5, label="published")
    right.set(title="C. Slope", xlabel="variance contrast c", ylabel="OLS ÷ feasible GLS variance")
    for axes in (*left, right):
        axes.legend(frameon=False)
    return canvas


def _series(
    axes: Any, theory: Mapping[Any, float], points: Mapping[Any, tuple[float, float]], label: str
) -> None:
    (line,) = axes.plot(list(theory), list(theory.values()), linewidth=1, label=label)
    values, errors = np.array(list(points.values())).T
    axes.errorbar(
        list(points), values, 1.96 * errors, fmt="o", markersize=3, color=line.get_color()
    )
