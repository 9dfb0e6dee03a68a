"""Laws at random parameters, ordinary and extreme, with their formulas in mpmath.

Nothing here comes from boundcalc. SciPy's quantiles only choose where to put a feature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from mpmath import mp, mpf
from scipy import stats

INF = mp.inf


def short(value, digits=3) -> mpf:
    """A number that its text gives exactly."""
    return mpf(f"{float(value):.{digits}g}")


def text(value) -> str:
    return f"({float(value)!r})" if value < 0 else repr(float(value))


def spread(rng: Random, low: float, high: float) -> mpf:
    """Even on a logarithmic scale."""
    return short(low * (high / low) ** rng.random())


@dataclass(frozen=True)
class KnownLaw:
    text: str
    guide: object
    pdf: Callable
    cdf: Callable
    mean: mpf
    variance: mpf
    power: Callable | None = None  # E X^r, for a positive law
    mgf: Callable | None = None  # E exp(tX)
    kinks: tuple = ()

    def point(self, rng: Random, rarest: float = 1e-3) -> mpf:
        """A point inside the support, with at least about `rarest` on either side."""
        low, high = self.guide.support()
        for _ in range(100):
            share = float(spread(rng, rarest, 0.5))
            x = self.guide.ppf(share) if rng.random() < 0.5 else self.guide.isf(share)
            if low + 1e-6 * abs(x) < x < high - 1e-6 * abs(x) and 1e-100 < abs(x) < 1e100:
                return short(x, 14)
        return short(self.mean, 14)

    def room(self, x: mpf) -> mpf:
        """A distance from x over which the density changes little."""
        low, high = self.guide.support()
        step = min(x - low, high - x, *[abs(x - kink) for kink in self.kinks], 1 / self.pdf(x)) / 2
        while any(abs(mp.log(self.pdf(x + s * step) / self.pdf(x))) > 1 for s in (-1, 1)):
            step /= 2
        return short(step)


def _centre_and_scale(rng):
    scale = spread(rng, 1e-4, 1e5) if rng.random() < 0.5 else mpf(1)
    return short(scale * rng.choice([0, 0, 1, -3, 50, 2000, -1e6])), scale


def normal(rng):
    m, s = _centre_and_scale(rng)
    return KnownLaw(
        f"Normal({text(m)}, {text(s)})",
        stats.norm(float(m), float(s)),
        lambda x: mp.npdf(x, m, s),
        lambda x: mp.ncdf(x, m, s),
        m,
        s**2,
        mgf=lambda t: mp.exp(m * t + (s * t) ** 2 / 2),
    )


def uniform(rng):
    a, width = _centre_and_scale(rng)
    b = short(a + width, 14)
    return KnownLaw(
        f"Uniform({text(a)}, {text(b)})",
        stats.uniform(float(a), float(b - a)),
        lambda x: 1 / (b - a),
        lambda x: (x - a) / (b - a),
        (a + b) / 2,
        (b - a) ** 2 / 12,
        mgf=lambda t: (mp.exp(t * b) - mp.exp(t * a)) / (t * (b - a)),
    )


def logistic(rng):
    m, s = _centre_and_scale(rng)
    return KnownLaw(
        f"Logistic({text(m)}, {text(s)})",
        stats.logistic(float(m), float(s)),
        lambda x: mp.sech((x - m) / (2 * s)) ** 2 / (4 * s),
        lambda x: 1 / (1 + mp.exp((m - x) / s)),
        m,
        (mp.pi * s) ** 2 / 3,
        mgf=lambda t: mp.exp(m * t) / mp.sincpi(s * t) if abs(s * t) < 1 else INF,
    )


def laplace(rng):
    m, s = _centre_and_scale(rng)
    return KnownLaw(
        f"Laplace({text(m)}, {text(s)})",
        stats.laplace(float(m), float(s)),
        lambda x: mp.exp(-abs(x - m) / s) / (2 * s),
        lambda x: mp.exp((x - m) / s) / 2 if x < m else 1 - mp.exp((m - x) / s) / 2,
        m,
        2 * s**2,
        mgf=lambda t: mp.exp(m * t) / (1 - (s * t) ** 2) if abs(s * t) < 1 else INF,
        kinks=(m,),
    )


def student(rng):
    (m, s), df = _centre_and_scale(rng), spread(rng, 0.7, 100)

    def cdf(x):
        tail = mp.betainc(df / 2, 0.5, 0, df / (df + ((x - m) / s) ** 2), regularized=True) / 2
        return tail if x < m else 1 - tail

    top = 1 / (s * mp.sqrt(df) * mp.beta(df / 2, 0.5))
    return KnownLaw(
        f"StudentT({text(df)}, {text(m)}, {text(s)})",
        stats.t(float(df), float(m), float(s)),
        lambda x: top * (1 + ((x - m) / s) ** 2 / df) ** (-(df + 1) / 2),
        cdf,
        m,
        s**2 * df / (df - 2) if df > 2 else INF,
        mgf=lambda t: INF,
    )


def lognormal(rng):
    m, s = short(rng.uniform(-5, 12)), spread(rng, 0.01, 3)
    return KnownLaw(
        f"LogNormal({text(m)}, {text(s)})",
        stats.lognorm(float(s), scale=float(mp.exp(m))),
        lambda x: mp.npdf(mp.log(x), m, s) / x,
        lambda x: mp.ncdf(mp.log(x), m, s),
        mp.exp(m + s**2 / 2),
        mp.exp(2 * m + s**2) * mp.expm1(s**2),
        power=lambda r: mp.exp(m * r + (s * r) ** 2 / 2),
        mgf=lambda t: INF if t > 0 else None,
    )


def gamma(rng):
    k = spread(rng, *rng.choice([(0.01, 1), (1, 1), (0.5, 20), (20, 1e7)]))
    s, top = spread(rng, 1e-3, 1e4), mp.loggamma(k)

    def pdf(x):
        return mp.exp((k - 1) * mp.log(x / s) - x / s - top) / s

    return KnownLaw(
        f"Gamma({text(k)}, {text(s)})",
        stats.gamma(float(k), scale=float(s)),
        pdf,
        lambda x: pdf(x) * x / k * mp.hyp1f1(1, k + 1, x / s, maxterms=10**6),
        k * s,
        k * s**2,
        power=lambda r: s**r * mp.rf(k, r) if k + r > 0 else INF,
        mgf=lambda t: (1 - s * t) ** -k if s * t < 1 else INF,
    )


def weibull(rng):
    k, s = spread(rng, 0.2, 60), spread(rng, 1e-3, 1e4)
    return KnownLaw(
        f"Weibull({text(k)}, {text(s)})",
        stats.weibull_min(float(k), scale=float(s)),
        lambda x: k / x * (x / s) ** k * mp.exp(-((x / s) ** k)),
        lambda x: -mp.expm1(-((x / s) ** k)),
        s * mp.gamma(1 + 1 / k),
        s**2 * (mp.gamma(1 + 2 / k) - mp.gamma(1 + 1 / k) ** 2),
        power=lambda r: s**r * mp.gamma(1 + r / k) if k + r > 0 else INF,
        mgf=lambda t: INF if t > 0 and k < 1 else None,
    )


def beta(rng):
    a, b = [spread(rng, *rng.choice([(0.05, 1), (0.5, 8), (8, 3000)])) for _ in "ab"]
    whole = mp.beta(a, b)

    def lower(a, b, x):
        return x**a * (1 - x) ** b / (a * whole) * mp.hyper([a + b, 1], [a + 1], x, maxterms=10**6)

    return KnownLaw(
        f"Beta({text(a)}, {text(b)})",
        stats.beta(float(a), float(b)),
        lambda x: x ** (a - 1) * (1 - x) ** (b - 1) / whole,
        lambda x: lower(a, b, x) if x < 0.5 else 1 - lower(b, a, 1 - x),
        a / (a + b),
        a * b / ((a + b) ** 2 * (a + b + 1)),
        power=lambda r: mp.beta(a + r, b) / whole if a + r > 0 else INF,
        mgf=lambda t: mp.hyp1f1(a, a + b, t, maxterms=10**6),
    )


def pareto(rng):
    s, k = spread(rng, 1e-2, 1e5), spread(rng, 1.05, 30)
    return KnownLaw(
        f"Pareto({text(s)}, {text(k)})",
        stats.pareto(float(k), scale=float(s)),
        lambda x: k / x * (s / x) ** k,
        lambda x: 1 - (s / x) ** k,
        s * k / (k - 1),
        s**2 * k / ((k - 1) ** 2 * (k - 2)) if k > 2 else INF,
        power=lambda r: s**r * k / (k - r) if r < k else INF,
        mgf=lambda t: INF if t > 0 else None,
    )


POSITIVE = (lognormal, gamma, weibull, beta, pareto)
CONTINUOUS = (normal, uniform, logistic, laplace, student, *POSITIVE)
