"""The manual lists the public names, and they are all that there are."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import boundcalc

PAGE = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
RESULTS = [name for name in boundcalc.__all__ if name != "Study" and "Error" not in name]


def public(kind):
    names = {*dir(kind), *[field.name for field in dataclasses.fields(kind)]}
    return {name for name in names if not name.startswith(("_", "to_"))}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_has_the_attributes_listed(name):
    (row,) = re.findall(rf"^\| `{name}` \|(.*)", PAGE, re.M)
    listed = set(re.findall(r"`(\w+)`", row))
    if "Bounds" in listed:
        listed = (listed - {"Bounds"}) | public(boundcalc.Bounds)
    assert listed == public(getattr(boundcalc, name))


@pytest.mark.parametrize("name", [name for name in dir(boundcalc.Study) if name[0] != "_"])
def test_a_method_has_the_arguments_and_defaults_listed(name):
    signature = inspect.signature(getattr(boundcalc.Study, name))
    own = [p.replace(annotation=p.empty) for n, p in signature.parameters.items() if n != "self"]
    written = str(inspect.Signature(own)).replace("'", '"').replace("e-09", "e-9")
    assert f"{name}{written}`" in PAGE


def test_the_plots_are_those_listed():
    (sentence,) = re.findall(r"^`boundcalc.plot` has(.*?)\n\n", PAGE, re.M | re.S)
    assert re.findall(r"`(\w+)`", sentence) == boundcalc.plot.__all__
