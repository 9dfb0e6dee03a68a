"""Each design against the enumeration of all its samples."""

from collections import Counter
from itertools import combinations, product
from math import prod

import numpy as np
import pytest
from scipy import optimize, special, stats

from boundcalc import InputError
from boundcalc._language.graph import Unknown
from boundcalc._sampler.groups import Groups, assign_folds, random_psus
from boundcalc._sampler.selection import schemes
from boundcalc._sampler.selection.designs import Layout, scheme_of
from boundcalc._sampler.selection.probabilities import apportioned, proportional
from boundcalc._sampler.selection.rejective import ConditionalPoisson, calibrate
from boundcalc._sampler.units import Units
from boundcalc._specification.design import Design

TARGETS = np.array([0.07, 0.17, 0.41, 0.61, 0.83, 0.91])
STRATA = Groups.by(np.array(list("aaaaabbbbb")))
PSUS = Groups.by(STRATA.codes, np.array([1, 1, 2, 2, 2, 1, 2, 2, 3, 3]))  # labels repeat
MEMBERS = [(0, 1), (2, 3, 4), (5,), (6, 7), (8, 9)]


def poisson(pi, items=None):
    items = range(len(pi)) if items is None else items
    return {
        frozenset(i for i, b in zip(items, bits, strict=True) if b): prod(
            p if b else 1 - p for p, b in zip(pi, bits, strict=True)
        )
        for bits in product([0, 1], repeat=len(pi))
    }


def simple(items, n):
    samples = list(combinations(items, n))
    return {frozenset(s): 1 / len(samples) for s in samples}


def conditioned(p, n, items=None):
    kept = {s: w for s, w in poisson(p, items).items() if len(s) == n}
    return {s: w / sum(kept.values()) for s, w in kept.items()}


def rejective(pi, items=None):
    """Calibrated by a general root finder on the enumerated law."""
    n = round(sum(pi))

    def miss(logits):
        return np.diag(joint(conditioned(special.expit(logits), n), len(pi))) - pi

    fit = optimize.least_squares(miss, special.logit(pi), xtol=1e-15, ftol=1e-15, gtol=1e-15)
    return conditioned(special.expit(fit.x), n, items)


def independent(*laws):
    law = Counter()
    for parts in product(*(part.items() for part in laws)):
        law[frozenset().union(*(s for s, _ in parts))] += prod(w for _, w in parts)
    return law


def staged(first, second):
    law = Counter()
    for psus, weight in first.items():
        for sample, w in independent(*(second(a) for a in psus)).items():
            law[sample] += weight * w
    return law


def joint(law, size):
    matrix = np.zeros((size, size))
    for sample, weight in law.items():
        matrix[np.ix_(list(sample), list(sample))] += weight
    return matrix


def clustered(kind, strata=STRATA, psus=PSUS, take=None, first_stage="poisson", **rates):
    """The scheme of a design whose probabilities are given unit by unit."""
    nodes, units = {key: Unknown.of(key) for key in rates}, Units(None, len(psus.codes))
    units.values.update({nodes[key]: values for key, values in rates.items()})
    design = Design(kind, take=take, first_stage=first_stage, **nodes)
    return scheme_of(design, units, Layout(strata, psus))


def designs():
    yield "poisson", schemes.PoissonSampling(TARGETS), poisson(TARGETS)
    yield "srswor", schemes.Stratified(Groups.single(6), np.array([2])), simple(range(6), 2)
    law = independent(simple(range(5), 2), simple(range(5, 10), 3))
    yield "stratified", schemes.Stratified(STRATA, np.array([2, 3])), law
    law = independent(*({frozenset([i]): m / 10 for i, m in enumerate([1, 2, 3, 4])},) * 3)
    yield (
        "pps",
        schemes.WithReplacement(np.array([1.0, 2, 3, 4]), Groups.single(4), np.array([3])),
        law,
    )
    odd, even = (
        {frozenset([1]): 2 / 6, frozenset([3]): 4 / 6},
        {frozenset([0]): 1 / 4, frozenset([2]): 3 / 4},
    )
    strata = Groups(np.array([0, 2, 0, 2]), 3)
    scheme = schemes.WithReplacement(np.array([1.0, 2, 3, 4]), strata, np.array([1, 0, 2]))
    yield "pps in strata", scheme, independent(even, odd, odd)
    yield "rejective", schemes.Rejective(TARGETS, Groups.single(6)), rejective(TARGETS)
    law = independent(rejective([0.2, 0.3, 0.5]), {frozenset([3]): 1})
    yield "certainty", schemes.Rejective(np.array([0.2, 0.3, 0.5, 1]), Groups.single(4)), law

    first = independent(simple([0, 1], 1), simple([2, 3, 4], 2))
    law = staged(first, lambda a: {frozenset(MEMBERS[a]): 1})
    yield "cluster", clustered("cluster", pi=np.repeat([0.5, 0.6], 5)), law

    law = staged(poisson([0.3, 0.45, 0.3, 0.3, 0.3]), lambda a: simple(MEMBERS[a], 1 + (a != 2)))
    yield "πPS", clustered("two_stage", pi=np.full(10, 0.3), take=2), law

    first = independent(rejective([0.4, 0.6]), rejective([0.4, 0.8, 0.8], [2, 3, 4]))
    pi = np.repeat([0.2, 0.4], 5)
    scheme = clustered("two_stage", pi=pi, take=1, first_stage="rejective")
    yield "rejective πPS", scheme, staged(first, lambda a: simple(MEMBERS[a], 1))

    outer, inner = np.array([0.5, 0.7, 0.9, 0.3, 1]), np.linspace(0.3, 0.9, 10)
    law = staged(poisson(outer), lambda a: poisson(inner[list(MEMBERS[a])], MEMBERS[a]))
    yield "product", clustered("two_stage", psu_pi=outer[PSUS.codes], unit_pi=inner), law

    # With one π in a stratum, rejective sampling is simple. A selected PSU may stay empty.
    first = independent(simple([0, 1], 2), simple([2, 3, 4], 2))
    law = staged(first, lambda a: poisson(inner[list(MEMBERS[a])], MEMBERS[a]))
    outer = np.repeat([1, 2 / 3], [2, 3])
    scheme = clustered(
        "two_stage", psu_pi=outer[PSUS.codes], unit_pi=inner, first_stage="rejective"
    )
    yield "fixed product", scheme, law

    # In the order 3, 0, 2, 1 the ends are 0.3, 0.8, 1.4 and 2, and unit 4 is certain.
    pi, key = np.array([0.5, 0.6, 0.6, 0.3, 1]), np.array([2, 4, 3, 1, 2.5])
    law = {(3, 2): 0.3, (0, 2): 0.1, (0, 1): 0.4, (2, 1): 0.2}
    law = {frozenset([*pair, 4]): chance for pair, chance in law.items()}
    yield "systematic", schemes.Systematic(pi, Groups.single(5), [key]), law


DESIGNS = {name: (scheme, law) for name, scheme, law in designs()}


@pytest.mark.parametrize("name", DESIGNS)
def test_inclusion_probabilities_match_enumeration(name):
    scheme, law = DESIGNS[name]
    size, draws, rng = len(scheme.pi), 4000, np.random.default_rng(1)
    exact = joint(law, size)
    assert scheme.pi == pytest.approx(np.diag(exact), abs=1e-10)
    seen = Counter(frozenset(scheme.select(rng).units.tolist()) for _ in range(draws))
    assert all(law.get(sample, 0) > 0 for sample in seen)
    error = np.sqrt(np.abs(exact * (1 - exact)) / draws)
    assert (np.abs(joint(seen, size) / draws - exact) <= 4 * error + 1e-9).all()


@pytest.mark.parametrize(
    "name", ["poisson", "srswor", "stratified", "πPS", "product", "fixed product"]
)
def test_design_variance_is_unbiased(name):
    scheme, law = DESIGNS[name]
    y = np.random.default_rng(2).normal(3, 1, len(scheme.pi))
    true = estimated = 0
    for sample, weight in law.items():
        units = np.array(sorted(sample), np.intp)
        true += weight * ((y / scheme.pi)[units].sum() - y.sum()) ** 2
        estimated += weight * scheme.describe(units).design_variance(y[units])
    assert estimated == pytest.approx(true, rel=1e-10)


@pytest.mark.parametrize("kind", ["pps", "rejective", "cluster"])
def test_design_variance_tracks_the_spread_of_totals(kind):
    rng = np.random.default_rng(3)
    measure, everyone = rng.uniform(1, 3, 600), Groups.single(600)
    y = 3 * measure + rng.normal(size=600)
    scheme = {
        "pps": schemes.WithReplacement(measure, everyone, np.array([300])),
        "rejective": schemes.Rejective(proportional(measure, np.array([200]), everyone), everyone),
        "cluster": clustered(
            "cluster", everyone, random_psus(everyone, 3, 9, rng), pi=np.full(600, 0.4)
        ),
    }[kind]
    samples = [scheme.select(rng) for _ in range(3000)]
    spread = np.var([y[s.units] @ s.weights for s in samples])
    assert np.mean([s.design_variance(y[s.units]) for s in samples]) == pytest.approx(spread, 0.08)


def test_rejective_joint_probability():
    exact = joint(conditioned(calibrate(TARGETS, 3), 3), 6)
    assert np.diag(exact) == pytest.approx(TARGETS, abs=1e-11)
    assert exact[0, 1] == pytest.approx(0.004917093318, abs=1e-12)


@pytest.mark.parametrize(
    "pi", [[0.3, 0.7], [1e-9, 0.5, 0.5, 1 - 1e-9], [1e-7, 1e-7, 1 - 2e-7], [0.5, 0.5, 0.5, 0.5]]
)
def test_rejective_calibration_in_tiny_populations(pi):
    n = round(sum(pi))
    law = conditioned(calibrate(np.array(pi), n), n)
    assert np.diag(joint(law, len(pi))) == pytest.approx(pi, rel=1e-8)


def total_law(p, counts):
    """The exact law of the first kind's count given the total, for two kinds of unit."""
    (a, b), n = counts, round(p[2])
    k = np.arange(max(0, n - b), min(a, n) + 1)
    return k, special.softmax(stats.binom.logpmf(k, a, p[0]) + stats.binom.logpmf(n - k, b, p[1]))


def test_rejective_sampling_of_a_million_units():
    counts = (600_000, 400_000)
    law = ConditionalPoisson(np.repeat([0.05, 0.55], counts))
    k, weights = total_law((law.working[0], law.working[-1], 250_000), counts)
    assert k @ weights / counts[0] == pytest.approx(0.05, rel=1e-9)
    assert len(np.unique(law.select(np.random.default_rng(4)))) == 250_000


def test_rejective_draws_follow_the_law_where_the_envelope_is_active():
    counts, rng = (600, 400), np.random.default_rng(5)
    law = ConditionalPoisson(np.repeat([0.2, 0.7], counts))
    k, weights = total_law((law.working[0], law.working[-1], 400), counts)
    seen = np.array([(law.select(rng) < 600).sum() for _ in range(6000)])
    assert np.abs((seen[:, None] <= k).mean(axis=0) - weights.cumsum()).max() < 1.63 / 6000**0.5


def test_capping_repeats():
    pi = proportional(np.array([1.0, 1, 4, 20]), np.array([3]), Groups.single(4))
    assert pi == pytest.approx([0.5, 0.5, 1, 1])


def test_largest_remainders_keep_the_total_and_leave_no_stratum_out():
    available = np.array([50, 50, 50, 0])
    assert apportioned(np.array([13.3, 13.4, 13.3, 0]), available).tolist() == [13, 14, 13, 0]
    assert apportioned(np.array([0.1, 0.1, 9.8, 0]), available).tolist() == [1, 1, 8, 0]


def test_many_small_strata_are_sampled_uniformly():
    rng = np.random.default_rng(6)
    strata = Groups.by(np.tile(np.arange(3000), 4))
    units = np.sort(strata.choose(np.full(3000, 2), rng))
    patterns = Groups(strata.codes[units], 3000).totals(2 ** (units // 3000))
    found, counts = np.unique(patterns, return_counts=True)
    assert found.tolist() == [3, 5, 6, 9, 10, 12]
    assert stats.chisquare(counts).pvalue > 0.01


def test_random_psus_and_folds():
    rng = np.random.default_rng(7)
    strata = Groups.by(rng.integers(3, size=5000) / 2)
    psus = random_psus(strata, 18, 32, rng)
    sizes = np.bincount(psus.codes)
    assert (sizes.min(), sizes.max()) == (18, 32)
    assert np.ptp(np.bincount(random_psus(Groups.single(1012), 25, 25, rng).codes)) == 1
    folds = assign_folds(strata, psus, 5, rng)
    assert Groups.by(psus.codes, folds, strata.codes).count == psus.count
    for h in range(3):
        assert np.ptp(np.bincount(folds[psus.first][strata.codes[psus.first] == h])) <= 1
    with pytest.raises(InputError, match=r"psu_size.*34 units"):
        random_psus(Groups.single(34), 18, 32, rng)
