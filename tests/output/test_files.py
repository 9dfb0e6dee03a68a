import csv
import errno
import os

import pandas as pd
import pytest
from openpyxl import load_workbook

from boundcalc._errors import InputError
from boundcalc._input.frame import open_frame
from boundcalc._output.files import TABLE_ENDINGS, write_table, write_whole

IDS = ["007", "=1+1", "'=1+1", "-5", "@a", " +b ", "NA", 'x,"y";\nz', "Zürich", "#N/A", "1" * 20]
SAMPLE = pd.DataFrame({"id": IDS, "=x": [-k / 7 for k in range(len(IDS))]})


@pytest.mark.parametrize("ending", TABLE_ENDINGS)
def test_a_sample_reads_back(tmp_path, ending):
    path = tmp_path / f"sample{ending}"
    write_table(path, SAMPLE)
    frame = open_frame({"file": path, "id": "id"}, tmp_path).load(["=x"])
    assert frame.ids.tolist() == IDS
    # Excel keeps 15 digits.
    tolerance = 1e-15 if ending == ".xlsx" else 0
    expected = pytest.approx(SAMPLE["=x"].tolist(), rel=tolerance, abs=0)
    assert frame.columns["=x"].values.tolist() == expected


def test_no_cell_is_a_formula(tmp_path):
    write_table(tmp_path / "a.csv", SAMPLE)
    with open(tmp_path / "a.csv", encoding="utf-8-sig", newline="") as file:
        cells = [cell.strip() for row in csv.reader(file) for cell in row]
    signed = [float(cell) for cell in cells if cell.startswith(tuple("=+-@"))]
    assert sorted(signed) == sorted([-5, *SAMPLE["=x"][1:]])
    write_table(tmp_path / "a.xlsx", SAMPLE)
    rows = list(load_workbook(tmp_path / "a.xlsx").active.iter_rows())
    assert {(a.data_type, b.data_type) for a, b in rows} == {("s", "s"), ("s", "n")}


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_never_over_an_input(tmp_path, link):
    source = target = tmp_path / "frame.csv"
    source.write_text("kept")
    if link:
        link(source, target := tmp_path / "other.csv")
    with pytest.raises(InputError, match="overwrite the input"):
        write_whole(target, "new", inputs=[source])
    assert source.read_text() == "kept"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "out.txt"
    write_whole(path, "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_whole(path, "new")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.txt", "old")]


@pytest.mark.parametrize(
    ("name", "cause"), [("a.doc", "ending"), ("no/a.csv", "does not exist"), ("d.csv", "a folder")]
)
def test_refusals(tmp_path, name, cause):
    (tmp_path / "d.csv").mkdir()
    with pytest.raises(InputError, match=cause):
        write_table(tmp_path / name, SAMPLE)
