"""The columns that a study names are found wherever it names them, and never confused."""

import pandas as pd
import pytest

from boundcalc import InputError, Study

FRAME = pd.DataFrame({"x": [1, 2, 3, 4], "z": [1, 1, 2, 8], "m²": [1, 4, 9, 16], "Y": [0, 0, 1, 1]})


def study(**tables):
    usual = {
        "frame": FRAME,
        "phase2": {"Y": {"mean": "x", "variance": 1}},
        "target": {"mu": "E[Y]"},
        "design": {"kind": "poisson", "pi": 0.25},
    }
    return Study(**usual | tables)


def test_a_target_or_a_variable_may_be_called_family():
    found = study(target={"family": "E[z]", "mean": "E[Y]"}).bounds()
    assert found.values == pytest.approx([3, 2.5])
    found = study(phase1={"family": "z > 1", "w": "x"}, target={"t": "E[family]"}).bounds()
    assert found.values == pytest.approx([0.5])


def test_a_family_does_not_load_a_column_of_its_name():
    phase2 = {"Y": {"mean": "x", "variance": 1, "family": "gamma"}}
    found = study(frame=FRAME.assign(gamma=None), phase2=phase2).bounds()
    assert found.values == pytest.approx([2.5])


def test_a_parameter_may_average_a_column_that_nothing_else_uses():
    found = study(parameters={"m": "E[z]"}, target={"t": "E[Y] + m"}).bounds()
    assert found.values == pytest.approx([5.5])


def test_a_column_and_a_variable_of_one_name_are_not_confused():
    with pytest.raises(InputError, match=r"\[phase2\] Y: the frame has a column of this name"):
        study(target={"mu": "E[y]"})


def test_a_formula_in_a_column_with_a_raised_digit_can_be_pasted_back():
    own = study(phase2={"Y": {"mean": 0, "variance": "`m²`"}})
    pasted = own.replace(design={"kind": "poisson", "pi": own.optimize().formula})
    assert pasted.bounds().sigma_sp[0, 0] == pytest.approx(2.5**2 / 0.25)  # (E σ)² ÷ E π


def test_a_single_stratum_takes_a_sample_size():
    design = {"kind": "stratified", "strata": "1", "n": {"all": 2}}
    assert study(design=design).bounds().sigma_sp[0, 0] == pytest.approx(1.25 + 1 / 0.5)
