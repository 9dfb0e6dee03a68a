"""No verb writes over a file that its study reads."""

import pytest
from click.testing import CliRunner

from boundcalc._cli.main import main

FILES = {
    "study.toml": """
        frame = { file = "frame.csv", id = "id" }
        phase2.Y = { fit = "y ~ x", pilot = "pilot.csv" }
        target.mu = "E[Y]"
        design = { kind = "srswor", fraction = 0.5 }
        plan.se = 0.5
        estimate.sample = { file = "sample.csv" }
    """,
    "frame.csv": "id,x\n1,1\n2,2\n3,3\n4,4\n",
    "pilot.csv": "x,y\n1,1\n2,3\n3,2\n4,5\n2,2\n",
    "sample.csv": "id,Y\n1,2\n3,4\n",
}


@pytest.mark.parametrize("verb", ["optimize", "plan", "draw", "report"])
@pytest.mark.parametrize("name", ["frame.csv", "pilot.csv", "sample.csv"])
def test_an_input_is_never_overwritten(tmp_path, verb, name):
    for own, text in FILES.items():
        (tmp_path / own).write_text(text)
    arguments = [verb, str(tmp_path / "study.toml"), "--out", str(tmp_path / name)]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 2 and "would overwrite the input" in result.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == FILES


def test_the_sample_that_a_study_names_can_be_drawn(tmp_path):
    for own in FILES.keys() - {"sample.csv"}:
        (tmp_path / own).write_text(FILES[own])
    arguments = ["draw", str(tmp_path / "study.toml"), "--out", str(tmp_path / "sample.csv")]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    assert len((tmp_path / "sample.csv").read_text().splitlines()) == 3
