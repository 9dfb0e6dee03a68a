"""The cube, local pivotal and systematic methods: their probabilities, balance and spread."""

import numpy as np
import pytest

from boundcalc._sampler.groups import Groups
from boundcalc._sampler.selection import pivotal, schemes
from boundcalc._sampler.selection.probabilities import proportional

# Two strata, with a certainty unit, tied points, and a column that repeats another.
PI = np.array([0.07, 0.17, 0.41, 0.61, 0.83, 0.91, 1, 0.25, 0.25, 0.5, 0.5, 0.5])
STRATA = np.repeat([0, 1], [7, 5])
X = np.array([3, 1, 4, 1, 5, 9, 2, 6, 6, 6, 5, 8.0])
COVARIATES = np.column_stack([X, X**2, 2 * X])
METHODS = {
    "cube": schemes.Cube,
    "pivotal": schemes.LocalPivotal,
    "systematic": lambda pi, strata, x: schemes.Systematic(pi, strata, list(x.T)),
}


def selected(scheme, seed):
    return np.bincount(scheme.select(np.random.default_rng(seed)).units, minlength=len(scheme.pi))


@pytest.mark.parametrize("method", METHODS)
def test_frequencies_match_the_inclusion_probabilities(method):
    # Strata are sampled independently, so copies of them are repetitions.
    copies = 8000
    strata = Groups((2 * np.arange(copies)[:, None] + STRATA).ravel(), 2 * copies)
    scheme = METHODS[method](np.tile(PI, copies), strata, np.tile(COVARIATES, (copies, 1)))
    samples = selected(scheme, 1).reshape(copies, -1)
    assert samples.max() == 1
    assert (samples[:, :7].sum(axis=1) == 4).all() and (samples[:, 7:].sum(axis=1) == 2).all()
    assert (abs(samples.mean(axis=0) - PI) <= 3.5 * np.sqrt(PI * (1 - PI) / copies)).all()


@pytest.mark.parametrize("method", METHODS)
def test_frequencies_in_one_large_stratum(method):
    rng, everyone = np.random.default_rng(2), Groups.single(30_000)
    kinds = rng.integers(5, size=30_000)
    pi = proportional(np.array([1.0, 2, 5, 12, 18])[kinds], np.array([11_000]), everyone)
    sample = selected(METHODS[method](pi, everyone, rng.normal(size=(30_000, 2))), 3)
    error = np.bincount(kinds, sample - pi) / np.sqrt(np.bincount(kinds, pi * (1 - pi)))
    assert sample.sum() == 11_000 and abs(error).max() < 3.5


@pytest.mark.parametrize("origin", [0, 1e8])
def test_the_cube_misses_a_total_by_no_more_than_its_last_units(origin):
    rng, strata = np.random.default_rng(4), Groups(np.arange(20_000) % 2, 2)
    x = rng.uniform(-1, 1, (20_000, 4))
    sample = selected(schemes.Cube(np.full(20_000, 0.1), strata, x + origin), 5)
    for column in x.T:
        # Deville and Tillé's bound: 5 totals × the largest x/π. Unbalanced, the SD is 173.
        assert abs(strata.totals((sample / 0.1 - 1) * column)).max() <= 5 * 10


def test_the_cube_balances_on_classes_exactly_where_whole_numbers_allow():
    classes = np.arange(600) % 6
    scheme = schemes.Cube(np.full(600, 0.07), Groups.single(600), np.eye(6)[classes])
    assert np.bincount(classes, selected(scheme, 6)).tolist() == [7] * 6


def test_the_pivotal_method_takes_one_of_each_tight_group_whatever_the_units():
    rng = np.random.default_rng(7)
    group = np.arange(1200) % 300
    centres = np.column_stack([group % 20, group // 20])
    points = (centres + rng.normal(0, 0.01, (1200, 2))) * [1e6, 1e-3]
    sample = selected(schemes.LocalPivotal(np.full(1200, 0.25), Groups.single(1200), points), 8)
    assert (np.bincount(group, sample) == 1).mean() > 0.97  # at random, 0.42


@pytest.mark.parametrize("points", [np.arange(5000.0) ** 2, np.zeros(5000), np.arange(5000.0) % 3])
def test_each_pivotal_pass_decides_a_share_of_the_units(points, monkeypatch):
    searched, search = [], pivotal._nearest
    monkeypatch.setattr(pivotal, "_nearest", lambda x, s: searched.append(len(x)) or search(x, s))
    scheme = schemes.LocalPivotal(np.full(5000, 0.1), Groups.single(5000), points[:, None])
    assert selected(scheme, 9).sum() == 500 and sum(searched) < 4 * 5000
