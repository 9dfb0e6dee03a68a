"""What every probability law offers, as nodes of the expression graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import comb
from typing import ClassVar

import numpy as np

from boundcalc._errors import InputError
from boundcalc._language.functions import exp, less, where
from boundcalc._language.graph import HALF, ONE, ZERO, Node, call, product, total
from boundcalc._types import Array


@dataclass(frozen=True)
class Requirement:
    """Something that must hold with probability 1; `breach` is 1 where it does not."""

    breach: Node
    value: Node
    demand: str


class NeedsFamilyError(InputError):
    """More of a law is needed than its mean and variance."""


class Law:
    """A law whose parameters, `args`, may depend on other variables."""

    keywords: ClassVar[tuple[str, ...]] = ()
    discrete: ClassVar[bool] = False
    flat: ClassVar[bool] = False  # uniform on its support
    heavy: ClassVar[bool] = False  # tails that fall like a power

    def __init__(self, *args: Node) -> None:
        self.args = args

    @property
    def free(self) -> frozenset[Node]:
        return frozenset().union(*[arg.free for arg in self.args])

    @property
    def support(self) -> tuple[Node | None, Node | None]:
        return None, None

    @property
    def levels(self) -> Sequence[tuple[Node, Node]]:
        """Values with their probabilities, where there is a fixed short list of them."""
        return ()

    @property
    def kinks(self) -> Sequence[Node]:
        """Points inside the support where the density is not smooth."""
        return ()

    @property
    def mean(self) -> Node:
        raise NotImplementedError

    @property
    def variance(self) -> Node:
        raise NotImplementedError

    @property
    def location_scale(self) -> tuple[Node, Node]:
        """Roughly where the law lies and how wide it is. Both always exist."""
        return _mean_and_sd(self)

    def moment(self, order: int) -> Node | None:
        """The central moment, or None to leave it to quadrature, which also sees if it exists."""
        return (ONE, ZERO, self.variance)[order] if order <= 2 else None

    def log_density(self, x: Node) -> Node:
        """On the support."""
        raise NotImplementedError

    def step_ratio(self, x: Node) -> Node:
        """P(x + 1)/P(x) of a law on the counts. Unlike the density, it does not cancel."""
        raise NotImplementedError

    def inside(self, x: Node) -> Node:
        low, high = self.support
        return product(call("le", a, b) for a, b in ((low, x), (x, high)) if a and b)

    def density(self, x: Node) -> Node:
        return _density(self, x)

    def tails(self, x: Node) -> tuple[Node, Node]:
        """P(· ≤ x) and P(· > x) of a continuous law, each accurate where it is small."""
        raise NotImplementedError

    def excess_above(self, x: Node) -> Node | None:
        """E[(Y − mean) 1(Y > x)], or None to leave it to quadrature."""
        return None

    def quantile(self, u: Node, s: Node) -> Node:
        """The point of a continuous law with probability u below it and s = 1 − u above."""
        raise NotImplementedError

    def requirements(self) -> list[Requirement]:
        return []

    def positive(self, *keywords: str) -> list[Requirement]:
        values = dict(zip(self.keywords, self.args, strict=True))
        return [positive(values[keyword], keyword) for keyword in keywords]

    @staticmethod
    def draw(rng: np.random.Generator, size: int, *args: Array) -> Array | None:
        """Random values, or None if they are to come from the quantile function."""
        return None


@lru_cache(1024)
def _mean_and_sd(law: Law) -> tuple[Node, Node]:
    return law.mean, law.variance**HALF


@lru_cache(1024)
def _density(law: Law, x: Node) -> Node:
    return where(law.inside(x), exp(law.log_density(x)), 0)


def positive(value: Node, name: str) -> Requirement:
    """The requirement value > 0, for the parameter called `name`."""
    return Requirement(call("le", value, 0), value, f"{name} must be above 0")


def not_negative(value: Node, name: str) -> Requirement:
    """The requirement value ≥ 0."""
    return Requirement(less(value, 0), value, f"{name} must not be negative")


def probability(value: Node, name: str) -> Requirement:
    """The requirement 0 ≤ value ≤ 1."""
    return Requirement(less(value, 0) + less(1, value), value, f"{name} must lie in [0, 1]")


def moment_from_cumulants(cumulants: Sequence[Node], order: int) -> Node:
    """A central moment; `cumulants[k]` is the k-th, from k = 2."""
    moments: list[Node] = [ONE, ZERO]
    for n in range(2, order + 1):
        terms = (comb(n - 1, k - 1) * cumulants[k] * moments[n - k] for k in range(2, n + 1))
        moments.append(total(terms))
    return moments[order]


class TwoMoments(Law):
    """A mean and a variance, and nothing else. It is drawn as normal, and output says so."""

    keywords = ("mean", "variance")

    @property
    def mean(self) -> Node:
        return self.args[0]

    @property
    def variance(self) -> Node:
        return self.args[1]

    def requirements(self) -> list[Requirement]:
        return [not_negative(self.variance, "the variance")]

    @staticmethod
    def draw(rng: np.random.Generator, size: int, *args: Array) -> Array:
        return args[0] + np.sqrt(args[1]) * rng.standard_normal(size)
