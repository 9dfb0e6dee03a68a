import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from boundcalc._errors import InputError
from boundcalc._input.frame import open_frame


@pytest.fixture
def source(tmp_path):
    def source(text, /, **keys):
        (tmp_path / "frame.csv").write_text(text, encoding="utf-8")
        return open_frame({"file": "frame.csv", **keys}, tmp_path)

    return source


@pytest.mark.parametrize(
    ("text", "keys", "values"),
    [
        ("x\n0,5\n1,234\n", {}, [0.5, 1.234]),
        ("Sizes of firms\nx\n1\n \n8\n", {}, [1, 8]),
        ("x,y\n1.234,a\n2,b\n", {}, [1.234, 2]),
        ("x;y\n1.234;0,5\n2;1\n", {}, [1234, 2]),
        ("x;y\n1,234;a\n2;b\n", {"decimal": ","}, [1.234, 2]),
        ("x;y\n1,234;a\n2;b\n", {"thousands": ","}, [1234, 2]),
        ("x;y\n1'234.5;a\n12,34,567;b\n", {}, [1234.5, 1234567]),
        ("x\nTRUE\nfalse\n", {}, [1, 0]),
        ("x,y\n1,#ab\n2,#cd\nTotal,3\n", {"last_row": 3}, [1, 2]),
        ("x y\n1  a\n2  b\n", {"separator": "space"}, [1, 2]),
        ("a,b,c\nx,y,z\n1,2,3\n", {"header_row": 2}, [1]),
    ],
)
def test_numbers(source, text, keys, values):
    column = source(text, **keys).load(["x"]).columns["x"]
    assert (column.values.tolist(), column.levels) == (values, None)


@pytest.mark.parametrize(
    "text",
    [
        "x;y\n1,234;a\n2;b\n",
        "x;y\n1.234;a\n2;b\n",
        'x,y\n"1,234",a\n2,b\n',
        'x,codes\n1.234,"1,2"\n2,3\n',
        "x;version\n1,234;1.2\n2;3\n",
    ],
)
def test_ambiguous_numbers_name_the_key(source, text):
    with pytest.raises(InputError, match=r"row 2.*1\.234.*decimal ="):
        source(text).load(["x"])


@pytest.mark.parametrize("stray", ["12 kg", "1,2,3", "007", "9007199254740993", "inf", "1e999"])
@pytest.mark.parametrize("before", [1, 5000])
def test_one_stray_entry_makes_text_and_is_named(source, stray, before):
    column = source("x;y\n" + "1.50;a\n" * before + f"{stray};a\n2;a\n").load(["x"]).columns["x"]
    assert [column.levels[int(code)] for code in column.values[-3:]] == ["1.50", stray, "2"]
    assert f"row {before + 2} holds '{stray}'" in column.why_text


def test_text_key_and_levels_that_look_alike(source):
    frame = source("x,y\n1.1,eu\n1.10,EU\nNA,EU\n", text="x").load(["x", "y"])
    assert frame.columns["x"].levels == ("1.1", "1.10", "NA")
    assert "'EU' and 'eu'" in frame.notes[0]


def test_ids_that_look_like_remarks_are_units(source):
    assert source("id,h\n#ab,x\n#cd,y\n#ef,y\n", id="id").load(["h"]).size == 3


GAPS = "h,x,n\na,1,5\nb,n/a,1\nc,4,1\nd,,0\ne,9,2\n"


def test_gaps_are_refused_only_in_used_columns(source):
    assert source(GAPS).load(["h"]).size == 5
    with pytest.raises(InputError, match=r"'x' has 2 gaps \(rows 3, 5\)"):
        source(GAPS).load(["x"])


def test_median_is_over_units(source):
    frame = source(GAPS, missing="median", count="n").load(["x"])
    assert frame.columns["x"].values.tolist() == [1, np.median([1] * 5 + [4, 9, 9]), 4, 9]
    assert frame.size == 9
    assert source(GAPS, missing="median").load(["x"]).columns["x"].values[1] == 4


def test_dropped_rows_leave_every_view(source):
    frame = pickle.loads(pickle.dumps(source(GAPS, missing="drop", id="h").load(["x"])))
    assert frame.ids.tolist() == ["a", "c", "e"]
    assert frame.extra("H").levels == ("a", "c", "e")
    assert frame.table().to_dict("list") == {"h": ["a", "c", "e"], "x": [1, 4, 9], "n": [5, 1, 2]}
    assert "drop 2 rows" in frame.notes[0]


def test_table_keeps_what_only_looks_like_a_number(source):
    table = source("x;phone;code;flag\n0,5;+4930;12E3;TRUE\n").load([]).table()
    assert table.iloc[0].tolist() == [0.5, "+4930", "12E3", "TRUE"]


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("a,b\nx,1\ny,2\nx ,3\n", {"id": "a"}, "'x' is in rows 2 and 4"),
        ("a,b\nx,1\n,2\n", {"id": "a"}, r"1 gap \(row 3\)"),
        ("a,b\nx,1\ny,-2\n", {"count": "b"}, "negative in row 3"),
        ("a,b\nx,1\ny,\n", {"count": "b", "missing": "median"}, "1 gap"),
        ("a,b\nx,0\n", {"count": "b"}, "no row is left"),
        ("a,b\nx,1\n", {"count": "a"}, "row 2 holds 'x'"),
        ("name,b\nx,1\n", {"id": "nmae"}, "Did you mean 'name'"),
        ("a,b\nx,1\n", {"seperator": ","}, "Did you mean 'separator'"),
        ("a,b\nx,1\n", {"encoding": "hex"}, "encoding"),
        ("a,b\nx,1\n", {"file": "fram.csv"}, "Did you mean 'frame.csv'"),
    ],
)
def test_refusals(source, text, keys, cause):
    with pytest.raises(InputError, match=cause):
        source(text, **keys).load([])


def test_names(source):
    table = source("ab,AB, Size \n1,2,3\n")
    assert [table.resolve(name) for name in ("AB", "size", "x")] == ["AB", "Size", None]
    with pytest.raises(InputError, match="ambiguous"):
        table.resolve("Ab")


def test_a_file_that_changes_is_not_mixed_with_its_old_self(source):
    frame = source("a,b\n1,2\n").load(["a"])
    source("a,b\n3,4\n5,6\n")
    with pytest.raises(InputError, match="changed"):
        frame.table()


def test_dataframe_is_copied(tmp_path):
    table = pd.DataFrame({" x": [1.0, 2.0], "big": [2**60 + 1, 1], "flag": [True, False]})
    opened = open_frame(table, tmp_path)
    table.iloc[0, 0] = 99
    frame = opened.load(["x", "big", "flag"])
    assert frame.columns["x"].values.tolist() == frame.table()["x"].tolist() == [1, 2]
    assert frame.columns["big"].levels == ("1", str(2**60 + 1))
    assert frame.columns["flag"].values.tolist() == [1, 0]
    assert table.columns[0] == " x"


def test_unused_columns_stay_out_of_memory(source):
    opened = source("x,a,b,c,d,e\n" + "".join(f"{i}{f',{i:0100}' * 5}\n" for i in range(20_000)))
    tracemalloc.start()
    try:
        frame = opened.load(["x"])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.array_equal(frame.columns["x"].values, np.arange(20_000))
    assert peak < opened.path.stat().st_size / 2


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["5%", "12.5 %", "-0.5%"], [0.05, 0.125, -0.005]),
        (["$1,200.50", "-$3", "($40)", "$-7"], [1200.5, -3, -40, -7]),
        (["1.200,50 €", "3 €"], [1200.5, 3]),
    ],
)
def test_a_column_in_one_unit_holds_numbers(source, cells, values):
    frame = source("x;y\n" + "".join(f"{cell};a\n" for cell in cells)).load(["x"])
    assert frame.columns["x"].values.tolist() == values
    assert any("0.05" in note for note in frame.notes) == ("%" in cells[0])
    assert frame.table()["x"].tolist() == cells


@pytest.mark.parametrize(
    "cells", [("5%", "6"), ("6", "5%"), ("$5", "€6"), ("$5", "$-"), ("$5", "($6")]
)
def test_mixed_units_are_text(source, cells):
    column = source("x;y\n{};a\n{};b\n".format(*cells)).load(["x"]).columns["x"]
    assert f"row 3 holds '{cells[1]}'" in column.why_text


def test_unseen_padding_makes_no_new_level(source):
    assert source("x,y\na,1\na\u200b,2\n").load(["x"]).columns["x"].levels == ("a",)
