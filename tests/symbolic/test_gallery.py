"""The gallery's classical formulas are accepted, and slips planted in them are caught."""

import pytest

from .slips import GALLERY, RIGHT, planted, verdicts

QUICK = ("ate", "gini", "partially_linear", "poverty_rate", "ratio", "symmetric_location")


def test_the_gallery_is_there():
    assert len(GALLERY) >= 25 and set(QUICK) <= {path.stem for path in GALLERY}


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem not in QUICK))
        for path in GALLERY
    ],
)
def test_the_right_formulas_are_accepted_and_every_slip_is_caught(path):
    right, wrong = planted(path, each=1)
    check = verdicts(path, right | wrong)
    assert len(wrong) >= 3
    assert {name for name in check if check[name].verdict in RIGHT} == set(right)
    assert all(check[name].settings >= 4 and check[name].tolerance < 1e-4 for name in right)
