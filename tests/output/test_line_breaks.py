"""Long formulas break before a sign, and lose nothing."""

import re

from boundcalc._output.line_breaks import broken_latex, broken_text


def test_text_breaks_outside_brackets_where_it_can():
    text = "y = a*(b + c + d) + e*(f - g - h) - k*(m + n) = 3.5"
    lines = broken_text(text, 26).split("\n")
    assert [line.strip() for line in lines] == [
        "y = a*(b + c + d)",
        "+ e*(f - g - h)",
        "- k*(m + n)",
        "= 3.5",
    ]
    assert broken_text(text, 80) == text


def test_latex_keeps_fractions_whole_and_closes_its_brackets_on_each_line():
    terms = " + ".join(rf"\frac{{a_{k} + b + c}}{{d}}" for k in range(9))
    latex = rf"y = c\left({terms}\right)"
    rows = broken_latex(latex).split(r"\\")
    assert len(rows) > 1
    for row in rows:
        assert row.count("{") == row.count("}")
        assert row.count(r"\left") == row.count(r"\right")
    assert re.findall(r"a_\d", "".join(rows)) == re.findall(r"a_\d", latex)
    assert broken_latex("y = a + b") == "y = a + b"
