"""The gallery's classical formulas are accepted, and slips planted in them are caught."""

import re
import runpy
import tomllib
from pathlib import Path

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


def test_the_page_shows_every_study_as_it_is():
    page = (Path(__file__).parents[2] / "docs" / "gallery.md").read_text(encoding="utf-8")
    for path in GALLERY:
        tables = tomllib.loads(path.read_text(encoding="utf-8"))
        section = page.partition(f"\n### {tables.pop('title')}\n")[2].partition("\n#")[0]
        study, formulas = re.findall(r"```\w+\n(.*?)```", section, re.S)
        del tables["claims"]
        assert tomllib.loads(study) == tables, path.name
        assert re.search(r"^φ\^\w+ = .*^Σ_\w+ = ", formulas, re.S | re.M), path.name


@pytest.mark.parametrize("name", ["ate", "ratio"])
def test_the_page_shows_what_derive_writes(name):
    folder = GALLERY[0].parent
    script = runpy.run_path(str(folder / "write_page.py"))
    assert script["entry"](folder / f"{name}.toml")[2] in script["PAGE"].read_text(encoding="utf-8")
