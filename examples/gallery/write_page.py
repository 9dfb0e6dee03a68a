"""Write docs/gallery.md from the studies in this folder: `python examples/gallery/write_page.py`.

A study's opening comment describes it, and ends with a line "Known as: …".
"""

import re
import textwrap
import tomllib
from pathlib import Path

from boundcalc import Study

FOLDER = Path(__file__).parent
PAGE = FOLDER.parents[1] / "docs" / "gallery.md"
WIDTH = 100
GROUPS = {
    "Means and moments": "mean variance ratio correlation known_auxiliary_mean two_phase_mean",
    "Quantiles, poverty and inequality": (
        "quantile tail_mean poverty_gap poverty_rate income_share gini"
    ),
    "Ranks, densities and symmetry": "auc average_density symmetric_location",
    "Regression and instruments": (
        "linear_projection regression partially_linear conditional_covariance instrument"
        " optimal_instrument"
    ),
    "Treatment effects": (
        "ate att att_known_propensity risk_ratio late difference_in_differences transport"
        " mediation front_door shifted_dose average_derivative"
    ),
}
INTRODUCTION = """\
# Gallery

These are {count} classical efficiency bounds, each declared as a study in `examples/gallery`. A
`"?"` leaves a law or a function open, so a result holds in general. Under each study stands what
`derive` finds: the efficient influence function φ, and its variance Σ, which is the bound. No
regular estimator from N units has a large-sample variance below Σ/N. The marks F and obs mean the
full data and the observed data, which are the same unless the study has a `[design]`.

Each file also states the textbook formulas under `[claims]`. The tests confirm them, and plant
slips in them for `check` to catch ([Checking claims](checking.md#how-often-slips-are-caught)).

```console
$ boundcalc derive examples/gallery/ate.toml --format latex > ate.tex
$ boundcalc check examples/gallery/ratio.toml
...
- eif: Its variance is Σ_sp.
- bound: It equals Σ_F.
```

To get numbers, replace each `"?"` by a law or a value, write the functions out, and run `bounds`.
The notebook `notebooks/7-treatment-effects.ipynb` does so for treatment effects and for Stein's
adaptivity. This page is written by `python examples/gallery/write_page.py`.
"""


def derived(path: Path) -> list[str]:
    """The influence function and the bound as `derive` writes them, with the names they use."""
    lines = list(Study.load(path).derive(time_limit=600).to_frame()["text"])
    chosen = []
    for signs in (("φ^obs", "φ^F"), ("Σ_sp", "Σ_F")):
        written = [line for sign in signs[::-1] for line in lines if line.startswith(f"{sign} = ")]
        chosen += written[-1:]
    meanings = {m[1]: line for line in lines if (m := re.match(r"(?:where |(?=I_))(\w+)", line))}
    for line in chosen:  # the list grows, since a meaning may use another name
        chosen += [meanings.pop(name) for name in re.findall(r"\w+", line) if name in meanings]
    return chosen


def wrapped(formula: str) -> str:
    """Broken before a + or a −, inside as few brackets as possible."""
    if len(formula) <= WIDTH:
        return formula

    def depth(at: int) -> int:
        return sum((c in "([") - (c in ")]") for c in formula[:at])

    places = [m.start() for m in re.finditer(" [-+] ", formula[:WIDTH]) if m.start() > WIDTH / 3]
    at = min(reversed(places), key=depth)
    return f"{formula[:at]}\n" + wrapped(f"     {formula[at:]}")


def entry(path: Path) -> tuple[str, str, str]:
    """A study's title, the name by which its result is known, and its section of the page."""
    source = path.read_text(encoding="utf-8")
    comment, _, rest = source.partition("\ntitle = ")
    about, _, known = " ".join(comment.replace("# ", "").split()).partition(" Known as: ")
    title = tomllib.loads(source)["title"]
    study = rest.partition("\n")[2].partition("[claims]")[0].strip().replace("\n\n", "\n")
    formulas = map(wrapped, derived(path))
    link = f"[{path.name}](../examples/gallery/{path.name})"
    parts = [
        f"### {title}",
        textwrap.fill(
            f"{about} Known as: {known} The study is {link}.",
            WIDTH,
            break_long_words=False,
            break_on_hyphens=False,
        ),
        f"```toml\n{study}\n```",
        "```text\n" + "\n".join(formulas) + "\n```",
    ]
    return title, known.rstrip("."), "\n\n".join(parts)


def page() -> str:
    """The whole page, in Markdown."""
    rows, sections = ["| result | known as |", "|---|---|"], []
    for group, names in GROUPS.items():
        sections.append(f"## {group}")
        for name in names.split():
            title, known, section = entry(FOLDER / f"{name}.toml")
            anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
            rows.append(f"| [{title}](#{anchor}) | {known} |")
            sections.append(section)
    introduction = INTRODUCTION.format(count=len(rows) - 2)
    return "\n\n".join([introduction.rstrip(), "\n".join(rows), *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
