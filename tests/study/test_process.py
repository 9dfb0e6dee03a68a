"""Exit statuses, narrow code pages, progress, and paths given where they look right."""

import io
import os
import subprocess
import sys
import threading

import pytest
from click.testing import CliRunner

from boundcalc import InputError, Study, _progress
from boundcalc._cli.main import main

STUDY = (
    '[phase2]\nY = "Normal(0, 2)"\n[target]\n"μ" = "E[Y]"\n[design]\nkind = "srswor"\npi = 0.1\n'
)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    return tmp_path / "study.toml"


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt, 130), (KeyError, 4)])
def test_no_failure_passes_for_a_wrong_claim(path, monkeypatch, failure, status):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(Study, "bounds", fail)
    assert CliRunner().invoke(main, ["bounds", str(path)]).exit_code == status


def run_into(output, path):
    command = [sys.executable, "-m", "boundcalc", "bounds", str(path)]
    return subprocess.run(command, stdout=output, stderr=subprocess.PIPE, text=True, check=False)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
def test_a_full_disk_and_a_closed_pipe(path):
    with open("/dev/full", "w") as full:
        done = run_into(full, path)
    assert (done.returncode, done.stderr.count("\n")) == (4, 1)
    reading, writing = os.pipe()
    os.close(reading)
    done = run_into(writing, path)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, "")


def test_a_result_prints_in_a_narrow_code_page(path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(Study(path), Study(path).bounds(), flush=True)
    text = pipe.buffer.getvalue().decode("cp1252")
    assert "Sigma_sp" in text and "mu = E[Y]" in text and "Godambe–Joshi" in text


def test_a_path_reads_a_study_and_writes_a_table_but_never_over_an_input(path):
    bounds = Study(path).bounds()
    assert bounds.sigma_sp[0, 0] == pytest.approx(40)
    text = bounds.to_csv(path.with_name("out.csv"))
    assert path.with_name("out.csv").read_bytes().decode("utf-8-sig") == text
    with pytest.raises(InputError, match="overwrite the input"):
        bounds.to_csv(path)


def test_a_long_verb_shows_its_step_on_a_terminal_and_leaves_no_thread(monkeypatch):
    written = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def flush(self):
            if "design 3" in self.getvalue():
                written.set()

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.01)
    threads = threading.active_count()
    with _progress.progress("Sweeping"):
        _progress.note_progress("design 3 of 20")
        written.wait(60)
    assert "Sweeping: design 3 of 20" in terminal.getvalue()
    assert terminal.getvalue().endswith(" \r") and threading.active_count() == threads
