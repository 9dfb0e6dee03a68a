"""Work that is the same for two units, or for all the rows of a frame, is done once."""

from dataclasses import replace
from math import sqrt

import numpy as np
import pandas as pd
import pytest
from scipy import special

from boundcalc import Study
from boundcalc._language.functions import FUNCTIONS
from boundcalc._language.gradient import gradient
from boundcalc._language.graph import walk
from boundcalc._language.operators import outermost
from boundcalc._population.integrals import Integral

NORMAL = "Normal(0, 1)"


def test_a_symmetric_kernel_is_integrated_over_the_copy_once():
    study = Study(phase1={"Y": NORMAL}, target={"t": "E[exp(-(Y - Y')^2)]"})
    influence = study._spec.targets[0].influence
    assert sum(isinstance(n, Integral) and bool(n.variables) for n in walk(influence)) == 1
    assert study.bounds().sigma_F[0, 0] == pytest.approx(4 * (1 / sqrt(21) - 1 / 5))


def test_kendalls_influence_function_has_one_projection():
    study = Study(phase1={"X": NORMAL, "Y": NORMAL}, target={"t": "P[(X - X')*(Y - Y') > 0]"})
    assert len(outermost(gradient(study._spec.targets[0].functional).influence)) == 1
    assert study.bounds().sigma_F[0, 0] == pytest.approx(1 / 9)


def test_a_gaussian_kernel_has_its_bound_under_a_design():
    study = Study(
        phase1={"X": NORMAL},
        phase2={"Y": "Normal(X, 1)"},
        target={"t": "E[exp(-(Y - Y')^2)]"},
        design={"kind": "poisson", "pi": 0.2},
    )
    # The projection is 2 exp(−Y²/5)/√5, and its mean given X is 2 exp(−X²/7)/√7.
    square, explained = 4 / 5 / sqrt(1 + 8 / 5), 4 / 7 / sqrt(1 + 4 / 7)
    result = study.bounds()
    assert result.sigma_F[0, 0] == pytest.approx(square - 4 / 9, rel=1e-8)
    assert result.sigma_fp[0, 0] == pytest.approx(4 * (square - explained), rel=1e-8)


def test_an_odd_kernel_keeps_its_sign():
    study = Study(phase1={"Y": "Exponential(1)"}, target={"t": "E[(Y - Y')^3 + Y]"})
    assert study.bounds().sigma_F[0, 0] == pytest.approx(1)


def test_rows_that_share_a_gamma_shape_share_its_quantiles(monkeypatch):
    sizes, inverse = [], FUNCTIONS["gamma_quantile"]

    def counted(*args):
        sizes.append(np.broadcast(*args).size)
        return inverse.values(*args)

    monkeypatch.setitem(FUNCTIONS, "gamma_quantile", replace(inverse, values=counted))
    x = np.linspace(1, 2, 1000)
    study = Study(
        frame=pd.DataFrame({"x": x}), phase2={"Y": "Gamma(2, x)"}, target={"t": "Gini[Y]"}
    )
    # E|Y − Y′| for the scales a and b, through the beta law of Y/a ÷ (Y/a + Y′/b).
    a, b = x[:, None], x[None, :]
    cut = b / (a + b)
    lesser = 2 * a * special.betainc(3, 2, cut) + 2 * b * special.betainc(3, 2, 1 - cut)
    gini = 1 - lesser.mean() / (2 * x.mean())
    assert study.bounds().values[0] == pytest.approx(gini, rel=1e-9)
    assert 0 < max(sizes) < 10 * len(x)


def test_the_score_of_a_symmetric_law_is_derived_as_one_term():
    model = {"assume": ["symmetric(Y - m)"], "unknown": ["m"]}
    derivation = Study(phase1={"Y": "?"}, model=model, target={"m": "m"}).derive()
    assert "S = -∂_Y f_Y(Y)/f_Y(Y)\n" in str(derivation)
