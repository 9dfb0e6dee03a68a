"""The report: what it says, what it never overwrites, and how a browser shows it."""

import json
import os
import re
import shutil
import subprocess
import sys
from html import unescape

import numpy as np
import pytest
from click.testing import CliRunner

from boundcalc import InputError, Study, __version__
from boundcalc._cli.main import main
from boundcalc._display.mathml import mathml
from boundcalc._output.document import Formula

MARKUP = "</title><script>document.title=1</script><b>&amp;"
FILES = {
    "study.toml": """
        [frame]
        file = "frame.csv"
        [phase2]
        Y = { fit = "y ~ x", pilot = "pilot.csv" }
        [target]
        mu = "E[Y]"
        [design]
        kind = "srswor"
        fraction = 0.5
    """,
    "frame.csv": "x\n1\n2\n3\n4\n",
    "pilot.csv": "x,y\n1,1\n2,3\n3,2\n4,5\n2,2\n",
}
OFFLINE = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
)
# Run in a frame's parent, since the page itself allows no script.
INSPECTOR = """<iframe src="report.html" width="700" height="500"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = name => [...page.querySelectorAll(name)];
  const box = element => element.getBoundingClientRect();
  const hidden = all(".background > div").filter(e => box(e).height == 0).length;
  all("summary").forEach(heading => heading.click());
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title,
    unfolded: hidden > 3 && all(".background > div").every(e => box(e).height > 0),
    tags: all("script, b, link, iframe, a").length,
    fetched: frames[0].performance.getEntriesByType("resource").length,
    drawn: all("img").map(image => image.naturalWidth > 0),
    stacked: all("mfrac").map(f => box(f.children[0]).bottom <= box(f.children[1]).top),
    clipped: all("html, .formula").filter(e => e.scrollWidth > e.clientWidth + 1).length,
  });
};
</script>"""


def words(path):
    page = re.sub(r"<style>.*?</style>", "", path.read_text(encoding="utf-8"), flags=re.S)
    return unescape(re.sub(r"<[^>]*>", "", page))


@pytest.fixture(scope="module")
def written(mean, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    long = " + ".join(f"0.123456*X^{power}" for power in range(1, 14, 2))
    study = mean.replace(
        title=MARKUP,
        phase2={"Y": {"mean": f"b*X + {long}", "variance": "exp(X)"}},
        plan={"se": 0.05},
        claims={"<b>claim": {"sigma_fp": "1"}},
    )
    return path, study.report(path, reps=200, seed=77)


def test_it_holds_the_study_its_results_and_their_origin(written):
    path, overview = written
    text = words(path)
    for expected in [
        MARKUP,
        "X ~ Uniform(low=-1, high=1)",
        "rho = 0.2",
        f"{4 * np.sinh(1):.4g}",  # Σ_fp
        f"Sample {np.ceil(2000 / (1 + 5 / np.sinh(1))):.0f} of 2,000",
        overview.simulation.verdict,
        "<b>claim",
        "Seed 77",
        f"boundcalc {__version__}",
        f"NumPy {np.__version__}",
        *overview.notes,
    ]:
        assert expected in text
    assert "left out" not in text.lower()
    page = path.read_text(encoding="utf-8")
    assert "<script" not in page and "<b>" not in page and "://" not in page


@pytest.mark.slow
def test_a_browser_shows_its_plots_and_formulas_offline(written, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not on the PATH, so the report was not opened in a browser.")
    shutil.copy(written[0], tmp_path)
    (tmp_path / "inspector.html").write_text(INSPECTOR)
    flags = OFFLINE.split()
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "inspector.html").as_uri()]
    dom = subprocess.run([browser, *flags], capture_output=True, timeout=180, check=True).stdout
    seen = json.loads(unescape(re.search("<pre>(.*?)</pre>", dom.decode())[1]))
    assert set(seen.pop("stacked")) == {True}
    assert seen.pop("unfolded")
    assert seen == {"title": MARKUP, "tags": 0, "fetched": 0, "drawn": [True] * 4, "clipped": 0}


def test_parts_that_do_not_apply_are_named(mean, tmp_path):
    path = tmp_path / "report.html"
    mean.replace(size=None, design={"kind": "srswor"}, plan={"se": 0.1}).report(path)
    text = words(path)
    assert f"Sample {np.ceil(100 * np.sinh(1)):.0f} units" in text
    assert re.search(r"Monte Carlo check\s+Left out\. It needs the size", text)


def test_a_chosen_size_of_phase_1_is_the_one_plotted(mean, tmp_path):
    limits = {"phase1_cost": 1, "cost": 20, "budget": 30_000}
    study = mean.replace(design={"kind": "srswor"}, optimize=limits)
    study.report(tmp_path / "report.html", reps=0, time_limit=0)
    best = (np.sinh(1) * 3 / 20) ** 0.5  # the classical fraction for double sampling
    assert f"has {int(30_000 / (1 + 20 * best)):,} units" in words(tmp_path / "report.html")


def test_a_formula_never_becomes_a_tag():
    assert "<b>" not in mathml(Formula("x", r"\text{<b>} < 1"))
    assert mathml(Formula("a<b", r"\text{a\textless{}b}")) == "<code>a&lt;b</code>"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", [*FILES, "missing/report.html", "."])
def test_a_bad_destination_is_refused_and_nothing_is_lost(folder, name):
    result = CliRunner().invoke(main, ["report", "study.toml", "--out", name, "--time-limit", "0"])
    assert result.exit_code == 2 and f"Cannot write {name}" in result.stderr
    assert {path.name: path.read_text() for path in folder.iterdir()} == FILES


def test_a_refused_study_leaves_the_earlier_report(folder):
    (folder / "report.html").write_text("earlier")
    with pytest.raises(InputError, match="fraction"):
        Study.load("study.toml").set({"design.fraction": 2}).report("report.html")
    assert (folder / "report.html").read_text() == "earlier"


@pytest.mark.slow
def test_the_page_is_the_same_whatever_the_callers_matplotlib(folder):
    result = CliRunner().invoke(main, ["report", "study.toml", "--out", "a.html", "--json"])
    assert json.loads(result.stdout)["fraction"] == 0.5
    script = (
        "import sys, matplotlib, boundcalc\n"
        "matplotlib.rcParams['font.size'] = 30\n"
        "boundcalc.Study.load('study.toml').report('b.html')\n"
        "assert matplotlib.rcParams['font.size'] == 30 and 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
    assert (folder / "a.html").read_bytes() == (folder / "b.html").read_bytes()
