import json
import shutil
import subprocess
from dataclasses import dataclass
from typing import get_args
from xml.etree import ElementTree

import numpy as np
import pytest
from markdown_it import MarkdownIt

from boundcalc._output.document import Bullets, Formula, Heading, Paragraph, Table
from boundcalc._output.latex_text import _ACCENTS, _MATH, _TEXT, latex_text
from boundcalc._output.render import Format, render
from boundcalc._output.result import Result, frozen, jsonable

AWKWARD = [
    "<b>bold</b> &amp; [red]x[/red] :smile:",
    "[link](page) ![image](file) *a* _b_ `c` ~~d~~ a|b",
    r"$x$ \input{file} 100% #1 a_b^c \(y\) \\",
    "1. first",
    "- item",
    "# title",
    "---",
]


def everywhere(text):
    return [Heading(text), Paragraph(text), Bullets([text]), Table([text], [[text]])]


def shown(html):
    tree = ElementTree.fromstring(f"<root>{html}</root>")
    return [line for line in "".join(tree.itertext()).split("\n") if line]


@pytest.mark.parametrize("text", AWKWARD)
def test_text_stays_text(text):
    assert render(everywhere(text), "text").count(text) >= 5
    assert shown(render(everywhere(text), "html")) == [text] * 5
    markdown = MarkdownIt().enable(["table", "strikethrough"])
    assert shown(markdown.render(render(everywhere(text), "markdown"))) == [text] * 5


@pytest.mark.parametrize("format", get_args(Format))
def test_control_characters_are_spelled_out(format):
    page = render(everywhere("a\x1b[2J\x9b\u202e\rb"), format)
    assert page.replace("\n", "").isprintable()
    assert "x1b" in page


def test_a_narrow_terminal_cuts_nothing(monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    numbers = [-1.234567e-12 * 10**k for k in range(12)]
    words = ["n" * 70, *(f"word{k}" for k in range(30))]
    page = render([Table(["why", *"abcdefghijkl"], [[" ".join(words), *numbers]])], "text")
    assert {*words, *(f"{number:.7g}" for number in numbers)} <= set(page.split())


def test_latex_spelling():
    assert latex_text("é 5% π²") == r"\'{e} 5\% \ensuremath{{\pi}}\textsuperscript{2}"
    assert "U+6771" in latex_text("東")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_and_fits_the_page(tmp_path):
    signs = " ".join([*_TEXT, *_MATH, *(f"a{mark} φ{mark}" for mark in _ACCENTS)])
    scripts = " ".join(map(chr, [*range(0x20, 0x460), *range(0x2000, 0x2200), 0x6771, 0x1F600]))
    blocks = [block for text in AWKWARD for block in everywhere(text)]
    blocks += [Paragraph(signs), Paragraph(scripts), Bullets([])]
    blocks += [Formula("", r"\frac{σ^2}{π_{é}} \text{ü}" + " + x^2" * 60)]
    blocks += [Table(["[a]", *"bcdefghijklm"], [["* words " * 20, *[-1.234567e-9] * 12]] * 20)]
    (tmp_path / "page.tex").write_text(render(blocks, "latex", standalone=True), encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Overfull" not in done.stdout


@dataclass(frozen=True, repr=False, eq=False)
class Bound(Result):
    value: float

    def _blocks(self):
        return [Table(["target", "Σ"], [["=mu", self.value]]), Formula("a < b", "a < b")]

    def to_dict(self):
        return {"value": self.value}


def test_result_displays_and_exports():
    result = Bound(-1 / 3)
    assert "-0.3333333" in repr(result).split()
    assert result.to_csv() == f"target,Σ\n'=mu,{-1 / 3!r}\n"
    assert r"\[a &lt; b\]" in result._repr_html_()
    assert "| =mu | -0.3333333 |" in result.to_markdown()
    assert "$-0.3333333$" in result.to_latex()


def test_frozen_and_jsonable():
    original = np.array([[1.0, np.inf]])
    copy = frozen(original)
    original[0, 0] = 5
    assert not copy.flags.writeable
    plain = jsonable({"a": copy, "b": (np.int64(2), np.float32("nan"), np.True_)})
    assert json.dumps(plain) == '{"a": [[1.0, null]], "b": [2, null, true]}'
