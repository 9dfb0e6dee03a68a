"""Discrete laws."""

from collections.abc import Sequence

import numpy as np

from boundcalc._language.functions import complement, less, log, where
from boundcalc._language.graph import ONE, ZERO, Node, call, total
from boundcalc._population.law import (
    Law,
    Requirement,
    moment_from_cumulants,
    not_negative,
    probability,
)
from boundcalc._types import Array

Generator = np.random.Generator
_MASS_TOLERANCE = 1e-12  # probabilities may miss a sum of 1 by rounding, and no more


class Bernoulli(Law):
    """1 with probability p, and else 0."""

    keywords = ("p",)
    discrete = True

    @property
    def levels(self) -> Sequence[tuple[Node, Node]]:
        return (ZERO, complement(self.mean)), (ONE, self.mean)

    @property
    def mean(self) -> Node:
        return self.args[0]

    @property
    def variance(self) -> Node:
        return self.mean * complement(self.mean)

    def moment(self, order: int) -> Node | None:
        if order <= 2:
            return super().moment(order)
        return self.variance * (complement(self.mean) ** (order - 1) - (-self.mean) ** (order - 1))

    def log_density(self, x: Node) -> Node:
        return x * log(self.mean) + (1 - x) * log(complement(self.mean))

    def density(self, x: Node) -> Node:
        return where(x, self.mean, complement(self.mean))

    def requirements(self) -> list[Requirement]:
        return [probability(self.mean, "p")]

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        return (rng.random(size) < args[0]).astype(float)


class Categorical(Law):
    """A law on finitely many listed values.

    `args` holds the values, then their probabilities.
    """

    discrete = True

    @property
    def levels(self) -> Sequence[tuple[Node, Node]]:
        count = len(self.args) // 2
        return list(zip(self.args[:count], self.args[count:], strict=True))

    @property
    def mean(self) -> Node:
        return total(value * p for value, p in self.levels)

    @property
    def variance(self) -> Node:
        mean = self.mean
        return total((value - mean) ** 2 * p for value, p in self.levels)

    def moment(self, order: int) -> None:
        return None

    def log_density(self, x: Node) -> Node:
        return total(call("eq", x, value) * log(p) for value, p in self.levels)

    def density(self, x: Node) -> Node:
        return total(call("eq", x, value) * p for value, p in self.levels)

    def requirements(self) -> list[Requirement]:
        mass = total(p for _, p in self.levels)
        whole = Requirement(
            less(_MASS_TOLERANCE, call("abs", mass - 1)), mass, "probabilities must sum to 1"
        )
        return [*[not_negative(p, "a probability") for _, p in self.levels], whole]

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        count = len(args) // 2
        u, below, chosen = rng.random(size), np.zeros(()), np.zeros(size, dtype=np.intp)
        for p in args[count:-1]:
            below = below + p
            chosen += u >= below
        return np.array(args[:count])[chosen]


class _Count(Law):
    """A law on 0, 1, 2, …"""

    discrete = True

    @property
    def support(self) -> tuple[Node | None, Node | None]:
        return ZERO, None

    @property
    def mean(self) -> Node:
        return self.args[0]


class Poisson(_Count):
    """P(x) = mean^x exp(−mean)/x!."""

    keywords = ("mean",)

    @property
    def variance(self) -> Node:
        return self.mean

    def moment(self, order: int) -> Node:
        return moment_from_cumulants([self.mean] * (order + 1), order)

    def log_density(self, x: Node) -> Node:
        return x * log(self.mean) - self.mean - call("lgamma", x + 1)

    def step_ratio(self, x: Node) -> Node:
        return self.mean / (x + 1)

    def requirements(self) -> list[Requirement]:
        return [not_negative(self.mean, "the mean")]

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        return rng.poisson(args[0], size).astype(float)


class NegativeBinomial(_Count):
    """A count with the variance mean + mean²/size: a Poisson count whose mean has a gamma law."""

    keywords = ("mean", "size")

    @property
    def variance(self) -> Node:
        return self.mean + self.mean**2 / self.args[1]

    def log_density(self, x: Node) -> Node:
        mean, size = self.args
        ways = -call("lbeta", size, x + 1) - log(size + x)
        return ways - size * call("log1p", mean / size) - x * call("log1p", size / mean)

    def step_ratio(self, x: Node) -> Node:
        mean, size = self.args
        return (x + size) / (x + 1) * mean / (mean + size)

    def requirements(self) -> list[Requirement]:
        return self.positive("mean", "size")

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        return rng.negative_binomial(args[1], args[1] / (args[0] + args[1]), size).astype(float)


class Binomial(_Count):
    """The number of successes in n independent trials, each with probability p."""

    keywords = ("n", "p")

    @property
    def support(self) -> tuple[Node, Node]:
        return ZERO, self.args[0]

    @property
    def mean(self) -> Node:
        return self.args[0] * self.args[1]

    @property
    def variance(self) -> Node:
        return self.mean * complement(self.args[1])

    def log_density(self, x: Node) -> Node:
        n, p = self.args
        ways = -call("lbeta", x + 1, n - x + 1) - log(n + 1)
        return ways + x * log(p) + (n - x) * log(complement(p))

    def step_ratio(self, x: Node) -> Node:
        n, p = self.args
        return call("max", n - x, 0) / (x + 1) * p / complement(p)

    def requirements(self) -> list[Requirement]:
        n, p = self.args
        whole = less(n, 0) + less(call("floor", n), n)
        return [Requirement(whole, n, "n must be a whole number"), probability(p, "p")]

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        return rng.binomial(np.rint(args[0]).astype(np.int64), args[1], size).astype(float)


class Rows(Law):
    """A row of the frame, chosen in proportion to the units that it stands for."""

    discrete = True

    def moment(self, order: int) -> None:
        return None
