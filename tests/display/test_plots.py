"""What each plot draws, read back from its axes and held against a closed form."""

import io
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from boundcalc import InputError, NoAnswerError, Study, plot

VARIANCE, SD = np.sinh(1), 2 * np.sinh(0.5)  # E exp(X) and E exp(X/2), for X uniform on (−1, 1)


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def ticks(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


@pytest.fixture(scope="module")
def strata():
    table = pd.DataFrame({"h": ["b", "a", "rare"], "units": [6000, 3990, 10], "s": [1, 3, 5]})
    return Study(
        frame={"file": table, "count": "units"},
        phase2={"Y": {"mean": "0", "sd": "s"}},
        target={"mu": "E[Y]"},
        design={"kind": "stratified", "strata": "h", "n": {"a": 399, "b": 1200, "rare": 5}},
    )


def test_the_optimum_is_neymans_curve(mean, ax):
    assert plot.inclusion(mean, ax=ax) is ax
    x, pi = lines(ax)["optimal π*"]
    assert x.min() < -0.98 and x.max() > 0.98
    np.testing.assert_allclose(pi, 0.2 * np.exp(x / 2) / SD, rtol=1e-6)
    np.testing.assert_allclose(lines(ax)["declared π"][1], 0.2)
    assert len({line.get_linestyle() for line in ax.lines}) == 2


def test_every_stratum_is_shown_under_its_label(strata, ax):
    found = lines(plot.inclusion(strata, ax=ax))
    assert ticks(ax) == ["a", "b", "rare"]
    np.testing.assert_allclose(found["declared π"][1], [0.1, 0.2, 0.5])
    np.testing.assert_allclose(found["optimal π*"][1], np.array([3, 1, 5]) * 1604 / 18020, 1e-6)


def test_a_plan_shows_the_planned_design(mean, ax):
    plan = mean.replace(plan={"se": 0.05}).plan()
    pi = lines(plot.inclusion(plan, ax=ax))["planned π"][1]
    np.testing.assert_allclose(pi, 1 / (1 + 2000 * 0.05**2 / VARIANCE), rtol=1e-6)


def test_levels_get_a_curve_each_against_the_covariate_that_matters(mean, ax):
    phase1 = {
        "W": "Normal(0, 1)",
        "G": "Categorical([0.5, 0.5], levels=['u', 'v'])",
        "X": "Uniform(-1, 1)",
    }
    design = {"kind": "poisson", "pi": "(0.2 + 0.1*X)*where(G == 'v', 2, 1)"}
    found = lines(plot.inclusion(mean.replace(phase1=phase1, design=design).bounds(), ax=ax))
    assert ax.get_xlabel() == "X"
    for level, factor in (("u", 1), ("v", 2)):
        x, pi = found[f"declared π, G = {level}"]
        np.testing.assert_allclose(pi, (0.2 + 0.1 * x) * factor)
    assert len({line.get_marker() for line in ax.lines}) == 2


def test_a_function_of_two_covariates_is_not_joined_up(mean, ax):
    phase1 = {"X": "Uniform(-1, 1)", "W": "Uniform(-1, 1)"}
    study = mean.replace(phase1=phase1, design={"kind": "poisson", "pi": "0.4 + 0.2*X + 0.1*W"})
    (cloud,) = plot.inclusion(study.bounds(), "W", ax=ax).lines
    w, pi = cloud.get_xydata().T
    assert cloud.get_linestyle() == "None"
    assert 0.19 < abs(pi - 0.4 - 0.1 * w).max() <= 0.2


@pytest.mark.parametrize(("centre", "census"), [("fp", 0), ("sp", 1 / 3 + VARIANCE)])
def test_precision_follows_the_three_formulas(mean, ax, centre, census):
    rho = np.array([0.1, 0.4])
    found = lines(plot.precision(mean, fractions=rho, centre=centre, ax=ax))
    expected = {
        "bound, optimal design": SD**2 / rho - VARIANCE,
        "bound, declared design": (1 / rho - 1) * VARIANCE,
        "conventional estimator, declared design": (1 / rho - 1) * (1 / 3 + VARIANCE),
    }
    for label, sigma in expected.items():
        np.testing.assert_allclose(
            found[label], [2000 * rho, ((sigma + census) / 2000) ** 0.5], 1e-5
        )


def test_designs_are_compared_at_equal_cost(mean, ax):
    priced = mean.replace(optimize={"cost": "exp(X)", "budget": 100})
    cost, se = lines(plot.precision(priced, fractions=[0.1, 0.3], ax=ax))["bound, optimal design"]
    np.testing.assert_allclose(cost, 2000 * VARIANCE * np.array([0.1, 0.3]), rtol=1e-6)
    # The cost offsets the variance, so equal probabilities are the best.
    np.testing.assert_allclose(2000 * se**2, VARIANCE * np.array([9, 7 / 3]), rtol=1e-5)


def test_precision_leaves_a_gap_where_the_limits_cannot_be_met(mean, ax):
    floored = mean.replace(optimize={"floor": 0.1}, size=None)
    x, se = lines(plot.precision(floored, ax=ax))["bound, optimal design"]
    assert (np.isnan(se) == (x < 0.1)).all() and np.isnan(se[0])
    assert ax.get_xlabel() == "sampling fraction"


def test_the_split_adds_up(mean, ax):
    plot.split({"few": mean, "all": mean.set(rho=1)}, ax=ax)
    full = 1 / 3 + VARIANCE
    bars = [(bar.get_x(), bar.get_width()) for bar in ax.patches]
    np.testing.assert_allclose(bars, [(0, full), (0, full), (full, 4 * VARIANCE), (full, 0)])


def test_targets_in_different_units_are_split_as_shares(mean, ax):
    plot.split(mean.replace(target={"a": "E[Y]", "b": "1000*E[X]"}), ax=ax)
    share = 4 * VARIANCE / (1 / 3 + 5 * VARIANCE)
    np.testing.assert_allclose(
        [bar.get_width() for bar in ax.patches], [1 - share, 1, share, 0], atol=1e-12
    )


def test_the_bracket_closes_on_the_bound(mean, ax):
    stepped = mean.replace(design={"kind": "poisson", "pi": "where(X < 0, 0.5, 0.1)"})
    found = lines(
        plot.bracket(*[stepped.bounds(basis=f"polynomial:{k}") for k in (4, 1, 2)], ax=ax)
    )
    bound = 1 / 3 + (1 - np.exp(-1)) + 5 * (np.e - 1)
    sizes, lower = found["polynomial: lower"]
    assert (np.diff(sizes) > 0).all() and (np.diff(lower) > 0).all() and lower[-1] < bound
    np.testing.assert_allclose(found["polynomial: upper"][1], bound)


def test_a_grown_basis_shows_every_step(ax):
    bounds = Study(
        parameters={"b": 1},
        phase1={"D": "Bernoulli(expit(b*Z - 1))"},
        phase2={"Z": "Categorical([0.3, 0.4, 0.3])"},
        model={"assume": ["law(D)"], "unknown": ["b"]},
        target={"slope": "b"},
        design={"kind": "poisson", "pi": "0.1 + 0.4*D"},
    ).bounds()
    upper, lower = lines(plot.bracket(bounds, ax=ax)).values()
    assert lower[0].tolist() == list(range(1, bounds.projection.size + 1))
    assert lower[1, 0] < lower[1, -1] == pytest.approx(upper[1, -1])


def test_influence_weights_a_sampled_units_residual(mean, ax):
    flat = mean.replace(phase2={"Y": "Normal(3, 1)"}, target={"other": "E[X]", "mu": "E[Y]"})
    found = lines(plot.influence(flat, "Y", target="mu", ax=ax))
    y = found["sampled"][0]
    np.testing.assert_allclose(found["sampled"][1], (y - 3) / 0.2, atol=1e-9)
    np.testing.assert_allclose(found["not sampled"][1], 0, atol=1e-9)
    np.testing.assert_allclose(found["in a census"][1], y - 3, atol=1e-9)


def test_errors_are_densities_under_the_bounds_curve(mean, ax):
    simulation = mean.simulate(reps=200, seed=1, estimators="oracle", fixed=True)
    x, density = lines(plot.errors(simulation, ax=ax))["the bound: 1"]
    assert np.trapezoid(x**2 * density, x) == pytest.approx(4 * VARIANCE, rel=1e-3)
    heights, edges, _ = ax.patches[0].get_data()
    counts = np.histogram(simulation.errors(centre="fp"), edges)[0]
    np.testing.assert_allclose(heights * np.diff(edges), counts / 200)


def test_a_sweep_draws_the_gain_map(mean, ax):
    swept = mean.sweep({"rho": [0.1, 0.5], "b": [2, 0, 1]})
    found = lines(plot.sweep(swept, "b", y="gain_fp", ax=ax))
    b = np.arange(3)
    assert list(found) == ["rho = 0.1", "rho = 0.5"]
    np.testing.assert_allclose(found["rho = 0.5"], [b, b**2 / (b**2 + 3 * VARIANCE)], atol=1e-9)


def test_a_sweep_over_text_has_levels(mean, ax):
    kinds = mean.sweep({"design.kind": ["srswor", "poisson"]})
    (line,) = plot.sweep(kinds, y="sigma_fp", ax=ax).lines
    assert ticks(ax) == ["srswor", "poisson"]
    np.testing.assert_allclose(line.get_ydata(), 4 * VARIANCE)


@pytest.mark.parametrize("name", [r"$\frac$", r"a\$b$ c_$", "US$ or CA$"])
def test_names_stay_text(mean, ax, name):
    plot.split({name: mean}, ax=ax)
    plot.influence(mean.replace(target={f"{name}!": "E[Y]"}), ax=ax.figure.add_subplot())
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file := io.BytesIO(), format="svg")
    assert {name, f"{name}!"} <= set(ElementTree.fromstring(file.getvalue()).itertext())


def test_a_plot_makes_its_own_figure_and_changes_no_setting(mean):
    matplotlib.use("agg")
    before = dict(matplotlib.rcParams)
    figure = plot.split(mean).figure
    assert plt.fignum_exists(figure.number) and dict(matplotlib.rcParams) == before
    plt.close(figure)


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda s: plot.inclusion(s, "Y"), "x: 'Y' cannot be plotted"),
        (lambda s: plot.influence(s, target="nu"), "Choose from mu"),
        (lambda s: plot.bracket(s), "needs no basis"),
        (lambda s: plot.errors(s), "simulate"),
        (lambda s: plot.sweep(s.bounds()), "got Bounds"),
        (lambda s: plot.split({}), "got dict"),
        (lambda s: plot.split(s, ax=[]), "ax: "),
        (lambda s: plot.precision(s, "cost"), "has no cost"),
        (lambda s: plot.precision(s, centre="f"), "centre: "),
        (lambda s: plot.precision(s, fractions=[0.1, 2]), "fractions: "),
        (lambda s: plot.precision(s.replace(optimize={"flor": 0.1})), "floor"),
        (lambda s: plot.inclusion(s.replace(size=None, plan={"se": 0.1}).plan()), "size: "),
    ],
)
def test_a_plot_that_does_not_apply_says_why_and_leaves_no_figure(mean, draw, words):
    figures = plt.get_fignums()
    with pytest.raises(InputError, match=words):
        draw(mean)
    assert plt.get_fignums() == figures


def test_a_bound_of_zero_has_no_curve(mean, ax):
    census = mean.set(rho=1).simulate(reps=5, seed=1, estimators="oracle")
    with pytest.raises(NoAnswerError, match="Σ_fp is 0"):
        plot.errors(census, centre="fp", ax=ax)
