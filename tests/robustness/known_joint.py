"""Studies of several covariates whose bounds are known, since they reduce to one."""

from mpmath import mp, mpf

from .known_laws import INF, gamma, short, spread, text
from .known_studies import study, with_event, with_variance


def _normal_index(rng, count, chained=False):
    """Normal covariates, a linear index in them with mean 0, and its standard deviation."""
    links = [short(rng.uniform(-0.8, 0.8)) * chained for _ in range(count)]
    weights = [short(rng.uniform(0.2, 1) * rng.choice([-1, 1])) for _ in range(count)]
    laws = {
        f"X{k}": f"Normal({text(links[k])}*X{k - 1}, 1)" if k and chained else "Normal(0, 1)"
        for k in range(count)
    }
    loads = list(weights)
    for k in range(count - 1, 0, -1):
        loads[k - 1] += links[k] * loads[k]
    index = " + ".join(f"{text(weight)}*X{k}" for k, weight in enumerate(weights))
    return laws, f"({index})", mp.norm(loads)


def slanted_boundary(rng):
    count, chained = rng.choice([2, 2, 3]), rng.random() < 0.5
    if rng.random() < 0.4:
        cut = short(rng.uniform(0.02, 1))
        laws = {f"X{k}": "Uniform(0, 1)" for k in range(count)}
        event, chance = f"{' + '.join(laws)} < {text(cut)}", cut**count / mp.factorial(count)
        return with_event(rng, laws, event, chance)
    laws, index, sd = _normal_index(rng, count, chained)
    cut, width = short(sd * rng.uniform(-1, 5)), spread(rng, 1e-4, 1)
    if rng.random() < 0.5:
        return with_event(rng, laws, f"{index} > {text(cut)}", mp.ncdf(-cut / sd))
    chance = mp.ncdf((width - cut) / sd) - mp.ncdf((-width - cut) / sd)
    return with_event(rng, laws, f"abs({index} - {text(cut)}) < {text(width)}", chance)


def cone_or_disc(rng):
    a, b = [short(rng.uniform(0.25, 0.75)) for _ in "ab"]
    square, radius = f"((X - {text(a)})^2 + (Z - {text(b)})^2)", spread(rng, 1e-3, 0.25)
    flat, area = {"X": "Uniform(0, 1)", "Z": "Uniform(0, 1)"}, mp.pi * radius**2
    height, power = short(1 / area), mpf(rng.choice(["0.25", "0.5", "0.75", "1", "1.5"]))
    match rng.randrange(5):
        case 0:
            return with_event(rng, flat, f"{square} < {text(radius)}^2", area)
        case 1:
            cone = f"1 + {text(height)}*max(0, 1 - sqrt({square})/{text(radius)})"
            return with_variance(flat, cone, 1 + height * area / 3)
        case 2:
            peak = f"1 + {text(height)}*exp(-49*{square}/{text(radius)}^2)"
            return with_variance(flat, peak, 1 + height * area / 49)
        case 3:
            pi = f"min(1, {square}/{text(radius)}^2)^{text(power)}"
            return study(flat, 1, 1 + area * power / (1 - power) if power < 1 else INF, pi=pi)
    # The mean of a Rice law.
    distance = mp.sqrt(mp.pi / 2) * mp.hyp1f1(-0.5, 1, -(a**2 + b**2) / 2)
    return with_variance({"X": "Normal(0, 1)", "Z": "Normal(0, 1)"}, f"sqrt({square})", distance)


def _probit_odds(scale):
    """E 1/Φ(scale × Z)."""
    if scale >= 1:
        return INF
    return mp.quad(lambda z: mp.npdf(z) / mp.ncdf(scale * z), [-60, -20, -8, -3, 0, 3, 8, 20])


def joint_tail(rng):
    """π falls in a direction in which no covariate alone makes the bound infinite."""
    laws, index, sd = _normal_index(rng, rng.choice([2, 3, 10]), rng.random() < 0.5)
    scale = short(rng.choice([0.3, 0.5, 0.7, 1.05, 1.3]) / sd)
    return study(laws, 1, _probit_odds(scale * sd), pi=f"Phi({text(scale)}*{index})")


def many_covariates(rng):
    count = rng.choice([6, 10, 14, 20])
    laws, index, sd = _normal_index(rng, count, rng.random() < 0.3)
    scale = short(rng.uniform(0.3, 1.2) / sd)
    index, sd = f"{text(scale)}*{index}", scale * sd
    match rng.randrange(6):
        case 0:
            return study(
                laws, sd**2 + 1, sd**2 + 1 + mp.exp(sd**2 / 2), pi=f"expit({index})", mean=index
            )
        case 1:
            cut = short(sd * rng.uniform(0, 3))
            return with_event(rng, laws, f"{index} > {text(cut)}", mp.ncdf(-cut / sd))
        case 2:
            return with_variance(laws, f"abs({index})", sd * mp.sqrt(2 / mp.pi))
        case 3:
            return with_variance(laws, f"Phi({index} - 1)", mp.ncdf(-1 / mp.sqrt(1 + sd**2)))
    waits, whole = dict.fromkeys(laws, "Exponential(1)"), " + ".join(laws)
    if rng.random() < 0.5:
        return with_variance(waits, f"sqrt({whole})", mp.rf(count, 0.5))
    cut = short(count * rng.uniform(0.6, 1.8))
    return with_event(
        rng, waits, f"{whole} > {text(cut)}", mp.gammainc(count, cut, regularized=True)
    )


def mixed_scale(rng):
    """A normal covariate whose variance is gamma: E exp(tX) = E exp(t²V/2)."""
    mixing = gamma(rng)
    rate = short(mp.sqrt(spread(rng, 0.05, 3) / (mixing.mean + mp.sqrt(mixing.variance))))
    laws = {"V": mixing.text, "X": "Normal(0, sqrt(V))"}
    return study(laws, 1, 1 + mixing.mgf(rate**2 / 2), pi=f"expit({text(rate)}*X)")


KINDS = (slanted_boundary, cone_or_disc, joint_tail, many_covariates, mixed_scale)
