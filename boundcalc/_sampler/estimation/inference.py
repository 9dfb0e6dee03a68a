"""From an estimate and its influence function to a row: standard errors and intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._sampler.estimation import intervals
from boundcalc._sampler.estimation.estimates import EstimateRow
from boundcalc._sampler.estimation.forms import AffineTarget, Proportion
from boundcalc._sampler.estimation.influence import EstimatedInfluence, Observed
from boundcalc._sampler.estimation.intervals import Interval
from boundcalc._sampler.estimation.variances import (
    degrees_of_freedom,
    design_effect,
    design_variances,
    dominant_strata,
    variance_from,
)
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.selection.selected import CERTAIN

_FEW_EVENTS = 10  # with fewer, the estimated variance of a proportion is too noisy to trust
_ROUNDING = 1e-9  # a spread this small, relative to the estimate, is none
_NO_INTERVAL: Interval = (np.nan, np.nan)

NO_UNIT = "no sampled unit is in the domain."
WITHIN_ONE_PSU = "the sampled units of the domain lie within one PSU."
ONE_UNIT = "only one sampled unit is in the domain."
NO_VARIATION = "the sampled values do not vary, so they show nothing of the error."
PARTLY_SEEN = "only units that were certain to be sampled are seen, and the domain has others."
SEPARATED = (
    "the strata or covariates tell exactly which sampled values lie below the quantile, so the"
    " sample shows nothing of the error."
)
OPEN_ENDED = "too few sampled values lie beyond the quantile to bound it."


@dataclass(frozen=True)
class Allowance:
    """What an estimator's fit costs in a small sample.

    Residuals are multiplied by `inflation`. Of the design's degrees of freedom it keeps the share
    `kept`, and at most `most`. `withheld` is the cause if it has no standard error at all.
    """

    inflation: Floats | None = None
    kept: float = 1.0
    most: float = np.inf
    withheld: str | None = None
    independent: bool = False  # whether its residuals have mean 0 given phase 1
    exact: bool = False  # whether the frame gives the target, with no sampling error


class Inference:
    """One estimate's standard errors and intervals. `cause` says why any of them is missing.

    `icc` is the declared correlation within PSUs, which a sample with few events cannot show.
    """

    def __init__(
        self,
        estimate: float,
        influence: EstimatedInfluence,
        form: AffineTarget,
        data: Observed,
        allowance: Allowance,
        level: float,
        icc: float,
    ) -> None:
        self._estimate, self._influence, self._form = estimate, influence, form
        self._data, self._allowance, self._level = data, allowance, level
        self._icc = icc
        self.cause: str | None = None
        self.errors = self._standard_errors(influence)

    def row(self, target: str, estimator: str) -> EstimateRow:
        form = self._form
        n = int(np.count_nonzero(form.support))
        bare = EstimateRow(target, estimator, self._estimate, n=n)
        freedom_sp, freedom_fp = self._freedom()
        self.cause = self._allowance.withheld or self._obstacle(n, freedom_fp)
        if self.cause:
            return bare
        freedom_sp, freedom_fp = self._allowing_for_small_strata(freedom_sp, freedom_fp)
        sp = self._interval(0, freedom_sp) if freedom_sp else (np.nan, *_NO_INTERVAL)
        fp = self._interval(1, freedom_fp)
        if np.isnan(fp).any():
            self.cause = OPEN_ENDED
        finite = self._data.selection.size * fp[0] ** 2
        full = self._influence.full_data(self._data)
        return replace(
            bare,
            se_sp=sp[0],
            lower_sp=sp[1],
            upper_sp=sp[2],
            se_fp=fp[0],
            lower_fp=fp[1],
            upper_fp=fp[2],
            cv=fp[0] / abs(self._estimate) if self._estimate else np.nan,
            deff=design_effect(finite, full, self._data, form.support),
            df=freedom_fp,
            interval=self._method,
        )

    @property
    def _method(self) -> str:
        if self._form.quantile and not self._allowance.exact:
            return "Woodruff"
        return "Korn–Graubard" if self._proportion else "t"

    @property
    def _proportion(self) -> Proportion | None:
        return None if self._allowance.exact else self._form.proportion

    def _standard_errors(self, influence: EstimatedInfluence) -> tuple[float, float]:
        allowance = self._allowance
        variances = design_variances(
            influence,
            self._data,
            allowance.independent,
            inflation=allowance.inflation,
            domains=self._form.domains,
        )
        sp, fp = np.sqrt(np.maximum(variances, 0) / self._data.selection.size).tolist()
        return sp, fp

    def _freedom(self) -> tuple[float, float]:
        """About each centre, those of the smallest domain that the target is taken within."""
        allowance, form, (se_sp, se_fp) = self._allowance, self._form, self.errors
        if allowance.exact:
            return max(int(form.support.sum()) - 1, 0), np.inf
        counted = [degrees_of_freedom(self._data.selection, inside) for inside in form.conditions]
        counted.append(degrees_of_freedom(self._data.selection, form.support))
        sampling, census = (
            min(max(freedom * allowance.kept, min(freedom, 1)), allowance.most)
            for freedom in map(min, zip(*counted, strict=True))
        )
        # The certain units count as far as the variance of a census makes up the whole.
        share = (se_fp / se_sp) ** 4 if se_sp > 0 else 1.0
        return min(census, sampling / max(share, 1e-12)), sampling

    def _allowing_for_small_strata(self, *freedoms: float) -> Sequence[float]:
        """Fewer degrees of freedom about each centre, if a few small strata decide the variance."""
        data, form, allowance = self._data, self._form, self._allowance
        influence = form.quantile.influence if form.quantile else self._influence
        if allowance.independent or not influence.residual.ndim:
            return freedoms
        if (dominant := dominant_strata(data.selection, form.support)) is None:
            return freedoms
        strata, few = dominant
        residual = influence.residual * (1 if allowance.inflation is None else allowance.inflation)
        part = variance_from(strata, residual, data, form.domains) / data.selection.size
        return [
            intervals.banerjee_freedom(min(part / se**2, 1), few, many, self._level) if se else many
            for se, many in zip(self._standard_errors(influence), freedoms, strict=True)
        ]

    def _obstacle(self, n: int, freedom: float) -> str | None:
        """Why the sample cannot show this estimate's error, if it cannot."""
        data, form = self._data, self._form
        if self._allowance.exact:
            return None
        if not (data.selection.pi[form.support] < CERTAIN).any():
            members = [data.subpopulations.members(domain) for domain in form.domains]
            seen = [data.subpopulations.in_sample(domain).sum() for domain in form.domains]
            if list(map(len, members)) == seen:
                return None
            return PARTLY_SEEN if n else NO_UNIT
        if not freedom:
            return ONE_UNIT if data.selection.psus is None else WITHIN_ONE_PSU
        if self._proportion and self._proportion.events is not None:
            return None
        spread = (form.quantile.influence if form.quantile else self._influence).spread(data)
        if not spread > _ROUNDING * (1 if form.quantile else abs(self._estimate)):
            return OPEN_ENDED if form.quantile else NO_VARIATION
        if form.quantile and not self._standard_errors(form.quantile.influence)[1] > _ROUNDING:
            return SEPARATED  # Woodruff's interval would be one point
        return None

    def _interval(self, centre: int, freedom: float) -> tuple[float, float, float]:
        """The standard error and the interval's ends, about sp (0) or fp (1)."""
        form, level, se = self._form, self._level, self.errors[centre]
        if (fit := form.quantile) and not self._allowance.exact:
            ends = intervals.woodruff(
                fit, self._standard_errors(fit.influence)[centre], level, freedom
            )
            if se == 0:  # ties hide the density
                se = (
                    abs(form.scale) * (ends[1] - ends[0]) / 2 / intervals.t_quantile(level, freedom)
                )
        elif proportion := self._proportion:
            p = (self._estimate - form.offset) / form.scale
            effective = self._effective_size(proportion, p, se / abs(form.scale), centre)
            units = int(np.count_nonzero(proportion.among))
            ends = intervals.korn_graubard(p, effective, units, level, freedom)
        else:
            return se, *intervals.student(self._estimate, se, level, freedom)
        lower, upper = (form.offset + form.scale * end for end in ends)
        return (se, lower, upper) if form.scale > 0 else (se, upper, lower)

    def _effective_size(self, proportion: Proportion, p: float, se: float, centre: int) -> float:
        """p(1 − p)/se². With few events, at most Kish's size (Σw)²/Σw², less the sampled share."""
        selection = self._data.selection
        weights = selection.weights[proportion.among]
        population = weights.sum() if proportion.conditional else selection.size
        squares = weights @ (weights - centre)
        kish = population * weights.sum() / squares if squares > 0 else np.inf
        takes = selection.items.totals(proportion.among)
        kish /= 1 + self._icc * (takes @ takes / takes.sum() - 1)
        if not (0 < p < 1 and se > _ROUNDING):
            return float(kish)
        events = proportion.events
        is_rare = events is not None and min(events, len(weights) - events) < _FEW_EVENTS
        return float(min(p * (1 - p) / se**2, kish if is_rare else np.inf))
