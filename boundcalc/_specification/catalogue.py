"""Laws by the names and keywords that a study uses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from boundcalc._errors import suggestion
from boundcalc._language.functions import PI, log
from boundcalc._language.graph import HALF, ONE, ZERO, Node, Number, call
from boundcalc._language.syntax import Syntax
from boundcalc._population import continuous as c
from boundcalc._population import discrete as d
from boundcalc._population.law import Law, Requirement, positive
from boundcalc._specification.binder import Binder
from boundcalc._specification.brackets import numeric, same_number

Conversion = tuple[str, Callable[[Node], Node]]


@dataclass(frozen=True)
class _Form:
    """`others` maps another keyword to one of `keywords`, with the change of value."""

    make: Callable[..., Law]
    keywords: tuple[str, ...]
    defaults: Mapping[str, Node] = field(default_factory=dict)
    others: Mapping[str, Conversion] = field(default_factory=dict)


def _same(keyword: str) -> Conversion:
    return keyword, lambda x: x


def _inverse(keyword: str) -> Conversion:
    return keyword, lambda x: 1 / x


_STANDARD = {"location": ZERO, "scale": ONE}
_RATE = {"rate": _inverse("scale")}
LAWS: dict[str, _Form] = {
    "Normal": _Form(c.Normal, ("mean", "sd"), others={"variance": ("sd", lambda v: v**HALF)}),
    "LogNormal": _Form(c.LogNormal, c.LogNormal.keywords),
    "Uniform": _Form(c.Uniform, c.Uniform.keywords),
    "Exponential": _Form(
        lambda rate: c.Gamma(ONE, 1 / rate),
        ("rate",),
        others={"scale": _inverse("rate"), "mean": _inverse("rate")},
    ),
    "Gamma": _Form(c.Gamma, c.Gamma.keywords, others=_RATE),
    "ChiSquared": _Form(lambda df: c.Gamma(df / 2, Number.of(2)), ("df",)),
    "Weibull": _Form(c.Weibull, c.Weibull.keywords, others=_RATE),
    "Beta": _Form(c.Beta, c.Beta.keywords),
    "Pareto": _Form(c.Pareto, c.Pareto.keywords),
    "StudentT": _Form(c.StudentT, c.StudentT.keywords, _STANDARD),
    "Cauchy": _Form(lambda *args: c.StudentT(ONE, *args), c.Logistic.keywords, _STANDARD),
    "Logistic": _Form(c.Logistic, c.Logistic.keywords, _STANDARD, _RATE),
    "Laplace": _Form(c.Laplace, c.Laplace.keywords, _STANDARD, _RATE),
    "Bernoulli": _Form(d.Bernoulli, d.Bernoulli.keywords),
    "Binomial": _Form(d.Binomial, d.Binomial.keywords),
    "Poisson": _Form(d.Poisson, d.Poisson.keywords, others={"rate": _same("mean")}),
    "NegativeBinomial": _Form(d.NegativeBinomial, d.NegativeBinomial.keywords),
    "Categorical": _Form(d.Categorical, ("p", "levels"), others={"values": _same("levels")}),
}


def declared_law(binder: Binder, tree: Syntax) -> tuple[Law, str]:
    """The law that a call names, and the call written out with its keywords."""
    form = LAWS[tree.value]
    given: dict[str, tuple[str, Syntax]] = {}
    for position, part in enumerate(tree.parts):
        if part.kind == "keyword":
            word, value = part.value, part.parts[0]
        elif position < len(form.keywords):
            word, value = form.keywords[position], part
        else:
            raise binder.error(part, f"{tree.value} takes only {', '.join(form.keywords)}.")
        keyword = form.others[word][0] if word in form.others else word
        if keyword not in form.keywords:
            hint = suggestion(word, [*form.keywords, *form.others])
            raise binder.error(part, f"{tree.value} has no '{word}'. {hint}")
        if keyword in given:
            raise binder.error(part, f"'{given[keyword][0]}' is given already.")
        given[keyword] = word, value
    for keyword in form.keywords:
        if keyword not in given and keyword not in form.defaults and keyword != "levels":
            usage = f"{tree.value}({', '.join(form.keywords)})"
            raise binder.error(tree, f"'{keyword}' is missing. Write {usage}.")
    text = binder.expression.text
    written = [f"{word}={text[value.start : value.end]}" for word, value in given.values()]
    spelled_out = f"{tree.value}({', '.join(written)})" if tree.end else text
    if form.make is d.Categorical:
        return _categorical(binder, {k: value for k, (_, value) in given.items()}), spelled_out
    args = dict(form.defaults)
    for keyword, (word, value) in given.items():
        node = binder.number(value)
        if word in ("rate", "variance") and form.make is not d.Poisson:
            binder.requirements.append(positive(node, word))
        args[keyword] = form.others[word][1](node) if word in form.others else node
    return form.make(*[args[keyword] for keyword in form.keywords]), spelled_out


def _categorical(binder: Binder, given: Mapping[str, Syntax]) -> Law:
    levels = binder.names.levels
    keys, shares = zip(*binder.items(given["p"]), strict=True)
    numbers = [number for key in keys if (number := numeric(key)) is not None]
    values: list[Node] = list(map(Number.of, numbers))
    if len(numbers) < len(keys):
        values = list(map(levels.node, keys))
    elif "levels" not in given and (same := same_number(keys)):
        raise binder.error(given["p"], f"{same}. To keep them apart, give levels in quotes.")
    if at := given.get("levels"):
        values = [value for _, value in binder.items(at)]
        if len(set(values)) != len(values) or len(values) != len(shares):
            raise binder.error(at, "give one distinct level for each probability.")
        kinds = {levels.texts(value) is None for value in values}
        if len(kinds) > 1 or any(value.variables for value in values):
            raise binder.error(at, "the levels must be all numbers or all text.")
    if any(levels.texts(share) for share in shares):
        raise binder.error(given["p"], "the probabilities come first, and must be numbers.")
    return d.Categorical(*values, *shares)


def _lognormal(mean: Node, variance: Node) -> Law:
    square = call("log1p", variance / mean**2)
    return c.LogNormal(log(mean) - square / 2, square**HALF)


def _beta(mean: Node, variance: Node) -> Law:
    size = mean * (1 - mean) / variance - 1
    return c.Beta(mean * size, (1 - mean) * size)


FAMILIES: dict[str, Callable[[Node, Node], Law]] = {
    "normal": lambda m, v: c.Normal(m, v**HALF),
    "gamma": lambda m, v: c.Gamma(m**2 / v, v / m),
    "lognormal": _lognormal,
    "uniform": lambda m, v: c.Uniform(m - (3 * v) ** HALF, m + (3 * v) ** HALF),
    "laplace": lambda m, v: c.Laplace(m, (v / 2) ** HALF),
    "logistic": lambda m, v: c.Logistic(m, (3 * v) ** HALF / PI),
    "beta": _beta,
    "negative_binomial": lambda m, v: d.NegativeBinomial(m, m**2 / (v - m)),
}


def family_requirements(family: str, mean: Node, variance: Node) -> list[Requirement]:
    """In the words of the two moments, which are what the user wrote."""
    limits = {
        "gamma": [("the mean", mean)],
        "lognormal": [("the mean", mean)],
        "beta": [("mean × (1 − mean) − variance", mean * (1 - mean) - variance)],
        "negative_binomial": [("the mean", mean), ("variance − mean", variance - mean)],
    }.get(family, [])
    spread = [] if family == "normal" else [("the variance", variance)]
    return [positive(value, f"in the {family} family, {name}") for name, value in spread + limits]
