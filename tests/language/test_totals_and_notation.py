import pytest

from boundcalc import InputError, Study

UNIFORM = {"phase1": {"X": "Uniform(0, 2)"}}


def test_a_total_is_the_size_times_a_mean():
    result = Study(
        size=100, target={"all": "Total[X]", "part": "Total[X | X > 1]"}, **UNIFORM
    ).bounds()
    assert result.values == pytest.approx([100, 75])
    assert result.sigma_F.diagonal() == pytest.approx([1e4 / 3, 1e4 * (7 / 6 - 9 / 16)])


def test_notation_is_read_as_if_written_out():
    notation = {"spread": "(X - m)^2", "m": "E[X]", "big": "X > m"}
    short = Study(notation=notation, target={"t": "E[spread | big]"}, **UNIFORM).bounds()
    long = Study(target={"t": "E[(X - E[X])^2 | X > E[X]]"}, **UNIFORM).bounds()
    assert short.values[0] == pytest.approx(1 / 3)
    assert short.sigma_F == pytest.approx(long.sigma_F)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"target": {"t": "Total[X]"}}, "has no size"),
        ({"target": {"t": "E[Total[X | X]]"}, "size": 9}, "only an event"),
        ({"notation": {"a": "b", "b": "a"}}, "depends on itself"),
        ({"notation": {"X": "1"}}, "declared twice"),
        ({"notation": {"unused": "E[Q]"}}, r"\[notation\] unused: 'Q' is not declared"),
    ],
)
def test_a_fault_is_named(tables, cause):
    with pytest.raises(InputError, match=cause):
        Study(**UNIFORM | {"target": {"t": "E[X]"}} | tables)
