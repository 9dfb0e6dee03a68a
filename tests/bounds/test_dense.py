"""The engine beside a dense solve, and the laws that every bound obeys."""

from itertools import product

import numpy as np
import pytest
from bounds.finite import MODELS, TARGETS, Case, X, Y, Z, mean

from boundcalc import NoAnswerError

PHASES = ["X", "XZ", "Y", "XY", "Z"]
FUNCTIONALS = [text for text in TARGETS if "b" not in text]


def cases():
    for seed, (model, phase1) in enumerate(product([None, *MODELS], PHASES)):
        rng = np.random.default_rng(seed)
        targets = rng.choice(FUNCTIONALS, 1 if model else 3, replace=False).tolist()
        targets += [str(rng.choice(["b", "exp(b) * E[Z]"]))] * bool(model)
        yield pytest.param(Case(seed, model, phase1, targets), id=f"{model}, {phase1} known")


def distance(found, expected):
    spread = np.sqrt(np.diag(expected))
    return np.max(abs(found - expected) / np.outer(spread, spread))


@pytest.mark.parametrize("case", list(cases()))
def test_bounds_match_a_dense_solve(case):
    bounds = case.study().bounds()
    dense = case.bound(case.pi)
    assert bounds.rel_error < 1e-9
    assert bounds.values == pytest.approx(case.values(), rel=1e-10)
    assert distance(bounds.sigma_F, case.bound(1.0)) < 1e-9
    assert distance(bounds.sigma_sp, dense) < 1e-9
    assert bounds.fraction == pytest.approx((case.p * case.pi).sum(), rel=1e-12)
    assert np.all(bounds.projection.lower <= np.diag(dense) * (1 + 1e-10))
    assert np.all(bounds.projection.upper >= np.diag(dense) * (1 - 1e-10))
    assert np.linalg.eigvalsh(bounds.sigma_fp).min() > -1e-9 * dense.max()

    # Along every tilt that the model allows, each gradient gives the target's derivative.
    scores, rates = case.rates()
    full = bounds.eif_full(X=X, Z=Z, Y=Y).reshape(case.p.size, -1)
    assert (scores * case.p.ravel()) @ full == pytest.approx(rates.T, abs=1e-8)

    seen, unseen = [bounds.eif_observed(delta, X=X, Z=Z, Y=Y) for delta in (1, 0)]
    squares = case.pi[..., None] * seen**2 + (1 - case.pi[..., None]) * unseen**2
    assert np.einsum("xzy,xzyk->k", case.p, squares) == pytest.approx(np.diag(dense), rel=1e-8)


@pytest.mark.parametrize(("seed", "phase1"), list(enumerate(PHASES)))
def test_a_census_loses_nothing_and_more_sampling_never_hurts(seed, phase1):
    case = Case(seed, "mean", phase1, ["b", "E[X*Y*Z]"])
    study = case.study()
    census = study.set({"design.pi": 1}).bounds()
    more = study.set({"design.pi": f"0.1 + {case.pi_text}"}).bounds()
    assert census.sigma_sp == pytest.approx(census.sigma_F, rel=1e-12)
    assert np.linalg.eigvalsh(study.bounds().sigma_sp - more.sigma_sp).min() > 0
    assert np.linalg.eigvalsh(more.sigma_sp - census.sigma_sp).min() > 0


@pytest.mark.parametrize(("seed", "phase1"), list(enumerate(PHASES)))
def test_a_true_assumption_never_raises_the_bound(seed, phase1):
    nested = [None, "unknown function", "mean", "mean and variance", "law"]
    targets = ["Corr[Y, Z]", "P[Y > 1 | Z > 0]"]
    found = [Case(seed, model, phase1, targets).study().bounds().sigma_sp for model in nested]
    gains = -np.diff(found, axis=0)
    assert np.linalg.eigvalsh(gains).min() > -1e-9
    assert np.trace(gains.sum(0)) > 1e-3


@pytest.mark.parametrize("basis", ["polynomial:2", ["Y", "Y*Z", "Z*(Y > 1)"]])
@pytest.mark.parametrize("phase1", ["Y", "XY"])
def test_an_open_bracket_holds_the_dense_solve(basis, phase1):
    case = Case(3, "mean", phase1, ["b"])
    bounds, dense = case.study().bounds(basis=basis), case.bound(case.pi)[0, 0]
    assert bounds.projection.lower[0] < dense * (1 - 1e-4) < dense < bounds.projection.upper[0]
    assert bounds.rel_error >= dense / bounds.sigma_sp[0, 0] - 1
    assert "bracket is open" in " ".join(bounds.notes)


def test_a_basis_that_holds_no_part_of_d_is_refused():
    # Tilting a binomial law by Y moves its intercept alone.
    with pytest.raises(NoAnswerError, match="no part of d"):
        Case(3, "mean", "Y", ["b"]).study().bounds(basis="polynomial:1")


def test_var_d_is_the_rate_at_which_sampling_lowers_the_bound():
    case = Case(5, "mean", "Y", ["b"])
    bounds = case.study().bounds()
    d = bounds.d(X=X, Z=Z, Y=Y)[..., 0]
    spread = mean(case.p, (d - mean(case.p, d, "Y")) ** 2, "Y").ravel()
    assert bounds.var_d(Y=[0, 1, 2, 3])[:, 0, 0] == pytest.approx(spread, rel=1e-9)
    for y in range(4):
        up, down = [case.bound(case.pi + step * (y == Y))[0, 0] for step in (1e-5, -1e-5)]
        assert (down - up) / 2e-5 == pytest.approx(spread[y] * case.p[..., y].sum(), rel=1e-5)
