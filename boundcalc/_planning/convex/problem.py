"""A design problem: what is minimised, within which limits, over which cells."""

from dataclasses import dataclass

import numpy as np

from boundcalc._types import Array

FEASIBLE = 1e-11  # a constraint counts as met when it is broken by less than this, relatively


@dataclass(frozen=True)
class Resource:
    """Something a design uses up, per population unit: E[cost·π], or E[−log(1 − π)] draws."""

    cost: Array | float = 1.0
    draws: bool = False

    def use(self, pi: Array) -> Array:
        return -np.log1p(-pi) if self.draws else self.cost * pi

    def slope(self, pi: Array) -> Array:
        return 1 / (1 - pi) if self.draws else np.broadcast_to(self.cost, pi.shape)


@dataclass(frozen=True)
class Cells:
    """The cells that each get one inclusion probability.

    A cell much lighter than `light` is settled only as far as its weight makes that matter.
    """

    weights: Array
    lower: Array
    upper: Array
    resources: tuple[Resource, ...]
    light: float = 0.0

    def spent(self, pi: Array) -> Array:
        return np.array([self.weights @ resource.use(pi) for resource in self.resources])


@dataclass(frozen=True)
class LagrangeWeights:
    """A Lagrangian's derivatives in Σ_sp and in the use of each resource."""

    variance: Array
    resources: Array


@dataclass(frozen=True)
class Goal:
    """Either the least variance within `budgets`, or the least cost within `limits`.

    The objective is a logarithm and each constraint a ratio, so that multipliers are elasticities
    and no tolerance depends on units. The cost is the use of the first resource.
    """

    budgets: Array  # by resource; infinite where there is none
    weights: Array | None = None  # by target; without weights or limits, the D criterion
    limits: Array | None = None  # on the diagonal of Σ_sp; infinite where there is none
    phase1_cost: float | None = None  # minimise criterion × (phase1_cost + cost)

    @property
    def is_determinant(self) -> bool:
        return self.weights is None and self.limits is None

    @property
    def constrained(self) -> Array:
        """The indices of the targets, or else of the resources, that have a limit."""
        return np.flatnonzero(np.isfinite(self.budgets if self.limits is None else self.limits))

    def criterion(self, sigma: Array) -> float:
        """The weighted sum of variances, or the determinant's root of the order of Σ."""
        if self.weights is not None:
            return float(self.weights @ np.diag(sigma))
        return float(np.exp(np.linalg.slogdet(sigma)[1] / len(sigma)))

    def objective(self, sigma: Array, spent: Array) -> float:
        if self.limits is not None:
            return float(spent[0])
        outlay = 1.0 if self.phase1_cost is None else self.phase1_cost + float(spent[0])
        return self.criterion(sigma) * outlay

    def excess(self, sigma: Array, spent: Array) -> Array:
        """By how much each constraint is broken, relatively; negative where it has slack."""
        at = self.constrained
        if self.limits is not None:
            return np.log(np.diag(sigma)[at] / self.limits[at])
        return spent[at] / self.budgets[at] - 1

    def lagrange_weights(
        self, sigma: Array, spent: Array, multipliers: Array, objective: float = 1.0
    ) -> LagrangeWeights:
        """The derivatives of `objective` · log(the objective) + multipliers · excess."""
        at = self.constrained
        variance, resources = np.zeros(sigma.shape), np.zeros(spent.shape)
        if self.limits is not None:
            variance[at, at] = multipliers / np.diag(sigma)[at]
            resources[0] = objective / spent[0]
            return LagrangeWeights(variance, resources)
        resources[at] = multipliers / self.budgets[at]
        if self.phase1_cost is not None:
            resources[0] += objective / (self.phase1_cost + spent[0])
        if self.weights is not None:
            return LagrangeWeights(
                objective * np.diag(self.weights) / self.criterion(sigma), resources
            )
        return LagrangeWeights(objective * np.linalg.inv(sigma) / len(sigma), resources)


@dataclass(frozen=True)
class CellOptimum:
    """The best π by cell, and its Lagrange multipliers."""

    pi: Array
    multipliers: Array  # one for each of the goal's constraints
