"""A family's grouped sums against the same targets, each integrated with a graph of its own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from boundcalc import Study
from boundcalc._bounds.result import declared_bounds
from boundcalc._quadrature import grid
from boundcalc._quadrature.member_expansion import NotSeparableError

MOMENTS = {"Y": {"mean": "5 + 2*x + k", "variance": "1 + x^2"}}
NORMAL = {"Y": "Normal(5 + 2*x + k, 1 + x)"}
CLUSTERED = {"Y": {"law": "Bernoulli(expit(x - k))", "icc": 0.1}}
MEAN = {"of": "E[Y]", "by": "region"}
TOTAL = {"of": "Total[Y]", "by": "region"}
MIXED = {"all": "Total[Y]", "mean": MEAN, "part": {"of": "Total[Y | x > 0.2]", "by": "k"}}
CROSSED = {"kind": "stratified", "strata": "k", "pi": "0.1 + 0.1*k", "response": "0.9 - 0.2*x"}
NESTED = {"kind": "stratified", "strata": ["region", "k"], "pi": "0.1 + 0.1*k"}
TWO_STAGE = {"kind": "two_stage", "strata": "k", "psu": "area", "take": 3, "psus": 6}
LINE = {"parameters": {"a": 5, "b": 2}, "phase2": {"Y": "Normal(a + b*x, 1 + k)"}}
LINE["model"] = {"assume": ["mean(Y)"], "unknown": ["a", "b"]}


def frame(rows=150):
    rng = np.random.default_rng(1)
    area = rng.integers(24, size=rows)
    region = rng.choice(["West", "East", "North"], rows)
    columns = {"region": region, "k": area % 2, "area": area, "x": rng.random(rows)}
    return pd.DataFrame(columns | {"homes": rng.integers(1, 5, rows)})


def matrices(bounds):
    others = [bounds.conventional, bounds._greg]
    result = [bounds.sigma_F, bounds.sigma_fp, bounds.sigma_sp, bounds.godambe_joshi]
    return result + [
        other and getattr(other, s) for other in others for s in ("sigma_fp", "sigma_sp")
    ]


def assert_as_one_by_one(study):
    spec = study._spec
    alone = replace(spec, targets=tuple(getattr(t, "alone", t) for t in spec.targets))
    grouped, single = study.bounds(), declared_bounds(alone)
    assert grouped._solution.representatives.is_grouped
    assert not single._solution.representatives.is_grouped
    assert grouped.values == pytest.approx(single.values, rel=1e-9)
    scale = np.sqrt(np.outer(*[single.sigma_sp.diagonal()] * 2))
    for ours, theirs in zip(matrices(grouped), matrices(single), strict=True):
        assert (ours is None) == (theirs is None)
        assert ours is None or abs((ours - theirs) / scale).max() < 1e-9


@pytest.fixture
def only_grouped_sums(monkeypatch):
    """Fail where an integral would go back to meeting every row with every member."""
    original = grid.grouped_integral

    def strict(*args):
        try:
            return original(*args)
        except NotSeparableError as error:
            raise AssertionError from error

    monkeypatch.setattr(grid, "grouped_integral", strict)


CASES = {
    "strata that cross the domains": {"phase2": MOMENTS, "target": MIXED, "design": CROSSED},
    "strata within the domains": {"phase2": MOMENTS, "target": MIXED, "design": NESTED},
    "PSUs with an icc": {"phase2": CLUSTERED, "target": MIXED, "design": TWO_STAGE},
    "rejective": {
        "phase2": MOMENTS,
        "target": {"total": TOTAL},
        "design": {"kind": "rejective", "strata": "k", "measure": "1 + x", "fraction": 0.2},
    },
    "pps": {
        "phase2": MOMENTS,
        "target": {"total": TOTAL},
        "design": {"kind": "pps", "strata": "k", "measure": "1 + x", "fraction": 0.2},
    },
    "ratio and variance": {
        "phase2": NORMAL,
        "target": {"r": {"of": "E[Y]/E[x]", "by": "k"}, "v": {"of": "Var[Y]", "by": "k"}},
    },
    "median": {"phase2": NORMAL, "target": {"q": {"of": "Quantile[Y, 0.5]", "by": "k"}}},
    "median of each stratum": {
        "phase2": NORMAL,
        "target": {"q": {"of": "Quantile[Y, 0.5]", "by": "region"}},
    },
    "national poverty line": {
        "phase2": NORMAL,
        "target": {"poor": {"of": "P[Y < 0.8*E[Y]]", "by": "k"}},
    },
    "by quadrature": {"phase2": NORMAL, "target": {"m": {"of": "E[expit(Y - 6)]", "by": "k"}}},
    "mean model": LINE | {"target": {"mean": MEAN}},
    "an unknown": LINE | {"target": {"fit": {"of": "E[a + b*x]", "by": "k"}}},
    "written out": {
        "phase2": MOMENTS,
        "target": {f"m{a}": f"E[Y | area == {a} and k == {a % 2}]" for a in range(9, 1, -1)},
    },
}


@pytest.mark.parametrize("case", CASES)
def test_grouped_sums_give_every_entry(case, only_grouped_sums):
    design = {"kind": "stratified", "strata": "region", "fraction": 0.2}
    tables = {"design": design, "estimate": {"covariates": ["x", "k"]}} | CASES[case]
    assert_as_one_by_one(Study(frame={"file": frame(), "count": "homes"}, **tables))


def test_members_are_taken_in_turn_where_sums_do_not_separate(monkeypatch):
    def refuse(*args):
        raise NotSeparableError

    monkeypatch.setattr(grid, "grouped_integral", refuse)
    assert_as_one_by_one(Study(frame=frame(), phase2=MOMENTS, target={"t": TOTAL}, design=CROSSED))


def test_domains_of_a_declared_law():
    assert_as_one_by_one(
        Study(
            phase1={"k": "Bernoulli(0.4)", "R": "Binomial(7, 0.4 + 0.2*k)"},
            phase2={"Y": "Normal(R, 1 + k)"},
            target={"mean": {"of": "E[Y]", "by": "R"}},
            design={"kind": "stratified", "strata": "k", "pi": "0.1 + 0.1*k"},
        )
    )


@pytest.mark.slow
def test_domains_that_a_row_alone_does_not_decide():
    assert_as_one_by_one(
        Study(
            frame=frame(30),
            phase1={"X": "Normal(x, 1)"},
            phase2={"Y": "Bernoulli(0.2 + x/2)"},
            target={"total": {"of": "Total[Y]", "by": ["region", "k", "X > 0"]}},
            design={"kind": "srswor", "fraction": 0.2},
        )
    )
