"""An estimate's variances under the design, and their degrees of freedom."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from boundcalc._sampler.estimation.influence import EstimatedInfluence, Observed, poisson_variance
from boundcalc._sampler.estimation.subpopulations import Domain
from boundcalc._sampler.groups import Floats, Groups
from boundcalc._sampler.selection.selected import CERTAIN, Selection
from boundcalc._types import Array

_FEW_PSUS = 10  # with more, Student's multiple for a stratum alone is within 15% of the normal one


def design_variances(
    influence: EstimatedInfluence,
    data: Observed,
    independent: bool = False,
    *,
    inflation: Floats | None = None,
    domains: Collection[Domain] = ((),),
) -> tuple[float, float]:
    """Σ_sp and Σ_fp by linearisation under the design, however poor the predictions.

    Σ_fp is N × the design variance of the weighted residuals, and Σ_sp adds the variance of a
    census. `independent` residuals have mean 0 given phase 1, so fixing sample sizes gains nothing.
    `inflation` multiplies each residual, to undo an overfit. The target concerns only `domains`.
    """
    selection = data.selection
    residual = influence.residual if inflation is None else influence.residual * inflation
    if independent and selection.psus is None:
        sampling = poisson_variance(residual, data)
        influence = influence._replace(residual=residual)
    elif residual.ndim:
        centres = _lonely_centres(residual, data, domains)
        sampling = selection.design_variance(residual, centres) / selection.size
    else:
        sampling = 0.0
    census = influence.spread(data) ** 2
    if data.correlated and selection.psus is not None:
        census += _within_psu_covariance(influence.full_data(data), data)
    return sampling + census, sampling + data.total(influence.excess**2) / selection.size


def _lonely_centres(values: Floats, data: Observed, domains: Collection[Domain]) -> Floats | None:
    """For each stratum of one sampled item, its total at the mean of the strata on either side.

    Strata with no unit in `domains` are passed over, and add no variance themselves.
    """
    selection, strata = data.selection, data.layout.strata
    first = selection.first
    if not first.alone.any() or len(first.alone) != strata.count:
        return None
    sampled = Groups(strata.codes[selection.units], strata.count)
    uncertain = first.uncertain[selection.items.codes]
    totals = sampled.totals(values * selection.weights * uncertain)
    sizes = np.maximum(strata.sizes - sampled.totals(selection.weights * ~uncertain), 1)
    relevant = first.selected > 0
    if () not in domains:
        members = np.concatenate([data.subpopulations.members(domain) for domain in domains])
        relevant &= np.bincount(strata.codes[members], minlength=strata.count) > 0
    means = np.pad((totals / sizes)[relevant], 1)
    present = np.pad(np.ones(int(relevant.sum())), 1)
    centres = totals.copy()
    beside = (means[:-2] + means[2:]) / np.maximum(present[:-2] + present[2:], 1)
    centres[relevant] = sizes[relevant] * beside
    return centres


def _within_psu_covariance(full: Array, data: Observed) -> float:
    """(1/N) Σ Cov(φ_i, φ_j) over the pairs i ≠ j of each PSU, from φ centred within strata."""
    selection, strata = data.selection, data.layout.strata
    psus, weights = selection.items, selection.weights
    sampled = Groups(strata.codes[selection.units], strata.count)
    means = sampled.totals(weights * full) / np.maximum(sampled.totals(weights), 1e-300)
    centred = full - means[sampled.codes]
    taken, sizes = psus.sizes, psus.totals(weights) * selection.first.pi
    products = (psus.totals(centred) ** 2 - psus.totals(centred**2)) / np.maximum(
        taken * (taken - 1), 1
    )
    return max(0.0, float(products @ (sizes * (sizes - 1) / selection.first.pi))) / selection.size


class DegreesOfFreedom(NamedTuple):
    """Those of the sampling variance, and of a variance that counts the certain items too."""

    sampling: float
    census: float


def degrees_of_freedom(selection: Selection, inside: np.ndarray) -> DegreesOfFreedom:
    """The sampled PSUs less the strata, among those with a unit `inside` a domain.

    A stratum of one PSU counts a half. Both are 0 if the domain's sample lies within one PSU,
    unless that PSU was certain, and so is a stratum with its units for PSUs.
    """
    first, items = selection.first, selection.items
    present = items.totals(inside) > 0
    random_units = items.totals(inside & (selection.pi < CERTAIN))
    drawn = first.groups.totals(present & first.uncertain)
    subsampled = int(np.count_nonzero(random_units[~first.uncertain]))
    certain = int(np.count_nonzero(present & ~first.uncertain))
    if drawn.any():
        if present.sum() < 2:
            return DegreesOfFreedom(0, 0)
        by_stratum = _freedom_by_stratum(selection, drawn)
        sampling = max(min(by_stratum.sum(), drawn.sum() - 1) + subsampled, 1)
    elif subsampled:
        sampling = random_units.sum() - (1 if selection.psus is None else subsampled)
    else:
        return DegreesOfFreedom(np.inf, max(int(inside.sum()) - 1, 0))
    return DegreesOfFreedom(float(sampling), float(sampling + certain - subsampled))


def _freedom_by_stratum(selection: Selection, drawn: Floats) -> Floats:
    """Of strata in which a domain has `drawn` items."""
    first, counts = selection.first, selection.first.selected
    if selection.psus is None:  # a nonrespondent gives none
        counts = first.groups.totals(first.uncertain & (selection.items.sizes > 0))
    return np.minimum(drawn, np.maximum(counts - 1, 0.5))


def dominant_strata(selection: Selection, inside: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Strata of few PSUs whose weights let them decide the variance; and their degrees of freedom.

    None unless they would more than halve the design's degrees of freedom, by Satterthwaite's
    formula (Σv)²/Σ(v²/df) with the variances v that equally variable units would give.
    """
    first = selection.first
    if not ((first.selected > 0) & (first.selected < _FEW_PSUS)).any():
        return None
    weights = selection.items.totals(selection.weights * inside) * first.uncertain
    variances = first.groups.totals((1 - first.pi) * weights**2)
    freedom = _freedom_by_stratum(selection, first.groups.totals(weights > 0))
    each = variances / np.maximum(freedom, 0.5)
    dominant = (each * freedom.sum() > 2 * variances.sum()) & (first.selected < _FEW_PSUS)
    if not dominant.any() or 2 * variances.sum() ** 2 > freedom.sum() * (variances @ each):
        return None
    satterthwaite = variances[dominant].sum() ** 2 / (variances @ (each * dominant))
    return dominant, max(float(satterthwaite), 1.0)


def variance_from(
    strata: np.ndarray, residual: Floats, data: Observed, domains: Collection[Domain]
) -> float:
    """The part of Σ_fp that comes from the `strata` that are marked."""
    selection, centres = data.selection, _lonely_centres(residual, data, domains)
    marked = strata[selection.first.groups.codes][selection.items.codes]
    centres = None if centres is None else centres * strata
    return selection.design_variance(residual * marked, centres) / selection.size


def design_effect(finite: float, full: Array, data: Observed, inside: np.ndarray) -> float:
    """Σ_fp over its value under simple random sampling of as many units from the domain."""
    weights = data.selection.weights[inside]
    n, size = len(weights), weights.sum()
    if n < 2 or not full.ndim:
        return np.nan
    values = full[inside]
    variance = weights @ (values - weights @ values / size) ** 2 / size * n / (n - 1)
    simple = size**2 * (1 / n - 1 / size) * variance / data.selection.size
    return float(finite / simple) if simple > 0 else np.nan
