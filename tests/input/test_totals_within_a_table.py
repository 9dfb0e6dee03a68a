"""A row of totals that is not the last row does not become a unit in silence."""

import pytest

from boundcalc import InputError, Study

SIZES = [31, 45, 12, 78, 23, 56, 91, 17, 64, 38]
UNITS = [(f"u{k}", size) for k, size in enumerate(SIZES)]


def notes(folder, rows):
    path = folder / "frame.csv"
    path.write_text("name,x\n" + "".join(f"{name},{x}\n" for name, x in rows))
    return " ".join(Study(frame=path, target={"t": "E[x]"}).bounds().notes)


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ([("Country", 455), *UNITS], "row 2 is the sum of all the other rows"),
        ([*UNITS, ("", 455), ("", 45.5)], "row 12 is the sum of the rows above"),
        ([*UNITS[:7], ("North", 336), *UNITS[7:]], "row 9 is the sum of the rows above"),
    ],
)
def test_a_total_before_the_last_row_gets_a_note(tmp_path, rows, note):
    assert note in notes(tmp_path, rows)


def test_a_sum_of_few_rows_is_chance(tmp_path):
    assert "sum of" not in notes(tmp_path, [("a", 1), ("b", 2), ("c", 3), *UNITS])


@pytest.mark.parametrize("label", ["Average", "Mean", "Subtotal"])
def test_a_last_row_with_the_name_of_a_summary_is_refused(tmp_path, label):
    with pytest.raises(InputError, match="last_row = 11"):
        notes(tmp_path, [*UNITS, (label, 45.5)])
