"""Choose stand-ins as wide as the study allows.

The range of each open name follows from its use. From a study that is possible, each name in turn
is offered ranges from the widest down, and takes the first with which the study stays possible.
So a mean takes both signs, a variance is positive, and a propensity lies between 0 and 1.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, islice

import numpy as np

from boundcalc._language.graph import Node
from boundcalc._specification.skewed_shape import tail_coefficients
from boundcalc._specification.specification import Specification
from boundcalc._specification.stand_ins import Support, key, ridge_sum
from boundcalc._specification.unspecified import MAX_ARGUMENTS, UnspecifiedShape
from boundcalc._symbolic.trials.uses import TrialUnits, count_faults, open_uses, study_nodes
from boundcalc._symbolic.trials.values import Values, if_possible

Formulas = Callable[[Specification], Sequence[Node]]  # what is to be tested, such as the claims
Interval = tuple[float, float]

_SPAN = 4.0  # of a function that nothing limits, on either side of 0
_NARROW: tuple[Interval, ...] = ((0.2, 0.8), (0.05, 0.3), (1.5, 4.0))
_LEAST_RIDGE_RANGE = 0.7  # a ridge sum that varies less is not stretched, or it would be too steep
_NO_EFFECT = 1e30  # an argument of this width moves nothing, to rounding
_MAX_SUBSETS = 16  # of a law's parents, that it is tried without: all of them, for four parents
_WIDTH = 1.6  # of an argument's tanh, in half-ranges: the middle 80% of the units see it bend


@dataclass(frozen=True)
class StandInStyle:
    """What kind of stand-ins one setting is to have.

    `sign` is that of most values, where there is a choice, and `skew` that of the laws' skew; 0
    leaves it to chance. A function comes within about expit(−reach) of the ends of its range.
    Each name in `scales` is enlarged by about that factor.
    """

    sign: int
    skew: int
    reach: float
    scales: Mapping[str, float] = field(default_factory=dict)


def narrow_stand_ins(spec: Specification, attempt: int, rng: np.random.Generator) -> Values:
    """Coefficients that most studies allow: small positive functions, and symmetric laws that
    depend on nothing. Later attempts mix other ranges and supports."""
    population = spec.population
    supports = (Support.POSITIVE, Support.LINE, Support.UNIT_INTERVAL)

    def choice() -> int:
        return (0, 0, 1, 2)[attempt % 4] if attempt < 8 else int(rng.integers(3))

    coefficients: Values = {}
    for name in [*population.parameters.unset, *population.definitions]:
        low, high = _NARROW[choice()]
        roles = {"seed": rng.uniform(0, 10), "low": low, "high": high, "offset": 0, "gain": 1}
        roles |= {"origin": 1, "unit": 1, "shift": 0, "dependence": 0, "skew": 0}
        roles |= {"support": supports[choice()], **tail_coefficients(1.2)}
        for k in range(max(MAX_ARGUMENTS, len(population.named))):
            roles |= {f"centre {k}": 0, f"width {k}": 2}
        coefficients |= _named(name, roles)
    return coefficients


def widened(
    spec: Specification,
    aim: StandInStyle,
    rng: np.random.Generator,
    formulas: Formulas,
    *,
    first: bool,
) -> Specification:
    """The study with new stand-ins. The `first` setting fixes the support of each law, so that
    all later ones share its graph, and it leaves the open numbers positive."""
    unset = spec.population.parameters.unset
    in_study = open_uses(study_nodes(spec), unset)
    faults: dict[tuple[Specification, bool], int] = {}

    def count(study: Specification, name: str) -> int:
        # The formulas limit only a name that the study does not use, such as a working model.
        if (at := (study, name in in_study)) not in faults:
            nodes = study_nodes(study) if name in in_study else formulas(study)
            faults[at] = count_faults(study, nodes)
        return faults[at]

    uses = open_uses([*study_nodes(spec), *formulas(spec)], unset)
    functions = spec.population.parameters.called
    for name in list(uses):
        candidates = _CandidateStandIns(spec, name, uses[name], aim, rng)
        for values, coefficients in candidates.widest_first(name in functions, first):
            trial = if_possible(spec, values, coefficients)
            if trial and (not count(trial, name) or count(trial, name) <= count(spec, name)):
                spec = trial
                break
        if first and name in spec.population.open_laws:  # another support makes another graph
            uses = open_uses([*study_nodes(spec), *formulas(spec)], unset)
    return spec


class _CandidateStandIns:
    """Values or coefficients for one open name. `uses` holds the arguments that it is given."""

    def __init__(
        self,
        spec: Specification,
        name: str,
        uses: list[Sequence[Node]],
        aim: StandInStyle,
        rng: np.random.Generator,
    ) -> None:
        self.spec, self.name, self.uses, self.aim, self.rng = spec, name, uses, aim, rng
        self.parameters = spec.population.parameters
        self.sign, self.skew = [s or int(rng.choice([-1, 1])) for s in (aim.sign, aim.skew)]
        self.scale = aim.scales[name] * rng.uniform(0.8, 1.25) if name in aim.scales else 1.0

    def widest_first(self, is_function: bool, first: bool) -> Iterator[tuple[Values, Values]]:
        name = self.name
        if name in self.spec.population.definitions:
            yield from (({}, _named(name, roles)) for roles in self._laws(first))
        elif is_function:
            yield from (({}, _named(name, roles)) for roles in self._functions())
        elif not first or self.scale != 1:
            size = self.parameters.values[name]
            size = size if self.scale == 1 else self.scale * self.rng.uniform(0.6, 2)
            for value in dict.fromkeys([self.sign * abs(size), size]):
                yield {name: float(f"{value:.4g}")}, {}

    def _arguments(self) -> Values:
        """A new seed, and the centre and width of each argument, from the values that it takes."""
        roles, units = {"seed": self.rng.uniform(0, 10)}, TrialUnits(self.spec)
        for k in range(max(map(len, self.uses), default=0)):
            values = units.values([args[k] for args in self.uses if k < len(args)])
            values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
            low, high = np.quantile(values, [0.1, 0.9])
            if low == high:
                low, high = values.min(), values.max()
            if low == high:  # a constant, which a derivative or another setting may yet move
                low, high = min(-1, -abs(low)), max(1, abs(low))
            roles |= {f"centre {k}": (low + high) / 2, f"width {k}": _WIDTH * (high - low) / 2}
        return roles

    def _functions(self) -> Iterator[Values]:
        roles, top = self._arguments(), _SPAN * self.scale
        sums = [ridge_sum(self.name, args) for args in self.uses]
        ridge = TrialUnits(self.spec, _named(self.name, roles)).values(sums)
        least, most = (ridge.min(), ridge.max()) if sums and np.isfinite(ridge).all() else (-1, 1)
        # The two ends are drawn apart, or a function of one binary variable would be symmetric.
        below, above = self.aim.reach * self.rng.uniform(0.7, 1.3, 2)
        near, far = self.rng.uniform(0.3, 0.6), self.rng.uniform(1, 2)
        # Each offer is a range, and how far the logit of the place in it goes down and up.
        ranges = [(-top, top, near, far)]
        if self.sign < 0:
            ranges = [(-top, top, far, near), (-top, 0, above, below)]
        ranges += [(0, high, below, above) for high in (top, 1, 0.45)]
        low, high = [self.parameters.stand_ins[key(self.name, end)] for end in ("low", "high")]
        ranges.append((low, high, 1, 1.5))  # the range that it has now
        for low, high, down, up in ranges:
            gain = (down + up) / max(most - least, _LEAST_RIDGE_RANGE)
            offset = (up - down) / 2 - gain * (least + most) / 2
            yield roles | {"low": low, "high": high, "gain": gain, "offset": offset}

    def _laws(self, first: bool) -> Iterator[Values]:
        """Each support in turn; then the same under restrictions that a model may demand."""
        rng, law = self.rng, self.spec.population.definitions[self.name].law
        roles = self._arguments() | tail_coefficients(rng.uniform(1.1, 1.3))
        roles |= {"unit": self.scale, "origin": self.sign * rng.uniform(0.6, 1.0)}
        roles |= {"skew": self.skew * rng.uniform(0.3, 0.45), "shift": 0.6, "dependence": 1}
        roles["origin"] -= 2 * roles["skew"]  # the skew moves the median by about that much
        supports: list[Values] = [{}]
        if first and not isinstance(law, UnspecifiedShape):
            supports = [{"support": support} for support in Support]
        positive = {"origin": abs(roles["origin"]) + 0.5, "unit": 1.0}
        for change in self._restrictions():
            for support in supports:
                yield roles | change | support
                if not first and not change and (self.sign < 0 or self.scale != 1):
                    yield roles | positive  # as where the logarithm of a mean is taken

    def _restrictions(self) -> Iterator[Values]:
        """None; then symmetry, and independence of more and more of the parents."""
        count = max(map(len, self.uses), default=0)
        subsets = (s for size in range(count) for s in combinations(range(count), size))
        for ignored in [*islice(subsets, _MAX_SUBSETS), range(count)]:
            independence = {f"width {k}": _NO_EFFECT for k in ignored}
            yield independence
            yield independence | {"skew": 0}
            if count and not ignored:  # the parents may still move the location
                yield {"dependence": 0}
                yield {"dependence": 0, "skew": 0}


def _named(name: str, roles: Values) -> Values:
    return {key(name, role): float(value) for role, value in roles.items()}
