"""Studies of one covariate whose bounds are known from closed forms or from mpmath."""

from dataclasses import dataclass

from mpmath import mp, mpf

from .known_laws import CONTINUOUS, INF, POSITIVE, short, spread, text


@dataclass(frozen=True)
class Known:
    """The tables of a study with one target, and its bounds, which may be infinite."""

    tables: dict
    sigma_F: mpf
    sigma_sp: mpf


def study(covariates, full, design, *, pi="0.5", mean="0", variance="1", target="E[Y]", **tables):
    phase1 = covariates if isinstance(covariates, dict) else {"X": covariates.text}
    usual = {
        "phase1": phase1,
        "phase2": {"Y": {"mean": mean, "variance": variance}},
        "target": {"theta": target},
        "design": {"kind": "poisson", "pi": pi},
    }
    return Known(usual | tables, mpf(full), mpf(design))


def with_variance(covariates, variance, expected):
    return study(covariates, expected, 2 * expected, variance=variance)


def with_event(rng, covariates, event, chance):
    """The event as a step in π, a step in the variance, or the thing estimated."""
    role = rng.randrange(3)
    if role == 0:
        low = spread(rng, 1e-5, 0.3)
        pi = f"where({event}, {text(low)}, 0.5)"
        return study(covariates, 1, chance / low + 2 * (1 - chance), pi=pi)
    if role == 1:
        height = short(1 / chance)
        return with_variance(covariates, f"1 + {text(height)}*({event})", 1 + height * chance)
    return study(covariates, *[chance * (1 - chance)] * 2, target=f"P[{event}]")


def _law(rng, among=CONTINUOUS):
    return rng.choice(among)(rng)


def step(rng):
    law = _law(rng)
    cut = law.point(rng)
    return with_event(rng, law, f"X <= {text(cut)}", law.cdf(cut))


def rare_event(rng):
    law = _law(rng)
    cut = law.point(rng, 1e-14)
    below = law.cdf(cut)
    return with_event(
        rng, law, f"X {'<' if below < 0.5 else '>'} {text(cut)}", min(below, 1 - below)
    )


def _window(rng, narrowest):
    law = _law(rng)
    centre = law.point(rng, 1e-2)
    return law, centre, short(law.room(centre) * spread(rng, narrowest, 0.1))


def narrow_band(rng):
    law, centre, width = _window(rng, 1e-5)
    c, w = text(centre), text(width)
    event = rng.choice(
        [f"abs(X - {c}) < {w}", f"(X - {c})^2 < {w}^2", f"{c} - {w} < X < {c} + {w}"]
    )
    return with_event(rng, law, event, law.cdf(centre + width) - law.cdf(centre - width))


def _around(law, centre, width, shape, points):
    """E shape(|X − centre|/width), for a shape that vanishes past the last of the points."""

    def integrand(u):
        return shape(u) * (law.pdf(centre - width * u) + law.pdf(centre + width * u))

    middle = law.pdf(centre)
    return (
        width * middle * mp.quad(lambda u: integrand(u) / middle, points, method="gauss-legendre")
    )


def _bump(law, shape, mass):
    height = short(1 / mass)
    return with_variance(law, f"1 + {text(height)}*{shape}", 1 + height * mass)


def kink(rng):
    law, centre, width = _window(rng, 1e-3)
    tent = f"max(0, 1 - abs(X - {text(centre)})/{text(width)})"
    return _bump(law, tent, _around(law, centre, width, lambda u: 1 - u, [0, 1]))


def narrow_peak(rng):
    law, centre, width = _window(rng, 1e-5)
    z = f"((X - {text(centre)})/{text(width)})"
    peak, shape = rng.choice(
        [
            (f"exp(-{z}^2)", lambda u: mp.exp(-(u**2))),
            (f"exp(-5*abs({z}))", lambda u: mp.exp(-5 * u)),
            (f"expit(5*{z})*expit(-5*{z})", lambda u: mp.sech(2.5 * u) ** 2 / 4),
            (f"(1 - tanh(3*{z})^2)", lambda u: mp.sech(3 * u) ** 2),
            (f"(1 + {z}^2)^-12", lambda u: (1 + u**2) ** -12),
            (f"(Phi({z} + 1) - Phi({z} - 1))", lambda u: mp.ncdf(u + 1) - mp.ncdf(u - 1)),
        ]
    )
    return _bump(law, peak, _around(law, centre, width, shape, [0, 1, 3, 10]))


def inner_zero(rng):
    """π vanishes inside the support, like a power of the distance."""
    law, centre, width = _window(rng, 1e-2)
    power = mpf(rng.choice(["0.1", "0.25", "0.5", "0.75", "0.9", "1", "1.5", "2"]))
    z = f"((X - {text(centre)})/{text(width)})"
    pi = rng.choice([f"min(1, abs({z}))^{text(power)}", f"min(1, {z}^2)^{text(power / 2)}"])
    if power >= 1:
        return study(law, 1, INF, pi=pi)

    def smoothed(t):  # u = t^(1/(1 − power)) takes the singularity away
        u = t ** (1 / (1 - power))
        both = law.pdf(centre - width * u) + law.pdf(centre + width * u)
        return both * width * (1 - u**power) / (1 - power)

    return study(law, 1, 1 + mp.quad(smoothed, [0, 1]), pi=pi)


def power_law(rng):
    """π vanishes at an edge or in a tail like a power, on either side of the critical one."""
    while True:
        law, power = _law(rng, POSITIVE), short(spread(rng, 0.02, 4) * rng.choice([-1, 1]))
        if law.power(power) < 1e30 or law.power(power) == INF:
            middle = short(law.guide.median())
            pi = f"1/(2 + (X/{text(middle)})^{text(power)})"
            return study(law, 1, 2 + law.power(power) / middle**power, pi=pi)


def logistic_pi(rng):
    while True:
        law = _law(rng)
        middle, width = short(law.guide.median(), 9), law.guide.isf(0.25) - law.guide.ppf(0.25)
        slope = short(spread(rng, 0.05, 4) * rng.choice([-1, 1]) / width)
        if (moment := law.mgf(slope)) is not None:
            odds = moment * mp.exp(-slope * middle)
            if odds < 1e30 or odds == INF:
                return study(law, 1, 1 + odds, pi=f"expit({text(-slope)}*(X - {text(middle)}))")


def moments(rng):
    law = _law(rng)
    noise = short(law.variance) if law.variance < INF else mpf(1)
    return study(
        law, law.variance + noise, law.variance + 2 * noise, mean="X", variance=text(noise)
    )


def costly_power(rng):
    law, power = _law(rng, POSITIVE), short(rng.uniform(-1, 3))
    second = law.power(2 * power)
    full = INF if second == INF else second - law.power(power) ** 2
    costly = {"Y": law.text}
    return study({}, full, 2 * full, target=f"E[Y^{text(power)}]", phase2=costly)


def quantile(rng):
    law = _law(rng)
    near = law.point(rng)
    level = short(law.cdf(near), 12)
    for _ in range(3):
        near -= (law.cdf(near) - level) / law.pdf(near)
    full = level * (1 - level) / law.pdf(near) ** 2
    return study({}, full, 2 * full, target=f"Quantile[Y, {text(level)}]", phase2={"Y": law.text})


def slope(rng):
    """A regression's slope, with variance 1 and π = 1/2."""
    while (law := _law(rng)).variance == INF:
        pass
    model = {"assume": ["mean(Y)"], "unknown": ["a", "b"]}
    tables = {"model": model, "parameters": {"a": 1, "b": 0.5}}
    return study(law, 1 / law.variance, 2 / law.variance, mean="a + b*X", target="b", **tables)


def counts(rng):
    m, k, p = spread(rng, 0.01, 1e7), spread(rng, 0.05, 50), spread(rng, 1e-4, 0.99)
    n, small = int(spread(rng, 1, 1e7)), min(m, 500)
    law, mean, variance, log_pgf = rng.choice(
        [
            (f"Poisson({text(m)})", m, m, lambda z: m * (z - 1)),
            (
                f"Binomial({n}, {text(p)})",
                n * p,
                n * p * (1 - p),
                lambda z: n * mp.log1p(p * (z - 1)),
            ),
            (
                f"NegativeBinomial({text(small)}, {text(k)})",
                small,
                small + small**2 / k,
                lambda z: -k * mp.log1p(small * (1 - z) / k) if small * (z - 1) < k else INF,
            ),
        ]
    )
    rate, centre = short(spread(rng, 0.1, 2) / mp.sqrt(variance + 1)), short(mean, 9)
    odds = mp.exp(log_pgf(mp.exp(rate)) - rate * centre)
    return study({"X": law}, 1, 1 + odds, pi=f"expit({text(rate)}*({text(centre)} - X))")


KINDS = (
    step,
    rare_event,
    narrow_band,
    kink,
    narrow_peak,
    inner_zero,
    power_law,
    logistic_pi,
    moments,
    costly_power,
    quantile,
    slope,
    counts,
)
