"""Unknown functions whose arguments do not nest, beside dense solves and formulas."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.linalg import null_space

from boundcalc import InputError, NoAnswerError, Study

ADDITIVE = "E[Y | D, W, V] = b*D + g(W) + h(V)"
EFFECT = "E[E[Y | D == 1, W, V] - E[Y | D == 0, W, V]]"
UNIFORM = {"W": "Uniform(-1, 1)", "V": "Uniform(0, 1)", "D": "Normal(W*V, 1)"}


def study(phase1, mean="2*D + sin(W) + V^2", variance=1, assume=ADDITIVE, pi=0.5, **tables):
    assume = [assume] if isinstance(assume, str) else assume
    unknown = [name for name in "bghk" if f"{name}{'(*'[name == 'b']}" in " ".join(assume)]
    defaults = {
        "phase2": {"Y": {"mean": mean, "variance": variance}},
        "model": {"assume": assume, "unknown": unknown},
        "target": {"b": "b"},
        "design": {"kind": "poisson", "pi": pi},
    }
    return Study(phase1=phase1, **(defaults | tables))


def normal(rho, d):
    return {"W": "Normal(0, 1)", "V": f"Normal({rho}*W, sqrt(1 - ({rho})^2))", "D": d}


def assert_within_error(bounds, full, observed):
    assert bounds.rel_error < 1e-8
    for found, expected in ((bounds.sigma_F, full), (bounds.sigma_sp, observed)):
        assert abs(found[0, 0] - expected) <= bounds.rel_error * observed


def dummies(*columns):
    _, codes = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return np.eye(codes.max() + 1)[codes.ravel()]


def dense(p, y, cells, design, seen, pi):
    """The bounds for b and E[Y], if the mean in `cells` moves along `design`, led by b."""

    def mean(f, groups):
        return groups @ (groups.T @ (p[:, None] * f) / (groups.T @ p)[:, None])

    residual = y - mean(y[:, None], cells)[:, 0]
    moves = np.hstack([cells.T * (p * residual), -cells.T @ (p[:, None] * design)])
    moves = np.vstack([moves / (cells.T @ p)[:, None], np.r_[p, 0 * design[0]]])
    scores, rates = np.split(null_space(moves, rcond=1e-11), [len(p)])
    rates = np.array([rates[0], (p * y) @ scores])
    observed = pi[:, None] * scores + (1 - pi[:, None]) * mean(scores, seen)
    information = scores.T @ (p[:, None] * observed)
    return rates @ np.linalg.pinv(information, rcond=1e-12, hermitian=True) @ rates.T


def assert_matches_dense(bounds, p, y, cells, design, seen, pi):
    assert bounds.rel_error < 1e-9
    assert bounds.values == pytest.approx([0.5, p @ y], rel=1e-9)
    assert bounds.sigma_F == pytest.approx(dense(p, y, cells, design, seen, 1 + 0 * p), rel=1e-9)
    assert bounds.sigma_sp == pytest.approx(dense(p, y, cells, design, seen, pi), rel=1e-9)


def chance(outcome, p):
    return np.where(outcome, p, 1 - p)


# The sum of functions: as the model has it, as the population has it, and as a dense solve has it.
SUMS = {
    "three": ("g(W) + h(V) + k(U)", "W^2/4 - V + U/2", [("1", "W"), ("1", "V"), ("1", "U")]),
    "shared": ("g(W, U) + h(V, U)", "W*U/2 - V*(1 + U)", [("1", "WU"), ("1", "VU")]),
    "pairs": (
        "g(W, U) + h(V, U) + k(W, V)",
        "W*U/2 - V*U + W*V/4",
        [("1", "WU"), ("1", "VU"), ("1", "WV")],
    ),
    "varying": ("U*g(W) + h(V)", "U*W^2/4 - V", [("U", "W"), ("1", "V")]),
    "blind slice": ("U*g(W) + h(V, U)", "U*W^2/4 - V*U + V", [("U", "W"), ("1", "VU")]),
}


@pytest.mark.parametrize(
    ("name", "phase1"),
    [("three", "UWVD"), ("shared", "UW"), ("pairs", "WV"), ("varying", "VY"), ("blind slice", "D")],
)
@pytest.mark.slow
def test_a_link_with_b_solved_for_matches_a_dense_solve(name, phase1):
    assumed, written, terms = SUMS[name]
    laws = {
        "U": "Bernoulli(0.4)",
        "W": "Binomial(2, 0.3 + 0.3*U)",
        "V": "Bernoulli(expit(W - U - 0.5))",
        "D": "Bernoulli(expit(W*V - U))",
        "Y": f"Bernoulli(expit(D/2 + {written}))",
    }
    grid = np.array(list(product([0, 1], [0, 1, 2], [0, 1], [0, 1], [0, 1]))).T
    u, w, v, d, y = grid
    at = dict(zip("UWVDY", grid, strict=True))
    risk = special.expit(d / 2 + pd.DataFrame(at).eval(written.replace("^", "**")).to_numpy())
    p = chance(u, 0.4) * special.binom(2, w) * (0.3 + 0.3 * u) ** w * (0.7 - 0.3 * u) ** (2 - w)
    p = p * chance(v, special.expit(w - u - 0.5)) * chance(d, special.expit(w * v - u))
    columns = [at.get(s, 1) * dummies(*map(at.get, args)).T for s, args in terms]
    bounds = study(
        {key: law for key, law in laws.items() if key in phase1},
        assume=f"E[Y | D, W, V, U] = expit(b*D + {assumed})",
        pi=f"0.2 + 0.3*{phase1[-1]}",
        phase2={key: law for key, law in laws.items() if key not in phase1},
        target={"b": "b", "mean": "E[Y]"},
    ).bounds()
    design = (np.vstack([d, *columns]) * risk * (1 - risk)).T
    seen, pi = dummies(*map(at.get, phase1)), 0.2 + 0.3 * at[phase1[-1]]
    assert_matches_dense(bounds, p * chance(y, risk), y, dummies(u, w, v, d), design, seen, pi)


@pytest.mark.slow
def test_a_frame_with_empty_cells_matches_a_dense_solve():
    # x is a function of W only among the rows, so no slice shows that the mean is additive.
    rng = np.random.default_rng(0)
    w = rng.integers(8, size=60)
    v, d = (w + rng.integers(3, size=60)) // 2, rng.integers(2, size=60)
    frame = pd.DataFrame({"W": w, "V": v, "D": d, "x": w**2 / 50, "z": rng.uniform(size=60)})
    bounds = study(
        {},
        assume="E[Y | D, W, V] = expit(b*D + g(W) + h(V))",
        pi="0.2 + z/2",
        frame=frame,
        phase2={"Y": "Bernoulli(expit(D/2 + x - V/3))"},
        target={"b": "b", "mean": "E[Y]"},
    ).bounds()
    w, v, d, x, z = np.tile(frame.to_numpy().T, 2)
    y, risk = np.repeat([0, 1], 60), special.expit(d / 2 + x - v / 3)
    design = np.column_stack([d, dummies(w), dummies(v)]) * (risk * (1 - risk))[:, None]
    p = chance(y, risk) / 60
    assert_matches_dense(bounds, p, y, dummies(w, v, d), design, dummies(z), 0.2 + z / 2)


def test_independent_arguments_leave_the_interaction():
    # Of W·V, the part W·(V − 1/2) is left, with variance 1/36.
    bounds = study(UNIFORM).bounds()
    assert bounds.values[0] == pytest.approx(2, rel=1e-12)
    assert_within_error(bounds, 36 / 37, 72 / 37)


def test_a_function_of_a_label():
    # The sign of W leaves a variance of 1/12 in it.
    assume = "E[Y | D, W, V] = b*D + g(W > 0) + h(V)"
    bounds = study(UNIFORM, "2*D + (W > 0) + V", assume=assume, parameters={"b": 2}).bounds()
    information = 1 + 1 / 36 + 1 / 48
    assert_within_error(bounds, 1 / information, 2 / information)


def left_by_hermite(rho, t):
    """What sums leave of the variance of exp(t (W + V)), degree by degree in Mehler's expansion."""
    k, mean = np.arange(1, 60), np.exp(t**2 * (1 + rho))
    explained = 2 * (t * (1 + rho)) ** (2 * k) / special.factorial(k) / (1 + rho**k)
    return mean**2 * (np.exp(2 * t**2 * (1 + rho)) - 1 - explained.sum())


@pytest.mark.parametrize("rho", [-0.5, 0.95])
def test_correlated_normal_arguments(rho):
    bounds = study(normal(rho, "Normal(exp((W + V)/4) + W, 0.1)")).bounds()
    information = 0.01 + left_by_hermite(rho, 1 / 4)
    assert_within_error(bounds, 1 / information, 2 / information)


def test_a_jump_in_pi_and_a_variance_that_both_factor():
    # The weight π/σ² is a function of W times one of V, so W and V stay independent under it.
    def information(low, high):
        w = [(low * (0.3**k - (-1) ** k) + high * (1 - 0.3**k)) / (2 * k) for k in (1, 2, 3)]
        v = [1 / k + 1 / (k + 1) for k in (1, 2, 3)]
        return w[0] * v[0] + (w[2] - w[1] ** 2 / w[0]) * (v[2] - v[1] ** 2 / v[0])

    bounds = study(UNIFORM, variance="1/(1 + V)", pi="where(W > 0.3, 0.8, 0.1)").bounds()
    assert_within_error(bounds, 1 / information(1, 1), 1 / information(0.1, 0.8))


def test_three_continuous_functions():
    phase1 = normal(0.6, "Normal(W*V + U*W, 1)") | {"U": "Uniform(0, 1)"}
    assume = "E[Y | D, W, V, U] = b*D + g(W) + h(V) + k(U)"
    information = 1 + (1 - 0.36) ** 2 / (1 + 0.36) + 1 / 12
    bounds = study(phase1, "2*D + sin(W) + V^2 + exp(U)", assume=assume).bounds()
    assert_within_error(bounds, 1 / information, 2 / information)


def test_a_varying_coefficient_is_averaged_through_the_conditional_mean():
    phase1 = UNIFORM | {"D": "Bernoulli(0.25)"}
    tables = {"mean": "D*W + V^2", "assume": "E[Y | D, W, V] = D*g(W) + h(V)"}
    bounds = study(phase1, target={"effect": EFFECT}, **tables).bounds()
    assert_within_error(bounds, 1 / 3 + 16 / 3, 1 / 3 + 32 / 3)
    with pytest.raises(NoAnswerError, match=r"cannot be averaged\. Use the conditional mean"):
        study(phase1, target={"effect": "E[g(W)]"}, **tables).bounds()


def test_a_slice_passes_through_an_integral():
    # The mean of Y is an integral over U, whose law moves with V.
    phase2 = {"U": "Normal(V, 1)", "Y": {"mean": "2*D + W + sin(U)", "variance": 1}}
    assume = "E[Y | D, W, V] = b*D + g(W) + h(V)"
    bounds = study(UNIFORM, assume=assume, phase2=phase2).bounds()
    v, weights = special.roots_sh_legendre(40)
    weights = weights / (1.5 - np.cos(2 * v) / (2 * np.e**2) - np.sin(v) ** 2 / np.e)
    information = weights.sum() + (weights @ v**2 - (weights @ v) ** 2 / weights.sum()) / 3
    assert bounds.values[0] == pytest.approx(2, rel=1e-10)
    assert_within_error(bounds, 1 / information, 2 / information)


def test_a_function_is_not_free_where_its_slope_is_0():
    phase1 = {"W": "Uniform(0, 1)", "D": "Bernoulli(0.5)"}
    assume = "E[Y | D, W] = b*W + D*g(D, W)"
    assert_within_error(study(phase1, "W + D*W^2", assume=assume).bounds(), 6, 12)
    with pytest.raises(InputError, match="breaks the assumption"):
        study(phase1, "W^2", assume=assume).bounds()


def test_the_other_verbs():
    own = study(UNIFORM, parameters={"b": 2})
    assert "found by iteration" in " ".join(own.exact().notes)
    efficient = "delta/pi * (Y - 2*D - sin(W) - V^2) * (D - W/2) * 36/37"
    claims = {"right": {"influence": efficient}, "wrong": {"influence": f"{efficient} * (1 + W)"}}
    rows = own.replace(claims=claims).check(time_limit=0).to_dict()["claims"]
    assert [row["verdict"] for row in rows] == ["efficient", "invalid"]
    for row in own.simulate(size=1000, reps=300, seed=0, estimators="oracle").to_dict()["rows"]:
        assert abs(row["sd_ratio"] - 1) < 3 * row["sd_ratio_se"]


def test_a_mean_that_the_link_cannot_reach_is_a_breach():
    with pytest.raises(InputError, match="the population breaks"):
        study(
            UNIFORM, assume="E[Y | D, W, V] = expit(D + g(W) + h(V))", target={"m": "E[Y]"}
        ).bounds()


def test_a_breach_is_measured_from_the_nearest_sum():
    with pytest.raises(InputError, match=r"breaks the assumption .* differ by 0\.167"):
        study(UNIFORM, "2*D + W*V", parameters={"b": 2}).bounds()


def test_a_population_that_is_additive_only_on_its_support_is_no_breach():
    phase1 = {"W": "Bernoulli(0.5)", "V": "Uniform(W, W + 2)", "D": "Normal(W*V, 1)"}
    with pytest.raises(NoAnswerError, match="the population is true to"):
        study(phase1, "2*D + W + V + W*min(V - 1, 0) + (1 - W)*max(V - 2, 0)").bounds()


def test_a_regressor_that_is_a_sum_is_not_identified():
    with pytest.raises(NoAnswerError, match="not identified"):
        study(normal(0.6, "W + V^2"), parameters={"b": 2}).bounds()


@pytest.mark.parametrize(
    ("right", "words"),
    [("g(W)*h(V)", "through one sum"), ("g(W) + g(V)", "different arguments")],
)
def test_what_is_out_of_reach(right, words):
    with pytest.raises(NoAnswerError, match=words):
        study(UNIFORM, assume=f"E[Y | D, W, V] = b*D + {right}").bounds()
