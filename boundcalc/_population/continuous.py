"""Continuous laws."""

from collections.abc import Sequence
from fractions import Fraction
from math import factorial, prod
from typing import ClassVar

import numpy as np

from boundcalc._language.functions import PI, clip, exp, less, log, where
from boundcalc._language.graph import HALF, ONE, ZERO, Node, call, product
from boundcalc._population.law import (
    Law,
    Requirement,
    moment_from_cumulants,
    not_negative,
    positive,
)
from boundcalc._types import Array

Generator = np.random.Generator


class Normal(Law):
    """mean + sd × Z, for a standard normal Z."""

    keywords = ("mean", "sd")

    @property
    def mean(self) -> Node:
        return self.args[0]

    @property
    def variance(self) -> Node:
        return self.args[1] ** 2

    def moment(self, order: int) -> Node:
        return ZERO if order % 2 else prod(range(1, order, 2)) * self.args[1] ** order

    def log_density(self, x: Node) -> Node:
        return -((x - self.mean) ** 2) / (2 * self.variance) - log(self.args[1]) - log(2 * PI) / 2

    def tails(self, x: Node) -> tuple[Node, Node]:
        z = (x - self.mean) / self.args[1]
        return call("Phi", z), call("Phi", -z)

    def excess_above(self, x: Node) -> Node:
        return self.args[1] * exp(-((x - self.mean) ** 2) / (2 * self.variance)) / (2 * PI) ** HALF

    def quantile(self, u: Node, s: Node) -> Node:
        return self.mean + self.args[1] * call("normal_quantile", u, s)

    def requirements(self) -> list[Requirement]:
        return [not_negative(self.args[1], "sd")]

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        return args[0] + args[1] * rng.standard_normal(size)


class _Positive(Law):
    """A law on (0, ∞) whose parameters must all be above 0."""

    @property
    def support(self) -> tuple[Node | None, Node | None]:
        return ZERO, None

    def requirements(self) -> list[Requirement]:
        return self.positive(*self.keywords)


class LogNormal(_Positive):
    """exp(meanlog + sdlog × Z), for a standard normal Z."""

    keywords = ("meanlog", "sdlog")

    @property
    def mean(self) -> Node:
        return exp(self.args[0] + self.args[1] ** 2 / 2)

    @property
    def variance(self) -> Node:
        return self.mean**2 * call("expm1", self.args[1] ** 2)

    def log_density(self, x: Node) -> Node:
        return Normal(*self.args).log_density(log(x)) - log(x)

    def tails(self, x: Node) -> tuple[Node, Node]:
        return Normal(*self.args).tails(log(call("max", x, 0)))

    def excess_above(self, x: Node) -> Node:
        meanlog, sdlog = self.args
        z = (log(call("max", x, 0)) - meanlog) / sdlog
        side = where(less(z, 0), 1, -1)  # the difference is taken in the nearer tail
        return self.mean * side * (call("Phi", side * z) - call("Phi", side * (z - sdlog)))

    def quantile(self, u: Node, s: Node) -> Node:
        return exp(Normal(*self.args).quantile(u, s))

    def requirements(self) -> list[Requirement]:
        return self.positive("sdlog")

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        return np.exp(Normal.draw(rng, size, *args))


class Gamma(_Positive):
    """Density ∝ x^(shape − 1) exp(−x/scale). It serves the exponential and χ² laws too."""

    keywords = ("shape", "scale")

    @property
    def mean(self) -> Node:
        return self.args[0] * self.args[1]

    @property
    def variance(self) -> Node:
        return self.args[0] * self.args[1] ** 2

    def moment(self, order: int) -> Node:
        shape, scale = self.args
        cumulants = [factorial(k) * shape * scale ** (k + 1) for k in range(order)]
        return moment_from_cumulants([ZERO, *cumulants], order)

    def log_density(self, x: Node) -> Node:
        shape, scale = self.args
        return (shape - 1) * log(x) - x / scale - shape * log(scale) - call("lgamma", shape)

    def tails(self, x: Node) -> tuple[Node, Node]:
        shape, scale = self.args
        z = call("max", x, 0) / scale
        if shape is ONE:
            return -call("expm1", -z), exp(-z)
        return call("gammainc", shape, z), call("gammaincc", shape, z)

    def excess_above(self, x: Node) -> Node:
        return where(less(0, x), self.args[1] * exp(log(x) + self.log_density(x)), 0)

    def quantile(self, u: Node, s: Node) -> Node:
        shape, scale = self.args
        if shape is ONE:
            return scale * call("exponential_quantile", u, s)
        return scale * call("gamma_quantile", shape, u, s)

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        return rng.standard_gamma(args[0], size) * args[1]


class Weibull(_Positive):
    """P(· > x) = exp(−(x/scale)^shape)."""

    keywords = ("shape", "scale")

    def _raw(self, order: int) -> Node:
        return self.args[1] ** order * exp(call("lgamma", 1 + order / self.args[0]))

    @property
    def mean(self) -> Node:
        return self._raw(1)

    @property
    def variance(self) -> Node:
        return self._raw(2) - self.mean**2

    def moment(self, order: int) -> Node | None:
        return super().moment(order) if order < 2 else None  # the variance's formula cancels

    def log_density(self, x: Node) -> Node:
        shape, scale = self.args
        return log(shape / scale) + (shape - 1) * log(x / scale) - (x / scale) ** shape

    def tails(self, x: Node) -> tuple[Node, Node]:
        hazard = (call("max", x, 0) / self.args[1]) ** self.args[0]
        return -call("expm1", -hazard), exp(-hazard)

    def quantile(self, u: Node, s: Node) -> Node:
        return self.args[1] * call("exponential_quantile", u, s) ** (1 / self.args[0])


class Uniform(Law):
    """A constant density between `low` and `high`."""

    keywords = ("low", "high")
    flat = True

    @property
    def support(self) -> tuple[Node, Node]:
        return self.args[0], self.args[1]

    @property
    def width(self) -> Node:
        return self.args[1] - self.args[0]

    @property
    def mean(self) -> Node:
        return (self.args[0] + self.args[1]) / 2

    @property
    def variance(self) -> Node:
        return self.moment(2)

    def moment(self, order: int) -> Node:
        return ZERO if order % 2 else (self.width / 2) ** order * Fraction(1, order + 1)

    def log_density(self, x: Node) -> Node:
        return -log(self.width)

    def tails(self, x: Node) -> tuple[Node, Node]:
        low, high = self.support
        return clip((x - low) / self.width, 0, 1), clip((high - x) / self.width, 0, 1)

    def excess_above(self, x: Node) -> Node:
        return self.width * product(self.tails(x)) / 2

    def quantile(self, u: Node, s: Node) -> Node:
        return self.args[0] * s + self.args[1] * u

    def requirements(self) -> list[Requirement]:
        return [positive(self.width, "high − low")]

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        return args[0] + (args[1] - args[0]) * rng.random(size)


class Beta(_Positive):
    """Density ∝ x^(a − 1) (1 − x)^(b − 1) on (0, 1)."""

    keywords = ("a", "b")

    @property
    def support(self) -> tuple[Node, Node]:
        return ZERO, ONE

    @property
    def mean(self) -> Node:
        return self.args[0] / (self.args[0] + self.args[1])

    @property
    def variance(self) -> Node:
        a, b = self.args
        return a * b / ((a + b) ** 2 * (a + b + 1))

    def log_density(self, x: Node) -> Node:
        a, b = self.args
        return (a - 1) * log(x) + (b - 1) * call("log1p", -x) - call("lbeta", a, b)

    def tails(self, x: Node) -> tuple[Node, Node]:
        x = clip(x, 0, 1)
        return call("betainc", *self.args, x), call("betaincc", *self.args, x)

    def quantile(self, u: Node, s: Node) -> Node:
        return call("beta_quantile", *self.args, u, s)

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        return rng.beta(args[0], args[1], size)


class Pareto(_Positive):
    """P(· > x) = (scale/x)^shape, from x = scale on."""

    keywords = ("scale", "shape")
    heavy = True

    @property
    def support(self) -> tuple[Node, None]:
        return self.args[0], None

    @property
    def mean(self) -> Node:
        scale, shape = self.args
        return scale * shape / (shape - 1)

    @property
    def variance(self) -> Node:
        shape = self.args[1]
        return self.mean**2 / (shape * (shape - 2))

    @property
    def location_scale(self) -> tuple[Node, Node]:
        return self.args[0] * (1 + 1 / self.args[1]), self.args[0] / self.args[1]

    def moment(self, order: int) -> None:
        return None

    def log_density(self, x: Node) -> Node:
        scale, shape = self.args
        return log(shape / x) - shape * log(x / scale)

    def tails(self, x: Node) -> tuple[Node, Node]:
        hazard = self.args[1] * log(call("max", x / self.args[0], 1))
        return -call("expm1", -hazard), exp(-hazard)

    def quantile(self, u: Node, s: Node) -> Node:
        return self.args[0] * exp(call("exponential_quantile", u, s) / self.args[1])


class _Symmetric(Law):
    """A law whose last two parameters are its centre and its scale."""

    keywords: ClassVar[tuple[str, ...]] = ("location", "scale")

    @property
    def mean(self) -> Node:
        return self.args[-2]

    @property
    def location_scale(self) -> tuple[Node, Node]:
        return self.args[-2], self.args[-1]

    def below(self, z: Node) -> Node:
        raise NotImplementedError

    def standard(self, x: Node) -> Node:
        return (x - self.args[-2]) / self.args[-1]

    def tails(self, x: Node) -> tuple[Node, Node]:
        return self.below(self.standard(x)), self.below(-self.standard(x))

    def requirements(self) -> list[Requirement]:
        return self.positive(*[keyword for keyword in self.keywords if keyword != "location"])


class StudentT(_Symmetric):
    """location + scale × Student's t with `df` degrees of freedom. At df = 1 it is Cauchy's law."""

    keywords = ("df", "location", "scale")
    heavy = True

    @property
    def variance(self) -> Node:
        return self.args[2] ** 2 * self.args[0] / (self.args[0] - 2)

    def moment(self, order: int) -> None:
        return None

    def log_density(self, x: Node) -> Node:
        df, _, scale = self.args
        kernel = -(df + 1) / 2 * call("log1p", self.standard(x) ** 2 / df)
        return kernel - call("lbeta", df / 2, HALF) - log(df) / 2 - log(scale)

    def below(self, z: Node) -> Node:
        return call("stdtr", self.args[0], z)

    def quantile(self, u: Node, s: Node) -> Node:
        return self.args[1] + self.args[2] * call("t_quantile", self.args[0], u, s)

    @staticmethod
    def draw(rng: Generator, size: int, *args: Array) -> Array:
        return args[1] + args[2] * rng.standard_t(args[0], size)


class Logistic(_Symmetric):
    """P(· ≤ x) = expit((x − location)/scale)."""

    @property
    def variance(self) -> Node:
        return (PI * self.args[1]) ** 2 / 3

    def log_density(self, x: Node) -> Node:
        z = self.standard(x)
        return call("log_expit", z) + call("log_expit", -z) - log(self.args[1])

    def below(self, z: Node) -> Node:
        return call("expit", z)

    def quantile(self, u: Node, s: Node) -> Node:
        return self.args[0] + self.args[1] * log(u / s)


class Laplace(_Symmetric):
    """Density ∝ exp(−|x − location|/scale)."""

    @property
    def kinks(self) -> Sequence[Node]:
        return (self.mean,)

    @property
    def variance(self) -> Node:
        return self.moment(2)

    def moment(self, order: int) -> Node:
        return ZERO if order % 2 else factorial(order) * self.args[1] ** order

    def log_density(self, x: Node) -> Node:
        return -call("abs", self.standard(x)) - log(2 * self.args[1])

    def below(self, z: Node) -> Node:
        return where(less(z, 0), exp(z) / 2, 1 - exp(-z) / 2)

    def quantile(self, u: Node, s: Node) -> Node:
        return self.args[0] + self.args[1] * where(less(u, s), log(2 * u), -log(2 * s))
