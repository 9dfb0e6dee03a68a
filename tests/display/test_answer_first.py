"""`run`, `bounds` and the report lead with the answer, in numbers for reading."""

import re
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from boundcalc import InputError, Study, plot
from boundcalc._output.numbers import approximate

FLOOR = "large-sample floor"


def starter(name):
    return Study(str(files("boundcalc") / "_examples" / f"{name}.toml"))


def flat(result):
    return " ".join(str(result).split())


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def districts(count):
    """Equal districts under one simple random sample. The last has the largest variance."""
    table = pd.DataFrame({"d": range(count), "homes": 1000, "s": np.linspace(1, 2, count)})
    return Study(
        frame={"file": table, "count": "homes"},
        phase2={"Y": {"mean": "10", "sd": "s"}},
        target={"m": {"of": "E[Y]", "by": "d"}},
        design={"kind": "srswor"},
        plan={"cv": 0.02},
    )


@pytest.fixture(scope="module")
def villages():
    return Study(
        size=100_000,
        phase2={"Y": {"mean": 0, "variance": 1, "icc": 0.1}},
        target={"mu": "E[Y]"},
        design={"kind": "two_stage", "psu_size": 100, "take": 10, "pi": 0.01, "response": 0.8},
    )


@pytest.mark.parametrize(
    ("value", "right", "text"),
    [
        (346_556_512_345.0, 7, "346.6 billion"),
        (346_556_512.0, 7, "346,600,000"),
        (19_971.84, 7, "19,972"),
        (19_971.84, 2, "20,000"),
        (2.648721, 7, "2.649"),
        (2.648721, 2, "2.6"),
        (-0.0, 7, "0"),
    ],
)
def test_a_number_shows_no_more_digits_than_are_right(value, right, text):
    assert approximate(value, right) == text


def test_bounds_are_rounded_for_reading_and_exported_whole(mean):
    bounds = mean.replace(target={"all": "1000*Total[Y]"}).bounds()
    sigma = 4 * np.sinh(1) * 2e6**2
    assert f"all is {(sigma / 2000) ** 0.5:,.0f} about" in flat(bounds).partition("─")[0]
    assert "18.8 trillion" in str(bounds) and "e+" not in str(bounds)
    assert f"${(sigma / 2000) ** 0.5:,.0f}$".replace(",", "{,}") in bounds.to_latex()
    for result in (bounds, mean.replace(target={"all": "1000*Total[Y]"}).run(reps=0)):
        assert result.to_frame()["Σ_fp"][0] == pytest.approx(sigma, rel=1e-10)


def test_wrong_guesses_for_a_declared_design_follow_kishs_formula(villages):
    def variance(icc=0.1, response=0.8):
        return (1 + icc * response * 9) / response

    text = flat(villages.run(reps=0))
    assert text.index("about 800 should respond") < text.index("Σ")
    for label, changed in [
        ("the icc is half as much again", variance(icc=0.15)),
        ("response is a tenth lower", variance(response=0.72)),
    ]:
        assert f"{label} {(changed / variance()) ** 0.5 - 1:+.1%}" in text


def test_a_note_stands_once_and_only_where_it_applies(mean):
    planned = mean.replace(design={"kind": "poisson"}, plan={"se": 0.05})
    assert flat(mean.replace(plan={"se": 0.05}).run(reps=0)).count(FLOOR) == 1
    weighted = planned.set({"plan.estimator": "conventional"}).run(reps=5)
    assert FLOOR not in flat(weighted) + flat(weighted.plan)
    assert {row.estimator for row in weighted.simulation.rows} == {"oracle", "conventional"}
    assert FLOOR not in flat(Study(phase1={"Y": "Normal(0, 1)"}, target={"mu": "E[Y]"}).bounds())


def test_a_missing_icc_stands_once_beside_the_sample(villages):
    text = flat(villages.replace(phase2={"Y": "Normal(0, 1)"}).run(reps=0))
    assert text.count("No icc is declared") == 1 and text.index("No icc") < text.index("─")


def test_a_plan_that_is_out_of_reach_is_the_first_thing_said(mean):
    text = flat(mean.replace(plan={"se": 1e-4, "centre": "sp"}).run(reps=0))
    assert text.index("There is no plan") < text.index("The design samples")


def test_a_study_with_no_design_says_nothing_of_sampling():
    overview = Study(size=400, phase1={"Y": "Normal(0, 2)"}, target={"mu": "E[Y]"}).run(reps=0)
    assert "The least standard error of mu is 0.1." in flat(overview)
    assert overview.optimum is None and not overview.skipped and "fp" not in str(overview)


def test_labels_beside_predictions_follow_the_double_sampling_formula():
    pilot = pd.read_csv(files("boundcalc") / "_examples" / "data" / "ratings.csv")
    fitted = np.polyval(np.polyfit(pilot.prediction, pilot.label, 1), pilot.prediction)
    explained, residual = fitted.var(), ((pilot.label - fitted) ** 2).sum() / (len(pilot) - 2)
    assert (explained / (explained + residual)) ** 0.5 == pytest.approx(0.9750932, abs=1e-6)
    effective = 1000 * (explained + residual) / ((0.1 * explained) ** 0.5 + residual**0.5) ** 2
    text = flat(starter("labels").optimize())
    assert "Sample 418 of" in text and f"effective size is {effective:,.0f}:" in text


def test_the_plots_of_a_plan_show_the_limit_that_binds(ax):
    plan = districts(3).plan()
    drawn = lines(plot.limits(plan, ax=ax))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["m[2]", "m[1]", "m[0]"]
    np.testing.assert_allclose(drawn["binds"][0], 1, rtol=5e-3)
    np.testing.assert_allclose(drawn["has room"][0], [0.75, 0.5], rtol=5e-3)
    (n, cv), limit, _ = lines(curve := plot.precision(plan, ax=Figure().add_subplot())).values()
    assert curve.get_title("left").startswith("m[2]") and limit[1] == pytest.approx(0.02)
    np.testing.assert_allclose(cv, 0.2 * np.sqrt(3 / n - 1 / 1000), rtol=1e-6)


def test_precision_in_whole_psus_counts_the_icc_and_the_response(villages, ax):
    design = {"kind": "two_stage", "psu_size": 100, "take": 10, "response": 0.8}
    study = villages.replace(design=design, optimize={"psu_cost": 9, "cost": 1, "budget": 1900})
    (n, se), _ = lines(plot.precision(study, centre="sp", ax=ax)).values()
    np.testing.assert_allclose(se**2, (1 + 0.1 * 0.8 * 9) / (0.8 * n), rtol=1e-6)
    with pytest.raises(InputError, match=r"x: .* PSUs"):
        plot.precision(study, "cost")


def test_hundreds_of_targets_give_a_short_report_with_the_answer_on_top(tmp_path):
    study, path = districts(300), tmp_path / "report.html"
    overview = study.report(path, reps=0, time_limit=0)
    page = path.read_text(encoding="utf-8")
    assert page.count("<img") <= 5 and page.count("<tr>") < 200
    assert page.index(f"Sample {overview.plan.n:,} of") < page.index("<table")
    assert re.findall(r"How the error of (\S+)", page) == ["m[299]"] * 2  # its alt and its caption
    with pytest.raises(InputError, match="300 bars"):
        plot.split(overview.plan)


@pytest.mark.parametrize("size", [(6.4, 4), (4, 3)])
@pytest.mark.parametrize("name", ["inclusion", "influence", "precision", "limits", "split"])
def test_a_legend_covers_neither_the_data_nor_a_label(mean, name, size):
    figure = Figure(figsize=size, layout="constrained")
    ax = getattr(plot, name)(mean.replace(plan={"se": 0.05}).plan(), ax=figure.add_subplot())
    FigureCanvasAgg(figure).draw()
    legend = ax.get_legend().get_window_extent()
    assert not legend.overlaps(ax.bbox) and figure.bbox.containsx(legend.x1)
    assert not legend.overlaps(ax.xaxis.get_tightbbox()) and figure.bbox.containsy(legend.y0)


def test_a_report_holds_every_stratum_of_a_long_allocation(tmp_path):
    study = districts(50).replace(
        design={"kind": "stratified", "strata": "d"}, optimize={"min_n": 2}
    )
    study.report(tmp_path / "report.html", reps=0, time_limit=0)
    whole = (tmp_path / "report.html").read_text(encoding="utf-8").split("The whole allocation")[1]
    assert whole.count("<tr>") == 1 + 50


def test_a_declared_number_of_psus_has_its_plots(tmp_path):
    table = pd.DataFrame({"village": range(60), "homes": [20, 50, 110] * 20})
    Study(
        frame={"file": table, "count": "homes"},
        phase2={"Y": {"mean": 0, "variance": 1, "icc": 0.1}},
        target={"mu": "E[Y]"},
        design={"kind": "two_stage", "psu": "village", "psus": 12, "take": 10},
    ).report(tmp_path / "report.html", reps=0, time_limit=0)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "A plot is left out" not in page and "How the error of mu" in page
