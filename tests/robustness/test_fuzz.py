import pytest
from robustness import fuzz


@pytest.mark.parametrize("kind", fuzz.KINDS)
def test_damaged_input_is_answered_or_refused(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcomes = [fuzz.outcome(kind, 0, number, tmp_path) for number in range(200)]
    assert [evidence for found, evidence in outcomes if found == "fault"] == []
    assert {"answered", "bad input"} <= {found for found, _ in outcomes}
    assert not (tmp_path / fuzz.CANARY).exists()


def test_the_fuzz_sees_text_that_is_compiled(tmp_path, monkeypatch):
    def careless():
        compile(fuzz.CANARY, "study", "eval")
        raise fuzz.InputError("refused, too late")

    monkeypatch.setitem(fuzz.KINDS, "careless", lambda *_: ("", careless))
    assert fuzz.outcome("careless", 0, 0, tmp_path)[0] == "fault"
