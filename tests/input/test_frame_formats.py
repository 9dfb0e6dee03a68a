"""One table, saved in many ways, is one frame."""

import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from boundcalc._errors import InputError
from boundcalc._input.frame import open_frame

CLEAN = "id,region,size,share\n007,NA,4000000,0.5\n07,Zürich,2500,-1234.25\n7,NA,300,0.125\n"
EUROPEAN = "id;region;size;share\n007;NA;4.000.000;0,5\n07;Zürich;2.500;-1.234,25\n7;NA;300;0,125\n"
ROWS = [
    ["id", "region", "size", "share"],
    ["007", "NA", 4000000, 0.5],
    ["07", "Zürich", 2500, -1234.25],
    ["7", "NA", 300, 0.125],
]
SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "carriage returns": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "european": EUROPEAN,
    "spaces in numbers": EUROPEAN.replace(".", "\u202f").replace("-", "−"),
    "declared": "sep=;\r\n" + EUROPEAN,
    "quoted thousands": CLEAN.replace("2500", '"2,500"'),
    "titles": "Firms, by region\nExported,2024\n\n" + CLEAN,
    "padded titles": "Firms;;;\n;;;\n" + EUROPEAN + ";;;\n",
    "empty rows": CLEAN.replace("\n", "\n\n"),
    "headers": CLEAN.replace("id,region,size", " ID , Region,SIZE "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "short rows": CLEAN.replace("share", "share,remark"),
    "footnotes": CLEAN + "\nProvisional figures\nSource: register, 2024\n",
    "repeated header": CLEAN.replace("\n7,", "\nid,region,size,share\n7,"),
    "padded quotes": CLEAN.replace("NA,", '"NA" ,'),
    "pandas index": pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_csv(),
}


def check(table):
    frame = open_frame({"id": "id"} | table, Path()).load(["region", "size", "share"])
    region, size, share = frame.columns.values()
    assert frame.ids.tolist() == ["007", "07", "7"]
    assert (region.levels, region.values.tolist()) == (("NA", "Zürich"), [0, 1, 0])
    assert size.values.tolist() == [4e6, 2500, 300]
    assert share.values.tolist() == [0.5, -1234.25, 0.125]


def save_book(path, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("way", SAVED)
def test_text_files(tmp_path, way):
    path, content = tmp_path / "frame.dat", SAVED[way]
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    check({"file": path})


def test_workbook_whatever_its_ending(tmp_path):
    rows = [["Firms"], [], *([None, *row] for row in ROWS)]
    check({"file": save_book(tmp_path / "frame.csv", Notes=[["Read me"]], Data=rows)})


def test_two_tables_in_a_workbook_need_a_sheet(tmp_path):
    path = save_book(tmp_path / "frame.xlsx", Old=ROWS[:2], New=ROWS)
    with pytest.raises(InputError, match=r"Old, New.*sheet ="):
        check({"file": path})
    check({"file": path, "sheet": "new"})


def test_numbers_that_a_workbook_stores_ignore_the_decimal_mark(tmp_path):
    path = save_book(tmp_path / "frame.xlsx", Data=[["x"], [1.234], ["2,5"]])
    assert open_frame(path, tmp_path).load(["x"]).columns["x"].values.tolist() == [1.234, 2.5]


def test_parquet_and_dataframe(tmp_path):
    table = pd.DataFrame(ROWS[1:], columns=ROWS[0]).set_index("id")
    table.to_parquet(tmp_path / "frame.bin")
    check({"file": tmp_path / "frame.bin"})
    check({"file": table})


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Новосибирск", "Ростов на Дону"]),
        ("cp1250", ["Białystok", "Wrocław", "Łódź"]),
        ("cp932", ["おおさか", "東京都", "さいたま市"]),
    ],
)
def test_other_code_pages(tmp_path, encoding, names):
    path = tmp_path / "frame.csv"
    path.write_bytes(("city,n\n" + "".join(f"{name},1\n" for name in names)).encode(encoding))
    frame = open_frame(path, tmp_path).load(["city"])
    assert set(frame.columns["city"].levels) == set(names)
    assert encoding in frame.notes[0]


def test_real_frame_agrees_with_pandas():
    path = Path(__file__).parents[2] / "examples/data/apipop.csv"
    expected = pd.read_csv(path, dtype={"cds": str})
    source = open_frame({"file": path, "id": "cds", "missing": "drop"}, Path())
    frame = source.load(["avg.ed"])
    expected = expected.dropna(subset="avg.ed").reset_index()
    assert np.array_equal(frame.columns["avg.ed"].values, expected["avg.ed"])
    assert np.array_equal(frame.source_rows, expected.pop("index") + 2)
    pd.testing.assert_frame_equal(frame.table().astype(expected.dtypes), expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"a,b\n", "no rows"),
        (b"1,2\n3,4\n", "header_row"),
        (b"a,b\n1,2\n1,2,3\n4,5\n", "row 3 has 3 cells"),
        (b'a,b\n1,2\n3,"x\n5,y\n6,z\n', "row 3 has a quote"),
        (b"a,b\nx,2\ny,3\nTotal,5\n", "last_row = 3"),
        ("a,b\né,1\n".encode() + "é,2\n".encode("cp1252"), "part of it is in UTF-8"),
        (b"PK\x03\x04 cut short", "workbook"),
        (b"PAR1\x15 cut short", "Parquet"),
        (b"\xd0\xcf\x11\xe0", "old"),
    ],
)
def test_refusals(tmp_path, content, cause):
    (tmp_path / "frame.csv").write_bytes(content)
    with pytest.raises(InputError, match=rf"^\[frame\] frame\.csv: .*{cause}"):
        open_frame("frame.csv", tmp_path).load([])


def test_damaged_files_are_read_or_refused(tmp_path):
    rng, path, outcomes = random.Random(2), tmp_path / "frame.csv", set()
    for _ in range(600):
        data = bytearray(rng.choice([CLEAN, EUROPEAN, SAVED["titles"]]).encode())
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 30])] = [rng.choice(b',;"\n\r\t .0e-\x00\xff')]
        path.write_bytes(data)
        try:
            source = open_frame({"file": path, "missing": "drop"}, tmp_path)
            frame = source.load(source.names[:3])
            assert len(frame.table()) == frame.rows
            assert all(np.isfinite(column.values).all() for column in frame.columns.values())
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
