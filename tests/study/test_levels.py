"""Levels that are one text match, and those that are two stay apart."""

import itertools

import pandas as pd
import pytest

from boundcalc import InputError, Study

SPELLINGS = ("Qu\u00e9bec", "Que\u0301bec")
CODES = {"1.1": 0.3, "1.10": 0.7}
USUAL = {"target": {"mu": "E[Y]"}, "design": {"kind": "poisson", "pi": 0.5}}


@pytest.mark.parametrize(("stored", "typed"), list(itertools.product(SPELLINGS, repeat=2)))
def test_an_accent_matches_however_it_is_written(stored, typed):
    study = Study(
        frame=pd.DataFrame({"g": [stored] * 30 + ["Ontario"] * 70}),
        parameters={"m": {typed: 1, "Ontario": 2}},
        phase2={"Y": {"mean": "m[g]", "variance": 1}},
        target={"mu": "E[Y]", "share": f"P[g == '{typed}']"},
        design={"kind": "stratified", "strata": "g", "n": {typed: 6, "Ontario": 7}},
    )
    assert study.bounds().values == pytest.approx([1.7, 0.3])
    assert study.bounds().pi(g=[typed, stored, "Ontario"]) == pytest.approx([0.2, 0.2, 0.1])
    assert study.set({f"m[{stored}]": 11}).bounds().values[0] == pytest.approx(4.7)


def categorical(p, law="Categorical(p)", mean="0"):
    outcome = {"Y": {"mean": mean, "variance": 1}}
    return Study(parameters={"p": p}, phase1={"G": law}, phase2=outcome, **USUAL)


def test_two_spellings_of_one_key_are_refused():
    with pytest.raises(InputError, match="given twice"):
        categorical(dict.fromkeys(SPELLINGS, 0.5))


@pytest.mark.parametrize("law", ["Categorical(p)", "Categorical([1], levels=[1.1])"])
def test_keys_that_are_one_number_are_refused(law):
    with pytest.raises(InputError, match=r"'1\.1' and '1\.10' are the same number"):
        categorical(CODES, law, "0" if law == "Categorical(p)" else "p[G]")


@pytest.mark.parametrize(
    ("mean", "value"), [("G == '1.10'", 0.7), ("G == 1.10", 0.7), ("G == 1.1", 0.3), ("p[G]", 0.58)]
)
def test_codes_in_quotes_stay_apart(mean, value):
    study = categorical(CODES, "Categorical(p, levels=['1.1', '1.10'])", mean)
    assert study.bounds().values[0] == pytest.approx(value)
