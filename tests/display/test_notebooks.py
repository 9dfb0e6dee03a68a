"""The notebooks run from top to bottom, and are stored with output that is fit to share."""

import os
import re
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.output_widget import OutputWidget

FOLDER = Path(__file__).parents[2] / "notebooks"
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda p: p.stem
)


def code(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def pictures(cell):
    return sum("image/png" in output.get("data", {}) for output in cell.outputs)


def keep_outputs(widget):
    """nbclient would send them to the kernel, and may then miss the cell's reply and hang."""
    widget.executor.widget_state[widget.comm_id]["outputs"] = widget.outputs


@each_notebook
@pytest.mark.slow
def test_it_runs_and_draws_what_is_stored(path, monkeypatch):
    stored, notebook = nbformat.read(path, 4), nbformat.read(path, 4)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setattr(OutputWidget, "sync_state", keep_outputs)
    with tempfile.TemporaryDirectory() as folder:
        # Sockets in a folder of its own: parallel tests could pick the same port.
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        NotebookClient(
            notebook,
            km=AsyncKernelManager(**sockets),
            timeout=600,
            startup_timeout=180,
            resources={"metadata": {"path": FOLDER}},
        ).execute(cleanup_kc=True)
    assert list(map(pictures, code(notebook))) == list(map(pictures, code(stored)))
    # A slider catches the errors of its function, and shows them in its own output.
    assert "Traceback" not in str(notebook.metadata.get("widgets"))


@each_notebook
def test_it_is_stored_whole_and_uses_public_names_only(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    cells = code(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        assert not re.search(r"\._\w", cell.source)
        for output in cell.outputs:
            assert output.output_type != "error" and output.get("name") != "stderr"
            text = output.get("text") or output.data["text/plain"]
            assert not re.search(r"(^|[\s'\"])/\w+/\w| at 0x", text)
