"""Families of targets as their user meets them: names, closed forms, sizes and refusals."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from boundcalc import InputError, NoAnswerError, Study
from boundcalc._language.tables import LevelTable, distinct

Y = {"Y": {"mean": "x", "variance": "x^2"}}
SRS = {"kind": "srswor", "fraction": 0.25}


def frame(rows, domains):
    rng = np.random.default_rng(0)
    district = rng.permutation(rows) % domains
    side = np.where(district % 2, "West", "East")
    return pd.DataFrame({"d": district, "side": side, "x": 1 + rng.random(rows)})


def study(target, data=None, **tables):
    data = frame(60, 12) if data is None else data
    return Study(frame=data, phase2=Y, target=target, design=SRS, **tables)


def test_totals_by_level_have_their_closed_form():
    data = frame(60, 12)
    bounds = study({"all": "Total[Y]", "part": {"of": "Total[Y]", "by": "d"}}).bounds()
    assert bounds.targets == ("all", *[f"part[{k}]" for k in range(12)])
    assert bounds.values[1:] == pytest.approx(data.x.groupby(data.d).sum())
    variances = 3 * (data.x**2).groupby(data.d).sum()
    assert bounds.se_fp[1:] ** 2 == pytest.approx(variances)
    assert bounds.sigma_fp[0, 1:] / 60 == pytest.approx(variances)


def test_members_are_named_and_sorted_as_strata():
    bounds = study({"m": {"of": "E[Y]", "by": ["side", "d > 5"]}}).bounds()
    assert bounds.targets == ("m[East/0]", "m[East/1]", "m[West/0]", "m[West/1]")


def test_only_the_outermost_operators_are_within_the_level():
    data = frame(60, 12)
    bounds = study({"m": {"of": "E[(x - E[x])^2]", "by": "side"}}).bounds()
    expected = ((data.x - data.x.mean()) ** 2).groupby(data.side).mean()
    assert bounds.values == pytest.approx(expected)


@pytest.mark.parametrize("written_out", [False, True])
def test_past_100_targets_there_are_variances_but_no_covariances(written_out):
    size = 150 if written_out else 5000
    data = frame(40_000, size)
    target = {"m": {"of": "E[Y]", "by": "d"}}
    if written_out:
        target = {f"m{k}": f"E[Y | d == {k}]" for k in range(size)}
    bounds = study(target, data).bounds()
    squares, x = (data.x**2).groupby(data.d), data.x.groupby(data.d)
    assert bounds.se_fp**2 == pytest.approx(3 * squares.mean() / x.size(), rel=1e-10)
    full = (squares.mean() + x.var(ddof=0)) / x.size()
    assert np.diag(bounds.sigma_F) / len(data) == pytest.approx(full, rel=1e-10)
    plain = bounds.to_dict()
    assert plain["sigma_sp"] is None
    assert plain["conventional"]["sigma_fp"] is None
    assert plain["conventional"]["se_fp"] == pytest.approx(np.sqrt(3 * full), rel=1e-10)
    assert len(plain["se_sp"]) == size
    with pytest.raises(NoAnswerError, match="only their variances"):
        bounds.sigma_sp[0, 1]
    assert sum("alone" in vars(member) for member in bounds._spec.targets) == 0


def test_a_members_influence_function_is_zero_outside_its_domain():
    data = frame(60, 12)
    bounds = study({"m": {"of": "E[Y]", "by": "side"}}).bounds()
    west = data.x[data.side == "West"].mean()
    assert bounds.eif_full(side="West", x=1, Y=3) == pytest.approx([0, 2 * (3 - west)])


def test_a_gini_index_compares_units_of_the_same_domain():
    data = frame(60, 3)
    bounds = study({"g": {"of": "Gini[x]", "by": "d"}}, data).bounds()
    groups = [x.to_numpy() for _, x in data.x.groupby(data.d)]
    assert bounds.values == pytest.approx(
        [abs(x - x[:, None]).mean() / 2 / x.mean() for x in groups]
    )
    alone = study({"g": "Gini[x]"}, data[data.d == 1]).bounds()
    assert bounds.sigma_F[1] == pytest.approx([0, 3 * alone.sigma_F[0, 0], 0])


def test_a_family_pickles_and_copies():
    original = study({"m": {"of": "E[Y]", "by": "d"}})
    bounds = original.bounds()
    assert pickle.loads(pickle.dumps(bounds)).to_dict() == bounds.to_dict()
    assert copy.deepcopy(original).bounds().to_dict() == bounds.to_dict()


def test_cancellation_in_a_family_is_within_the_stated_error():
    data = frame(60, 3)
    bounds = study({"v": {"of": "E[(x + 3000)^2] - E[x + 3000]^2", "by": "d"}}, data).bounds()
    error = abs(bounds.values - data.x.groupby(data.d).var(ddof=0))
    assert (error <= bounds.rel_error * (bounds.values + np.diag(bounds.sigma_sp) ** 0.5)).all()


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"m": {"of": "E[Y]"}}, "'by' is missing"),
        ({"m": {"by": "d"}}, "'of' is missing"),
        ({"m": {"of": "E[Y]", "by": []}}, "'by' is missing"),
        ({"m": {"of": "E[Y]", "bye": "d"}}, "unknown key 'bye'"),
        ({"m": {"of": "E[Y]", "by": "Y > 1"}}, "phase 1 does not show"),
        ({"m": {"of": "E[Y]", "by": "3"}}, "the same for every unit"),
        ({"m": {"of": "2", "by": "d"}}, "no E"),
        ({"m": {"of": "E[Y | d > 0]", "by": "d"}}, r"m\[0\]: the event"),
        ({"m": {"of": "E[Y]", "by": "d"}, "m[3]": "E[Y]"}, "two targets have this name"),
        ({f"m{k}": f"E[Y | d == {k}]" for k in range(13)}, "m12: the event"),
    ],
)
def test_bad_families_are_refused_with_the_cause(target, message):
    with pytest.raises(InputError, match=message):
        study(target).bounds()


def test_a_continuous_variable_gives_no_domains():
    with pytest.raises(InputError, match="continuous"):
        Study(phase1={"X": "Normal(0, 1)"}, target={"m": {"of": "E[X]", "by": "X"}})


def test_levels_of_long_columns_are_counted_as_sorting_finds_them():
    rng = np.random.default_rng(0)
    columns = [3.0 * rng.integers(-5, 9, 3000), rng.integers(4, size=3000) / 2]
    keys, position = distinct(columns)
    expected = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    assert np.array_equal(keys, expected[0])
    assert np.array_equal(position, expected[1].ravel())
    wanted = np.tile([3, 5, 4, 0.1 * 3 * 10, 3.5, -7, 1e30, np.nan], 200)
    values = LevelTable([3, 5], [30, 50]).at([wanted])
    assert np.array_equal(values, np.tile([30, 50, np.nan, 30, *[np.nan] * 4], 200), equal_nan=True)
