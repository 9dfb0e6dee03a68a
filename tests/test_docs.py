"""Every example in the manual is run, and prints what the manual says.

A `python` block's output is the `text` block straight after it. A `console` block holds commands
with their output. A `toml` block that starts with a file's name as a comment is saved as that file.
In an output, a line of `...` stands for any lines.
"""

import re
import shlex
import shutil
from collections import Counter
from pathlib import Path

import matplotlib
import pytest
from click.testing import CliRunner

from boundcalc._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
FENCED = re.compile(r"^```.*?^```", re.M | re.S)
# Rounding differs between machines, so an error estimate and a float's last digits may too.
ERROR_ESTIMATE = re.compile(r"\b\d(\.\d+)?e-(09|[1-9]\d)\b")
LAST_DIGITS = re.compile(r"(\.\d{9})\d+")


def normal(text):
    text = LAST_DIGITS.sub(r"\1", ERROR_ESTIMATE.sub("tiny", text))
    return " ".join(re.sub("─+", "─", text).split())


def shows(expected, actual):
    parts = [re.escape(normal(part)) for part in re.split(r"^ *\.\.\.$", expected, flags=re.M)]
    return re.fullmatch(".*".join(parts), normal(actual))


def console(session):
    for command, expected in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", session, re.M):
        program, *arguments = shlex.split(command, comments=True)
        assert program == "boundcalc"
        file = arguments[-1] if arguments[-2:-1] == [">"] else None
        result = CliRunner().invoke(
            main, arguments[:-2] if file else arguments, catch_exceptions=False
        )
        if file:
            Path(file).write_text(result.stdout, encoding="utf-8")
        actual = result.stderr if result.exit_code > 1 else "" if file else result.stdout
        assert shows(expected, actual), f"$ {command}\n{actual}"


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(python|console)", page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_examples_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "docs" / "images").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    names = {}
    for language, source, expected in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "console":
            console(source)
        elif language == "toml" and (file := re.match(r"# (\S+\.toml)\n", source)):
            Path(file[1]).write_text(source, encoding="utf-8")
        elif language == "python":
            exec(source, names)
            actual = capsys.readouterr().out
            assert not expected or shows(expected, actual), f"{source}\n{actual}"


def anchors(text):
    """The anchors that GitHub gives to a page's headings; a repeated one gets -1, -2 and so on."""
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", text), re.M)
    words = [re.sub(r"\]\(.*?\)|[^\w -]", "", heading).lower() for heading in headings]
    counts = Counter(text.strip().replace(" ", "-") for text in words)
    return {f"{name}-{k}" if k else name for name, count in counts.items() for k in range(count)}


def broken_links(page):
    prose = re.sub(r"`.*?`", "", FENCED.sub("", page.read_text(encoding="utf-8")), flags=re.S)
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        file, _, anchor = link.partition("#")
        linked = page.parent / file if file else page
        if not linked.exists() or (
            anchor and anchor not in anchors(linked.read_text(encoding="utf-8"))
        ):
            yield link


@pytest.mark.parametrize(
    "page",
    [*PAGES, ROOT / "CHANGELOG.md", *sorted((ROOT / "examples").rglob("*.md"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_links_lead_to_files_and_headings(page):
    assert list(broken_links(page)) == []


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# `[plan]`, in full\n## Limits\n## Limits\n```toml\n# comment\n```\n"
        "[a](#plan-in-full) [b](page.md#limits-1) [c](#limits-2) [d](#comment) [e](gone.md)\n",
        encoding="utf-8",
    )
    assert list(broken_links(page)) == ["#limits-2", "#comment", "gone.md"]
