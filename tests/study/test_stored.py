"""Files as users store them. Those in format_1 are never edited: a new format gets a new folder."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from boundcalc import InputError, Study

FOLDER = Path(__file__).parent / "format_1"
STUDY = FOLDER / "study.toml"


def test_a_study_of_format_1_keeps_its_meaning():
    study, frame = Study.load(STUDY), pd.read_csv(FOLDER / "frame.csv")
    pi = frame.region.map({"North": 12 / 24, "South": 10 / 16})
    assert study.bounds().sigma_fp[0, 0] == pytest.approx(((1 / pi - 1) * frame.area**2 / 4).mean())
    assert study.optimize().strata.n.sum() == 20
    assert study.plan().se_wanted == pytest.approx(0.05 * study.bounds().values)


def test_a_sample_of_format_1_is_analysed_and_its_columns_are_still_drawn():
    study, sample = Study.load(STUDY), pd.read_csv(FOLDER / "sample.csv")
    first = study.estimate().rows[0]
    assert first.estimator == "Horvitz–Thompson"
    assert first.estimate == pytest.approx(sample.harvest @ sample.weight / 40)
    assert {*sample.columns} - {*study.draw(seed=1).to_frame().columns} == {"harvest"}


def test_a_later_format_is_refused(tmp_path):
    later = shutil.copytree(FOLDER, tmp_path / "later") / STUDY.name
    later.write_text(STUDY.read_text().replace("format = 1", "format = 2"))
    with pytest.raises(InputError, match="Upgrade"):
        Study.load(later)
