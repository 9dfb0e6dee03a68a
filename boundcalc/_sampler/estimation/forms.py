"""What kind of number a target is on one sample: whom it concerns, and whether it is a share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boundcalc._language.graph import ONE, Node, Product, Sum, unknowns_in, walk
from boundcalc._sampler.estimation.features import Feature, factors_of
from boundcalc._sampler.estimation.influence import Observed
from boundcalc._sampler.estimation.plug_in import Linearised, PlugIn, QuantileFit
from boundcalc._sampler.estimation.subpopulations import Domain, is_event


def is_sum_of_means(plug_in: PlugIn) -> bool:
    """Whether its one target is a multiple or a sum of plain means, such as a total."""
    plain = all(f.level is None and not f.inner and not f.kernel for f in plug_in.features)
    return plain and not unknowns_in(*plug_in.slopes[0].values())


@dataclass(frozen=True)
class Proportion:
    """A share of the units `among`, with `events` among the sampled ones.

    It is `conditional` if it is their own share, and else their events' share of all units.
    """

    among: np.ndarray
    events: int | None  # None for a share of pairs
    conditional: bool


class AffineTarget:
    """The one target of `plug_in`, which is `scale` × `core` + `offset`."""

    def __init__(self, plug_in: PlugIn, result: Linearised, data: Observed) -> None:
        self._data, self._result = data, result
        self._sampled = data.sampled.given(result.values)
        self._features: dict[Node, Feature] = {f.leaf: f for f in plug_in.features}
        self._target = self.core = plug_in.targets[0]
        self.scale, self.offset = 1.0, 0.0
        if isinstance(self.core, Sum) and len(self.core.args) == 1:
            ((core, scale),) = self.core.terms
            self.scale, self.offset, self.core = float(scale), float(self.core.constant), core

    @cached_property
    def domains(self) -> set[Domain]:
        """The phase-1 domains whose units enter the target."""
        fits_model = any(leaf not in self._features for leaf in self._result.values)
        return {feature.domain for feature in self._features.values()} | (
            {()} if fits_model else set()
        )

    @cached_property
    def support(self) -> np.ndarray:
        """The sampled units that the target is about."""
        inside = np.zeros(self._sampled.size, bool)
        for leaf in unknowns_in(self._target):
            inside |= self._inside(self._features[leaf]) if leaf in self._features else True
        return inside

    @cached_property
    def conditions(self) -> list[np.ndarray]:
        """For each event that a mean or a quantile is taken within, its sampled units."""
        quantiles = [f for f in self._features.values() if f.level is not None]
        conditions = [self._inside(feature) for feature in (*self._denominators, *quantiles)]
        for feature in self._denominators:
            if feature.kernel:  # as the AUC's cases and controls
                margins = feature.kernel.margins(self._sampled, None, self._inside(feature))
                conditions += list(margins > 0)
        return conditions

    @property
    def quantile(self) -> QuantileFit | None:
        feature = self._features.get(self.core)
        return self._result.quantiles.get(feature.leaf) if feature and not feature.inner else None

    @cached_property
    def proportion(self) -> Proportion | None:
        """For a mean, whole or conditional, of something that is 0 or 1 in all of the sample."""
        powers = dict(self.core.factors) if isinstance(self.core, Product) else {self.core: 1}
        by_power = {power: self._features.get(leaf) for leaf, power in powers.items()}
        top, bottom = by_power.get(1), by_power.get(-1)
        conditional = bottom is not None and bottom in self._denominators
        if top is None or top.level is not None or len(powers) != 1 + conditional:
            return None
        if bottom and not _factors(bottom) <= _factors(top):
            return None
        if top.kernel:
            among = self._inside(top)
            return Proportion(among, None, conditional) if is_event(top.operand) else None
        values = self._sampled.each(top.operand)
        if not ((values == 0) | (values == 1)).all():
            return None
        inside = self._inside(top)
        # A domain's own share of the population is a proportion of all units.
        among = self._inside(bottom) if bottom else inside | (top.operand is ONE)
        return Proportion(among, int(values[inside].sum()), conditional)

    @cached_property
    def _denominators(self) -> list[Feature]:
        """The features P[event] that divide a mean within that event."""
        features = list(self._features.values())
        parts = [
            part for root in (self._target, *[f.operand for f in features]) for part in walk(root)
        ]
        dividing = {
            node
            for part in parts
            if isinstance(part, Product)
            for node, power in part.factors
            if power < 0
        }
        return [
            feature
            for feature in features
            if feature.leaf in dividing
            and feature.level is None
            and (feature.operand is ONE or is_event(feature.operand))
            and any(f is not feature and _factors(feature) <= _factors(f) for f in features)
        ]

    def _inside(self, feature: Feature) -> np.ndarray:
        inside = self._data.subpopulations.in_sample(feature.domain)
        events = [feature.event] + [
            other.operand
            for other in self._denominators
            if not other.kernel and _factors(other) <= _factors(feature)
        ]
        for event in events:
            if event is not ONE:
                inside = inside & (self._sampled[event] != 0)
        return inside


def _factors(feature: Feature) -> set[Node]:
    return {*feature.domain, *factors_of(feature.operand)}
