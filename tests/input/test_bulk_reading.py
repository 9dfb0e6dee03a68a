"""A large CSV file reads the same by pandas' parser as row by row, whatever is wrong with it."""

import random

import pytest

from boundcalc._errors import InputError
from boundcalc._input import delimited
from boundcalc._input.frame import open_frame

ODD_CELLS = [
    *("", "NA", "n/a", ".", "-", "007", "-01", "+5", " 4", "4 ", "1e3", "12E3", "1e400", "inf"),
    *("TRUE", "5%", "$3", "1.234", '"1,234"', '"2,5"', "1_000", "9007199254740993", "12 kg", "−2"),
    *(
        '"a""b"',
        '"two\nlines"',
        'a"b',
        '"open',
        "'=1",
        "Zürich",
        "\u00a0",
        "0.00000000000000001234",
    ),
]
ODD_ROWS = ["", "{s}{s}{s}", "a{s}1", "a{s}1{s}2{s}3{s}4", "id{s}g{s}x{s}n", "Total{s}a{s}1{s}2"]


def damaged(seed):
    rng = random.Random(seed)
    separator, quote = rng.choice(",,;\t"), rng.choice(["", '"'])
    mark = rng.choice(".,") if separator != "," else "."
    digits, low = rng.choice([(3, 1), (3, 0), (2, 1), (6, -5)])
    rows = [
        [
            f"{k:05}",
            f"{quote}{rng.choice(['a', 'NA', 'Île', 'b c'])}{quote}",
            f"{rng.uniform(low, 99):.{digits}f}".replace(".", mark),
            str(rng.randrange(2000)),
        ]
        for k in range(900)
    ]
    for _ in range(rng.choice([0, 1, 1, 2])):
        rng.choice(rows)[rng.randrange(4)] = rng.choice(ODD_CELLS)
    lines = [separator.join(row) for row in [["id", "g", "x", "n"], *rows]]
    if rng.random() < 0.3:
        lines.insert(rng.choice([len(lines), 500]), rng.choice(ODD_ROWS).format(s=separator))
    lines = ["A title", ""] * (rng.random() < 0.2) + lines + [""] * rng.choice([0, 1, 400])
    keys = {"missing": "drop", "id": "id", "last_row": rng.choice([None, None, None, 700])}
    return rng.choice(["\n", "\r\n"]).join(lines), keys


def outcome(folder, keys):
    try:
        frame = open_frame({"file": "frame.csv", **keys}, folder).load(["g", "x", "n"])
    except InputError as error:
        return str(error)
    columns = [(c.values.tolist(), c.levels, c.why_text) for c in frame.columns.values()]
    table = frame.table().to_csv()
    return columns, frame.ids.tolist(), frame.source_rows.tolist(), frame.notes, table


def compare(seeds, tmp_path, monkeypatch):
    blocks, regular_block = [], delimited.regular_block

    def counted(*args):
        blocks.append(regular_block(*args))
        return blocks[-1]

    monkeypatch.setattr(delimited, "regular_block", counted)
    monkeypatch.setattr(delimited, "_BLOCK", 7000)
    for seed in seeds:
        text, keys = damaged(seed)
        (tmp_path / "frame.csv").write_bytes(text.encode())
        monkeypatch.setattr(delimited, "_LEAST_BULK", 10**9)
        careful = outcome(tmp_path, keys)
        monkeypatch.setattr(delimited, "_LEAST_BULK", 1)
        assert outcome(tmp_path, keys) == careful, seed
    assert sum(block is not None for block in blocks) > 3 * len(seeds) and None in blocks


def test_both_readers_agree(tmp_path, monkeypatch):
    compare(range(25), tmp_path, monkeypatch)


@pytest.mark.slow
def test_both_readers_agree_on_many_files(tmp_path, monkeypatch):
    compare(range(25, 250), tmp_path, monkeypatch)
