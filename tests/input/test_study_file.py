import random
import tomllib

import pytest

from boundcalc._errors import InputError
from boundcalc._input.study_file import read_study_file

STUDY = '''title = "Café # 1 – “north”"  # it's a remark
[parameters]
b = -0.5
rho = [0.2,
       3e-1]
[phase2]
Y = { mean = "b − 2×X²", variance = 'where(s == "E", 1, 2)' }
Z = """a \\
  "b" \\u00e9"""
'''


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_study_file(path)

    return read


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_end(read, encoding, line_end):
    text = STUDY.replace("−", "-") if encoding == "cp1252" else STUDY
    assert read(text.replace("\n", line_end).encode(encoding)) == tomllib.loads(text)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("a = “x”", {"a": "x"}),
        ("a = „x“ # remark", {"a": "x"}),
        ("a = [‘x’, ‘y’]", {"a": ["x", "y"]}),
        ("a = “f(s == “E”, 1)”", {"a": "f(s == “E”, 1)"}),
        ("a = “s == ‘E’”", {"a": "s == ‘E’"}),
        ('a = { m = "x”, v = "y" }', {"a": {"m": "x", "v": "y"}}),
        ("a\u00a0=\u00a0[−1.5, 1e−3]\u200b", {"a": [-1.5, 0.001]}),
        ("σ = 2\n[été]\nβ₁ = { ü = 1 }", {"σ": 2, "été": {"β₁": {"ü": 1}}}),
        (r'file = "C:\users\new\table.csv"', {"file": r"C:\users\new\table.csv"}),
        (r'file = "data\\caf\u00e9.csv"', {"file": "data\\café.csv"}),
        (r'separator = "\t"', {"separator": "\t"}),
    ],
)
def test_typed_forms(read, typed, meant):
    assert read(typed) == meant


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("b = 0,5", "decimal point"),
        ("b = .5", "digit on each side"),
        ("Y = Normal(0, 1)", "in quotes"),
        ("a = 2", "once"),
        ('b = "x', "not closed"),
        ('b = "s == "E""', "closing quote"),
        (r'b = "C:\data"', "backslash"),
        ("b = " + "[" * 5000, "nested"),
        ("b" + ".b" * 5000 + " = 1", "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_name_the_line_and_the_cause(read, line, cause):
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        read(f"a = 1\n{line}\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"#" * 2**21, "1 MB"), (b"a = " + b"1" * 5000, "digits"), (bytes(range(256)), "not a text")],
    ids=["size", "digits", "binary"],
)
def test_limits(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_absent_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml"):
        read_study_file(tmp_path / "absent.toml")


def test_damaged_studies_are_refused_or_read_as_the_standard_says(read):
    rng, valid = random.Random(1), 0
    for _ in range(1500):
        chars = list(STUDY)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(chars))
            chars[at : at + rng.randint(0, 2)] = rng.choice("\"'“”\\[]{}=.,#\n σ−1")
        text = "".join(chars)
        try:
            standard = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            standard = None
        try:
            found = read(text)
        except InputError:
            found = None
        if standard is not None:
            valid += 1
            assert found == standard, text
    assert valid > 100
