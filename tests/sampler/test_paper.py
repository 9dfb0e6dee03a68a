"""The rerun of the paper, with few repetitions."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_every_table_and_the_figure_are_made(tmp_path):
    command = [sys.executable, "-m", "paper", "--share", "0.002", "--jobs", "1", "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, capture_output=True)
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "of 164 figures differ" in text
    # What no random number enters agrees to the published digits.
    for figure in ("0.562", "2.380", "1.161", "662.287", "1.862", "24.043", "-5.853", "2.901"):
        assert f"| {figure} / {figure} |" in text
    assert (tmp_path / "gains.png").read_bytes().startswith(b"\x89PNG")
