"""A planner's way from a frame to a sample, and the slips that are made along it."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from boundcalc import InputError, Study

SIZES = {"North": 400, "South": 150, "Islands": 30}


@pytest.fixture(scope="module")
def farms():
    region = np.repeat(list(SIZES), list(SIZES.values()))
    area = np.random.default_rng(1).gamma(4, 5, region.size)
    return Study(
        frame=pd.DataFrame({"region": region, "area": area}),
        phase2={"Y": {"mean": "2*area", "sd": "area"}},
        target={"all": "E[Y]", "islands": "E[Y | region == 'Islands']"},
        design={"kind": "stratified", "strata": "region"},
        optimize={"cost": "1 + 3*(region == 'Islands')"},
        plan={"cv": {"all": 0.04, "islands": 0.15}},
    )


def test_the_planned_whole_numbers_reach_the_sample_by_every_route(farms):
    plan = farms.plan()
    planned = dict(zip(plan.strata.labels, plan.strata.n.tolist(), strict=True))
    assert (plan.strata.n != plan.strata.n_real).all()
    assert plan.to_dict()["design"]["n"] == planned
    assert plan.frame().groupby("region").pi.sum().to_dict() == pytest.approx(planned)
    assert farms.draw(seed=1).to_frame().region.value_counts().to_dict() == planned


def test_a_planned_pi_with_no_formula_is_drawn_by(farms):
    counts = farms.replace(
        phase2={"Y": "Poisson(area/10)"},
        target={"none": "P[Y == 0]"},
        design={"kind": "poisson"},
        plan={"se": 0.03},
    )
    plan, sample = counts.plan(), counts.draw(seed=1).to_frame()
    assert plan.design is None
    assert sample.pi.to_numpy() == pytest.approx(plan.bounds.pi(sample), rel=1e-9)


def test_the_report_plots_the_design_that_it_plans(farms, monkeypatch, tmp_path):
    drawn = {}

    def keep(draw, caption, **_):
        drawn[caption] = draw

    monkeypatch.setattr("boundcalc._study.report.picture", keep)
    monkeypatch.setattr("boundcalc._study.report.page", lambda *_: "")
    plan = farms.report(tmp_path / "farms.html", reps=0, time_limit=0.1).plan
    name = plan.binding[0]
    (draw,) = [draw for caption, draw in drawn.items() if f"error of {name} falls" in caption]
    draw(ax := Figure().subplots())
    sizes, cvs = np.log(ax.lines[0].get_data())
    crossing, j = np.exp(np.interp(np.log(plan.n_real), sizes, cvs)), plan.targets.index(name)
    assert crossing == pytest.approx(plan.se_wanted[j] / plan.bounds.values[j], rel=0.02)


def test_a_target_that_the_frame_shows_needs_no_sample(farms):
    assert not any("already shows" in note for note in farms.plan().notes)
    known = farms.replace(target={"area": "E[area]"}, plan={"cv": 0.05}, optimize=None)
    assert any("already shows area" in note for note in known.plan().notes)


def test_n_is_said_to_count_units_under_clustering(farms):
    clustered = farms.replace(design={"kind": "cluster", "psu_size": 10, "n": 20})
    assert any("units, not PSUs" in note for note in clustered.bounds().notes)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"plan": {"cv": 5}}, "5% as 0.05"),
        ({"plan": {"cv": "5%"}}, "5% as 0.05"),
        ({"target": {"t": "sum(Y)"}}, "as in Total"),
        ({"target": {"t": "N*E[Y]"}}, "as in Total"),
        ({"target": {"t": "E[Y | region == North]"}}, "in quotes: 'North'"),
        ({"target": {"t": "E[Y*pi(area)]"}}, "write pi alone"),
        ({"design": {"kind": "stratified", "strata": "size class"}}, "backticks"),
        ({"design": {"kind": "srswor", "n": 0.1}}, "use fraction"),
    ],
)
def test_a_slip_is_told_its_remedy(farms, tables, words):
    with pytest.raises(InputError, match=words):
        farms.replace(**tables).plan()


def test_a_file_of_the_wrong_kind_is_named_as_such(farms, tmp_path):
    with pytest.raises(InputError, match="HTML page"):
        farms.report(tmp_path / "farms.pdf")
    (path := tmp_path / "farms.csv").write_text("region,area\nNorth,3\n")
    with pytest.raises(InputError, match="a table, not a study"):
        Study.load(path)


def test_each_panel_of_a_wide_sweep_names_its_rows(farms):
    declared = farms.replace(design={"kind": "poisson", "pi": 0.2})
    latex = declared.sweep({"design.pi": [0.1, 0.2], "size": [580, 5800]}).to_latex()
    assert latex.count(r"\toprule") == latex.count("design.pi & size & target") > 1
