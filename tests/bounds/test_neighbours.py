"""The conventional variance of a frame's systematic or pivotal sample."""

import numpy as np
import pandas as pd
import pytest

from boundcalc import Study


def study(frame, y="y", **design):
    return Study(frame=frame, phase2={"Y": y}, target={"mu": "E[Y]"}, design=design)


@pytest.mark.parametrize(("kind", "key"), [("systematic", "order"), ("pivotal", "spread")])
def test_neighbours_count_as_strata_with_two_sampled_units(kind, key):
    rng = np.random.default_rng(0)
    x = rng.permutation(200)
    frame = pd.DataFrame({"x": x, "y": np.sqrt(x) + rng.normal(size=200)})
    bounds = study(frame, "Normal(y, 2)", kind=kind, n=20, **{key: "x"}).bounds()
    within = frame.groupby(x // 20).y.var().mean()
    assert bounds.conventional.sigma_fp[0, 0] == pytest.approx((1 / 0.1 - 1) * (within + 4))


def test_a_small_pivotal_sample_varies_about_as_stated():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.random((300, 2)), columns=["x", "w"]).assign(h=np.arange(300) % 3)
    frame["y"] = 10 * frame.x + 5 * frame.w + 0.5 * rng.normal(size=300)
    pivotal = study(frame, kind="pivotal", strata="h", spread=["x", "w"], n=30)
    means = [pivotal.draw(seed=seed).to_frame().y.mean() for seed in range(100)]
    stated = np.sqrt(pivotal.bounds().conventional.sigma_fp[0, 0] / 300)
    assert 0.7 < np.std(means) / stated < 1.2  # a linear fit alone would give over 2
