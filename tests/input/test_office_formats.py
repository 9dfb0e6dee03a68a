"""Frames as offices hold them, and the traps that would make a unit of what is none."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from boundcalc._errors import InputError
from boundcalc._input.frame import open_frame

TABLE = pd.DataFrame({"region": ["North", "South", "North"], "x": [0.3, 2.5, 0.0], "n": [1, 2, 7]})
CSV = TABLE.to_csv(index=False).encode()
SINGLE = TABLE.astype({"x": "float32"})


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def old_workbook(path):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("frame")
    for i, row in enumerate([list(TABLE), *TABLE.to_numpy().tolist()]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(path)


def readstat(writer, **options):
    def write(path):
        import pyreadstat

        getattr(pyreadstat, writer)(TABLE, str(path), **options)

    return write


WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(CSV)),
    "bzip2": lambda path: path.write_bytes(bz2.compress(CSV, 1)),
    "xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "zip": lambda path: zipped(path, {"a/frame.csv": CSV, "readme.txt": "x", "a/._frame.csv": ""}),
    "old Stata": lambda path: SINGLE.to_stata(path, write_index=False),
    "Stata": lambda path: SINGLE.to_stata(path, write_index=False, version=118),
    "SAS transport": readstat("write_xport", file_format_version=5),
    "SPSS": readstat("write_sav"),
    "Feather": SINGLE.to_feather,
    "Parquet": SINGLE.to_parquet,
    "old Excel": old_workbook,
}


def assert_is_the_table(source):
    columns = source.load(["region", "x", "n"]).columns
    assert [columns["region"].levels[int(k)] for k in columns["region"].values] == [*TABLE.region]
    assert columns["x"].values.tolist() == [0.3, 2.5, 0.0]
    assert columns["n"].values.tolist() == [1, 2, 7]


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_frame(tmp_path, name):
    WRITERS[name](tmp_path / "frame")
    assert_is_the_table(open_frame("frame", tmp_path))


def test_polars_and_arrow_tables(tmp_path):
    import polars
    import pyarrow

    table = pyarrow.Table.from_pandas(SINGLE)
    for given in (table, polars.from_arrow(table), polars.from_arrow(table).lazy()):
        assert_is_the_table(open_frame({"file": given}, tmp_path))


def test_value_labels_come_on_request(tmp_path):
    labels = {"n": {1: "one", 2: "two"}}
    TABLE.to_stata(tmp_path / "f.dta", write_index=False, value_labels=labels)
    coded = open_frame("f.dta", tmp_path).load(["n"])
    assert coded.columns["n"].values.tolist() == [1, 2, 7] and "value labels" in coded.notes[0]
    labelled = open_frame({"file": "f.dta", "text": "n"}, tmp_path).load(["n"])
    assert labelled.columns["n"].levels == ("7", "one", "two")


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_bytes(gzip.compress(CSV * 9)[:-20]), "cannot be unpacked"),
        (lambda path: path.write_bytes(gzip.compress(b"RDX3\nX\n")), "R data file"),
        (lambda path: zipped(path, {"a.csv": CSV, "b.csv": CSV}), "several files: a.csv, b.csv"),
        (lambda path: path.write_bytes(b"<stata_dta> cut short"), "not a Stata file"),
    ],
)
def test_a_file_that_cannot_be_read_gets_its_true_cause(tmp_path, write, cause):
    write(tmp_path / "frame")
    with pytest.raises(InputError, match=cause):
        open_frame("frame", tmp_path).load(["x"])


def test_a_stored_range_index_is_a_column(tmp_path):
    TABLE.set_axis(pd.RangeIndex(10, 16, 2, name="id")).to_parquet(tmp_path / "f.parquet")
    frame = open_frame({"file": "f.parquet", "id": "id"}, tmp_path).load(["x"])
    assert frame.ids.tolist() == ["10", "12", "14"]


def workbook(path, rows, merged=()):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)


@pytest.mark.parametrize("lower", [[2019, 2020], ["men", "women"]])
@pytest.mark.parametrize("name", ["f.xlsx", "f.csv"])
def test_the_second_row_of_a_header_is_no_unit(tmp_path, name, lower):
    rows = [["id", "score", None], [None, *lower], [1, 4, 10], [2, 5, 11], [3, 6, 12]]
    workbook(tmp_path / "f.xlsx", rows, ["A1:A2", "B1:C1"])
    pd.DataFrame(rows, dtype=object).to_csv(tmp_path / "f.csv", header=False, index=False)
    source, second = open_frame(name, tmp_path), f"score {lower[1]}"
    assert source.load([second]).columns[second].values.tolist() == [10, 11, 12]
    with pytest.raises(InputError, match="merged cell of the header"):
        source.load(["score"])


def test_a_formula_with_no_saved_value_is_named(tmp_path):
    workbook(tmp_path / "f.xlsx", [["x", "y"], [1, 2], [3, "=A3*2"], [4, 8]])
    source = open_frame({"file": "f.xlsx", "missing": "drop"}, tmp_path)
    assert source.load(["x"]).size == 3
    with pytest.raises(InputError, match=r"cell B3, .* formula with no saved value"):
        source.load(["y"])


def test_a_last_row_that_sums_the_others(tmp_path):
    body = "area,homes\na,10\nb,25\nc,20\nd,31\n"
    (tmp_path / "blank.csv").write_text(body + ",86\n")
    for used in ([], ["homes"]):
        with pytest.raises(InputError, match="Set last_row = 5 to leave"):
            open_frame("blank.csv", tmp_path).load(used)
    assert open_frame({"file": "blank.csv", "last_row": 6}, tmp_path).load(["homes"]).size == 5
    (tmp_path / "named.csv").write_text(body + "Kenya,86\n")
    assert "sum of the rows above" in open_frame("named.csv", tmp_path).load(["homes"]).notes[0]
    (tmp_path / "unit.csv").write_text(body + ",50\n")
    frame = open_frame("unit.csv", tmp_path).load(["homes"])
    assert np.sum(frame.columns["homes"].values) == 136 and not frame.notes
