"""The limiting π of each design, and the conventional estimator's variance under it."""

import numpy as np
import pandas as pd
import pytest

from boundcalc import Study

SIZE = np.array([1.0, 1, 2, 2, 3, 3, 4, 40] * 25)
GROUP = np.array(["a", "b"] * 100)
FRAME = pd.DataFrame({"size": SIZE, "group": GROUP})
BY_GROUP = np.where(GROUP == "a", 0.1, 0.25)
STRATIFIED = {"strata": "group", "pi": "where(group == 'a', 0.1, 0.25)"}
# The 25 largest units are taken for certain, and the other 35 draws are shared by size.
CAPPED = np.where(SIZE == 40, 1, 35 * SIZE / SIZE[SIZE < 40].sum())


def bounds(design):
    y = {"mean": "5 + size", "variance": "size"}
    return Study(frame=FRAME, phase2={"Y": y}, target={"mu": "E[Y]"}, design=design).bounds()


@pytest.mark.parametrize(
    ("design", "pi"),
    [
        ({"kind": "poisson", "pi": "size/50"}, SIZE / 50),
        ({"kind": "srswor", "n": 50}, np.full(200, 0.25)),
        ({"kind": "stratified", "strata": "group", "n": {"b": 25, "a": 10}}, BY_GROUP),
        ({"kind": "cluster", "psu_size": 5, **STRATIFIED}, BY_GROUP),
        ({"kind": "pps", "measure": "size", "draws": 60}, 1 - np.exp(-0.3 * SIZE / SIZE.mean())),
        ({"kind": "rejective", "measure": "size", "n": 60}, CAPPED),
        ({"kind": "two_stage", "psu_size": [4, 8], "take": 2, **STRATIFIED}, BY_GROUP),
    ],
    ids=lambda value: value["kind"] if isinstance(value, dict) else "",
)
def test_a_design_enters_through_its_limiting_pi(design, pi):
    found = bounds(design)
    assert found.pi(FRAME) == pytest.approx(pi, rel=1e-10)
    assert found.fraction == pytest.approx(pi.mean(), rel=1e-10)
    assert found.sigma_fp[0, 0] == pytest.approx(np.mean((1 / pi - 1) * SIZE), rel=1e-10)
    assert found.se_sp == pytest.approx([np.sqrt((SIZE.var() + np.mean(SIZE / pi)) / 200)])
    clustered = design["kind"] in ("cluster", "two_stage")
    assert any("independent" in note for note in found.notes) == clustered


def test_horvitz_thompson_under_poisson_and_stratified_sampling():
    poisson = bounds({"kind": "poisson", "pi": STRATIFIED["pi"]}).conventional
    odds, mean = 1 / BY_GROUP - 1, 5 + SIZE
    assert poisson.sigma_fp[0, 0] == pytest.approx(np.mean(odds * (mean**2 + SIZE)))
    centred = mean - pd.Series(mean).groupby(GROUP).transform("mean").to_numpy()
    stratified = bounds({"kind": "stratified", **STRATIFIED}).conventional
    assert stratified.sigma_fp[0, 0] == pytest.approx(np.mean(odds * (centred**2 + SIZE)))


def test_hajek_under_cluster_sampling_of_unequal_psus():
    frame = FRAME.assign(psu=np.sqrt(np.arange(200)).astype(int))
    study = Study(
        frame=frame,
        phase2={"Y": {"mean": "5 + size", "variance": "size"}},
        target={"mu": "E[Y]"},
        design={"kind": "cluster", "psu": "psu", **STRATIFIED},
    )
    totals = frame.assign(e=SIZE - SIZE.mean()).groupby(["group", "psu"]).e.sum()
    between = totals.groupby("group").agg(lambda t: ((t - t.mean()) ** 2).sum()) @ [9, 3] / 200
    expected = between + np.mean((1 / BY_GROUP - 1) * SIZE)
    assert study.bounds().conventional.sigma_fp[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "design",
    [
        {"kind": "cluster", "psu_size": [2, 14]},
        {"kind": "two_stage", "psu_size": [4, 8], "take": 4},
        {"kind": "two_stage", "psu_size": [4, 8], "take": 4, "first_stage": "rejective"},
    ],
    ids=["cluster", "poisson stage", "rejective stage"],
)
def test_hajek_pays_for_the_random_size_of_each_stratum(design):
    study = Study(
        phase1={"H": "Bernoulli(0.5)"},
        phase2={"Y": "Normal(4*H, 1)"},
        target={"mu": "E[Y]"},
        design={"strata": "H", "pi": 0.25, **design},
    )
    found = study.simulate(size=4000, reps=800, seed=1, estimators="conventional")
    variance = found.errors(estimator="conventional", centre="fp").var()
    assert variance == pytest.approx(study.bounds().conventional.sigma_fp[0, 0], rel=0.15)


def test_an_optimum_with_replacement_can_be_pasted_back():
    study = Study(
        frame=FRAME,
        phase2={"Y": {"mean": "5 + size", "variance": "size"}},
        target={"mu": "E[Y]"},
        design={"kind": "pps"},
        optimize={"draws": 40},
    )
    best = study.optimize()
    pasted = study.replace(design={"kind": "pps", "pi": best.formula}).bounds()
    assert pasted.sigma_sp == pytest.approx(best.sigma_sp, rel=1e-10)
    assert -np.log1p(-pasted.pi(FRAME)).sum() == pytest.approx(40)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("spread", ["variance(Y)", "Var[Y | X] = c*(a + b*X)"])
def test_least_squares_fits_the_mean_wherever_it_is_listed(spread, order):
    study = Study(
        parameters={"a": 1, "b": 1, "c": 1},
        phase1={"X": "Uniform(0, 1)"},
        phase2={"Y": {"mean": "a + b*X", "variance": "c*(a + b*X)", "family": "gamma"}},
        model={"assume": ["mean(Y)", spread][::order], "unknown": ["a", "b", "c"]},
        target={"slope": "b"},
        design={"kind": "poisson", "pi": 0.2},
    )
    sandwich = (1.5 / 12) / (1 / 12) ** 2 / 0.2
    assert study.bounds().conventional.sigma_sp[0, 0] == pytest.approx(sandwich, rel=1e-9)
