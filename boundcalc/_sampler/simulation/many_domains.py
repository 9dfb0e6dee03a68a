"""The oracle for a study whose families have many domains, at the cost of one target each.

Member m of a family has the gradient 1{domain = m} g + cₘ for one function g. So the linearised
oracle of every member, and its variances, are grouped sums of g and of E[g | phase 1].
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundcalc._bounds.solver import Solution
from boundcalc._language.graph import Node
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Grid
from boundcalc._sampler.estimation.influence import Observed
from boundcalc._sampler.groups import Floats, Groups
from boundcalc._sampler.simulation.oracle import Oracle
from boundcalc._sampler.units import Units
from boundcalc._specification.families import Family
from boundcalc._specification.specification import Specification

# Solved one by one, each member costs a pass over the population. Past this many, that is too slow.
_MANY_DOMAINS = 50


def oracle_of(spec: Specification, solution: Solution) -> Oracle | ManyDomainsOracle:
    """The study's oracle. Under a model a domain borrows from the others, so none is grouped."""
    large = [
        family
        for family in spec.families
        if len(family.members) > _MANY_DOMAINS
        and not spec.model.restrictions
        and spec.population.phase1.fixes(family.position)
        and family.influence is not None
    ]
    return ManyDomainsOracle(spec, solution, large) if large else Oracle(spec, solution)


class _LinearisedFamily:
    """Each member's true value, plus the mean of its influence function."""

    def __init__(self, family: Family, spec: Specification, solution: Solution) -> None:
        assert family.influence is not None and family.domains
        self.places, self._position = list(family.members), family.position
        self._g = family.influence
        self._predicted = expect(self._g, spec.population.phase1)
        self.nodes = [self._position, self._g, self._predicted]
        means = expect(family.domains.indicator * self._g)
        centres = solution.grid.member_values(means, [family.domains.index])
        self._offsets = solution.values[self.places] - centres

    def _domains(self, units: Units) -> Groups:
        """Group m + 1 is domain m, and group 0 holds the units in none."""
        return Groups(units.each(self._position).astype(np.intp) + 1, len(self.places) + 1)

    def census(self, units: Units) -> Floats:
        return self._offsets + self._domains(units).totals(units.each(self._g))[1:] / units.size

    def estimate(self, data: Observed) -> Floats:
        """By member: the estimate, Σ̂_sp and Σ̂_fp, as `Oracle.estimate` gives them."""
        selection, size = data.selection, data.selection.size
        everyone, sampled = self._domains(data.everyone), self._domains(data.sampled)
        predicted = data.everyone.each(self._predicted)
        residual = data.sampled.each(self._g) - data.on_sample(predicted)
        expanded = residual * selection.weights
        mean = (everyone.totals(predicted) + sampled.totals(expanded)) / size
        squares = everyone.totals(predicted**2)
        squares += 2 * sampled.totals(expanded * data.on_sample(predicted))
        if data.correlated and selection.psus:
            cells = Groups.by(sampled.codes, selection.psus.codes)
            squares += sampled.among(cells.first).totals(cells.totals(expanded) ** 2)
            in_each = (np.where(sampled.codes == m, residual, 0) for m in range(sampled.count))
            finite = np.array([selection.design_variance(values) for values in in_each])
        else:
            squares += sampled.totals(expanded**2)
            finite = sampled.totals((1 - selection.pi) * expanded**2)
        by_member = np.column_stack([mean, squares / size - mean**2, finite / size])[1:]
        by_member[:, 0] += self._offsets
        return by_member


class ManyDomainsOracle:
    """As `Oracle`, but linearised for the members of the `large` families."""

    def __init__(self, spec: Specification, solution: Solution, large: list[Family]) -> None:
        self._count = len(spec.targets)
        self._families = [_LinearisedFamily(family, spec, solution) for family in large]
        grouped = {place for family in large for place in family.members}
        self._others = [j for j in range(self._count) if j not in grouped]
        self._oracle = Oracle(
            replace(spec, targets=tuple(spec.targets[j] for j in self._others)),
            replace(solution, influences=[solution.influences[j] for j in self._others]),
        )
        names = [family.name or f"{spec.names[family.members[0]]} and its like" for family in large]
        self.linearised = [*self._oracle.linearised, *names]

    @property
    def grid(self) -> Grid:
        return self._oracle.grid

    @property
    def nodes(self) -> list[Node]:
        """What it evaluates on units."""
        return [*self._oracle.nodes, *[node for family in self._families for node in family.nodes]]

    def census(self, units: Units) -> Floats:
        """The targets' values in a population that is seen in full."""
        values = np.empty(self._count)
        values[self._others] = self._oracle.census(units)
        for family in self._families:
            values[family.places] = family.census(units)
        return values

    def estimate(self, data: Observed, rng: np.random.Generator) -> Floats:
        """For each target: its estimate, Σ̂_sp and Σ̂_fp."""
        rows = np.empty((self._count, 3))
        rows[self._others] = self._oracle.estimate(data, rng).reshape(-1, 3)
        for family in self._families:
            rows[family.places] = family.estimate(data)
        return rows
