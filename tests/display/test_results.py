"""Every kind of result displays in Jupyter, and exports."""

import io

import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter

from boundcalc import Study

QUESTIONS = {
    "bounds": lambda study: study.bounds(),
    "optimize": lambda study: study.optimize(),
    "allocation": lambda study: study.optimize().strata,
    "plan": lambda study: study.plan(),
    "sweep": lambda study: study.sweep({"b": [1, 2]}),
    "simulate": lambda study: study.simulate(reps=5, seed=1, estimators="oracle"),
    "draw": lambda study: study.draw(seed=1),
    "estimate": lambda study: study.estimate(
        study.draw(seed=1).to_frame().assign(Y=lambda sample: sample.index % 7)
    ),
    "exact": lambda study: study.exact(keep=["b"]),
    "derive": lambda study: study.derive(),
    "check": lambda study: study.check(),
    "run": lambda study: study.run(reps=5),
}


@pytest.fixture(scope="module")
def study():
    return Study(
        title="<i>A</i> & $1",
        frame={"file": pd.DataFrame({"id": range(400), "h": [1, 2] * 200}), "id": "id"},
        parameters={"b": 1},
        phase2={"Y": {"mean": "b*h", "variance": "b*h"}},
        target={"mu": "E[Y]"},
        design={"kind": "stratified", "strata": "h", "pi": 0.25},
        plan={"se": 0.1},
        claims={"right": {"sigma_fp": "4.5*b"}},
    )


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_result_displays_and_exports(study, name):
    result = QUESTIONS[name](study)
    shown, _ = DisplayFormatter().format(result)
    assert shown["text/plain"] == str(result)
    rich = shown.get("text/html") or shown["text/markdown"]
    markdown, latex = result.to_markdown(), result.to_latex()
    assert "<i>" not in rich + markdown + latex
    if name in ("exact", "derive"):
        assert all(r"\Sigma_{\mathrm{fp}}" in text for text in (rich, markdown, latex))
    else:
        assert "<table" in rich and "---" in markdown and r"\toprule" in latex
    table = result.to_frame()
    assert len(table) and pd.read_csv(io.StringIO(result.to_csv())).shape == table.shape
