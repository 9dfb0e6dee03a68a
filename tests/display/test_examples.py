import json
import re
import shlex
from importlib.resources import files

import pytest
from click.testing import CliRunner

from boundcalc._cli.example import NAMES
from boundcalc._cli.main import main

LARGE = ("household", "business", "validation")  # their simulations take seconds


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_the_list_has_every_file_and_starts_with_the_mean():
    listed = [line.split()[0] for line in invoke("example").stdout.splitlines()]
    shipped = [file.name for file in (files("boundcalc") / "_examples").iterdir() if file.is_file()]
    assert listed[0] == "mean"
    assert sorted(f"{name}.toml" for name in listed) == sorted(shipped)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LARGE)) for name in NAMES]
)
def test_an_example_runs_as_it_is_and_so_does_its_advice(name, tmp_path):
    text, path = invoke("example", name).stdout, tmp_path / "study.toml"
    path.write_text(text, encoding="utf-8")
    if name == "paper":  # its laws are left open, so it has verdicts and no numbers
        assert invoke("check", path).exit_code == 1
    else:
        overview = json.loads(invoke("run", path, "--json").stdout)
        assert overview["simulation"]["confirmed"] and not overview["skipped"]
    verb, options = re.search(r"`boundcalc (\w+)`[^`]* with `(--[^`]*)`", text).groups()
    assert invoke(verb, path, *shlex.split(options), "--json").exit_code == 0


def test_a_wrong_name_is_refused_with_the_nearest():
    result = invoke("example", "twophase")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "Did you mean 'two-phase'?" in result.stderr
