"""Seeded design problems on plain arrays."""

import numpy as np

from boundcalc._planning.convex.problem import Cells, Goal, Resource
from boundcalc._planning.convex.variance import ClosedForm, Linearization, MatrixField, entries

INF = np.inf


def outer_field(vectors):
    rows, columns = pairs = entries(len(vectors))
    return MatrixField(len(vectors), pairs, vectors[rows] * vectors[columns])


class Random:
    """`form` is "neyman", "regression" or "both"; `aim` is one of the keys in `goal`."""

    def __init__(self, seed, count, form, targets=2, level=0.2):
        rng = self.rng = np.random.default_rng(seed)
        self.level, self.targets = level, targets
        self.weights = rng.uniform(0.2, 1, count)
        self.weights /= self.weights.sum()
        self.cost = rng.uniform(1, 5, count)
        self.lower = np.full(count, level * rng.choice([0.01, 0.3]))
        self.upper = np.full(count, rng.choice([0.7, 0.99]))
        self.sds = self.scores = self.loadings = None
        if form != "regression":
            self.sds = rng.normal(size=(targets, count)) * rng.lognormal(0, 1, count)
        if form != "neyman":
            self.scores = np.vstack([np.ones(count), rng.normal(size=(2, count))])
            self.scores /= rng.lognormal(0, 0.5, count)
            self.loadings = rng.normal(size=(3, targets))
        self.form = ClosedForm(
            self.weights,
            np.eye(targets),
            None if self.sds is None else outer_field(self.sds),
            None if self.scores is None else outer_field(self.scores),
            self.loadings,
        )
        resources = Resource(self.cost), Resource(), Resource(draws=True)
        self.cells = Cells(self.weights, self.lower, self.upper, resources)

    def oracle(self, pi):
        """The same variance, known only through its value and gradient."""
        tangent = self.form(pi)
        return Linearization(tangent.sigma, tangent.sensitivity)

    def goal(self, aim):
        level, weights = self.level, np.arange(1.0, self.targets + 1)
        equal = np.diag(self.form(np.full(self.weights.size, level)).sigma)
        return {
            "fraction": Goal(np.array([INF, level, INF]), weights),
            "cost": Goal(np.array([3 * level, INF, INF]), weights),
            "two budgets": Goal(np.array([2.7 * level, level, INF]), weights),
            "draws": Goal(np.array([INF, INF, level]), weights),
            "D": Goal(np.array([INF, level, INF])),
            "limits": Goal(np.full(3, INF), limits=equal),
            "phase 1": Goal(np.full(3, INF), weights, phase1_cost=level),
        }[aim]
